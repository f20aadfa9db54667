"""Adding up segments whose outcomes are correlated. Each keeps its own distribution."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from hirem_spark.config.schema import Valuation
from hirem_spark.errors import InputError, suggest
from hirem_spark.results.estimates import Estimate, Noise, Normal, Simulated, mean_correlation
from hirem_spark.results.whole_book import as_they_are

_KEY = "Configuration, valuation.correlation"
# An eigenvalue may be this far below 0 by rounding.
_ROUNDING = 1e-9
# Corrections of the scores' matrix. Further ones move a correlation by less than 0.01.
_ROUNDS = 8
# It sets apart the scores of segments whose paths are in the very same order.
_JITTER = 1e-3


def _from_labels(given: Mapping[str, Mapping[str, float]], segments: Sequence[str]) -> np.ndarray:
    """A pair need be given only once, and is 0 if it is not given."""
    matrix = np.full((len(segments), len(segments)), np.nan)
    for one, row in given.items():
        for label in (one, *row):
            if label not in segments:
                raise InputError(
                    f"{_KEY}: there is no segment '{label}'. {suggest(label, segments)}"
                )
        for other, value in row.items():
            matrix[segments.index(one), segments.index(other)] = value
    matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    return np.where(np.isnan(matrix), np.eye(len(segments)), matrix)


def correlation_matrix(valuation: Valuation, segments: Sequence[str]) -> np.ndarray | None:
    """In the order of the segments. None where there is nothing to correlate."""
    given = valuation.correlation
    count = len(segments)
    if isinstance(given, dict):
        matrix = _from_labels(given, segments)
    elif isinstance(given, list):
        if len(given) != count or any(len(row) != count for row in given):
            raise InputError(f"{_KEY}: give a row and a column for each of {', '.join(segments)}.")
        matrix = np.array(given)
    else:
        matrix = np.where(np.eye(count), 1.0, given)

    if (matrix != matrix.T).any() or (np.diag(matrix) != 1).any():
        raise InputError(f"{_KEY}: the matrix must be symmetric, with 1 on its diagonal.")
    if np.linalg.eigvalsh(matrix).min() < -_ROUNDING:
        raise InputError(f"{_KEY}: no {count} segments can have these correlations. Weaken them.")
    return None if (matrix == np.eye(count)).all() else matrix


def _root(matrix: np.ndarray, power: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    scales = np.power(values, power, out=np.zeros(len(values)), where=values > _ROUNDING)
    return np.asarray(vectors * scales @ vectors.T)


def _shared(paths: np.ndarray) -> np.ndarray:
    """The correlations that paths [segment, path] have as they are."""
    centred = paths - paths.mean(axis=1, keepdims=True)
    lengths = np.linalg.norm(centred, axis=1, keepdims=True)
    units = np.divide(centred, lengths, out=np.zeros(paths.shape), where=lengths > 0)
    return np.asarray(units @ units.T)


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.argsort(np.argsort(values, axis=1, kind="stable"), axis=1)


def _orders(paths: np.ndarray, target: np.ndarray, seed: int) -> np.ndarray:
    """The order of paths [segment, path] in which they have the target's Pearson correlations.

    It is the method of Iman and Conover (1982), with two changes. The normal scores are the paths'
    own, so that extremes which segments share stay together. And since skewed outcomes are less
    correlated than their scores, the scores' matrix is corrected until the outcomes meet it.
    """
    rng = np.random.default_rng([seed, zlib.crc32(b"correlation")])
    count = paths.shape[1]
    # Equal outcomes are ranked at random.
    ascending = np.lexsort((rng.random(paths.shape), paths))
    scores = ndtri((np.argsort(ascending, axis=1) + 0.5) / count)
    scores += _JITTER * rng.standard_normal(paths.shape)
    of_scores = _shared(scores)
    uncorrelated = _root(of_scores, -0.5) @ scores

    varies = np.diag(_shared(paths)) > 0
    reached = _shared(paths)
    for _ in range(_ROUNDS):
        shortfall = np.where(np.outer(varies, varies), target - reached, 0)
        of_scores = np.clip(of_scores + shortfall, -1, 1)
        orders = np.take_along_axis(ascending, _ranks(_root(of_scores, 0.5) @ uncorrelated), axis=1)
        reached = _shared(np.take_along_axis(paths, orders, axis=1))
    return orders


def _at_least(matrix: np.ndarray, shared: np.ndarray | float) -> np.ndarray:
    """What segments share already, such as the tail's level, goes only by a negative entry."""
    return np.where(matrix >= 0, np.maximum(matrix, shared), matrix)


@dataclass(frozen=True)
class Correlated:
    """Adds up one model's figures. Each segment's paths are put in one new order."""

    segments: Sequence[str]
    matrix: np.ndarray
    # [segment, path]. None without paths, or where they have the correlation as they are.
    orders: np.ndarray | None

    @classmethod
    def of(cls, figures: Mapping[str, Estimate], matrix: np.ndarray, seed: int) -> "Correlated":
        """These figures, in the matrix's order, get the correlation. The others follow them."""
        paths = np.array([one.sample() for one in figures.values()])
        if not paths.size:
            return cls(list(figures), matrix, None)
        shared = _shared(paths)
        target = _at_least(matrix, shared)
        varying = np.flatnonzero(np.diag(shared))
        is_met = np.isclose(target, shared)[np.ix_(varying, varying)].all()
        if is_met:
            return cls(list(figures), matrix, None)

        orders = _orders(paths, target, seed)
        # The target is met only nearly, so one that is barely above what they share can be missed.
        reordered = np.take_along_axis(paths, orders, axis=1)
        is_narrower = reordered.sum(axis=0).std() < paths.sum(axis=0).std()
        return cls(list(figures), matrix, None if is_narrower and matrix.min() >= 0 else orders)

    def __call__(self, figures: Mapping[str, Estimate]) -> Estimate:
        """`figures` may have their sum so far, as `all`."""
        parts = {name: one for name, one in figures.items() if name != "all"}
        whole = figures["all"] if "all" in figures else as_they_are(parts)
        rows = [self.segments.index(name) for name in parts]
        if not rows:
            return whole
        if isinstance(whole, Simulated):
            if self.orders is None:
                return whole
            in_order = zip(parts.values(), self.orders[rows], strict=True)
            paths = np.sum([one.sample()[order] for one, order in in_order], axis=0)
            # The pairs are gone by which process and parameters were told apart.
            return Simulated(whole.mean, paths, Noise.UNKNOWN, whole.sampled)

        if not whole.sd > 0:
            return whole
        sds = np.nan_to_num([one.sd for one in parts.values()])
        matrix = _at_least(self.matrix[np.ix_(rows, rows)], mean_correlation(sds, whole.sd))
        sd = np.sqrt(max(sds @ matrix @ sds, 0))
        return Normal(whole.mean, whole.times(sd / whole.sd).variance)
