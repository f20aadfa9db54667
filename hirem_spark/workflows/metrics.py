"""Result tables as MLflow metrics."""

from collections.abc import Iterator, Mapping

import pandas as pd

from hirem_spark.reports.formats import main_quantity
from hirem_spark.storage.mlflow_runs.tracking import Metric, metric_key

# Logged beside the estimates of `outstanding` and of `rbns`, or of the `total` of triangles.
_RANGE = ("sd", "q05", "q95", "q995")


def key_of(row: Mapping[str, str], *parts: str) -> str:
    """`parts`, behind the row's model and any segment but the whole book."""
    owners = [row.get("model", "all"), row.get("segment", "all")]
    named = [owner for owner in owners if owner != "all"]
    return metric_key(*named, *parts)


def reserve_metrics(reserve: pd.DataFrame) -> Iterator[Metric]:
    """Each estimate, and the range of the main ones."""
    main = main_quantity(reserve)
    for row in reserve.to_dict("records"):
        yield Metric(key_of(row, row["quantity"]), row["estimate"])
        if row["quantity"] in (main, "outstanding"):
            for figure in _RANGE:
                yield Metric(key_of(row, f"{row['quantity']}_{figure}"), row[figure])


def bias_factor_metrics(factors: pd.DataFrame) -> Iterator[Metric]:
    """Each layer's factors, with the development period as the step."""
    for row in factors.to_dict("records"):
        yield Metric(key_of(row, "bias_factor", row["layer"]), row["factor"], row["dev"])


def blend_metrics(blend: pd.DataFrame) -> Iterator[Metric]:
    """Each member's estimate, weight and holdout error, at the row's `step` if it has one."""
    for row in blend.to_dict("records"):
        for figure in ("estimate", "weight", "holdout_error"):
            yield Metric(key_of(row, row["member"], figure), row[figure], row.get("step", 0))
