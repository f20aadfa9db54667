"""The tail: past the last observed development period, a layer's age effect goes on, damped."""

from collections.abc import Mapping

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.learner import Learner

# Columns that a projection adds in the tail: the years past the last observed period, and the
# same after damping.
BEYOND = "(beyond)"
DAMPED = "(damped)"

# A judgement: in each year of the tail, the odds that anything happens to a closed claim fall by
# this factor.
CLOSED_DECAY = 0.6
# A judgement: the slope is taken over this many years, so that one thin year does not set it.
_LOOK_BACK_YEARS = 3
# The slope never starts before this period, since the reporting period is unlike the later ones.
_FIRST_DEV = 2
# A judgement: with this many records in those years, half of their slope is believed.
_HALF_CREDIBLE = 100
# A judgement, for speed: the slope is averaged over at most this many cells, evenly spaced.
_MOST_CELLS = 2000


def younger(
    columns: Mapping[str, Column], years: np.ndarray, period_years: float, speed: Column = 1.0
) -> dict[str, Column]:
    """Those of the columns that count a claim's age, as they were so many years earlier."""
    steps = {
        "dev": np.rint(years / period_years),
        "claim_age": years,
        "clock_age": years * speed,
    }
    return {name: columns[name] - step for name, step in steps.items() if name in columns}


def age_slope(sample: Sample, learner: Learner, observed: int, period_years: float) -> float:
    """The yearly change in the linear predictor over the last observed years.

    It is shrunk toward 0 where those years are thin. `observed` is the last development period.
    """
    periods_back = min(round(_LOOK_BACK_YEARS / period_years), observed - _FIRST_DEV)
    late = np.flatnonzero(sample[DEV] > observed - periods_back)
    if periods_back < 1 or not len(late):
        return 0.0
    records = sample[COUNT][late].sum()
    stride = len(late) // _MOST_CELLS + 1
    late = late[::stride]

    columns = {name: values[late] for name, values in sample.columns().items()}
    # A bin's number is not an age, and cannot be moved.
    unbinned = {name: values for name, values in columns.items() if name not in sample.layer.bins}
    years_past_end = (sample[DEV][late] - observed) * period_years

    def predictor(years_before_end: float) -> np.ndarray:
        ages = younger(unbinned, years_past_end + years_before_end, period_years)
        return learner.predict(Rows(columns | ages), len(late))

    years_back = periods_back * period_years
    change = predictor(0) - predictor(years_back)
    slope = np.average(change, weights=sample[COUNT][late]) / years_back
    return float(slope * records / (records + _HALF_CREDIBLE))


def damped_years(beyond: np.ndarray, damping: float) -> np.ndarray:
    """The years' worth of slope gathered in `beyond` years, if it shrinks by `damping` a year.

    That is the integral of damping ** t from 0 to `beyond`.
    """
    if damping in (0, 1):
        return beyond * damping
    return (1 - damping**beyond) / -np.log(damping)
