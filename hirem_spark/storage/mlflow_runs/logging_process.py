"""Logging in a second process, which the command line starts beside the job.

Importing MLflow and preparing it take several seconds, which that process spends while the job
works.
"""

import importlib
import multiprocessing
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

from hirem_spark.config.schema import Tracking
from hirem_spark.engines.locations import on_databricks
from hirem_spark.storage.mlflow_runs import run_logging
from hirem_spark.storage.mlflow_runs.connection import (
    TrackingError,
    connected,
    quiet,
    tracking_uri,
    why_not,
)
from hirem_spark.storage.mlflow_runs.entry import PlainEntry
from hirem_spark.storage.mlflow_runs.logged_model import package_archive
from hirem_spark.storage.mlflow_runs.sqlite_store import store_file, store_uri

# The job's end of the pipe to each logging process that runs.
_pipes: list[Connection] = []


@dataclass(frozen=True)
class _Reply:
    """The id of the run that was logged, or why it was not."""

    run_id: str = ""
    problem: str | None = None


def _warm_up(settings: Tracking, empty_store: Path) -> Path | None:
    """Do MLflow's imports and its scan of the packages.

    If the job's SQLite store does not exist yet, make `empty_store` and return where it is to go.
    """
    package_archive()
    with quiet():
        import mlflow

        store = store_file(tracking_uri(settings, mlflow))
    with connected(Tracking(uri=store_uri(empty_store))) as connection:
        model = str(empty_store.with_name("model"))
        mlflow.pyfunc.save_model(
            model, loader_module="hirem_spark.pyfunc", pip_requirements=["numpy"]
        )
        if store is None:
            return None
        if store.exists():
            importlib.import_module("mlflow.store.tracking.sqlalchemy_store")
            return None
        connection.client().search_experiments()
    return store


def _put_in_place(empty_store: Path, store: Path) -> None:
    store.parent.mkdir(parents=True, exist_ok=True)
    draft = store.with_name(f".{store.name}.{os.getpid()}")
    shutil.copy(empty_store, draft)
    # A link never replaces a store that another run has made meanwhile. If it fails, MLflow makes
    # the store.
    with suppress(OSError):
        os.link(draft, store)
    draft.unlink()


def _serve(pipe: Connection, other_end: Connection, settings: Tracking, folder: str) -> None:
    # With the other end closed here, this process ends when the job's does, however that ends.
    other_end.close()
    empty_store = Path(folder, "new.db")
    missing_store = None
    with suppress(EOFError, OSError, KeyboardInterrupt):
        with suppress(Exception):
            missing_store = _warm_up(settings, empty_store)
        while True:
            arguments = pipe.recv()
            try:
                if missing_store:
                    _put_in_place(empty_store, missing_store)
                reply = _Reply(run_id=run_logging.log_run(*arguments))
            except Exception as error:
                reply = _Reply(problem=why_not(error))
            pipe.send(reply)


def _may_fork() -> bool:
    """Only where a fork is safe, and where MLflow has no state or credentials in this process."""
    if sys.platform != "linux" or threading.active_count() > 1:
        return False
    return "mlflow" not in sys.modules and not on_databricks()


@contextmanager
def logging_process(settings: Tracking) -> Iterator[None]:
    """Inside this, `log_run` logs in a second process, if one can be had."""
    if not (settings.enabled and _may_fork()):
        yield
        return
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    with tempfile.TemporaryDirectory(prefix="hirem-spark-") as folder:
        process = context.Process(target=_serve, args=(theirs, ours, settings, folder), daemon=True)
        process.start()
        theirs.close()
        _pipes.append(ours)
        try:
            yield
        finally:
            _pipes.pop().close()
            process.terminate()
            process.join()


def log_run(settings: Tracking, entry: PlainEntry, tags: dict[str, str], artifacts: str) -> str:
    """As `run_logging.log_run`, in that process if there is one."""
    if not _pipes:
        return run_logging.log_run(settings, entry, tags, artifacts)
    pipe = _pipes[-1]
    try:
        pipe.send((settings, entry, tags, artifacts))
        reply: _Reply = pipe.recv()
    except (EOFError, OSError):
        reply = _Reply(problem="the logging process was killed.")
    if reply.problem is not None:
        raise TrackingError(reply.problem)
    return reply.run_id
