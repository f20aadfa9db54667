"""Writing the report and the workbook from the tables that a job has just stored."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.config.input import Filter
from hirem_spark.config.schema import Config
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.locations import Location, parquet_files, read_table, stored_schema
from hirem_spark.methods.interface import ReservingMethod, leading
from hirem_spark.reports.charts import benchmark_of
from hirem_spark.reports.reserve import reserve_report
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook import write_workbook
from hirem_spark.storage.without_claims import is_by_claim, masked_config, masked_table

REPORT = "report.html"
WORKBOOK = "reserve.xlsx"
# The folder for copies of both that show no claim, which are for MLflow.
WITHOUT_CLAIMS = "without_claims"
# The tables with a row per claim, which the driver never holds whole.
BY_CLAIM = ("claim_reserves", "records", "claim_states", "paths")
# What a reader can go through: each model's largest reserves, and the first rows of the others.
LARGEST_CLAIMS = 1000
FIRST_ROWS = 200
# A few megabytes at a time.
_BATCH_ROWS = 2**17


def _batches(
    folder: Location, columns: list[str] | None = None, rows: int = _BATCH_ROWS
) -> Iterator[pa.RecordBatch]:
    for file in parquet_files(folder):
        yield from file.iter_batches(rows, columns=columns, use_threads=False)


def _first_rows(folder: Location) -> pd.DataFrame:
    batches = []
    for batch in _batches(folder, rows=FIRST_ROWS):
        batches.append(batch)
        if sum(map(len, batches)) >= FIRST_ROWS:
            break
    return pa.Table.from_batches(batches, stored_schema(folder))[:FIRST_ROWS].to_pandas()


def _largest_first(reserves: pa.Table) -> pa.Table:
    return reserves.sort_by([("outstanding", "descending"), ("claim_id", "ascending")])


def _largest_reserves(folder: Location) -> pd.DataFrame:
    """Each model's, found batch by batch."""
    nothing = stored_schema(folder).empty_table()
    largest: dict[str, pa.Table] = {}
    for batch in _batches(folder):
        for model in pc.unique(batch["model"]).to_pylist():
            kept = largest.get(model, nothing)
            rows = batch.filter(pc.equal(batch["model"], model))
            if len(kept) == LARGEST_CLAIMS:
                least = kept["outstanding"][-1]
                rows = rows.filter(pc.greater_equal(rows["outstanding"], least))
            both = pa.concat_tables([kept, pa.Table.from_batches([rows], nothing.schema)])
            largest[model] = _largest_first(both)[:LARGEST_CLAIMS]
    return _largest_first(pa.concat_tables([nothing, *largest.values()])).to_pandas()


def _for_reading(name: str, folder: Location) -> pd.DataFrame:
    if name == "claim_reserves":
        return _largest_reserves(folder)
    if name in BY_CLAIM:
        return _first_rows(folder)
    return read_table(folder)


def needs_copies(config: Config) -> bool:
    """Whether the job logs to MLflow, and may show no claim there."""
    return config.tracking.enabled and not config.tracking.claim_tables


@dataclass(frozen=True)
class _Edition:
    """A report and a workbook, with the folder that they go to."""

    folder: Path
    config: Config
    of_report: Subject
    of_workbook: Subject


def _without_claims(folder: Path, subject: Subject, config: Config) -> _Edition:
    """The report has no rows of the tables by claim, and the workbook no sheets for them."""
    keys = config.model_dump(mode="json")
    if config.input:
        rules = Filter.model_validate(masked_config(keys)["input"]["filter"])
        config = config.model_copy(
            update={"input": config.input.model_copy(update={"filter": rules})}
        )
    emptied = {}
    kept = {}
    for name, table in subject.tables.items():
        if is_by_claim(table.columns):
            emptied[name] = table.head(0)
        else:
            kept[name] = masked_table(name, table, keys)
    folder.mkdir()
    of_report = replace(subject, tables=kept | emptied)
    return _Edition(folder, config, of_report, replace(subject, tables=kept))


def _write_reports(editions: Sequence[_Edition], heading: str) -> None:
    for edition in editions:
        page = reserve_report(edition.of_report, heading, edition.config)
        (edition.folder / REPORT).write_text(page, encoding="utf-8")


def _write_workbooks(
    editions: Sequence[_Edition], heading: str, lengths: Mapping[str, int]
) -> None:
    for edition in editions:
        path = edition.folder / WORKBOOK
        write_workbook(path, edition.of_workbook, heading, edition.config, lengths)


def write_reserve_files(
    folder: Path,
    stored: Mapping[str, Location],
    given: Mapping[str, pd.DataFrame],
    records: Records,
    config: Config,
    methods: Sequence[ReservingMethod],
) -> None:
    """`stored` has the folder of each table that is not `given`."""
    tables = dict(given)
    lengths = {}
    for name, path in stored.items():
        tables[name] = _for_reading(name, path)
        lengths[name] = sum(file.metadata.num_rows for file in parquet_files(path))

    subject = Subject(tables, leading(methods).name, benchmark_of(methods))
    editions = [_Edition(folder, config, subject, subject)]
    if needs_copies(config):
        editions.append(_without_claims(folder / WITHOUT_CLAIMS, subject, config))
    heading = records.heading()
    reports = partial(_write_reports, editions, heading)
    records.engine.side_by_side([reports, partial(_write_workbooks, editions, heading, lengths)])
