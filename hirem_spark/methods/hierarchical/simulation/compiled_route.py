"""The route claim by claim, through the compiled kernel: for large tasks with reported claims."""

from collections.abc import Collection, Mapping

import numpy as np

from hirem_spark.frames import Column
from hirem_spark.inputs.columns import HISTORY
from hirem_spark.methods.hierarchical.simulation.claim_blocks import claims_with_a_future
from hirem_spark.methods.hierarchical.simulation.compiled_layers import CompiledLayers
from hirem_spark.methods.hierarchical.simulation.kernel_types import Carried, Totals
from hirem_spark.methods.hierarchical.simulation.outlook import COST
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums, StepSums
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.valuation.treaty import ceded

# From this many claim-periods times paths on, the kernel saves more time than loading it takes. A
# judgement that bears on speed alone.
LEAST_WORK = 1_000_000
# The most claims times paths in one block, and the most claims. Judgements that bound a task's
# memory.
_BLOCK = 2_000_000
_MOST_CLAIMS = 20_000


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
    at_once = int(np.clip(_BLOCK // simulation.paths, 1, _MOST_CLAIMS))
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
    from hirem_spark.methods.hierarchical.simulation.kernel import draw_period

    outlook = simulation.outlook
    paths = simulation.paths
    carried = _at_the_start(states, histories, paths)
    treaty = outlook.reinsurance
    if treaty:
        cost = np.repeat(states[COST][:, None], paths, axis=1)
    steps = sums.steps[members]

    for step in range(steps[0]):
        developing = int((steps > step).sum())
        covariates = outlook.covariates(states, step, developing)
        typical = {name: carried.history[HISTORY.index(name), :developing, 0] for name in histories}
        predictors = compiled.predictors(covariates, typical)
        groups, group_of_claim = np.unique(sums.group[members[:developing]], return_inverse=True)
        totals = _no_totals(group_of_claim, len(groups), paths, by_claim_and_path=bool(treaty))
        draw_period(compiled.layers, predictors, compiled.slopes, carried, totals, simulation.rng)

        by_group = StepSums(totals.payments, totals.open_at_start, totals.open_at_end, totals.money)
        sums.add_step(step, groups, by_group)
        sums.by_claim[members[:developing]] += totals.by_claim
        if treaty:
            recovered = ceded(treaty, cost[:developing], totals.paid)
            cost[:developing] += totals.paid
            in_group = group_of_claim == np.arange(len(groups))[:, None]
            sums.add_ceded(step, groups, in_group @ recovered)


def _at_the_start(states: dict[str, Column], histories: Collection[str], paths: int) -> Carried:
    claims = len(states["open"])
    is_open = np.repeat(states["open"][:, None] == 1, paths, axis=1)
    history = np.zeros((len(HISTORY) if histories else 0, claims, paths), np.float32)
    for name in histories:
        history[HISTORY.index(name)] = states[name][:, None]
    return Carried(is_open, history)


def _no_totals(group: np.ndarray, groups: int, paths: int, by_claim_and_path: bool) -> Totals:
    return Totals(
        group=group.astype(np.int64),
        by_claim=np.zeros(len(group)),
        money=np.zeros((groups, paths)),
        payments=np.zeros((groups, paths), np.int32),
        open_at_start=np.zeros((groups, paths), np.int32),
        open_at_end=np.zeros((groups, paths), np.int32),
        paid=np.zeros((len(group) if by_claim_and_path else 0, paths)),
    )
