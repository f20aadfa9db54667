"""Sending each claim's state at the evaluation date to the tasks that project it."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.history import add_history
from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.engines.base import Key, Part, Parts
from hirem_spark.frames import column, take
from hirem_spark.methods.hierarchical.experience.own import RECENT_PAID, recent_paid
from hirem_spark.methods.hierarchical.simulation.plan import Plan, TaskKey

Frames = dict[str, pd.DataFrame]
UNREPORTED_BUCKET = 0


def _to_tasks(
    states: pd.DataFrame, bucket: int, models: Sequence[int], blocks: int
) -> Iterator[Part]:
    if states.empty:
        return
    for model in models:
        for block in range(blocks):
            yield tuple(TaskKey(bucket, model, block)), "states", states


def _reported(plan: Plan, blocks: int, key: Key, frames: Frames) -> Iterator[Part]:
    records = add_history(frames["records"], plan.histories)
    is_state = records["calendar_period"].to_numpy() > plan.scope.calendar.periods
    known = [name for name in records if name not in plan.outcomes]
    rows = np.flatnonzero(is_state)
    states = take(records[known], rows)
    if "paid_to_date" in states and any(model.experience for model in plan.models):
        history = {name: column(records, name) for name in ("paid_to_date", "dev")}
        states[RECENT_PAID] = recent_paid(history, rows, plan.scope.calendar)
    bucket = UNREPORTED_BUCKET + 1 + key[0]
    yield from _to_tasks(states, bucket, range(len(plan.models)), blocks)


def _unreported(plan: Plan, blocks: int, _: Key, frames: Frames) -> Iterator[Part]:
    initial = {history.name: float(history.initial) for history in plan.histories}
    states = frames["states"].assign(**initial)
    yield from _to_tasks(states, UNREPORTED_BUCKET, plan.with_ibnr, blocks)


def states_by_task(
    plan: Plan, records: Records, blocks: int, occurrences: Occurrences | None = None
) -> Parts:
    """Each bucket's states, once for every model and block of paths."""
    engine = records.engine
    plan = plan.only([])
    parts = [engine.map(records.parts, partial(_reported, plan, blocks))]
    if occurrences:
        stand_ins = engine.send([((), "states", occurrences.states)])
        parts.append(engine.map(stand_ins, partial(_unreported, plan, blocks)))
    return engine.union(parts)
