"""Sharing out a book's segments among tasks of about equal size.

The tasks go out in waves. Each wave carries only what its own segments need, and its results come
back while the others run.
"""

import heapq
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Engine, Key, Part, Parts, Result
from hirem_spark.frames import column, take
from hirem_spark.progress import counting

# Judgements. With several tasks each, the workers end at about the same time.
_TASKS_PER_WORKER = 8
# Setting up a segment's fit takes about as long as fitting so many records.
_RECORDS_OF_SETTING_UP = 20_000


def record_counts(records: Records) -> dict[str, float]:
    """Count each segment's claims times the periods for which they have been known."""
    periods = np.arange(records.calendar.periods, 0, -1)
    return {name: float(own["open"][:, 0] @ periods) for name, own in records.triangles.items()}


def _balanced(sizes: Mapping[str, float], count: int) -> list[list[str]]:
    """Give each segment, the largest first, to the task that has the least so far."""
    tasks: list[list[str]] = [[] for _ in range(min(count, len(sizes)))]
    loads = [(0.0, number) for number in range(len(tasks))]
    for segment in sorted(sizes, key=sizes.__getitem__, reverse=True):
        load, number = loads[0]
        tasks[number].append(segment)
        heapq.heapreplace(loads, (load + sizes[segment] + _RECORDS_OF_SETTING_UP, number))
    return tasks


@dataclass(frozen=True)
class Wave:
    """Some tasks that start together, with the parts that have their segments' rows."""

    engine: Engine
    tasks: list[list[str]]
    parts: Parts

    @property
    def segments(self) -> list[str]:
        return [segment for task in self.tasks for segment in task]


def _deal(
    tasks: Sequence[list[str]], width: int, joined: bool, key: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    (frame,) = frames.values()
    segments = column(frame, "segment")
    task_of = {segment: number for number, task in enumerate(tasks) for segment in task}
    task_of_row = np.array([task_of.get(name, -1) for name in segments.categories])[segments.codes]
    for number in np.unique(task_of_row[task_of_row >= 0]).tolist():
        rows = take(frame, np.flatnonzero(task_of_row == number))
        yield (number,) if joined else (*key, number), f"wave {number // width}", rows


def in_waves(records: Records, parts: Parts, segments: list[str], joined: bool) -> list[Wave]:
    """Deal out the rows that some parts have of these segments.

    A task's number is added to the parts' keys. If they are to be `joined`, it is their whole key.
    """
    engine = records.engine
    counts = record_counts(records)
    # No task gets much more than a bucket has.
    count = max(_TASKS_PER_WORKER * engine.workers, records.buckets)
    tasks = _balanced({segment: counts[segment] for segment in segments}, count)
    if len(records.triangles) == 1:
        return [Wave(engine, tasks, parts)]
    dealt = engine.keep(engine.map(parts, partial(_deal, tasks, engine.width, joined)))
    waves = []
    for number, first in enumerate(range(0, len(tasks), engine.width)):
        own = engine.select(dealt, f"wave {number}")
        waves.append(Wave(engine, tasks[first : first + engine.width], own))
    return waves


def _counted(segments: int, job: Callable[[], Result]) -> tuple[int, Result]:
    return segments, job()


def run_waves(
    doing: str,
    waves: Sequence[Wave],
    job_of: Callable[[Wave], Callable[[], Result]],
    done: Callable[[Result], object] = id,
) -> list[Result]:
    """Run each wave's job, and show how many segments are done."""
    jobs = [partial(_counted, len(wave.segments), job_of(wave)) for wave in waves]
    with counting(doing, sum(len(wave.segments) for wave in waves), "segments") as count:

        def report(finished: tuple[int, Result]) -> None:
            segments, result = finished
            done(result)
            count(segments)

        return [result for _, result in waves[0].engine.side_by_side(jobs, report)]
