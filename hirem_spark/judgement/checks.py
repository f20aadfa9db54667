"""Refusing the entries that a book cannot take, or that match nothing in it."""

from collections import Counter

from hirem_spark.config.judgement import (
    ClaimReserve,
    Exclusion,
    Factors,
    InflationIndex,
    LargeClaims,
    Placed,
    Selection,
    TailFactor,
    entry_for,
)
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.inputs.sources import own_layers
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.judgement.exclusions import refuse_unknown_periods
from hirem_spark.judgement.factors import refuse_unknown_links
from hirem_spark.judgement.naming import refusal, segments_of
from hirem_spark.judgement.prices import refuse_short_index


def _refuse_wrong_input(placed: Placed, records: Records) -> None:
    entry = placed.entry
    names_claims = isinstance(entry, LargeClaims) or getattr(entry, "claims", None)
    if names_claims and not has_claim_ids(records.types):
        raise refusal(placed, "it needs claims with their ids, and the input has none. Remove it.")
    if isinstance(entry, LargeClaims) and records.further_parts:
        problem = "a threshold is for a whole claim, but segment_by divides claims into parts."
        raise refusal(placed, f"{problem} Remove that column from segment_by.")
    own_money = [layer.name for layer in own_layers(records.config) if layer.sign]
    if isinstance(entry, LargeClaims | InflationIndex) and own_money:
        raise refusal(placed, f"it cannot restate the layer '{own_money[0]}'. Do so in the input.")

    is_on_incurred = isinstance(entry, Factors | TailFactor) and entry.basis == "incurred"
    is_case_reserve = isinstance(entry, ClaimReserve) and entry.amount == "case_reserve"
    if (is_on_incurred or is_case_reserve) and not records.has_case_reserves:
        raise refusal(placed, "it needs case reserves, and the input has none. Add them.")


def _refuse_unmatched_claims(placed: Placed, entry: ClaimReserve, book: JudgedBook) -> None:
    own = Counter(one.claim_id for one in book.set_claims if one.entry == placed.position)
    earlier = {
        (one.segment, one.claim_id) for one in book.set_claims if one.entry < placed.position
    }
    for claim in entry.claims:
        if not own[claim]:
            raise refusal(placed, f"{_lacks(placed, book)} claim '{claim}'. Check its id.")
        if own[claim] > 1 and entry.amount != "case_reserve":
            raise refusal(placed, f"claim '{claim}' is in several segments. Name the `segment`.")
    for one in book.set_claims:
        if one.entry == placed.position and (one.segment, one.claim_id) in earlier:
            raise refusal(placed, f"an earlier entry sets claim '{one.claim_id}' too. Remove one.")


def _lacks(placed: Placed, book: JudgedBook) -> str:
    return f"at {book.given.calendar.label}, {placed.entry.segment or 'the book'} has no"


def _refuse_unmatched_years(placed: Placed, entry: Selection, book: JudgedBook) -> None:
    records = book.given
    count = max(records.accidents[segment].years_begun for segment in segments_of(placed, records))
    years = [records.accident_years.name(back) for back in range(count)]
    for year in entry.accident_years:
        if year not in years:
            problem = f"there is no accident year {year}. They run from {years[-1]} to {years[0]}."
            raise refusal(placed, problem)

    for other in book.judgement.select[: placed.position]:
        shares_segment = any(map(other.is_for, segments_of(placed, records)))
        shared_years = set(other.accident_years) & set(entry.accident_years)
        are_both_rest = not other.accident_years and not entry.accident_years
        if (shares_segment and shared_years) or (are_both_rest and other.segment == entry.segment):
            raise refusal(placed, "an earlier entry selects the same years. Remove one.")


def _refuse_unmatched(placed: Placed, book: JudgedBook) -> None:
    entry = placed.entry
    segments = segments_of(placed, book.given)
    if entry.is_single:
        of_kind = getattr(book.judgement, placed.key)
        segments = [one for one in segments if entry_for(of_kind, one) is entry]
        if not segments:
            raise refusal(placed, "every segment has an entry of its own. Remove this one.")

    if isinstance(entry, Exclusion):
        for position, name in book.excluded.unmatched:
            if position == placed.position:
                what = f"claim '{name}'" if entry.claims else f"claims in {name}"
                raise refusal(placed, f"{_lacks(placed, book)} {what}. Correct or remove it.")
    if isinstance(entry, LargeClaims) and not any(
        book.large_claims[one].claims for one in segments
    ):
        raise refusal(placed, f"no claim is above {entry.threshold:,.0f}. Lower or remove it.")
    if isinstance(entry, Factors):
        refuse_unknown_links(placed, book.to_project)
    if isinstance(entry, ClaimReserve):
        _refuse_unmatched_claims(placed, entry, book)
    if isinstance(entry, Selection):
        _refuse_unmatched_years(placed, entry, book)


def refuse_what_cannot_act(book: JudgedBook) -> None:
    """What needs no pass over the claims is checked first."""
    records = book.given
    for placed in book.judgement.entries():
        segments_of(placed, records)
        _refuse_wrong_input(placed, records)
        if isinstance(placed.entry, InflationIndex):
            refuse_short_index(placed, records.calendar)
        if isinstance(placed.entry, Exclusion):
            refuse_unknown_periods(placed, records)
    for placed in book.judgement.entries():
        _refuse_unmatched(placed, book)
