"""The date to reserve at, where the end of the data is not it."""

from datetime import date

import numpy as np

from hirem_spark.config.dates import month_end
from hirem_spark.inputs.proposal.claim_dates import ClaimDates
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.draft import Draft, Setting
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.values.days import day_number, to_date

# A live book has new claims in every year and a half.
_RUN_OFF_DAYS = 550


def _export_date(claims: ClaimRows, last: date) -> Setting | None:
    """The day of the export: a date that is the same on every row, and before no other."""
    for one in claims.export.dates:
        day = to_date(int(np.nanmax(one.days)))
        if (
            one not in claims.dates
            and last <= day <= date.today()
            and not one.suggests("other_date")
        ):
            return Setting(
                str(day), check=f"the data are complete through this day, as {one} says."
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
