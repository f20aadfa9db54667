"""What to tell a user whose extract lacks some periods: which they are, and the remedy."""

from datetime import date, timedelta
from typing import NamedTuple

from hirem_spark.config.input import Input
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.completeness import (
    triangle_shortfall,
)
from hirem_spark.development.missing_history import FEWEST_PERIODS, first_complete
from hirem_spark.development.portfolio import Records
from hirem_spark.development.shortfalls import Shortfall
from hirem_spark.development.triangles import Triangles
from hirem_spark.errors import Note
from hirem_spark.inputs.findings import Findings, UntreatedError, stop


class Remedy(NamedTuple):
    """A key that lets the job use the part of an extract that is whole, and its value."""

    key: tuple[str, ...]
    value: date | int


class IncompleteError(UntreatedError):
    """The extract lacks something. A `remedy` is better than accepting that."""

    remedy: Remedy | None = None


def incomplete(problem: str, remedy: Remedy | None = None) -> IncompleteError:
    """The error of the check `incomplete_periods`."""
    error = IncompleteError(str(stop("incomplete_periods", problem)))
    error.check = "incomplete_periods"
    error.problem = problem
    error.remedy = remedy
    return error


def day_after(when: date | int) -> date | int:
    """Or the next numbered period."""
    return when + timedelta(days=1) if isinstance(when, date) else when + 1


def span_of(before: date | int, last: date | int) -> str:
    unit = "" if isinstance(last, date) else "period "
    return f"from {unit}{day_after(before)} to {unit}{last}"


def in_segment(segment: str) -> str:
    return "" if segment == "all" else f" in the segment '{segment}'"


def ends_early(
    seen: str, calendar: Calendar, last_whole: date | int, more: str = ""
) -> IncompleteError:
    key = "evaluation_date" if calendar.dated else "evaluation_period"
    problem = (
        f"{seen} So the reserve at {calendar.label} would be too low. If the extract ends "
        f"earlier, set {key} to {last_whole} or before.{more}"
    )
    return incomplete(problem, Remedy((key,), last_whole))


def lost_history(seen: str, complete_from: date | int) -> IncompleteError:
    """The error for what is missing before a date, or before a numbered period."""
    advice = (
        f"If that history is lost for good, set input.complete_from to {complete_from}, and the "
        "fits use only what happened since."
    )
    return incomplete(f"{seen} {advice}", Remedy(("input", "complete_from"), complete_from))


def _period_end(calendar: Calendar, period: int) -> date | int:
    """Its last day, or the user's number of it."""
    return calendar.moved(period - calendar.periods).evaluation


def _of_empty_diagonals(found: Shortfall, calendar: Calendar, segment: str) -> IncompleteError:
    before = _period_end(calendar, found.first)
    last = _period_end(calendar, found.last + 1)
    seen = (
        f"The triangles{in_segment(segment)} show next to no payments {span_of(before, last)}, "
        "where the other diagonals imply many."
    )
    if found.is_at_end:
        return ends_early(seen, calendar, before)
    if calendar.periods - found.last <= FEWEST_PERIODS:
        return incomplete(seen)
    return lost_history(seen, day_after(last))


def check_diagonals(
    triangles: Triangles, calendar: Calendar, spec: Input, findings: Findings
) -> None:
    """Stop if a given triangle has empty diagonals, or count them if that is accepted."""
    first = first_complete(spec.complete_from, calendar)
    for segment, arrays in triangles.items():
        paid = arrays["cumulative_paid"]
        found = triangle_shortfall(paid, first, calendar.periods_per_year, len(triangles))
        if found is None:
            continue
        error = _of_empty_diagonals(found, calendar, segment)
        if spec.checks.incomplete_periods == "stop":
            raise error
        findings.add(error.check, 1, examples=[error.problem])


def coverage_notes(records: Records) -> list[Note]:
    """What input.complete_from does."""
    coverage = records.coverage
    if coverage.first_fitted == 1:
        return []
    said = f"The fits start with {records.calendar.name(coverage.first_fitted)}."
    if coverage.first_known == 1:
        said += " The period before it brings the earlier payments forward."
    else:
        said += (
            " Earlier payments that the input lacks are estimated for the link ratios. They are "
            "not in the paid amounts and ultimates of the older accident years."
        )
    return [Note(said, "info", code="history_not_fitted")]
