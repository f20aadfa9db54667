"""Bins for continuous covariates.

A bin includes its upper cut point, and missing values have a bin of their own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

# A judgement: fine enough to place a quantile, and few enough values to send between tasks.
_COUNTED_DIGITS = 4
# Keeps the power of ten by which a value is rounded far from overflow.
_LARGEST_EXPONENT = 100
# A judgement: a cut point stays short enough to read in a pinned configuration.
_CUT_DIGITS = 6
# Keeps a share that falls exactly on a value from slipping to the next by rounding.
_JUST_UNDER_ONE = 1 - 1e-12


class ValueCounts(NamedTuple):
    """Distinct values in rising order, and how often each occurs."""

    values: np.ndarray
    counts: np.ndarray


def value_counts(values: np.ndarray) -> ValueCounts:
    """Counts of the values to four significant digits: small, and exact to add across buckets."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    logs = np.log10(np.abs(distinct), out=np.zeros(len(distinct)), where=distinct != 0)
    decimals = _COUNTED_DIGITS - 1 - np.floor(logs)
    scale = 10.0 ** np.clip(decimals, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    rounded, position = np.unique(np.round(distinct * scale) / scale, return_inverse=True)
    return ValueCounts(rounded, np.bincount(position, counts, len(rounded)))


def weighted_quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """For each share, the least value at or below which that share of the counts lies."""
    # Ages repeat, so only the distinct values are sorted.
    place, distinct = pd.factorize(values, sort=True, use_na_sentinel=False)
    at_or_below = np.cumsum(np.bincount(place, counts))
    wanted = shares * counts.sum() * _JUST_UNDER_ONE
    position = np.searchsorted(at_or_below, wanted)
    return np.asarray(distinct[np.minimum(position, len(distinct) - 1)])


def cut_points(seen: ValueCounts, bins: int) -> list[float]:
    """The cut points of equally full bins, or of one bin per value where there are few values."""
    values = seen.values
    if len(values) <= bins:
        cuts = (values[1:] + values[:-1]) / 2
    else:
        shares = np.arange(1, bins) / bins
        cuts = weighted_quantiles(values, seen.counts, shares)
        # A cut at the largest value would leave the last bin empty.
        cuts = np.minimum(cuts, values[-2])
    return sorted({float(f"{cut:.{_CUT_DIGITS}g}") for cut in cuts})


def bin_numbers(values: np.ndarray, cuts: Sequence[float]) -> np.ndarray:
    """Each value's bin, counted from 0. A missing value stays missing."""
    numbers = np.searchsorted(np.asarray(cuts, float), values)
    return np.where(np.isnan(values), np.nan, numbers)


def bin_label(number: int, cuts: Sequence[float]) -> str:
    """A bin as a reader sees it, such as "(30, 60]"."""
    if not cuts:
        return "any value"
    if number == 0:
        return f"<= {cuts[0]:.10g}"
    if number == len(cuts):
        return f"> {cuts[-1]:.10g}"
    return f"({cuts[number - 1]:.10g}, {cuts[number]:.10g}]"
