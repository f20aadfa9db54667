"""Telling running totals from movements, by how a claim's amounts go from row to row."""

import math
import re
from dataclasses import astuple, dataclass

import numpy as np

from hirem_spark.frames import ends_of_runs
from hirem_spark.inputs.patterns import ENOUGH_ROWS, NEARLY_ALL

# How often a change is a fall. A running total falls only on a recovery, which few books have in
# more than one change in ten. Separate payments fall about as often as they rise; a little less,
# since later ones tend to be larger.
_FALLS_IN_RUNNING_TOTALS = 0.1
_FALLS_IN_MOVEMENTS = 0.45
# Odds of 100 to 1 are "decisive" on Jeffreys's scale.
_DECISIVE = math.log(100)
# Most recoveries take less than a quarter off a running total, while most payments differ from the
# one before by more than that.
_LARGE = 0.25
# Amounts that differ by less than half a cent are the same.
HALF_A_CENT = 0.005
# Words for "to date" and "cumulative" in column names.
_RUNNING_TOTAL = r"(?i)to.?date|(\b|_)(itd|ptd|cum|kum)|running|so.?far|bisher|acumul"


def is_named_a_running_total(name: str) -> bool:
    """Whether a column's name says that its amounts are cumulative."""
    return re.search(_RUNNING_TOTAL, name) is not None


def _log_odds(rises: int, falls: int) -> float:
    """The evidence for running totals, against movements."""
    per_rise = math.log((1 - _FALLS_IN_RUNNING_TOTALS) / (1 - _FALLS_IN_MOVEMENTS))
    per_fall = math.log(_FALLS_IN_RUNNING_TOTALS / _FALLS_IN_MOVEMENTS)
    return rises * per_rise + falls * per_fall


def is_large_step(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Whether each amount differs much from the one before."""
    return np.abs(after - before) > _LARGE * np.maximum(np.abs(before), np.abs(after))


@dataclass(frozen=True)
class Steps:
    """How often an amount is above, below or equal to the claim's one before. Buckets add up."""

    rises: int = 0
    falls: int = 0
    ties: int = 0
    # Those of the rises and falls that are large.
    large_rises: int = 0
    large_falls: int = 0
    # The rises from zero on a claim's last row, which are the same whichever way they are read.
    closing_rises: int = 0

    @classmethod
    def count(cls, claim: np.ndarray, amounts: np.ndarray) -> "Steps":
        """The rows are sorted by claim and date. Credits are counted as if they were debits."""
        if amounts.sum() < 0:
            amounts = -amounts
        same_claim = np.diff(claim) == 0
        before = amounts[:-1][same_claim]
        after = amounts[1:][same_claim]
        rises = after - before > HALF_A_CENT
        falls = before - after > HALF_A_CENT
        is_large = is_large_step(before, after)
        from_zero = np.abs(before) <= HALF_A_CENT
        is_last = ends_of_runs(claim)[1:][same_claim]
        return cls(
            rises=int(rises.sum()),
            falls=int(falls.sum()),
            ties=int((~rises & ~falls & ~from_zero).sum()),
            large_rises=int((rises & is_large).sum()),
            large_falls=int((falls & is_large).sum()),
            closing_rises=int((rises & from_zero & is_last).sum()),
        )

    def __add__(self, other: "Steps") -> "Steps":
        pairs = zip(astuple(self), astuple(other), strict=True)
        return Steps(*(own + their for own, their in pairs))

    @property
    def changes(self) -> int:
        return self.rises + self.falls

    @property
    def log_odds(self) -> float:
        """For running totals, against movements."""
        return _log_odds(self.rises, self.falls)

    @property
    def _fall_only_a_little(self) -> bool:
        """Whether the large steps are those of running totals, whatever the small ones do."""
        rises = self.large_rises - self.closing_rises
        are_rare = self.large_falls < _FALLS_IN_RUNNING_TOTALS * (rises + self.large_falls)
        return are_rare and _log_odds(rises, self.large_falls) > _DECISIVE

    @property
    def are_running_totals(self) -> bool:
        hardly_fall = _log_odds(self.rises - self.closing_rises, self.falls) > _DECISIVE
        return hardly_fall or self._fall_only_a_little

    @property
    def are_movements(self) -> bool:
        return self.log_odds < -_DECISIVE and not self._fall_only_a_little

    @property
    def are_level(self) -> bool:
        """Whether the amount is much the same on nearly all rows of a claim."""
        small = self.ties + self.changes - self.large_rises - self.large_falls
        return small >= ENOUGH_ROWS and small > NEARLY_ALL * (self.ties + self.changes)

    def describe(self) -> str:
        said = f"falls in {self.falls:,} of {self.changes:,} changes within a claim"
        if self.large_falls < self.falls / 2:
            said += f", and in only {self.large_falls:,} by over {_LARGE:.0%}"
        return said
