"""`reserve.xlsx`: a summary and the exhibits, and then the result tables.

Text is written as text, never as a formula. The exhibits' totals are formulas.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.reports import exhibits
from hirem_spark.reports.formats import WEIGHT_PLACES, decimals, heading
from hirem_spark.reports.settings import chosen_settings, input_names
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.warnings import warnings_that_matter

# The exhibits' columns, in characters and chosen by eye.
_LABEL_WIDTH = 22
_TEXT_WIDTH = 60
_NUMBER_WIDTH = 15
_LAST_COLUMN = 200
# In points.
_LINE_HEIGHT = 15
# A judgement of how many segments get triangles to read. The tables have them all.
_MOST_SEGMENTS = 50
# A judgement, well below Excel's limit of a million: it keeps the file quick to write and to open.
MOST_ROWS = 100_000
# A table's column width in characters, chosen by eye. Text is measured on its first rows only.
_NARROWEST = 12
_WIDEST = 70
_PADDING = 2
_ROWS_MEASURED = 200
# The charts' red.
_WARNING_COLOUR = "#d55e00"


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


def _pattern(column: str, of_amounts: str) -> str:
    """The number format of an exhibit's column."""
    if column == "weight":
        return "0." + "0" * WEIGHT_PLACES
    return "0.0" if column.endswith("%") else of_amounts


class ExhibitSheet:
    """A sheet that is formatted for reading. It is written from the top down."""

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
                style = self._style(num_format=_pattern(name, pattern), **look)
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


def _total_loss_ratio(cells: Cells) -> str:
    premium = cells.above("premium")
    return f'100*SUMIF({premium},">0",{cells.above("ultimate")})/{cells.at("premium")}'


def _add_ultimates(sheet: ExhibitSheet, by_year: pd.DataFrame) -> None:
    formulas: dict[str, Formula] = {
        "incurred": lambda cells: f"{cells.at('paid')}+{cells.at('case reserves')}",
        "ultimate": lambda cells: f"{cells.at('paid')}+{cells.at('outstanding')}",
        exhibits.LOSS_RATIO: lambda cells: f"100*{cells.at('ultimate')}/{cells.at('premium')}",
    }
    totals = {name: sum_above(name) for name in by_year.columns[1:]}
    sheet.table(
        exhibits.with_total(by_year), formulas, totals | {exhibits.LOSS_RATIO: _total_loss_ratio}
    )


def _add_lines(sheet: ExhibitSheet, title: str, lines: pd.DataFrame) -> None:
    """For lines whose last is the sum of the others."""
    if len(lines):
        sheet.title(title)
        sheet.table(lines, totals={"amount": sum_above("amount")})


def _summary(book: Any, subject: Subject, heading: str, config: Config) -> None:
    sheet = ExhibitSheet(book, "Summary", [_TEXT_WIDTH])
    sheet.title("Claims reserve", size=16)
    sheet.line(heading)
    sheet.title(f"{subject.title} ({subject.signed})")
    sheet.table(exhibits.bases(subject))
    _add_lines(sheet, "Its parts, gross and undiscounted", exhibits.parts(subject))
    sheet.title("The methods side by side")
    sheet.table(exhibits.methods(subject))
    if subject.moved:
        title = f"The movement since {subject.since} ({subject.moved})"
        _add_lines(sheet, title, exhibits.movement(subject))
    _add_lines(sheet, "Judgement", exhibits.judgement(subject).drop(columns="reason"))
    sheet.title("The one-year view")
    sheet.table(exhibits.one_year(subject))
    warnings = warnings_that_matter(subject)
    if len(warnings):
        sheet.title("The warnings that matter; the sheet `notes` has them all")
        sheet.table(warnings)
    sheet.title("Input and settings")
    for line in (*input_names(config, whole_paths=True), *chosen_settings(config)):
        sheet.line(line)


def _named(segment: str) -> str:
    return "The whole book" if segment == "all" else segment


def _selection(book: Any, subject: Subject) -> None:
    sheet = ExhibitSheet(book, "Selection exhibit", [_LABEL_WIDTH])
    totals = {exhibits.WEIGHTED: sum_above(exhibits.WEIGHTED)}
    formulas: dict[str, Formula] = {
        exhibits.WEIGHTED: lambda cells: f"{cells.at('outstanding')}*{cells.at('weight')}"
    }
    for model in subject.weighted_models:
        sheet.title(f"The whole book ({model}), by method")
        sheet.table(exhibits.selection_by_method(subject, model), totals=totals)
    for segment in ["all", *subject.segments]:
        for model in subject.weighted_models:
            rows = exhibits.selection(subject, model, segment)
            total = exhibits.added_up(rows[["method", exhibits.WEIGHTED]], exhibits.TOTAL)
            sheet.title(f"{_named(segment)} ({model}), by accident year")
            sheet.table(pd.concat([rows, total]), formulas, totals)


def _movement(book: Any, subject: Subject) -> None:
    sheet = ExhibitSheet(book, "Movement exhibit", [2 * _LABEL_WIDTH])
    _add_lines(sheet, f"Since {subject.since} ({subject.moved})", exhibits.movement(subject))
    _add_lines(sheet, "Of which development and cost, by cause", exhibits.causes(subject))
    _add_lines(sheet, "Discounted", exhibits.movement(subject, "gross_discounted"))
    changes = exhibits.ultimate_changes(subject)
    sheet.title("The change in each year's ultimate")
    sheet.table(exhibits.with_total(changes), totals={name: sum_above(name) for name in changes})
    movers = exhibits.movers(subject)
    if len(movers):
        sheet.title(f"The claims that moved most ({subject.model_in('movers')})")
        sheet.table(movers)


def _triangles(book: Any, subject: Subject) -> None:
    sheet = ExhibitSheet(book, "Triangles exhibit", [_LABEL_WIDTH])
    for segment in ["all", *subject.segments[:_MOST_SEGMENTS]]:
        for measure in subject.tables["accident_triangles"]["measure"].unique():
            sheet.title(f"{_named(segment)}: {measure}, cumulative by development period")
            sheet.table(exhibits.accident_triangle(subject, measure, segment))
            ratios = exhibits.link_ratios(subject, measure, segment)
            if len(ratios):
                remark = exhibits.on_link_ratios(subject)
                sheet.title(f"{_named(segment)}: link ratios of {measure}{remark}")
                sheet.table(ratios, pattern="0.000")
    if len(subject.segments) > _MOST_SEGMENTS:
        sheet.title("The other segments are in the tables accident_triangles and link_ratios.")


def _add_exhibits(book: Any, subject: Subject, heading: str, config: Config) -> None:
    """Excel does not tell names apart by case, so these are not named as the tables are."""
    _summary(book, subject, heading, config)
    sheet = ExhibitSheet(book, "Ultimates exhibit", [_LABEL_WIDTH])
    for segment in ["all", *subject.segments]:
        sheet.title(f"{_named(segment)} ({subject.signed})")
        _add_ultimates(sheet, exhibits.ultimates(subject, segment))

    if subject.weighted_models:
        _selection(book, subject)
    if "judgement" in subject.tables:
        sheet = ExhibitSheet(book, "Judgement exhibit", [_TEXT_WIDTH, _TEXT_WIDTH])
        _add_lines(sheet, "From the model's figure to the reserve", exhibits.judgement(subject))
    if subject.moved:
        _movement(book, subject)
    _triangles(book, subject)


def write_workbook(
    path: Path, subject: Subject, heading: str, config: Config, lengths: Mapping[str, int]
) -> None:
    """`lengths` has the full number of rows of the tables that come already cut."""
    workbook = Workbook(path)
    _add_exhibits(workbook.book, subject, heading, config)
    for name, frame in subject.tables.items():
        if name == "triangles":
            workbook.add_triangles(frame)
        # The paths are for the report's chart.
        elif name != "path_totals":
            workbook.add_table(name, frame, lengths.get(name, len(frame)))
    workbook.close()
