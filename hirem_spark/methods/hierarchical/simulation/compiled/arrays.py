"""What `route` hands to `kernel`: only arrays and numbers, which numba can read."""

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
# The claims that the kernel takes at once. A judgement that bears on speed alone: at a power of
# two, its arrays would compete for the same places in the cache.
BATCH = 1056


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
    differs_by_claim: np.ndarray


class Predictors(NamedTuple):
    """What all the paths of a claim share in one period."""

    # [layer, claim]: the linear predictor without the slopes, and what multiplies the mean. An
    # amount's `eta` includes its `factor`, and the correction for its `variance`.
    eta: np.ndarray
    factor: np.ndarray
    # [layer, claim]: as in `PredictorError`.
    scale: np.ndarray
    variance: np.ndarray
    # Per layer: whether any `scale` is not 1, and what takes money to the stated inflation.
    is_scaled: np.ndarray
    inflation: np.ndarray
    # [term of `Slopes`, claim]
    slope: np.ndarray
    # [entry, claim]: the error of each `eta` and then of each `slope` is a sum of some entries,
    # each a value times one of `errors`.
    entry_values: np.ndarray
    entry_positions: np.ndarray
    # Per entry, whether all claims have the same position.
    has_one_position: np.ndarray
    # For each of those sums, and one more for the end: its first entry.
    first_entry: np.ndarray
    # [pair of paths, parameter]: the error of the clock, and then those of the coefficients.
    errors: np.ndarray


class Carried(NamedTuple):
    """What claims take from one period into the next. A row is a claim that can still move."""

    # [batch, path]: the number of rows.
    rows: np.ndarray
    # [batch, path, row]: the claim's place in its batch, in rising order, and its status.
    claim: np.ndarray
    open: np.ndarray
    # [history covariate, batch, path, row]. It is empty if no layer reads any.
    history: np.ndarray


class Totals(NamedTuple):
    """Where a period's results go."""

    # Per claim: its group, and its payments over all paths.
    group: np.ndarray
    by_claim: np.ndarray
    # Per group, the place after its last claim.
    end_of_group: np.ndarray
    # [group, path]
    money: np.ndarray
    payments: np.ndarray
    open_at_start: np.ndarray
    open_at_end: np.ndarray


class Scratch(NamedTuple):
    """Room for one batch on one path."""

    # By row.
    ends_open: np.ndarray
    applies: np.ndarray
    # By row: as drawn, and at the stated inflation.
    net_paid: np.ndarray
    paid: np.ndarray
    # [position of the value, row]
    values: np.ndarray
    # For the rows at risk in a layer.
    claim_at_risk: np.ndarray
    # [sum of entries, claim], and for each sum whether it is worked out for this pair of paths.
    errors: np.ndarray
    has_errors: np.ndarray

    @classmethod
    def of(cls, layers: Layers, slopes: Slopes) -> "Scratch":
        sums = len(layers.draw) + len(slopes.source)
        return cls(
            ends_open=np.zeros(BATCH, bool),
            applies=np.zeros(BATCH, bool),
            net_paid=np.zeros(BATCH, np.float32),
            paid=np.zeros(BATCH, np.float32),
            values=np.zeros((FIRST_OUTCOME + len(layers.draw), BATCH), np.float32),
            claim_at_risk=np.zeros(BATCH, np.uint16),
            errors=np.zeros((sums, BATCH), np.float32),
            has_errors=np.zeros(sums, bool),
        )


class AtRisk(NamedTuple):
    """Room for the rows that one layer applies to."""

    # Their places among the rows. It is not filled in when they are all of them.
    row: np.ndarray
    # The linear predictor, and its error on this path.
    eta: np.ndarray
    shift: np.ndarray
    # As in `Predictors`.
    factor: np.ndarray
    variance: np.ndarray
    # Two arrays for random numbers.
    uniforms: np.ndarray
    outcome: np.ndarray

    @classmethod
    def empty(cls) -> "AtRisk":
        return cls(
            row=np.zeros(BATCH, np.uint16),
            eta=np.zeros(BATCH, np.float32),
            shift=np.zeros(BATCH, np.float32),
            factor=np.zeros(BATCH, np.float32),
            variance=np.zeros(BATCH, np.float32),
            uniforms=np.zeros((2, BATCH), np.float32),
            outcome=np.zeros(BATCH, np.float32),
        )
