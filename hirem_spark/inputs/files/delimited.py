"""CSV and TSV files, in the encodings and layouts that Excel and claims systems save."""

import csv
import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.encodings import Encoding, find_encoding, sample_lines
from hirem_spark.inputs.files.headers import FIRST_COLUMN, TITLE_ROWS, TOP_LINES, Wanted
from hirem_spark.inputs.files.timestamps import refuse_time_zone
from hirem_spark.inputs.values.raw import Chunk, Done, ReaderFinding, reporting

# How many characters are parsed at once: a judgement, which bounds the memory taken.
BLOCK_SIZE = 2**25
# The label of a totals row, in several languages.
TOTAL = r"(?i)\b(sub-?)?(totals?|totale|totaal|totaux|sum|summe|somme|gesamt\w*|ergebnis)\b"
_DELIMITERS = (",", ";", "\t", "|")
# Some DOS programs end a file with this.
_END_OF_FILE = "\x1a"
# Larger than any block, so that Arrow parses each in one piece.
_ARROW_BLOCK_BYTES = 2**30
_QUOTE_REMEDY = "Close it, or double a quote that is part of the value."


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
    delimiter: str
    # The number of values on a row.
    width: int
    columns: dict[str, int]
    # The lines through the header, and how many rows they make.
    lines: int
    rows: int

    @classmethod
    def sniff(cls, text: str, path: str, source: Source, wanted: Wanted) -> "Layout":
        """From the file's first lines. The delimiter is the one that gives the best header."""
        refuse_time_zone(source, path)
        text = text.removeprefix("\ufeff")
        if "\0" in text:
            raise InputError(f"{path} is not a CSV, xlsx or Parquet file. Save it as one of those.")

        delimiters = [source.delimiter] if source.delimiter else _DELIMITERS
        tries = [_TopRows.read(text, delimiter) for delimiter in delimiters]
        top = max(tries, key=lambda attempt: wanted.best_score(attempt.rows))
        header_row = wanted.find_header(top.rows, path)
        header = top.rows[header_row]
        width = len(header)
        if _is_padded(header, top.rows[header_row + 1 :]):
            width += 1
        return cls(
            path=path,
            delimiter=top.delimiter,
            width=width,
            columns=wanted.choose(header, path) | {FIRST_COLUMN: 0},
            lines=top.last_lines[header_row],
            rows=header_row + 1,
        )

    @property
    def done(self) -> Done:
        """The titles that are skipped, if there are any."""
        return (ReaderFinding("title_rows", self.rows - 1, self.path),) if self.rows > 1 else ()

    def parse(self, block: str, first_row: int | None, remedy: str = _QUOTE_REMEDY) -> ParsedBlock:
        """A block of whole rows as text columns, so that ids keep their zeros.

        `remedy` is for a quote that is not closed.
        """
        block = block.rstrip(_END_OF_FILE)
        self._refuse_open_quote(block, remedy)
        odd_rows: list[Any] = []
        table = self._read_columns(block, odd_rows)

        done = []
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

    def _open_quote(self, text: str, end: int) -> int | None:
        """Where the first value starts whose quote is not closed before `end`.

        Only a quote at the start of a value opens it. The one in `3" pipe` is text.
        """
        if '"' not in text:
            return None
        breaks = rf"\r\n{re.escape(self.delimiter)}"
        within_a_value = rf'(?<=[^{breaks}])"'
        on_one_line = rf'"[^"\r\n]*+(?:""[^"\r\n]*+)*+"(?=[ {breaks}]|$)'
        sound = re.compile(rf'(?:[^"]++|{within_a_value}|{on_one_line})*+')
        on_several_lines = re.compile(rf'"[^"]*+(?:""[^"]*+)*+"(?=[ {breaks}]|$)')
        position = 0
        while (found := sound.match(text, position, end)) and found.end() < end:
            value = on_several_lines.match(text, found.end(), end)
            if not value or self._holds_rows(value[0]):
                return found.end()
            position = value.end()
        return None

    def _holds_rows(self, value: str) -> bool:
        """Whether a value with line breaks is really the rows between two stray quotes.

        It then has a row's delimiters for each line break. In prose, a space follows them.
        """
        line_breaks = len(re.findall(r"[\r\n]+", value))
        delimiters = value.count(self.delimiter) - value.count(self.delimiter + " ")
        return delimiters >= max(self.width - 1, 1) * line_breaks

    def _refuse_open_quote(self, block: str, remedy: str) -> None:
        """Stop on a value whose quote never closes, which would swallow the rows after it."""
        start = self._open_quote(block, len(block))
        if start is not None:
            shown = block[start : start + 60].splitlines()[0]
            raise InputError(
                f"{self.path}: the quote that starts {shown!r} is not closed. {remedy}"
            )

    def end_of_last_row(self, text: str) -> int:
        """The position after the last line break outside quotes, or 0 if there is none."""
        before: int | None = len(text)
        end = 0
        while before is not None:
            end = text.rfind("\n", 0, before) + 1 or text.rfind("\r", 0, before) + 1
            before = self._open_quote(text, end)
        return end


def _blocks(text: io.TextIOWrapper, held: str, layout: Layout) -> Iterator[str]:
    """What is `held` and the rest of the text, in whole rows."""
    held += text.read(BLOCK_SIZE)
    while following := text.read(BLOCK_SIZE):
        # No row is as long as a block, so without an end the block is refused as it stands.
        end = layout.end_of_last_row(held) or len(held)
        yield held[:end]
        held = held[end:] + following
    yield held


def _chunks(blocks: Iterator[str], layout: Layout) -> Iterator[Chunk]:
    row = layout.rows + 1
    for block in blocks:
        chunk, count = layout.parse(block, row)
        yield chunk
        row += count


def read_delimited(file: Any, path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    """The wanted columns of a delimited file, a block at a time."""
    if source.encoding:
        encoding = Encoding(source.encoding)
    else:
        encoding = find_encoding(sample_lines(file), path)
        file.seek(0)
    try:
        with io.TextIOWrapper(file, encoding.name, newline="") as text:
            top = list(itertools.islice(text, TOP_LINES))
            layout = Layout.sniff("".join(top), path, source, wanted)
            blocks = _blocks(text, "".join(top[layout.lines :]), layout)
            yield from reporting((*encoding.done, *layout.done), _chunks(blocks, layout))
    except UnicodeError as error:
        raise encoding.error(error, path) from None
