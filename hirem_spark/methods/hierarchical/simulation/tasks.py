"""The Monte Carlo: a task per bucket, model and block of paths, added up per model and segment."""

import math
import pickle
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.history import History
from hirem_spark.development.waves import Wave, in_waves, run_waves
from hirem_spark.engines.base import Key, Part, Parts
from hirem_spark.errors import Note
from hirem_spark.flows import Flows, scaled
from hirem_spark.frames import by_segment, column, pack, take, unpack_as, with_whole_book
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.simulation.outlook import counts_of
from hirem_spark.methods.hierarchical.simulation.path_sums import MONEY, PathSums, Sum
from hirem_spark.methods.hierarchical.simulation.plan import Plan, Purpose, TaskKey
from hirem_spark.methods.hierarchical.simulation.states import (
    UNREPORTED_BUCKET,
    Frames,
    states_by_task,
)
from hirem_spark.methods.hierarchical.simulation.sums import SegmentSums, to_rows
from hirem_spark.methods.hierarchical.simulation.warnings import (
    Extrapolation,
    Unseen,
    find_unseen,
    segment_notes,
)
from hirem_spark.methods.interface import Projected, ProjectionRequest
from hirem_spark.methods.segment_book import OwnProjection
from hirem_spark.methods.tail.anchored import AnchoredTail
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.projection import Projection
from hirem_spark.shelf import Shelf

# Paths per task. It is even, so that no pair of paths is split.
PATH_BLOCK = 1000
_RBNS_ONLY = "The model was fitted without IBNR, so it has no `ibnr` or `total`. Fit it again."
_NO_STORED_TAIL = (
    "The model was stored without a tail, so that of `outstanding` is fitted on these claims. "
    "If they are not a whole book, fit the model again."
)
_COUNTS = {"payments": Sum.PAYMENTS, "open_claims": Sum.OPEN_CLAIMS, "settlements": Sum.SETTLEMENTS}


@dataclass(frozen=True)
class _UnseenInBucket:
    found: list[Unseen]


@dataclass(frozen=True)
class _OfLayers:
    """What the layers give for one model and segment."""

    model: int
    segment: str
    projection: Projection
    extrapolation: Extrapolation
    unseen: list[Unseen]


class _Block:
    """One task's paths of one segment, and its share of each estimate.

    The first block of paths gives all that is exact. Every block gives its paths' part of the rest.
    """

    def __init__(
        self, plan: Plan, task: TaskKey, segment: str, states: pd.DataFrame, paths: int
    ) -> None:
        self.plan = plan
        self.task = task
        self.segment = segment
        self.all_paths = plan.scope.settings.paths
        self.route = plan.route(task.model, segment)
        self.states = plan.prepare(task.model, segment, states)
        unreported = task.bucket == UNREPORTED_BUCKET
        simulation = plan.simulation(task, segment, paths, Purpose.FIGURES, unreported)
        self.expected, self.drawn = self.route.project(
            self.states, simulation, plan.scope.with_range
        )

    def cells(self) -> pd.DataFrame:
        """Its share of the expected value of each cell."""
        exact = [kind for kind in Sum if self.route.is_exact(kind)]
        drawn = self.drawn.cells()
        drawn["value"] *= ~drawn["kind"].isin(exact) / self.all_paths
        if self.expected is None or self.task.block > 0:
            return drawn
        expected = self.expected.cells()
        return pd.concat([expected[expected["kind"].isin(exact)], drawn], ignore_index=True)

    def details(self) -> Iterator[Part]:
        """Of the reported claims: what the fit never saw, and their reserves."""
        task = self.task
        if task.block == 0:
            outlook = self.plan.outlook(task.model, self.segment)
            experience = self.plan.models[task.model].experience.get(self.segment)
            unit = experience.unit if experience else 1.0
            unseen = _UnseenInBucket(find_unseen(self.route, outlook, self.states, unit))
            yield (task.model, self.segment), "unseen", pack(unseen)
        if not self.plan.scope.with_claims:
            return
        if self.expected is None:
            yield self._claims(self.drawn, self.all_paths)
        elif task.block == 0:
            yield self._claims(self.expected, 1)

    def _claims(self, sums: PathSums, paths: int) -> Part:
        claims = take(self.states[["claim_id"]], np.arange(len(self.states)))
        key = (self.task.model, self.segment, self.task.bucket)
        return key, "claims", claims.assign(estimate=sums.by_claim / paths)


def _project_block(plan: Plan, key: Key, frames: Frames) -> Iterator[Part]:
    task = TaskKey(*key[: len(TaskKey._fields)])
    first_path = task.block * PATH_BLOCK
    numbers = np.arange(first_path, min(first_path + PATH_BLOCK, plan.scope.settings.paths))
    (of_segments,) = frames.values()
    for segment, states in by_segment(of_segments):
        block = _Block(plan, task, segment, states, len(numbers))
        yield (task.model, segment), "cells", block.cells()
        yield (task.model, segment), "outcomes", to_rows(block.drawn.sources(), numbers)
        if task.bucket != UNREPORTED_BUCKET:
            yield from block.details()


def _claim_reserves(shares: pd.DataFrame) -> pd.DataFrame:
    """One bucket's. Each block of paths has given its share, for the same claims in one order."""
    count = len(column(shares, "claim_id").categories)
    by_block = shares["estimate"].to_numpy().reshape(-1, count)
    return shares.iloc[:count].assign(estimate=by_block.sum(axis=0))


def _observed(fitted: FittedModel, segment: str) -> int:
    """Where the tail starts. The layers are fitted on no more than `max_development`."""
    observed = fitted.observed[segment]
    if observed < fitted.max_development or not fitted.tails:
        return observed
    return len(fitted.tails[segment].stay_open.observed)


def _projection(plan: Plan, model: int, segment: str, sums: SegmentSums) -> Projection:
    fitted = plan.models[model]
    quantities = ["rbns"]
    counts = {name: sums.flows(_COUNTS[name]) for name in counts_of(sums.route.layers)}
    if model in plan.with_ibnr:
        quantities += ["ibnr", "total"]
        counts["ibnr_claims"] = sums.flows(Sum.ARRIVALS)
    observed = _observed(fitted, segment)
    if plan.scope.max_development > observed:
        quantities.append("tail")
    within, tail = map(sums.flows, MONEY)
    return Projection(within, observed, tuple(quantities), tail, follows_tail=True, counts=counts)


def _add_up(plan: Plan, key: Key, frames: Frames) -> Iterator[Part]:
    model, segment, *_ = key
    if "claims" in frames:
        bucket = key[2] - UNREPORTED_BUCKET - 1
        yield (segment, bucket), f"claims {model}", _claim_reserves(frames["claims"])
        return
    sums = SegmentSums.add_up(frames, plan.route(model, segment), plan.scope)
    extrapolation = Extrapolation(sums.mean(*MONEY), sums.mean(Sum.THIN), sums.mean(Sum.LEFT_OPEN))
    buckets = unpack_as(_UnseenInBucket, frames["unseen"])
    unseen = [found for bucket in buckets for found in bucket.found]
    result = _OfLayers(
        model, segment, _projection(plan, model, segment, sums), extrapolation, unseen
    )
    yield (), "result", pd.DataFrame({"pickled": [pickle.dumps(result)]})


def _counts_in_tail(tail: AnchoredTail, after: int) -> dict[str, Flows]:
    """The counts of reported claims after the layers have stopped. They have no noise."""
    cells = tail.open_after(after)
    cells = cells[cells["is_reported"] & (cells["dev"] <= tail.scope.max_development)]
    stay_open = tail.rates.stay_open.through(tail.scope.max_development)[cells["dev"] - 1]
    return {
        "payments": Flows(scaled(cells, tail.rates.payment_chance)),
        "open_claims": Flows(cells),
        "settlements": Flows(scaled(cells, 1 - stay_open)),
    }


def _through_max_development(result: _OfLayers, tail: AnchoredTail, last_dev: int) -> _OfLayers:
    """Let the anchored tail take the counts, and the warnings' figures, on from `last_dev`."""
    last = tail.scope.max_development
    projection = result.projection
    further = _counts_in_tail(tail, last_dev)
    counts = {
        name: flows.plus(further[name]) if name in further else flows
        for name, flows in projection.counts.items()
    }
    later, _ = tail.after(last_dev, like=Flows(projection.within.cells))
    paid = later.only(later.cells["dev"] <= last).expected
    before = result.extrapolation
    extrapolation = Extrapolation(before.reserve + paid, before.thin + paid, tail.left_open(last))
    return replace(
        result, projection=replace(projection, counts=counts), extrapolation=extrapolation
    )


def _finished(
    result: _OfLayers, plan: Plan, request: ProjectionRequest
) -> tuple[OwnProjection, Extrapolation]:
    """Add what only the driver knows."""
    fitted = plan.models[result.model]
    segment = result.segment
    rates = fitted.tails.get(segment)
    last_dev = plan.reach(result.model, segment)
    if last_dev < plan.scope.max_development:
        tail = Tail(request.segment(segment)).anchored(rates)
        result = _through_max_development(result, tail, last_dev)

    route = plan.route(result.model, segment)
    outlook = plan.outlook(result.model, segment)
    notes = segment_notes(route, outlook, result.extrapolation, result.unseen)
    if rates is None:
        notes.append(Note(_NO_STORED_TAIL, code="no_stored_tail"))
    return OwnProjection(
        replace(result.projection, notes=notes), last_dev, rates
    ), result.extrapolation


def _extrapolation_table(found: dict[tuple[str, str], Extrapolation]) -> pd.DataFrame:
    """`found` is by segment and model."""
    rows = [(*key, *figures) for key, figures in found.items()]
    table = pd.DataFrame(rows, columns=["segment", "model", *Extrapolation._fields])
    table = with_whole_book(table.astype(dict.fromkeys(Extrapolation._fields, float)), ["model"])
    table["thin_share"] = table["thin"] / table["reserve"].replace(0, 1)
    return table[["segment", "model", "thin_share", "left_open"]]


def _project_wave(plan: Plan, wave: Wave, buckets: int) -> tuple[list[_OfLayers], Parts]:
    """Return what the layers give for its segments, and the parts with the claims' reserves."""
    engine = wave.engine
    tasks = len(wave.tasks) * len(plan.models)
    blocks = math.ceil(plan.scope.settings.paths / PATH_BLOCK)
    shares = engine.group(wave.parts, partial(_project_block, plan), tasks * (buckets + 1) * blocks)

    # A segment has one key for its sums, and one for each bucket's claim reserves.
    keys = 1 + buckets if plan.scope.with_claims else 1
    added = engine.group(shares, partial(_add_up, plan), tasks * keys)
    if plan.scope.with_claims:
        added = engine.keep(added)
    results = engine.collect(engine.select(added, "result"))["result"]["pickled"]
    return list(map(pickle.loads, results)), added


def project_models(
    models: Sequence[FittedModel],
    labels: Sequence[str],
    histories: Sequence[History],
    request: ProjectionRequest,
) -> Projected:
    """Project all the models in one pass over the book."""
    if not models:
        return Projected(tables={"extrapolation": _extrapolation_table({})})
    records = request.records
    scope = request.scope
    engine = records.engine
    plan = Plan.of(models, histories, records, scope, request.occurrences)

    blocks = math.ceil(scope.settings.paths / PATH_BLOCK)
    states = states_by_task(plan, records, blocks, request.occurrences)
    waves = in_waves(records, states, list(plan.segments), joined=False)

    def job_of(wave: Wave) -> Callable[[], tuple[list[_OfLayers], Parts]]:
        return partial(_project_wave, plan.only(wave.segments), wave, records.buckets)

    shelves: list[Shelf[OwnProjection]] = [Shelf() for _ in models]
    extrapolations = {}

    def shelve(of_wave: tuple[list[_OfLayers], Parts]) -> None:
        """Take each result out of its wave's list, so that the paths do not pile up in memory."""
        results, _ = of_wave
        while results:
            result = results.pop()
            own, extrapolation = _finished(result, plan, request)
            shelves[result.model][result.segment] = own
            extrapolations[result.model, result.segment] = extrapolation

    doing = f"Projecting {', '.join(model.name for model in models)}"
    of_waves = run_waves(doing, waves, job_of, shelve)
    projected = Projected(dict(zip(labels, shelves, strict=True)))
    if scope.with_claims:
        added = engine.union([parts for _, parts in of_waves])
        for place, label in enumerate(labels):
            projected.claim_reserves[label] = engine.select(added, f"claims {place}")

    projected.tables["extrapolation"] = _extrapolation_table(
        {
            (segment, models[model].name): extrapolations[model, segment]
            for model, segment in sorted(extrapolations)
        }
    )
    for model in models:
        if request.occurrences and not model.fits_first_period:
            projected.notes.append(
                Note(_RBNS_ONLY, "warning", model=model.name, code="fitted_without_ibnr")
            )
    return projected
