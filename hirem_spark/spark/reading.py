"""Files, tables and DataFrames as chunks on the executors, for the same parser that the local engine uses."""

import io
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from pyspark.errors import AnalysisException
from pyspark.sql import functions, types

from hirem_spark.config.loading import is_uri
from hirem_spark.config.schema import Source
from hirem_spark.engines.base import Parse
from hirem_spark.engines.locations import is_volume, on_disk
from hirem_spark.errors import InputError
from hirem_spark.inputs.delimited import Layout, refuse_open_quote, wide_encoding
from hirem_spark.inputs.files import (
    TABLE_LOGS,
    find_files,
    folder_columns,
    gather,
    read_file,
    read_path,
    versioned_table,
)
from hirem_spark.inputs.headers import TITLE_ROWS, Wanted
from hirem_spark.inputs.raw import Chunk
from hirem_spark.spark.hadoop import locate
from hirem_spark.spark.session import is_connect
from hirem_spark.spark.wire import SCHEMA, spark_path, to_batch, to_rows

# A file up to this size goes to one task, whole. Spark splits a larger one.
WHOLE_FILE_BYTES = 64 * 2**20
_TASK_BYTES = 2**24


def _parsed(chunks: Iterable[Chunk], parse: Parse) -> Iterator[pa.RecordBatch]:
    return map(to_batch, to_rows("", (part for chunk in chunks for part in parse(chunk))))


def _whole_files(
    source: Source, wanted: Wanted, parse: Parse, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for path, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
            yield from _parsed(read_file(io.BytesIO(content.as_py()), path, source, wanted), parse)


def _open_files(
    paths: list[str], source: Source, wanted: Wanted, parse: Parse, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for number in batch["id"].to_pylist():
            yield from _parsed(read_path(paths[number], source, wanted), parse)


def _small_files(spark: Any, sizes: dict[str, int], source: Source, wanted: Wanted, parse: Parse) -> Any:
    if is_uri(source.path or "") or is_volume(source.path or ""):
        source = source.model_copy(update={"path": spark_path(source.path, literal=False)})
        files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(list(map(spark_path, sizes)))
        return files.select("path", "content").mapInArrow(partial(_whole_files, source, wanted, parse), SCHEMA)
    # The tasks can open these themselves, which spares the JVM a copy.
    tasks = spark.range(len(sizes), numPartitions=min(len(sizes), sum(sizes.values()) // _TASK_BYTES + 2))
    return tasks.mapInArrow(partial(_open_files, list(sizes), source, wanted, parse), SCHEMA)


def _lines(layout: Layout, top: list[bytes], batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
    remedy = (
        "A file this large is read line by line: remove line breaks from its values, split it, or save it as Parquet."
    )
    for chunk in gather(batches, None, layout.path, numbered=False):
        lines = chunk.table["line"].cast(pa.large_binary())
        block = b"\n".join(lines.filter(pc.invert(pc.is_in(lines, pa.array(top, pa.large_binary())))).to_pylist())
        refuse_open_quote(block, layout.delimiter, layout.path, remedy)
        yield layout.parse(block, None)[0]


def _large_text(spark: Any, path: str, source: Source, wanted: Wanted, parse: Parse) -> Any | None:
    """None for what cannot be cut into lines: a workbook, or a wide encoding."""
    lines = spark.read.text(spark_path(path)).select(functions.col("value").cast("binary").alias("line"))
    top = [bytes(row["line"]) for row in lines.head(2 * TITLE_ROWS)]
    if wide_encoding(b"\n".join(top)) or top[0].startswith(b"PK\x03\x04") or folder_columns(path, source.path or ""):
        return None
    layout = Layout.sniff(b"\n".join(top), path, source, wanted, source.encoding)
    return lines.mapInArrow(lambda batches: _parsed(_lines(layout, top[: layout.lines], batches), parse), SCHEMA)


def read_frame(frame: Any, origin: str, wanted: Wanted, parse: Parse) -> Any:
    chosen, fields = wanted.choose(frame.columns, origin), frame.schema.fields
    # Spark trips over dots in names on the way to Python.
    plain = frame.toDF(*(f"c{position}" for position in range(len(fields))))
    columns: list[Any] = []
    for position in chosen.values():
        values = functions.col(f"c{position}")
        # A timestamp's date is the one that the session shows.
        values = values.cast("date") if isinstance(fields[position].dataType, types.TimestampType) else values
        columns.append(values.alias(f"d{len(columns)}"))

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        chunks = gather(batches, None, origin, numbered=False)
        return _parsed((chunk._replace(table=chunk.table.rename_columns(list(chosen))) for chunk in chunks), parse)

    return plain.select(*columns).mapInArrow(task, SCHEMA)


def _list_files(spark: Any, path: str) -> dict[str, int]:
    if not is_uri(path):
        return {file: os.path.getsize(file) for file in find_files(path)}
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", True)
    try:
        rows = reader.load(spark_path(path)).select("path", "length").collect()
    except AnalysisException:
        # No file has that very name, so it may be a glob.
        rows = reader.load(path).select("path", "length").collect()
    # The folder above any partitions, since Spark's listing leaves out a table's log.
    roots = {re.sub(r"(/[^/=]+=[^/]*)*/[^/]*$", "", name) for name, _ in rows if name != path}
    for root, log in itertools.product(sorted(roots)[:3], TABLE_LOGS):
        with suppress(AnalysisException):
            if reader.load(spark_path(f"{root}/{log}")).columns:
                raise versioned_table(root)
    return {name: size for name, size in rows if not name.rpartition("/")[2].startswith("~")}


def _keeps_its_dates(spark: Any, path: str) -> bool:
    """Spark refuses nanosecond timestamps, and dates the others by its session's zone instead of the file's."""
    if is_connect(spark) and not on_disk(path):
        with suppress(AnalysisException):
            fields = spark.read.parquet(spark_path(path)).schema
            return not any(isinstance(field.dataType, types.TimestampType) for field in fields)
        return False
    with locate(path, lambda: spark).open("rb") as file:
        kinds = [kind for kind in pyarrow.parquet.read_schema(file).types if pa.types.is_timestamp(kind)]
    zones = (None, "UTC") if spark.conf.get("spark.sql.session.timeZone") in ("UTC", "Etc/UTC") else (None,)
    return all(kind.unit != "ns" and kind.tz in zones for kind in kinds)


def _large_file(spark: Any, path: str, source: Source, wanted: Wanted, parse: Parse) -> Any | None:
    """None for a file that one task must read whole after all."""
    if not _is_parquet(path):
        return _large_text(spark, path, source, wanted, parse)
    if not _keeps_its_dates(spark, path):
        return None
    frame = spark.read.parquet(spark_path(path))
    for name, value in folder_columns(path, source.path or "").items():
        frame = frame if name in frame.columns else frame.withColumn(name, functions.lit(value))
    return read_frame(frame, path, wanted, parse)


def _is_parquet(path: str) -> bool:
    if is_uri(path):
        return path.endswith((".parquet", ".pq"))
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def read_source(spark: Any, source: Source, wanted: Wanted, parse: Parse) -> list[Any]:
    try:
        if source.path is None:
            return [read_frame(spark.table(source.table), f"The table {source.table}", wanted, parse)]
        sizes = _list_files(spark, source.path)
        for path in (path for path, size in sizes.items() if not size):
            raise InputError(f"{path} has no header. Start the file with the column names.")
        if not sizes:
            raise InputError(f"No file found at {source.path}. Check the path.")
        large = (path for path, size in sizes.items() if size > WHOLE_FILE_BYTES)
        split = {path: _large_file(spark, path, source, wanted, parse) for path in large}
        parts = [part for part in split.values() if part is not None]
        if small := {path: size for path, size in sizes.items() if split.get(path) is None}:
            parts.append(_small_files(spark, small, source, wanted, parse))
        return parts
    except Exception as error:
        unreachable = re.search(r"No FileSystem for scheme.*|Class \S+FileSystem not found", str(error))
        if not unreachable and not isinstance(error, AnalysisException):
            raise
        reason = unreachable[0] if unreachable else str(error).splitlines()[0]
        raise InputError(f"Spark cannot read '{source.table or source.path}'. Check the name. {reason}") from None
