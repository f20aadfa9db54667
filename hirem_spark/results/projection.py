"""What a reserving method returns. Every table of results is made from it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import NamedTuple, TypeVar

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.results.estimates import Estimate, Simulated
from hirem_spark.results.later import LaterPayments

Key = TypeVar("Key")
# All that will ever be paid: on reported claims, and on unreported ones too where they are known.
OUTSTANDING_REPORTED = "outstanding_reported"
OUTSTANDING = "outstanding"


@dataclass(frozen=True)
class Breakdown:
    """One quantity, such as `rbns`: in total, and by where its claims come from."""

    total: Estimate
    by_rep_period: dict[int, Estimate] = field(default_factory=dict)
    # By years back from the evaluation date, the oldest first. The latest accident year is 0.
    by_accident_year: dict[int, Estimate] = field(default_factory=dict)


class CashFlows(ABC):
    """The payments of each future period. The periods are not independent of each other."""

    # The last future period. The first is 1.
    periods: int

    @abstractmethod
    def in_period(self, period: int) -> Estimate:
        """The payments of one future period."""

    @abstractmethod
    def weighted(self, factors: np.ndarray) -> Estimate:
        """The sum over the periods, each times its factor."""


@dataclass(frozen=True)
class SimulatedCashFlows(CashFlows):
    """Cash flows with paths. A period that is not listed has `nothing`."""

    by_period: Mapping[int, Simulated]
    periods: int
    nothing: Simulated

    def in_period(self, period: int) -> Simulated:
        return self.by_period.get(period, self.nothing)

    def weighted(self, factors: np.ndarray) -> Simulated:
        total = self.nothing
        for period, payments in self.by_period.items():
            total += payments.times(float(factors[period - 1]))
        return total


@dataclass(frozen=True)
class _AddedCashFlows(CashFlows):
    """Those of several segments together."""

    parts: Sequence[CashFlows]
    periods: int

    def in_period(self, period: int) -> Estimate:
        return reduce(add, [part.in_period(period) for part in self.parts])

    def weighted(self, factors: np.ndarray) -> Estimate:
        return reduce(add, [part.weighted(factors) for part in self.parts])


class Cell(NamedTuple):
    """A future cell of the triangle of `paid` amounts or `open` claims."""

    measure: str
    rep_period: int
    dev: int


@dataclass(frozen=True)
class Projection:
    """One method's view of the future of one segment, or of the whole book.

    A method of your own makes it with `Segment.projection`.

    Attributes
    ----------
    model, segment
        The method's name, and the segment's label. The whole book is `all`.
    quantities
        By name, in the order of the tables: `rbns` and whichever others the method can tell.
    cash_flows, net_cash_flows
        Of `rbns`, and of `ibnr` and `total` if the method has them. Net ones need a treaty.
    settlements
        The expected number in each future period, less reopenings, if the method follows statuses.
    lower_triangles
        The expected value of each future cell.
    notes
        What a reader must know before trusting it.
    later
        What `outstanding_reported` and `outstanding` add to `rbns` and `total`. A method of your
        own gets the chain ladder's tail.

    Examples
    --------
    >>> reserve = projection.quantities["rbns"].total
    >>> reserve.mean, reserve.sd, reserve.quantiles([0.05, 0.95])
    """

    model: str
    segment: str
    quantities: dict[str, Breakdown]
    cash_flows: dict[str, CashFlows] = field(default_factory=dict)
    net_cash_flows: dict[str, CashFlows] = field(default_factory=dict)
    settlements: dict[int, float] | None = None
    lower_triangles: dict[Cell, float] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    later: dict[str, list[LaterPayments]] = field(default_factory=dict)
    # Under a treaty, a segment's net `outstanding` by accident year, counted back.
    net_by_year: np.ndarray | None = None


def _by_key(segments: Sequence[Mapping[Key, object]]) -> list[Key]:
    """The keys that every segment has."""
    return [key for key in segments[0] if all(key in segment for segment in segments)]


def _added_estimates(segments: Sequence[Mapping[int, Estimate]]) -> dict[int, Estimate]:
    return {key: reduce(add, [one[key] for one in segments]) for key in _by_key(segments)}


def _added_breakdowns(segments: Sequence[Breakdown]) -> Breakdown:
    return Breakdown(
        total=reduce(add, [one.total for one in segments]),
        by_rep_period=_added_estimates([one.by_rep_period for one in segments]),
        by_accident_year=_added_estimates([one.by_accident_year for one in segments]),
    )


def _added_cash_flows(segments: Sequence[Mapping[str, CashFlows]]) -> dict[str, CashFlows]:
    added: dict[str, CashFlows] = {}
    for quantity in _by_key(segments):
        parts = [one[quantity] for one in segments]
        added[quantity] = _AddedCashFlows(parts, max(part.periods for part in parts))
    return added


def whole_book(segments: Sequence[Projection]) -> Projection:
    """The sum of one method's projections of independent segments."""
    quantities = [one.quantities for one in segments]
    breakdowns = {}
    for name in _by_key(quantities):
        breakdowns[name] = _added_breakdowns([one[name] for one in quantities])
    lower_triangles: dict[Cell, float] = {}
    for one in segments:
        for cell, value in one.lower_triangles.items():
            lower_triangles[cell] = lower_triangles.get(cell, 0.0) + value
    later = {}
    for name in _by_key([one.later for one in segments]):
        later[name] = [payments for one in segments for payments in one.later[name]]
    return Projection(
        model=segments[0].model,
        segment="all",
        quantities=breakdowns,
        cash_flows=_added_cash_flows([one.cash_flows for one in segments]),
        net_cash_flows=_added_cash_flows([one.net_cash_flows for one in segments]),
        lower_triangles=lower_triangles,
        later=later,
    )
