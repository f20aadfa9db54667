"""A formula on a sample, set up to be solved. The GLM learner, selection and tests share it."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hirem_spark.methods.algebra import independent_columns, solve
from hirem_spark.methods.hierarchical.layers.dispersion import dispersion, null_dispersion
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.evidence import Weighing, weigh
from hirem_spark.methods.hierarchical.learners.matrix import DesignMatrix
from hirem_spark.methods.hierarchical.learners.shrinkage import prior_mean, prior_precision

if TYPE_CHECKING:
    from hirem_spark.methods.hierarchical.learners.solver import Solution, SparseGLM

# A judgement, in log-likelihood: the fit around which terms are weighed need be no closer.
_WEIGHING_TOLERANCE = 0.5
# Judgements, for speed: a fit to more than the first number of cells starts from one to the second.
_MANY_CELLS = 100_000
_STARTING_CELLS = 15_000
# A perfect fit has no dispersion, so the scale falls by no more than this factor.
_LEAST_RESCALING = 1e-6


class Problem:
    """The formula of a sample's layer: the columns to estimate, their prior, and the likelihood.

    The likelihood is divided by `scale`, a dispersion. By default that is the one before any
    covariate. What is solved for is each coefficient's distance from its `centre`, the prior's
    mean. The `design` may be that of more cells than the sample has.
    """

    def __init__(
        self, sample: Sample, scale: float | None = None, design: Design | None = None
    ) -> None:
        self.sample = sample
        self.design = design or Design.of(sample)
        self.scale = scale or null_dispersion(sample)

        matrix = DesignMatrix(self.design, sample.columns(), len(sample))
        prior_sd = sample.layer.params.prior_sd
        if prior_sd:
            # The prior fixes every coefficient, so no level is a reference.
            estimated = np.ones(matrix.columns, bool)
            prior = prior_precision(self.design, matrix, sample.weight, prior_sd)
            centre = prior_mean(self.design)
        else:
            estimated = self.design.contrasts()
            products = matrix.only(estimated).gram(np.ones(len(sample)))
            estimated[estimated] = independent_columns(products)
            matrix = matrix.only(estimated)
            prior = np.zeros((matrix.columns, matrix.columns))
            centre = np.zeros(matrix.columns)

        # Which of the design's coefficients are estimated. What follows has only those.
        self.estimated = estimated
        self.matrix = matrix
        self.prior = prior
        self.centre = centre
        self.offset = sample.offset + matrix @ centre if centre.any() else sample.offset
        self.start = np.zeros(matrix.columns)
        self.start[0] = sample.level()

    def model(
        self, response: np.ndarray, weight: np.ndarray, columns: int | None = None
    ) -> "SparseGLM":
        """The likelihood of these responses and weights, with the first `columns` or with all."""
        # Imported here because projections, which only predict, should not wait for statsmodels.
        from hirem_spark.methods.hierarchical.learners.solver import SparseGLM

        matrix = self.matrix.only(slice(columns))
        return SparseGLM(self.sample.family, matrix, response, weight / self.scale, self.offset)

    def columns(self, terms: int) -> int:
        """How many estimated columns the first terms of the formula have."""
        coefficients = self.design.size_of(self.design.terms[:terms])
        return int(self.estimated[:coefficients].sum())

    def fit(self, tolerance: float) -> "Solution":
        """Fit the whole formula, until a step gains less than `tolerance` in log-likelihood."""
        return self.fit_first(len(self.design.terms), tolerance)

    def fit_first(self, terms: int, tolerance: float) -> "Solution":
        """Fit the first terms of the formula alone. The intercept counts as one."""
        columns = self.columns(terms)
        model = self.model(self.sample.response, self.sample.weight, columns)
        prior = self.prior[:columns, :columns]
        return model.newton(self.start[:columns], prior, tolerance)

    def weigh(self) -> Weighing:
        """Weigh the doubtful terms, and go on with the prior, scale and start that this gives."""
        self._start_near()
        solution = self.fit(_WEIGHING_TOLERANCE)
        scale = max(dispersion(self.sample, solution.fitted), _LEAST_RESCALING * self.scale)
        information = solution.model.expected_information(solution.params) * self.scale / scale
        score_at_fit = solution.model.likelihood_score(solution.params) * self.scale / scale
        score_at_zero = score_at_fit + information @ solution.params

        doubtful = self.sample.layer.doubtful_terms
        weighing = weigh(information, score_at_zero, self.prior, self.design.places, doubtful)
        self.narrow(weighing)
        self.scale = scale
        self.start = solve(information + self.prior, score_at_zero)
        return replace(weighing, scale=scale)

    def _start_near(self) -> None:
        """Where the cells are many, take the first steps on a few of them."""
        cells = len(self.sample)
        if cells < _MANY_CELLS:
            return
        every = cells // _STARTING_CELLS
        few = self.sample.subset(np.arange(cells) % every == 0)
        rough = Problem(few, self.scale / every, self.design)
        rough.prior = self.prior
        self.start = rough.fit(_WEIGHING_TOLERANCE).params

    def narrow(self, weighing: Weighing) -> None:
        """Give each doubtful term the prior that it was found to deserve."""
        places = self.design.places
        for term, weight in weighing.weights.items():
            self.prior[places[term], places[term]] /= weight.share
