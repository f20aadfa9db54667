"""What an open claim will cost, by its age within a period.

Among the younger claims, more of the cheap and quick ones are still open. Past periods are cut at
the same age, and show what that is worth.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.cells import stays_open
from hirem_spark.frames import sum_by

_KEYS = ["column", "is_earlier"]
_FIGURES = ["open", "paid", "stay_open"]
# A part's own cost gets half the weight at so many past open claims. On the panel's books, between
# 20 and 50 divided the reserve best.
_HALF_WEIGHT_CLAIMS = 20
# After recoveries a part may seem to cost nothing. It keeps this much, so that shares stay defined.
_LEAST = 0.01


def _is_earlier(period: np.ndarray, years_back: np.ndarray, years: AccidentYears) -> np.ndarray:
    """Marks the accidents of an earlier year than that in which their period ends."""
    return (period >= 1) & (years_back > years.of_periods()[np.maximum(period, 1) - 1])


def sum_steps(
    records: pd.DataFrame, period: np.ndarray, years_back: np.ndarray, years: AccidentYears
) -> pd.DataFrame:
    """Some records' share of the step from each column of the triangle by accident to the next."""
    calendar_period = records["calendar_period"].to_numpy()
    column = calendar_period - period - 1
    columns = {
        "column": column,
        "is_earlier": _is_earlier(period, years_back, years).astype(np.int8),
        "open": records["open"].to_numpy(),
        "paid": records["net_paid"].to_numpy(),
        "stay_open": stays_open(records),
    }
    is_step = (period >= 1) & (column >= 0) & (calendar_period <= years.calendar.periods)
    return sum_by(pd.DataFrame(columns, copy=False)[is_step], _KEYS, _FIGURES)


def costs_by_age(ages: pd.DataFrame, months_per_period: int) -> np.ndarray:
    """What an open claim costs, over the mean of its period, by its month of age at the next end.

    `ages` has the book's sums by month. Months that they do not reach have no entry.
    """
    periods = int(ages["month"].max()) // months_per_period + 1
    sums = np.zeros((periods * months_per_period, 3))
    np.add.at(
        sums, ages["month"].to_numpy(int), ages[["were_open", "paid", "stay_open"]].to_numpy()
    )
    return _relative_costs(*sums.T.reshape(3, periods, months_per_period)).ravel()


def _relative_costs(were_open: np.ndarray, paid: np.ndarray, stay_open: np.ndarray) -> np.ndarray:
    """A claim costs its next payments and, if it stays open, what follows. All are [step, part]."""
    relative = np.ones(were_open.shape)
    costs = None
    for step in np.flatnonzero(were_open.sum(axis=1))[::-1]:
        claims = were_open[step]
        if costs is None:
            # After the last step that is seen, a claim is taken to make one more like it.
            costs = paid[step].sum() / claims.sum()
        spent = paid[step] + stay_open[step] * costs
        of_all = spent.sum() / claims.sum()
        costs = (spent + _HALF_WEIGHT_CLAIMS * of_all) / (claims + _HALF_WEIGHT_CLAIMS)
        if of_all:
            relative[step] = np.maximum(costs / of_all, _LEAST)
    return relative


@dataclass(frozen=True)
class OpenCosts:
    """One segment's, in each part of an accident period that lies in two accident years."""

    # [column, 0 for the later part and 1 for the earlier], over the cost of both together.
    relative: np.ndarray
    years: AccidentYears

    @classmethod
    def fit(cls, steps: pd.DataFrame, years: AccidentYears) -> "OpenCosts":
        """From `sum_steps`."""
        sums = np.zeros((years.calendar.periods, 2, len(_FIGURES)))
        cells = (steps["column"].to_numpy(int), steps["is_earlier"].to_numpy(int))
        np.add.at(sums, cells, steps[_FIGURES].to_numpy(float))
        return cls(_relative_costs(*np.moveaxis(sums, -1, 0)), years)

    def of(self, period: np.ndarray, years_back: np.ndarray) -> np.ndarray:
        """The relative cost today of an open claim of each accident period and year."""
        column = self.years.calendar.periods - np.maximum(period, 1)
        part = _is_earlier(period, years_back, self.years).astype(int)
        return np.asarray(self.relative[column, part])
