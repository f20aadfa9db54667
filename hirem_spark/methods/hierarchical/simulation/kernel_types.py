"""What `compiled_route` hands to `kernel`: only arrays and numbers, which numba can read."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hirem_spark.inputs.columns import HISTORY

# The values that differ between the rows of a claim, by their position: the built-in history
# covariates, then log1p of each, and then each layer's outcome.
PAID_TO_DATE = HISTORY.index("paid_to_date")
LAST_SIZE = HISTORY.index("last_size")
PAYMENTS_TO_DATE = HISTORY.index("payments_to_date")
FIRST_LOG = len(HISTORY)
FIRST_OUTCOME = 2 * len(HISTORY)
# In place of a layer's number, for a `given` or an `unless` that is not set.
NO_LAYER = -1


class Draw(IntEnum):
    """How a layer's outcome is drawn."""

    CONSTANT = 0
    LOGIT = 1
    CLOGLOG = 2
    GAMMA = 3
    LOG_NORMAL = 4


class Layers(NamedTuple):
    """The model's structure. The arrays have a value per layer, except the last."""

    draw: np.ndarray
    dispersion: np.ndarray
    power: np.ndarray
    for_open: np.ndarray
    for_closed: np.ndarray
    given: np.ndarray
    unless: np.ndarray
    sign: np.ndarray
    changes_status: np.ndarray
    closed_claims_move: bool
    # Per history covariate, whether some layer reads its log.
    reads_log: np.ndarray


class Slopes(NamedTuple):
    """The terms that differ between the rows of a claim, layer after layer.

    Each is one such value, times a slope that all the claim's rows share.
    """

    # Per layer, and one more for the end: the number of its first term.
    first: np.ndarray
    # Per term: the position of its value, and the range that the value is held within.
    source: np.ndarray
    least: np.ndarray
    largest: np.ndarray


class Predictors(NamedTuple):
    """What all the rows of a claim share in one period."""

    # [layer, claim]: the linear predictor without the slopes, and what multiplies the mean.
    eta: np.ndarray
    factor: np.ndarray
    # [layer, claim]: from the money as drawn to that at the stated inflation.
    inflation: np.ndarray
    # [layer, claim]: as in `PredictorError`.
    scale: np.ndarray
    variance: np.ndarray
    clock_effect: np.ndarray
    # [term of `Slopes`, claim]
    slope: np.ndarray
    # [claim, entry]: the error of each `eta` and then of each `slope` is a sum of some entries,
    # each a value times a row of `errors`.
    entry_values: np.ndarray
    entry_positions: np.ndarray
    # For each of those sums, and one more for the end: its first entry.
    first_entry: np.ndarray
    # [coefficient, pair of paths] and [pair of paths]: the errors of the parameters.
    errors: np.ndarray
    clock: np.ndarray


class Carried(NamedTuple):
    """What each claim takes from one period into the next, on each path."""

    # [claim, path]
    open: np.ndarray
    # [history covariate, claim, path]. It is empty if no layer reads any.
    history: np.ndarray


class Totals(NamedTuple):
    """Where a period's results go."""

    # Per claim: its group, and its payments over all paths.
    group: np.ndarray
    by_claim: np.ndarray
    # [group, path]
    money: np.ndarray
    payments: np.ndarray
    open_at_start: np.ndarray
    open_at_end: np.ndarray
    # [claim, path], for a treaty. It is empty without one.
    paid: np.ndarray
