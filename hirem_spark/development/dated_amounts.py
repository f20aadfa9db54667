"""Amounts on claims and days: their order, their running totals and their changes."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.frames import ends_of_runs, starts_of_runs

# Rounding hides the float dust left when a payment is reversed within a period.
MONEY_DECIMALS = 6
# Day numbers are 32-bit integers.
_BITS_OF_A_DAY = 32


@dataclass(frozen=True)
class DatedAmounts:
    """Payments or estimates, sorted by claim and day."""

    claim: np.ndarray
    day: np.ndarray
    amount: np.ndarray

    def take(self, rows: np.ndarray) -> "DatedAmounts":
        """The rows with these marks or positions."""
        return DatedAmounts(self.claim[rows], self.day[rows], self.amount[rows])

    def through(self, day: int) -> "DatedAmounts":
        """The rows dated on or before the day."""
        return self.take(self.day <= day)

    def count_through(self, claim: np.ndarray, day: np.ndarray) -> np.ndarray:
        """How many rows there are up to and including the claim's on that day."""
        own_keys = claim_and_day(self.claim, self.day)
        return np.searchsorted(own_keys, claim_and_day(claim, day), side="right")

    def latest(self, claim: np.ndarray, day: np.ndarray) -> np.ndarray:
        """The amount on each claim's last row through its day, or NaN if it has none by then."""
        row = self.count_through(claim, day) - 1
        has_one = np.append(self.claim, -1)[row] == claim
        return np.where(has_one, np.append(self.amount, 0)[row], np.nan)


def claim_and_day(claim: np.ndarray, day: np.ndarray | int) -> np.ndarray:
    """One number that sorts by claim, and then by day."""
    return (claim.astype(np.int64) << _BITS_OF_A_DAY) + day


def by_claim_and_day(order: np.ndarray, claim: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The positions sorted by claim and day. Within a claim's day, they keep their `order`."""
    keys = claim_and_day(claim, day)[order]
    return order[np.argsort(keys, kind="stable")]


def fixed_order(claim: np.ndarray, day: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """The positions sorted by claim, day and amount.

    That makes every sum the same to the last bit, and puts identical payments side by side.
    """
    keys = claim_and_day(claim, day)
    order = np.argsort(keys, kind="stable")
    # Few rows share their day, so only those are sorted by amount.
    in_order = keys[order]
    tied = np.flatnonzero(~(starts_of_runs(in_order) & ends_of_runs(in_order)))
    rows = order[tied]
    order[tied] = rows[np.lexsort((amount[rows], keys[rows]))]
    return order


def running_totals(claim: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """Each claim's amounts so far, row by row."""
    totals = pd.Series(amounts, dtype=float).groupby(claim).cumsum()
    # Adding zero turns -0.0 into 0.0.
    return totals.to_numpy().round(MONEY_DECIMALS) + 0.0


def changes_of(claim: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The movements that give these running totals. The rows are sorted by claim."""
    changes = np.diff(totals, prepend=0)
    return np.where(starts_of_runs(claim), totals, changes)
