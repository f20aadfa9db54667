"""Rows of an export that are not data: blank ones, repeats of the header, and totals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.files.delimited import TOTAL
from hirem_spark.inputs.files.headers import plain
from hirem_spark.inputs.values.raw import Chunk, RawColumn, flags


@dataclass(frozen=True)
class StrayRows:
    """Marks on the rows of a chunk."""

    blank: np.ndarray
    header: np.ndarray
    # Rows with no id and no date. They are totals if they say so, or if their amount shows it.
    keyless: np.ndarray
    labelled_total: np.ndarray


def _lacks_date(dates: RawColumn) -> np.ndarray:
    """Every row of data has a digit in its last key column, which is a date or a period."""
    if dates.is_numeric or pa.types.is_temporal(dates.values.type):
        return dates.is_empty()
    return ~flags(pc.match_substring_regex(dates.strings(), r"\d"))


def find_stray_rows(chunk: Chunk, keys: Sequence[str]) -> StrayRows:
    """Mark the rows that are not data.

    `keys` are the id and date columns. A totals row has nothing in them but, perhaps, its label.
    """
    rows = len(chunk.table)
    stray = StrayRows(
        blank=np.zeros(rows, bool),
        header=np.zeros(rows, bool),
        keyless=np.zeros(rows, bool),
        labelled_total=np.zeros(rows, bool),
    )
    date_column = keys[-1]
    suspects = np.flatnonzero(_lacks_date(chunk.column(date_column)))
    if not len(suspects):
        return stray
    suspect_rows = Chunk(chunk.table.take(pa.array(suspects)), chunk.origin)

    blank = np.ones(len(suspects), bool)
    has_no_key = np.ones(len(suspects), bool)
    has_label = np.zeros(len(suspects), bool)
    for name in chunk.table.column_names:
        text = suspect_rows.column(name).strings().fill_null("")
        empty = flags(pc.equal(text, ""))
        says_total = flags(pc.match_substring_regex(text, TOTAL))
        blank &= empty
        has_label |= says_total
        if name in keys:
            has_no_key &= empty | says_total
        if name == date_column:
            stray.header[suspects] = [plain(cell) == plain(name) for cell in text.to_pylist()]

    keyless = has_no_key & ~blank
    stray.blank[suspects] = blank
    stray.keyless[suspects] = keyless
    stray.labelled_total[suspects] = keyless & has_label
    return stray
