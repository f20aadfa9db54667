"""Ledgers whose rows are not all payments: a column says what kind each row is."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.inputs.patterns import ENOUGH_ROWS, NEARLY_ALL
from hirem_spark.inputs.proposal.draft import Draft, Setting, quoted
from hirem_spark.inputs.proposal.fields import Field, share
from hirem_spark.inputs.proposal.names import suggests, words
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.steps import HALF_A_CENT

# A ledger has a handful of kinds of transaction.
_MOST_KINDS = 12
# Estimates are set in tens at least, while invoices have cents.
_ROUND_TO = 10
_SOUNDS_VOID = r"void|cancel|storn|reject|stopped"
# How books mark a debit, with their mark for a credit.
_CREDIT_MARKS = {"d": "c", "dr": "cr", "debit": "credit", "s": "h", "soll": "haben", "+": "-"}


def totals_by(one: Field, amounts: np.ndarray) -> str:
    """Each of the column's values, with the sum of its rows' amounts."""
    totals = pd.Series(amounts).groupby(one.text, observed=True).sum()
    return "; ".join(f"{quoted(level)} {total:,.2f}" for level, total in totals.items())


def _marks_credits(one: Field, level: str) -> bool:
    marks = {other.lower() for other in one.levels}
    return any(
        marks == {debit, credit} and level.lower() == credit
        for debit, credit in _CREDIT_MARKS.items()
    )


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

    def are_suspect(self, one: Field, level: str) -> bool:
        """Whether the rows with this value seem not to be payments."""
        of_kind = np.asarray(one.text == level)
        if suggests(level, "case_reserve") or suggests(level, "incurred"):
            return True
        if re.search(_SOUNDS_VOID, words(level)):
            return True
        # A recovery that is booked as a positive amount would be added to the payments.
        is_recovery = suggests(level, "other_money") or _marks_credits(one, level)
        if is_recovery and self.amounts[of_kind].sum() > 0:
            return True
        if self._net_to_zero(of_kind):
            return True
        return not suggests(level, "kind_of_payment") and self._look_like_estimates(of_kind)


def _has_unknown_kinds(one: Field) -> bool:
    """Named as the kind of transaction, with values that are not all words for a payment."""
    all_known = all(suggests(level, "kind_of_payment") for level in one.levels)
    return one.suggests("kind_of_row") and not all_known


def _add_kinds(draft: Draft, transactions: Transactions, one: Field) -> None:
    totals = totals_by(one, transactions.amounts)
    suspects = [level for level in one.levels if transactions.are_suspect(one, level)]
    if suspects or _has_unknown_kinds(one):
        hint = f" {quoted(suspects)} look like reserves, recoveries or voids." if suspects else ""
        question = (
            f"Which kinds in {one} are not payments?{hint} List those to leave out, or [] for "
            f"none. Without its recoveries, a reserve is gross of them. The totals: {totals}."
        )
        draft.filter("exclude")[one.name] = Setting(suspects, question=question)
    elif one.as_numbers is None:
        draft.remarks.append(f"CHECK: every kind in {one} counts as paid: {totals}.")


def add_payment_kinds(draft: Draft, transactions: Transactions) -> None:
    """Ask about kinds that may not be payments. Of other columns of kinds, say what is added up."""
    rows = transactions.timeline.rows
    for one in rows.others:
        has_kinds = 1 < one.distinct <= _MOST_KINDS and not one.looks_like_money
        if has_kinds and not rows.is_fixed(one) and not one.holds_currencies:
            _add_kinds(draft, transactions, one)


def add_currencies(draft: Draft, fields: list[Field], amounts: np.ndarray) -> None:
    """Ask which to reserve, if one of the columns has several currencies. `amounts` are per row."""
    for one in fields:
        if one.holds_currencies:
            question = (
                f"{one} has several currencies, which cannot be added up: "
                f"{totals_by(one, amounts)}. List the one to reserve, or all of them if the "
                "amounts are already in one currency."
            )
            draft.filter("include")[one.name] = Setting(one.levels, question=question)
