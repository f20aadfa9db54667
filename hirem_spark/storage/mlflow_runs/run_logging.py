"""Logging an entry as a run, with its models, its artifacts and its child runs."""

import os
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hirem_spark.config.schema import Tracking
from hirem_spark.storage.mlflow_runs.connection import connected, lacks_endpoint
from hirem_spark.storage.mlflow_runs.entry import PlainEntry, parameter_key
from hirem_spark.storage.mlflow_runs.experiments import experiment_id, no_active_experiment
from hirem_spark.storage.mlflow_runs.logged_model import pyfunc_arguments
from hirem_spark.storage.mlflow_runs.sqlite_store import store_file
from hirem_spark.storage.mlflow_runs.warming import prepare_store

# The tag by which MLflow nests one run under another.
_PARENT = "mlflow.parentRunId"
# A parameter's value is cut to this many characters, since MLflow limits its length.
_LONGEST_PARAM = 500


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
    with connected(settings) as connection, no_active_experiment(connection.mlflow) as active:
        store = store_file(connection.uri)
        if store:
            prepare_store(store)
        client = connection.client()
        callers_run = connection.mlflow.active_run()
        if callers_run:
            tags = tags | {_PARENT: callers_run.info.run_id}
        experiment = experiment_id(client, settings, connection.uri, active)
        return _Logger(connection.mlflow, client, experiment).log(entry, tags, artifacts)
