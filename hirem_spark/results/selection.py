"""The model `selected`: the leading model, moved to the figures that are chosen for each year."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace

import numpy as np

from hirem_spark.config.judgement import SELECTED, Selection, selection_for
from hirem_spark.results.by_year import (
    YearReserves,
    YearSplit,
    expected_flows,
    fitted_timing,
    in_proportion,
)
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.projection import (
    OUTSTANDING,
    OUTSTANDING_REPORTED,
    Breakdown,
    CashFlows,
    Projection,
)
from hirem_spark.results.scope import Scope
from hirem_spark.results.whole_book import whole_book


@dataclass(frozen=True)
class _Shifted(CashFlows):
    """Cash flows with a certain amount added in each period."""

    flows: CashFlows
    amounts: np.ndarray
    periods: int

    @classmethod
    def of(cls, flows: CashFlows, amounts: np.ndarray) -> "_Shifted":
        periods = max(flows.periods, len(np.trim_zeros(amounts, "b")))
        return cls(flows, np.pad(amounts, (0, periods))[:periods], periods)

    def in_period(self, period: int) -> Estimate:
        return self.flows.in_period(period).shifted(float(self.amounts[period - 1 : period].sum()))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self.flows.weighted(factors).shifted(float(self.amounts @ factors[: self.periods]))


def _exact(timing: np.ndarray, by_year: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """With what the fit has left over, so that taking away every year leaves no cash flow."""
    size = np.abs(by_year).sum()
    left_over = flows - by_year @ timing
    return timing + np.outer(np.sign(by_year), left_over) / size if size else timing


@dataclass(frozen=True)
class _Figures:
    """A segment's outstanding by accident year, and its timings [accident year, future period]."""

    reported: np.ndarray
    unreported: np.ndarray
    net: np.ndarray
    timing: np.ndarray
    net_timing: np.ndarray

    @classmethod
    def of(cls, projection: Projection, split: YearSplit, scope: Scope, periods: int) -> "_Figures":
        reserves = split.reserves(projection.quantities, OUTSTANDING)
        timing = split.timing(projection, OUTSTANDING, scope)
        timing = np.pad(timing, [(0, 0), (0, periods - timing.shape[1])])
        flows = expected_flows(projection.cash_flows[OUTSTANDING], periods)
        gross_timing = _exact(timing, reserves.total, flows)

        net = reserves.total if projection.net_by_year is None else projection.net_by_year
        net_timing = gross_timing.copy()
        if OUTSTANDING in projection.net_cash_flows:
            flows = expected_flows(projection.net_cash_flows[OUTSTANDING], periods)
            net_timing = _exact(fitted_timing(timing, np.abs(net), np.abs(flows)), net, flows)
        return cls(reserves.reported, reserves.unreported, net.copy(), gross_timing, net_timing)

    @property
    def total(self) -> np.ndarray:
        return YearReserves(self.reported, self.unreported).total

    def take(self, other: "_Figures", years: list[int]) -> None:
        for name, values in vars(self).items():
            values[years] = getattr(other, name)[years]

    def set(self, year: int, amount: float, kept: float) -> None:
        """Its parts keep their shares. A year that had nothing keeps the share `kept` as net."""
        before = self.total[year]
        if before > 0:
            self.unreported[year] *= amount / before
            kept = self.net[year] / before
        else:
            self.unreported[year] = 0
        self.reported[year] = amount - self.unreported[year]
        self.net[year] = kept * amount


@dataclass(frozen=True)
class Selector:
    """For projections that have their `outstanding`, by model and then by segment."""

    projections: Mapping[str, Mapping[str, Projection]]
    lead: str
    splits: Mapping[str, YearSplit]
    scope: Scope
    # By model and segment. The table of judgement asks for the same figures after each entry.
    _known: dict[tuple[str, str], _Figures] = field(default_factory=dict, init=False)

    def _figures(self, model: str, segment: str) -> _Figures:
        """A copy, which the caller may change."""
        if (model, segment) not in self._known:
            self._known[model, segment] = self._work_out(model, segment)
        return deepcopy(self._known[model, segment])

    def _work_out(self, model: str, segment: str) -> _Figures:
        of_segment = [one[segment] for one in self.projections.values()]
        flows = [one.cash_flows[OUTSTANDING] for one in of_segment]
        flows += [one.net_cash_flows[OUTSTANDING] for one in of_segment if one.net_cash_flows]
        periods = max(1, *(one.periods for one in flows))
        projection = self.projections[model][segment]
        return _Figures.of(projection, self.splits[segment], self.scope, periods)

    def _years(self, entry: Selection, entries: Sequence[Selection], segment: str) -> list[int]:
        """Those that the entry takes, counted back."""
        name = self.scope.accident_years.name
        years = range(self.splits[segment].years)
        return [year for year in years if selection_for(entries, segment, name(year)) is entry]

    def _chosen(self, entries: Sequence[Selection], count: int) -> dict[str, _Figures]:
        chosen = {segment: self._figures(self.lead, segment) for segment in self.splits}
        for entry in entries[:count]:
            years = {segment: self._years(entry, entries, segment) for segment in chosen}
            if entry.model is not None:
                for segment, figures in chosen.items():
                    figures.take(self._figures(entry.model, segment), years[segment])
                continue

            assert entry.amount is not None
            places = [(chosen[segment], year) for segment in chosen for year in years[segment]]
            sizes = np.array([figures.total[year] for figures, year in places])
            for (figures, year), share in zip(places, in_proportion(sizes), strict=True):
                kept = figures.net.sum() / figures.total.sum() if figures.total.sum() else 1.0
                figures.set(year, entry.amount * share, kept)
        return chosen

    def totals(self, entries: Sequence[Selection], count: int) -> dict[str, float]:
        """Each segment's outstanding, once so many of the entries have acted."""
        return {name: float(one.total.sum()) for name, one in self._chosen(entries, count).items()}

    def _projection(self, segment: str, chosen: _Figures) -> Projection:
        lead = self.projections[self.lead][segment]
        before = self._figures(self.lead, segment)
        split = self.splits[segment]
        selected = Projection(SELECTED, segment, {}, one_year=lead.one_year)
        for quantity, part in ((OUTSTANDING_REPORTED, "reported"), (OUTSTANDING, "total")):
            if quantity not in lead.quantities:
                continue
            old = getattr(before, part)
            new = getattr(chosen, part)
            breakdown = lead.quantities[quantity]
            by_year = split.estimates(breakdown, old)
            selected.quantities[quantity] = Breakdown(
                breakdown.total.shifted(float((new - old).sum())),
                by_accident_year={
                    year: one.shifted(new[year] - old[year]) for year, one in by_year.items()
                },
            )
            change = new @ chosen.timing - old @ before.timing
            selected.cash_flows[quantity] = _Shifted.of(lead.cash_flows[quantity], change)

        if OUTSTANDING in lead.net_cash_flows:
            change = chosen.net @ chosen.net_timing - before.net @ before.net_timing
            net = _Shifted.of(lead.net_cash_flows[OUTSTANDING], change)
            selected.net_cash_flows[OUTSTANDING] = net
        return replace(selected, net_by_year=chosen.net)

    def _whole_book(self, segments: Sequence[Projection]) -> Projection:
        """The leading model's own is moved, since its segments need not be independent."""
        lead = self.projections[self.lead]["all"]
        added = whole_book(segments)

        def moved(
            own: Mapping[str, CashFlows], to: Mapping[str, CashFlows]
        ) -> dict[str, CashFlows]:
            flows: dict[str, CashFlows] = {}
            for quantity, new in to.items():
                periods = max(new.periods, own[quantity].periods)
                change = expected_flows(new, periods) - expected_flows(own[quantity], periods)
                flows[quantity] = _Shifted.of(own[quantity], change)
            return flows

        for quantity, breakdown in added.quantities.items():
            total = lead.quantities[quantity].total
            total = total.shifted(breakdown.total.mean - total.mean)
            added.quantities[quantity] = replace(breakdown, total=total)
        return replace(
            added,
            cash_flows=moved(lead.cash_flows, added.cash_flows),
            net_cash_flows=moved(lead.net_cash_flows, added.net_cash_flows),
        )

    def select(self, entries: Sequence[Selection]) -> list[Projection]:
        """The range is the leading model's, moved with the estimate."""
        chosen = self._chosen(entries, len(entries))
        segments = [self._projection(segment, figures) for segment, figures in chosen.items()]
        return segments if "all" in chosen else [*segments, self._whole_book(segments)]
