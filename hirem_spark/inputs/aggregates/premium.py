"""`input.premium`: each segment's premium by accident year."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.input import Source
from hirem_spark.config.schema import Config
from hirem_spark.inputs.aggregates.table import SmallTable, find_columns, find_labels
from hirem_spark.inputs.columns import LABEL
from hirem_spark.inputs.files.headers import Wanted, positions
from hirem_spark.inputs.labels import has_value, segment_labels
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
        one for one in label_names(config) if one in config.segment_by or positions(one, header)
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


def read_premium(config: Config, chunks: Sequence[Chunk]) -> pd.DataFrame:
    """`segment, accident_year, premium, expected_loss_ratio`, in the order of the first two.

    `unfiltered_by` names the columns of the filter that the premium lacks.
    """
    source = _source(config)
    (year_name,) = names_of(source, "accident_year")
    table = SmallTable(_NAME, source, chunks, key=year_name)
    (years,) = table.numbers([year_name])
    table.refuse(year_name, years != np.floor(years), "is not a year. Correct it.")
    premium = table.amounts("premium")
    table.refuse(names_of(source, "premium")[0], np.isnan(premium), "is no premium. Fill it in.")

    labels = table.labels()
    lacking = [name for name in label_names(config) if LABEL + name not in labels]
    columns = {
        "segment": segment_labels(labels, config.segment_by).astype(object),
        "accident_year": years.astype(int),
        "premium": 0.0 - premium if source.sign == -1 else premium,
        "expected_loss_ratio": table.loss_ratios(),
        "unfiltered_by": ", ".join(lacking),
    }
    rows = pd.DataFrame(columns)[_passes_filter(config, labels)]
    is_repeat = rows.duplicated(["segment", "accident_year"])
    problem = "has a second premium. Give one row for each segment and accident year."
    table.refuse(year_name, is_repeat.reindex(labels.index, fill_value=False).to_numpy(), problem)
    return rows.sort_values(["segment", "accident_year"], ignore_index=True)
