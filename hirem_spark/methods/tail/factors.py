"""A tail as factors on the amounts at a triangle's end: a fitted curve's, or a chosen one."""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.run_off import RunOff, worked_out_once
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.tail.curve import TailCurve, run_down
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.ratios import chain_ladder_ultimates
from hirem_spark.projection import CHOSEN_FACTOR


@worked_out_once
def _fit_curve(run_off: RunOff, measure: str, usual: float | None = None) -> TailCurve:
    increments = run_off.steps.increments(measure)[:, : reach(run_off)]
    ultimate = chain_ladder_ultimates(run_off, measure)
    # A book of recoveries develops as its mirror image does.
    sign = -1 if ultimate.sum() < 0 else 1
    return TailCurve.fit(sign * increments, sign * ultimate, run_off, usual)


@dataclass(frozen=True)
class TailFactors:
    """What each development period after `observed` adds, per unit of the amount there."""

    curve: TailCurve
    observed: int
    periods_per_year: int
    # A segment that is younger than the book follows the book's development first.
    borrowed: np.ndarray
    # Per unit of the amount at the book's last period: what the curve, or a chosen factor, adds.
    later: np.ndarray
    is_chosen: bool = False

    @classmethod
    def fit(cls, run_off: RunOff, book: RunOff, measure: str) -> "TailFactors":
        """A segment's curve leans on that of the whole `book`."""
        observed = reach(run_off)
        curve = _fit_curve(book, measure)
        shares = np.zeros(0)
        if observed < reach(book):
            factors = Links.of(book, measure).factors[observed - 1 : reach(book) - 1]
            shares = np.diff(np.cumprod(factors), prepend=1)
        elif run_off is not book:
            curve = _fit_curve(run_off, measure, curve.decay)

        later = curve.increments(observed + len(shares))
        return cls(curve, observed, run_off.periods_per_year, shares, later)

    def with_factor(self, chosen: float | None) -> "TailFactors":
        if chosen is None:
            return self
        later = (chosen - 1) * run_down(self.curve.decay, self.periods_per_year)
        return replace(self, later=later, is_chosen=True)

    @property
    def shares(self) -> np.ndarray:
        return np.append(self.borrowed, (1 + self.borrowed.sum()) * self.later)

    @property
    def is_borrowed(self) -> bool:
        return bool(len(self.borrowed))

    @property
    def rests_on(self) -> str:
        if self.is_borrowed:
            return "the whole book's development" + (
                f" and {CHOSEN_FACTOR}" if self.is_chosen else ""
            )
        return CHOSEN_FACTOR if self.is_chosen else "a fitted curve"
