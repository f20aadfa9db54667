"""Parts as rows of a Spark DataFrame, and errors on their way to the driver.

Each frame travels as an Arrow stream. A stream too large for one row is cut into pieces, which are
joined before any task sees the frame.
"""

import base64
import ctypes
import json
import math
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from hirem_spark.engines.base import Key, Part, key_text
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, all_columns, is_text, text_of

# Half of the 128 MB that Databricks' serverless compute allows a row, and that Spark Connect allows
# a message.
ROW_BYTES = 64 * 10**6
# The fields of `Row`, in Spark's types and in Arrow's.
SCHEMA = (
    "key string, sender string, payload binary, name string, part string, piece int, pieces int"
)
_ARROW_TYPES = (
    pa.string(),
    pa.string(),
    pa.binary(),
    pa.string(),
    pa.string(),
    pa.int32(),
    pa.int32(),
)
# A judgement: making a frame this long leaves enough freed memory to be worth giving back.
_MANY_ROWS = 500_000
# In a task's error, the message of an InputError follows this, in base 64.
_MARK = "hirem-spark-input-error:"


class Row(NamedTuple):
    """A part, or one piece of it."""

    key: str
    sender: str
    # Bytes, or a view of them.
    payload: Any
    name: str
    # What the pieces of one part have in common, this one's number from 0, and how many there are.
    part: str = ""
    piece: int = 0
    pieces: int = 1


def _to_array(values: Column) -> pa.Array:
    """Column by column, since Arrow's own conversion takes milliseconds for the smallest frame."""
    if not is_text(values):
        return pa.array(values, from_pandas=values.dtype == object)
    levels = pa.array(values.categories.to_numpy(object), pa.string())
    codes = pa.array(values.codes, mask=values.codes < 0)
    return pa.DictionaryArray.from_arrays(codes, levels, safe=False)


def _to_column(values: pa.Array) -> Column:
    if pa.types.is_dictionary(values.type):
        codes = values.indices.fill_null(-1) if values.null_count else values.indices
        return text_of(codes.to_numpy(), values.dictionary.to_numpy(zero_copy_only=False))
    if pa.types.is_date(values.type):
        return values.to_pandas()
    return values.to_numpy(zero_copy_only=False)


def _as_stream(frame: pd.DataFrame) -> pa.Buffer:
    """A task has one core, so no threads are used."""
    table = pa.table({name: _to_array(values) for name, values in all_columns(frame).items()})
    sink = pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


def encode(frame: pd.DataFrame) -> bytes:
    """The frame as a compressed Arrow stream."""
    if len(frame) <= _MANY_ROWS:
        return _as_stream(frame).to_pybytes()
    give_back_memory()
    stream = _as_stream(frame)
    give_back_memory()
    return stream.to_pybytes()


def decode(payload: bytes | bytearray | pa.Buffer) -> pd.DataFrame:
    """The frame that `encode` was given."""
    table = pa.ipc.open_stream(payload).read_all()
    columns = {}
    for name, values in zip(table.column_names, table.columns, strict=True):
        whole = values.chunk(0) if values.num_chunks == 1 else values.combine_chunks()
        columns[name] = _to_column(whole)
    return pd.DataFrame(columns, copy=False)


def give_back_memory() -> None:
    """Have Arrow and numpy release what they have freed, since neither can use the other's.

    A worker on serverless compute has 1 GB.
    """
    pool = pa.default_memory_pool()
    if pool.backend_name == "system":
        # Then they can.
        return
    pool.release_unused()
    # numpy's memory is the C library's, and only glibc can be asked for it.
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def to_key(text: str) -> Key:
    """The key that `key_text` was given."""
    return tuple(json.loads(text))


def cut(content: bytes) -> Iterator[bytes]:
    """Pieces that each fit in a row."""
    for start in range(0, len(content), ROW_BYTES):
        yield content[start : start + ROW_BYTES]


def may_be_cut(size: int) -> bool:
    """Whether parts of this many bytes in all can have one in pieces among them."""
    return size > ROW_BYTES


def _in_pieces(row: Row) -> Iterator[Row]:
    if not may_be_cut(len(row.payload)):
        yield row
        return
    part = uuid.uuid4().hex
    pieces = math.ceil(len(row.payload) / ROW_BYTES)
    for piece, payload in enumerate(cut(row.payload)):
        yield row._replace(payload=payload, part=part, piece=piece, pieces=pieces)


def joined(rows: Iterable[Row]) -> Iterator[Row]:
    """A row for each whole part. All the pieces of a part must be among the rows, in any order."""
    waiting: dict[str, dict[int, Any]] = {}
    for row in rows:
        if row.pieces == 1:
            yield row
            continue
        pieces = waiting.setdefault(row.part, {})
        pieces[row.piece] = row.payload
        if len(pieces) == row.pieces:
            del waiting[row.part]
            # Popping frees the pieces before a task starts on the whole.
            payload = b"".join(map(pieces.pop, sorted(pieces)))
            yield Row(row.key, row.sender, payload, row.name)
    if waiting:
        raise RuntimeError("Spark gave the pieces of one part to different tasks.")


def rows_in(batches: Iterable[pa.RecordBatch]) -> Iterator[Row]:
    """The rows that a task is given, with their payloads left where they are."""
    for batch in batches:
        labels = {name: batch[name].to_pylist() for name in Row._fields if name != "payload"}
        for number, payload in enumerate(batch["payload"]):
            own_labels = {name: values[number] for name, values in labels.items()}
            yield Row(payload=payload.as_buffer(), **own_labels)


def to_rows(sender: str, parts: Iterable[Part]) -> Iterator[Row]:
    """The rows that carry a task's parts.

    Spark passes on only the text of a task's error, so an InputError travels inside that text.
    """
    try:
        for key, name, frame in parts:
            yield from _in_pieces(Row(key_text(key), sender, encode(frame), name))
        give_back_memory()
    except InputError as error:
        message = base64.b64encode(str(error).encode()).decode()
        raise RuntimeError(_MARK + message) from None


def to_frame(rows: Iterable[Row]) -> pd.DataFrame:
    """The rows as `applyInPandas` takes them back."""
    return pd.DataFrame(list(rows), columns=Row._fields, dtype=object)


def to_batch(row: Row) -> pa.RecordBatch:
    """A row as `mapInArrow` takes it back."""
    columns = [pa.array([value], kind) for value, kind in zip(row, _ARROW_TYPES, strict=True)]
    return pa.record_batch(columns, list(Row._fields))


def union(frames: Sequence[Any]) -> Any:
    """The rows of one or more Spark DataFrames that have the same columns."""
    together = frames[0]
    for frame in frames[1:]:
        together = together.unionByName(frame)
    return together


@contextmanager
def input_errors() -> Iterator[None]:
    """Around a Spark action: raises a task's InputError again, on the driver."""
    try:
        yield
    except Exception as error:
        found = re.search(_MARK + "([A-Za-z0-9+/=]+)", str(error))
        if found:
            message = base64.b64decode(found[1]).decode()
            raise InputError(message) from None
        raise
