"""Excel workbooks."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from datetime import date, time
from typing import Any

import numpy as np
import pyarrow as pa

from hirem_spark.config.source import Source
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.files.headers import FIRST_COLUMN, TITLE_ROWS, Wanted, positions
from hirem_spark.inputs.files.timestamps import refuse_time_zone
from hirem_spark.inputs.values.raw import FROM_1904, Chunk, ReaderFinding

# A judgement, which guards against a small archive that unpacks to more than the memory.
MAX_UNPACKED_BYTES = 2**30
# Excel's own limit.
_MAX_ROWS = 2**20
# ISO/IEC 29500 Strict names its parts under this address, which openpyxl does not know.
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml"
# How a stored 0 is read, as a number and as a date.
_ZEROS = (0, time())


class UnworkedFormulaError(InputError):
    """A cell that is needed holds a formula whose result was never stored."""


def _value(cell: Any) -> str | float | None:
    """Text, or a float where the cell is a fraction: as text, 1.234 could be read in two ways."""
    value = cell.value
    if value is None:
        return None
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, time):
        return "0"
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, int | float):
        return str(value)
    if value != int(value):
        return value
    digits = str(int(value))
    # An id shown as 00123 is stored as 123.
    if re.fullmatch("0+", cell.number_format or ""):
        return digits.zfill(len(cell.number_format))
    return digits


def _column(values: list[Any]) -> pa.Array:
    """Floats if the column has fractions and only numbers. Else text."""
    has_fractions = any(isinstance(value, float) for value in values)
    texts = (value for value in values if isinstance(value, str))
    if has_fractions and all(re.fullmatch(r"-?\d+", text) for text in texts):
        numbers = [None if value is None else float(value) for value in values]
        return pa.array(numbers, pa.float64())
    # The exponent marks the point as a decimal one.
    written = [f"{value:.10f}e0" if isinstance(value, float) else value for value in values]
    return pa.array(written, pa.string())


def _top(sheet: Any) -> list[list[str]]:
    """The sheet's first rows as text, among which is the header."""
    # Some writers declare a size that is too small, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows = []
    for row in itertools.islice(sheet.iter_rows(values_only=True), TITLE_ROWS):
        rows.append(["" if value is None else str(value).strip() for value in row])
    return rows


def _sheet(book: Any, path: str, source: Source, wanted: Wanted) -> Any:
    """The sheet that the source names, or else the one with the most wanted columns."""
    names = [sheet.title for sheet in book.worksheets]
    if source.sheet:
        found = positions(source.sheet, names)
        if not found:
            raise InputError(
                f"{path} has no sheet '{source.sheet}'. {suggest(source.sheet, names)}"
            )
        return book.worksheets[found[0]]

    scores = {sheet.title: wanted.best_score(_top(sheet)) for sheet in book.worksheets}
    most_names = max(scores.values()).wanted_names
    best = []
    for name, score in scores.items():
        if score.wanted_names == most_names and score.words:
            best.append(name)
    if len(best) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant: {', '.join(best)}. "
            "Name one with `sheet`."
        )
    return book[best[0] if best else names[0]]


def _refuse_unreadable(archive: zipfile.ZipFile, path: str) -> None:
    size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} unpacks to {size / 2**30:.1f} GB; the limit for a workbook is 1 GB. "
            "Save it as CSV."
        )
    if _STRICT_NAMESPACE in archive.read("_rels/.rels"):
        raise InputError(
            f"{path} is a Strict Open XML workbook, which cannot be read. "
            "Save it as 'Excel Workbook (*.xlsx)' or CSV."
        )


def open_workbook(file: Any, path: str, formulas: bool = False) -> Any:
    """Its cells have their stored values or, with `formulas`, what was typed."""
    import openpyxl

    try:
        _refuse_unreadable(zipfile.ZipFile(file), path)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=not formulas)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError, TypeError, ValueError):
        book = None
    if book is None or not book.worksheets:
        raise InputError(
            f"{path} is a zip archive, but not a whole xlsx workbook. "
            "Unpack it, or save it as xlsx or CSV."
        )
    return book


def _has_part_with(archive: zipfile.ZipFile, folder: str, pattern: bytes) -> bool:
    parts = [name for name in archive.namelist() if name.startswith(folder)]
    return any(re.search(pattern, archive.read(name)) for name in parts)


def _adds_up_its_column(cell: Any) -> bool:
    """The formula of a totals row, whose value is not needed."""
    own = rf"\$?{cell.column_letter}\$?\d+"
    return re.fullmatch(rf"(?i)=(SUM\(|SUBTOTAL\(\d+,){own}:{own}\)", str(cell.value)) is not None


def _refuse_unworked_formulas(
    file: Any, path: str, sheet: Any, first_row: int, columns: Sequence[int]
) -> None:
    """Stop on a formula that was never worked out, which would read as empty.

    A program that writes a workbook stores no result with a formula, or 0.
    """
    archive = zipfile.ZipFile(file)
    if not _has_part_with(archive, "xl/worksheets/", rb"<(\w+:)?f[ >/]"):
        return
    # Excel takes this request out once it has worked the formulas out.
    never_calculated = _has_part_with(archive, "xl/workbook.xml", rb'fullCalcOnLoad="(1|true)"')
    typed = open_workbook(file, path, formulas=True)[sheet.title]
    typed.reset_dimensions()
    area = {"min_row": first_row, "max_col": max(columns) + 1}
    unworked = []
    zeros = []
    for formulas, values in zip(typed.iter_rows(**area), sheet.iter_rows(**area), strict=True):
        for position in columns:
            if formulas[position].data_type != "f" or _adds_up_its_column(formulas[position]):
                continue
            stored = values[position]
            # A formula that gave empty text has the type `str`.
            if stored.value is None and stored.data_type != "str":
                unworked.append(formulas[position].coordinate)
            elif stored.value in _ZEROS:
                zeros.append(formulas[position].coordinate)
            else:
                never_calculated = False
    cells = unworked
    if not unworked and never_calculated:
        cells = zeros
    if cells:
        raise UnworkedFormulaError(
            f"{path}, sheet '{sheet.title}': cell {cells[0]} holds a formula with no stored "
            f"value, as do {len(cells) - 1:,} more. Open the workbook in Excel and save it."
        )


def _read_columns(sheet: Any, first_row: int, columns: dict[str, int]) -> pa.Table:
    """The columns at these positions, from the given row down."""
    cells: dict[int, list[Any]] = {position: [] for position in columns.values()}
    rows = sheet.iter_rows(min_row=first_row, max_col=max(cells) + 1)
    for row in itertools.islice(rows, _MAX_ROWS):
        for position, values in cells.items():
            values.append(_value(row[position]) if position < len(row) else None)
    return pa.table({name: _column(cells[position]) for name, position in columns.items()})


def read_workbook(file: Any, path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    """The wanted columns of a workbook's sheet, as one chunk."""
    refuse_time_zone(source, path)
    book = open_workbook(file, path)
    sheet = _sheet(book, path, source, wanted)
    origin = f"{path}, sheet '{sheet.title}'"
    top = _top(sheet)
    title_rows = wanted.find_header(top, origin)
    # Excel counts from 1, and the data start below the header.
    first_row = title_rows + 2
    chosen = wanted.choose(top[title_rows], origin)
    if chosen:
        _refuse_unworked_formulas(file, path, sheet, first_row, sorted(set(chosen.values())))

    table = _read_columns(sheet, first_row, chosen | {FIRST_COLUMN: 0})
    if book.epoch.year == 1904:
        # Only the parser knows which numbers without a date's format are dates.
        table = table.replace_schema_metadata(FROM_1904)
    done = []
    if title_rows:
        done.append(ReaderFinding("title_rows", title_rows, origin))
    yield Chunk(table, origin, np.arange(len(table)) + first_row, tuple(done))
