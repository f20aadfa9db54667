"""The configuration for loss runs."""

from collections.abc import Sequence

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.proposal.case_reserves import case_reserves_entry
from hirem_spark.inputs.proposal.claim_dates import ClaimDates
from hirem_spark.inputs.proposal.covariates import Outcomes, add_covariates
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.entries import amounts_entry, names_in, one_or_list
from hirem_spark.inputs.proposal.fields import listed, share
from hirem_spark.inputs.proposal.money import (
    Money,
    amounts_setting,
    find_money,
    money_columns,
    sign_setting,
    total_of,
)
from hirem_spark.inputs.proposal.payment_kinds import add_currencies
from hirem_spark.inputs.proposal.statuses import Status
from hirem_spark.inputs.proposal.timeline import Timeline


def _reserve_columns(money: Money, closed: np.ndarray, is_cumulative: bool) -> dict[str, Setting]:
    """The column of case reserves or of incurred, if there is one. `closed` is per row."""
    # With movements, it is not known whether incurred is a movement too.
    if money.incurred and not money.case_reserves and not is_cumulative:
        question = (
            f"If {listed(money.incurred, 'plus')} is the movement since the valuation before, as "
            "paid is, name it here. Otherwise give null."
        )
        return {"incurred": Setting(None, question=question)}
    if money.case_reserves:
        return {"case_reserve": one_or_list(money.case_reserves)}
    if not money.incurred:
        return {}
    # An incurred amount that is net of recoveries would understate the reserve beside gross paid.
    if money.recoveries:
        recovered = total_of(money.recoveries)
        shortfall = total_of(money.paid) - total_of(money.incurred)
        if share(np.abs(shortfall - recovered)[closed & (recovered != 0)] < 1) > 1 / 2:
            gross = [*money.incurred, *money.recoveries]
            return {"incurred": one_or_list(gross, check="gross of recoveries, as paid is.")}
    return {"incurred": one_or_list(money.incurred)}


def _closed_claims(timeline: Timeline, status: Status | None) -> np.ndarray:
    """Per claim. Without a status, those whose amounts have come to rest are taken for closed."""
    if status:
        is_closed = timeline.amounts(status.is_closed().astype(float), "min") > 0
    else:
        is_closed = ~np.roll(timeline.is_last, 1)
        for field in money_columns(timeline):
            amounts = timeline.amounts(field.numbers)
            is_closed &= amounts == np.roll(amounts, 1)
    closed_claims = np.zeros(len(timeline.rows.ids), bool)
    closed_claims[timeline.claim[timeline.is_last & is_closed]] = True
    return closed_claims


def has_reserves(timeline: Timeline) -> bool:
    """Whether an export without a status has case reserves or incurred beside its paid."""
    money = find_money(timeline, _closed_claims(timeline, None), is_loss_run=True)
    return bool(money.paid and (money.case_reserves or money.incurred))


def _latest_paid(timeline: Timeline, money: Money, amounts: Setting | None) -> np.ndarray:
    """Per row: its share of the total paid. Of running totals, only a claim's latest counts."""
    paid = total_of(money.paid)
    if amounts and amounts.value == "incremental":
        return paid
    last_day = np.append(timeline.last_days, np.nan)[timeline.rows.claim]
    return np.where(timeline.date.days == last_day, paid, 0.0)


def _add_case_reserves(
    draft: Draft, timeline: Timeline, paid: np.ndarray, closed: np.ndarray, estimates: Timeline
) -> None:
    """`paid` and `closed` are per claim of the loss runs."""
    their_paid = np.nan_to_num(timeline.rows.for_claims_of(estimates.rows, paid))
    their_closed = timeline.rows.for_claims_of(estimates.rows, closed) == 1
    money = find_money(estimates, their_closed, is_loss_run=True)
    draft.input["case_reserves"] = case_reserves_entry(estimates, money, their_paid, their_closed)


def loss_run_draft(
    timeline: Timeline, dates: ClaimDates, status: Status | None, others: Sequence[Timeline]
) -> Draft:
    """The configuration for an export with each claim's paid at a series of dates.

    `others` are the further exports with dated amounts, which can only be case reserves.
    """
    rows = timeline.rows
    closed_claims = _closed_claims(timeline, status)
    money = find_money(timeline, closed_claims, is_loss_run=True)
    if not money.paid:
        raise InputError(
            f"{rows.export} has no column of paid amounts. {rows.export.describe_columns()} Export "
            "it with them."
        )

    is_closed = np.append(closed_claims, False)[rows.claim]
    amounts = amounts_setting(timeline, money.paid, usual="cumulative")
    is_cumulative = not amounts or amounts.value == "cumulative"
    reserves = _reserve_columns(money, status.is_closed() if status else is_closed, is_cumulative)
    no_status = Setting(None, check="a claim counts as open while it has a case reserve.")
    columns = dates.columns(with_settlement=False) | money.paid_columns("paid") | reserves
    columns["status"] = Setting(status.field.name) if status else no_status
    draft = Draft()
    draft.input["snapshots"] = amounts_entry(
        timeline,
        columns,
        amounts=amounts,
        sign=sign_setting(timeline, money.paid),
        **(status.settings() if status else {}),
    )
    draft.left_out |= money.left_out
    if money.case_reserves:
        for field in money.incurred:
            draft.left_out[field.name] = "the case reserves are read in its place"

    latest_paid = _latest_paid(timeline, money, amounts)
    add_currencies(draft, rows.others, latest_paid)
    if others and not reserves:
        paid = rows.per_claim(latest_paid, "sum")
        _add_case_reserves(draft, timeline, paid, closed_claims, others[0])

    used = {*names_in(draft.input["snapshots"]["columns"].values()), *draft.left_out, *rows.only}
    candidates = [field for field in rows.export.fields if field.name not in used]
    cost = np.append(rows.per_claim(np.abs(total_of(money.paid)), "max"), np.nan)[rows.claim]
    final_cost = np.where(is_closed, cost, np.nan)
    outcomes = Outcomes([cost, final_cost], is_open=~status.is_closed() if status else None)
    add_covariates(draft, candidates, rows, outcomes, may_change=True)
    return draft
