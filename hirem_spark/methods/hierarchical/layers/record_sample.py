"""A weighted sample of one bucket's records, for a layer whose records do not collapse to cells."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.sampling import chances_adding_to, hash_records

# A judgement: the most rows, over all buckets, that such a layer is fitted on.
MAX_ROWS = 250_000
# Judgements, for speed: a rare yes-or-no outcome needs this many rows for each that has it, which
# keeps nine tenths of the information, and never fewer than the second number.
_ROWS_PER_EVENT = 10
_LEAST_ROWS = 40_000
# A hash gives two uniform numbers, each from this many bits.
_BITS = np.uint64(32)


@dataclass(frozen=True)
class RecordSample:
    """The records that are kept. Each array has a value for each of them."""

    # Their places among the bucket's records.
    rows: np.ndarray
    # How many records each stands for.
    weight: np.ndarray
    # A uniform number that depends on the record alone, and played no part in keeping it.
    uniform: np.ndarray
    # How many rows each may be made into.
    rows_per_record: int
    # The number of records that were left out.
    dropped: int


def sample_records(layer: Layer, records: Rows, buckets: int) -> RecordSample:
    """All the records if they are few, and else a sample that favours late periods and outcomes.

    The reporting period is kept whole. It shows which levels there are, and collapses well.
    """
    assert records.index is not None
    dev = records["dev"]
    outcome = np.abs(records[layer.name].astype(float))
    hashed = hash_records(records, seed=0)
    later = np.flatnonzero(dev > 1)
    room = _room(layer, outcome[later], buckets)

    chance = np.ones(len(dev))
    if len(later) > room:
        chance[later] = chances_adding_to(_importance(dev[later], outcome[later]), room)
    kept = (hashed >> _BITS) / 2**_BITS < chance

    # Each period keeps its exact number of records, with the outcome and without.
    stratum = 2 * dev.astype(int) + (outcome > 0)
    weight = kept / chance
    estimated = np.bincount(stratum, weight)[stratum[kept]]
    exact = np.bincount(stratum)[stratum[kept]]
    return RecordSample(
        rows=records.index[kept],
        weight=weight[kept] * exact / estimated,
        uniform=hashed[kept].astype(np.uint32) / 2**_BITS,
        rows_per_record=max(room // max(len(later), 1), 1),
        dropped=int((~kept).sum()),
    )


def _room(layer: Layer, outcome: np.ndarray, buckets: int) -> int:
    """The rows that the bucket may give."""
    room = MAX_ROWS // buckets
    if not family_of(layer).binary:
        return room
    enough = max(_ROWS_PER_EVENT * int(outcome.sum()), _LEAST_ROWS // buckets)
    return min(room, enough)


def _importance(dev: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Each record's share of its period's records, plus its share of that period's outcome."""
    of_records = 1 / np.bincount(dev)[dev]
    total = np.bincount(dev, outcome)[dev]
    of_outcome = np.divide(outcome, total, out=np.zeros(len(dev)), where=total > 0)
    return of_records + of_outcome
