"""The model `selected`: the leading model, moved to the figures that are chosen for each year."""

from collections.abc import Callable, Mapping, Sequence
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
from hirem_spark.results.net import SumOfSegments, sum_like
from hirem_spark.results.projection import (
    OUTSTANDING,
    OUTSTANDING_REPORTED,
    Breakdown,
    CashFlows,
    Projection,
)
from hirem_spark.results.scope import Scope
from hirem_spark.results.whole_book import whole_book

# A normal range has no lowest outcome. The one in 200 stands for it, as at the upper end.
_LOWEST_LEVEL = 0.005


def _narrowing(estimate: Estimate, mean: float) -> float:
    """The share of its width that a range keeps at another mean: all, unless it would pass zero."""
    paths = estimate.sample()
    (lowest,) = [paths.min()] if len(paths) else estimate.quantiles([_LOWEST_LEVEL])
    downside = estimate.mean - max(lowest, 0)
    return float(abs(mean) / downside) if downside > abs(mean) else 1.0


def _moved(estimate: Estimate, mean: float) -> Estimate:
    """The same range about another mean."""
    narrowed = estimate.times(_narrowing(estimate, mean))
    return narrowed.shifted(float(mean - narrowed.mean))


@dataclass(frozen=True)
class _Moved(CashFlows):
    """Cash flows with an amount added to the mean of each period."""

    flows: CashFlows
    amounts: np.ndarray
    periods: int

    @classmethod
    def of(cls, flows: CashFlows, amounts: np.ndarray) -> "_Moved":
        periods = max(flows.periods, len(np.trim_zeros(amounts, "b")))
        return cls(flows, np.pad(amounts, (0, periods))[:periods], periods)

    def in_period(self, period: int) -> Estimate:
        own = self.flows.in_period(period)
        return _moved(own, own.mean + self.amounts[period - 1 : period].sum())

    def weighted(self, factors: np.ndarray) -> Estimate:
        own = self.flows.weighted(factors)
        return _moved(own, own.mean + self.amounts @ factors[: self.periods])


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
        selected = Projection(SELECTED, segment, {})
        for quantity, part in ((OUTSTANDING_REPORTED, "reported"), (OUTSTANDING, "total")):
            if quantity not in lead.quantities:
                continue
            old = getattr(before, part)
            new = getattr(chosen, part)
            breakdown = lead.quantities[quantity]
            by_year = split.estimates(breakdown, old)
            selected.quantities[quantity] = Breakdown(
                _moved(breakdown.total, breakdown.total.mean + (new - old).sum()),
                by_accident_year={year: _moved(one, new[year]) for year, one in by_year.items()},
            )
            change = new @ chosen.timing - old @ before.timing
            selected.cash_flows[quantity] = _Moved.of(lead.cash_flows[quantity], change)

        if OUTSTANDING in lead.net_cash_flows:
            change = chosen.net @ chosen.net_timing - before.net @ before.net_timing
            net = _Moved.of(lead.net_cash_flows[OUTSTANDING], change)
            selected.net_cash_flows[OUTSTANDING] = net

        narrowing = _narrowing(lead.quantities[OUTSTANDING].total, chosen.total.sum())
        one_year = lead.one_year.times(narrowing) if lead.one_year else None
        return replace(selected, net_by_year=chosen.net, one_year=one_year)

    def _whole_book(self, segments: Sequence[Projection]) -> Projection:
        """The segments are correlated as those of the leading model are."""
        lead = self.projections[self.lead]
        added = whole_book(segments)

        def summed(
            flows_of: Callable[[Projection], Mapping[str, CashFlows]],
        ) -> dict[str, CashFlows]:
            flows: dict[str, CashFlows] = {}
            for quantity, whole in flows_of(added).items():
                parts = [flows_of(one)[quantity] for one in segments]
                like = [flows_of(lead[one.segment])[quantity] for one in segments]
                flows[quantity] = SumOfSegments(
                    parts, like, flows_of(lead["all"])[quantity], whole.periods
                )
            return flows

        for quantity, breakdown in added.quantities.items():
            total = sum_like(
                [one.quantities[quantity].total for one in segments],
                [lead[one.segment].quantities[quantity].total for one in segments],
                lead["all"].quantities[quantity].total,
            )
            added.quantities[quantity] = replace(breakdown, total=total)
        return replace(
            added,
            cash_flows=summed(lambda one: one.cash_flows),
            net_cash_flows=summed(lambda one: one.net_cash_flows),
        )

    def select(self, entries: Sequence[Selection]) -> list[Projection]:
        """The range is the leading model's, moved with the estimate."""
        chosen = self._chosen(entries, len(entries))
        segments = [self._projection(segment, figures) for segment, figures in chosen.items()]
        return segments if "all" in chosen else [*segments, self._whole_book(segments)]
