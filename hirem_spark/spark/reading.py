"""Files, tables and DataFrames as chunks on the executors, for the same parser that the local engine uses."""

import io
import os
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import AnalysisException
from pyspark.sql import functions, types

from hirem_spark.config.loading import is_uri
from hirem_spark.config.schema import Source
from hirem_spark.engines.base import Parse
from hirem_spark.errors import InputError
from hirem_spark.inputs.files import Choose, Chunk, find_files, folder_columns, gather, read_csv, read_file
from hirem_spark.spark.wire import SCHEMA, spark_path, to_batch, to_rows

# A file up to this size goes to one task, whole. Spark splits a larger one.
WHOLE_FILE_BYTES = 64 * 2**20


def _parsed(chunks: Iterable[Chunk], parse: Parse) -> Iterator[pa.RecordBatch]:
    return map(to_batch, to_rows("", (part for chunk in chunks for part in parse(chunk))))


def _whole_files(
    root: str, choose: Choose, parse: Parse, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        for uri, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
            path = uri if is_uri(root) else unquote(uri).removeprefix("file:")
            yield from _parsed(read_file(io.BytesIO(content.as_py()), path, root, choose), parse)


def _lines(path: str, header: bytes, choose: Choose, batches: Iterable[pa.RecordBatch]) -> Iterator[Chunk]:
    for chunk in gather(batches, None, path, None):
        lines = chunk.table["line"].cast(pa.large_binary()).combine_chunks()
        if pc.any(pc.bit_wise_and(pc.count_substring(lines, '"'), 1).cast(pa.bool_())).as_py():
            raise InputError(
                f"{path} is read line by line because of its size, but a line has an unclosed quote. Remove line "
                "breaks from its values, split it into files under 64 MB, or save it as Parquet."
            )
        rows = lines.filter(pc.not_equal(lines, pa.scalar(header, pa.large_binary()))).to_pylist()
        yield from read_csv(io.BytesIO(b"\n".join([header, *rows])), path, choose, None)


def _large_csv(spark: Any, path: str, choose: Choose, parse: Parse) -> Any:
    lines = spark.read.text(spark_path(path)).select(functions.col("value").cast("binary").alias("line"))
    header = bytes(lines.first()["line"])
    return lines.mapInArrow(lambda batches: _parsed(_lines(path, header, choose, batches), parse), SCHEMA)


def read_frame(frame: Any, origin: str, choose: Choose, parse: Parse) -> Any:
    names = choose(frame.columns, origin)
    columns = []
    for name in names:
        values, kind = functions.col("`" + name.replace("`", "``") + "`"), frame.schema[name].dataType
        # A timestamp's date is the one that the session shows.
        columns.append(values.cast("date") if isinstance(kind, types.TimestampType) else values)
    # Spark trips over dots in names on the way to Python.
    plain = frame.select(*(values.alias(f"c{position}") for position, values in enumerate(columns)))

    def task(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        chunks = gather(batches, None, origin, None)
        return _parsed((chunk._replace(table=chunk.table.rename_columns(names)) for chunk in chunks), parse)

    return plain.mapInArrow(task, SCHEMA)


def _list_files(spark: Any, path: str) -> dict[str, int]:
    if not is_uri(path):
        return {file: os.path.getsize(file) for file in find_files(path)}
    listing = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(path)
    return {row["path"]: row["length"] for row in listing.select("path", "length").collect()}


def _large_file(spark: Any, path: str, root: str, choose: Choose, parse: Parse) -> Any:
    if folder_columns(path, root) and not _is_parquet(path):
        raise InputError(f"{path} takes columns from its folder's name, which needs Parquet or files under 64 MB.")
    if not _is_parquet(path):
        return _large_csv(spark, path, choose, parse)
    frame = spark.read.parquet(spark_path(path))
    for name, value in folder_columns(path, root).items():
        frame = frame if name in frame.columns else frame.withColumn(name, functions.lit(value))
    return read_frame(frame, path, choose, parse)


def _is_parquet(path: str) -> bool:
    if is_uri(path):
        return path.endswith((".parquet", ".pq"))
    with open(path, "rb") as file:
        return file.read(4) == b"PAR1"


def read_source(spark: Any, source: Source, choose: Choose, parse: Parse) -> list[Any]:
    try:
        if source.path is None:
            return [read_frame(spark.table(source.table), f"The table {source.table}", choose, parse)]
        sizes = _list_files(spark, source.path)
        for path in (path for path, size in sizes.items() if not size):
            raise InputError(f"{path} has no header on its first line. Start the file with the column names.")
        if not sizes:
            raise InputError(f"No file found at {source.path}. Check the path.")
        large = [path for path, size in sizes.items() if size > WHOLE_FILE_BYTES]
        parts = [_large_file(spark, path, source.path, choose, parse) for path in large]
        if small := [spark_path(path) for path in sizes if path not in large]:
            files = spark.read.format("binaryFile").option("recursiveFileLookup", True).load(small)
            task = partial(_whole_files, source.path, choose, parse)
            parts.append(files.select("path", "content").mapInArrow(task, SCHEMA))
        return parts
    except AnalysisException as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"Spark cannot read '{source.table or source.path}'. Check the name. {reason}") from None
