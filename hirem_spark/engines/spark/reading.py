"""Files, tables and DataFrames as chunks on the executors.

The chunks go to the same parser that the local engine uses.
"""

import io
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.errors import AnalysisException
from pyspark.sql import functions, types
from pyspark.sql.pandas.types import to_arrow_schema

from hirem_spark.config.source import Source
from hirem_spark.engines.base import DRIVER, Parse, Parts
from hirem_spark.engines.locations import on_disk
from hirem_spark.engines.spark.cluster import Access
from hirem_spark.engines.spark.listing import find_opener, list_uri, whole_files
from hirem_spark.engines.spark.uris import as_spark_spells, load
from hirem_spark.engines.spark.wire import SCHEMA, to_batch, to_rows
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.delimited import Layout
from hirem_spark.inputs.files.encodings import ACCENTED_LINES, Encoding, find_encoding, is_wide
from hirem_spark.inputs.files.formats import (
    GZIP_MAGIC,
    PARQUET_MAGIC,
    WORKBOOK_MAGIC,
    folder_columns,
    gather,
    open_parquet,
    read_file,
    read_path,
)
from hirem_spark.inputs.files.headers import TOP_LINES, Wanted
from hirem_spark.inputs.files.listing import list_files
from hirem_spark.inputs.files.timestamps import Zones, stated_zones
from hirem_spark.inputs.values.raw import Chunk, Done, reporting
from hirem_spark.paths import is_hidden, is_uri, names_in

# A file up to this size goes to one task, whole. Spark splits a larger one. A judgement, which
# bounds a task's memory.
WHOLE_FILE_BYTES = 64 * 2**20
# Whole files share a task up to about this size. A judgement: each task takes time to start.
_TASK_BYTES = 16 * 2**20
_LINE_BREAK_REMEDY = (
    "A file this large is read line by line: remove line breaks from its values, split it, "
    "or save it as Parquet."
)
# What Hadoop says when it has no connector for a URI.
_NO_CONNECTOR = re.compile(r"No FileSystem for scheme.*|Class \S+FileSystem not found")
Batches = Iterable[pa.RecordBatch]


def session_zone(spark: Any) -> str:
    """The time zone in which the session shows timestamps."""
    return str(spark.conf.get("spark.sql.session.timeZone"))


def _parsed(chunks: Iterable[Chunk], parse: Parse) -> Iterator[pa.RecordBatch]:
    parts = chain.from_iterable(map(parse, chunks))
    return map(to_batch, to_rows(DRIVER, parts))


def _also_reporting(parts: Parts, done: Done, empty: Chunk, parse: Parse) -> Parts:
    """The parts, and those of a chunk without rows that says what the listing has `done`.

    No task of a split file knows that it is the first, so none of them can say it.
    """
    if not done:
        return parts
    one_task = parts.sparkSession.range(1, numPartitions=1)

    def task(batches: Batches) -> Iterator[pa.RecordBatch]:
        for _ in batches:
            yield from _parsed(reporting(done, [empty]), parse)

    return parts.unionByName(one_task.mapInArrow(task, SCHEMA))


def _date_literal(day: date) -> Any:
    return functions.lit(str(day)).cast("date")


def _date_in_session(moments: Any) -> Any:
    """The dates that the session shows.

    9999-12-31 stays so, even in a zone west of its writer's.
    """
    dates = moments.cast("date")
    is_placeholder = dates >= _date_literal(date.max - timedelta(days=1))
    return functions.when(is_placeholder, _date_literal(date.max)).otherwise(dates)


def _by_position(frame: Any) -> Any:
    """The frame with its columns named c0, c1 and so on.

    Spark trips over dots in names on the way to Python.
    """
    names = [f"c{position}" for position in range(len(frame.columns))]
    return frame.toDF(*names)


def to_pandas(frame: Any) -> Any:
    """A Spark DataFrame for the local engine.

    Its timestamps become dates, since pandas' own end in the year 2262.
    """
    columns = []
    for position, field in enumerate(frame.schema.fields):
        values = functions.col(f"c{position}")
        if isinstance(field.dataType, types.TimestampType | types.TimestampNTZType):
            values = _date_in_session(values)
        columns.append(values.alias(field.name))
    return _by_position(frame).select(*columns).toPandas()


def read_frame(
    frame: Any,
    origin: str,
    wanted: Wanted,
    parse: Parse,
    zones: Zones | None = None,
    done: Done = (),
) -> Parts:
    """Parse a Spark DataFrame on the executors.

    `zones` dates its timestamps, by the frame's names; without it, the session does.
    """
    chosen = wanted.choose(frame.columns, origin)
    fields = frame.schema.fields
    columns: list[Any] = []
    moments: dict[str, str | None] = {}
    for name, position in chosen.items():
        values = functions.col(f"c{position}")
        if isinstance(fields[position].dataType, types.TimestampType):
            if zones is None:
                values = _date_in_session(values)
            else:
                # Spark can be set to take a time without a zone for one in UTC, which gives back
                # its date.
                moments[name] = zones.stated.get(fields[position].name, "UTC")
        columns.append(values.alias(f"d{len(columns)}"))
    selected = _by_position(frame).select(*columns)
    dating = replace(zones or Zones({}), stated=moments)

    def named(chunk: Chunk) -> Chunk:
        table = chunk.table.rename_columns(list(chosen))
        return dating.to_dates(chunk._replace(table=table))

    def task(batches: Batches) -> Iterator[pa.RecordBatch]:
        chunks = gather(batches, None, origin, numbered=False)
        return _parsed(map(named, chunks), parse)

    parts = selected.mapInArrow(task, SCHEMA)
    if not done:
        return parts
    empty = named(Chunk(to_arrow_schema(selected.schema).empty_table(), origin))
    return _also_reporting(parts, done, empty, parse)


def _decoded(lines: list[bytes], encoding: Encoding, path: str) -> str:
    try:
        return b"\n".join(lines).decode(encoding.name)
    except UnicodeError as error:
        raise encoding.error(error, path) from None


def _accented(lines: Any) -> list[bytes]:
    """The first lines that are not plain ASCII, as `sample_lines` finds them in a whole file."""
    is_accented = functions.decode("line", "ISO-8859-1").rlike(r"[^\x00-\x7f]")
    return [bytes(row["line"]) for row in lines.where(is_accented).head(ACCENTED_LINES)]


def _lines(
    layout: Layout, encoding: Encoding, top: list[bytes], batches: Batches
) -> Iterator[Chunk]:
    """A text file's lines as chunks, without the `top` ones: its title and its header."""
    top_lines = pa.array(top, pa.large_binary())
    for chunk in gather(batches, None, layout.path, numbered=False):
        lines = chunk.table["line"].cast(pa.large_binary())
        is_data = pc.invert(pc.is_in(lines, top_lines))
        block = _decoded(lines.filter(is_data).to_pylist(), encoding, layout.path)
        yield layout.parse(block, None, _LINE_BREAK_REMEDY).chunk


@dataclass(frozen=True)
class _FileReader:
    """How a source's files are read. It travels to the tasks, so it holds no session."""

    source: Source
    wanted: Wanted
    parse: Parse
    session_zone: str
    # What the listing left out, which the reader of one file reports.
    done: Done = ()

    def whole(self, spark: Any, sizes: Mapping[str, int], access: Access) -> Parts:
        """Each of the files in one task."""
        if access is Access.SHARED:
            uri = as_spark_spells(self.source.path or "")
            source = self.source.model_copy(update={"path": uri})
            files = load(whole_files(spark), *sizes).select("path", "content")
            return files.mapInArrow(replace(self, source=source)._from_contents, SCHEMA)
        # The tasks can open these themselves, which spares the JVM a copy.
        tasks_by_size = sum(sizes.values()) // _TASK_BYTES + 2
        tasks = spark.range(len(sizes), numPartitions=min(len(sizes), tasks_by_size))
        return tasks.mapInArrow(partial(self._from_paths, list(sizes)), SCHEMA)

    def _from_contents(self, batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for path, content in zip(batch["path"].to_pylist(), batch["content"], strict=True):
                file = io.BytesIO(content.as_py())
                chunks = read_file(file, path, self.source, self.wanted, self.session_zone)
                yield from _parsed(reporting(self.done, chunks), self.parse)

    def _from_paths(self, paths: list[str], batches: Batches) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for number in batch["id"].to_pylist():
                chunks = read_path(paths[number], self.source, self.wanted, self.session_zone)
                yield from _parsed(reporting(self.done, chunks), self.parse)

    def split(self, spark: Any, path: str) -> Parts | None:
        """A large file in many tasks. None for one that a task must read whole after all."""
        if is_hidden(names_in(path)[-1]):
            # Spark would pass it over.
            return None
        opener = find_opener(spark, path)
        if opener is None:
            return self._split_unopened(spark, path)
        with opener(path).open("rb") as file:
            if file.read(len(PARQUET_MAGIC)) != PARQUET_MAGIC:
                return self._split_text(spark, path)
            try:
                parquet = open_parquet(file)
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"{path} cannot be read: {error}. Export it again.") from None
            # Spark refuses nanoseconds.
            if any(map(_is_in_nanoseconds, parquet.schema_arrow.types)):
                return None
            zones = Zones(stated_zones(parquet), self.source.time_zone, self.session_zone)
        return self._split_parquet(_load_parquet(spark, path), path, zones)

    def _split_unopened(self, spark: Any, path: str) -> Parts | None:
        """For a file that the driver cannot open, it is Spark that tells whether it is Parquet."""
        try:
            frame = _load_parquet(spark, path)
            fields = frame.schema.fields
        except Exception:
            # Whatever else is wrong shows again when the file is read as text.
            return self._split_text(spark, path)
        has_moments = any(isinstance(field.dataType, types.TimestampType) for field in fields)
        if has_moments and not self.source.time_zone:
            # Only the file's footer says whether they have a zone of their own.
            return None
        return self._split_parquet(frame, path, Zones({}, self.source.time_zone))

    def _split_parquet(self, frame: Any, path: str, zones: Zones) -> Parts:
        for name, value in self._folder_columns(path).items():
            if name not in frame.columns:
                frame = frame.withColumn(name, functions.lit(value))
        return read_frame(frame, path, self.wanted, self.parse, zones, self.done)

    def _split_text(self, spark: Any, path: str) -> Parts | None:
        """A text file in many tasks.

        None for what Spark cannot cut into lines, and for a file with columns in its folder's name.
        """
        text = load(spark.read.format("text"), path)
        lines = text.select(functions.col("value").cast("binary").alias("line"))
        top = [bytes(row["line"]) for row in lines.head(TOP_LINES)]
        is_binary = b"".join(top[:1]).startswith((PARQUET_MAGIC, WORKBOOK_MAGIC, GZIP_MAGIC))
        if is_binary or is_wide(top) or self._folder_columns(path):
            return None
        if self.source.encoding:
            encoding = Encoding(self.source.encoding)
        else:
            encoding = find_encoding(top + _accented(lines), path)
        layout = Layout.sniff(_decoded(top, encoding, path), path, self.source, self.wanted)

        def task(batches: Batches) -> Iterator[pa.RecordBatch]:
            return _parsed(_lines(layout, encoding, top[: layout.lines], batches), self.parse)

        done = (*self.done, *encoding.done, *layout.done)
        no_values = pa.array([], pa.string())
        empty = Chunk(pa.table(dict.fromkeys(layout.columns, no_values)), path)
        return _also_reporting(lines.mapInArrow(task, SCHEMA), done, empty, self.parse)

    def _folder_columns(self, path: str) -> dict[str, str]:
        root = self.source.path or ""
        return folder_columns(path, as_spark_spells(root) if is_uri(path) else root)


def _is_in_nanoseconds(kind: pa.DataType) -> bool:
    return bool(pa.types.is_timestamp(kind) and kind.unit == "ns")


def _load_parquet(spark: Any, path: str) -> Any:
    # Spark 3 stops at a placeholder such as 0001-01-01 from another writer, unless it is told the
    # calendar.
    reader = spark.read.format("parquet").options(
        int96RebaseMode="CORRECTED", datetimeRebaseMode="CORRECTED"
    )
    return load(reader, path)


def _read_files(
    spark: Any, source: Source, access: Access, wanted: Wanted, parse: Parse
) -> list[Parts]:
    given = source.path or ""
    if is_uri(given) and access.by_spark:
        listing = list_uri(spark, as_spark_spells(given))
    else:
        source = source.model_copy(update={"path": on_disk(given)})
        listing = list_files(given)
    reader = _FileReader(source, wanted, parse, session_zone(spark), listing.done)
    parts = []
    small: dict[str, int] = {}
    for path, size in listing.sizes.items():
        if not size:
            raise InputError(f"{path} has no header. Start the file with the column names.")
        read = None
        if size > WHOLE_FILE_BYTES and access.by_spark:
            read = reader.split(spark, path)
        if read is None and reader.done:
            read = reader.whole(spark, {path: size}, access)
        if read is None:
            small[path] = size
        else:
            parts.append(read)
        # The first file has reported for all.
        reader = replace(reader, done=())
    if small:
        parts.append(reader.whole(spark, small, access))
    return parts


def _read_table(spark: Any, source: Source, wanted: Wanted, parse: Parse) -> Parts:
    zones = Zones({}, source.time_zone) if source.time_zone else None
    frame = spark.table(source.table)
    return read_frame(frame, f"The table {source.table}", wanted, parse, zones)


def read_source(
    spark: Any, source: Source, access: Access, wanted: Wanted, parse: Parse
) -> list[Parts]:
    """Parse a table, or files that the tasks can open as `access` says."""
    try:
        if source.path:
            return _read_files(spark, source, access, wanted, parse)
        return [_read_table(spark, source, wanted, parse)]
    except Exception as error:
        no_connector = _NO_CONNECTOR.search(str(error))
        if no_connector:
            reason = no_connector[0]
        elif isinstance(error, AnalysisException):
            reason = str(error).splitlines()[0]
        else:
            raise
        raise InputError(
            f"Spark cannot read '{source.table or source.path}'. Check the name. {reason}"
        ) from None
