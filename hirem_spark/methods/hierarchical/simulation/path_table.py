"""The table `paths`: future records, with a row per path, claim and period."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import pandas as pd

from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part, Table, arrow_schema
from hirem_spark.frames import by_segment, constant_text, empty_frame
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.simulation.paths import claim_paths
from hirem_spark.methods.hierarchical.simulation.plan import Plan, Purpose, TaskKey
from hirem_spark.methods.hierarchical.simulation.states import Frames, states_by_task
from hirem_spark.methods.scope import Scope

# Paths per task. Each path has about as many rows as the bucket has records.
CLAIM_PATH_BLOCK = 10


def _draw(plan: Plan, template: pd.DataFrame, key: Key, frames: Frames) -> Iterator[Part]:
    task = TaskKey(*key)
    first = task.block * CLAIM_PATH_BLOCK + 1
    last = min(first + CLAIM_PATH_BLOCK - 1, plan.scope.settings.claim_paths)
    numbers = range(first, last + 1)
    name = plan.models[task.model].name
    types = template.dtypes.astype(str)
    for segment, states in by_segment(frames["states"]):
        states = plan.prepare(task.model, segment, states)
        route = plan.route(task.model, segment, Purpose.CLAIM_PATHS)
        simulation = plan.simulation(
            task, segment, len(numbers), Purpose.CLAIM_PATHS, unreported=False
        )
        for rows in claim_paths(route, states, simulation, numbers):
            rows = rows.assign(model=constant_text(name, len(rows)))
            yield (), "paths", rows.reindex(columns=template.columns).astype(types)


def _template(plan: Plan, records: Records) -> pd.DataFrame:
    """The records' columns, without a count of payments that no model draws."""
    types = {"segment": "category", "model": "category", "path": "int64"} | records.types
    types |= {history.name: "float64" for history in plan.histories}
    drawn = {layer.spec.name for model in plan.models for _, layer in model.layers()}
    if types.pop("payment_count", None) and "payment_count" in drawn:
        types["payment_count"] = "float64"
    return empty_frame(types)


def path_table(
    models: Sequence[FittedModel], histories: Sequence[History], records: Records, scope: Scope
) -> Table:
    """`claim_paths` paths of the reported claims, drawn apart from those behind the figures."""
    engine = records.engine
    plan = Plan.of(models, histories, records, scope)
    template = _template(plan, records)
    blocks = math.ceil(scope.settings.claim_paths / CLAIM_PATH_BLOCK)
    tasks = records.buckets * len(models) * blocks
    states = states_by_task(plan, records, blocks)
    parts = engine.group(states, partial(_draw, plan, template), tasks)
    finish = records.calendar.with_end_dates
    return engine.table(parts, arrow_schema(finish(template)), finish)
