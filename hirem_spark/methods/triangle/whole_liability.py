"""From a triangle method's expected payments to the later ones of its whole liability."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.errors import Note
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.interface import ProjectionRequest
from hirem_spark.methods.tail.anchored import AnchoredTail
from hirem_spark.methods.tail.anchored_fit import fit_tails
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.methods.triangle.remainder import BORROWED, Remainder, WholeFuture
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import OUTSTANDING, OUTSTANDING_REPORTED, Projection

# A method's future on a segment's run-off, given the whole book's.
FutureOf = Callable[[RunOff, RunOff], WholeFuture]


def shares_of_origins(request: ProjectionRequest, segment: str) -> np.ndarray:
    """How the origins of a triangle by accident fall into accident years."""
    if request.occurrences:
        return request.occurrences.shares_of_accident_periods(segment)
    return request.records.accidents[segment].shares


def _borrowing_notes(projection: Projection, later: Remainder) -> Iterator[Note]:
    if BORROWED in later.basis.name:
        said = (
            f"The segment is younger than the book, so {later.expected.sum():,.0f} of its "
            "outstanding rests on the whole book's development. Check that they are alike."
        )
        yield Note(
            said,
            "warning",
            projection.segment,
            projection.model,
            amount=float(later.expected.sum()),
            code="young_segment",
        )


class WholeLiability:
    """For all the triangle methods of one projection."""

    def __init__(self, request: ProjectionRequest) -> None:
        self.request = request
        self.scope = request.scope

    @cached_property
    def book(self) -> RunOff:
        return whole_run_off(self.request.records.run_offs.values())

    @cached_property
    def book_by_accident(self) -> RunOff:
        return whole_run_off(self.request.records.run_offs_by_accident.values())

    @cached_property
    def _rates(self) -> dict[str, TailRates]:
        return fit_tails(self.request.records)

    def _payments(
        self, remainder: Remainder, subject: str, year_shares: np.ndarray | None
    ) -> LaterPayments:
        return LaterPayments.of(
            remainder.in_future,
            subject,
            remainder.basis,
            remainder.error,
            remainder.dispersion,
            year_shares,
        )

    def _later(self, future: WholeFuture) -> Remainder:
        """With the part of the triangle that `max_development` cuts off."""
        is_cut_off = np.arange(future.within.shape[1]) >= self.scope.max_development
        return future.remainder.plus(future.within * is_cut_off)

    def _by_accident(self, segment: str, later: Remainder) -> LaterPayments:
        year_shares = shares_of_origins(self.request, segment)
        return self._payments(later, f"{segment}, by accident", year_shares)

    def _of_early_accidents(self, segment: str, whole: Remainder) -> LaterPayments:
        """The triangle by accident leaves out accidents before the first report."""
        by_year = self.request.records.accidents[segment].early_shares
        share = by_year.sum(axis=1, keepdims=True)
        basis = replace(whole.basis, open_claims=0.0, case_reserves=0.0)
        early = replace(whole, expected=share * whole.expected, basis=basis)
        return self._payments(early, f"{segment}, early", by_year / np.where(share > 0, share, 1))

    def _of_named_links(self, segment: str, future_of: FutureOf) -> list[LaterPayments]:
        """What `use` and `leave_out` add, which the triangle by report cannot take.

        They develop reported claims, and would else be shown as unreported ones.
        """
        run_off = self.request.records.run_offs_by_accident[segment]
        others = {measure: one.for_other_origins for measure, one in run_off.choices.items()}
        if others == run_off.choices:
            return []
        book = self.book_by_accident
        chosen = future_of(run_off, book)
        without = replace(run_off, choices=others)
        plain = future_of(without, without if book is run_off else book)
        change = chosen.remainder.plus(chosen.within)
        change = change.plus(-plain.remainder.expected).plus(-plain.within)
        basis = replace(change.basis, open_claims=0.0, case_reserves=0.0)
        return [LaterPayments.of(change.expected, f"{segment}, chosen", basis, 0.0, 0.0, None)]

    def _of_unreported(self, segment: str) -> LaterPayments:
        assert self.request.occurrences is not None
        run_off = self.request.records.run_offs[segment]
        tail = AnchoredTail(segment, self._rates[segment], run_off, self.scope, reach(run_off))
        return tail.of_unreported(0, self.request.occurrences).payments

    def complete(self, projection: Projection, future_of: FutureOf) -> Projection:
        """The projection of a segment, with its later payments."""
        segment = projection.segment
        records = self.request.records
        occurrences = self.request.occurrences
        future = future_of(records.run_offs[segment], self.book)
        later = self._later(future)
        if not records.has_claims:
            projection.notes.extend(_borrowing_notes(projection, later))
            return replace(projection, later={OUTSTANDING: [self._by_accident(segment, later)]})

        reported = [self._payments(later, f"{segment}, reported", None)]
        outstanding = list(reported)
        if occurrences and "total" in projection.quantities:
            run_off = records.run_offs_by_accident[segment]
            later = self._later(future_of(run_off, self.book_by_accident))
            early = self._of_early_accidents(segment, future.remainder.plus(future.within))
            outstanding = [self._by_accident(segment, later), early]
            reported += self._of_named_links(segment, future_of)
        elif occurrences:
            outstanding.append(self._of_unreported(segment))
        projection.notes.extend(_borrowing_notes(projection, later))
        return replace(projection, later={OUTSTANDING_REPORTED: reported, OUTSTANDING: outstanding})
