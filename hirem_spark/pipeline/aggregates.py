"""Stages 1 and 2 for the input that has no claims: triangles, and premium."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.given_triangles import GivenTriangles, calendar_of, given_run_off
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_origin, premium_notes
from hirem_spark.engines.base import Engine, Part, Table
from hirem_spark.errors import InputError, on_the_reserve
from hirem_spark.inputs.aggregates.premium import read_premium, wanted_in_premium
from hirem_spark.inputs.aggregates.triangle_cells import (
    TriangleCells,
    read_cells,
    wanted_in_triangles,
)
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.pipeline.raw_chunks import pack_chunk, source_to_read, unpack_chunks


def _as_it_came(chunk: Chunk) -> Iterator[Part]:
    yield (), "chunks", pack_chunk(chunk)


def _read_whole(
    engine: Engine, config: Config, frames: Mapping[str, Table], name: str, wanted: Wanted
) -> list[Chunk]:
    source = source_to_read(config, frames, name)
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
    chunks = _read_whole(engine, config, frames, "premium", wanted_in_premium(config))
    return read_premium(config, chunks)


def fingerprint_with(fingerprint: str, premium: pd.DataFrame | None) -> str:
    """The digest of an input and its premium."""
    if premium is None:
        return fingerprint
    text = fingerprint + premium.to_csv(index=False)
    return hashlib.sha256(text.encode()).hexdigest()[: len(fingerprint)]


@dataclass(frozen=True)
class TriangleData:
    """`input.triangles`, with nothing cut at any evaluation date yet."""

    engine: Engine
    config: Config
    cells: TriangleCells
    premium: pd.DataFrame | None

    @classmethod
    def read(cls, engine: Engine, config: Config, frames: Mapping[str, Table]) -> "TriangleData":
        chunks = _read_whole(engine, config, frames, "triangles", wanted_in_triangles(config))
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

    def records(self, calendar: Calendar) -> Records:
        """A book that has triangles, and no claims."""
        spec = self.config.input
        assert spec is not None and spec.triangles is not None
        given = GivenTriangles(self.cells, calendar)
        notes = [] if spec.triangles.amounts else on_the_reserve(given.doubts())
        years = AccidentYears(calendar, self.config.accident_year_end)
        given.refuse_origins_across(years)
        premium = given.premium(years)
        if self.premium is not None:
            # A yearly origin is a whole accident year, wherever its valuation falls.
            spread_by = AccidentYears(calendar) if calendar.period == "year" else years
            offset = years.name(0) - spread_by.name(0)
            yearly = self.premium.assign(accident_year=self.premium["accident_year"] - offset)
            premium = premium_by_origin(yearly, spread_by, given.origins)
            premium["accident_year"] += offset
            notes += premium_notes(self.premium, years)

        run_offs = [given_run_off(one, calendar) for one in given.triangles.values()]
        paid = np.round(sum(one.latest(one.paid).sum() for one in run_offs), 2)
        found = given.findings.table(spec.checks)
        checks = {
            "data_checks": found[found["count"] > 0].reset_index(drop=True),
            "reconciliation": pd.DataFrame({"line": ["Total in the triangles"], "amount": [paid]}),
        }
        return Records(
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
        )
