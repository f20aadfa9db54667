"""Net cash flows that were projected apart from the gross ones, and are tied to them."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.results.by_year import Parts
from hirem_spark.results.estimates import (
    Estimate,
    Normal,
    Simulated,
    Variance,
    mean_correlation,
    variance_of_sum,
)
from hirem_spark.results.projection import CashFlows


@dataclass(frozen=True)
class Share:
    """A multiple of some cash flows."""

    factor: float
    flows: CashFlows


class _OfOthers(CashFlows):
    """Each of its figures is made from the same figure of other cash flows."""

    @abstractmethod
    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate: ...

    def in_period(self, period: int) -> Estimate:
        return self._each(lambda flows: flows.in_period(period))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self._each(lambda flows: flows.weighted(factors))


def _parts_of_sds(figures: Sequence[Estimate]) -> np.ndarray:
    """[figure, process or parameter]"""
    return np.sqrt([[one.variance.process, one.variance.parameter] for one in figures])


def _moving_together(figures: Sequence[Estimate]) -> Estimate:
    whole = sum(figures[1:], figures[0])
    if isinstance(whole, Simulated):
        return whole
    process, parameter = _parts_of_sds(figures).sum(axis=0) ** 2
    return Normal(whole.mean, Variance(float(process), float(parameter)))


@dataclass(frozen=True)
class Shares(_OfOthers):
    """The sum of some of one segment, which move together."""

    shares: Sequence[Share]
    periods: int

    @classmethod
    def of(cls, shares: Sequence[Share]) -> "Shares":
        return cls(shares, max(one.flows.periods for one in shares))

    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate:
        return _moving_together([figure(one.flows).times(one.factor) for one in self.shares])


@dataclass(frozen=True)
class NetOfSegments(_OfOthers):
    """The sum of the segments' net cash flows. They are correlated as their gross ones are."""

    net: Sequence[CashFlows]
    gross: Sequence[CashFlows]
    whole_gross: CashFlows
    periods: int

    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate:
        net = [figure(one) for one in self.net]
        whole = sum(net[1:], net[0])
        if isinstance(whole, Simulated) or np.isnan(whole.sd):
            return whole
        net_sds = np.nan_to_num(_parts_of_sds(net))
        gross_sds = np.nan_to_num(_parts_of_sds([figure(one) for one in self.gross]))
        (whole_sds,) = _parts_of_sds([figure(self.whole_gross)])
        variances = []
        for sds, of_gross, of_whole in zip(net_sds.T, gross_sds.T, whole_sds, strict=True):
            correlation = mean_correlation(of_gross, of_whole)
            variances.append(variance_of_sum(sds, correlation))
        return Normal(whole.mean, Variance(*variances))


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
class TiedToGross(_OfOthers):
    """Net cash flows on the paths of the gross ones, so that their difference is what is ceded."""

    net: CashFlows
    gross: CashFlows
    periods: int

    @classmethod
    def of(cls, net: CashFlows, gross: CashFlows) -> "TiedToGross":
        return cls(net, gross, max(net.periods, gross.periods))

    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate:
        return _in_the_order_of(figure(self.net), figure(self.gross))
