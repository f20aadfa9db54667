"""MLflow. This is the only module that imports it, and all logging is done from the driver, in batches."""

import hashlib
import importlib
import logging
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from hirem_spark._version import __version__
from hirem_spark.config.schema import Tracking
from hirem_spark.engines.locations import on_databricks
from hirem_spark.errors import InputError, without_credentials
from hirem_spark.fitting.fitted_model import FittedModel

MODEL_FILE = "model.json"
_REQUIRED = ("lightgbm", "numpy", "pandas", "pyarrow", "pydantic", "scipy", "statsmodels")
_QUIET = {
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}
# For the first request. By default MLflow keeps retrying a server that is down for several minutes.
_IMPATIENT = {"MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1", "MLFLOW_HTTP_REQUEST_TIMEOUT": "8"}

# Empty stores made ahead of time, by where they are to go.
_new_stores: dict[Path, Path] = {}


@dataclass
class Entry:
    """One MLflow run, to be. A metric is (key, value, step)."""

    name: str
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    # By artifact name.
    models: dict[str, FittedModel] = field(default_factory=dict)
    children: list["Entry"] = field(default_factory=list)
    failed: bool = False

    def to_json(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "params": {key: without_credentials(str(value)) for key, value in self.params.items()},
            "tags": self.tags,
            "metrics": [(key, float(value), int(step)) for key, value, step in self.metrics if value == value],
            "models": {name: model.to_text() for name, model in self.models.items()},
            "children": [child.to_json() for child in self.children],
            "failed": self.failed,
        }


def safe_name(text: str) -> str:
    """Any text in the signs that MLflow keys and file names allow: others become their code, as in `line-3d-motor`."""
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", text)


def metric_key(*parts: str) -> str:
    key = "/".join(map(safe_name, parts))
    return key if len(key) <= 250 else f"{key[:232]}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def library_versions() -> dict[str, str]:
    versions = {"hirem-spark": __version__}
    for name in (*_REQUIRED, "pyspark", "mlflow-skinny"):
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return versions


def _uri(settings: Tracking, mlflow: Any) -> str:
    if uri := settings.uri or os.environ.get("MLFLOW_TRACKING_URI"):
        return uri
    if mlflow.is_tracking_uri_set():
        return str(mlflow.get_tracking_uri())
    return _default_uri()


def _default_uri() -> str:
    return "databricks" if on_databricks() else f"sqlite:///{Path.cwd() / 'mlflow.db'}"


def _sqlite_file(uri: str) -> Path | None:
    return Path(uri.removeprefix("sqlite:///")).absolute() if uri.startswith("sqlite:///") else None


@contextmanager
def _defaults(settings: Mapping[str, str]) -> Iterator[None]:
    """Environment variables that the user has not set, for a while."""
    added = {name: value for name, value in settings.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def why_not(error: Exception) -> str:
    """Why a call to MLflow failed, in a sentence."""
    said = without_credentials(" ".join(str(error).split()))
    if down := re.search(r"API request to (\w+://[^/\s]+).* failed with (timeout )?exception", said):
        return f"the server at {down[1]} does not answer."
    return said[:400]


@contextmanager
def _connected(settings: Tracking) -> Iterator[tuple[Any, str]]:
    """MLflow pointed at the store, quietly. The caller's own tracking URI is put back afterwards."""
    os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(), _defaults(_QUIET):
            warnings.simplefilter("ignore")
            import mlflow

            before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
            environment = os.environ.get("MLFLOW_TRACKING_URI")
            uri = _uri(settings, mlflow)
            mlflow.set_tracking_uri(uri)
            try:
                if uri.startswith("http"):
                    with _defaults(_IMPATIENT):
                        mlflow.MlflowClient(uri).search_experiments(max_results=1)
                yield mlflow, uri
            finally:
                # One that came from the environment must go on following it.
                mlflow.set_tracking_uri(None if before == environment else before)
                os.environ.pop("MLFLOW_TRACKING_URI", None)
                os.environ.update({} if environment is None else {"MLFLOW_TRACKING_URI": environment})
    finally:
        logging.disable(logging.NOTSET)


@contextmanager
def _no_active_experiment(mlflow: Any) -> Iterator[str | None]:
    """MLflow will not log a model outside the experiment of `set_experiment`, and has no public way to unset that."""
    fluent = mlflow.tracking.fluent
    active, fluent._active_experiment_id = getattr(fluent, "_active_experiment_id", None), None
    try:
        yield active
    finally:
        fluent._active_experiment_id = active


def _experiment(client: Any, settings: Tracking, uri: str, active: str | None) -> str:
    if not settings.experiment and not settings.uri and (active := active or os.environ.get("MLFLOW_EXPERIMENT_ID")):
        return active
    name = settings.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "hirem-spark"
    if uri.startswith("databricks") and not name.startswith("/"):
        name = f"/Shared/{name}"
    if existing := client.get_experiment_by_name(name):
        return str(existing.experiment_id)
    store = _sqlite_file(uri)
    return str(client.create_experiment(name, store and (store.parent / "mlflow-artifacts").as_uri()))


def _log_models(mlflow: Any, run_id: str, models: Mapping[str, str]) -> None:
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    outputs = Schema([ColSpec("string", "segment"), ColSpec("string", "claim_id"), ColSpec("double", "estimate")])
    params = ParamSchema([ParamSpec("evaluation_date", "string", ""), ParamSpec("evaluation_period", "long", -1)])
    versions = library_versions()
    with (
        mlflow.start_run(run_id, nested=mlflow.active_run() is not None),
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, model in models.items():
            (Path(folder) / MODEL_FILE).write_text(model)
            mlflow.pyfunc.log_model(
                **{"artifact_path" if mlflow.__version__.startswith("2.") else "name": name},
                loader_module="hirem_spark.pyfunc",
                data_path=str(Path(folder) / MODEL_FILE),
                signature=mlflow.models.ModelSignature(outputs=outputs, params=params),
                pip_requirements=[f"{library}=={versions[library]}" for library in ("hirem-spark", *_REQUIRED)],
            )


def _log(
    mlflow: Any, client: Any, experiment: str, entry: dict[str, Any], tags: dict[str, str], artifacts: str | None
) -> str:
    from mlflow.entities import Metric, Param

    run_id = client.create_run(experiment, tags=tags | entry["tags"], run_name=entry["name"]).info.run_id
    status, now = "FAILED", int(time.time() * 1000)
    try:
        # Models first: logging one rereads all the run's metrics.
        if entry["models"]:
            _log_models(mlflow, run_id, entry["models"])
        params = [Param(key, value[:500]) for key, value in entry["params"].items()]
        client.log_batch(run_id, [Metric(key, value, now, step) for key, value, step in entry["metrics"]], params)
        if artifacts:
            client.log_artifacts(run_id, artifacts)
        for child in entry["children"]:
            _log(mlflow, client, experiment, child, tags | {"mlflow.parentRunId": run_id}, None)
        status = "FAILED" if entry["failed"] else "FINISHED"
    finally:
        client.set_terminated(run_id, status)
    return str(run_id)


def log_run(settings: Tracking, entry: dict[str, Any], tags: dict[str, str], artifacts: str) -> str:
    """Log an `Entry.to_json` and its children, all with the tags, and return its id."""
    with _connected(settings) as (mlflow, uri), _no_active_experiment(mlflow) as experiment:
        if store := _sqlite_file(uri):
            _prepare_store(store)
        client = mlflow.MlflowClient(uri)
        if active := mlflow.active_run():
            tags = tags | {"mlflow.parentRunId": active.info.run_id}
        return _log(mlflow, client, _experiment(client, settings, uri, experiment), entry, tags, artifacts)


def warm_up(settings: Tracking, folder: Path) -> None:
    """Do in the folder what makes a first `log_run` slow: imports, a scan of the packages, and a new store's tables."""
    store = _sqlite_file(settings.uri or os.environ.get("MLFLOW_TRACKING_URI") or _default_uri())
    with _connected(Tracking(uri=f"sqlite:///{folder / 'new.db'}")) as (mlflow, uri):
        mlflow.pyfunc.save_model(str(folder / "model"), loader_module="hirem_spark.pyfunc", pip_requirements=["numpy"])
        if store and not store.exists():
            mlflow.MlflowClient(uri).search_experiments()
            _new_stores[store] = folder / "new.db"
        elif store:
            importlib.import_module("mlflow.store.tracking.sqlalchemy_store")


def _prepare_store(store: Path) -> None:
    store.parent.mkdir(parents=True, exist_ok=True)
    if made := _new_stores.pop(store, None):
        draft = store.with_name(f".{store.name}.{os.getpid()}")
        shutil.copy(made, draft)
        # A link never replaces a store that another run has made meanwhile. If it fails, MLflow makes the store.
        with suppress(OSError):
            os.link(draft, store)
        draft.unlink()


@contextmanager
def _fetching(settings: Tracking, what: str) -> Iterator[tuple[Any, str]]:
    try:
        with _connected(settings) as connection:
            yield connection
    except Exception as error:
        if not isinstance(error, OSError) and not type(error).__module__.startswith("mlflow"):
            raise
        raise InputError(f"MLflow cannot find {what}. Check it, and tracking.uri: {why_not(error)}") from None


def fetch_models(settings: Tracking, uri: str) -> Sequence[FittedModel]:
    """The model at an MLflow URI such as `runs:/<id>/glm` or `models:/<name>/<version>`."""
    with _fetching(settings, f"the model '{uri}'") as (mlflow, _), tempfile.TemporaryDirectory() as folder:
        downloaded = Path(mlflow.artifacts.download_artifacts(uri, dst_path=folder))
        found = [FittedModel.read(path) for path in sorted(downloaded.rglob(MODEL_FILE))]
    if not found:
        raise InputError(f"'{uri}' holds no hirem-spark model. Use runs:/<run id>/<model name>.")
    return found


def fetch_run(settings: Tracking, run_id: str, folder: str) -> None:
    """Download a run's artifacts."""
    with _fetching(settings, f"the run {run_id}") as (mlflow, uri):
        mlflow.MlflowClient(uri).download_artifacts(run_id, "", folder)
