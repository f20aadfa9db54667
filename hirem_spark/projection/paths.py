"""Claim-level paths, shaped like the records."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.history import BUILT_IN_HISTORY
from hirem_spark.development.records import with_outcomes
from hirem_spark.frames import column, take
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.projection.claim_route import algorithm_1
from hirem_spark.projection.outlook import Outlook
from hirem_spark.projection.routes import Route


def claim_paths(
    route: Route, states: pd.DataFrame, outlook: Outlook, numbers: Sequence[int], rng: np.random.Generator
) -> Iterator[pd.DataFrame]:
    """A row per path, claim and future period, except where a closed claim just stays closed."""
    histories = [history for history in (*BUILT_IN_HISTORY, *route.histories) if history.name in states]
    columns = {name: column(states, name) for name in states.columns}
    for _, _, path, rows, open_after in algorithm_1(route.layers, histories, columns, outlook, len(numbers), rng):
        drawn = {name: rows[name] for name in rows if name not in OUTCOMES or name in ("net_paid", "payment_count")}
        drawn |= {name: drawn[name] - np.int16(outlook.shift) for name in ("rep_period", "calendar_period")}
        drawn |= {"settlement": rows["open"] & ~open_after, "reopening": ~rows["open"] & open_after}
        frame = with_outcomes(pd.DataFrame({"path": np.array(numbers)[path]} | drawn))
        yield take(frame, np.flatnonzero(rows["open"] | open_after | (rows["net_paid"] != 0)))
