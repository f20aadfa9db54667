"""The normal prior that keeps a GLM's thin levels near their neighbours (`params.prior_sd`).

Each term has a block of the prior's precision matrix. The blocks are worked out for a `prior_sd`
of 1, and scaled together at the end.
"""

import numpy as np

from hirem_spark.config.formula import Factor, Term
from hirem_spark.inputs.columns import FIRST_YEAR
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.matrix import DesignMatrix

# The `prior_sd` of the layers that the product sets up itself. A judgement: on a log scale, it
# expects two levels in three to lie within a factor of 1.65 of the mean.
PRIOR_SD = 0.5
# A judgement of what yearly rates of claims inflation are plausible before the data speak.
_INFLATION_SD = 0.05
# These covariates are themselves effects on the log scale: of a cohort's or a kind's first year,
# and of a faster clock. A judgement of how much of them carries over to a layer: about half, and
# between none and all.
_EFFECTS = [(Factor(name),) for name in (*FIRST_YEAR, "log_speed")]
_CARRIED_OVER = 0.5
_CARRIED_OVER_SD = 0.3

# Judgements, each as one over the square of a share of `prior_sd`.
# Neighbouring periods or bins differ with half of it.
_NEIGHBOUR_PRECISION = 4
# An interaction is expected to be half as large as a main effect.
_INTERACTION_PRECISION = 4.0
# A spline's few coefficients span the whole range of a covariate, so they are all but free.
_SPLINE_PRECISION = 1 / 64

# Gives a covariate that never varies a scale all the same: this share of its mean square.
_LEAST_VARIANCE_SHARE = 1e-6


def prior_precision(
    design: Design, matrix: DesignMatrix, weight: np.ndarray, prior_sd: float
) -> np.ndarray:
    """The precision matrix of all the design's coefficients, given its matrix on weighted cells."""
    precision = np.zeros((matrix.columns, matrix.columns))
    for term, place in design.places.items():
        if not term:
            # The intercept is free.
            block = np.zeros((1, 1))
        elif term == (Factor("trend"),):
            block = np.full((1, 1), (prior_sd / _INFLATION_SD) ** 2)
        elif term in _EFFECTS:
            block = np.full((1, 1), (prior_sd / _CARRIED_OVER_SD) ** 2)
        elif _has_neighbours(design, term):
            block = _random_walk(design.levels[str(term[0])])
        else:
            block = _independent(design, term, matrix, weight)
        precision[place, place] = block
    return precision / prior_sd**2


def prior_mean(design: Design) -> np.ndarray:
    """What each coefficient is shrunk toward. That is 0 unless the covariate is an effect."""
    mean = np.zeros(design.size_of(design.terms))
    for term, place in design.places.items():
        if term in _EFFECTS:
            mean[place] = _CARRIED_OVER
    return mean


def _has_neighbours(design: Design, term: Term) -> bool:
    """Whether the term is one factor with ordered levels, such as periods or bins."""
    if len(term) != 1:
        return False
    levels = design.levels.get(str(term[0]))
    if levels is None:
        return False
    return levels.ordered and not levels.text and levels.column != "rep_month"


def _random_walk(levels: Levels) -> np.ndarray:
    """Each level is near the one before, and their mean has the whole of the prior sd."""
    precision = np.zeros((len(levels), len(levels)))
    chain = np.arange(len(levels))
    if levels.has_missing:
        # A missing value has no neighbours.
        chain = chain[:-1]
        precision[-1, -1] = 1
    # The reporting period is left free. It is shorter and busier than the next, and its shift
    # weight could not resist a prior.
    if levels.column == "dev" and levels.values[0] == 1 and len(chain) > 1:
        chain = chain[1:]
    steps = np.diff(np.eye(len(chain)), axis=0)
    on_steps = _NEIGHBOUR_PRECISION * steps.T @ steps
    on_mean = 1 / max(len(chain), 1) ** 2
    precision[np.ix_(chain, chain)] = on_steps + on_mean
    return precision


def _independent(
    design: Design, term: Term, matrix: DesignMatrix, weight: np.ndarray
) -> np.ndarray:
    """Each of the term's coefficients is near zero, whatever the others are."""
    has_spline = any(factor.spline for factor in term)
    has_numbers = any(str(factor) not in design.levels for factor in term)
    if len(term) > 1:
        precision = _INTERACTION_PRECISION
    elif has_spline and term not in design.layer.doubtful_terms:
        precision = _SPLINE_PRECISION
    else:
        precision = 1.0
    size = design.size(term)
    if has_numbers and not has_spline:
        # A slope's prior is on the effect of one standard deviation, whatever the unit.
        precision *= _variance(matrix.numbers[term], weight)
    return precision * np.eye(size)


def _variance(x: np.ndarray, weight: np.ndarray) -> float:
    """The weighted variance, kept above zero."""
    total = weight.sum()
    variance = weight @ (x - weight @ x / total) ** 2 / total
    floor = _LEAST_VARIANCE_SHARE * (x @ x) / len(x)
    return variance + floor or 1
