"""MLflow. This is the only module that imports it, and all logging is done from the driver, in batches."""

import hashlib
import logging
import os
import re
import tempfile
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

from hirem_spark._version import __version__
from hirem_spark.config.schema import Tracking
from hirem_spark.errors import InputError
from hirem_spark.fitting.fitted_model import FittedModel

MODEL_FILE = "model.json"
_REQUIRED = ("lightgbm", "numpy", "pandas", "pyarrow", "pydantic", "scipy", "statsmodels")
_QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # MLflow's default keeps retrying a server that is down for several minutes.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
}


@dataclass
class Entry:
    """One MLflow run, to be. A metric is (key, value, step)."""

    name: str
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: list[tuple[str, float, int]] = field(default_factory=list)
    # By artifact name.
    models: dict[str, FittedModel] = field(default_factory=dict)
    # A folder whose contents become the run's artifacts.
    artifacts: Path | None = None
    children: list["Entry"] = field(default_factory=list)
    failed: bool = False


def safe_name(text: str) -> str:
    """Any text in the signs that MLflow keys and file names allow: others become their code, as in `line-3d-motor`."""
    return re.sub(r"[^A-Za-z0-9_]", lambda found: f"-{ord(found[0]):x}-", text)


def metric_key(*parts: str) -> str:
    key = "/".join(map(safe_name, parts))
    return key if len(key) <= 250 else f"{key[:232]}_{hashlib.sha256(key.encode()).hexdigest()[:16]}"


def without_credentials(text: str) -> str:
    """Drop the user, password and query from each URI in the text."""
    text = re.sub(r"(?<=://)[^/\s]*@", "***@", text)
    return re.sub(r"(://[^\s?'\"]*)\?[^\s'\"]*", r"\1?***", text)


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
    return "databricks" if "DATABRICKS_RUNTIME_VERSION" in os.environ else f"sqlite:///{Path.cwd() / 'mlflow.db'}"


@contextmanager
def _connected(settings: Tracking) -> Iterator[tuple[Any, str]]:
    """MLflow pointed at the store, quietly. The caller's own tracking URI is put back afterwards."""
    for name, value in _QUIET.items():
        os.environ.setdefault(name, value)
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import mlflow

            before = mlflow.get_tracking_uri() if mlflow.is_tracking_uri_set() else None
            environment = os.environ.get("MLFLOW_TRACKING_URI")
            uri = _uri(settings, mlflow)
            mlflow.set_tracking_uri(uri)
            try:
                yield mlflow, uri
            finally:
                mlflow.set_tracking_uri(before)
                os.environ.pop("MLFLOW_TRACKING_URI", None)
                os.environ.update({} if environment is None else {"MLFLOW_TRACKING_URI": environment})
    finally:
        logging.disable(logging.NOTSET)


def _experiment(client: Any, settings: Tracking, uri: str) -> str:
    name = settings.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or "hirem-spark"
    if uri.startswith("databricks") and not name.startswith("/"):
        name = f"/Shared/{name}"
    if existing := client.get_experiment_by_name(name):
        return str(existing.experiment_id)
    beside_store = Path(uri.removeprefix("sqlite:///")).absolute().parent / "mlflow-artifacts"
    return str(client.create_experiment(name, beside_store.as_uri() if uri.startswith("sqlite:///") else None))


def _log_models(mlflow: Any, run_id: str, models: Mapping[str, FittedModel]) -> None:
    from mlflow.types import ColSpec, ParamSchema, ParamSpec, Schema

    outputs = Schema([ColSpec("string", "segment"), ColSpec("string", "claim_id"), ColSpec("double", "estimate")])
    params = ParamSchema([ParamSpec("evaluation_date", "string", ""), ParamSpec("evaluation_period", "long", -1)])
    versions = library_versions()
    with (
        mlflow.start_run(run_id, nested=mlflow.active_run() is not None),
        tempfile.TemporaryDirectory() as folder,
    ):
        for name, model in models.items():
            (Path(folder) / MODEL_FILE).write_text(model.to_text())
            mlflow.pyfunc.log_model(
                **{"artifact_path" if mlflow.__version__.startswith("2.") else "name": name},
                loader_module="hirem_spark.pyfunc",
                data_path=str(Path(folder) / MODEL_FILE),
                signature=mlflow.models.ModelSignature(outputs=outputs, params=params),
                pip_requirements=[f"{library}=={versions[library]}" for library in ("hirem-spark", *_REQUIRED)],
            )


def _log(mlflow: Any, client: Any, experiment: str, entry: Entry, tags: dict[str, str]) -> str:
    from mlflow.entities import Metric, Param

    run_id = client.create_run(experiment, tags=tags | entry.tags, run_name=entry.name).info.run_id
    status, now = "FAILED", int(time.time() * 1000)
    try:
        # Models first: logging one rereads all the run's metrics.
        if entry.models:
            _log_models(mlflow, run_id, entry.models)
        params = [Param(key, without_credentials(str(value))[:500]) for key, value in entry.params.items()]
        metrics = [Metric(key, float(value), now, int(step)) for key, value, step in entry.metrics if value == value]
        client.log_batch(run_id, metrics, params)
        if entry.artifacts:
            client.log_artifacts(run_id, str(entry.artifacts))
        for child in entry.children:
            _log(mlflow, client, experiment, child, tags | {"mlflow.parentRunId": run_id})
        status = "FAILED" if entry.failed else "FINISHED"
    finally:
        client.set_terminated(run_id, status)
    return str(run_id)


def log_run(settings: Tracking, entry: Entry, tags: dict[str, str]) -> str:
    """Log a run and its children, all with the tags, and return its id."""
    with _connected(settings) as (mlflow, uri):
        if uri.startswith("sqlite:///"):
            Path(uri.removeprefix("sqlite:///")).parent.mkdir(parents=True, exist_ok=True)
        client = mlflow.MlflowClient(uri)
        versions = {f"version.{name}": version for name, version in library_versions().items()}
        if active := mlflow.active_run():
            tags = tags | {"mlflow.parentRunId": active.info.run_id}
        return _log(mlflow, client, _experiment(client, settings, uri), entry, tags | versions)


def fetch_models(settings: Tracking, uri: str) -> Sequence[FittedModel]:
    """The model at an MLflow URI such as `runs:/<id>/glm` or `models:/<name>/<version>`."""
    with _connected(settings) as (mlflow, _), tempfile.TemporaryDirectory() as folder:
        try:
            downloaded = Path(mlflow.artifacts.download_artifacts(uri, dst_path=folder))
            found = [FittedModel.read(path) for path in sorted(downloaded.rglob(MODEL_FILE))]
        except (mlflow.MlflowException, OSError) as error:
            reason = without_credentials(f"'{uri}': {error}")
            raise InputError(f"MLflow cannot find the model {reason} Check it, and tracking.uri.") from None
    if not found:
        raise InputError(f"'{without_credentials(uri)}' holds no hirem-spark model. Use runs:/<run id>/<model name>.")
    return found


def fetch_run(settings: Tracking, run_id: str, folder: str) -> None:
    """Download a run's artifacts."""
    with _connected(settings) as (mlflow, uri):
        try:
            mlflow.MlflowClient(uri).download_artifacts(run_id, "", folder)
        except (mlflow.MlflowException, OSError) as error:
            reason = without_credentials(str(error))
            raise InputError(f"MLflow cannot find the run {run_id}. Check it, and tracking.uri. {reason}") from None
