"""`input.premium`: each segment's premium by accident year, or by a shorter period."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.axes import Axis, Origins, each_text
from hirem_spark.inputs.aggregates.period_labels import Kind, read_label
from hirem_spark.inputs.aggregates.table import SmallTable, find_columns, find_labels
from hirem_spark.inputs.columns import LABEL
from hirem_spark.inputs.files.headers import Wanted, positions
from hirem_spark.inputs.labels import has_value, label_key, segment_labels
from hirem_spark.inputs.sources import (
    OPTIONAL,
    REQUIRED,
    label_names,
    names_of,
    refuse_unknown_keys,
)
from hirem_spark.inputs.values.raw import Chunk

_NAME = "premium"
_KEYS = (*REQUIRED[_NAME], *OPTIONAL[_NAME])


def _source(config: Config) -> Source:
    assert config.input is not None and config.input.premium is not None
    return config.input.premium


def _choose(config: Config, header: Sequence[str], origin: str) -> dict[str, int]:
    """It has the segments' columns, and may have those of the filter."""
    needed = {key: key in REQUIRED[_NAME] for key in _KEYS}
    labels = [
        label
        for label in label_names(config)
        if label in config.segment_by or positions(label, header)
    ]
    chosen = find_columns(_NAME, _source(config), needed, header, origin)
    return chosen | find_labels(labels, header, origin)


def wanted_in_premium(config: Config) -> Wanted:
    """What a reader is to look for."""
    source = _source(config)
    refuse_unknown_keys(_NAME, source, _KEYS)
    names = [name for key in _KEYS for name in names_of(source, key)]
    return Wanted([*names, *label_names(config)], partial(_choose, config))


def _passes_filter(config: Config, labels: pd.DataFrame) -> np.ndarray:
    assert config.input is not None
    rules = config.input.filter
    passes = np.ones(len(labels), bool)
    for side, is_kept in ((rules.include, True), (rules.exclude, False)):
        for name, listed in side.items():
            if LABEL + name in labels:
                passes &= has_value(labels[LABEL + name].array, listed) == is_kept
    return passes


def _periods(table: SmallTable, name: str) -> dict[str, np.ndarray]:
    """Each row's `accident_year`. Dates and shorter periods also give a `start` and an `end`."""
    axis = Axis.read(table, table.raw(name))
    if axis.days is None:
        return {"accident_year": axis.values}
    if axis.span == MONTHS["year"]:
        return {"accident_year": axis.values // 12}
    origins = Origins.of(axis, stated_period=None)
    ends = origins.ends
    return {"accident_year": ends // 12, "start": ends - MONTHS[origins.period], "end": ends}


def read_premium(config: Config, chunks: Sequence[Chunk]) -> pd.DataFrame:
    """`segment, accident_year, premium, expected_loss_ratio`, in the order of the first two.

    `unfiltered_by` names the columns of the filter that the premium lacks. Rows that are not of
    named years also have the months after which they `start`, and with which they `end`.
    """
    source = _source(config)
    (year_name,) = names_of(source, "accident_year")
    table = SmallTable(_NAME, source, chunks, key=year_name)
    # The claims of all earlier years together are set against no premium.
    table.keep(
        each_text(table.raw(year_name), lambda text: read_label(text).kind is not Kind.PRIOR)
    )
    periods = _periods(table, year_name)
    premium = table.amounts("premium")
    table.refuse(names_of(source, "premium")[0], np.isnan(premium), "is no premium. Fill it in.")

    labels = table.labels()
    lacking = [name for name in label_names(config) if LABEL + name not in labels]
    loss_ratios = table.loss_ratios()
    if lacking and not np.isnan(loss_ratios).all():
        raise InputError(
            f"input.filter cannot act on the premium, which lacks {', '.join(lacking)}, so its "
            "expected losses may be those of a larger book. Add that column to input.premium, "
            "with a value that the filter keeps if the premium is of the filtered claims alone."
        )
    columns = {
        "segment": segment_labels(labels, config.segment_by).astype(object),
        **periods,
        "premium": 0.0 - premium if source.sign == -1 else premium,
        "expected_loss_ratio": loss_ratios,
        "unfiltered_by": ", ".join(lacking),
    }
    rows = pd.DataFrame(columns)[_passes_filter(config, labels)]
    is_repeat = rows.assign(segment=rows["segment"].map(label_key)).duplicated(
        ["segment", *periods]
    )
    problem = "has a second premium. Give one row for each segment and period."
    table.refuse(year_name, is_repeat.reindex(labels.index, fill_value=False).to_numpy(), problem)
    return rows.sort_values(["segment", *periods], ignore_index=True)
