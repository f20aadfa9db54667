"""Calendar arithmetic, and date ranges in the configuration."""

import calendar
import re
from datetime import date, timedelta
from typing import Any

from pydantic import TypeAdapter

# The length of each kind of period.
MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}
# The most dates in a range: a judgement, which still allows every day of fifty years.
MAX_DATES = 20_000
# What `every` takes: a unit, optionally after a count.
STEP = r"([1-9]\d{0,3})? ?(day|week|month|quarter|half|year)s?"
_DAYS = {"day": 1, "week": 7}


def month_end(day: date) -> date:
    """The last day of the date's month."""
    _, days_in_month = calendar.monthrange(day.year, day.month)
    return day.replace(day=days_in_month)


def add_months(day: date, months: int) -> date:
    """The date so many months later.

    A month end steps through month ends. Any other day keeps its number where the month has it.
    """
    months_since_year_zero = day.year * 12 + day.month - 1 + months
    year, month = divmod(months_since_year_zero, 12)
    last = month_end(date(year, month + 1, 1))
    if day == month_end(day):
        return last
    return last.replace(day=min(day.day, last.day))


def months_between(after: date, through: date) -> float:
    """The days after the one date and through the other, with every month counting as 1."""

    def position(day: date) -> float:
        return day.year * 12 + day.month + day.day / month_end(day).day

    return position(through) - position(after)


def day_in_year(month_and_day: str, year: int) -> date:
    """The date that MM-DD names. The end of February is that in any year."""
    month, day = map(int, month_and_day.split("-"))
    if month == 2 and day in (28, 29):
        return month_end(date(year, month, 1))
    return date(year, month, day)


def _add(day: date, count: int, unit: str) -> date:
    if unit in _DAYS:
        return day + timedelta(count * _DAYS[unit])
    return add_months(day, count * MONTHS[unit])


def date_range(keys: dict[str, Any]) -> list[date]:
    """The dates of `{from, to, every}`."""
    if set(keys) != {"from", "to", "every"}:
        raise ValueError("a range of dates has exactly the keys `from`, `to` and `every`.")
    first = TypeAdapter(date).validate_python(keys["from"])
    last = TypeAdapter(date).validate_python(keys["to"])
    step = re.fullmatch(STEP, str(keys["every"]))
    if not step:
        raise ValueError(
            "`every` is day, week, month, quarter, half or year, or a multiple such as '4 months'."
        )
    if first > last:
        raise ValueError("`from` must not come after `to`.")

    count = int(step[1] or 1)
    unit = step[2]
    dates = [first]
    while len(dates) <= MAX_DATES:
        day = _add(first, len(dates) * count, unit)
        if day > last:
            return dates
        dates.append(day)
    raise ValueError(f"the range has more than {MAX_DATES:,} dates. Shorten it.")
