"""One period of Algorithm 1 for many claims on many paths.

It takes one claim at a time. Its rows are the paths on which something can still happen to it, so
each step is a short loop over arrays that stay in the cache.
"""

import numpy as np

from hirem_spark.methods.hierarchical.simulation.compiled.arrays import (
    FIRST_LOG,
    FIRST_OUTCOME,
    LAST_SIZE,
    NO_LAYER,
    PAID_TO_DATE,
    PAYMENTS_TO_DATE,
    AtRisk,
    Carried,
    Draw,
    Layers,
    Predictors,
    Scratch,
    Slopes,
    Totals,
)
from hirem_spark.methods.hierarchical.simulation.compiled.functions import (
    ONE,
    ZERO,
    clip,
    compiled,
    log,
)
from hirem_spark.methods.hierarchical.simulation.compiled.outcomes import (
    draw_cloglog,
    draw_gamma,
    draw_log_normal,
    draw_logit,
)
from hirem_spark.methods.hierarchical.simulation.prediction import LARGEST_SHIFT

_LARGEST_SHIFT = np.float32(LARGEST_SHIFT)
# A history is held within these, so that log1p of it is finite.
_LEAST_HISTORY = np.float32(-1 + 1e-7)
_LARGEST_HISTORY = np.float32(1e30)
# If a claim is at risk on more than one in this many paths, its errors are worked out for all of
# them, which the processor does many at a time. A judgement that bears on speed alone.
_DENSE_FROM_ONE_IN = 20


@compiled
def draw_period(
    layers: Layers,
    predictors: Predictors,
    slopes: Slopes,
    carried: Carried,
    totals: Totals,
    scratch: Scratch,
    at_risk: AtRisk,
    rng: np.random.Generator,
) -> None:
    """Draw a period for the claims of `predictors`, update `carried`, and add to `totals`."""
    for claim in range(len(totals.group)):
        rows = carried.rows[claim]
        if not rows:
            continue
        _start_period(layers, carried, claim, scratch)
        for layer in range(len(layers.draw)):
            count = _find_at_risk(layers, layer, carried, claim, scratch, at_risk)
            if count:
                _predict(predictors, slopes, layer, claim, count, rows, scratch, at_risk)
                _draw(layers, predictors, layer, claim, count, at_risk, rng)
                _record(layers, layer, count, rows, predictors.inflation[layer], scratch, at_risk)
        _add_to_totals(totals, carried, claim, scratch)
        _carry(layers, carried, claim, scratch, at_risk)


@compiled
def _start_period(layers: Layers, carried: Carried, claim: int, scratch: Scratch) -> None:
    """Give the rows their status and their history."""
    rows = carried.rows[claim]
    starts_open = carried.open[claim]
    for row in range(rows):
        scratch.ends_open[row] = starts_open[row]
    for row in range(rows):
        scratch.net_paid[row] = ZERO
    for row in range(rows):
        scratch.paid[row] = ZERO
    for history in range(len(carried.history)):
        source = carried.history[history, claim]
        plain = scratch.values[history]
        logged = scratch.values[FIRST_LOG + history]
        for row in range(rows):
            plain[row] = source[row]
        if layers.reads_log[history]:
            for row in range(rows):
                logged[row] = log(ONE + clip(source[row], _LEAST_HISTORY, _LARGEST_HISTORY))


@compiled
def _find_at_risk(
    layers: Layers, layer: int, carried: Carried, claim: int, scratch: Scratch, at_risk: AtRisk
) -> int:
    """List the rows that the layer applies to, and clear its outcome. Returns their number."""
    rows = carried.rows[claim]
    outcome = scratch.values[FIRST_OUTCOME + layer]
    for row in range(rows):
        outcome[row] = ZERO

    applies = scratch.applies
    starts_open = carried.open[claim]
    for_open = layers.for_open[layer]
    for_closed = layers.for_closed[layer]
    for row in range(rows):
        applies[row] = for_open if starts_open[row] else for_closed
    if layers.given[layer] != NO_LAYER:
        given = scratch.values[FIRST_OUTCOME + layers.given[layer]]
        for row in range(rows):
            applies[row] &= given[row] != ZERO
    if layers.unless[layer] != NO_LAYER:
        unless = scratch.values[FIRST_OUTCOME + layers.unless[layer]]
        for row in range(rows):
            applies[row] &= unless[row] == ZERO

    path = carried.path[claim]
    count = 0
    for row in range(rows):
        count += applies[row]
    if count == rows:
        for row in range(rows):
            at_risk.pair[row] = path[row] // 2
    elif count:
        _list_marked(applies, rows, at_risk.row)
        for at in range(count):
            at_risk.pair[at] = path[at_risk.row[at]] // 2
    return count


@compiled
def _list_marked(marks: np.ndarray, rows: int, listed: np.ndarray) -> int:
    """List the marked rows, and return their number."""
    count = 0
    for row in range(rows):
        # Always written, and kept only if it counts: faster than an unforeseeable `if`.
        listed[np.uint64(count)] = row
        count += marks[row]
    return count


@compiled
def _gather(source: np.ndarray, places: np.ndarray, count: int, gathered: np.ndarray) -> None:
    for at in range(count):
        gathered[at] = source[places[at]]


@compiled
def _errors_at_risk(
    predictors: Predictors,
    number: int,
    claim: int,
    count: int,
    scratch: Scratch,
    at_risk: AtRisk,
    errors_at_risk: np.ndarray,
) -> None:
    """The error of a layer's `eta`, or of a slope, on the rows at risk."""
    pairs = predictors.errors.shape[1]
    is_dense = _DENSE_FROM_ONE_IN * count > 2 * pairs
    total = scratch.errors if is_dense else errors_at_risk
    for place in range(pairs if is_dense else count):
        total[place] = ZERO
    for entry in range(predictors.first_entry[number], predictors.first_entry[number + 1]):
        value = predictors.entry_values[entry, claim]
        errors = predictors.errors[predictors.entry_positions[entry, claim]]
        if value and is_dense:
            for pair in range(pairs):
                total[pair] += value * errors[pair]
        elif value:
            for at in range(count):
                total[at] += value * errors[at_risk.pair[at]]
    if is_dense:
        _gather(total, at_risk.pair, count, errors_at_risk)


@compiled
def _predict(
    predictors: Predictors,
    slopes: Slopes,
    layer: int,
    claim: int,
    count: int,
    rows: int,
    scratch: Scratch,
    at_risk: AtRisk,
) -> None:
    """Fill in the rows' linear predictor and its error."""
    eta = at_risk.eta
    shift = at_risk.shift
    shared = predictors.eta[layer, claim]
    for at in range(count):
        eta[at] = shared
    _errors_at_risk(predictors, layer, claim, count, scratch, at_risk, shift)

    slope_error = at_risk.work[0]
    for term in range(slopes.first[layer], slopes.first[layer + 1]):
        x = scratch.values[slopes.source[term]]
        if count < rows:
            _gather(x, at_risk.row, count, at_risk.outcome)
            x = at_risk.outcome
        number = len(predictors.eta) + term
        _errors_at_risk(predictors, number, claim, count, scratch, at_risk, slope_error)
        slope = predictors.slope[term, claim]
        least = slopes.least[term]
        largest = slopes.largest[term]
        for at in range(count):
            held = clip(x[at], least, largest)
            eta[at] += slope * held
            shift[at] += slope_error[at] * held

    scale = predictors.scale[layer, claim]
    for at in range(count):
        shift[at] = clip(scale * shift[at], -_LARGEST_SHIFT, _LARGEST_SHIFT)


@compiled
def _draw(
    layers: Layers,
    predictors: Predictors,
    layer: int,
    claim: int,
    count: int,
    at_risk: AtRisk,
    rng: np.random.Generator,
) -> None:
    draw = layers.draw[layer]
    factor = predictors.factor[layer, claim]
    variance = predictors.variance[layer, claim]
    if draw == Draw.LOGIT:
        draw_logit(at_risk, count, factor, variance, rng)
    elif draw == Draw.CLOGLOG:
        draw_cloglog(at_risk, count, factor, variance, rng)
    elif draw == Draw.GAMMA:
        draw_gamma(at_risk, count, layers.dispersion[layer], layers.power[layer], rng)
    elif draw == Draw.LOG_NORMAL:
        draw_log_normal(at_risk, count, layers.dispersion[layer], rng)
    else:
        for at in range(count):
            at_risk.outcome[at] = factor


@compiled
def _record(
    layers: Layers,
    layer: int,
    count: int,
    rows: int,
    inflation: np.float32,
    scratch: Scratch,
    at_risk: AtRisk,
) -> None:
    """Keep a layer's outcome, and act on its role."""
    outcome = scratch.values[FIRST_OUTCOME + layer]
    if count == rows:
        for row in range(rows):
            outcome[row] = at_risk.outcome[row]
    else:
        for at in range(count):
            outcome[at_risk.row[at]] = at_risk.outcome[at]

    sign = layers.sign[layer]
    if layers.changes_status[layer]:
        for row in range(rows):
            scratch.ends_open[row] ^= outcome[row] != ZERO
    elif sign:
        for row in range(rows):
            scratch.net_paid[row] += sign * outcome[row]
        to_stated_prices = sign * inflation
        for row in range(rows):
            scratch.paid[row] += to_stated_prices * outcome[row]


@compiled
def _add_to_totals(totals: Totals, carried: Carried, claim: int, scratch: Scratch) -> None:
    group = totals.group[claim]
    money = totals.money[group]
    counts = totals.counts[group]
    path_of_row = carried.path[claim]
    starts_open = carried.open[claim]
    on_all_paths = 0.0
    for row in range(carried.rows[claim]):
        path = path_of_row[row]
        paid = scratch.paid[row]
        on_all_paths += paid
        money[path] += paid
        counts[path, 0] += paid > ZERO
        counts[path, 1] += starts_open[row]
        counts[path, 2] += scratch.ends_open[row]
    totals.by_claim[claim] = on_all_paths


@compiled
def _carry(layers: Layers, carried: Carried, claim: int, scratch: Scratch, at_risk: AtRisk) -> None:
    """Apply the rules of `history.BUILT_IN_HISTORY`, and keep the rows that have a future."""
    rows = carried.rows[claim]
    values = scratch.values
    net_paid = scratch.net_paid
    if len(carried.history):
        paid_to_date = values[PAID_TO_DATE]
        last_size = values[LAST_SIZE]
        payments_to_date = values[PAYMENTS_TO_DATE]
        for row in range(rows):
            paid_to_date[row] += net_paid[row]
        for row in range(rows):
            last_size[row] = net_paid[row] if net_paid[row] > ZERO else ZERO
        for row in range(rows):
            payments_to_date[row] += ONE if net_paid[row] > ZERO else ZERO

    if layers.closed_claims_move:
        is_open = carried.open[claim]
        for row in range(rows):
            is_open[row] = scratch.ends_open[row]
        for history in range(len(carried.history)):
            for row in range(rows):
                carried.history[history, claim, row] = values[history, row]
        return

    kept = _list_marked(scratch.ends_open, rows, at_risk.row)
    carried.rows[claim] = kept
    _gather(carried.path[claim], at_risk.row, kept, carried.path[claim])
    for history in range(len(carried.history)):
        _gather(values[history], at_risk.row, kept, carried.history[history, claim])
