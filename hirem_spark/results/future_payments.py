"""The future half of a triangle, with paths, as the parts of a projection."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.results.estimates import Noise, Simulated
from hirem_spark.results.projection import Breakdown, Cell, SimulatedCashFlows
from hirem_spark.results.scope import Scope

# For each development period from the second on, the payments [path, origin] of the newest origins:
# those that have yet to reach it.
Development = Iterable[np.ndarray]


@dataclass
class FuturePayments:
    """What is paid within a scope: expected in each cell, and on paths by row and by diagonal."""

    scope: Scope
    noise: Noise
    # [origin, dev], which is zero outside the future.
    expected: np.ndarray
    # [path, origin] and [path, future period].
    paths_by_origin: np.ndarray
    paths_by_period: np.ndarray
    # [path, origin], in the next twelve months alone.
    paths_next_year: np.ndarray
    # The development periods that the method reaches.
    width: int = 1

    @classmethod
    def of(
        cls, expected: Development, drawn: Development, scope: Scope, noise: Noise
    ) -> "FuturePayments":
        """From one development without luck, and one with."""
        origins = scope.calendar.periods
        paths = scope.settings.paths
        payments = cls(
            scope,
            noise,
            expected=np.zeros((origins, scope.max_development)),
            paths_by_origin=np.zeros((paths, origins)),
            paths_by_period=np.zeros((paths, scope.future_periods)),
            paths_next_year=np.zeros((paths, origins)),
        )
        for column, (mean, outcomes) in enumerate(zip(expected, drawn, strict=True), 1):
            first_row = max(origins - column, 0)
            periods_before = max(column - origins, 0)
            in_scope = int(np.clip(scope.future_periods - periods_before, 0, origins - first_row))
            rows = slice(first_row, first_row + in_scope)
            periods = slice(periods_before, periods_before + in_scope)
            payments.expected[rows, column] = mean[0, :in_scope]
            payments.paths_by_origin[:, rows] += outcomes[:, :in_scope]
            payments.paths_by_period[:, periods] += outcomes[:, :in_scope]
            soon = int(np.clip(scope.calendar.periods_per_year - periods_before, 0, in_scope))
            payments.paths_next_year[:, first_row : first_row + soon] += outcomes[:, :soon]
            payments.width = column + 1
        return payments

    @property
    def _future_period(self) -> np.ndarray:
        origin, lag = np.indices(self.expected.shape)
        return np.asarray(origin + lag + 1 - len(self.expected))

    def _of_origins(self, shares: np.ndarray) -> Simulated:
        rows = np.flatnonzero(shares)
        mean = float(self.expected[rows].sum(axis=1) @ shares[rows])
        return Simulated(mean, self.paths_by_origin[:, rows] @ shares[rows], self.noise)

    def breakdown(self, by_period: bool = True, year_shares: np.ndarray | None = None) -> Breakdown:
        """The total and, in a detailed scope, each origin or each accident year."""
        origins = len(self.expected)
        breakdown = Breakdown(self._of_origins(np.ones(origins)))
        if not self.scope.is_detailed:
            return breakdown
        if by_period:
            for origin, only in enumerate(np.eye(origins), 1):
                breakdown.by_rep_period[origin] = self._of_origins(only)
        if year_shares is not None:
            for year in np.flatnonzero(year_shares.any(axis=0))[::-1].tolist():
                breakdown.by_accident_year[year] = self._of_origins(year_shares[:, year])
        return breakdown

    def next_year(self, year_shares: np.ndarray | None) -> Breakdown:
        """The payments of the next twelve months: by accident year, or else by origin."""
        is_soon = self._future_period <= self.scope.calendar.periods_per_year
        soon = replace(self, expected=self.expected * is_soon, paths_by_origin=self.paths_next_year)
        return soon.breakdown(year_shares is None, year_shares)

    def cash_flows(self) -> SimulatedCashFlows:
        """The payments of each future period."""
        future_period = self._future_period
        by_period = {}
        for period, paths in enumerate(self.paths_by_period.T, 1):
            mean = float(self.expected[future_period == period].sum())
            by_period[period] = Simulated(mean, paths, self.noise)
        nothing = Simulated(0.0, np.zeros(len(self.paths_by_period)), self.noise)
        return SimulatedCashFlows(by_period, self.scope.future_periods, nothing)

    def cells(self) -> dict[Cell, float]:
        """The expected payment in each future cell."""
        future_period = self._future_period
        is_future = (future_period >= 1) & (future_period <= self.scope.future_periods)
        is_future[:, self.width :] = False
        cells = {}
        for row, column in np.argwhere(is_future).tolist():
            cells[Cell("paid", row + 1, column + 1)] = float(self.expected[row, column])
        return cells
