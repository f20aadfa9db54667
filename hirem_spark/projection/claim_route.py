"""Algorithm 1 of the paper, claim by claim, vectorised over claims and paths in blocks of bounded size."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hirem_spark.development.history import History, Rows
from hirem_spark.fitting.cells import applies
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import Column
from hirem_spark.projection.draws import Draws
from hirem_spark.projection.outlook import COST, EXPECTED, Outlook
from hirem_spark.projection.tally import Tally
from hirem_spark.projection.valuation import ceded

# Claims times paths in one block.
BLOCK = 250_000


@dataclass(frozen=True)
class Simulation:
    """What both routes need to draw a block of paths."""

    layers: Sequence[FittedLayer]
    outlook: Outlook
    draws: Draws
    paths: int
    rng: np.random.Generator
    # Per path, the unreported claims over their expected number.
    count_factor: np.ndarray | None = None

    @property
    def closed_claims_move(self) -> bool:
        return any(layer.spec.rows != "open" for layer in self.layers)

    def layers_at(self, step: int) -> Sequence[FittedLayer]:
        if step or self.count_factor is None:
            return self.layers
        return [layer.first_period or layer for layer in self.layers]

    def arrivals(self, expected: np.ndarray, paths: slice = slice(None)) -> np.ndarray:
        """The unreported claims of each state and path."""
        assert self.count_factor is not None
        return self.rng.poisson(np.outer(expected, self.count_factor[paths])).astype(np.int32)


class Period(NamedTuple):
    """One future period of a block: a row per claim and path that something can still happen to."""

    step: int
    claim: np.ndarray
    path: np.ndarray
    rows: Rows
    open_after: np.ndarray
    # The net payment at the stated inflation.
    paid: np.ndarray


def _draw(simulation: Simulation, layer: FittedLayer, rows: Rows, path: np.ndarray) -> np.ndarray:
    assert rows.index is not None
    drawn = np.flatnonzero(applies(layer.spec, rows))
    if len(drawn) < len(path):
        rows = Rows(
            rows.fixed,
            rows.index[drawn],
            {name: rows.moving[name][drawn] for name in layer.inputs if name in rows.moving},
        )
    outcome = np.zeros(len(path), np.int8 if layer.spec.family == "binomial" else float)
    if len(drawn):
        mean = simulation.draws.prediction(layer, rows, len(drawn)).on(slice(None), path[drawn])
        family, dispersion = layer.noise
        outcome[drawn] = family.draw(mean, dispersion, simulation.rng)
    return outcome


def algorithm_1(simulation: Simulation, histories: Sequence[History], states: Mapping[str, Column]) -> Iterator[Period]:
    """For each future period, for each layer in order: predict, correct the bias, draw."""
    outlook, paths, steps = simulation.outlook, simulation.paths, simulation.outlook.steps_of(states)
    claims = np.flatnonzero((steps > 0) & (simulation.closed_claims_move | (states["open"] == 1)))
    claims = claims[np.argsort(-steps[claims], kind="stable")]
    load = np.cumsum(states.get(EXPECTED, np.ones(len(steps)))[claims]) * paths // BLOCK
    for block in np.split(claims, np.flatnonzero(np.diff(load)) + 1):
        fixed = {name: values[block] for name, values in states.items()}
        copies = simulation.arrivals(fixed[EXPECTED]).ravel() if EXPECTED in fixed else 1
        claim, path = np.divmod(np.repeat(np.arange(len(block) * paths), copies), paths)
        carried = {history.name: fixed.pop(history.name)[claim].astype(float) for history in histories}
        carried["open"] = fixed.pop("open")[claim] == 1
        carried |= {COST: fixed.pop(COST)[claim]} if COST in fixed else {}
        for step in range(steps[block].max(initial=0)):
            developing = int((steps[block] > step).sum())
            kept = np.flatnonzero((claim < developing) & (simulation.closed_claims_move | carried["open"]))
            if not len(kept):
                break
            claim, path = claim[kept], path[kept]
            moving = {name: values[kept] for name, values in carried.items()}
            rows = Rows(outlook.covariates(fixed, step, developing), claim, moving)
            net_paid, paid, open_after = np.zeros(len(claim)), np.zeros(len(claim)), moving["open"].copy()
            for layer in simulation.layers_at(step):
                outcome = moving[layer.spec.name] = _draw(simulation, layer, rows, path)
                if layer.spec.sign:
                    net_paid += layer.spec.sign * outcome
                    paid += layer.spec.sign * outlook.inflated(outcome, layer, rows)
                elif layer.spec.role in ("closes", "reopens"):
                    open_after[outcome != 0] = layer.spec.role == "reopens"
            moving["net_paid"] = net_paid
            yield Period(step, block[claim], path, rows, open_after, paid)
            carried = {history.name: history.next(rows) for history in histories} | {"open": open_after}
            carried |= {COST: moving[COST] + paid} if COST in moving else {}
            if "case_reserve" in carried:
                carried["case_reserve"] = carried["case_reserve"] * open_after


def simulate_claims(
    simulation: Simulation, histories: Sequence[History], states: Mapping[str, Column], tally: Tally
) -> None:
    paths = simulation.paths
    for step, claim, path, rows, open_after, net_paid in algorithm_1(simulation, histories, states):
        group = tally.group[claim]
        groups = np.arange(group.min(), group.max() + 1)
        cell = (group - groups[0]) * paths + path
        amounts = {"money": net_paid, "payments": net_paid > 0, "open_claims": rows["open"], "open_after": open_after}
        if treaty := simulation.outlook.reinsurance:
            amounts["ceded"] = ceded(treaty, rows[COST], net_paid)
        for quantity, values in (amounts | ({"ibnr_claims": None} if tally.unreported and not step else {})).items():
            tally.add(quantity, step, groups, np.bincount(cell, values, len(groups) * paths).reshape(-1, paths))
        starts = np.flatnonzero(np.diff(claim, prepend=-1))
        tally.by_claim[claim[starts]] += np.add.reduceat(net_paid, starts)
