"""Random draws for a method's range, or plain means for its estimate, behind one interface."""

import zlib
from abc import ABC, abstractmethod

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.estimates import Noise
from hirem_spark.strata import paired_normals

# The most skewed that an outcome gets, as a gamma's shape. A judgement: below it, a thousand paths
# no longer show the variance.
_LEAST_SHAPE = 0.25


class Luck(ABC):
    """Gives parameters and outcomes, with a path along the first axis."""

    paths: int

    @abstractmethod
    def errors(self, count: int) -> np.ndarray:
        """Standard normal errors [path, parameter] of so many independent estimates."""

    @abstractmethod
    def outcome(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """What happens on each path, given its mean and variance there."""

    def parameter(self, estimate: float, variance: float) -> np.ndarray:
        """Draw one parameter for each path, as a column."""
        return estimate + np.sqrt(variance) * self.errors(1)

    def levels(self, variance: float, count: int = 1) -> np.ndarray:
        """Lognormal factors [path, one of so many] with this variance, and a mean of 1."""
        factors = np.exp(np.sqrt(np.log1p(variance)) * self.errors(count))
        return np.asarray(factors / factors.mean(axis=0))

    def on_each_path(self, values: np.ndarray) -> np.ndarray:
        """A copy of the values for every path."""
        return np.tile(values.astype(float), (self.paths, 1))


class Certain(Luck):
    """No randomness: there is one path, on which everything comes out as expected."""

    paths = 1

    def errors(self, count: int) -> np.ndarray:
        return np.zeros((1, count))

    def outcome(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return mean


class Random(Luck):
    """Paths in pairs that share their parameters, as those of the hierarchical model do."""

    def __init__(self, settings: ProjectionSettings, *subject: str) -> None:
        """The random numbers depend only on the seed, and on the words of the subject."""
        self.rng = np.random.default_rng([settings.seed, zlib.crc32(", ".join(subject).encode())])
        self.paths = settings.paths
        self.noise = Noise.PAIRED if settings.parameter_uncertainty else Noise.PROCESS_ONLY

    def errors(self, count: int) -> np.ndarray:
        if self.noise is Noise.PROCESS_ONLY:
            return np.zeros((self.paths, count))
        return paired_normals(self.rng, self.paths, count)

    def outcome(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """A gamma with the mean's sign. It is shifted where the mean is small beside the noise."""
        shape = np.divide(mean**2, variance, out=np.ones(mean.shape), where=variance > 0)
        shape = np.maximum(shape, _LEAST_SHAPE)
        standardised = (self.rng.standard_gamma(shape) - shape) / np.sqrt(shape)
        return mean + np.where(mean < 0, -1, 1) * np.sqrt(variance) * standardised
