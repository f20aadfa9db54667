"""Stages 1 and 2 for the input that has no claims: triangles, and premium."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from hirem_spark.config.schema import CALENDAR_YEAR_END, Config
from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.building.incomplete import check_diagonals, coverage_notes
from hirem_spark.development.building.raw_chunks import pack_chunk, source_to_read, unpack_chunks
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.given_triangles import GivenTriangles, calendar_of, given_run_off
from hirem_spark.development.missing_history import refuse_too_short
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_origin, premium_notes
from hirem_spark.engines.base import Engine, Part, Table
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.aggregates.axes import end_of_month
from hirem_spark.inputs.aggregates.header import wanted_in_triangles
from hirem_spark.inputs.aggregates.premium import read_premium, wanted_in_premium
from hirem_spark.inputs.aggregates.triangle_cells import TriangleCells, read_cells, sources_of
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.values.raw import Chunk


def _as_it_came(chunk: Chunk) -> Iterator[Part]:
    yield (), "chunks", pack_chunk(chunk)


def _read_whole(engine: Engine, source: Source | Table, name: str, wanted: Wanted) -> list[Chunk]:
    # A pivoted DataFrame has its origins in its index.
    if isinstance(source, pd.DataFrame) and any(source.index.names):
        source = source.reset_index(allow_duplicates=True)
    found = engine.collect(engine.read(source, f"The {name} DataFrame", wanted, _as_it_came))
    return unpack_chunks(found["chunks"]) if found else []


def yearly_premium(
    engine: Engine, config: Config, frames: Mapping[str, Table]
) -> pd.DataFrame | None:
    """`input.premium`, if it is given."""
    if config.input is None or config.input.premium is None:
        return None
    source = source_to_read(config, frames, "premium")
    chunks = _read_whole(engine, source, "premium", wanted_in_premium(config))
    return read_premium(config, chunks)


def fingerprint_with(fingerprint: str, premium: pd.DataFrame | None) -> str:
    """The digest of an input and its premium."""
    if premium is None:
        return fingerprint
    text = fingerprint + premium.to_csv(index=False)
    return hashlib.sha256(text.encode()).hexdigest()[: len(fingerprint)]


def _reconciliation(given: GivenTriangles) -> pd.DataFrame:
    run_offs = [given_run_off(own, given.calendar) for own in given.triangles.values()]
    paid = sum(run_off.latest(run_off.paid).sum() for run_off in run_offs)
    lines = {"Total in the triangles": paid}
    if settled := given.findings.found.get("settled_prior"):
        lines = {
            "Paid in the input": paid + settled.amount,
            "Paid on prior origins that are too old for the tail": -settled.amount,
        } | lines
    return pd.DataFrame({"line": list(lines), "amount": np.round(list(lines.values()), 2)})


def _ended_notes(given: GivenTriangles) -> list[Note]:
    """The methods read these, since an origin that is not given has zeros like an unpaid one."""
    notes = []
    for segment, origins in given.origins.items():
        last = int(origins.max())
        if last < given.calendar.periods:
            said = f"No origin follows {given.calendar.name(last)}, so the business has ended."
            notes.append(Note(said, "info", segment, code="business_ended"))
    return notes


@dataclass(frozen=True)
class TriangleData:
    """`input.triangles`, with nothing cut at any evaluation date yet."""

    engine: Engine
    config: Config
    cells: TriangleCells
    premium: pd.DataFrame | None

    @classmethod
    def read(cls, engine: Engine, config: Config, frames: Mapping[str, Table]) -> "TriangleData":
        chunks = {}
        for name, source in sources_of(config).items():
            place = source_to_read(config, frames, name) if name == "triangles" else source
            if place is source and not (source.path or source.table):
                raise InputError(f"Configuration, input.{name}: give a `path` or a `table`.")
            wanted = wanted_in_triangles(config, name, source)
            chunks[name] = _read_whole(engine, place, name, wanted)
        cells = read_cells(config, chunks)
        premium = yearly_premium(engine, config, frames)
        if premium is not None and "premium" in cells.frame:
            raise InputError("Both input.premium and the triangles give premium. Remove one.")
        return cls(engine, config, cells, premium)

    @property
    def fingerprint(self) -> str:
        return fingerprint_with(self.cells.fingerprint, self.premium)

    def calendar(self, when: date | int | None = None) -> Calendar:
        """The periods from the first origin to the valuation given, or the configuration's."""
        if when is None:
            when = self.config.evaluation_date or self.config.evaluation_period
        return calendar_of(self.cells, when)

    def _years_of_premium(self, given: GivenTriangles) -> AccidentYears:
        """Unless the user names their end, those of yearly origins, or else calendar years."""
        year_end = self.config.accident_year_end or CALENDAR_YEAR_END
        if self.cells.timing.period == "year" and self.cells.timing.dated:
            year_end = f"{end_of_month(given.first_origin):%m-%d}"
        return AccidentYears(given.calendar, year_end)

    def records(self, calendar: Calendar) -> Records:
        """A book that has triangles, and no claims."""
        spec = self.config.input
        assert spec is not None and spec.triangles is not None
        refuse_too_short(spec.complete_from, calendar)
        given = GivenTriangles(self.cells, calendar)
        if spec.checks.doubtful_amounts == "stop":
            given.refuse_incurred_below_paid()
        check_diagonals(given.triangles, calendar, spec, given.findings)
        notes = _ended_notes(given)
        years = AccidentYears(calendar, self.config.accident_year_end)
        given.refuse_origins_across(years)
        premium = given.premium(years)
        if self.premium is not None:
            of_premium = self._years_of_premium(given)
            premium = premium_by_origin(
                self.premium, of_premium, given.origins, given.months_to_run
            )
            names = np.array([years.name(back) for back in years.of_periods().tolist()])
            is_placed = premium["origin"] > 0
            premium.loc[is_placed, "accident_year"] = names[premium["origin"][is_placed] - 1]
            notes += premium_notes(self.premium, of_premium)

        found = given.findings.table(spec.checks)
        checks = {
            "data_checks": found[found["count"] > 0].reset_index(drop=True),
            "reconciliation": _reconciliation(given),
        }
        records = Records(
            engine=self.engine,
            config=self.config,
            parts=None,
            buckets=0,
            calendar=calendar,
            types={},
            triangles=given.triangles,
            notes=notes + given.findings.notes(spec.checks),
            fingerprint=self.fingerprint,
            occurrences_seen=False,
            checks=checks,
            further_parts=0,
            payment_labels=PaymentLabels(),
            premium=premium,
            months_to_run=int(given.months_to_run),
        )
        records.notes.extend(coverage_notes(records))
        return records
