"""CSV and TSV files, in the encodings and layouts that Excel and claims systems save."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hirem_spark.config.input import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.headers import FIRST_COLUMN, TITLE_ROWS, Wanted
from hirem_spark.inputs.files.timestamps import refuse_time_zone
from hirem_spark.inputs.values.raw import Chunk, ReaderFinding

# How much of a file is searched for its layout, and how much is parsed at once. Both are
# judgements: the first holds the titles and a wide header, and the second bounds the memory taken.
HEAD_BYTES = 2**20
BLOCK_BYTES = 2**25
# The label of a totals row, in several languages.
TOTAL = r"(?i)\b(sub-?)?(totals?|totale|totaal|totaux|sum|summe|somme|gesamt\w*|ergebnis)\b"
_DELIMITERS = (",", ";", "\t", "|")
# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# How many bytes show whether a file without a mark is UTF-16: a judgement, about one header.
_SAMPLE_BYTES = 200
# An accented Latin letter in UTF-8. Windows-1252 text has a few such pairs only by chance, so a
# file with more is damaged UTF-8. The number is a judgement.
_UTF8_LETTER = rb"[\xc2\xc3][\x80-\xbf]"
_MOST_BY_CHANCE = 3
# Some DOS programs end a file with this.
_END_OF_FILE = b"\x1a"
# Larger than any block, so that Arrow parses each in one piece.
_ARROW_BLOCK_BYTES = 2**30


def wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, which cannot be cut into lines before they are decoded. Else None."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # In UTF-16, every other byte of Latin text is zero.
    sample = head[:_SAMPLE_BYTES]
    even_zeros = sample[0::2].count(0)
    odd_zeros = sample[1::2].count(0)
    if even_zeros + odd_zeros < len(sample) / 4 + 1:
        return None
    return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"


@dataclass(frozen=True)
class _Decoded:
    """Text, and the code page if one had to be assumed."""

    text: str
    assumed: str | None = None


def _decode(block: bytes, encoding: str | None, path: str) -> _Decoded:
    """In the given encoding. With none, as UTF-8 or else as Windows-1252."""
    try:
        return _Decoded(block.decode(encoding or "utf-8"))
    except UnicodeDecodeError as error:
        # The message shows a few words around the byte.
        start = max(error.start - 30, 0)
        near = block[start : error.end + 10].decode("ascii", "replace")
    utf8_letters = re.findall(_UTF8_LETTER, block[:HEAD_BYTES])
    if not encoding and len(utf8_letters) <= _MOST_BY_CHANCE:
        with suppress(UnicodeDecodeError):
            return _Decoded(block.decode("cp1252"), assumed="cp1252")
    raise InputError(
        f"{path} is not {encoding or 'UTF-8'} text near {near!r}. "
        "Set `encoding`, or save it as 'CSV UTF-8'."
    )


@dataclass(frozen=True)
class _TopRows:
    """A file's first rows, if its delimiter is this one."""

    delimiter: str
    rows: list[list[str]]
    # The line on which each row ends. A quoted value may hold line breaks.
    last_lines: list[int]

    @classmethod
    def read(cls, text: str, delimiter: str) -> "_TopRows":
        reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
        rows = []
        last_lines = []
        try:
            for row in itertools.islice(reader, TITLE_ROWS):
                rows.append([cell.strip() for cell in row])
                last_lines.append(reader.line_num)
        except csv.Error:
            return cls(delimiter, [], [])
        return cls(delimiter, rows, last_lines)


def _is_padded(header: list[str], below: list[list[str]]) -> bool:
    """Whether every row but the header ends with a delimiter, as some systems write them."""
    filled = [row for row in below if any(row)]
    if not filled:
        return False
    first = filled[0]
    if len(first) != len(header) + 1 or first[-1]:
        return False
    # The last row may have been cut short.
    return not any(row[-1] for row in below[:-1] if row)


class ParsedBlock(NamedTuple):
    """A block's chunk, and how many rows the block had, those that were skipped included."""

    chunk: Chunk
    rows: int


@dataclass(frozen=True)
class Layout:
    """How a delimited file is written, and where its wanted columns are."""

    path: str
    encoding: str | None
    delimiter: str
    # The number of values on a row.
    width: int
    columns: dict[str, int]
    # The lines through the header, and how many rows they make.
    lines: int
    rows: int

    @classmethod
    def sniff(
        cls, head: bytes, path: str, source: Source, wanted: Wanted, encoding: str | None
    ) -> "Layout":
        """From the file's first bytes. The delimiter is the one that gives the best header."""
        refuse_time_zone(source, path)
        # A row may take more than one line.
        first_lines = head.splitlines(keepends=True)[: 2 * TITLE_ROWS]
        text = _decode(b"".join(first_lines), encoding, path).text
        text = text.removeprefix("\ufeff")
        if "\0" in text:
            raise InputError(f"{path} is not a CSV, xlsx or Parquet file. Save it as one of those.")

        delimiters = [source.delimiter] if source.delimiter else _DELIMITERS
        tries = [_TopRows.read(text, delimiter) for delimiter in delimiters]
        top = max(tries, key=lambda one: wanted.best_score(one.rows))
        header_row = wanted.find_header(top.rows, path)
        header = top.rows[header_row]
        width = len(header)
        if _is_padded(header, top.rows[header_row + 1 :]):
            width += 1
        return cls(
            path=path,
            encoding=encoding,
            delimiter=top.delimiter,
            width=width,
            columns=wanted.choose(header, path) | {FIRST_COLUMN: 0},
            lines=top.last_lines[header_row],
            rows=header_row + 1,
        )

    def parse(self, block: bytes, first_row: int | None) -> ParsedBlock:
        """A block of whole rows as text columns, so that ids keep their zeros."""
        decoded = _decode(block.rstrip(_END_OF_FILE), self.encoding, self.path)
        odd_rows: list[Any] = []
        table = self._read_columns(decoded.text, odd_rows)

        done = []
        if decoded.assumed:
            done.append(ReaderFinding("code_page", 1, f"{self.path}: {decoded.assumed}"))
        for row in odd_rows:
            if row.text.strip(f'" \t{self.delimiter}'):
                self._refuse_unless_total(row, first_row)
                done.append(ReaderFinding("totals_rows", 1, f"{self.path}: {row.text[:60]}"))

        count = len(table) + len(odd_rows)
        numbers = None
        if first_row is not None:
            skipped = [row.number - 1 for row in odd_rows]
            numbers = np.delete(np.arange(count), skipped) + first_row
        return ParsedBlock(Chunk(table, self.path, numbers, tuple(done)), count)

    def _read_columns(self, text: str, odd_rows: list[Any]) -> pa.Table:
        """The wanted columns. Rows with another number of values are added to `odd_rows`."""

        def set_aside(row: Any) -> str:
            odd_rows.append(row)
            return "skip"

        names = [str(position) for position in range(self.width)]
        used = sorted({str(position) for position in self.columns.values()})
        table = pyarrow.csv.read_csv(
            pa.BufferReader(text.encode() or b"\n"),
            pyarrow.csv.ReadOptions(
                column_names=names, use_threads=False, block_size=_ARROW_BLOCK_BYTES
            ),
            pyarrow.csv.ParseOptions(
                delimiter=self.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pa.string()), include_columns=used
            ),
        )
        return pa.table({name: table[str(position)] for name, position in self.columns.items()})

    def _refuse_unless_total(self, row: Any, first_row: int | None) -> None:
        """Stop on a row with another number of values, unless it is a short totals row."""
        label = row.text.split(self.delimiter)[0]
        if re.search(TOTAL, label) and row.actual_columns < self.width:
            return
        number = "" if first_row is None else f", row {first_row + row.number - 1}"
        raise InputError(
            f"{self.path}{number}: '{row.text[:100]}' has {row.actual_columns} values where the "
            f"header has {self.width}. Put quotes around values that hold {self.delimiter!r}, "
            "or complete or remove the row."
        )


def refuse_open_quote(block: bytes, delimiter: str, path: str, remedy: str) -> None:
    """Stop on a value whose quote never closes, which would swallow the rows after it."""
    if b'"' not in block:
        return
    mark = re.escape(delimiter.encode())
    start_of_value = rb"(?:^|(?<=[\r\n%s]))" % mark
    quoted_value = rb'"[^"]*+(?:""[^"]*+)*+"(?=[ \r\n%s]|$)' % mark
    rest = re.sub(start_of_value + quoted_value, b"x", block)
    if found := re.search(start_of_value + rb'"[^\r\n]{0,60}', rest):
        shown = found[0].decode(errors="replace")
        raise InputError(f"{path}: the quote that starts {shown!r} is not closed. {remedy}")


def _blocks(file: Any, head: bytes, wide: str | None, path: str) -> Iterator[bytes]:
    """Whole rows at a time; UTF-8 if the file was in a wide encoding."""
    decoder = codecs.getincrementaldecoder(wide)() if wide else None
    held = b""
    piece = head + file.read(BLOCK_BYTES)
    while piece:
        following = file.read(BLOCK_BYTES)
        is_last = not following
        try:
            held += decoder.decode(piece, is_last).encode() if decoder else piece
        except UnicodeError:
            raise InputError(
                f"{path} is not whole {wide} text. Save it again as 'CSV UTF-8'."
            ) from None
        if is_last:
            yield held
        elif end := _end_of_last_row(held):
            yield held[:end]
            held = held[end:]
        piece = following


def _end_of_last_row(text: bytes) -> int:
    """The position after the last line break. 0 if there is none, or if it is within quotes."""
    end = text.rfind(b"\n") + 1
    if not end:
        end = text.rfind(b"\r") + 1
    within_quotes = text.count(b'"', 0, end) % 2 == 1
    return 0 if within_quotes else end


def read_delimited(file: Any, path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    """The wanted columns of a delimited file, a block at a time."""
    head = file.read(HEAD_BYTES)
    wide = wide_encoding(head)
    encoding = "utf-8" if wide or head.startswith(codecs.BOM_UTF8) else source.encoding
    blocks = _blocks(file, head, wide, path)
    first = next(blocks, b"")
    top = first[:HEAD_BYTES]
    layout = Layout.sniff(top, path, source, wanted, encoding)
    through_header = top.splitlines(keepends=True)[: layout.lines]
    start_of_data = sum(map(len, through_header))

    # The first chunk reports the titles.
    titles = []
    if layout.rows > 1:
        titles.append(ReaderFinding("title_rows", layout.rows - 1, path))
    row = layout.rows + 1
    remedy = "Close it, or double a quote that is part of the value."
    for block in itertools.chain([first[start_of_data:]], blocks):
        refuse_open_quote(block, layout.delimiter, path, remedy)
        chunk, count = layout.parse(block, row)
        yield chunk._replace(done=(*chunk.done, *titles))
        row += count
        titles = []
