"""Projected figures with their distribution: that of simulated paths, or one by formula."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri


class Variance(NamedTuple):
    """The two parts of each figure's squared error. Either is NaN where it is not known."""

    process: np.ndarray
    parameter: np.ndarray


class Noise(StrEnum):
    """What sets paths apart."""

    PROCESS_ONLY = auto()
    # Paths come in pairs that share their parameters.
    PAIRED = auto()
    UNKNOWN = auto()


def padded(values: np.ndarray, length: int) -> np.ndarray:
    """Extend the first axis with zeros, if it is shorter than `length`."""
    if len(values) >= length:
        return values
    return np.concatenate([values, np.zeros((length - len(values), *values.shape[1:]))])


def padded_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two arrays, of which one may be shorter along the first axis."""
    return np.asarray(padded(first, len(second)) + padded(second, len(first)))


class Estimates(ABC):
    """Some figures, such as each accident year's reserve, and how far each outcome may be off.

    Every method returns an array with one value for each figure.
    """

    mean: np.ndarray

    @property
    @abstractmethod
    def sd(self) -> np.ndarray:
        """The standard deviation of the outcome."""

    @property
    @abstractmethod
    def variance(self) -> Variance:
        """The squared `sd`, by its source."""

    @abstractmethod
    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        """The outcomes [level, figure] that are not exceeded with these probabilities."""

    @abstractmethod
    def mean_beyond(self, level: float) -> np.ndarray:
        """The mean outcome beyond a quantile: the tail value at risk."""

    def quantile_error(self, level: float) -> np.ndarray:
        """The Monte Carlo error of a quantile."""
        return np.zeros(len(self.mean))

    @property
    def mean_error(self) -> np.ndarray:
        """The Monte Carlo error of `mean`. It is 0 where that is exact."""
        return np.zeros(len(self.mean))

    @abstractmethod
    def __add__(self, other: Self) -> Self:
        """Add the figures path by path, or else as independent but for the shared shocks."""

    @abstractmethod
    def combined(self, weights: np.ndarray) -> Self:
        """Make other figures of these, with `weights` [new figure, figure]."""

    @abstractmethod
    def moved(self, mean: np.ndarray, width: np.ndarray | float = 1.0) -> Self:
        """Put the range around another mean, at a multiple of its width."""


@dataclass(frozen=True)
class Simulated(Estimates):
    """Figures with outcomes [figure, path]. A mean may be exact, and so need not be theirs."""

    mean: np.ndarray
    paths: np.ndarray
    noise: Noise = Noise.UNKNOWN
    # On each path, the part of the outcome whose mean is taken from the paths, if there is one.
    sampled: np.ndarray | None = None

    @property
    def mean_error(self) -> np.ndarray:
        if self.sampled is None:
            return super().mean_error
        # The paths of a pair share their parameters, so only pairs are independent.
        draws = _pairs(self.sampled).mean(axis=2) if self.noise is Noise.PAIRED else self.sampled
        if draws.shape[1] < 2:
            return self._unknown
        return np.asarray(draws.std(axis=1, ddof=1) / np.sqrt(draws.shape[1]))

    @property
    def _unknown(self) -> np.ndarray:
        return np.full(len(self.mean), np.nan)

    @property
    def _count(self) -> int:
        return self.paths.shape[1]

    @property
    def sd(self) -> np.ndarray:
        return self._unknown if self._count < 2 else self.paths.std(axis=1, ddof=1)

    @property
    def variance(self) -> Variance:
        pairs = _pairs(self.paths)
        if self.noise is Noise.UNKNOWN or pairs.shape[1] < 2:
            return Variance(self._unknown, self._unknown)
        total = self.paths.var(axis=1, ddof=1)
        if self.noise is Noise.PROCESS_ONLY:
            return Variance(total, 0 * total)
        # The difference within a pair has twice the variance of the process.
        within_pairs = np.mean(np.diff(pairs) ** 2, axis=(1, 2)) / 2
        process = np.minimum(within_pairs, total)
        return Variance(process, total - process)

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        # Sorting once is far quicker than numpy's search for each level.
        ascending = np.sort(self.paths, axis=1)
        place = np.asarray(levels) * (self._count - 1)
        below = ascending[:, np.floor(place).astype(int)]
        above = ascending[:, np.ceil(place).astype(int)]
        return np.asarray(below + (above - below) * (place % 1)).T

    def quantile_error(self, level: float) -> np.ndarray:
        """Half the distance between the quantiles one standard error of the level away."""
        pairs = _pairs(self.paths)
        if pairs.shape[1] < 2:
            return self._unknown
        is_below = pairs <= self.quantiles([level])[0][:, None, None]
        error_over_pairs = is_below.mean(axis=2).std(axis=1) / np.sqrt(pairs.shape[1])
        binomial_error = np.sqrt(level * (1 - level) / self._count)
        errors = np.maximum(error_over_pairs, binomial_error)
        widths = [
            np.ptp(np.quantile(paths, np.clip([level - error, level + error], 0, 1)))
            for paths, error in zip(self.paths, errors, strict=True)
        ]
        return np.array(widths) / 2

    def mean_beyond(self, level: float) -> np.ndarray:
        worst_first = np.sort(self.paths, axis=1)[:, ::-1]
        paths_beyond = (1 - level) * self._count
        # The path on the boundary counts in part.
        weights = np.clip(paths_beyond - np.arange(self._count), 0, 1)
        return np.asarray(worst_first @ weights / paths_beyond)

    def __add__(self, other: "Simulated") -> "Simulated":
        mean = padded_sum(self.mean, other.mean)
        parts = [
            padded(part, len(mean)) for part in (self.sampled, other.sampled) if part is not None
        ]
        sampled = np.sum(parts, axis=0) if parts else None
        return Simulated(mean, padded_sum(self.paths, other.paths), self.noise, sampled)

    def combined(self, weights: np.ndarray) -> "Simulated":
        sampled = None if self.sampled is None else weights @ self.sampled
        return Simulated(weights @ self.mean, weights @ self.paths, self.noise, sampled)

    def moved(self, mean: np.ndarray, width: np.ndarray | float = 1.0) -> "Simulated":
        deviations = (self.paths.T - self.mean) * width
        return replace(self, mean=mean, paths=(mean + deviations).T)


def _pairs(paths: np.ndarray) -> np.ndarray:
    """From [figure, path] to [figure, pair, 2]."""
    whole_pairs = paths.shape[1] // 2
    return paths[:, : 2 * whole_pairs].reshape(len(paths), whole_pairs, 2)


@dataclass(frozen=True)
class ByFormula(Estimates):
    """Figures with a standard error. A positive one is lognormal, and any other is normal."""

    mean: np.ndarray
    # Variances, which are NaN where a method gives no range.
    process: np.ndarray
    parameter: np.ndarray
    # How each moves with the shocks that all segments share [figure, shock]: the level of the tail,
    # and then any steps of the calendar risk.
    shared: np.ndarray
    # For a change in a reserve: that reserve. It is their sum that is lognormal.
    base: np.ndarray | float = 0.0

    @classmethod
    def without_range(cls, mean: np.ndarray) -> "ByFormula":
        unknown = np.full(len(mean), np.nan)
        return cls(mean, unknown, unknown, np.zeros((len(mean), 1)))

    @property
    def sd(self) -> np.ndarray:
        return np.asarray(np.sqrt(self.variance.process + self.variance.parameter))

    @property
    def variance(self) -> Variance:
        return Variance(self.process, self.parameter + np.sum(self.shared**2, axis=1))

    @property
    def _lognormal(self) -> tuple[np.ndarray, np.ndarray]:
        """Each figure's size, and the standard deviation of its log. That is 0 for a normal one."""
        size = self.mean + self.base
        variation = np.divide(
            self.sd, size, out=np.zeros(len(size)), where=(size > 0) & (self.sd > 0)
        )
        return size, np.sqrt(np.log1p(variation**2))

    def quantiles(self, levels: Sequence[float]) -> np.ndarray:
        size, sigma = self._lognormal
        scores = ndtri(levels)
        skewed = size * np.expm1(np.outer(scores, sigma) - sigma**2 / 2)
        return np.asarray(self.mean + np.where(sigma > 0, skewed, np.outer(scores, self.sd)))

    def mean_beyond(self, level: float) -> np.ndarray:
        size, sigma = self._lognormal
        score = ndtri(level)
        skewed = size * (ndtr(sigma - score) / (1 - level) - 1)
        normal = self.sd * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / (1 - level)
        return np.asarray(self.mean + np.where(sigma > 0, skewed, normal))

    def __add__(self, other: "ByFormula") -> "ByFormula":
        shocks = max(self.shared.shape[1], other.shared.shape[1])
        return ByFormula(
            padded_sum(self.mean, other.mean),
            _known_sum(self.process, other.process),
            _known_sum(self.parameter, other.parameter),
            padded_sum(*(padded(part.shared.T, shocks).T for part in (self, other))),
            self.base + other.base,
        )

    def combined(self, weights: np.ndarray) -> "ByFormula":
        """The figures are taken as independent, but for the shared shocks."""

        def variances(own: np.ndarray) -> np.ndarray:
            return np.asarray(np.where(weights != 0, weights**2 * own, 0).sum(axis=1))

        mean = weights @ self.mean
        return ByFormula(
            mean, variances(self.process), variances(self.parameter), weights @ self.shared
        )

    def moved(self, mean: np.ndarray, width: np.ndarray | float = 1.0) -> "ByFormula":
        shared = (self.shared.T * width).T
        return ByFormula(
            mean, self.process * width**2, self.parameter * width**2, shared, self.base
        )


def _known_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Add two variances. One new segment must not take the range of a whole book away."""
    known = padded_sum(np.nan_to_num(first), np.nan_to_num(second))
    return np.where(known > 0, known, padded_sum(first, second))
