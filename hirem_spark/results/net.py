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


def sum_like(parts: Sequence[Estimate], like: Sequence[Estimate], their_sum: Estimate) -> Estimate:
    """The sum of the segments' figures, which are correlated as their figures in `like` are."""
    whole = sum(parts[1:], parts[0])
    if isinstance(whole, Simulated) or np.isnan(whole.sd):
        return whole
    own_sds = np.nan_to_num(_parts_of_sds(parts))
    like_sds = np.nan_to_num(_parts_of_sds(like))
    (sum_sds,) = _parts_of_sds([their_sum])
    variances = []
    for sds, of_like, of_sum in zip(own_sds.T, like_sds.T, sum_sds, strict=True):
        variances.append(variance_of_sum(sds, mean_correlation(of_like, of_sum)))
    return Normal(whole.mean, Variance(*variances))


@dataclass(frozen=True)
class SumOfSegments(_OfOthers):
    """The segments' net or selected cash flows, correlated as those that they were made from."""

    parts: Sequence[CashFlows]
    like: Sequence[CashFlows]
    their_sum: CashFlows
    periods: int

    def _each(self, figure: Callable[[CashFlows], Estimate]) -> Estimate:
        parts = [figure(one) for one in self.parts]
        return sum_like(parts, [figure(one) for one in self.like], figure(self.their_sum))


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
