"""Reading the columns of input files and pandas DataFrames, for both engines."""

import gzip
import re
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.delimited import read_delimited
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.files.listing import find_files as find_files
from hirem_spark.inputs.files.timestamps import Zones, dates_in, find_zone, stated_zones
from hirem_spark.inputs.files.workbook import read_workbook
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.paths import from_file_uri, is_file_uri, names_in

# How many rows are parsed at once: a judgement, which bounds the memory that a task takes.
CHUNK_ROWS = 1_000_000
# The bytes that each format starts with.
PARQUET_MAGIC = b"PAR1"
WORKBOOK_MAGIC = b"PK\x03\x04"
GZIP_MAGIC = b"\x1f\x8b"
OLD_EXCEL_MAGIC = b"\xd0\xcf\x11\xe0"
# How Spark and Hive name the partition of a missing value.
_EMPTY_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# What the readers raise on a file that is damaged or cut short.
_DAMAGE = (OSError, EOFError, zlib.error, zipfile.BadZipFile, SyntaxError, pa.ArrowException)


def folder_columns(path: str, root: str) -> dict[str, str]:
    """Columns that a partitioned table keeps in its folder names, as in `line=motor/`.

    Only the folders below `root` count or, if that is a glob, those from its first wildcard on.
    """
    if is_file_uri(root) and not is_file_uri(path):
        root = from_file_uri(root)
    folders = names_in(path)[:-1]
    for typed in names_in(root):
        if folders[:1] == [typed]:
            folders = folders[1:]
        elif re.search(r"[*?\[{]", typed):
            break
        else:
            return {}
    columns = {}
    for folder in folders:
        name, equals, value = folder.partition("=")
        if equals:
            columns[unquote(name)] = "" if value == _EMPTY_PARTITION else unquote(value)
    return columns


def read_file(
    file: BinaryIO, path: str, source: Source, wanted: Wanted, session_zone: str | None = None
) -> Iterator[Chunk]:
    """Delimited text (plain or gzip), a workbook or Parquet, told apart by content.

    `session_zone` is the time zone of the Spark session, if there is one.
    """
    magic = file.read(4)
    file.seek(0)
    if magic == OLD_EXCEL_MAGIC:
        raise InputError(
            f"{path} is an old or password-protected Excel file. Save it as xlsx or CSV."
        )
    constants = folder_columns(path, source.path or "")
    from_folder: dict[str, str] = {}

    def choose_stored(header: Sequence[str], origin: str) -> dict[str, int]:
        """The wanted columns that the file holds. Those in its folders' names are noted."""
        extra = [name for name in constants if name not in header]
        offered = [*header, *extra]
        stored = {}
        for name, position in wanted.choose(offered, origin).items():
            if position < len(header):
                stored[name] = position
            else:
                from_folder[name] = constants[offered[position]]
        return stored

    readers: dict[bytes, Any] = {
        PARQUET_MAGIC: partial(_read_parquet, session_zone=session_zone),
        WORKBOOK_MAGIC: read_workbook,
    }
    read = readers.get(magic, read_delimited)
    stream = gzip.GzipFile(fileobj=file) if magic.startswith(GZIP_MAGIC) else file
    try:
        for chunk in read(stream, path, source, wanted._replace(choose=choose_stored)):
            table = chunk.table
            for name, value in from_folder.items():
                table = table.append_column(name, pa.repeat(value, len(table)))
            yield chunk._replace(table=table)
    except _DAMAGE as error:
        raise InputError(f"{path} cannot be read: {error}. Export it again.") from None


def read_path(
    path: str, source: Source, wanted: Wanted, session_zone: str | None = None
) -> Iterator[Chunk]:
    """Open a file on this machine, and read it as `read_file` does."""
    try:
        with open(path, "rb") as file:
            yield from read_file(file, path, source, wanted, session_zone)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


def open_parquet(file: Any) -> pyarrow.parquet.ParquetFile:
    """A Parquet file, whose timestamps keep their dates however far off they are."""
    # In nanoseconds, Arrow's default for INT96, 9999-12-31 wraps round to 1816.
    return pyarrow.parquet.ParquetFile(file, coerce_int96_timestamp_unit="us")


def _read_parquet(
    file: Any, path: str, source: Source, wanted: Wanted, session_zone: str | None
) -> Iterator[Chunk]:
    parquet = open_parquet(file)
    header = parquet.schema_arrow.names
    stored = {name: header[position] for name, position in wanted.choose(header, path).items()}
    in_file = stated_zones(parquet)
    moments = {name: in_file[column] for name, column in stored.items() if column in in_file}
    zones = Zones(moments, source.time_zone, session_zone)
    batches = parquet.iter_batches(CHUNK_ROWS, columns=list(set(stored.values())))
    for chunk in gather(batches, parquet.schema_arrow.empty_table(), path, numbered=True):
        table = pa.table({name: chunk.table[column] for name, column in stored.items()})
        yield zones.to_dates(chunk._replace(table=table))


def gather(
    batches: Iterable[pa.RecordBatch], empty: pa.Table | None, origin: str, numbered: bool
) -> Iterator[Chunk]:
    """Join small batches into chunks.

    A source without batches gives `empty`, which still has its columns. The rows are `numbered`
    only if the batches are a whole file's, in order.
    """
    rows_before = 0
    for table in _joined(batches):
        numbers = None
        if numbered:
            numbers = np.arange(len(table)) + rows_before + 1
        yield Chunk(table, origin, numbers)
        rows_before += len(table)
        empty = None
    if empty is not None:
        yield Chunk(empty, origin)


def _joined(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.Table]:
    """Tables of at least `CHUNK_ROWS` rows, and then one of the rest."""
    held = []
    rows = 0
    for batch in batches:
        held.append(batch)
        rows += len(batch)
        if rows >= CHUNK_ROWS:
            yield pa.Table.from_batches(held)
            held = []
            rows = 0
    if held:
        yield pa.Table.from_batches(held)


def _to_arrow(values: pd.Series) -> pa.Array:
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError):
        # Python objects of mixed types: read them as the text that a CSV would hold.
        text = values.astype(str).where(values.notna())
        return pa.array(text, pa.string(), from_pandas=True)
    # Arrow itself cannot date timestamps with a zone on Windows.
    zone_name = getattr(array.type, "tz", None)
    if zone := find_zone(zone_name or ""):
        return dates_in(array, zone)
    return array


def read_frame(frame: pd.DataFrame, origin: str, wanted: Wanted) -> Iterator[Chunk]:
    """The wanted columns of a pandas DataFrame."""
    header = [str(name) for name in frame.columns]
    columns = {}
    for name, position in wanted.choose(header, origin).items():
        columns[name] = _to_arrow(frame.iloc[:, position])
    table = pa.table(columns)
    yield from gather(table.to_batches(CHUNK_ROWS), table, origin, numbered=True)
