"""Finding input files and reading their columns. Both engines read files through this module."""

import csv
import glob
import gzip
import io
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO, NamedTuple
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from hirem_spark.errors import InputError

CHUNK_ROWS = 1_000_000

# Picks the wanted columns from a header, or says which are missing.
Choose = Callable[[Sequence[str], str], list[str]]


class Chunk(NamedTuple):
    table: pa.Table
    origin: str
    first_row: int | None = None


def find_files(path: str) -> list[str]:
    """The files of a path, folder or glob. As in Spark, names that start with _ or . are not data."""
    if os.path.isfile(path):
        return [path]
    files = []
    for match in [path] if os.path.isdir(path) else glob.glob(path):
        if os.path.isfile(match) and os.path.basename(match)[0] not in "_.":
            files.append(match)
        for folder, folders, names in os.walk(match):
            folders[:] = [name for name in folders if name[0] not in "_."]
            files += [os.path.join(folder, name) for name in names if name[0] not in "_."]
    if not files:
        raise InputError(f"No file found at {path}. Check the path; it starts from the configuration's folder.")
    return sorted(files)


def folder_columns(path: str, root: str) -> dict[str, str]:
    """Columns that a partitioned table keeps in its folder names, as in `line=motor/`."""
    folders = os.path.dirname(path).removeprefix(root).split("/") if path.startswith(root) else []
    pairs = [unquote(name).split("=", 1) for name in folders if "=" in name]
    return {name: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for name, value in pairs}


def read_file(file: BinaryIO, path: str, root: str, choose: Choose) -> Iterator[Chunk]:
    """A CSV (plain or gzip) or Parquet file, told apart by content."""
    magic = file.read(4)
    file.seek(0)
    if magic == b"PK\x03\x04":
        raise InputError(f"{path} is a workbook or zip archive. Save it as CSV or Parquet.")
    constants = folder_columns(path, root)
    constants_used: list[str] = []

    def choose_stored(header: Sequence[str], origin: str) -> list[str]:
        chosen = choose([*header, *(name for name in constants if name not in header)], origin)
        constants_used[:] = [name for name in chosen if name not in header]
        return [name for name in chosen if name in header]

    try:
        if magic == b"PAR1":
            chunks = _read_parquet(file, path, choose_stored)
        else:
            chunks = read_csv(gzip.GzipFile(fileobj=file) if magic[:2] == b"\x1f\x8b" else file, path, choose_stored)
        for chunk in chunks:
            table = chunk.table
            for name in constants_used:
                table = table.append_column(name, pa.repeat(constants[name], len(table)))
            yield chunk._replace(table=table)
    except (OSError, EOFError, pa.ArrowException) as error:
        raise InputError(f"{path} cannot be read: {error}. Export it again as UTF-8 CSV or Parquet.") from None


def _read_parquet(file: BinaryIO, path: str, choose: Choose) -> Iterator[Chunk]:
    parquet = pyarrow.parquet.ParquetFile(file)
    columns = choose(parquet.schema_arrow.names, path)
    batches = parquet.iter_batches(CHUNK_ROWS, columns=columns)
    yield from gather(batches, parquet.schema_arrow.empty_table().select(columns), path, 1)


def _header(line: bytes, path: str) -> list[str]:
    try:
        text = line.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as 'CSV UTF-8'.") from None
    if not text.strip():
        raise InputError(f"{path} has no header on its first line. Start the file with the column names.")
    if "\r" in text.rstrip("\r\n"):
        raise InputError(f"{path} has old Mac line ends. Save it as 'CSV UTF-8'.")
    names = [name.strip() for name in next(csv.reader([text]))]
    if len(names) == 1 and any(separator in text for separator in ";\t|"):
        raise InputError(f"{path} is not comma-separated. Save it with commas between the columns.")
    return names


def read_csv(file: Any, path: str, choose: Choose, first_row: int | None = 2) -> Iterator[Chunk]:
    """Every column is read as text, so that ids keep their leading zeros."""
    header = _header(file.readline(), path)
    columns = choose(header, path)
    empty = pa.schema([(name, pa.string()) for name in columns]).empty_table()
    body = io.BufferedReader(file)
    try:
        batches = pyarrow.csv.open_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=header, use_threads=False, block_size=1 << 24),
            pyarrow.csv.ParseOptions(newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=empty.schema, include_columns=columns),
        ) if body.peek(4096).strip() else []  # fmt: skip
        yield from gather(batches, empty, path, first_row)
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{path} cannot be read: {error}. Save it as 'CSV UTF-8', with quotes around values that hold a comma."
        ) from None
    finally:
        body.detach()


def gather(batches: Any, empty: pa.Table | None, origin: str, first_row: int | None) -> Iterator[Chunk]:
    """Join small batches into chunks. A source without rows gives `empty`, which still has its columns."""
    held: list[pa.RecordBatch] = []
    done = 0
    for batch in batches:
        held.append(batch)
        if (rows := sum(map(len, held))) >= CHUNK_ROWS:
            yield Chunk(pa.Table.from_batches(held), origin, first_row and first_row + done)
            held, done = [], done + rows
    if held:
        yield Chunk(pa.Table.from_batches(held), origin, first_row and first_row + done)
    elif not done and empty is not None:
        yield Chunk(empty, origin)


def read_frame(frame: pd.DataFrame, origin: str, choose: Choose) -> Iterator[Chunk]:
    names = [str(name) for name in frame.columns]
    columns = {}
    for name in choose(names, origin):
        values = frame.iloc[:, names.index(name)]
        try:
            columns[name] = pa.array(values, from_pandas=True)
        except pa.ArrowException:
            # Python objects of mixed types: read them as the text that a CSV would hold.
            columns[name] = pa.array(values.astype(str).where(values.notna()), pa.string(), from_pandas=True)
    table = pa.table(columns)
    yield from gather(table.to_batches(CHUNK_ROWS), table, origin, 1)
