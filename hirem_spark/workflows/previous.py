"""Finding the run that `previous` names: an output folder, or an MLflow run id."""

import re
import tempfile
from pathlib import Path

from hirem_spark.config.schema import Source
from hirem_spark.engines.locations import Location, address, read_table
from hirem_spark.errors import InputError
from hirem_spark.fitting.fitted_model import FittedModel
from hirem_spark.outputs.tracking import fetch_run
from hirem_spark.stages.movement import Previous
from hirem_spark.workflows.run import Run

_NEEDED = ("reserve", "cash_flows", "claim_states", "claim_reserves")


def _read(location: str, tables: Location, models: Location, in_memory: bool) -> Previous:
    files = sorted(models.glob("*.json"), key=str)
    if missing := [name for name in _NEEDED if not (tables / name).is_dir()] + ["models"] * (not files):
        raise InputError(
            f"`previous` ({location}) has no {missing[0]}. Name the output of a `reserve` run with a claim-level model."
        )
    fitted = [FittedModel.read(file) for file in files]
    reserve, flows = (read_table(tables / name) for name in _NEEDED[:2])
    by_claim = (read_table(tables / name) if in_memory else Source(path=address(tables / name)) for name in _NEEDED[2:])
    if (
        "period_end" in flows
        and len(flows)
        and flows["period_end"].iloc[0] != fitted[0].calendar.end(fitted[0].calendar.periods + 1)
    ):
        raise InputError(
            f"`previous` ({location}) holds a projection at another date than its models. Name a `reserve` run."
        )
    return Previous(fitted, fitted[0].calendar, reserve, flows, *by_claim)


def load_previous(run: Run) -> Previous | None:
    config = run.config
    if config.previous is None:
        return None
    if not re.fullmatch(r"[0-9a-f]{32}", config.previous):
        output = run.locate(config.previous)
        return _read(config.previous, output, output / "models", in_memory=False)
    with tempfile.TemporaryDirectory() as folder:
        fetch_run(run.tracking, config.previous, folder)
        return _read(config.previous, Path(folder) / "tables", Path(folder) / "models", in_memory=True)
