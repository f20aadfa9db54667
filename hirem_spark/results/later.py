"""Payments after the development periods that a method reaches, with an error of their own."""

import zlib
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.results.scope import Scope

# The most that the log of a tail's level is taken to be off. A judgement.
LARGEST_ERROR = 1.0
# Beyond this, an origin's payments are as good as never made on a path.
_LARGEST_VARIANCE = 1e4


@dataclass(frozen=True)
class Basis:
    """What a tail rests on."""

    name: str
    # The last development period that is observed, after which it starts.
    after_dev: int
    # The yearly factor by which its payments fall.
    decay: float
    # What is expected to be left when it starts, where it reads them.
    open_claims: float = 0.0
    case_reserves: float = 0.0


@dataclass(frozen=True)
class LaterPayments:
    """One segment's. Origins run on past the evaluation date for claims that are not reported."""

    # [origin, dev]
    expected: np.ndarray
    # Whose they are, in words that seed their paths.
    subject: str
    basis: Basis
    # The standard deviation of the log of their level, which moves alike in every segment.
    error: float
    # By origin, the variance of the outcome over its squared mean.
    noise: np.ndarray
    # How each origin falls into accident years [origin, years back], where that is known.
    year_shares: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        expected: np.ndarray,
        subject: str,
        basis: Basis,
        error: float,
        dispersion: float,
        year_shares: np.ndarray | None,
    ) -> "LaterPayments":
        """`dispersion` is the variance of an origin's payments per unit of their mean."""
        sizes = np.abs(expected).sum(axis=1)
        noise = np.divide(dispersion, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        noise = np.minimum(noise, _LARGEST_VARIANCE)
        return cls(expected, subject, basis, error, noise, year_shares)

    def as_share(self, weight: float, further_variance: float) -> "LaterPayments":
        """As a part of a weighted mean, whose level is more in doubt."""
        basis = replace(
            self.basis,
            open_claims=weight * self.basis.open_claims,
            case_reserves=weight * self.basis.case_reserves,
        )
        error = min(float(np.sqrt(self.error**2 + further_variance)), LARGEST_ERROR)
        return replace(self, expected=weight * self.expected, basis=basis, error=error)

    def _only(self, cells: np.ndarray) -> "LaterPayments":
        return replace(self, expected=self.expected * cells)

    def after(self, dev: int) -> "LaterPayments":
        return self._only(np.arange(self.expected.shape[1]) >= dev)

    def through(self, dev: int) -> "LaterPayments":
        return self._only(np.arange(self.expected.shape[1]) < dev)

    def future_period(self, scope: Scope) -> np.ndarray:
        """Of each cell. The first is 1."""
        origin, column = np.indices(self.expected.shape)
        return np.asarray(origin + column + 1 - scope.calendar.periods)

    def within(self, horizon: int | None, scope: Scope) -> "LaterPayments":
        """Those of the first so many future periods."""
        return self if horizon is None else self._only(self.future_period(scope) <= horizon)

    def by_period(self, scope: Scope) -> np.ndarray:
        """The expected payments [origin, future period], as far as there are any."""
        origin, column = np.nonzero(self.expected)
        period = self.future_period(scope)[origin, column]
        by_period = np.zeros((len(self.expected), period.max(initial=0)))
        by_period[origin, period - 1] = self.expected[origin, column]
        return by_period

    def factors(self, settings: ProjectionSettings) -> np.ndarray:
        """The outcome over its mean [path, origin]. The paths of a pair share their level."""
        paths = settings.paths
        levels = np.ones(paths)
        if settings.parameter_uncertainty:
            shared = np.random.default_rng([settings.seed, zlib.crc32(b"the tail's level")])
            errors = np.repeat(shared.standard_normal((paths + 1) // 2), 2)[:paths]
            levels = np.exp(self.error * errors - self.error**2 / 2)
        own = np.random.default_rng([settings.seed, zlib.crc32(self.subject.encode())])
        factors = np.ones((paths, len(self.noise)))
        is_noisy = self.noise > 0
        noise = self.noise[is_noisy]
        factors[:, is_noisy] = own.gamma(1 / noise, noise, (paths, len(noise)))
        return np.asarray(factors * levels[:, None])
