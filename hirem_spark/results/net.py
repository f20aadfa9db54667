"""Net cash flows that were projected apart from the gross ones, and are tied to them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.results.by_year import Parts
from hirem_spark.results.estimates import Estimate, Normal, Simulated, Variance
from hirem_spark.results.projection import CashFlows


@dataclass(frozen=True)
class Share:
    """A multiple of some cash flows."""

    factor: float
    flows: CashFlows


def _sum(figures: Sequence[Estimate], factors: Sequence[float], move_together: bool) -> Estimate:
    if isinstance(figures[0], Simulated):
        scaled = [one.times(factor) for one, factor in zip(figures, factors, strict=True)]
        return sum(scaled[1:], scaled[0])
    variances = np.array([[one.variance.process, one.variance.parameter] for one in figures])
    sds = np.sqrt(variances) * np.abs(factors)[:, None]
    process, parameter = sds.sum(axis=0) ** 2 if move_together else np.nansum(sds**2, axis=0)
    mean = np.dot(factors, [one.mean for one in figures])
    return Normal(float(mean), Variance(float(process), float(parameter)))


@dataclass(frozen=True)
class Shares(CashFlows):
    """Their sum. Those of one segment move together, and those of several do not."""

    shares: Sequence[Share]
    periods: int
    move_together: bool

    @classmethod
    def of(cls, shares: Sequence[Share], move_together: bool) -> "Shares":
        return cls(shares, max(one.flows.periods for one in shares), move_together)

    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate:
        figures = [figure(one.flows) for one in self.shares]
        return _sum(figures, [one.factor for one in self.shares], self.move_together)

    def in_period(self, period: int) -> Estimate:
        return self._each(lambda flows: flows.in_period(period))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self._each(lambda flows: flows.weighted(factors))


@dataclass(frozen=True)
class OfYears(CashFlows):
    """A share of each accident year, with that year's own range and timing."""

    parts: Parts
    # The share of each accident year that is kept and paid in each future period.
    kept: np.ndarray
    periods: int

    def in_period(self, period: int) -> Estimate:
        return self.weighted(np.arange(1, self.periods + 1) == period)

    def weighted(self, factors: np.ndarray) -> Estimate:
        periods = min(self.periods, len(factors))
        return self.parts.sum(self.parts.shares @ self.kept[:, :periods] @ factors[:periods])


def _in_the_order_of(net: Estimate, gross: Estimate) -> Estimate:
    """The worst net outcome is on the worst gross path, and so on down. None exceeds its gross."""
    if not isinstance(net, Simulated) or not isinstance(gross, Simulated):
        return net
    ranks = np.argsort(np.argsort(gross.paths, kind="stable"))
    paths = np.sort(net.paths)[ranks]
    return replace(net, paths=np.where(gross.paths > 0, np.minimum(paths, gross.paths), paths))


@dataclass(frozen=True)
class TiedToGross(CashFlows):
    """Net cash flows on the paths of the gross ones, so that their difference is what is ceded."""

    net: CashFlows
    gross: CashFlows
    periods: int

    @classmethod
    def of(cls, net: CashFlows, gross: CashFlows) -> "TiedToGross":
        return cls(net, gross, max(net.periods, gross.periods))

    def in_period(self, period: int) -> Estimate:
        return _in_the_order_of(self.net.in_period(period), self.gross.in_period(period))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return _in_the_order_of(self.net.weighted(factors), self.gross.weighted(factors))
