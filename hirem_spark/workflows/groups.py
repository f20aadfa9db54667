"""The many evaluations of a backtest or study: side by side, and stored as they finish."""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar, TypeVar

import pandas as pd

from hirem_spark.engines.base import Engine, Key, Part, Parts
from hirem_spark.engines.local import LocalEngine
from hirem_spark.engines.locations import remove
from hirem_spark.errors import Failure
from hirem_spark.frames import pack, unpack_as
from hirem_spark.methods.interface import ReservingMethod, stored_among
from hirem_spark.progress import counting, log, step
from hirem_spark.storage.checkpoints import Checkpoints
from hirem_spark.storage.mlflow_runs.entry import safe_name
from hirem_spark.workflows.evaluate import Evaluation
from hirem_spark.workflows.run import Run

Methods = Sequence[ReservingMethod]
# Evaluates the named group on an engine.
Evaluate = Callable[[Engine, str, Methods], Evaluation]
Frames = dict[str, pd.DataFrame]
Item = TypeVar("Item")

# Spark jobs at once, so that one's last tasks do not leave the cores idle.
_JOBS_IN_FLIGHT = 3
# The families whose first groups are evaluated at once. Each of those has the whole engine.
_FIRSTS_IN_FLIGHT = 2


class Groups(ABC):
    """The groups of one job. Within a family, the first selects and tunes for the rest."""

    families: dict[str, list[str]]
    # What the user calls them.
    unit = "dates"

    @abstractmethod
    def evaluate(self, engine: Engine, group: str, methods: Methods) -> Evaluation:
        """One group, on the whole engine."""


class ClaimGroups(Groups):
    """Groups of claims, which are evaluated side by side in tasks if they are small."""

    per_task: ClassVar[int]
    # Whether one task can hold a group's claims. If not, each group in turn gets the whole engine.
    small: bool

    @abstractmethod
    def inputs(self, engine: Engine, tasks: Sequence[Key]) -> Parts:
        """What the tasks need. A task's key is its groups' names."""

    @abstractmethod
    def in_task(self) -> Callable[[Frames], Evaluate]:
        """Makes an evaluator of those inputs. It goes to the executors, so it holds no engine."""


@dataclass(frozen=True)
class _Outcome:
    """A group's evaluation as JSON, or else its failure."""

    group: str
    evaluation: dict[str, Any] | None = None
    failure: Failure | None = None


def _attempt(evaluate: Evaluate, engine: Engine, group: str, methods: Methods) -> _Outcome:
    try:
        return _Outcome(group, evaluate(engine, group, methods).to_json())
    except Exception as error:
        return _Outcome(group, failure=Failure.of(error))


def _task(
    make_evaluator: Callable[[Frames], Evaluate], methods: Methods, groups: Key, frames: Frames
) -> Iterator[Part]:
    evaluate = make_evaluator(frames)
    for group in groups:
        yield (), "outcomes", pack(_attempt(evaluate, LocalEngine(), group, methods))


def _choosing_as(first: Evaluation, methods: Methods) -> Methods:
    chosen = {one.name: one.choosing_as(first.fitted(one)) for one in stored_among(methods)}
    return [chosen.get(method.name, method) for method in methods]


def _batches(items: Sequence[Item], size: int) -> list[tuple[Item, ...]]:
    return [tuple(items[first : first + size]) for first in range(0, len(items), size)]


class GroupRunner:
    """Evaluates a job's groups. One that fails is named, and the others go on."""

    def __init__(self, run: Run, groups: Groups, checkpoints: Checkpoints) -> None:
        self.run = run
        self.groups = groups
        self.checkpoints = checkpoints
        self.names = [group for family in groups.families.values() for group in family]
        self.done: dict[str, Evaluation] = {}
        for group in self.names:
            if stored := checkpoints.load(group):
                self.done[group] = Evaluation.from_json(stored)
        self.failed: dict[str, Failure] = {}
        self._lock = threading.Lock()
        # Told of each group that ends, once there is a count to show.
        self._count: Callable[[int], object] = id

    def _record(self, outcome: _Outcome) -> None:
        group = outcome.group
        with self._lock:
            if outcome.failure:
                self.failed[group] = outcome.failure
                log.warning("%s failed: %s", group, outcome.failure.message)
            elif outcome.evaluation:
                self.checkpoints.save(group, outcome.evaluation)
                self.done[group] = Evaluation.from_json(outcome.evaluation)
            self._count(1)

    def _alone(self, group: str, methods: Methods) -> None:
        """Evaluate one group on the whole engine."""
        engine = copy.copy(self.run.engine)
        scratch = self.run.folder.scratch / safe_name(group) if self.run.folder else None
        with engine.working_in(scratch):
            self._record(_attempt(self.groups.evaluate, engine, group, methods))
        if scratch:
            remove(scratch)

    def _select_and_tune(self, family: list[str]) -> Methods:
        """The methods, set to what the family's first group that can be fitted chose."""
        failures = []
        for group in family:
            if group not in self.done:
                self._alone(group, self.run.methods)
            if group in self.done:
                return _choosing_as(self.done[group], self.run.methods)
            # The same fault twice is the configuration's, and not a group's.
            if self.failed[group] in failures:
                raise self.failed[group].as_error()
            failures.append(self.failed[group])
        return self.run.methods

    def _side_by_side(self, groups: ClaimGroups, methods: Methods, tasks: Sequence[Key]) -> None:
        engine = self.run.engine
        task = partial(_task, groups.in_task(), methods)
        try:
            parts = engine.group(groups.inputs(engine, tasks), task, len(tasks))
            outcomes = unpack_as(_Outcome, engine.collect(parts)["outcomes"])
        except Exception as error:
            lost = Failure.of_lost_task(error)
            outcomes = [_Outcome(group, failure=lost) for names in tasks for group in names]
        for outcome in outcomes:
            self._record(outcome)

    def _do(self, work: Sequence[Callable[[], Item]], at_once: int) -> list[Item]:
        if at_once == 1 or isinstance(self.run.engine, LocalEngine):
            return [call() for call in work]
        pool = ThreadPoolExecutor(at_once)
        try:
            return list(pool.map(lambda call: call(), work))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    @property
    def _in_tasks(self) -> ClaimGroups | None:
        """The groups, if each is to be evaluated within one task."""
        engine = self.run.engine
        is_one_process = isinstance(engine, LocalEngine) and engine.cores == 1
        if is_one_process or not isinstance(self.groups, ClaimGroups):
            return None
        return self.groups if self.groups.small else None

    def _work_left(self, family: list[str], methods: Methods) -> list[Callable[[], None]]:
        left = [group for group in family if group not in self.done and group not in self.failed]
        groups = self._in_tasks
        if groups is None:
            return [partial(self._alone, group, methods) for group in left]
        width = self.run.engine.workers
        per_task = min(groups.per_task, len(left) // width + 1)
        waves = _batches(_batches(left, per_task), width)
        return [partial(self._side_by_side, groups, methods, tasks) for tasks in waves]

    def finish(self) -> dict[str, Evaluation]:
        """Every group that could be evaluated, in order."""
        families = list(self.groups.families.values())
        # Spark is started here, and not by two threads at once.
        _ = self.run.engine
        if self.done:
            log.info("Resuming: %s of %s are already done.", len(self.done), len(self.names))
        with step("Selecting and tuning"):
            firsts = [partial(self._select_and_tune, family) for family in families]
            tuned = self._do(firsts, _FIRSTS_IN_FLIGHT)
        work = []
        for family, methods in zip(families, tuned, strict=True):
            work += self._work_left(family, methods)
        if work:
            left = len(self.names) - len(self.done) - len(self.failed)
            log.info("Evaluating the other %s ...", left)
            with counting("Evaluating", left, self.groups.unit) as self._count:
                self._do(work, _JOBS_IN_FLIGHT if self._in_tasks else 1)
        if not self.done:
            raise self.failed[self.names[0]].as_error()
        return {group: self.done[group] for group in self.names if group in self.done}

    @property
    def failures(self) -> list[str]:
        """A sentence for each group that failed."""
        failed = [group for group in self.names if group in self.failed]
        return [f"{group} failed: {self.failed[group].message}" for group in failed]
