"""One column of an export, read in every way that it can be: as text, as numbers and as dates."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.inputs.labels import label_key
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.names import CURRENCIES, suggests
from hirem_spark.inputs.values.date_forms import PLACEHOLDER
from hirem_spark.inputs.values.dates import try_dates
from hirem_spark.inputs.values.days import day_number
from hirem_spark.inputs.values.numbers import try_numbers
from hirem_spark.inputs.values.raw import RawColumn
from hirem_spark.inputs.values.readings import Attempt

# A plain number is taken for a date only within these years.
_PLAUSIBLE_DAYS = range(day_number(date(1950, 1, 1)), day_number(date(2090, 1, 1)))
# Amounts differ by more than their mean. Serial numbers, codes and rates stay close to it.
_LEAST_SPREAD = 0.15
# Whole numbers below this are counts or codes, unless named as money.
_SMALLEST_WHOLE_AMOUNT = 200
# The world has fewer currencies than this.
_MOST_CURRENCIES = 200


def share(marks: np.ndarray | pd.Series) -> float:
    """The share of marked rows; 0 of none."""
    return float(np.mean(marks)) if len(marks) else 0.0


@dataclass(frozen=True)
class Reading:
    """A column as floats, NaN where empty or unreadable."""

    values: np.ndarray
    # The date orders or decimal marks that fit it best, and whether they give different values.
    ways: list[str]
    is_ambiguous: bool


@dataclass(eq=False)
class Field:
    """A column.

    `stored_as_number` says that its file has types, so that a point in it is a decimal one.
    """

    name: str
    text: pd.Categorical
    stored_as_number: bool = False
    # The date order or decimal mark that the file's other columns have shown.
    known_ways: Sequence[str] = ()

    def __str__(self) -> str:
        return f"'{self.name}'"

    def suggests(self, role: str) -> bool:
        return suggests(self.name, role)

    @property
    def levels(self) -> list[str]:
        return list(self.text.categories)

    @property
    def distinct(self) -> int:
        return len(self.text.categories)

    @property
    def holds_currencies(self) -> bool:
        """Whether it names two currencies or more."""
        if len(self.text.categories) > _MOST_CURRENCIES:
            return False
        labels = {label_key(level).upper() for level in self.text.categories}
        is_named = self.suggests("currency") and not self.looks_like_money
        return len(labels if is_named else labels & CURRENCIES) > 1

    @cached_property
    def _distinct_values(self) -> RawColumn:
        return RawColumn(pa.array(self.text.categories, pa.string()), self.name, "")

    def _best_reading(self, attempts: Mapping[str, Attempt]) -> Reading | None:
        rows = np.bincount(self.text.codes[self.text.codes >= 0], minlength=self.distinct)
        unread = {way: rows[attempt.unreadable].sum() for way, attempt in attempts.items()}
        ways = [way for way in attempts if unread[way] == min(unread.values())]
        ways = [way for way in ways if way in self.known_ways] or ways
        values = [np.where(attempts[way].unreadable, np.nan, attempts[way].values) for way in ways]
        readable = rows[~np.isnan(values[0])].sum()
        if not readable or readable < NEARLY_ALL * (readable + unread[ways[0]]):
            return None
        is_ambiguous = not all(np.array_equal(values[0], other, equal_nan=True) for other in values)
        return Reading(np.append(values[0], np.nan)[self.text.codes], ways, is_ambiguous)

    def _may_hold(self, pattern: str) -> bool:
        """A quick look at a few values, which spares reading a column of names or ids in full."""
        some = self.text.categories[:: self.distinct // 100 + 1]
        return bool(some.str.contains(pattern).any())

    @cached_property
    def as_numbers(self) -> Reading | None:
        if not self._may_hold(r"\d"):
            return None
        attempts = try_numbers(self._distinct_values)
        return self._best_reading({".": attempts["."]} if self.stored_as_number else attempts)

    @cached_property
    def as_dates(self) -> Reading | None:
        if not self._may_hold(r"\d{4}|\d\D+\d|[^\W\d]{3}\W*\d\d$"):
            return None
        if self.as_numbers and not _could_be_dates(self.as_numbers.values):
            return None
        attempts = {
            order: Attempt(
                np.where(attempt.values >= PLACEHOLDER, np.nan, attempt.values), attempt.unreadable
            )
            for order, attempt in try_dates(self._distinct_values).by_order.items()
        }
        return self._best_reading(attempts)

    @property
    def numbers(self) -> np.ndarray:
        assert self.as_numbers is not None
        return self.as_numbers.values

    @property
    def days(self) -> np.ndarray:
        assert self.as_dates is not None
        return self.as_dates.values

    @cached_property
    def has_decimals(self) -> bool:
        return self.as_numbers is not None and bool((np.nan_to_num(self.numbers) % 1).any())

    @cached_property
    def is_surely_a_date(self) -> bool:
        """Written with separators, or as a year and a month.

        Other numbers pass for dates too easily.
        """
        if self.as_dates is None:
            return False
        if (
            self.as_numbers is None
            or self.text.categories.str.fullmatch(r"\d\d?\.\d{4}|\d{4}\.\d\d").all()
        ):
            return True
        # 190001 is the lowest year and month.
        return self.is_plausible_date and bool(
            np.nanmin(self.numbers[~np.isnan(self.days)]) >= 190_001
        )

    @cached_property
    def is_plausible_date(self) -> bool:
        if self.as_dates is None:
            return False
        return (
            np.nanmin(self.days) >= _PLAUSIBLE_DAYS.start
            and np.nanmax(self.days) < _PLAUSIBLE_DAYS.stop
        )

    @property
    def is_year(self) -> bool:
        return (
            self.is_plausible_date
            and self.as_numbers is not None
            and np.nanmedian(self.numbers[self.numbers > 0]) < 3000
        )

    @cached_property
    def looks_like_money(self) -> bool:
        if self.as_numbers is None:
            return False
        sizes = np.abs(self.numbers[np.nan_to_num(self.numbers) != 0])
        if not len(sizes):
            return False
        if any(self.suggests(role) for role in ("paid", "case_reserve", "incurred")):
            return not (self.suggests("identifier") or self._is_count(sizes))
        if self._is_count(sizes) or sizes.std() < _LEAST_SPREAD * sizes.mean():
            return False
        # Serial numbers fill their range evenly, while a few large amounts pull the mean above the
        # median.
        return self.has_decimals or sizes.mean() > 1.1 * np.median(sizes)

    def _is_count(self, sizes: np.ndarray) -> bool:
        if self.has_decimals or sizes.max() >= _SMALLEST_WHOLE_AMOUNT:
            return False
        return not self.suggests("paid") or sizes.max() <= 2 * self.distinct


def _could_be_dates(numbers: np.ndarray) -> bool:
    """Years, serial numbers and the likes of 201502 lie close together, placeholders aside."""
    real = numbers[np.nan_to_num(numbers) > 1]
    if not len(real):
        return False
    low, high = np.quantile(real, [0.02, 0.5])
    return bool(high < 2 * low or low < 13)


def listed(fields: Iterable[Field], joined_by: str = "or") -> str:
    """The columns' names, as a sentence would list them."""
    names = [str(field) for field in fields]
    return names[0] if len(names) == 1 else f"{', '.join(names[:-1])} {joined_by} {names[-1]}"


def narrowed(fields: Sequence[Field], role: str) -> list[Field]:
    """Those whose names suggest the role; all of them if none does."""
    return [field for field in fields if field.suggests(role)] or list(fields)


def without(fields: Sequence[Field], role: str) -> list[Field]:
    """Those whose names do not suggest the role; all of them if each does."""
    return [field for field in fields if not field.suggests(role)] or list(fields)
