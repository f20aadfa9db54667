"""A run on its way to MLflow.

It waits in the output folder, so that it can still be logged if this try fails.
"""

import base64
import io
import json
import shutil
import tempfile
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import pandas as pd
import yaml
from pydantic import TypeAdapter

from hirem_spark.config.schema import Tracking
from hirem_spark.engines.base import Table
from hirem_spark.engines.local import write_frame
from hirem_spark.engines.locations import Location, copy, read_table, size_of, stored_schema
from hirem_spark.errors import InputError
from hirem_spark.migrations import UNLOGGED_RUN
from hirem_spark.storage.folder import OutputFolder, write_small
from hirem_spark.storage.mlflow_runs.entry import Entry, PlainEntry, library_versions
from hirem_spark.storage.mlflow_runs.logging_process import log_run
from hirem_spark.storage.without_claims import (
    Keys,
    is_by_claim,
    masked_config,
    masked_entry,
    masked_model,
    masked_table,
)
from hirem_spark.storage.writing import write_whole

PATTERN = "unlogged-*.json"
# Larger tables stay in the output folder only. A judgement of what a tracking server should hold.
_LARGEST_ARTIFACT = 100 * 2**20
# What a job writes for people to read. Any of it may show claims.
_REPORTS = ("*.html", "*.xlsx")


@dataclass(frozen=True)
class _StoredRun:
    """What the file holds: all that logging needs, but for the results themselves."""

    format_version: int
    config: str
    stages: list[str]
    # For the run and for all its children.
    tags: dict[str, str]
    entry: PlainEntry
    tables: list[str]
    files: list[str]
    # The report and the workbook as they are without claims, in base 64.
    without_claims: dict[str, str]


def _read(path: Location) -> _StoredRun:
    try:
        stored = json.loads(path.read_bytes().decode())
        if stored["format_version"] <= UNLOGGED_RUN.version:
            return TypeAdapter(_StoredRun).validate_python(UNLOGGED_RUN.upgraded(stored))
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged. Remove it, and run the job again to log it."
        ) from None
    raise InputError(f"{path} was written by a later hirem-spark. Upgrade.")


def _mask_files(run: _StoredRun, config: Keys, artifacts: Path) -> None:
    """Take all that is about single claims out of the configuration, the models and the reports."""
    masked = masked_config(config)
    if masked != config:
        text = yaml.safe_dump(masked, sort_keys=False, allow_unicode=True, default_flow_style=None)
        (artifacts / "config.yaml").write_bytes(text.encode())
    for model in artifacts.glob("models/*.json"):
        model.write_bytes(masked_model(model.read_bytes().decode()).encode())
    for report in [file for pattern in _REPORTS for file in artifacts.glob(pattern)]:
        if report.name in run.without_claims:
            report.write_bytes(base64.b64decode(run.without_claims[report.name]))
        else:
            report.unlink()


def _mask_tables(config: Keys, artifacts: Path) -> None:
    for folder in list(artifacts.glob("tables/*")):
        table = read_table(folder)
        masked = masked_table(folder.name, table, config)
        if not masked.equals(table):
            shutil.rmtree(folder)
            write_frame(masked, folder)


def _log(settings: Tracking, run: _StoredRun, artifacts: str) -> str:
    """Log the run with the folder of artifacts, and tag it with the tables that are not there."""
    entry = run.entry
    if not settings.claim_tables:
        config = yaml.safe_load(run.config)
        _mask_files(run, config, Path(artifacts))
        _mask_tables(config, Path(artifacts))
        entry = masked_entry(entry, config)
    left_out = [name for name in run.tables if not Path(artifacts, "tables", name).exists()]
    if left_out:
        entry = replace(entry, tags=entry.tags | {"tables_not_logged": ", ".join(left_out)})
    return log_run(settings, entry, run.tags, artifacts)


def _may_be_logged(settings: Tracking, columns: Collection[str]) -> bool:
    return settings.claim_tables or not is_by_claim(columns)


def _gather_artifacts(
    settings: Tracking, run: _StoredRun, folder: OutputFolder, artifacts: Path
) -> None:
    # A later job may have replaced some.
    own = folder.entries(run.stages)
    (artifacts / "config.yaml").write_bytes(run.config.encode())
    for name in run.files:
        top_entry = name.split("/")[0]
        if top_entry in own:
            copy(folder.path / name, artifacts / name)
    for name in run.tables:
        table = folder.path / name
        if name not in own or not _may_be_logged(settings, stored_schema(table).names):
            continue
        if name == "fits" or size_of(table) <= _LARGEST_ARTIFACT:
            copy(table, artifacts / "tables" / name)


def _log_waiting(settings: Tracking, run: _StoredRun, folder: OutputFolder, name: str) -> str:
    with tempfile.TemporaryDirectory() as artifacts:
        _gather_artifacts(settings, run, folder, Path(artifacts))
        run_id = _log(settings, run, artifacts)
    (folder.path / name).unlink()
    return run_id


def log_file(settings: Tracking, folder: OutputFolder, name: str) -> str:
    """Log the run in the file with the results beside it, and remove the file."""
    return _log_waiting(settings, _read(folder.path / name), folder, name)


@dataclass
class Unlogged:
    """A finished job's run, with the names of the results that go with it."""

    job: str
    entry: Entry
    config: str
    stages: list[str]
    # The names of the artifacts.
    tables: list[str]
    files: list[str]
    # What is logged in place of the files that show claims.
    without_claims: dict[str, bytes] = field(default_factory=dict)

    @property
    def name(self) -> str:
        return PATTERN.replace("*", self.job)

    def _stored(self) -> _StoredRun:
        tags = {"job": self.job}
        for library, version in library_versions().items():
            tags[f"version.{library}"] = version
        return _StoredRun(
            format_version=UNLOGGED_RUN.version,
            config=self.config,
            stages=self.stages,
            tags=tags,
            entry=self.entry.plain(),
            tables=self.tables,
            files=self.files,
            without_claims={
                name: base64.b64encode(content).decode()
                for name, content in self.without_claims.items()
            },
        )

    def save(self, folder: Location) -> str:
        """Write the file that `log_file` takes, and return its name."""
        # Piece by piece, since the models of hundreds of segments should not be copied often.
        content = io.BytesIO()
        content.writelines(map(str.encode, json.JSONEncoder().iterencode(asdict(self._stored()))))
        write_whole(folder / self.name, content.getvalue())
        return self.name

    def log_saved(self, settings: Tracking, folder: OutputFolder) -> str:
        """As `log_file`, without reading a second copy of the models from the file."""
        return _log_waiting(settings, self._stored(), folder, self.name)

    def log_in_memory(
        self, settings: Tracking, tables: Mapping[str, Table], files: Mapping[str, str]
    ) -> str:
        """Log the run of a job that has no output folder, and return its id."""
        small = {}
        for name, table in tables.items():
            if not isinstance(table, pd.DataFrame) or not _may_be_logged(settings, table.columns):
                continue
            if table.memory_usage().sum() <= _LARGEST_ARTIFACT:
                small[f"tables/{name}"] = table
        with tempfile.TemporaryDirectory() as artifacts:
            write_small(Path(artifacts), small, files)
            return _log(settings, self._stored(), artifacts)
