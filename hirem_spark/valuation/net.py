"""Net of a treaty: each accident year is taken from the book that has its layer."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.development.book import Book
from hirem_spark.development.capping import ExcessOfLoss, layer_of, layers_of
from hirem_spark.errors import Note
from hirem_spark.estimates import Estimates, Simulated
from hirem_spark.flows import Flows
from hirem_spark.judgement.after_fit import Developer, Judged, projections_of
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.projection import Projection

# A net figure that exceeds the gross by less than this share does so by rounding.
_ROUNDING = 1e-9


def _no_more_than(net: Flows, most: Flows) -> Flows:
    """Scale the reported or the unreported claims down, where their net is above their gross."""
    factors = np.ones(len(net.cells))
    for is_reported in (True, False):
        is_own = net.cells["is_reported"] == is_reported
        amount = net.only(is_own).expected
        limit = most.only(most.cells["is_reported"] == is_reported).expected
        if limit >= 0 and amount > limit * (1 + _ROUNDING):
            factors[is_own] = limit / amount
    return net.times(factors)


@dataclass(frozen=True)
class Treaty:
    """A treaty's terms, by the accident years of a book."""

    terms: Reinsurance
    book: Book

    def _kept(self, layer: ExcessOfLoss | None) -> np.ndarray:
        """By accident year: what the quota share leaves, in the years that have the layer."""
        kept = np.zeros(self.book.years)
        for years_back in range(len(kept)):
            terms = self.terms.terms_in(self.book.accident_years.name(years_back))
            if layer_of(terms) == layer:
                kept[years_back] = 1 - terms.quota_share
        return kept

    def _unseen_factor(self, layer: ExcessOfLoss | None, segment: str) -> float:
        """Give a layer that few claims have reached the share that the curve expects."""
        severity = self.book.severities.get(segment)
        if layer is None or severity is None:
            return 1.0
        return 1 - severity.unseen_share(layer.retention) + severity.unseen_share(layer.top)

    def net(
        self, gross: Projection, under: Mapping[ExcessOfLoss, Projection | None], segment: str
    ) -> Projection:
        """`under` has the same model's projection net of each layer, or None if that takes all."""
        books: dict[ExcessOfLoss | None, Projection | None] = {None: gross}
        books.update(under.items())
        kept = {layer: self._kept(layer) for layer in books}
        after_quota_share = sum(kept.values(), np.zeros(self.book.years))
        kept = {layer: share * self._unseen_factor(layer, segment) for layer, share in kept.items()}

        def of_years(flows: Flows, shares: np.ndarray) -> Flows:
            factors = shares[flows.cells["year"]]
            return flows.times(factors).only(factors != 0)

        def netted(part: Callable[[Projection], Flows]) -> tuple[Flows, float]:
            """The net payments, and by how much they were above the gross ones."""
            pieces = [of_years(part(book), kept[layer]) for layer, book in books.items() if book]
            used = [piece for piece in pieces if len(piece.cells)] or pieces[:1]
            net = used[0].plus(*used[1:])
            held = _no_more_than(net, of_years(part(gross), after_quota_share))
            return held, net.expected - held.expected

        within, above_within = netted(lambda book: book.within)
        tail, above_in_tail = netted(lambda book: book.tail)
        by_report = (
            netted(lambda book: book.by_report or book.within)[0] if gross.by_report else None
        )
        notes = []
        if round(above := above_within + above_in_tail):
            said = (
                f"In places the net estimate exceeds the gross one, by {above:,.0f} "
                "in all, through estimation error. Nothing is ceded to the excess of loss there."
            )
            notes.append(Note(said, "finding", code="net_above_gross"))
        return replace(
            gross, within=within, tail=tail, by_report=by_report, members={}, notes=notes
        )

    def ledger(
        self, under: Mapping[ExcessOfLoss, Basis | None], segment: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """Give each accident year's net paid and net case reserves."""
        books: dict[ExcessOfLoss | None, Book] = {None: self.book}
        books |= {layer: basis.given for layer, basis in under.items() if basis}
        paid = np.zeros(self.book.years)
        case_reserves = np.zeros(self.book.years)
        for layer, book in books.items():
            accidents = book.accidents[segment]
            kept = self._kept(layer)
            paid += kept * accidents.paid
            held = np.nan if accidents.case_reserves is None else accidents.case_reserves
            case_reserves += kept * held
        return paid, case_reserves

    def notes(self) -> Iterator[Note]:
        years = self.book.accident_years
        known = set(map(years.name, range(self.book.years)))
        if unknown := sorted(set(self.terms.by_accident_year) - known):
            said = (
                f"The treaty has terms for years without accidents: {', '.join(map(str, unknown))}."
            )
            yield Note(said, "finding", code="treaty_years_without_accidents")


@dataclass(frozen=True)
class NetDeveloper:
    """Develops the segments net of a treaty, under the judgement of the gross ones."""

    treaty: Treaty
    gross: Developer
    # For each of the treaty's layers. It is None if the layer takes all.
    by_layer: dict[ExcessOfLoss, Developer | None]

    @classmethod
    def under(
        cls, terms: Reinsurance, gross: Developer, basis_of: Callable[[ExcessOfLoss], Basis | None]
    ) -> "NetDeveloper":
        by_layer: dict[ExcessOfLoss, Developer | None] = dict.fromkeys(layers_of(terms))
        for layer in by_layer:
            if basis := basis_of(layer):
                by_layer[layer] = Developer(basis, gross.judgement, gross.scope, (layer, gross))
        return cls(Treaty(terms, gross.basis.given), gross, by_layer)

    def methods(self, segment: str, models: Mapping[str, Judged]) -> dict[str, Projection]:
        """Give the net projections of the gross `models`, and of the members that are selected."""
        under = {
            layer: net and projections_of(net.models(net.tails(segment)))
            for layer, net in self.by_layer.items()
        }
        selected = {name for entry in self.gross.judgement.select for name in entry.shares}
        net = {}
        for name, gross in projections_of(models).items():
            if name in models or name in selected:
                own = {
                    layer: methods[name] if methods else None for layer, methods in under.items()
                }
                net[name] = self.treaty.net(gross, own, segment)
        return net


def tied_to_gross(net: Estimates, gross: Estimates) -> Estimates:
    """Put the worst net outcome on the worst gross path, and so on down. None exceeds its gross.

    The difference on each path is then what is ceded.
    """
    if not isinstance(net, Simulated) or not isinstance(gross, Simulated):
        return net
    ranks = np.argsort(np.argsort(gross.paths, kind="stable"))
    paths = np.take_along_axis(np.sort(net.paths), ranks, axis=1)
    return replace(net, paths=np.where(gross.paths > 0, np.minimum(paths, gross.paths), paths))
