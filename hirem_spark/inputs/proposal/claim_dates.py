"""Telling a claim's occurrence, report and settlement apart, by which dates precede which."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.draft import Setting
from hirem_spark.inputs.proposal.fields import Field, listed, narrowed, share, without
from hirem_spark.inputs.proposal.money import money_columns
from hirem_spark.inputs.proposal.timeline import Timeline
from hirem_spark.inputs.values.days import DAYS_PER_YEAR

# Few claims are paid before their report or after their settlement, but in some books it is more
# than a slip.
_USUALLY = 0.7
# A payment may be booked at the end of its quarter.
_BOOKING_DAYS = 92
# Half the claims reported this long after a date make it a birth, not an accident.
_LONGEST_DELAY = 15 * DAYS_PER_YEAR


@dataclass(frozen=True)
class ClaimDates:
    """The configuration's entries for a claim's own dates."""

    report: Setting
    occurrence: Setting | None
    settlement: Setting

    def columns(self, with_settlement: bool) -> dict[str, Setting]:
        columns = {"report_date": self.report}
        if with_settlement:
            columns["settlement_date"] = self.settlement
        if self.occurrence:
            columns["occurrence_date"] = self.occurrence
        return columns


def _not_after(days: np.ndarray, other: np.ndarray) -> float:
    """Among the claims that have both dates."""
    both = ~np.isnan(days) & ~np.isnan(other)
    return share(days[both] <= other[both])


def _gap(earlier: np.ndarray, later: np.ndarray) -> float:
    """The median number of days between them."""
    gaps = (later - earlier)[~np.isnan(later - earlier)]
    return float(np.median(gaps)) if len(gaps) else 0.0


def in_order(fields: Sequence[Field]) -> list[Field]:
    """The date that precedes the most others comes first."""
    return sorted(
        fields, key=lambda field: -sum(_not_after(field.days, other.days) for other in fields)
    )


def _has_blanks(field: Field) -> bool:
    return share(np.isnan(field.days)) > 1 - NEARLY_ALL


def _ends_the_claim(
    claims: ClaimRows, field: Field, first_event: np.ndarray, last_event: np.ndarray
) -> bool:
    days = claims.per_claim(field.days)
    if _not_after(days, first_event) < _USUALLY:
        return True
    if _has_blanks(field):
        return _not_after(first_event, days) >= _USUALLY
    # Where most claims are paid once, on closing, the settlement is not after the first payment
    # either.
    earliest = in_order(claims.fixed_dates)[0]
    return (
        field is not earliest
        and _not_after(last_event, days) >= NEARLY_ALL
        and not field.suggests("report_date")
    )


def _settlement(claims: ClaimRows, ends: list[Field], last_event: np.ndarray) -> Setting:
    def fits(field: Field) -> bool:
        closing = claims.per_claim(field.days) + _BOOKING_DAYS
        return _not_after(last_event, closing) >= _USUALLY or field.suggests("settlement_date")

    ends = [field for field in ends if not field.suggests("other_date")]
    fitting = [field for field in ends if fits(field)]
    if not ends:
        return Setting(None, check="no settlement date was found, so every claim counts as open.")
    if not fitting:
        return Setting(
            None,
            question=(
                f"Is {listed(ends)} the date of closing? Name it, or give null if there is none."
            ),
        )
    fitting = narrowed(fitting, "settlement_date")
    # An open claim has no settlement, and most claims are closed.
    blank = [field for field in fitting if 0 < share(np.isnan(field.days)) < _USUALLY]
    chosen, *rivals = in_order(blank or fitting)[::-1]
    rivals = [
        field for field in rivals if not np.array_equal(field.days, chosen.days, equal_nan=True)
    ]
    if rivals:
        return Setting(
            chosen.name,
            question=f"Which column is the date of closing: {listed([chosen, *rivals])}?",
        )
    if blank or chosen.suggests("settlement_date"):
        return Setting(chosen.name)
    return Setting(chosen.name, check="taken for the date of closing, as it comes last.")


def _possible_starts(starts: list[Field]) -> list[Field]:
    """In order, without dates of birth and of the policy."""
    starts = in_order(without(starts, "other_date"))
    return [field for field in starts if _gap(field.days, starts[-1].days) < _LONGEST_DELAY]


def _report_and_occurrence(starts: list[Field], settlement: Setting) -> ClaimDates:
    if len(starts) == 1:
        only = starts[0]
        if only.suggests("report_date"):
            return ClaimDates(Setting(only.name), None, settlement)
        check = "the only date before the payments, so claims run from it."
        as_occurrence = Setting(only.name) if only.suggests("occurrence_date") else None
        return ClaimDates(Setting(only.name, check=check), as_occurrence, settlement)

    reports = narrowed(without(starts[1:], "occurrence_date"), "report_date")
    report = reports[-1]
    occurrences = narrowed(starts[: starts.index(report)], "occurrence_date")
    occurrence = occurrences[-1]
    return ClaimDates(
        _chosen(report, reports, "Which column is the day on which the claim was reported"),
        _chosen(occurrence, occurrences, "Which column is the day of the accident or loss"),
        settlement,
    )


def _chosen(chosen: Field, candidates: list[Field], question: str) -> Setting:
    rivals = [
        field for field in candidates if not np.array_equal(field.days, chosen.days, equal_nan=True)
    ]
    if rivals:
        return Setting(chosen.name, question=f"{question}: {listed([chosen, *rivals])}?")
    return Setting(chosen.name)


def _no_report_date(claims: ClaimRows) -> InputError:
    return InputError(
        f"{claims.export} has no report date or date of loss: none of its dates is the same on all "
        "rows of a claim and comes before the claim's payments. "
        f"{claims.export.describe_columns()} Pass the file of claims with it."
    )


def _last_known_active(events: Timeline) -> np.ndarray:
    """Per claim: its last payment or, in loss runs, its last valuation before a change."""
    if not events.has_valuation_dates:
        return events.last_days
    followed_by_change = np.zeros(len(events.claim), bool)
    for field in money_columns(events):
        followed_by_change[:-1] |= np.diff(events.amounts(field.numbers)) != 0
    active = followed_by_change & ~events.is_last
    if not active.any():
        return events.last_days
    days = np.full(len(events.rows.ids), np.nan)
    np.fmax.at(days, events.claim[active], events.day[active])
    return days


def find_claim_dates(claims: ClaimRows, events: Timeline) -> ClaimDates:
    """A claim's dates, from where they lie beside its payments or valuations, the `events`."""
    first_event = events.rows.for_claims_of(claims, events.first_days)
    last_event = events.rows.for_claims_of(claims, events.last_days)
    candidates = [field for field in claims.fixed_dates if field is not events.date]
    ends = [
        field for field in candidates if _ends_the_claim(claims, field, first_event, last_event)
    ]
    starts = [field for field in candidates if field not in ends]
    if not ends:
        moving = [field for field in claims.moving_dates if field is not events.date]
        ends = [field for field in moving if claims.is_filled_in_later(field)]
    # A missing occurrence is allowed, but a date that few claims have is something else.
    starts = [field for field in starts if share(np.isnan(field.days)) < 1 - _USUALLY]
    if not starts:
        raise _no_report_date(claims)
    last_active = events.rows.for_claims_of(claims, _last_known_active(events))
    return _report_and_occurrence(_possible_starts(starts), _settlement(claims, ends, last_active))


def _only_payment(dates: list[Field]) -> tuple[Field, Setting]:
    """Of a claim's dates, in order, that of its one payment.

    Without one of its own, a claim is paid on closing.
    """
    last = dates[-1]
    later = [field for field in dates[1:] if not field.suggests("report_date")]
    named = [
        field
        for field in later
        if field.suggests("payment_date") and not field.suggests("settlement_date")
    ]
    if named:
        return named[-1], Setting(
            named[-1].name, check="all of a claim's money is taken as paid on this day."
        )
    on_closing = Setting(
        last.name, check="all of a claim's money is taken as paid on its last date."
    )
    before = dates[-2]
    if before not in later or before.suggests("occurrence_date"):
        return last, on_closing
    if _has_blanks(before) or (
        len(dates) > 3 and _gap(before.days, last.days) < _gap(dates[-3].days, before.days)
    ):
        return before, Setting(
            before.name, check="all of a claim's money is taken as paid on this day."
        )
    if len(dates) > 3:
        return last, Setting(
            last.name,
            question=f"Which column is the date of the payment: {listed([last, before])}?",
        )
    return last, on_closing


def find_dates_of_single_payments(claims: ClaimRows) -> tuple[ClaimDates, Timeline]:
    """The dates in an export with one row per claim, where none of them moves."""
    dates = in_order(without(claims.fixed_dates, "other_date"))
    has_end = len(dates) > 1 and not (len(dates) == 2 and dates[-1].suggests("report_date"))
    if not has_end:
        raise InputError(
            f"{claims.export} has one row per claim and no date of payment, so it shows no "
            f"development. {claims.export.describe_columns()} Pass the payments too, or loss runs "
            "at several valuations."
        )
    paid_on, setting = _only_payment(dates)
    ends = [field for field in dates[1:] if field.suggests("settlement_date")] or dates[-1:]
    closed_on = ends[-1]
    check = (
        ""
        if closed_on.suggests("settlement_date")
        else "taken for the date of closing, as it comes last."
    )
    starts = _possible_starts(dates[: min(dates.index(paid_on), dates.index(closed_on))])
    return _report_and_occurrence(starts, Setting(closed_on.name, check=check)), Timeline(
        claims, paid_on, setting
    )
