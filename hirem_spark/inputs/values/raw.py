"""Rows as a reader delivers them, and one column of them as text."""

import unicodedata
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.errors import InputError
from hirem_spark.frames import text_of

# What exports write for "no value". Text columns keep these as they are: NA may be a region.
NOTHING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n")
# White space, non-breaking and zero-width spaces, and the byte order mark.
_PADDING = " \t\r\n\u00a0\u202f\u200b\ufeff"
# Unicode has the full-width forms of ASCII in the same order, from U+FF01 on.
_NARROW = {0xFF01 + offset: ord("!") + offset for offset in range(ord("~") - ord("!") + 1)}
# Up to here, a float holds every whole number exactly.
_LARGEST_EXACT = 2.0**53
# The characters of a value that a message repeats: a judgement, to keep it to a line.
_MOST_SHOWN = 80
# The metadata of a table from a workbook in Excel's 1904 date system.
FROM_1904 = {b"date system": b"1904"}


@dataclass(frozen=True)
class ReaderFinding:
    """Something that a reader met in a file and dealt with, such as title rows that it skipped."""

    # One of `findings.CHECKS`.
    check: str
    count: int
    example: str


# What a reader did to a source's files.
Done = tuple[ReaderFinding, ...]


class Chunk(NamedTuple):
    """Some rows of a source, as a reader delivers them: the wanted columns, not yet parsed."""

    table: pa.Table
    origin: str
    # Each row's number in its file, where the reader knows it.
    rows: np.ndarray | None = None
    done: Done = ()

    def column(self, name: str) -> "RawColumn":
        """One of the chunk's columns."""
        from_1904 = self.table.schema.metadata == FROM_1904
        return RawColumn(self.table[name].combine_chunks(), name, self.origin, self.rows, from_1904)

    def keep(self, mask: np.ndarray) -> "Chunk":
        """The marked rows."""
        if mask.all():
            return self
        table = self.table.filter(pa.array(mask))
        rows = None if self.rows is None else self.rows[mask]
        return self._replace(table=table, rows=rows)


def reporting(done: Done, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
    """The same chunks, of which the first also says what was `done` before any was read."""
    for chunk in chunks:
        yield chunk._replace(done=(*done, *chunk.done))
        done = ()


def flags(values: pa.Array) -> np.ndarray:
    """Arrow's booleans as numpy's, with False for null."""
    return values.fill_null(False).to_numpy(zero_copy_only=False)


def is_nothing(text: pa.Array) -> np.ndarray:
    """Which values are empty, or a word for "no value"."""
    lower_case = pc.ascii_lower(text.fill_null(""))
    return flags(pc.is_in(lower_case, pa.array(NOTHING)))


def narrow(text: pa.Array) -> pa.Array:
    """The text with ordinary digits and signs in place of an East Asian keyboard's wide ones."""
    if not pc.any(pc.match_substring_regex(text, "[\uff10-\uff19]")).as_py():
        return text
    distinct = pc.unique(text).drop_null()
    narrowed = [written.translate(_NARROW) for written in distinct.to_pylist()]
    return pa.array(narrowed, text.type).take(pc.index_in(text, distinct))


def _integers_if_whole(floats: pa.Array) -> pa.Array:
    """Whole numbers read as floats must match the same ids or codes read as integers."""
    floats = pc.if_else(pc.is_nan(floats), None, floats)
    is_whole = pc.equal(pc.floor(floats), floats)
    is_exact = pc.less(pc.abs(floats), _LARGEST_EXACT)
    if pc.all(pc.and_(is_whole, is_exact)).as_py():
        return floats.cast(pa.int64())
    return floats


def _composed(strings: pa.Array) -> pa.Array:
    """The text with plain spaces, and with each accented letter as one character."""
    # Not Arrow's utf8_normalize: in older versions its NFC takes accents apart.
    distinct = pc.unique(strings).drop_null()
    composed = []
    for text in distinct.to_pylist():
        composed.append(unicodedata.normalize("NFC", text.replace("\u00a0", " ")))
    return pa.array(composed, strings.type).take(pc.index_in(strings, distinct))


def _categories(values: pa.Array) -> pd.Categorical:
    """Arrow's text or whole numbers as a text column, with sorted levels."""
    encoded = pc.dictionary_encode(values)
    levels = encoded.dictionary.cast(pa.string())
    order = pc.sort_indices(levels).to_numpy()
    # A missing value has the code -1, and so the extra element at the end.
    rank = np.full(len(order) + 1, -1)
    rank[order] = np.arange(len(order))
    codes = rank[encoded.indices.fill_null(-1).to_numpy()]
    return text_of(codes, levels.take(order).to_numpy(zero_copy_only=False))


@dataclass(frozen=True)
class RawColumn:
    """One column of a chunk as it was stored, with what a message needs to point at a value."""

    values: pa.Array
    name: str
    origin: str
    rows: np.ndarray | None = None
    # Whether Excel's serial numbers count from 1904, and not from 1900.
    from_1904: bool = False

    def place(self, row: int) -> str:
        """The file, column, row and value, to start a message."""
        value = self.values.slice(row, 1).cast(pa.string())[0].as_py()
        number = "" if self.rows is None else f", row {self.rows[row]}"
        shown = f"'{value[:_MOST_SHOWN]}'" if value else "an empty value"
        return f"{self.origin}, column '{self.name}'{number}: {shown}"

    def place_of_first(self, rows: np.ndarray) -> str:
        """The place of the first of the marked rows."""
        return self.place(int(rows.argmax()))

    def refuse(self, rows: np.ndarray, problem: str) -> None:
        """Stop if any row is marked."""
        if rows.any():
            raise InputError(f"{self.place_of_first(rows)} {problem}")

    @property
    def is_numeric(self) -> bool:
        """Whether the column was stored as numbers."""
        kind = self.values.type
        return pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)

    def strings(self) -> pa.Array:
        """Trimmed text, null where empty."""
        values = self.values
        if pa.types.is_floating(values.type):
            values = _integers_if_whole(values)
        try:
            text = values.cast(pa.string())
        except pa.ArrowException:
            raise InputError(
                f"{self.origin}, column '{self.name}' holds {values.type}, "
                "not text, numbers or dates. Convert it."
            ) from None
        if pa.types.is_decimal(values.type):
            text = pc.replace_substring_regex(text, r"\.0+$", "")
        text = pc.utf8_trim(text, _PADDING)
        return pc.if_else(pc.equal(text, ""), None, text)

    def text(self) -> pd.Categorical:
        """The column as categories, in which one id or code has one spelling."""
        values = self.values
        if values.type in (pa.float64(), pa.string(), pa.large_string()):
            # Values repeat, and each needs to be spelt only once.
            values = pc.dictionary_encode(values)
        if not pa.types.is_dictionary(values.type):
            return self._spelt()
        levels = RawColumn(values.dictionary, self.name, self.origin)._spelt()
        level_of_row = values.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return levels.take(level_of_row, allow_fill=True)

    def _spelt(self) -> pd.Categorical:
        if pa.types.is_integer(self.values.type):
            # They have one spelling already.
            return _categories(self.values)
        strings = self.strings()
        # pandas writes the id or code 12 as 12.0 once its column has had a gap.
        if pc.any(pc.ends_with(strings, ".0")).as_py():
            strings = pc.replace_substring_regex(strings, r"^(\d+)\.0$", r"\1")
        if not pc.all(pc.string_is_ascii(strings)).as_py():
            strings = _composed(strings)
        return _categories(strings)

    def is_empty(self) -> np.ndarray:
        """Which rows are null, NaN or blank."""
        values = self.values
        if pa.types.is_string(values.type) or pa.types.is_large_string(values.type):
            values = self.strings()
        return flags(values.is_null(nan_is_null=True))
