"""Finding the run that `previous` names: an output folder, an MLflow run id, or Results."""

import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from hirem_spark.config.loading import is_run_id, validate
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.calendar import Calendar
from hirem_spark.engines.base import Table
from hirem_spark.engines.locations import Location, address, read_table
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import StoredMethod, stored_among
from hirem_spark.methods.registry import read_method
from hirem_spark.migrations import upgraded_settings, upgraded_tables
from hirem_spark.storage.folder import refuse_half_swapped
from hirem_spark.storage.mlflow_runs.fetching import fetch_run
from hirem_spark.storage.overlap import is_same_place
from hirem_spark.valuation.movement.previous import TABLES_READ, Previous
from hirem_spark.workflows.results import Results
from hirem_spark.workflows.run import CONFIG_FILE, Run

_NEEDED = ("reserve", "cash_flows", "triangles")
_BY_CLAIM = ("claim_states", "claim_reserves")
# The keys of its configuration that a comparison reads.
_SETTINGS = (
    *("period", "accident_year_end", "max_development"),
    *("models", "projection", "valuation", "judgement"),
)


def _lacks(label: str, what: str) -> InputError:
    return InputError(f"`previous` ({label}) has no {what}. Name the output of a `reserve` run.")


def _logged_without_claims(run_id: str) -> InputError:
    return InputError(
        f"`previous` ({run_id}) was logged without its tables by claim, which the movement needs. "
        "Name that run's output folder instead. MLflow gets those tables only with "
        "`tracking.claim_tables: true`, and only up to 100 MB."
    )


def _refuse_two_dates(label: str, previous: Previous) -> None:
    """`project` can apply a model at a later date than its own."""
    if any(
        one.fitted_on.calendar.evaluation != previous.calendar.evaluation
        for one in previous.methods
    ):
        raise InputError(
            f"`previous` ({label}) holds a projection at another date than its models. "
            "Name a `reserve` run."
        )


def _settings(
    label: str, file: Location, fitted: Sequence[StoredMethod], is_first_release: bool
) -> Config:
    tails = {method.name: method.spec.tail for method in fitted}
    try:
        stored = yaml.safe_load(file.read_bytes())
        keys = {key: stored[key] for key in _SETTINGS if key in stored}
        config = validate(Config, upgraded_settings(keys, tails, is_first_release))
    except (OSError, yaml.YAMLError, TypeError, KeyError, AttributeError, InputError):
        raise _lacks(label, f"readable {CONFIG_FILE}") from None
    # A run that stored none counted its years back from its evaluation date.
    return config.model_copy(update={"accident_year_end": keys.get("accident_year_end")})


def _read(label: str, run: Location, folders: Location, in_memory: bool) -> Previous:
    """`folders` has the tables of the `run`."""
    for name in _NEEDED:
        if not (folders / name).is_dir():
            raise _lacks(label, name)
    tables = {name: read_table(folders / name) for name in TABLES_READ if (folders / name).is_dir()}
    tables, cut_at = upgraded_tables(tables)
    fitted = [read_method(file) for file in sorted((run / "models").glob("*.json"), key=str)]
    config = _settings(label, run / CONFIG_FILE, fitted, is_first_release=bool(cut_at))
    periods = int(tables["triangles"]["rep_period"].max())
    ends = tables["triangles"].get("rep_period_end")
    calendar = Calendar(periods if ends is None else ends.max(), config.period, periods)

    by_claim: dict[str, Source | Table | None] = dict.fromkeys(_BY_CLAIM)
    for name in _BY_CLAIM if "open" in set(tables["triangles"]["measure"]) else ():
        folder = folders / name
        if not folder.is_dir():
            raise _logged_without_claims(label) if in_memory else _lacks(label, name)
        by_claim[name] = read_table(folder) if in_memory else Source(path=address(folder))
    read_again = None if in_memory else partial(_from_location, label, run)
    previous = Previous(
        config, calendar, fitted, tables, **by_claim, cut_at=cut_at, read_again=read_again
    )
    _refuse_two_dates(label, previous)
    return previous


def _from_location(label: str, folder: Location) -> Previous:
    refuse_half_swapped(folder)
    return _read(label, folder, folder, in_memory=False)


def _from_folder(run: Run, path: str) -> Previous:
    return _from_location(path, run.locate(path))


def _from_mlflow(run: Run, run_id: str) -> Previous:
    with tempfile.TemporaryDirectory() as folder:
        fetch_run(run.tracking, run_id, folder)
        return _read(run_id, Path(folder), Path(folder) / "tables", in_memory=True)


def _from_results(run: Run, results: Results) -> Previous:
    label = "the Results given"
    if results._projected is None:
        raise _lacks(label, "reserve" if "reserve" not in results else "triangles")
    records = results._projected.today.records
    needed = (*_NEEDED, *_BY_CLAIM) if records.has_claims else _NEEDED
    in_pandas = all(isinstance(results.get(name), pd.DataFrame) for name in needed)
    if results.output and not in_pandas:
        # Their tables by claim are those in the folder, which another job may have written since.
        stored = _from_folder(run, str(results.output))
        if not np.array_equal(
            stored.tables["reserve"]["estimate"], results["reserve"]["estimate"], equal_nan=True
        ):
            raise InputError(
                f"`previous` ({label}) was stored in {results.output}, which now holds another "
                "run. Run it again into a folder of its own, or name its MLflow run id."
            )
        return stored
    for name in needed:
        if name not in results:
            raise _lacks(label, name)
    previous = Previous(
        config=results._projected.config,
        calendar=records.calendar,
        methods=stored_among(results._methods),
        tables={name: results[name] for name in TABLES_READ if name in results},
        claim_states=results.get("claim_states"),
        claim_reserves=results["claim_reserves"] if records.has_claims else None,
    )
    _refuse_two_dates(label, previous)
    return previous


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
