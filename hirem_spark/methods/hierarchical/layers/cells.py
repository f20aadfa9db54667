"""Cells: records with equal covariates, collapsed to the sums that a fit needs.

Cells add up across buckets of claims, so a layer is fitted without any task seeing all records.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, group_codes, hash_rows, sum_by
from hirem_spark.methods.hierarchical.layers.bins import bin_numbers
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.sampling import chances_adding_to, hash_records

# The paper's cross-validation has five folds (section 2.2).
FOLDS = 5
# A judgement: the most cells that one task is asked to hold and fit. More are sampled.
MAX_CELLS = 500_000

# A cell's keys, beside the layer's covariates. The brackets keep them apart from users' columns.
DEV = "(dev)"
REP_PERIOD = "(rep period)"
FOLD = "(fold)"
EXPOSURE = "(exposure)"
OFFSET = "(offset)"
# Whether the claim is on the changed speed of a clock whose error must be measured.
ON_CLOCK = "(on clock)"

# A column that records may have: how many records each row counts as.
SHARE = "(share)"

# A cell's sums. The number of its records:
COUNT = "(n)"
# The sum of their outcomes:
TOTAL = "(total)"
# The sums of their responses (what a learner fits), of the squares and, if skewed, of the logs:
SUM = "(sum)"
SQUARES = "(squares)"
LOGS = "(logs)"
# Added up over all cells, the number of cells that sampling left out:
DROPPED = "(dropped)"
SUMS = (COUNT, TOTAL, SUM, SQUARES, LOGS, DROPPED)


def applies(layer: Layer, rows: Mapping[str, Column]) -> np.ndarray:
    """Where the layer is fitted and drawn. Elsewhere its outcome is zero."""
    is_open = np.asarray(rows["open"] != 0)
    if layer.rows == "all":
        active = np.ones_like(is_open)
    elif layer.rows == "open":
        active = is_open
    else:
        active = ~is_open
    if layer.given:
        active = active & (rows[layer.given] != 0)
    if layer.unless:
        active = active & (rows[layer.unless] == 0)
    return active


def binned(layer: Layer, name: str, values: Column) -> Column:
    """A covariate's bin numbers if the layer has bins for it, and otherwise its values."""
    if name in layer.bins:
        return bin_numbers(values, layer.bins[name])
    return values


def draw_folds(records: Mapping[str, Column], seed: int) -> np.ndarray:
    """A cross-validation fold per claim and period."""
    return (hash_records(records, seed) % np.uint64(FOLDS)).astype(np.int8)


def to_cells(layer: Layer, rows: Rows) -> pd.DataFrame:
    """The cells of the layer's `rows_to_fit`.

    If the rows have the columns FOLD, REP_PERIOD or ON_CLOCK, those become keys too.
    """
    family = family_of(layer)
    outcome = rows[layer.name].astype(float)
    subject = f"{layer.family} outcome '{layer.name}'"
    _require(layer, subject, outcome, family.allows(outcome), family.domain)

    keys = _key_columns(layer, rows)
    cell, first_record = group_codes(list(keys.values()), len(outcome))
    size = len(first_record)

    per_exposure = outcome / keys[EXPOSURE] if layer.exposure else outcome
    response = family.response(per_exposure)
    share = rows.get(SHARE)

    def added_up(values: np.ndarray) -> np.ndarray:
        return np.bincount(cell, values if share is None else values * share, size)

    cells = {name: values[first_record] for name, values in keys.items()}
    cells[COUNT] = np.bincount(cell, share, size).astype(float)
    cells[TOTAL] = added_up(outcome)
    cells[SUM] = added_up(response)
    cells[SQUARES] = added_up(response**2)
    cells[LOGS] = added_up(np.log(response)) if family.skewed else np.zeros(size)
    cells[DROPPED] = np.zeros(size)
    return pd.DataFrame(cells, copy=False)


def rows_to_fit(layer: Layer, records: Mapping[str, Column], fitted: np.ndarray) -> Rows:
    """Those marked `fitted` to which the layer applies. One without exposure says nothing."""
    active = fitted & applies(layer, records)
    if layer.exposure:
        exposure = records[layer.exposure][active]
        outcome = records[layer.name][active]
        both_zero = (exposure == 0) & (outcome == 0)
        good = (exposure > 0) | both_zero
        need = "positive, or zero with a zero outcome"
        _require(layer, f"exposure '{layer.exposure}'", exposure, good, need)
        active &= records[layer.exposure] != 0
    return Rows(records, np.flatnonzero(active))


def _key_columns(layer: Layer, rows: Rows) -> dict[str, Column]:
    """The columns in which records must be equal to share a cell."""
    keys = {DEV: rows["dev"]}
    for name in layer.predictors:
        keys[name] = binned(layer, name, rows[name])
    if layer.offset:
        offset = rows[layer.offset].astype(float)
        _require(layer, f"offset '{layer.offset}'", offset, np.isfinite(offset), "a number")
        keys[OFFSET] = offset
    if layer.exposure:
        keys[EXPOSURE] = rows[layer.exposure].astype(float)
    for name in (FOLD, REP_PERIOD, ON_CLOCK):
        if name in rows:
            keys[name] = rows[name]
    return keys


def _require(layer: Layer, subject: str, values: np.ndarray, good: np.ndarray, need: str) -> None:
    if good.all():
        return
    example = values[~good][0]
    raise InputError(
        f"Layer '{layer.name}': its {subject} must be {need}, but is {example:g} on some records. "
        "Correct the data, or change the layer's `family`, `given` or `rows`."
    )


def keys_of(cells: pd.DataFrame) -> list[str]:
    """The columns that tell cells apart."""
    return [name for name in cells.columns if name not in SUMS]


def add_cells(cells: pd.DataFrame) -> pd.DataFrame:
    """Add up the cells that have equal keys."""
    return sum_by(cells, keys_of(cells), SUMS)


def shard_of(cells: pd.DataFrame, shards: int) -> np.ndarray:
    """Each cell's shard. Equal cells from different buckets get the same one."""
    if shards == 1:
        return np.zeros(len(cells), int)
    # The upper half of the hash, since `thin` uses the lower.
    upper_half = _hashed(cells) >> np.uint64(32)
    return upper_half.astype(np.int64) % shards


def thin(cells: pd.DataFrame, cap: int) -> pd.DataFrame:
    """At most about `cap` cells: a sample spread evenly over `dev`, weighted to be unbiased."""
    if len(cells) <= cap:
        return cells
    chance = _chance_of_keeping(cells, cap)
    uniform = (_hashed(cells) % np.uint64(2**32)) / 2**32
    kept = uniform < chance
    sample = cells[kept].reset_index(drop=True)
    sums = list(SUMS)
    sample[sums] = sample[sums].div(chance[kept], axis=0)
    sample[DROPPED] = 0.0
    sample.loc[0, DROPPED] = cells[DROPPED].sum() + len(cells) - len(sample)
    return sample


def _chance_of_keeping(cells: pd.DataFrame, cap: int) -> np.ndarray:
    """In proportion to each cell's share of its development period, and adding up to `cap`."""
    count = cells[COUNT].to_numpy()
    dev = cells[DEV].to_numpy()
    return chances_adding_to(count / np.bincount(dev, count)[dev], cap)


def _hashed(cells: pd.DataFrame) -> np.ndarray:
    return hash_rows(cells[keys_of(cells)])
