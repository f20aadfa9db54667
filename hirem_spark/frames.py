"""Grouping, joining and hashing of frames, with results that do not depend on row order."""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

# A numpy array of numbers, or a pandas Categorical of text.
Column = Any
Packed = TypeVar("Packed")

# Keys are renumbered through a table, which is faster than sorting, while the table has at most
# this many entries a row. It is a judgement, which bounds the memory taken.
_MOST_KEYS_PER_ROW = 8
# A combined key must fit a signed 64-bit integer.
_MOST_KEYS = 2**62


@dataclass(frozen=True)
class _Codes:
    """Rows numbered from 0 to below `size`. Equal rows have equal numbers, in sorted order."""

    numbers: np.ndarray
    size: int


def column(frame: pd.DataFrame, name: str) -> Column:
    """A frame's column as a numpy array or, if it is text, as a Categorical."""
    return _plain(frame[name])


def _plain(values: pd.Series) -> Column:
    return values.array if is_text(values) else values.to_numpy()


def all_columns(frame: pd.DataFrame) -> dict[str, Column]:
    """Each of a frame's columns, by name."""
    return {name: _plain(values) for name, values in frame.items()}


def with_columns(frame: pd.DataFrame, **columns: Column) -> pd.DataFrame:
    """As `assign`, without its copy of all the other columns."""
    wider = frame.copy(deep=False)
    for name, values in columns.items():
        wider[name] = values
    return wider


def is_text(values: Column) -> bool:
    """Whether the column is text, which frames always hold as categories."""
    return isinstance(values.dtype, pd.CategoricalDtype)


def constant_text(value: str, rows: int) -> pd.Categorical:
    """A text column with the same value on every row."""
    levels = pd.Index([value], dtype=object)
    return pd.Categorical.from_codes(np.zeros(rows, np.int8), levels)


def text_of(codes: np.ndarray, levels: np.ndarray) -> pd.Categorical:
    """The text column with these places among distinct levels, and -1 where it has no value."""
    index = pd.Index(levels, dtype=object)
    # Once pandas knows that they are in order, it does not hash them all to look for repeats.
    _ = index.is_monotonic_increasing
    return pd.Categorical.from_codes(codes, index)


def empty_frame(types: dict[str, str]) -> pd.DataFrame:
    """A frame without rows, whose columns have these pandas types."""
    columns = {}
    for name, kind in types.items():
        if kind == "category":
            columns[name] = constant_text("", 0)
        else:
            columns[name] = np.zeros(0, kind)
    return pd.DataFrame(columns)


def concat(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack frames with the same columns. Text columns stay categorical, with sorted levels."""
    stacked = {}
    for name in frames[0].columns:
        pieces = [column(frame, name) for frame in frames]
        stacked[name] = _stack(pieces)
    return pd.DataFrame(stacked, copy=False)


def _stack(pieces: list[Column]) -> Column:
    first = pieces[0]
    if not is_text(first):
        return first if len(pieces) == 1 else np.concatenate(pieces)
    share_levels = all(piece.categories is first.categories for piece in pieces)
    if share_levels and first.categories.is_monotonic_increasing:
        as_they_are = _stack([piece.codes for piece in pieces])
        return pd.Categorical.from_codes(as_they_are, dtype=first.dtype)
    of_pieces = [piece.categories.to_numpy(object) for piece in pieces]
    levels = np.concatenate(of_pieces)
    # A stable sort merges what is in order already, which pandas' own union makes no use of.
    order = np.argsort(levels, kind="stable")
    is_new = starts_of_runs(levels[order])
    rank = np.empty(len(levels), np.int64)
    rank[order] = np.cumsum(is_new) - 1
    new_codes = np.split(rank, np.cumsum(list(map(len, of_pieces)))[:-1])
    codes = [_recoded(piece, new) for piece, new in zip(pieces, new_codes, strict=True)]
    return text_of(np.concatenate(codes), levels[order[is_new]])


def _recoded(values: pd.Categorical, new_codes: np.ndarray) -> np.ndarray:
    """Each row's code, given the new one of each level. That of a missing value stays -1."""
    return np.append(new_codes, -1).take(values.codes)


def _without_unused_levels(values: pd.Categorical) -> pd.Categorical:
    is_used = np.bincount(values.codes[values.codes >= 0], minlength=len(values.categories)) > 0
    if is_used.all():
        return values
    codes = _recoded(values, np.cumsum(is_used) - 1)
    return text_of(codes, values.categories.to_numpy(object)[is_used])


def take(frame: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    """The given rows, without the text levels that they do not use."""
    columns = {}
    for name, values in all_columns(frame).items():
        taken = values[rows]
        columns[name] = _without_unused_levels(taken) if is_text(values) else taken
    return pd.DataFrame(columns, copy=False)


def _codes(values: Column) -> _Codes:
    """Number a column's values. A missing value gets 0."""
    if is_text(values):
        numbers = values.codes.astype(np.int64) + 1
        return _Codes(numbers, len(values.categories) + 1)
    is_small_integer = values.dtype.kind in "ib" and values.dtype.itemsize <= 4
    if is_small_integer:
        numbers = values.astype(np.int64)
        numbers -= numbers.min()
        return _Codes(numbers, int(numbers.max()) + 1)
    numbers, levels = pd.factorize(values, sort=True)
    return _Codes(numbers + 1, len(levels) + 1)


def _renumber(key: _Codes) -> _Codes:
    """The same order, without the numbers that no row has."""
    if key.size <= _MOST_KEYS_PER_ROW * len(key.numbers):
        present = np.zeros(key.size, bool)
        present[key.numbers] = True
        rank = np.cumsum(present) - 1
        return _Codes(rank[key.numbers], int(rank[-1]) + 1)
    levels, numbers = np.unique(key.numbers, return_inverse=True)
    return _Codes(numbers, len(levels))


def group_codes(columns: Sequence[Column], rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Number equal rows alike, in sorted order.

    Returns each row's group, and the position of one row of each group.
    """
    key = _Codes(np.zeros(rows, np.int64), size=1)
    if rows == 0:
        return key.numbers, key.numbers
    # Each column adds a digit to the key.
    for values in columns:
        digit = _codes(values)
        if key.size * digit.size >= _MOST_KEYS:
            key = _renumber(key)
            if key.size == rows:
                break
        key = _Codes(key.numbers * digit.size + digit.numbers, key.size * digit.size)
    key = _renumber(key)
    member = np.empty(key.size, np.int64)
    member[key.numbers] = np.arange(rows)
    return key.numbers, member


def same_as_previous(values: np.ndarray) -> np.ndarray:
    """For each row but the first, whether it has the value of the row before."""
    return values[1:] == values[:-1]


def starts_of_runs(sorted_keys: np.ndarray) -> np.ndarray:
    """Whether each row is the first with its key."""
    starts = np.ones(len(sorted_keys), bool)
    starts[1:] = sorted_keys[1:] != sorted_keys[:-1]
    return starts


def ends_of_runs(sorted_keys: np.ndarray) -> np.ndarray:
    """Whether each row is the last with its key."""
    return np.roll(starts_of_runs(sorted_keys), -1)


def sum_by(frame: pd.DataFrame, keys: Sequence[str], figures: Sequence[str]) -> pd.DataFrame:
    """A group-by sum that keeps missing keys and sorts its result."""
    columns = {name: column(frame, name) for name in (*keys, *figures)}
    return pd.DataFrame(sum_columns(columns, keys, figures), copy=False)


def sum_columns(
    columns: Mapping[str, Column], keys: Sequence[str], figures: Sequence[str]
) -> dict[str, Column]:
    """As `sum_by`, without a frame."""
    rows = len(next(iter(columns.values())))
    group, member = group_codes([columns[name] for name in keys], rows)
    sums = {name: columns[name][member] for name in keys}
    for name in figures:
        sums[name] = np.bincount(group, np.asarray(columns[name], float), len(member))
    return sums


def by_segment(frame: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each segment that has rows, with those rows. A frame of one segment is not copied."""
    segments = column(frame, "segment")
    counts = np.bincount(segments.codes, minlength=1)
    present = np.flatnonzero(counts)
    if len(present) == 1:
        yield segments.categories[present[0]], frame
        return
    rows = np.split(np.argsort(segments.codes, kind="stable"), np.cumsum(counts))
    for code in present:
        yield segments.categories[code], frame.take(rows[code])


def with_whole_book(table: pd.DataFrame, keys: Sequence[str]) -> pd.DataFrame:
    """Put the sums over the segments first, as the segment `all`. A table of one has only those."""
    segments = table[table["segment"] != "all"]
    by_key = table.drop(columns="segment").groupby(list(keys), sort=False, as_index=False)
    whole = by_key.sum(min_count=1).assign(segment="all")[list(table)]
    return pd.concat([whole, segments], ignore_index=True) if len(segments) else whole


def in_proportion(weights: np.ndarray) -> np.ndarray:
    """Turn sizes into shares along the last axis. Where all are 0, the first takes all."""
    sizes = np.abs(weights).astype(float)
    sizes[..., 0] += sizes.sum(axis=-1) == 0
    return np.asarray(sizes / sizes.sum(axis=-1, keepdims=True))


def hash_text(values: pd.Categorical) -> np.ndarray:
    """A 64-bit hash of each value that is the same on every machine."""
    levels = values.categories.to_numpy(object)
    return pd.util.hash_array(levels, categorize=False)[values.codes]


def bare_ids(ids: pd.Index) -> pd.Index:
    """Claim ids without their leading zeros, which a spreadsheet may have dropped from one file."""
    return ids.str.lstrip("0")


def hash_bare_ids(ids: pd.Categorical) -> np.ndarray:
    """A 64-bit hash of each of the categories, the same with leading zeros and without."""
    return pd.util.hash_array(bare_ids(ids.categories).to_numpy(object), categorize=False)


def hash_rows(frame: pd.DataFrame) -> np.ndarray:
    """A 64-bit hash of each row's values."""
    return pd.util.hash_pandas_object(frame, index=False).to_numpy()


def _fields_of(value: Any) -> dict[str, Any]:
    """As `asdict`, without its copy of every list."""
    return {field.name: getattr(value, field.name) for field in fields(value)}


def pack(value: Any) -> pd.DataFrame:
    """A small JSON value or dataclass as a frame, so that it can travel between tasks."""
    text = json.dumps(value, default=_fields_of)
    return pd.DataFrame({"json": np.array([text], object)})


def unpack(frame: pd.DataFrame) -> list[Any]:
    """The JSON values that were packed, one for each row."""
    return [json.loads(text) for text in frame["json"]]


# Making an adapter takes milliseconds.
_adapter_of: Callable[[Any], TypeAdapter] = cache(TypeAdapter)


def unpack_as(kind: type[Packed], frame: pd.DataFrame) -> list[Packed]:
    """The dataclasses that were packed."""
    adapter = _adapter_of(kind)
    return [adapter.validate_python(keys) for keys in unpack(frame)]
