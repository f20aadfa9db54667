"""Weights against covariate shift (section 2.2 of the paper)."""

import numpy as np

# The paper's weight for the reporting period, which is never predicted.
LEAST_WEIGHT = 1e-6


def shift_weights(reported: np.ndarray) -> np.ndarray:
    """Per development period, the records to predict over the records to train on.

    `reported` counts the claims of each reporting period up to the evaluation date.
    """
    training = np.cumsum(reported)[::-1]
    prediction = reported.sum() - training
    return np.maximum(prediction / np.maximum(training, 1), LEAST_WEIGHT)
