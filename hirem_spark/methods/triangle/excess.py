"""The cost of claims beyond a threshold, by the additive method: so much per reported claim."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.judgement.large_claims import LargeClaimSums
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.tail.curve import TailCurve, run_down
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.methods.triangle.ratios import RECENCY
from hirem_spark.results.additions import Additions
from hirem_spark.results.by_year import in_proportion
from hirem_spark.results.later import LARGEST_ERROR, Basis, LaterPayments


@dataclass(frozen=True)
class Excess:
    """One segment's, from its run-offs by report before and after its claims are capped."""

    segment: str
    whole: RunOff
    capped: RunOff
    sums: LargeClaimSums

    def _increments(self, measure: str) -> np.ndarray:
        increments = self.whole.steps.increments(measure) - self.capped.steps.increments(measure)
        return np.asarray(increments[:, : reach(self.whole)])

    def _per_claim(self, measure: str) -> np.ndarray:
        """What each development period adds. Recent diagonals weigh more."""
        increments = self._increments(measure)
        origin, column = np.indices(increments.shape)
        weights = RECENCY ** ((self.whole.origins - origin - column) / self.whole.periods_per_year)
        claims = self.whole.steps.closing.triangle("reported")[:, : reach(self.whole)]
        added = np.nansum(weights * increments, axis=0)
        return ratio(added, np.nansum(weights * claims, axis=0), otherwise=0.0)

    def additions(self, year_shares: np.ndarray, unreported: np.ndarray | None) -> Additions:
        """`unreported` has the expected claims [rep_period, accident year]."""
        whole = self.whole
        claims = whole.latest(whole.triangle("reported"))
        curve = TailCurve.fit(self._increments("paid"), claims, whole)
        paid = np.append(self._per_claim("paid"), curve.increments(reach(whole)))
        # Stray old claims are past the start of the curve, and may be past its end.
        paid = np.pad(paid, (0, whole.observed - reach(whole)))
        is_future = np.arange(len(paid)) > whole.latest_column[:, None]
        reported = np.outer(claims, paid) * is_future

        # Where little has been paid yet, the amounts are timed by the curve.
        trace = np.append(np.zeros(whole.observed), run_down(curve.decay, whole.periods_per_year))
        timing = np.abs(paid) + 1e-9 * trace
        if whole.case_reserves is not None:
            incurred = self._per_claim("incurred")
            to_emerge = claims * (is_future[:, : len(incurred)] @ incurred)
            reserves = np.maximum(self.sums.case_excess + to_emerge, 0)
            reported = reserves[:, None] * in_proportion(timing * is_future)
            paid = incurred.sum() * in_proportion(timing)

        basis = Basis("the large claims' excess", reach(whole), curve.decay)
        additions = Additions([self._payments(reported, "reported", basis, year_shares)], [])
        if unreported is not None:
            expected = np.outer(unreported.sum(axis=1), paid)
            shares = in_proportion(unreported)
            additions.unreported.append(self._payments(expected, "unreported", basis, shares))
        return additions

    def _payments(
        self, expected: np.ndarray, whose: str, basis: Basis, year_shares: np.ndarray
    ) -> LaterPayments:
        """Its errors are those of a compound Poisson sum of claims like the known ones."""
        excess = self.sums.excess or 1.0
        return LaterPayments.of(
            expected,
            subject=f"{self.segment}, excess, {whose}",
            basis=basis,
            error=min(float(np.sqrt(self.sums.squares)) / excess, LARGEST_ERROR),
            dispersion=self.sums.squares / excess,
            year_shares=year_shares,
        )
