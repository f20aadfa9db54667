"""Development from loss runs: each claim's cumulative paid and status at a series of valuations."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.book import (
    MONEY_DECIMALS,
    Book,
    Grid,
    count_odd_dates,
    covariates,
    differing_column,
    distinct_rows,
)
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.frames import column
from hirem_spark.inputs.values import to_date


class LossRuns(Book):
    def __init__(self, snapshots: pd.DataFrame, closed: Sequence[str]) -> None:
        super().__init__()
        self.rows, repeated = distinct_rows(snapshots, ["claim_id", "date"])
        ids, self.status = column(self.rows, "claim_id"), column(self.rows, "status")
        self.day, self.paid = self.rows["date"].to_numpy(), self.rows["paid"].to_numpy()
        reported = self.rows["report_date"].to_numpy()
        self.closed_level = np.isin(
            [level.casefold() for level in self.status.categories],
            [level.strip().casefold() for level in closed],
        )
        # A claim's dates and segment are those of its first valuation.
        self.first = np.flatnonzero(np.diff(ids.codes, prepend=-1))
        self.key = (ids.codes.astype(np.int64) << 32) + self.day
        self.fault(
            repeated,
            self.day,
            lambda row: (
                f"Claim '{ids[row]}' has two rows for {to_date(self.day[row])} that differ in "
                f"{differing_column(self.rows, row)}. Keep one row per claim and valuation."
            ),
        )
        self.fault(
            reported > self.day,
            self.day,
            lambda row: (
                f"Claim '{ids[row]}' is valued on {to_date(self.day[row])}, before its report on "
                f"{to_date(reported[row])}. Correct one of the dates."
            ),
        )

    def _known(self, evaluation_day: int) -> np.ndarray:
        """The first row of each claim that has appeared by the day."""
        return self.first[(self.day[self.first] <= evaluation_day) & self.rows["included"].to_numpy()[self.first]]

    def _latest(self, first: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        """The claim's last row on or before the day; below `first` if it has not appeared yet."""
        return np.searchsorted(self.key, self.key[first] - self.day[first] + day, side="right") - 1

    def develop(self, calendar: Calendar, last: int, findings: Counter[str]) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.refuse_faults(ends[last])
        first = self._known(ends[calendar.periods])
        grid = Grid(np.searchsorted(ends, self.rows["report_date"].to_numpy()[first]), last + 1)
        self._count(first, grid, ends[: calendar.periods + 1], findings)

        at_end = self._latest(first[grid.claim], ends[np.minimum(grid.period, last)])
        appeared = at_end >= first[grid.claim]
        paid = np.where(appeared, self.paid[at_end], 0.0)
        closed = appeared & self.closed_level[self.status.codes[at_end]]
        was_open = ~grid.previous(closed, False)
        at_start = np.maximum(grid.previous(at_end, first), first[grid.claim])

        columns = grid.keys(self.rows, first) | covariates(self.rows, at_start)
        columns |= grid.date_covariates(self.rows, first, ends)
        if "incurred" in self.rows:
            columns["case_reserve"] = (self.rows["incurred"].to_numpy() - self.paid)[at_start].round(MONEY_DECIMALS)
        outcomes = {
            "open": was_open.astype(np.int8),
            "settlement": (was_open & closed).astype(np.int8),
            "reopening": (~was_open & ~closed).astype(np.int8),
            "net_paid": (paid - grid.previous(paid, 0.0)).round(MONEY_DECIMALS),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def _count(self, first: np.ndarray, grid: Grid, ends: np.ndarray, findings: Counter[str]) -> None:
        count_odd_dates(self.rows, first, findings)
        findings["Claims left out by input.filter"] += int((self.day[self.first] <= ends[-1]).sum()) - len(first)
        late = self.day[first] > ends[grid.first]
        findings["Claims that first appear after their reporting period, open and unpaid until then"] += int(late.sum())
        latest = np.bincount(self.status.codes[self._latest(first, ends[-1])], minlength=len(self.closed_level))
        for level, closed, count in zip(self.status.categories, self.closed_level, latest, strict=True):
            findings[f"Claims with status '{level}', read as {'closed' if closed else 'open'}"] += int(count)

    def paid_after(self, calendar: Calendar, as_of: int) -> pd.DataFrame:
        evaluation_day = calendar.end_days(calendar.periods)[-1]
        first = self._known(evaluation_day)
        later = self.paid[self._latest(first, as_of)] - self.paid[self._latest(first, evaluation_day)]
        return pd.DataFrame({"segment": column(self.rows, "segment")[first], "amount": later})


def refuse_unvalued_periods(calendar: Calendar, last: int, valuations: np.ndarray) -> None:
    """Without a valuation at each period's end, payments would land in the wrong period."""
    missing = np.setdiff1d(calendar.end_days(last)[1:], valuations)
    if not len(missing):
        return
    if missing[0] < valuations.min() and missing[-1] < valuations.min():
        raise InputError(
            f"The first valuation is on {to_date(valuations.min())}, but some claims were reported by "
            f"{to_date(missing[-1])}, so their development before it is unknown. Add the earlier valuations, "
            "or remove those claims."
        )
    working = []
    for day in valuations:
        ends = Calendar.covering(to_date(valuations.min()), to_date(day), calendar.period)
        if np.isin(ends.end_days(ends.periods)[1:], valuations).all() and ends.periods > 1:
            working.append(str(ends.evaluation))
    remedy = f"Evaluation dates that work: {', '.join(working[-6:])}." if working else "Add the missing valuations."
    if MONTHS[calendar.period] < 12:
        remedy += " A longer `period` may work too."
    raise InputError(
        f"The snapshots have no valuation on {to_date(missing[-1])}, which ends a {calendar.period} "
        f"counted from {calendar.evaluation}. {remedy}"
    )
