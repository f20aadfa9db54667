"""An index of prices, on a book's calendar."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from hirem_spark.config.dates import MONTHS, months_between
from hirem_spark.config.judgement import InflationIndex, Placed
from hirem_spark.development.calendar import Calendar
from hirem_spark.flows import Flows
from hirem_spark.judgement.naming import refusal


def _position(when: int | date, calendar: Calendar) -> float:
    """In periods, of which the first runs from 0 to 1. A year or a period stands for its middle."""
    if isinstance(calendar.evaluation, int):
        assert isinstance(when, int)
        return when - calendar.evaluation + calendar.periods - 0.5
    day = when if isinstance(when, date) else date(when, 6, 30)
    return calendar.periods - months_between(day, calendar.evaluation) / MONTHS[calendar.period]


@dataclass(frozen=True)
class Prices:
    """The index over that at a base date. It is log-linear between its points."""

    calendar: Calendar
    positions: np.ndarray
    logs: np.ndarray
    # The yearly rate after the last point.
    future: float

    @classmethod
    def of(cls, entry: InflationIndex, calendar: Calendar, base: str | int) -> "Prices":
        """`base` is an evaluation date or period, as `Calendar.to_json` has it."""
        points = sorted((_position(when, calendar), one) for when, one in entry.index.items())
        positions, levels = np.array(points).T
        mean_rate = (levels[-1] / levels[0]) ** (1 / (np.ptp(positions) * calendar.years)) - 1
        future = float(mean_rate if entry.future is None else entry.future)
        prices = cls(calendar, positions, np.log(levels), future)

        if isinstance(base, int):
            at_base = prices.at(np.array(_position(base, calendar) + 0.5))
        else:
            at_base = prices.at(np.array(_position(date.fromisoformat(base), calendar)))
        return cls(calendar, positions, np.log(levels / at_base), future)

    def to_power(self, power: float) -> "Prices":
        """Give the index of amounts that follow only part of a rise in these prices."""
        future = (1 + self.future) ** power - 1
        return self if power == 1 else replace(self, logs=power * self.logs, future=future)

    def at(self, positions: np.ndarray) -> np.ndarray:
        """Before its first point it goes back at its first rate."""
        first_slope = (self.logs[1] - self.logs[0]) / (self.positions[1] - self.positions[0])
        before = np.minimum(positions - self.positions[0], 0) * first_slope
        years_after = np.maximum(positions - self.positions[-1], 0) * self.calendar.years
        within = np.interp(positions, self.positions, self.logs)
        return np.asarray(np.exp(within + before + years_after * np.log1p(self.future)))

    def of_payments(self, periods: np.ndarray) -> np.ndarray:
        """They fall in the middle of their period."""
        return self.at(periods - 0.5)

    def inflated(self, flows: Flows) -> Flows:
        """Take future payments from the prices of the base date to their own."""
        return flows.times(self.of_payments(self.calendar.periods + flows.cells["period"]))


def refuse_short_index(placed: Placed, calendar: Calendar) -> None:
    """It must reach to within a year of both ends of the data."""
    entry = placed.entry
    assert isinstance(entry, InflationIndex)
    for when in entry.index:
        is_year = isinstance(when, int) and date.min.year <= when <= date.max.year
        if not (is_year or isinstance(when, date) if calendar.dated else isinstance(when, int)):
            kind = "a year or a date" if calendar.dated else "a period's number"
            raise refusal(placed, f"the index has the key {when}, which is not {kind}.")
    positions = [_position(when, calendar) for when in entry.index]
    if len(set(positions)) < len(positions):
        raise refusal(placed, "the index has a year, and also the date in its middle. Remove one.")
    a_year = calendar.periods_per_year
    if min(positions) > 1 + a_year or max(positions) < calendar.periods - a_year:
        raise refusal(
            placed,
            f"the data start in {calendar.name(1)} and end at {calendar.label}. The index must "
            "reach to within a year of both. Extend it.",
        )
