"""Turning the input cells of a saved `reserve.xlsx` into entries of the judgement.

A hidden sheet lists the input cells. Its first row describes the workbook, and each other row one
input. Their formulas point to the cells, so they still do after rows or columns are inserted.
"""

import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, ValidationError

from hirem_spark.config.base import stamp
from hirem_spark.config.judgement import (
    Entry,
    Factors,
    Judgement,
    LossRatio,
    Selection,
    TailFactor,
)
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.workbook import open_workbook
from hirem_spark.judgement.textbook import SAME

LIST_OF_INPUTS = "List of inputs"
FORMAT = 1
# The judgement's keys that input cells stand for.
KEYS = ("factors", "tail_factor", "expected_loss_ratio", "select")
_ENTRIES: dict[str, type[Entry]] = dict(
    zip(KEYS, (Factors, TailFactor, LossRatio, Selection), strict=True)
)
# A formula and its result may differ by rounding, which is far below this.
_CENT = 0.01
# What a reader can go through in one message.
_MOST_PROBLEMS = 10
# Beyond these multiples of its estimate, a factor is taken for a slip such as 5% or 105 for 1.05.
# So is an ultimate below the first multiple of the paid. Both are judgements.
_LEAST_PLAUSIBLE = 0.5
_MOST_PLAUSIBLE = 10
_REFERENCE = re.compile(r"\('?([^!]+?)'?!([$A-Z0-9:]+)\)")

Numbers = list[float | None]


class Heading(BaseModel):
    """The first row. Its formulas point to the run's id and to the reserve."""

    format: int
    run: str
    at: str


class Input(BaseModel):
    """A cell, or a year's weights. The row's formulas point to them, their reason and year."""

    kind: Literal["factor", "tail", "loss ratio", "weights", "ultimate"]
    segment: str
    # Those of them that the kind has.
    basis: str = "paid"
    age: int = 0
    year: int = 0
    methods: list[str] = []
    paid: float = 0.0
    # What the cells hold without any entry, and what they held when the workbook was written.
    default: Numbers
    shown: Numbers
    reason: str = ""

    @property
    def key(self) -> str:
        by_kind = {"factor": "factors", "tail": "tail_factor", "loss ratio": "expected_loss_ratio"}
        return by_kind.get(self.kind, "select")


class Known(BaseModel):
    """An entry that was there when the workbook was written. Its row has no formulas."""

    key: str
    digest: str
    # Whether the configuration had it, and whether the cells show it.
    is_configured: bool
    is_shown: bool


Content = Heading | Input | Known


class Row(BaseModel):
    content: Content


def _digests(judgement: Judgement, key: str) -> dict[str, Entry]:
    """Name the entries of a key that input cells can stand for."""
    return {
        stamp(entry.model_dump(mode="json")): entry
        for entry in getattr(judgement, key)
        if not isinstance(entry, Factors) or entry.from_age
    }


def known_entries(configured: Judgement, shown: Judgement) -> Iterator[Known]:
    for key in KEYS:
        own, in_cells = _digests(configured, key), _digests(shown, key)
        for digest in own | in_cells:
            yield Known(
                key=key, digest=digest, is_configured=digest in own, is_shown=digest in in_cells
            )


def _are_same(first: Numbers, second: Numbers) -> bool:
    return all(
        own == other if own is None or other is None else math.isclose(own, other, rel_tol=SAME)
        for own, other in zip(first, second, strict=True)
    )


class _Cell(NamedTuple):
    place: str
    value: Any
    is_formula: bool

    @property
    def address(self) -> str:
        return self.place.rpartition(" ")[2]


@dataclass
class _Sheets:
    """A saved workbook, whose sheets are read when they are first needed."""

    path: str
    values: Any
    formulas: Any
    _rows: dict[tuple[str, bool], list[tuple[Any, ...]]] = field(default_factory=dict)

    def rows(self, name: str, as_typed: bool) -> list[tuple[Any, ...]]:
        if (name, as_typed) not in self._rows:
            sheet = (self.formulas if as_typed else self.values)[name]
            sheet.reset_dimensions()
            self._rows[name, as_typed] = list(sheet.iter_rows(values_only=True))
        return self._rows[name, as_typed]

    def _at(self, name: str, row: int, column: int, as_typed: bool) -> Any:
        rows = self.rows(name, as_typed)
        is_there = row <= len(rows) and column <= len(rows[row - 1])
        return rows[row - 1][column - 1] if is_there else None

    def cells(self, formula: object, count: int = 1) -> list[_Cell]:
        """Give the cells in one row that a formula points to."""
        from openpyxl.utils import get_column_letter, range_boundaries

        found = _REFERENCE.search(str(formula))
        name = found[1].replace("''", "'") if found else ""
        if found and name in self.values.sheetnames:
            first, row, last, _ = range_boundaries(found[2])
            if last - first + 1 == count:
                return [
                    _Cell(
                        f"sheet '{name}', cell {get_column_letter(column)}{row}",
                        self._at(name, row, column, as_typed=False),
                        str(self._at(name, row, column, as_typed=True)).startswith("="),
                    )
                    for column in range(first, last + 1)
                ]
        raise InputError(
            f"{self.path}: its input cells cannot be found. Some were deleted, columns were put "
            "between the weights, or every sheet was turned into values. Type your selections "
            "into a new copy of reserve.xlsx."
        )


def _problem_with(cell: _Cell, kind: str) -> str | None:
    """Say what is wrong with a cell that should hold a number."""
    if cell.value is None and cell.is_formula:
        return "its formula has no result yet. Open the workbook in Excel and save it."
    if cell.value is None and kind in ("factor", "tail"):
        return "it is empty. Type a factor, or copy the estimated one from above it."
    if isinstance(cell.value, bool) or not isinstance(cell.value, int | float | None):
        return f"it holds '{cell.value}', which is not a number. Type a number."
    return None


@dataclass(frozen=True)
class _Typed:
    """An input as the saved workbook has it."""

    input: Input
    cells: list[_Cell]
    reason_cell: _Cell
    year_cell: _Cell | None = None

    @property
    def numbers(self) -> Numbers:
        empty = 0.0 if self.input.kind == "weights" else None
        return [empty if cell.value is None else float(cell.value) for cell in self.cells]

    @property
    def reason(self) -> str:
        _, value, is_formula = self.reason_cell
        is_error = is_formula and str(value).startswith("#")
        return "" if value is None or is_error else str(value).strip()

    @property
    def is_changed(self) -> bool:
        return not _are_same(self.numbers, self.input.shown) or self.reason != self.input.reason

    @property
    def is_chosen(self) -> bool:
        return not _are_same(self.numbers, self.input.default)

    def entry_keys(self) -> dict[str, Any]:
        own = self.input
        number = self.numbers[0]
        weights = dict(zip(own.methods, self.numbers, strict=False))
        years = {"accident_years": [own.year]}
        by_kind: dict[str, dict[str, Any]] = {
            "factor": {"basis": own.basis, "from_age": {own.age: number}},
            "tail": {"basis": own.basis, "factor": number},
            "loss ratio": years | {"ratio": number},
            "weights": years
            | {"weights": {name: share for name, share in weights.items() if share}},
            "ultimate": years | {"ultimate": number},
        }
        keys = by_kind[own.kind]
        segment = None if own.segment == "all" else own.segment
        return {**keys, "segment": segment, "reason": self.reason, "cell": self.cells[0].place}

    def _slip(self) -> str | None:
        """Say why a number that was typed is too far off to be meant."""
        own = self.input
        number, estimate = self.numbers[0], own.default[0] or 1.0
        if number is None or _are_same(self.numbers, own.shown):
            return None
        least, most = _LEAST_PLAUSIBLE * min(estimate, 1), _MOST_PLAUSIBLE * max(estimate, 1)
        if own.kind in ("factor", "tail") and not least <= number <= most:
            return f"{number:g} is far from the estimated {estimate:.4f}. For 5% more, type 1.05."
        if own.kind == "loss ratio" and number > _MOST_PLAUSIBLE:
            return f"{number:g} is a loss ratio of {number:,.0%}. For 75%, type 75% or 0.75."
        if own.kind == "ultimate" and number < _LEAST_PLAUSIBLE * own.paid:
            return f"{number:,.0f} is far below the {own.paid:,.0f} paid. Type the whole amount."
        return None

    def problem(self) -> str | None:
        """Say why its numbers make no entry."""
        if not self.reason:
            return (
                f"{self.reason_cell.place}: the {self.input.kind} in cell {self.cells[0].address} "
                "has no reason. Type one here."
            )
        if slip := self._slip():
            return f"{self.cells[0].place}: {slip}"
        try:
            _ENTRIES[self.input.key].model_validate(self.entry_keys())
        except ValidationError as error:
            said = error.errors()[0]["msg"].removeprefix("Value error, ").rstrip(".")
            return f"{self.cells[0].place}: the {self.input.kind} cannot be used: {said.lower()}."
        return None


def _merged(chosen: Sequence[_Typed]) -> Iterator[dict[str, Any]]:
    """Make one entry of a segment's cells that share a reason, where an entry can hold them."""
    entries: dict[str, dict[str, Any]] = {}
    for typed in chosen:
        keys = typed.entry_keys()
        apart = (
            ("cell", "from_age") if "ultimate" in keys else ("cell", "from_age", "accident_years")
        )
        entry = entries.setdefault(
            stamp({key: keys[key] for key in keys if key not in apart}), keys
        )
        if entry is not keys and "from_age" in keys:
            entry["from_age"] |= keys["from_age"]
        elif entry is not keys:
            entry["accident_years"] += keys["accident_years"]
    return iter(entries.values())


@dataclass(frozen=True)
class SavedWorkbook:
    """What was typed into a copy of a run's workbook."""

    path: str
    typed: list[_Typed]
    known: list[Known]
    # The reserve that it showed when it was saved. None if its formulas had not been worked out.
    reserve: float | None

    @classmethod
    def read(cls, path: str, content: bytes, run: str, at: str) -> "SavedWorkbook":
        # An xlsx file is a zip archive, whose index has this name in plain letters.
        if b"xl/workbook" not in content:
            raise InputError(f"{path} is not an xlsx workbook. Save it as one, without a password.")
        books = [open_workbook(io.BytesIO(content), path, formulas) for formulas in (False, True)]
        sheets = _Sheets(path, *books)
        try:
            listed = sheets.rows(LIST_OF_INPUTS, as_typed=True)
            # A row that has lost its three formulas is shorter.
            rows = [(*row, None, None, None) for row in listed if any(row)]
            heading, *contents = (Row.model_validate_json(str(row[0])).content for row in rows)
        except (KeyError, ValueError):
            raise InputError(
                f"{path} has no whole sheet '{LIST_OF_INPUTS}', which is a hidden one. Type your "
                "selections into a copy of this run's reserve.xlsx, with all its sheets."
            ) from None
        if not isinstance(heading, Heading) or heading.format > FORMAT:
            raise InputError(f"{path} was written by a later hirem-spark. Upgrade.")
        (of_run,), (reserve,) = map(sheets.cells, rows[0][1:3])
        if heading.run != run:
            raise InputError(
                f"{path}, {of_run.place}: this workbook is of run {heading.run} at {heading.at}, "
                f"and not of run {run} at {at}. Their input, date or fitted models differ. Use a "
                "copy of this run's."
            )

        typed = [
            _Typed(
                own,
                sheets.cells(row[1], len(own.shown)),
                *sheets.cells(row[2]),
                *(sheets.cells(row[3]) if own.year else ()),
            )
            for own, row in zip(contents, rows[1:], strict=True)
            if isinstance(own, Input)
        ]
        known = [own for own in contents if isinstance(own, Known)]
        is_number = isinstance(reserve.value, int | float)
        return cls(path, typed, known, reserve.value if is_number else None)

    def _refuse(self, problems: Sequence[str]) -> None:
        if problems:
            lines = [f"{self.path}, {problem}" for problem in problems[:_MOST_PROBLEMS]]
            if len(problems) > _MOST_PROBLEMS:
                lines.append(f"There are {len(problems) - _MOST_PROBLEMS} more.")
            raise InputError("\n".join(lines))

    def _refuse_sorted_rows(self) -> None:
        """Sorting moves what the cells hold, and leaves the formulas that point to them."""
        for typed in self.typed:
            cell = typed.year_cell
            if cell and str(cell.value) != str(typed.input.year):
                raise InputError(
                    f"{self.path}, {cell.place}: it holds '{cell.value}' in place of "
                    f"{typed.input.year}. Put the rows back in their order, with the oldest first."
                )

    def _refuse_what_is_no_number(self) -> None:
        problems = []
        for typed in self.typed:
            for cell in typed.cells:
                if problem := _problem_with(cell, typed.input.kind):
                    problems.append(f"{cell.place}: {problem}")
        self._refuse(problems)

    def _chosen(self, key: str) -> list[_Typed]:
        """A set ultimate comes before its year's weights."""
        chosen = [typed for typed in self.typed if typed.input.key == key and typed.is_chosen]
        is_set = {
            (own.input.segment, own.input.year) for own in chosen if own.input.kind == "ultimate"
        }
        return [
            own
            for own in chosen
            if own.input.kind != "weights" or (own.input.segment, own.input.year) not in is_set
        ]

    def _is_as_configured(self, key: str, configured: Judgement) -> bool:
        """Say whether a key's cells are unchanged, and show only entries of the configuration."""
        shown = {known.digest for known in self.known if known.key == key and known.is_shown}
        is_changed = any(typed.is_changed for typed in self.typed if typed.input.key == key)
        return not is_changed and shown <= set(_digests(configured, key))

    def _not_replaced(self, key: str, configured: Judgement) -> Iterator[Entry]:
        """The cells take the place of the entries that the configuration had at the time."""
        known = {own.digest for own in self.known if own.key == key and own.is_configured}
        replaced = [entry for digest, entry in _digests(configured, key).items() if digest in known]
        for entry in getattr(configured, key):
            if entry not in replaced:
                yield entry
            elif isinstance(entry, Factors) and entry.is_by_period:
                yield entry.model_copy(update={"from_age": {}})

    def judgement(self, configured: Judgement) -> Judgement:
        """Give the configuration's judgement, with the workbook's entries in place of its name."""
        self._refuse_sorted_rows()
        self._refuse_what_is_no_number()
        keys = [key for key in KEYS if not self._is_as_configured(key, configured)]
        chosen = {key: self._chosen(key) for key in keys}
        self._refuse([said for key in keys for own in chosen[key] if (said := own.problem())])
        entries = {
            key: [*self._not_replaced(key, configured), *_merged(chosen[key])] for key in keys
        }
        try:
            return Judgement.model_validate({**dict(configured), **entries, "from_workbook": None})
        except ValidationError:
            raise InputError(
                f"Both {self.path} and judgement.tail_factor choose one segment's tail. Remove one."
            ) from None

    def differs_from(self, reserve: float) -> bool:
        return self.reserve is not None and not math.isclose(
            self.reserve, reserve, rel_tol=SAME, abs_tol=_CENT
        )
