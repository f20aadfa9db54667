"""Warnings for a book that seems to lack claims, payments or its last weeks."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hirem_spark.config.input import Input
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import Note
from hirem_spark.frames import by_segment
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, to_date
from hirem_spark.pipeline.read import Data

# A book that is without a new claim for longer than this has a mistyped date among its oldest.
_LONGEST_PAUSE_YEARS = 5.5
# An office may be shut for this long, as it is from Christmas Eve to the new year.
_HOLIDAYS = 7
# Where three claims are expected, none comes once in twenty times.
_TOO_MANY_TO_MISS = 3


def early_stop(data: Data, calendar: Calendar) -> list[Note]:
    """Warn if a ledger is taken as complete through a month of which it has only the start."""
    if not data.spec.payments or data.spec.as_of:
        return []
    last_day = data.survey.last
    if calendar.evaluation_day - last_day <= _HOLIDAYS:
        return []

    # Some books date everything on the first of the month, so see what the later days usually get.
    reports = data.survey.arrivals["rows"]
    recent = reports[reports.index > last_day - DAYS_PER_YEAR]
    day_of_month = np.array([to_date(day).day for day in recent.index])
    usual_per_month = recent[day_of_month > to_date(last_day).day].sum() / 12
    if usual_per_month < _TOO_MANY_TO_MISS:
        return []
    problem = (
        f"The last date in the data is {to_date(last_day)}, but they are taken as complete through "
        f"{calendar.label}, which would make the reserve too low. Please set input.as_of to the "
        "day of the extract, with no later evaluation_date."
    )
    return [Note(problem, "warning")]


def _pause_after_the_oldest(sums: pd.DataFrame, calendar: Calendar) -> Iterator[Note]:
    periods = np.unique(sums["rep_period"])
    if len(periods) < 2 or periods[0] != 1:
        return
    years = calendar.years_between(1, int(periods[1]))
    if years > _LONGEST_PAUSE_YEARS:
        problem = f"After the oldest claims, none was reported for {years:.0f} years."
        yield Note(f"{problem} Check their dates.", "warning")


def _all_open_or_none(sums: pd.DataFrame, calendar: Calendar, spec: Input) -> Iterator[Note]:
    what_closes = "the statuses listed as `closed`" if spec.snapshots else "the settlement column"
    for segment, cells in by_segment(sums):
        claims = cells["open"][cells["dev"] == 1].sum()
        is_next_period = cells["rep_period"] + cells["dev"] - 1 > calendar.periods
        still_open = cells["open"][is_next_period].sum()
        if still_open == 0:
            problem = (
                "No claim is open. If the export holds settled claims only, it is truncated and "
                "the reserve is too low."
            )
            yield Note(problem, "warning", segment)
        elif still_open == claims:
            yield Note(f"No claim has settled. Check {what_closes}.", "warning", segment)


def gaps_in_development(sums: pd.DataFrame, calendar: Calendar, spec: Input) -> list[Note]:
    """Warn of what the triangles' `sums` lack: open claims, settled ones, money or periods."""
    notes = [*_pause_after_the_oldest(sums, calendar), *_all_open_or_none(sums, calendar, spec)]
    if not sums["paid"].any():
        problem = "Nothing has been paid, so there is nothing to project from. Check the amounts."
        notes.append(Note(problem, "warning"))
    if calendar.periods == 1:
        problem = f"The data cover one {calendar.period}, so no development has been seen."
        notes.append(Note(f"{problem} Choose a shorter `period`.", "warning"))
    return notes
