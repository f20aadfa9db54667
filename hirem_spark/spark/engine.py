"""The Spark engine. It uses only DataFrame calls, so it runs under Spark Connect, where it caches nothing."""

import atexit
import functools
import itertools
import os
import shutil
import tempfile
import uuid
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

from hirem_spark.config.loading import is_uri
from hirem_spark.config.schema import Source
from hirem_spark.engines.base import Engine, Parse, Part, Parts, Table, Task, stack
from hirem_spark.engines.local import read_chunks
from hirem_spark.engines.locations import Location, MountedPath, is_volume, on_databricks
from hirem_spark.errors import InputError
from hirem_spark.inputs.files import find_files
from hirem_spark.inputs.headers import Wanted
from hirem_spark.progress import log
from hirem_spark.spark import reading
from hirem_spark.spark.hadoop import HadoopPath
from hirem_spark.spark.session import is_connect
from hirem_spark.spark.wire import (
    SCHEMA,
    decode,
    give_back_memory,
    input_errors,
    spark_path,
    to_batch,
    to_frame,
    to_key,
    to_rows,
)
from hirem_spark.spark.writing import Recipe, write_on_driver

_MOST_PARTITIONS = 4000
_MESSAGE_BYTES, _LARGE_BYTES = 2**25, 2**28


def _map(task: Task, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for key, name, payload in zip(
            batch["key"].to_pylist(), batch["name"].to_pylist(), batch["payload"], strict=True
        ):
            yield from map(to_batch, to_rows(key, _run(task, key, {name: decode(payload.as_buffer())})))


def _run(task: Task, key: str, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    give_back_memory()
    yield from task(to_key(key), frames)


def _sees(marker: str, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in batches:
        yield pa.record_batch([pa.array([os.path.exists(marker)])], ["seen"])


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="hirem-spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: Any) -> None:
        self.spark = spark
        self.scratch: Location | None = None
        # None when nothing may be cached: outside a job, and under Spark Connect.
        self.cached: list[Parts] | None = None
        self.recipes: dict[int, tuple[Table, Recipe]] = {}
        self.can_cache = not is_connect(spark)
        # Spark Connect does not say how large the cluster is.
        master, self.width = (
            (spark.sparkContext.master, spark.sparkContext.defaultParallelism) if self.can_cache else ("", 16)
        )
        self.on_one_machine = master.startswith("local") and not on_databricks()

    def read(self, source: Source | Table, label: str, wanted: Wanted, parse: Parse) -> Parts:
        if isinstance(source, Source):
            if self.on_one_machine or not source.path or is_uri(source.path) or is_volume(source.path):
                return self.union(reading.read_source(self.spark, source, wanted, parse))
            if sum(map(os.path.getsize, find_files(source.path))) > _LARGE_BYTES:
                log.warning("The driver reads %s alone. As a URI or a table, the executors would.", source.path)
        elif not isinstance(source, pd.DataFrame):
            return reading.read_frame(source, label, wanted, parse)
        return self.send(part for chunk in read_chunks(source, label, wanted) for part in parse(chunk))

    def send(self, parts: Iterable[Part]) -> Parts:
        rows = list(to_rows("", list(parts)))
        sizes = np.cumsum([len(row[2]) for row in rows])
        if not 0 < len(rows) <= 200 or sizes[-1] > 2**20:
            # In pieces, since Spark limits the size of a task. Spark Connect uploads a large whole by itself.
            cuts: Any = [] if is_connect(self.spark) else np.flatnonzero(np.diff(sizes // _MESSAGE_BYTES)) + 1
            edges = [0, *cuts, len(rows)]
            return self.union([self.spark.createDataFrame(rows[a:b], SCHEMA) for a, b in itertools.pairwise(edges)])
        # Small parts go as literals, which spares Spark a round of Python workers.
        names = ("key", "sender", "payload", "name")
        structs = [functions.struct(*map(lambda v, n: functions.lit(v).alias(n), row, names)) for row in rows]
        return self.spark.range(1, numPartitions=1).select(functions.inline(functions.array(*structs)))

    def map(self, parts: Parts, task: Task) -> Parts:
        return parts.mapInArrow(functools.partial(_map, task), SCHEMA)

    def group(self, parts: Parts, task: Task, groups: int) -> Parts:
        def run(rows):  # type: ignore[no-untyped-def]  # Spark would read annotations as the kind of UDF.
            key = rows["key"].iloc[0]
            frames = stack(zip(rows["sender"], rows["name"], map(decode, rows["payload"]), strict=True))
            return to_frame(to_rows(key, _run(task, key, frames)))

        # An explicit count stops adaptive execution from merging small, slow groups into one task.
        partitions = min(4 * groups - 3, max(_MOST_PARTITIONS, 4 * self.width))
        return parts.repartition(max(partitions, 1), "key").groupBy("key").applyInPandas(run, SCHEMA)

    def select(self, parts: Parts, *names: str) -> Parts:
        return parts.where(functions.col("name").isin(*names))

    def union(self, parts: Sequence[Parts]) -> Parts:
        return functools.reduce(lambda left, right: left.unionByName(right), parts)

    def keep(self, parts: Parts) -> Parts:
        scratch = self.scratch or (_temporary_folder() if self.on_one_machine else None)
        if scratch is None:
            if self.cached is not None:
                self.cached.append(parts.persist(StorageLevel.DISK_ONLY))
            return parts
        folder = scratch / uuid.uuid4().hex
        # Parts are large and already compressed: check sizes after every row, and do not look for repeats.
        options = {
            "compression": "none",
            "parquet.enable.dictionary": "false",
            "parquet.page.size.row.check.min": "1",
            "parquet.page.size.row.check.max": "1",
            "parquet.block.size": str(2**24),
            "parquet.statistics.truncate.length": "64",
        }
        with input_errors():
            parts.write.options(**options).parquet(spark_path(folder, literal=False))
        return self.spark.read.schema(SCHEMA).parquet(spark_path(folder))

    def collect(self, parts: Parts) -> dict[str, pd.DataFrame]:
        with input_errors():
            return stack((row["sender"], row["name"], decode(row["payload"])) for row in parts.collect())

    def table(self, parts: Parts, schema: pa.Schema, finish: Callable[[pd.DataFrame], pd.DataFrame]) -> Table:
        recipe = Recipe(parts, schema, finish)
        table = recipe.frame()
        self.recipes[id(table)] = table, recipe
        return table

    def write(self, tables: Mapping[Location, Table]) -> None:
        def write(folder: Location) -> None:
            with input_errors():
                tables[folder].write.parquet(spark_path(folder, literal=False))

        if any(isinstance(folder, HadoopPath | MountedPath) for folder in tables):
            # Side by side, since a book with few buckets leaves cores idle.
            with ThreadPoolExecutor(4) as pool:
                list(pool.map(write, tables))
        elif tables:
            write_on_driver(
                {folder: self.recipes[id(table)][1] for folder, table in tables.items()}, self.on_one_machine
            )

    def reread(self, table: Table, folder: Location) -> Table:
        return self.spark.read.schema(table.schema).parquet(spark_path(folder)) if self.reaches(folder) else table

    def reaches(self, folder: Location) -> bool:
        return self.on_one_machine or isinstance(folder, HadoopPath | MountedPath)

    def refuse_unshared(self, folder: Location) -> None:
        """Executors that wrote to disks of their own would leave tables with rows missing, and no error."""
        if isinstance(folder, MountedPath) and not self.on_one_machine and not is_volume(str(folder)):
            tasks = self.spark.range(2 * self.width, numPartitions=2 * self.width)
            if not all(
                row[0] for row in tasks.mapInArrow(functools.partial(_sees, str(folder)), "seen boolean").collect()
            ):
                raise InputError(
                    f"The executors do not see {folder.parent}. A `file:` URI must be mounted on every node; "
                    "give a plain path to have the driver write the results."
                )

    @contextmanager
    def working_in(self, scratch: Location | None) -> Iterator[None]:
        self.scratch = scratch if scratch and self.reaches(scratch) else None
        self.cached = [] if self.can_cache else None
        try:
            yield
        finally:
            cached, self.scratch, self.cached = self.cached, None, None
            # The session may be what failed.
            with suppress(Exception):
                for parts in cached or ():
                    parts.unpersist()
