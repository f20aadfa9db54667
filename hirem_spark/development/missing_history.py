"""Triangles whose first calendar periods are lost: `input.complete_from`.

A link ratio needs all that an origin has paid. So what it paid before the date is estimated from
what it paid since, by the Poisson model of origin and development that underlies the chain ladder.
"""

from dataclasses import dataclass, replace
from datetime import date, timedelta

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError

# One diagonal cannot tell an origin's size from the pattern of development.
FEWEST_PERIODS = 2
# An old origin's size may differ from that of the complete ones by about this share. A judgement,
# which keeps a few late payments from setting it.
_SIZE_SD = 0.5
# Sizes and pattern are fitted in turn, until no cell moves by this share, or for so many rounds.
_SETTLED = 1e-4
_ROUNDS = 200
# History is told from one period's payments only where it is so many times as much. A judgement.
_CLEARLY_MORE = 2.0
# The line between the two, on a log scale. It is under a half since books grow, which makes old
# origins smaller than they seem. It was chosen on Schedule P triangles without their first years.
_PART_OF_THE_WAY = 0.4
# What lacks by fewer standard errors than this may be chance.
_SURE = 2.0


@dataclass(frozen=True)
class Coverage:
    """The calendar periods, counted from 1, in which a book's data can be relied on."""

    # The fits use no earlier period.
    first_fitted: int = 1
    # What happened in earlier periods is estimated.
    first_known: int = 1

    def of_given(self, run_off: RunOff) -> RunOff:
        """A given triangle with its history estimated or, if that is brought forward, empty."""
        if self.first_known == self.first_fitted:
            return with_lost_history(run_off, self.first_known)
        is_lost = lost_cells(run_off.paid.shape, self.first_fitted - 1)
        # An origin that ended before then keeps its latest amount.
        is_lost[np.arange(run_off.origins), run_off.latest_column] = False
        return run_off.each_triangle(lambda name: np.where(is_lost, np.nan, run_off.triangle(name)))


def first_complete(complete_from: date | int | None, calendar: Calendar) -> int:
    """The first period of the calendar that lies wholly in the complete data."""
    if complete_from is None:
        return 1
    if isinstance(complete_from, date) != calendar.dated:
        kind = "a date" if calendar.dated else "the number of a period"
        raise InputError(f"input.complete_from is {complete_from}, but this input needs {kind}.")
    if isinstance(complete_from, int):
        assert isinstance(calendar.evaluation, int)
        return max(complete_from - calendar.evaluation + calendar.periods, 1)
    day_before = complete_from - timedelta(days=1)
    return 1 + sum(calendar.end(period) < day_before for period in range(calendar.periods))


def refuse_too_short(complete_from: date | int | None, calendar: Calendar) -> None:
    """Stop unless the complete data show some development."""
    first = first_complete(complete_from, calendar)
    if first > 1 and calendar.periods + 1 - first < FEWEST_PERIODS:
        raise InputError(
            f"From input.complete_from ({complete_from}) to {calendar.label} there are fewer than "
            f"{FEWEST_PERIODS} whole periods to fit on. Choose a shorter `period`, or a later "
            "evaluation date."
        )


def lost_cells(shape: tuple[int, ...], first: int) -> np.ndarray:
    """Marks the cells [origin, dev] of the calendar periods before `first`."""
    row, column = np.indices(shape)
    return np.asarray(row + column + 1 < first)


def _divided(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.zeros(len(above)), where=below > 0)


def fitted_increments(increments: np.ndarray, is_used: np.ndarray) -> tuple[np.ndarray, float]:
    """Every cell's origin size times its share of the pattern, and the dispersion around that.

    The size of an origin whose first cell is not used leans on the others' by credibility.
    """
    is_used = is_used & ~np.isnan(increments)
    known = np.where(is_used, increments, 0)
    by_origin = np.maximum(known.sum(axis=1), 0)
    by_dev = np.maximum(known.sum(axis=0), 0)
    is_whole = is_used[:, 0] & (by_origin > 0) & (is_used @ by_dev > 0)
    sizes = np.ones(len(known))
    fitted: np.ndarray = np.zeros(known.shape)
    dispersion = 0.0
    if not is_whole.any():
        return fitted, dispersion

    freedom = max(is_used.sum() - is_used.any(axis=0).sum() - is_used.any(axis=1).sum() + 1, 1)
    for _ in range(_ROUNDS):
        pattern = _divided(by_dev, sizes @ is_used)
        seen = is_used @ pattern
        usual = by_origin[is_whole].sum() / seen[is_whole].sum()
        prior_weight = ~is_used[:, 0] * dispersion / (usual * _SIZE_SD**2)
        sizes = _divided(by_origin + prior_weight * usual, seen + prior_weight)
        before, fitted = fitted, np.outer(sizes, pattern)
        squares = _divided(((known - fitted) ** 2)[is_used], fitted[is_used])
        dispersion = squares.sum() / freedom
        if (np.abs(fitted - before) <= _SETTLED * fitted).all():
            break
    return fitted, float(dispersion)


def carries_history(paid: np.ndarray, first: int) -> bool | None:
    """Whether the older origins' cumulative `paid` in period `first` has what they paid before.

    Otherwise it was counted from that period. It is None if the triangle cannot tell.
    """
    is_later = ~lost_cells(paid.shape, first + 1)
    is_opening = ~lost_cells(paid.shape, first) & ~is_later & ~np.isnan(paid)
    is_opening[:, 0] = False
    fitted, _ = fitted_increments(np.diff(paid, prepend=0), is_later)
    in_one_period = fitted[is_opening].sum()
    in_all_periods = fitted.cumsum(axis=1)[is_opening].sum()
    if in_all_periods < _CLEARLY_MORE * in_one_period or not in_one_period:
        return None
    dividing_line = in_one_period * (in_all_periods / in_one_period) ** _PART_OF_THE_WAY
    return bool(paid[is_opening].sum() > dividing_line)


def brings_history_forward(paid: np.ndarray, first: int) -> bool:
    """Whether period `first` of a cumulative triangle pays the earlier ones' amounts too.

    A new system's opening balances do, and so does a triangle that starts with zeros.
    """
    if first in (1, len(paid)):
        return False
    is_lost = lost_cells(paid.shape, first)
    since = paid - _latest_lost(np.nan_to_num(paid), is_lost)[:, None]
    return bool(carries_history(np.where(is_lost, 0, since), first))


def _latest_lost(cumulative: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """What each origin has at the end of the lost periods."""
    lost_periods = is_lost.sum(axis=1)
    return np.where(lost_periods > 0, cumulative[np.arange(len(is_lost)), lost_periods - 1], 0)


def completed(cumulative: np.ndarray, first: int) -> np.ndarray:
    """A cumulative triangle, with an estimate of what it lacks from before the period `first`."""
    if first == 1:
        return cumulative
    is_lost = lost_cells(cumulative.shape, first)
    known = np.where(is_lost, np.nan_to_num(cumulative), cumulative)
    fitted, dispersion = fitted_increments(np.diff(known, prepend=0), ~is_lost)
    estimates = fitted.cumsum(axis=1)
    expected = _latest_lost(estimates, is_lost)
    lacking = expected - _latest_lost(known, is_lost)
    # Both the history and its estimate have this noise, so their difference has twice as much.
    chance = _SURE * np.sqrt(2 * dispersion * expected.sum())
    if lacking.sum() <= min(chance, expected.sum() / 2):
        return cumulative
    added = np.maximum(lacking, 0)[:, None]
    return np.where(is_lost & (added > 0), estimates, known + added)


def with_lost_increments(increments: np.ndarray, first: int) -> np.ndarray:
    """A triangle of increments, with an estimate of those before the period `first`."""
    if first == 1:
        return increments
    estimates = np.diff(completed(increments.cumsum(axis=1), first), prepend=0)
    return np.where(lost_cells(increments.shape, first), estimates, increments)


def with_lost_history(run_off: RunOff, first: int) -> RunOff:
    """The run-off with what was paid, and the claims that closed, before the period `first`."""
    if first == 1:
        return run_off
    run_off = replace(run_off, paid=completed(run_off.paid, first))
    if run_off.closed is None or run_off.reported is None:
        return run_off
    closed = completed(run_off.closed, first)
    lost_claims = run_off.latest(closed - run_off.closed)[:, None]
    return replace(run_off, closed=closed, reported=run_off.reported + lost_claims)
