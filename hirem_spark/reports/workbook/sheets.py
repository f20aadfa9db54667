"""The result tables as sheets of real numbers and dates.

Text is written as text, never as a formula.
"""

from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.reports.formats import decimals

# A judgement, well below Excel's limit of a million: it keeps the file quick to write and to open.
MOST_ROWS = 100_000
# A column's width in characters, chosen by eye. Text is measured on its first rows only.
_NARROWEST = 12
_WIDEST = 70
_PADDING = 2
_ROWS_MEASURED = 200
# The charts' red.
_WARNING_COLOUR = "#d55e00"


def _width(name: str, values: pd.Series) -> int:
    longest = max(len(name), _NARROWEST)
    if values.dtype == object and len(values):
        texts = values.head(_ROWS_MEASURED).astype(str)
        longest = max(longest, texts.str.len().max())
    return min(longest, _WIDEST) + _PADDING


class Workbook:
    """A workbook that is written row by row, so that it holds little in memory."""

    def __init__(self, path: Path) -> None:
        import xlsxwriter

        self.book = xlsxwriter.Workbook(str(path), {"constant_memory": True})
        self._date_style = self.book.add_format({"num_format": "yyyy-mm-dd"})
        self._heading_style = self.book.add_format({"bold": True, "bottom": 1})
        self._warning_style = self.book.add_format({"bold": True, "font_color": _WARNING_COLOUR})

    def _number_style(self, places: int | None) -> Any:
        if places is None:
            return None
        pattern = "#,##0"
        if places:
            pattern += "." + "0" * places
        return self.book.add_format({"num_format": pattern})

    def _write(self, sheet: Any, row: int, column: int, value: Any, style: Any) -> None:
        if isinstance(value, str):
            sheet.write_string(row, column, value, style)
        elif isinstance(value, date):
            sheet.write_datetime(row, column, value, self._date_style)
        elif not pd.isna(value):
            sheet.write_number(row, column, value, style)

    def add_table(self, name: str, frame: pd.DataFrame, rows: int) -> None:
        """A sheet with the frame's first rows. The whole table has `rows`."""
        sheet = self.book.add_worksheet(name)
        shown = frame.head(MOST_ROWS)
        styles = []
        for position, column in enumerate(shown):
            sheet.set_column(position, position, _width(column, shown[column]))
            sheet.write_string(0, position, column, self._heading_style)
            styles.append(self._number_style(decimals(column, shown[column])))
        if rows > len(shown):
            warning = (
                f"Cut to {len(shown):,} of {rows:,} rows. The Parquet table `{name}` has them all."
            )
            sheet.write_string(0, len(styles) + 1, warning, self._warning_style)
        sheet.freeze_panes(1, 0)
        for row, values in enumerate(shown.itertuples(index=False, name=None), start=1):
            for position, value in enumerate(values):
                self._write(sheet, row, position, value, styles[position])

    def add_triangles(self, cells: pd.DataFrame) -> None:
        """A sheet for each measure, with a column for each development period."""
        origin = "rep_period_end" if "rep_period_end" in cells else "rep_period"
        for measure, own in cells.groupby("measure", sort=False):
            wide = own.pivot(index=["segment", origin], columns="dev", values="value")
            # The pivot has sorted the segments.
            wide = wide.reindex(own["segment"].unique(), level=0)
            wide = wide.rename(columns="dev {}".format).reset_index()
            self.add_table(f"triangle {measure}", wide, len(wide))

    def close(self) -> None:
        self.book.close()
