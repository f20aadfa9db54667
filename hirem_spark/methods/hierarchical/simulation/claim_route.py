"""The route claim by claim: run Algorithm 1, and add up each period by group and path."""

from collections.abc import Mapping, Sequence

import numpy as np

from hirem_spark.development.history import History
from hirem_spark.frames import Column, starts_of_runs
from hirem_spark.methods.hierarchical.simulation.algorithm_1 import algorithm_1
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums, StepSums
from hirem_spark.methods.hierarchical.simulation.period import Period
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation

# Three facts about a row are the bits of one number, so that one pass counts them all.
_PAYS = 1
_STARTS_OPEN = 2
_ENDS_OPEN = 4
_COMBINATIONS = 8
# [combination, fact]: 1 where the combination has the fact.
_FACTS = np.sign(np.arange(_COMBINATIONS)[:, None] & [_PAYS, _STARTS_OPEN, _ENDS_OPEN]).astype(
    float
)


def simulate_claims(
    simulation: Simulation,
    histories: Sequence[History],
    states: Mapping[str, Column],
    sums: PathSums,
) -> None:
    """Draw every claim on every path, and add the results to `sums`."""
    for period in algorithm_1(simulation, histories, states):
        _add_period(simulation, period, sums)


def _add_period(simulation: Simulation, period: Period, sums: PathSums) -> None:
    paths = simulation.paths
    claim_of_row = period.claim
    first_rows = np.flatnonzero(starts_of_runs(claim_of_row))
    rows_per_claim = np.diff(first_rows, append=len(claim_of_row))
    claims = claim_of_row[first_rows]

    # A cell is a group on a path.
    group_of_claim = sums.group[claims]
    groups = np.arange(group_of_claim.min(), group_of_claim.max() + 1)
    first_cell_of_claim = (group_of_claim - groups[0]) * paths
    cell = np.repeat(first_cell_of_claim, rows_per_claim) + period.path
    cells = len(groups) * paths

    counts = _count_combinations(period, cell, cells)
    payments, open_at_start, open_at_end = (counts @ _FACTS).T
    step_sums = StepSums(
        payments=payments.reshape(-1, paths),
        open_at_start=open_at_start.reshape(-1, paths),
        open_at_end=open_at_end.reshape(-1, paths),
        money=np.bincount(cell, period.paid, cells).reshape(-1, paths),
    )
    sums.add_step(period.step, groups, step_sums)

    if sums.unreported and period.step == 0:
        sums.add_arrivals(groups, counts.sum(axis=1).reshape(-1, paths))
    sums.by_claim[claims] += np.add.reduceat(period.paid, first_rows)


def _count_combinations(period: Period, cell: np.ndarray, cells: int) -> np.ndarray:
    """The number of rows [cell, combination of facts]."""
    combination = (
        (period.paid > 0).view(np.int8)
        + _STARTS_OPEN * period.rows["open"].view(np.int8)
        + _ENDS_OPEN * period.open_after.view(np.int8)
    )
    counts = np.bincount(cell * _COMBINATIONS + combination, minlength=cells * _COMBINATIONS)
    return counts.reshape(cells, _COMBINATIONS)
