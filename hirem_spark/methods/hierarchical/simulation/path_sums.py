"""Where a projection's results are added up."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np
import pandas as pd

from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column, group_codes, starts_of_runs
from hirem_spark.methods.hierarchical.simulation.outlook import ACCIDENT_YEAR, Outlook

_ALL_PATHS = slice(None)
# Each part of a source's number stays below this.
_PLACES = 2**16


class Sum(IntEnum):
    """What is added up."""

    # Money, in the development periods that the fit has seen and after them.
    PAID = auto()
    PAID_IN_TAIL = auto()
    # Of reported claims.
    PAYMENTS = auto()
    OPEN_CLAIMS = auto()
    SETTLEMENTS = auto()
    # The number of unreported claims.
    ARRIVALS = auto()
    # For the warnings: money in thin or unobserved periods, and claims that never close.
    THIN = auto()
    LEFT_OPEN = auto()


MONEY = (Sum.PAID, Sum.PAID_IN_TAIL)
# Those whose paths are kept by accident year and period, and those whose paths are kept at all.
BY_YEAR = (*MONEY, Sum.ARRIVALS)
WITH_PATHS = (*BY_YEAR, Sum.PAYMENTS, Sum.OPEN_CLAIMS)


def source_by_origin(kind: Sum, origin: np.ndarray) -> np.ndarray:
    """Number the sums by reporting period, alike in every task."""
    return np.asarray(-(kind * _PLACES + origin.astype(np.int64)))


def source_by_year(
    kind: Sum, unreported: Column, year: np.ndarray, period: np.ndarray
) -> np.ndarray:
    """Number the sums by accident year and future period, alike in every task."""
    of_status = 2 * kind + np.asarray(unreported, np.int64)
    return np.asarray((of_status * _PLACES + year.astype(np.int64)) * _PLACES + period)


def _added_by(keys: np.ndarray, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each key, with the sum of its rows of `values`."""
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(starts_of_runs(keys[order]))
    return zip(keys[order[starts]].tolist(), np.add.reduceat(values[order], starts), strict=True)


@dataclass
class StepSums:
    """What happens in one step. Each array is [state or group of claims, path]."""

    # The claims with a positive net payment.
    payments: np.ndarray
    open_at_start: np.ndarray
    open_at_end: np.ndarray
    money: np.ndarray


class PathSums:
    """Sums per group of claims and path, for reported claims or for unreported ones.

    A group's claims share their steps to go, reporting period and accident year. Groups are
    numbered so that those with the most steps come first. `solid` is the last development period
    that is not thin.
    """

    def __init__(
        self, outlook: Outlook, states: Mapping[str, Column], paths: int, solid: int
    ) -> None:
        self.outlook = outlook
        self.paths = paths
        self.solid = solid
        self.unreported = EXPECTED in states

        # Per claim.
        self.steps = outlook.steps_of(states)
        claims = len(self.steps)
        accident_year = states.get(ACCIDENT_YEAR, np.zeros(claims, np.int32))
        self.group, member = group_codes([-self.steps, states["rep_period"], accident_year], claims)
        # Each claim's reserve, summed over the paths.
        self.by_claim = np.zeros(claims)

        # Per group.
        groups = len(member)
        self._dev = states["dev"][member]
        self._lag = outlook.lag(states)[member]
        self._origin = states["rep_period"][member]
        self._year = accident_year[member]

        # By source: [path].
        self._by_year: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(paths))
        # By kind: [group, path].
        self._totals: dict[Sum, np.ndarray] = defaultdict(lambda: np.zeros((groups, paths)))
        # By kind and step: [group], summed over the paths. NaN for a group that takes no such step.
        self._cells: dict[tuple[Sum, int], np.ndarray] = defaultdict(
            lambda: np.full(groups, np.nan)
        )

    def add_step(
        self, step: int, groups: np.ndarray, sums: StepSums, paths: slice = _ALL_PATHS
    ) -> None:
        """Add what happened to some groups in one step."""
        dev = self._dev[groups] + step
        in_tail = dev > self.outlook.observed
        self._add(Sum.PAID, step, groups[~in_tail], sums.money[~in_tail], paths)
        self._add(Sum.PAID_IN_TAIL, step, groups[in_tail], sums.money[in_tail], paths)
        is_thin = dev > self.solid
        self._add(Sum.THIN, step, groups[is_thin], sums.money[is_thin], paths)
        is_last = dev == self.outlook.max_development
        self._add(Sum.LEFT_OPEN, step, groups[is_last], sums.open_at_end[is_last], paths)
        if not self.unreported:
            self._add(Sum.PAYMENTS, step, groups, sums.payments, paths)
            self._add(Sum.OPEN_CLAIMS, step, groups, sums.open_at_start, paths)
            self._add(Sum.SETTLEMENTS, step, groups, sums.open_at_start - sums.open_at_end, paths)

    def add_arrivals(
        self, groups: np.ndarray, claims: np.ndarray, paths: slice = _ALL_PATHS
    ) -> None:
        """Add the number [group, path] of unreported claims."""
        self._add(Sum.ARRIVALS, 0, groups, claims, paths)

    def add_overdue(self, states: Mapping[str, Column]) -> None:
        """Count as left open the open claims that are already past `max_development`."""
        overdue = (states["open"] == 1) & (states["dev"] > self.outlook.max_development)
        by_group = np.bincount(self.group, overdue, len(self._dev))
        on_every_path = self.paths * by_group[:, None]
        self._add(Sum.LEFT_OPEN, 0, np.arange(len(by_group)), on_every_path, _ALL_PATHS)

    def _add(
        self, kind: Sum, step: int, groups: np.ndarray, values: np.ndarray, paths: slice
    ) -> None:
        if not len(groups):
            return
        cells = self._cells[kind, step]
        cells[groups] = np.nan_to_num(cells[groups]) + values.sum(axis=1)
        # Who starts the first future period open is known, so it has no paths.
        if kind not in WITH_PATHS or (kind is Sum.OPEN_CLAIMS and step == 0):
            return
        self._totals[kind][groups, paths] += values
        if kind in BY_YEAR:
            period = self._lag[groups] + step + 1
            sources = source_by_year(kind, self.unreported, self._year[groups], period)
            for source, outcomes in _added_by(sources, values):
                self._by_year[source][paths] += outcomes

    def cells(self) -> pd.DataFrame:
        """The `value` of each `kind, origin, year, period`, summed over the paths."""
        values = np.reshape(list(self._cells.values()), (len(self._cells), len(self._dev)))
        kind, step = np.reshape(list(self._cells), (-1, 2)).astype(int).T
        row, group = np.nonzero(~np.isnan(values))
        columns = {
            "kind": kind[row],
            "origin": self._origin[group].astype(int),
            "year": self._year[group].astype(int),
            "period": self._lag[group] + step[row] + 1,
            "value": values[row, group],
        }
        return pd.DataFrame(columns)

    def sources(self) -> dict[int, np.ndarray]:
        """The outcome of each source, path by path."""
        sources = dict(self._by_year)
        for kind, totals in self._totals.items():
            sources.update(_added_by(source_by_origin(kind, self._origin), totals))
        return sources
