"""A triangle's origins and development, however they are written, as numbers of months.

A month's number counts from January of the year 0. Where the origins are plain numbers, origin n
ends in month n times the period's length.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.dates import MONTHS, month_end
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.period_labels import YEAR_AND_PART, Kind, fiscal_year, read_label
from hirem_spark.inputs.aggregates.table import SmallTable, texts
from hirem_spark.inputs.values.date_forms import MONTHS_SPANNED, PLACEHOLDER
from hirem_spark.inputs.values.dates import read_dates, try_dates
from hirem_spark.inputs.values.raw import RawColumn

PERIODS = {months: period for period, months in MONTHS.items()}
# The number of January 1970, where numpy's months start.
_EPOCH_MONTH = 1970 * 12
# By the letter that marks them: the parts in a year, and how a heading names them.
_PARTS = {"h": (2, r"half|semest|halbjahr|\bhy\b"), "q": (4, r"quart|qtr|trimest")}


def month_number(day: date) -> int:
    """The number of the date's month."""
    return day.year * 12 + day.month - 1


def end_of_month(number: int) -> date:
    """The last day of the month with that number."""
    year, month = divmod(number, 12)
    return month_end(date(year, month + 1, 1))


def _common_step(values: np.ndarray) -> int:
    """The longest step in which the values move. 0 if they are all alike."""
    return int(np.gcd.reduce(np.diff(np.unique(values)).astype(int), initial=0))


def _refuse(raws: list[RawColumn], rows: np.ndarray, problem: str) -> None:
    ends = np.cumsum([len(raw.values) for raw in raws])
    for raw, marked in zip(raws, np.split(rows, ends[:-1]), strict=True):
        raw.refuse(marked, problem)


def each_text(raws: list[RawColumn], read: Callable[[str], object]) -> np.ndarray:
    """What the function makes of each row's text. It sees each distinct text once."""
    codes, distinct = pd.factorize(texts(raws))
    return np.array([read(text) for text in distinct])[codes]


def _as_fiscal_years(written: pd.Series) -> dict[str, str]:
    """Each label with the year of its end, if all are years such as 2005-06 or FY06."""
    years = {}
    for text in written:
        label = read_label(text)
        year = fiscal_year(label.core)
        if label.words == "fy" and label.core.isdigit():
            year = fiscal_year(f"{int(label.core) - 1:02}/{label.core}")
        if year is None:
            return {}
        years[text] = str(year)
    return years


def _as_parts_of_years(written: pd.Series, heading: str) -> dict[str, str]:
    """Each label as a half-year or quarter, if 2020-01 and 2020-02 are those and not months.

    That shows where one year's last part is followed by the next year's first, or in the heading.
    """
    found = [re.fullmatch(YEAR_AND_PART, read_label(text).core) for text in written]
    numbered = [(int(match[1]), int(match[2])) for match in found if match]
    if len(numbered) < len(found):
        return {}
    years, parts = np.array(numbered).T
    for letter, (per_year, name) in _PARTS.items():
        in_order = np.unique(years * per_year + parts)
        runs_on = len(set(years)) > 1 and (np.diff(in_order) == 1).all()
        if parts.max() <= per_year and (runs_on or re.search(name, heading.lower())):
            return dict(zip(written, (f"{y}{letter}{part}" for y, part in numbered), strict=True))
    return {}


@dataclass(frozen=True)
class Axis:
    """A column of origins or of development as it is written: counts, or else dates."""

    # The counts, or the numbers of the dates' months.
    values: np.ndarray
    # Of dates only. A period's name stands for its last day.
    days: np.ndarray | None = None
    # The months that each names: 0 for a day, 1 for 2020-03, 3 for 2020Q1.
    span: int = 0
    # Fiscal years do not say when they end. They are held as if that were in December.
    is_fiscal: bool = False

    @classmethod
    def read(cls, table: SmallTable, raws: list[RawColumn]) -> "Axis":
        is_count = each_text(raws, lambda text: read_label(text).kind is Kind.COUNT)
        if is_count.all():
            return cls(each_text(raws, lambda text: int(read_label(text).core)))
        _refuse(raws, is_count, "is a lag or a number, unlike the others. Correct it.")

        written = texts(raws).drop_duplicates()
        fiscal = _as_fiscal_years(written)
        periods = fiscal or _as_parts_of_years(written, raws[0].name)
        periods = periods or {text: read_label(text).core or text for text in written}
        plain = [replace(raw, values=pa.array(texts([raw]).map(periods))) for raw in raws]
        numbers = table.read(plain, partial(read_dates, order=table.source.date_order))
        _refuse(raws, numbers >= PLACEHOLDER, "is no period. Correct it, or remove the row.")
        forms = try_dates(plain[0], table.source.date_order).rows_by_form
        span = max((MONTHS_SPANNED.get(form, 0) for form in forms), default=0)
        days = numbers.astype("datetime64[D]")
        months = days.astype("datetime64[M]").astype(int) + _EPOCH_MONTH
        return cls(months, days, span, bool(fiscal))

    def take(self, rows: np.ndarray) -> "Axis":
        days = None if self.days is None else self.days[rows]
        return replace(self, values=self.values[rows], days=days)

    def _is_next_to_another_month(self, days_away: int) -> np.ndarray:
        assert self.days is not None
        months = self.days.astype("datetime64[M]")
        return np.asarray((self.days + days_away).astype("datetime64[M]") != months)

    @property
    def has_first_days(self) -> bool:
        return bool(self._is_next_to_another_month(-1).all())

    @property
    def is_daily(self) -> bool:
        """Whether a month has several of its dates, as with accidents and payments."""
        return self.days is not None and len(np.unique(self.days)) > len(np.unique(self.values))

    @property
    def starts_quarters(self) -> bool:
        """Whether all are in January, April, July or October, with which no period ends."""
        return bool((self.values % 3 == 0).all())


@dataclass(frozen=True)
class Origins:
    """The month in which each row's origin ends."""

    ends: np.ndarray
    period: str
    dated: bool

    @classmethod
    def of(cls, axis: Axis, stated_period: str | None) -> "Origins":
        """Dated origins are as long as the step from one to the next."""
        if axis.days is None:
            period = stated_period or "year"
            return cls(axis.values * MONTHS[period], period, dated=False)
        if axis.is_daily:
            return cls(axis.values, "month", dated=True)

        step = axis.span if axis.span > 1 else _common_step(axis.values)
        period = PERIODS[int(np.gcd(step, 12))] if step else stated_period or "year"
        is_named_by_start = axis.has_first_days or (axis.span == 1 and axis.starts_quarters)
        to_end = MONTHS[period] - 1 if is_named_by_start else 0
        return cls(axis.values + to_end, period, dated=True)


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


def _dated_valuations(origins: Origins, development: Axis) -> Valuations:
    """A valuation is at the end of its month, unless the month or day is the first of a period."""
    months = development.values
    step = int(np.gcd(_common_step(months), 12))
    may_start_periods = development.has_first_days or development.span == 1
    # Nothing is valued on its origin's first day, so such a date names a period.
    at_origins_start = months == origins.ends - MONTHS[origins.period] + 1
    if may_start_periods and step > 1 and at_origins_start.any():
        return Valuations(months + step - 1, f"{PERIODS[step]}s, named by their start")
    if development.has_first_days and development.starts_quarters and step > 1:
        return Valuations(months - 1, "valuations, each at the start of its day")
    return Valuations(months, "valuations")


def valuations(origins: Origins, development: Axis) -> Valuations:
    """For cells that each have an origin and a development."""
    span = MONTHS[origins.period]
    values = development.values
    if development.days is not None:
        if not origins.dated:
            raise InputError(
                "The triangle has valuation dates, but its origins are plain numbers. "
                "Give the origins as years or dates."
            )
        return _dated_valuations(origins, development)

    starts_at_origin = set(origins.ends) <= set(origins.ends[values * span == origins.ends])
    is_calendar_period = starts_at_origin and (values * span >= origins.ends).all()
    if not origins.dated and is_calendar_period and len(set(origins.ends)) > 1:
        return Valuations(values * span, "the numbers of calendar periods")

    unit = span // _counts_per_period(origins, values)
    from_zero = values.min() == 0
    elapsed = values + max(_common_step(values), 1) * from_zero
    reading = f"{PERIODS.get(unit, f'{unit}-month period')}s, from {values.min()}"
    return Valuations(origins.ends - span + elapsed * unit, reading)


@dataclass(frozen=True)
class Timing:
    """How the months of some cells are to be taken."""

    period: str
    dated: bool

    @property
    def span(self) -> int:
        """The months in an origin."""
        return MONTHS[self.period]

    def named(self, month: int) -> date | int:
        """A month by its last day, or by its period's number."""
        return end_of_month(int(month)) if self.dated else int(month) // self.span

    def origin_name(self, segment: str, month: int) -> str:
        """The origin that ends in the month, for a message."""
        named = self.named(month)
        name = str(named)
        if isinstance(named, date) and self.span == 1:
            name = f"{named:%Y-%m}"
        elif isinstance(named, date) and (named.month, self.span) == (12, 12):
            name = str(named.year)
        return f"origin {name}" if segment == "all" else f"origin {name} of {segment}"
