"""The whole book's projection, as the sum of its segments'."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from hirem_spark.results.estimates import Estimate
from hirem_spark.results.projection import Breakdown, CashFlows, Cell, Projection

# Adds up one figure of some segments, which are given by their labels.
Add = Callable[[Mapping[str, Estimate]], Estimate]


def as_they_are(figures: Mapping[str, Estimate]) -> Estimate:
    """Path by path, or else as independent."""
    return reduce(add, figures.values())


@dataclass(frozen=True)
class _AddedCashFlows(CashFlows):
    parts: Mapping[str, CashFlows]
    add: Add
    periods: int

    def in_period(self, period: int) -> Estimate:
        return self.add({name: one.in_period(period) for name, one in self.parts.items()})

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self.add({name: one.weighted(factors) for name, one in self.parts.items()})


def _added_estimates(
    segments: Mapping[str, Mapping[int, Estimate]], add: Add, reverse: bool = False
) -> dict[int, Estimate]:
    added = {}
    for key in sorted({key for one in segments.values() for key in one}, reverse=reverse):
        added[key] = add({name: one[key] for name, one in segments.items() if key in one})
    return added


def _added_breakdowns(segments: Mapping[str, Breakdown], add: Add) -> Breakdown:
    by_period = {name: one.by_rep_period for name, one in segments.items()}
    by_year = {name: one.by_accident_year for name, one in segments.items()}
    return Breakdown(
        total=add({name: one.total for name, one in segments.items()}),
        by_rep_period=_added_estimates(by_period, add),
        by_accident_year=_added_estimates(by_year, add, reverse=True),
    )


def _in_all(segments: Iterable[Iterable[str]]) -> list[str]:
    first, *others = map(list, segments)
    return [name for name in first if all(name in one for one in others)]


def _added_flows(segments: Mapping[str, Mapping[str, CashFlows]], add: Add) -> dict[str, CashFlows]:
    added: dict[str, CashFlows] = {}
    for quantity in _in_all(segments.values()):
        parts = {name: one[quantity] for name, one in segments.items()}
        added[quantity] = _AddedCashFlows(parts, add, max(one.periods for one in parts.values()))
    return added


def whole_book(segments: Sequence[Projection], add: Add = as_they_are) -> Projection:
    """Of one method. It has the quantities that every segment has, and a tail if any has."""
    names = _in_all(one.quantities for one in segments)
    if any("tail" in one.quantities for one in segments):
        names = list(dict.fromkeys([*names, "tail"]))
    quantities = {}
    for name in names:
        parts = {one.segment: one.quantities[name] for one in segments if name in one.quantities}
        quantities[name] = _added_breakdowns(parts, add)

    lower_triangles: dict[Cell, float] = {}
    for one in segments:
        for cell, value in one.lower_triangles.items():
            lower_triangles[cell] = lower_triangles.get(cell, 0.0) + value
    later = {}
    for name in _in_all(one.later for one in segments):
        later[name] = [payments for one in segments for payments in one.later[name]]
    return Projection(
        model=segments[0].model,
        segment="all",
        quantities=quantities,
        cash_flows=_added_flows({one.segment: one.cash_flows for one in segments}, add),
        net_cash_flows=_added_flows({one.segment: one.net_cash_flows for one in segments}, add),
        lower_triangles=lower_triangles,
        later=later,
    )


def added_again(projections: Sequence[Projection]) -> list[Projection]:
    """One method's, after its segments have changed. The whole book keeps its notes and counts."""
    segments = [one for one in projections if one.segment != "all"]
    if not segments:
        return list(projections)
    whole = whole_book(segments)
    for old in projections:
        if old.segment == "all":
            whole = replace(whole, notes=old.notes, settlements=old.settlements)
    return [*segments, whole]


def combined_anew(projections: Mapping[str, Projection], add: Add) -> list[Projection]:
    """One method's, by segment. `add` is also given the whole book's figure so far, as `all`."""
    added = whole_book(list(projections.values()), add)
    whole = replace(
        projections["all"],
        quantities=added.quantities,
        cash_flows=added.cash_flows,
        net_cash_flows=added.net_cash_flows,
    )
    return list({**projections, "all": whole}.values())
