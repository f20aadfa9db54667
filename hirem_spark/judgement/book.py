"""A book under a judgement: what the methods are given, and what is added to their figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

from hirem_spark.config.judgement import Judgement, entry_for
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.judgement.exclusions import Excluded, with_exclusions
from hirem_spark.judgement.factors import with_choices
from hirem_spark.judgement.large_claims import LargeClaimSums, capped, large_claim_sums
from hirem_spark.judgement.named_claims import SetClaim, set_claims
from hirem_spark.judgement.prices import Prices
from hirem_spark.judgement.restating import restated
from hirem_spark.valuation.net_book import net_book
from hirem_spark.valuation.treaty import Layer


@dataclass(frozen=True)
class JudgedBook:
    """Without any entry, every form of it is the book as it was given."""

    given: Records
    judgement: Judgement = field(default_factory=Judgement)
    # The date or period of the prices that a stored model was fitted at. By default, today.
    prices_at: str | int | None = None
    # Where they are not worked out from this book, as for a net one.
    claims_set_elsewhere: Sequence[SetClaim] | None = None
    # For a net book: makes its own factors of those that were chosen for the gross one.
    own_factors: Callable[[Records], Records] | None = None

    @cached_property
    def restatement(self) -> Restatement:
        thresholds = {}
        indexed = []
        for segment in self.given.triangles:
            if large := entry_for(self.judgement.large_claims, segment):
                thresholds[segment] = large.threshold
            if entry_for(self.judgement.inflation_index, segment):
                indexed.append(segment)
        today = self.given.calendar.to_json()["evaluation"]
        return Restatement(thresholds, indexed, (self.prices_at or today) if indexed else None)

    @cached_property
    def prices(self) -> dict[str, Prices]:
        """Of the segments that have an index."""
        prices = {}
        for segment in self.restatement.indexed:
            entry = entry_for(self.judgement.inflation_index, segment)
            assert entry is not None and self.restatement.prices_at is not None
            prices[segment] = Prices.of(entry, self.given.calendar, self.restatement.prices_at)
        return prices

    @cached_property
    def excluded(self) -> Excluded:
        """The restated book with its exclusions, before it is capped."""
        return with_exclusions(restated(self.given, self.prices), self.judgement.exclude)

    @cached_property
    def to_fit(self) -> Records:
        book = capped(self.excluded.records, self.restatement.thresholds)
        return replace(book, restatement=self.restatement) if self.restatement else book

    @cached_property
    def to_project(self) -> Records:
        book = with_choices(self.to_fit, self.judgement)
        return self.own_factors(book) if self.own_factors else book

    @cached_property
    def large_claims(self) -> dict[str, LargeClaimSums]:
        """Of the segments that have a threshold."""
        return large_claim_sums(self.excluded.records, self.restatement.thresholds)

    @cached_property
    def set_claims(self) -> Sequence[SetClaim]:
        if self.claims_set_elsewhere is not None:
            return self.claims_set_elsewhere
        return set_claims(self.given, self.judgement.claim_reserves)

    @property
    def changes_projections(self) -> bool:
        """Whether something is done to what the methods project."""
        return bool(self.restatement or self.judgement.claim_reserves)

    def net_of(self, layer: Layer, own_factors: Callable[[Records], Records]) -> "JudgedBook":
        """The same judgement on the claims as the insurer bears them."""
        claims = [claim.net_of(layer) for claim in self.set_claims]
        given = net_book(self.given, layer)
        return replace(self, given=given, claims_set_elsewhere=claims, own_factors=own_factors)
