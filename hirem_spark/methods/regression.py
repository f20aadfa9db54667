"""A small log-linear regression with normal priors, for methods that are not built of layers."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.methods.algebra import solve, weighted_products

# Iterations end when no predictor moves by more than this: a hundredth of a percent.
_CONVERGED = 1e-4
# Guards for a fit that starts far off: the most steps, and the longest step of any predictor.
_MOST_STEPS = 50
_LONGEST_STEP = 2.0
# Keeps the priors in force where the fit is perfect, relative to the outcome's own scale.
_LEAST_DISPERSION = 1e-8


@dataclass(frozen=True)
class LogLinear:
    """The fit of log(mean) = design @ coefficients, with the variance dispersion * mean^power."""

    coefficients: np.ndarray
    covariance: np.ndarray
    dispersion: float


def fit_log_linear(
    design: np.ndarray,
    outcome: np.ndarray,
    weight: np.ndarray,
    power: float,
    precision: np.ndarray,
    start: np.ndarray | None = None,
    known: float | None = None,
) -> LogLinear:
    """Tweedie quasi-likelihood, by Fisher scoring.

    The design's first column is the intercept. No outcome is negative, and some are positive.
    `precision` is the matrix of a prior around zero, and `start` has coefficients to start from.
    The dispersion is estimated, unless it is `known`.
    """
    average = np.average(outcome, weights=weight)
    coefficients = np.zeros(design.shape[1]) if start is None else start.copy()
    coefficients[0] += np.log(average / np.average(np.exp(design @ coefficients), weights=weight))
    least_dispersion = _LEAST_DISPERSION * average ** (2 - power)
    freedom = max(len(outcome) - design.shape[1], len(outcome) / 2)

    for _ in range(_MOST_STEPS):
        mean = np.exp(design @ coefficients)
        per_variance = weight * mean**-power
        residual = outcome - mean
        dispersion = per_variance @ residual**2 / freedom if known is None else known
        dispersion = max(dispersion, least_dispersion)
        score = design.T @ (per_variance * mean * residual) / dispersion - precision @ coefficients
        information = weighted_products(design, per_variance * mean**2 / dispersion)
        covariance = solve(information + precision, np.eye(len(precision)))
        step = covariance @ score
        longest = np.abs(design @ step).max()
        coefficients += step * min(1, _LONGEST_STEP / max(longest, _CONVERGED))
        if longest < _CONVERGED:
            break
    return LogLinear(coefficients, covariance, float(dispersion))
