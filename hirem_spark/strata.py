"""Random numbers that are spread evenly, so that another seed gives nearly the same range.

They serve the draws that all of a path's claims share. Both paths of a pair get the same number.
"""

from enum import IntEnum

import numpy as np
from scipy.special import ndtri


class SharedDraw(IntEnum):
    """What every segment draws alike. Each is a dimension of one evenly spread set of points."""

    CALENDAR = 0
    TAIL = 1
    MEMBER = 2


# The steps of a Kronecker sequence. The golden ratio and the root of 2 fill a square most evenly.
_STEPS = {SharedDraw.TAIL: (5**0.5 - 1) / 2, SharedDraw.MEMBER: 2**0.5 - 1}


def _for_both_paths(by_pair: np.ndarray, paths: int) -> np.ndarray:
    return np.repeat(by_pair, 2, axis=0)[:paths]


def _in_order_of(values: np.ndarray, strata: np.ndarray) -> np.ndarray:
    """Replace each column by a number for each stratum, in the order of its values."""
    order = np.argsort(values.T)
    ordered = np.empty(order.shape)
    np.put_along_axis(ordered, order, strata, axis=-1)
    return ordered.T


def _middles(strata: int) -> np.ndarray:
    return (np.arange(strata) + 0.5) / strata


def shared_uniforms(draw: SharedDraw, seed: int, paths: int) -> np.ndarray:
    """Give each path a number between 0 and 1, spread evenly against the other shared draws too."""
    pairs = (paths + 1) // 2
    rng = np.random.default_rng(seed)
    point = rng.permutation(pairs)
    shift = rng.random(len(SharedDraw))[draw]
    values = (shift + point * _STEPS[draw]) % 1 if draw in _STEPS else point
    return _for_both_paths(_in_order_of(values, _middles(pairs)), paths)


def shared_normals(draw: SharedDraw, seed: int, paths: int) -> np.ndarray:
    return np.asarray(ndtri(shared_uniforms(draw, seed, paths)))


def paired_normals(rng: np.random.Generator, paths: int, count: int) -> np.ndarray:
    """Draw standard normals [path, one of so many] as a Latin hypercube."""
    pairs = (paths + 1) // 2
    return _for_both_paths(_in_order_of(rng.random((pairs, count)), ndtri(_middles(pairs))), paths)
