"""Finding a change in settlement speed: the cohort it starts with, and the new speed.

Only the settlement layer decides, with log(speed) as a fixed offset in its cloglog model. Letting the other layers
vote, or freeing the offset, finds changes that are not there.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hirem_spark.config.dates import add_months
from hirem_spark.config.formula import quote
from hirem_spark.config.models import Clock, Layer
from hirem_spark.development.calendar import Calendar
from hirem_spark.fitting.cells import DEV, OFFSET, TOTAL, Sample
from hirem_spark.fitting.glm import Problem
from hirem_spark.fitting.presets import PRIOR_SD
from hirem_spark.fitting.selection import with_terms
from hirem_spark.inputs.days import day_number, to_date

COHORT = "(cohort)"
# Each side of a change needs this many settlements after dev 1, and a change must be at least this large to matter.
_LEAST_SETTLEMENTS, _LEAST_SHARE, _LEAST_CHANGE = 50, 0.03, 0.03
_STEP = 0.05


def change_points(calendar: Calendar) -> np.ndarray:
    """The first day, or the period number, of each year that a change could start with."""
    years = range(int(np.ceil(calendar.periods * calendar.years)) - 1, 0, -1)
    if isinstance(calendar.evaluation, int):
        return np.array([calendar.evaluation + 1 - round(back / calendar.years) for back in years], int)
    return np.array([day_number(add_months(calendar.evaluation, -12 * back)) + 1 for back in years], int)


def search_layer(covariates: Sequence[str]) -> Layer:
    keys = {"name": "settlement", "family": "binomial", "link": "cloglog", "params": {"prior_sd": PRIOR_SD}}
    return Layer.model_validate(keys | {"covariates": ["dev", "clock_age", COHORT, *covariates]})


def find_clock(sample: Sample, calendar: Calendar) -> Clock | None:
    """By BIC. The cells count every record alike, since shift weights would mute the very cohorts in question."""
    others = [quote(name) for name in sample.layer.predictors[3:]]
    layer = with_terms(sample.layer, ["(dev == 1)", "ns(clock_age, 3)", *others])
    age, settled = sample["clock_age"], sample[TOTAL]
    # The reporting period is only as long as the claim is old.
    at_risk = np.log(np.where(sample[DEV] == 1, np.minimum(age, calendar.years), calendar.years))

    def loss(first: int, log_speed: float) -> float:
        faster = log_speed * (sample[COHORT] >= first)
        cells = sample.cells.assign(**{"clock_age": age * np.exp(faster), OFFSET: at_risk + faster})
        problem = Problem(replace(sample, cells=cells).collapse(layer))
        model, params, _ = problem.fit_first(len(problem.design.terms), 1e-2)
        return model.loss(params)

    def newton(first: int, centre: float) -> tuple[float, float, float]:
        """The loss, the log speed and its standard error, at the foot of a parabola through three speeds."""
        low, middle, high = (loss(first, centre + step) for step in (-_STEP, 0, _STEP))
        slope, curvature = (high - low) / (2 * _STEP), max((high + low - 2 * middle) / _STEP**2, 1.0)
        step = float(np.clip(-slope / curvature, -0.5, 0.5))
        return middle + slope * step + curvature * step**2 / 2, centre + step, curvature**-0.5

    points = change_points(calendar)
    developed = settled * (sample[DEV] > 1)
    later = {first: developed[sample[COHORT] >= first].sum() for first in range(1, len(points) + 1)}
    least = max(_LEAST_SETTLEMENTS, _LEAST_SHARE * developed.sum())
    tries = {first: newton(first, 0) for first, count in later.items() if min(count, developed.sum() - count) >= least}
    for first in sorted(tries, key=tries.__getitem__)[:2]:
        tries[first] = newton(first, newton(first, tries[first][1])[1])
    if not tries:
        return None
    first = min(tries, key=tries.__getitem__)
    best, log_speed, error = tries[first]
    # Two parameters: the change point and the speed.
    if loss(first, 0) - best <= np.log(settled.sum()) or abs(log_speed) < _LEAST_CHANGE:
        return None
    since = to_date(points[first - 1]) if calendar.dated else int(points[first - 1])
    return Clock(since=since, speed=round(float(np.exp(log_speed)), 4), error=round(error, 4))
