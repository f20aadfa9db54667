"""The Spark engine.

It uses only DataFrame calls, so it runs under Spark Connect, where it caches nothing.
"""

import atexit
import functools
import itertools
import shutil
import sys
import tempfile
import uuid
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark import StorageLevel
from pyspark.sql import functions

from hirem_spark.config.source import Source
from hirem_spark.engines.base import (
    DRIVER,
    Delivery,
    Engine,
    Finish,
    Parse,
    Part,
    Parts,
    Result,
    Table,
    Task,
    stack,
)
from hirem_spark.engines.local import read_chunks
from hirem_spark.engines.locations import Location, on_disk, size_of
from hirem_spark.engines.spark import reading
from hirem_spark.engines.spark.cluster import Access, Cluster
from hirem_spark.engines.spark.session import is_connect, refuse_unfit
from hirem_spark.engines.spark.uris import load, spark_uri
from hirem_spark.engines.spark.wire import (
    SCHEMA,
    Row,
    decode,
    give_back_memory,
    input_errors,
    joined,
    may_be_cut,
    rows_in,
    to_batch,
    to_frame,
    to_key,
    to_rows,
    union,
)
from hirem_spark.engines.spark.writing import WRITES_AT_ONCE, Recipe, write_on_driver
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.files.listing import list_files
from hirem_spark.progress import log

# Jobs at once, so that one's last tasks do not leave the cores idle. A judgement: each holds its
# results on the driver.
_JOBS_AT_ONCE = 3
# Hashing k keys into k partitions leaves a third of them empty and doubles others up, so there
# are several partitions for each key, and for each core.
_SPREAD = 4
# The sizes below are judgements. This one keeps Spark from scheduling more tasks than it gains by.
_MOST_PARTITIONS = 4000
# The bytes uploaded in one DataFrame: a quarter of Spark's default limit on a message, 128 MB.
_MESSAGE_BYTES = 32 * 2**20
# From this size on, it is worth telling the user that the driver reads the files alone.
_LARGE_BYTES = 256 * 2**20
# Parts travel inside the query's plan only while that stays small.
_MOST_LITERAL_ROWS = 200
_MOST_LITERAL_BYTES = 2**20
# Parts are large and already compressed: check sizes after every row, and do not look for repeats.
_SCRATCH_OPTIONS = {
    "compression": "none",
    "parquet.enable.dictionary": "false",
    "parquet.page.size.row.check.min": "1",
    "parquet.page.size.row.check.max": "1",
    "parquet.block.size": str(16 * 2**20),
    "parquet.statistics.truncate.length": "64",
}


def _map(task: Task, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for row in joined(rows_in(batches)):
        made = _run(task, row.key, {row.name: decode(row.payload)})
        yield from map(to_batch, to_rows(row.key, made))


def _run(task: Task, key: str, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    give_back_memory()
    yield from task(to_key(key), frames)


def _stacked(rows: Iterable[Sequence[Any]]) -> dict[str, pd.DataFrame]:
    """The frames in the rows, one for each name."""
    whole = joined(Row(*row) for row in rows)
    return stack(Delivery(row.sender, row.name, decode(row.payload)) for row in whole)


def _in_messages(rows: Sequence[Row]) -> list[Sequence[Row]]:
    """The rows in runs of about one message's bytes."""
    bytes_so_far = np.cumsum([len(row.payload) for row in rows])
    message_numbers = bytes_so_far // _MESSAGE_BYTES
    starts = np.flatnonzero(np.diff(message_numbers)) + 1
    edges = itertools.pairwise([0, *starts, len(rows)])
    return [rows[start:end] for start, end in edges]


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="hirem-spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class SparkEngine(Engine):
    """Holds the parts as the rows of a DataFrame, and runs the tasks on the executors."""

    name = "spark"

    def __init__(self, spark: Any) -> None:
        refuse_unfit(spark)
        self.spark = spark
        self.cluster = Cluster.of(spark)
        self.width = self.cluster.width
        self.scratch: Location | None = None
        # None when nothing may be cached: outside a job, and under Spark Connect.
        self.cached: list[Parts] | None = None
        # How each table that is still in use follows from its parts.
        self.recipes: weakref.WeakKeyDictionary[Table, Recipe] = weakref.WeakKeyDictionary()

    def read(self, source: Source | Table, label: str, wanted: Wanted, parse: Parse) -> Parts:
        if isinstance(source, pd.DataFrame):
            return self._read_on_driver(source, label, wanted, parse)
        if not isinstance(source, Source):
            return reading.read_frame(source, label, wanted, parse)
        access = self.cluster.access(source.path) if source.path else Access.SHARED
        if access is not Access.DRIVER:
            return self.union(reading.read_source(self.spark, source, access, wanted, parse))
        listing = list_files(on_disk(source.path or "") or "")
        if sum(listing.sizes.values()) > _LARGE_BYTES:
            log.warning(
                "The driver reads %s alone. As a URI or a table, the executors would.", source.path
            )
        return self._read_on_driver(source, label, wanted, parse)

    def _read_on_driver(
        self, source: Source | pd.DataFrame, label: str, wanted: Wanted, parse: Parse
    ) -> Parts:
        chunks = read_chunks(source, label, wanted, reading.session_zone(self.spark))
        return self.send(itertools.chain.from_iterable(map(parse, chunks)))

    def send(self, parts: Iterable[Part]) -> Parts:
        # The parts are made first, so that an InputError on the driver stays one.
        rows = list(to_rows(DRIVER, list(parts)))
        size = sum(len(row.payload) for row in rows)
        if 0 < len(rows) <= _MOST_LITERAL_ROWS and size <= _MOST_LITERAL_BYTES:
            sent = self._as_literals(rows)
        else:
            sent = self._uploaded(rows)
        # Each part that was cut has one piece with the number 1.
        cut_parts = sum(row.piece == 1 for row in rows)
        return self._with_pieces_together(sent, cut_parts)

    def _uploaded(self, rows: Sequence[Row]) -> Parts:
        """A few rows at a time, since Spark limits the size of a task."""
        if is_connect(self.spark):
            # It uploads a large whole by itself.
            return self.spark.createDataFrame(rows, SCHEMA)
        return union([self.spark.createDataFrame(some, SCHEMA) for some in _in_messages(rows)])

    def _as_literals(self, rows: Sequence[Row]) -> Parts:
        """Put small parts into the query itself, which spares Spark a round of Python workers."""
        structs = []
        for row in rows:
            fields = [functions.lit(value).alias(name) for name, value in row._asdict().items()]
            structs.append(functions.struct(*fields))
        one_task = self.spark.range(1, numPartitions=1)
        return one_task.select(functions.inline(functions.array(*structs)))

    def _with_pieces_together(self, parts: Parts, cut_parts: int) -> Parts:
        """Bring each part's pieces to one task.

        Spark deals out uploaded and stored rows as it likes.
        """
        if not cut_parts:
            return parts
        is_whole = functions.col("pieces") == 1
        pieces = parts.where(~is_whole).repartition(min(cut_parts, _MOST_PARTITIONS), "part")
        return parts.where(is_whole).unionByName(pieces.sortWithinPartitions("part"))

    def map(self, parts: Parts, task: Task) -> Parts:
        return parts.mapInArrow(functools.partial(_map, task), SCHEMA)

    def group(self, parts: Parts, task: Task, groups: int) -> Parts:
        # Spark would read annotations as the kind of UDF.
        def run(rows):  # type: ignore[no-untyped-def]
            key = rows["key"].iloc[0]
            frames = _stacked(rows[list(Row._fields)].itertuples(index=False))
            made = _run(task, key, frames)
            return to_frame(to_rows(key, made))

        # An explicit count stops adaptive execution from merging small, slow groups into one task.
        spread = parts.repartition(self._partitions(groups), "key")
        return spread.groupBy("key").applyInPandas(run, SCHEMA)

    def _partitions(self, groups: int) -> int:
        """Choose one partition for a single group, and several for each further group."""
        wanted = 1 + _SPREAD * max(groups - 1, 0)
        most = max(_MOST_PARTITIONS, _SPREAD * self.width)
        return min(wanted, most)

    def side_by_side(
        self, jobs: Sequence[Callable[[], Result]], done: Callable[[Result], object] = id
    ) -> list[Result]:
        def run(job: Callable[[], Result]) -> Result:
            result = job()
            done(result)
            return result

        # The memory that a thread has freed is not used again by the others.
        if len(jobs) == 1:
            return [run(jobs[0])]
        pool = ThreadPoolExecutor(_JOBS_AT_ONCE)
        try:
            return list(pool.map(run, jobs))
        finally:
            pool.shutdown(
                wait=not isinstance(sys.exception(), KeyboardInterrupt), cancel_futures=True
            )

    def select(self, parts: Parts, *names: str) -> Parts:
        return parts.where(functions.col("name").isin(*names))

    def union(self, parts: Sequence[Parts]) -> Parts:
        return union(parts)

    def keep(self, parts: Parts) -> Parts:
        if self.scratch is not None:
            return self._stored_in(self.scratch, parts)
        if self.cluster.on_one_machine:
            return self._stored_in(_temporary_folder(), parts)
        if self.cached is not None:
            self.cached.append(parts.persist(StorageLevel.DISK_ONLY))
        return parts

    def _stored_in(self, scratch: Location, parts: Parts) -> Parts:
        """The parts, written to a new folder and read from there."""
        folder = scratch / uuid.uuid4().hex
        with input_errors():
            parts.write.options(**_SCRATCH_OPTIONS).parquet(spark_uri(folder))
        kept = load(self.spark.read.schema(SCHEMA).format("parquet"), folder)
        # Small books are spared the count.
        if not may_be_cut(size_of(folder)):
            return kept
        cut_parts = kept.where(functions.col("piece") == 1).count()
        return self._with_pieces_together(kept, cut_parts)

    def collect(self, parts: Parts) -> dict[str, pd.DataFrame]:
        with input_errors():
            return _stacked(parts.collect())

    def table(self, parts: Parts, schema: pa.Schema, finish: Finish) -> Table:
        recipe = Recipe(parts, schema, finish)
        table = recipe.frame()
        self.recipes[table] = recipe
        return table

    def write(self, tables: Mapping[Location, Table]) -> None:
        def write(folder: Location) -> None:
            with input_errors():
                tables[folder].write.parquet(spark_uri(folder))

        if not tables:
            return
        access = self.cluster.access(next(iter(tables)))
        if access is Access.SHARED:
            with ThreadPoolExecutor(WRITES_AT_ONCE) as pool:
                list(pool.map(write, tables))
        else:
            recipes = {folder: self.recipes[table] for folder, table in tables.items()}
            write_on_driver(recipes, in_place=access is not Access.DRIVER)

    def reread(self, table: Table, folder: Location) -> Table:
        if not self.reaches(folder):
            return table
        reader = self.spark.read.schema(table.schema).format("parquet")
        # A program that keeps folders in step may have left its desktop.ini there already.
        return load(reader.option("pathGlobFilter", "*.parquet"), folder)

    def reaches(self, folder: Location) -> bool:
        return self.cluster.access(folder).by_spark

    def refuse_unshared(self, folder: Location | None, has_tables: bool = False) -> None:
        """Stop before results are written where they would be lost.

        `folder` is a new one in the output folder.
        """
        if folder is not None:
            self.cluster.check_output(folder, has_tables)

    @contextmanager
    def working_in(self, scratch: Location | None) -> Iterator[None]:
        self.scratch = scratch if scratch and self.reaches(scratch) else None
        self.cached = None if is_connect(self.spark) else []
        try:
            yield
        finally:
            cached = self.cached or []
            self.scratch = None
            self.cached = None
            # The session may be what failed.
            with suppress(Exception):
                for parts in cached:
                    parts.unpersist()
