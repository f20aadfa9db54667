"""From the user's files to a draft configuration: the kind of book, and which file is which."""

from collections.abc import Sequence

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.proposal.claim_dates import (
    ClaimDates,
    find_claim_dates,
    find_dates_of_single_payments,
)
from hirem_spark.inputs.proposal.claim_rows import ClaimRows, find_claim_id, link_exports
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.evaluation_date import add_evaluation_date
from hirem_spark.inputs.proposal.exports import (
    MOST_ROWS,
    ONE_TABLE,
    Export,
    read_exports,
    whole_claims,
)
from hirem_spark.inputs.proposal.ledger import ledger_draft
from hirem_spark.inputs.proposal.loss_runs import loss_run_draft
from hirem_spark.inputs.proposal.money import money_columns
from hirem_spark.inputs.proposal.records import records_draft
from hirem_spark.inputs.proposal.statuses import Status, find_status, is_called_a_status
from hirem_spark.inputs.proposal.timeline import Timeline, find_timeline
from hirem_spark.inputs.proposal.triangles import (
    may_be_wide,
    premium_entry,
    triangles_draft,
    wide_sheets,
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
    has_totals = any(timeline.steps(np.abs(one.numbers)).log_odds > 0 for one in money)
    if timeline.has_valuation_dates and has_totals:
        return status
    if dates.settlement.value is None and (
        timeline.has_valuation_dates or is_called_a_status(status.field)
    ):
        return status
    return None


def _draft(claims: ClaimRows, others: Sequence[ClaimRows]) -> Draft:
    timelines = [
        find_timeline(rows) for rows in others if rows.export.dates or not rows.export.sheet
    ]
    timelines = [timeline for timeline in timelines if money_columns(timeline)]
    status = None
    if claims.moving_dates and money_columns(own := find_timeline(claims)):
        events = own
        dates = find_claim_dates(claims, events)
        status = _status_over_time(events, dates)
        timelines.insert(0, events)
    elif timelines:
        events = max(
            timelines,
            key=lambda timeline: any(one.suggests("paid") for one in money_columns(timeline)),
        )
        dates = find_claim_dates(claims, events)
    else:
        dates, events = find_dates_of_single_payments(claims)
        timelines.append(events)
    draft = (
        loss_run_draft(events, dates, status) if status else ledger_draft(claims, dates, timelines)
    )
    add_evaluation_date(draft, claims, dates, events)
    draft.top["accident_year_end"] = Setting("12-31")
    return draft


def _account_for_unused(draft: Draft, exports: Sequence[Export]) -> None:
    """A spare sheet is usual. A file that was passed for nothing may hold money."""
    entries = [
        entry for entry in draft.input.values() if isinstance(entry, dict) and "path" in entry
    ]
    used = {
        (entry["path"].value, entry["sheet"].value if "sheet" in entry else None)
        for entry in entries
    }
    for export in exports:
        if (export.path, export.sheet) in used:
            continue
        if export.sheet is None:
            raise InputError(
                f"{export} has no place beside {entries[0]['path'].value}: it is not that book's "
                f"payments or case reserves. {export.describe_columns()} Leave it out, unless it "
                f"is more of the same. {ONE_TABLE}"
            )
        draft.remarks.append(f"CHECK: the sheet '{export.sheet}' is not used.")


def _exports(path: str) -> list[Export]:
    """A wide triangle's header is found in another way than that of a table."""
    try:
        exports = read_exports(path)
    except InputError:
        if wide := wide_sheets(path):
            return wide
        raise
    if not all(map(may_be_wide, exports)):
        return exports
    wide = wide_sheets(path)
    return wide + [one for one in exports if one.sheet not in [each.sheet for each in wide]]


def propose(paths: Sequence[str]) -> tuple[Draft, int]:
    """The draft, and how many rows the files have."""
    exports = [export for path in dict.fromkeys(paths) for export in _exports(path)]
    premiums = {export: entry for export in exports if (entry := premium_entry(export))}
    books = [export for export in exports if export not in premiums]
    if not books:
        raise InputError(f"{exports[0]} holds only premium. Pass the claims or triangles with it.")
    drafts = (drafted(export) for drafted in (records_draft, triangles_draft) for export in books)
    draft = next(filter(None, drafts), None)
    if draft is None:
        claims, *others = _by_claim(books)
        draft = _draft(claims, others)
    if premiums:
        draft.input["premium"] = next(iter(premiums.values()))
    _account_for_unused(draft, exports)
    return draft, sum(export.rows for export in exports)
