"""Elementary functions in single precision, written so that a loop takes eight values at a time.

numba calls the C library for one value at a time, which is six times as slow. These are good to a
few units in the seventh digit.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

ZERO = np.float32(0)
HALF = np.float32(0.5)
ONE = np.float32(1)
TWO = np.float32(2)

_LOG_2 = np.float32(np.log(2))
_ONE_OVER_LOG_2 = np.float32(1 / np.log(2))
# log(2) in two parts, of which the first is exact when multiplied by a power.
_LOG_2_HIGH = np.float32(355 / 512)
_LOG_2_LOW = np.float32(np.log(2) - 355 / 512)
# exp of more than this, or of less than minus this, does not fit.
_WIDEST_EXPONENT = np.float32(87)
# A single-precision number has 23 bits of fraction, below its power of two plus 127.
_FRACTION_BITS = 23
_POWER_BIAS = 127
_BITS_OF_ROOT_HALF = int(np.float32(np.sqrt(0.5)).view(np.int32))
# Taylor coefficients, the highest first: of exp(x), and in x^2 of atanh(x) / x and sin(x) / x.
_EXP = tuple(np.float32(1 / math.factorial(n)) for n in range(6, -1, -1))
_ATANH = tuple(np.float32(1 / n) for n in range(9, 0, -2))
_SIN = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(5, -1, -1))
_PI = np.float32(np.pi)


def compiled(function: Callable[..., Any], on_disk: bool = False) -> Any:
    """Compiled on first use. Nothing compiled here allocates, so numba counts no references."""
    options = {"error_model": "numpy", "fastmath": {"contract", "nnan", "nsz"}, "_nrt": False}
    return numba.njit(cache=on_disk, forceinline=True, **options)(function)


@compiled
def _polynomial(coefficients: tuple[np.float32, ...], x: np.float32) -> np.float32:
    total = ZERO
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@compiled
def clip(x: np.float32, least: np.float32, largest: np.float32) -> np.float32:
    """x, held between two bounds."""
    raised = x if x > least else least
    return raised if raised < largest else largest


@compiled
def exp(x: np.float32) -> np.float32:
    """2 to a whole power, times exp of what is left."""
    x = clip(x, -_WIDEST_EXPONENT, _WIDEST_EXPONENT)
    power = np.floor(x * _ONE_OVER_LOG_2 + HALF)
    left = x - power * _LOG_2_HIGH - power * _LOG_2_LOW
    bits = np.int32((np.int32(power) + _POWER_BIAS) << _FRACTION_BITS)
    return bits.view(np.float32) * _polynomial(_EXP, left)


@compiled
def log(x: np.float32) -> np.float32:
    """For x above 0: a whole power of 2 is taken out, which leaves a fraction near 1."""
    bits = np.float32(x).view(np.int32)
    power = np.int32(np.int32(bits - _BITS_OF_ROOT_HALF) >> _FRACTION_BITS)
    fraction = np.int32(bits - (power << _FRACTION_BITS)).view(np.float32)
    ratio = (fraction - ONE) / (fraction + ONE)
    return np.float32(power) * _LOG_2 + TWO * ratio * _polynomial(_ATANH, ratio * ratio)


@compiled
def normal(radial: np.float32, angular: np.float32) -> np.float32:
    """A standard normal from two uniform numbers, after Box and Muller."""
    angle = _PI * (angular - HALF)
    return np.sqrt(-TWO * log(radial)) * angle * _polynomial(_SIN, angle * angle)
