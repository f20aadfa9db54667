"""`reserve.xlsx`: the exhibits, and formulas that carry an actuary's selections to the reserve."""
