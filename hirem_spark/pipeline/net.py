"""Net of a treaty: each method is fitted again, on the book as the insurer bears it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.interface import FitOptions, NetBy, ReservingMethod
from hirem_spark.results.net import Share, Shares, TiedToGross
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import Breakdown, CashFlows, Projection
from hirem_spark.results.scope import Scope
from hirem_spark.unreported.occurrences import Occurrences
from hirem_spark.valuation.net_book import net_book
from hirem_spark.valuation.treaty import Layer, layers_of

# Gives the projections of fitted methods on a book.
Project = Callable[[Records, Sequence[ReservingMethod], Scope], list[Projection]]
# A net figure that exceeds the gross by less than this share does so by rounding.
_ROUNDING = 1e-9
_ALONG_PATHS = (
    "Its net figures come from its own paths, which cede too much where they ignore a claim's "
    "size. For a net figure that does not, fit it on this book with `net: capped`."
)


def _refuse_what_needs_claims(records: Records, treaty: Reinsurance) -> None:
    if layers_of(treaty) == [None]:
        return
    if not records.has_claims:
        raise InputError("A treaty needs claims, and the input is triangles. Give net triangles.")
    if not has_claim_ids(records.types):
        raise InputError("A treaty needs claim ids. Name them in input.records.columns.claim_id.")
    if records.further_parts:
        raise InputError(
            "A treaty applies to a whole claim, but segment_by divides claims into parts. "
            "Run the treaty without that column in segment_by."
        )


def _total(flows: CashFlows) -> float:
    return flows.weighted(np.ones(flows.periods)).mean


@dataclass(frozen=True)
class Treaty:
    """A treaty, applied to one book's projections."""

    terms: Reinsurance
    records: Records
    scope: Scope
    occurrences: Occurrences | None
    methods: Sequence[ReservingMethod]

    def __post_init__(self) -> None:
        _refuse_what_needs_claims(self.records, self.terms)
        if self.terms.by_accident_year:
            self._refuse_unknown_years()
        along_paths = [one.name for one in self.methods if one.net_by(self.records) is NetBy.PATHS]
        if along_paths and len(layers_of(self.terms)) > 1:
            raise InputError(
                f"Model '{along_paths[0]}' cedes along its paths, which take one retention and "
                "limit for all accident years. Fit it on this book with `net: capped`."
            )

    def _accident_year(self, years_back: int) -> int:
        return self.scope.calendar.accident_year(years_back)

    def _refuse_unknown_years(self) -> None:
        calendar = self.scope.calendar
        if not calendar.dated or (self.records.has_claims and self.occurrences is None):
            raise InputError(
                "Terms by accident year need occurrence dates and projection.ibnr. Add them, or "
                "give one set of terms."
            )

    def scope_of_gross(self) -> Scope:
        """It tells the methods that cede along their paths, and their members, to do so."""
        ceding = [one for one in self.methods if one.net_by(self.records) is NetBy.PATHS]
        names = {member.name for one in ceding for member in (one, *one.members)}
        layer = Layer.of(self.terms)
        return replace(self.scope, layers=dict.fromkeys(names, layer) if layer else {})

    def _on_net_book(self, layer: Layer, project: Project) -> list[Projection]:
        """Nothing if the layer takes all."""
        methods = [one for one in self.methods if one.net_by(self.records) is NetBy.CAPPED]
        if not methods:
            return []
        book = net_book(self.records, layer)
        if not any(np.nansum(np.abs(one["paid"])) for one in book.triangles.values()):
            return []
        settings = self.scope.settings.model_copy(update={"claim_paths": 0})
        options = FitOptions(explain=False, uncertainty=settings.parameter_uncertainty)
        refitted: list[ReservingMethod] = []
        try:
            for method in sorted(methods, key=lambda one: bool(one.members)):
                refitted.append(method.refitted(book, replace(options, peers=refitted)))
            return project(book, refitted, replace(self.scope, settings=settings))
        except InputError as error:
            raise InputError(
                f"On the claims net of a retention of {layer.retention:,.0f}: {error}"
            ) from None

    def _by_accident_year(self, breakdown: Breakdown, segment: str) -> dict[int, float]:
        """A method that knows only reporting periods splits each as its open claims are."""
        if breakdown.by_accident_year or self.occurrences is None:
            return {year: one.mean for year, one in breakdown.by_accident_year.items()}
        shares = self.occurrences.year_shares[segment]
        by_year = np.zeros(shares.shape[1])
        for period, one in breakdown.by_rep_period.items():
            by_year += one.mean * (shares[period - 1] if period <= len(shares) else shares[-1])
        return dict(enumerate(by_year.tolist()))

    def _kept_share(self, layer: Layer | None, projection: Projection, quantity: str) -> float:
        """Of a projection under the layer: the years that have it, less their quota shares."""
        usual = (1 - self.terms.quota_share) * (Layer.of(self.terms) == layer)
        if not self.terms.by_accident_year:
            return usual
        by_year = self._by_accident_year(projection.quantities[quantity], projection.segment)
        kept = 0.0
        for years_back, amount in by_year.items():
            terms = self.terms.terms_in(self._accident_year(years_back))
            kept += amount * (1 - terms.quota_share) * (Layer.of(terms) == layer)
        whole = sum(by_year.values())
        return kept / whole if whole else usual

    def _shares(
        self, gross: Projection, under: Mapping[Layer | None, Projection], quantity: str
    ) -> list[Share]:
        """One segment's net cash flows, from its projection under each layer."""
        shares = [Share(0.0, gross.cash_flows[quantity])]
        for layer, projection in under.items():
            flows = (projection.net_cash_flows or projection.cash_flows)[quantity]
            shares.append(Share(self._kept_share(layer, projection, quantity), flows))
        return shares

    def _of_segment(
        self, gross: Projection, under: Mapping[Layer | None, Projection]
    ) -> Projection:
        net: dict[str, CashFlows] = {}
        notes = list(gross.notes)
        for quantity, flows in gross.cash_flows.items():
            shares = self._shares(gross, under, quantity)
            if quantity == "total" and "ibnr" in net:
                shares = [Share(1.0, net["rbns"]), Share(1.0, net["ibnr"])]
            net[quantity] = Shares.of(shares, move_together=True)
            excess = _total(net[quantity]) / (_total(flows) or np.inf) - 1
            if _total(flows) > 0 and excess > _ROUNDING and not gross.net_cash_flows:
                net[quantity] = flows
                said = (
                    f"Its `{quantity}` is {excess:.1%} higher on the net claims than on the gross "
                    "ones, which is an error of estimation. So nothing of it is taken as ceded."
                )
                notes.append(Note(said, "finding", gross.segment, gross.model))
        return replace(gross, net_cash_flows=net, notes=notes)

    def _of_method(
        self, method: ReservingMethod, gross: Mapping[str, Projection], on_net: "_OnNetBooks"
    ) -> Iterator[Projection]:
        """`gross` is by segment, and has the whole book."""
        net_by = method.net_by(self.records)
        if net_by is NetBy.NOTHING and layers_of(self.terms) != [None]:
            said = "It has no net figures, since it was not fitted on this book."
            whole = gross["all"]
            notes = [*whole.notes, Note(said, "warning", model=method.name)]
            yield from {**gross, "all": replace(whole, notes=notes)}.values()
            return
        segments = {}
        for segment in self.records.triangles:
            under: dict[Layer | None, Projection] = {}
            for layer in layers_of(self.terms):
                if layer is None or net_by is NetBy.PATHS:
                    under[layer] = gross[segment]
                elif found := on_net.get(_Place(layer, method.name, segment)):
                    under[layer] = found
            segments[segment] = self._of_segment(gross[segment], under)
        if "all" not in segments:
            segments["all"] = _with_net_of(gross["all"], list(segments.values()))
        if net_by is NetBy.PATHS and Layer.of(self.terms):
            notes = [*segments["all"].notes, Note(_ALONG_PATHS, "warning", model=method.name)]
            segments["all"] = replace(segments["all"], notes=notes)
            yield from segments.values()
        else:
            yield from map(_tied, segments.values())

    def applied_to(self, projections: Sequence[Projection], project: Project) -> list[Projection]:
        """The methods' gross projections, with their net cash flows."""
        on_net: _OnNetBooks = {}
        for layer in filter(None, layers_of(self.terms)):
            for one in self._on_net_book(layer, project):
                on_net[_Place(layer, one.model, one.segment)] = with_outstanding(one, self.scope)
        done: list[Projection] = []
        for method in self.methods:
            own = [
                with_outstanding(one, self.scope) for one in projections if one.model == method.name
            ]
            done += self._of_method(method, {one.segment: one for one in own}, on_net)
        return done

    def notes(self) -> Iterator[Note]:
        """On terms for years that the book does not have."""
        if not self.terms.by_accident_year:
            return
        calendar = self.scope.calendar
        years = self.occurrences.years if self.occurrences else calendar.periods * calendar.years
        known = {self._accident_year(back) for back in range(int(np.ceil(years)))}
        if unknown := sorted(set(self.terms.by_accident_year) - known):
            listed = ", ".join(map(str, unknown))
            yield Note(f"The treaty has terms for years without accidents: {listed}.", "warning")


@dataclass(frozen=True)
class _Place:
    layer: Layer
    model: str
    segment: str


_OnNetBooks = dict[_Place, Projection]


def _with_net_of(whole_book: Projection, segments: Sequence[Projection]) -> Projection:
    net: dict[str, CashFlows] = {}
    for quantity in whole_book.cash_flows:
        shares = [Share(1.0, one.net_cash_flows[quantity]) for one in segments]
        net[quantity] = Shares.of(shares, move_together=False)
    return replace(whole_book, net_cash_flows=net)


def _tied(projection: Projection) -> Projection:
    tied: dict[str, CashFlows] = {}
    for quantity, net in projection.net_cash_flows.items():
        tied[quantity] = TiedToGross.of(net, projection.cash_flows[quantity])
    return replace(projection, net_cash_flows=tied)
