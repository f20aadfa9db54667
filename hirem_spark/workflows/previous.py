"""Finding the run that `previous` names: an output folder, an MLflow run id, or Results."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hirem_spark.config.input import Source
from hirem_spark.config.loading import is_run_id
from hirem_spark.engines.base import Table
from hirem_spark.engines.locations import Location, address, read_table
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import StoredMethod, stored_among
from hirem_spark.methods.registry import read_method
from hirem_spark.pipeline.job_results import Results
from hirem_spark.pipeline.movement import Previous
from hirem_spark.storage.folder import refuse_half_swapped
from hirem_spark.storage.mlflow_runs.tracking import fetch_run
from hirem_spark.storage.overlap import is_same_place
from hirem_spark.workflows.run import Run

_NEEDED = ("reserve", "cash_flows", "claim_states", "claim_reserves")


def _lacks(label: str, what: str) -> InputError:
    return InputError(
        f"`previous` ({label}) has no {what}. "
        "Name the output of a `reserve` run with a claim-level model."
    )


def _refuse_two_dates(label: str, models: Sequence[StoredMethod], cash_flows: pd.DataFrame) -> None:
    """`project` can apply a model at a later date than its own."""
    if "period_end" not in cash_flows or cash_flows.empty:
        return
    calendar = models[0].fitted_on.calendar
    if cash_flows["period_end"].iloc[0] != calendar.end(calendar.periods + 1):
        raise InputError(
            f"`previous` ({label}) holds a projection at another date than its models. "
            "Name a `reserve` run."
        )


def _read(label: str, tables: Location, models: Location, in_memory: bool) -> Previous:
    for name in _NEEDED:
        if not (tables / name).is_dir():
            raise _lacks(label, name)
    fitted = [read_method(file) for file in sorted(models.glob("*.json"), key=str)]
    if not fitted:
        raise _lacks(label, "models")
    cash_flows = read_table(tables / "cash_flows")
    _refuse_two_dates(label, fitted, cash_flows)

    def by_claim(name: str) -> Source | Table:
        return read_table(tables / name) if in_memory else Source(path=address(tables / name))

    return Previous(
        methods=fitted,
        reserve=read_table(tables / "reserve"),
        cash_flows=cash_flows,
        claim_states=by_claim("claim_states"),
        claim_reserves=by_claim("claim_reserves"),
    )


def _from_folder(run: Run, path: str) -> Previous:
    folder = run.locate(path)
    refuse_half_swapped(folder)
    return _read(path, folder, folder / "models", in_memory=False)


def _from_mlflow(run: Run, run_id: str) -> Previous:
    with tempfile.TemporaryDirectory() as folder:
        fetch_run(run.tracking, run_id, folder)
        return _read(run_id, Path(folder) / "tables", Path(folder) / "models", in_memory=True)


def _from_results(run: Run, results: Results) -> Previous:
    label = "the Results given"
    if "reserve" not in results:
        raise _lacks(label, "reserve")
    fitted = stored_among(results._methods)
    if not fitted:
        raise _lacks(label, "models")
    in_pandas = all(isinstance(results.get(name), pd.DataFrame) for name in _NEEDED)
    if results.output and not in_pandas:
        # Their tables by claim are those in the folder, which another job may have written since.
        stored = _from_folder(run, str(results.output))
        if not np.array_equal(
            stored.reserve["estimate"], results["reserve"]["estimate"], equal_nan=True
        ):
            raise InputError(
                f"`previous` ({label}) was stored in {results.output}, which now holds another "
                "run. Run it again into a folder of its own, or name its MLflow run id."
            )
        return stored
    for name in _NEEDED:
        if name not in results:
            raise _lacks(label, name)
    _refuse_two_dates(label, fitted, results["cash_flows"])
    return Previous(
        methods=fitted,
        reserve=results["reserve"],
        cash_flows=results["cash_flows"],
        claim_states=results["claim_states"],
        claim_reserves=results["claim_reserves"],
    )


def load_previous(run: Run) -> Previous | None:
    """The earlier run that the configuration names, if it names one."""
    if run.previous_results is not None:
        return _from_results(run, run.previous_results)
    previous = run.config.previous
    if previous is None:
        return None
    return _from_mlflow(run, previous) if is_run_id(previous) else _from_folder(run, previous)


def refuse_losing_previous(run: Run) -> None:
    """For the stages before `project`, which remove the projection that it would compare with."""
    if run.folder is None or "project" not in run.folder.stages:
        return
    if any(is_same_place(folder, run.folder.path) for folder in run.previous_places()):
        raise InputError(
            f"`previous` is the output folder, and `{run.job}` would remove its results before "
            "`project` has compared with them. Choose another output, or run `reserve`, which "
            "compares first."
        )
