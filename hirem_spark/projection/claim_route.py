"""Algorithm 1 of the paper, claim by claim, vectorised over claims and paths in blocks of bounded size."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hirem_spark.development.history import History, Rows
from hirem_spark.fitting.cells import applies
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import Column
from hirem_spark.projection.outlook import Outlook, Tally

# Claims times paths in one block.
BLOCK = 250_000


class Period(NamedTuple):
    """One future period of a block: a row per claim and path that something can still happen to."""

    step: int
    claim: np.ndarray
    path: np.ndarray
    rows: Rows
    open_after: np.ndarray


def _draw(layer: FittedLayer, rows: Rows, rng: np.random.Generator) -> np.ndarray:
    assert rows.index is not None
    active = applies(layer.spec, rows)
    if active.all():
        return layer.family.draw(layer.mean(rows, len(active)), layer.dispersion, rng)
    drawn = np.flatnonzero(active)
    moving = {name: rows.moving[name][drawn] for name in layer.inputs if name in rows.moving}
    outcome = np.zeros(len(active))
    outcome[drawn] = layer.family.draw(
        layer.mean(Rows(rows.fixed, rows.index[drawn], moving), len(drawn)), layer.dispersion, rng
    )
    return outcome


def algorithm_1(
    layers: Sequence[FittedLayer],
    histories: Sequence[History],
    states: Mapping[str, Column],
    outlook: Outlook,
    paths: int,
    rng: np.random.Generator,
) -> Iterator[Period]:
    """For each future period, for each layer in order: predict, correct the bias, draw."""
    closed_claims_move = any(layer.spec.rows != "open" for layer in layers)
    claims = np.flatnonzero((states["dev"] <= outlook.max_development) & (closed_claims_move | (states["open"] == 1)))
    claims = claims[np.argsort(states["dev"][claims], kind="stable")]
    per_block = max(BLOCK // paths, 1)
    for block in np.split(claims, np.arange(per_block, len(claims), per_block)):
        fixed = {name: values[block] for name, values in states.items()}
        claim, path = np.repeat(np.arange(len(block)), paths), np.tile(np.arange(paths), len(block))
        carried = {history.name: fixed.pop(history.name)[claim].astype(float) for history in histories}
        carried["open"] = fixed.pop("open")[claim] == 1
        for step in range(outlook.steps):
            developing = outlook.developing(fixed["dev"], step)
            kept = np.flatnonzero((claim < developing) & (closed_claims_move | carried["open"]))
            if not len(kept):
                break
            claim, path = claim[kept], path[kept]
            moving = {name: values[kept] for name, values in carried.items()}
            rows = Rows(outlook.covariates(fixed, step, developing), claim, moving)
            net_paid, open_after = np.zeros(len(claim)), moving["open"].copy()
            for layer in layers:
                outcome = moving[layer.spec.name] = _draw(layer, rows, rng)
                if layer.spec.sign:
                    net_paid += layer.spec.sign * outcome
                elif layer.spec.role in ("closes", "reopens"):
                    open_after[outcome != 0] = layer.spec.role == "reopens"
            moving["net_paid"] = net_paid
            yield Period(step, block[claim], path, rows, open_after)
            carried = {history.name: history.next(rows) for history in histories} | {"open": open_after}


def simulate_claims(
    layers: Sequence[FittedLayer],
    histories: Sequence[History],
    states: Mapping[str, Column],
    outlook: Outlook,
    paths: int,
    rng: np.random.Generator,
) -> Tally:
    tally = Tally(outlook, len(states["dev"]), paths)
    origin = (states["rep_period"].astype(np.int64) - 1) * paths
    shape = (outlook.calendar.periods, paths)
    for step, claim, path, rows, open_after in algorithm_1(layers, histories, states, outlook, paths, rng):
        cell, net_paid = origin[claim] + path, rows["net_paid"]
        amounts = {"rbns": net_paid, "payments": net_paid > 0} | ({"open_claims": rows["open"]} if step else {})
        for quantity, values in amounts.items():
            tally.add(quantity, step, np.bincount(cell, values, shape[0] * paths).reshape(shape))
        starts = np.flatnonzero(np.diff(claim, prepend=-1))
        tally.by_claim[claim[starts]] += np.add.reduceat(net_paid, starts)
        tally.left_open += np.count_nonzero(open_after & (rows["dev"] == outlook.max_development))
    return tally
