"""Partial dependence: a layer's mean outcome if all its records had one value of a covariate."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.development.history import Rows
from hirem_spark.frames import is_text
from hirem_spark.inputs.columns import PERIODS
from hirem_spark.methods.hierarchical.layers.bins import weighted_quantiles
from hirem_spark.methods.hierarchical.layers.cells import COUNT
from hirem_spark.methods.hierarchical.layers.levels import Levels, label
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.learner import Learner

# These are judgements of what a chart needs.
# The mean is taken over a sample of at most this many cells, always drawn with the same seed.
_MOST_CELLS = 500
_SEED = 0
# A number with more values than this is shown at evenly spaced points, rounded to a few digits.
_MOST_VALUES = 40
_POINTS = 21
_DIGITS = 4
# The points stop at this quantile, so that a few huge values do not take up the axis.
_TOP_SHARE = 0.995


class Dependence(NamedTuple):
    """One point of a partial dependence plot, per unit of exposure and before bias factors."""

    covariate: str
    value: str
    mean: float


def partial_dependence(sample: Sample, learner: Learner, dispersion: float) -> list[Dependence]:
    """The points for each of the layer's covariates."""
    cells, weight = _cells_to_average(sample)
    columns = {name: values[cells] for name, values in sample.columns().items()}
    offset = sample.offset[cells]
    points = []
    for name in sample.layer.predictors:
        values = _values_to_show(sample, name)
        grid = pd.Categorical(values) if is_text(sample[name]) else np.array(values, float)

        # Every cell once with the first value, then once with the second, and so on.
        index = np.tile(np.arange(len(cells)), len(values))
        rows = Rows(columns, index, {name: grid.repeat(len(cells))})
        eta = learner.predict(rows, len(index)) + offset[index]
        by_value_and_cell = sample.family.mean(eta, dispersion).reshape(len(values), -1)
        means = np.average(by_value_and_cell, axis=1, weights=weight).tolist()

        cuts = sample.layer.bins.get(name)
        for value, mean in zip(values, means, strict=True):
            points.append(Dependence(name, label(value, cuts), mean))
    return points


def _cells_to_average(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the cells, and their weights."""
    cells = np.arange(len(sample))
    weight = sample.weight
    if len(sample) <= _MOST_CELLS:
        return cells, weight
    rng = np.random.default_rng(_SEED)
    drawn = rng.choice(cells, _MOST_CELLS, p=weight / weight.sum())
    distinct, times_drawn = np.unique(drawn, return_counts=True)
    return distinct, times_drawn


def _values_to_show(sample: Sample, name: str) -> list[Any]:
    values = sample[name]
    has_levels = is_text(values) or name in sample.layer.bins or name in PERIODS
    if has_levels or len(np.unique(values)) <= _MOST_VALUES:
        return Levels.of(name, values, sample[COUNT]).values

    influential = sample.influential()
    numbers = influential[name]
    present = ~np.isnan(numbers)
    shares = np.array([0, _TOP_SHARE])
    low, high = weighted_quantiles(numbers[present], influential.weight[present], shares)
    points = np.linspace(low, high, _POINTS)
    return sorted({float(f"{point:.{_DIGITS}g}") for point in points})
