"""Stage 4: the Monte Carlo, in tasks per bucket, model and block of paths, summed per segment and model."""

import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Projection
from hirem_spark.development.history import History, add_history
from hirem_spark.engines.base import Key, Part, Table, arrow_schema
from hirem_spark.errors import InputError, Note
from hirem_spark.fitting.fitted_model import FittedModel
from hirem_spark.frames import by_segment, column, constant_text, pack, take, unpack
from hirem_spark.projection import summaries
from hirem_spark.projection.outlook import QUANTITIES, Outlook
from hirem_spark.projection.paths import claim_paths
from hirem_spark.projection.routes import Route
from hirem_spark.projection.warnings import chain_ladder_notes, outlook_notes, unseen_levels
from hirem_spark.stages.records import Records

PATH_BLOCK, CLAIM_PATH_BLOCK = 1000, 10
Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class _Plan:
    """What every task needs to know. It holds no engine, so it can be sent to the executors."""

    models: Sequence[FittedModel]
    histories: Sequence[History]
    outlook: Outlook
    settings: Projection
    outcomes: list[str]
    segments: list[str]
    by_claim: bool

    def route(self, model: int, segment: str) -> tuple[Route, Outlook]:
        fitted = self.models[model]
        histories = [history for history in self.histories if history.name in fitted.histories]
        shift = self.outlook.calendar.shift_to(fitted.calendar)
        return Route(fitted.segments[segment], histories), replace(
            self.outlook, observed=fitted.observed[segment], shift=shift
        )

    def quantities(self, model: int, segment: str) -> list[str]:
        segments = self.segments if segment == "all" else [segment]
        found = [outlook.quantities(route.layers) for route, outlook in (self.route(model, name) for name in segments)]
        return [name for name in QUANTITIES if (any if name == "tail" else all)(name in some for some in found)]

    def generator(self, segment: str, *place: int) -> np.random.Generator:
        return np.random.default_rng([self.settings.seed, zlib.crc32(segment.encode()), *place])


def _states(plan: _Plan, blocks: int, key: Key, frames: Frames) -> Iterator[Part]:
    records = add_history(frames["records"], plan.histories)
    is_state = records["calendar_period"].to_numpy() > plan.outlook.calendar.periods
    states = take(records[[name for name in records if name not in plan.outcomes]], np.flatnonzero(is_state))
    for model in range(len(plan.models) if len(states) else 0):
        for block in range(blocks):
            yield (*key, model, block), "states", states


def _project(plan: _Plan, key: Key, frames: Frames) -> Iterator[Part]:
    bucket, model, block = key
    paths = plan.settings.paths
    numbers = np.arange(block * PATH_BLOCK, min((block + 1) * PATH_BLOCK, paths))
    totals = []
    for segment, states in by_segment(frames["states"]):
        route, outlook = plan.route(model, segment)
        expected, tally = route.project(states, outlook, len(numbers), plan.generator(segment, 0, bucket, block))
        drawn = summaries.as_matrix(tally)
        # Each task gives its share of the estimate: the first all that is exact, and each its paths' part of the rest.
        exact = summaries.series_of(outlook, route.exact_quantities())
        estimate, by_claim = np.where(exact, 0, drawn.sum(axis=1) / paths), tally.by_claim / paths
        if expected and block == 0:
            estimate, by_claim = (
                np.where(exact, summaries.as_matrix(expected)[:, 0], estimate),
                expected.by_claim,
            )
        totals.append(np.column_stack([drawn, estimate]))
        yield (model, segment), "sums", _sums(totals[-1], np.append(numbers, paths))
        if block == 0:
            yield (model, segment), "unseen", pack(unseen_levels(route.layers, states, outlook))
        if plan.by_claim and (block == 0 or not route.exact):
            claims = take(states[["claim_id", "rep_period", "open"]], np.arange(len(states)))
            yield (model, segment, bucket), "claims", claims.assign(estimate=by_claim)
    if plan.segments != ["all"]:
        yield (model, "all"), "sums", _sums(np.sum(totals, axis=0), np.append(numbers, paths))


def _sums(matrix: np.ndarray, paths: np.ndarray) -> pd.DataFrame:
    series, path = np.nonzero(matrix)
    return pd.DataFrame(
        {
            "series": series.astype(np.int32),
            "path": paths[path].astype(np.int32),
            "value": matrix[series, path],
        }
    )


def _summarise(plan: _Plan, key: Key, frames: Frames) -> Iterator[Part]:
    model, segment, name = key[0], key[1], plan.models[key[0]].name
    if "claims" in frames:
        shares = frames["claims"]
        claims = shares.iloc[: len(column(shares, "claim_id").categories)]
        estimate = shares["estimate"].to_numpy().reshape(-1, len(claims)).sum(axis=0)
        keys = {"segment": constant_text(segment, len(claims)), "model": constant_text(name, len(claims))}
        yield (), "claim_reserves", claims.assign(**keys, estimate=estimate)
        return
    sums, shape = frames["sums"], (len(summaries.series_of(plan.outlook, ())), plan.settings.paths + 1)
    cell = sums["series"].to_numpy(np.int64) * shape[1] + sums["path"].to_numpy()
    matrix = np.bincount(cell, sums["value"], shape[0] * shape[1]).reshape(shape)
    rows = summaries.path_rows(matrix[:, -1], matrix[:, :-1], plan.outlook, plan.quantities(model, segment))
    notes = []
    if segment in plan.segments:
        unseen: Counter[str] = sum(map(Counter, unpack(frames["unseen"])), Counter())
        route, outlook = plan.route(model, segment)
        notes = [
            note._replace(segment=segment, model=name)
            for note in outlook_notes(route.layers, outlook, matrix[-1, -1], unseen)
        ]
    yield (), "summary", pack({"rows": [(segment, name, row) for row in rows], "notes": notes})


def _claim_paths(plan: _Plan, template: pd.DataFrame, key: Key, frames: Frames) -> Iterator[Part]:
    bucket, model, block = key
    numbers = range(block * CLAIM_PATH_BLOCK + 1, min((block + 1) * CLAIM_PATH_BLOCK, plan.settings.claim_paths) + 1)
    for segment, states in by_segment(frames["states"]):
        route, outlook = plan.route(model, segment)
        for rows in claim_paths(route, states, outlook, numbers, plan.generator(segment, 1, bucket, block)):
            rows = rows.assign(model=constant_text(plan.models[model].name, len(rows)))
            yield (), "paths", rows.reindex(columns=template.columns).astype(template.dtypes.astype(str))


def _check(model: FittedModel, records: Records, histories: Sequence[History]) -> None:
    records.calendar.shift_to(model.calendar)
    for name in set(model.histories) - {history.name for history in histories}:
        raise InputError(
            f"Model '{model.name}' uses the history covariate '{name}', whose rule is code and is never stored. "
            "Load the model in Python with HierarchicalModel.load(path, history=[...])."
        )
    outcomes = {layer.spec.name for _, layer in model.layers()}
    for name, kind in ((name, kind) for name, kind in model.kinds.items() if name not in outcomes):
        if name not in records.kinds:
            raise InputError(f"Model '{model.name}' uses '{name}', which these claims lack. Add it to the input.")
        if kind != records.kinds[name]:
            raise InputError(
                f"Model '{model.name}' was fitted with '{name}' as {kind}, but here it is {records.kinds[name]}. "
                "Use the same input.categorical as in the fit."
            )
    for segment in records.triangles.keys() - model.segments.keys():
        raise InputError(
            f"Model '{model.name}' has no segment '{segment}'; it has {', '.join(list(model.segments)[:10])}. "
            "Use the same segment_by, leave the segment out with input.filter, or fit again."
        )


def _plan(
    records: Records,
    models: Sequence[FittedModel],
    settings: Projection,
    histories: Sequence[History],
    horizon: int | None,
) -> _Plan:
    for model in models:
        _check(model, records, histories)
    outlook = Outlook(records.calendar, records.max_development, records.calendar.periods, horizon)
    return _Plan(models, histories, outlook, settings, records.outcomes, list(records.triangles), True)


def simulate_paths(
    records: Records, models: Sequence[FittedModel], settings: Projection, histories: Sequence[History] = ()
) -> Table:
    engine, plan = records.engine, _plan(records, models, settings, histories, None)
    drawn = {layer.spec.name for model in models for _, layer in model.layers()}
    types = {"segment": "category", "model": "category", "path": "int64"} | records.types
    types |= dict.fromkeys((history.name for history in histories), "float64")
    if "payment_count" in types:
        types = (
            types | {"payment_count": "float64"}
            if "payment_count" in drawn
            else {k: v for k, v in types.items() if k != "payment_count"}
        )
    template = pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in types.items()})
    blocks = -(-settings.claim_paths // CLAIM_PATH_BLOCK)
    states = engine.map(records.parts, partial(_states, plan, blocks))
    parts = engine.group(states, partial(_claim_paths, plan, template), records.buckets * len(models) * blocks)
    finish = records.calendar.with_end_dates
    return engine.table(parts, arrow_schema(finish(template)), finish)


def _claim_reserve_rows(outlook: Outlook, claims: pd.DataFrame) -> pd.DataFrame:
    return outlook.calendar.with_end_dates(claims[["segment", "model", "claim_id", "estimate", "open", "rep_period"]])


def project(
    records: Records,
    models: Sequence[FittedModel],
    settings: Projection,
    chain_ladders: Sequence[str] = (),
    histories: Sequence[History] = (),
    horizon: int | None = None,
    detailed: bool = True,
) -> tuple[dict[str, Table], list[Note]]:
    """The result tables and warnings. Without `detailed`, only the `reserve` table is complete."""
    engine, plan = (
        records.engine,
        replace(_plan(records, models, settings, histories, horizon), by_claim=detailed),
    )
    rows, notes, tables = [], [], {}
    for name in chain_ladders:
        rows += [
            (segment, name, row)
            for segment, row in summaries.chain_ladder_rows(records.triangles, plan.outlook, detailed)
        ]
        notes += chain_ladder_notes(name, records.triangles, plan.outlook)
    parts = engine.send([])
    if models:
        blocks = -(-settings.paths // PATH_BLOCK)
        parts = engine.map(records.parts, partial(_states, plan, blocks))
        parts = engine.group(parts, partial(_project, plan), records.buckets * len(models) * blocks)
        groups = len(models) * len(plan.segments) * (1 + records.buckets * detailed)
        parts = engine.keep(engine.group(parts, partial(_summarise, plan), groups))
        for summary in unpack(engine.collect(engine.select(parts, "summary"))["summary"]):
            rows += summary["rows"]
            notes += [Note(*note) for note in summary["notes"]]
    if detailed:
        finish = partial(_claim_reserve_rows, plan.outlook)
        template = records.template().assign(model=constant_text("", 0), estimate=np.zeros(0))
        tables["claim_reserves"] = engine.table(
            engine.select(parts, "claim_reserves"), arrow_schema(finish(template)), finish
        )
    if detailed and settings.claim_paths and models:
        tables["paths"] = simulate_paths(records, models, settings, histories)
    order = [spec.name for spec in records.config.models] + [model.name for model in models]
    return summaries.to_tables(rows, order, plan.outlook) | tables, notes
