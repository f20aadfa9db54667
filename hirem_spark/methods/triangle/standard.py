"""What the standard methods share: from a rule that develops a run-off, to a projection."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.credibility import reach, within_reach
from hirem_spark.methods.interface import OF_LAYERS, Need, stops_early
from hirem_spark.methods.luck import Certain, Luck, Random
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.method import TriangleMethod
from hirem_spark.methods.triangle.ratios import chain
from hirem_spark.methods.triangle.remainder import (
    Remainder,
    WholeFuture,
    future_cells,
    on_paid_curve,
)
from hirem_spark.methods.triangle.segment import Segment
from hirem_spark.results.future_payments import Development, FuturePayments
from hirem_spark.results.projection import Projection

# How a warning names what a segment lacks.
_LACKING = {Need.CASE_RESERVES: "no case reserves", Need.STATUSES: "no closed claims"}


class StandardMethod(TriangleMethod):
    """Gives `rbns` from the run-off by report, and `total` from that by accident, with paths."""

    ignores = OF_LAYERS
    # The amounts that it develops: `paid` or `incurred`.
    basis = "paid"

    @abstractmethod
    def develop(self, run_off: RunOff, luck: Luck) -> Development:
        """The future payments, column by column."""

    def remainder(self, segment: Segment, run_off: RunOff, book: RunOff) -> Remainder:
        """What is paid after the run-off's last period. `book` is that of all segments."""
        return on_paid_curve(run_off, book)

    def _whole_future(self, segment: Segment, run_off: RunOff, book: RunOff) -> WholeFuture:
        if self._lacking(run_off):
            return super()._whole_future(segment, run_off, book)
        within = future_cells(run_off, self.develop(run_off, Certain()))
        return WholeFuture(within, self.remainder(segment, run_off, book))

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        """What a reader must know of its reserve on this run-off."""
        if self.developed_measure:
            yield from thin_factor_notes(run_off, self.developed_measure)

    def _lacking(self, run_off: RunOff) -> str:
        """What this segment lacks, although the book has it. Empty if nothing."""
        triangles = {Need.CASE_RESERVES: run_off.case_reserves, Need.STATUSES: run_off.closed}
        for need, triangle in triangles.items():
            if need in self.requires and (triangle is None or not np.nansum(np.abs(triangle))):
                return _LACKING[need]
        return ""

    def _payments(self, segment: Segment, quantity: str) -> FuturePayments:
        run_off = within_reach(segment.run_offs[quantity])
        luck = Random(segment.scope.settings, segment.name, quantity)
        develop = paid_chain if self._lacking(run_off) else self.develop
        expected = develop(run_off, Certain())
        return FuturePayments.of(expected, develop(run_off, luck), segment.scope, luck.noise)

    def _notes(self, segment: Segment) -> Iterator[Note]:
        """They are about the headline, which is the last quantity."""
        *_, run_off = segment.run_offs.values()
        if lacking := self._lacking(run_off):
            said = f"There are {lacking}, so the paid chain ladder stands in."
            yield Note(said, "warning", code="chain_ladder_stands_in")
        else:
            yield from self.remarks(within_reach(run_off), segment.scope.calendar)
        observed = reach(segment.run_offs[segment.quantity])
        yield from stops_early(observed, segment.scope, segment.name, self.name)

    def project(self, segment: Segment) -> Projection:
        notes = [
            note._replace(segment=segment.name, model=self.name) for note in self._notes(segment)
        ]
        projection = Projection(self.name, segment.name, quantities={}, notes=notes)
        for quantity in segment.run_offs:
            payments = self._payments(segment, quantity)
            is_main = quantity == segment.quantity
            year_shares = segment.year_shares if quantity == "total" else None
            projection.quantities[quantity] = payments.breakdown(is_main, year_shares)
            projection.cash_flows[quantity] = payments.cash_flows()
            projection.next_year[quantity] = payments.next_year(year_shares)
            if is_main and segment.scope.is_detailed:
                projection.lower_triangles.update(payments.cells())
        return projection


def thin_factor_notes(run_off: RunOff, measure: str) -> Iterator[Note]:
    """Where a factor is not the average of its link ratios, although none was chosen."""
    links = Links.of(run_off, measure)
    is_tempered = (links.credibility < 1) & ~np.isclose(links.factors, links.averages)
    if is_tempered.any():
        periods = ", ".join(map(str, np.flatnonzero(is_tempered) + 1))
        yield Note(
            f"From development period {periods}, the {measure} link ratios rest on far smaller "
            "amounts than they would multiply. So those periods mostly add what they have added "
            "before. To choose a factor, set `use` under judgement.factors.",
            "warning",
            code="thin_factor",
        )


def paid_chain(run_off: RunOff, luck: Luck) -> Development:
    """The chain ladder on what was paid."""
    return chain(run_off, "paid", luck)
