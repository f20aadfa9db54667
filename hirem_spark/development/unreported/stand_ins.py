"""What the unreported claims will look like.

A stand-in is a state in its reporting period that stands for some expected number of unreported
claims. It borrows its covariates from a donor: a reported claim that was about as late.
"""

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import MONTHS_PER_YEAR, report_days
from hirem_spark.frames import column, hash_text, take
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, SHORTEST_MONTH_DAYS, month_of

# A column that only stand-ins have: the expected number of claims that each stands for.
EXPECTED = "(expected)"
# Another: the longest delay of a donor. A model is not asked what a longer one does to a claim.
LONGEST_DELAY = "(longest delay)"
# A column of the donors: those with the lowest values are kept.
_PRIORITY = "(priority)"

# The constants below are judgements, each against what its comment names.
# A task that grows with the book: the donors that a segment keeps.
DONORS = 2000
# An outdated mix of claims: a donor's weight halves with every two years since its report.
_HALF_LIFE_DAYS = 2 * DAYS_PER_YEAR
# Prompt reports having no chance: a donor's weight is in proportion to its delay plus a month.
_ADDED_DELAY_DAYS = 30
# One donor shaping all the late claims: each stand-in picks among this many of a similar delay.
_NEIGHBOURS = 100
# Work on nothing: fewer expected claims than this get no stand-ins.
_NEGLIGIBLE_CLAIMS = 1e-3

# The hash of a claim's id is cut to this many values to make a uniform number.
_HASH_VALUES = 2**32


def pick_donors(claims: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """A weighted sample of claims that favours recent and late reports.

    Each claim draws an exponential time, from its id, at the rate of its weight, and the earliest
    are kept. So picking again among several buckets' donors gives those of the whole book.
    """
    if _PRIORITY not in claims:
        days_since_report = calendar.evaluation_day - report_days(claims, calendar)
        recency = 0.5 ** (days_since_report / _HALF_LIFE_DAYS)
        lateness = np.nan_to_num(claims["rep_delay"]) + _ADDED_DELAY_DAYS
        hashed = hash_text(column(claims, "claim_id")) % np.uint64(_HASH_VALUES)
        uniform = (hashed + 0.5) / _HASH_VALUES
        claims = claims.assign(**{_PRIORITY: -np.log(uniform) / (recency * lateness)})
    order = np.argsort(claims[_PRIORITY].to_numpy(), kind="stable")
    return take(claims, order[:DONORS])


def stand_ins(
    expected: np.ndarray, count: int, donors: pd.DataFrame, calendar: Calendar
) -> pd.DataFrame:
    """`count` stand-ins of equal weight for the `expected` reports [age, delay]."""
    # The stand-ins are part of the estimate, so they do not depend on the user's seed.
    rng = np.random.default_rng(0)
    total = expected.sum()
    count = count if total > _NEGLIGIBLE_CLAIMS else 0

    # Evenly spaced quantiles of the expected reports.
    quantiles = (np.arange(count) + 0.5) * total / max(count, 1)
    cell = np.searchsorted(np.cumsum(expected.ravel()), quantiles)
    age, delay = np.divmod(cell, expected.shape[1])
    report_month = delay - age
    accident_day = _some_day_in(-age, calendar, rng)
    report_day = _some_day_in(report_month, calendar, rng)
    delay_days = report_day - accident_day

    years_ahead = report_month.max(initial=0) / MONTHS_PER_YEAR
    periods_ahead = int(np.ceil(years_ahead / calendar.years))
    period_ends = calendar.end_days(calendar.periods + periods_ahead + 1)
    period = np.searchsorted(period_ends, report_day).astype(np.int16)

    longest = np.nan_to_num(donors["rep_delay"].to_numpy()).max(initial=0)
    return _similar_donors(donors, delay_days, rng).assign(
        rep_period=period,
        calendar_period=period,
        rep_month=month_of(report_day),
        rep_delay=delay_days.astype(float),
        claim_age=(period_ends[period] - report_day) / DAYS_PER_YEAR,
        **{EXPECTED: np.full(count, total / max(count, 1)), LONGEST_DELAY: float(longest)},
    )


def _some_day_in(months: np.ndarray, calendar: Calendar, rng: np.random.Generator) -> np.ndarray:
    """A random day in each of the months. Month 0 ends at the evaluation date."""
    first = int(months.min(initial=0)) - 1
    ends = calendar.month_ends(first, int(months.max(initial=0)))
    end_of_month_before = ends[months - 1 - first]
    return end_of_month_before + rng.integers(1, SHORTEST_MONTH_DAYS + 1, len(months))


def _similar_donors(
    donors: pd.DataFrame, delay_days: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """For each delay, a random one of the donors whose own delays are nearest in rank."""
    donor_delays = np.nan_to_num(donors["rep_delay"].to_numpy())
    by_delay = np.argsort(donor_delays, kind="stable")
    nearest = np.searchsorted(donor_delays[by_delay], delay_days)
    neighbours = min(_NEIGHBOURS, len(donors))
    first_neighbour = np.clip(nearest - neighbours // 2, 0, len(donors) - neighbours)
    chosen = first_neighbour + rng.integers(neighbours, size=len(delay_days))
    return take(donors.drop(columns=_PRIORITY), by_delay[chosen])
