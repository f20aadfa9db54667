"""Adding up segments whose outcomes are correlated. Each keeps its own distribution."""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy.special import ndtri

from hirem_spark.config.schema import Valuation
from hirem_spark.errors import InputError, suggest
from hirem_spark.estimates import ByFormula, Estimates, Noise, Simulated, padded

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


def _mean_correlation(sds: np.ndarray, of_sum: float) -> float:
    """The one correlation between all parts that gives their sum this standard deviation."""
    between = sds.sum() ** 2 - sds @ sds
    return float((of_sum**2 - sds @ sds) / between) if between > 0 and of_sum > 0 else 0.0


@dataclass(frozen=True)
class Correlated:
    """Adds up one model's figures. Each segment's paths are put in one new order."""

    segments: Sequence[str]
    matrix: np.ndarray
    # [segment, path]. None without paths, or where they have the correlation as they are.
    orders: np.ndarray | None

    @classmethod
    def for_totals(
        cls, totals: Mapping[str, Estimates], matrix: np.ndarray, seed: int
    ) -> "Correlated":
        """These totals, in the matrix's order, get the correlation. Other figures follow them."""
        simulated = [total.paths for total in totals.values() if isinstance(total, Simulated)]
        if not simulated:
            return cls(list(totals), matrix, None)
        paths = np.vstack(simulated)
        shared = _shared(paths)
        target = _at_least(matrix, shared)
        varying = np.flatnonzero(np.diag(shared))
        is_met = np.isclose(target, shared)[np.ix_(varying, varying)].all()
        if is_met:
            return cls(list(totals), matrix, None)

        orders = _orders(paths, target, seed)
        # The target is met only nearly, so one that is barely above what they share can be missed.
        reordered = np.take_along_axis(paths, orders, axis=1)
        is_narrower = reordered.sum(axis=0).std() < paths.sum(axis=0).std()
        return cls(list(totals), matrix, None if is_narrower and matrix.min() >= 0 else orders)

    def _by_formula(self, whole: ByFormula, parts: Mapping[str, Estimates]) -> ByFormula:
        rows = [self.segments.index(segment) for segment in parts]
        sds = np.nan_to_num([padded(part.sd, len(whole.mean)) for part in parts.values()]).T
        widths = np.ones(len(sds))
        for figure in np.flatnonzero(whole.sd > 0).tolist():
            own, of_sum = sds[figure], whole.sd[figure]
            matrix = _at_least(self.matrix[np.ix_(rows, rows)], _mean_correlation(own, of_sum))
            widths[figure] = np.sqrt(max(own @ matrix @ own, 0)) / of_sum
        return whole.moved(whole.mean, widths)

    def added(self, parts: Mapping[str, Estimates]) -> Estimates:
        """Add up the same figures of some segments."""
        whole = reduce(add, parts.values())
        if isinstance(whole, ByFormula):
            return self._by_formula(whole, parts)
        if self.orders is None:
            return whole
        assert isinstance(whole, Simulated)
        paths = np.zeros(whole.paths.shape)
        for segment, part in parts.items():
            assert isinstance(part, Simulated)
            paths[: len(part.paths)] += part.paths[:, self.orders[self.segments.index(segment)]]
        # The pairs are gone by which process and parameters were told apart.
        return replace(whole, paths=paths, noise=Noise.UNKNOWN)
