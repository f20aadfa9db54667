"""Time as a model counts it.

- `clock_age` is a claim's age, to the month, at the speed at which its cohort is handled.
- `clock_cohort` marks the claims on the changed speed.
- `log_speed` is the offset that goes with that speed.
- `trend` is the period's end in years after the evaluation date of the fit, so its coefficient is
  a rate of inflation.
"""

from datetime import date

import numpy as np
import pandas as pd

from hirem_spark.config.models import Clock
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.frames import all_columns
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, day_number

MONTHS_PER_YEAR = 12


def report_days(records: pd.DataFrame, calendar: Calendar) -> np.ndarray:
    """The day number of each record's report: its period's end, less the claim's age."""
    period = records["calendar_period"].to_numpy()
    period_ends = calendar.end_days(int(period.max(initial=0)))
    age_in_days = np.rint(records["claim_age"].to_numpy() * DAYS_PER_YEAR).astype(np.int64)
    return period_ends[period] - age_in_days


def occurrence_days(records: pd.DataFrame, calendar: Calendar) -> np.ndarray:
    """The day number of each record's accident. The report stands in where it is not known."""
    reported = report_days(records, calendar)
    if "rep_delay" not in records:
        return reported
    delay = np.nan_to_num(records["rep_delay"].to_numpy()).astype(np.int64)
    return reported - delay


def cohorts(records: pd.DataFrame, calendar: Calendar) -> np.ndarray:
    """When each claim began.

    That is its occurrence day or, without dates, its reporting period as the user numbers it.
    """
    if isinstance(calendar.evaluation, int):
        return records["rep_period"].to_numpy(np.int64) + calendar.evaluation - calendar.periods
    return occurrence_days(records, calendar)


def aged(age: np.ndarray, speed: np.ndarray | float, period_years: float) -> np.ndarray:
    """The age at which an unchanged claim is as far along as one handled `speed` times as fast.

    Ages are those at a period's end, but periods are matched at their middles.
    """
    scaled = age * speed
    matched_at_middle = scaled - (speed - 1) * period_years / 2
    # The floor keeps the age of a claim that was reported late in its period above zero.
    return np.maximum(matched_at_middle, scaled / 2)


def with_times(
    records: pd.DataFrame, calendar: Calendar, clock: Clock | None, fitted: Calendar
) -> pd.DataFrame:
    """The records with this module's four columns, for a model fitted on the calendar `fitted`."""
    changed = np.zeros(len(records), np.int8)
    speed = 1.0
    if clock:
        first_changed = _first_changed_cohort(clock, calendar)
        changed = (cohorts(records, calendar) >= first_changed).astype(np.int8)
        speed = clock.speed

    whole_months = np.floor(records["claim_age"].to_numpy() * MONTHS_PER_YEAR)
    age = (whole_months + 0.5) / MONTHS_PER_YEAR
    period_in_fit = records["calendar_period"].to_numpy() + calendar.shift_to(fitted)

    columns = all_columns(records)
    columns["clock_age"] = np.where(changed, aged(age, speed, calendar.years), age)
    columns["clock_cohort"] = changed
    columns["log_speed"] = changed * np.log(speed)
    columns["trend"] = (period_in_fit - fitted.periods) * calendar.years
    return pd.DataFrame(columns, copy=False)


def _first_changed_cohort(clock: Clock, calendar: Calendar) -> int:
    """The clock's `since`, in the units of `cohorts`."""
    if isinstance(clock.since, date) != calendar.dated:
        kind = "date" if calendar.dated else "period number"
        raise InputError(f"The clock's `since` must be a {kind} for this input.")
    return day_number(clock.since) if isinstance(clock.since, date) else clock.since
