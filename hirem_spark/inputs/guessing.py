"""Guessing what a file holds from its column names and values, for `init`. Nothing here reaches a reserve unseen."""

import re
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.schema import Source
from hirem_spark.errors import InputError
from hirem_spark.inputs.dates import PLACEHOLDER, read_dates
from hirem_spark.inputs.files import find_files, read_file
from hirem_spark.inputs.headers import FIRST_COLUMN, everything
from hirem_spark.inputs.numbers import read_numbers
from hirem_spark.inputs.raw import Chunk, RawColumn

# Per role: the kind of value, and patterns for the name, the surest first.
_ROLES = {
    "claim_id": (
        "any",
        r"^claim ?(id|no|nr|num|number|ref|reference)?$|^cl ?n[or]$",
        r"(claim|occurrence|loss|file|schaden).*(id|no|nr|num|number|ref\w*)$",
        r"^id$",
    ),
    "occurrence_date": ("date", r"occur|accident|loss|incident|^dol$|^occ\b|^acc\b", r"injury|event|schaden"),
    "report_date": ("date", r"report|notif|^rept?\b", r"open|advis|receiv|regist|meld"),
    "settlement_date": ("date", r"settle|clos|finali[sz]", r"end|complet"),
    "date": ("date", r"^date$|eval|valu|as (of|at)|snapshot|pa(id|y)|trans", r"dat"),
    "incurred": ("number", r"^(total |gross )?incurred$", r"incur"),
    "case_reserve": ("number", r"case|outstanding|^o ?s$", r"reserve|estimate"),
    "amount": (
        "number",
        r"^(pay\w* |paid |trans\w* |total )?(amount|amt|paid|payment|size)( to date)?$",
        r"amount|amt|paid|pay|betrag",
    ),
    "status": ("any", r"status|^(is )?(open|closed)$", r"^state$"),
}
_RECORD_ROLES = {
    "claim_id": _ROLES["claim_id"],
    "rep_period": ("number", r"^rep(ort(ing)?)? (period|year)$"),
    "dev": ("number", r"^dev(elopment)?( period| year)?$"),
    "rep_month": ("number", r"^rep(ort(ing)?)? month$"),
    "settlement": ("any", r"^(settle\w*|close\w*)$"),
    "payment": ("any", r"^payment$"),
    "size": ("number", r"^(size|amount|paid)$"),
}
# Words in the name of a column that is only known once the claim has developed.
_OUTCOME = r"paid|pay|incur|reserve|estimate|outstanding|ultimate|settle|clos|final|status"
_OUTCOME += r"|\bopen\b|recover|salvage|duration|total|amount|cost|calendar|litig|outcome"


def words(name: str) -> str:
    return re.sub(r"[\W_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)).strip().lower()


@dataclass
class Inspected:
    """The first rows of a file, with a guess at each column's role."""

    path: str
    chunk: Chunk
    roles: dict[str, str] = field(default_factory=dict)
    # By role or setting: why the user should look.
    doubts: dict[str, str] = field(default_factory=dict)

    @classmethod
    def read(cls, path: str, sheet: str | None = None) -> "Inspected":
        first = find_files(path)[0]
        with open(first, "rb") as file:
            chunk = next(read_file(file, first, Source(path=path, sheet=sheet), everything()))
        table = chunk.table.drop_columns([name for name in chunk.table.column_names if name == FIRST_COLUMN])
        # Blank and totals rows would spoil the guesses.
        filled = np.sum([~Chunk(table, first).column(name).is_empty() for name in table.column_names], axis=0)
        found = cls(path, Chunk(table, chunk.origin).keep(filled > min(2, table.num_columns - 1)))
        if not len(found.chunk.table):
            raise InputError(f"{chunk.origin} has no rows to learn from. Pass a file with claims in it.")
        found._assign(_RECORD_ROLES)
        if not {"rep_period", "dev"} <= found.roles.keys():
            found._assign(_ROLES)
        return found

    @cached_property
    def text(self) -> dict[str, pd.Categorical]:
        return {name: self.chunk.column(name).text() for name in self.chunk.table.column_names}

    @cached_property
    def kinds(self) -> dict[str, set[str]]:
        return {
            name: {kind for kind in ("date", "number") if self.readings(name, kind)} | {"any"} for name in self.text
        }

    def readings(self, name: str, kind: str) -> dict[str, np.ndarray]:
        """The ways in which the column's distinct values can be read as that kind; one if they all agree."""
        raw = RawColumn(pa.array(self.text[name].categories, pa.string()), name, self.path)
        try:
            found = (read_dates if kind == "date" else read_numbers)(raw)
        except InputError:
            return {}
        if kind == "date" and len(raw.values) and (found.agreed >= PLACEHOLDER).all() and len(raw.values) > 1:
            return {}
        return found.values if found.doubt else {"": found.agreed}

    def _assign(self, roles: dict[str, tuple[str, ...]]) -> None:
        self.roles, self.doubts = {}, {}
        for role, (kind, *patterns) in roles.items():
            free = [name for name, kinds in self.kinds.items() if kind in kinds and name not in self.roles.values()]
            for rank, pattern in enumerate(patterns):
                # A number could be a spreadsheet's date, but only a sure name makes it one.
                fits = [name for name in free if re.search(pattern, words(name))]
                fits = [
                    name
                    for name in fits
                    if kind != "date"
                    or "number" not in self.kinds[name]
                    or not re.search("amount|total|paid$", words(name))
                ]
                if fits:
                    self.roles[role] = fits[0]
                    if rank or len(fits) > 1:
                        self.doubts[role] = (
                            f"could also be {', '.join(fits[1:])}" if fits[1:] else "guessed from its name"
                        )
                    break

    def values(self, role: str, kind: str = "number") -> np.ndarray:
        name = self.roles[role]
        return np.append(next(iter(self.readings(name, kind).values())).astype(float), np.nan)[self.text[name].codes]

    @property
    def repeats_claims(self) -> bool:
        return "claim_id" in self.roles and len(self.text[self.roles["claim_id"]].categories) < len(self.chunk.table)

    def changes_within_claims(self, name: str) -> bool:
        if not self.repeats_claims:
            return False
        pairs = pd.DataFrame({"claim": self.text[self.roles["claim_id"]].codes, "value": self.text[name].codes})
        return bool(pairs.drop_duplicates()["claim"].duplicated().any())

    def is_open(self) -> np.ndarray | None:
        return self.text[self.roles["settlement_date"]].codes < 0 if "settlement_date" in self.roles else None

    def why_not_a_covariate(self, name: str, may_change: bool) -> str | None:
        levels, is_open = self.text[name].categories, self.is_open()
        if re.search(_OUTCOME, words(name)):
            return "its name suggests that it is known only later, and would give the outcome away"
        if "date" in self.kinds[name] and "number" not in self.kinds[name]:
            return "a date"
        if len(levels) < 2:
            return "it never varies"
        identifies = re.search(r"\b(id|no|nr|number|ref|name)$", words(name)) and len(levels) > 100
        if identifies or ("number" not in self.kinds[name] and len(levels) > 200):
            return f"{len(levels):,} different values"
        if not may_change and self.changes_within_claims(name):
            return "it changes within a claim"
        if is_open is not None and 20 <= is_open.sum() <= len(is_open) - 20:
            codes = self.text[name].codes
            if np.isin(codes[is_open], codes[~is_open]).mean() < 0.02 and len(np.unique(codes[is_open])) <= 3:
                return "it tells open claims from settled ones, and would give the outcome away"
        return None

    def is_code(self, name: str) -> bool:
        """Whole numbers are codes unless the name says that they measure something."""
        if "number" not in self.kinds[name]:
            return bool(self.text[name].categories.str.fullmatch(r"[\d.,]+").any())
        measures = r"age|year|value|sum|limit|excess|deductible|delay|count|wage|salary|premium|weight|area|days"
        whole = self.text[name].categories.str.fullmatch(r"\d+").all()
        return bool(whole and len(self.text[name].categories) <= 200 and not re.search(measures, words(name)))
