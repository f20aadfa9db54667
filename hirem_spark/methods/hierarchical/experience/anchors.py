"""Pairing records with the earlier dates from which a projection could have seen them.

The anchors are the anniversaries of the evaluation date, so quarters and years learn from the same
moments. A record is shared equally among its anchors, and so counts once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.history import Rows
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.experience.own import RECENT_PAID, own_columns, recent_paid
from hirem_spark.methods.hierarchical.layers.cells import SHARE
from hirem_spark.methods.hierarchical.layers.record_sample import RecordSample

# A judgement: a book too short for this many anniversaries gets its anchors closer together.
_LEAST_ANCHORS = 4


@dataclass(frozen=True)
class _Pairs:
    """Records with their anchors."""

    # The record's place in the sample.
    member: np.ndarray
    # The whole periods from the anchor to the record's start.
    periods_since: np.ndarray
    # How much of the record the pair stands for.
    share: np.ndarray


def _spacing(calendar: Calendar) -> int:
    """The periods from one anchor to the next."""
    most = max(calendar.periods // _LEAST_ANCHORS, 1)
    return min(calendar.periods_per_year, most)


def _pairs(records: Rows, sample: RecordSample, calendar: Calendar) -> _Pairs:
    """Each record with all its anchors or, in a large book, with some that are evenly spread."""
    spacing = _spacing(calendar)
    since_latest = (records["calendar_period"].astype(int) - 1 - calendar.periods) % spacing
    # The earliest that a claim can be seen is at the end of its reporting period.
    since_earliest = np.maximum(records["dev"].astype(int) - 2, 0)
    since_latest = np.minimum(since_latest, since_earliest)
    anchors = (since_earliest - since_latest) // spacing + 1

    taken = np.minimum(anchors, sample.rows_per_record)
    member = np.repeat(np.arange(len(taken)), taken)
    first_pair = np.cumsum(taken) - taken
    turn = np.arange(len(member)) - first_pair[member]
    stride = (anchors / taken)[member]
    anchors_back = ((turn + sample.uniform[member]) * stride).astype(int)
    return _Pairs(member, since_latest[member] + anchors_back * spacing, 1 / taken[member])


def with_anchors(
    records: Mapping[str, Column],
    sample: RecordSample,
    held: Sequence[str],
    unit: float,
    calendar: Calendar,
) -> Rows:
    """The sampled records, once for each anchor, with their own experience and their SHARE.

    The covariates in `held` are as they were at the anchor too, since a projection holds them.
    """
    pairs = _pairs(Rows(records, sample.rows), sample, calendar)
    record = sample.rows[pairs.member]
    anchor = record - pairs.periods_since
    at_anchor = Rows(records, anchor, {RECENT_PAID: recent_paid(records, anchor, calendar)})

    columns: dict[str, Column] = {name: at_anchor[name] for name in held}
    columns |= own_columns(at_anchor, pairs.periods_since, unit, calendar)
    if "own.reserve" in columns:
        # Nothing is known before the report.
        columns["own.reserve"] *= at_anchor["dev"] > 1
    columns[SHARE] = pairs.share * sample.weight[pairs.member]
    return Rows(records, record, columns)
