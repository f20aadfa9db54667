"""Stage 2: development records and triangles at an evaluation date."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.book import INPUT_TOTAL, Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.records import build_records
from hirem_spark.development.triangles import Triangles, add_sums, sum_records, to_triangles, triangle_table
from hirem_spark.engines.base import Engine, Key, Part, Parts, Table, arrow_schema
from hirem_spark.errors import InputError, Note
from hirem_spark.frames import by_segment, empty_frame, pack, unpack
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.sources import own_layers
from hirem_spark.stages.reading import Data

MAX_SEGMENTS = 2000
_UNITS = {"year": "Years", "half": "Half-years", "quarter": "Quarters", "month": "Months"}


@dataclass(frozen=True)
class Records:
    """A book at its evaluation date: one part per bucket, sorted by claim and `dev`, and what they add up to."""

    engine: Engine
    config: Config
    parts: Parts
    buckets: int
    calendar: Calendar
    # The records' columns with their pandas types.
    types: dict[str, str]
    triangles: Triangles
    notes: list[Note]
    fingerprint: str
    occurrences_seen: bool
    # The tables `data_checks` and `reconciliation`, unless the records were read back from an output.
    checks: dict[str, pd.DataFrame]

    @property
    def kinds(self) -> dict[str, str]:
        return {name: "text" if kind == "category" else "number" for name, kind in self.types.items()}

    @property
    def max_development(self) -> int:
        return self.config.max_development or self.calendar.periods

    @property
    def outcomes(self) -> list[str]:
        own = [layer.name for layer in own_layers(self.config)]
        return [name for name in self.types if name in (*OUTCOMES, *own)]

    @property
    def has_occurrences(self) -> bool:
        return self.calendar.dated and "rep_delay" in self.types and self.occurrences_seen

    def heading(self) -> str:
        claims = sum(arrays["open"][:, 0].sum() for arrays in self.triangles.values())
        paid = sum(np.nansum(arrays["paid"]) for arrays in self.triangles.values())
        calendar = self.calendar
        return (
            f"At {calendar.label}: {claims:,.0f} claims, {paid:,.2f} paid. "
            f"{_UNITS[calendar.period]} observed: {calendar.periods}. Followed per claim: {self.max_development}."
        )

    def template(self) -> pd.DataFrame:
        return empty_frame(self.types)

    def tables(self) -> dict[str, Table]:
        tables = {"triangles": self.calendar.with_end_dates(triangle_table(self.triangles))}
        for name, dropped in (("records", None), ("claim_states", self.outcomes)):
            finish = partial(_table_rows, self.calendar, dropped)
            tables[name] = self.engine.table(self.parts, arrow_schema(finish(self.template())), finish)
        return tables | self.checks


def _table_rows(calendar: Calendar, dropped: list[str] | None, records: pd.DataFrame) -> pd.DataFrame:
    """The observed records or, without their `dropped` outcomes, the claims' states."""
    observed = records["calendar_period"] <= calendar.periods
    return calendar.with_end_dates(records[observed] if dropped is None else records[~observed].drop(columns=dropped))


def _build(calendar: Calendar, key: Key, book: Book) -> Iterator[Part]:
    findings = Findings()
    records = build_records(book, calendar, findings)
    if len(records):
        yield key, "records", records
        yield (), "sums", sum_records(records)
    yield (
        (),
        "facts",
        pack(
            {
                "findings": findings.found,
                "money": book.reconcile(calendar),
                "occurrences": bool("rep_delay" in records and records["rep_delay"].notna().any()),
                "types": records.dtypes.astype(str).to_dict(),
            }
        ),
    )


def _reconciliation(data: Data, buckets: list[dict[str, Any]], in_triangles: float) -> pd.DataFrame:
    """From all the money in the input down to the triangles. What is taken out is negative."""
    total, incomplete = data.survey.paid
    lines = {INPUT_TOTAL: total, "Dropped: rows with missing values": incomplete}
    for line, amount in (item for bucket in buckets for item in bucket["money"].items()):
        lines[line] = lines.get(line, 0.0) + amount
    lines = {
        line: amount if line == INPUT_TOTAL else -amount
        for line, amount in lines.items()
        if amount or line == INPUT_TOTAL
    }
    lines |= {"Total in the triangles": in_triangles, "Unexplained": sum(lines.values()) - in_triangles}
    return pd.DataFrame({"line": list(lines), "amount": np.round(list(lines.values()), 2) + 0.0})


def _notes(sums: pd.DataFrame, calendar: Calendar) -> list[Note]:
    notes = []
    reporting = np.unique(sums["rep_period"])
    if len(reporting) > 1 and (years := calendar.years_between(1, int(reporting[1]))) > 5.5 and reporting[0] == 1:
        notes.append(
            Note(f"After the oldest claims, none was reported for {years:.0f} years. Check their dates.", "warning")
        )
    for segment, cells in by_segment(sums):
        claims = cells["open"][cells["dev"] == 1].sum()
        still_open = cells["open"][cells["rep_period"] + cells["dev"] - 1 > calendar.periods].sum()
        if still_open == 0:
            problem = (
                "No claim is open. If the export holds settled claims only, it is truncated and the reserve is too low."
            )
        elif still_open == claims:
            problem = "No claim has settled. Check the settlement column, or the statuses listed as `closed`."
        else:
            continue
        notes.append(Note(problem, "warning", segment))
    if not sums["paid"].any():
        notes.append(Note("Nothing has been paid, so there is nothing to project from. Check the amounts.", "warning"))
    if calendar.periods == 1:
        problem = f"The data cover one {calendar.period}, so no development has been seen. Choose a shorter `period`."
        notes.append(Note(problem, "warning"))
    return notes


def records_at(data: Data, calendar: Calendar) -> Records:
    engine, buckets = data.engine, data.buckets(calendar)
    parts = engine.keep(data.over_books(buckets, partial(_build, calendar)))
    found = engine.collect(engine.select(parts, "sums", "facts"))
    if "sums" not in found:
        raise InputError(f"input.filter leaves no claims at {calendar.label}. Check its values.")
    if (segments := found["sums"]["segment"].nunique()) > MAX_SEGMENTS:
        raise InputError(f"segment_by gives {segments:,} segments; the limit is {MAX_SEGMENTS:,}. Use coarser columns.")
    sums, facts = add_sums(found["sums"]), unpack(found["facts"])
    findings = Findings([data.survey.findings, *(bucket["findings"] for bucket in facts)])
    reconciliation = _reconciliation(data, facts, float(sums["paid"].sum()))
    notes = findings.notes(data.spec.checks) + _notes(sums, calendar)
    if abs(unexplained := reconciliation["amount"].iloc[-1]) > max(
        0.011, 1e-11 * abs(reconciliation["amount"].iloc[0])
    ):
        notes.append(Note(f"The triangles differ from the input by {unexplained:,.2f}. See reconciliation.", "warning"))
    return Records(
        engine,
        data.config,
        engine.select(parts, "records"),
        buckets,
        calendar,
        facts[0]["types"],
        to_triangles(sums, calendar),
        notes,
        data.survey.fingerprint,
        any(bucket["occurrences"] for bucket in facts),
        {"data_checks": findings.table(data.spec.checks), "reconciliation": reconciliation},
    )
