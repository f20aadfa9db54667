"""The engine without a JVM: the same tasks, on this machine."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain

import pandas as pd
import pyarrow as pa

from hirem_spark.config.source import Source
from hirem_spark.engines.base import (
    DRIVER,
    Delivery,
    Engine,
    Finish,
    Key,
    Parse,
    Part,
    Result,
    Table,
    Task,
    arrow_schema,
    in_runs,
    key_text,
    stack,
    to_arrow,
    to_batches,
)
from hirem_spark.engines.cores import side_by_side, start_helpers
from hirem_spark.engines.locations import Location, on_disk, parquet_bytes
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.formats import read_frame, read_path
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.files.listing import list_files
from hirem_spark.inputs.values.raw import Chunk, reporting

# Tasks differ in size, so each core takes several runs of them in turn. A judgement.
_JOBS_PER_CORE = 8


@dataclass(frozen=True)
class _Addressed:
    """A part as this engine holds it: what is delivered, and the key that it goes to."""

    key: Key
    delivery: Delivery


Parts = list[_Addressed]


def _sent_by(sender: str, parts: Iterable[Part]) -> Parts:
    return [_Addressed(key, Delivery(sender, name, frame)) for key, name, frame in parts]


def _run_groups(task: Task, groups: Sequence[tuple[Key, list[Delivery]]]) -> Parts:
    made: Parts = []
    for key, deliveries in groups:
        made += _sent_by(key_text(key), task(key, stack(deliveries)))
    return made


def write_frame(frame: pd.DataFrame, folder: Location) -> None:
    """Write the frame as a new folder with one Parquet file."""
    folder.mkdir(parents=True)
    schema = arrow_schema(frame)
    content = parquet_bytes(to_batches(frame, schema), schema)
    (folder / "part-0.parquet").write_bytes(content)


def read_chunks(
    source: Source | Table, label: str, wanted: Wanted, session_zone: str | None = None
) -> Iterator[Chunk]:
    """A DataFrame or a source's files, read in this process.

    `session_zone` is Spark's time zone, if Spark runs.
    """
    if isinstance(source, pd.DataFrame):
        return read_frame(source, label, wanted)
    if not isinstance(source, Source):
        from hirem_spark.engines.spark.reading import to_pandas

        return read_frame(to_pandas(source), label, wanted)
    local = on_disk(source.path or "")
    if not local:
        raise InputError(
            f"Only Spark can read '{source.table or source.path}'. "
            "Set engine: spark, or give a local path."
        )
    listing = list_files(local)
    files = (read_path(path, source, wanted, session_zone) for path in listing.sizes)
    return reporting(listing.done, chain.from_iterable(files))


class LocalEngine(Engine):
    """Holds the parts in a list, and runs each task as soon as it is asked to."""

    name = "local"
    width = 1

    def __init__(self, cores: int = 1) -> None:
        self.cores = cores
        start_helpers(cores)

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy that goes to a helper process starts no helpers of its own."""
        return LocalEngine, ()

    def side_by_side(
        self, jobs: Sequence[Callable[[], Result]], done: Callable[[Result], object] = id
    ) -> list[Result]:
        return side_by_side(jobs, self.cores, done)

    def read(self, source: Source | Table, label: str, wanted: Wanted, parse: Parse) -> Parts:
        parts: Parts = []
        for chunk in read_chunks(source, label, wanted):
            parts += self.send(parse(chunk))
        return parts

    def send(self, parts: Iterable[Part]) -> Parts:
        return _sent_by(DRIVER, parts)

    def map(self, parts: Parts, task: Task) -> Parts:
        made: Parts = []
        for part in parts:
            frames = {part.delivery.name: part.delivery.frame}
            made += _sent_by(key_text(part.key), task(part.key, frames))
        return made

    def group(self, parts: Parts, task: Task, groups: int) -> Parts:
        deliveries: dict[Key, list[Delivery]] = {}
        for part in parts:
            deliveries.setdefault(part.key, []).append(part.delivery)
        keyed = list(deliveries.items())
        runs = in_runs(keyed, min(groups, _JOBS_PER_CORE * self.cores))
        return self.union(self.side_by_side([partial(_run_groups, task, run) for run in runs]))

    def select(self, parts: Parts, *names: str) -> Parts:
        return [part for part in parts if part.delivery.name in names]

    def union(self, parts: Sequence[Parts]) -> Parts:
        return list(chain.from_iterable(parts))

    def keep(self, parts: Parts) -> Parts:
        return parts

    def collect(self, parts: Parts) -> dict[str, pd.DataFrame]:
        return stack(part.delivery for part in parts)

    def table(self, parts: Parts, schema: pa.Schema, finish: Finish) -> Table:
        tables = [schema.empty_table()]
        for part in parts:
            tables.append(to_arrow(finish(part.delivery.frame), schema))
        return pa.concat_tables(tables).to_pandas()

    def write(self, tables: Mapping[Location, Table]) -> None:
        for folder, table in tables.items():
            write_frame(table, folder)
