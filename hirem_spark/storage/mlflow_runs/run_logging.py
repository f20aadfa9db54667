"""Logging an entry as a run of an experiment, with its models, artifacts and child runs."""

import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hirem_spark.config.schema import Tracking
from hirem_spark.errors import InputError
from hirem_spark.storage.mlflow_runs.connection import connected, lacks_endpoint
from hirem_spark.storage.mlflow_runs.entry import PlainEntry, parameter_key
from hirem_spark.storage.mlflow_runs.logged_model import pyfunc_arguments
from hirem_spark.storage.mlflow_runs.sqlite_store import artifact_location, store_file

_DEFAULT_NAME = "hirem-spark"
_CURRENT_USER = "/api/2.0/preview/scim/v2/Me"
# The tag by which MLflow nests one run under another.
_PARENT = "mlflow.parentRunId"
# A parameter's value is cut to this many characters, since MLflow limits its length.
_LONGEST_PARAM = 500


@contextmanager
def _no_active_experiment(mlflow: Any) -> Iterator[str | None]:
    """Set aside the caller's `set_experiment` for a while, and give its id.

    MLflow will not log a model outside that experiment, and has no public way to unset it.
    """
    fluent = mlflow.tracking.fluent
    active = getattr(fluent, "_active_experiment_id", None)
    fluent._active_experiment_id = None
    try:
        yield active
    finally:
        fluent._active_experiment_id = active


def _usable(experiment: Any) -> str:
    """The id of an experiment that can take a run.

    Restoring a deleted one would bring back its runs, unasked.
    """
    if experiment.lifecycle_stage == "deleted":
        raise InputError(
            f"The MLflow experiment '{experiment.name}' is deleted, and its name stays taken. "
            "Set tracking.experiment to another name, or restore it: "
            f"`mlflow experiments restore --experiment-id {experiment.experiment_id}`, "
            "with MLFLOW_TRACKING_URI set to the store."
        )
    return str(experiment.experiment_id)


def _own_folder(uri: str) -> str:
    """The workspace folder of the user or service principal whose credentials MLflow has."""
    from mlflow.utils.databricks_utils import get_databricks_host_creds
    from mlflow.utils.rest_utils import http_request

    answer = http_request(get_databricks_host_creds(uri), _CURRENT_USER, "GET")
    if not answer.ok:
        raise InputError(
            f"Databricks does not say who you are (status {answer.status_code}), so your folder "
            "is not known. Set tracking.experiment to a path such as /Users/<you>/hirem-spark."
        )
    return f"/Users/{answer.json()['userName']}"


def experiment_id(client: Any, settings: Tracking, uri: str, active: str | None) -> str:
    """The id of the experiment to log to, which is made if need be.

    `active` is that of `mlflow.set_experiment`.
    """
    active = active or os.environ.get("MLFLOW_EXPERIMENT_ID")
    if active and not settings.experiment and not settings.uri:
        return _usable(client.get_experiment(active))
    name = settings.experiment or os.environ.get("MLFLOW_EXPERIMENT_NAME") or _DEFAULT_NAME
    # On Databricks, an experiment's name is a path in the workspace, whose folder says who can
    # read it.
    if uri.startswith("databricks") and not name.startswith("/"):
        name = f"{_own_folder(uri)}/{name}"
    existing = client.get_experiment_by_name(name)
    if existing:
        return _usable(existing)
    store = store_file(uri)
    artifacts = artifact_location(store) if store else None
    return str(client.create_experiment(name, artifacts))


@dataclass(frozen=True)
class _Logger:
    """Logs runs to one experiment."""

    mlflow: Any
    client: Any
    experiment: str

    def log(self, entry: PlainEntry, tags: dict[str, str], artifacts: str | None = None) -> str:
        """Log the entry and its children, and return its run's id."""
        run = self.client.create_run(self.experiment, tags=tags | entry.tags, run_name=entry.name)
        run_id = str(run.info.run_id)
        milliseconds = int(time.time() * 1000)
        status = "FAILED"
        try:
            # Models first: logging one rereads all the run's metrics.
            self._log_models(run_id, entry.models)
            self._log_figures(run_id, entry, milliseconds)
            if artifacts:
                self.client.log_artifacts(run_id, artifacts)
            for child in entry.children:
                self.log(child, tags | {_PARENT: run_id})
            if not entry.failed:
                status = "FINISHED"
        finally:
            self.client.set_terminated(run_id, status)
        return run_id

    def _log_figures(self, run_id: str, entry: PlainEntry, milliseconds: int) -> None:
        from mlflow.entities import Metric, Param

        metrics = [Metric(key, value, milliseconds, step) for key, value, step in entry.metrics]
        params = []
        for name, value in entry.params.items():
            params.append(Param(parameter_key(name), value[:_LONGEST_PARAM]))
        self.client.log_batch(run_id, metrics, params)

    def _log_models(self, run_id: str, models: dict[str, str]) -> None:
        if not models:
            return
        inside_callers_run = self.mlflow.active_run() is not None
        with self.mlflow.start_run(run_id, nested=inside_callers_run):
            for name, text in models.items():
                with tempfile.TemporaryDirectory() as folder:
                    self._log_model(run_id, name, text, folder)

    def _log_model(self, run_id: str, name: str, text: str, folder: str) -> None:
        """Log a model to the active run, so that it loads as `runs:/<run_id>/<name>`."""
        mlflow = self.mlflow
        arguments = pyfunc_arguments(mlflow, name, text, Path(folder))
        if mlflow.__version__.startswith("2."):
            mlflow.pyfunc.log_model(artifact_path=name, **arguments)
            return
        try:
            mlflow.pyfunc.log_model(name=name, **arguments)
        except mlflow.MlflowException as error:
            if not lacks_endpoint(error):
                raise
            # A 2.x server has no table of logged models. To it, a model is a folder among the run's
            # artifacts.
            saved = os.path.join(folder, "saved")
            described = mlflow.models.Model(artifact_path=name, run_id=run_id)
            mlflow.pyfunc.save_model(saved, mlflow_model=described, **arguments)
            self.client.log_artifacts(run_id, saved, name)


def log_run(settings: Tracking, entry: PlainEntry, tags: dict[str, str], artifacts: str) -> str:
    """Log an entry and its children, all with the tags, and return its run's id.

    `artifacts` is a folder. The run is nested under the caller's active run, if there is one.
    """
    with connected(settings) as connection, _no_active_experiment(connection.mlflow) as active:
        store = store_file(connection.uri)
        if store:
            store.parent.mkdir(parents=True, exist_ok=True)
        client = connection.client()
        callers_run = connection.mlflow.active_run()
        if callers_run:
            tags = tags | {_PARENT: callers_run.info.run_id}
        experiment = experiment_id(client, settings, connection.uri, active)
        return _Logger(connection.mlflow, client, experiment).log(entry, tags, artifacts)
