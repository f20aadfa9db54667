"""A small source, held whole, whose columns are read as the claims' are."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError, suggest
from hirem_spark.frames import concat
from hirem_spark.inputs.columns import LABEL
from hirem_spark.inputs.files.headers import positions
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.sources import names_of
from hirem_spark.inputs.stray_rows import find_stray_rows
from hirem_spark.inputs.values.numbers import read_numbers, try_numbers
from hirem_spark.inputs.values.raw import Chunk, RawColumn
from hirem_spark.inputs.values.readings import Readings, decide

# What a chunk puts before the headings of a wide sheet's amounts, and of columns without a use.
WIDE = "cells:"
UNUSED = "unused:"
# A judgement: a larger loss ratio is a percentage.
_HIGHEST_LOSS_RATIO = 5


def find_column(name: str, header: Sequence[str], origin: str, remedy: str) -> int:
    """The position of a column that must be there once."""
    found = positions(name, header)
    if not found:
        raise InputError(f"{origin} has no column '{name}'. {suggest(name, header)} {remedy}")
    if len(found) > 1:
        raise InputError(f"{origin} has two columns named '{name}'. Rename one.")
    return found[0]


def find_columns(
    name: str, source: Source, needed: dict[str, bool], header: Sequence[str], origin: str
) -> dict[str, int]:
    """The positions by the user's names. `needed` says of each of our keys if it is required."""
    found = {}
    for key, is_required in needed.items():
        for own in names_of(source, key):
            if is_required or key in source.columns or positions(own, header):
                remedy = f"Name the right one in input.{name}.columns.{key}."
                found[own] = find_column(own, header, origin, remedy)
    return found


def find_labels(names: Sequence[str], header: Sequence[str], origin: str) -> dict[str, int]:
    """The positions of the columns of segments and filters."""
    remedy = "segment_by or input.filter names it."
    return {LABEL + name: find_column(name, header, origin, remedy) for name in names}


def _without_crosses(raw: RawColumn) -> RawColumn:
    """A printed form has XXX in the cells that cannot be filled in."""
    if raw.is_numeric:
        return raw
    return replace(raw, values=pc.replace_substring_regex(raw.strings(), "^[Xx]{2,}$", ""))


def texts(raws: Sequence[RawColumn]) -> pd.Series:
    """The columns end to end as text, which is empty where a cell is."""
    pieces = [raw.strings().fill_null("").to_numpy(zero_copy_only=False) for raw in raws]
    return pd.Series(np.concatenate(pieces), dtype=object)


class SmallTable:
    """The rows of data of all chunks. Each has a digit in the column `key`."""

    def __init__(self, name: str, source: Source, chunks: Sequence[Chunk], key: str) -> None:
        self.name = name
        self.source = source
        self.findings = Findings()
        self.chunks = [self._data_rows(chunk, key) for chunk in chunks]
        self.chunks = [chunk for chunk in self.chunks if len(chunk.table)]
        if not self.chunks:
            raise InputError(f"input.{name} holds no rows. Check its path or table.")
        first = self.chunks[0]
        self.columns: list[str] = first.table.column_names
        for chunk in self.chunks:
            if unshared := set(self.columns) ^ set(chunk.table.column_names):
                raise InputError(
                    f"Only one of {first.origin} and {chunk.origin} has '{min(unshared)}'. "
                    "Give all files the same columns."
                )

    def _data_rows(self, chunk: Chunk, key: str) -> Chunk:
        for finding in chunk.done:
            self.findings.add(finding.check, finding.count, examples=[finding.example])
        stray = find_stray_rows(chunk, [key])
        origin = [chunk.origin]
        self.findings.add("blank_rows", stray.blank.sum(), examples=origin)
        self.findings.add("title_rows", stray.header.sum(), examples=origin)
        self.findings.add("totals_rows", stray.labelled_total.sum(), examples=origin)
        return chunk.keep(~(stray.blank | stray.header | stray.labelled_total))

    def __len__(self) -> int:
        return sum(len(chunk.table) for chunk in self.chunks)

    def key(self, *names: str) -> tuple[str, ...]:
        """The place in the configuration of one of the source's keys."""
        return ("input", *self.name.split("."), *names)

    def keep(self, rows: np.ndarray) -> None:
        """Drop the rows that are not marked."""
        if not rows.any():
            raise InputError(f"input.{self.name} holds no rows. Check its path or table.")
        ends = np.cumsum([len(chunk.table) for chunk in self.chunks])
        kept = map(Chunk.keep, self.chunks, np.split(rows, ends[:-1]))
        self.chunks = [chunk for chunk in kept if len(chunk.table)]

    def text(self, name: str) -> pd.Series:
        """A column as text."""
        return texts(self.raw(name))

    def raw(self, name: str) -> list[RawColumn]:
        """A column of each chunk, under its own heading."""
        heading = name.removeprefix(WIDE).removeprefix(UNUSED)
        return [replace(chunk.column(name), name=heading) for chunk in self.chunks]

    def has(self, key: str) -> bool:
        """Whether it has one of our columns."""
        return any(name in self.columns for name in names_of(self.source, key))

    def place(self, name: str, row: int) -> str:
        """The file, column, row and value, to start a message."""
        for raw in self.raw(name):
            if row < len(raw.values):
                return raw.place(row)
            row -= len(raw.values)
        raise IndexError(row)

    def refuse(self, name: str, rows: np.ndarray, problem: str) -> None:
        """Stop if any row is marked."""
        if rows.any():
            raise InputError(f"{self.place(name, int(rows.argmax()))} {problem}")

    def read(
        self, raws: Sequence[RawColumn], reader: Callable[[RawColumn], Readings]
    ) -> np.ndarray:
        """The columns end to end, in the one reading that all of them allow."""
        found = [reader(raw) for raw in raws]
        reading = decide([readings.evidence for readings in found], self.name)
        return np.concatenate([readings.values[reading] for readings in found])

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        """An array [column, row], NaN where empty. The columns share their decimal mark."""
        raws = [_without_crosses(raw) for name in names for raw in self.raw(name)]
        values = self.read(raws, lambda raw: read_numbers(raw, self.source.decimal))
        return values.reshape(len(names), -1)

    def rough_numbers(self, names: Sequence[str]) -> np.ndarray:
        """An array [row, column] by which to judge rows. What is no number is NaN."""
        attempts = [try_numbers(raw) for name in names for raw in self.raw(name)]
        unreadable = {mark: sum(own[mark].unreadable.sum() for own in attempts) for mark in ".,"}
        likelier = min(unreadable, key=unreadable.__getitem__)
        mark = self.source.decimal or likelier
        pieces = [np.where(own[mark].unreadable, np.nan, own[mark].values) for own in attempts]
        return np.concatenate(pieces).reshape(len(names), -1).T

    def amounts(self, key: str) -> np.ndarray:
        """One of our columns. Where it is a sum, an empty cell is nothing unless all are empty."""
        parts = self.numbers(names_of(self.source, key))
        return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))

    def loss_ratios(self) -> np.ndarray:
        """The column `expected_loss_ratio`, or NaN throughout."""
        if not self.has("expected_loss_ratio"):
            return np.full(len(self), np.nan)
        (name,) = names_of(self.source, "expected_loss_ratio")
        (ratios,) = self.numbers([name])
        is_implausible = (ratios < 0) | (ratios > _HIGHEST_LOSS_RATIO)
        self.refuse(name, is_implausible, "is no loss ratio. Give it as a fraction, such as 0.65.")
        return ratios

    def labels(self) -> pd.DataFrame:
        """The columns of segments and filters, with a row for each row."""
        names = [name for name in self.columns if name.startswith(LABEL)]
        frames = []
        for chunk in self.chunks:
            columns = {name: chunk.column(name).text() for name in names}
            frames.append(pd.DataFrame(columns | {"row": np.zeros(len(chunk.table))}))
        return concat(frames).drop(columns="row")
