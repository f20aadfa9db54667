"""What `route` hands to `kernel`: only arrays and numbers, which numba can read."""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from hirem_spark.inputs.columns import HISTORY

# The values that differ between the paths of a claim, by their position: the built-in history
# covariates, then log1p of each, and then each layer's outcome.
PAID_TO_DATE = HISTORY.index("paid_to_date")
LAST_SIZE = HISTORY.index("last_size")
PAYMENTS_TO_DATE = HISTORY.index("payments_to_date")
FIRST_LOG = len(HISTORY)
FIRST_OUTCOME = 2 * len(HISTORY)
# In place of a layer's number, for a `given` or an `unless` that is not set.
NO_LAYER = -1
# A processor takes up to this many values at a time, and what is left over one by one. So outcomes
# are drawn for a multiple of it.
LANES = 16


class Draw(IntEnum):
    """How a layer's outcome is drawn. The amounts come last."""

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
    """The terms that differ between the paths of a claim, layer after layer.

    Each is one such value, times a slope that all the claim's paths share.
    """

    # Per layer, and one more for the end: the number of its first term.
    first: np.ndarray
    # Per term: the position of its value, and the range that the value is held within.
    source: np.ndarray
    least: np.ndarray
    largest: np.ndarray


class Predictors(NamedTuple):
    """What all the paths of a claim share in one period."""

    # [layer, claim]: the linear predictor without the slopes, and what multiplies the mean. An
    # amount's `eta` includes its `factor`, and the correction for its `variance`.
    eta: np.ndarray
    factor: np.ndarray
    # [layer, claim]: as in `PredictorError`.
    scale: np.ndarray
    variance: np.ndarray
    # Per layer: what takes money to the stated inflation.
    inflation: np.ndarray
    # [term of `Slopes`, claim]
    slope: np.ndarray
    # [entry, claim]: the error of each `eta` and then of each `slope` is a sum of some entries,
    # each a value times one of `errors`.
    entry_values: np.ndarray
    entry_positions: np.ndarray
    # For each of those sums, and one more for the end: its first entry.
    first_entry: np.ndarray
    # [parameter, pair of paths]: the error of the clock, and then those of the coefficients.
    errors: np.ndarray


class Carried(NamedTuple):
    """What claims take into the next period. A row is a path on which a claim can still move."""

    # Per claim: the number of its rows.
    rows: np.ndarray
    # [claim, row]: the path, in rising order, and the claim's status on it.
    path: np.ndarray
    open: np.ndarray
    # [history covariate, claim, row]. It is empty if no layer reads any.
    history: np.ndarray


class Totals(NamedTuple):
    """Where a period's results go."""

    # Per claim: its group, and its payments over all paths.
    group: np.ndarray
    by_claim: np.ndarray
    # [group, path]
    money: np.ndarray
    # [group, path, count]: the claims that are paid, that start open, and that end open.
    counts: np.ndarray


class Scratch(NamedTuple):
    """Room for one claim."""

    # By row.
    ends_open: np.ndarray
    applies: np.ndarray
    # By row: as drawn, and at the stated inflation.
    net_paid: np.ndarray
    paid: np.ndarray
    # [position of the value, row]
    values: np.ndarray
    # By pair of paths.
    errors: np.ndarray

    @classmethod
    def of(cls, layers: Layers, paths: int) -> "Scratch":
        return cls(
            ends_open=np.zeros(paths, bool),
            applies=np.zeros(paths, bool),
            net_paid=np.zeros(paths, np.float32),
            paid=np.zeros(paths, np.float32),
            values=np.zeros((FIRST_OUTCOME + len(layers.draw), paths), np.float32),
            errors=np.zeros(paths, np.float32),
        )


class AtRisk(NamedTuple):
    """Room for the rows that one layer applies to."""

    # Their places among the rows. It is not filled in when they are all of them.
    row: np.ndarray
    pair: np.ndarray
    # The linear predictor, and its error on the row's path.
    eta: np.ndarray
    shift: np.ndarray
    # Two arrays for steps on the way, and two for random numbers.
    work: np.ndarray
    uniforms: np.ndarray
    outcome: np.ndarray

    @classmethod
    def of(cls, paths: int) -> "AtRisk":
        room = math.ceil(paths / LANES) * LANES
        return cls(
            row=np.zeros(room, np.uint16),
            pair=np.zeros(room, np.uint16),
            eta=np.zeros(room, np.float32),
            shift=np.zeros(room, np.float32),
            work=np.zeros((2, room), np.float32),
            uniforms=np.zeros((2, room), np.float32),
            outcome=np.zeros(room, np.float32),
        )
