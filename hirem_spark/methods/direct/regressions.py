"""What a claim is expected to be paid in one step, some steps ahead, as a function of its state.

It is the mean of two forms. One is log-linear. The other is linear in the claim's own amounts, as
an annuity is, and takes the covariates' effects from the first. Closed claims have only amounts.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from hirem_spark.methods.direct.states import AMOUNTS, Layout
from hirem_spark.methods.direct.terms import Design, Terms
from hirem_spark.methods.regression import fit_log_linear

# Tweedie's power. A judgement: near 1, the fit keeps the totals of large claims.
_POWER = 1.3
# In the linear form, a claim one age away counts for this much of one of the same age. A judgement.
_NEIGHBOUR = 0.2
# An age is scaled to its own total as far as its claims outnumber these. A judgement.
_CREDIBLE_CLAIMS = 10
# Keeps a system of equations with a column of zeros solvable.
_JITTER = 1e-9


@dataclass(frozen=True)
class Claims:
    """Some states of one status, as the two forms read them."""

    age: np.ndarray
    # A constant and the amounts, none negative.
    amounts: np.ndarray
    # None for closed claims.
    design: Design | None

    @classmethod
    def of(cls, states: pd.DataFrame, layout: Layout, terms: Terms | None) -> "Claims":
        amounts = [np.maximum(states[name].to_numpy(), 0) for name in AMOUNTS]
        return cls(
            age=layout.age(states["dev"].to_numpy()),
            amounts=np.column_stack([np.ones(len(states)), *amounts]),
            design=terms.design(states, layout) if terms else None,
        )

    def __getitem__(self, rows: np.ndarray) -> "Claims":
        design = None if self.design is None else self.design[rows]
        return Claims(self.age[rows], self.amounts[rows], design)

    def linear_terms(self, log_linear: Sequence[float]) -> np.ndarray:
        """The amounts, scaled by the covariates' effects among those coefficients."""
        if not log_linear or self.design is None:
            return self.amounts
        return np.asarray(self.amounts * self.design.covariate_factors(log_linear)[:, None])


def _non_negative_fit(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    """Least squares from X'WX and X'Wy, with no coefficient below zero."""
    scale = np.sqrt(np.diag(gram))
    scale = np.where(scale > 0, scale, 1)
    root = np.linalg.cholesky(gram / np.outer(scale, scale) + _JITTER * np.eye(len(scale)))
    coefficients, _ = nnls(root.T, np.linalg.solve(root, moments / scale))
    return np.asarray(coefficients / scale)


def _linear_by_age(
    age_of_row: np.ndarray, terms: np.ndarray, size: np.ndarray, weight: np.ndarray
) -> list[list[float]]:
    ages = np.arange(age_of_row.max() + 1)
    grams = []
    moments = []
    for age in ages:
        rows = age_of_row == age
        weighted = terms[rows].T * weight[rows]
        grams.append(weighted @ terms[rows])
        moments.append(weighted @ size[rows])
    coefficients = []
    for age in ages:
        nearness = _NEIGHBOUR ** np.abs(ages - age)
        gram = np.tensordot(nearness, np.array(grams), 1)
        coefficients.append(_non_negative_fit(gram, nearness @ np.array(moments)).tolist())
    return coefficients


@dataclass(frozen=True)
class Regression:
    """Both forms give an amount's size, and each age's balance gives its level and its sign."""

    log_linear: list[float]
    # By age. Older claims count as of the last.
    linear: list[list[float]]
    balance: list[float]
    # The largest outcome seen, which the log-linear form does not exceed.
    ceiling: float

    @classmethod
    def fit(
        cls,
        claims: Claims,
        outcome: np.ndarray,
        weight: np.ndarray,
        precision: np.ndarray,
        before: "Regression | None",
    ) -> "Regression":
        """It starts from the coefficients of the step `before`."""
        size = np.abs(outcome)
        if not size.any():
            return cls([], [[0.0] * claims.amounts.shape[1]], [0.0], 0.0)
        log_linear = []
        linear_weight = weight
        if claims.design is not None:
            start = np.array(before.log_linear) if before and before.log_linear else None
            design = claims.design.values
            fit = fit_log_linear(design, size, weight, _POWER, precision, start)
            log_linear = fit.coefficients.tolist()
            linear_weight = weight * np.exp(-_POWER * (design @ fit.coefficients))
        linear = _linear_by_age(claims.age, claims.linear_terms(log_linear), size, linear_weight)
        unbalanced = cls(log_linear, linear, [1.0] * len(linear), float(size.max()))
        return replace(unbalanced, balance=unbalanced._balance(claims, outcome, weight))

    def _balance(self, claims: Claims, outcome: np.ndarray, weight: np.ndarray) -> list[float]:
        actual = np.bincount(claims.age, weight * outcome)
        expected = np.bincount(claims.age, weight * self.predict(claims))
        count = np.bincount(claims.age, weight)
        own = np.divide(actual, expected, out=np.zeros(len(count)), where=expected > 0)
        credibility = count / (count + _CREDIBLE_CLAIMS)
        balance = credibility * own + (1 - credibility) * actual.sum() / expected.sum()
        return balance.tolist()

    def predict(self, claims: Claims) -> np.ndarray:
        age = np.minimum(claims.age, len(self.balance) - 1)
        terms = claims.linear_terms(self.log_linear)
        size = np.einsum("ij,ij->i", terms, np.array(self.linear)[age])
        if self.log_linear and claims.design is not None:
            predictor = claims.design.values @ np.array(self.log_linear)
            size = (size + np.exp(np.minimum(predictor, np.log(self.ceiling)))) / 2
        return np.asarray(size * np.array(self.balance)[age])
