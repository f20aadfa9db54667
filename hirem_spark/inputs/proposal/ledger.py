"""The configuration for claims with their payments, in one export or several."""

from collections.abc import Sequence

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.proposal.case_reserves import case_reserves_entry, is_named_estimates
from hirem_spark.inputs.proposal.claim_dates import ClaimDates
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.closing import (
    doubt_settlement,
    remark_on_statuses,
    treatment_of_blank_settlements,
)
from hirem_spark.inputs.proposal.covariates import Outcomes, add_covariates
from hirem_spark.inputs.proposal.draft import Draft, Keys, Setting
from hirem_spark.inputs.proposal.entries import amounts_entry, names_in, source_entry
from hirem_spark.inputs.proposal.exports import ONE_TABLE
from hirem_spark.inputs.proposal.money import (
    Money,
    amounts_setting,
    find_money,
    sign_setting,
    total_of,
)
from hirem_spark.inputs.proposal.payment_kinds import (
    Transactions,
    add_currencies,
    add_payment_kinds,
)
from hirem_spark.inputs.proposal.timeline import Timeline


def closed_claims_of(rows: ClaimRows, claims: ClaimRows, dates: ClaimDates) -> np.ndarray:
    """Per claim of `rows`: whether it has a settlement date."""
    if dates.settlement.value is None:
        return np.zeros(len(rows.ids), bool)
    settled = claims.per_claim(claims.export[dates.settlement.value].days)
    return ~np.isnan(claims.for_claims_of(rows, settled))


def _payments_entry(timeline: Timeline, money: Money) -> Keys:
    if not money.paid:
        export = timeline.rows.export
        raise InputError(
            f"{export} has no column of payments. {export.describe_columns()} Pass the payments "
            "too."
        )
    return amounts_entry(
        timeline,
        money.paid_columns("amount"),
        amounts=amounts_setting(timeline, money.paid, usual="incremental"),
        sign=sign_setting(timeline, money.paid),
    )


def _paid_per_claim(timeline: Timeline, money: Money, entry: Keys) -> np.ndarray:
    amounts = timeline.amounts(total_of(money.paid))
    if "amounts" in entry and entry["amounts"].value == "cumulative":
        amounts = amounts * timeline.is_last
    return np.bincount(timeline.claim, amounts, len(timeline.rows.ids))


def _pick_payments(timelines: Sequence[Timeline], money: dict[Timeline, Money]) -> Timeline:
    """The export whose amounts are no reserves, by their values and failing that by their names."""
    paying = [timeline for timeline in timelines if money[timeline].paid] or list(timelines[:1])
    paying = [one for one in paying if not is_named_estimates(one, money[one].paid)] or paying
    if len(paying) > 1:
        raise InputError(
            f"{paying[0].rows.export} and {paying[1].rows.export} both look like payments. If one "
            "holds case reserves, leave it out, and add it as `case_reserves` by hand. Otherwise "
            f"they are one source. {ONE_TABLE}"
        )
    return paying[0]


def _add_claim_covariates(
    draft: Draft, claims: ClaimRows, dates: ClaimDates, paid: np.ndarray
) -> None:
    used = {*draft.left_out, *claims.only}
    for entry in draft.input.values():
        if "columns" in entry and entry["path"].value == claims.export.path:
            used |= set(names_in(entry["columns"].values()))
    cost = np.append(paid, np.nan)[claims.claim]
    figures = [cost]
    is_open = np.ones(len(claims.claim), bool)
    if dates.settlement.value:
        duration = (
            claims.export[dates.settlement.value].days - claims.export[dates.report.value].days
        )
        is_open = np.isnan(duration)
        final_cost = np.where(is_open, np.nan, cost)
        figures += [duration, final_cost]
    remark_on_statuses(draft, claims, is_open)
    if doubt_settlement(claims, dates) is not dates:
        # Either answer to that question settles it.
        draft.treat("doubtful_statuses", Setting("accept"))
    candidates = [one for one in claims.export.fields if one.name not in used]
    add_covariates(draft, candidates, claims, Outcomes(figures, is_open), may_change=False)


def _claims_entry(claims: ClaimRows, dates: ClaimDates) -> Keys:
    columns = {"claim_id": Setting(claims.claim_id.name)}
    columns |= doubt_settlement(claims, dates).columns(with_settlement=True)
    return source_entry(claims.export, columns)


def _ask_what_counts(
    draft: Draft, claims: ClaimRows, dates: ClaimDates, payments: Timeline, money: Money
) -> None:
    """Of the payments' rows: whether all are payments, and in one currency."""
    amounts = total_of(money.paid)
    reported = claims.per_claim(claims.export[dates.report.value].days)
    transactions = Transactions(
        timeline=payments,
        amounts=amounts * np.sign(amounts.sum()),
        is_closed=closed_claims_of(payments.rows, claims, dates),
        reported=claims.for_claims_of(payments.rows, reported),
    )
    add_currencies(draft, payments.rows.others, transactions.amounts)
    add_payment_kinds(draft, transactions)


def ledger_draft(claims: ClaimRows, dates: ClaimDates, timelines: Sequence[Timeline]) -> Draft:
    """`timelines` are the exports with dated amounts. The claims' own may be among them."""
    closed = {timeline: closed_claims_of(timeline.rows, claims, dates) for timeline in timelines}
    money = {
        timeline: find_money(timeline, closed[timeline], is_loss_run=False)
        for timeline in timelines
    }
    payments = _pick_payments(timelines, money)
    draft = Draft()
    draft.input["claims"] = _claims_entry(claims, dates)
    draft.input["payments"] = _payments_entry(payments, money[payments])
    paid = _paid_per_claim(payments, money[payments], draft.input["payments"])

    draft.left_out |= money[payments].left_out
    others = [one for one in timelines if one is not payments and money[one].is_found]
    own_estimates = money[payments].case_reserves or money[payments].incurred
    for one in (*money[payments].case_reserves, *money[payments].incurred):
        draft.left_out[one.name] = "it holds reserves"
    # Valuations that have a closing date in place of a status carry their own reserves.
    if not others and own_estimates and payments.has_valuation_dates:
        others = [payments]
        for one in own_estimates:
            del draft.left_out[one.name]
    if others:
        estimates = others[0]
        their_paid = np.nan_to_num(payments.rows.for_claims_of(estimates.rows, paid))
        draft.input["case_reserves"] = case_reserves_entry(
            estimates, money[estimates], their_paid, closed[estimates]
        )

    claims_paid = np.nan_to_num(payments.rows.for_claims_of(claims, paid))
    _add_claim_covariates(draft, claims, dates, claims_paid)
    if payments.rows is not claims:
        add_currencies(draft, claims.others, np.append(claims_paid, 0)[claims.claim])
    _ask_what_counts(draft, claims, dates, payments, money[payments])
    if treatment := treatment_of_blank_settlements(claims, dates):
        draft.treat("conflicting_claims", treatment)
    return draft
