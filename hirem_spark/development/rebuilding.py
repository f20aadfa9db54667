"""A book of claims with other amounts, or further columns, in its records."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.history import BUILT_IN_HISTORY, add_history
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.development.records import with_outcomes
from hirem_spark.development.triangles import add_sums, sum_records, to_triangles
from hirem_spark.engines.base import Key, Part

Change = Callable[[pd.DataFrame], pd.DataFrame]

# The outcomes that `with_outcomes` keeps where it finds them.
_FROM_AMOUNTS = ["payment", "size", "recovery", "recovery_size"]


def with_amounts(records: pd.DataFrame, changed: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """One bucket's, with the changed columns and all that follows from them."""
    new = records.drop(columns=_FROM_AMOUNTS).assign(**changed)
    if "payment_count" in new:
        new["payment_count"] *= new["net_paid"] > 0
    if has_claim_ids(records.columns):
        new = add_history(new, BUILT_IN_HISTORY)
    return with_outcomes(new)[list(records)]


def _rebuild(change: Change, key: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    records = change(frames["records"])
    yield (), "sums", sum_records(records)
    yield key, "records", records


def rebuilt(records: Records, change: Change) -> Records:
    """With each bucket's records changed, and the triangles that they give."""
    engine = records.engine
    parts = engine.keep(engine.map(records.parts, partial(_rebuild, change)))
    sums = add_sums(engine.collect(engine.select(parts, "sums"))["sums"])
    triangles = to_triangles(sums, records.calendar)
    return replace(records, parts=engine.select(parts, "records"), triangles=triangles)
