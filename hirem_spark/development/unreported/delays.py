"""The pattern of reporting delays, and the reports that it says are still to come.

Ages and delays are in months. An accident month of age 0 ends at the evaluation date.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import xlogy

from hirem_spark.development.clock import MONTHS_PER_YEAR
from hirem_spark.development.unreported import levels
from hirem_spark.development.unreported.levels import TINY, Ultimates

# The constants below are judgements, each against what its comment names.
# Old habits of reporting: each delay's factor comes from the latest five years that show it.
_PATTERN_MONTHS = 60
# One late claim in a nearly empty old month, which must not multiply every month: a delay's
# hazard is taken over at least this many claims, and this share of the fullest one before it.
_LEAST_CLAIMS_AT_RISK = 10
_LEAST_SHARE_AT_RISK = 0.1
# Reports later than the data could show: the yearly factors by which they may fall, and the one
# expected before the data with the standard deviation of its log.
_DECAYS = np.geomspace(0.001, 0.75, 100)
_USUAL_DECAY = 0.4
_DECAY_SD = 1.0
# False certainty that they fall by one factor: their number may be off by this share.
_SHAPE_ERROR = 0.5
# The rise of the first months passing for a tail: that starts where this share is reported, or
# halfway through the data.
_MOSTLY_REPORTED = 0.9
# Work on nothing: they are followed until this share of them is left, and for at most ten years.
_NEGLIGIBLE = 0.01
_MOST_LATER_MONTHS = 120


@dataclass(frozen=True)
class DelayPattern:
    """How fast one group of claims is reported."""

    # By age: the claims reported so far.
    reported: np.ndarray
    # By delay: the share reported within it, and the variance of that share's log.
    share: np.ndarray
    log_variance: np.ndarray
    log_likelihood: float
    # The share of the claims that is taken to be reported later than the data could show.
    unseen: float = 0.0


@dataclass(frozen=True)
class FutureReports:
    """The reports still to come in one group of claims."""

    # [age, delay]
    expected: np.ndarray
    # The variance of the estimate of their total, without the Poisson noise around it.
    variance: float


def fit_pattern(counts: np.ndarray, complete: int) -> DelayPattern:
    """A chain ladder on the counts [age, delay] of the accident months younger than `complete`.

    Older months may lack their early reports, since an export often starts at a reporting date.
    """
    age, delay = np.indices(counts.shape)
    is_observed = delay <= age
    is_recent = age < np.minimum(delay + _PATTERN_MONTHS, complete)
    used = is_observed & is_recent

    # By delay, from 1: the claims reported at it, within it, and before it.
    at = (counts * used).sum(axis=0)[1:]
    within = (counts.cumsum(axis=1) * used).sum(axis=0)[1:]
    before = within - at

    # The hazard in reversed time. The chain ladder's factor is 1 / (1 - hazard).
    fullest = np.maximum.accumulate(within)
    least_at_risk = np.maximum(
        _LEAST_SHARE_AT_RISK * fullest, fullest.clip(1, _LEAST_CLAIMS_AT_RISK)
    )
    hazard = np.minimum(at / np.maximum(within, least_at_risk), 1 - TINY)
    share = np.cumprod((1 - hazard)[::-1])[::-1]
    # Greenwood's formula.
    log_variance = np.cumsum((hazard / np.maximum(before, 1))[::-1])[::-1]
    log_likelihood = xlogy(at, hazard) + xlogy(before, 1 - hazard)
    return DelayPattern(
        reported=counts.sum(axis=1),
        share=np.append(share, 1),
        log_variance=np.append(log_variance, 0),
        log_likelihood=float(log_likelihood.sum()),
    )


def with_later_delays(pattern: DelayPattern, counts: np.ndarray, observable: int) -> DelayPattern:
    """The pattern, with a tail beyond the `observable` months that falls as its late part does.

    The yearly factor is weighed by its likelihood, so that its doubt is in the variance.
    """
    counts = np.pad(counts, [(0, 0), (0, max(observable - counts.shape[1], 0))])[:observable]
    halfway = observable // 2
    if observable - halfway < 2 or not counts[:, halfway:].any():
        return pattern
    mostly_reported = int(np.searchsorted(pattern.share, _MOSTLY_REPORTED)) + 1
    delays = np.arange(min(mostly_reported, halfway), observable)
    late = counts[:, delays].sum(axis=0)
    share = np.pad(pattern.share, (0, observable - len(pattern.share)), constant_values=1)
    # By delay: the claims of the months that have reached it.
    ages = np.arange(len(counts))
    has_reached = ages >= delays[:, None]
    exposed = (has_reached @ counts.sum(axis=1)) / np.maximum(has_reached @ share[ages], TINY)
    exposed = np.maximum(exposed * has_reached.sum(axis=1), TINY)

    monthly = _DECAYS ** (1 / MONTHS_PER_YEAR)
    expected = exposed * monthly[:, None] ** (delays - observable)
    log_weights = np.log(expected / expected.sum(axis=1, keepdims=True)) @ late
    log_weights -= (np.log(_DECAYS / _USUAL_DECAY) / _DECAY_SD) ** 2 / 2
    weights = np.exp(log_weights - log_weights.max())
    tails = late.sum() / expected.sum(axis=1) / (1 - monthly)
    tail = np.average(tails, weights=weights)
    variance = np.average((tails - tail) ** 2, weights=weights) + tail**2 / late.sum()
    variance += (_SHAPE_ERROR * tail) ** 2

    factor = np.average(monthly, weights=weights * tails)
    months = min(int(np.ceil(np.log(_NEGLIGIBLE) / np.log(factor))), _MOST_LATER_MONTHS)
    reported = np.cumsum(factor ** np.arange(months))
    reported /= reported[-1]
    log_variance = np.pad(pattern.log_variance, (0, observable - len(pattern.share)))
    of_tail = variance / (1 + tail) ** 2
    return replace(
        pattern,
        share=np.append(share, 1 + tail * reported) / (1 + tail),
        log_variance=np.append(log_variance + of_tail, of_tail * (1 - reported) ** 2),
        unseen=float(tail / (1 + tail)),
    )


def future_reports(pattern: DelayPattern, premium: np.ndarray | None = None) -> FutureReports:
    """Each accident month's claims, spread over the delays that it has not reached."""
    ages = len(pattern.reported)
    delays = len(pattern.share)
    delay_reached = np.minimum(np.arange(ages), delays - 1)
    share_reported = np.maximum(pattern.share[delay_reached], TINY)
    ultimates = levels.ultimates(pattern.reported, share_reported, premium)

    age, delay = np.indices((ages, delays))
    share_at_delay = np.diff(pattern.share, prepend=0)
    expected = ultimates.claims[:, None] * share_at_delay * (delay > age)

    from_months = ultimates.variance @ (1 - share_reported) ** 2
    from_level = ultimates.level_variance * expected.sum() ** 2
    from_pattern = _variance_from_pattern(pattern, ultimates, share_reported)
    return FutureReports(expected, float(from_months + from_level + from_pattern))


def _variance_from_pattern(pattern: DelayPattern, ultimates: Ultimates, share: np.ndarray) -> float:
    """An error in one delay's factor moves the share of every month that has not reached it.

    That moves a month's own count in full. As far as the month leans on the level, it moves only
    the part that is reported, and the level itself.
    """
    own = ultimates.credibility
    leaning = np.sum((1 - own) * ultimates.claims * (1 - share))
    moved = ultimates.claims * (own + (1 - own) * share) + leaning * ultimates.in_level
    factor_variance = -np.diff(pattern.log_variance)
    oldest_month = np.minimum(np.arange(len(factor_variance)), len(moved) - 1)
    return float(factor_variance @ np.cumsum(moved)[oldest_month] ** 2)
