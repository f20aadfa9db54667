"""What every job shares: its engine, its output folder and its MLflow run."""

import hashlib
import json
import os
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from hirem_spark.config.loading import ConfigLike, is_uri, load_config
from hirem_spark.config.schema import TABLES, Config
from hirem_spark.engines.base import Engine, Table
from hirem_spark.engines.local import LocalEngine, write_frame
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.files import find_files
from hirem_spark.outputs.folder import OutputFolder
from hirem_spark.outputs.results import Results
from hirem_spark.outputs.tracking import Entry, log_run, without_credentials
from hirem_spark.progress import log, step
from hirem_spark.spark.session import get_session, missing
from hirem_spark.workflows.handing_in import REPORT, WORKBOOK

Output = str | os.PathLike[str] | None
_REPORTING = ("reserve", "project", "backtest", "study")
# Larger tables stay in the output folder only.
_LARGEST_ARTIFACT = 100 * 2**20


def _engine(config: Config, spark: Any, frames: Mapping[str, Table]) -> Engine:
    spark = spark or next(
        (frame.sparkSession for frame in frames.values() if not isinstance(frame, pd.DataFrame)), None
    )
    if config.engine == "local":
        return LocalEngine()
    if spark is None and config.engine is None and (problem := missing()):
        log.warning("Running on the local engine, because %s.", problem)
        return LocalEngine()
    if spark is None:
        with step("Starting Spark"):
            spark = get_session()
    from hirem_spark.spark.engine import SparkEngine

    return SparkEngine(spark)


def stamp(*values: Any) -> str:
    """A short digest of what a result depends on."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:16]


def as_yaml(keys: Any) -> str:
    plain = json.loads(json.dumps(keys, default=str))
    return without_credentials(
        yaml.safe_dump(plain, sort_keys=False, allow_unicode=True, default_flow_style=None, width=110)
    )


def _flat(keys: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in keys.items():
        if isinstance(value, dict) and key not in ("columns", "parameters", "filter"):
            yield from _flat(value, f"{prefix}{key}.")
        elif value not in (None, [], {}):
            yield prefix + key, [model["name"] for model in value] if key == "models" else value


@dataclass
class Run:
    job: str
    config: Config
    frames: Mapping[str, Table]
    folder: OutputFolder | None
    _spark: Any
    _engine: Engine | None = None

    @property
    def engine(self) -> Engine:
        """Started on first use, so that a wrong configuration is refused without waiting for Spark."""
        if self._engine is None:
            self._engine = _engine(self.config, self._spark, self.frames)
            self._engine.use_scratch(self.folder.scratch if self.folder else None)
        return self._engine

    def local_inputs(self) -> list[str]:
        sources = self.config.input.sources.values() if self.config.input else ()
        return [source.path for source in sources if source.path and not is_uri(source.path)]

    def check_inputs(self) -> None:
        if self.config.input is None:
            raise InputError(f"Configuration: the {self.job} job needs `input`. See docs/input.md.")
        for path in self.local_inputs():
            find_files(path)

    def will_write(self, entries: Collection[str]) -> None:
        if self.folder:
            self.folder.refuse_overwriting([*entries, "config.yaml"], self.local_inputs())

    def finish(
        self,
        results: Results,
        entry: Entry,
        stages: Mapping[str, tuple[Collection[str], dict[str, Any]]],
        resolved: Mapping[str, Any],
        files: Mapping[str, str] | None = None,
        outdated: Collection[str] = (),
        hand_in: Callable[[Path], object] | None = None,
    ) -> Results:
        """Write, then log. `stages` maps each stage to the entries it owns and what to remember about it.

        `hand_in` adds the report to the folder that the tables were written to.
        """
        keys = self.config.model_dump(mode="json", exclude_none=True) | {"engine": self.engine.name} | dict(resolved)
        files = {"config.yaml": as_yaml(keys), **(files or {})}
        if self.folder:
            with step("Writing results"):
                self._write(self.folder.fresh, results, files)
                if hand_in and self.config.report:
                    self._report(hand_in, self.folder.fresh, results)
                fresh = {path.name for path in self.folder.fresh.iterdir()}
                manifest = {
                    name: facts | {"entries": sorted(fresh & set(entries))} for name, (entries, facts) in stages.items()
                }
                self.folder.publish(manifest | {"config": {"entries": ["config.yaml"]}}, outdated)
            results.output = self.folder.path
            for name, table in results.items():
                if not isinstance(table, pd.DataFrame):
                    results._tables[name] = self.engine.reread(table, self.folder.path / name)
        if self.config.tracking.enabled:
            entry.params = dict(_flat({key: value for key, value in keys.items() if key != "tracking"})) | entry.params
            with step("Logging to MLflow"):
                self._log(results, entry, files)
        return results

    @staticmethod
    def _report(hand_in: Callable[[Path], object], folder: Path, results: Results) -> None:
        try:
            with step("Writing the report"):
                hand_in(folder)
        except Exception as error:
            # The tables took far longer to make, and are right.
            results.failures.append(f"The tables are complete, but the report failed: {type(error).__name__}: {error}")
            log.debug("The report failed", exc_info=True)

    def _write(self, folder: Path, tables: Mapping[str, Table], files: Mapping[str, str]) -> None:
        def write(name: str) -> None:
            (write_frame if isinstance(tables[name], pd.DataFrame) else self.engine.write)(tables[name], folder / name)

        # Side by side, since a book with few buckets leaves cores idle.
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(write, sorted(tables, key=lambda name: name != "records")))
        for name, text in files.items():
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8")

    def _log(self, results: Results, entry: Entry, files: Mapping[str, str]) -> None:
        with tempfile.TemporaryDirectory() as temporary:
            entry.artifacts, left_out = Path(temporary), []
            self._write(entry.artifacts, {}, files)
            for name in (REPORT, WORKBOOK) if results.output and self.config.report and self.job in _REPORTING else ():
                if results.output and (results.output / name).exists() and (name == REPORT or "reserve" in results):
                    shutil.copy(results.output / name, entry.artifacts)
            for name, table in results.items():
                stored, target = results.output and results.output / name, entry.artifacts / "tables" / name
                if stored and (
                    name == "fits" or sum(file.stat().st_size for file in stored.iterdir()) <= _LARGEST_ARTIFACT
                ):
                    shutil.copytree(stored, target, ignore=shutil.ignore_patterns(".*", "_*"))
                elif not stored and isinstance(table, pd.DataFrame) and table.memory_usage().sum() <= _LARGEST_ARTIFACT:
                    write_frame(table, target)
                else:
                    left_out.append(name)
            entry.tags |= {"tables_not_logged": ", ".join(left_out)} if left_out else {}
            entry.failed = bool(results.failures)
            try:
                results.run_id = log_run(self.config.tracking, entry, {"job": self.job})
            except Exception as error:
                reason = without_credentials(" ".join(str(error).split()))[:400]
                results.failures.append(f"The results are complete, but logging to MLflow failed: {reason}")
                log.warning("%s", results.failures[-1])


@contextmanager
def start(job: str, config: ConfigLike, output: Output, spark: Any, frames: Mapping[str, Table]) -> Iterator[Run]:
    frames = {name: frame for name, frame in frames.items() if frame is not None}
    for name, frame in frames.items():
        if name not in TABLES:
            raise InputError(f"{job}() has no argument '{name}'. {suggest(name, (*TABLES, 'output', 'spark'))}")
        if not isinstance(frame, pd.DataFrame) and not hasattr(frame, "sparkSession"):
            raise InputError(f"`{name}` must be a pandas or Spark DataFrame. A path goes in input.{name}.path.")
    loaded = load_config(config, frames=list(frames), output=output)
    run = Run(job, loaded, frames, OutputFolder(loaded.output) if loaded.output else None, spark)
    try:
        yield run
    finally:
        if run._engine:
            run._engine.use_scratch(None)
        if run.folder:
            run.folder.close()


def pinned_yaml(entries: Sequence[Any]) -> str:
    return "# What was selected and tuned. Use it as `models` to fit the same layers again.\n" + as_yaml(
        {"models": entries}
    )
