"""An engine moves parts between plain pandas functions.

A part is a key, a name and a frame. Parts with the same key meet in one task.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from operator import attrgetter
from typing import Any, TypeVar

import pandas as pd
import pyarrow as pa

from hirem_spark.config.source import Source
from hirem_spark.engines.locations import Location
from hirem_spark.frames import concat
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk

# Judgements. Fewer segments are valued sooner than they are copied to another process, and each
# share's sums of paths are held until all are done.
_FEWEST_IN_A_SHARE = 3
_MOST_SHARES = 16

Key = tuple[Any, ...]
Part = tuple[Key, str, pd.DataFrame]
# The engine's own handle on many parts, and a pandas or Spark DataFrame.
Parts = Any
Table = Any
# A task gets a key's frames by name, and yields new parts.
Task = Callable[[Key, dict[str, pd.DataFrame]], Iterable[Part]]
# Turns a chunk of a source's rows into parts.
Parse = Callable[[Chunk], Iterable[Part]]
# The last step on a part's frame before its rows join a table.
Finish = Callable[[pd.DataFrame], pd.DataFrame]

Item = TypeVar("Item")
Result = TypeVar("Result")

# The sender of the parts that are read, or made on the driver.
DRIVER = ""
# Rows that are widened to their stored types at once. A judgement that bounds the extra memory.
_BATCH_ROWS = 100_000
# How the names of the tables' date columns end.
_DATE_SUFFIXES = ("period_end", "date", "event_start")
# The stored type for each of numpy's kinds. Any other kind is stored as text.
_STORED_TYPES = {"i": pa.int64(), "f": pa.float64(), "b": pa.bool_(), "M": pa.date32()}


@dataclass(frozen=True)
class Delivery:
    """A named frame on its way to a task, with the key of the task that sent it."""

    sender: str
    name: str
    frame: pd.DataFrame


def key_text(key: Key) -> str:
    """A key as text, by which Spark groups and senders are put in order."""
    return json.dumps(key)


def stack(deliveries: Iterable[Delivery]) -> dict[str, pd.DataFrame]:
    """Join the deliveries into one frame for each name.

    They are joined in the senders' order, so that sums come out the same to the last bit.
    """
    frames: dict[str, list[pd.DataFrame]] = {}
    for delivery in sorted(deliveries, key=attrgetter("sender", "name")):
        frames.setdefault(delivery.name, []).append(delivery.frame)
    return {name: concat(pieces) for name, pieces in frames.items()}


def in_runs(items: list[Item], count: int) -> list[list[Item]]:
    """Cut a list into so many runs of about equal length, of which none is empty."""
    count = max(min(count, len(items)), 1)
    ends = [len(items) * run // count for run in range(count + 1)]
    return [items[start:end] for start, end in pairwise(ends)]


def _on_each(task: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    return [task(item) for item in items]


def _has_text(values: pd.Series) -> bool:
    first = values.first_valid_index()
    return first is not None and isinstance(values[first], str)


def _stored_type(name: str, values: pd.Series) -> pa.DataType:
    # Dates and text are both objects to pandas, and a template may have no rows to tell them by.
    if values.dtype == object and name.endswith(_DATE_SUFFIXES) and not _has_text(values):
        return pa.date32()
    return _STORED_TYPES.get(values.dtype.kind, pa.string())


def arrow_schema(template: pd.DataFrame) -> pa.Schema:
    """The types of a stored table: text, dates, 64-bit integers and doubles."""
    fields = []
    for name in template.columns:
        fields.append(pa.field(name, _stored_type(name, template[name])))
    return pa.schema(fields)


def to_batches(frame: pd.DataFrame, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """The frame in its stored types.

    A few rows at a time, since those types are several times as wide as the ones in memory.
    """
    columns = [pa.array(frame[name], from_pandas=True) for name in schema.names]
    narrow = pa.table(columns, schema.names)
    for batch in narrow.to_batches(_BATCH_ROWS):
        widened = [batch[field.name].cast(field.type) for field in schema]
        yield pa.record_batch(widened, schema=schema)


def to_arrow(frame: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """The whole frame in its stored types."""
    return pa.Table.from_batches(to_batches(frame, schema), schema)


class Engine(ABC):
    """What the stages ask of whatever runs their tasks: Spark, or a loop in this process."""

    name: str
    # How many tasks one call of `group` should have, to keep a cluster busy.
    width: int
    # How many processes of this machine share the work that the driver does itself.
    cores = 1

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""
        return max(self.width, self.cores)

    def light_tasks(self, keys: int) -> int:
        """How many tasks are worth starting for so many keys, each with little work."""
        return min(keys, 2 * self.workers)

    @abstractmethod
    def read(self, source: Source | Table, label: str, wanted: Wanted, parse: Parse) -> Parts:
        """Parse a source, or a DataFrame, chunk by chunk."""

    @abstractmethod
    def send(self, parts: Iterable[Part]) -> Parts:
        """Parts made on the driver."""

    @abstractmethod
    def map(self, parts: Parts, task: Task) -> Parts:
        """Run the task on each part where it is."""

    @abstractmethod
    def group(self, parts: Parts, task: Task, groups: int) -> Parts:
        """Bring equal keys together, and run the task on each.

        `groups` is about how many keys there are. Where they are many and light, it is less.
        """

    @abstractmethod
    def side_by_side(
        self, jobs: Sequence[Callable[[], Result]], done: Callable[[Result], object] = id
    ) -> list[Result]:
        """Run independent pieces of work, such as fits, and return their results in order.

        `done` gets each result as soon as it is there.
        """

    def in_shares(self, task: Callable[[list[str]], Result], segments: list[str]) -> list[Result]:
        """Run a task on each share of some segments, on this machine's cores.

        The shares do not depend on the cores, so neither does the last bit of a sum over them.
        """
        shares = in_runs(segments, min(_MOST_SHARES, len(segments) // _FEWEST_IN_A_SHARE))
        jobs = [partial(_on_each, task, own) for own in in_runs(shares, self.cores)]
        return [result for results in self.side_by_side(jobs) for result in results]

    @abstractmethod
    def select(self, parts: Parts, *names: str) -> Parts:
        """The parts that have one of the names."""

    @abstractmethod
    def union(self, parts: Sequence[Parts]) -> Parts:
        """Several sets of parts as one."""

    @abstractmethod
    def keep(self, parts: Parts) -> Parts:
        """Have the parts worked out only once, however often they are used."""

    @abstractmethod
    def collect(self, parts: Parts) -> dict[str, pd.DataFrame]:
        """Small parts, stacked by name on the driver."""

    @abstractmethod
    def table(self, parts: Parts, schema: pa.Schema, finish: Finish) -> Table:
        """The parts' rows, each frame passed through `finish`, as one DataFrame."""

    @abstractmethod
    def write(self, tables: Mapping[Location, Table]) -> None:
        """Write tables from `table` as Parquet, each to its folder."""

    def reread(self, table: Table, folder: Location) -> Table:
        """The table that was written, now that it is in the folder."""
        return table

    def reaches(self, folder: Location) -> bool:
        """Whether tasks in other processes read and write the folder."""
        return False

    @contextmanager
    def working_in(self, scratch: Location | None) -> Iterator[None]:
        """What `keep` holds, in the folder if the tasks reach it, lasts until the end of this."""
        yield
