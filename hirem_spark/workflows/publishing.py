"""The end of every job: its results go to the output folder, the catalog and MLflow."""

import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark.engines.locations import Location, copy
from hirem_spark.progress import log, step
from hirem_spark.storage.folder import OutputFolder, write_small
from hirem_spark.storage.mlflow_runs.connection import why_not
from hirem_spark.storage.mlflow_runs.entry import Entry
from hirem_spark.storage.stored_projections import claim_tables, write_projections
from hirem_spark.storage.unlogged import Unlogged
from hirem_spark.storage.writing import writing_to
from hirem_spark.valuation.value import Projections
from hirem_spark.workflows.report_files import (
    WITHOUT_CLAIMS,
    WORKBOOK,
    digest_of,
    keep_edited_workbook,
)
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import CONFIG_FILE, Run
from hirem_spark.workflows.texts import as_yaml

# These have the user's names for keys, so each stays one MLflow parameter.
_KEPT_WHOLE = ("columns", "parameters", "filter", "correlation")


@dataclass(frozen=True)
class Stage:
    """A job's share of the output folder."""

    # The tables and files that it may write.
    entries: Collection[str]
    # What the manifest is to remember of it.
    facts: Mapping[str, Any] = field(default_factory=dict)


@dataclass
class Publication:
    """What a job has to publish beside its tables."""

    entry: Entry
    stages: dict[str, Stage] = field(default_factory=dict)
    # Later stages in the folder, whose results no longer follow from these.
    outdated: dict[str, Stage] = field(default_factory=dict)
    # The keys that were left unset, with the values that they took.
    resolved: dict[str, Any] = field(default_factory=dict)
    # Text files, by name.
    files: dict[str, str] = field(default_factory=dict)
    # Writes the report to a folder.
    report: Callable[[Path], object] | None = None
    projections: Projections | None = None
    # Earlier stages' entries in the folder that are logged with the job's own.
    kept_tables: list[str] = field(default_factory=list)
    kept_files: list[str] = field(default_factory=list)


def _parameters(keys: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The configuration as MLflow parameters, under dotted names."""
    for key, value in keys.items():
        if isinstance(value, dict) and key not in _KEPT_WHOLE:
            yield from _parameters(value, f"{prefix}{key}.")
        elif key == "models":
            yield prefix + key, [model["name"] for model in value]
        elif value not in (None, [], {}):
            yield prefix + key, value


class _Publisher:
    def __init__(self, run: Run, results: Results, publication: Publication) -> None:
        self.run = run
        self.results = results
        self.publication = publication

        keys = run.config.model_dump(mode="json", exclude_none=True)
        keys |= {"engine": run.engine.name, **publication.resolved}
        self.files = {CONFIG_FILE: as_yaml(keys), **publication.files}
        del keys["tracking"]
        entry = publication.entry
        entry.params = dict(_parameters(keys)) | entry.params
        self.unlogged = Unlogged(
            run.job,
            entry,
            self.files[CONFIG_FILE],
            [*publication.stages, *(["records", "fit"] if publication.kept_tables else [])],
            [*results, *publication.kept_tables],
            [*self.files, *publication.kept_files],
        )

    def _fail(self, message: str) -> None:
        self.results.failures.append(message)
        log.warning("%s", message)

    def _keep_for_logging(self, folder: Location | None) -> None:
        """Mark the MLflow run as failed or not, and store it where it can wait to be logged."""
        self.unlogged.entry.failed = bool(self.results.failures)
        if folder:
            self.unlogged.save(folder)

    def _write_tables(self, folder: Location) -> None:
        small = {}
        large = {}
        for name, table in self.results.items():
            if isinstance(table, pd.DataFrame):
                small[name] = table
            else:
                large[folder / name] = table
        if projections := self.publication.projections:
            write_projections(projections, folder)
            large |= {folder / path: table for path, table in claim_tables(projections).items()}
        self.run.engine.write(large)
        write_small(folder, small, self.files)

    def _take_copies(self, folder: Path) -> None:
        """The files that show no claims wait with the MLflow run, and not among the results."""
        if folder.is_dir():
            self.unlogged.without_claims = {
                file.name: file.read_bytes() for file in folder.iterdir()
            }
            shutil.rmtree(folder)

    def _write_report(self, report: Callable[[Path], object], folder: Location) -> None:
        """Write the report on the local disk, since a volume cannot seek, and copy it over."""
        try:
            with step("Writing the report"), tempfile.TemporaryDirectory() as temporary:
                report(Path(temporary))
                self._take_copies(Path(temporary, WITHOUT_CLAIMS))
                copy(Path(temporary), folder)
                self.results._has_report = True
                self.unlogged.files += os.listdir(temporary)
        except Exception as error:
            # The tables took far longer to make, and are right.
            reason = f"{type(error).__name__}: {error}"
            self.results.failures.append(
                f"The tables are complete, but the report failed: {reason}"
            )
            log.debug("The report failed", exc_info=True)

    def _swap_in(self, folder: OutputFolder) -> None:
        written = {path.name for path in folder.fresh.iterdir()}
        manifest: dict[str, Any] = {}
        for name, stage in self.publication.stages.items():
            manifest[name] = {**stage.facts, "entries": sorted(written & set(stage.entries))}
        if WORKBOOK in written:
            manifest["value"]["workbook"] = digest_of(folder.fresh / WORKBOOK)
        if "value" in (*manifest, *self.publication.outdated):
            keep_edited_workbook(folder)
        if self.run.tracking.enabled:
            self._keep_for_logging(folder.fresh)
            first_stage = next(iter(manifest.values()))
            first_stage["entries"].append(self.unlogged.name)
        manifest["config"] = {"entries": [CONFIG_FILE]}
        folder.publish(manifest, self.publication.outdated)

    def to_folder(self, folder: OutputFolder) -> None:
        self._write_tables(folder.fresh)
        if self.publication.report and self.run.config.report:
            self._write_report(self.publication.report, folder.fresh)
        self._swap_in(folder)
        self.results.output = self.run.output
        for name, table in self.results.items():
            if not isinstance(table, pd.DataFrame):
                self.results._tables[name] = self.run.engine.reread(table, folder.path / name)

    def to_catalog(self) -> None:
        stages = [*self.publication.stages.values(), *self.publication.outdated.values()]
        replaced = [name for stage in stages for name in stage.entries]
        try:
            self.run.catalog.save(self.results, replaced)
        except Exception as error:
            self._fail(
                f"The results are complete, but the tables in {self.run.config.output_tables} "
                f"may be of two runs: {why_not(error)}"
            )

    def to_mlflow(self) -> None:
        run = self.run
        results = self.results
        if results.failures:
            # The catalog may have failed since the run was stored.
            self._keep_for_logging(run.folder.path if run.folder else None)
        try:
            if run.folder:
                results.run_id = self.unlogged.log_saved(run.tracking, run.folder)
            else:
                results.run_id = self.unlogged.log_in_memory(run.tracking, results, self.files)
        except Exception as error:
            message = f"The results are complete, but logging to MLflow failed: {why_not(error)}"
            if run.folder:
                message += (
                    f" To log them later, run the job `log` with --output {run.config.output}."
                )
            self._fail(message)


def publish(run: Run, results: Results, publication: Publication) -> Results:
    """Write the results, and then log them. A failure after they are written loses nothing."""
    publisher = _Publisher(run, results, publication)
    if run.folder:
        with step("Writing results"), writing_to(f"the output folder {run.folder.path}"):
            publisher.to_folder(run.folder)
    if run.catalog:
        with step(f"Writing the tables to {run.config.output_tables}"):
            publisher.to_catalog()
    if run.tracking.enabled:
        with step("Logging to MLflow"):
            publisher.to_mlflow()
    return results
