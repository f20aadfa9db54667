"""What a reader must know before trusting a projection."""

import json
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from hirem_spark.development.triangles import Triangles
from hirem_spark.errors import Note
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import column
from hirem_spark.projection.outlook import Outlook


def unseen_levels(layers: Sequence[FittedLayer], states: pd.DataFrame, outlook: Outlook) -> dict[str, int]:
    """Per layer and covariate (as JSON), how many claims still to be projected have a level that the fit never saw."""
    developing, is_open = states["dev"].to_numpy() <= outlook.max_development, states["open"].to_numpy() == 1
    unseen = {}
    for layer in layers:
        concerned = developing & {"open": is_open, "closed": ~is_open, "all": True}[layer.spec.rows]
        columns = layer.prepared({name: column(states, name) for name in states.columns})
        for levels in layer.learner.factors() if layer.learner else ():
            if levels.column in columns and (count := (concerned & levels.unseen(columns[levels.column])).sum()):
                unseen[json.dumps([layer.spec.name, levels.column])] = int(count)
    return unseen


def outlook_notes(
    layers: Sequence[FittedLayer], outlook: Outlook, left_open: float, unseen: Mapping[str, int]
) -> Iterator[Note]:
    last = outlook.max_development
    for key, count in sorted(unseen.items()):
        layer, name = json.loads(key)
        message = f"Claims with a level of '{name}' that the fit never saw, taken as its most common level: {count:,}."
        yield Note(message, "warning", layer=layer)
    if last > outlook.observed:
        message = f"Nothing is observed after dev {outlook.observed}. The tail through dev {last} repeats that period's effects."
        yield Note(message, "warning")
    if left_open >= 0.5 and outlook.horizon is None and any(layer.spec.role == "closes" for layer in layers):
        yield Note(
            f"About {left_open:,.0f} claims will still be open after dev {last}, and what is paid on them later is not "
            "in the reserve. Raise max_development to project a tail.",
            "warning",
        )


def chain_ladder_notes(model: str, triangles: Triangles, outlook: Outlook) -> Iterator[Note]:
    for segment, arrays in triangles.items():
        observed = len(np.trim_zeros(arrays["open"][:, 0], "f"))
        if observed < outlook.max_development:
            yield Note(
                f"Nothing is observed after dev {observed}, and the chain ladder stops there.",
                "warning",
                segment,
                model,
            )
        paid = np.nansum(arrays["paid"], axis=1)
        unpaid = (paid == 0) & (arrays["open"][:, 0] > 0)
        unpaid[: max(len(paid) - outlook.max_development + 1, 0)] = False
        if unpaid.any():
            periods = ", ".join(map(str, np.flatnonzero(unpaid) + 1))
            message = f"Reporting periods with claims but nothing paid yet get no chain ladder reserve: {periods}."
            yield Note(message, "warning", segment, model)
        before = np.where(np.isnan(arrays["paid"][:, 1:]), 0, arrays["paid"].cumsum(axis=1)[:, :-1]).sum(axis=0)
        for dev in np.flatnonzero((before == 0) & (np.nansum(arrays["paid"][:, 1:], axis=0) != 0)) + 1:
            message = f"Nothing was paid through dev {dev}, so its chain ladder factor is undefined and taken as 1."
            yield Note(message, "warning", segment, model)
