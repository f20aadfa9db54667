"""The `log` job: MLflow runs that could not be logged when they were made."""

from typing import Any

from hirem_spark.config.loading import ConfigLike
from hirem_spark.errors import InputError
from hirem_spark.progress import step
from hirem_spark.storage.mlflow_runs.connection import why_not
from hirem_spark.storage.unlogged import PATTERN, log_file
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import Call, Output, Run, start


def _log_waiting_runs(run: Run) -> Results:
    folder = run.folder
    if folder is None:
        raise InputError("`log` needs the `output` of the job whose logging failed.")
    waiting = sorted(folder.path.glob(PATTERN), key=lambda path: path.stat().st_mtime)
    if not waiting:
        raise InputError(f"{folder.path} holds no run that waits to be logged. Check --output.")
    results = Results({}, f"Runs that waited to be logged: {len(waiting)}.", output=run.output)
    try:
        with step("Logging to MLflow"):
            for path in waiting:
                results.run_id = log_file(run.tracking, folder, path.name)
    except InputError:
        raise
    except Exception as error:
        results.failures.append(f"Logging to MLflow failed again: {why_not(error)}")
    return results


def log(config: ConfigLike, *, output: Output = None, spark: Any = None) -> Results:
    """Log to MLflow what jobs wrote to `output`, but could not log at the time.

    Parameters
    ----------
    config
        A YAML file, or a dict with the same keys. docs/reference/keys.md lists them.
    output
        A folder or URI for the results. Nothing is written unless it is given here or in
        `config`.
    spark
        The session to run on. By default the active one, or a new local one. `engine: local` in
        `config` runs without Spark.

    Returns
    -------
    Results
        No tables. `run_id` is that of the last run, and `failures` says if logging failed again.

    Raises
    ------
    InputError
        If the input or the configuration is at fault. The message names the cause and the remedy.

    Examples
    --------
    >>> hs.log("reserve.yaml", output="results").run_id
    """
    call = Call(config, output, spark)
    with start("log", call) as run:
        return _log_waiting_runs(run)
