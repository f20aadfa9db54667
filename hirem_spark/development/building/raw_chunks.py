"""What an engine is to read, and a reader's chunk as a frame, so that it can travel unparsed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather

from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError
from hirem_spark.frames import pack, unpack
from hirem_spark.inputs.files.timestamps import refuse_time_zone
from hirem_spark.inputs.values.raw import Chunk, ReaderFinding


def source_to_read(config: Config, frames: Mapping[str, Table], name: str) -> Source | Table:
    """The DataFrame that was passed for a source, or else the source."""
    assert config.input is not None
    source = config.input.sources[name]
    if name in frames:
        refuse_time_zone(source, f"The {name} DataFrame")
        return frames[name]
    if not source.path and not source.table:
        raise InputError(f"Configuration, input.{name}: give a `path` or a `table`.")
    return source


def pack_chunk(chunk: Chunk) -> pd.DataFrame:
    """The chunk as a frame of one row."""
    sink = pa.BufferOutputStream()
    pyarrow.feather.write_feather(chunk.table, sink)
    rows = None if chunk.rows is None else chunk.rows.tolist()
    return pack([chunk.origin, rows, chunk.done]).assign(table=[sink.getvalue().to_pybytes()])


def unpack_chunks(packed: pd.DataFrame) -> list[Chunk]:
    """The chunks that were packed, one for each row."""
    chunks = []
    for (origin, rows, done), content in zip(unpack(packed), packed["table"], strict=True):
        table = pyarrow.feather.read_table(pa.BufferReader(content))
        findings = tuple(ReaderFinding(**keys) for keys in done)
        chunks.append(Chunk(table, origin, None if rows is None else np.array(rows), findings))
    return chunks
