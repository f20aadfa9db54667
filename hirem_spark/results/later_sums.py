"""Sums of later payments, in the form of the estimates that they are added to."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.results.estimates import Estimate, Noise, Normal, Simulated, Variance
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import CashFlows
from hirem_spark.results.scope import Scope


@dataclass(frozen=True)
class _Part:
    payments: LaterPayments
    by_period: np.ndarray
    # None for a method without paths.
    factors: np.ndarray | None

    @property
    def by_origin(self) -> np.ndarray:
        return np.asarray(self.by_period.sum(axis=1))


class LaterSums(CashFlows):
    """Those of several segments or kinds of claim. They have paths if `like` has."""

    def __init__(self, parts: Sequence[LaterPayments], scope: Scope, like: Estimate) -> None:
        self._paths = scope.settings.paths
        self._noise: Noise | None = like.noise if isinstance(like, Simulated) else None
        self._parts = []
        for one in parts:
            factors = one.factors(scope.settings) if self._noise else None
            self._parts.append(_Part(one, one.by_period(scope), factors))
        self.periods = max((part.by_period.shape[1] for part in self._parts), default=0)

    @property
    def origins(self) -> int:
        return max((len(part.by_period) for part in self._parts), default=0)

    @property
    def years(self) -> int:
        """How many accident years they fall into."""
        shares = [part.payments.year_shares for part in self._parts]
        return max((one.shape[1] for one in shares if one is not None), default=0)

    def _sum(self, amounts_of: Callable[[_Part], np.ndarray]) -> Estimate:
        """`amounts_of` gives each origin's expected part of the sum."""
        mean = 0.0
        paths = np.zeros(self._paths)
        process = 0.0
        level_sd = 0.0
        for part in self._parts:
            amounts = amounts_of(part)
            mean += float(amounts.sum())
            if part.factors is not None:
                paths += part.factors @ amounts
            process += float(part.payments.noise @ amounts**2)
            level_sd += float(np.sqrt(np.expm1(part.payments.error**2)) * amounts.sum())
        if self._noise:
            return Simulated(mean, paths, self._noise)
        return Normal(mean, Variance(process, level_sd**2))

    @property
    def total(self) -> Estimate:
        return self._sum(lambda part: part.by_origin)

    def of_origin(self, origin: int) -> Estimate:
        """The first origin is 1."""
        return self._sum(
            lambda part: part.by_origin * (np.arange(len(part.by_origin)) == origin - 1)
        )

    def of_year(self, years_back: int) -> Estimate:
        def amounts(part: _Part) -> np.ndarray:
            shares = part.payments.year_shares
            if shares is None or years_back >= shares.shape[1]:
                return np.zeros(len(part.by_origin))
            return np.asarray(part.by_origin * shares[:, years_back])

        return self._sum(amounts)

    def in_period(self, period: int) -> Estimate:
        return self._sum(lambda part: part.by_period[:, period - 1 : period].sum(axis=1))

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self._sum(lambda part: part.by_period @ factors[: part.by_period.shape[1]])
