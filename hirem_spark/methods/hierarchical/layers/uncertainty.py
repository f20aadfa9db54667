"""Parameter uncertainty: how far a layer's linear predictor may be off.

The error is a normal vector of coefficients. For a learner with a formula, such as a GLM, they have
that formula's sandwich covariance. Any other, such as a GBM, borrows that of a shrunk GLM on its
most important covariates, taken at its own fitted values. A bias factor is one more coefficient per
development period.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.layers import Layer, Params
from hirem_spark.development.clock import aged
from hirem_spark.frames import Column
from hirem_spark.inputs.columns import DERIVED
from hirem_spark.methods.hierarchical.layers.cells import COUNT, DEV, OFFSET, ON_CLOCK
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.evidence import Weighing
from hirem_spark.methods.hierarchical.learners.learner import LearnerFit
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.hierarchical.learners.registry import AnyLearner, learner_of
from hirem_spark.methods.hierarchical.learners.shrinkage import PRIOR_SD
from hirem_spark.methods.hierarchical.selection.formulas import term_for, with_terms
from hirem_spark.methods.stored_form import PackedMatrix

# A judgement: each covariate more adds coefficients that every path must draw.
_MOST_STAND_IN_COVARIATES = 6
# A judgement: a few records can look alike by chance, so each development period is given at least
# this share of the scatter of the whole.
_LEAST_SCATTER = 0.5


@dataclass(frozen=True)
class Uncertainty:
    """The error of a layer's linear predictor: `design` times a normal vector of coefficients."""

    design: Design
    # Coefficient errors are `factor` times standard normals.
    factor: PackedMatrix
    # The same layer fitted on a clock that runs one standard error faster.
    on_faster_clock: AnyLearner | None = None
    # That standard error, of the log of the speed.
    clock_error: float = 0.0

    @classmethod
    def of(
        cls,
        sample: Sample,
        eta: np.ndarray,
        dispersion: float,
        importance: dict[str, float],
        corrected: bool,
        weighing: Weighing | None = None,
    ) -> "Uncertainty":
        """The uncertainty of a fit whose linear predictor on the cells, with any offset, is `eta`.

        `corrected` says whether the development periods have bias factors of their own.
        """
        if "dev" not in sample.cells:
            sample = sample.with_columns({"dev": sample[DEV]})
        # With the fit as its offset, the stand-in's coefficients are the fit's errors.
        sample = sample.with_columns({OFFSET: eta})
        sample = sample.with_layer(_stand_in(sample.layer, importance, corrected))

        if weighing:
            problem = Problem(sample.influential(), dispersion, Design.of(sample))
            problem.narrow(weighing)
            covariance = _covariance(problem, dispersion) + _doubt(problem.design, weighing)
        else:
            problem = Problem(sample, dispersion)
            covariance = _covariance(problem, dispersion)
        root = _symmetric_root(covariance)
        factor = np.zeros((len(problem.estimated), len(root)), np.float32)
        factor[problem.estimated] = root
        return cls(problem.design, factor)

    def with_clock(
        self, sample: Sample, fit: LearnerFit, error: float, period_years: float
    ) -> "Uncertainty":
        """Add the error of the clock's speed, by fitting again on a clock that much faster.

        `sample` is that of the fit. It has the key ON_CLOCK if the layer feels the clock.
        """
        layer = sample.layer
        if not fit.learner.has_formula or not {"clock_age", "log_speed"} & set(layer.inputs):
            return self
        log_speed_up = error * sample[ON_CLOCK]
        faster = on_faster_clock(layer, sample.columns(), log_speed_up, period_years)
        if layer.offset == "log_speed":
            faster[OFFSET] = sample[OFFSET] + log_speed_up
        refit = fit.learner.refit(sample.with_columns(faster), fit.weighing)
        return replace(self, on_faster_clock=refit, clock_error=error)


def on_faster_clock(
    layer: Layer, columns: Mapping[str, Column], log_speed_up: np.ndarray, period_years: float
) -> dict[str, Column]:
    """Those of the layer's unbinned predictors that change if the clock is so much faster."""
    unbinned = [name for name in layer.predictors if name not in layer.bins]
    faster = {}
    if "clock_age" in unbinned:
        faster["clock_age"] = aged(columns["clock_age"], np.exp(log_speed_up), period_years)
    if "log_speed" in unbinned:
        faster["log_speed"] = columns["log_speed"] + log_speed_up
    return faster


def _stand_in(layer: Layer, importance: dict[str, float], corrected: bool) -> Layer:
    """The GLM whose coefficients carry the layer's uncertainty."""
    has_formula = learner_of(layer).has_formula
    if has_formula:
        terms = [str(layer.formula)]
        params = layer.params
    else:
        terms = [term_for(name) for name in _most_important(importance)]
        params = Params(prior_sd=PRIOR_SD)
    free_in_each_period = corrected or not has_formula
    if free_in_each_period and "dev" not in layer.bins:
        terms.append("C(dev)")
    return with_terms(layer, terms).model_copy(update={"params": params})


def _most_important(importance: dict[str, float]) -> list[str]:
    # The reporting and calendar periods together would only repeat `dev`.
    left_out = ("calendar_period", *DERIVED)
    used = [name for name, gain in importance.items() if gain > 0 and name not in left_out]
    used.sort(key=importance.__getitem__, reverse=True)
    return used[:_MOST_STAND_IN_COVARIATES]


def _covariance(problem: Problem, dispersion: float) -> np.ndarray:
    """The sandwich covariance of the stand-in's coefficients, at zero."""
    sample = problem.sample
    model = problem.model(sample.response, sample.weight)
    # The offset is the whole fit, so the prior's mean is taken out again.
    zero = -problem.centre
    squared_error = _floored_squared_error(sample, model.predict(zero), dispersion)
    score_size = model.score_size(zero, squared_error, sample[COUNT])
    # The newest period's level is all prior, and that prior is far wider than periods ever differ.
    by_period = {"rep_period", "calendar_period"} & set(sample.layer.predictors)
    prior_scale = 0.0 if by_period else 1.0
    return model.covariance(zero, score_size, problem.prior, prior_scale)


def _doubt(design: Design, weighing: Weighing) -> np.ndarray:
    """The covariance between the answers on the doubtful terms. The design may have more terms."""
    weighed = np.zeros(design.size_of(design.terms), bool)
    for term, place in design.places.items():
        weighed[place] = not term or term in weighing.evidence
    doubt = np.zeros((len(weighed), weighing.doubt.shape[1]))
    doubt[weighed] = weighing.doubt
    return doubt @ doubt.T


def _floored_squared_error(sample: Sample, fitted: np.ndarray, dispersion: float) -> np.ndarray:
    """The cells' squared errors, raised in periods that show less than the least scatter."""
    count = sample[COUNT]
    observed = sample.squared_error(fitted)
    variance = dispersion * sample.family.variance(fitted)
    expected = variance * count * sample.shift_weight / sample.record_weight

    period = sample[DEV] - 1
    records = np.maximum(np.bincount(period, count), 1)
    scatter = np.bincount(period, observed / expected * count) / records
    shortfall = np.maximum(_LEAST_SCATTER - scatter, 0)
    return observed + expected * shortfall[period]


def _symmetric_root(covariance: np.ndarray) -> np.ndarray:
    """This root is unique, so the same seed gives the same draws whatever the rounding."""
    values, vectors = np.linalg.eigh(covariance)
    scaled = vectors * np.sqrt(np.maximum(values, 0))
    return scaled @ vectors.T
