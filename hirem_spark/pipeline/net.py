"""Net of a treaty: each method is fitted again, on the book as the insurer bears it."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.interface import NetBy, ReservingMethod
from hirem_spark.results.by_year import YearSplit
from hirem_spark.results.net import NetOfSegments, OfYears, Share, Shares, TiedToGross
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import OUTSTANDING, CashFlows, Projection
from hirem_spark.results.scope import Scope
from hirem_spark.unreported.occurrences import Occurrences
from hirem_spark.valuation.judgement.prices import Prices
from hirem_spark.valuation.treaty import Layer, layers_of

# Fits the methods again on the book net of a layer, and gives their projections of it.
Rerun = Callable[[Layer, Sequence[ReservingMethod]], list[Projection]]
# One method's projection of a segment, under each layer of the treaty.
_Under = Mapping[Layer | None, Projection]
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


def _after_layer(projection: Projection, quantity: str) -> float:
    """The share that a projection keeps which has ceded along its paths. 1 for any other."""
    gross = _total(projection.cash_flows[quantity])
    if not projection.net_cash_flows or not gross:
        return 1.0
    return _total(projection.net_cash_flows[quantity]) / gross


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

    def _on_net_book(self, layer: Layer, rerun: Rerun) -> list[Projection]:
        methods = [one for one in self.methods if one.net_by(self.records) is NetBy.CAPPED]
        try:
            return rerun(layer, methods) if methods else []
        except InputError as error:
            raise InputError(
                f"On the claims net of a retention of {layer.retention:,.0f}: {error}"
            ) from None

    def _kept_by_year(self, layer: Layer | None, years: int) -> np.ndarray:
        """Of a projection under the layer: the years that have it, less their quota shares."""
        kept = []
        for years_back in range(years):
            terms = self.terms.terms_in(self.scope.accident_years.name(years_back))
            kept.append((1 - terms.quota_share) * (Layer.of(terms) == layer))
        return np.array(kept)

    def _share(
        self, layer: Layer | None, projection: Projection, quantity: str, split: YearSplit
    ) -> Share:
        """What a segment's projection under the layer adds to its net cash flows."""
        kept = self._kept_by_year(layer, split.years)
        flows = (projection.net_cash_flows or projection.cash_flows)[quantity]
        if (kept == kept[0]).all():
            return Share(float(kept[0]), flows)
        timing = split.timing(projection, quantity, self.scope)
        parts = split.parts(projection.quantities[quantity])
        by_year = OfYears(parts, kept[:, None] * timing, timing.shape[1])
        return Share(_after_layer(projection, quantity), by_year)

    def _net(self, gross: Projection, under: _Under, quantity: str, split: YearSplit) -> CashFlows:
        shares = [Share(0.0, gross.cash_flows[quantity])]
        shares += [self._share(layer, one, quantity, split) for layer, one in under.items()]
        return Shares.of(shares)

    def _net_by_year(self, under: _Under, split: YearSplit) -> np.ndarray:
        by_year = np.zeros(split.years)
        for layer, one in under.items():
            kept = _after_layer(one, OUTSTANDING) * self._kept_by_year(layer, split.years)
            by_year += kept * split.reserves(one.quantities, OUTSTANDING).total
        return by_year

    def _of_segment(self, gross: Projection, under: _Under) -> Projection:
        split = YearSplit.of(self.records, self.occurrences, gross.segment)
        without_layers = dict.fromkeys(layers_of(self.terms), replace(gross, net_cash_flows={}))
        net: dict[str, CashFlows] = {}
        net_by_year = self._net_by_year(under, split)
        notes = list(gross.notes)
        for quantity in gross.cash_flows:
            if quantity == "total" and "ibnr" in net:
                parts = [Share(1.0, net["rbns"]), Share(1.0, net["ibnr"])]
                net[quantity] = Shares.of(parts)
                continue
            net[quantity] = self._net(gross, under, quantity, split)
            most = self._net(gross, without_layers, quantity, split)
            excess = _total(net[quantity]) / (_total(most) or np.inf) - 1
            if _total(most) > 0 and excess > _ROUNDING and not gross.net_cash_flows:
                net[quantity] = most
                if quantity == OUTSTANDING:
                    net_by_year = self._net_by_year(without_layers, split)
                said = (
                    f"Its `{quantity}` is {excess:.1%} higher on the net claims than on the gross "
                    "ones, which is an error of estimation. So the excess of loss takes none of it."
                )
                notes.append(Note(said, "finding", gross.segment, gross.model))
        return replace(gross, net_cash_flows=net, net_by_year=net_by_year, notes=notes)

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

    def applied_to(self, projections: Sequence[Projection], rerun: Rerun) -> list[Projection]:
        """The methods' gross projections, with their net cash flows."""
        on_net: _OnNetBooks = {}
        for layer in filter(None, layers_of(self.terms)):
            for one in self._on_net_book(layer, rerun):
                on_net[_Place(layer, one.model, one.segment)] = with_outstanding(one, self.scope)
        done: list[Projection] = []
        for method in self.methods:
            own = [
                with_outstanding(one, self.scope) for one in projections if one.model == method.name
            ]
            done += self._of_method(method, {one.segment: one for one in own}, on_net)
        return done

    def _inflation_notes(self, prices: Collection[Prices]) -> Iterator[Note]:
        """Claims are capped at the prices of their payments, and only then inflated."""
        is_inflated = self.scope.settings.future_inflation or any(one.future for one in prices)
        is_capped = any(one.net_by(self.records) is NetBy.CAPPED for one in self.methods)
        if is_inflated and is_capped and layers_of(self.terms) != [None]:
            yield Note(
                "Future inflation acts on the net payments in full, as if the retention rose with "
                "it. Under a fixed retention, rising prices add less to the net figure.",
                "warning",
            )

    def notes(self, prices: Collection[Prices]) -> list[Note]:
        """`prices` are those of the segments that have an index."""
        return [*self._year_notes(), *self._inflation_notes(prices)]

    def _year_notes(self) -> Iterator[Note]:
        """On terms for years that the book does not have, or that may not be those meant."""
        if not self.terms.by_accident_year:
            return
        years = self.scope.accident_years
        end = years.end(0)
        if years.year_end is None and (end.month, end.day) != (12, 31):
            yield Note(
                f"The treaty's year {end.year} is taken as the twelve months to {end}, and so on "
                "back. For calendar years, set accident_year_end to 12-31.",
                "warning",
            )
        count = next(iter(self.records.accidents.values())).years
        known = set(map(years.name, range(count)))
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
    for quantity, whole_gross in whole_book.cash_flows.items():
        nets = [one.net_cash_flows[quantity] for one in segments]
        gross = [one.cash_flows[quantity] for one in segments]
        periods = max(one.periods for one in nets)
        net[quantity] = NetOfSegments(nets, gross, whole_gross, periods)
    return replace(whole_book, net_cash_flows=net)


def _tied(projection: Projection) -> Projection:
    tied: dict[str, CashFlows] = {}
    for quantity, net in projection.net_cash_flows.items():
        tied[quantity] = TiedToGross.of(net, projection.cash_flows[quantity])
    return replace(projection, net_cash_flows=tied)
