"""Where a projection's results are added up."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column, group_codes
from hirem_spark.methods.hierarchical.simulation.outlook import ACCIDENT_YEAR, Outlook

QUANTITIES: tuple[str, ...] = (
    "rbns",
    "payments",
    "open_claims",
    "ibnr",
    "ibnr_claims",
    "tail",
    # For the warnings: money in thin or unobserved periods, and claims that never close.
    "thin",
    "left_open",
    # By future period only.
    "rbns_ceded",
    "ibnr_ceded",
    "settlements",
    # For the one-year view.
    "next_year_rbns",
    "next_year_ibnr",
)
BREAKDOWNS = ("rep_period", "accident_year", "future_period")
# One value per path, for each `SeriesKey`.
Series = dict[tuple[str, str, int], np.ndarray]
_ALL_PATHS = slice(None)


class SeriesKey(NamedTuple):
    """A quantity, what it is broken down by, and the period or year."""

    quantity: str
    by: str
    key: int


class TriangleCell(NamedTuple):
    """A cell of a lower triangle, `paid` or `open`, summed over the paths."""

    measure: str
    rep_period: int
    dev: int
    value: float


@dataclass
class StepSums:
    """What happens in one step. Each array is [state or group of claims, path]."""

    # The claims with a positive net payment.
    payments: np.ndarray
    open_at_start: np.ndarray
    open_at_end: np.ndarray
    money: np.ndarray


class PathSums:
    """Sums per group of claims and path, for reported claims or for unreported ones.

    A group's claims share their steps to go, reporting period and accident year. Groups are
    numbered so that those with the most steps come first. `solid` is the last development period
    that is not thin.
    """

    def __init__(
        self, outlook: Outlook, states: Mapping[str, Column], paths: int, solid: int
    ) -> None:
        self.outlook = outlook
        self.paths = paths
        self.solid = solid
        self.unreported = EXPECTED in states
        self._reserve = "ibnr" if self.unreported else "rbns"

        # Per claim.
        self.steps = outlook.steps_of(states)
        claims = len(self.steps)
        accident_year = states.get(ACCIDENT_YEAR, np.zeros(claims, np.int32))
        self.group, member = group_codes([-self.steps, states["rep_period"], accident_year], claims)
        # Each claim's reserve, summed over the paths.
        self.by_claim = np.zeros(claims)

        # Per group.
        groups = len(member)
        self._dev = states["dev"][member]
        self._lag = outlook.lag(states)[member]
        self._keys = {
            "rep_period": states["rep_period"][member],
            "accident_year": accident_year[member],
        }

        # By quantity: [group, path].
        self._totals: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((groups, paths)))
        # By quantity and future period: [path].
        self._flows: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(paths))
        # By measure and step: [group], summed over the paths.
        self._cells: dict[tuple[str, int], np.ndarray] = defaultdict(lambda: np.zeros(groups))

    def add_step(
        self, step: int, groups: np.ndarray, sums: StepSums, paths: slice = _ALL_PATHS
    ) -> None:
        """Add what happened to some groups in one step."""
        dev = self._dev[groups] + step
        if not self.unreported:
            self._add_reported_only(step, groups, sums, paths)
        is_last = dev == self.outlook.max_development
        self._add_where(is_last, "left_open", groups, sums.open_at_end, paths)

        self._add_flow(self._reserve, step, groups, sums.money, paths)
        self._totals[self._reserve][groups, paths] += sums.money
        is_soon = self._lag[groups] + step < self.outlook.calendar.periods_per_year
        self._add_where(is_soon, f"next_year_{self._reserve}", groups, sums.money, paths)
        self._add_where(dev > self.outlook.observed, "tail", groups, sums.money, paths)
        self._add_where(dev > self.solid, "thin", groups, sums.money, paths)

    def add_ceded(self, step: int, groups: np.ndarray, money: np.ndarray) -> None:
        """Add the treaty's share [group, path] of one step's payments."""
        self._add_flow(f"{self._reserve}_ceded", step, groups, money, _ALL_PATHS)

    def add_arrivals(
        self, groups: np.ndarray, claims: np.ndarray, paths: slice = _ALL_PATHS
    ) -> None:
        """Add the number [group, path] of unreported claims."""
        self._totals["ibnr_claims"][groups, paths] += claims

    def add_overdue(self, states: Mapping[str, Column]) -> None:
        """Count as left open the open claims that are already past `max_development`."""
        overdue = (states["open"] == 1) & (states["dev"] > self.outlook.max_development)
        overdue_by_group = np.bincount(self.group, overdue, len(self._dev))
        self._totals["left_open"] += overdue_by_group[:, None]

    def _add_reported_only(
        self, step: int, groups: np.ndarray, sums: StepSums, paths: slice
    ) -> None:
        """The counts and the lower triangles, which leave unreported claims out."""
        self._totals["payments"][groups, paths] += sums.payments
        # Who starts the first future period open is known, so it is no part of the prediction.
        if step > 0:
            self._totals["open_claims"][groups, paths] += sums.open_at_start

        settlements = self._flows["settlements", step + 1]
        settlements[paths] += sums.open_at_start.sum(axis=0)
        settlements[paths] -= sums.open_at_end.sum(axis=0)

        self._cells["open", step][groups] += sums.open_at_start.sum(axis=1)
        self._cells["paid", step][groups] += sums.money.sum(axis=1)

    def _add_where(
        self, chosen: np.ndarray, quantity: str, groups: np.ndarray, sums: np.ndarray, paths: slice
    ) -> None:
        if chosen.any():
            self._totals[quantity][groups[chosen], paths] += sums[chosen]

    def _add_flow(
        self, quantity: str, step: int, groups: np.ndarray, money: np.ndarray, paths: slice
    ) -> None:
        """Add money to the future period in which each group takes this step."""
        lags = self._lag[groups]
        for lag in np.unique(lags).tolist():
            future_period = lag + step + 1
            self._flows[quantity, future_period][paths] += money[lags == lag].sum(axis=0)

    def triangle_cells(self) -> Iterator[TriangleCell]:
        """The cells of the lower triangles that are not zero."""
        for (measure, step), sums in self._cells.items():
            calendar_period = self.outlook.calendar.periods + 1 + step
            by_rep_period = np.bincount(self._keys["rep_period"], sums)
            for rep_period, value in enumerate(by_rep_period.tolist()):
                if value:
                    yield TriangleCell(measure, rep_period, calendar_period - rep_period + 1, value)

    def series(self) -> Series:
        """Every quantity in each of its breakdowns, path by path."""
        series: Series = {}
        for (quantity, future_period), values in self._flows.items():
            series[SeriesKey(quantity, "future_period", future_period)] = values
        for quantity, totals in self._totals.items():
            breakdowns = ["rep_period"]
            if quantity in (self._reserve, "ibnr_claims", f"next_year_{self._reserve}"):
                breakdowns.append("accident_year")
            for by in breakdowns:
                key_of_group = self._keys[by]
                for key in np.unique(key_of_group).tolist():
                    series[SeriesKey(quantity, by, key)] = totals[key_of_group == key].sum(axis=0)
        return series
