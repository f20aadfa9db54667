"""The risk that the level of all payments changes in a way that the past does not show.

The log of that level is a random walk in calendar time. All segments and models share it.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import sparse

from hirem_spark.estimates import ByFormula, Estimates, Simulated
from hirem_spark.strata import SharedDraw, shared_normals

# The walk's standard deviation over a year. docs/accuracy.md has the real triangles that sized it.
YEARLY_SD = 0.09
# The part of the walk that moves a reserve which runs off over so many years is drawn evenly.
_USUAL_DURATION = 3.0
# Walks are drawn for a multiple of so many periods, so that figures of any length share one.
_PERIODS_AT_ONCE = 64


def _step_sds(sd: float, period_years: float, periods: int) -> np.ndarray:
    """Payments fall in the middle of their period, so the first step is half as long."""
    steps = np.full(periods, period_years)
    steps[:1] /= 2
    return sd * np.sqrt(steps)


@lru_cache(maxsize=4)
def _levels(sd: float, period_years: float, periods: int, seed: int, paths: int) -> np.ndarray:
    """Draw the factors [period, path], of which each period's have a mean of 1."""
    pairs = (paths + 1) // 2
    usual_periods = max(periods, int(np.ceil(10 * _USUAL_DURATION / period_years)))
    rng = np.random.default_rng([seed, SharedDraw.CALENDAR])
    steps = rng.standard_normal((usual_periods, pairs))
    step_sds = _step_sds(sd, period_years, usual_periods)

    years = np.arange(usual_periods) * period_years
    direction = step_sds * np.exp(-years / _USUAL_DURATION) * (years < 10 * _USUAL_DURATION)
    direction /= np.linalg.norm(direction)
    even = shared_normals(SharedDraw.CALENDAR, seed, paths)[::2]
    steps += np.outer(direction, even - direction @ steps)

    factors = np.exp(np.cumsum(step_sds[:, None] * steps, axis=0))[:periods]
    factors = np.repeat(factors, 2, axis=1)[:, :paths]
    return np.asarray(factors / factors.mean(axis=1, keepdims=True))


@dataclass(frozen=True)
class CalendarRisk:
    """The walk of one valuation."""

    sd: float
    period_years: float
    seed: int

    def _on_paths(self, estimates: Simulated, payments: sparse.csr_matrix) -> Simulated:
        periods = payments.shape[1]
        drawn = int(np.ceil(periods / _PERIODS_AT_ONCE)) * _PERIODS_AT_ONCE
        paths = estimates.paths.shape[1]
        levels = _levels(self.sd, self.period_years, drawn, self.seed, paths)[:periods]
        sizes = abs(payments)
        totals = np.asarray(sizes.sum(axis=1))
        changes = sizes @ (levels - 1) / np.where(totals > 0, totals, 1)
        return replace(estimates, paths=estimates.paths * (1 + changes))

    def _by_formula(self, estimates: ByFormula, payments: sparse.csr_matrix) -> ByFormula:
        """Each step of the walk moves all the payments from its period on."""
        from_then_on = np.cumsum(payments.toarray()[:, ::-1], axis=1)[:, ::-1]
        shocks = from_then_on * _step_sds(self.sd, self.period_years, payments.shape[1])
        return replace(estimates, shared=np.hstack([estimates.shared[:, :1], shocks]))

    def added_to(self, estimates: Estimates, payments: sparse.csr_matrix) -> Estimates:
        """Widen the range of figures whose expected `payments` are [figure, future period]."""
        if isinstance(estimates, Simulated):
            return self._on_paths(estimates, payments)
        assert isinstance(estimates, ByFormula)
        return self._by_formula(estimates, payments)
