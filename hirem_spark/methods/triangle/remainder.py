"""What a triangle method expects after the last period of its triangle."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.tail.curve import TailCurve, run_down
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.ratios import chain_ladder_ultimates
from hirem_spark.results.later import Basis

# How far what is held for claims at the end of a triangle may be from what they cost, on the log
# scale. A judgement.
_HELD_ERROR = 0.25
# What a young segment's tail rests on.
BORROWED = "the whole book's development"


def _side_by_side(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The sum of two arrays [origin, dev] that may differ in width."""
    total = np.zeros((len(one), max(one.shape[1], other.shape[1])))
    total[:, : one.shape[1]] += one
    total[:, : other.shape[1]] += other
    return total


@dataclass(frozen=True)
class Remainder:
    """Expected payments [origin, dev], and how uncertain they are, as in `LaterPayments`."""

    expected: np.ndarray
    basis: Basis
    error: float
    dispersion: float

    def plus(self, expected: np.ndarray) -> "Remainder":
        return replace(self, expected=_side_by_side(self.expected, expected))

    def of_origins(self, shares: np.ndarray) -> "Remainder":
        """Each origin's share of it."""
        return replace(self, expected=shares[:, None] * self.expected)

    @property
    def in_future(self) -> np.ndarray:
        """The payments, with those of an origin that is past their start moved to begin next."""
        origins, width = self.expected.shape
        starts = np.argmax(self.expected != 0, axis=1)
        delays = np.maximum(origins - np.arange(origins) - starts, 0) * self.expected.any(axis=1)
        moved = np.zeros((origins, width + delays.max()))
        for origin, delay in enumerate(delays.tolist()):
            moved[origin, delay : delay + width] = self.expected[origin]
        return moved


@dataclass(frozen=True)
class WholeFuture:
    """All that a method expects on a run-off: within its triangle [origin, dev], and after."""

    within: np.ndarray
    remainder: Remainder


def future_cells(run_off: RunOff, development: Iterable[np.ndarray]) -> np.ndarray:
    """A development without luck as an array [origin, dev]."""
    cells = np.zeros(run_off.paid.shape)
    for column, payments in enumerate(development, 1):
        cells[run_off.to_come(column), column] = payments[0]
    return cells


def _fit_curve(run_off: RunOff, measure: str, usual: float | None = None) -> TailCurve:
    increments = run_off.steps.increments(measure)[:, : reach(run_off)]
    ultimate = chain_ladder_ultimates(run_off, measure)
    # A book of recoveries develops as its mirror image does.
    sign = -1 if ultimate.sum() < 0 else 1
    return TailCurve.fit(sign * increments, sign * ultimate, run_off, usual)


@dataclass(frozen=True)
class TailFactors:
    """What each development period adds after a triangle's last, per unit of its ultimate there."""

    shares: np.ndarray
    curve: TailCurve
    observed: int
    rests_on: str
    # The curve's factor after the book's last period, in whose place one may be chosen.
    fitted: float

    @classmethod
    def fit(cls, run_off: RunOff, book: RunOff, measure: str = "paid") -> "TailFactors":
        """A segment's curve leans on that of the whole `book`."""
        observed = reach(run_off)
        curve = _fit_curve(book, measure)
        shares = np.zeros(observed)
        is_borrowed = observed < reach(book)
        if is_borrowed:
            factors = Links.of(book, measure).factors[observed - 1 : reach(book) - 1]
            shares = np.append(shares, np.diff(np.cumprod(factors), prepend=1))
        elif run_off is not book:
            curve = _fit_curve(run_off, measure, curve.decay)

        later = curve.increments(len(shares))
        fitted = 1 + float(later.sum())
        rests_on = BORROWED if is_borrowed else "a fitted curve"
        chosen = run_off.choices.get(measure, FactorChoices()).tail_factor
        if chosen is not None:
            later = (chosen - 1) * run_down(curve.decay, run_off.periods_per_year)
            rests_on = f"{BORROWED} and a chosen factor" if is_borrowed else "a chosen factor"
        shares = np.append(shares, (1 + shares.sum()) * later)
        return cls(shares, curve, observed, rests_on, fitted)

    def on(self, ultimate: np.ndarray) -> Remainder:
        basis = Basis(self.rests_on, self.observed, self.curve.decay)
        expected = np.outer(ultimate, self.shares)
        return Remainder(expected, basis, self.curve.error, self.curve.line.dispersion)


def on_paid_curve(run_off: RunOff, book: RunOff) -> Remainder:
    """The chain ladder's tail."""
    return TailFactors.fit(run_off, book).on(chain_ladder_ultimates(run_off, "paid"))


def paid_off(held: np.ndarray, run_off: RunOff, book: RunOff) -> Remainder:
    """What is still held for each origin at the triangle's end, paid along the paid curve."""
    curve = TailFactors.fit(run_off, book).curve
    shares = np.append(np.zeros(run_off.width), run_down(curve.decay, run_off.periods_per_year))
    basis = Basis("case reserves", reach(run_off), curve.decay, case_reserves=float(held.sum()))
    return Remainder(np.outer(held, shares), basis, _HELD_ERROR, curve.line.dispersion)


def with_incurred_curve(held: Remainder, further: Remainder) -> Remainder:
    """`further` is what the incurred amounts still move by. It is paid as it arises."""
    size = np.abs(held.expected).sum() + np.abs(further.expected).sum()
    errors = [one.error * np.abs(one.expected).sum() for one in (held, further)]
    return replace(
        held.plus(further.expected),
        basis=replace(held.basis, name=f"case reserves and {further.basis.name}"),
        error=float(np.hypot(*errors) / size) if size else held.error,
    )
