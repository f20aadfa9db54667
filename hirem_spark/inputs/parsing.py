"""From a chunk of raw rows to a typed frame under the product's own names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hirem_spark.config.schema import MAX_PERIODS
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, constant_text, group_codes, hash_rows
from hirem_spark.inputs.columns import COVARIATE, FILE, MAX_LEVELS, MISSING, ROW
from hirem_spark.inputs.dates import PLACEHOLDER, read_dates
from hirem_spark.inputs.days import NEVER
from hirem_spark.inputs.findings import Findings, stop
from hirem_spark.inputs.numbers import looks_numeric, read_numbers
from hirem_spark.inputs.raw import Chunk, RawColumn, flags, is_nothing
from hirem_spark.inputs.readings import Readings, meaning
from hirem_spark.inputs.sources import SourceColumns, own_covariates
from hirem_spark.inputs.stray_rows import without_stray_rows

_WHOLE = {"rep_period": (0, 9999), "dev": (1, MAX_PERIODS), "rep_month": (1, 12)}
_MONEY = {"payments": "amount", "snapshots": "paid", "records": "size"}


class Parser:
    """One chunk. `decided` gives the reading of each column that the chunk alone could not settle."""

    def __init__(self, columns: SourceColumns, chunk: Chunk, decided: Mapping[str, str]) -> None:
        self.columns, self.name, self.decided = columns, columns.name, decided
        self.names = {key: name for key, (name, _) in columns.columns.items() if name in chunk.table.column_names}
        self.findings = Findings()
        for check, count, example in chunk.done:
            self.findings.add(check, count, examples=[example])
        self.evidence: dict[str, dict[str, Any]] = {}
        # One value of each kind, number or text, that each covariate holds.
        self.kinds: dict[str, dict[str, str]] = {}
        # Whether any row has each value that the filter lists.
        self.matched: dict[str, bool] = {}
        self.totals: list[tuple[float, bool, str]] = []
        dated = "dev" if self.name == "records" else "report_date" if self.name == "claims" else "date"
        keys = [self.names[key] for key in ("claim_id", dated) if key in self.names]
        self.chunk, totals, labelled = without_stray_rows(chunk, keys, self.findings)
        self._set_totals_aside(totals if self.name in _MONEY else labelled, labelled)

    def _set_totals_aside(self, totals: np.ndarray, labelled: np.ndarray) -> None:
        self.stated, self.labelled = self.chunk.keep(totals), labelled[totals]
        self.chunk = self.chunk.keep(~totals)
        self.findings.add("totals_rows", int(totals.sum()), examples=[self.chunk.origin])

    @property
    def in_doubt(self) -> bool:
        return any(evidence["doubt"] for evidence in self.evidence.values())

    def _settle(self, raw: RawColumn, found: Readings) -> np.ndarray:
        self.evidence[raw.name] = found.evidence()
        reading = next(iter(found.values))
        local = len(found.values) == 1 and reading != "." and not raw.is_numeric and pa.types.is_string(raw.values.type)
        forms = [found.form, meaning(reading) if local else ""]
        for form in filter(None, forms):
            self.findings.add("formats", 1, examples=[f"{self.name}, {raw.name}: {form}"])
        return found.agreed

    def _numbers(self, raw: RawColumn, flag: bool = False) -> np.ndarray:
        return self._settle(raw, read_numbers(raw, self.columns.source.decimal or self.decided.get(raw.name), flag))

    def _typed(self, key: str, raw: RawColumn) -> Column:
        if key == "claim_id":
            ids = raw.text()
            mangled = flags(pc.match_substring_regex(pa.array(ids.categories, pa.string()), r"^\d[.,]\d+[eE]\+\d+$"))
            raw.refuse(
                np.append(mangled, False)[ids.codes], "is an id that a spreadsheet has rounded. Export the ids as text."
            )
            return ids
        if key == "status":
            return raw.text()
        if self.name != "records" and key.endswith("date"):
            days = self._settle(raw, read_dates(raw, self.columns.source.date_order or self.decided.get(raw.name)))
            if (placeholders := days == PLACEHOLDER).any():
                self.findings.add(
                    "placeholder_dates", placeholders.sum(), examples=[raw.place(int(placeholders.argmax()))]
                )
            return np.where(placeholders, NEVER, days)
        numbers = self._numbers(raw, flag=self.name == "records")
        if key not in _WHOLE:
            return numbers
        least, most = _WHOLE[key]
        good = (numbers == np.floor(numbers)) & (numbers >= least) & (numbers <= most)
        raw.refuse(~good, f"is not a whole number from {least} to {most}. Correct it.")
        return numbers.astype(np.int32)

    def _covariate(self, name: str) -> Column:
        raw = self.chunk.column(name)
        if name not in self.columns.spec.categorical:
            levels = pa.array([], pa.string()) if raw.is_numeric else pc.unique(raw.strings())
            levels = levels.filter(pa.array(~is_nothing(levels)))
            numeric = looks_numeric(levels)
            found = {"number": levels.filter(pa.array(numeric)), "text": levels.filter(pa.array(~numeric))}
            self.kinds[name] = {
                kind: raw.place(pc.index(raw.strings(), some[0]).as_py()) for kind, some in found.items() if len(some)
            }
            if raw.is_numeric and not raw.is_empty().all():
                self.kinds[name] = {"number": raw.place(int((~raw.is_empty()).argmax()))}
            if set(self.kinds[name]) == {"number"}:
                return self._numbers(raw)
        return self._levels(raw)

    @staticmethod
    def _levels(raw: RawColumn) -> pd.Categorical:
        text = raw.text()
        if len(text.categories) > MAX_LEVELS:
            raise InputError(
                f"{raw.origin}, column '{raw.name}' has {len(text.categories):,} different values; the limit for a "
                f"covariate or segment is {MAX_LEVELS:,}. Group them, or leave the column out."
            )
        return text

    def _describe(self) -> dict[str, Column]:
        spec, rows = self.columns.spec, len(self.chunk.table)
        described = {COVARIATE + name: self._covariate(name) for name in own_covariates(spec)}
        segments = {name: self._levels(self.chunk.column(name)) for name in self.columns.config.segment_by}
        included = np.ones(rows, bool)
        for wanted, rules in ((True, spec.filter.include), (False, spec.filter.exclude)):
            for name, listed in rules.items():
                text, folded = self.chunk.column(name).text(), [value.strip().casefold() for value in listed]
                levels = text.categories.str.casefold()
                included &= np.append(levels.isin(folded), False)[text.codes] == wanted
                self.matched |= {f"{name}={value}": value in levels for value in folded}
        return described | {"segment": _segments(segments, rows), "included": included}

    def _complete(self, typed: dict[str, Column]) -> np.ndarray:
        """The rows to keep."""
        needed = ("claim_id",) if self.name == "records" else set(typed) - {"settlement_date", "occurrence_date"}
        gaps = {
            key: typed[key] == NEVER if key.endswith("date") else pd.isna(typed[key])
            for key in self.names
            if key in needed
        }
        money = typed.get(_MONEY.get(self.name, ""), np.zeros(len(self.chunk.table)))
        # A flat file lists a claim without payments on a row with no date and no money.
        placeholder = gaps["date"] & (np.nan_to_num(money) == 0) if self.name == "payments" else False
        broken = np.zeros(len(money), bool)
        for key, missing in gaps.items():
            if (missing := missing & ~np.asarray(placeholder) & ~broken).any():
                place = self.chunk.column(self.names[key]).place(int(missing.argmax()))
                if self.columns.spec.checks.missing_values == "stop":
                    raise stop("missing_values", f"{place} gives no {key}.")
                self.findings.add("missing_values", missing.sum(), np.nansum(money[missing]), [place])
                broken |= missing
        return ~broken & ~np.asarray(placeholder)

    def _read_totals(self) -> None:
        name = self.names.get(_MONEY.get(self.name, ""))
        if name is None or not len(self.stated.table):
            return
        raw = self.stated.column(name)
        for row, labelled in enumerate(self.labelled.tolist()):
            try:
                readings = read_numbers(RawColumn(raw.values.slice(row, 1), name, raw.origin)).values
            except InputError:
                readings = {}
            stated = [float(readings[mark][0]) for mark in self.evidence[name]["allowed"] if mark in readings]
            self.totals += [(stated[0], labelled, raw.place(row))] if stated and not np.isnan(stated[0]) else []

    def parse(self) -> tuple[pd.DataFrame, float]:
        """The rows, and the money on all of them before any was dropped."""
        typed = {key: self._typed(key, self.chunk.column(name)) for key, name in self.names.items()}
        money = float(np.nansum(typed.get(_MONEY.get(self.name, ""), 0.0)))
        self._read_totals()
        kept, count = self._complete(typed), len(self.chunk.table)
        frame = pd.DataFrame(typed | (self._describe() if self.columns.describes_claims else {}))
        if "claim_id" not in frame:
            # An id made from the row's content keeps results independent of the order of the rows.
            frame["claim_id"] = pd.Categorical([f"{key:016x}" for key in hash_rows(frame).tolist()])
            frame["anonymous"] = True
        frame[FILE] = constant_text(self.chunk.origin, count)
        frame[ROW] = np.zeros(count, np.int32) if self.chunk.rows is None else self.chunk.rows.astype(np.int32)
        return frame if kept.all() else frame[kept].reset_index(drop=True), money


def _segments(columns: dict[str, pd.Categorical], rows: int) -> pd.Categorical:
    if not columns:
        return constant_text("all", rows)
    group, member = group_codes(list(columns.values()), rows)
    labels = [
        ", ".join(f"{name}={MISSING if pd.isna(values[row]) else values[row]}" for name, values in columns.items())
        for row in member
    ]
    return pd.Categorical(pd.Index(labels, dtype=object))[group]
