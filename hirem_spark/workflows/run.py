"""What every job shares: its configuration, methods, engine and output folder."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from threadpoolctl import threadpool_limits

from hirem_spark.config.input import TABLES
from hirem_spark.config.loading import ConfigLike, is_run_id, load_config
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.engines.base import Engine, Table
from hirem_spark.engines.cores import usable_cores
from hirem_spark.engines.local import LocalEngine
from hirem_spark.engines.locations import Location, on_disk
from hirem_spark.engines.spark.hadoop import locate
from hirem_spark.engines.spark.session import get_session, missing
from hirem_spark.errors import InputError, without_credentials
from hirem_spark.inputs.files.formats import find_files
from hirem_spark.methods.interface import ReservingMethod, StoredMethod, stored_among
from hirem_spark.methods.registry import methods_of
from hirem_spark.paths import is_uri, refuse_impossible
from hirem_spark.progress import log, step
from hirem_spark.storage.checkpoints import Checkpoints
from hirem_spark.storage.folder import OutputFolder
from hirem_spark.storage.open_files import refuse_open_files
from hirem_spark.storage.overlap import first_holding, places_read
from hirem_spark.storage.stored_methods import is_mlflow_uri, model_files
from hirem_spark.storage.swap import MANIFEST
from hirem_spark.workflows.results import Results

Output = str | os.PathLike[str] | None
CONFIG_FILE = "config.yaml"


@dataclass(frozen=True)
class Call:
    """The arguments of a job's function."""

    config: ConfigLike
    output: Output = None
    spark: Any = None
    # DataFrames in place of paths, by source. One that was not passed is None.
    frames: Mapping[str, Table | None] = field(default_factory=dict)
    # The user's own methods.
    methods: Sequence[ReservingMethod] = ()


def by_source(*frames: Table | None) -> dict[str, Table | None]:
    """A job's DataFrame arguments by name. They come in the order of `TABLES`."""
    return dict(zip(TABLES, frames, strict=True))


def _given_frames(call: Call) -> dict[str, Table]:
    frames = {name: frame for name, frame in call.frames.items() if frame is not None}
    for name, frame in frames.items():
        if not isinstance(frame, pd.DataFrame) and not hasattr(frame, "sparkSession"):
            raise InputError(
                f"`{name}` must be a pandas or Spark DataFrame. A path goes in input.{name}.path."
            )
    return frames


def _own_methods(call: Call, configured: Sequence[ReservingMethod]) -> list[ReservingMethod]:
    own = list(call.methods) if isinstance(call.methods, list | tuple) else [call.methods]
    names = {method.name.lower() for method in configured}
    checked = []
    for method in own:
        if not isinstance(method, ReservingMethod):
            raise InputError(
                f"`methods` takes instances, such as [MyMethod('mine')], not {method!r}. "
                "A preset's name goes under `models`."
            )
        if method.name.lower() in names:
            raise InputError(f"Two models are named '{method.name}'. Give each its own name.")
        names.add(method.name.lower())
        checked.append(method)
    return checked


class Run:
    """One job under way."""

    def __init__(self, job: str, call: Call, stack: ExitStack) -> None:
        self.job = job
        self.frames = _given_frames(call)
        self._stack = stack
        # Set if `previous` was given as Results, and not as a place.
        self.previous_results: Results | None = None
        self.config = self._load(call)
        self.tracking = self.config.tracking
        self._hide_credentials()

        configured = methods_of(self.config.models)
        self.own_methods = _own_methods(call, configured)
        self.use_methods([*configured, *self.own_methods])

        spark_frames = [one for one in self.frames.values() if not isinstance(one, pd.DataFrame)]
        self._given_session = call.spark
        if self._given_session is None and spark_frames:
            self._given_session = spark_frames[0].sparkSession

        self.folder: OutputFolder | None = None
        if self.config.output:
            self.folder = OutputFolder(self.locate(self.config.output), job)
            stack.callback(self.folder.close)

    def _load(self, call: Call) -> Config:
        keys = call.config
        if isinstance(keys, Mapping) and isinstance(keys.get("previous"), Results):
            # Their folder or run id stands in for them in the stored configuration.
            self.previous_results = results = keys["previous"]
            keys = {**keys, "previous": results.output or results.run_id}
        return load_config(keys, frames=list(self.frames), output=call.output)

    def _hide_credentials(self) -> None:
        """The configuration travels to the executors, which have no use for a password."""
        if self.tracking.uri:
            shown = self.tracking.model_copy(update={"uri": without_credentials(self.tracking.uri)})
            self.config = self.config.model_copy(update={"tracking": shown})

    def use_methods(self, methods: Sequence[ReservingMethod]) -> None:
        """Run these methods. The configuration gets their entries, with the presets' defaults."""
        self.methods = list(methods)
        specs = [method.spec for method in methods if method.spec]
        self.config = self.config.model_copy(update={"models": specs})

    def apply(self, stored: Sequence[StoredMethod]) -> None:
        """Those of projection.model take the place of the run's own that would need a fit."""
        needing_a_fit = stored_among(self.methods)
        methods = [*(method for method in self.methods if method not in needing_a_fit), *stored]
        if len({method.name for method in methods}) < len(methods):
            raise InputError(
                "projection.model names two models with the same name. Project them in separate "
                "runs."
            )
        self.use_methods(methods)
        longest = max(method.fitted_on.max_development for method in stored)
        length = {"max_development": self.config.max_development or longest}
        self.config = self.config.model_copy(update=length)

    def keep_stored_years(self) -> None:
        """Records that were stored without an `accident_year_end` keep the years that they had."""
        assert self.folder is not None
        stored = self.folder.path / CONFIG_FILE
        if "accident_year_end" in self.config.model_fields_set or not stored.exists():
            return
        if "accident_year_end" not in yaml.safe_load(stored.read_bytes()):
            self.config = self.config.model_copy(update={"accident_year_end": None})

    @property
    def _has_use_for_spark(self) -> bool:
        """Valuing takes none, unless a session is given or only Spark reaches its places."""
        places = filter(None, [self.config.output, self.config.previous])
        is_remote = bool(self.config.output_tables) or not all(map(on_disk, places))
        return self.job != "value" or self._given_session is not None or is_remote

    @property
    def _has_use_for_cores(self) -> bool:
        """Whether the job has enough work for helper processes, which take seconds to start."""
        config = self.config
        if self.job == "value":
            return bool(config.segment_by)
        has_triangles = "triangles" in self.frames or bool(config.input and config.input.triangles)
        # A user's own methods may hold what cannot be sent to another process.
        if self.own_methods or self.job in ("simulate", "records", "log"):
            return False
        return bool(config.segment_by) or (bool(stored_among(self.methods)) and not has_triangles)

    @cached_property
    def _spark(self) -> Any:
        """None for the local engine. It starts late, so that a wrong key is refused at once."""
        if self.config.engine == "local" or not self._has_use_for_spark:
            return None
        if self._given_session is not None:
            return self._given_session
        may_fall_back = self.config.engine is None and not self.config.output_tables
        if may_fall_back and (problem := missing()):
            log.warning("Running on the local engine, because %s.", problem)
            return None
        with step("Starting Spark"):
            return get_session()

    @cached_property
    def engine(self) -> Engine:
        """Spark, unless the local engine was asked for or Spark cannot run."""
        if self._spark is None:
            return LocalEngine(usable_cores(self.config.cores) if self._has_use_for_cores else 1)
        from hirem_spark.engines.spark.engine import SparkEngine

        engine = SparkEngine(self._spark)
        staging = self.folder.staging if self.folder else None
        scratch = self.folder.scratch if self.folder else None
        engine.refuse_unshared(staging, bool(self.config.output_tables))
        self._stack.enter_context(engine.working_in(scratch))
        return engine

    @cached_property
    def catalog(self) -> Any:
        """The schema of `output_tables`, or None."""
        if self.config.output_tables is None or self._spark is None:
            return None
        from hirem_spark.engines.spark.catalog import Catalog

        return Catalog(self._spark, self.config.output_tables, self.job)

    @property
    def output(self) -> Path | str | None:
        """The output folder, as `Results.output` gives it."""
        if self.folder is None:
            return None
        path = self.folder.path
        return Path(path) if isinstance(path, Path) else str(path)

    def checkpoints(self, stamp: str) -> Checkpoints:
        """A user's own method is code, which may have changed since, so it keeps nothing."""
        folder = self.folder.path if self.folder and not self.own_methods else None
        return Checkpoints(folder, self.job, stamp)

    def locate(self, path: str) -> Location:
        """A path or URI as a location. Spark is started only if it takes Spark to reach it."""
        if local := on_disk(path):
            refuse_impossible(local, "Configuration")
        return locate(path, lambda: self._spark)

    def _locate_if_reachable(self, path: str) -> list[Location]:
        """What the driver cannot reach is not in the output folder, which it can."""
        try:
            return [self.locate(path)]
        except InputError:
            return []

    def stored_model_places(self) -> list[Location]:
        """The paths in projection.model, and the files that they lead to."""
        places = []
        for path in self.config.projection.model:
            if not is_mlflow_uri(path):
                for location in self._locate_if_reachable(path):
                    places += [location, *model_files(location)]
        return places

    def previous_places(self) -> list[Location]:
        """The folder that `previous` names, if it names one."""
        previous = self.config.previous
        if previous is None or is_run_id(previous) or self.previous_results is not None:
            return []
        return self._locate_if_reachable(previous)

    @property
    def _sources(self) -> list[Source]:
        return list(self.config.input.sources.values()) if self.config.input else []

    def check_inputs(self) -> None:
        """Stop now if there is no input, or a local file is not there."""
        if self.config.input is None:
            raise InputError(
                f"Configuration: the {self.job} job needs `input`. Run `hirem-spark init` to "
                "write it."
            )
        for source in self._sources:
            if source.path and not is_uri(source.path):
                find_files(source.path)

    def _refuse_losing_inputs(self, entries: Sequence[Location]) -> None:
        """Stop if anything that the job reads is in an entry that it replaces or removes."""
        read = {
            "projection.model": self.stored_model_places(),
            "`previous`": self.previous_places(),
        }
        for path in filter(None, [source.path for source in self._sources]):
            for location in self._locate_if_reachable(path):
                read[f"The input {path}"] = list(places_read(location))
        for what, places in read.items():
            if entry := first_holding(entries, places):
                raise InputError(
                    f"{what} would be replaced by this job's results, with {entry}. "
                    "Choose another output."
                )

    def will_write(self, entries: Collection[str], outdated: Collection[str] = ()) -> None:
        """Refuse now what could only fail or do harm after the work. `outdated` will be removed."""
        if self.folder:
            written = [*entries, CONFIG_FILE]
            self.folder.refuse_overwriting(written)
            if at_stake := self.folder.at_stake([*written, *outdated]):
                self._refuse_losing_inputs(at_stake)
                refuse_open_files([*at_stake, self.folder.path / MANIFEST])
        if self.catalog:
            tables = [source.table for source in self._sources if source.table]
            self.catalog.refuse_overwriting(entries, tables)


@contextmanager
def start(job: str, call: Call) -> Iterator[Run]:
    """The job's run. Its lock and scratch files are given up when it ends."""
    # The matrices are small, so further BLAS threads only spin while they wait for each other.
    with threadpool_limits(1, user_api="blas"), ExitStack() as stack:
        yield Run(job, call, stack)
