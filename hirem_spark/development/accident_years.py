"""Which accident year a day or a period is in. Years are counted back, and the latest is 0."""

from dataclasses import dataclass
from datetime import date

import numpy as np

from hirem_spark.config.dates import add_months, day_in_year
from hirem_spark.development.calendar import Calendar
from hirem_spark.inputs.values.days import day_number, to_date


@dataclass(frozen=True)
class AccidentYears:
    """Twelve months each, named for their end.

    Without a `year_end` they are counted back from the evaluation date, as the origins of given
    triangles are, and as the years were of claims that an earlier release stored without one.
    """

    calendar: Calendar
    # As MM-DD.
    year_end: str | None = None

    def end(self, years_back: int) -> date:
        """The latest year may end after the evaluation date."""
        today = self.calendar.end(self.calendar.periods)
        if self.year_end is None:
            return add_months(today, -12 * years_back)
        latest = today.year + (day_in_year(self.year_end, today.year) < today)
        return day_in_year(self.year_end, latest - years_back)

    def name(self, years_back: int) -> int:
        calendar = self.calendar
        if isinstance(calendar.evaluation, int):
            return calendar.evaluation // calendar.periods_per_year - years_back
        return self.end(years_back).year

    def back(self, name: int) -> int:
        """The reverse of `name`."""
        return self.name(0) - name

    def of_days(self, days: np.ndarray) -> np.ndarray:
        """For day numbers up to the evaluation date."""
        earliest = to_date(int(days.min(initial=self.calendar.evaluation_day)))
        years = self.name(0) - earliest.year + 1
        ends = [day_number(self.end(back)) for back in range(years, -1, -1)]
        return np.asarray(years - np.searchsorted(ends, days))

    def of_periods(self) -> np.ndarray:
        """The year in which each period of the calendar ends."""
        calendar = self.calendar
        if calendar.dated:
            return self.of_days(calendar.end_days_from(1, calendar.periods))
        return np.arange(calendar.periods)[::-1] // calendar.periods_per_year

    @property
    def is_latest_running(self) -> bool:
        """Whether the latest year ends after the evaluation date."""
        return self.calendar.dated and day_number(self.end(0)) > self.calendar.evaluation_day
