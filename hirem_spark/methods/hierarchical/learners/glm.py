"""The GLM learner."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hirem_spark.config.formula import Term, written
from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.inputs.columns import DERIVED
from hirem_spark.methods.hierarchical.layers.cells import COUNT
from hirem_spark.methods.hierarchical.layers.dispersion import dispersion
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.evidence import Weighing
from hirem_spark.methods.hierarchical.learners.learner import Coefficient, Learner, LearnerFit
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.stored_form import Vector

# Judgements, in log-likelihood: a final fit goes on until next to nothing is left to gain, and
# importances need no more than they are shown with.
_FINAL_TOLERANCE = 1e-9
_IMPORTANCE_TOLERANCE = 1e-3
# A fit with doubtful terms starts near its end, where one step leaves about the square of this.
_WEIGHED_TOLERANCE = 1e-2
# A refit only measures an error, for which one step is near enough.
_REFIT_TOLERANCE = np.inf
# A judgement: an outcome is taken as certain where its variance is below this share of the mean.
_CERTAIN_SHARE = 1e-6
# The aliased coefficients that a warning names.
_MOST_EXAMPLES = 3
_REMEDY = "Set params.prior_sd to shrink thin levels, or simplify the formula."


@dataclass(frozen=True)
class Glm(Learner):
    """A generalised linear model, shrunk by a normal prior if the layer has `params.prior_sd`."""

    settings = ("prior_sd", "doubtful")
    has_formula = True
    any_precision = True
    # A judgement: each bin costs a coefficient, so there are few.
    bins = 5
    delay_bins = 5

    design: Design
    estimates: Vector
    # NaN for reference levels and aliased columns, whose estimates are fixed at 0.
    std_errors: Vector

    @classmethod
    def unbinned(cls, layer: Layer) -> Sequence[str]:
        if layer.formula is None:
            # Selection offers the log of the case reserve.
            return (*DERIVED, "case_reserve")
        return DERIVED

    @classmethod
    def fit(cls, sample: Sample, warnings: list[str]) -> LearnerFit:
        if not sample.layer.params.doubtful:
            return cls._solved(Problem(sample), warnings, _FINAL_TOLERANCE)
        # Under a prior, the cells that the shift weights leave out only need their levels known.
        problem = Problem(sample.influential(), design=Design.of(sample))
        weighing = problem.weigh()
        learner = cls._solved(problem, warnings, _WEIGHED_TOLERANCE, weighing.doubt).learner
        return LearnerFit(learner, learner.predict(Rows(sample.columns()), len(sample)), weighing)

    @classmethod
    def _solved(
        cls,
        problem: Problem,
        warnings: list[str],
        tolerance: float,
        doubt: np.ndarray | None = None,
    ) -> LearnerFit:
        sample = problem.sample
        solution = problem.fit(tolerance)
        params = solution.params
        fitted = solution.fitted

        # The sandwich formula, because shift weights are not precision weights.
        score_size = solution.model.score_size(params, sample.squared_error(fitted), sample[COUNT])
        prior_scale = dispersion(sample, fitted) / problem.scale
        covariance = solution.model.covariance(params, score_size, problem.prior, prior_scale)
        if doubt is not None:
            covariance += doubt @ doubt.T

        estimates = np.zeros(len(problem.estimated))
        estimates[problem.estimated] = problem.centre + params
        std_errors = np.full(len(problem.estimated), np.nan)
        std_errors[problem.estimated] = np.sqrt(np.abs(np.diag(covariance)))

        if not solution.converged:
            warnings.append(f"The fit did not converge. {_REMEDY}")
        if not sample.layer.params.prior_sd:
            warnings += _aliasing_warnings(problem)
            warnings += _separation_warnings(sample, fitted)
        learner = cls(problem.design, estimates, std_errors)
        return LearnerFit(learner, problem.matrix @ (problem.centre + params))

    def refit(self, sample: Sample, weighing: Weighing | None) -> Learner:
        if weighing is None:
            return super().refit(sample, weighing)
        problem = Problem(sample.influential(), weighing.scale, self.design)
        problem.narrow(weighing)
        problem.start = self.estimates - problem.centre
        return replace(self, estimates=problem.centre + problem.fit(_REFIT_TOLERANCE).params)

    @cached_property
    def _estimates_by_term(self) -> list[np.ndarray]:
        sizes = [self.design.size(term) for term in self.design.terms]
        return np.split(self.estimates, np.cumsum(sizes)[:-1])

    def estimates_of(self, term: Term) -> np.ndarray:
        """One term's coefficients."""
        return self._estimates_by_term[self.design.terms.index(term)]

    def predict(self, rows: Rows, count: int) -> np.ndarray:
        # Terms that are the same on every path are worked out once per claim.
        fixed: Any = 0.0
        moving: Any = 0.0
        for term, estimates in zip(self.design.terms, self._estimates_by_term, strict=True):
            if any(factor.column in rows.moving for factor in term):
                moving += self.design.effect(term, estimates.astype(rows.precision), rows)
            else:
                fixed = fixed + self.design.effect(term, estimates, rows.by_claim)
        if rows.index is not None and np.ndim(fixed):
            fixed = fixed.astype(rows.precision, copy=False).take(rows.index)
        elif np.ndim(moving):
            fixed = np.asarray(fixed, moving.dtype)
        return np.broadcast_to(fixed + moving, count)

    def describe(self, layer: Layer) -> str:
        return str(layer.formula)

    def factors(self) -> Iterable[Levels]:
        return self.design.levels.values()

    def importance(self, sample: Sample) -> dict[str, float]:
        """What each term adds to the weighted likelihood of the terms before it."""
        problem = Problem(sample)
        gains = {}
        before = problem.fit_first(1, _IMPORTANCE_TOLERANCE).loss
        for count, term in enumerate(self.design.terms[1:], start=2):
            after = problem.fit_first(count, _IMPORTANCE_TOLERANCE).loss
            gains[written(term)] = max(before - after, 0)
            before = after
        return gains

    def coefficients(self) -> list[Coefficient]:
        names = self.design.names()
        rows = zip(names, self.estimates.tolist(), self.std_errors.tolist(), strict=True)
        every = [Coefficient(*row) for row in rows]
        return [coefficient for coefficient in every if not np.isnan(coefficient.std_error)]


def _aliasing_warnings(problem: Problem) -> list[str]:
    """A warning if columns were left out for repeating others."""
    is_aliased = problem.design.contrasts() & ~problem.estimated
    aliased = np.array(problem.design.names())[is_aliased]
    if not len(aliased):
        return []
    examples = ", ".join(aliased[:_MOST_EXAMPLES])
    return [
        f"The data cannot tell {len(aliased)} coefficients from the others, so they are 0: "
        f"{examples}. {_REMEDY}"
    ]


def _separation_warnings(sample: Sample, fitted: np.ndarray) -> list[str]:
    """A warning if some level's coefficient has run off, because its outcome never varies."""
    if not sample.family.often_zero:
        return []
    mean = np.average(sample.response, weights=sample[COUNT])
    certain = sample.family.variance(fitted) < _CERTAIN_SHARE * mean
    records = sample[COUNT][certain].sum()
    if not records:
        return []
    return [
        f"For {records:,.0f} records in levels with one outcome only, it is taken as certain. "
        f"{_REMEDY}"
    ]
