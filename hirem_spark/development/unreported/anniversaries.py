"""Checking the estimate at the evaluation date's anniversaries, where the outcome is known.

A pattern by month takes all months as alike. They are not where reports are dated by year, are
entered after a valuation, or slow down at the year's end. Every anniversary then errs the same way.
"""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.clock import MONTHS_PER_YEAR
from hirem_spark.development.unreported.delays import DelayPattern, FutureReports, future_reports

# As far back as the pattern itself looks.
_YEARS_BACK = 5
# The errors' scatter needs two anniversaries.
_FEWEST_YEARS = 2
# On the log scale, the prior standard deviation of an error that recurs. It is there or not at
# even odds. A judgement.
_RECURRING_SD = 0.7


@dataclass(frozen=True)
class Correction:
    """A factor on the next year's reports, and the variance of its log."""

    factor: float = 1.0
    variance: float = 0.0

    def of(self, future: FutureReports) -> FutureReports:
        """Later years are whole ones, which the anniversaries do not show to be wrong."""
        next_year = future.expected * _is_in_next_year(future.expected)
        added = (self.factor - 1) * next_year
        variance = future.variance + self.variance * (self.factor * next_year.sum()) ** 2
        return FutureReports(future.expected + added, float(variance))


def _is_in_next_year(reports: np.ndarray) -> np.ndarray:
    age, delay = np.indices(reports.shape)
    return np.asarray((delay > age) & (delay <= age + MONTHS_PER_YEAR))


def _weighed(estimate: float, variance: float) -> Correction:
    """A log ratio by its evidence against none."""
    if_present = variance + _RECURRING_SD**2
    log_odds = (estimate**2 * (1 / variance - 1 / if_present) - np.log(if_present / variance)) / 2
    chance = 1 / (1 + np.exp(-log_odds))
    credibility = _RECURRING_SD**2 / if_present
    size = credibility * estimate
    spread = chance * credibility * variance + chance * (1 - chance) * size**2
    return Correction(float(np.exp(chance * size)), float(spread))


def correction(pattern: DelayPattern, counts: np.ndarray, complete: int) -> Correction:
    """From the counts [age, delay] of the accident months younger than `complete`."""
    predicted = []
    actual = []
    years = min(_YEARS_BACK, complete // MONTHS_PER_YEAR - 1)
    for months_back in MONTHS_PER_YEAR * np.arange(1, years + 1):
        earlier = counts[months_back:complete]
        age_then, delay = np.indices(earlier.shape)
        reported = (earlier * (delay <= age_then)).sum(axis=1)
        expected = future_reports(replace(pattern, reported=reported)).expected
        in_next_year = _is_in_next_year(earlier)
        predicted.append(expected[:, : earlier.shape[1]][in_next_year].sum())
        actual.append(earlier[in_next_year].sum())
    if len(actual) < _FEWEST_YEARS or not sum(actual) or min(predicted) <= 0:
        return Correction()

    ratio = sum(actual) / sum(predicted)
    fitted = ratio * np.array(predicted)
    scatter = np.sum((np.array(actual) - fitted) ** 2 / fitted) / (len(actual) - 1)
    return _weighed(float(np.log(ratio)), max(scatter, 1) / sum(actual))
