"""A layer's dispersion, as a weighted mean: shift weights say what matters, not what is precise."""

import numpy as np

from hirem_spark.methods.hierarchical.layers.cells import COUNT, LOGS, SUM
from hirem_spark.methods.hierarchical.layers.families.family import LEAST_DISPERSION, ResponseSums
from hirem_spark.methods.hierarchical.layers.sample import Sample


def dispersion(sample: Sample, fitted: np.ndarray) -> float:
    """The dispersion around the cells' fitted responses.

    It is the mean squared Pearson residual, unless the layer asks for maximum likelihood, as the
    paper does, and its family has that.
    """
    family = sample.family
    if not family.has_dispersion(is_money=bool(sample.layer.sign)):
        return 1.0
    records = sample.shift_weight @ sample[COUNT]
    if sample.layer.dispersion == "ml":
        sums = ResponseSums(sample[COUNT], sample[SUM], sample[LOGS], sample.record_weight, records)
        likeliest = family.likeliest_dispersion(sums, fitted)
        if likeliest is not None:
            return likeliest
    pearson = sample.squared_error(fitted) / family.variance(fitted)
    return max(float(sample.record_weight @ pearson / records), LEAST_DISPERSION)


def null_dispersion(sample: Sample) -> float:
    """The dispersion before any covariate. It puts likelihoods on a scale that suits a prior."""
    fitted = sample.family.fitted(sample.level() + sample.offset)
    estimate = dispersion(sample, fitted)
    return estimate if estimate > LEAST_DISPERSION else 1.0


def log_variance(sample: Sample, mean: np.ndarray) -> float:
    """The variance of the log, for the log-normal with the outcomes' mean and their mean log.

    A log-normal has log(mean) - mean(log) = variance / 2. Here that is taken of each outcome over
    its fitted mean. It is 0 for a family that is never drawn that way.
    """
    if not sample.family.skewed:
        return 0.0
    weight = sample.record_weight / (sample.record_weight @ sample[COUNT])
    log_of_mean = np.log(weight @ (sample[SUM] / mean))
    mean_of_logs = weight @ (sample[LOGS] - sample[COUNT] * np.log(mean))
    return max(2 * float(log_of_mean - mean_of_logs), LEAST_DISPERSION)
