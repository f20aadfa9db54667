"""The workbook's first sheets: the summary and the exhibits."""

from typing import Any

import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.reports import exhibits
from hirem_spark.reports.settings import chosen_settings, input_names
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.warnings import warnings_that_matter
from hirem_spark.reports.workbook.exhibit_sheet import Cells, ExhibitSheet, Formula, sum_above

# In characters, and chosen by eye.
_LABEL_WIDTH = 22
_TEXT_WIDTH = 60
# A judgement of how many segments get triangles to read. The tables have them all.
_MOST_SEGMENTS = 50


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


def add_front_sheets(book: Any, subject: Subject, heading: str, config: Config) -> None:
    """Excel does not tell names apart by case, so these are not named as the tables are."""
    _summary(book, subject, heading, config)
    sheet = ExhibitSheet(book, "Ultimates exhibit", [_LABEL_WIDTH])
    for segment in ["all", *subject.segments]:
        sheet.title(f"{_named(segment)} ({subject.signed})")
        _add_ultimates(sheet, exhibits.ultimates(subject, segment))

    if "judgement" in subject.tables:
        sheet = ExhibitSheet(book, "Judgement exhibit", [_TEXT_WIDTH, _TEXT_WIDTH])
        _add_lines(sheet, "From the model's figure to the reserve", exhibits.judgement(subject))
    if subject.moved:
        sheet = ExhibitSheet(book, "Movement exhibit", [2 * _LABEL_WIDTH])
        _add_lines(sheet, f"Since {subject.since} ({subject.moved})", exhibits.movement(subject))
        _add_lines(sheet, "Discounted", exhibits.movement(subject, "gross_discounted"))
        changes = exhibits.ultimate_changes(subject)
        sheet.title("The change in each year's ultimate")
        sheet.table(
            exhibits.with_total(changes), totals={name: sum_above(name) for name in changes}
        )
    _triangles(book, subject)
