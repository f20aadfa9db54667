"""Whether the dates of the input can carry a calendar.

Loss runs need a valuation at each period's end, and a date without a day must lie in one period.
"""

from collections.abc import Mapping

import numpy as np

from hirem_spark.config.dates import MONTHS, month_end
from hirem_spark.config.input import Checks
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.inputs.findings import stop
from hirem_spark.inputs.values.days import to_date

# How many evaluation dates a message offers.
_DATES_OFFERED = 6


def unvalued_ends(calendar: Calendar, last: int, valuations: np.ndarray) -> np.ndarray:
    """The ends of periods 1 to `last`, from the first valuation on, that have none."""
    ends = calendar.end_days(last)[1:]
    return np.setdiff1d(ends[ends >= valuations.min()], valuations)


def evaluation_dates_that_work(valuations: np.ndarray, period: str) -> list[str]:
    """The valuations from which every earlier period end is a valuation too."""
    first = to_date(valuations.min())
    working = []
    for day in valuations:
        calendar = Calendar.covering(first, to_date(day), period)
        missing = unvalued_ends(calendar, calendar.periods, valuations)
        if calendar.periods > 1 and not len(missing):
            working.append(calendar.label)
    return working


def refuse_unvalued_periods(
    calendar: Calendar, last: int, valuations: np.ndarray, checks: Checks
) -> None:
    """Without a valuation at each period's end, payments would land in the wrong period."""
    missing = unvalued_ends(calendar, last, valuations)
    if not len(missing) or checks.missing_valuations != "stop":
        return
    problem = (
        f"The snapshots have no valuation on {to_date(missing[-1])}, "
        f"which ends a {calendar.period} counted from {calendar.evaluation}."
    )
    if working := evaluation_dates_that_work(valuations, calendar.period):
        problem += f" Evaluation dates that work: {', '.join(working[-_DATES_OFFERED:])}."
    if MONTHS[calendar.period] < MONTHS["year"]:
        problem += " A longer `period` may work too."
    months = np.unique(valuations.astype("datetime64[D]").astype("datetime64[M]"))
    if len(valuations) > len(months):
        problem += (
            " If the rows are payments, give the file as `claims` and `payments` in place of "
            "`snapshots`."
        )
    raise stop("missing_valuations", problem)


def from_first_valuation(calendar: Calendar, valuations: np.ndarray, checks: Checks) -> Calendar:
    """The calendar without the periods that end before the first valuation."""
    first = to_date(valuations.min())
    valued = Calendar.covering(first, calendar.end(calendar.periods), calendar.period)
    if valued.periods >= calendar.periods:
        return calendar
    if checks.reported_before_valuations == "stop":
        problem = (
            f"The first valuation is on {first}, but some claims were reported by "
            f"{valued.end(0)}, so their development before it is unknown."
        )
        if len(valuations) == 1:
            raise InputError(
                f"{problem} One valuation shows no development at all: give the earlier ones too, "
                "or the payments with their dates as `claims` and `payments`."
            )
        raise stop("reported_before_valuations", problem)
    return valued


def refuse_coarse_dates(calendar: Calendar, examples: Mapping[int, str]) -> None:
    """A date that is only a month, quarter or year must lie within one period.

    `examples` has one such date for each number of months that they span.
    """
    evaluation = calendar.end(calendar.periods)
    for period, months in MONTHS.items():
        if months not in examples:
            continue
        problem = f"{examples[months]} has no day, and is taken as the last of its {period}."
        if MONTHS[calendar.period] < months:
            raise InputError(
                f"{problem} It cannot be placed in a {calendar.period}. Set `period` to {period}."
            )
        if evaluation != month_end(evaluation) or evaluation.month % months:
            raise InputError(
                f"{problem} The evaluation date {evaluation} would cut one in two. "
                f"Choose the end of a {period}."
            )
