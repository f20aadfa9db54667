"""Warnings on the entries that may not do what their author meant."""

from collections.abc import Iterator
from datetime import date, timedelta

from hirem_spark.config.judgement import Exclusion, Factors, Placed, selection_for
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import Note
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.judgement.factors import unreached_notes
from hirem_spark.judgement.named_claims import SetClaim
from hirem_spark.judgement.naming import periods_named


def _on_calendar_years(placed: Placed, entry: Exclusion, calendar: Calendar) -> Iterator[Note]:
    for when in entry.calendar_periods if calendar.dated else ():
        if isinstance(when, date):
            continue
        periods = periods_named(when, calendar, None)
        first = calendar.end(periods[0] - 1) + timedelta(days=1)
        last = calendar.end(periods[-1])
        if first.year != when or last.year != when:
            yield Note(
                f"`{placed.place}` takes {when} as {first} to {last}, since periods are counted "
                "back from the evaluation date. Use quarters, to leave out the year itself.",
                "warning",
                code="calendar_year_shifted",
            )


def _is_replaced(claim: SetClaim, book: JudgedBook, lead: str) -> bool:
    """Whether the selection takes the claim's year from elsewhere than the leading model."""
    year = book.given.accident_years.name(claim.years_back)
    entry = selection_for(book.judgement.select, claim.segment, year)
    return entry is not None and entry.model != lead


def _on_set_claims(book: JudgedBook, lead: str) -> Iterator[Note]:
    for claim in book.set_claims:
        if claim.amount and not claim.is_open:
            said = (
                f"Claim '{claim.claim_id}' is closed, but its reserve is set to "
                f"{claim.amount:,.0f}. Remove the entry if the claim is settled."
            )
            yield Note(
                said, "warning", claim.segment, amount=claim.amount, code="reserve_on_closed_claim"
            )
        if _is_replaced(claim, book, lead):
            said = (
                "The selection of its accident year takes the place of the reserve set for claim "
                f"'{claim.claim_id}'. Check that the selected figure allows for it."
            )
            yield Note(
                said, "warning", claim.segment, amount=claim.amount, code="claim_reserve_replaced"
            )


def notes_on_entries(book: JudgedBook, lead: str) -> Iterator[Note]:
    """`lead` is the model that a selection starts from."""
    for placed in book.judgement.entries():
        if isinstance(placed.entry, Exclusion):
            yield from _on_calendar_years(placed, placed.entry, book.given.calendar)
        if isinstance(placed.entry, Factors):
            yield from unreached_notes(placed, book.to_project)
    yield from _on_set_claims(book, lead)
