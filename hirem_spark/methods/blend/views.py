"""One member's view of one quantity, in the shape in which views are scaled, added and mixed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hirem_spark.results.estimates import Estimate, Simulated
from hirem_spark.results.projection import (
    Breakdown,
    CashFlows,
    Cell,
    Projection,
    SimulatedCashFlows,
)


class By(Enum):
    ORIGIN = auto()
    ACCIDENT_YEAR = auto()
    FUTURE_PERIOD = auto()
    # The payments of the next twelve months.
    NEXT_YEAR_BY_ORIGIN = auto()
    NEXT_YEAR_BY_ACCIDENT = auto()


class Place(NamedTuple):
    by: By
    position: int


def _simulated(estimate: Estimate) -> Simulated:
    assert isinstance(estimate, Simulated)
    return estimate


def _periods(flows: CashFlows | None) -> dict[int, Estimate]:
    return {one: flows.in_period(one) for one in range(1, flows.periods + 1)} if flows else {}


@dataclass(frozen=True)
class View:
    """A place that is not listed has `nothing`."""

    nothing: Simulated
    figures: dict[Place, Simulated] = field(default_factory=dict)
    # The expected payment in each future cell.
    cells: dict[Cell, float] = field(default_factory=dict)

    @classmethod
    def of(cls, projection: Projection, quantity: str) -> "View":
        """From a detailed projection with paths."""
        breakdown = projection.quantities[quantity]
        estimates = {
            By.ORIGIN: breakdown.by_rep_period,
            By.ACCIDENT_YEAR: breakdown.by_accident_year,
            By.FUTURE_PERIOD: _periods(projection.cash_flows.get(quantity)),
        }
        next_year = projection.next_year.get(quantity, Breakdown(breakdown.total))
        if quantity == "rbns":
            estimates[By.NEXT_YEAR_BY_ORIGIN] = next_year.by_rep_period
        else:
            estimates[By.NEXT_YEAR_BY_ACCIDENT] = next_year.by_accident_year
        total = _simulated(breakdown.total)
        view = cls(Simulated(0.0, np.zeros(len(total.paths)), total.noise))
        for by, of_positions in estimates.items():
            view = view.with_figures(by, {at: _simulated(one) for at, one in of_positions.items()})
        is_main = quantity == next(iter(projection.quantities))
        for cell, value in projection.lower_triangles.items():
            if is_main and cell.measure == "paid":
                view.cells[cell] = value
        return view

    def along(self, by: By) -> dict[int, Simulated]:
        return {place.position: one for place, one in self.figures.items() if place.by is by}

    def with_figures(self, by: By, figures: Mapping[int, Simulated]) -> "View":
        """With these in place of those that it has of that kind."""
        others = {place: one for place, one in self.figures.items() if place.by is not by}
        added = {Place(by, position): one for position, one in figures.items()}
        return View(self.nothing, others | added, self.cells)

    def sum(self, figures: Iterable[Simulated]) -> Simulated:
        return sum(figures, self.nothing)

    @property
    def total(self) -> Simulated:
        return self.sum(self.along(By.FUTURE_PERIOD).values())

    def times(self, factor: float) -> "View":
        figures = {place: one.times(factor) for place, one in self.figures.items()}
        return View(self.nothing, figures, {cell: factor * one for cell, one in self.cells.items()})

    def __add__(self, other: "View") -> "View":
        figures = dict(self.figures)
        for place, one in other.figures.items():
            figures[place] = figures.get(place, self.nothing) + one
        cells = dict(self.cells)
        for cell, value in other.cells.items():
            cells[cell] = cells.get(cell, 0.0) + value
        return View(self.nothing, figures, cells)

    def breakdown(self) -> Breakdown:
        by_origin = sorted(self.along(By.ORIGIN).items())
        by_year = sorted(self.along(By.ACCIDENT_YEAR).items(), reverse=True)
        return Breakdown(self.total, dict(by_origin), dict(by_year))

    def next_year(self) -> Breakdown:
        by_origin = self.along(By.NEXT_YEAR_BY_ORIGIN)
        by_year = self.along(By.NEXT_YEAR_BY_ACCIDENT)
        total = self.sum([*by_origin.values(), *by_year.values()])
        return Breakdown(total, dict(by_origin), dict(by_year))

    def cash_flows(self) -> SimulatedCashFlows:
        by_period = self.along(By.FUTURE_PERIOD)
        return SimulatedCashFlows(by_period, max(by_period, default=0), self.nothing)
