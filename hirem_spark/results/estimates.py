"""A projected figure with its distribution: that of simulated paths, or a normal one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np
from scipy.special import ndtri


@dataclass(frozen=True)
class Variance:
    """The two parts of a squared error. Either is NaN where it is not known."""

    process: float = np.nan
    parameter: float = np.nan


class Estimate(ABC):
    """The best estimate of an amount or a count, and how far the outcome may be from it."""

    mean: float

    @property
    @abstractmethod
    def sd(self) -> float:
        """The standard deviation of the outcome."""

    @property
    @abstractmethod
    def variance(self) -> Variance:
        """The squared `sd`, by its source."""

    @abstractmethod
    def quantiles(self, levels: list[float]) -> list[float]:
        """The outcomes that are not exceeded with these probabilities."""

    @abstractmethod
    def quantile_error(self, level: float) -> float:
        """The Monte Carlo error of a quantile."""

    @abstractmethod
    def mean_beyond(self, level: float) -> float:
        """The mean outcome beyond a quantile: the tail value at risk."""

    @abstractmethod
    def __add__(self, other: Self) -> Self:
        """The sum of two figures: path by path, or else as independent ones."""

    @abstractmethod
    def times(self, factor: float) -> Self:
        """The same figure multiplied, as by a discount factor."""

    @abstractmethod
    def shifted(self, amount: float) -> Self:
        """The same figure with a certain amount added."""

    @property
    def mean_error(self) -> float:
        """The Monte Carlo error of `mean`. It is 0 where that is exact."""
        return 0.0

    def sample(self) -> np.ndarray:
        """The outcome on each path. Empty if there are none."""
        return np.zeros(0)


class Noise(Enum):
    """What sets paths apart."""

    PROCESS_ONLY = auto()
    # Paths come in pairs that share their parameters.
    PAIRED = auto()
    UNKNOWN = auto()


@dataclass(frozen=True)
class Simulated(Estimate):
    """An estimate with paths. Its mean may be exact, and so need not be theirs."""

    mean: float
    paths: np.ndarray
    noise: Noise = Noise.UNKNOWN
    # On each path, the part of the outcome whose mean is taken from the paths. 0 if there is none.
    sampled: np.ndarray | float = 0.0

    @property
    def mean_error(self) -> float:
        if not isinstance(self.sampled, np.ndarray):
            return 0.0
        # The paths of a pair share their parameters, so only pairs are independent.
        together = 2 if self.noise is Noise.PAIRED else 1
        draws = len(self.sampled) // together
        if draws < 2:
            return np.nan
        means = self.sampled[: together * draws].reshape(draws, together).mean(axis=1)
        return float(means.std(ddof=1) / np.sqrt(draws))

    @property
    def sd(self) -> float:
        if len(self.paths) < 2:
            return np.nan
        return float(self.paths.std(ddof=1))

    @property
    def _pairs(self) -> np.ndarray:
        whole_pairs = len(self.paths) // 2
        return self.paths[: 2 * whole_pairs].reshape(-1, 2)

    @property
    def variance(self) -> Variance:
        if self.noise is Noise.UNKNOWN or len(self._pairs) < 2:
            return Variance()
        total = float(self.paths.var(ddof=1))
        if self.noise is Noise.PROCESS_ONLY:
            return Variance(total, 0.0)
        # The difference within a pair has twice the variance of the process.
        within_pairs = float(np.mean(np.diff(self._pairs) ** 2)) / 2
        process = min(within_pairs, total)
        return Variance(process, total - process)

    def quantiles(self, levels: list[float]) -> list[float]:
        return np.quantile(self.paths, levels).tolist()

    def quantile_error(self, level: float) -> float:
        """Half the distance between the quantiles one standard error of the level away."""
        pairs = self._pairs
        if len(pairs) < 2:
            return np.nan
        is_below = pairs <= np.quantile(self.paths, level)
        error_over_pairs = is_below.mean(axis=1).std() / np.sqrt(len(pairs))
        binomial_error = np.sqrt(level * (1 - level) / len(self.paths))
        error = max(error_over_pairs, binomial_error)
        levels = np.clip([level - error, level + error], 0, 1)
        low, high = np.quantile(self.paths, levels)
        return float(high - low) / 2

    def mean_beyond(self, level: float) -> float:
        worst_first = np.sort(self.paths)[::-1]
        paths_beyond = (1 - level) * len(self.paths)
        # The path on the boundary counts in part.
        weights = np.clip(paths_beyond - np.arange(len(self.paths)), 0, 1)
        return float(weights @ worst_first / paths_beyond)

    def sample(self) -> np.ndarray:
        return self.paths

    def __add__(self, other: "Simulated") -> "Simulated":
        sampled = self.sampled + other.sampled
        return Simulated(self.mean + other.mean, self.paths + other.paths, self.noise, sampled)

    def times(self, factor: float) -> "Simulated":
        return Simulated(self.mean * factor, self.paths * factor, self.noise, self.sampled * factor)

    def shifted(self, amount: float) -> "Simulated":
        return Simulated(self.mean + amount, self.paths + amount, self.noise, self.sampled)


@dataclass(frozen=True)
class Normal(Estimate):
    """An estimate with a standard error, whose outcome is taken to be normal."""

    mean: float
    squared_error: Variance

    @property
    def sd(self) -> float:
        return float(np.sqrt(self.variance.process + self.variance.parameter))

    @property
    def variance(self) -> Variance:
        return self.squared_error

    def quantiles(self, levels: list[float]) -> list[float]:
        return (self.mean + self.sd * ndtri(levels)).tolist()

    def quantile_error(self, level: float) -> float:
        return 0.0

    def mean_beyond(self, level: float) -> float:
        density = np.exp(-(ndtri(level) ** 2) / 2) / np.sqrt(2 * np.pi)
        return float(self.mean + self.sd * density / (1 - level))

    def __add__(self, other: "Normal") -> "Normal":
        process = _known_sum(self.variance.process, other.variance.process)
        parameter = _known_sum(self.variance.parameter, other.variance.parameter)
        return Normal(self.mean + other.mean, Variance(process, parameter))

    def times(self, factor: float) -> "Normal":
        variance = Variance(self.variance.process * factor**2, self.variance.parameter * factor**2)
        return Normal(self.mean * factor, variance)

    def shifted(self, amount: float) -> "Normal":
        return Normal(self.mean + amount, self.variance)


def mean_correlation(sds: np.ndarray, of_sum: float) -> float:
    """The one correlation between all parts that gives their sum this standard deviation."""
    between = sds.sum() ** 2 - sds @ sds
    return float((of_sum**2 - sds @ sds) / between) if between > 0 and of_sum > 0 else 0.0


def variance_of_sum(sds: np.ndarray, correlation: float) -> float:
    """Of parts that have this one correlation between them all."""
    variance = (1 - correlation) * (sds @ sds) + correlation * sds.sum() ** 2
    return max(float(variance), 0.0)


def weighted_sum(parts: Sequence[Estimate], weights: np.ndarray, whole: Estimate) -> Estimate:
    """Of the parts of `whole`. Normal ones all have the one correlation that gives its variance."""
    weighted = [
        one.times(float(weight)) for one, weight in zip(parts, weights, strict=True) if weight
    ]
    independent = sum(weighted, whole.times(0))
    if not isinstance(whole, Normal) or not whole.sd > 0:
        return independent

    sds = np.nan_to_num([one.sd for one in parts])
    variance = variance_of_sum(weights * sds, mean_correlation(sds, whole.sd))
    spread = whole.times(float(np.sqrt(variance)) / whole.sd)
    return Normal(independent.mean, spread.variance)


def _known_sum(one: float, other: float) -> float:
    """One new segment must not take the range of a whole book away. NaN if neither has any."""
    known = float(np.nansum([one, other]))
    return known if known > 0 else one + other
