"""The tables `blend` and `blend_by_period`: the members side by side."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.methods.blend.fitted_blend import FittedBlend
from hirem_spark.methods.blend.holdouts import YEARS_BACK, Holdout
from hirem_spark.methods.blend.segments import Blended
from hirem_spark.methods.blend.views import By
from hirem_spark.results.rows import LEVELS

NAMES = ("blend", "blend_by_period")


def _holdout_errors(member: str, holdouts: Sequence[Holdout]) -> dict[str, float]:
    """In % of what was paid: the mean size of the errors, and their sum with its sign."""
    tested = [one for one in holdouts if member in one.predictions]
    paid = sum(abs(one.actual) for one in tested) or np.nan
    errors = dict.fromkeys(YEARS_BACK, 0.0)
    for one in tested:
        errors[one.years_back] += one.predictions[member].mean - one.actual
    return {
        "holdout_error": 100 * sum(map(abs, errors.values())) / paid,
        "holdout_bias": 100 * sum(errors.values()) / paid,
    }


def _rows(blended: Blended, holdouts: Sequence[Holdout]) -> Iterator[dict[str, Any]]:
    for member, view in blended.members.items():
        total = view.total
        low, high = total.quantiles([LEVELS["q05"], LEVELS["q95"]])
        row = {"member": member, "estimate": total.mean, "weight": blended.weights[member]}
        yield row | _holdout_errors(member, holdouts) | {"sd": total.sd, "q05": low, "q95": high}


def blend_tables(
    model: str, fitted: FittedBlend, segments: Mapping[str, Blended]
) -> dict[str, pd.DataFrame]:
    """`segments` has the whole book first."""
    rows = []
    by_period = []
    for segment, blended in segments.items():
        owner = {"segment": segment, "model": model}
        parts = [one for name, one in fitted.segments.items() if segment in (name, "all")]
        holdouts = [holdout for one in parts for holdout in one.holdouts]
        rows += [owner | row for row in _rows(blended, holdouts)]
        for member, view in blended.members.items():
            for period, reserve in sorted(view.along(By.ORIGIN).items()):
                figures = {"member": member, "rep_period": period, "estimate": reserve.mean}
                by_period.append(owner | figures)
    return {"blend": pd.DataFrame(rows), "blend_by_period": pd.DataFrame(by_period)}
