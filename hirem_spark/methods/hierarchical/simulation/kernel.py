"""One period of Algorithm 1 for many claims on many paths, compiled by numba.

It draws from the distributions that `algorithm_1` does, for the layers that `compiled_route`
accepts. Each claim goes through all the layers while its paths are in the cache.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from hirem_spark.methods.hierarchical.layers.families import (
    HIGHEST_CLOGLOG,
    HIGHEST_CORRECTED_HAZARD,
    HIGHEST_LOG,
    LEAST_GAMMA_DRAW,
)
from hirem_spark.methods.hierarchical.simulation.kernel_types import (
    FIRST_LOG,
    FIRST_OUTCOME,
    LAST_SIZE,
    PAID_TO_DATE,
    PAYMENTS_TO_DATE,
    Carried,
    Draw,
    Layers,
    Predictors,
    Slopes,
    Totals,
)
from hirem_spark.methods.hierarchical.simulation.prediction import LARGEST_SHIFT

_ZERO = np.float32(0)
_HALF = np.float32(0.5)
_ONE = np.float32(1)
_LARGEST_SHIFT = np.float32(LARGEST_SHIFT)
# Neither inverse link is steeper than 1/e.
_STEEPEST = np.float32(0.37)
# Keeps the logs of 1 - p and of 1 + x finite in single precision.
_TINY = np.float32(1e-7)


def _compiled(function: Callable[..., Any]) -> Any:
    """Compiled on first use, and kept on disk where numba finds a place for it."""
    options = {"error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:
        return numba.njit(**options)(function)


@_compiled
def draw_period(
    layers: Layers,
    predictors: Predictors,
    slopes: Slopes,
    carried: Carried,
    totals: Totals,
    rng: np.random.Generator,
) -> None:
    """Draw a period for the claims of `predictors`, update `carried`, and add to `totals`."""
    paths = carried.open.shape[1]
    # Scratch, by row: a row is a path on which something can still happen to the claim.
    path_of_row = np.empty(paths, np.uint32)
    starts_open = np.empty(paths, np.bool_)
    ends_open = np.empty(paths, np.bool_)
    values = np.zeros((FIRST_OUTCOME + len(layers.draw), paths), np.float32)
    net_paid = np.empty(paths, np.float64)
    paid = np.empty(paths, np.float64)
    # Scratch, for the rows at risk in a layer.
    at_risk = np.empty(paths, np.uint32)
    eta = np.empty(paths, np.float32)
    shift = np.empty(paths, np.float32)
    by_pair = np.empty(predictors.errors.shape[1], np.float32)

    for claim in range(predictors.eta.shape[1]):
        rows = _start_rows(layers, carried, claim, path_of_row, starts_open, values)
        if rows == 0:
            continue
        for row in range(rows):
            ends_open[row] = starts_open[row]
            net_paid[row] = 0
            paid[row] = 0

        for layer in range(len(layers.draw)):
            outcome = values[FIRST_OUTCOME + layer]
            count = _find_at_risk(layers, layer, rows, starts_open, values, at_risk)
            if count == 0:
                continue
            _error_by_pair(predictors, layer, claim, predictors.clock_effect[layer, claim], by_pair)
            for at in range(count):
                eta[at] = predictors.eta[layer, claim]
                shift[at] = by_pair[path_of_row[at_risk[at]] >> 1]
            for term in range(slopes.first[layer], slopes.first[layer + 1]):
                _error_by_pair(predictors, len(layers.draw) + term, claim, _ZERO, by_pair)
                slope = predictors.slope[term, claim]
                source = values[slopes.source[term]]
                least = slopes.least[term]
                largest = slopes.largest[term]
                for at in range(count):
                    row = at_risk[at]
                    x = min(max(source[row], least), largest)
                    eta[at] += slope * x
                    shift[at] += by_pair[path_of_row[row] >> 1] * x
            _draw(layers, predictors, layer, claim, count, eta, shift, rng)

            # The outcomes have taken the place of `eta`.
            sign = layers.sign[layer]
            inflation = predictors.inflation[layer, claim]
            for at in range(count):
                outcome[at_risk[at]] = eta[at]
            if sign:
                for row in range(rows):
                    net_paid[row] += sign * outcome[row]
                    paid[row] += sign * inflation * outcome[row]
            elif layers.changes_status[layer]:
                for row in range(rows):
                    ends_open[row] ^= outcome[row] != 0

        _add_to_totals(totals, claim, rows, path_of_row, starts_open, ends_open, paid)
        _carry(carried, claim, rows, path_of_row, ends_open, net_paid)


@_compiled
def _start_rows(
    layers: Layers,
    carried: Carried,
    claim: int,
    path_of_row: np.ndarray,
    starts_open: np.ndarray,
    values: np.ndarray,
) -> int:
    """Give the claim its rows, with their status and history. Returns how many there are."""
    is_open = carried.open[claim]
    rows = 0
    for path in range(len(is_open)):
        # Written every time and kept only if it counts, which is faster than an unforeseeable `if`.
        path_of_row[rows] = path
        starts_open[rows] = is_open[path]
        rows += is_open[path] | layers.closed_claims_move

    for history in range(len(carried.history)):
        on_paths = carried.history[history, claim]
        for row in range(rows):
            values[history, row] = on_paths[path_of_row[row]]
        if layers.reads_log[history]:
            for row in range(rows):
                values[FIRST_LOG + history, row] = np.log(max(_ONE + values[history, row], _TINY))
    return rows


@_compiled
def _find_at_risk(
    layers: Layers,
    layer: int,
    rows: int,
    starts_open: np.ndarray,
    values: np.ndarray,
    at_risk: np.ndarray,
) -> int:
    """List the rows that the layer applies to, and clear its outcome. Returns their number."""
    for_open = layers.for_open[layer]
    for_closed = layers.for_closed[layer]
    given = layers.given[layer]
    unless = layers.unless[layer]
    count = 0
    for row in range(rows):
        applies = for_open if starts_open[row] else for_closed
        if given >= 0:
            applies &= values[FIRST_OUTCOME + given, row] != 0
        if unless >= 0:
            applies &= values[FIRST_OUTCOME + unless, row] == 0
        values[FIRST_OUTCOME + layer, row] = 0
        at_risk[count] = row
        count += applies
    return count


@_compiled
def _error_by_pair(
    predictors: Predictors, number: int, claim: int, clock_effect: np.float32, by_pair: np.ndarray
) -> None:
    """Per pair of paths, the error of one of the claim's `eta` or slopes."""
    for pair in range(len(by_pair)):
        by_pair[pair] = clock_effect * predictors.clock[pair]
    for entry in range(predictors.first_entry[number], predictors.first_entry[number + 1]):
        value = predictors.entry_values[claim, entry]
        errors = predictors.errors[predictors.entry_positions[claim, entry]]
        for pair in range(len(by_pair)):
            by_pair[pair] += value * errors[pair]


@_compiled
def _draw(
    layers: Layers,
    predictors: Predictors,
    layer: int,
    claim: int,
    count: int,
    eta: np.ndarray,
    shift: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Replace each row's `eta` with its outcome."""
    draw = layers.draw[layer]
    factor = predictors.factor[layer, claim]
    variance = predictors.variance[layer, claim]
    scale = predictors.scale[layer, claim]
    for at in range(count):
        shift[at] = min(max(shift[at] * scale, -_LARGEST_SHIFT), _LARGEST_SHIFT)

    if draw == Draw.CONSTANT:
        eta[:count] = factor
    elif draw == Draw.LOGIT or draw == Draw.CLOGLOG:
        _draw_events(draw == Draw.LOGIT, factor, variance, count, eta, shift, rng)
    elif factor == 0:
        eta[:count] = 0
    else:
        # From here on `eta` is the log of the mean on the row's path.
        level = np.log(factor) - _HALF * variance
        for at in range(count):
            eta[at] = min(eta[at], np.float32(HIGHEST_LOG)) + shift[at] + level
        if draw == Draw.GAMMA:
            _draw_gamma(layers.dispersion[layer], layers.power[layer], count, eta, rng)
        else:
            _draw_log_normal(layers.dispersion[layer], count, eta, rng)


@_compiled
def _draw_events(
    is_logit: bool,
    factor: np.float32,
    variance: np.float32,
    count: int,
    eta: np.ndarray,
    shift: np.ndarray,
    rng: np.random.Generator,
) -> None:
    latest_eta = np.float32(np.inf)
    fitted = _ZERO
    for at in range(count):
        if eta[at] != latest_eta:
            latest_eta = eta[at]
            fitted = min(factor * _inverse_link(is_logit, latest_eta), _ONE)
        uniform = np.float32(rng.random())
        chance = fitted
        # Most draws are further from the fitted chance than the path's error could move it.
        if abs(uniform - fitted) < _STEEPEST * (abs(shift[at]) + variance):
            chance = _shifted_chance(is_logit, fitted, shift[at], variance)
        eta[at] = uniform < chance or chance >= 1


@_compiled
def _inverse_link(is_logit: bool, eta: np.float32) -> np.float32:
    if is_logit:
        return _ONE / (_ONE + np.exp(-eta))
    return _ONE - np.exp(-np.exp(min(eta, np.float32(HIGHEST_CLOGLOG))))


@_compiled
def _shifted_chance(
    is_logit: bool, chance: np.float32, shift: np.float32, variance: np.float32
) -> np.float32:
    """As `families.Binomial.shifted`."""
    if is_logit:
        scaled = chance * np.exp(shift - variance * (_HALF - chance))
        return scaled / (_ONE - chance + scaled)
    hazard = -np.log(max(_ONE - chance, _TINY))
    bend = _ONE - min(hazard, np.float32(HIGHEST_CORRECTED_HAZARD))
    return _ONE - np.exp(-hazard * np.exp(shift - _HALF * variance * bend))


@_compiled
def _draw_gamma(
    dispersion: float, power: float, count: int, log_mean: np.ndarray, rng: np.random.Generator
) -> None:
    log_dispersion = np.log(dispersion)
    shape = 1 / dispersion
    for at in range(count):
        log_scale = log_dispersion + (power - 1) * log_mean[at]
        if power != 2:
            shape = np.exp(np.float32(log_mean[at] - log_scale))
        if shape < 1:
            # As in `families.Gamma.draw`: one higher, and scaled down by a power of a uniform.
            drawn = rng.standard_gamma(shape + 1)
            log_scale -= rng.standard_exponential() / shape
        else:
            drawn = rng.standard_gamma(shape)
        log_mean[at] = max(drawn * np.exp(np.float32(log_scale)), LEAST_GAMMA_DRAW)


@_compiled
def _draw_log_normal(
    variance: float, count: int, log_mean: np.ndarray, rng: np.random.Generator
) -> None:
    sd = np.sqrt(variance)
    for at in range(count):
        log_mean[at] = np.exp(log_mean[at] - variance / 2 + sd * rng.standard_normal())


@_compiled
def _add_to_totals(
    totals: Totals,
    claim: int,
    rows: int,
    path_of_row: np.ndarray,
    starts_open: np.ndarray,
    ends_open: np.ndarray,
    paid: np.ndarray,
) -> None:
    group = totals.group[claim]
    of_claim = 0.0
    for row in range(rows):
        path = path_of_row[row]
        totals.money[group, path] += paid[row]
        totals.payments[group, path] += paid[row] > 0
        totals.open_at_start[group, path] += starts_open[row]
        totals.open_at_end[group, path] += ends_open[row]
        of_claim += paid[row]
    totals.by_claim[claim] = of_claim
    if len(totals.paid):
        for row in range(rows):
            totals.paid[claim, path_of_row[row]] = paid[row]


@_compiled
def _carry(
    carried: Carried,
    claim: int,
    rows: int,
    path_of_row: np.ndarray,
    ends_open: np.ndarray,
    net_paid: np.ndarray,
) -> None:
    """The rules of `history.BUILT_IN_HISTORY`."""
    for row in range(rows):
        carried.open[claim, path_of_row[row]] = ends_open[row]
    if len(carried.history):
        for row in range(rows):
            path = path_of_row[row]
            carried.history[PAID_TO_DATE, claim, path] += net_paid[row]
            carried.history[LAST_SIZE, claim, path] = max(net_paid[row], 0.0)
            carried.history[PAYMENTS_TO_DATE, claim, path] += net_paid[row] > 0
