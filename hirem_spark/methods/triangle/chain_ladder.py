"""The chain ladder as a reserving method, with the paper's variant for open claims."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.interface import OF_LAYERS, ReservingMethod, stops_early
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.mack import ChainLadder
from hirem_spark.methods.triangle.method import TriangleMethod
from hirem_spark.methods.triangle.segment import Segment, factor_of_cells
from hirem_spark.methods.triangle.standard import StandardMethod, paid_chain
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.future_payments import Development
from hirem_spark.results.projection import Breakdown, CashFlows, Projection


class ChainLadderMethod(TriangleMethod):
    """RBNS from the triangle by reporting period, and the total from that by accident period."""

    ignores = OF_LAYERS | {
        "projection.paths",
        "projection.seed",
        "projection.parameter_uncertainty",
    }

    def with_paths(self) -> ReservingMethod:
        return _DrawnChainLadder(self.name)

    @property
    def developed_measure(self) -> str:
        return "paid"

    def project(self, segment: Segment) -> Projection:
        projection = Projection(self.name, segment.name, quantities={})
        if segment.quantity == "rbns":
            _add_reported(projection, segment)
        if "total" in segment.run_offs:
            _add_total(projection, segment)
        *_, headline = segment.run_offs.values()
        one_year = _on_paid(headline).result_after(headline.periods_per_year)
        projection = replace(projection, one_year=one_year)
        for said in (*_warnings(segment), *_without_error(projection)):
            projection.notes.append(Note(said, "warning", segment.name, self.name))
        return projection


class _DrawnChainLadder(StandardMethod):
    """The same estimate, with paths from Mack's model in place of his formula."""

    def develop(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_chain(run_off, luck)

    def project(self, segment: Segment) -> Projection:
        notes = [Note(said, "warning", segment.name, self.name) for said in _warnings(segment)]
        return replace(super().project(segment), notes=notes)


def _on_paid(run_off: RunOff) -> ChainLadder:
    return ChainLadder.fit(run_off.paid, Links.of(run_off, "paid"))


def _add_paid_cells(projection: Projection, segment: Segment, paid: ChainLadder) -> None:
    if segment.scope.is_detailed:
        cells = segment.future_cells("paid", np.diff(paid.completed, prepend=0))
        projection.lower_triangles.update(cells)


def _add_reported(projection: Projection, segment: Segment) -> None:
    paid = _on_paid(segment.run_offs["rbns"])
    payments = ChainLadder.fit(segment.payments.cumsum(axis=1))
    open_claims = ChainLadder.fit(segment.open)

    def still_open(cells: np.ndarray) -> Estimate:
        # Who starts the next period open is known.
        return open_claims.total(cells & (segment.future_period > 1))

    projection.quantities["rbns"] = _by_rep_period(segment, paid.increments)
    projection.quantities["payments"] = _by_rep_period(segment, payments.increments)
    projection.quantities["open_claims"] = _by_rep_period(segment, still_open)
    projection.cash_flows["rbns"] = _MackCashFlows(paid, segment)
    _add_paid_cells(projection, segment, paid)
    if segment.scope.is_detailed:
        projection.lower_triangles.update(segment.future_cells("open", open_claims.completed))


def _add_total(projection: Projection, segment: Segment) -> None:
    paid = _on_paid(segment.run_offs["total"])
    total = _by_accident_year(segment, paid)
    projection.quantities["total"] = total
    projection.cash_flows["total"] = _MackCashFlows(paid, segment)
    if segment.quantity == "total":
        total.by_rep_period.update(_by_rep_period(segment, paid.increments).by_rep_period)
        _add_paid_cells(projection, segment, paid)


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
    shares = segment.year_shares
    assert shares is not None
    for year in np.flatnonzero(shares.any(axis=0))[::-1].tolist():
        breakdown.by_accident_year[year] = ladder.increments(segment.future * shares[:, [year]])
    return breakdown


def _without_error(projection: Projection) -> Iterator[str]:
    if any(np.isnan(projection.quantities[name].total.sd) for name in projection.cash_flows):
        others = "" if projection.segment == "all" else " The whole book's leaves this segment out."
        yield f"One link ratio gives no standard error, so there is no range.{others}"


def _warnings(segment: Segment) -> Iterator[str]:
    max_development = segment.scope.max_development
    if segment.quantity == "rbns":
        paid = segment.paid.cumsum(axis=1)
        has_business = segment.open[:, 0] > 0
        observed = len(np.trim_zeros(has_business, "f"))
        subject = "Reporting periods with claims but"
    else:
        run_off = segment.run_offs["total"]
        paid = run_off.paid
        has_business = np.logical_or.accumulate(np.nansum(np.abs(paid), axis=1) > 0)
        observed = run_off.observed
        subject = "Origins with"
    yield from (note.message for note in stops_early(observed, segment.scope, "", ""))

    latest = np.where(segment.future_period == 0, paid, 0).sum(axis=1)
    still_developing = np.arange(len(paid))[::-1] < max_development - 1
    unpaid = still_developing & has_business & (latest == 0)
    if unpaid.any():
        periods = ", ".join(map(str, np.flatnonzero(unpaid) + 1))
        yield f"{subject} nothing paid yet get no chain ladder reserve: {periods}."

    paid_next = np.diff(paid)
    volumes = np.where(np.isnan(paid_next), 0, paid[:, :-1]).sum(axis=0)
    undefined = (volumes == 0) & (np.nansum(paid_next, axis=0) != 0)
    for dev in np.flatnonzero(undefined) + 1:
        yield (
            f"Nothing was paid through development period {dev}, so its chain ladder factor is "
            "undefined and taken as 1."
        )
