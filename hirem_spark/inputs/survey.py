"""What must be known about the whole input before records are built: its dates, types and fingerprint."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hirem_spark.config.schema import Input
from hirem_spark.errors import InputError
from hirem_spark.frames import column, hash_rows, is_text
from hirem_spark.inputs.sources import COVARIATE
from hirem_spark.inputs.values import NEVER, RawColumn, looks_numeric


def _examples(values: Any) -> dict[str, str]:
    """One value of each kind that a covariate holds."""
    if not is_text(values):
        return {"number": f"{np.nanmin(values):g}"} if not np.isnan(values).all() else {}
    numeric, missing = looks_numeric(pa.array(values.categories, pa.string()))
    kinds = {"number": values.categories[numeric], "text": values.categories[~numeric & ~missing]}
    return {kind: min(levels) for kind, levels in kinds.items() if len(levels)}


def survey_chunk(name: str, frame: pd.DataFrame) -> dict[str, Any]:
    dates = [frame[key].to_numpy() for key in ("report_date", "settlement_date", "date") if key in frame]
    if name == "records":
        dates = [(frame["rep_period"] + frame["dev"] - 1).to_numpy()]
    facts = {
        "table": name,
        "columns": list(frame.columns),
        "rows": len(frame),
        "hash": int(hash_rows(frame).sum()),
        "last": max(int(days.max(initial=-NEVER, where=days != NEVER)) for days in dates),
        "examples": {key: _examples(column(frame, key)) for key in frame if key.startswith(COVARIATE)},
        "arrivals": [],
    }
    if name != "payments":
        reported = frame["rep_period" if name == "records" else "report_date"].astype(np.int64)
        known = dates[-1] if name != "claims" else dates[0]
        arrivals = reported.groupby(known).agg(["size", "min", "max", "sum"])
        facts["arrivals"] = arrivals.reset_index().to_numpy().tolist()
    return facts


@dataclass(frozen=True)
class Survey:
    # Per day (or period) on which rows became known: their number, and the first, last and summed report.
    arrivals: pd.DataFrame
    rows: int
    last: int
    numeric: list[str]
    fingerprint: str

    @classmethod
    def combine(cls, chunks: list[dict[str, Any]], spec: Input) -> "Survey":
        rows = [row for chunk in chunks for row in chunk["arrivals"]]
        if not rows:
            raise InputError("The input holds no claims. Check its path or table.")
        arrivals = pd.DataFrame(rows, columns=["known", "rows", "first", "latest", "sum"])
        totals: dict[str, list[int]] = {}
        for chunk in chunks:
            count, digest = totals.get(chunk["table"], (0, 0))
            totals[chunk["table"]] = [count + chunk["rows"], (digest + chunk["hash"]) % 2**64]
        _refuse_other_columns(chunks)
        filled = {table: total for table, total in totals.items() if total[0]}
        return cls(
            arrivals.groupby("known").agg({"rows": "sum", "first": "min", "latest": "max", "sum": "sum"}),
            sum(chunk["rows"] for chunk in chunks),
            max(chunk["last"] for chunk in chunks),
            _numeric_covariates(chunks, spec),
            hashlib.sha256(json.dumps(filled, sort_keys=True).encode()).hexdigest()[:16],
        )

    def set_types(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Give each covariate the type that its whole column calls for."""
        changed = {}
        for key in frame.columns:
            values = column(frame, key)
            if key.startswith(COVARIATE) and is_text(values) == (key in self.numeric):
                raw = RawColumn(pa.array(values, from_pandas=True), key.removeprefix(COVARIATE), "The input", None)
                changed[key] = raw.numbers() if key in self.numeric else raw.text()
        return frame.assign(**changed) if changed else frame


def _refuse_other_columns(chunks: list[dict[str, Any]]) -> None:
    first: dict[str, list[str]] = {}
    for chunk in chunks:
        for name in set(first.setdefault(chunk["table"], chunk["columns"])) ^ set(chunk["columns"]):
            raise InputError(
                f"Only some files of input.{chunk['table']} have the column '{name}'. Give them all the same columns."
            )


def _numeric_covariates(chunks: list[dict[str, Any]], spec: Input) -> list[str]:
    examples: dict[str, dict[str, str]] = {}
    for chunk in chunks:
        for key, kinds in chunk["examples"].items():
            examples[key] = examples.get(key, {}) | kinds
    numeric = []
    for key, kinds in examples.items():
        name = key.removeprefix(COVARIATE)
        if name in spec.categorical or "number" not in kinds:
            continue
        if "text" in kinds:
            raise InputError(
                f"The covariate '{name}' holds numbers ('{kinds['number']}') and text ('{kinds['text']}'). "
                "If they are codes, list it under input.categorical; if not, correct the text."
            )
        numeric.append(key)
    return numeric
