"""A segment's triangles by accident year, valued on each anniversary of the evaluation date.

Their rows are the ledger's accident years at any date. At 30 September, the columns are the ages of
9, 21 and 33 months.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.config.dates import months_between
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import cross_table
from hirem_spark.development.clock import MONTHS_PER_YEAR
from hirem_spark.development.run_off import RunOff, observed_cells, whole_run_off


@dataclass(frozen=True)
class YearTriangles:
    """The oldest year is the first row, and the latest diagonal is the ledger."""

    run_off: RunOff
    # The latest year's age, in months.
    first_age: int
    # The share of the latest year that has run. The reserve is for its accidents alone.
    earned: float = 1.0
    # So many of the oldest years ended before the first report, and so lack their early claims.
    early_years: int = 0

    @property
    def ages(self) -> np.ndarray:
        """Each column's, in months."""
        return self.first_age + MONTHS_PER_YEAR * np.arange(self.run_off.width)

    def to_average(self, measure: str) -> np.ndarray:
        """Give a triangle without the early years, whose link ratios would mislead."""
        cells = self.run_off.triangle(measure).copy()
        cells[: self.early_years] = np.nan
        return cells


def _first_age(years: AccidentYears) -> int:
    if not years.is_latest_running:
        return MONTHS_PER_YEAR
    calendar = years.calendar
    return max(round(months_between(years.end(1), calendar.end(calendar.periods))), 1)


def _earned(years: AccidentYears) -> float:
    if not years.is_latest_running:
        return 1.0
    calendar = years.calendar
    return months_between(years.end(1), calendar.end(calendar.periods)) / MONTHS_PER_YEAR


def _by_age(by_period: np.ndarray, periods_per_year: int) -> np.ndarray:
    """Turn amounts [year back, end of the periods from 0 on] into a triangle [year, age]."""
    count, ends = by_period.shape
    row, column = np.indices((count, count))
    years_ago = np.maximum(count - 1 - row - column, 0)
    period = np.maximum(ends - 1 - years_ago * periods_per_year, 0)
    return np.where(observed_cells(count), by_period[count - 1 - row, period], np.nan)


def of_claims(cells: pd.DataFrame, years: AccidentYears, count: int) -> YearTriangles:
    """Add up the `cells` of some claims, by accident year and calendar period."""
    calendar = years.calendar
    cells = cells[cells["calendar_period"] <= calendar.periods]

    def table(figure: str) -> np.ndarray:
        shape = (count, calendar.periods + 1)
        return cross_table(cells["year"], cells["calendar_period"], cells[figure], shape)

    by_period = RunOff(
        periods_per_year=1,
        paid=table("paid").cumsum(axis=1),
        case_reserves=table("case_reserves") if "case_reserves" in cells else None,
        reported=table("reported").cumsum(axis=1),
        closed=table("reported").cumsum(axis=1) - table("stay_open"),
    )
    run_off = by_period.each_triangle(
        lambda name: _by_age(by_period.triangle(name), calendar.periods_per_year)
    )
    first_report = cells["calendar_period"].min()
    has_first_report = cells["origin"] >= first_report
    oldest_whole = int(cells["year"].where(has_first_report, 0).max())
    return YearTriangles(run_off, _first_age(years), _earned(years), count - 1 - oldest_whole)


def _origins_added_up(given: RunOff, years_back: np.ndarray) -> RunOff:
    def by_year(name: str) -> np.ndarray:
        by_period = np.zeros((years_back[0] + 1, given.origins + 1))
        for origin, row in enumerate(given.triangle(name)):
            # An origin that is past the triangle's last column stays as it was there.
            columns = np.minimum(np.arange(given.origins - origin), given.width - 1)
            by_period[years_back[origin], origin + 1 :] += row[columns]
        return _by_age(by_period, given.periods_per_year)

    return replace(given.each_triangle(by_year), periods_per_year=1)


def of_given(
    segments: Mapping[str, RunOff], years: AccidentYears, months_to_run: int
) -> dict[str, YearTriangles]:
    """Add up the origins of triangles. A yearly one is a whole year, even before it has run."""
    by_year = {name: _origins_added_up(own, years.of_periods()) for name, own in segments.items()}
    by_year = {"all": whole_run_off(by_year.values())} | by_year
    age, earned = _first_age(years), _earned(years)
    if years.calendar.period == "year":
        age, earned = MONTHS_PER_YEAR - months_to_run, 1.0
    return {name: YearTriangles(run_off, age, earned) for name, run_off in by_year.items()}
