"""The number of claims of each accident month, reported or not. Age 0 is the latest month."""

from dataclasses import dataclass

import numpy as np

# The constants below are judgements, each against what its comment names.
# Seasons and growth: the usual level of claims a month is that of the last whole year.
LEVEL_MONTHS = 12
# A last year that has hardly reported: earlier months join it, until they have reported as much as
# so many whole months would, and so many claims. They add at most so many whole months.
_LEAST_WHOLE_MONTHS = 9
_LEAST_CLAIMS = 150
_MOST_WHOLE_MONTHS = 48
# A book that has grown since those months: the yearly growths that are weighed, their prior
# standard deviation, and how far the level drifts in a year beyond its trend.
_GROWTHS = np.linspace(-0.5, 0.5, 101)
_GROWTH_SD = 0.1
_DRIFT = 0.07
# A storm's month raising that level: so many months may be left out of it, if they exceed it by
# so many Poisson standard deviations and by such a factor.
_MOST_STORMS = 2
_STORM_DEVIATIONS = 5
_STORM_FACTOR = 1.5
# Months that look alike by chance: their true levels differ by at least this share.
_LEAST_VARIATION = 0.02
# One early report in a month that should have none, passing for a large difference: a month shows
# how alike they are once it has reported this much of what the fullest has.
_LEAST_REPORTED = 0.02
# Division by zero, in a share or a level, and in a variance.
TINY = 1e-6
_TINY_VARIANCE = 1e-9


@dataclass(frozen=True)
class Ultimates:
    """By age: the estimated number of claims of each accident month, and its variance."""

    claims: np.ndarray
    variance: np.ndarray
    # The squared relative error of the level that the months lean on.
    level_variance: float
    # How far each rests on its own count, and its weight in that level.
    credibility: np.ndarray
    in_level: np.ndarray


def _months_in_level(reported: np.ndarray, share: np.ndarray) -> int:
    whole_months = np.cumsum(share)
    is_enough = (whole_months >= _LEAST_WHOLE_MONTHS) & (np.cumsum(reported) >= _LEAST_CLAIMS)
    is_enough |= whole_months >= _MOST_WHOLE_MONTHS
    return max(int((~is_enough).sum()) + 1, LEVEL_MONTHS)


def _grown(reported: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Each month's exposure, as the trend in the counts has it. It is 1 in the last year."""
    months = np.cumsum(share) <= _MOST_WHOLE_MONTHS
    years_ago = np.arange(len(reported)) / LEVEL_MONTHS
    chances = share[months] * np.exp(-np.outer(_GROWTHS, years_ago[months]))
    chances /= chances.sum(axis=1, keepdims=True)
    log_weights = np.log(chances) @ reported[months] - (_GROWTHS / _GROWTH_SD) ** 2 / 2
    growth = np.average(_GROWTHS, weights=np.exp(log_weights - log_weights.max()))
    # The last year's level is that of its middle.
    return np.where(years_ago < 1, 1.0, np.exp(-growth * (years_ago - 0.5)))


def ultimates(reported: np.ndarray, share: np.ndarray, premium: np.ndarray | None) -> Ultimates:
    """The claims of each accident month, given the `share` of them that is `reported`.

    A month leans on the recent level as far as months have been alike: the credibility model of
    Buehlmann and Straub, with the shares as weights and Poisson counts. Older months and storms
    stand on their own. Each month's `premium` takes the place of a trend.
    """
    months = _months_in_level(reported, share)
    exposure = _grown(reported, share) if premium is None else premium / premium.mean()
    weight = np.maximum(share * exposure, TINY)
    usual = _usual_months(reported, weight, months)
    level = _level(reported, weight, usual)
    between = _variance_between_months(reported[usual], weight[usual], level)
    credibility = np.where(usual, weight / (weight + level / between), 1.0)
    ultimate = credibility * reported / share + (1 - credibility) * level * exposure

    variance_of_level = (level + between) / max(weight[usual].sum(), TINY)
    years_ago = np.average(np.flatnonzero(usual), weights=weight[usual]) / LEVEL_MONTHS
    drift = _DRIFT * max(years_ago - 1, 0)
    return Ultimates(
        claims=ultimate,
        variance=credibility * ultimate / share,
        level_variance=float(variance_of_level / max(level, TINY) ** 2 + drift**2),
        credibility=credibility,
        in_level=weight * usual / weight[usual].sum(),
    )


def _level(reported: np.ndarray, share: np.ndarray, months: np.ndarray) -> float:
    """The claims a month, reported or not, in the chosen months."""
    return reported[months].sum() / max(share[months].sum(), TINY)


def _usual_months(reported: np.ndarray, share: np.ndarray, months: int) -> np.ndarray:
    """Whether each month is of the last `months`, and not far above the level as a storm's is."""
    usual = np.arange(len(reported)) < months
    for _ in range(_MOST_STORMS):
        expected = _level(reported, share, usual) * share
        deviations = np.where(usual, (reported - expected) / np.sqrt(expected + 1), 0)
        worst = int(deviations.argmax())
        if deviations[worst] < _STORM_DEVIATIONS:
            break
        if reported[worst] < _STORM_FACTOR * expected[worst]:
            break
        usual[worst] = False
    return usual


def _variance_between_months(reported: np.ndarray, share: np.ndarray, level: float) -> float:
    """Buehlmann and Straub's estimate: the months' scatter, less what Poisson noise explains."""
    has_reported = share >= _LEAST_REPORTED * share.max()
    reported = reported[has_reported]
    share = share[has_reported]
    scatter = ((reported - level * share) ** 2 / share).sum()
    poisson_scatter = level * (len(share) - 1)
    weight = share.sum() - (share**2).sum() / share.sum()
    estimate = (scatter - poisson_scatter) / max(weight, TINY)
    return max(estimate, (_LEAST_VARIATION * level) ** 2, _TINY_VARIANCE)
