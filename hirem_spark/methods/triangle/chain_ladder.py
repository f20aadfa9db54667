"""The chain ladder on paid and on incurred amounts, with the paper's variant for open claims."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.flows import Flows
from hirem_spark.methods.credibility import reach, within_reach
from hirem_spark.methods.interface import OF_LAYERS, Need
from hirem_spark.methods.lower_triangle import Development, future_cells
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.incurred import incurred_ending, paid_out
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.mack import ChainLadder
from hirem_spark.methods.triangle.own_amounts import FromOwnAmounts
from hirem_spark.methods.triangle.ratios import chain, chain_ladder_ultimates
from hirem_spark.methods.triangle.standard import AtTheEnd, paid_chain
from hirem_spark.projection import Projection


class ChainLadderMethod(FromOwnAmounts):
    """The textbook's, with Mack's formula. As a blend's member it has paths from Mack's model."""

    ignores = OF_LAYERS | {"projection.paths", "projection.seed"}

    @property
    def developed_measure(self) -> str:
        return "paid"

    def own_payments(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_chain(run_off, luck)

    def own_ending(self, run_off: RunOff) -> AtTheEnd:
        return AtTheEnd(chain_ladder_ultimates(run_off, "paid"))

    def own_weights(self, run_off: RunOff) -> np.ndarray:
        return super().own_weights(run_off) if self.blend else np.ones(run_off.origins)

    def lower_triangle(self, run_off: RunOff, segment: SegmentBook, by_accident: bool) -> Flows:
        if self.blend:
            return super().lower_triangle(run_off, segment, by_accident)
        shares = segment.year_shares if by_accident else segment.accidents.shares
        return mack_flows(_on_paid(run_off), shares, segment.scope.with_range)

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        yield from super().remarks(run_off, calendar)
        if not self.blend:
            yield from _unpaid_origins(run_off, calendar)

    def develop(self, tail: Tail) -> Projection:
        segment = tail.segment
        projection = super().develop(tail)
        if self.blend or not segment.scope.with_range:
            return projection
        run_off = within_reach(segment.run_off)
        notes = [*projection.notes, *_without_error(projection, segment.name)]
        if not segment.scope.settings.parameter_uncertainty:
            said = (
                "`projection.parameter_uncertainty` does not apply to Mack's standard error, which "
                "keeps the error of the factors. It only turns off the calendar risk."
            )
            notes.append(Note(said, "finding", code="setting_not_for_model"))
        return replace(
            projection,
            counts=_counts(segment) if segment.book.has_claims else {},
            one_year=_on_paid(run_off).result_after(run_off.periods_per_year),
            notes=notes,
        )


class IncurredChainLadder(FromOwnAmounts):
    """The chain ladder on paid plus case reserves."""

    needs = frozenset({Need.TRIANGLES, Need.CASE_RESERVES})
    basis = "incurred"

    @property
    def developed_measure(self) -> str:
        return "incurred"

    def own_payments(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_out(run_off, chain, luck)

    def own_ending(self, run_off: RunOff) -> AtTheEnd:
        return incurred_ending(run_off, chain)


def _on_paid(run_off: RunOff) -> ChainLadder:
    return ChainLadder.fit(run_off.paid, Links.of(run_off, "paid"))


def mack_flows(ladder: ChainLadder, year_shares: np.ndarray, with_range: bool = True) -> Flows:
    """What is added to a cumulative triangle in each future cell."""
    cells = future_cells(np.diff(ladder.completed, prepend=0), year_shares)
    return Flows(cells, ladder.errors(of_increments=True) if with_range else None)


def _counts(segment: SegmentBook) -> dict[str, Flows]:
    """The paper's counts of reported claims."""
    triangles = segment.book.completed_triangles[segment.name]
    width = min(segment.scope.max_development, segment.run_off_by_report.width)
    shares = segment.accidents.shares
    payments = triangles["payments"][:, :width].cumsum(axis=1)
    links = Links.plain(payments, reach(segment.run_off_by_report))
    open_claims = ChainLadder.fit(triangles["open"][:, :width])
    open_cells = future_cells(open_claims.completed, shares)
    return {
        "payments": mack_flows(ChainLadder.fit(payments, links), shares),
        "open_claims": Flows(open_cells, open_claims.errors(of_increments=False)),
    }


def _without_error(projection: Projection, segment: str) -> Iterator[Note]:
    triangles = filter(None, (projection.within, projection.by_report))
    if any(np.isnan(flows.total().sd).any() for flows in triangles):
        others = "" if segment == "all" else " The range of the whole book leaves this segment out."
        said = (
            f"One link ratio gives no standard error, so there is no range.{others} For a range, "
            "choose a shorter `period` or use `blend`."
        )
        yield Note(said, "warning", code="no_standard_error")


def _unpaid_origins(run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
    if run_off.reported is not None:
        has_business = run_off.latest(run_off.reported) > 0
        subject = "Periods with claims but"
    else:
        has_business = np.logical_or.accumulate(np.nansum(np.abs(run_off.paid), axis=1) > 0)
        subject = "Origins with"
    is_developing = np.arange(run_off.origins)[::-1] < run_off.width - 1
    unpaid = is_developing & has_business & (run_off.latest(run_off.paid) == 0)
    if unpaid.any():
        periods = ", ".join(map(calendar.name, (np.flatnonzero(unpaid) + 1).tolist()))
        yield Note(
            f"{subject} nothing paid yet get no chain ladder reserve: {periods}. `blend` gives "
            "them one.",
            "warning",
            code="unpaid_origin",
        )
