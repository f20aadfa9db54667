"""The levels of a categorical covariate, and what stands in for one that the fit never saw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.frames import Column, is_text
from hirem_spark.inputs.columns import MAX_LEVELS, MISSING
from hirem_spark.methods.hierarchical.layers.bins import bin_label

# The code of a text that is none of the levels.
_UNSEEN = -1


def label(level: Any, cuts: list[float] | None = None) -> str:
    """A level as a reader sees it. With `cuts`, a number is that of a bin."""
    if pd.isna(level):
        return MISSING
    if isinstance(level, str):
        return level
    if cuts is None:
        return f"{level:.10g}"
    return bin_label(int(level), cuts)


def _natural_order(level: str) -> tuple[float, str]:
    """A sort key: whole numbers by their value, and then other texts by the alphabet."""
    if level.isascii() and level.isdigit():
        return float(level), level
    return np.inf, level


def _sorted_distinct(values: Column) -> list[Any]:
    """The values that occur, without the missing one."""
    present = ~pd.isna(values)
    if is_text(values):
        used = values.categories[np.flatnonzero(np.bincount(values.codes[present]))]
        return sorted(used, key=_natural_order)
    return np.unique(values[present]).astype(float).tolist()


@dataclass(frozen=True)
class Levels:
    """The values that a fit saw of one covariate, each of which has its position as its code.

    Where numbers are `ordered`, an unseen one counts as the nearest seen below it, so a later
    period repeats the last one. Any other unseen value counts as the most common level.
    """

    column: str
    # Sorted texts or numbers, then None if values were missing.
    values: list[Any]
    # The code of the level with the most records.
    common: int
    text: bool
    # False for numbers that are codes, whose neighbours say nothing of them.
    ordered: bool = True

    @classmethod
    def of(cls, name: str, values: Column, count: np.ndarray) -> "Levels":
        """The levels of a column of cells, each of which holds `count` records."""
        seen = _sorted_distinct(values)
        if len(seen) > MAX_LEVELS:
            raise InputError(
                f"'{name}' has {len(seen):,} levels; the limit is {MAX_LEVELS:,}. "
                "Group them, or leave it out."
            )
        if pd.isna(values).any():
            seen.append(None)
        levels = cls(name, seen, common=0, text=is_text(values))
        records = np.bincount(levels.codes(values), count)
        return replace(levels, common=int(records.argmax()))

    def __len__(self) -> int:
        return len(self.values)

    @property
    def has_missing(self) -> bool:
        return self.values[-1] is None

    def codes(self, values: Column) -> np.ndarray:
        """The code of each value, or of the level that stands in for it."""
        if is_text(values):
            codes = self._text_codes(values)
            return np.where(codes == _UNSEEN, self.common, codes)
        codes = self._number_codes(values)
        return codes if self.ordered else np.where(self.unseen(values), self.common, codes)

    def unseen(self, values: Column) -> np.ndarray:
        """Which values fall back on the most common level."""
        if is_text(values):
            return self._text_codes(values) == _UNSEEN
        is_missing = np.isnan(values)
        unseen = is_missing & (not self.has_missing)
        if self.ordered:
            return unseen
        seen = [value for value in self.values if value is not None]
        return unseen | ~(is_missing | np.isin(values, seen))

    def _text_codes(self, values: Column) -> np.ndarray:
        code_of = {level: code for code, level in enumerate(self.values)}
        # pandas gives a missing value the code -1, which picks the None at the end.
        categories = [*values.categories, None]
        by_category = np.array([code_of.get(level, _UNSEEN) for level in categories])
        return by_category.take(values.codes)

    def _number_codes(self, values: np.ndarray) -> np.ndarray:
        if self.has_missing:
            seen = self.values[:-1]
            code_of_missing = len(self) - 1
        else:
            seen = self.values
            code_of_missing = self.common
        # In single precision 0.7 is just below its double, and would fall into the level before.
        precision = np.float32 if values.dtype == np.float32 else float
        at_or_below = np.searchsorted(np.array(seen, precision), values, side="right") - 1
        codes = np.maximum(at_or_below, 0)
        return np.where(np.isnan(values), code_of_missing, codes)
