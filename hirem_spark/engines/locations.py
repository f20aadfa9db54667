"""Where results are kept.

That is the driver's disk, a disk that every node sees, or one of Spark's file systems.
"""

import math
import os
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from hirem_spark.paths import from_file_uri, is_file_uri, is_hidden, is_uri, to_file_uri

# A Path, or a HadoopPath, which has the same few methods.
Location = Any
# Bytes copied at once. A judgement: few calls to a remote store, and little memory.
_COPY_BYTES = 4 * 2**20


class MountedPath(type(Path())):  # type: ignore[misc]
    """A path that the executors see too: given as a `file:` URI, or on a Databricks volume."""


def on_databricks() -> bool:
    """Whether this process runs on Databricks' compute."""
    return "DATABRICKS_RUNTIME_VERSION" in os.environ


def is_volume(path: str) -> bool:
    """Whether the path is one that Databricks mounts on every node."""
    return on_databricks() and path.startswith(("/Volumes/", "/dbfs/"))


def on_disk(path: str) -> str | None:
    """The path by which Python opens it, if it can."""
    if not is_uri(path):
        return path
    if path.startswith("dbfs:/Volumes/") and on_databricks():
        return path.removeprefix("dbfs:")
    return from_file_uri(path) if is_file_uri(path) else None


def address(location: Location) -> str:
    """The location as a user would give it."""
    text = str(location)
    if isinstance(location, MountedPath) and not is_volume(text):
        return to_file_uri(text)
    return text


def exists(location: Location) -> bool:
    """Whether anything is there. A broken link counts: it is somebody's."""
    if isinstance(location, Path):
        return os.path.lexists(location)
    return bool(location.exists())


def remove(folder: Location) -> None:
    """Remove a folder with all that is in it, if it is there."""
    if isinstance(folder, Path):
        shutil.rmtree(folder, ignore_errors=True)
    else:
        folder.unlink(missing_ok=True)


def copy(source: Location, target: Location) -> None:
    """Copy a file, or a folder without its hidden files."""
    if source.is_dir():
        for entry in visible(source):
            copy(entry, target / entry.name)
        return
    target.parent.mkdir(parents=True, exist_ok=True)
    with source.open("rb") as reader, target.open("wb") as writer:
        shutil.copyfileobj(reader, writer, _COPY_BYTES)


def visible(folder: Location) -> list[Location]:
    """The folder's entries without markers, checksums and what a file manager left there."""
    entries = [entry for entry in folder.iterdir() if not is_hidden(entry.name)]
    return sorted(entries, key=str)


def size_of(folder: Location) -> int:
    """The bytes in the files of a table's folder."""
    return sum(file.stat().st_size for file in visible(folder))


def parquet_files(folder: Location) -> Iterator[pyarrow.parquet.ParquetFile]:
    """The files of a table's folder. Each stays open until the next is asked for."""
    for path in visible(folder):
        with path.open("rb") as file:
            yield pyarrow.parquet.ParquetFile(file)


def stored_schema(folder: Location) -> pa.Schema:
    """The columns of a stored table."""
    return next(parquet_files(folder)).schema_arrow


def read_table(folder: Location) -> pd.DataFrame:
    """A stored table, whole, on the driver."""
    tables = [file.read(use_threads=False) for file in parquet_files(folder)]
    return pa.concat_tables(tables).to_pandas()


def parquet_bytes(
    batches: Iterable[pa.RecordBatch], schema: pa.Schema, rows: float = math.inf
) -> bytes:
    """A file of the batches, which stops taking them once it has `rows`."""
    sink = pa.BufferOutputStream()
    # Amounts seldom repeat, and looking for repeats is most of the cost.
    repeating = [field.name for field in schema if field.type != pa.float64()]
    with pyarrow.parquet.ParquetWriter(
        sink, schema, compression="zstd", use_dictionary=repeating
    ) as writer:
        for batch in batches:
            writer.write_batch(batch)
            rows -= len(batch)
            if rows <= 0:
                break
    return sink.getvalue().to_pybytes()
