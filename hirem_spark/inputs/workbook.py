"""Excel workbooks."""

import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, time
from typing import Any

import numpy as np
import pyarrow as pa

from hirem_spark.config.schema import Source
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.headers import FIRST_COLUMN, TITLE_ROWS, Wanted, positions
from hirem_spark.inputs.raw import Chunk

MAX_UNPACKED_BYTES = 2**30
_MAX_ROWS = 2**20


def _value(cell: Any) -> Any:
    """Text, or a float where the cell is a fraction: as text, 1.234 could be read in two ways."""
    value = cell.value
    if isinstance(value, date):
        return value.isoformat()
    if isinstance(value, time):
        return "0"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return None if value is None else str(value).lower() if isinstance(value, bool) else str(value)
    if value != int(value):
        return value
    # An id shown as 00123 is stored as 123.
    return str(int(value)).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format or "") else 0)


def _column(values: list[Any]) -> pa.Array:
    fractions = any(isinstance(value, float) for value in values)
    if fractions and all(not isinstance(value, str) or re.fullmatch(r"-?\d+", value) for value in values):
        return pa.array([None if value is None else float(value) for value in values], pa.float64())
    # The exponent marks the point as a decimal one.
    return pa.array([f"{value:.10f}e0" if isinstance(value, float) else value for value in values], pa.string())


def _top(sheet: Any) -> list[list[str]]:
    # Some writers declare a size that is too small, and openpyxl would stop there.
    sheet.reset_dimensions()
    rows = itertools.islice(sheet.iter_rows(values_only=True), TITLE_ROWS)
    return [["" if value is None else str(value).strip() for value in row] for row in rows]


def _sheet(book: Any, path: str, source: Source, wanted: Wanted) -> Any:
    names = [sheet.title for sheet in book.worksheets]
    if source.sheet:
        if not (found := positions(source.sheet, names)):
            raise InputError(f"{path} has no sheet '{source.sheet}'. {suggest(source.sheet, names)}")
        return book.worksheets[found[0]]
    scores = [max(map(wanted.score, _top(sheet)), default=(0, 0)) for sheet in book.worksheets]
    best = [name for name, score in zip(names, scores, strict=True) if score[0] == max(scores)[0] and score[1]]
    if len(best) > 1:
        raise InputError(f"{path} has several sheets that could be meant: {', '.join(best)}. Name one with `sheet`.")
    return book[best[0] if best else names[0]]


def open_workbook(file: Any, path: str) -> Any:
    import openpyxl

    try:
        if (size := sum(entry.file_size for entry in zipfile.ZipFile(file).infolist())) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"{path} unpacks to {size / 2**30:.1f} GB; the limit for a workbook is 1 GB. Save it as CSV."
            )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return openpyxl.load_workbook(file, read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, SyntaxError, OSError):
        raise InputError(
            f"{path} is a zip archive, but not a whole xlsx workbook. Unpack it, or save it as xlsx or CSV."
        ) from None


def read_workbook(file: Any, path: str, source: Source, wanted: Wanted) -> Iterator[Chunk]:
    sheet = _sheet(open_workbook(file, path), path, source, wanted)
    origin, top = f"{path}, sheet '{sheet.title}'", _top(sheet)
    header = wanted.find_header(top, origin)
    columns = wanted.choose(top[header], origin) | {FIRST_COLUMN: 0}
    cells: dict[int, list[Any]] = {position: [] for position in columns.values()}
    for row in itertools.islice(sheet.iter_rows(min_row=header + 2, max_col=max(cells) + 1), _MAX_ROWS):
        for position, values in cells.items():
            values.append(_value(row[position]) if position < len(row) else None)
    table = pa.table({name: _column(cells[position]) for name, position in columns.items()})
    yield Chunk(table, origin, np.arange(len(table)) + header + 2, (("title_rows", header, origin),) * (header > 0))
