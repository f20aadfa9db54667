"""From a projection at the prices of one date, to the prices at which its payments are made."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.judgement.prices import Prices
from hirem_spark.results.additions import last_observed
from hirem_spark.results.by_year import YearSplit, expected_cells, in_proportion
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import Breakdown, CashFlows, Projection
from hirem_spark.results.scope import Scope


@dataclass(frozen=True)
class _Inflated(CashFlows):
    flows: CashFlows
    prices: Prices
    periods: int

    def in_period(self, period: int) -> Estimate:
        return self.flows.in_period(period).times(float(self.prices.ahead(period)[-1]))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self.flows.weighted(factors * self.prices.ahead(len(factors)))


def inflated_payments(payments: LaterPayments, prices: Prices) -> LaterPayments:
    return replace(payments, expected=payments.expected * prices.of_cells(payments.expected.shape))


def _scaled(
    parts: Mapping[int, Estimate], factors: Mapping[int, float], total: float
) -> dict[int, Estimate]:
    """Each part takes its own factor, and then its share of what the total still lacks."""
    if not parts:
        return {}
    scaled = [one.times(factors.get(key, 1.0)) for key, one in parts.items()]
    means = np.array([one.mean for one in scaled])
    rest = (total - means.sum()) * in_proportion(means)
    return {key: one.shifted(more) for key, one, more in zip(parts, scaled, rest, strict=True)}


def _inflated_tail(projection: Projection, prices: Prices) -> Breakdown:
    """It has no cash flows of its own, so it goes by the cells of the reported claims."""
    observed = last_observed(projection)
    sizes = 0.0
    inflated_sizes = 0.0
    for cell, value in projection.lower_triangles.items():
        if cell.measure == "paid" and cell.dev > observed:
            sizes += abs(value)
            inflated_sizes += abs(value) * prices.in_period(cell.rep_period + cell.dev - 1)
    tail = projection.quantities["tail"]
    total = tail.total.times(float(inflated_sizes / sizes) if sizes else 1.0)
    return Breakdown(total, _scaled(tail.by_rep_period, {}, total.mean))


def inflated(projection: Projection, prices: Prices, split: YearSplit, scope: Scope) -> Projection:
    """One segment's. Totals and cash flows are exact, and the breakdowns follow its timing."""
    quantities = dict(projection.quantities)
    flows: dict[str, CashFlows] = {}
    for quantity, own in projection.cash_flows.items():
        flows[quantity] = _Inflated(own, prices, own.periods)
        total = flows[quantity].weighted(np.ones(own.periods))
        factors = prices.ahead(max(own.periods, 1))
        cells = expected_cells(projection, quantity, scope, len(factors))
        by_origin = dict(enumerate(in_proportion(cells) @ factors, 1))
        by_year = dict(enumerate(split.timing(projection, quantity, scope) @ factors))
        quantities[quantity] = Breakdown(
            total,
            _scaled(quantities[quantity].by_rep_period, by_origin, total.mean),
            _scaled(quantities[quantity].by_accident_year, by_year, total.mean),
        )
    if "tail" in quantities:
        quantities["tail"] = _inflated_tail(projection, prices)

    cells_inflated = dict(projection.lower_triangles)
    for cell in cells_inflated:
        if cell.measure == "paid":
            cells_inflated[cell] *= prices.in_period(cell.rep_period + cell.dev - 1)
    later = {
        quantity: [inflated_payments(one, prices) for one in parts]
        for quantity, parts in projection.later.items()
    }
    return replace(
        projection,
        quantities=quantities,
        cash_flows=flows,
        lower_triangles=cells_inflated,
        later=later,
    )
