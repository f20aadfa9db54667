"""The shift weights w_j, against covariate shift (section 2.2 of the paper).

Most records to train on are from early development periods, and most records to predict from late
ones. So a record of development period j counts in the likelihood with the weight

    w_j = (records of period j to predict) / (records of period j to train on).
"""

import numpy as np

# The paper's weight for the reporting period, which is never predicted. Being above zero, it
# still lets an effect be estimated that only the newest claims have.
LEAST_WEIGHT = 1e-6
# A judgement: a weight below this share of the largest cannot sway a fit. It lies between
# LEAST_WEIGHT and the weights of periods that are predicted.
_NEGLIGIBLE_SHARE = 1e-4
# With equal reporting periods the largest weight is one less than their number. The cap is a
# judgement: this many times that number.
_CAP_PER_PERIOD = 2


def shift_weights(reported: np.ndarray, kind: bool | str = True) -> np.ndarray:
    """The weights w_j for development periods j = 1, 2, ...

    `reported` is the paper's n_i: the claims of each reporting period up to the evaluation date.
    `kind` is the model's `shift_weights`: true for the paper's, false, "capped" or "flat".
    """
    periods = len(reported)
    if not kind:
        return np.ones(periods)

    # Of d reporting periods, the claims of the first d - j + 1 have been seen in period j.
    to_train_on = np.cumsum(reported)[::-1]
    to_predict = reported.sum() - to_train_on
    weights = to_predict / np.maximum(to_train_on, 1)
    weights = np.maximum(weights, LEAST_WEIGHT)

    if kind == "flat":
        # Every period that is predicted counts alike.
        return np.where(weights > LEAST_WEIGHT, 1.0, weights)
    if kind == "capped":
        # An oldest period of a few days would let its handful of claims outweigh the book.
        return np.minimum(weights, _CAP_PER_PERIOD * periods)
    return weights


def without_reporting_period(weights: list[float]) -> list[float]:
    """The weights with the reporting period left out, even if they were all 1."""
    return [min(weights[0], LEAST_WEIGHT), *weights[1:]]


def is_influential(weights: np.ndarray) -> np.ndarray:
    """False for the weights that all but leave their records out."""
    return weights > _NEGLIGIBLE_SHARE * weights.max()


def tempered(weights: np.ndarray, power: float) -> np.ndarray:
    """The weights to a layer's `shift_power`. What they left out stays out.

    A power below 1 trades some protection against a wrong formula for less noise.
    """
    as_small_as_before = weights * weights.max() ** (power - 1)
    return np.where(is_influential(weights), weights**power, as_small_as_before)


def scaled_to_effective_records(
    weights: np.ndarray, dev: np.ndarray, count: np.ndarray
) -> np.ndarray:
    """The weights, scaled to add up to the effective number of records, (sum w)^2 / sum w^2.

    `count` is the number of records in each cell, and `dev` their development period.
    """
    by_cell = weights[dev - 1]
    return weights * (by_cell @ count) / (by_cell**2 @ count)
