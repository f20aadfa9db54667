"""Finding input files and reading their columns. Both engines read files through this module."""

import glob
import gzip
import itertools
import os
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from hirem_spark.config.schema import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.delimited import read_delimited
from hirem_spark.inputs.headers import Wanted
from hirem_spark.inputs.raw import Chunk
from hirem_spark.inputs.workbook import read_workbook

CHUNK_ROWS = 1_000_000
TABLE_LOGS = ("_delta_log", ".hoodie")


def find_files(path: str) -> list[str]:
    """The files of a path, folder or glob. Names that start with _, . or ~ (an open workbook's lock) are not data."""
    if os.path.isfile(path):
        return [path]
    files = []
    for match in [path] if os.path.isdir(path) else glob.glob(path):
        if os.path.isfile(match) and os.path.basename(match)[0] not in "_.~":
            files.append(match)
        for folder, folders, names in os.walk(match):
            folders[:] = [name for name in folders if name[0] not in "_.~"]
            files += [os.path.join(folder, name) for name in names if name[0] not in "_.~"]
    if not files:
        raise InputError(f"No file found at {path}. Check the path; it starts from the configuration's folder.")
    for folder in {os.path.dirname(file) for file in files}:
        for table in (Path(folder), *Path(folder).parents):
            if any(os.path.isdir(table / log) for log in TABLE_LOGS):
                raise versioned_table(str(table))
    return sorted(files)


def versioned_table(path: str) -> InputError:
    return InputError(
        f"{path} is a Delta or Hudi table, whose files also hold its deleted and replaced rows. "
        "Give it as a `table`, such as delta.`/the/path`, or export it."
    )


def folder_columns(path: str, root: str) -> dict[str, str]:
    """Columns that a partitioned table keeps in its folder names, as in `line=motor/`."""
    # Spark fills in a URI's host.
    path, root = (re.sub(r"^[\w+.-]+:(//[^/]*)?", "", text) for text in (path, root))
    folders = os.path.dirname(path).removeprefix(root).split("/") if path.startswith(root) else []
    pairs = [unquote(name).split("=", 1) for name in folders if "=" in name]
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def read_file(file: BinaryIO, path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    """Delimited text (plain or gzip), a workbook or Parquet, told apart by content."""
    magic = file.read(4)
    file.seek(0)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV.")
    constants = folder_columns(path, source.path or "")
    from_folder: dict[str, str] = {}

    def choose_stored(header: Sequence[str], origin: str) -> dict[str, int]:
        extra = [name for name in constants if name not in header]
        chosen = wanted.choose([*header, *extra], origin)
        from_folder.update(
            {name: constants[extra[at - len(header)]] for name, at in chosen.items() if at >= len(header)}
        )
        return {name: at for name, at in chosen.items() if at < len(header)}

    read = {b"PAR1": _read_parquet, b"PK\x03\x04": read_workbook}.get(magic, read_delimited)
    stream = gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file
    try:
        for chunk in read(stream, path, source, wanted._replace(choose=choose_stored)):
            table = chunk.table
            for name, value in from_folder.items():
                table = table.append_column(name, pa.repeat(value, len(table)))
            yield chunk._replace(table=table)
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, SyntaxError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Export it again.") from None


def read_path(path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    try:
        with open(path, "rb") as file:
            yield from read_file(file, path, source, wanted)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


def _read_parquet(file: Any, path: str, _: Source, wanted: Wanted) -> Iterator[Chunk]:
    parquet = pyarrow.parquet.ParquetFile(file)
    header = parquet.schema_arrow.names
    stored = {name: header[position] for name, position in wanted.choose(header, path).items()}
    batches = parquet.iter_batches(CHUNK_ROWS, columns=list(set(stored.values())))
    for chunk in gather(batches, parquet.schema_arrow.empty_table(), path, numbered=True):
        yield chunk._replace(table=pa.table({name: chunk.table[found] for name, found in stored.items()}))


def gather(batches: Iterable[pa.RecordBatch], empty: pa.Table | None, origin: str, numbered: bool) -> Iterator[Chunk]:
    """Join small batches into chunks. A source without rows gives `empty`, which still has its columns."""
    held: list[pa.RecordBatch] = []
    done = rows = 0
    for batch in itertools.chain(batches, [None]):
        if batch is not None:
            held.append(batch)
            rows += len(batch)
        if held and (batch is None or rows >= CHUNK_ROWS):
            yield Chunk(pa.Table.from_batches(held), origin, np.arange(rows) + done + 1 if numbered else None)
            held, done, rows, empty = [], done + rows, 0, None
    if empty is not None:
        yield Chunk(empty, origin)


def read_frame(frame: pd.DataFrame, origin: str, wanted: Wanted) -> Iterator[Chunk]:
    columns = {}
    for name, position in wanted.choose([str(name) for name in frame.columns], origin).items():
        values = frame.iloc[:, position]
        try:
            columns[name] = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):
            # Python objects of mixed types: read them as the text that a CSV would hold.
            columns[name] = pa.array(values.astype(str).where(values.notna()), pa.string(), from_pandas=True)
    table = pa.table(columns)
    yield from gather(table.to_batches(CHUNK_ROWS), table, origin, numbered=True)
