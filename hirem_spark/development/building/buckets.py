"""Dealing rows into buckets by their claim, the same way on every engine."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hirem_spark.engines.base import Key
from hirem_spark.frames import hash_bare_ids, take


def split(
    frame: pd.DataFrame, ids: pd.Categorical, buckets: int
) -> Iterator[tuple[Key, pd.DataFrame]]:
    """Each bucket's key with its rows."""
    if buckets == 1:
        yield (0,), frame
        return
    hashes = hash_bare_ids(ids)
    bucket = (hashes >> np.uint64(32)).astype(np.int64)[ids.codes] % buckets
    order = np.argsort(bucket, kind="stable")
    edges = np.cumsum(np.bincount(bucket, minlength=buckets))[:-1]
    for number, rows in enumerate(np.split(order, edges)):
        yield (number,), take(frame, rows)
