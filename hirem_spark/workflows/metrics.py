"""Result tables as MLflow metrics."""

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from hirem_spark.projection import OUTSTANDING
from hirem_spark.reports.formats import main_quantity
from hirem_spark.reports.subject import rows_of
from hirem_spark.storage.mlflow_runs.entry import Metric, metric_key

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
        if row["quantity"] in (main, OUTSTANDING):
            for figure in _RANGE:
                yield Metric(key_of(row, f"{row['quantity']}_{figure}"), row[figure])


def review_metrics(tables: Mapping[str, pd.DataFrame]) -> Iterator[Metric]:
    """The one-year view, what all the judgement does, and the lines of the movement."""
    for row in tables["one_year"].to_dict("records"):
        for figure in ("sd", "q995"):
            yield Metric(key_of(row, f"one_year_{figure}"), row[figure])
    if "judgement" in tables:
        measured = tables["judgement"].dropna(subset="effect")
        effects = measured.groupby(["segment", "model"], as_index=False)["effect"].sum()
        for row in effects.to_dict("records"):
            yield Metric(key_of(row, "judgement"), row["effect"])
    if "movement" in tables:
        lines = rows_of(tables["movement"], basis="gross", quantity=OUTSTANDING)
        for row in lines.to_dict("records"):
            yield Metric(key_of(row, "movement", re.sub(r"\W+", "_", row["line"])), row["amount"])


def bias_factor_metrics(factors: pd.DataFrame) -> Iterator[Metric]:
    """Each layer's factors, with the development period as the step."""
    for row in factors.to_dict("records"):
        yield Metric(key_of(row, "bias_factor", row["layer"]), row["factor"], row["dev"])


def blend_metrics(blend: pd.DataFrame) -> Iterator[Metric]:
    """Each member's estimate, weight and holdout error, at the row's `step` if it has one."""
    for row in blend.to_dict("records"):
        for figure in ("estimate", "weight", "holdout_error"):
            yield Metric(key_of(row, row["member"], figure), row[figure], row.get("step", 0))
