"""The bias factors b_j, which restore the balance property (section 2.3 of the paper).

A layer's predictions for development period j are multiplied by

    b_j = (sum of the outcomes in period j) / (sum of their predicted means).

The functions take one value per cell: its `dev`, and sums over its records.
"""

import numpy as np

from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, TOTAL
from hirem_spark.methods.hierarchical.layers.sample import Sample

# A judgement of how far from 1 a true factor may be. A shrunk factor keeps half its distance
# from 1 when its standard error is this large.
_PRIOR_SD = 0.1
# A judgement: shrinking moves a factor by at most this many standard errors, so that a period that
# is plainly different, such as one in which nothing is paid, is not argued away.
_MOST_ERRORS = 2


def bias_factors(dev: np.ndarray, observed: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """The paper's b_j for j = 1, 2, ... It is 1 for a period without records."""
    return _ratio(_by_period(dev, observed), _by_period(dev, predicted), otherwise=1)


def shrunk_bias_factors(
    dev: np.ndarray, observed: np.ndarray, predicted: np.ndarray, variance: np.ndarray
) -> np.ndarray:
    """Each b_j moved toward 1 by its credibility, so that a thin period's noise is not kept."""
    factors = bias_factors(dev, observed, predicted)
    expected = _by_period(dev, predicted)
    noise = _by_period(dev, variance)

    signal = (_PRIOR_SD * expected) ** 2
    credibility = np.divide(signal, signal + noise, out=np.zeros(len(signal)), where=signal > 0)
    shrunk = 1 + credibility * (factors - 1)

    standard_error = _ratio(np.sqrt(noise), expected, otherwise=0)
    furthest = _MOST_ERRORS * standard_error
    return np.clip(shrunk, factors - furthest, factors + furthest)


def overall_bias_factor(weights: np.ndarray, observed: np.ndarray, predicted: np.ndarray) -> float:
    """Give one factor for all periods, which count by their shift weights."""
    return float(weights @ observed / (weights @ predicted))


def fit_bias_factors(
    sample: Sample, eta: np.ndarray, dispersion: float, kind: bool | str, periods: int
) -> list[float]:
    """A layer's factors, given its linear predictor `eta` on the cells. Empty if it has none.

    `kind` is the model's `bias_correction`: true for the paper's, false, "shrunk" or "overall".
    `periods` is the number of development periods that were observed.
    """
    family = sample.family
    if not kind or family.additive:
        return []
    mean = family.mean(eta, dispersion) * sample.exposure
    observed = sample[TOTAL]
    predicted = mean * sample[COUNT]
    if kind == "overall":
        return [overall_bias_factor(sample.shift_weight, observed, predicted)] * periods
    if kind == "shrunk":
        variance = family.outcome_variance(mean, dispersion) * sample[COUNT]
        return shrunk_bias_factors(sample[DEV], observed, predicted, variance).tolist()
    return bias_factors(sample[DEV], observed, predicted).tolist()


def factors_at(factors: list[float], dev: np.ndarray, precision: np.dtype) -> np.ndarray:
    """The factor for each development period in `dev`. It is 1 past the last with records."""
    with_tail = np.array([*factors, 1.0], precision)
    return with_tail[np.minimum(dev, len(with_tail)) - 1]


def _by_period(dev: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(dev - 1, values)


def _ratio(top: np.ndarray, bottom: np.ndarray, otherwise: float) -> np.ndarray:
    return np.divide(top, bottom, out=np.full(len(top), otherwise, float), where=bottom > 0)
