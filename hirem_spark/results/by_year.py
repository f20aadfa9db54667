"""A projection by accident year, whatever its method knows of them, and when each year is paid."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.results.estimates import Estimate, weighted_sum
from hirem_spark.results.projection import (
    OUTSTANDING,
    OUTSTANDING_REPORTED,
    Breakdown,
    CashFlows,
    Projection,
)
from hirem_spark.results.scope import Scope

# Of each quantity that may have unreported claims, its part on reported ones.
ON_REPORTED = {OUTSTANDING: OUTSTANDING_REPORTED, "total": "rbns"}
# Rounds of fitting a table to its margins. A judgement: further ones hardly move it.
_ROUNDS = 50
# Every cell starts with this share of what its margins would give it, so that both can be met.
_TRACE = 1e-9


def in_proportion(weights: np.ndarray) -> np.ndarray:
    """The sizes as shares along the last axis. Where all are 0, the first takes all."""
    sizes = np.abs(weights).astype(float)
    sizes[..., 0] += sizes.sum(axis=-1) == 0
    return np.asarray(sizes / sizes.sum(axis=-1, keepdims=True))


def means_of(estimates: Mapping[int, Estimate], count: int, first: int = 0) -> np.ndarray:
    """At so many positions from the `first` on. One that is not listed has 0."""
    means = np.zeros(count)
    for position, estimate in estimates.items():
        if position - first < count:
            means[position - first] = estimate.mean
    return means


def expected_flows(flows: CashFlows, periods: int) -> np.ndarray:
    """The mean of each of so many future periods."""
    means = [flows.in_period(one).mean for one in range(1, flows.periods + 1)]
    return np.pad(means, (0, periods - flows.periods))


@dataclass(frozen=True)
class YearReserves:
    """By accident year, counted back."""

    reported: np.ndarray
    unreported: np.ndarray

    @property
    def total(self) -> np.ndarray:
        return np.asarray(self.reported + self.unreported)


@dataclass(frozen=True)
class Parts:
    """The parts of a figure, and how each falls into accident years [part, accident year]."""

    whole: Estimate
    estimates: list[Estimate]
    shares: np.ndarray

    def sum(self, weights: np.ndarray) -> Estimate:
        return weighted_sum(self.estimates, weights, self.whole)


@dataclass(frozen=True)
class YearSplit:
    """How one segment's reserves fall into accident years, where a method does not say."""

    # [origin, accident year]
    shares: np.ndarray
    # The expected number of each accident year.
    unreported_claims: np.ndarray
    has_unreported: bool

    @classmethod
    def of(cls, records: Records, occurrences: Occurrences | None, segment: str) -> "YearSplit":
        shares = records.accidents[segment].shares
        if occurrences is None:
            return cls(shares, np.zeros(shares.shape[1]), has_unreported=False)
        return cls(shares, occurrences.expected_reports(segment).sum(axis=0), True)

    @property
    def years(self) -> int:
        return self.shares.shape[1]

    def parts(self, breakdown: Breakdown) -> "Parts":
        """The accident years or, where the method has none, the origins."""
        if breakdown.by_accident_year:
            by_year = breakdown.by_accident_year
            return Parts(breakdown.total, [*by_year.values()], np.eye(self.years)[list(by_year)])
        # The claims of later reporting periods are the unreported ones.
        by_origin = np.vstack([self.shares, in_proportion(self.unreported_claims)])
        rows = np.minimum(list(breakdown.by_rep_period), len(by_origin)).astype(int) - 1
        return Parts(breakdown.total, [*breakdown.by_rep_period.values()], by_origin[rows])

    def estimates(
        self, breakdown: Breakdown, means: np.ndarray | None = None
    ) -> dict[int, Estimate]:
        """Each accident year's, the oldest first. They are moved to any `means` that are given."""
        parts = self.parts(breakdown)
        by_year = {}
        for year in reversed(range(self.years)):
            one = parts.sum(parts.shares[:, year])
            by_year[year] = one if means is None else one.shifted(means[year] - one.mean)
        return by_year

    def _of_one(self, breakdown: Breakdown) -> np.ndarray:
        if breakdown.by_accident_year:
            return means_of(breakdown.by_accident_year, self.years)
        if not breakdown.by_rep_period:
            return breakdown.total.mean * in_proportion(self.unreported_claims)
        return means_of(breakdown.by_rep_period, len(self.shares), first=1) @ self.shares

    def reserves(self, quantities: Mapping[str, Breakdown], quantity: str) -> YearReserves:
        """Both parts add up to the projection's own figures."""
        whole = quantities[quantity]
        reported = quantities.get(ON_REPORTED.get(quantity, ""))
        if reported is None:
            return YearReserves(self._of_one(whole), np.zeros(self.years))
        if whole.by_accident_year and reported.by_accident_year:
            on_reported = self._of_one(reported)
            return YearReserves(on_reported, self._of_one(whole) - on_reported)

        difference = whole.total.mean - reported.total.mean
        unreported = difference * in_proportion(self.unreported_claims)
        if whole.by_accident_year:
            return YearReserves(self._of_one(whole) - unreported, unreported)
        return YearReserves(self._of_one(reported), unreported)

    def timing(self, projection: Projection, quantity: str, scope: Scope) -> np.ndarray:
        """The share [accident year, future period] of each year's reserve that is paid then.

        It starts from the reported claims' cells, and is fitted to the cash flows.
        """
        flows = projection.cash_flows[quantity]
        periods = max(flows.periods, 1)
        by_period = np.abs(expected_flows(flows, periods))
        reserves = self.reserves(projection.quantities, quantity)
        by_year = np.abs(reserves.total)

        cells = np.abs(self.shares.T @ expected_cells(projection, quantity, scope, periods))
        left = np.maximum(by_period - cells.sum(axis=0), 0)
        table = cells + np.outer(np.abs(reserves.unreported), in_proportion(left))
        return fitted_timing(table, by_year, by_period)


def fitted_timing(start: np.ndarray, by_year: np.ndarray, by_period: np.ndarray) -> np.ndarray:
    """Shares [accident year, future period] like `start`, by which the years give the periods."""
    table = start + _TRACE * np.outer(by_year + 1, in_proportion(by_period))
    for _ in range(_ROUNDS):
        weighted = by_year[:, None] * in_proportion(table)
        sums = weighted.sum(axis=0)
        factors = np.divide(by_period, sums, out=np.ones(len(sums)), where=sums > 0)
        table = in_proportion(table * factors)
    return table


def expected_cells(projection: Projection, quantity: str, scope: Scope, periods: int) -> np.ndarray:
    """The payments [origin, future period] on reported claims, or of a triangle that was given."""
    origins = scope.calendar.periods
    cells = np.zeros((origins, periods))
    for cell, value in projection.lower_triangles.items():
        period = cell.rep_period + cell.dev - 1 - origins
        if cell.measure == "paid" and 1 <= period <= periods:
            cells[cell.rep_period - 1, period - 1] += value
    if quantity in projection.later:
        for later in projection.later.get(OUTSTANDING_REPORTED, projection.later[quantity]):
            by_period = later.by_period(scope)[:origins, :periods]
            cells[: len(by_period), : by_period.shape[1]] += by_period
    return cells
