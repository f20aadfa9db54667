"""A book at the prices of one date."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accidents import increments_over_holes
from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt, with_amounts
from hirem_spark.frames import column
from hirem_spark.judgement.prices import Prices


def _restated_records(prices: Mapping[str, Prices], records: pd.DataFrame) -> pd.DataFrame:
    """Payments are of the middle of their period, and case reserves of its start and end."""
    segments = column(records, "segment")
    period = records["calendar_period"].to_numpy(float)
    is_first = records["dev"].to_numpy() == 1
    positions = {
        "net_paid": period - 0.5,
        "case_reserve": np.where(is_first, period - 0.5, period - 1),
        "closing_reserve": period,
    }
    changed = {name: records[name].to_numpy().copy() for name in positions if name in records}
    for segment, of_segment in prices.items():
        rows = np.flatnonzero(segments == segment)
        for name, amounts in changed.items():
            amounts[rows] /= of_segment.at(positions[name][rows])
    return with_amounts(records, changed)


def _restated_triangles(given: dict[str, np.ndarray], prices: Prices) -> dict[str, np.ndarray]:
    origin, lag = np.indices(given["paid"].shape)
    period = np.asarray(origin + lag + 1)
    increments = increments_over_holes(given["cumulative_paid"]) / prices.of_payments(period)
    paid = increments.cumsum(axis=1) + 0 * given["cumulative_paid"]
    restated = {"paid": np.diff(paid, prepend=0), "cumulative_paid": paid}
    if "case_reserve" in given:
        restated["case_reserve"] = given["case_reserve"] / prices.at(period)
    return restated


def _restated_premium(book: Records, prices: Mapping[str, Prices]) -> pd.DataFrame | None:
    """It is restated as its origin's payments are, so that a loss ratio keeps its meaning."""
    if book.premium is None:
        return None
    premium = book.premium.copy()
    for segment, of_segment in prices.items():
        paid = np.abs(book.triangles[segment]["paid"])
        origins = np.maximum((np.nan_to_num(paid) > 0).sum(axis=0), 1)
        pattern = np.nansum(paid, axis=0) / origins
        rows = premium["segment"] == segment
        periods = np.add.outer(premium["origin"][rows].to_numpy(), np.arange(len(pattern)))
        if pattern.any():
            premium.loc[rows, "premium"] /= (
                of_segment.of_payments(periods) @ pattern / pattern.sum()
            )
    return premium


def restated(records: Records, prices: Mapping[str, Prices]) -> Records:
    """`prices` has the segments that have an index."""
    if not prices:
        return records
    if records.has_claims:
        book = rebuilt(records, partial(_restated_records, prices))
    else:
        changed = {
            segment: _restated_triangles(records.triangles[segment], one)
            for segment, one in prices.items()
        }
        book = replace(records, triangles=records.triangles | changed)
    return replace(book, premium=_restated_premium(book, prices))
