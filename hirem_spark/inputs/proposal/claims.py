"""The configuration for a book of claims: whether it is a ledger or loss runs."""

from collections.abc import Sequence
from datetime import date

import numpy as np

from hirem_spark.config.dates import month_end
from hirem_spark.config.schema import CALENDAR_YEAR_END
from hirem_spark.inputs.proposal.case_reserves import is_named_estimates
from hirem_spark.inputs.proposal.claim_dates import (
    ClaimDates,
    find_claim_dates,
    find_dates_of_single_payments,
)
from hirem_spark.inputs.proposal.claim_rows import ClaimRows, find_claim_id, link_exports
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.exports import (
    MOST_ROWS,
    Export,
    whole_claims,
)
from hirem_spark.inputs.proposal.ledger import ledger_draft
from hirem_spark.inputs.proposal.loss_runs import has_reserves, loss_run_draft
from hirem_spark.inputs.proposal.money import money_columns
from hirem_spark.inputs.proposal.payment_kinds import split_off_estimates
from hirem_spark.inputs.proposal.statuses import Status, find_status, is_called_a_status
from hirem_spark.inputs.proposal.timeline import Timeline, find_timeline
from hirem_spark.inputs.values.days import day_number, to_date

# A live book has new claims in every year and a half.
_RUN_OFF_DAYS = 550


def _export_date(claims: ClaimRows, last: date) -> Setting | None:
    """The day of the export: a date that is the same on every row, and before no other."""
    for field in claims.export.dates:
        day = to_date(int(np.nanmax(field.days)))
        if (
            field not in claims.dates
            and last <= day <= date.today()
            and not field.suggests("other_date")
        ):
            return Setting(
                str(day), check=f"the data are complete through this day, as {field} says."
            )
    return None


def _are_all_settled(claims: ClaimRows, dates: ClaimDates) -> bool:
    name = dates.settlement.value
    return name is not None and not np.isnan(claims.export[name].days).any()


def add_evaluation_date(
    draft: Draft, claims: ClaimRows, dates: ClaimDates, events: Timeline
) -> None:
    """Set `evaluation_date` or `as_of`, where the default would be wrong."""
    reported = claims.export[dates.report.value].days
    last = to_date(int(max(events.day.max(), np.nanmax(reported))))
    began = claims.export[dates.occurrence.value].days if dates.occurrence else reported
    newest = to_date(int(np.nanmax(began)))
    is_loss_run = "snapshots" in draft.input and events.has_valuation_dates
    if is_loss_run:
        last = to_date(int(events.day.max()))
    elif as_of := _export_date(claims, last):
        draft.input["as_of"] = as_of

    is_in_run_off = (last - newest).days > _RUN_OFF_DAYS
    # Nothing is left to reserve at the end of such data, which are a simulation's or a study's.
    holds_its_future = last > date.today() or _are_all_settled(claims, dates)
    if is_in_run_off and holds_its_future:
        day = day_number(date(newest.year, 12, 31))
        if is_loss_run and day not in events.day:
            day = events.day[events.day >= day_number(newest)].min()
        check = (
            f"new claims stop here, and the data follow them to their end in {last.year}, when "
            "nothing is left to reserve."
        )
        draft.top["evaluation_date"] = Setting(str(to_date(int(day))), check=check)
        return
    if is_loss_run and last != month_end(last):
        draft.top["evaluation_date"] = Setting(str(last), check="the last valuation.")
    if is_in_run_off:
        draft.remarks.append(
            f"CHECK: the book is in run-off, since new claims stop on {newest}. It is valued at "
            f"the end of its data, which run to {last}. For another date, set evaluation_date."
        )


def _by_claim(exports: Sequence[Export]) -> list[ClaimRows]:
    """The claims' export first. Of a large book, the same claims are drawn from each."""
    linked = link_exports(exports) if len(exports) > 1 else [find_claim_id(exports[0])]
    one_in = -(-max(rows.export.rows for rows in linked) // MOST_ROWS)
    if one_in == 1:
        return linked
    drawn = [whole_claims(rows.export, rows.claim_id.name, one_in) for rows in linked]
    return [
        ClaimRows(export, export[rows.claim_id.name])
        for export, rows in zip(drawn, linked, strict=True)
    ]


def _status_over_time(timeline: Timeline, dates: ClaimDates) -> Status | None:
    """The status that makes the export a loss run.

    With a settlement date, only running totals on valuations do.
    """
    money = money_columns(timeline)
    status = find_status(timeline, money)
    if status is None:
        return None
    has_totals = any(timeline.steps(np.abs(field.numbers)).log_odds > 0 for field in money)
    if timeline.has_valuation_dates and has_totals:
        return status
    if dates.settlement.value is None and (
        timeline.has_valuation_dates or is_called_a_status(status.field)
    ):
        return status
    return None


def _is_loss_run_without_status(
    timeline: Timeline, dates: ClaimDates, others: Sequence[Timeline]
) -> bool:
    """Whether the export has running totals on valuations, and only reserves show what is open."""
    if dates.settlement.value is not None or not timeline.has_valuation_dates:
        return False
    has_totals = any(
        timeline.steps(field.numbers).log_odds > 0 for field in money_columns(timeline)
    )
    return has_totals and (bool(others) or has_reserves(timeline))


def _paid_first(exports: list[ClaimRows]) -> list[ClaimRows]:
    """Where several exports have the claims' dates and amounts, the one with paid comes first."""
    own = exports[0]
    alike = [
        rows
        for rows in exports
        if rows.moving_dates and len(rows.fixed_dates) == len(own.fixed_dates)
    ]
    if own not in alike or len(alike) < 2:
        return exports

    def like_estimates(rows: ClaimRows) -> tuple[bool, float]:
        """By their names, and then by how often they fall."""
        timeline = find_timeline(rows)
        money = money_columns(timeline)
        steps = [timeline.steps(field.numbers) for field in money]
        falls = min((field.falls / max(field.changes, 1) for field in steps), default=1)
        return is_named_estimates(timeline, money), falls

    paying = min(alike, key=like_estimates)
    return [paying, *(rows for rows in exports if rows is not paying)]


def _draft(claims: ClaimRows, others: Sequence[ClaimRows]) -> Draft:
    timelines = [
        find_timeline(rows) for rows in others if rows.export.dates or not rows.export.sheet
    ]
    timelines = [timeline for timeline in timelines if money_columns(timeline)]
    draft = None
    if claims.moving_dates and money_columns(own := find_timeline(claims)):
        events = own
        dates = find_claim_dates(claims, events)
        status = _status_over_time(events, dates)
        if status or _is_loss_run_without_status(events, dates, timelines):
            draft = loss_run_draft(events, dates, status, timelines)
        timelines.insert(0, events)
    elif timelines:
        events = max(
            timelines,
            key=lambda timeline: any(field.suggests("paid") for field in money_columns(timeline)),
        )
        dates = find_claim_dates(claims, events)
    else:
        dates, events = find_dates_of_single_payments(claims)
        timelines.append(events)
    if draft is None:
        draft = ledger_draft(claims, dates, timelines)
    add_evaluation_date(draft, claims, dates, events)
    draft.top["accident_year_end"] = Setting(CALENDAR_YEAR_END)
    return draft


def claims_draft(exports: Sequence[Export]) -> Draft:
    """The configuration for exports that name their claims."""
    parts = [part for rows in _by_claim(exports) for part in split_off_estimates(rows)]
    claims, *others = _paid_first(parts)
    return _draft(claims, others)
