"""From a triangle method's expected payments to the later ones of its whole liability."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.methods.interface import ProjectionRequest
from hirem_spark.methods.tail.anchored import AnchoredTail
from hirem_spark.methods.tail.anchored_fit import fit_tails
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.methods.triangle.remainder import Remainder, WholeFuture
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import OUTSTANDING, OUTSTANDING_REPORTED, Projection

# A method's future on a segment's run-off, given the whole book's.
FutureOf = Callable[[RunOff, RunOff], WholeFuture]


class WholeLiability:
    """For all the triangle methods of one projection."""

    def __init__(self, request: ProjectionRequest) -> None:
        self.request = request
        self.scope = request.scope

    @cached_property
    def _book(self) -> RunOff:
        return whole_run_off(self.request.records.run_offs.values())

    @cached_property
    def _book_by_accident(self) -> RunOff:
        assert self.request.occurrences is not None
        return whole_run_off(self.request.occurrences.run_offs.values())

    @cached_property
    def _rates(self) -> dict[str, TailRates]:
        return fit_tails(self.request.records)

    def _payments(
        self, remainder: Remainder, subject: str, year_shares: np.ndarray | None
    ) -> LaterPayments:
        return LaterPayments.of(
            remainder.expected,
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
        periods_back = np.arange(len(later.expected))[::-1]
        years_back = periods_back // self.scope.calendar.periods_per_year
        year_shares = np.eye(years_back.max() + 1)[years_back]
        return self._payments(later, f"{segment}, by accident", year_shares)

    def _of_early_accidents(self, segment: str, whole: Remainder) -> LaterPayments:
        """The triangle by accident leaves out accidents before the first report."""
        assert self.request.occurrences is not None
        by_year = self.request.occurrences.early_shares[segment]
        share = by_year.sum(axis=1, keepdims=True)
        basis = replace(whole.basis, open_claims=0.0, case_reserves=0.0)
        early = replace(whole, expected=share * whole.expected, basis=basis)
        return self._payments(early, f"{segment}, early", by_year / np.where(share > 0, share, 1))

    def _of_unreported(self, segment: str) -> LaterPayments:
        assert self.request.occurrences is not None
        run_off = self.request.records.run_offs[segment]
        tail = AnchoredTail(segment, self._rates[segment], run_off, self.scope, run_off.observed)
        return tail.of_unreported(0, self.request.occurrences).payments

    def complete(self, projection: Projection, future_of: FutureOf) -> Projection:
        """The projection of a segment, with its later payments."""
        segment = projection.segment
        records = self.request.records
        occurrences = self.request.occurrences
        future = future_of(records.run_offs[segment], self._book)
        later = self._later(future)
        if not records.has_claims:
            return replace(projection, later={OUTSTANDING: [self._by_accident(segment, later)]})

        reported = self._payments(later, f"{segment}, reported", None)
        outstanding = [reported]
        if occurrences and "total" in projection.quantities:
            by_accident = self._later(
                future_of(occurrences.run_offs[segment], self._book_by_accident)
            )
            early = self._of_early_accidents(segment, future.remainder.plus(future.within))
            outstanding = [self._by_accident(segment, by_accident), early]
        elif occurrences:
            outstanding.append(self._of_unreported(segment))
        return replace(
            projection, later={OUTSTANDING_REPORTED: [reported], OUTSTANDING: outstanding}
        )
