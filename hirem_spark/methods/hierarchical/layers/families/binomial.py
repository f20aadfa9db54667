"""The family of yes-or-no outcomes."""

from typing import Any

import numpy as np
from scipy.special import logit

from hirem_spark.methods.hierarchical.layers.families.family import Family, Generator

# At these a probability is about 1e-13 from 0 or 1, so its log and that of its complement exist.
_WIDEST_LOGIT = 30
HIGHEST_CLOGLOG = 3.4
# A judgement: past this hazard an event is all but sure, and the correction for a shift's
# variance, which is only good to second order, stops growing.
HIGHEST_CORRECTED_HAZARD = 2


# The per-claim route predicts in single precision, where numpy's exp and log are several times
# faster than its log1p, expm1 and expit. An error of 1e-7 is far below the noise of a draw.
def log1p(x: np.ndarray) -> np.ndarray:
    """log(1 + x), by the faster way for the precision of x."""
    return np.log(1 + x) if x.dtype == np.float32 else np.log1p(x)


def _expm1(x: np.ndarray) -> np.ndarray:
    return np.exp(x) - 1 if x.dtype == np.float32 else np.expm1(x)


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
