"""From a projected book to each model's projection, under the judgement that needs no fit."""

from collections.abc import Mapping, Sequence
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
from hirem_spark.judgement.selection import Selector, with_members
from hirem_spark.judgement.set_claims import (
    SetClaim,
    change_of,
    named_ids,
    set_claims,
    with_set_claims,
)
from hirem_spark.judgement.textbook import Change, Textbook, has_selections, with_added
from hirem_spark.methods.claim_reserves import ClaimReserve, Spread, Spreader
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook, SegmentBook
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.methods.triangle.standard import estimated_tail_factor
from hirem_spark.projection import Projection

# An amount that is 0 to so many decimals is what floating point leaves of nothing.
_PLACES = 6


class Judged(NamedTuple):
    """One model's projection of a segment, before and after the judgement."""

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
    _tails: dict[str, list[Tail]] = field(default_factory=dict, init=False)
    _textbooks: dict[str, Textbook] = field(default_factory=dict, init=False)
    # By segment and a method's label: what the selected factors and loss ratios have added to it.
    _changes: dict[tuple[str, str], Change] = field(default_factory=dict, init=False)

    def _chosen(self, projected: ProjectedBook) -> Chosen:
        plain = partial(SegmentBook, projected=projected, scope=self.scope)
        return Chosen(with_choices(projected.book, self.judgement), plain)

    @cached_property
    def _books(self) -> list[ProjectedBook]:
        """The basis's books, with the chosen factors."""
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

    def tails(self, segment: str) -> list[Tail]:
        """Return the segment's tail in each book. Only tails without paths are cached."""
        tails = self._tails.get(segment) or [
            Tail(SegmentBook(segment, projected, self.scope)) for projected in self._books
        ]
        if not self.scope.with_range:
            self._tails[segment] = tails
        return tails

    def segment(self, name: str) -> SegmentBook:
        return self.tails(name)[0].segment

    def _estimated_tail(self, segment: str, measure: str) -> float:
        """Give the tail factor of the claims as the leading model has them."""
        place = self.basis.place_of(leading(self.basis.methods))
        return estimated_tail_factor(self.tails(segment)[place], measure)

    def textbook(self, segment: str) -> Textbook:
        if segment not in self._textbooks:
            tail = partial(self._estimated_tail, segment)
            given = self.basis.given
            self._textbooks[segment] = Textbook(segment, self.judgement, given, self.book, tail)
        return self._textbooks[segment]

    def _change(self, method: ReservingMethod, segment: str, within: Flows, tail: Flows) -> Change:
        """A net basis takes its share of the gross change, which is worked out first."""
        key = (segment, method.label)
        if self.net_of is None:
            self._changes[key] = self.textbook(segment).change(method, within, tail)
            return self._changes[key]
        _, gross = self.net_of
        years = self.book.years
        return gross._changes[key].net_share(within.by_year(years) + tail.by_year(years))

    def _with_change(self, projection: Projection, change: Change) -> Projection:
        within = with_added(projection.within, change.within, self.book)
        tail = with_added(projection.tail, change.tail, self.book)
        return replace(projection, within=within, tail=tail)

    def _with_selections(
        self, method: ReservingMethod, projection: Projection, segment: str
    ) -> tuple[Projection, Change]:
        """Move a blend's members by the selections, and say what these add to the method itself."""
        book = self.book
        change = self._change(method, segment, projection.within, projection.tail)
        members = dict(projection.members)
        for member in method.members:
            if part := members.get(member.name):
                own = self._change(
                    member.as_member_of(method.name), segment, part.within, part.tail
                )
                change = change.plus(own.times(part.weight))
                followed = ratio(
                    part.followed.by_year(book.years),
                    part.within.by_year(book.years),
                    otherwise=1.0,
                )
                members[member.name] = replace(
                    part,
                    within=with_added(part.within, own.within, book),
                    tail=with_added(part.tail, own.tail, book),
                    followed=with_added(part.followed, own.within * followed, book),
                )
        return replace(projection, members=members), change

    def _beside_set_claims(self, projection: Projection, change: Change, segment: str) -> Change:
        """Scale a change up, since claims whose reserve the user has set take none of it."""
        years = self.book.years
        without, _ = self._with_set_claims(projection, segment)
        changed, _ = self._with_set_claims(self._with_change(projection, change), segment)
        taken = changed.payments.by_year(years) - without.payments.by_year(years)
        return change.times(ratio(change.within + change.tail, taken.round(_PLACES), otherwise=1.0))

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
        if has_selections(self.judgement, segment):
            projection, change = self._with_selections(method, projection, segment)
            if method.follows_claims and any(claim.segment == segment for claim in self.set_claims):
                change = self._beside_set_claims(projection, change, segment)
            projection = self._with_change(projection, change)
        if not method.follows_claims:
            return Judged(projection, own, {})
        projection, set_to = self._with_set_claims(projection, segment)
        return Judged(projection, own, set_to)

    def models(self, tails: Sequence[Tail]) -> dict[str, Judged]:
        """Each model's projection of a segment. Those that have the same book share its tail."""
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


def projections_of(models: Mapping[str, Judged]) -> dict[str, Projection]:
    """Give the models' projections, and then those of their members."""
    return with_members({name: judged.projection for name, judged in models.items()})


@dataclass(frozen=True)
class BestEstimates:
    """Every model's projection of every segment, without ranges."""

    developer: Developer
    # The model that `selected` starts from.
    lead: str
    # The segments, if they are not all of the book's.
    only: Sequence[str] = ()
    _known: dict[str, dict[str, Judged]] = field(default_factory=dict, init=False)

    @classmethod
    def under(
        cls, basis: Basis, judgement: Judgement, scope: Scope, lead: str | None = None
    ) -> "BestEstimates":
        developer = Developer(basis, judgement, replace(scope, with_range=False))
        return cls(developer, lead or leading(basis.methods).name)

    @property
    def book(self) -> Book:
        return self.developer.book

    def models(self, segment: str) -> dict[str, Judged]:
        if segment not in self._known:
            self._known[segment] = self.developer.models(self.developer.tails(segment))
        return self._known[segment]

    def methods(self, segment: str) -> dict[str, Projection]:
        """Give all that a selection can take: the models, and a blend's members."""
        return projections_of(self.models(segment))

    def alone(self, segment: str) -> "BestEstimates":
        """Leave the other segments out, unless `select` may tie this one to them."""
        return self if self.developer.judgement.select else replace(self, only=[segment])

    @cached_property
    def selector(self) -> Selector:
        outstanding = {
            segment: {
                name: projection.payments.by_year(self.book.years)
                for name, projection in self.methods(segment).items()
            }
            for segment in self.only or self.book.segments
        }
        entries = self.developer.judgement.select
        return Selector(entries, self.lead, outstanding, self.developer.basis.given)

    def projection(
        self, segment: str, model: str, methods: Mapping[str, Projection] | None = None
    ) -> Projection:
        """Give a model's projection. Without any selection, `selected` is the leading model.

        `methods` may have net projections, in place of these gross ones.
        """
        methods = methods or self.methods(segment)
        if model != SELECTED or model in methods:
            return methods[model]
        if not self.developer.judgement.select:
            return methods[self.lead]
        return self.selector.projection(segment, methods)
