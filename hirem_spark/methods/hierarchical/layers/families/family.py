"""What every family must tell, and the defaults for a log link."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hirem_spark.config.layers import Layer

Generator = np.random.Generator

# A judgement: outcomes that never vary get this dispersion, since others are divided by it.
LEAST_DISPERSION = 1e-9
# A linear predictor is held within these bounds before its link is undone.
# exp(-40) and exp(60) are far from any amount, and still fit single precision.
_LOWEST_LOG = -40
HIGHEST_LOG = 60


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
        return np.exp(np.clip(eta, _LOWEST_LOG, HIGHEST_LOG))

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
