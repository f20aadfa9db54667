"""Finding the segments, periods and years that an entry names. One that is not there is refused."""

from collections.abc import Collection
from datetime import date

import numpy as np

from hirem_spark.config.judgement import Placed
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError, suggest


def refusal(placed: Placed, problem: str) -> InputError:
    return InputError(f"Configuration, {placed.place}: {problem}")


def segments_of(placed: Placed, book: Collection[str]) -> list[str]:
    """Those of the book's segments that the entry is for."""
    segments = [name for name in book if placed.entry.is_for(name)]
    if not segments:
        label = str(placed.entry.segment)
        raise refusal(placed, f"there is no segment '{label}'. {suggest(label, book)}")
    return segments


def periods_named(when: int | date, calendar: Calendar, years: AccidentYears | None) -> list[int]:
    """Those that end on the date, or in the accident year, or else lie most in the year."""
    periods = np.arange(1, calendar.periods + 1)
    if isinstance(calendar.evaluation, int):
        is_named = periods + calendar.evaluation - calendar.periods == when
    elif isinstance(when, date):
        is_named = calendar.end_dates(periods) == when
    elif years:
        is_named = years.of_periods() == years.back(when)
    else:
        ends = calendar.end_days(calendar.periods)
        middles = (ends[:-1] + 1 + ends[1:]) // 2
        is_named = np.array([day.year == when for day in middles.astype("datetime64[D]").tolist()])
    return list(periods[is_named].tolist())


def known_periods(
    placed: Placed, when: int | date, calendar: Calendar, years: AccidentYears | None = None
) -> list[int]:
    """As `periods_named`, of which there must be one."""
    periods = periods_named(when, calendar, years)
    if not periods:
        raise refusal(
            placed,
            f"{when} names no period. They run from {calendar.name(1)} to "
            f"{calendar.name(calendar.periods)}.",
        )
    return periods
