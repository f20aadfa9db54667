"""Writing the report and the workbook from the tables that a job has just stored."""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.config.input import Filter
from hirem_spark.config.schema import Config
from hirem_spark.engines.cores import side_by_side
from hirem_spark.engines.locations import Location, parquet_files, read_table, stored_schema
from hirem_spark.methods.interface import leading
from hirem_spark.progress import log
from hirem_spark.reports.charts import benchmark_of
from hirem_spark.reports.reserve import reserve_report, technical_page
from hirem_spark.reports.settings import Cover
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook.book import Live, write_workbook
from hirem_spark.storage.folder import OutputFolder
from hirem_spark.storage.without_claims import is_by_claim, masked_config, masked_table
from hirem_spark.workflows.saved_workbook import run_id
from hirem_spark.workflows.valuing import ProjectedRun

REPORT = "report.html"
TECHNICAL_PAGE = "technical.html"
WORKBOOK = "reserve.xlsx"
# The folder for copies of these that show no claim, which are for MLflow.
WITHOUT_CLAIMS = "without_claims"
# The tables with a row per claim, which the driver never holds whole.
BY_CLAIM = ("claim_reserves", "records", "claim_states", "paths")
# What a reader can go through: so many of each model's largest reserves.
LARGEST_CLAIMS = 200
# A few megabytes at a time.
_BATCH_ROWS = 2**17
# They tell the edited copies of one workbook apart.
_NAME_DIGITS = 8


def _batches(folder: Location) -> Iterator[pa.RecordBatch]:
    for file in parquet_files(folder):
        yield from file.iter_batches(_BATCH_ROWS, use_threads=False)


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


def needs_copies(config: Config) -> bool:
    """Whether the job logs to MLflow, and may show no claim there."""
    return config.tracking.enabled and not config.tracking.claim_tables


class _Edition(NamedTuple):
    """What one copy of the report and the workbook shows, with the folder that it goes to."""

    folder: Path
    subject: Subject
    config: Config


def _without_claims(folder: Path, subject: Subject, config: Config) -> _Edition:
    keys = config.model_dump(mode="json")
    if config.input:
        rules = Filter.model_validate(masked_config(keys)["input"]["filter"])
        config = config.model_copy(
            update={"input": config.input.model_copy(update={"filter": rules})}
        )
    tables = {
        name: table.head(0) if is_by_claim(table.columns) else masked_table(name, table, keys)
        for name, table in subject.tables.items()
    }
    folder.mkdir()
    return _Edition(folder, replace(subject, tables=tables), config)


def _write_reports(editions: Sequence[_Edition], cover: Cover) -> None:
    for folder, subject, config in editions:
        (folder / REPORT).write_text(reserve_report(subject, cover, config), encoding="utf-8")
        (folder / TECHNICAL_PAGE).write_text(technical_page(subject, cover), encoding="utf-8")


def write_reserve_files(
    folder: Path,
    stored: Mapping[str, Location],
    given: Mapping[str, pd.DataFrame],
    run: ProjectedRun,
) -> None:
    """`stored` has the folder of each table that is not `given`."""
    tables = dict(given)
    for name, path in stored.items():
        if name == "claim_reserves":
            tables[name] = _largest_reserves(path)
        elif name not in BY_CLAIM:
            tables[name] = read_table(path)

    config = run.config
    records = run.today.records
    subject = Subject(tables, leading(run.methods).name, benchmark_of(run.methods))
    editions = [_Edition(folder, subject, config)]
    if needs_copies(config):
        editions.append(_without_claims(folder / WITHOUT_CLAIMS, subject, config))
    cover = Cover(
        records.heading(), records.calendar.label, run_id(config, records), records.fingerprint
    )
    live = Live(run.workings(), run.saved.configured if run.saved else config.judgement)
    workbooks = [
        partial(write_workbook, own.folder / WORKBOOK, own.subject, cover, own.config, live)
        for own in editions
    ]
    side_by_side([partial(_write_reports, editions, cover), *workbooks], records.engine.cores)


def digest_of(workbook: Location) -> str:
    return hashlib.sha256(workbook.read_bytes()).hexdigest()


def keep_edited_workbook(folder: OutputFolder) -> None:
    """Copy a workbook that somebody has saved in place, before a job replaces or removes it."""
    workbook = folder.path / WORKBOOK
    as_written = folder.stages.get("value", {}).get("workbook")
    if as_written and workbook.exists() and (digest := digest_of(workbook)) != as_written:
        kept = folder.path / f"reserve-edited-{digest[:_NAME_DIGITS]}.xlsx"
        kept.write_bytes(workbook.read_bytes())
        log.warning("%s was edited, so a copy of it is kept as %s.", workbook, kept.name)
