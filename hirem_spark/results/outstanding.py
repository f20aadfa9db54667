"""The whole liability: what a method projects, and what it says is paid later."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.results.estimates import Estimate, Normal, Variance
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.later_sums import LaterSums
from hirem_spark.results.projection import OUTSTANDING, Breakdown, CashFlows, Projection
from hirem_spark.results.scope import Scope


def _plus(projected: Estimate, later: Estimate) -> Estimate:
    """What has no range does not get one from its tail alone."""
    if isinstance(projected, Normal) and np.isnan(projected.sd):
        return Normal(projected.mean + later.mean, Variance())
    return projected + later


@dataclass(frozen=True)
class WithLater(CashFlows):
    """A method's cash flows, and the later ones."""

    projected: CashFlows
    later: CashFlows
    periods: int

    @classmethod
    def of(cls, projected: CashFlows, later: CashFlows) -> "WithLater":
        return cls(projected, later, max(projected.periods, later.periods))

    def in_period(self, period: int) -> Estimate:
        return _plus(self.projected.in_period(period), self.later.in_period(period))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return _plus(self.projected.weighted(factors), self.later.weighted(factors))


def _added(
    projected: Mapping[int, Estimate], later: Callable[[int], Estimate], keys: Iterable[int]
) -> dict[int, Estimate]:
    """Nothing where the method has no such breakdown. Of `keys`, those with any later payments."""
    added = {key: _plus(one, later(key)) for key, one in projected.items()}
    for key in keys if projected else ():
        if key not in added and (one := later(key)).mean:
            added[key] = one
    return added


def with_later(projected: Breakdown, later: LaterSums) -> Breakdown:
    """Their sum."""
    by_origin = _added(projected.by_rep_period, later.of_origin, range(1, later.origins + 1))
    by_year = _added(projected.by_accident_year, later.of_year, range(later.years))
    return Breakdown(
        total=_plus(projected.total, later.total),
        by_rep_period=dict(sorted(by_origin.items())),
        by_accident_year=dict(sorted(by_year.items(), reverse=True)),
    )


def in_scope(payments: LaterPayments, scope: Scope) -> LaterPayments:
    """A backtest counts only those that its data would show."""
    if scope.last_known_dev:
        payments = payments.through(scope.last_known_dev)
    return payments.within(scope.later_horizon, scope)


def base_of(quantity: str, projection: Projection) -> str:
    """The quantity that the later payments are added to."""
    return "total" if quantity == OUTSTANDING and "total" in projection.quantities else "rbns"


def _net_share(projection: Projection, base: str) -> float:
    """The share that is kept of the later half of the payments that the method projects."""
    gross = projection.cash_flows[base]
    amounts = np.abs([gross.in_period(one).mean for one in range(1, gross.periods + 1)])
    is_late = (np.cumsum(amounts) >= amounts.sum() / 2).astype(float)
    late = gross.weighted(is_late).mean
    kept = projection.net_cash_flows[base].weighted(is_late).mean
    return float(np.clip(kept / late, 0, 1)) if late else 1.0


def with_outstanding(projection: Projection, scope: Scope) -> Projection:
    """With the quantities for which it has later payments."""
    quantities = dict(projection.quantities)
    gross = dict(projection.cash_flows)
    net = dict(projection.net_cash_flows)
    for quantity, parts in projection.later.items():
        if quantity in quantities:
            continue
        base = base_of(quantity, projection)
        like = quantities[base].total
        parts = [in_scope(one, scope) for one in parts]
        later = LaterSums(parts, scope, like)
        quantities[quantity] = with_later(quantities[base], later)
        if base in gross:
            gross[quantity] = WithLater.of(gross[base], later)
        if base in net:
            share = _net_share(projection, base)
            kept = [replace(one, expected=share * one.expected) for one in parts]
            net[quantity] = WithLater.of(net[base], LaterSums(kept, scope, like))
    return replace(projection, quantities=quantities, cash_flows=gross, net_cash_flows=net)
