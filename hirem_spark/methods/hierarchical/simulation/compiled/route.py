"""The route claim by claim, through the compiled kernel: for large tasks with reported claims."""

from collections.abc import Collection, Mapping

import numpy as np

from hirem_spark.frames import Column
from hirem_spark.inputs.columns import HISTORY
from hirem_spark.methods.hierarchical.simulation.claim_blocks import claims_with_a_future
from hirem_spark.methods.hierarchical.simulation.compiled.arrays import (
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
# The most claims in one block, and the most times paths if they carry a history. Judgements that
# bound a task's memory.
_MOST_CLAIMS = 16_000
_MOST_HISTORIES = 5_000_000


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
    at_once = min(_MOST_CLAIMS, _MOST_HISTORIES // simulation.paths) if carried else _MOST_CLAIMS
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
    scratch = Scratch.of(compiled.layers, paths)
    at_risk = AtRisk.of(paths)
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

        payments, open_at_start, open_at_end = np.moveaxis(totals.counts, -1, 0)
        sums.add_step(step, groups, StepSums(payments, open_at_start, open_at_end, totals.money))
        sums.by_claim[members[:developing]] += totals.by_claim


def _at_the_start(states: dict[str, Column], histories: Collection[str], paths: int) -> Carried:
    claims = len(states["open"])
    history = np.zeros((len(HISTORY) if histories else 0, claims, paths), np.float32)
    for name in histories:
        history[HISTORY.index(name)] = states[name][:, None]
    return Carried(
        rows=np.full(claims, paths, np.int64),
        path=np.tile(np.arange(paths, dtype=np.uint16), (claims, 1)),
        open=np.repeat(states["open"][:, None] == 1, paths, axis=1),
        history=history,
    )


def _typical_history(
    carried: Carried, before: dict[str, np.ndarray], claims: int
) -> dict[str, np.ndarray]:
    """For each of the first `claims`, its history on the first path, where it last moved there."""
    moves = (carried.rows[:claims] > 0) & (carried.path[:claims, 0] == 0)
    return {
        name: np.where(moves, carried.history[HISTORY.index(name), :claims, 0], values[:claims])
        for name, values in before.items()
    }


def _no_totals(group: np.ndarray, paths: int) -> Totals:
    groups = group.max() + 1
    return Totals(
        group=group.astype(np.int64),
        by_claim=np.zeros(len(group)),
        money=np.zeros((groups, paths)),
        counts=np.zeros((groups, paths, 3), np.int32),
    )
