"""What the standard methods share: from a rule that develops a run-off, to a projection."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.flows import Flows
from hirem_spark.methods.credibility import reach, within_reach
from hirem_spark.methods.inflation import at_future_inflation
from hirem_spark.methods.interface import OF_LAYERS, Need, ReservingMethod, stops_early
from hirem_spark.methods.lower_triangle import (
    Development,
    expected_triangle,
    future_cells,
    with_paths,
)
from hirem_spark.methods.luck import Certain, Luck, Random
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.tail import Ending, Tail
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.ratios import chain, ultimates
from hirem_spark.projection import Projection

# How a warning names what a segment lacks.
_LACKING = {Need.CASE_RESERVES: "no case reserves", Need.STATUSES: "no closed claims"}


class AtTheEnd(NamedTuple):
    """Each origin's amount at the last age, for a tail factor to multiply, and what is unpaid."""

    amounts: np.ndarray
    unpaid: np.ndarray | None = None


class StandardMethod(ReservingMethod, ABC):
    """The base of the triangle methods. A subclass says what each future cell will pay.

    It develops the triangles by accident if unreported claims are reserved, and else by report.
    """

    needs = frozenset({Need.TRIANGLES})
    ignores = OF_LAYERS

    @abstractmethod
    def future_payments(self, run_off: RunOff, luck: Luck) -> Development:
        """Yield the future payments [path, origin] of each development period from the second.

        Each array has only the newest origins, which have yet to reach that period.
        """

    def prepared(self, run_off: RunOff, tail: Tail) -> RunOff:
        """Adjust the triangles before they are developed. By default, change nothing."""
        return run_off

    def ending(self, run_off: RunOff) -> AtTheEnd:
        """Return the amounts that a tail factor multiplies: by default, paid at the last age."""
        payments = iter(self.future_payments(run_off, Certain()))
        return AtTheEnd(ultimates(run_off, run_off.paid, payments)[0])

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        """Yield the notes that a reader must see beside the method's reserve."""
        if self.developed_measure:
            yield from _thin_factor_notes(run_off, self.developed_measure)

    def _lacking(self, run_off: RunOff) -> str:
        """What this segment lacks, although the book has it. Empty if nothing."""
        triangles = {Need.CASE_RESERVES: run_off.case_reserves, Need.STATUSES: run_off.closed}
        for need, triangle in triangles.items():
            if need in self.requires and (triangle is None or not np.nansum(np.abs(triangle))):
                return _LACKING[need]
        return ""

    def lower_triangle(self, run_off: RunOff, segment: SegmentBook, by_accident: bool) -> Flows:
        """Project one of the segment's sets of triangles, with its range."""
        shares = segment.year_shares if by_accident else segment.accidents.shares
        expected = expected_triangle(run_off.origins, self.future_payments(run_off, Certain()))
        quantity = "total" if by_accident else segment.book.quantity
        luck = Random(segment.scope.settings, segment.name, quantity)
        drawn = self.future_payments(run_off, luck)
        return with_paths(future_cells(expected, shares), drawn, luck, segment.scope)

    def _own(self, run_off: RunOff, tail: Tail) -> Projection:
        """Project the method's payments within the triangle."""
        segment = tail.segment
        book = segment.book
        observed = reach(segment.run_off_by_report)
        # A projection without a range is a step toward other figures, and nobody reads its notes.
        notes = list(self.remarks(run_off, book.calendar)) if segment.scope.with_range else []
        if not self.blend:
            notes += stops_early(observed, segment.scope)
        flows = self.lower_triangle(run_off, segment, book.is_by_accident)
        if not book.is_by_accident:
            return Projection(flows, observed, (book.quantity,), notes=notes)

        flows = tail.with_unreported(flows, run_off.width)
        if self.blend:
            return Projection(flows, observed, ("total",), notes=notes)
        by_report = self.lower_triangle(within_reach(segment.run_off_by_report), segment, False)
        return Projection(flows, observed, ("rbns", "total"), by_report=by_report, notes=notes)

    def develop(self, tail: Tail) -> Projection:
        segment = tail.segment
        if lacking := self._lacking(segment.run_off):
            stand_in = _PaidChain(self.name)
            stand_in.blend = self.blend
            projection = stand_in.develop(tail)
            said = f"There are {lacking}, so the paid chain ladder takes this method's place."
            note = Note(said, "warning", code="chain_ladder_stands_in")
            return replace(projection, notes=[note, *projection.notes])

        run_off = within_reach(self.prepared(segment.run_off, tail))
        # A tail factor changes the payments before the tail only through a given loss ratio.
        ratios = run_off.expected_loss_ratios
        key = (self.label, type(self), None if ratios is None else ratios.tobytes())
        own = tail.once(key, lambda: at_future_inflation(self._own(run_off, tail), segment))
        ending = Ending(run_off.width, segment.book.is_by_accident, measure=self.basis)
        if tail.measure_of_factors(self.basis) == self.basis:
            amounts, unpaid = tail.once((*key, "ending"), lambda: self.ending(run_off))
            ending = replace(ending, amounts=amounts, unpaid=unpaid)
        return tail.completed(own, ending)


class _PaidChain(StandardMethod):
    """The plain chain ladder, which stands in where a method lacks its data."""

    def future_payments(self, run_off: RunOff, luck: Luck) -> Development:
        return paid_chain(run_off, luck)


def beyond_triangle(tail: Tail, measure: str) -> np.ndarray:
    """What each year's estimated tail adds to the chain ladder's paid or incurred at its end."""
    years = tail.segment.book.years
    projection = _PaidChain("").as_member_of("any").develop(tail.without_range().choosing({}))
    bridge = projection.within.only(projection.within.cells["is_bridge"])
    beyond = bridge.by_year(years) + projection.tail.by_year(years)
    if measure == "incurred":
        left = tail.anchored().case_reserves_after(projection.observed).sum(axis=0)
        beyond[: len(left)] -= left
    return np.asarray(beyond)


def estimated_tail_factor(tail: Tail, measure: str) -> float:
    """The `tail_factor` that would give the chain ladder the tail that it has without one."""
    segment = tail.segment
    tail = tail.without_range().choosing({})
    if not segment.book.has_claims:
        return 1 + float(tail.factors(measure).later.sum())
    projection = _PaidChain("").as_member_of("any").develop(tail)
    at_the_end = segment.accidents.paid.sum() + projection.within.expected
    ultimate = at_the_end + projection.tail.expected
    if measure == "incurred":
        at_the_end += tail.anchored().case_reserves_after(projection.observed).sum()
    return float(ultimate / at_the_end) if at_the_end else 1.0


def _thin_factor_notes(run_off: RunOff, measure: str) -> Iterator[Note]:
    """Warn where a factor is not the average of its link ratios, although none was chosen."""
    links = Links.of(run_off, measure)
    is_tempered = (links.credibility < 1) & ~np.isclose(links.factors, links.averages)
    if is_tempered.any():
        periods = ", ".join(map(str, np.flatnonzero(is_tempered) + 1))
        yield Note(
            f"The {measure} link ratios from development period {periods} come from far smaller "
            "amounts than they would multiply, so they get little credibility. To choose those "
            "factors yourself, set `use` under judgement.factors.",
            "warning",
            code="thin_factor",
        )


def paid_chain(run_off: RunOff, luck: Luck) -> Development:
    """The chain ladder on what was paid."""
    return chain(run_off, "paid", luck)
