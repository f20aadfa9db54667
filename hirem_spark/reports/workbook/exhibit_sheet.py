"""A sheet that is formatted for reading. Text is written as text, and totals as formulas."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from hirem_spark.reports.formats import heading

# In characters, and chosen by eye.
_NUMBER_WIDTH = 15
_LAST_COLUMN = 200
# In points.
_LINE_HEIGHT = 15


@dataclass(frozen=True)
class Cells:
    """Names the cells of a table, for the formula in one of its rows."""

    columns: list[str]
    first_row: int
    row: int

    def _name(self, column: str, row: int) -> str:
        from xlsxwriter.utility import xl_rowcol_to_cell

        return str(xl_rowcol_to_cell(row, self.columns.index(column)))

    def at(self, column: str) -> str:
        return self._name(column, self.row)

    def above(self, column: str) -> str:
        """The column, from the table's first row to the one before this."""
        return f"{self._name(column, self.first_row)}:{self._name(column, self.row - 1)}"


# Gives a cell's formula, without its equals sign.
Formula = Callable[[Cells], str]


def sum_above(column: str) -> Formula:
    return lambda cells: f"SUM({cells.above(column)})"


class ExhibitSheet:
    """It is written from the top down."""

    def __init__(self, book: Any, name: str, text_widths: list[int]) -> None:
        """The first columns have these widths."""
        self._book = book
        self._sheet = book.add_worksheet(name)
        self._widths = text_widths
        self._styles: dict[str, Any] = {}
        self._row = 0
        self._sheet.hide_gridlines(2)
        self._sheet.set_landscape()
        self._sheet.fit_to_pages(1, 0)
        for column, width in enumerate(text_widths):
            self._sheet.set_column(column, column, width)
        self._sheet.set_column(len(text_widths), _LAST_COLUMN, _NUMBER_WIDTH)

    def _style(self, **keys: Any) -> Any:
        name = repr(sorted(keys.items()))
        if name not in self._styles:
            self._styles[name] = self._book.add_format({"valign": "top"} | keys)
        return self._styles[name]

    def title(self, text: str, size: int = 12) -> None:
        self._row += self._row > 0
        self._sheet.write_string(self._row, 0, text, self._style(bold=True, font_size=size))
        self._row += 1

    def line(self, text: str) -> None:
        self._sheet.write_string(self._row, 0, text)
        self._row += 1

    def _fit_row(self, values: list[Any]) -> None:
        """Excel does not work out a row's height until it is edited."""
        texts = zip(values, self._widths, strict=False)
        lines = max(
            (len(text) // width + 1 for text, width in texts if isinstance(text, str)), default=1
        )
        if lines > 1:
            self._sheet.set_row(self._row, _LINE_HEIGHT * (lines + 1))

    def _headings(self, frame: pd.DataFrame) -> None:
        self._sheet.set_row(self._row, 2 * _LINE_HEIGHT)
        for place, name in enumerate(frame.columns):
            align = "right" if frame[name].dtype.kind in "if" else "left"
            style = self._style(bold=True, bottom=1, align=align, text_wrap=True, valign="bottom")
            self._sheet.write_string(self._row, place, heading(name), style)
        self._row += 1

    def table(
        self,
        frame: pd.DataFrame,
        formulas: Mapping[str, Formula] | None = None,
        totals: Mapping[str, Formula] | None = None,
        pattern: str = "#,##0",
    ) -> None:
        """By column: `formulas` for every row, and `totals` for the last, which is set in bold.

        A formula keeps the frame's value, for a reader that does not calculate.
        """
        self._headings(frame)
        columns = list(frame.columns)
        first_row = self._row
        for number, values in enumerate(frame.itertuples(index=False, name=None), 1):
            is_total = bool(totals) and number == len(frame)
            own = {**(formulas or {}), **(totals or {})} if is_total else formulas or {}
            look = {"bold": True, "top": 1} if is_total else {}
            self._fit_row(list(values))
            for place, (name, value) in enumerate(zip(columns, values, strict=True)):
                style = self._style(num_format="0.0" if name.endswith("%") else pattern, **look)
                if isinstance(value, str):
                    self._sheet.write_string(
                        self._row, place, value, self._style(text_wrap=True, **look)
                    )
                elif pd.isna(value):
                    self._sheet.write_blank(self._row, place, None, style)
                elif name in own:
                    formula = own[name](Cells(columns, first_row, self._row))
                    self._sheet.write_formula(self._row, place, f"={formula}", style, value)
                else:
                    self._sheet.write_number(self._row, place, value, style)
            self._row += 1
