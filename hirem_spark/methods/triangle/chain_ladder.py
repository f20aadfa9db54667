"""The chain ladder as a reserving method, with the paper's variant for open claims."""

from collections.abc import Callable, Iterator

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.methods.triangle.mack import ChainLadder
from hirem_spark.methods.triangle.method import TriangleMethod
from hirem_spark.methods.triangle.segment import Segment, factor_of_cells
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.projection import Breakdown, CashFlows, Cell, Projection


class ChainLadderMethod(TriangleMethod):
    """RBNS from the triangle by reporting period, and the total from that by accident period."""

    ignores = frozenset(
        {
            "projection.paths",
            "projection.seed",
            "projection.parameter_uncertainty",
            "projection.tail_damping",
            "projection.future_inflation",
            "projection.claim_paths",
            "valuation.reinsurance",
        }
    )

    def project(self, segment: Segment) -> Projection:
        paid = ChainLadder.fit(segment.paid.cumsum(axis=1))
        payments = ChainLadder.fit(segment.payments.cumsum(axis=1))
        open_claims = ChainLadder.fit(segment.open)

        def still_open(cells: np.ndarray) -> Estimate:
            # Who starts the next period open is known.
            return open_claims.total(cells & (segment.future_period > 1))

        quantities = {
            "rbns": _by_rep_period(segment, paid.increments),
            "payments": _by_rep_period(segment, payments.increments),
            "open_claims": _by_rep_period(segment, still_open),
        }
        cash_flows: dict[str, CashFlows] = {"rbns": _MackCashFlows(paid, segment)}
        if segment.paid_by_accident is not None:
            by_accident = ChainLadder.fit(segment.paid_by_accident.cumsum(axis=1))
            quantities["total"] = _by_accident_year(segment, by_accident)
            cash_flows["total"] = _MackCashFlows(by_accident, segment)

        lower_triangles: dict[Cell, float] = {}
        if segment.scope.is_detailed:
            lower_triangles |= segment.future_cells("paid", np.diff(paid.completed, prepend=0))
            lower_triangles |= segment.future_cells("open", open_claims.completed)
        return Projection(
            model=self.name,
            segment=segment.name,
            quantities=quantities,
            cash_flows=cash_flows,
            lower_triangles=lower_triangles,
            notes=[Note(said, "warning", segment.name, self.name) for said in _warnings(segment)],
        )


class _MackCashFlows(CashFlows):
    """The future diagonals of a completed triangle."""

    def __init__(self, ladder: ChainLadder, segment: Segment) -> None:
        self.ladder = ladder
        self.future_period = segment.future_period
        self.periods = segment.scope.future_periods

    def in_period(self, period: int) -> Estimate:
        return self.ladder.increments(self.future_period == period)

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self.ladder.increments(factor_of_cells(factors, self.future_period))


def _by_rep_period(segment: Segment, sum_over: Callable[[np.ndarray], Estimate]) -> Breakdown:
    breakdown = Breakdown(sum_over(segment.future))
    if segment.scope.is_detailed:
        for row in range(len(segment.paid)):
            breakdown.by_rep_period[row + 1] = sum_over(segment.future_in_row(row))
    return breakdown


def _by_accident_year(segment: Segment, ladder: ChainLadder) -> Breakdown:
    breakdown = Breakdown(ladder.increments(segment.future))
    if not segment.scope.is_detailed:
        return breakdown
    periods_back = np.arange(len(segment.paid))[::-1]
    years_back = periods_back // segment.scope.calendar.periods_per_year
    for year in np.unique(years_back)[::-1].tolist():
        in_year = segment.future & (years_back == year)[:, None]
        breakdown.by_accident_year[year] = ladder.increments(in_year)
    return breakdown


def _warnings(segment: Segment) -> Iterator[str]:
    max_development = segment.scope.max_development
    reported = segment.open[:, 0]
    observed = len(np.trim_zeros(reported, "f"))
    if observed < max_development:
        yield f"Nothing is observed after dev {observed}, and the chain ladder stops there."

    still_developing = np.arange(len(reported))[::-1] < max_development - 1
    unpaid = still_developing & (reported > 0) & (np.nansum(segment.paid, axis=1) == 0)
    if unpaid.any():
        periods = ", ".join(map(str, np.flatnonzero(unpaid) + 1))
        yield (
            "Reporting periods with claims but nothing paid yet get no chain ladder reserve: "
            f"{periods}."
        )

    paid_next = segment.paid[:, 1:]
    paid_so_far = segment.paid.cumsum(axis=1)[:, :-1]
    volumes = np.where(np.isnan(paid_next), 0, paid_so_far).sum(axis=0)
    undefined = (volumes == 0) & (np.nansum(paid_next, axis=0) != 0)
    for dev in np.flatnonzero(undefined) + 1:
        yield (
            f"Nothing was paid through dev {dev}, so its chain ladder factor is undefined and "
            "taken as 1."
        )
