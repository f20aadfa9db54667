"""Claim-level paths, shaped like the records."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.history import CASE_RESERVE, History
from hirem_spark.development.records import with_outcomes
from hirem_spark.frames import Column, all_columns, take
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.methods.hierarchical.simulation.algorithm_1 import algorithm_1
from hirem_spark.methods.hierarchical.simulation.period import Period
from hirem_spark.methods.hierarchical.simulation.routes import Route
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation

# Without a layer that develops it, a case reserve stays until the claim closes, and is then gone.
_HELD_CASE_RESERVE = History(CASE_RESERVE.name, lambda reserve, _: reserve)


def claim_paths(
    route: Route, states: pd.DataFrame, simulation: Simulation, numbers: Sequence[int]
) -> Iterator[pd.DataFrame]:
    """A row per path, claim and future period, except where a closed claim just stays closed.

    `numbers` are what the simulation's paths are called in the column `path`.
    """
    histories = [history for history in route.all_histories if history.name in states]
    if "case_reserve" in states and not (
        route.develops_case_reserves or "case_reserve" in route.inputs
    ):
        histories.append(_HELD_CASE_RESERVE)
    columns = all_columns(states)
    path_numbers = np.array(numbers)
    for period in algorithm_1(simulation, histories, columns):
        drawn = _record_columns(period, route, simulation.outlook.shift)
        records = with_outcomes(pd.DataFrame({"path": path_numbers[period.path]} | drawn))
        eventful = period.rows["open"] | period.open_after | (period.rows["net_paid"] != 0)
        yield take(records, np.flatnonzero(eventful))


def _record_columns(period: Period, route: Route, shift: int) -> dict[str, Column]:
    """A period's covariates, and the outcomes from which `with_outcomes` derives the others."""
    rows = period.rows
    columns = {}
    for name in rows:
        if name not in OUTCOMES or name == "payment_count":
            columns[name] = rows[name]
    columns["net_paid"] = period.paid

    # Back from the model's period numbers to the data's.
    for name in ("rep_period", "calendar_period"):
        columns[name] = columns[name] - np.int16(shift)

    columns["settlement"] = rows["open"] & ~period.open_after
    columns["reopening"] = ~rows["open"] & period.open_after
    if route.develops_case_reserves:
        columns["closing_reserve"] = CASE_RESERVE.next(rows) * period.open_after
    elif "case_reserve" in columns:
        columns["closing_reserve"] = columns["case_reserve"] * period.open_after
    return columns
