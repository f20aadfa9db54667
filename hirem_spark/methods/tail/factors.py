"""A tail as factors on the amounts at a triangle's end: a fitted curve's, or a chosen one."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.tail.curve import TailCurve, run_down
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.ratios import chain_ladder_ultimates


def _fit_curve(run_off: RunOff, measure: str, usual: float | None = None) -> TailCurve:
    increments = run_off.steps.increments(measure)[:, : reach(run_off)]
    ultimate = chain_ladder_ultimates(run_off, measure)
    # A book of recoveries develops as its mirror image does.
    sign = -1 if ultimate.sum() < 0 else 1
    return TailCurve.fit(sign * increments, sign * ultimate, run_off, usual)


def chosen_factor(run_off: RunOff, measure: str) -> float | None:
    return run_off.choices.get(measure, FactorChoices()).tail_factor


@dataclass(frozen=True)
class TailFactors:
    """What each development period after `observed` adds, per unit of the amount there."""

    shares: np.ndarray
    curve: TailCurve
    observed: int
    # Whether the segment is younger than the book, whose development it then follows first.
    is_borrowed: bool
    is_chosen: bool
    # The curve's factor after the book's last period, in whose place one may be chosen.
    fitted: float

    @classmethod
    def fit(cls, run_off: RunOff, book: RunOff, measure: str) -> "TailFactors":
        """A segment's curve leans on that of the whole `book`."""
        observed = reach(run_off)
        curve = _fit_curve(book, measure)
        shares = np.zeros(0)
        is_borrowed = observed < reach(book)
        if is_borrowed:
            factors = Links.of(book, measure).factors[observed - 1 : reach(book) - 1]
            shares = np.diff(np.cumprod(factors), prepend=1)
        elif run_off is not book:
            curve = _fit_curve(run_off, measure, curve.decay)

        later = curve.increments(observed + len(shares))
        fitted = 1 + float(later.sum())
        chosen = chosen_factor(run_off, measure)
        if chosen is not None:
            later = (chosen - 1) * run_down(curve.decay, run_off.periods_per_year)
        shares = np.append(shares, (1 + shares.sum()) * later)
        return cls(shares, curve, observed, is_borrowed, chosen is not None, fitted)

    @property
    def rests_on(self) -> str:
        if self.is_borrowed:
            return "the whole book's development" + (
                " and a chosen factor" if self.is_chosen else ""
            )
        return "a chosen factor" if self.is_chosen else "a fitted curve"
