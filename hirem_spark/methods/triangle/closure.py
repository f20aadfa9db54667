"""Payments per claim closed, in operational time (Fisher and Lange; Taylor, McGuire and Sullivan).

A claim's cost depends on how far through its origin's claims it closes, and not on when. So the
reserve does not move when claims are handled faster.
"""

from dataclasses import dataclass

import numpy as np

from hirem_spark.development.book import Book
from hirem_spark.development.run_off import RunOff, Steps
from hirem_spark.methods.interface import Need
from hirem_spark.methods.lower_triangle import Development
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.regression import LogLinear, fit_log_linear
from hirem_spark.methods.triangle.ratios import Ratios, share_fitted, ultimate_claims
from hirem_spark.methods.triangle.standard import StandardMethod, paid_chain

# Operational time is -log(this - the share closed), which stretches the last, costly claims and
# stays finite.
_END_OF_TIME = 1.01
# The log cost is linear in operational time, with a bend each time that 40% of the rest close.
_BETWEEN_BENDS = 0.5
# Prior standard deviations, as judgements: of the yearly inflation; of the first slope, which only
# matters in a tiny triangle; and of each bend.
_TREND_SD = 0.04
_SLOPE_SD = 3.0
_BEND_SD = 0.3
# The variance is in proportion to the mean, so that the fit keeps the total that was paid.
_POWER = 1.0
# The method suits claims that get most of their later payments in the period in which they close.
_LEAST_ON_CLOSING = 0.5


@dataclass(frozen=True)
class _Closures:
    """Batches of closed claims, with what was paid on their origin while they closed."""

    claims: np.ndarray
    paid: np.ndarray
    # The share of the origin's claims that were closed halfway through the batch.
    share: np.ndarray
    # In years after the evaluation date, and so not positive.
    when: np.ndarray
    # By origin: what was paid since its last batch, and so is part of its next claims' cost.
    paid_ahead: np.ndarray


def _claims_fitted(run_off: RunOff, origin_claims: np.ndarray) -> np.ndarray:
    """In each cell, its origin's ultimate claims that are not left out of the fits."""
    return np.asarray(origin_claims[:, None] * share_fitted(run_off))


def _closures(run_off: RunOff, origin_claims: np.ndarray) -> _Closures:
    """A period that closes nothing, or pays nothing, joins the next that does.

    The first is left out: it is never projected, and pays mostly on claims that stay open.
    """
    steps = run_off.steps
    whole = Steps.of(run_off)
    is_left_out = np.isnan(steps.closing.paid)
    closed_in = np.where(is_left_out, whole.increments("closed"), steps.increments("closed"))
    paid_in = np.where(is_left_out, whole.increments("paid"), steps.increments("paid"))
    closed = steps.closing.triangle("closed")
    fitted = _claims_fitted(run_off, origin_claims)

    batches = []
    paid_ahead = np.zeros(run_off.origins)
    for row, last in enumerate(run_off.latest_column.tolist()):
        first = 1
        for column in range(1, last + 1):
            batch = slice(first, column + 1)
            claims = closed_in[row, batch].sum()
            paid = paid_in[row, batch].sum()
            if claims <= 0 or paid < 0:
                continue
            share = (closed[row, column] - claims / 2) / fitted[row, column]
            when = (row + column + 1 - run_off.origins) / run_off.periods_per_year
            if not is_left_out[row, batch].any():
                batches.append([claims, paid, share, when])
            first = column + 1
        paid_ahead[row] = max(paid_in[row, first : last + 1].sum(), 0)
    claims, paid, share, when = np.reshape(batches, (-1, 4)).T
    return _Closures(claims, paid, share, when, paid_ahead)


class _Cost:
    """The mean cost of a claim, by the share closed and the date."""

    def __init__(self, closures: _Closures) -> None:
        # The curve is held where it was last seen.
        self.furthest = -np.log(_END_OF_TIME - min(closures.share.max(), 1))
        self.bends = np.arange(_BETWEEN_BENDS, self.furthest, _BETWEEN_BENDS)
        prior_sds = np.array([np.inf, _TREND_SD, _SLOPE_SD, *[_BEND_SD] * len(self.bends)])
        precision = np.diag(prior_sds**-2.0)
        terms = self._terms(closures.share, closures.when)
        per_claim = closures.paid / closures.claims
        self.fit: LogLinear = fit_log_linear(terms, per_claim, closures.claims, _POWER, precision)

    def _terms(self, share: np.ndarray, when: np.ndarray) -> np.ndarray:
        """Along a new last axis."""
        time = np.minimum(-np.log(_END_OF_TIME - np.clip(share, 0, 1)), self.furthest)
        beyond_bends = [np.maximum(time - bend, 0) for bend in self.bends]
        return np.stack(np.broadcast_arrays(1.0, when, time, *beyond_bends), axis=-1)

    def coefficients(self, luck: Luck) -> np.ndarray:
        """Those of each path."""
        variances, directions = np.linalg.eigh(self.fit.covariance)
        root = directions * np.sqrt(np.maximum(variances, 0))
        return self.fit.coefficients + luck.errors(len(root)) @ root.T

    def at(self, coefficients: np.ndarray, share: np.ndarray, when: np.ndarray) -> np.ndarray:
        """[path, origin], with the same mean over the paths as at the fitted coefficients."""
        terms = self._terms(share, when)
        estimate = np.exp(terms @ self.fit.coefficients)
        errors = np.exp(np.einsum("pot,pt->po", terms, coefficients - self.fit.coefficients))
        return estimate * errors / errors.mean(axis=0)


class Closure(StandardMethod):
    """Claims close at the recent rates, and each costs what its place in the queue has cost."""

    needs = frozenset({Need.TRIANGLES, Need.STATUSES})

    def suits(self, book: Book, segment: str) -> bool:
        """Claims that pay like annuities cost what they do without closing."""
        sums = book.sums["yearly"]
        own = sums[sums["segment"] == segment]
        return bool(own["paid_on_closing"].sum() >= _LEAST_ON_CLOSING * own["later_paid"].sum())

    def future_payments(self, run_off: RunOff, luck: Luck) -> Development:
        closed = run_off.closed
        assert closed is not None
        claims = ultimate_claims(run_off)
        closures = _closures(run_off, claims)
        if not closures.paid.any():
            yield from paid_chain(run_off, luck)
            return
        cost = _Cost(closures)
        coefficients = cost.coefficients(luck)
        steps = run_off.steps
        to_close = _claims_fitted(run_off, claims) - steps.opening.triangle("closed")
        rates = Ratios.of_recent(run_off, to_close[:, 1:], steps.increments("closed")[:, 1:])

        waiting = luck.on_each_path(claims - run_off.latest(closed))
        paid_ahead = luck.on_each_path(closures.paid_ahead)
        for column in range(1, run_off.width):
            rows = run_off.to_come(column)
            closing = np.clip(rates.outcome(column, waiting[:, rows], luck), 0, waiting[:, rows])
            share = 1 - (waiting[:, rows] - closing / 2) / np.maximum(claims[rows], 1)
            when = np.arange(1, column + 1) / run_off.periods_per_year
            each = cost.at(coefficients, share, when)
            waiting[:, rows] -= closing
            paid_already = np.minimum(paid_ahead[:, rows], closing * each)
            paid_ahead[:, rows] -= paid_already
            variance = cost.fit.dispersion * closing * each**_POWER
            yield luck.outcome(closing * each - paid_already, variance)
