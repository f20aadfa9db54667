"""Checking the rows of loss runs, and bringing them to one per claim and valuation."""

import difflib
import unicodedata

import numpy as np
import pandas as pd

from hirem_spark.config.input import Input
from hirem_spark.config.source import Snapshots, Source
from hirem_spark.development.claim_bucket import INPUT_TOTAL, ClaimBucket, positions_among
from hirem_spark.development.dated_amounts import (
    MONEY_DECIMALS,
    DatedAmounts,
    changes_of,
    claim_and_day,
    running_totals,
)
from hirem_spark.development.repeats import Repeats
from hirem_spark.errors import InputError
from hirem_spark.frames import (
    bare_ids,
    column,
    concat,
    constant_text,
    ends_of_runs,
    group_codes,
    same_as_previous,
    starts_of_runs,
)
from hirem_spark.inputs.columns import INCOMPLETE
from hirem_spark.inputs.findings import dropped_line
from hirem_spark.inputs.labels import Labelling, has_value, label_codes, label_key
from hirem_spark.inputs.patterns import MISSPELT
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.steps import HALF_A_CENT
from hirem_spark.inputs.values.days import to_date

# The column that numbers the claims or, where a claim is in several segments at once, its parts.
ACCOUNT = "(account)"
# The statuses of rows that have none of their own.
_RESERVED = "with a case reserve"
_UNRESERVED = "without a case reserve"
_GONE = "no longer listed"
# The columns of money that a claim's parts add up in.
_AMOUNTS = ("case_reserve", "incurred", "paid")
# A fall in paid that is smaller than this is left over from subtracting floats.
_FLOAT_DUST = 1e-6


def _plain(status: str) -> str:
    """The status in lower case, with single spaces."""
    words = unicodedata.normalize("NFKC", status).casefold().split()
    return " ".join(words)


def _is_unknown(status: str, spec: Snapshots) -> bool:
    """With no list of open statuses, any that is not closed is open, unless it looks closed."""
    if label_key(status) in map(label_key, [*spec.closed, *spec.open, _GONE]):
        return False
    if spec.open or suggests(status, "closed"):
        return True
    closed = [_plain(listed) for listed in spec.closed]
    is_misspelt = difflib.get_close_matches(status, [*closed, "closed"], cutoff=MISSPELT)
    return bool(is_misspelt) or status.split()[0] in closed


def _in_latest_valuation(rows: pd.DataFrame) -> np.ndarray:
    latest = rows.groupby(ACCOUNT)["date"].transform("max")
    return (rows["date"] == latest).to_numpy()


def _closed_without_a_reserve(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the status that their case reserves show. Without any, all claims are open."""
    if "incurred" not in rows:
        return rows
    is_reserved = np.abs(rows["incurred"] - rows["paid"]).to_numpy() > HALF_A_CENT
    statuses = pd.Index([_UNRESERVED, _RESERVED], dtype=object)
    return rows.assign(status=pd.Categorical.from_codes(is_reserved.astype(np.int8), statuses))


class CheckedSnapshots(ClaimBucket):
    """Loss runs after the checks and their treatments.

    `rows` has one row per claim and valuation, in that order, with cumulative amounts.
    """

    # Per level of `status`: whether it is closed, and whether it is under neither list.
    closed_level: np.ndarray
    unknown_level: np.ndarray

    def __init__(
        self,
        snapshots: pd.DataFrame,
        case_reserves: pd.DataFrame | None,
        spec: Input,
        labelling: Labelling,
    ) -> None:
        super().__init__(spec.checks)
        assert spec.snapshots is not None
        self.source = spec.snapshots
        # Per row with money among those that are added up: its day, and whether it is a copy.
        self.paying_days = np.zeros(0, np.int32)
        self.is_repeat = np.zeros(0, bool)
        # Whether the amounts in hand are still movements.
        self.incremental = self.source.amounts == "incremental"
        rows = labelling.label_claims(snapshots)
        rows = self._with_matched_ids(rows)
        if not self.source.has_status:
            rows["status"] = constant_text(_RESERVED, len(rows))
        rows = self._with_statuses(rows)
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
        if case_reserves is not None and spec.case_reserves:
            rows = self._with_estimates(rows, case_reserves, spec.case_reserves)
        self.is_given_incurred = "incurred" in rows
        if "case_reserve" in rows:
            rows["incurred"] = (rows["paid"] + rows.pop("case_reserve")).round(MONEY_DECIMALS)
        if not self.source.has_status:
            rows = self._with_statuses(_closed_without_a_reserve(rows))
        if self.checks.absent_claims == "close":
            rows = self._with_statuses(self._closed_when_absent(rows))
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

    def _with_statuses(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows with statuses in one spelling. It sets `closed_level` and `unknown_level`."""
        given = column(rows, "status")
        spellings = pd.Index(map(_plain, given.categories), dtype=object)
        plain = pd.Categorical(spellings)
        unknown = [_is_unknown(level, self.source) for level in plain.categories]
        closed = [*self.source.closed, _UNRESERVED, _GONE]
        self.unknown_level = np.array(unknown, bool)
        self.closed_level = has_value(pd.Categorical(plain.categories), closed)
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

    def _after_copies(self, rows: pd.DataFrame, parts: Repeats) -> pd.DataFrame:
        """The rows after the treatment of those that are identical to another part."""
        day = rows["date"].to_numpy()
        has_money = rows["paid"].to_numpy() != 0
        self.paying_days = day[has_money]
        self.is_repeat = parts.is_copy[has_money]
        counted = rows.assign(amount=self._counted_money(rows))

        def problem(row: int) -> str:
            return f"has two identical rows on {to_date(day[row])}"

        self.found("identical_payments", counted, parts.is_copy & has_money, day, problem)
        if self.checks.identical_payments == "drop":
            return self._without(rows, parts.is_copy, "identical_payments")
        return rows

    def _add_up_parts(self, rows: pd.DataFrame, parts: Repeats) -> pd.DataFrame:
        """Add up each claim's rows in a valuation."""
        rows = self._after_copies(rows, parts)
        money = self._counted_money(rows)
        amounts = [name for name in _AMOUNTS if name in rows]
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

    def _with_estimates(
        self, rows: pd.DataFrame, estimates: pd.DataFrame, source: Source
    ) -> pd.DataFrame:
        """The rows with each claim's latest case reserve or incurred from a source of its own."""
        ids = column(rows, "claim_id")
        if len(np.unique(rows[ACCOUNT])) > len(np.unique(ids.codes)):
            raise InputError(
                "The loss runs' claims have parts in several segments, and input.case_reserves "
                "cannot be divided alike. Give the case reserves as a column of the loss runs."
            )
        name = "case_reserve" if "case_reserve" in estimates else "incurred"
        day = estimates["date"].to_numpy()
        claim = positions_among(ids, column(estimates, "claim_id"))

        def problem(row: int) -> str:
            return f"has a case reserve on {to_date(day[row])}, but is in no loss run"

        self.found("payments_without_claim", estimates, claim < 0, day, problem)
        linked = estimates.assign(claim=ids.codes[claim])[claim >= 0].reset_index(drop=True)
        linked, balances = self.balances(linked, "claim", name, source)
        dated = DatedAmounts(linked["claim"].to_numpy(), linked["date"].to_numpy(), balances)
        latest = dated.latest(ids.codes, rows["date"].to_numpy())
        without_any = rows["paid"] if name == "incurred" else 0.0
        rows = rows.drop(columns=["case_reserve", "incurred"], errors="ignore")
        return rows.assign(**{name: np.where(np.isnan(latest), without_any, latest)})

    def _closed_when_absent(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows, and one more that closes each open claim where a valuation first lacks it."""
        account = rows[ACCOUNT].to_numpy()
        valuations, position = np.unique(rows["date"].to_numpy(), return_inverse=True)
        next_position = np.where(ends_of_runs(account), len(valuations), np.roll(position, -1))
        is_open = ~self.closed_level[column(rows, "status").codes]
        drops_out = is_open & (next_position > position + 1)
        gone = rows[drops_out].assign(date=valuations[position[drops_out] + 1])
        gone["status"] = constant_text(_GONE, len(gone))
        self.found("absent_claims", gone, np.ones(len(gone), bool), gone["date"].to_numpy())
        return concat([rows, gone]).sort_values([ACCOUNT, "date"], ignore_index=True)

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
