"""Development from loss runs: each claim's cumulative paid and status at a series of valuations."""

import difflib
import unicodedata

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.schema import Checks, Snapshots
from hirem_spark.development.book import (
    INPUT_TOTAL,
    MONEY_DECIMALS,
    Book,
    Grid,
    Movements,
    case_reserve_columns,
    claim_days,
    covariates,
    split_money,
    where,
)
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.frames import column, group_codes
from hirem_spark.inputs.days import to_date
from hirem_spark.inputs.findings import Findings

SOUND_CLOSED = ("closed", "settled", "finalised", "finalized", "reclosed")


def _plain(status: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", status).casefold().split())


def _is_unknown(status: str, spec: Snapshots) -> bool:
    """With no list of open statuses, any that is not closed is open, unless it looks closed."""
    closed, listed_open = list(map(_plain, spec.closed)), list(map(_plain, spec.open))
    if status in (*closed, *listed_open):
        return False
    words = (*closed, *SOUND_CLOSED)
    return bool(listed_open or difflib.get_close_matches(status, words, cutoff=0.8) or status.split()[0] in words)


class LossRuns(Book):
    def __init__(self, snapshots: pd.DataFrame, spec: Snapshots, checks: Checks) -> None:
        super().__init__(checks)
        snapshots, status = self._with_matched_ids(snapshots), column(snapshots, "status")
        plain = pd.Categorical(pd.Index(map(_plain, status.categories), dtype=object))
        self.rows, _ = self.one_row_per(["claim_id", "date"], snapshots.assign(status=plain[status.codes]), "date")
        ids, self.status = column(self.rows, "claim_id"), column(self.rows, "status")
        self.day, self.paid = self.rows["date"].to_numpy(), self.rows["paid"].to_numpy()
        # A claim's dates and segment are those of its first valuation.
        is_first = np.diff(ids.codes, prepend=-1) != 0
        self.first, self.claim = np.flatnonzero(is_first), np.cumsum(is_first) - 1
        self.key = (ids.codes.astype(np.int64) << 32) + self.day
        self.moved = np.where(is_first, self.paid, np.diff(self.paid, prepend=0))

        unknown = np.array([_is_unknown(level, spec) for level in self.status.categories], bool)
        treatment = self.found(
            "unknown_status",
            self.rows,
            unknown[self.status.codes],
            self.day,
            lambda row: f"has the status '{self.status[row]}', which is under neither `closed` nor `open`",
        )
        self.closed_level = self.status.categories.isin(list(map(_plain, spec.closed))) | (
            unknown & (treatment == "closed")
        )
        self.check_occurrences(self.rows, is_first, self.day)
        self.found("filtered", self.rows, is_first & ~self.rows["included"].to_numpy(), self.day)
        self.found("negative_payments", self.rows.assign(amount=self.moved), self.moved < -1e-6, self.day)

    def _with_matched_ids(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A spreadsheet drops leading zeros. Ids that differ in nothing else, with one report date, are one claim's."""
        ids, day = column(rows, "claim_id"), rows["date"].to_numpy()
        bare, distinct = pd.factorize(ids.categories.str.lstrip("0"))
        if len(distinct) == len(bare):
            return rows
        claim = group_codes([bare[ids.codes], rows["report_date"].to_numpy()], len(rows))[0]
        order = np.lexsort((ids.codes, day, claim))
        first_id = ids.codes[order[np.diff(claim[order], prepend=-1) != 0]][claim]
        # Two ids side by side in one valuation are two claims.
        side_by_side = (np.diff(claim[order]) == 0) & (np.diff(day[order]) == 0) & (np.diff(ids.codes[order]) != 0)
        codes = np.where(np.isin(claim, claim[order][1:][side_by_side]), ids.codes, first_id)
        self.found("ids_without_zeros", rows, codes != ids.codes, day)
        return rows.assign(claim_id=pd.Categorical.from_codes(codes, dtype=ids.dtype))

    def _latest(self, first: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        """The claim's last row on or before the day; below `first` if it has not appeared yet."""
        return np.searchsorted(self.key, self.key[first] - self.day[first] + day, side="right") - 1

    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.report(ends[last], findings)
        first = self.first[
            (self.day[self.first] <= ends[calendar.periods]) & self.rows["included"].to_numpy()[self.first]
        ]
        reported = self.rows["report_date"].to_numpy()[first]
        for row in first[reported > self.day[first]]:
            raise InputError(
                f"{where(self.rows, row)}: claim '{self.rows['claim_id'].iloc[row]}' is valued on "
                f"{to_date(self.day[row])}, before its report_date {to_date(self.rows['report_date'].iloc[row])}. "
                "Correct one of the dates."
            )
        grid = Grid(np.searchsorted(ends, reported), last + 1)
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
            outstanding = self.rows["incurred"].to_numpy() - self.paid
            first_seen = outstanding[first] * appeared[grid.start]
            columns |= case_reserve_columns(grid, outstanding[at_end] * appeared, first_seen, ~closed)
        outcomes = {
            "open": was_open.astype(np.int8),
            "settlement": (was_open & closed).astype(np.int8),
            "reopening": (~was_open & ~closed).astype(np.int8),
            "net_paid": (paid - grid.previous(paid, 0.0)).round(MONEY_DECIMALS),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def _count(self, first: np.ndarray, grid: Grid, ends: np.ndarray, findings: Findings) -> None:
        ids, latest = column(self.rows, "claim_id"), self._latest(first, ends[-1])
        findings.add_rows("late_claims", first[self.day[first] > ends[grid.first]], ids)
        status = self.status.codes[latest]
        findings.add_rows("absent_claims", latest[(self.day[latest] < ends[-1]) & ~self.closed_level[status]], ids)
        for code, count in enumerate(np.bincount(status)):
            reading = "closed" if self.closed_level[code] else "open"
            findings.add("statuses", count, examples=[f"'{self.status.categories[code]}' is {reading}"])

    def movements(self) -> Movements:
        claims = claim_days(self.rows.take(self.first), self.day[self.first])
        return Movements(claims, self.claim, self.day, self.moved)

    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        latest = self.paid[self._latest(self.first, 2**30)]
        return {INPUT_TOTAL: float(latest.sum())} | split_money(self.movements(), calendar.evaluation_day)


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
