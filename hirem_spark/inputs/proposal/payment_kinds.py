"""Ledgers whose rows are not all payments: a column says what kind each row is."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.inputs.kinds_of_money import no_payments_among, recoveries_among
from hirem_spark.inputs.patterns import ENOUGH_ROWS, NEARLY_ALL
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.draft import Draft, Setting, quoted
from hirem_spark.inputs.proposal.fields import Field, share
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.steps import HALF_A_CENT

# A ledger has a handful of kinds of transaction.
_MOST_KINDS = 12
# Estimates are set in tens at least, while invoices have cents.
_ROUND_TO = 10


def _totals(field: Field, amounts: np.ndarray) -> dict[str, float]:
    """Each of the column's values, with the sum of its rows' amounts."""
    return dict(pd.Series(amounts).groupby(field.text, observed=True).sum().items())


def _listed(totals: dict[str, float]) -> str:
    return "; ".join(f"{quoted(level)} {total:,.2f}" for level, total in totals.items())


@dataclass(frozen=True)
class Transactions:
    """A ledger's rows, some of which may be reserves, recoveries or voids."""

    timeline: Timeline
    # Per row, with payments positive.
    amounts: np.ndarray
    # Per claim.
    is_closed: np.ndarray
    reported: np.ndarray

    def _net_to_zero(self, of_kind: np.ndarray) -> bool:
        """As the changes in a case reserve do, by the time that the claim closes."""
        rows = self.timeline.rows
        amounts = self.amounts * of_kind
        has_some = rows.per_claim(np.abs(amounts), "sum") > 0
        left = np.abs(rows.per_claim(amounts, "sum"))[has_some & self.is_closed]
        return share(left < HALF_A_CENT) >= NEARLY_ALL

    def _look_like_estimates(self, of_kind: np.ndarray) -> bool:
        """Unlike the other rows, they are round, or dated on the claim's report."""
        has_money = np.abs(self.amounts) > HALF_A_CENT
        if (of_kind & has_money).sum() < ENOUGH_ROWS:
            return False
        is_round = self.amounts % _ROUND_TO == 0
        reported = np.append(self.reported, np.nan)[self.timeline.rows.claim]
        is_on_report = self.timeline.date.days == reported
        return any(
            share(sign[of_kind & has_money]) - share(sign[~of_kind & has_money]) > 1 / 2
            for sign in (is_round, is_on_report)
        )

    def are_suspect(self, field: Field, level: str) -> bool:
        """Whether the rows with this value seem not to be payments."""
        of_kind = np.asarray(field.text == level)
        if suggests(level, "case_reserve") or suggests(level, "incurred"):
            return True
        if suggests(level, "other_money") and self.amounts[of_kind].sum() > 0:
            return True
        if self._net_to_zero(of_kind):
            return True
        return not suggests(level, "kind_of_payment") and self._look_like_estimates(of_kind)


def _add_kinds(draft: Draft, transactions: Transactions, field: Field) -> None:
    totals = _totals(field, transactions.amounts)
    payments = draft.input["payments"]
    recoveries = [] if "amounts" in payments else recoveries_among(field.name, totals)
    rest = [level for level in field.levels if level not in recoveries]
    named = no_payments_among(field.name, totals)
    suspects = [level for level in rest if level in named or transactions.are_suspect(field, level)]
    unknown = [level for level in rest if not _is_known_kind(level)]
    has_unknown = field.suggests("kind_of_row") and unknown and len(rest) > 1
    if recoveries:
        check = f"these rows are recoveries, and are subtracted. The totals: {_listed(totals)}."
        question = ""
        if any(suggests(level, "yes") for level in recoveries):
            question = (
                f"Are the rows that {field} marks recoveries? Give {quoted(recoveries)} to "
                f"subtract them, or [] if they are payments. The totals: {_listed(totals)}."
            )
        payments.setdefault("subtract", {})[field.name] = Setting(recoveries, check, question)
    if suspects or has_unknown:
        hint = f" {quoted(suspects)} look like reserves, recoveries or voids." if suspects else ""
        question = (
            f"Which kinds in {field} are not payments?{hint} List those to leave out, or [] for "
            f"none. List recoveries with positive amounts in input.payments.subtract.{field.name} "
            f"instead. The totals: {_listed(totals)}."
        )
        draft.filter("exclude")[field.name] = Setting(suspects, question=question)
    elif field.as_numbers is None and not recoveries:
        draft.remarks.append(f"CHECK: every kind in {field} counts as paid: {_listed(totals)}.")


def _is_known_kind(level: str) -> bool:
    return any(suggests(level, role) for role in ("kind_of_payment", "recovery", "void"))


def _is_named_for_kinds(field: Field) -> bool:
    return any(field.suggests(role) for role in ("column_of_kinds", "recovery", "void"))


def _columns_of_kinds(rows: ClaimRows) -> list[Field]:
    few = [field for field in rows.others if 1 < field.distinct <= _MOST_KINDS]
    kinds = [field for field in few if not field.looks_like_money and not field.holds_currencies]
    # Recoveries on a few claims leave the column the same on all rows of the others.
    return [
        field
        for field in kinds
        if not rows.is_fixed(field) or (_is_named_for_kinds(field) and rows.changes(field).any())
    ]


def add_payment_kinds(draft: Draft, transactions: Transactions) -> None:
    """Ask about kinds that may not be payments. Of other columns of kinds, say what is added up."""
    for field in _columns_of_kinds(transactions.timeline.rows):
        _add_kinds(draft, transactions, field)


def split_off_estimates(rows: ClaimRows) -> list[ClaimRows]:
    """The rows of payments and those of reserves, where a column names both. Otherwise all rows."""
    for field in _columns_of_kinds(rows):
        estimates = [level for level in field.levels if suggests(level, "estimate")]
        paid = [level for level in field.levels if level not in estimates]
        if not estimates or not any(suggests(level, "paid_row") for level in paid):
            continue
        # Incurred says the same as the reserves, and a recovery that is expected is no reserve.
        estimates = [level for level in estimates if not suggests(level, "recovery")]
        reserves = [level for level in estimates if not suggests(level, "incurred")]
        parts = (paid, reserves or estimates)
        return [rows.where(field, levels) for levels in parts if levels]
    return [rows]


def add_currencies(draft: Draft, fields: list[Field], amounts: np.ndarray) -> None:
    """Ask which to reserve, if one of the columns has several currencies. `amounts` are per row."""
    for field in fields:
        if field.holds_currencies:
            totals = _totals(field, amounts)
            question = (
                f"{field} has several currencies, which cannot be added up: {_listed(totals)}. "
                "Which is to be reserved? If the amounts are all in one currency already, list "
                "them all, and set input.checks.several_currencies to accept."
            )
            largest = max(totals, key=lambda currency: totals[currency])
            draft.filter("include")[field.name] = Setting([largest], question=question)
