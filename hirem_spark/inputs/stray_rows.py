"""Rows of an export that are not data: blank ones, repeats of the header, and totals."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.inputs.delimited import TOTAL
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.headers import FIRST_COLUMN, plain
from hirem_spark.inputs.raw import Chunk, flags


def without_stray_rows(chunk: Chunk, keys: Sequence[str], findings: Findings) -> tuple[Chunk, np.ndarray, np.ndarray]:
    """The chunk without blank and header rows; which of the rest are totals; and which of those say so.

    `keys` are the id and date columns. A totals row has nothing in them but, perhaps, its label.
    """
    if FIRST_COLUMN not in chunk.table.column_names:
        none = np.zeros(len(chunk.table), bool)
        return chunk, none, none
    # Every row of data has a digit in its last key column, which is a date or a period.
    suspects = np.flatnonzero(~flags(pc.match_substring_regex(chunk.column(keys[-1]).strings(), r"\d")))
    some = Chunk(chunk.table.take(pa.array(suspects)), chunk.origin)
    cells = {name: some.column(name).strings().fill_null("") for name in some.table.column_names}
    empty = {name: flags(pc.equal(text, "")) for name, text in cells.items()}
    labels = {name: flags(pc.match_substring_regex(text, TOTAL)) for name, text in cells.items()}
    blank = np.logical_and.reduce(list(empty.values()))
    header = np.array([plain(text) == plain(keys[-1]) for text in cells[keys[-1]].to_pylist()], bool)
    total = ~blank & np.logical_and.reduce([empty[name] | labels[name] for name in keys])
    findings.add("blank_rows", blank.sum() if len(chunk.table) > 1 else 0, examples=[chunk.origin])
    findings.add("title_rows", header.sum(), examples=[chunk.origin])
    marks = np.zeros((3, len(chunk.table)), bool)
    marks[:, suspects] = blank | header, total, total & np.logical_or.reduce(list(labels.values()))
    return chunk.keep(~marks[0]), marks[1, ~marks[0]], marks[2, ~marks[0]]
