"""A sheet that is formatted for reading. Text is written as text, and never as a formula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from xlsxwriter.utility import xl_rowcol_to_cell_fast

from hirem_spark.reports.formats import YEAR, heading
from hirem_spark.reports.workbook.formulas import Formula, total

# Number formats.
AMOUNT = "#,##0"
CENTS = "#,##0.00"
FACTOR = "0.0000"
SHARE = "0.0%"
# Widths in characters and heights in points, chosen by eye.
LABEL_WIDTH = 30
TEXT_WIDTH = 60
NUMBER_WIDTH = 14
_LINE_HEIGHT = 15
_MOST_HEADING_LINES = 3
_LAST_COLUMN = 200
# Blue on pale yellow is the usual mark of an input. The grey is for the workings.
_INPUT = {"font_color": "#0000ff", "bg_color": "#fff9db", "border": 1, "border_color": "#d1d5db"}
_BAND = {"bold": True, "bg_color": "#e5eef7"}
_NOTE = {"italic": True, "font_color": "#4b5563"}

Content = Formula | float | str | None


@dataclass(frozen=True)
class Input:
    """What an input cell holds. Text is a reason, and a number may be missing."""

    content: float | str | None


class Styles:
    """A workbook's formats, each made once."""

    def __init__(self, book: Any) -> None:
        self.book = book
        self._known: dict[tuple[Any, ...], Any] = {}

    def __call__(self, **keys: Any) -> Any:
        name = tuple(keys.items())
        if name not in self._known:
            self._known[name] = self.book.add_format({"valign": "top"} | keys)
        return self._known[name]


class Sheet:
    """It is written from the top down, and `row` is the next free one."""

    def __init__(self, styles: Styles, name: str, widths: Sequence[int] = (LABEL_WIDTH,)) -> None:
        """The first columns have these widths."""
        self.name = name
        self.row = 0
        self.worksheet = styles.book.add_worksheet(name)
        self._style = styles
        self._widths = widths
        self._prefix = f"'{name}'!" if " " in name else f"{name}!"
        self.worksheet.hide_gridlines(2)
        self.worksheet.set_landscape()
        self.worksheet.fit_to_pages(1, 0)
        self.worksheet.freeze_panes(0, 1)
        for column, width in enumerate(widths):
            self.worksheet.set_column(column, column, width)
        self.worksheet.set_column(len(widths), _LAST_COLUMN, NUMBER_WIDTH)

    def lock(self) -> None:
        """Let only the input cells be typed in. There is no password."""
        self.worksheet.protect(options={"format_columns": True, "format_rows": True})

    def put(
        self, row: int, column: int, content: Content | Input, pattern: str = AMOUNT, **look: Any
    ) -> Formula:
        """Write a cell, and return a reference to it."""
        if isinstance(content, Input):
            content = content.content
            look |= _INPUT | {"locked": False}
        result = math.nan
        if isinstance(content, str):
            # The format keeps a reason that starts with a minus or an equals sign as text.
            style = self._style(num_format="@", text_wrap=True, indent=min(column, 1), **look)
            if content:
                self.worksheet.write_string(row, column, content, style)
            else:
                self.worksheet.write_blank(row, column, None, style)
        elif isinstance(content, Formula):
            result = float(content.result)
            text = "=" + content.text.replace(self._prefix, "")
            style = self._style(num_format=pattern, **look)
            self.worksheet.write_formula(
                row, column, text, style, "" if math.isnan(result) else result
            )
        elif content is None or not math.isfinite(content):
            if look:
                self.worksheet.write_blank(
                    row, column, None, self._style(num_format=pattern, **look)
                )
        else:
            result = float(content)
            self.worksheet.write_number(
                row, column, result, self._style(num_format=pattern, **look)
            )
        return Formula(self._prefix + xl_rowcol_to_cell_fast(row, column), result)

    def add_row(
        self, contents: Sequence[Content | Input], pattern: str = AMOUNT, **look: Any
    ) -> list[Formula]:
        """Write the next row, and return its cells."""
        # Excel does not work out a row's height until it is edited.
        texts = zip(contents, self._widths, strict=False)
        lines = [len(text) // width + 1 for text, width in texts if isinstance(text, str)]
        if max(lines, default=1) > 1:
            self.worksheet.set_row(self.row, _LINE_HEIGHT * max(lines))
        self.row += 1
        return [self.put(self.row - 1, *cell, pattern, **look) for cell in enumerate(contents)]

    def title(self, text: str, size: int = 11) -> None:
        self.row += self.row > 0
        self.worksheet.set_row(self.row, size + _LINE_HEIGHT // 2)
        self.worksheet.write_string(self.row, 0, text, self._style(bold=True, font_size=size))
        self.row += 1

    def band(self, segment: str) -> int:
        """Start a segment's part of the sheet, and return its row."""
        self.row += self.row > 0
        self.worksheet.set_row(self.row, None, self._style(**_BAND))
        name = "The whole book" if segment == "all" else segment
        self.worksheet.write_string(self.row, 0, name, self._style(**_BAND))
        self.row += 1
        return self.row - 1

    def note(self, text: str) -> None:
        self.worksheet.write_string(self.row, 0, text, self._style(**_NOTE))
        self.row += 1

    def link(self, row: int, column: int, to: "Sheet", its_row: int, text: str) -> None:
        target = f"internal:'{to.name}'!A{its_row + 1}"
        style = self._style(font_color="blue", underline=1, align="right")
        self.worksheet.write_url(row, column, target, style, text)

    def heading(self, row: int, column: int, name: str, is_number: bool = True) -> None:
        place = {"align": "right"} if is_number else {"indent": min(column, 1)}
        style = self._style(bold=True, bottom=1, text_wrap=True, valign="bottom", **place)
        self.worksheet.write_string(row, column, name, style)

    def headings(self, names: Sequence[str], texts: Sequence[int] = (0,), lines: int = 2) -> None:
        """`texts` has the places of the columns that hold no numbers."""
        self.worksheet.set_row(self.row, lines * _LINE_HEIGHT)
        for column, name in enumerate(names):
            self.heading(self.row, column, name, column not in texts)
        self.row += 1

    def table(self, frame: pd.DataFrame, pattern: str = AMOUNT, is_summed: bool = False) -> None:
        """Write a frame. If it `is_summed`, its last row adds up the amounts above it."""
        is_text = [values.dtype.kind not in "if" for _, values in frame.items()]
        names = [heading(name) for name in frame.columns]
        texts = [place for place, text in enumerate(is_text) if text]
        longest = max(map(len, names[1:]), default=0)
        self.headings(names, texts, min(longest // NUMBER_WIDTH + 1, _MOST_HEADING_LINES))
        is_share = [str(name).endswith("%") for name in frame.columns]
        above: list[list[Formula]] = []
        for number, values in enumerate(frame.itertuples(index=False, name=None), 1):
            contents: list[Content] = [
                None if pd.isna(value) else str(value) if text else value
                for value, text in zip(values, is_text, strict=True)
            ]
            look = {}
            if is_summed and above and number == len(frame):
                look = {"bold": True, "top": 1}
                for place, cells in enumerate(zip(*above, strict=True)):
                    if not (is_text[place] or is_share[place] or contents[place] is None):
                        contents[place] = total(cells)
            above.append(self.add_row(contents, pattern, **look))
            for place in filter(is_share.__getitem__, range(len(names))):
                self.put(self.row - 1, place, contents[place], "0.0", **look)


class Columns:
    """A table by accident year that is filled a column at a time, each from those before it."""

    def __init__(self, sheet: Sheet, years: Sequence[int]) -> None:
        self.sheet = sheet
        sheet.headings([YEAR], lines=_MOST_HEADING_LINES)
        self.first_row = sheet.row
        self.column = 1
        self.labels = [sheet.add_row([str(year)])[0] for year in years]
        self.total_row = sheet.row
        sheet.add_row(["Total"], bold=True, top=1)

    def add(
        self,
        name: str,
        contents: Sequence[Content | Input],
        pattern: str = AMOUNT,
        is_summed: bool = True,
        **look: Any,
    ) -> list[Formula]:
        """Write the next column, and return its cells. Only amounts get a total."""
        sheet = self.sheet
        is_text = any(isinstance(getattr(own, "content", own), str) for own in contents)
        sheet.heading(self.first_row - 1, self.column, name, not is_text)
        cells = [
            sheet.put(row, self.column, content, pattern, **look)
            for row, content in enumerate(contents, self.first_row)
        ]
        has_total = is_summed and pattern == AMOUNT and not is_text
        summed = total(cells) if has_total else None
        self.last_total = sheet.put(self.total_row, self.column, summed, bold=True, top=1)
        self.column += 1
        return cells
