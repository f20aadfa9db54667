"""Putting the workbook together: its summary, the live sheets, and the exhibits of the run."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd
import xlsxwriter

from hirem_spark.config.judgement import Judgement
from hirem_spark.config.schema import Config
from hirem_spark.judgement import from_workbook
from hirem_spark.judgement.workings import Workings
from hirem_spark.reports import exhibits, review, warnings
from hirem_spark.reports.development import diagnostics
from hirem_spark.reports.settings import Cover, chosen_settings, input_names
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook.factors import add_exhibit
from hirem_spark.reports.workbook.formulas import Formula, pointer_to, total
from hirem_spark.reports.workbook.live import ListedInput, LiveSegment
from hirem_spark.reports.workbook.methods import MethodTables
from hirem_spark.reports.workbook.selection import add_grid, selectable
from hirem_spark.reports.workbook.sheet import AMOUNT, CENTS, LABEL_WIDTH, TEXT_WIDTH, Sheet, Styles

_HOW_TO = (
    "Type your selections in the yellow cells, each with its reason, and save a copy.",
    "Then run the job `value` with that copy as judgement.from_workbook.",
    "The yellow tabs follow your selections at once. The others show the run as it was valued.",
)
_LIVE_TAB = "#f0c000"


@dataclass(frozen=True)
class Live:
    """What the live sheets are written from."""

    segments: Sequence[Workings]
    # The configuration's own judgement, before that of any saved workbook.
    configured: Judgement


@dataclass(frozen=True)
class _LiveSheets:
    """The sheets that all the segments share, with the input cells that they have so far."""

    selection: Sheet
    development: dict[str, Sheet]
    methods: Sheet
    # The methods that a selection can take, in the order of the grid's columns.
    names: list[str]
    inputs: list[ListedInput] = field(default_factory=list)

    @property
    def in_order(self) -> list[Sheet]:
        return [self.selection, *self.development.values(), self.methods]


@dataclass(frozen=True)
class _Writer:
    styles: Styles
    subject: Subject
    cover: Cover
    config: Config
    live: Live

    @property
    def _segments(self) -> list[str]:
        return ["all", *self.subject.segments]

    def _exhibit(
        self,
        sheet: Sheet,
        title: str,
        rows: pd.DataFrame,
        is_summed: bool = False,
        pattern: str = AMOUNT,
    ) -> None:
        if len(rows):
            sheet.title(title)
            sheet.table(rows, pattern, is_summed)

    def _live_sheets(self) -> _LiveSheets:
        def live_sheet(name: str, *notes: str) -> Sheet:
            sheet = Sheet(self.styles, name)
            sheet.lock()
            sheet.worksheet.set_tab_color(_LIVE_TAB)
            for note in notes:
                sheet.note(note)
            return sheet

        selection = live_sheet(
            "Selection",
            "Each method's ultimate, then its weight. A year's weights are scaled to add up to 1.",
            "A set ultimate takes the place of the weights. Amounts are gross and undiscounted.",
        )
        development = {
            measure: live_sheet(
                f"{measure.capitalize()} development",
                "Cumulative amounts by accident year, at each age in months.",
                "Type over a selected factor or the tail. To undo that, copy the estimated one.",
            )
            for measure in self.live.segments[0].patterns
        }
        methods = live_sheet(
            "Methods",
            "An ultimate is the textbook's, plus an adjustment for large claims, prices, and "
            "periods that are not accident years.",
            "The grey columns give the adjustment, and the ultimates of the methods without "
            "factors. They follow only the tail factors.",
        )
        return _LiveSheets(selection, development, methods, selectable(self.live.segments))

    def _add_segment(self, sheets: _LiveSheets, workings: Workings) -> tuple[Formula, list[int]]:
        """Write a segment's live parts. Return its outstanding, and the row that starts each."""
        rows = [sheet.band(workings.segment) for sheet in sheets.in_order]
        segment = LiveSegment(self.subject, workings, self.config.judgement, sheets.inputs)
        factors = {
            name: add_exhibit(own, segment, name) for name, own in sheets.development.items()
        }
        methods = MethodTables(sheets.methods, segment, factors)
        ultimates = methods.add_methods()
        paid = methods.latest["paid"]
        return add_grid(sheets.selection, segment, paid, ultimates, sheets.names), rows

    def _reserves(self, sheet: Sheet, sheets: _LiveSheets) -> Formula:
        """Write the live sheets, list their reserves on the summary, and return their total."""
        sheet.title("The gross outstanding")
        sheet.headings(["segment", "as valued", "with your selections", "change"])
        rows = []
        for workings in self.live.segments:
            outstanding, starts = self._add_segment(sheets, workings)
            name = "The whole book" if workings.segment == "all" else workings.segment
            cells = sheet.add_row([name, self.subject.estimate(workings.segment), outstanding])
            cells.append(sheet.put(sheet.row - 1, len(cells), cells[2] - cells[1]))
            rows.append(cells[1:])
            for column, (own, start) in enumerate(
                zip(sheets.in_order, starts, strict=True), len(cells)
            ):
                sheet.link(sheet.row - 1, column, own, start, own.name.split()[0])
        if len(rows) == 1:
            return rows[0][1]
        totals = [total(cells) for cells in zip(*rows, strict=True)]
        return sheet.add_row(["Total", *totals], bold=True, top=1)[2]

    def _summary(self, sheet: Sheet, sheets: _LiveSheets) -> tuple[Formula, Formula]:
        """Return the cells of the run's id and of the live reserve."""
        subject = self.subject
        sheet.title("Claims reserve", size=16)
        sheet.note(self.cover.heading)
        for label, text in self.cover.lines.items():
            _, cell = sheet.add_row([label, None])
            sheet.worksheet.write_string(sheet.row - 1, 1, text)
            if text == self.cover.run:
                run = cell
        sheet.row += 1
        for line in _HOW_TO:
            sheet.note(line)
        reserve = self._reserves(sheet, sheets)
        self._exhibit(sheet, f"{subject.title} ({subject.signed})", exhibits.bases(subject))
        self._exhibit(sheet, "Its parts, gross and undiscounted", exhibits.parts(subject), True)
        self._exhibit(sheet, "The methods side by side", exhibits.methods(subject))
        self._exhibit(sheet, "The one-year view", exhibits.one_year(subject))
        self._exhibit(sheet, "The warnings that matter", warnings.warnings_that_matter(subject))
        sheet.title("Input and settings")
        for line in (*input_names(self.config, whole_paths=True), *chosen_settings(self.config)):
            sheet.note(line)
        return run, reserve

    def _booking(self) -> None:
        sheet = Sheet(self.styles, "Booking", [LABEL_WIDTH, *[LABEL_WIDTH // 2 + 2] * 7])
        sheet.note("IBNR is all that is outstanding beyond the case reserves.")
        for segment in self._segments:
            sheet.band(segment)
            for basis, rows in review.booking(self.subject, segment).items():
                self._exhibit(sheet, basis, rows, True, CENTS)

    def _judgement(self) -> None:
        sheet = Sheet(self.styles, "Judgement", [TEXT_WIDTH, TEXT_WIDTH])
        title = "From the model's figure to the reserve"
        self._exhibit(
            sheet, title, exhibits.gross_and_net(exhibits.judgement(self.subject)), True, CENTS
        )

    def _movement(self) -> None:
        subject = self.subject
        sheet = Sheet(self.styles, "Movement", [LABEL_WIDTH + 4, *[LABEL_WIDTH // 2 + 2] * 7])
        for segment in self._segments:
            lines = exhibits.movement_by_basis(subject, segment)
            if len(lines):
                sheet.band(segment)
                self._exhibit(sheet, f"Since {subject.since} ({subject.moved})", lines, True, CENTS)
                changes = exhibits.with_total(exhibits.ultimate_changes(subject, segment))
                self._exhibit(sheet, "The change in each year's ultimate", changes, True)
            if segment == "all":
                self._exhibit(
                    sheet, "Development and cost, by cause", exhibits.causes(subject), True
                )

    def _emergence(self) -> None:
        sheet = Sheet(self.styles, "Actual against expected")
        sheet.note(f"Since {self.subject.since}, on the accidents that had occurred by then.")
        for segment in self._segments:
            sheet.band(segment)
            for title, rows in review.emergence(self.subject, segment).items():
                pattern = "#,##0.0" if title.startswith("Claims") else AMOUNT
                self._exhibit(sheet, title, rows, True, pattern)

    def _sensitivities(self) -> None:
        sheet = Sheet(self.styles, "Sensitivities", [TEXT_WIDTH])
        for segment in self._segments:
            sheet.band(segment)
            sheet.table(review.sensitivities(self.subject, segment))

    def _diagnostics(self) -> None:
        sheet = Sheet(self.styles, "Diagnostics")
        sheet.note("By accident year, at each age in months. The report has them as charts.")
        for segment in self._segments:
            sheet.band(segment)
            for own in diagnostics(self.subject, segment):
                pattern = "0.0%" if own.is_share else AMOUNT
                self._exhibit(sheet, own.title, own.table, pattern=pattern)

    def _cash_flows(self) -> None:
        sheet = Sheet(self.styles, "Cash flows")
        sheet.title("The expected payments, gross and undiscounted")
        sheet.table(exhibits.cash_flows_by_segment(self.subject), is_summed=True)

    def _claims(self) -> None:
        subject = self.subject
        lists = {
            "The largest claim reserves": exhibits.largest_claims(subject, most=None),
            "The claims that were capped in the fit": exhibits.capped_claims(subject, most=None),
            "The claims that moved most": exhibits.movers(subject, most=None),
            "The claims behind each large difference from what was expected": (
                review.claims_behind(subject)
            ),
        }
        if any(map(len, lists.values())):
            sheet = Sheet(self.styles, "Claims", [LABEL_WIDTH, LABEL_WIDTH])
            for title, rows in lists.items():
                self._exhibit(sheet, title, rows)

    def _checks(self) -> None:
        subject = self.subject
        sheet = Sheet(self.styles, "Checks", [2 * TEXT_WIDTH])
        title = "From the input to the triangles"
        self._exhibit(sheet, title, subject.tables["reconciliation"], pattern=CENTS)
        self._exhibit(sheet, "Data checks", exhibits.data_checks(subject))
        self._exhibit(sheet, "Warnings", warnings.with_amounts(warnings.every_warning(subject)))

    def _list_of_inputs(self, sheets: _LiveSheets, run: Formula, reserve: Formula) -> None:
        sheet = Sheet(self.styles, from_workbook.LIST_OF_INPUTS, ())
        sheet.worksheet.hide()
        sheet.lock()

        def add_row(content: from_workbook.Content, *pointed_to: Sequence[Formula]) -> None:
            text = from_workbook.Row(content=content).model_dump_json(exclude_defaults=True)
            sheet.add_row([text, *map(pointer_to, pointed_to)])

        cover = self.cover
        heading = from_workbook.Heading(format=from_workbook.FORMAT, run=cover.run, at=cover.at)
        add_row(heading, [run], [reserve])
        for listed in sheets.inputs:
            add_row(listed.input, *listed.pointed_to)
        for known in from_workbook.known_entries(self.live.configured, self.config.judgement):
            add_row(known)

    def write(self) -> None:
        subject = self.subject
        summary = Sheet(self.styles, "Summary", [TEXT_WIDTH])
        sheets = self._live_sheets()
        run, reserve = self._summary(summary, sheets)
        self._booking()
        if "judgement" in subject.tables:
            self._judgement()
        if subject.moved:
            self._movement()
        if "emergence" in subject.tables:
            self._emergence()
        self._sensitivities()
        if diagnostics(subject, "all"):
            self._diagnostics()
        self._cash_flows()
        self._claims()
        self._checks()
        self._list_of_inputs(sheets, run, reserve)


def write_workbook(path: Path, subject: Subject, cover: Cover, config: Config, live: Live) -> None:
    with xlsxwriter.Workbook(str(path)) as book:
        _Writer(Styles(book), subject, cover, config, live).write()
    # For hundreds of segments the cells take hundreds of megabytes, which a cycle would keep.
    for worksheet in book.worksheets():
        worksheet.table.clear()
