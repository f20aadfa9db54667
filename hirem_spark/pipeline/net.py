"""Net of a treaty: each method is fitted again, on the book as the insurer bears it."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.errors import InputError, Note
from hirem_spark.judgement.prices import Prices
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.results.by_year import YearSplit
from hirem_spark.results.net import OfYears, Share, Shares, SumOfSegments, TiedToGross
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import OUTSTANDING, CashFlows, Projection
from hirem_spark.results.scope import Scope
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


def cedes_along_paths(method: ReservingMethod) -> bool:
    """Whether its entry says so. Any other method is fitted again on the net claims."""
    return method.spec is not None and "net" in method.own_keys and not method.spec.has_capped_net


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

    def scope_of_gross(self) -> Scope:
        """It tells the methods that cede along their paths to do so."""
        names = [method.name for method in self.methods if cedes_along_paths(method)]
        layer = Layer.of(self.terms)
        return replace(self.scope, layers=dict.fromkeys(names, layer) if layer else {})

    def _on_net_book(self, layer: Layer, rerun: Rerun) -> list[Projection]:
        methods = [one for one in self.methods if not cedes_along_paths(one)]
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
                notes.append(
                    Note(said, "finding", gross.segment, gross.model, code="net_above_gross")
                )
        return replace(gross, net_cash_flows=net, net_by_year=net_by_year, notes=notes)

    def _of_method(
        self, method: ReservingMethod, gross: Mapping[str, Projection], on_net: "_OnNetBooks"
    ) -> Iterator[Projection]:
        """`gross` is by segment, and has the whole book."""
        is_along_paths = cedes_along_paths(method)
        segments = {}
        for segment in self.records.triangles:
            under: dict[Layer | None, Projection] = {}
            for layer in layers_of(self.terms):
                if layer is None or is_along_paths:
                    under[layer] = gross[segment]
                elif found := on_net.get(_Place(layer, method.name, segment)):
                    under[layer] = found
            segments[segment] = self._of_segment(gross[segment], under)
        if "all" not in segments:
            segments["all"] = _with_net_of(gross["all"], list(segments.values()))
        if is_along_paths and Layer.of(self.terms):
            note = Note(_ALONG_PATHS, "warning", model=method.name, code="net_along_paths")
            segments["all"] = replace(segments["all"], notes=[*segments["all"].notes, note])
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
        is_capped = not all(map(cedes_along_paths, self.methods))
        if is_inflated and is_capped and layers_of(self.terms) != [None]:
            yield Note(
                "Future inflation acts on the net payments in full, as if the retention rose with "
                "it. Under a fixed retention, rising prices add less to the net figure.",
                "warning",
                code="retention_inflated",
            )

    def notes(self, prices: Collection[Prices]) -> list[Note]:
        """`prices` are those of the segments that have an index."""
        return [*self._year_notes(), *self._inflation_notes(prices)]

    def _year_notes(self) -> Iterator[Note]:
        """On a schedule of terms that runs on beyond the book's years."""
        if not self.terms.by_accident_year:
            return
        years = self.scope.accident_years
        count = next(iter(self.records.accidents.values())).years
        known = set(map(years.name, range(count)))
        if unknown := sorted(set(self.terms.by_accident_year) - known):
            listed = ", ".join(map(str, unknown))
            said = f"The treaty has terms for years without accidents: {listed}."
            yield Note(said, "finding", code="treaty_years_without_accidents")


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
        net[quantity] = SumOfSegments(nets, gross, whole_gross, periods)
    return replace(whole_book, net_cash_flows=net)


def _tied(projection: Projection) -> Projection:
    tied: dict[str, CashFlows] = {}
    for quantity, net in projection.net_cash_flows.items():
        tied[quantity] = TiedToGross.of(net, projection.cash_flows[quantity])
    return replace(projection, net_cash_flows=tied)
