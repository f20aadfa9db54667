"""What the live sheets share: one segment's accident years, and the list of the input cells.

Every list here is by accident year, oldest first.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hirem_spark.config.judgement import Entry, Judgement
from hirem_spark.judgement import from_workbook
from hirem_spark.judgement.workings import Workings
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook.formulas import Formula
from hirem_spark.reports.workbook.sheet import LABEL_WIDTH, Columns, Input, Sheet

Cells = list[Formula]


class ListedInput(NamedTuple):
    input: from_workbook.Input
    # The input cells, their reason and, in a table by year, the cell that names their year.
    pointed_to: list[Cells]


def _known(value: float) -> float | None:
    return None if np.isnan(value) else float(value)


def reason_of(entry: Entry | None) -> str:
    return entry.reason if entry else ""


@dataclass
class LiveSegment:
    """One segment, as the live sheets show it."""

    subject: Subject
    workings: Workings
    judgement: Judgement
    # Those of all the segments so far.
    inputs: list[ListedInput]

    @property
    def name(self) -> str:
        return self.workings.segment

    @cached_property
    def years_back(self) -> list[int]:
        """The years that are shown: those that have begun, or have any figure."""
        workings = self.workings
        sizes = sum(np.abs(share.outstanding) for share in workings.shares.values())
        oldest = np.flatnonzero((sizes + workings.premium) > 0).max(initial=0)
        return list(range(max(oldest, workings.years_begun - 1), -1, -1))

    @property
    def years(self) -> list[int]:
        return [self.workings.years[back] for back in self.years_back]

    @property
    def is_begun(self) -> list[bool]:
        """Marks the years that an entry can name."""
        return [back < self.workings.years_begun for back in self.years_back]

    def by_year(self, values: np.ndarray) -> list[Any]:
        """Take the years that are shown from values that are counted back."""
        return list(values[self.years_back].tolist())

    def table(self, sheet: Sheet) -> Columns:
        return Columns(sheet, self.years)

    def list_input(
        self, cells: Cells, reason_cell: Formula, label: Formula | None, **keys: Any
    ) -> None:
        shown = [_known(cell.result) for cell in cells]
        listed = from_workbook.Input(segment=self.name, shown=shown, **keys)
        pointed_to = [cells, *([cell] for cell in (reason_cell, label) if cell)]
        self.inputs.append(ListedInput(listed, pointed_to))

    def add_reasons(
        self,
        table: Columns,
        rows: Sequence[Cells],
        entries: Iterable[Entry | None],
        is_open: Sequence[bool],
        **keys: Any,
    ) -> None:
        """Write a column of reasons for each year's input cells, and list those."""
        table.sheet.worksheet.set_column(table.column, table.column, LABEL_WIDTH)
        reasons = [reason_of(entry) for entry in entries]
        texts = [Input(text) if own else "" for text, own in zip(reasons, is_open, strict=True)]
        cells = table.add(f"reason for the {keys['kind']}", texts)
        paid = self.by_year(self.workings.paid * (keys["kind"] == "ultimate"))
        for row in np.flatnonzero(is_open).tolist():
            own = {"year": self.years[row], "reason": reasons[row], "paid": paid[row]}
            self.list_input(rows[row], cells[row], table.labels[row], **own, **keys)


def add_inputs(
    table: Columns, name: str, values: Iterable[float], pattern: str, is_open: Sequence[bool]
) -> Cells:
    """Write a column whose open cells can be typed in."""
    pairs = zip(map(_known, values), is_open, strict=True)
    contents = [Input(value) if own else value for value, own in pairs]
    return table.add(name, contents, pattern, is_summed=False)
