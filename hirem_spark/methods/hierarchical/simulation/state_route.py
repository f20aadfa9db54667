"""The route state by state: Algorithm 1 for claims that can move together.

Claims with the same covariates and status are exchangeable. A binomial draw splits them at each
yes-or-no layer, and one draw gives the sum of their payments, which has the distribution that
drawing claim by claim would. Splitting by the probabilities instead of by draws gives the exact
expectation.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column, group_codes, starts_of_runs
from hirem_spark.methods.hierarchical.simulation.claim_blocks import claims_with_a_future
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums, StepSums
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.methods.hierarchical.simulation.state_totals import (
    DrawnTotals,
    ExpectedTotals,
    Totals,
)
from hirem_spark.methods.hierarchical.simulation.state_walk import PAYMENT_COUNT, StateWalk

# States times steps whose predictions are held at once. A judgement that bounds a task's memory.
_MEANS_HELD = 50_000
# States times paths that are drawn at once. A judgement that bounds a task's memory.
_DRAWN_AT_ONCE = 200_000
# These move on from their exact value, so two claims in one bin of them may part later.
_MOVING_COVARIATES = ("claim_age", "clock_age", PAYMENT_COUNT)


def claims_per_state(
    simulation: Simulation, claims: Mapping[str, Column], group: np.ndarray
) -> float:
    """How many of the claims that have a future move together, on average."""
    moving, _, member = _number_states(simulation, claims, group)
    return len(moving) / max(len(member), 1)


def project_states(
    simulation: Simulation, claims: Mapping[str, Column], expected: PathSums, drawn: PathSums | None
) -> None:
    """Add the exact expectation to `expected`, as a single path, and the paths to `drawn`.

    Both use the same predictions.
    """
    moving, state_of_claim, member = _number_states(simulation, claims, expected.group)
    # Per state.
    arrivals = claims[EXPECTED][moving] if EXPECTED in claims else None
    sizes = np.bincount(state_of_claim, arrivals, len(member))
    steps = expected.steps[member]
    is_open = claims["open"][member]
    reserves = np.zeros(len(member))

    statuses = (True, False) if simulation.closed_claims_move else (True,)
    for starts_open in statuses:
        for block in _blocks(steps, is_open == starts_open):
            members = member[block]
            states = {name: values[members] for name, values in claims.items() if name != "open"}
            walk = StateWalk(simulation, states, steps[block], starts_open)
            groups = expected.group[members]
            start = sizes[block, None].astype(float)
            reserves[block] = _add_walk(expected, walk, groups, start, ExpectedTotals())
            if drawn is not None:
                _add_paths(drawn, walk, groups, sizes[block])
    expected.by_claim[moving] = (reserves / sizes)[state_of_claim]


def _number_states(
    simulation: Simulation, claims: Mapping[str, Column], group: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The claims that have a future, the state of each, and one claim of each state.

    States are in the order of the groups.
    """
    moving = claims_with_a_future(simulation, claims)
    theirs = {name: values[moving] for name, values in claims.items()}
    keys = [group[moving], theirs["open"]]
    for layer in (*simulation.layers_at(0), *simulation.layers_at(1)):
        if not layer.learner:
            continue
        keys.extend(layer.prepared(theirs).values())
        for name in (layer.spec.exposure, layer.spec.offset):
            if name and name in theirs:
                keys.append(theirs[name])
        for name in _MOVING_COVARIATES:
            if name in layer.inputs:
                keys.append(theirs[name])
    if "clock_cohort" in theirs:
        keys.append(theirs["clock_cohort"])
    # Layers share most of their columns.
    distinct = {id(key): key for key in keys}
    state_of_claim, member = group_codes(list(distinct.values()), len(moving))
    return moving, state_of_claim, moving[member]


def _blocks(steps: np.ndarray, chosen: np.ndarray) -> Iterator[np.ndarray]:
    """The chosen states, as many at a time as predictions can be held for."""
    states = np.flatnonzero(chosen)
    at_once = max(_MEANS_HELD // steps.max(initial=1), 1)
    for first in range(0, len(states), at_once):
        yield states[first : first + at_once]


def _add_paths(drawn: PathSums, walk: StateWalk, groups: np.ndarray, sizes: np.ndarray) -> None:
    """Draw all the paths of some states, a batch of paths at a time."""
    simulation = walk.simulation
    at_once = max(_DRAWN_AT_ONCE // len(sizes), 1)
    for first in range(0, simulation.paths, at_once):
        paths = slice(first, min(first + at_once, simulation.paths))
        if drawn.unreported:
            start = simulation.arrivals(sizes, paths)
            most_claims = start.max(axis=1)
        else:
            start = np.repeat(sizes[:, None], paths.stop - first, axis=1).astype(np.int32)
            most_claims = sizes
        totals = DrawnTotals(simulation.rng, first, seats=np.maximum(most_claims, 1))
        _add_walk(drawn, walk, groups, start, totals, paths)


def _add_walk(
    sums: PathSums,
    walk: StateWalk,
    groups: np.ndarray,
    start: np.ndarray,
    totals: Totals,
    paths: slice = slice(None),
) -> np.ndarray:
    """Walk the claims `start` [state, path] to their end, and add what happens to `sums`.

    Returns each state's reserve on the first path.
    """
    group_starts = np.flatnonzero(starts_of_runs(groups))
    if sums.unreported:
        sums.add_arrivals(groups[group_starts], np.add.reduceat(start, group_starts), paths)

    reserves = np.zeros(len(start))
    for step, by_state in enumerate(walk.run(start, totals)):
        developing = len(by_state.money)
        reserves[:developing] += by_state.money[:, 0]
        starts = group_starts[group_starts < developing]
        by_group = StepSums(
            payments=_sum_by_group(by_state.payments, starts),
            open_at_start=_sum_by_group(by_state.open_at_start, starts),
            open_at_end=_sum_by_group(by_state.open_at_end, starts),
            money=_sum_by_group(by_state.money, starts),
        )
        sums.add_step(step, groups[starts], by_group, paths)
    return reserves


def _sum_by_group(values: np.ndarray, group_starts: np.ndarray) -> np.ndarray:
    """From [state, path] to [group, path]."""
    groups = np.split(values, group_starts[1:])
    return np.array([states.sum(axis=0) for states in groups])
