"""Checking the rows of loss runs, and bringing them to one per claim and valuation."""

import difflib
import unicodedata

import numpy as np
import pandas as pd

from hirem_spark.config.input import Checks, Snapshots
from hirem_spark.development.claim_bucket import INPUT_TOTAL, ClaimBucket
from hirem_spark.development.dated_amounts import (
    MONEY_DECIMALS,
    changes_of,
    claim_and_day,
    running_totals,
)
from hirem_spark.development.repeats import Repeats
from hirem_spark.frames import bare_ids, column, group_codes, same_as_previous, starts_of_runs
from hirem_spark.inputs.columns import INCOMPLETE
from hirem_spark.inputs.findings import dropped_line
from hirem_spark.inputs.labels import Labelling, label_codes
from hirem_spark.inputs.values.days import to_date

# Statuses that are not taken for open without asking, even if `closed` does not list them.
SOUND_CLOSED = ("closed", "settled", "finalised", "finalized", "reclosed")
# The column that numbers the claims or, where a claim is in several segments at once, its parts.
ACCOUNT = "(account)"
# How alike a status and a closed one must be to pass for a slip of the pen: one letter in five.
_MISSPELT = 0.8
# A fall in paid that is smaller than this is left over from subtracting floats.
_FLOAT_DUST = 1e-6


def _plain(status: str) -> str:
    """The status in lower case, with single spaces."""
    words = unicodedata.normalize("NFKC", status).casefold().split()
    return " ".join(words)


def _is_unknown(status: str, spec: Snapshots) -> bool:
    """With no list of open statuses, any that is not closed is open, unless it looks closed."""
    closed = [_plain(listed) for listed in spec.closed]
    if status in closed or status in map(_plain, spec.open):
        return False
    if spec.open:
        return True
    closed_words = (*closed, *SOUND_CLOSED)
    if difflib.get_close_matches(status, closed_words, cutoff=_MISSPELT):
        return True
    return status.split()[0] in closed_words


def _in_latest_valuation(rows: pd.DataFrame) -> np.ndarray:
    latest = rows.groupby(ACCOUNT)["date"].transform("max")
    return (rows["date"] == latest).to_numpy()


class CheckedSnapshots(ClaimBucket):
    """Loss runs after the checks and their treatments.

    `rows` has one row per claim and valuation, in that order, with cumulative amounts.
    """

    # Per level of `status`: whether it is closed, and whether it is under neither list.
    closed_level: np.ndarray
    unknown_level: np.ndarray

    def __init__(
        self, snapshots: pd.DataFrame, spec: Snapshots, checks: Checks, labelling: Labelling
    ) -> None:
        super().__init__(checks)
        # Whether the amounts in hand are still movements.
        self.incremental = spec.amounts == "incremental"
        rows = labelling.label_claims(snapshots)
        rows = self._with_matched_ids(rows)
        rows = self._with_statuses(rows, spec)
        rows[ACCOUNT] = self._accounts(rows)
        # The lines of the reconciliation that do not depend on the evaluation date.
        self.money = {INPUT_TOTAL: self._paid_on(rows)}
        incomplete = rows.pop(INCOMPLETE).to_numpy()
        rows = self._without(rows, incomplete, "missing_values")
        rows = self._one_row_per_valuation(rows)
        self.as_given = rows[[ACCOUNT, "date", "paid"]]
        if self.incremental:
            for name in {"paid", "incurred"} & set(rows):
                rows[name] = running_totals(rows[ACCOUNT].to_numpy(), rows[name].to_numpy())
            self.incremental = False
        self.rows = self._reported_by_first_valuation(rows)

        # Per row.
        is_first = starts_of_runs(self.rows[ACCOUNT].to_numpy())
        self.claim = np.cumsum(is_first) - 1
        self.status = column(self.rows, "status")
        self.day = self.rows["date"].to_numpy()
        self.paid = self.rows["paid"].to_numpy()
        self.key = claim_and_day(self.claim, self.day)
        self.moved = changes_of(self.claim, self.paid)
        # Per claim, its first row. A claim's dates and segment are those of its first valuation.
        self.first = np.flatnonzero(is_first)
        self._check_rows(is_first)

    def _check_rows(self, is_first: np.ndarray) -> None:
        def problem(row: int) -> str:
            status = self.status[row]
            return f"has the status '{status}', which is under neither `closed` nor `open`"

        unknown = self.unknown_level[self.status.codes]
        self.found("unknown_status", self.rows, unknown, self.day, problem)
        self.check_occurrences(self.rows, is_first, self.day)
        filtered = is_first & ~self.rows["included"].to_numpy()
        self.found("filtered", self.rows, filtered, self.day)
        falls = self.moved < -_FLOAT_DUST
        self.found("negative_payments", self.rows.assign(amount=self.moved), falls, self.day)

    def _with_matched_ids(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with one id for each claim.

        A spreadsheet drops leading zeros. Ids that differ in nothing else, and have one report
        date, are one claim's.
        """
        ids = column(rows, "claim_id")
        bare_id, distinct = pd.factorize(bare_ids(ids.categories))
        if len(distinct) == len(bare_id):
            return rows

        day = rows["date"].to_numpy()
        reported = rows["report_date"].to_numpy()
        claim, _ = group_codes([bare_id[ids.codes], reported], len(rows))
        order = np.lexsort((ids.codes, day, claim))
        first_rows = order[starts_of_runs(claim[order])]
        first_id = ids.codes[first_rows][claim]

        # Two ids side by side in one valuation are two claims.
        same_valuation = same_as_previous(claim[order]) & same_as_previous(day[order])
        side_by_side = same_valuation & ~same_as_previous(ids.codes[order])
        is_two_claims = np.isin(claim, claim[order][1:][side_by_side])
        codes = np.where(is_two_claims, ids.codes, first_id)
        self.found("ids_without_zeros", rows, codes != ids.codes, day)
        return rows.assign(claim_id=pd.Categorical.from_codes(codes, dtype=ids.dtype))

    def _with_statuses(self, rows: pd.DataFrame, spec: Snapshots) -> pd.DataFrame:
        """The rows with statuses in one spelling. It sets `closed_level` and `unknown_level`."""
        given = column(rows, "status")
        spellings = pd.Index(map(_plain, given.categories), dtype=object)
        plain = pd.Categorical(spellings)
        unknown = [_is_unknown(level, spec) for level in plain.categories]
        closed = [_plain(listed) for listed in spec.closed]
        self.unknown_level = np.array(unknown, bool)
        self.closed_level = plain.categories.isin(closed)
        if self.checks.unknown_status == "closed":
            self.closed_level |= self.unknown_level
        return rows.assign(status=plain.take(given.codes, allow_fill=True))

    def _accounts(self, rows: pd.DataFrame) -> np.ndarray:
        """Number the rows by claim, or by part of a claim where its parts cannot be added up.

        That is so if they are in different segments, or if the filter keeps only some.
        """
        claim = column(rows, "claim_id").codes.astype(np.int64)
        if self.checks.conflicting_claims != "sum":
            return claim
        label = pd.Series(label_codes(rows))
        valuation = claim_and_day(claim, rows["date"].to_numpy())
        labels_at_once = label.groupby(valuation).transform("nunique")
        is_split = np.isin(claim, claim[labels_at_once > 1])
        part = np.where(is_split, label, 0)
        account, _ = group_codes([claim, part], len(rows))
        return account

    def _counted_money(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's share of all that was paid. Of running totals only a claim's latest counts."""
        paid = rows["paid"].to_numpy()
        if self.incremental:
            return paid
        return paid * _in_latest_valuation(rows)

    def _paid_on(self, rows: pd.DataFrame) -> float:
        return float(self._counted_money(rows).sum())

    def _without(self, rows: pd.DataFrame, dropped: np.ndarray, check: str) -> pd.DataFrame:
        """The other rows. The money of those dropped gets its line in the reconciliation."""
        if not dropped.any():
            return rows
        kept = rows[~dropped].reset_index(drop=True)
        self.money[dropped_line(check)] = self._paid_on(rows) - self._paid_on(kept)
        return kept

    def _one_row_per_valuation(self, rows: pd.DataFrame) -> pd.DataFrame:
        parts = Repeats.find(rows, [ACCOUNT, "date"], "sum")
        if len(parts.chosen) == len(rows):
            return parts.one_row_each(rows)
        if self.incremental or self.checks.conflicting_claims == "sum":
            return self._add_up_parts(rows, parts)
        return self._choose_among_repeats(rows)

    def _choose_among_repeats(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Keep one of each claim's rows in a valuation."""
        day = rows["date"].to_numpy()
        money = self._counted_money(rows)
        repeats = self.find_repeats(rows, [ACCOUNT, "date"], "date", money)
        self.found("duplicate_claims", rows.assign(amount=money), repeats.is_copy, day)
        self.money[dropped_line("duplicate_claims")] = float(money[repeats.is_copy].sum())
        self.money[dropped_line("conflicting_claims")] = float(money[repeats.differs].sum())
        return repeats.one_row_each(rows)

    def _add_up_parts(self, rows: pd.DataFrame, parts: Repeats) -> pd.DataFrame:
        """Add up each claim's rows in a valuation."""
        day = rows["date"].to_numpy()
        money = self._counted_money(rows)
        paid_twice = parts.is_copy & (rows["paid"].to_numpy() != 0)
        self.found("identical_parts", rows.assign(amount=money), paid_twice, day)

        amounts = sorted({"paid", "incurred"} & set(rows))
        # Movements always add up, so their rows conflict only in what else they say.
        compared = rows.drop(columns=amounts) if self.incremental else rows
        repeats = self.find_repeats(compared, [ACCOUNT, "date"], "date", money)
        merged = repeats.one_row_each(rows)
        for name in amounts:
            merged[name] = repeats.add_up(rows[name]).round(MONEY_DECIMALS)
        if self.checks.conflicting_claims == "sum":
            for name in {"occurrence_date", "report_date"} & set(rows):
                merged[name] = repeats.earliest(rows[name])
            merged["status"] = self._status_of_parts(column(rows, "status"), repeats)
        return merged

    def _status_of_parts(self, status: pd.Categorical, repeats: Repeats) -> pd.Categorical:
        """A claim is open if any part is.

        An unknown status comes first among its like, so that it is reported.
        """
        is_known = ~self.unknown_level[status.codes]
        is_closed = self.closed_level[status.codes]
        order = np.lexsort((status.codes, is_known, is_closed, repeats.group))
        deciding_rows = order[starts_of_runs(repeats.group[order])]
        return status[deciding_rows]

    def _reported_by_first_valuation(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows after the treatment of those that are valued before their claim's report."""
        account = rows[ACCOUNT].to_numpy()
        day = rows["date"].to_numpy()
        reported = rows["report_date"].to_numpy()
        before_report = day < reported
        if not (starts_of_runs(account) & before_report).any():
            return rows
        # A later row may have a later report date, as after a reopening. Only the first matter.
        early = pd.Series(before_report).groupby(account).cummin().to_numpy()

        def problem(row: int) -> str:
            return (
                f"is valued on {to_date(day[row])}, before its report_date {to_date(reported[row])}"
            )

        counted = rows.assign(amount=self._counted_money(rows))
        treatment = self.found("valued_before_report", counted, early, day, problem)
        if treatment == "drop":
            return self._without(rows, early, "valued_before_report")
        return rows.assign(report_date=np.where(early, day, reported))
