"""The configuration for claims with their payments, in one export or several."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.proposal.case_reserves import case_reserves_entry, is_named_estimates
from hirem_spark.inputs.proposal.claim_dates import ClaimDates
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.covariates import Outcomes, add_covariates
from hirem_spark.inputs.proposal.draft import Draft, Keys, Setting
from hirem_spark.inputs.proposal.entries import amounts_entry, names_in, source_entry
from hirem_spark.inputs.proposal.exports import ONE_TABLE
from hirem_spark.inputs.proposal.fields import Field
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
from hirem_spark.inputs.proposal.statuses import MOST_STATUSES, meaning_of_word
from hirem_spark.inputs.proposal.timeline import Timeline

# Below one claim in a hundred, a contradiction is a slip, and gets a remark but no question.
_MORE_THAN_SLIPS = 0.01


def _count_claims(claims: ClaimRows, rows: np.ndarray) -> int:
    return len(np.unique(claims.claim[rows]))


def _said_by(field: Field) -> np.ndarray:
    """Per row: "open", "closed" or None, by the word in the column."""
    meanings = [meaning_of_word(level) for level in field.levels]
    return np.array([*meanings, None], object)[field.text.codes]


def _status_columns(claims: ClaimRows) -> list[Field]:
    return [
        field
        for field in claims.others
        if field.distinct <= MOST_STATUSES and claims.is_fixed(field)
    ]


def _open_by_column(claims: ClaimRows, settled: np.ndarray) -> dict[Field, np.ndarray]:
    """The rows that have a settlement date, and that each other column says are open."""
    by_status = {
        field: (_said_by(field) == "open") & ~np.isnan(settled) for field in _status_columns(claims)
    }
    reopenings = [field for field in claims.fixed_dates if field.suggests("reopening_date")]
    return by_status | {field: field.days > settled for field in reopenings}


def doubt_settlement(claims: ClaimRows, dates: ClaimDates) -> ClaimDates:
    """Turn the settlement date into a question if many claims have it and yet are open."""
    name = dates.settlement.value
    if name is None or dates.settlement.question:
        return dates
    for field, rows in _open_by_column(claims, claims.export[name].days).items():
        count = _count_claims(claims, rows)
        if count > _MORE_THAN_SLIPS * len(claims.ids):
            question = (
                f"{count:,} claims are open by {field}, but have a date in '{name}'. A claim with "
                "a settlement date counts as closed, and gets only what closed claims go on to be "
                f"paid. Name '{name}' to accept that, or give null to count every claim as open."
            )
            return replace(dates, settlement=Setting(name, question=question))
    return dates


def remark_on_statuses(draft: Draft, claims: ClaimRows, is_open: np.ndarray) -> None:
    """A ledger goes by the settlement date, so a status that says otherwise is worth a word."""
    for field in _status_columns(claims):
        said = _said_by(field)
        contrary = np.where(is_open, said == "closed", said == "open")
        if count := _count_claims(claims, contrary):
            draft.remarks.append(
                f"CHECK: {count:,} claims have a status in {field} that their settlement date "
                "contradicts. A claim counts as closed if it has that date."
            )


def treatment_of_blank_settlements(claims: ClaimRows, dates: ClaimDates) -> Setting | None:
    """Where the date is blank until the claim closes, the row to keep is the claim's newest."""
    if dates.settlement.value is None:
        return None
    settlement = claims.export[dates.settlement.value]
    if not claims.is_filled_in_later(settlement):
        return None
    position = np.arange(len(claims.claim), dtype=float)
    has_date = ~np.isnan(settlement.days)
    is_closed = claims.per_claim(has_date, "max").astype(bool)
    check = f"{settlement} is blank until a claim closes, so its newest row is the right one."
    for treatment, end in (("keep_last", "max"), ("keep_first", "min")):
        kept = claims.per_claim(position, end).astype(int)
        if has_date[kept[is_closed]].all():
            return Setting(treatment, check=check)
    question = (
        f"{settlement} is blank until a claim closes, and the rows are not in order of time. "
        "Choose keep_last or keep_first once they are."
    )
    return Setting("keep_last", question=question)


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
    paying = [
        timeline for timeline in paying if not is_named_estimates(timeline, money[timeline].paid)
    ] or paying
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
    candidates = [field for field in claims.export.fields if field.name not in used]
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
    others = [
        timeline for timeline in timelines if timeline is not payments and money[timeline].is_found
    ]
    own_estimates = money[payments].case_reserves or money[payments].incurred
    for field in (*money[payments].case_reserves, *money[payments].incurred):
        draft.left_out[field.name] = "it holds reserves"
    # Valuations that have a closing date in place of a status carry their own reserves.
    if not others and own_estimates and payments.has_valuation_dates:
        others = [payments]
        for field in own_estimates:
            del draft.left_out[field.name]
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
