"""One ratio per development period, with Mack's variance: what the standard methods share."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.run_off import RunOff, worked_out_once
from hirem_spark.methods.credibility import credibility
from hirem_spark.methods.luck import Certain, Luck
from hirem_spark.methods.triangle.links import Links, ratio
from hirem_spark.methods.triangle.mack import extrapolate_sigma, observed_sigma2

# Where a method follows recent experience, a diagonal weighs this much of the one a year later.
# A judgement: half of the weight is then on the last three years.
RECENCY = 0.8
# Where a thin period leans on the one before, that counts for this share of a year's worth of all
# periods' volume. A judgement, by which only the last few periods lean much.
_LEAN = 0.01


@dataclass(frozen=True)
class Ratios:
    """For each step from a column to the next, an outcome as a multiple of its base."""

    values: np.ndarray
    # The outcome's variance per unit of base, and the variance of each ratio's estimate.
    sigma2: np.ndarray
    variances: np.ndarray
    # The unit is the base to this power.
    power: int = 1

    @classmethod
    def fit(
        cls,
        base: np.ndarray,
        outcome: np.ndarray,
        neutral: float = 0.0,
        weights: np.ndarray | float = 1.0,
        lean: float = 0.0,
        power: int = 1,
    ) -> "Ratios":
        """Volume-weighted, from arrays [origin, step] with NaN where nothing is observed.

        `neutral` is the ratio at which nothing happens, which a step without volume gets. `lean`
        is the share of the whole volume with which each step leans on the one before.
        """
        is_known = ~np.isnan(base + outcome)
        base = np.where(is_known, base, 0)
        outcome = np.where(is_known, outcome, 0)
        volumes = (weights * base).sum(axis=0)
        sums = (weights * outcome).sum(axis=0)
        values = ratio(sums, volumes, otherwise=neutral)

        prior_volume = lean * np.abs(volumes).sum()
        if prior_volume:
            for step in range(1, len(values)):
                volumes[step] = max(volumes[step], 0) + prior_volume
                values[step] = (sums[step] + prior_volume * values[step - 1]) / volumes[step]

        sigma2 = observed_sigma2(base, outcome, values, power)
        if len(sigma2) and np.isnan(sigma2[0]):
            # One observation alone is taken to be as uncertain as it is large.
            sigma2[0] = (values[0] - neutral) ** 2 * np.abs(base[:, 0]).sum() ** (2 - power)
        sigma2 = np.where(volumes == 0, 0, extrapolate_sigma(sigma2))
        spread = sigma2 * (weights**2 * np.abs(base) ** power).sum(axis=0)
        return cls(values, sigma2, ratio(spread, volumes**2, otherwise=0.0), power)

    @classmethod
    def of_links(cls, links: Links) -> "Ratios":
        """The chain ladder's development factors."""
        averaged = cls.fit(links.before, links.after, 1.0, links.weights, power=links.power)
        return replace(averaged.times(links.credibility), values=links.factors)

    @classmethod
    def of_recent(
        cls, run_off: RunOff, base: np.ndarray, outcome: np.ndarray, neutral: float = 0.0
    ) -> "Ratios":
        """Recent diagonals weigh more, and a thin step leans on the one before."""
        origin, step = np.indices(base.shape)
        periods_ago = np.maximum(run_off.origins - 2 - origin - step, 0)
        weights = RECENCY ** (periods_ago / run_off.periods_per_year)
        return cls.fit(base, outcome, neutral, weights, lean=_LEAN / run_off.periods_per_year)

    def times(self, scales: np.ndarray) -> "Ratios":
        """The ratios of an outcome that is scaled down in some steps."""
        sigma2 = scales**2 * self.sigma2
        return Ratios(scales * self.values, sigma2, scales**2 * self.variances, self.power)

    def outcome(self, column: int, base: np.ndarray, luck: Luck) -> np.ndarray:
        """What the base [path, origin] gives in the step to the column."""
        step = column - 1
        drawn = luck.parameter(self.values[step], self.variances[step])
        return luck.outcome(drawn * base, self.sigma2[step] * np.abs(base) ** self.power)


def credible_growth(
    opening: np.ndarray, held: np.ndarray, kept: np.ndarray, paid: np.ndarray
) -> np.ndarray:
    """What each step's shares of a balance, such as case reserves, are to be scaled by.

    A step may pay and keep more than it starts with only as far as its `opening` balances
    [origin, step] are credible beside those that will come to it. For the rest, a balance is taken
    at face value. `held` has each origin's balance today.
    """
    volumes = np.nansum(opening, axis=0)
    scales = np.ones(len(kept))
    coming = 0.0
    for step, joining in enumerate(np.abs(held[::-1][: len(kept)])):
        coming += joining
        weight = credibility(volumes[step], np.asarray(coming))
        growth = max(abs(paid[step]) + abs(kept[step]), 1)
        scales[step] = weight + (1 - weight) / growth
        coming *= abs(kept[step]) * scales[step]
    return scales


@worked_out_once
def _link_ratios(run_off: RunOff, measure: str) -> Ratios:
    return Ratios.of_links(Links.of(run_off, measure))


def chain(run_off: RunOff, measure: str, luck: Luck) -> Iterator[np.ndarray]:
    """What the chain ladder adds to one of the run-off's triangles, column by column."""
    factors = _link_ratios(run_off, measure)
    so_far = luck.on_each_path(run_off.latest(run_off.triangle(measure)))
    for column in range(1, run_off.width):
        rows = run_off.to_come(column)
        increase = factors.outcome(column, so_far[:, rows], luck) - so_far[:, rows]
        so_far[:, rows] += increase
        yield increase


def ultimates(
    run_off: RunOff, cumulative: np.ndarray, increases: Iterator[np.ndarray]
) -> np.ndarray:
    """The triangle's last column [path, origin], given what is still added to it."""
    added = np.zeros((1, run_off.origins))
    for column, increase in enumerate(increases, 1):
        of_all = np.zeros((len(increase), run_off.origins))
        of_all[:, run_off.to_come(column)] = increase
        added = added + of_all
    return run_off.latest(cumulative) + added


@worked_out_once
def chain_ladder_ultimates(run_off: RunOff, measure: str) -> np.ndarray:
    """Each origin's, at the triangle's last period."""
    increases = chain(run_off, measure, Certain())
    (ultimate,) = ultimates(run_off, run_off.triangle(measure), increases)
    ultimate.setflags(write=False)
    return np.asarray(ultimate)


def ultimate_claims(run_off: RunOff) -> np.ndarray:
    """Each origin's number of claims, by the chain ladder."""
    return chain_ladder_ultimates(run_off, "reported")


def share_fitted(run_off: RunOff) -> np.ndarray:
    """Of each cell's claims, those that are not left out of the fits. NaN for a cell that is."""
    closing = run_off.steps.closing
    if run_off.reported is None:
        return np.asarray(1 + 0 * closing.paid)
    return ratio(closing.triangle("reported"), run_off.reported, otherwise=1.0) + 0 * closing.paid
