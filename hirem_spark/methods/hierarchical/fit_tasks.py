"""The tasks of one segment's fit, as the engine runs them.

One round of tasks profiles the segment. Jobs then go through up to four rounds, in which a job is
known by its number:

1. each bucket of claims sums its records to each job's cells;
2. each shard of a job's cells is added up across the buckets;
3. each tuning task scores its share of a job's grid;
4. each job is run on its cells.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.models import Clock, ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import LEFT_OUT
from hirem_spark.development.clock import with_times
from hirem_spark.development.history import History, Rows, add_history
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError
from hirem_spark.frames import all_columns, pack, take, unpack, unpack_as
from hirem_spark.inputs.columns import FIRST_YEAR, TIMES
from hirem_spark.methods.hierarchical.experience.anchors import with_anchors
from hirem_spark.methods.hierarchical.experience.own import is_anchored
from hirem_spark.methods.hierarchical.fit_jobs import Job, Result
from hirem_spark.methods.hierarchical.layers import cells
from hirem_spark.methods.hierarchical.layers.record_sample import sample_records
from hirem_spark.methods.hierarchical.learners.learner import Trial
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.selection.profile import Profile, count_values

# A judgement: more shards would be more tasks, each with too few cells to be worth one.
_MOST_SHARDS = 32

Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Bucket:
    """Some claims' records."""

    records: pd.DataFrame
    # Which of them are fitted on.
    fitted: np.ndarray


@dataclass(frozen=True)
class Scope:
    """Which records are fitted on, and the history covariates that they are given."""

    calendar: Calendar
    first_fitted: int
    max_development: int
    histories: Sequence[History]
    # The user's covariates that come with the input.
    covariates: Sequence[str]

    def bucket(self, frames: Frames) -> Bucket:
        records = add_history(frames["records"], self.histories)
        observed = records["calendar_period"].between(self.first_fitted, self.calendar.periods)
        in_reach = records["dev"] <= self.max_development
        is_kept = records.get(LEFT_OUT, 0) == 0
        return Bucket(records, (observed & in_reach & is_kept).to_numpy())

    def timed(self, records: pd.DataFrame, clock: Clock | None) -> pd.DataFrame:
        """The records with the covariates that count time on a clock."""
        return with_times(records, self.calendar, clock, self.calendar)


# Profiling.


def profile_of(
    records: Records, scope: Scope, names: list[str], specs: Sequence[ModelSpec]
) -> Profile:
    """Profile a book of one segment. `names` are the covariates that may need bins."""
    (segment,) = records.triangles
    engine = records.engine
    counts = engine.map(records.parts, partial(_count, segment, scope, names, specs))
    combine = partial(_combine_counts, segment, records.calendar.periods)
    found = engine.collect(engine.group(counts, combine, groups=1))
    (profile,) = unpack_as(Profile, found["profiles"])
    return profile


def _count(
    segment: str, scope: Scope, names: list[str], specs: Sequence[ModelSpec], _: Key, frames: Frames
) -> Iterator[Part]:
    own = scope.bucket(frames)
    timed = scope.timed(own.records, clock=None)
    yield (), "counts", count_values(segment, timed, own.fitted, names, specs, scope.calendar)


def _combine_counts(segment: str, periods: int, _: Key, frames: Frames) -> Iterator[Part]:
    yield (), "profiles", pack(Profile.combine(segment, frames["counts"], periods))


# Running jobs.


@dataclass(frozen=True)
class JobResults:
    """What jobs returned, by their keys. A job without records is not among them."""

    stored: dict[str, Any]

    def of(self, job: Job[Result]) -> Result:
        """A job's result. It is a new object each time, so that models share nothing."""
        if job.key in self.stored:
            return job.read(self.stored[job.key])
        return job.without_records()


def run_jobs(records: Records, scope: Scope, jobs: Sequence[Job]) -> JobResults:
    """Run the jobs on the records' engine. Equal jobs are run once."""
    if not jobs:
        return JobResults({})
    distinct = list({job.key: job for job in jobs}.values())
    shards = min(records.buckets, _MOST_SHARDS)
    tasks = _Tasks(scope, distinct, records.buckets, shards, records.config.projection.seed)
    engine = records.engine

    if shards == 1:
        parts = engine.map(records.parts, tasks.sum_and_merge)
    else:
        parts = engine.map(records.parts, tasks.sum_cells)
        parts = engine.group(parts, tasks.merge, len(distinct) * shards)
    tuning_tasks = sum(job.tuning_tasks for job in distinct)
    if tuning_tasks:
        parts = engine.group(parts, tasks.tune, tuning_tasks + len(distinct))
    found = engine.collect(engine.group(parts, tasks.run, len(distinct)))

    stored = {}
    if found:
        for number, result in unpack(found["fits"]):
            stored[distinct[number].key] = result
    return JobResults(stored)


@dataclass(frozen=True)
class _Tasks:
    """The four rounds. It is sent to every task, so it holds no records."""

    scope: Scope
    jobs: list[Job]
    buckets: int
    shards: int
    # Of the cross-validation folds.
    seed: int

    def sum_cells(self, _: Key, frames: Frames) -> Iterator[Part]:
        """From a bucket's records to its share of each job's cells, by job and shard."""
        for number, summed in self._cells_by_job(self.scope.bucket(frames)):
            shard_of_cell = cells.shard_of(summed, self.shards)
            for shard in np.unique(shard_of_cell).tolist():
                in_shard = np.flatnonzero(shard_of_cell == shard)
                yield (number, shard), "cells", take(summed, in_shard)

    def _cells_by_job(self, own: Bucket) -> Iterator[tuple[int, pd.DataFrame]]:
        """The number and the cells of each job."""
        jobs = self.jobs
        # The folds and each clock's times are worked out once, for all the jobs that need them.
        folds = None
        if any(job.cross_validated for job in jobs):
            folds = cells.draw_folds(all_columns(own.records), self.seed)
        clocks = {job.clock for job in jobs if set(job.layer.inputs) & set(TIMES)}
        timed = {clock: self.scope.timed(own.records, clock) for clock in clocks}

        for number, job in enumerate(jobs):
            records = timed.get(job.clock, own.records)
            columns = all_columns(records) | job.further_columns(records, self.scope.calendar)
            if job.cross_validated:
                columns[cells.FOLD] = folds
            if job.experience and set(job.layer.inputs) & set(FIRST_YEAR):
                columns |= job.experience.first_year.columns(columns)
            has_weight = columns["dev"] <= len(job.weights)
            rows = cells.rows_to_fit(job.layer, columns, own.fitted & has_weight)
            if is_anchored(job.layer):
                yield number, self._anchored_cells(job, rows)
            else:
                yield number, cells.to_cells(job.layer, rows)

    def _anchored_cells(self, job: Job, rows: Rows) -> pd.DataFrame:
        """Each claim has its own experience, so these hardly collapse, and are sampled here."""
        assert job.experience is not None
        sample = sample_records(job.layer, rows, self.buckets)
        held = [name for name in job.layer.inputs if name in self.scope.covariates]
        pairs = with_anchors(rows.fixed, sample, held, job.experience.unit, self.scope.calendar)
        summed = cells.to_cells(job.layer, pairs)
        if sample.dropped:
            summed.loc[0, cells.DROPPED] = sample.dropped
        return summed

    def merge(self, key: Key, frames: Frames) -> Iterator[Part]:
        """Add up one shard of a job's cells, and send it to each task that needs them."""
        number, _ = key
        merged = frames["cells"]
        if self.shards > 1:
            merged = cells.add_cells(merged)
        merged = cells.thin(merged, cells.MAX_CELLS // self.shards)
        receivers = max(self.jobs[number].tuning_tasks, 1)
        for task in range(receivers):
            yield (number, task), "cells", merged

    def sum_and_merge(self, key: Key, frames: Frames) -> Iterator[Part]:
        """The first two rounds in one, for a book of one bucket."""
        for job_key, name, summed in self.sum_cells(key, frames):
            yield from self.merge(job_key, {name: summed})

    def tune(self, key: Key, frames: Frames) -> Iterator[Part]:
        """Do one tuning task of a job, if it has any. The first also hands the cells on."""
        number, task = key
        job = self.jobs[number]
        if task == 0:
            yield key, "cells", frames["cells"]
        if job.tuning_tasks:
            trials = learner_of(job.layer).tune(job.sample(frames["cells"]), task)
            yield (number, 0), "trials", pack(trials)

    def run(self, key: Key, frames: Frames) -> Iterator[Part]:
        """Run one job, with the settings that its trials point to."""
        number, _ = key
        job = self.jobs[number]
        if "trials" in frames:
            trials = []
            for of_one_task in unpack_as(list[Trial], frames["trials"]):
                trials += of_one_task
            job = replace(job, layer=learner_of(job.layer).tuned(job.layer, trials))
        try:
            result = job.run(job.sample(frames["cells"]), self.scope.calendar)
        except InputError as error:
            raise InputError(f"Layer '{job.layer.name}': {error}") from None
        yield (), "fits", pack([number, result])
