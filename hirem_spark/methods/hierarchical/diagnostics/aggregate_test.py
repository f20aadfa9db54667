"""Aggregate or individual? The likelihood-ratio test of phi = 1 (section 3 of the paper).

A layer's mean is alpha_i * beta_j * phi, for reporting period i, development period j, and the
effect phi of all other covariates. If phi is 1, a triangle holds all that there is to know.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from hirem_spark.config.layers import Layer, Params
from hirem_spark.methods.algebra import solve
from hirem_spark.methods.hierarchical.layers.cells import COUNT, TOTAL
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.hierarchical.selection.formulas import term_for, with_terms

if TYPE_CHECKING:
    from hirem_spark.methods.hierarchical.learners.solver import Solution

# The customary level of a test.
_LEVEL = 0.05
# A rule of thumb: with fewer, the chi-square is no guide.
_EVENTS_PER_COEFFICIENT = 5
# A judgement: both fits end on a step that gains less than this, in log-likelihood. That is
# nothing beside a chi-square's own spread.
_TOLERANCE = 1e-2
# Below this the statistic has no spread but rounding: the outcomes never vary.
_LEAST_SPREAD = 1e-12
# What a triangle knows of a record. With the intercept, these are the formula's first terms.
_AGGREGATE = ("rep_period", "dev")
_AGGREGATE_TERMS = 1 + len(_AGGREGATE)

_INDIVIDUAL_VERDICT = "individual: the claims' own covariates explain more than a triangle can"
_AGGREGATE_VERDICT = "aggregate: no evidence that the claims' own covariates add to a triangle"


@dataclass(frozen=True)
class AggregateTest:
    """The test's result for one layer. It has no figures if the test could not be done."""

    statistic: float | None
    df: float | None
    p_value: float | None
    verdict: str

    @classmethod
    def not_done(cls, reason: str = "too few records, or no covariate varies") -> "AggregateTest":
        return cls(statistic=None, df=None, p_value=None, verdict=f"not tested: {reason}")


def individual_layer(layer: Layer, covariates: Sequence[str]) -> Layer:
    """The alternative to phi = 1: an unshrunk GLM on the triangle's terms and the covariates.

    Those should be all the candidates, since testing only selected ones would flatter them.
    """
    names = dict.fromkeys((*_AGGREGATE, *covariates))
    plain = layer.model_copy(update={"params": Params(), "bins": {}})
    return with_terms(plain, [term_for(name) for name in names])


def likelihood_ratio_test(sample: Sample) -> AggregateTest:
    """Test phi = 1 on the cells of an `individual_layer`.

    Under shift weights or an estimated dispersion, the ratio is a weighted sum of chi-squares and
    not one. It is scaled to match the first two moments of that sum: the correction of Rao and
    Scott.
    """
    sample = sample.influential()
    problem = Problem(sample)
    coefficients = len(problem.start)
    nothing_to_test = problem.columns(_AGGREGATE_TERMS) == coefficients
    if nothing_to_test or _events(sample) < _EVENTS_PER_COEFFICIENT * coefficients:
        return AggregateTest.not_done()

    # With a design of its own, this fit does not pay for the covariates' columns.
    of_triangle = replace(sample, layer=individual_layer(sample.layer, covariates=[]))
    aggregate = Problem(of_triangle, problem.scale).fit(_TOLERANCE)
    problem.start[: len(aggregate.params)] = aggregate.params
    individual = problem.fit(_TOLERANCE)
    ratio = max(2 * (aggregate.loss - individual.loss), 0)

    effects = _design_effects(problem, aggregate, individual)
    sum_of_weights = np.trace(effects)
    sum_of_squares = np.sum(effects * effects.T)
    if not sum_of_squares > _LEAST_SPREAD:
        return AggregateTest.not_done()
    statistic = float(ratio * sum_of_weights / sum_of_squares)
    df = float(sum_of_weights**2 / sum_of_squares)
    p_value = float(chdtrc(df, statistic))
    verdict = _INDIVIDUAL_VERDICT if p_value < _LEVEL else _AGGREGATE_VERDICT
    return AggregateTest(statistic, df, p_value, verdict)


def _events(sample: Sample) -> float:
    """The records or, of a yes-or-no outcome, those with the rarer answer."""
    if not sample.family.binary:
        return sample.records
    yes = sample[TOTAL].sum()
    return min(yes, sample.records - yes)


def _design_effects(problem: Problem, aggregate: "Solution", individual: "Solution") -> np.ndarray:
    """The matrix whose eigenvalues weigh the chi-squares, where phi is 1.

    It is the variance of the tested coefficients' score over their information.
    """
    sample = problem.sample
    kept = len(aggregate.params)
    tested = len(individual.params) - kept
    at_null = np.concatenate([aggregate.params, np.zeros(tested)])

    information = individual.model.expected_information(at_null)
    squared_error = sample.squared_error(aggregate.fitted)
    score_size = individual.model.score_size(at_null, squared_error, sample[COUNT])
    score_variance = problem.matrix.gram(score_size**2)

    # The tested coefficients' score, net of what the aggregate ones absorb.
    absorbed = solve(information[:kept, :kept], information[:kept, kept:])
    net = np.hstack([-absorbed.T, np.eye(tested)])
    return solve(net @ information @ net.T, net @ score_variance @ net.T)
