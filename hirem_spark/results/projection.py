"""What a reserving method returns. Every table of results is made from it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.results.estimates import Estimate, Simulated
from hirem_spark.results.later import LaterPayments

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
    # The part of `rbns`, and of `ibnr` or else of `total`, that is paid in the next twelve months.
    next_year: dict[str, Breakdown] = field(default_factory=dict)
    # A segment's claims development result over those months, with a loss positive.
    one_year: Estimate | None = None
    # Under a treaty, a segment's net `outstanding` by accident year, counted back.
    net_by_year: np.ndarray | None = None
