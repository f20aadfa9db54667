"""The families of amounts and counts."""

from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma

from hirem_spark.config.layers import Layer
from hirem_spark.methods.hierarchical.layers.families.family import (
    HIGHEST_LOG,
    LEAST_DISPERSION,
    Family,
    Generator,
    ResponseSums,
)

# A very skewed gamma underflows to 0, which would read as no payment. This fits single precision.
LEAST_GAMMA_DRAW = 1e-30
# numpy refuses a Poisson mean near 2**63, and the noise of so many units would not show.
_MOST_POISSON_UNITS = 1e17
# A judgement: keeps each array of single draws to about 16 MB.
_MOST_DRAWS_AT_ONCE = 2_000_000


class Gamma(Family):
    """A positive amount, such as the paper's payment size. Its shape is 1 / dispersion.

    With a `variance_power` below 2 the shape grows with the mean, so large means scatter less.
    """

    power = 2.0
    domain = "positive"
    positive = True
    skewed = True

    @classmethod
    def of(cls, layer: Layer) -> "Family":
        family = cls(layer.link)
        family.power = layer.variance_power
        return family

    @property
    def _has_one_shape(self) -> bool:
        return self.power == Gamma.power

    @property
    def objective(self) -> str | None:
        return "gamma" if self._has_one_shape else None

    def allows(self, outcome: np.ndarray) -> np.ndarray:
        return outcome > 0

    def likeliest_dispersion(self, sums: ResponseSums, fitted: np.ndarray) -> float:
        by_cell = sums.total / fitted - sums.logs + sums.count * (np.log(fitted) - 1)
        half_deviance = max(sums.weight @ by_cell / sums.records, LEAST_DISPERSION)

        def score(shape: float) -> float:
            return np.log(shape) - digamma(shape) - half_deviance

        # log(shape) - digamma(shape) lies between 0.5 / shape and 1 / shape.
        shape = brentq(score, 0.25 / half_deviance, 2 / half_deviance)
        return 1 / shape

    def loss(self, response: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        if self._has_one_shape:
            return response / fitted + np.log(fitted)
        # Tweedie's.
        power = self.power
        return fitted ** (1 - power) * (response / (power - 1) + fitted / (2 - power))

    def statsmodels(self, families: Any) -> Any:
        if self._has_one_shape:
            return families.Gamma(families.links.Log())
        return families.Tweedie(families.links.Log(), var_power=self.power)

    def draw(self, mean: np.ndarray, dispersion: float, rng: Generator) -> np.ndarray:
        if not self._has_one_shape:
            return np.maximum(super().draw(mean, dispersion, rng), LEAST_GAMMA_DRAW)
        shape = 1 / dispersion
        if dispersion > 1:
            # numpy is slow for a shape below 1, so that is drawn one higher and scaled down by a
            # power of a uniform.
            drawn = rng.standard_gamma(shape + 1, len(mean), mean.dtype)
            drawn *= np.exp(rng.standard_exponential(len(mean), mean.dtype) * -dispersion)
        else:
            drawn = rng.standard_gamma(shape, len(mean), mean.dtype)
        return np.maximum(drawn * (mean * dispersion), LEAST_GAMMA_DRAW)

    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        if self._has_one_shape:
            return rng.standard_gamma(count / dispersion) * (mean * dispersion)
        shape = mean ** (2 - self.power) / dispersion
        scale = dispersion * mean ** (self.power - 1)
        return rng.standard_gamma(count * shape) * scale


class Poisson(Family):
    """A count. Money is over-dispersed: a Poisson count of units the size of the dispersion."""

    power = 1
    domain = "zero or more"
    often_zero = True
    canonical = True
    objective = "poisson"

    def allows(self, outcome: np.ndarray) -> np.ndarray:
        return outcome >= 0

    def off_the_edge(self, fitted: Any, margin: float) -> Any:
        return np.maximum(fitted, margin)

    def has_dispersion(self, is_money: bool) -> bool:
        return is_money

    def loss(self, response: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return fitted - response * np.log(fitted)

    def statsmodels(self, families: Any) -> Any:
        return families.Poisson()

    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        expected = count * mean
        units = rng.poisson(np.minimum(expected / dispersion, _MOST_POISSON_UNITS))
        drawable = expected < _MOST_POISSON_UNITS * dispersion
        return np.where(drawable, units * dispersion, expected)


class _LeastSquares(Family):
    """A family whose response is normal, with the linear predictor as its mean."""

    power = 0
    least_squares = True
    canonical = True
    objective = "regression"

    def predictor(self, fitted: float) -> float:
        return fitted

    def fitted(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        return np.ones_like(fitted)

    def loss(self, response: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return fitted * (fitted / 2 - response)

    def statsmodels(self, families: Any) -> Any:
        return families.Gaussian()


class Gaussian(_LeastSquares):
    """An amount of either sign. The dispersion is its variance."""

    links = ("identity",)
    domain = "a number"
    additive = True

    def allows(self, outcome: np.ndarray) -> np.ndarray:
        return np.isfinite(outcome)

    def shifted(self, mean: np.ndarray, shift: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """With an exposure in the mean, the caller multiplies `shift` by it too."""
        return mean + shift

    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        return rng.normal(count * mean, np.sqrt(count * dispersion))


class LogNormal(_LeastSquares):
    """A positive amount whose log is normal. The dispersion is the variance of that log."""

    domain = "positive"
    positive = True

    def allows(self, outcome: np.ndarray) -> np.ndarray:
        return outcome > 0

    def response(self, outcome: np.ndarray) -> np.ndarray:
        return np.log(outcome)

    def mean(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        return np.exp(np.minimum(eta + self.mean_log_shift(dispersion), HIGHEST_LOG))

    def mean_log_shift(self, dispersion: float) -> float:
        return dispersion / 2

    def outcome_variance(self, mean: np.ndarray, dispersion: float) -> np.ndarray:
        return np.expm1(dispersion) * mean**2

    def draw(self, mean: np.ndarray, dispersion: float, rng: Generator) -> np.ndarray:
        return mean * self._with_mean_one(len(mean), dispersion, rng)

    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        # Sums of log-normals have no closed form, so each outcome is drawn.
        sums = np.zeros(len(count))
        batch = np.cumsum(count) // _MOST_DRAWS_AT_ONCE
        batch_starts = np.flatnonzero(np.diff(batch)) + 1
        for rows in np.split(np.arange(len(count)), batch_starts):
            owner = np.repeat(np.arange(len(rows)), count[rows])
            drawn = self._with_mean_one(len(owner), dispersion, rng)
            sums[rows] = np.bincount(owner, drawn, len(rows))
        return sums * mean

    @staticmethod
    def _with_mean_one(count: int, dispersion: float, rng: Generator) -> np.ndarray:
        return rng.lognormal(-dispersion / 2, np.sqrt(dispersion), count)
