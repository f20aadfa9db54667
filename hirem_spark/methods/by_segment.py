"""Fitting each segment as a book of its own.

A segment that one task can hold is fitted within that task. A larger one has the whole engine.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, Protocol

import numpy as np
import pandas as pd

from hirem_spark.config.base import stamp
from hirem_spark.config.models import ModelSpec
from hirem_spark.development.portfolio import Records
from hirem_spark.development.waves import Wave, in_waves, record_counts, run_waves
from hirem_spark.engines.base import Key, Part, Result
from hirem_spark.engines.local import LocalEngine
from hirem_spark.errors import Failure
from hirem_spark.frames import by_segment, hash_rows, pack, take, unpack_as
from hirem_spark.methods.stored_form import from_json, to_json
from hirem_spark.progress import counting

# The most further segments that an error names.
_MOST_NAMED = 10

Frames = dict[str, pd.DataFrame]


class Finished(Protocol):
    """The store in which a job keeps its finished segments, for its next attempt."""

    def load_all(self) -> dict[str, Any]: ...

    def save(self, group: str, result: Any) -> None: ...


@dataclass(frozen=True)
class Work(Generic[Result]):
    """What is to be done on each segment."""

    # In the user's words. With the models' entries, it tells this work from the job's other work.
    doing: str
    specs: Sequence[ModelSpec | None]
    run: Callable[[Records], Result]
    # A dataclass, which travels as JSON.
    result: type[Result]


@dataclass(frozen=True)
class _Outcome:
    """The result or the failure of one segment. It has neither if it was finished earlier."""

    segment: str
    stamp: str = ""
    result: dict[str, Any] | None = None
    failure: Failure | None = None


def _hashed(_: Key, frames: Frames) -> Iterator[Part]:
    yield (), "hashes", pd.DataFrame({"sum": [hash_rows(frames["records"]).sum()]})


def _stamp_of(work: Work[Any], records: Records) -> str:
    """Digest the segment's own records, so that mending another's does not undo its fit."""
    hashes = records.engine.collect(records.engine.map(records.parts, _hashed))["hashes"]
    assert records.config.input is not None
    columns = (records.types, records.config.input.covariates)
    periods = (records.calendar, records.coverage, records.max_development, records.is_by_accident)
    return stamp(work.doing, work.specs, hashes["sum"].tolist(), columns, periods)


def _attempt(work: Work[Any], known: Collection[str] | None, records: Records) -> _Outcome:
    """Do the work on one segment, unless its stamp is among the `known`, finished ones.

    `known` is None if the job keeps no finished segments.
    """
    (segment,) = records.triangles
    own_stamp = "" if known is None else _stamp_of(work, records)
    if own_stamp in (known or ()):
        return _Outcome(segment, own_stamp)
    try:
        return _Outcome(segment, own_stamp, to_json(work.run(records)))
    except Exception as error:
        return _Outcome(segment, failure=Failure.of(error))


Attempt = Callable[[Records], _Outcome]


def _task(attempt: Attempt, books: Mapping[str, Records], _: Key, frames: Frames) -> Iterator[Part]:
    (together,) = frames.values()
    engine = LocalEngine()
    for segment, rows in by_segment(together):
        parts = engine.send([((0,), "records", take(rows, np.arange(len(rows))))])
        yield (), "outcomes", pack(attempt(books[segment].of_segment(segment, engine, parts, 1)))


def _in_tasks(attempt: Attempt, books: Mapping[str, Records], wave: Wave) -> list[_Outcome]:
    try:
        made = wave.engine.group(wave.parts, partial(_task, attempt, books), len(wave.tasks))
        return unpack_as(_Outcome, wave.engine.collect(made)["outcomes"])
    except Exception as error:
        return [_Outcome(segment, failure=Failure.of_lost_task(error)) for segment in books]


def _without_claims(records: Records, segment: str) -> Records:
    return records.of_segment(segment, LocalEngine(), parts=None, buckets=1)


def _rows_of(segment: str, key: Key, frames: Frames) -> Iterator[Part]:
    rows = np.flatnonzero(frames["records"]["segment"] == segment)
    if len(rows):
        yield key, "records", take(frames["records"], rows)


def _on_whole_engine(records: Records, segment: str) -> Records:
    engine = records.engine
    parts = engine.keep(engine.map(records.parts, partial(_rows_of, segment)))
    return records.of_segment(segment, engine, parts, records.buckets)


def _attempt_all(
    records: Records,
    segments: list[str],
    doing: str,
    attempt: Attempt,
    done: Callable[[list[_Outcome]], None],
) -> None:
    counts = record_counts(records)
    in_a_bucket = sum(counts.values()) / records.buckets
    small = [segment for segment in segments if counts[segment] <= in_a_bucket]
    large = [segment for segment in segments if counts[segment] > in_a_bucket]

    def job_of(wave: Wave) -> Callable[[], list[_Outcome]]:
        books = {segment: _without_claims(records, segment) for segment in wave.segments}
        return partial(_in_tasks, attempt, books, wave)

    if small:
        run_waves(doing, in_waves(records, records.parts, small, joined=True), job_of, done)
    with counting(doing, len(large), "large segments") as count:
        for segment in large:
            done([attempt(_on_whole_engine(records, segment))])
            count(1)


def _error_of(failures: Mapping[str, Failure]) -> Exception:
    """Make one error of all the failures.

    A fault of the input comes last, since a blend would go on without the member.
    """
    first, *others = sorted(failures, key=lambda name: (failures[name].is_input_error, name))
    message = f"Segment '{first}' failed: {failures[first].message}"
    if others:
        more = " and others" * (len(others) > _MOST_NAMED)
        message += f" These failed too: {', '.join(others[:_MOST_NAMED])}{more}."
    return failures[first]._replace(message=message).as_error()


def each_segment(
    records: Records, segments: list[str], work: Work[Result], finished: Finished | None
) -> dict[str, Result]:
    """Run `work` on each segment. If one fails, finish the others and then raise its error."""
    if len(records.triangles) == 1:
        return {segment: work.run(records) for segment in segments}
    if not records.has_claims:
        return {segment: work.run(_without_claims(records, segment)) for segment in segments}

    earlier = finished.load_all() if finished else {}
    results = {}
    failures = {}

    def done(outcomes: list[_Outcome]) -> None:
        """Empty the list, since results as plain JSON take several times their own memory."""
        while outcomes:
            outcome = outcomes.pop()
            if outcome.failure:
                failures[outcome.segment] = outcome.failure
                continue
            stored = outcome.result or earlier[outcome.stamp]
            results[outcome.segment] = from_json(work.result, stored)
            if finished and outcome.result:
                finished.save(outcome.stamp, outcome.result)

    attempt = partial(_attempt, work, set(earlier) if finished else None)
    _attempt_all(records, segments, work.doing, attempt, done)
    if failures:
        raise _error_of(failures)
    return {segment: results[segment] for segment in segments}
