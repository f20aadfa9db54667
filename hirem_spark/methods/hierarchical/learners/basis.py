"""The numeric columns of one factor of a formula: its log, its comparison or its spline."""

from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.formula import COMPARISONS, Factor
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, is_text
from hirem_spark.methods.hierarchical.layers.families.binomial import log1p
from hirem_spark.methods.hierarchical.layers.levels import label

# Both kinds of spline are cubic, as R's `bs` and `ns` are by default.
_DEGREE = 3
# A spline needs a knot at each end. With fewer, the covariate never varied.
_LEAST_KNOTS = 2
# Among so few, looking for repeats takes longer than it saves.
_FEW_VALUES = 1000


def as_numbers(factor: Factor, values: Column) -> np.ndarray:
    """The factor's column as numbers, before any spline. Single precision is kept."""
    if is_text(values):
        return _text_compared(factor, values)
    if factor.comparison and isinstance(factor.comparison[1], str):
        raise InputError(
            f"'{factor}' compares numbers with text. "
            f"List '{factor.column}' under input.categorical."
        )
    numbers = values if values.dtype == np.float32 else values.astype(float, copy=False)
    if factor.log:
        with np.errstate(all="ignore"):
            numbers = log1p(numbers) if factor.log == "log1p" else np.log(numbers)
    _require_finite(factor, values, numbers)
    if factor.comparison:
        sign, threshold = factor.comparison
        return COMPARISONS[sign](numbers, threshold).astype(numbers.dtype)
    return numbers


def _text_compared(factor: Factor, values: Column) -> np.ndarray:
    if not factor.comparison or factor.comparison[0] not in ("==", "!=") or factor.log:
        raise InputError(
            f"'{factor}' needs numbers, but '{factor.column}' is text. Use it as it is, or with ==."
        )
    sign, level = factor.comparison
    equal = values.isin([label(level)])
    holds = equal if sign == "==" else ~equal
    return holds.astype(float)


def _require_finite(factor: Factor, values: np.ndarray, numbers: np.ndarray) -> None:
    finite = np.isfinite(numbers)
    if finite.all():
        return
    value = values[~finite][0]
    shown = "missing" if np.isnan(value) else value
    raise InputError(
        f"'{factor}' cannot be worked out where '{factor.column}' is {shown}. "
        "Give the covariate `bins`, which have a level for missing values, or correct the data."
    )


def _columns_beyond_knots(kind: str) -> int:
    """How many more columns than knots a spline has, when the intercept is left to the formula."""
    return 1 if kind == "bs" else -1


def knots_needed(kind: str, freedom: int) -> int:
    """The knots, with those at the ends, of a spline with so many degrees of freedom."""
    return freedom - _columns_beyond_knots(kind)


def spline_width(kind: str, knots: list[float]) -> int:
    """The number of columns that `spline` returns."""
    if len(knots) < _LEAST_KNOTS:
        return 1
    return len(knots) + _columns_beyond_knots(kind)


def spline(kind: str, knots: list[float], x: np.ndarray) -> np.ndarray:
    """The columns of a B-spline ("bs") or a natural spline ("ns") at x, without an intercept."""
    if x.dtype != np.float32 and len(x) > _FEW_VALUES:
        # Ages repeat, so it pays to work each one out once. Drawn amounts do not.
        position, distinct = pd.factorize(x)
        if 2 * len(distinct) < len(x):
            return spline(kind, knots, distinct).take(position, axis=0)
    if len(knots) < _LEAST_KNOTS:
        return np.zeros((len(x), 1))
    if kind == "bs":
        return _b_spline(knots, x)
    return _natural_spline(knots, x)


def _b_spline(knots: list[float], x: np.ndarray) -> np.ndarray:
    """Outside the knots it stays level."""
    # Imported on first use, since it is slow to load and many models have no spline.
    from scipy.interpolate import BSpline

    padded = [knots[0]] * _DEGREE + knots + [knots[-1]] * _DEGREE
    all_but_first = np.eye(len(knots) + _DEGREE - 1)[:, 1:]
    inside = np.clip(x, knots[0], knots[-1])
    return BSpline(padded, all_but_first, _DEGREE)(inside)


@lru_cache(maxsize=256)
def _natural_curves(knots: tuple[float, ...]) -> Any:
    from scipy.interpolate import CubicSpline

    all_but_first = np.eye(len(knots))[:, 1:]
    return CubicSpline(knots, all_but_first, bc_type="natural")


def _natural_spline(knots: list[float], x: np.ndarray) -> np.ndarray:
    """Each column is 1 at one knot and 0 at the others. Outside them it goes on straight."""
    curves = _natural_curves(tuple(knots))
    inside = np.clip(x, knots[0], knots[-1])
    values = curves(inside)

    outside = np.flatnonzero(x != inside)
    if len(outside):
        slope_at_end = curves(inside[outside], 1)
        distance = (x - inside)[outside, None]
        values[outside] += slope_at_end * distance
    return values.astype(x.dtype, copy=False)
