"""What claims were paid in their first year, as a sign of what their cohort and kind will cost.

Shift weights leave the reporting period out of a layer's fit, yet it is all that is known of the
newest cohort and of a new kind of claim. So it is fitted apart, and gives two covariates:

- `first_year.kind` is the sum of the effects of the claim's levels.
- `first_year.cohort` is how far its reporting year lies from the line through the earlier years.

Both are on the log scale, and shrunk by their credibility. A layer learns from the earlier cohorts
and the other kinds how much of them carries on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hirem_spark.config.formula import Factor
from hirem_spark.config.layers import Layer, Params
from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import Column, column
from hirem_spark.methods.hierarchical.layers.cells import COUNT, TOTAL
from hirem_spark.methods.hierarchical.layers.dispersion import dispersion
from hirem_spark.methods.hierarchical.layers.levels import label
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.glm import Glm
from hirem_spark.methods.hierarchical.learners.shrinkage import PRIOR_SD
from hirem_spark.methods.hierarchical.selection.formulas import term_for, with_terms

# Marks each claim's record that ends its first year: at an anniversary of the evaluation date.
_ENDS_FIRST_YEAR = "(ends first year)"
# On that record, all that the claim has been paid.
_PAID = "(first year paid)"
_TIME_TERMS = ("ns(clock_age, 3)", "trend")
# A line through fewer years than this would leave nothing of their differences.
_LEAST_YEARS_FOR_A_LINE = 3


@dataclass(frozen=True)
class FirstYear:
    """The effects on the first year's payments."""

    # Per reporting period of the fit.
    cohorts: list[float] = field(default_factory=list)
    # Per text covariate, by level.
    kinds: dict[str, dict[str, float]] = field(default_factory=dict)

    def columns(self, records: Mapping[str, Column], shift: int = 0) -> dict[str, np.ndarray]:
        """The two covariates. They are 0 for a cohort or a level that the fit did not see.

        `shift` is added to the records' period numbers to give those of the fit.
        """
        between_unseen = np.array([0.0, *self.cohorts, 0.0])
        rep_period = np.clip(records["rep_period"] + shift, 0, len(self.cohorts) + 1)
        kind = np.zeros(len(rep_period))
        for name, effects in self.kinds.items():
            values = records[name]
            # pandas gives a missing value the code -1, which picks the None at the end.
            by_code = [effects.get(label(level), 0.0) for level in (*values.categories, None)]
            kind += np.array(by_code)[values.codes]
        return {"first_year.cohort": between_unseen[rep_period], "first_year.kind": kind}


def first_year_layer(covariates: Sequence[str]) -> Layer:
    """The layer whose cells `fit_first_year` needs. The `covariates` do not change with age."""
    terms = [term_for(name) for name in covariates]
    layer = Layer(
        name=_PAID, family="poisson", role="pays", rows="all", given=_ENDS_FIRST_YEAR, formula="1"
    )
    layer = with_terms(layer, [*_TIME_TERMS, *terms])
    return layer.model_copy(update={"params": Params(prior_sd=PRIOR_SD, doubtful=terms)})


def first_year_outcomes(records: pd.DataFrame, calendar: Calendar) -> dict[str, Column]:
    """The columns that `first_year_layer` adds to the records."""
    per_year = calendar.periods_per_year
    at_anniversary = (column(records, "calendar_period") - calendar.periods) % per_year == 0
    paid = column(records, "paid_to_date") + column(records, "net_paid")
    return {
        _ENDS_FIRST_YEAR: at_anniversary & (column(records, "dev") <= per_year),
        _PAID: np.maximum(paid, 0),
    }


def fit_first_year(sample: Sample, calendar: Calendar) -> FirstYear:
    """The effects, from the cells of a `first_year_layer`."""
    if not sample[TOTAL].any():
        return FirstYear()
    fit = Glm.fit(sample, warnings=[])
    assert isinstance(fit.learner, Glm)
    fitted = sample.family.fitted(fit.eta)

    years_back = np.rint(-sample["trend"]).astype(int)
    actual = np.bincount(years_back, sample[TOTAL], calendar.periods)
    expected = np.bincount(years_back, fitted * sample[COUNT], calendar.periods)
    by_years_back = _cohort_effects(actual, expected, dispersion(sample, fitted))
    periods_back = np.arange(calendar.periods)[::-1]
    cohorts = by_years_back[periods_back // calendar.periods_per_year]
    return FirstYear(cohorts.tolist(), _kind_effects(fit.learner, sample))


def _kind_effects(glm: Glm, sample: Sample) -> dict[str, dict[str, float]]:
    """Each level against the average claim."""
    kinds = {}
    for levels in glm.factors():
        if levels.text:
            effects = glm.estimates_of((Factor(levels.column),))
            of_cells = effects[levels.codes(sample[levels.column])]
            centred = effects - np.average(of_cells, weights=sample[COUNT])
            labels = [label(level) for level in levels.values]
            kinds[levels.column] = dict(zip(labels, centred.tolist(), strict=True))
    return kinds


def _cohort_effects(actual: np.ndarray, expected: np.ndarray, scatter: float) -> np.ndarray:
    """By years back: the distance from the earlier years' line, times its Bühlmann credibility."""
    years = np.flatnonzero(expected > 0)
    # One typical payment on both sides keeps the log of a year without any finite.
    log_ratio = np.log((actual[years] + scatter) / (expected[years] + scatter))
    noise = scatter / expected[years]
    distance = log_ratio - _line_of_earlier_years(years, log_ratio, noise)

    beyond_noise = np.average(distance**2 - noise, weights=1 / noise)
    between_years = max(float(beyond_noise), 0.0)
    effects = np.zeros(len(expected))
    effects[years] = distance * between_years / (between_years + noise)
    return effects


def _line_of_earlier_years(years_back: np.ndarray, y: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The line at each year. A layer's trend stands for it, and never sees the newest year."""
    earlier = years_back > 0
    if not earlier.any():
        return y
    degree = 1 if earlier.sum() >= _LEAST_YEARS_FOR_A_LINE else 0
    line = np.polyfit(years_back[earlier], y[earlier], degree, w=noise[earlier] ** -0.5)
    return np.polyval(line, years_back)
