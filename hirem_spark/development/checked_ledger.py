"""Checking a ledger's rows, and linking its payments and case reserves to its claims."""

import numpy as np
import pandas as pd

from hirem_spark.config.input import Input
from hirem_spark.development.claim_bucket import INPUT_TOTAL, ClaimBucket, positions_among, where
from hirem_spark.development.dated_amounts import (
    MONEY_DECIMALS,
    DatedAmounts,
    by_claim_and_day,
    changes_of,
    claim_and_day,
    fixed_order,
    running_totals,
)
from hirem_spark.development.repeats import Repeats
from hirem_spark.errors import InputError
from hirem_spark.frames import (
    column,
    ends_of_runs,
    group_codes,
    same_as_previous,
    starts_of_runs,
)
from hirem_spark.inputs.columns import FILE, LABEL, ROW
from hirem_spark.inputs.findings import dropped_line
from hirem_spark.inputs.labels import Labelling, label_codes
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.values.days import NEVER, to_date

# A line of the reconciliation.
_FILTERED_PAYMENTS = "Payments left out by input.filter"


class CheckedLedger(ClaimBucket):
    """A ledger's claims, payments and case reserves, after the checks and their treatments.

    `flat` means that claims and payments share one file, so repeated claims are not reported.
    """

    # One row per claim or, where segments split claims, per part of a claim.
    claims: pd.DataFrame
    # Each claim's days.
    reported: np.ndarray
    settled: np.ndarray
    # The payments by account, before any treatment.
    as_given: DatedAmounts
    # Per payment that is not zero: its day, and whether it repeats another.
    paying_days: np.ndarray
    is_repeat: np.ndarray

    def __init__(
        self,
        claims: pd.DataFrame,
        payments: pd.DataFrame,
        case_reserves: pd.DataFrame | None,
        spec: Input,
        labelling: Labelling,
        flat: bool,
    ) -> None:
        super().__init__(spec.checks)
        self.spec = spec
        self.labelling = labelling
        # The lines of the reconciliation that do not depend on the evaluation date.
        self.money: dict[str, float] = {}
        self._take_claims(labelling.label_claims(claims), flat)
        self.payments = self._take_payments(payments)
        self.estimates = None
        self.estimates_are_incurred = False
        if case_reserves is not None:
            self.estimates_are_incurred = "case_reserve" not in case_reserves
            self.estimates = self._take_estimates(case_reserves)
        if labelling.parts:
            self.claims = labelling.split_claims(self.claims)
            self.reported = np.repeat(self.reported, len(labelling.parts))
            self.settled = np.repeat(self.settled, len(labelling.parts))

    def _take_claims(self, rows: pd.DataFrame, flat: bool) -> None:
        """Set `claims`, `reported` and `settled`."""
        repeats = self.find_repeats(rows, ["claim_id"], "report_date")
        if not flat:
            self.found("duplicate_claims", rows, repeats.is_copy, rows["report_date"].to_numpy())
        self.claims = repeats.one_row_each(rows)
        if self.checks.conflicting_claims == "sum":
            # A claim begins with its first part, and is open while any is.
            for name in {"occurrence_date", "report_date"} & set(rows):
                self.claims[name] = repeats.earliest(rows[name])
            self.claims["settlement_date"] = repeats.latest(rows["settlement_date"])
            _refuse_parts_in_other_segments(rows, repeats)

        self.reported = self.claims["report_date"].to_numpy()
        self.check_occurrences(self.claims, True, self.reported)
        filtered = ~self.claims["included"].to_numpy()
        self.found("filtered", self.claims, filtered, self.reported)
        self.settled = self._settlement_days()

    def _settlement_days(self) -> np.ndarray:
        """Each claim's day of settlement, which is never before its report."""
        reported = self.reported
        settled = self.claims["settlement_date"].to_numpy()

        def problem(row: int) -> str:
            return (
                f"has the settlement_date {to_date(settled[row])}, "
                f"before its report on {to_date(reported[row])}"
            )

        early = settled < reported
        treatment = self.found("settlement_before_report", self.claims, early, reported, problem)
        corrected = NEVER if treatment == "open" else reported
        return np.where(early, corrected, settled)

    def _claims_of(self, rows: pd.DataFrame) -> np.ndarray:
        """Each row's position among the claims, or -1."""
        ids = column(self.claims, "claim_id")
        theirs = column(rows, "claim_id")
        claim = positions_among(ids, theirs)
        is_spelt_otherwise = ids.categories.get_indexer(theirs.categories)[theirs.codes] < 0
        matched = is_spelt_otherwise & (claim >= 0)
        self.found("ids_without_zeros", rows, matched, rows["date"].to_numpy())
        return claim

    def _report_unlinked(self, rows: pd.DataFrame, claim: np.ndarray, has: str) -> None:
        day = rows["date"].to_numpy()

        def problem(row: int) -> str:
            return f"{has} on {to_date(day[row])}, but its claim_id is not among the claims"

        self.found("payments_without_claim", rows, claim < 0, day, problem)

    def _accounts(self, rows: pd.DataFrame, claim: np.ndarray) -> np.ndarray:
        """Number the rows by claim and kind of payment. A running total runs within one account."""
        id_codes = column(rows, "claim_id").codes.astype(np.int64)
        # Ids without a claim are numbered after the claims.
        owner = np.where(claim >= 0, claim, len(self.claims) + id_codes)
        if not self.labelling.of_payments:
            return owner
        kinds = [column(rows, LABEL + name) for name in self.labelling.of_payments]
        account, _ = group_codes([owner, *kinds], len(rows))
        return account

    def _claim_or_part(self, rows: pd.DataFrame, claim: np.ndarray) -> np.ndarray:
        """Give each row's position among the claims once they are split into parts, or -1."""
        if not self.labelling.parts:
            return claim
        part = self.labelling.part_of(rows)
        position = claim * len(self.labelling.parts) + part
        return np.where((claim >= 0) & (part >= 0), position, -1)

    def _take_payments(self, rows: pd.DataFrame) -> DatedAmounts:
        """The payments that count, as movements, none of them dated before its claim's report."""
        day = rows["date"].to_numpy()
        given = rows["amount"].to_numpy()
        claim = self._claims_of(rows)
        account = self._accounts(rows, claim)
        order = fixed_order(account, day, given)
        self.as_given = DatedAmounts(account, day, given).take(order)

        if self.spec.payments and self.spec.payments.amounts == "cumulative":
            rows = rows.assign(amount=self._differences(rows, account, order))
            self.money[INPUT_TOTAL] = float(rows["amount"].sum() - given.sum())
            is_payment = rows["amount"].to_numpy() != 0
            repeated = np.zeros(len(rows), bool)
        else:
            is_payment = np.ones(len(rows), bool)
            repeated = self._identical_payments(rows, account, order, claim >= 0)

        has_money = rows["amount"].to_numpy() != 0
        self.paying_days = day[has_money]
        self.is_repeat = repeated[has_money]

        # A payment without a claim is never early, and never late.
        reported = np.append(self.reported, -NEVER)[claim]
        settled = np.append(self.settled, NEVER)[claim]
        kept = self._kept_payments(rows, claim, reported, is_payment, repeated)
        amount = rows["amount"].to_numpy()
        self.found("payments_after_settlement", rows, kept & (day > settled), day)
        self.found("negative_payments", rows, kept & (amount < 0), day)

        owner = self._claim_or_part(rows, claim)
        if self.labelling.of_payments:
            order = fixed_order(owner, day, amount)
        payments = DatedAmounts(owner, np.maximum(day, reported), amount)
        return payments.take(order[kept[order]])

    def _kept_payments(
        self,
        rows: pd.DataFrame,
        claim: np.ndarray,
        reported: np.ndarray,
        is_payment: np.ndarray,
        repeated: np.ndarray,
    ) -> np.ndarray:
        """Which rows are payments that count. The others' money goes to the reconciliation."""
        day = rows["date"].to_numpy()
        amount = rows["amount"].to_numpy()
        self._report_unlinked(rows, claim, "has a payment")
        wanted = self.labelling.kept_payments(rows)
        self.found("filtered_payments", rows, is_payment & ~wanted, day)

        def problem(row: int) -> str:
            return (
                f"has a payment with the date {to_date(day[row])}, "
                f"before its report on {to_date(reported[row])}"
            )

        early = is_payment & wanted & (day < reported)
        drops_early = self.found("payments_before_report", rows, early, reported, problem) == "drop"
        drops_repeats = self.checks.identical_payments == "drop"
        dropped = {
            dropped_line("payments_without_claim"): claim < 0,
            _FILTERED_PAYMENTS: ~wanted,
            dropped_line("identical_payments"): repeated & drops_repeats,
            dropped_line("payments_before_report"): early & drops_early,
        }
        # A payment counts on the first line that drops it.
        kept = is_payment
        for line, marked in dropped.items():
            self.money[line] = float(amount[marked & kept].sum())
            kept = kept & ~marked
        return kept

    def _differences(
        self, rows: pd.DataFrame, account: np.ndarray, order: np.ndarray
    ) -> np.ndarray:
        """The movements of running totals. Each day's is on the day's last row."""
        day = rows["date"].to_numpy()
        given = rows["amount"].to_numpy()
        treatment = self.checks.conflicting_claims
        if treatment == "stop":
            self._find_unordered_totals(rows, account, order)
            treatment = self.checks.same_day_totals
        if treatment in ("keep_first", "keep_last"):
            # Put the row to keep last within its day.
            file_order = np.lexsort((rows[ROW].to_numpy(), column(rows, FILE).codes))
            if treatment == "keep_first":
                file_order = file_order[::-1]
            order = by_claim_and_day(file_order, account, day)

        key = claim_and_day(account, day)[order]
        last_rows = order[ends_of_runs(key)]
        day_of_row = np.cumsum(starts_of_runs(key)) - 1
        totals = given[last_rows]
        if treatment == "sum":
            totals = np.bincount(day_of_row, given[order])

        moved = np.zeros(len(rows))
        moved[last_rows] = changes_of(account[last_rows], totals)
        return moved.round(MONEY_DECIMALS)

    def _find_unordered_totals(
        self, rows: pd.DataFrame, account: np.ndarray, order: np.ndarray
    ) -> None:
        """Find the days with several running totals, of which the largest may not be the last."""
        day = rows["date"].to_numpy()
        given = DatedAmounts(account, day, rows["amount"].to_numpy()).take(order)
        in_doubt = np.zeros(len(rows), bool)
        in_doubt[order] = _may_have_fallen(given) | _falls_in_the_file(rows, order, given)

        def problem(row: int) -> str:
            return (
                f"has several running totals on {to_date(day[row])}, and the largest may not be "
                "the last, as when a payment is reversed. If each kind of payment has its own "
                "total, name the column of kinds in segment_by or input.filter"
            )

        self.found("same_day_totals", rows.drop(columns="amount"), in_doubt, day, problem)

    def _identical_payments(
        self, rows: pd.DataFrame, account: np.ndarray, order: np.ndarray, linked: np.ndarray
    ) -> np.ndarray:
        """Which rows repeat another's claim, date and amount."""
        day = rows["date"].to_numpy()
        amount = rows["amount"].to_numpy()
        same = same_as_previous(account[order])
        same &= same_as_previous(day[order])
        same &= same_as_previous(amount[order])
        # The row that each row repeats, or -1.
        twin = np.full(len(day), -1)
        twin[order[1:][same]] = order[:-1][same]
        repeated = (twin >= 0) & linked & (amount != 0)

        # Two equal payments in one file may well be real. In two text files, the exports
        # probably overlap.
        file = column(rows, FILE)
        is_parquet = file.categories.str.contains(r"\.(?:parquet|pq)$")
        in_other_file = file.codes != file.codes[twin]
        overlap = repeated & in_other_file & ~is_parquet[file.codes]

        def problem(row: int) -> str:
            return (
                f"has the payment of {amount[row]:,.2f} on {to_date(day[row])} "
                f"also at {where(rows, twin[row])}"
            )

        chosen = self.checks.identical_payments
        self.found("identical_payments", rows, overlap, day, problem, chosen or "stop")
        self.found("identical_payments", rows, repeated & ~overlap, day, problem, chosen or "keep")
        return repeated

    def _take_estimates(self, rows: pd.DataFrame) -> DatedAmounts:
        """Each claim's case reserve, or incurred amount, on each day that has one."""
        assert self.spec.case_reserves is not None
        name = "incurred" if self.estimates_are_incurred else "case_reserve"
        claim = self._claims_of(rows)
        self._report_unlinked(rows, claim, "has a case reserve")
        account = self._accounts(rows, claim)
        owner = self._claim_or_part(rows, claim)
        kept = (owner >= 0) & self.labelling.kept_payments(rows)
        rows = rows.assign(account=account, claim=owner)
        rows = rows[kept].reset_index(drop=True)

        estimates, balances = self.balances(rows, "account", name, self.spec.case_reserves)
        dated = DatedAmounts(estimates["claim"].to_numpy(), estimates["date"].to_numpy(), balances)
        if not self.labelling.of_payments:
            return dated
        return _over_accounts(dated, estimates["account"].to_numpy())


def _may_have_fallen(totals: DatedAmounts) -> np.ndarray:
    """Mark the running totals that are below their day's largest, and yet are no step up to it.

    Such a one does not exceed the total before it, or the next day's is below that largest too.
    The rows are sorted by account, day and amount.
    """
    key = claim_and_day(totals.claim, totals.day)
    last_of_day = np.flatnonzero(ends_of_runs(key))[np.cumsum(starts_of_runs(key)) - 1]
    changes = changes_of(totals.claim, totals.amount)
    falls = (changes < 0) & ~starts_of_runs(totals.claim)
    falls_next = np.append(falls, False)[last_of_day + 1]
    return (totals.amount < totals.amount[last_of_day]) & ((changes <= 0) | falls_next)


def _falls_in_the_file(rows: pd.DataFrame, order: np.ndarray, totals: DatedAmounts) -> np.ndarray:
    """Mark the running totals that a file in order of time has before a smaller one of their day.

    `order` gives the row of each of the totals.
    """
    number = rows[ROW].to_numpy()[order]
    position = claim_and_day(column(rows, FILE).codes[order], number)
    forwards = np.sign(np.diff(position))
    same_account = same_as_previous(totals.claim)
    same_day = same_account & same_as_previous(totals.day)
    marks = np.zeros(len(order), bool)
    between_days = forwards[same_account & ~same_day]
    # A file may have the newest first. One in no order says nothing.
    direction = np.sign(between_days.sum()) or 1
    if number.all() and (between_days == direction).sum() >= NEARLY_ALL * len(between_days):
        marks[1:] = same_day & ~same_as_previous(totals.amount) & (forwards != direction)
    return marks


def _refuse_parts_in_other_segments(rows: pd.DataFrame, repeats: Repeats) -> None:
    labels = label_codes(rows)
    label_of_claim = labels[repeats.chosen]
    differs = labels != label_of_claim[repeats.group]
    if not differs.any():
        return
    row = int(differs.argmax())
    raise InputError(
        f"{where(rows, row)}: the parts of claim '{rows['claim_id'].iloc[row]}' differ in a "
        "column of segment_by or input.filter, and the payments do not say which part they are "
        "for. Leave that column out, or set input.checks.conflicting_claims to keep_first or "
        "keep_last to give the claim one value."
    )


def _over_accounts(estimates: DatedAmounts, account: np.ndarray) -> DatedAmounts:
    """Each claim's balance over all its accounts, each of which stands until its next estimate."""
    changes = changes_of(account, estimates.amount)
    order = fixed_order(estimates.claim, estimates.day, changes)
    claim = estimates.claim[order]
    day = estimates.day[order]
    balances = DatedAmounts(claim, day, running_totals(claim, changes[order]))
    closes_day = ends_of_runs(claim_and_day(claim, day))
    return balances.take(closes_day)
