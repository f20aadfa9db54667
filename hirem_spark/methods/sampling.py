"""Drawing a sample of records that is the same wherever they are processed."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hirem_spark.frames import Column, hash_text

# A judgement: enough rounds of capping and rescaling for the sample to come near its size.
_RESCALINGS = 20


def hash_records(records: Mapping[str, Column], seed: int) -> np.ndarray:
    """A 64-bit hash per claim and period, the same wherever the record is processed."""
    claim = hash_text(records["claim_id"])
    dev = records["dev"].astype(np.uint64)
    # The seed goes above the 16 bits that are left for `dev`.
    salt = np.uint64((seed % 2**32) << 16)
    return pd.util.hash_array(claim + dev + salt)


def chances_adding_to(importance: np.ndarray, cap: int) -> np.ndarray:
    """Chances in proportion to `importance`, whose sum is near `cap`."""
    chance = importance
    # No chance can pass 1, so what the largest cannot take is handed on to the others.
    for _ in range(1 + _RESCALINGS):
        chance = np.minimum(chance * cap / chance.sum(), 1)
    return chance
