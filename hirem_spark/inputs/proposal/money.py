"""Telling paid from case reserves, incurred, totals and parts, by how the columns relate."""

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.draft import Setting, quoted
from hirem_spark.inputs.proposal.fields import Field, listed, share
from hirem_spark.inputs.proposal.names import are_debit_and_credit, is_a_recovery_beside
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.steps import HALF_A_CENT, is_named_a_running_total

# A total may differ from the sum of its rounded parts by this much.
_ROUNDING = 0.025
# A total is sought among this many parts at most, on this many rows.
_MOST_PARTS = 5
_ROWS_COMPARED = 2000
# A second running total is about twice the first. An annuity that is raised each year grows by far
# less.
_INDEXATION = 1.15


@dataclass
class Money:
    """An export's columns of money, by what they hold."""

    paid: list[Field] = dataclasses.field(default_factory=list)
    case_reserves: list[Field] = dataclasses.field(default_factory=list)
    incurred: list[Field] = dataclasses.field(default_factory=list)
    recoveries: list[Field] = dataclasses.field(default_factory=list)
    # Why each other column is not used.
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def is_found(self) -> bool:
        """Whether any column is of use."""
        return bool(self.paid or self.case_reserves or self.incurred)

    def paid_setting(self) -> Setting:
        """The paid columns, or a question if their names cast doubt on them."""
        names = [field.name for field in self.paid]
        if len(names) == 1 and not _is_named_otherwise(self.paid[0]):
            return Setting(names[0])
        if all(field.suggests("paid") and not _is_named_otherwise(field) for field in self.paid):
            return Setting(names, check="these are added up.")
        if len(names) == 1:
            return Setting(
                names[0], question=f"Is {self.paid[0]} really what was paid? If so, name it here."
            )
        question = (
            f"Which column is what was paid: {listed(self.paid)}? List several to have them added "
            "up. Name one that is to be subtracted under `recovery`, beside this key."
        )
        return Setting(names, question=question)

    def paid_columns(self, key: str) -> dict[str, Setting]:
        """The entries for the paid columns, under this key, and for the recoveries."""
        if not self.recoveries:
            named = [name for name in self.left_out if is_a_recovery_beside(name, self._names)]
            return {key: self.paid_setting()} | ({"recovery": Setting(None)} if named else {})
        recovered = total_of(self.recoveries)
        paid = total_of(self.paid)
        names = [field.name for field in self.recoveries]
        # What is on rows of its own cannot be in the paid amounts already.
        is_apart = share(paid[recovered != 0] == 0) > NEARLY_ALL
        doubt = f"Is {listed(self.paid, 'plus')} gross of {listed(self.recoveries, 'and')}?"
        if recovered.sum() * paid.sum() < 0:
            both = [*self._names, *names]
            question = (
                f"{doubt} If so, give {quoted(both)} to reserve net of these recoveries. Give "
                f"{quoted(self._names)} to leave them out."
            )
            net = Setting(both, "these are added up.", "" if is_apart else question)
            return {key: net, "recovery": Setting(None)}
        question = (
            f"{doubt} If so, give {quoted(names)} to subtract these recoveries, or else null."
        )
        recovery = Setting(names, "these are subtracted.", "" if is_apart else question)
        return {key: self.paid_setting(), "recovery": recovery}

    @property
    def _names(self) -> list[str]:
        return [field.name for field in self.paid]


def total_of(fields: Sequence[Field]) -> np.ndarray:
    """Each row's sum of the columns, with an empty cell as 0."""
    return np.nansum([field.numbers for field in fields], axis=0)


def _is_named_otherwise(field: Field) -> bool:
    return any(field.suggests(role) for role in ("case_reserve", "incurred", "other_money"))


def _moves_with_the_date(timeline: Timeline, field: Field) -> bool:
    """As an age in days or months does."""
    same_claim = ~timeline.is_last[:-1]
    changes = np.diff(timeline.amounts(field.numbers, "max"))[same_claim]
    per_day = changes[changes != 0] / np.diff(timeline.day)[same_claim][changes != 0]
    return len(per_day) > 1 and share(np.abs(per_day / np.median(per_day) - 1) < 0.05) > NEARLY_ALL


def money_columns(timeline: Timeline) -> list[Field]:
    """The columns that could be amounts.

    Where some change within a claim, the others are the claim's own.
    """
    rows = timeline.rows
    numeric = [field for field in rows.others if field.as_numbers and field is not timeline.date]
    money = [field for field in numeric if field.looks_like_money]
    money = [
        field
        for field in money
        if field.suggests("paid") or not _moves_with_the_date(timeline, field)
    ]
    # A bare list of payments has its amounts, however alike they are.
    money = money or [field for field in numeric if len(rows.others) == 1]
    return [field for field in money if rows.changes(field).any()] or money


class _Relations:
    """How the columns of one export relate.

    `closed` marks the last step of each claim that has closed.
    """

    def __init__(self, timeline: Timeline, fields: Sequence[Field], closed: np.ndarray) -> None:
        self.timeline = timeline
        self.closed = closed
        self.amounts = {field: timeline.amounts(field.numbers) for field in fields}

    def _running(self, amounts: np.ndarray) -> np.ndarray:
        return pd.Series(amounts).groupby(self.timeline.claim).cumsum().to_numpy()

    def _ends_at_zero(self, balance: np.ndarray) -> bool:
        is_zero = np.abs(balance) < _ROUNDING
        has_had_some = self._running(~is_zero) > 0
        return share(is_zero[self.closed & has_had_some]) >= NEARLY_ALL

    def is_reserve(self, field: Field) -> bool:
        """A balance, or the changes in one, that is gone when the claim closes."""
        return self._ends_at_zero(self.amounts[field]) or self.is_change_in_reserve(field)

    def is_change_in_reserve(self, field: Field) -> bool:
        return self._ends_at_zero(self._running(self.amounts[field]))

    def is_incurred(self, field: Field, paid: Field) -> bool:
        """It exceeds paid by a reserve."""
        excess = self.amounts[field] - self.amounts[paid]
        is_above = np.abs(self.amounts[field]).sum() > np.abs(self.amounts[paid]).sum()
        return is_above and self._ends_at_zero(excess) and not self.is_reserve(paid)

    def is_running_total(self, field: Field, movements: Field) -> bool:
        latest = self.timeline.amounts(np.abs(field.numbers), "max")
        agrees = np.abs(latest - np.abs(self._running(self.amounts[movements]))) < _ROUNDING
        differs = np.abs(self.amounts[field] - self.amounts[movements]) > _ROUNDING
        return share(agrees[differs]) >= NEARLY_ALL

    def count_against(self, recoveries: Sequence[Field], paid: Sequence[Field]) -> None:
        """Give the recoveries the other sign than the payments, as they have in a net total."""
        for field in recoveries:
            if self.amounts[field].sum() * total_of(paid).sum() > 0:
                self.amounts[field] = -self.amounts[field]

    def parts_of(self, total: Field, others: Sequence[Field]) -> Sequence[Field]:
        """The columns that add up to it, if any do. A copy is a total of one."""
        every = len(self.timeline.claim) // _ROWS_COMPARED + 1
        for size in range(1, _MOST_PARTS + 1):
            for parts in itertools.combinations(others, size):
                if self._add_up(total, parts, every) and self._add_up(total, parts, 1):
                    return parts
        return ()

    def _add_up(self, total: Field, parts: Sequence[Field], every: int) -> bool:
        added = np.sum([self.amounts[part][::every] for part in parts], axis=0)
        return bool((np.abs(self.amounts[total][::every] - added) < _ROUNDING).all())


def _without_parts(
    fields: list[Field], relations: _Relations, left_out: dict[str, str]
) -> list[Field]:
    kept = list(fields)
    for total in sorted(fields, key=_is_named_otherwise):
        if total in kept:
            for part in relations.parts_of(total, [field for field in kept if field is not total]):
                left_out[part.name] = f"it is included in {total}"
                kept.remove(part)
    return kept


def _without_restatements(
    fields: list[Field], relations: _Relations, money: Money, cumulative: bool
) -> list[Field]:
    """Of movements and their running total, only the form that the source usually has."""
    kept = list(fields)
    for total, movements in itertools.permutations(fields, 2):
        if total in kept and movements in kept and relations.is_running_total(total, movements):
            used, spare = (total, movements) if cumulative else (movements, total)
            money.left_out[spare.name] = f"it says the same as {used}"
            kept.remove(spare)
    return kept


def _recoveries_among(timeline: Timeline, fields: Sequence[Field]) -> list[Field]:
    """The columns that are named as recoveries, and the smaller of a debit and a credit."""
    numeric = [field for field in timeline.rows.others if field.as_numbers]
    recoveries = [
        field
        for field in numeric
        if is_a_recovery_beside(field.name, ()) and not field.suggests("not_an_amount")
    ]
    # A recovery on a few claims passes for no money by its values. A flag has only ones.
    recoveries = [field for field in recoveries if np.nanmax(np.abs(field.numbers)) > 1]
    for pair in itertools.combinations(numeric, 2):
        if are_debit_and_credit(pair[0].name, pair[1].name):
            recoveries.append(min(pair, key=lambda field: np.nansum(np.abs(field.numbers))))
    return recoveries if set(fields) - set(recoveries) else []


def find_money(timeline: Timeline, closed_claims: np.ndarray, is_loss_run: bool) -> Money:
    """`closed_claims` marks the claims that have closed.

    A column is left out only if values or name explain it.
    """
    fields = money_columns(timeline)
    relations = _Relations(timeline, fields, timeline.is_last & closed_claims[timeline.claim])
    money = Money()
    recoveries = _recoveries_among(timeline, fields)
    fields = [field for field in fields if field not in recoveries]
    fields = _without_restatements(fields, relations, money, cumulative=is_loss_run)

    # Among payments, one kind may stop before the last, as fees do. Among running totals only a
    # reserve can.
    has_totals = any(timeline.steps(field.numbers).are_running_totals for field in fields)
    for field in fields:
        runs_out = relations.is_reserve(field)
        is_plain = (
            relations.is_change_in_reserve(field)
            or has_totals
            or (len(fields) == 1 and not is_loss_run)
        )
        if runs_out and (is_plain or field.suggests("case_reserve")):
            money.case_reserves.append(field)
        elif any(relations.is_incurred(field, other) for other in fields if other is not field):
            money.incurred.append(field)
        else:
            money.paid.append(field)

    _sort_the_rest_by_name(money)
    if recoveries and money.paid:
        relations.count_against(recoveries, money.paid)
    net = _without_parts([*money.paid, *recoveries], relations, money.left_out)
    money.paid = [field for field in net if field not in recoveries]
    money.recoveries = [field for field in net if field in recoveries]
    money.case_reserves = _without_parts(money.case_reserves, relations, money.left_out)
    money.incurred = _without_parts(money.incurred, relations, money.left_out)
    return money


def _sort_the_rest_by_name(money: Money) -> None:
    """Of several columns that could be paid, those named as something else are that."""
    unnamed = [field for field in money.paid if not _is_named_otherwise(field)]
    if not unnamed:
        return
    for field in money.paid:
        if field.suggests("other_money"):
            money.left_out[field.name] = "its name says that it is not a payment"
        elif field.suggests("incurred"):
            money.incurred.append(field)
        elif field.suggests("case_reserve"):
            money.case_reserves.append(field)
    money.paid = unnamed


def sign_setting(timeline: Timeline, fields: Sequence[Field]) -> Setting | None:
    """-1 if the payments are booked as credits, and otherwise nothing."""
    if timeline.amounts(total_of(fields)).sum() >= 0:
        return None
    return Setting(
        -1, check="the amounts add up to less than zero, as when payments are booked as credits."
    )


def _grows_like_an_annuity(timeline: Timeline, amounts: np.ndarray) -> bool:
    paid = timeline.amounts(amounts, "max")
    is_first = np.roll(timeline.is_last, 1) & ~timeline.is_last & (paid > HALF_A_CENT)
    growth = np.roll(paid, -1)[is_first] / paid[is_first]
    return share(growth < _INDEXATION) > NEARLY_ALL and not timeline.has_valuation_dates


def amounts_setting(timeline: Timeline, paid: Sequence[Field], usual: str) -> Setting | None:
    """Whether the paid column holds movements or running totals.

    None if it is as `usual` for the source.
    """
    amounts = total_of(paid)
    amounts = amounts * np.sign(timeline.amounts(amounts).sum())
    steps = timeline.steps(amounts)
    if not steps.changes and not steps.ties:
        return None
    is_named = any(is_named_a_running_total(field.name) for field in paid)
    rises = steps.log_odds > 0 or steps.are_running_totals
    leans_to = "cumulative" if rises or is_named else "incremental"
    if steps.are_running_totals:
        is_clear = (
            is_named or usual == "cumulative" or not _grows_like_an_annuity(timeline, amounts)
        )
    elif steps.are_movements:
        # In a loss run, many falls may also be many recoveries.
        ends_at_zero = share(timeline.amounts(amounts)[timeline.is_last] == 0) > 1 / 2
        is_clear = (usual == "incremental" or ends_at_zero) and not is_named
    elif leans_to == "cumulative":
        is_clear = (is_named or usual == "cumulative") and (rises or not steps.falls)
    else:
        is_clear = usual == "incremental" and steps.falls > 0
    if steps.are_level and not steps.are_running_totals and leans_to == usual == "incremental":
        is_clear = False
    if not is_clear:
        question = (
            f"Is {listed(paid, 'plus')} each row's own payment (incremental), or the claim's total "
            f"so far (cumulative)? It {steps.describe()}."
        )
        return Setting(leans_to, question=question)
    return None if leans_to == usual else Setting(leans_to, check=f"the amount {steps.describe()}.")
