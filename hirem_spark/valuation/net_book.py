"""A book as the insurer bears it: each claim's paid and incurred, less a layer."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.dated_amounts import MONEY_DECIMALS
from hirem_spark.development.history import BUILT_IN_HISTORY, add_history
from hirem_spark.development.portfolio import Records
from hirem_spark.development.records import with_outcomes
from hirem_spark.development.triangles import add_sums, sum_records, to_triangles
from hirem_spark.engines.base import Key, Part
from hirem_spark.valuation.treaty import Layer

# The outcomes that `with_outcomes` keeps where it finds them.
_FROM_AMOUNTS = ["payment", "size", "recovery", "recovery_size"]


def _closed_once_exhausted(records: pd.DataFrame, layer: Layer) -> dict[str, np.ndarray]:
    """To the insurer, a claim is over once it has cost the retention of a layer without a limit."""
    before = records["paid_to_date"].to_numpy()
    after = before + records["net_paid"].to_numpy()
    stays_open = (records["open"] - records["settlement"] + records["reopening"]).to_numpy() == 1
    starts_open = (records["open"].to_numpy() == 1) & (before < layer.retention)
    starts_open |= records["dev"].to_numpy() == 1
    ends_open = stays_open & (after < layer.retention)
    statuses = {
        "open": starts_open,
        "settlement": starts_open & ~ends_open,
        "reopening": ~starts_open & ends_open,
    }
    return {name: values.astype(np.int8) for name, values in statuses.items()}


def net_records(records: pd.DataFrame, layer: Layer) -> pd.DataFrame:
    """One bucket's."""
    before = records["paid_to_date"].to_numpy()
    after = before + records["net_paid"].to_numpy()

    def kept_of(start: np.ndarray, amount: str) -> np.ndarray:
        kept = layer.kept(start + records[amount].to_numpy()) - layer.kept(start)
        return kept.round(MONEY_DECIMALS)

    changed = {"net_paid": kept_of(before, "net_paid")}
    if "payment_count" in records:
        changed["payment_count"] = records["payment_count"].to_numpy() * (changed["net_paid"] > 0)
    if "closing_reserve" in records:
        changed["closing_reserve"] = kept_of(after, "closing_reserve")
    if "case_reserve" in records:
        changed["case_reserve"] = kept_of(before, "case_reserve")
    if layer.limit is None:
        changed |= _closed_once_exhausted(records, layer)
    net = add_history(records.drop(columns=_FROM_AMOUNTS).assign(**changed), BUILT_IN_HISTORY)
    return with_outcomes(net)[list(records)]


def _net_bucket(layer: Layer, key: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    records = net_records(frames["records"], layer)
    yield (), "sums", sum_records(records)
    yield key, "records", records


def net_book(records: Records, layer: Layer) -> Records:
    """As if every claim had had the layer. An expected loss ratio is gross, and so is dropped."""
    engine = records.engine
    parts = engine.keep(engine.map(records.parts, partial(_net_bucket, layer)))
    sums = add_sums(engine.collect(engine.select(parts, "sums"))["sums"])
    premium = records.premium
    return replace(
        records,
        parts=engine.select(parts, "records"),
        triangles=to_triangles(sums, records.calendar),
        fingerprint=f"{records.fingerprint} net of {layer}",
        premium=None if premium is None else premium.assign(expected_loss_ratio=np.nan),
    )
