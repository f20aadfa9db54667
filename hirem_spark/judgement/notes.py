"""Warnings on the entries that may not do what their author meant."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

import pandas as pd

from hirem_spark.config.judgement import SELECTED, Exclusion, Factors, Placed, entry_of_year
from hirem_spark.config.schema import Config
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import About, Note
from hirem_spark.judgement.after_fit import Developer
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.judgement.factors import unreached_notes
from hirem_spark.judgement.naming import periods_named
from hirem_spark.methods.interface import ReservingMethod, leading, stored_among
from hirem_spark.projection import OUTSTANDING

# A change below half a unit of money is rounding.
_NO_CHANGE = 0.5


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


def _on_stored(method: ReservingMethod, book: JudgedBook) -> Iterator[Note]:
    """Warn of a model from projection.model that brings a judgement which the table cannot show."""
    for stored in stored_among([method]):
        kinds = []
        if stored.fitted_on.has_exclusions:
            kinds.append("exclusions, which the other methods do not get")
        if stored.fitted_on.restatement and not stored.fitted_on.is_book_of(book.given):
            kinds.append("an index or a threshold")
        if kinds:
            said = (
                f"The stored model was fitted under judgement: {'; '.join(kinds)}. The effect is "
                "in its figure, and is not measured here. The run that fitted it shows that."
            )
            yield Note(
                said, "warning", model=method.name, about=About.RESERVE, code="stored_judgement"
            )


def notes_before_fit(
    book: JudgedBook, methods: Sequence[ReservingMethod], config: Config
) -> Iterator[Note]:
    """Warn of the entries that change what is fitted."""
    yield from book.excluded.notes
    for placed in book.judgement.entries():
        if isinstance(placed.entry, Exclusion):
            yield from _on_calendar_years(placed, placed.entry, book.given.calendar)
    for method in methods:
        if config.projection.model:
            yield from _on_stored(method, book)
        if book.judgement.exclude and method.spec is None:
            said = (
                "This method is given whole triangles, so judgement.exclude acts only on its tail."
            )
            yield Note(said, "warning", model=method.name, code="exclusion_only_in_tail")
    if book.restatement and config.projection.claim_paths:
        said = "The table `paths` has the amounts as they are fitted: restated or capped."
        yield Note(said, "warning", code="paths_restated")


def _on_set_claims(developer: Developer, lead: str) -> Iterator[Note]:
    judgement = developer.judgement
    for claim in developer.set_claims:
        if claim.amount and not claim.is_open:
            said = (
                f"Claim '{claim.claim_id}' is closed, but its reserve is set to "
                f"{claim.amount:,.0f}. Remove the entry if the claim is settled."
            )
            yield Note(
                said, "warning", claim.segment, amount=claim.amount, code="reserve_on_closed_claim"
            )
        year = developer.book.accident_years.name(claim.years_back)
        selection = entry_of_year(judgement.select, claim.segment, year)
        if selection is not None and lead not in selection.shares:
            said = (
                "The selection of its accident year takes the place of the reserve set for claim "
                f"'{claim.claim_id}'. Check that the selected figure allows for it."
            )
            yield Note(
                said, "warning", claim.segment, amount=claim.amount, code="claim_reserve_replaced"
            )

    chosen = {name for entry in judgement.select for name in entry.shares}
    for method in developer.basis.methods:
        if judgement.claim_reserves and not method.follows_claims:
            said = (
                "This method has no claim reserves, so judgement.claim_reserves does not move it."
            )
            level = "warning" if method.name in chosen else "info"
            yield Note(said, level, model=method.name, code="no_claim_reserves_to_set")


def _far_from_lead(reserve: pd.DataFrame, lead: str) -> Iterator[Note]:
    """Warn of a selection that the leading model takes for unlikely."""
    rows = reserve[(reserve["quantity"] == OUTSTANDING) & (reserve["segment"] == "all")]
    figures = rows.set_index("model")
    selected = figures.loc[SELECTED]
    model = figures.loc[lead]
    departure = selected["estimate"] - model["estimate"]
    is_below = departure < 0 and selected["estimate"] < model["q05"]
    is_above = departure > 0 and selected["estimate"] > model["q95"]
    if abs(departure) < _NO_CHANGE or not (is_below or is_above):
        return
    said = (
        f"The selection is {'below' if is_below else 'above'} the 90% range of {lead}, which is "
        f"{model['q05']:,.0f} to {model['q95']:,.0f}. The selection's own range is that one, "
        f"moved by {departure:+,.0f}."
    )
    if selected["sd"] < model["sd"] - _NO_CHANGE:
        said += " It is also narrowed, so as not to reach below zero."
    said += " Check that your reasons account for so large a difference."
    yield Note(said, "warning", model=SELECTED, amount=departure, code="selection_outside_range")


def _below_paid(ultimates: pd.DataFrame, headline: str) -> Iterator[Note]:
    """Warn of the years that would be booked with a negative reserve."""
    rows = ultimates[(ultimates["model"] == headline) & (ultimates["outstanding"] < -_NO_CHANGE)]
    has_segments = ultimates["segment"].nunique() > 1
    for segment, own in rows.groupby("segment", sort=False):
        if segment != "all" or not has_segments:
            amount = own["outstanding"].sum()
            said = (
                f"The ultimate is below the paid in {', '.join(map(str, own['accident_year']))}, "
                f"by {-amount:,.0f}. Check the judgement, unless you expect such recoveries."
            )
            yield Note(said, "warning", segment, headline, amount=amount, code="below_paid")


def notes_after_fit(developer: Developer, tables: Mapping[str, pd.DataFrame]) -> Iterator[Note]:
    """Warn of the other entries, given the tables that they led to."""
    lead = leading(developer.basis.methods).name
    for placed in developer.judgement.entries():
        if isinstance(placed.entry, Factors):
            yield from unreached_notes(placed, developer.book)
    yield from _on_set_claims(developer, lead)
    judgement = developer.judgement
    if judgement.select:
        yield from _far_from_lead(tables["reserve"], lead)
    if judgement.select or judgement.factors or judgement.tail_factor:
        yield from _below_paid(tables["ultimates"], SELECTED if judgement.select else lead)
