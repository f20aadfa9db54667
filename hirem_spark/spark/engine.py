"""The Spark engine. It uses only DataFrame calls, so it runs under Spark Connect, and it caches nothing."""

import atexit
import functools
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyspark.sql import functions
from pyspark.sql.pandas.types import from_arrow_schema

from hirem_spark.config.schema import Source
from hirem_spark.engines.base import Engine, Parse, Part, Parts, Table, Task, stack, to_arrow
from hirem_spark.inputs import files
from hirem_spark.inputs.headers import Wanted
from hirem_spark.spark import reading
from hirem_spark.spark.wire import (
    SCHEMA,
    decode,
    input_errors,
    spark_path,
    to_batch,
    to_frame,
    to_key,
    to_rows,
)

_MOST_PARTITIONS = 4000


def _map(task: Task, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for key, name, payload in zip(
            batch["key"].to_pylist(), batch["name"].to_pylist(), batch["payload"], strict=True
        ):
            yield from map(to_batch, to_rows(key, _run(task, key, {name: decode(payload.as_py())})))


def _run(task: Task, key: str, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    yield from task(to_key(key), frames)


def _rows(schema: pa.Schema, finish: Callable[..., Any], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for payload in batch["payload"]:
            yield from to_arrow(finish(decode(payload.as_py())), schema).to_batches(100_000)


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="hirem-spark-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


class SparkEngine(Engine):
    name = "spark"

    def __init__(self, spark: Any) -> None:
        self.spark = spark
        self.scratch: Path | None = None
        try:
            self.on_one_machine = spark.sparkContext.master.startswith("local")
            self.width = spark.sparkContext.defaultParallelism
        except Exception:
            # Spark Connect does not say how large the cluster is.
            self.on_one_machine, self.width = False, 16

    def read(self, source: Source | Table, label: str, wanted: Wanted, parse: Parse) -> Parts:
        if isinstance(source, Source):
            return self.union(reading.read_source(self.spark, source, wanted, parse))
        if isinstance(source, pd.DataFrame):
            return self.send(part for chunk in files.read_frame(source, label, wanted) for part in parse(chunk))
        return reading.read_frame(source, label, wanted, parse)

    def send(self, parts: Iterable[Part]) -> Parts:
        rows = list(to_rows("", list(parts)))
        if sum(len(row[2]) for row in rows) > 2**20 or not 0 < len(rows) <= 200:
            return self.spark.createDataFrame(rows, SCHEMA)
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
        return parts.mapInArrow(functools.partial(_rows, schema, finish), from_arrow_schema(schema))

    def write(self, table: Table, folder: Path) -> None:
        with input_errors():
            table.write.parquet(spark_path(folder, literal=False))

    def reread(self, table: Table, folder: Path) -> Table:
        return self.spark.read.schema(table.schema).parquet(spark_path(folder))

    def use_scratch(self, folder: Path | None) -> None:
        self.scratch = folder
