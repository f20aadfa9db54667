"""Refusing the entries that a book or its models cannot take, or that match nothing."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hirem_spark.config.judgement import (
    OF_FITS,
    ClaimReserve,
    Exclusion,
    Factors,
    InflationIndex,
    Judgement,
    LargeClaims,
    LossRatio,
    Placed,
    Selection,
    TailFactor,
    entry_for,
    entry_of_year,
)
from hirem_spark.development.book import Book
from hirem_spark.development.portfolio import has_claim_ids
from hirem_spark.errors import suggest
from hirem_spark.inputs.sources import own_layers
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.judgement.exclusions import refuse_unknown_periods
from hirem_spark.judgement.factors import refuse_unknown_ages, refuse_unknown_links, with_choices
from hirem_spark.judgement.naming import refusal, segments_of
from hirem_spark.judgement.prices import refuse_short_index
from hirem_spark.judgement.set_claims import SetClaim, set_claims
from hirem_spark.methods.claim_reserves import ClaimRows
from hirem_spark.methods.interface import ReservingMethod, leading, with_members
from hirem_spark.methods.triangle.links import Links

# Factors that differ by less than this share do so by rounding.
_ROUNDING = 1e-12
_NO_IDS = "it needs claims with their ids, and the input has none. Remove it."


def _lacks(placed: Placed, label: str) -> str:
    return f"at {label}, {placed.entry.segment or 'the book'} has no"


def _refuse_wrong_input(placed: Placed, book: JudgedBook) -> None:
    entry = placed.entry
    records = book.given
    segments_of(placed, records.triangles)
    names_claims = isinstance(entry, LargeClaims) or getattr(entry, "claims", None)
    if names_claims and not has_claim_ids(records.types):
        raise refusal(placed, _NO_IDS)
    if isinstance(entry, LargeClaims) and records.further_parts:
        problem = "a threshold is for a whole claim, but segment_by divides claims into parts."
        raise refusal(placed, f"{problem} Remove that column from segment_by.")
    own_money = [layer.name for layer in own_layers(records.config) if layer.sign]
    if isinstance(entry, LargeClaims | InflationIndex) and own_money:
        raise refusal(placed, f"it cannot restate the layer '{own_money[0]}'. Do so in the input.")
    if isinstance(entry, InflationIndex):
        refuse_short_index(placed, records.calendar)
    if isinstance(entry, Exclusion):
        if records.config.projection.model:
            raise refusal(
                placed, "a stored model is not fitted again. Remove it, or run `reserve`."
            )
        refuse_unknown_periods(placed, records)


def _refuse_unmatched(placed: Placed, book: JudgedBook) -> None:
    entry = placed.entry
    segments = segments_of(placed, book.given.triangles)
    if entry.is_single:
        of_kind = getattr(book.judgement, placed.key)
        segments = [segment for segment in segments if entry_for(of_kind, segment) is entry]
        if not segments:
            raise refusal(placed, "every segment has an entry of its own. Remove this one.")

    if isinstance(entry, Exclusion):
        for position, name in book.excluded.unmatched:
            if position == placed.position:
                what = f"claim '{name}'" if entry.claims else f"claims in {name}"
                raise refusal(
                    placed,
                    f"{_lacks(placed, book.given.calendar.label)} {what}. Correct or remove it.",
                )
    if isinstance(entry, LargeClaims) and not any(
        sums.claims for segment, sums in book.capped.as_judged.sums.items() if segment in segments
    ):
        raise refusal(placed, f"no claim is above {entry.threshold:,.0f}. Lower or remove it.")


def refuse_entries_before_fit(book: JudgedBook) -> None:
    """Check the entries that change what is fitted. What needs no pass is checked first."""
    entries = list(book.judgement.of_fits.entries())
    for placed in entries:
        _refuse_wrong_input(placed, book)
    for placed in entries:
        _refuse_unmatched(placed, book)


@dataclass(frozen=True)
class LaterEntries:
    """The entries that need no fit, with the book as given and as fitted, and the methods."""

    judgement: Judgement
    given: Book
    book: Book
    methods: Sequence[ReservingMethod]
    # None where the claims have no ids.
    claims: ClaimRows | None

    @cached_property
    def _chosen(self) -> Book:
        return with_choices(self.book, self.judgement)

    def _with_loss_ratios(self) -> Book:
        """Put the judgement's ratios beside the premium, so that its unit is checked."""
        premium = self.book.premium
        entries = self.judgement.expected_loss_ratio
        if premium is None or not entries:
            return self._chosen
        ratios = []
        for row in premium.itertuples():
            entry = entry_of_year(entries, row.segment, row.accident_year)
            ratios.append(entry.ratio if entry else row.expected_loss_ratio)
        return replace(self._chosen, premium=premium.assign(expected_loss_ratio=ratios))

    @cached_property
    def _set_claims(self) -> list[SetClaim]:
        return set_claims(self.claims, self.judgement.claim_reserves)

    def _takes(self, method: ReservingMethod, entry: Factors | TailFactor | LossRatio) -> bool:
        """Whether the entry acts on the method, or on one of its members."""
        if isinstance(entry, TailFactor) and self.book.has_claims:
            return True
        if method.members:
            return any(self._takes(member, entry) for member in method.members)
        if isinstance(entry, LossRatio):
            return method.reads_loss_ratios
        return entry.basis == (
            method.basis if isinstance(entry, TailFactor) else method.developed_measure
        )

    def _refuse_without_taker(
        self, placed: Placed, entry: Factors | TailFactor | LossRatio
    ) -> None:
        if not any(self._takes(method, entry) for method in self.methods):
            if isinstance(entry, LossRatio):
                problem, remedy = "no model starts from a loss ratio.", "bornhuetter_ferguson"
            else:
                problem = f"no model develops the {entry.basis} triangle with it."
                remedy = "chain_ladder" if entry.basis == "paid" else "incurred_chain_ladder"
            raise refusal(
                placed, f"{problem} Add `blend`, or add `{remedy}` and name it in judgement.select."
            )

    def _refuse_missed_headline(
        self, placed: Placed, entry: Factors | TailFactor | LossRatio
    ) -> None:
        """With a selection, the user has said whose figures make the headline."""
        lead = leading(self.methods)
        if not (self.judgement.select or entry.cell or self._takes(lead, entry)):
            raise refusal(
                placed,
                f"it does not act on {lead.name}, which is the headline. Say in judgement.select "
                "which model's figures to take.",
            )

    def _refuse_wrong_input(self, placed: Placed) -> None:
        entry = placed.entry
        book = self.book
        segments_of(placed, book.segments)
        if isinstance(entry, ClaimReserve):
            if book.has_claims and not any(method.follows_claims for method in self.methods):
                raise refusal(placed, "no model gives a claim a reserve. Add `blend` or `auto`.")
            if self.claims is None:
                raise refusal(placed, _NO_IDS)
        is_on_incurred = isinstance(entry, Factors | TailFactor) and entry.basis == "incurred"
        is_case_reserve = isinstance(entry, ClaimReserve) and entry.amount == "case_reserve"
        if (is_on_incurred or is_case_reserve) and not book.has_case_reserves:
            raise refusal(placed, "it needs case reserves, and the input has none. Add them.")
        if isinstance(entry, LossRatio) and book.premium is None:
            raise refusal(placed, "it needs premium. Give a column `premium`, or input.premium.")
        if isinstance(entry, LossRatio) and book.has_claims and not book.is_by_accident:
            raise refusal(
                placed, "it needs occurrence dates and projection.ibnr. Add them, or remove it."
            )
        if isinstance(entry, Selection):
            self._refuse_unknown_methods(placed, entry)
        if isinstance(entry, Factors | TailFactor | LossRatio):
            self._refuse_without_taker(placed, entry)

    def _refuse_unknown_methods(self, placed: Placed, entry: Selection) -> None:
        names = [method.name for method in with_members(self.methods)]
        for name in (*entry.shares, *(entry.weights or ())):
            if name not in names:
                problem = f"'{name}' is not under `models`, and is no member of a blend."
                raise refusal(placed, f"{problem} {suggest(name, names)}")

    def _refuse_years_without_premium(self, placed: Placed, entry: Selection) -> None:
        for segment in segments_of(placed, self.book.segments):
            premium = self.given.by_year[segment]["premium"]
            begun = premium.index[: self.given.accidents[segment].years_begun]
            for year in entry.accident_years:
                if year in begun and not premium[year] > 0:
                    where = "" if segment == "all" else f" in {segment}"
                    problem = f"accident year {year} has no premium{where}."
                    raise refusal(
                        placed, f"{problem} Give it in the input, or select an `ultimate`."
                    )

    def _refuse_unmatched_claims(self, placed: Placed, entry: ClaimReserve) -> None:
        own = [claim for claim in self._set_claims if claim.entry == placed.position]
        earlier = {
            (claim.segment, claim.claim_id)
            for claim in self._set_claims
            if claim.entry < placed.position
        }
        parts = Counter(claim.claim_id for claim in own)
        for claim_id in entry.claims:
            if not parts[claim_id]:
                raise refusal(
                    placed,
                    f"{_lacks(placed, self.book.calendar.label)} claim '{claim_id}'. Check its id.",
                )
            if parts[claim_id] > 1 and entry.amount != "case_reserve":
                raise refusal(
                    placed, f"claim '{claim_id}' is in several segments. Name the `segment`."
                )
        for claim in own:
            if (claim.segment, claim.claim_id) in earlier:
                raise refusal(
                    placed, f"an earlier entry sets claim '{claim.claim_id}' too. Remove one."
                )

    def _refuse_unmatched_years(self, placed: Placed, entry: Selection | LossRatio) -> None:
        book = self.book
        segments = segments_of(placed, book.segments)
        count = max(book.accidents[segment].years_begun for segment in segments)
        years = [book.accident_years.name(back) for back in range(count)]
        for year in entry.accident_years:
            if year not in years:
                raise refusal(
                    placed,
                    f"there is no accident year {year}. They run from {years[-1]} to {years[0]}.",
                )

        for other in getattr(self.judgement, placed.key)[: placed.position]:
            shares_segment = any(map(other.is_for, segments))
            shared_years = set(other.accident_years) & set(entry.accident_years)
            are_both_rest = not other.accident_years and not entry.accident_years
            if (shares_segment and shared_years) or (
                are_both_rest and other.segment == entry.segment
            ):
                raise refusal(placed, "an earlier entry is for the same years. Remove one.")

    def _refuse_same_factors(self, placed: Placed, entry: Factors) -> None:
        """Stop if the entry leaves every development factor as it is without it."""

        def factors(count: int) -> np.ndarray:
            book = with_choices(self.book, Judgement(factors=self.judgement.factors[:count]))
            return np.concatenate(
                [Links.of(run_off, entry.basis).factors for run_off in book.run_offs.values()]
            )

        if np.allclose(
            factors(placed.position), factors(placed.position + 1), rtol=_ROUNDING, atol=0
        ):
            raise refusal(
                placed, "it changes no development factor. See `link_ratios`, or remove it."
            )

    def refuse_what_cannot_act(self) -> None:
        entries = [placed for placed in self.judgement.entries() if placed.key not in OF_FITS]
        for placed in entries:
            self._refuse_wrong_input(placed)
        for placed in entries:
            entry = placed.entry
            if isinstance(entry, Factors):
                refuse_unknown_ages(placed, self.given)
            if isinstance(entry, Factors) and entry.is_by_period:
                refuse_unknown_links(placed, self._chosen)
                if not entry.from_age:
                    self._refuse_same_factors(placed, entry)
            if isinstance(entry, ClaimReserve):
                self._refuse_unmatched_claims(placed, entry)
            if isinstance(entry, Selection | LossRatio):
                self._refuse_unmatched_years(placed, entry)
            if isinstance(entry, Selection) and entry.loss_ratio is not None:
                self._refuse_years_without_premium(placed, entry)
            if isinstance(entry, Factors | TailFactor | LossRatio):
                self._refuse_missed_headline(placed, entry)
        book = self._with_loss_ratios()
        for method in self.methods:
            method.refuse_doubtful_input(book)
