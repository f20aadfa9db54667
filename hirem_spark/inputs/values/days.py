"""Dates as day numbers, which are small and quick to pass between processes."""

from datetime import date, timedelta

import numpy as np

# The day number of a missing date: later than every real one.
NEVER = np.iinfo(np.int32).max
# The mean over a cycle of four years, with its leap day.
DAYS_PER_YEAR = 365.25
SHORTEST_MONTH_DAYS = 28
# Day 0, as in Arrow and numpy.
_EPOCH = date(1970, 1, 1)


def day_number(day: date) -> int:
    """The days since 1 January 1970."""
    return (day - _EPOCH).days


def to_date(day: int | np.integer) -> date:
    """The date of a day number."""
    return _EPOCH + timedelta(int(day))


def month_of(days: np.ndarray) -> np.ndarray:
    """The month of each day number: 1 for January."""
    months_since_epoch = days.astype("datetime64[D]").astype("datetime64[M]").astype(int)
    return (months_since_epoch % 12 + 1).astype(np.int8)
