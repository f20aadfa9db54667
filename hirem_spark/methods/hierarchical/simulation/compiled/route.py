"""The route claim by claim, through the compiled kernel: for large tasks with reported claims."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from hirem_spark.frames import Column
from hirem_spark.inputs.columns import HISTORY
from hirem_spark.methods.hierarchical.simulation.claim_blocks import claims_with_a_future
from hirem_spark.methods.hierarchical.simulation.compiled.arrays import (
    BATCH,
    AtRisk,
    Carried,
    Scratch,
    Totals,
)
from hirem_spark.methods.hierarchical.simulation.compiled.layers import CompiledLayers
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums, StepSums
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation

# From this many claim-periods times paths on, the kernel saves more time than loading it takes. A
# judgement that bears on speed alone.
LEAST_WORK = 1_000_000
# The most claims times paths in one block, and the most batches. Judgements that bound a task's
# memory.
_BLOCK = 5_000_000
_MOST_BATCHES = 16


def is_worth_compiling(simulation: Simulation, states: Mapping[str, Column]) -> bool:
    """Whether the task is large enough."""
    steps = simulation.outlook.steps_of(states)
    claim_periods = steps[claims_with_a_future(simulation, states)].sum()
    return bool(claim_periods * simulation.paths >= LEAST_WORK)


def simulate_compiled(
    simulation: Simulation, carried: Collection[str], states: Mapping[str, Column], sums: PathSums
) -> None:
    """Draw every claim on every path, and add the results to `sums`.

    `carried` names the history covariates that the layers read.
    """
    compiled = CompiledLayers(simulation)
    claims = claims_with_a_future(simulation, states)
    # Groups are numbered by their steps to go, so those stay in order.
    claims = claims[np.argsort(sums.group[claims], kind="stable")]
    at_once = BATCH * int(np.clip(_BLOCK // (BATCH * simulation.paths), 1, _MOST_BATCHES))
    for first in range(0, len(claims), at_once):
        members = claims[first : first + at_once]
        block = {name: values[members] for name, values in states.items()}
        _simulate_block(simulation, compiled, carried, block, members, sums)


def _simulate_block(
    simulation: Simulation,
    compiled: CompiledLayers,
    histories: Collection[str],
    states: dict[str, Column],
    members: np.ndarray,
    sums: PathSums,
) -> None:
    # Imported here because numba is slow to load, and small tasks do without it.
    from hirem_spark.methods.hierarchical.simulation.compiled.cache import draw_period

    outlook = simulation.outlook
    paths = simulation.paths
    carried = _at_the_start(states, histories, paths)
    scratch = Scratch.of(compiled.layers, compiled.slopes)
    at_risk = AtRisk.empty()
    steps = sums.steps[members]
    typical = {name: states[name].astype(float) for name in histories}

    for step in range(steps[0]):
        developing = int((steps > step).sum())
        covariates = outlook.covariates(states, step, developing)
        typical = _typical_history(carried, typical, developing)
        predictors = compiled.predictors(covariates, typical)
        groups, group_of_claim = np.unique(sums.group[members[:developing]], return_inverse=True)
        totals = _no_totals(group_of_claim, paths)
        draw_period(
            compiled.layers,
            predictors,
            compiled.slopes,
            carried,
            totals,
            scratch,
            at_risk,
            simulation.rng,
        )

        by_group = StepSums(totals.payments, totals.open_at_start, totals.open_at_end, totals.money)
        sums.add_step(step, groups, by_group)
        sums.by_claim[members[:developing]] += totals.by_claim


def _at_the_start(states: dict[str, Column], histories: Collection[str], paths: int) -> Carried:
    claims = len(states["open"])
    batches = math.ceil(claims / BATCH)

    def on_every_path(by_claim: np.ndarray) -> np.ndarray:
        padded = np.pad(by_claim, (0, batches * BATCH - claims))
        return np.broadcast_to(padded.reshape(batches, 1, BATCH), (batches, paths, BATCH))

    history = np.zeros((len(HISTORY) if histories else 0, batches, paths, BATCH), np.float32)
    for name in histories:
        history[HISTORY.index(name)] = on_every_path(states[name])
    place_in_batch = (np.arange(claims) % BATCH).astype(np.uint16)
    rows = np.bincount(np.arange(claims) // BATCH).astype(np.int64)
    return Carried(
        rows=np.repeat(rows[:, None], paths, axis=1),
        claim=on_every_path(place_in_batch).copy(),
        open=on_every_path(states["open"] == 1).copy(),
        history=history,
    )


def _typical_history(
    carried: Carried, before: dict[str, np.ndarray], claims: int
) -> dict[str, np.ndarray]:
    """For each of the first `claims`, its history on the first path, where it last moved there."""
    batch, row = np.nonzero(np.arange(BATCH) < carried.rows[:, :1])
    claim = batch * BATCH + carried.claim[batch, 0, row]
    developing = claim < claims
    typical = {}
    for name, values in before.items():
        on_first_path = carried.history[HISTORY.index(name), batch, 0, row]
        typical[name] = values[:claims].copy()
        typical[name][claim[developing]] = on_first_path[developing]
    return typical


def _no_totals(group: np.ndarray, paths: int) -> Totals:
    claims_per_group = np.bincount(group)
    shape = (len(claims_per_group), paths)
    return Totals(
        group=group.astype(np.int64),
        by_claim=np.zeros(len(group)),
        end_of_group=np.cumsum(claims_per_group, dtype=np.int64),
        money=np.zeros(shape),
        payments=np.zeros(shape, np.int32),
        open_at_start=np.zeros(shape, np.int32),
        open_at_end=np.zeros(shape, np.int32),
    )
