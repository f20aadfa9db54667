"""One period of Algorithm 1 for many claims on many paths.

It takes a batch of claims on one path at a time. Their rows are those of the claims that something
can still happen to, so that each step is a short loop over arrays that stay in the cache.
"""

import numpy as np

from hirem_spark.methods.hierarchical.simulation.compiled.arrays import (
    BATCH,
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
# If more than one in this many claims is at risk, errors are worked out for the whole batch, and
# serve both paths of the pair. A judgement that bears on speed alone.
_DENSE_FROM_ONE_IN = 10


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
    claims = predictors.eta.shape[1]
    paths = carried.rows.shape[1]
    for batch in range((claims + BATCH - 1) // BATCH):
        first = batch * BATCH
        last = min(first + BATCH, claims)
        for path in range(paths):
            rows = _start_period(layers, carried, scratch, batch, path, last - first)
            claim_of_row = carried.claim[batch, path]
            starts_open = carried.open[batch, path]
            for layer in range(len(layers.draw)):
                count = _find_at_risk(
                    layers, layer, rows, starts_open, claim_of_row, scratch, at_risk
                )
                if count:
                    place = (first, last, path // 2)
                    _predict(
                        predictors, slopes, layers, layer, place, count, rows, scratch, at_risk
                    )
                    _draw(layers, layer, count, at_risk, rng)
                    _record(
                        layers, layer, count, rows, predictors.inflation[layer], scratch, at_risk
                    )
            _add_to_totals(totals, first, path, rows, claim_of_row, starts_open, scratch)
            _carry(layers, carried, scratch, batch, path, rows)


@compiled
def _start_period(
    layers: Layers, carried: Carried, scratch: Scratch, batch: int, path: int, claims: int
) -> int:
    """Give the rows their history, and return how many there are. `claims` are still developing."""
    rows = carried.rows[batch, path]
    while rows and carried.claim[batch, path, rows - 1] >= claims:
        rows -= 1
    if path % 2 == 0:
        for number in range(len(scratch.has_errors)):
            scratch.has_errors[number] = False

    starts_open = carried.open[batch, path]
    for row in range(rows):
        scratch.ends_open[row] = starts_open[row]
    for row in range(rows):
        scratch.net_paid[row] = ZERO
    for row in range(rows):
        scratch.paid[row] = ZERO
    for history in range(len(carried.history)):
        source = carried.history[history, batch, path]
        plain = scratch.values[history]
        logged = scratch.values[FIRST_LOG + history]
        for row in range(rows):
            plain[row] = source[row]
        if layers.reads_log[history]:
            for row in range(rows):
                logged[row] = log(ONE + clip(source[row], _LEAST_HISTORY, _LARGEST_HISTORY))
    return rows


@compiled
def _find_at_risk(
    layers: Layers,
    layer: int,
    rows: int,
    starts_open: np.ndarray,
    claim_of_row: np.ndarray,
    scratch: Scratch,
    at_risk: AtRisk,
) -> int:
    """List the rows that the layer applies to, and clear its outcome. Returns their number."""
    outcome = scratch.values[FIRST_OUTCOME + layer]
    for row in range(rows):
        outcome[row] = ZERO

    applies = scratch.applies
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

    count = 0
    for row in range(rows):
        count += applies[row]
    if count == rows:
        for row in range(rows):
            scratch.claim_at_risk[row] = claim_of_row[row]
    elif count:
        at = 0
        for row in range(rows):
            # Always written, and kept only if it counts: faster than an unforeseeable `if`.
            at_risk.row[np.uint64(at)] = row
            scratch.claim_at_risk[np.uint64(at)] = claim_of_row[row]
            at += applies[row]
    return count


@compiled
def _gather(source: np.ndarray, places: np.ndarray, count: int, gathered: np.ndarray) -> None:
    for at in range(count):
        gathered[at] = source[places[at]]


@compiled
def _errors_at_risk(
    predictors: Predictors,
    number: int,
    place: tuple[int, int, int],
    count: int,
    scratch: Scratch,
    errors_at_risk: np.ndarray,
) -> None:
    """The error of a layer's `eta`, or of a slope, on the rows at risk."""
    first, last, pair = place
    errors = predictors.errors[pair]
    claim = scratch.claim_at_risk
    entries = range(predictors.first_entry[number], predictors.first_entry[number + 1])
    if not scratch.has_errors[number] and _DENSE_FROM_ONE_IN * count < last - first:
        for at in range(count):
            errors_at_risk[at] = ZERO
        for entry in entries:
            values = predictors.entry_values[entry, first:last]
            positions = predictors.entry_positions[entry, first:last]
            for at in range(count):
                errors_at_risk[at] += values[claim[at]] * errors[positions[claim[at]]]
        return

    by_claim = scratch.errors[number]
    if not scratch.has_errors[number]:
        scratch.has_errors[number] = True
        for one in range(last - first):
            by_claim[one] = ZERO
        for entry in entries:
            values = predictors.entry_values[entry, first:last]
            positions = predictors.entry_positions[entry, first:last]
            if predictors.has_one_position[entry]:
                error = errors[positions[0]]
                for one in range(last - first):
                    by_claim[one] += values[one] * error
            else:
                for one in range(last - first):
                    by_claim[one] += values[one] * errors[positions[one]]
    _gather(by_claim, claim, count, errors_at_risk)


@compiled
def _predict(
    predictors: Predictors,
    slopes: Slopes,
    layers: Layers,
    layer: int,
    place: tuple[int, int, int],
    count: int,
    rows: int,
    scratch: Scratch,
    at_risk: AtRisk,
) -> None:
    """Fill in the rows' linear predictor and its error. `place` is the batch's claims and pair."""
    first, last, pair = place
    claim = scratch.claim_at_risk
    eta = at_risk.eta
    shift = at_risk.shift
    # These two are free until the end.
    slope = at_risk.factor
    slope_error = at_risk.variance
    _gather(predictors.eta[layer, first:last], claim, count, eta)
    _errors_at_risk(predictors, layer, place, count, scratch, shift)

    for term in range(slopes.first[layer], slopes.first[layer + 1]):
        x = scratch.values[slopes.source[term]]
        if count < rows:
            _gather(x, at_risk.row, count, at_risk.outcome)
            x = at_risk.outcome
        number = len(layers.draw) + term
        least = slopes.least[term]
        largest = slopes.largest[term]
        if slopes.differs_by_claim[term]:
            _gather(predictors.slope[term, first:last], claim, count, slope)
            _errors_at_risk(predictors, number, place, count, scratch, slope_error)
            for at in range(count):
                eta[at] += slope[at] * clip(x[at], least, largest)
            for at in range(count):
                shift[at] += slope_error[at] * clip(x[at], least, largest)
        else:
            one_slope = predictors.slope[term, 0]
            its_error = _error_of_first_claim(predictors, number, pair)
            for at in range(count):
                held = clip(x[at], least, largest)
                eta[at] += one_slope * held
                shift[at] += its_error * held

    if predictors.is_scaled[layer]:
        scale = predictors.scale[layer, first:last]
        for at in range(count):
            shift[at] *= scale[claim[at]]
    for at in range(count):
        shift[at] = clip(shift[at], -_LARGEST_SHIFT, _LARGEST_SHIFT)
    if layers.draw[layer] < Draw.GAMMA:
        _gather(predictors.factor[layer, first:last], claim, count, at_risk.factor)
        _gather(predictors.variance[layer, first:last], claim, count, at_risk.variance)


@compiled
def _error_of_first_claim(predictors: Predictors, number: int, pair: int) -> np.float32:
    error = ZERO
    for entry in range(predictors.first_entry[number], predictors.first_entry[number + 1]):
        position = predictors.entry_positions[entry, 0]
        error += predictors.entry_values[entry, 0] * predictors.errors[pair, position]
    return error


@compiled
def _draw(
    layers: Layers, layer: int, count: int, at_risk: AtRisk, rng: np.random.Generator
) -> None:
    draw = layers.draw[layer]
    if draw == Draw.LOGIT:
        draw_logit(at_risk, count, rng)
    elif draw == Draw.CLOGLOG:
        draw_cloglog(at_risk, count, rng)
    elif draw == Draw.GAMMA:
        draw_gamma(at_risk, count, layers.dispersion[layer], layers.power[layer], rng)
    elif draw == Draw.LOG_NORMAL:
        draw_log_normal(at_risk, count, layers.dispersion[layer], rng)
    else:
        for at in range(count):
            at_risk.outcome[at] = at_risk.factor[at]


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
def _add_to_totals(
    totals: Totals,
    first: int,
    path: int,
    rows: int,
    claim_of_row: np.ndarray,
    starts_open: np.ndarray,
    scratch: Scratch,
) -> None:
    paid = scratch.paid
    by_claim = totals.by_claim[first:]
    for row in range(rows):
        by_claim[claim_of_row[row]] += paid[row]

    # The claims of a group are next to each other.
    start = 0
    while start < rows:
        group = totals.group[first + claim_of_row[start]]
        end_of_group = totals.end_of_group[group] - first
        end = start
        money = 0.0
        while end < rows and claim_of_row[end] < end_of_group:
            money += paid[end]
            end += 1
        totals.money[group, path] += money
        totals.payments[group, path] += _count_positive(paid[start:end])
        totals.open_at_start[group, path] += _count_positive(starts_open[start:end])
        totals.open_at_end[group, path] += _count_positive(scratch.ends_open[start:end])
        start = end


@compiled
def _count_positive(values: np.ndarray) -> int:
    count = 0
    for at in range(len(values)):
        count += values[at] > 0
    return count


@compiled
def _carry(
    layers: Layers, carried: Carried, scratch: Scratch, batch: int, path: int, rows: int
) -> None:
    """Apply the rules of `history.BUILT_IN_HISTORY`, and keep the rows that have a future."""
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

    claim = carried.claim[batch, path]
    is_open = carried.open[batch, path]
    if layers.closed_claims_move:
        kept = rows
        for row in range(rows):
            is_open[row] = scratch.ends_open[row]
    else:
        kept = 0
        for row in range(rows):
            scratch.claim_at_risk[np.uint64(kept)] = row
            claim[np.uint64(kept)] = claim[row]
            kept += scratch.ends_open[row]
    carried.rows[batch, path] = kept

    for history in range(len(carried.history)):
        source = values[history]
        target = carried.history[history, batch, path]
        if layers.closed_claims_move:
            for row in range(rows):
                target[row] = source[row]
        else:
            _gather(source, scratch.claim_at_risk, kept, target)
