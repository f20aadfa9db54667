"""From a projected book to each model's projection, under the judgement that needs no fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

from hirem_spark.config.judgement import SELECTED, Judgement
from hirem_spark.development.book import Book
from hirem_spark.development.capping import ExcessOfLoss
from hirem_spark.flows import Flows
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.judgement.factors import Chosen, with_choices, with_net_factors
from hirem_spark.judgement.large_claims import with_excess
from hirem_spark.judgement.selection import Selector
from hirem_spark.judgement.set_claims import (
    SetClaim,
    change_of,
    named_ids,
    set_claims,
    with_set_claims,
)
from hirem_spark.methods.claim_reserves import ClaimReserve, Spread, Spreader
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook, SegmentBook
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.projection import Projection


class Judged(NamedTuple):
    """One model's projection of a segment."""

    projection: Projection
    # As the method gave it, before prices, the excess and set claim reserves.
    own: Projection
    set_to: Mapping[str, ClaimReserve]


@dataclass(frozen=True)
class Developer:
    """Develops the segments of one basis, one at a time."""

    basis: Basis
    judgement: Judgement
    scope: Scope
    # For a net basis: its layer, and the gross one, for which the judgement was made.
    net_of: tuple[ExcessOfLoss, "Developer"] | None = None
    _spreaders: dict[str, Spreader] = field(default_factory=dict, init=False)

    def _chosen(self, projected: ProjectedBook) -> Chosen:
        plain = partial(SegmentBook, projected=projected, scope=self.scope)
        return Chosen(with_choices(projected.book, self.judgement), plain)

    @cached_property
    def _books(self) -> list[ProjectedBook]:
        """The basis's books, with the chosen factors and loss ratios."""
        gross = self.net_of[1] if self.net_of else self
        shown = gross._chosen(gross.basis.projected)
        books = []
        for projected in self.basis.books:
            book = shown.book
            if projected is not gross.basis.projected:
                book = with_net_factors(shown, self._chosen(projected), bool(self.net_of))
            books.append(replace(projected, book=book))
        return books

    @property
    def book(self) -> Book:
        return self._books[0].book

    @cached_property
    def set_claims(self) -> list[SetClaim]:
        if self.net_of:
            layer, gross = self.net_of
            return [claim.net_of(layer) for claim in gross.set_claims]
        return set_claims(self.basis.claims, self.judgement.claim_reserves)

    def segment(self, name: str) -> SegmentBook:
        return SegmentBook(name, self._books[0], self.scope)

    def _under_fixed_terms(self, segment: str, flows: Flows) -> Flows:
        """Take back the part of the given future inflation that a treaty's layer bears."""
        rate = self.scope.settings.future_inflation or 0.0
        years = flows.cells["period"] * self.scope.calendar.years
        return flows.times((1 + rate) ** ((self.basis.elasticities[segment] - 1) * years))

    def _spreader(self, segment: str) -> Spreader:
        sums = self.basis.claim_sums
        assert sums is not None
        if segment not in self._spreaders:
            self._spreaders[segment] = Spreader(sums[sums["segment"] == segment])
        return self._spreaders[segment]

    def _with_set_claims(
        self, projection: Projection, segment: str
    ) -> tuple[Projection, dict[str, ClaimReserve]]:
        claims = [claim for claim in self.set_claims if claim.segment == segment]
        if not claims or self.basis.claims is None:
            return projection, {}
        rows = self.basis.claims.named(named_ids(self.judgement.claim_reserves))
        changes = {}
        for claim in claims:
            row = rows[(rows["segment"] == segment) & (rows["claim_id"] == claim.claim_id)]
            changes[claim.claim_id] = change_of(
                claim, row, projection, self._spreader(segment), self.scope.calendar.periods
            )
        return with_set_claims(projection, changes, self.scope.max_development)

    def _judged(self, method: ReservingMethod, tail: Tail) -> Judged:
        segment = tail.segment.name
        own = method.develop(tail)
        projection = with_excess(own, tail.segment)
        if segment in self.basis.elasticities:
            projection = projection.changed(partial(self._under_fixed_terms, segment))
        if prices := self.basis.prices.get(segment):
            projection = projection.changed(prices.inflated)
        if not method.follows_claims:
            return Judged(projection, own, {})
        projection, set_to = self._with_set_claims(projection, segment)
        return Judged(projection, own, set_to)

    def models(self, segment: SegmentBook) -> dict[str, Judged]:
        """Each model's projection of a segment. Those that have the same book share its tail."""
        capped = [replace(segment, projected=projected) for projected in self._books[1:]]
        tails = [Tail(own) for own in (segment, *capped)]
        return {
            method.name: self._judged(method, tails[self.basis.place_of(method)])
            for method in self.basis.methods
        }

    def spreads(self, segment: str, models: Mapping[str, Judged]) -> dict[str, Spread]:
        """How the models that follow claims spread their reserves over them."""
        spreads = {}
        for method in self.basis.methods if self.basis.claims else ():
            if method.follows_claims:
                projection, _, set_to = models[method.name]
                spreads[method.name] = self._spreader(segment).spread(
                    projection, self.scope.max_development, set_to
                )
        return spreads


@dataclass(frozen=True)
class BestEstimates:
    """Every model's projection of every segment, without ranges."""

    developer: Developer
    # The model that `selected` starts from.
    lead: str

    @classmethod
    def under(
        cls, basis: Basis, judgement: Judgement, scope: Scope, lead: str | None = None
    ) -> "BestEstimates":
        developer = Developer(basis, judgement, replace(scope, with_range=False))
        return cls(developer, lead or leading(basis.methods).name)

    @property
    def book(self) -> Book:
        return self.developer.book

    @cached_property
    def models(self) -> dict[str, dict[str, Judged]]:
        """By segment, and then by model."""
        return {
            name: self.developer.models(self.developer.segment(name)) for name in self.book.segments
        }

    @cached_property
    def selector(self) -> Selector:
        outstanding = {
            segment: {
                model: judged.projection.payments.by_year(self.book.years)
                for model, judged in models.items()
            }
            for segment, models in self.models.items()
        }
        return Selector(
            self.developer.judgement.select, self.lead, outstanding, self.book.accident_years
        )

    def projection(self, segment: str, model: str) -> Projection:
        """That of a model or of `selected`, which is the leading model if nothing is selected."""
        by_model = {name: judged.projection for name, judged in self.models[segment].items()}
        if model in by_model:
            return by_model[model]
        assert model == SELECTED
        return (
            self.selector.projection(segment, by_model)
            if self.selector.entries
            else by_model[self.lead]
        )
