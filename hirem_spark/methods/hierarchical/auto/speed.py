"""Finding a change in settlement speed: the cohort it starts with, and the new speed.

Only the settlement layer decides, with log(speed) as a fixed offset in its cloglog model. Letting
the other layers vote, or freeing the offset, finds changes that are not there.

The change points are numbered from 1. A claim's cohort is the number of change points at or before
its start, so a change at point `first` concerns the cohorts from `first` on.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit, logsumexp

from hirem_spark.config.dates import add_months
from hirem_spark.config.formula import quote
from hirem_spark.config.layers import Layer, Params
from hirem_spark.config.models import Clock
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import aged, cohorts
from hirem_spark.frames import group_codes
from hirem_spark.inputs.values.days import day_number, to_date
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, OFFSET, TOTAL
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.hierarchical.learners.shrinkage import PRIOR_SD
from hirem_spark.methods.hierarchical.selection.formulas import with_terms

if TYPE_CHECKING:
    from hirem_spark.methods.hierarchical.learners.solver import Solution

# The column of a claim's cohort. The brackets keep it apart from users' column names.
COHORT = "(cohort)"
# The columns that the search itself reads, and its terms for a claim's age.
_OWN_COLUMNS = ("dev", "clock_age", COHORT)
_AGE_TERMS = ("(dev == 1)", "ns(clock_age, 3)")
# These tell when a claim began, so they could take the place of a change.
_TIMING = ("rep_period", "rep_month", "rep_delay")

# The rest are judgements.
# Each side of a change needs this many settlements after dev 1, and this share of them all.
_LEAST_SETTLEMENTS = 50
_LEAST_SHARE = 0.03
# If the change of log(speed) and its error are below this together, no reserve would feel them.
_NEGLIGIBLE_CHANGE = 0.005
# What changes of log(speed) are plausible before the data speak.
_SPEED_SD = 0.25
# The distance in log(speed) between the three fits through which a parabola is laid.
_STEP = 0.05
# A parabola that is flat or upside down gets this curvature, and its foot is at most this far off.
_LEAST_CURVATURE = 1.0
_LONGEST_STEP = 0.5
# How many of the best change points get a closer look.
_FINALISTS = 2
# The covariates' effect on the log of the hazard is rounded to a multiple of this.
_EFFECT_STEP = 0.1
# How closely each fit is made, in log-likelihood.
_TOLERANCE = 0.01
# A count with less variance than this is too far from normal to show scatter.
_LEAST_VARIANCE = 5
# The decimals of the speed and its error, which are read in a pinned configuration.
_DECIMALS = 4
# The largest error that a `Clock` takes.
_LARGEST_ERROR = 1


def change_points(calendar: Calendar) -> np.ndarray:
    """The first day, or the period number, of each year that a change could start with."""
    years = int(np.ceil(calendar.periods * calendar.years))
    points = []
    for years_back in range(years - 1, 0, -1):
        if isinstance(calendar.evaluation, int):
            end_before = calendar.evaluation - round(years_back / calendar.years)
        else:
            end_before = day_number(add_months(calendar.evaluation, -12 * years_back))
        points.append(end_before + 1)
    return np.array(points, int)


def cohort_numbers(records: pd.DataFrame, calendar: Calendar) -> np.ndarray:
    """The column COHORT of some records."""
    return np.searchsorted(change_points(calendar), cohorts(records, calendar), "right")


def search_layer(fixed_at_report: Sequence[str]) -> Layer:
    """The layer whose cells `find_clock` needs, given the covariates known at the report."""
    others = [name for name in fixed_at_report if name not in _TIMING]
    return Layer(
        name="settlement",
        family="binomial",
        link="cloglog",
        covariates=[*_OWN_COLUMNS, *others],
        params=Params(prior_sd=PRIOR_SD),
    )


@dataclass(frozen=True, order=True)
class _Estimate:
    """The likeliest speed after one change point. Estimates sort from best to worst."""

    loss: float
    log_speed: float
    # The standard error of `log_speed`.
    error: float

    def allowing_for(self, scatter: float) -> "_Estimate":
        """The same, if the settlements vary `scatter` times as much as luck would have them."""
        return _Estimate(self.loss / scatter, self.log_speed, self.error * scatter**0.5)

    def evidence(self, loss_without_change: float) -> float:
        """The log of the Bayes factor for this change against none, by Laplace's method."""
        spread = np.hypot(self.error, _SPEED_SD)
        gain = loss_without_change - self.loss
        return gain + np.log(self.error / spread) - (self.log_speed / spread) ** 2 / 2


def _with_covariates_as_offset(sample: Sample, period_years: float) -> Sample:
    """Few cells, on which many clocks can be tried: the covariates are fitted once, beforehand.

    Each cohort has its own level in that fit, so a covariate cannot stand in for a change.
    """
    # The reporting period is only as long as the claim is old.
    first_period_years = np.minimum(sample["clock_age"], period_years)
    offset = np.log(np.where(sample[DEV] == 1, first_period_years, period_years))

    others = [quote(name) for name in sample.layer.predictors if name not in _OWN_COLUMNS]
    if others:
        layer = with_terms(sample.layer, [*_AGE_TERMS, f"C({quote(COHORT)})", *others])
        problem = Problem(sample.with_columns({OFFSET: offset}).with_layer(layer))
        params = problem.fit(_TOLERANCE).params.copy()
        for term, place in problem.design.places.items():
            if all(factor.column in _OWN_COLUMNS for factor in term):
                params[place] = 0
        offset += np.rint(problem.matrix @ params / _EFFECT_STEP) * _EFFECT_STEP
    by_age = with_terms(sample.layer, list(_AGE_TERMS))
    return sample.with_columns({OFFSET: offset}).collapse(by_age, keep=[COHORT])


class _Settlements:
    """The settlement layer's likelihood, for any change point and speed."""

    def __init__(self, sample: Sample, period_years: float) -> None:
        self.period_years = period_years
        self.sample = _with_covariates_as_offset(sample, period_years)
        unchanged = Problem(self.sample.collapse(self.sample.layer)).fit(_TOLERANCE)
        self.loss_without_change = unchanged.loss
        self._start = unchanged.params

    def _on_clock(self, first: int, log_speed: float) -> Sample:
        """The cells, with the later cohorts ageing and settling at another speed."""
        faster = log_speed * (self.sample[COHORT] >= first)
        age = aged(self.sample["clock_age"], np.exp(faster), self.period_years)
        return self.sample.with_columns({"clock_age": age, OFFSET: self.sample.offset + faster})

    def loss(self, first: int, log_speed: float) -> float:
        """Minus the log-likelihood, with all else fitted for this clock."""
        return self._fit(first, log_speed)[1].loss if log_speed else self.loss_without_change

    def _fit(self, first: int, log_speed: float) -> tuple[Design, "Solution"]:
        timed = self._on_clock(first, log_speed)
        problem = Problem(timed.collapse(timed.layer))
        # Knots that fall together leave the age fewer coefficients.
        if len(problem.start) == len(self._start):
            problem.start = self._start
        return problem.design, problem.fit(_TOLERANCE)

    def estimate(self, first: int, near: float) -> _Estimate:
        """One Newton step in log(speed): the foot of a parabola through three speeds."""
        low = self.loss(first, near - _STEP)
        middle = self.loss(first, near)
        high = self.loss(first, near + _STEP)
        slope = (high - low) / (2 * _STEP)
        curvature = max((high + low - 2 * middle) / _STEP**2, _LEAST_CURVATURE)
        step = float(np.clip(-slope / curvature, -_LONGEST_STEP, _LONGEST_STEP))
        return _Estimate(
            loss=middle + slope * step + curvature * step**2 / 2,
            log_speed=near + step,
            error=curvature**-0.5,
        )

    def scatter(self, first: int, log_speed: float) -> float:
        """How many times more than by luck the cohorts' periods stray from the fit; at least 1.

        The years of real books differ anyway, and that is no change of speed.
        """
        timed = self._on_clock(first, log_speed)
        design, solution = self._fit(first, log_speed)
        eta = design.matrix(timed.columns(), len(timed)) @ solution.params + timed.offset
        chance = timed.family.fitted(eta)

        expected = chance * timed[COUNT]
        cohort_period, _ = group_codes([timed[COHORT], timed[DEV]], len(timed))
        missed = np.bincount(cohort_period, timed[TOTAL] - expected)
        variance = np.bincount(cohort_period, expected * (1 - chance))
        full = variance >= _LEAST_VARIANCE
        if not full.any():
            return 1.0
        return max(float(np.mean(missed[full] ** 2 / variance[full])), 1.0)


def find_clock(sample: Sample, calendar: Calendar) -> Clock | None:
    """The change in settlement speed, weighed by the chance that there is one.

    `sample` has the cells of `search_layer`. They count every record alike, since shift weights
    would mute the very cohorts in question.
    """
    points = change_points(calendar)
    testable = _testable(sample, len(points))
    if not testable:
        return None
    settlements = _Settlements(sample, calendar.years)
    estimates = _estimates(settlements, testable)

    likeliest = min(estimates, key=estimates.__getitem__)
    scatter = settlements.scatter(likeliest, estimates[likeliest].log_speed)
    estimates = {first: found.allowing_for(scatter) for first, found in estimates.items()}
    without_change = settlements.loss_without_change / scatter
    evidence = {first: found.evidence(without_change) for first, found in estimates.items()}

    # A change and no change start at even odds, and each change point is as likely as the next.
    log_odds = logsumexp(list(evidence.values())) - np.log(len(evidence))

    first = max(evidence, key=evidence.__getitem__)
    point = points[first - 1]
    since = to_date(point) if calendar.dated else int(point)
    return _clock(since, estimates[first], chance=expit(log_odds))


def _testable(sample: Sample, points: int) -> list[int]:
    """The change points that have enough settlements on both sides."""
    developed = sample[TOTAL] * (sample[DEV] > 1)
    total = developed.sum()
    least = max(_LEAST_SETTLEMENTS, _LEAST_SHARE * total)
    testable = []
    for first in range(1, points + 1):
        later = developed[sample[COHORT] >= first].sum()
        if min(later, total - later) >= least:
            testable.append(first)
    return testable


def _estimates(settlements: _Settlements, testable: list[int]) -> dict[int, _Estimate]:
    """A rough estimate for each change point, and two more Newton steps for the best ones."""
    estimates = {first: settlements.estimate(first, near=0) for first in testable}
    best_first = sorted(estimates, key=estimates.__getitem__)
    for first in best_first[:_FINALISTS]:
        closer = settlements.estimate(first, near=estimates[first].log_speed)
        estimates[first] = settlements.estimate(first, near=closer.log_speed)
    return estimates


def _clock(since: date | int, estimate: _Estimate, chance: float) -> Clock | None:
    """The clock for a change that has this chance of being real. None if it is negligible."""
    credibility = _SPEED_SD**2 / (_SPEED_SD**2 + estimate.error**2)
    log_speed = credibility * estimate.log_speed
    error = np.sqrt(credibility) * estimate.error
    # The mean and spread over both answers, so that a change in doubt widens the range.
    mean = chance * log_speed
    spread = float(np.sqrt(chance * (error**2 + (1 - chance) * log_speed**2)))
    if np.hypot(mean, spread) < _NEGLIGIBLE_CHANGE:
        return None
    return Clock(
        since=since,
        speed=round(float(np.exp(mean)), _DECIMALS),
        error=round(min(spread, _LARGEST_ERROR), _DECIMALS),
    )
