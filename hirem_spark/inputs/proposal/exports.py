"""A file, folder or sheet that the user has passed, with enough of its rows to judge it by."""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError
from hirem_spark.frames import column, concat, hash_bare_ids, take
from hirem_spark.inputs.files.delimited import TOTAL
from hirem_spark.inputs.files.formats import PARQUET_MAGIC, WORKBOOK_MAGIC, find_files, read_path
from hirem_spark.inputs.files.headers import FIRST_COLUMN, Wanted, everything
from hirem_spark.inputs.files.workbook import UnworkedFormulaError, open_workbook
from hirem_spark.inputs.proposal.fields import Field
from hirem_spark.inputs.values.raw import Chunk

# More rows would not change a judgement, and would strain a laptop.
MOST_ROWS = 1_000_000
ONE_TABLE = (
    "The parts of one source must be files with the same column names: put them in a folder, and "
    "pass that."
)
_EVERYTHING = everything()
_TOTALS_LABEL = f"(?i)(grand )?{TOTAL.removeprefix('(?i)')}"


@dataclass(eq=False)
class Export:
    """`rows` counts all that the export has, while its fields may hold only some."""

    path: str
    sheet: str | None
    fields: list[Field]
    rows: int
    stored_as_numbers: set[str] = dataclasses.field(default_factory=set)

    def __str__(self) -> str:
        return f"{self.path}, sheet '{self.sheet}'" if self.sheet else self.path

    def __getitem__(self, name: str) -> Field:
        return next(field for field in self.fields if field.name == name)

    @cached_property
    def dates(self) -> list[Field]:
        """The columns of dates. Beside sure ones, a number must be a year or named as a date."""
        sure = [field for field in self.fields if field.is_surely_a_date]
        possible = [field for field in self.fields if field.is_plausible_date and field not in sure]
        possible = [
            field
            for field in possible
            if not field.suggests("identifier") and not field.suggests("claim_id")
        ]
        if sure:
            possible = [field for field in possible if field.is_year or field.suggests("date")]
        return [field for field in self.fields if field in sure or field in possible]

    def describe_columns(self) -> str:
        dates = ", ".join(field.name for field in self.dates) or "none"
        others = ", ".join(field.name for field in self.fields if field not in self.dates) or "none"
        return f"Its columns of dates: {dates}. Its others: {others}."


def _data_rows(chunk: Chunk) -> pd.DataFrame:
    """As text, without blank rows, totals and repeats of the header."""
    names = [name for name in chunk.table.column_names if name != FIRST_COLUMN]
    rows = pd.DataFrame({name: chunk.column(name).text() for name in names})
    filled = rows.notna().sum(axis=1).to_numpy()
    says_total = np.zeros(len(rows), bool)
    own_names = np.zeros(len(rows), int)
    for name in names:
        text = column(rows, name)
        says_total |= np.append(text.categories.str.match(_TOTALS_LABEL), False)[text.codes]
        own_names += np.asarray(text == name)
    is_total = says_total & (filled < len(names))
    return take(rows, np.flatnonzero((filled > 1) & ~is_total & (own_names < len(names))))


def _starts_with(path: str, magic: bytes) -> bool:
    try:
        with open(path, "rb") as file:
            return file.read(len(magic)) == magic
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check its permissions.") from None


def _chunks(path: str, sheet: str | None, wanted: Wanted = _EVERYTHING) -> Iterator[Chunk]:
    for file in find_files(path):
        # Any zone will do to tell columns apart. If it matters, the trial of the configuration says
        # so.
        zone = "UTC" if _starts_with(file, PARQUET_MAGIC) else None
        source = Source(path=path, sheet=sheet, time_zone=zone)
        yield from read_path(file, source, wanted)


def _fields(pieces: Sequence[pd.DataFrame], stored_as_numbers: set[str]) -> list[Field]:
    shared = [name for name in pieces[0] if all(name in piece for piece in pieces)]
    rows = concat([piece[shared] for piece in pieces])
    alone = [Field(name, column(rows, name), name in stored_as_numbers) for name in shared]
    # One system wrote the whole file, so a column that shows its date order or decimal mark speaks
    # for the others.
    dates = [field.as_dates for field in alone if field.is_surely_a_date]
    amounts = [
        field.as_numbers for field in alone if field.has_decimals and not field.stored_as_number
    ]
    shown = {
        reading.ways[0] for reading in (*dates, *amounts) if reading and len(reading.ways) == 1
    }
    return [
        Field(field.name, field.text, field.stored_as_number, sorted(shown))
        if shown and _is_ambiguous(field)
        else field
        for field in alone
    ]


def _is_ambiguous(field: Field) -> bool:
    return any(reading and reading.is_ambiguous for reading in (field.as_dates, field.as_numbers))


def _read(path: str, sheet: str | None, wanted: Wanted) -> Export:
    """The first rows, and the number of all."""
    pieces = []
    stored_as_numbers = set()
    rows = 0
    for chunk in _chunks(path, sheet, wanted):
        if rows < MOST_ROWS:
            pieces.append(_data_rows(chunk))
            stored_as_numbers |= {name for name in pieces[-1] if chunk.column(name).is_numeric}
        rows += len(chunk.table)
    if not sum(map(len, pieces)):
        raise InputError(f"{path} has no rows to learn from. Pass a file with claims in it.")
    return Export(path, sheet, _fields(pieces, stored_as_numbers), rows, stored_as_numbers)


def read_exports(path: str, wanted: Wanted = _EVERYTHING) -> list[Export]:
    """One for a file or folder, and one for each sheet of a workbook that holds a table.

    `wanted` tells the header from the titles above it.
    """
    first = find_files(path)[0]
    sheets = []
    if _starts_with(first, WORKBOOK_MAGIC):
        with open(first, "rb") as file:
            sheets = [sheet.title for sheet in open_workbook(file, first).worksheets]
    if len(sheets) < 2:
        return [_read(path, None, wanted)]
    exports = []
    problems = []
    for sheet in sheets:
        try:
            exports.append(_read(path, sheet, wanted))
        except UnworkedFormulaError:
            raise
        except InputError as problem:
            problems.append(problem)
    if not exports:
        raise problems[0]
    return exports


def whole_claims(export: Export, claim_id: str, one_in: int) -> Export:
    """The export with all the rows of one claim in `one_in`. Every export gives the same claims."""
    pieces = []
    for chunk in _chunks(export.path, export.sheet):
        rows = _data_rows(chunk)
        ids = column(rows, claim_id)
        hashes = hash_bare_ids(ids)
        is_drawn = np.append(hashes % np.uint64(one_in) == 0, False)[ids.codes]
        pieces.append(take(rows, np.flatnonzero(is_drawn)))
    fields = _fields(pieces, export.stored_as_numbers)
    return Export(export.path, export.sheet, fields, export.rows, export.stored_as_numbers)
