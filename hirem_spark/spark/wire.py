"""Parts as rows of a Spark DataFrame, with each frame as an Arrow stream, and errors on their way to the driver."""

import base64
import json
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import pandas as pd
import pyarrow as pa

from hirem_spark.config.loading import is_uri
from hirem_spark.engines.base import Key, Part, key_text
from hirem_spark.engines.locations import Location, is_volume
from hirem_spark.errors import InputError

SCHEMA = "key string, sender string, payload binary, name string"
COLUMNS = ["key", "sender", "payload", "name"]
_MARK = "hirem-spark-input-error:"
Row = tuple[str, str, bytes, str]


def encode(frame: pd.DataFrame) -> bytes:
    table, sink = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1), pa.BufferOutputStream()
    options = pa.ipc.IpcWriteOptions(compression="lz4", use_threads=False)
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def decode(payload: bytes | bytearray | pa.Buffer) -> pd.DataFrame:
    return pa.ipc.open_stream(payload).read_all().to_pandas(split_blocks=True, use_threads=False)


def give_back_memory() -> None:
    """Arrow's pool keeps what it has freed, and numpy cannot use it. A worker on serverless compute has 1 GB."""
    pa.default_memory_pool().release_unused()


def to_key(text: str) -> Key:
    return tuple(json.loads(text))


def to_rows(sender: str, parts: Iterable[Part]) -> Iterator[Row]:
    """Spark passes on only the text of a task's error, so an InputError travels inside that text."""
    try:
        for key, name, frame in parts:
            yield key_text(key), sender, encode(frame), name
        give_back_memory()
    except InputError as error:
        raise RuntimeError(_MARK + base64.b64encode(str(error).encode()).decode()) from None


def to_frame(rows: Iterable[Row]) -> pd.DataFrame:
    return pd.DataFrame(list(rows), columns=COLUMNS, dtype=object)


def to_batch(row: Row) -> pa.RecordBatch:
    types = (pa.string(), pa.string(), pa.binary(), pa.string())
    return pa.record_batch([pa.array([value], kind) for value, kind in zip(row, types, strict=True)], COLUMNS)


@contextmanager
def input_errors() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if found := re.search(_MARK + "([A-Za-z0-9+/=]+)", str(error)):
            raise InputError(base64.b64decode(found[1]).decode()) from None
        raise


def spark_path(path: Location, literal: bool = True) -> str:
    """A plain path is on the file system that Python sees. Spark reads glob signs in any path it is to read."""
    text = re.sub(r"([\\*?\[\]{}])", r"\\\1", str(path)) if literal else str(path)
    if is_volume(text):
        return "dbfs:" + text.removeprefix("/dbfs") if text.startswith("/dbfs/") else text
    return text if is_uri(text) else "file:" + text
