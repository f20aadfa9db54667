"""Actual against expected by period, and the signs in it that a fit should not be trusted."""

from typing import NamedTuple

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, REP_PERIOD, TOTAL
from hirem_spark.methods.hierarchical.layers.sample import Sample

# Judgements. A finding is a warning when it is this many standard errors, so hardly luck,
_LEAST_ERRORS = 3.0
# and also large enough to matter: as a share of the expected last diagonal, or as a drift.
_LEAST_MISS = 0.05
_LEAST_DRIFT = 0.1
# A line through fewer periods than this is no drift.
_LEAST_PERIODS = 3
# Keeps a division by a standard error or an information of zero finite.
_TINY = 1e-12
# The kinds of period, as the table and a message name them.
_PERIOD_WORDS = {"rep_period": "on the claims reported ", "calendar_period": ""}
_COMPARE = "so compare its reserve with those of the other methods"


class ActualExpected(NamedTuple):
    """The sum of a layer's outcomes in one period, beside what the fit expects of it."""

    # The kind of period: "rep_period" or "calendar_period".
    by: str
    period: int
    actual: float
    expected: float
    std_error: float


class Check(NamedTuple):
    """One diagnostic of a fit."""

    name: str
    # How far off it is, as a share.
    size: float
    # Empty if there is no cause for concern.
    warning: str


class _Drift(NamedTuple):
    """The change in actual over expected from the first period to the last."""

    size: float
    std_error: float


def actual_against_expected(
    sample: Sample, mean: np.ndarray, variance: np.ndarray
) -> list[ActualExpected]:
    """By reporting and by calendar period, over the records that weigh in the fit.

    `mean` and `variance` are those of one record's outcome in each cell.
    """
    kept = sample.is_influential
    count = sample[COUNT][kept]
    rep_period = sample[REP_PERIOD][kept].astype(int)
    calendar_period = rep_period + sample[DEV][kept] - 1

    rows = []
    for by, period in {"rep_period": rep_period, "calendar_period": calendar_period}.items():
        actual = np.bincount(period, sample[TOTAL][kept]).tolist()
        expected = np.bincount(period, mean[kept] * count).tolist()
        std_error = np.sqrt(np.bincount(period, variance[kept] * count)).tolist()
        for at in np.unique(period).tolist():
            rows.append(ActualExpected(by, at, actual[at], expected[at], std_error[at]))
    return rows


def fit_checks(rows: list[ActualExpected], calendar: Calendar) -> list[Check]:
    """Check the last diagonal, and look for a trend that the fit misses."""
    checks = []
    for row in rows:
        if row.by == "calendar_period" and row.period == calendar.periods and row.expected:
            checks.append(_last_diagonal_check(row, calendar))
    for by in _PERIOD_WORDS:
        of_kind = [row for row in rows if row.by == by]
        if len(of_kind) >= _LEAST_PERIODS:
            checks.append(_drift_check(by, of_kind, calendar))
    return checks


def _in_words(rows: list[ActualExpected], calendar: Calendar) -> str:
    """Give the two sums of some periods in a row, and name those periods."""
    actual = sum(row.actual for row in rows)
    expected = sum(row.expected for row in rows)
    periods = _PERIOD_WORDS[rows[0].by] + calendar.span(rows[0].period, rows[-1].period)
    return f"{actual:z,.0f} against {expected:z,.0f} expected {periods}"


def _last_diagonal_check(row: ActualExpected, calendar: Calendar) -> Check:
    size = row.actual / row.expected - 1
    beyond_luck = abs(row.actual - row.expected) > _LEAST_ERRORS * row.std_error
    warning = ""
    if beyond_luck and abs(size) > _LEAST_MISS:
        warning = (
            f"The actual total was {_in_words([row], calendar)}. The model does not expect this "
            f"to last, {_COMPARE}."
        )
    return Check("last_diagonal", size, warning)


def _drift_check(by: str, rows: list[ActualExpected], calendar: Calendar) -> Check:
    drift = _drift(rows)
    warning = ""
    if abs(drift.size) > max(_LEAST_ERRORS * drift.std_error, _LEAST_DRIFT):
        middle = len(rows) // 2
        warning = (
            f"The actual total was {_in_words(rows[:middle], calendar)}, and "
            f"{_in_words(rows[middle:], calendar)}. The model misses this trend, {_COMPARE}."
        )
    return Check(f"drift_by_{by}", drift.size, warning)


def _drift(rows: list[ActualExpected]) -> _Drift:
    """By a straight line through actual over expected, in which precise periods weigh more."""
    period = np.array([row.period for row in rows])
    actual = np.array([row.actual for row in rows])
    expected = np.array([row.expected for row in rows])
    std_error = np.array([row.std_error for row in rows])

    weight = (expected / np.maximum(std_error, _TINY)) ** 2
    if not weight.any():
        return _Drift(0.0, np.inf)
    ratio = np.divide(actual, expected, out=np.ones(len(rows)), where=expected != 0)
    centred = period - np.average(period, weights=weight)
    information = max(weight @ centred**2, _TINY)
    span = np.ptp(period)
    return _Drift(
        size=float(span * (weight * centred) @ ratio / information),
        std_error=float(span / np.sqrt(information)),
    )
