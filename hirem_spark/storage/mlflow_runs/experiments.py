"""Which experiment a run goes to."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hirem_spark.config.schema import Tracking
from hirem_spark.errors import InputError
from hirem_spark.storage.mlflow_runs.sqlite_store import artifact_location, store_file

_DEFAULT_NAME = "hirem-spark"
_CURRENT_USER = "/api/2.0/preview/scim/v2/Me"


@contextmanager
def no_active_experiment(mlflow: Any) -> Iterator[str | None]:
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
