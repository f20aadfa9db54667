"""A statsmodels GLM with a sparse design, a prior and step halving, which its own `fit` lacks."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM

from hirem_spark.methods.algebra import solve
from hirem_spark.methods.hierarchical.layers.families.family import Family
from hirem_spark.methods.hierarchical.learners.matrix import DesignMatrix

# statsmodels' own limit on iterations.
_MOST_STEPS = 100
# A judgement: after this many halvings a step is a billionth of itself, and leads nowhere.
_MOST_HALVINGS = 30
# A judgement: on a log or logit scale, a longer step leaves the region where Newton's quadratic
# holds.
_LONGEST_STEP = 5.0
# A rise in the loss by this share of itself is rounding, and no reason to halve a step.
_ROUNDING = 1e-13
# A judgement: a search that had to stop still counts as converged with less than this to gain.
_NEAR_ENOUGH = 1e-3
# A tolerance below this asks for the coefficients themselves, and not only for the likelihood.
_STRICT_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Solution:
    """Where Newton's method ended."""

    model: "SparseGLM"
    params: np.ndarray
    converged: bool

    @property
    def fitted(self) -> np.ndarray:
        """Each cell's fitted response."""
        return self.model.predict(self.params)

    @property
    def loss(self) -> float:
        """Minus the weighted log-likelihood, without the prior."""
        return self.model.loss(self.params)


class SparseGLM(GLM):
    """The weighted likelihood of a GLM on cells.

    statsmodels supplies its derivatives, and the algebra around them is sparse. Throughout, `prior`
    is the precision matrix of a normal prior around zero; all zeros mean no prior.
    """

    def __init__(
        self,
        family: Family,
        matrix: DesignMatrix,
        response: np.ndarray,
        weight: np.ndarray,
        offset: np.ndarray,
    ) -> None:
        # statsmodels gets neither the design nor the weights. It divides by weights, and a
        # held-out cell has none.
        placeholder = np.ones((len(response), 1))
        super().__init__(response, placeholder, family.statsmodels(families), hasconst=True)
        # statsmodels has taken the names `family` and `offset`.
        self.layer_family = family
        self.layer_offset = offset
        self.matrix = matrix
        self.weight = weight
        self._latest_params: np.ndarray | None = None
        self._latest_fitted = response

    def predict(self, params: np.ndarray, *_: Any, **__: Any) -> np.ndarray:
        """Each cell's fitted response."""
        # Each of statsmodels' derivatives asks again for the same means.
        if params is not self._latest_params:
            eta = self.matrix @ params + self.layer_offset
            self._latest_fitted = self.layer_family.fitted(eta)
            self._latest_params = params
        return self._latest_fitted

    def loss(self, params: np.ndarray) -> float:
        """Minus the weighted log-likelihood, less what the coefficients cannot change."""
        by_cell = self.layer_family.loss(self.endog, self.predict(params))
        return float(self.weight @ by_cell)

    def likelihood_score(self, params: np.ndarray) -> np.ndarray:
        """The slope of the weighted log-likelihood."""
        return self.matrix.column_sums(self.weight * self.score_factor(params, scale=1.0))

    def expected_information(self, params: np.ndarray) -> np.ndarray:
        """Fisher's information matrix."""
        by_cell = self.hessian_factor(params, scale=1.0, observed=False)
        return self.matrix.gram(self.weight * by_cell)

    def score_size(
        self, params: np.ndarray, squared_error: np.ndarray, count: np.ndarray
    ) -> np.ndarray:
        """Per cell, the root of its records' squared scores: the middle of the sandwich."""
        fitted = self.predict(params)
        divisor = self.family.link.deriv(fitted) * self.family.variance(fitted)
        score_per_error = self.weight / count / divisor
        return np.abs(score_per_error) * np.sqrt(squared_error)

    def covariance(
        self, params: np.ndarray, score_size: np.ndarray, prior: np.ndarray, scale: float
    ) -> np.ndarray:
        """The coefficients' covariance, by the sandwich formula.

        `scale` multiplies the prior's part. It is the dispersion over the one that the weights
        assume, or 0 to leave that part out.
        """
        bread = solve(self.expected_information(params) + prior, np.eye(len(prior)))
        covariance = scale * bread @ prior @ bread
        if np.diag(prior)[1:].all():
            return covariance + bread @ self.matrix.gram(score_size**2) @ bread
        # Cell by cell, where some coefficient has no prior: summing the middle first would square
        # the tiny weight of dev 1 and lose its digits.
        for cells, influence in self.matrix.times_matrix(bread):
            influence *= score_size[cells, None]
            covariance += influence.T @ influence
        return covariance

    def newton(self, start: np.ndarray, prior: np.ndarray, tolerance: float) -> Solution:
        """Minimise the loss and the prior's penalty, until a step gains less than `tolerance`."""
        # Twice, because dev 1 weighs so little that its coefficients lag behind the likelihood.
        small_steps_needed = 2 if tolerance < _STRICT_TOLERANCE else 1
        params = start
        value = self._penalised_loss(params, prior)
        for _ in range(_MOST_STEPS):
            score = self.likelihood_score(params) - prior @ params
            step = solve(self._curvature(params) + prior, score)
            gain = score @ step

            lower = self._descend(params, value, self._shortened(step), prior)
            if lower is None:
                break
            params, value = lower

            if gain < tolerance:
                small_steps_needed -= 1
            if not small_steps_needed:
                return Solution(self, params, converged=True)
        return Solution(self, params, converged=gain < _NEAR_ENOUGH)

    def _penalised_loss(self, params: np.ndarray, prior: np.ndarray) -> float:
        return self.loss(params) + params @ prior @ params / 2

    def _curvature(self, params: np.ndarray) -> np.ndarray:
        """The observed information, without the cells in which the loss bends the wrong way."""
        # Under a canonical link the expected information is the same, and cheaper.
        observed = not self.layer_family.canonical
        by_cell = self.hessian_factor(params, scale=1.0, observed=observed)
        return self.matrix.gram(self.weight * np.maximum(by_cell, 0))

    def _shortened(self, step: np.ndarray) -> np.ndarray:
        """The step, scaled so that no cell's linear predictor moves too far."""
        if self.layer_family.least_squares:
            return step
        longest = np.abs(self.matrix @ step).max()
        return step * (_LONGEST_STEP / max(longest, _LONGEST_STEP))

    def _descend(
        self, params: np.ndarray, value: float, step: np.ndarray, prior: np.ndarray
    ) -> tuple[np.ndarray, float] | None:
        """Halve the step until the penalised loss does not rise above `value`.

        Returns the new coefficients and their penalised loss, or None if no such step is found.
        """
        for _ in range(_MOST_HALVINGS):
            moved = params + step
            moved_value = self._penalised_loss(moved, prior)
            if moved_value <= value + _ROUNDING * abs(value):
                return moved, moved_value
            step = step / 2
        return None
