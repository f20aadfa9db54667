"""The Monte Carlo: a task per bucket, model and block of paths, added up per model and segment."""

import math
import pickle
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.history import History
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import Note
from hirem_spark.frames import by_segment, column, constant_text, pack, take, unpack_as
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.simulation.anchoring import (
    SegmentTail,
    later_payments,
    left_open,
    tail_cells,
    tails_of,
    with_tail,
)
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums
from hirem_spark.methods.hierarchical.simulation.path_table import path_table
from hirem_spark.methods.hierarchical.simulation.plan import Plan, Purpose, TaskKey
from hirem_spark.methods.hierarchical.simulation.states import (
    UNREPORTED_BUCKET,
    Frames,
    states_by_task,
)
from hirem_spark.methods.hierarchical.simulation.sums import SegmentSums, SeriesKey, to_rows
from hirem_spark.methods.hierarchical.simulation.warnings import (
    Extrapolation,
    Unseen,
    find_unseen,
    segment_notes,
)
from hirem_spark.methods.interface import Projected, ProjectionRequest
from hirem_spark.methods.tail.anchored import CLAIM_COLUMNS
from hirem_spark.results.estimates import Simulated
from hirem_spark.results.projection import Cell, Projection
from hirem_spark.results.rows import SegmentRows

# Paths per task. It is even, so that no pair of paths is split.
PATH_BLOCK = 1000
_RBNS_ONLY = "The model was fitted without IBNR, so it has no `ibnr` or `total`. Fit it again."


@dataclass(frozen=True)
class _CellShares:
    """A task's share of the expected value of each future cell."""

    cells: list[Cell]
    values: list[float]


@dataclass(frozen=True)
class _UnseenInBucket:
    found: list[Unseen]


@dataclass(frozen=True)
class _SegmentResult:
    rows: SegmentRows
    extrapolation: Extrapolation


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
        self.paths = paths
        self.all_paths = plan.scope.settings.paths
        self.route = plan.route(task.model, segment)
        self.states = plan.prepare(task.model, segment, states)
        unreported = task.bucket == UNREPORTED_BUCKET
        simulation = plan.simulation(task, segment, paths, Purpose.FIGURES, unreported)
        self.expected, self.drawn = self.route.project(self.states, simulation)

    def shares(self) -> dict[SeriesKey, Simulated]:
        """Of each series."""
        exact = self.expected.series() if self.expected else {}
        sampled = self.drawn.series()
        shares = {}
        for name in sorted({*exact, *sampled}):
            key = SeriesKey(*name)
            outcomes = sampled.get(name, np.zeros(self.paths))
            if not self.route.is_exact(key.quantity):
                mean = outcomes.sum() / self.all_paths
            elif self.task.block == 0 and name in exact:
                mean = exact[name][0]
            else:
                mean = 0.0
            shares[key] = Simulated(mean, outcomes)
        return shares

    def details(self) -> Iterator[Part]:
        """Of the reported claims: what the fit never saw, their triangles and their reserves."""
        task = self.task
        if task.block == 0:
            outlook = self.plan.outlook(task.model, self.segment)
            experience = self.plan.models[task.model].experience.get(self.segment)
            unit = experience.unit if experience else 1.0
            unseen = _UnseenInBucket(find_unseen(self.route, outlook, self.states, unit))
            yield (task.model, self.segment), "unseen", pack(unseen)
        if not self.plan.scope.is_detailed:
            return
        if self.expected is None:
            yield from self._cells_and_claims(self.drawn, self.all_paths)
        elif task.block == 0:
            yield from self._cells_and_claims(self.expected, 1)

    def _cells_and_claims(self, sums: PathSums, paths: int) -> Iterator[Part]:
        model = self.task.model
        shares = _CellShares([], [])
        for measure, rep_period, dev, value in sums.triangle_cells():
            shares.cells.append(Cell(measure, rep_period, dev))
            shares.values.append(value / paths)
        for segment in {self.segment, "all"}:
            yield (model, segment), "cells", pack(shares)

        every_claim = np.arange(len(self.states))
        claims = take(self.states.filter(CLAIM_COLUMNS), every_claim)
        claims["estimate"] = sums.by_claim / paths
        yield (model, self.segment, self.task.bucket), "claims", claims


def _project_block(plan: Plan, key: Key, frames: Frames) -> Iterator[Part]:
    task = TaskKey(*key)
    first_path = task.block * PATH_BLOCK
    numbers = np.arange(first_path, min(first_path + PATH_BLOCK, plan.scope.settings.paths))
    whole_book: dict[SeriesKey, Simulated] = {}
    for segment, states in by_segment(frames["states"]):
        block = _Block(plan, task, segment, states, len(numbers))
        shares = block.shares()
        yield (task.model, segment), "sums", to_rows(shares, numbers)
        for name, share in shares.items():
            whole_book[name] = whole_book[name] + share if name in whole_book else share
        if task.bucket != UNREPORTED_BUCKET:
            yield from block.details()
    if list(plan.segments) != ["all"]:
        yield (task.model, "all"), "sums", to_rows(whole_book, numbers)


def _claim_reserves(model: str, segment: str, shares: pd.DataFrame) -> pd.DataFrame:
    """One bucket's. Each block of paths has given its share, for the same claims in one order."""
    count = len(column(shares, "claim_id").categories)
    by_block = shares["estimate"].to_numpy().reshape(-1, count)
    return shares.iloc[:count].assign(
        segment=constant_text(segment, count),
        model=constant_text(model, count),
        estimate=by_block.sum(axis=0),
    )


def _lower_triangles(
    packed: pd.DataFrame, in_tail: Iterable[tuple[Cell, float]]
) -> dict[Cell, float]:
    values: dict[Cell, float] = defaultdict(float)
    for shares in unpack_as(_CellShares, packed):
        for cell, value in zip(shares.cells, shares.values, strict=True):
            values[cell] += value
    for cell, value in in_tail:
        values[cell] += value
    return dict(sorted(values.items()))


def _projection(
    plan: Plan,
    model: int,
    segment: str,
    sums: SegmentSums,
    tails: Sequence[SegmentTail],
    frames: Frames,
) -> Projection:
    quantities = plan.quantities(model, segment)
    breakdowns = sums.breakdowns(quantities, plan.accident_years)
    later = later_payments(tails, plan.scope)
    projection = Projection(plan.models[model].name, segment, breakdowns, later=later)
    if not plan.scope.is_detailed:
        return projection
    cedes = projection.model in plan.scope.layers
    with_ibnr = "ibnr" in quantities
    return replace(
        projection,
        cash_flows=sums.cash_flows(with_ibnr, net=False),
        net_cash_flows=sums.cash_flows(with_ibnr, net=True) if cedes else {},
        settlements=sums.settlements() if "open_claims" in quantities else None,
        next_year=sums.next_year(with_ibnr, plan.accident_years),
        lower_triangles=_lower_triangles(frames["cells"], tail_cells(tails, plan.scope)),
    )


def _add_up(
    plan: Plan,
    all_tails: Sequence[Mapping[str, SegmentTail]],
    summarise: Callable[[Projection], SegmentRows],
    keeps_projections: bool,
    key: Key,
    frames: Frames,
) -> Iterator[Part]:
    model, segment, *_ = key
    name = plan.models[model].name
    if "claims" in frames:
        bucket = key[2] - UNREPORTED_BUCKET - 1
        claims = _claim_reserves(name, segment, frames["claims"])
        claims = all_tails[model][segment].by_claim.completed(claims, counts_within=True)
        yield (segment, bucket), "claim_reserves", claims
        return
    segments = plan.segments if segment == "all" else [segment]
    tails = [all_tails[model][one] for one in segments]
    sums = SegmentSums.add_up(frames["sums"], plan.scope, plan.sampled(model, segment))
    still_open = sums.mean("left_open")
    if any(plan.reach(model, one) < plan.scope.max_development for one in segments):
        sums = with_tail(sums, tails)
        still_open = left_open(tails, plan.scope)
    projection = _projection(plan, model, segment, sums, tails, frames)
    reserve = sums.mean("rbns") + sums.mean("ibnr")
    thin_share = sums.mean("thin") / (reserve or 1)
    extrapolation = Extrapolation(segment, name, thin_share, still_open)
    if segment in plan.segments:
        buckets = unpack_as(_UnseenInBucket, frames["unseen"])
        unseen = [one for bucket in buckets for one in bucket.found]
        route = plan.route(model, segment)
        outlook = plan.outlook(model, segment)
        projection.notes.extend(segment_notes(route, outlook, extrapolation, unseen, reserve))
        projection.notes.extend(all_tails[model][segment].notes)
    yield (), "result", pack(_SegmentResult(summarise(projection), extrapolation))
    if keeps_projections:
        yield (), "projection", pd.DataFrame({"pickled": [pickle.dumps(projection)]})


def _extrapolation_table(results: Sequence[_SegmentResult]) -> pd.DataFrame:
    rows = [asdict(result.extrapolation) for result in results]
    table = pd.DataFrame(rows, columns=[field.name for field in fields(Extrapolation)])
    return table.astype({"thin_share": float, "left_open": float})


def project_models(
    models: Sequence[FittedModel], histories: Sequence[History], request: ProjectionRequest
) -> Projected:
    """Project all the models in one pass over the book."""
    if not models:
        return Projected(own_tables={"extrapolation": _extrapolation_table([])})
    records = request.records
    scope = request.scope
    engine = records.engine
    plan = Plan.of(models, histories, records, scope, request.occurrences)

    blocks = math.ceil(scope.settings.paths / PATH_BLOCK)
    states = states_by_task(plan, records, blocks, request.occurrences)
    tasks = (records.buckets + 1) * len(models) * blocks
    shares = engine.group(states, partial(_project_block, plan), tasks)

    # Each segment has a task for its sums, and one for each bucket's claim reserves.
    tasks_per_segment = 1 + records.buckets if scope.is_detailed else 1
    tasks = len(models) * len(plan.segments) * tasks_per_segment
    tails = [tails_of(plan, model, request) for model in range(len(models))]
    add_up = partial(_add_up, plan, tails, request.summarise, request.keeps_projections)
    added = engine.keep(engine.group(shares, add_up, tasks))
    found = engine.collect(engine.select(added, "result", "projection"))
    results = unpack_as(_SegmentResult, found["result"])

    projected = Projected(
        segments=[result.rows for result in results],
        claim_reserves=engine.select(added, "claim_reserves"),
        own_tables={"extrapolation": _extrapolation_table(results)},
    )
    if request.keeps_projections:
        projected.projections += map(pickle.loads, found["projection"]["pickled"])
    if scope.is_detailed and scope.settings.claim_paths:
        projected.own_tables["paths"] = path_table(models, histories, records, scope)
    for model in models:
        if request.occurrences and not model.fits_first_period:
            projected.notes.append(
                Note(_RBNS_ONLY, "warning", model=model.name, code="fitted_without_ibnr")
            )
    return projected
