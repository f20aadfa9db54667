"""Forward selection of a GLM's covariates (section 2.2 of the paper).

The term that most raises the weighted likelihood on held-out folds is added, until none does.
"""

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.frames import group_codes
from hirem_spark.methods.hierarchical.layers.cells import (
    DEV,
    EXPOSURE,
    FOLD,
    FOLDS,
    OFFSET,
    ON_CLOCK,
)
from hirem_spark.methods.hierarchical.layers.dispersion import null_dispersion
from hirem_spark.methods.hierarchical.layers.sample import LEAST_RECORDS, Sample
from hirem_spark.methods.hierarchical.learners.design import MAX_COEFFICIENTS
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.hierarchical.selection.formulas import Choice, term_for, with_terms

# The paper's interaction, which tells a claim's age to the month, and the terms that it includes.
_AGE_BY_MONTH = "C(dev) * C(rep_month)"
_AGE_AND_MONTH = ("C(dev)", "C(rep_month)")
# A judgement: with more development periods than this, that interaction is too large to try.
_MOST_AGES = 40
# Judgements, in log-likelihood: how closely each fold is fitted, and what a term must add.
_TOLERANCE = 0.05
_LEAST_GAIN = 0.01
# Rounding keeps equal candidates in their listed order, whatever the last bits say.
_GAIN_DECIMALS = 4


def forward_selection(offered: Sample) -> Choice:
    """The chosen formula, and what each of its terms added to the held-out likelihood."""
    sample = offered.for_choosing()
    gains = {}
    if sample.records >= LEAST_RECORDS:
        gains = _add_terms(sample)
    layer = with_terms(offered.layer, list(gains))
    return Choice(offered.with_layer(layer), gains)


def _add_terms(sample: Sample) -> dict[str, float]:
    """The terms in the order in which they were added, each with its gain."""
    layer = sample.layer
    scale = null_dispersion(sample)
    sizes = _candidate_sizes(sample)
    gains: dict[str, float] = {}
    loss = held_out_loss(sample, with_terms(layer, []), scale)
    while candidates := _still_possible(sizes, chosen=list(gains)):
        losses = {}
        changes = {}
        for term in candidates:
            losses[term] = held_out_loss(sample, with_terms(layer, [*gains, term]), scale)
            changes[term] = round(losses[term] - loss, _GAIN_DECIMALS)
        winner = min(candidates, key=changes.__getitem__)
        gain = loss - losses[winner]
        if gain < _LEAST_GAIN:
            break
        gains[winner] = gain
        loss = losses[winner]
    return gains


def _candidate_sizes(sample: Sample) -> dict[str, int]:
    """The terms to try, each with its number of coefficients."""
    levels = sample.count_levels()
    sizes = {}
    for name, count in levels.items():
        if count <= 1:
            continue
        if name != "case_reserve":
            sizes[term_for(name)] = count
        elif name in sample.layer.bins:
            sizes[name] = 1
        else:
            # Bins would lose the few large case reserves that hold most of the money.
            sizes["log1p(case_reserve)"] = 1
    has_age_and_month = all(term in sizes for term in _AGE_AND_MONTH)
    if has_age_and_month and levels["dev"] <= _MOST_AGES:
        sizes[_AGE_BY_MONTH] = (levels["dev"] + 1) * (levels["rep_month"] + 1)
    return sizes


def _still_possible(sizes: dict[str, int], chosen: list[str]) -> list[str]:
    """The terms that would add something to those chosen, and for which there is room."""
    covered = set(chosen)
    if _AGE_BY_MONTH in chosen:
        covered.update(_AGE_AND_MONTH)
    intercept = 1
    room = MAX_COEFFICIENTS - intercept - sum(sizes[term] for term in chosen)
    return [term for term, size in sizes.items() if term not in covered and size <= room]


def held_out_loss(sample: Sample, layer: Layer, scale: float) -> float:
    """Minus the weighted log-likelihood of the layer's formula, summed over the held-out folds.

    All folds share one design matrix. They differ in the cells' responses and weights.
    """
    by_fold = sample.collapse(layer, keep=[FOLD])
    problem = Problem(by_fold.collapse(layer), scale)
    weights, sums = _fold_by_cell(by_fold)

    loss = 0.0
    start = problem.start
    for fold in np.flatnonzero(weights.sum(axis=1)):
        others = np.arange(FOLDS) != fold
        weight = weights[others].sum(axis=0)
        total = sums[others].sum(axis=0)
        # A cell that only this fold has gets no weight, so any valid response will do for it.
        response = np.divide(total, weight, out=problem.sample.response.copy(), where=weight > 0)
        solution = problem.model(response, weight).newton(start, problem.prior, _TOLERANCE)

        held = weights[fold] > 0
        held_weight = weights[fold, held]
        held_response = sums[fold, held] / held_weight
        by_cell = sample.family.loss(held_response, solution.fitted[held])
        loss += held_weight @ by_cell / scale

        # Without a prior, a level that only the next held-out fold has would keep what this fit
        # learnt of it.
        if layer.params.prior_sd:
            start = solution.params
    return float(loss)


def _fold_by_cell(by_fold: Sample) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the weighted responses, with a row per fold and a column per whole cell."""
    possible_keys = (DEV, *by_fold.layer.predictors, OFFSET, EXPOSURE, ON_CLOCK)
    keys = [by_fold[name] for name in possible_keys if name in by_fold.cells]
    cell, one_of_each = group_codes(keys, len(by_fold))
    fold = by_fold[FOLD]
    weights = np.zeros((FOLDS, len(one_of_each)))
    weights[fold, cell] = by_fold.weight
    sums = np.zeros(weights.shape)
    sums[fold, cell] = by_fold.weight * by_fold.response
    return weights, sums
