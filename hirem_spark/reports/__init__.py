"""What the actuary hands in: the HTML reports, their charts, and the workbook."""
