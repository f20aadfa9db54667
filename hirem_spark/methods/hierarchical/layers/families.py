"""The distributions of a layer's outcome.

To add one, write a subclass of `Family`, list it in `FAMILIES`, and give its links in
`config.layers.FAMILY_RULES`. Other code asks a family for its traits, never for its name.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, logit

from hirem_spark.config.layers import Layer

Generator = np.random.Generator

# A judgement: outcomes that never vary get this dispersion, since others are divided by it.
LEAST_DISPERSION = 1e-9
# A linear predictor is held within these bounds before its link is undone.
# exp(-40) and exp(60) are far from any amount, and still fit single precision.
_LOWEST_LOG = -40
_HIGHEST_LOG = 60
# At these a probability is about 1e-13 from 0 or 1, so its log and that of its complement exist.
_WIDEST_LOGIT = 30
HIGHEST_CLOGLOG = 3.4
# A judgement: past this hazard an event is all but sure, and the correction for a shift's
# variance, which is only good to second order, stops growing.
HIGHEST_CORRECTED_HAZARD = 2
# A very skewed gamma underflows to 0, which would read as no payment. This fits single precision.
LEAST_GAMMA_DRAW = 1e-30
# numpy refuses a Poisson mean near 2**63, and the noise of so many units would not show.
_MOST_POISSON_UNITS = 1e17
# A judgement: keeps each array of single draws to about 16 MB.
_MOST_DRAWS_AT_ONCE = 2_000_000


# The per-claim route predicts in single precision, where numpy's exp and log are several times
# faster than its log1p, expm1 and expit. An error of 1e-7 is far below the noise of a draw.
def log1p(x: np.ndarray) -> np.ndarray:
    """log(1 + x), by the faster way for the precision of x."""
    return np.log(1 + x) if x.dtype == np.float32 else np.log1p(x)


def _expm1(x: np.ndarray) -> np.ndarray:
    return np.exp(x) - 1 if x.dtype == np.float32 else np.expm1(x)


@dataclass(frozen=True)
class ResponseSums:
    """What cells know of their responses, for a weighted mean over the records."""

    # Per cell: the records, the sum of their responses, and that of the responses' logs.
    count: np.ndarray
    total: np.ndarray
    logs: np.ndarray
    # Per cell, the weight of each of its records.
    weight: np.ndarray
    # What a weighted sum is divided by.
    records: float


class Family(ABC):
    """The distribution of a layer's outcome, with its link. The defaults are for a log link.

    A learner fits `response(outcome)`, whose mean is `fitted(eta)` for a linear predictor `eta`.
    The outcome's own mean is `mean(eta, dispersion)`. They differ only for the log-normal.
    """

    # The links that it takes, the default first.
    links: ClassVar[tuple[str, ...]] = ("log",)
    # The variance of the response is the dispersion times its mean to this power.
    power: float
    # The outcomes that `allows` accepts, in words, for a message.
    domain: ClassVar[str]
    # The outcome is yes or no: 1 or 0.
    binary: ClassVar[bool] = False
    # The outcome is never zero or less, so that each draw of money is a payment.
    positive: ClassVar[bool] = False
    # An outcome of exactly zero has a chance of its own, and may be the only one seen.
    often_zero: ClassVar[bool] = False
    # The outcome's mean is the linear predictor itself. So it has either sign, an error in the
    # predictor adds to it and is in the outcome's unit, and no factor can correct its bias.
    additive: ClassVar[bool] = False
    # The response's mean is the linear predictor itself, so the loss is a parabola and a Newton
    # step of any length is safe.
    least_squares: ClassVar[bool] = False
    # A skewed amount that is fitted on its own scale. Its cells also sum the outcomes' logs, so
    # that it can be drawn as the log-normal with the same mean and mean log.
    skewed: ClassVar[bool] = False

    def __init__(self, link: str) -> None:
        self.link = link

    @classmethod
    def of(cls, layer: Layer) -> "Family":
        """The family with a layer's settings."""
        return cls(layer.link)

    # The outcome and its mean.

    @abstractmethod
    def allows(self, outcome: np.ndarray) -> np.ndarray:
        """Which outcomes the distribution can have."""

    def response(self, outcome: np.ndarray) -> np.ndarray:
        """The outcome on the scale that a learner fits."""
        return outcome

    def predictor(self, fitted: float) -> float:
        """The link: the linear predictor at which the response has this mean."""
        return float(np.log(fitted))

    def fitted(self, eta: np.ndarray) -> np.ndarray:
        """The inverse link: the response's mean."""
        return np.exp(np.clip(eta, _LOWEST_LOG, _HIGHEST_LOG))

    def mean(self, eta: np.ndarray, dispersion: float) -> np.ndarray:
        """The outcome's mean."""
        return self.fitted(eta)

    def mean_log_shift(self, dispersion: float) -> float:
        """What the log of the outcome's mean has beyond the linear predictor, under a log link."""
        return 0.0

    def off_the_edge(self, fitted: Any, margin: float) -> Any:
        """The response's mean, kept `margin` away from where the link or the loss is infinite."""
        return fitted

    def capped(self, mean: np.ndarray, highest: float) -> np.ndarray:
        """Means that a bias factor took out of range, put back. `highest` is the largest one."""
        return mean

    def shifted(self, mean: np.ndarray, shift: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The mean if the predictor is off by `shift`. Shifts of that `variance` average out."""
        return mean * np.exp(shift - variance / 2)

    # The scatter around the mean.

    def variance(self, fitted: np.ndarray) -> np.ndarray:
        """The variance function: the response's variance at dispersion 1."""
        return fitted**self.power

    def outcome_variance(self, mean: np.ndarray, dispersion: float) -> np.ndarray:
        """The variance of one outcome that has this mean."""
        return dispersion * self.variance(mean)

    def has_dispersion(self, is_money: bool) -> bool:
        """Whether there is a dispersion to estimate. Otherwise it is 1."""
        return True

    @property
    def exposure_power(self) -> float:
        """An outcome per unit of exposure is as precise as the exposure to this power."""
        return 0 if self.positive else 2 - self.power

    def likeliest_dispersion(self, sums: ResponseSums, fitted: np.ndarray) -> float | None:
        """The dispersion by maximum likelihood. None where Pearson's estimate is the only one."""
        return None

    # Fitting.

    @abstractmethod
    def loss(self, response: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        """Minus the log-likelihood at dispersion 1, less what the fit cannot change.

        It must be linear in the response, so that a cell can stand for its records.
        """

    @abstractmethod
    def statsmodels(self, families: Any) -> Any:
        """The same family out of `statsmodels.genmod.families`, which is slow to import."""

    @property
    def objective(self) -> str | None:
        """LightGBM's name for the loss. Without one, it is given the loss's derivatives."""
        return None

    @property
    def canonical(self) -> bool:
        """Whether the link is the canonical one: observed and expected information then agree."""
        return False

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        """The derivative of the response's mean by the linear predictor."""
        return fitted

    def information(self, fitted: np.ndarray) -> np.ndarray:
        """One record's expected information on its linear predictor, at dispersion 1."""
        if self.canonical:
            return self.variance(fitted)
        return self.slope(fitted) ** 2 / self.variance(fitted)

    # Drawing.

    def draw(self, mean: np.ndarray, dispersion: float, rng: Generator) -> np.ndarray:
        """One outcome for each mean."""
        return self.draw_sum(np.ones(len(mean), np.int64), mean, dispersion, rng)

    @abstractmethod
    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        """For each mean, the sum of `count` independent outcomes."""


class Binomial(Family):
    """A yes-or-no outcome, such as the paper's settlement and payment indicators.

    The link is the logit, or the complementary log-log, whose predictor is the log of a hazard.
    """

    links = ("logit", "cloglog")
    power = 1
    domain = "0 or 1"
    binary = True
    often_zero = True

    @property
    def canonical(self) -> bool:
        return self.link == "logit"

    @property
    def objective(self) -> str | None:
        return "cross_entropy" if self.link == "logit" else None

    def allows(self, outcome: np.ndarray) -> np.ndarray:
        return (outcome == 0) | (outcome == 1)

    def predictor(self, fitted: float) -> float:
        if self.link == "logit":
            return float(logit(fitted))
        hazard = -np.log1p(-fitted)
        return float(np.log(hazard))

    def fitted(self, eta: np.ndarray) -> np.ndarray:
        if self.link == "logit":
            return 1 / (1 + np.exp(-np.clip(eta, -_WIDEST_LOGIT, _WIDEST_LOGIT)))
        hazard = np.exp(np.clip(eta, -_WIDEST_LOGIT, HIGHEST_CLOGLOG))
        return -_expm1(-hazard)

    def off_the_edge(self, fitted: Any, margin: float) -> Any:
        return np.clip(fitted, margin, 1 - margin)

    def capped(self, mean: np.ndarray, highest: float) -> np.ndarray:
        return np.minimum(mean, 1) if highest > 1 else mean

    def shifted(self, mean: np.ndarray, shift: np.ndarray, variance: np.ndarray) -> np.ndarray:
        # The term in `variance` undoes, to second order, the bend of the inverse link.
        if self.link == "logit":
            scaled = mean * np.exp(shift - variance * (0.5 - mean))
            return scaled / (1 - mean + scaled)
        below_one = 1 - np.finfo(mean.dtype).eps
        hazard = -log1p(-np.minimum(mean, below_one))
        bend = 1 - np.minimum(hazard, HIGHEST_CORRECTED_HAZARD)
        return -_expm1(-hazard * np.exp(shift - variance * bend / 2))

    def variance(self, fitted: np.ndarray) -> np.ndarray:
        return fitted * (1 - fitted)

    def has_dispersion(self, is_money: bool) -> bool:
        return False

    def loss(self, response: np.ndarray, fitted: np.ndarray) -> np.ndarray:
        return -response * np.log(fitted) - (1 - response) * np.log1p(-fitted)

    def statsmodels(self, families: Any) -> Any:
        if self.link == "logit":
            return families.Binomial(families.links.Logit())
        return families.Binomial(families.links.CLogLog())

    def slope(self, fitted: np.ndarray) -> np.ndarray:
        if self.link == "logit":
            return self.variance(fitted)
        return -np.log1p(-fitted) * (1 - fitted)

    def information(self, fitted: np.ndarray) -> np.ndarray:
        if self.link == "logit":
            return self.variance(fitted)
        return np.log1p(-fitted) ** 2 * (1 - fitted) / fitted

    def draw(self, mean: np.ndarray, dispersion: float, rng: Generator) -> np.ndarray:
        return rng.random(len(mean), mean.dtype) < mean

    def draw_sum(
        self, count: np.ndarray, mean: np.ndarray, dispersion: float, rng: Generator
    ) -> np.ndarray:
        # A uniform draw is several times cheaper than a binomial one, and most states of a small
        # book hold one claim.
        several = np.flatnonzero(count > 1)
        if 2 * len(several) > len(count):
            return rng.binomial(count, mean)
        hits = self.draw(mean, dispersion, rng).astype(count.dtype)
        hits[several] = rng.binomial(count[several], mean[several])
        return hits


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
        return np.exp(np.minimum(eta + self.mean_log_shift(dispersion), _HIGHEST_LOG))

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


FAMILIES: dict[str, type[Family]] = {
    "binomial": Binomial,
    "gamma": Gamma,
    "poisson": Poisson,
    "gaussian": Gaussian,
    "lognormal": LogNormal,
}


def family_of(layer: Layer) -> Family:
    """The family that a layer names, with the layer's link."""
    return FAMILIES[layer.family].of(layer)
