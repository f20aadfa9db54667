"""What must be known about the whole input before records are built: its dates, types and fingerprint."""

import hashlib
import json
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.frames import column, hash_rows, is_text
from hirem_spark.inputs.columns import COVARIATE, FILE, ROW
from hirem_spark.inputs.days import NEVER
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.parsing import Parser
from hirem_spark.inputs.readings import decide

Facts = dict[str, Any]


def survey_chunk(parser: Parser, frame: pd.DataFrame, money: float) -> Facts:
    name = parser.name
    dates = [frame[key].to_numpy() for key in ("report_date", "settlement_date", "date") if key in frame]
    if name == "records":
        dates = [(frame["rep_period"] + frame["dev"] - 1).to_numpy()]
    facts = {
        "table": name,
        "origin": parser.chunk.origin,
        "columns": list(frame.columns),
        "rows": len(frame),
        "hash": int(hash_rows(frame.drop(columns=[FILE, ROW])).sum()),
        "last": max(int(days.max(initial=-NEVER, where=days != NEVER)) for days in dates),
        "money": money,
        "totals": parser.totals,
        "kinds": parser.kinds,
        "matched": parser.matched,
        "findings": parser.findings.found,
        "arrivals": [],
    }
    if parser.columns.describes_claims:
        reported = frame["rep_period" if name == "records" else "report_date"].astype(np.int64)
        known = dates[-1] if name != "claims" else dates[0]
        facts["arrivals"] = reported.groupby(known).agg(["size", "min", "max", "sum"]).reset_index().to_numpy().tolist()
    return facts


def decide_readings(chunks: list[tuple[str, dict[str, Facts]]]) -> dict[str, dict[str, str]]:
    """Per source and column, the one reading that every chunk allows."""
    columns: dict[tuple[str, str], list[Facts]] = defaultdict(list)
    for source, evidence in chunks:
        for name, found in evidence.items():
            columns[source, name].append(found)
    decided: dict[str, dict[str, str]] = defaultdict(dict)
    for (source, name), found_in_chunks in sorted(columns.items()):
        decided[source][name] = decide(found_in_chunks, source)
    return dict(decided)


@dataclass(frozen=True)
class Survey:
    # Per day (or period) on which rows became known: their number, and the first, last and summed report.
    arrivals: pd.DataFrame
    rows: int
    last: int
    numeric: list[str]
    fingerprint: str
    findings: Facts
    # All the money in a ledger's payments, and that on the rows dropped as incomplete.
    paid: tuple[float, float]

    @classmethod
    def combine(cls, chunks: list[Facts]) -> "Survey":
        rows = [row for chunk in chunks for row in chunk["arrivals"]]
        if not rows:
            raise InputError("The input holds no claims. Check its path or table.")
        arrivals = pd.DataFrame(rows, columns=["known", "rows", "first", "latest", "sum"])
        totals: dict[str, list[int]] = {}
        for chunk in chunks:
            count, digest = totals.get(chunk["table"], (0, 0))
            totals[chunk["table"]] = [count + chunk["rows"], (digest + chunk["hash"]) % 2**64]
        _refuse_other_columns(chunks)
        findings = Findings(chunk["findings"] for chunk in chunks)
        _check_totals(chunks, findings)
        matches = [match for chunk in chunks for match in chunk["matched"].items()]
        idle = {value for value, _ in matches} - {value for value, matched in matches if matched}
        findings.add("idle_filter", len(idle), examples=idle)
        payments = [chunk for chunk in chunks if chunk["table"] == "payments"]
        filled = {table: total for table, total in totals.items() if total[0]}
        return cls(
            arrivals.groupby("known").agg({"rows": "sum", "first": "min", "latest": "max", "sum": "sum"}),
            sum(chunk["rows"] for chunk in chunks),
            max(chunk["last"] for chunk in chunks),
            _numeric_covariates(chunks),
            hashlib.sha256(json.dumps(filled, sort_keys=True).encode()).hexdigest()[:16],
            findings.found,
            (
                sum(chunk["money"] for chunk in payments),
                Findings(chunk["findings"] for chunk in payments).amount("missing_values"),
            ),
        )

    def set_types(self, frame: pd.DataFrame) -> pd.DataFrame:
        """A chunk in which a numeric covariate is always missing could not know its type."""
        return frame.assign(**{key: np.nan for key in self.numeric if key in frame and is_text(column(frame, key))})


def _check_totals(chunks: list[Facts], findings: Findings) -> None:
    sums: dict[tuple[str, str], float] = defaultdict(float)
    stated: dict[tuple[str, str], list[Any]] = defaultdict(list)
    for chunk in chunks:
        sums[chunk["table"], chunk["origin"]] += chunk["money"]
        stated[chunk["table"], chunk["origin"]] += chunk["totals"]
    for file, totals in stated.items():
        agree = [abs(amount - sums[file]) < 0.5 + 1e-9 * abs(amount) for amount, _, _ in totals]
        for (_, labelled, place), agrees in zip(totals, agree, strict=True):
            if not labelled and not agrees:
                raise InputError(
                    f"{place} has no claim id and no date, and is not the file's total ({sums[file]:,.2f}). "
                    "Complete the row, or remove it."
                )
        if totals and not any(agree) and abs(sum(total[0] for total in totals) - sums[file]) >= 0.5:
            findings.add("wrong_totals", 1, totals[-1][0] - sums[file], [totals[-1][2]])


def _refuse_other_columns(chunks: list[Facts]) -> None:
    first: dict[str, Facts] = {}
    for chunk in chunks:
        other = first.setdefault(chunk["table"], chunk)
        for name in set(other["columns"]) ^ set(chunk["columns"]):
            raise InputError(
                f"Only one of {other['origin']} and {chunk['origin']} has '{name}'. Give all files the same columns."
            )


def _numeric_covariates(chunks: list[Facts]) -> list[str]:
    examples: dict[str, dict[str, str]] = defaultdict(dict)
    for chunk in chunks:
        for name, kinds in chunk["kinds"].items():
            examples[name] |= kinds
    for kinds in (kinds for kinds in examples.values() if len(kinds) > 1):
        raise InputError(
            f"{kinds['text']} is text, but {kinds['number']} is a number. If they are codes, list the covariate "
            "under input.categorical; if not, correct the text."
        )
    return [COVARIATE + name for name, kinds in examples.items() if "number" in kinds]
