"""The chain ladder on paid and on incurred amounts, with the paper's variant for open claims."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.interface import OF_LAYERS, Need, ReservingMethod, stops_early
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.triangle.incurred import left_unpaid, paid_out
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.mack import ChainLadder
from hirem_spark.methods.triangle.method import TriangleMethod
from hirem_spark.methods.triangle.own_amounts import FromOwnAmounts
from hirem_spark.methods.triangle.ratios import chain
from hirem_spark.methods.triangle.remainder import Remainder, on_paid_curve
from hirem_spark.methods.triangle.segment import Segment, factor_of_cells
from hirem_spark.methods.triangle.standard import paid_chain, thin_factor_notes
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
        for note in (*_warnings(segment), *_without_error(projection)):
            projection.notes.append(note._replace(segment=segment.name, model=self.name))
        return projection


class _DrawnChainLadder(FromOwnAmounts):
    """The chain ladder as a blend's member, with paths from Mack's model for his formula."""

    reserve_name = "its reserve in the blend"

    @property
    def developed_measure(self) -> str:
        return "paid"

    def own_development(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_chain(run_off, luck)

    def own_remainder(self, run_off: RunOff, book: RunOff) -> Remainder:
        return on_paid_curve(run_off, book)


class IncurredChainLadder(FromOwnAmounts):
    """The chain ladder on paid plus case reserves."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})
    basis = "incurred"

    @property
    def developed_measure(self) -> str:
        return "incurred"

    def own_development(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_out(run_off, chain, luck)

    def own_remainder(self, run_off: RunOff, book: RunOff) -> Remainder:
        return left_unpaid(run_off, book, chain)


def _on_paid(run_off: RunOff) -> ChainLadder:
    return ChainLadder.fit(run_off.paid, Links.of(run_off, "paid"))


def _add_paid_cells(projection: Projection, segment: Segment, paid: ChainLadder) -> None:
    if segment.scope.is_detailed:
        cells = segment.future_cells("paid", np.diff(paid.completed, prepend=0))
        projection.lower_triangles.update(cells)


def _add_reported(projection: Projection, segment: Segment) -> None:
    paid = _on_paid(segment.run_offs["rbns"])
    last = reach(segment.run_offs["rbns"])
    counts = segment.payments.cumsum(axis=1)
    payments = ChainLadder.fit(counts, Links.plain(counts, last))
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


def _without_error(projection: Projection) -> Iterator[Note]:
    if any(np.isnan(projection.quantities[name].total.sd) for name in projection.cash_flows):
        others = "" if projection.segment == "all" else " The whole book's leaves this segment out."
        said = f"One link ratio gives no standard error, so there is no range.{others}"
        yield Note(said, "warning", code="no_standard_error")


def _warnings(segment: Segment) -> Iterator[Note]:
    run_off = segment.run_offs[segment.quantity]
    yield from stops_early(reach(run_off), segment.scope, "", "")
    *_, headline = segment.run_offs.values()
    yield from thin_factor_notes(headline, "paid")

    if run_off.reported is not None:
        has_business = run_off.latest(run_off.reported) > 0
        subject = "Reporting periods with claims but"
    else:
        has_business = np.logical_or.accumulate(np.nansum(np.abs(run_off.paid), axis=1) > 0)
        subject = "Origins with"
    is_developing = np.arange(run_off.origins)[::-1] < reach(run_off) - 1
    unpaid = is_developing & has_business & (run_off.latest(run_off.paid) == 0)
    if unpaid.any():
        periods = ", ".join(map(segment.scope.calendar.name, (np.flatnonzero(unpaid) + 1).tolist()))
        yield Note(
            f"{subject} nothing paid yet get no chain ladder reserve: {periods}. `blend` gives "
            "them one.",
            "warning",
            code="unpaid_origin",
        )
