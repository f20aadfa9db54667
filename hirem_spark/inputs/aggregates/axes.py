"""A triangle's origins and development, however they are written, as numbers of months.

A month's number counts from January of the year 0. Where the origins are plain numbers, origin n
ends in month n times the period's length.
"""

import re
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.config.dates import MONTHS, month_end
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.table import SmallTable
from hirem_spark.inputs.values.date_forms import MONTHS_SPANNED, PLACEHOLDER
from hirem_spark.inputs.values.dates import FIRST_DATE, read_dates, try_dates
from hirem_spark.inputs.values.raw import RawColumn

# A lag or an age as a heading has it: 3, dev 3, 36m or 36 months. A workbook adds decimals.
_COUNT = re.compile(
    r"(?:dev[a-z]*|dy|lag|age|year|month|[dmy])?[ _.]*(\d{1,4})(?:\.0+(?:e0)?)?"
    r"[ _]*(?:m|mo[a-z]*|mths?|y|yrs?|years?)?",
    re.IGNORECASE,
)
_PERIODS = {months: period for period, months in MONTHS.items()}
# The number of January 1970, where numpy's months start.
_EPOCH_MONTH = 1970 * 12


def month_number(day: date) -> int:
    """The number of the date's month."""
    return day.year * 12 + day.month - 1


def end_of_month(number: int) -> date:
    """The last day of the month with that number."""
    year, month = divmod(number, 12)
    return month_end(date(year, month + 1, 1))


def _count_in(text: str | None) -> float:
    """A lag, an age or an origin's number. NaN for anything else, a year included."""
    found = _COUNT.fullmatch(text or "")
    if found and int(found[1]) < FIRST_DATE.year:
        return float(found[1])
    return np.nan


def is_development_heading(name: str) -> bool:
    """Whether a column of a wide sheet is headed by a lag, an age or a valuation."""
    if not np.isnan(_count_in(name.strip())):
        return True
    attempts = try_dates(RawColumn(pa.array([name]), name, "")).by_order.values()
    return any(not one.unreadable[0] and one.values[0] < PLACEHOLDER for one in attempts)


def _counts(raws: list[RawColumn]) -> np.ndarray:
    pieces = []
    for raw in raws:
        encoded = pc.dictionary_encode(raw.strings().fill_null(""))
        counts = np.array([_count_in(text) for text in encoded.dictionary.to_pylist()], float)
        pieces.append(counts[encoded.indices.to_numpy()])
    return np.concatenate(pieces)


def _refuse(raws: list[RawColumn], rows: np.ndarray, problem: str) -> None:
    ends = np.cumsum([len(raw.values) for raw in raws])
    for raw, marked in zip(raws, np.split(rows, ends[:-1]), strict=True):
        raw.refuse(marked, problem)


@dataclass(frozen=True)
class _Dates:
    months: np.ndarray
    is_first_day: np.ndarray
    is_last_day: np.ndarray

    @classmethod
    def read(cls, table: SmallTable, raws: list[RawColumn]) -> "_Dates":
        numbers = table.read(raws, partial(read_dates, order=table.source.date_order))
        _refuse(raws, numbers >= PLACEHOLDER, "is no period. Correct it, or remove the row.")
        days = numbers.astype("datetime64[D]")
        months = days.astype("datetime64[M]")
        return cls(
            months=months.astype(int) + _EPOCH_MONTH,
            is_first_day=(days - 1).astype("datetime64[M]") != months,
            is_last_day=(days + 1).astype("datetime64[M]") != months,
        )


def _common_step(values: np.ndarray) -> int:
    """The longest step in which the values move. 0 if they are all alike."""
    return int(np.gcd.reduce(np.diff(np.unique(values)).astype(int), initial=0))


@dataclass(frozen=True)
class Origins:
    """The month in which each row's origin ends."""

    ends: np.ndarray
    period: str
    dated: bool

    @classmethod
    def read(cls, table: SmallTable, name: str, stated_period: str | None) -> "Origins":
        """Unless `period` is stated, it is the step from one origin to the next."""
        raws = table.raw(name)
        numbers = _counts(raws)
        if not np.isnan(numbers).any():
            period = stated_period or "year"
            return cls(numbers.astype(int) * MONTHS[period], period, dated=False)

        dates = _Dates.read(table, raws)
        forms = try_dates(raws[0], table.source.date_order).rows_by_form
        spans = [MONTHS_SPANNED[form] for form in forms if MONTHS_SPANNED.get(form, 1) > 1]
        step = spans[0] if spans else _common_step(dates.months)
        period = _PERIODS[int(np.gcd(step, 12))] if step else stated_period or "year"
        if stated_period not in (None, period):
            raise InputError(
                f"The triangle's origins are by {period}, but `period` is {stated_period}. "
                "Remove `period`, or regroup the origins."
            )
        if dates.is_first_day.all():
            return cls(dates.months + MONTHS[period] - 1, period, dated=True)
        problem = (
            "is not the last day of a month. Give each origin's first day, or each one's last."
        )
        _refuse(raws, ~dates.is_last_day & ~dates.is_first_day, problem)
        _refuse(raws, ~dates.is_last_day, problem)
        return cls(dates.months, period, dated=True)


@dataclass(frozen=True)
class Development:
    """Each row's or column's development as it is written: counts, or else months of valuation."""

    values: np.ndarray
    is_valuation: bool

    @classmethod
    def read(cls, table: SmallTable, raws: list[RawColumn]) -> "Development":
        counts = _counts(raws)
        if not np.isnan(counts).any():
            return cls(counts.astype(int), is_valuation=False)
        if not np.isnan(counts).all():
            _refuse(raws, np.isnan(counts), "is not a lag or an age like the others. Correct it.")
        dates = _Dates.read(table, raws)
        _refuse(raws, ~dates.is_last_day, "is not the end of a month. Give valuations as such.")
        return cls(dates.months, is_valuation=True)


@dataclass(frozen=True)
class Valuations:
    """The month of each cell's valuation, and how its development was read."""

    months: np.ndarray
    reading: str


def _counts_per_period(origins: Origins, counts: np.ndarray) -> int:
    """How many units of development make one period of origin.

    A triangle shows it, since each origin ends that much earlier than the one before.
    """
    span = MONTHS[origins.period]
    ends, origin = np.unique(origins.ends, return_inverse=True)
    last = np.zeros(len(ends), int)
    np.maximum.at(last, origin, counts)
    drops = -np.diff(last) * span / np.diff(ends)
    drops = drops[drops != 0]
    is_regular = len(drops) > 1 and len(set(drops)) == 1 and drops[0] >= 1
    if is_regular and span % drops[0] == 0:
        return int(drops[0])
    are_months = _common_step(counts) in (3, 6, 12) or counts.min() == counts.max() == span
    return span if are_months else 1


def valuations(origins: Origins, development: Development) -> Valuations:
    """For cells that each have an origin and a development."""
    span = MONTHS[origins.period]
    values = development.values
    if development.is_valuation:
        if not origins.dated:
            raise InputError(
                "The triangle has valuation dates, but its origins are plain numbers. "
                "Give the origins as years or dates."
            )
        return Valuations(values, "valuations")

    starts_at_origin = set(origins.ends) <= set(origins.ends[values * span == origins.ends])
    is_calendar_period = starts_at_origin and (values * span >= origins.ends).all()
    if not origins.dated and is_calendar_period and len(set(origins.ends)) > 1:
        return Valuations(values * span, "the numbers of calendar periods")

    unit = span // _counts_per_period(origins, values)
    from_zero = values.min() == 0
    elapsed = values + max(_common_step(values), 1) * from_zero
    reading = f"{_PERIODS.get(unit, f'{unit}-month period')}s, from {values.min()}"
    return Valuations(origins.ends - span + elapsed * unit, reading)
