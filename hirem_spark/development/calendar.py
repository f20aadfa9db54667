"""The grid of periods, counted back from the evaluation date."""

from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from hirem_spark.config.dates import MONTHS, add_months
from hirem_spark.config.schema import MAX_PERIODS
from hirem_spark.errors import InputError
from hirem_spark.frames import with_columns
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, SHORTEST_MONTH_DAYS, day_number


@dataclass(frozen=True)
class Calendar:
    """Period 1 holds the oldest report and period `periods` ends at `evaluation`.

    `evaluation` is a date or, for ready-made records, the user's number of the last period.
    `period` is year, half, quarter or month.
    """

    evaluation: date | int
    period: str
    periods: int

    def __post_init__(self) -> None:
        if self.periods > MAX_PERIODS:
            raise InputError(
                f"The oldest claim is {self.periods:,} periods before {self.label}; "
                f"the limit is {MAX_PERIODS:,}. "
                "Check the report dates, or choose a longer `period`."
            )

    @classmethod
    def covering(cls, first_report: date, evaluation: date, period: str) -> "Calendar":
        """The shortest calendar that holds the first report."""
        periods = _months_between(first_report, evaluation) // MONTHS[period]
        day_before_calendar = add_months(evaluation, -periods * MONTHS[period])
        if first_report <= day_before_calendar:
            periods += 1
        return cls(evaluation, period, periods)

    @property
    def dated(self) -> bool:
        """Whether the periods have dates. Those of ready-made records have only numbers."""
        return isinstance(self.evaluation, date)

    @property
    def label(self) -> str:
        """The evaluation date or period, for a message."""
        return str(self.evaluation) if self.dated else f"period {self.evaluation}"

    @property
    def years(self) -> float:
        """The length of a period."""
        return MONTHS[self.period] / 12

    @property
    def periods_per_year(self) -> int:
        return 12 // MONTHS[self.period]

    @property
    def evaluation_day(self) -> int:
        """The day number of the evaluation date."""
        return day_number(self.end(self.periods))

    def has_reached(self, when: date | int) -> bool:
        """Whether a date, or a period as the user numbers it, is at or before the evaluation."""
        if isinstance(when, date):
            return when <= self.end(self.periods)
        assert isinstance(self.evaluation, int)
        return when <= self.evaluation

    def end(self, period: int) -> date:
        """The last day of a period, which may be before the first or in the future."""
        assert isinstance(self.evaluation, date)
        return add_months(self.evaluation, (period - self.periods) * MONTHS[self.period])

    def name(self, period: int) -> str:
        """A period as a message names it."""
        if isinstance(self.evaluation, int):
            return f"period {self.evaluation - self.periods + period}"
        end = self.end(period)
        if self.period == "year" and (end.month, end.day) == (12, 31):
            return str(end.year)
        return f"the {self.period} to {end}"

    def span(self, first: int, last: int) -> str:
        """Some periods in a row as a message names them, such as "from 2016 to 2020"."""
        if first == last:
            return f"in {self.name(first)}"
        if not self.dated or self.name(last).isdigit():
            return f"from {self.name(first)} to {self.name(last)}"
        return f"from {self.end(first - 1) + timedelta(days=1)} to {self.end(last)}"

    def moved(self, periods: int) -> "Calendar":
        """The calendar that ends so many periods later, or earlier if that is negative."""
        last = self.periods + periods
        if isinstance(self.evaluation, int):
            return Calendar(self.evaluation + periods, self.period, last)
        return Calendar(self.end(last), self.period, last)

    def end_days(self, last: int) -> np.ndarray:
        """Day numbers of the ends of periods 0 to `last`."""
        return self.end_days_from(0, last)

    def end_days_from(self, first: int, last: int) -> np.ndarray:
        """Day numbers of the ends of periods `first` to `last`."""
        days = [day_number(self.end(period)) for period in range(first, last + 1)]
        return np.array(days, np.int32)

    def month_ends(self, first: int, last: int) -> np.ndarray:
        """Day numbers of the ends of months `first` to `last`. Month 0 ends at the evaluation."""
        return Calendar(self.evaluation, "month", 0).end_days_from(first, last)

    def months_back(self, days: np.ndarray) -> np.ndarray:
        """Each day's age: 0 in the month that ends at the evaluation, and negative after it."""
        today = self.evaluation_day
        before = int(today - days.min(initial=today)) // SHORTEST_MONTH_DAYS + 1
        after = int(days.max(initial=today) - today) // SHORTEST_MONTH_DAYS + 1
        ends = self.month_ends(-before, after)
        # A table by day is quicker than a search for each of millions of payments.
        age_of_day = before - np.searchsorted(ends, np.arange(ends[0], ends[-1] + 1))
        return np.asarray(age_of_day.astype(np.int16)[days - ends[0]])

    def end_dates(self, periods: np.ndarray, kind: str = "object") -> np.ndarray:
        """The end of each of these periods, as a date."""
        periods = np.asarray(periods, int)
        first = periods.min(initial=0)
        ends = [self.end(period) for period in range(first, periods.max(initial=0) + 1)]
        return np.array(ends, kind)[periods - first]

    def with_end_dates(self, table: pd.DataFrame, kind: str = "object") -> pd.DataFrame:
        """Give a table's period numbers their end dates, where the input has dates."""
        if not self.dated:
            return table.copy()
        dates = {}
        if "rep_period" in table:
            dates["rep_period_end"] = self.end_dates(table["rep_period"], kind)
        if "rep_period" in table and "dev" in table:
            dates["period_end"] = self.end_dates(table["rep_period"] + table["dev"] - 1, kind)
        elif "calendar_period" in table:
            dates["period_end"] = self.end_dates(table["calendar_period"], kind)
        return with_columns(table, **dates)

    def years_between(self, first: int, last: int) -> float:
        """The years from the end of period `first` to the end of period `last`."""
        if self.dated:
            return (self.end(last) - self.end(first)).days / DAYS_PER_YEAR
        return (last - first) * MONTHS[self.period] / 12

    def shift_to(self, fitted: "Calendar") -> int:
        """What to add to this calendar's period numbers to get those of a fit's calendar."""
        if self.dated != fitted.dated or self.period != fitted.period:
            raise InputError(
                f"The model was fitted by {fitted.period} at {fitted.label}, and the data are by "
                f"{self.period} at {self.label}. Use the same `period` and kind of input, or fit "
                "again."
            )
        if isinstance(self.evaluation, int) and isinstance(fitted.evaluation, int):
            periods_since_fit = self.evaluation - fitted.evaluation
            return fitted.periods + periods_since_fit - self.periods
        now = self.end(self.periods)
        return fitted._period_ending(now) - self.periods

    def _period_ending(self, day: date) -> int:
        """The number of the period that ends on the day, in the calendar of a fit."""
        months = _months_between(self.end(self.periods), day)
        period = self.periods + months // MONTHS[self.period]
        if self.end(period) > day:
            period -= 1
        if self.end(period) != day:
            raise InputError(
                f"The model's periods end on {self.end(period)} and {self.end(period + 1)}, so it "
                f"cannot value claims at {day}. Set evaluation_date to one of those, or fit again."
            )
        return period

    def to_json(self) -> dict[str, Any]:
        """The calendar as it is stored with records and models."""
        return TypeAdapter(Calendar).dump_python(self, mode="json")

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "Calendar":
        """The calendar that `to_json` stored."""
        return TypeAdapter(cls).validate_python(keys)


def _months_between(first: date, last: date) -> int:
    """From the month of the first date to that of the last, whatever their days."""
    return (last.year - first.year) * 12 + last.month - first.month
