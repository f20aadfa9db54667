"""Marking what is left out of the fits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import Exclusion, Placed
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import Origins
from hirem_spark.development.choices import CLAIM_LEFT_OUT, LEFT_OUT, LeftOut
from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import Note
from hirem_spark.frames import column, sum_by
from hirem_spark.judgement.naming import known_periods, periods_named, refusal


@dataclass(frozen=True)
class _Marker:
    """Finds the records that the entries name. It goes to the tasks."""

    entries: Sequence[Exclusion]
    years: AccidentYears

    def _of_origin(self, when: int | date, origins: Origins) -> np.ndarray:
        calendar = self.years.calendar
        if calendar.dated and isinstance(when, int):
            return np.asarray(origins.years_back == self.years.back(when))
        return np.isin(origins.period, periods_named(when, calendar, self.years))

    def _named(self, entry: Exclusion, records: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
        """Each thing that the entry names, with the marks of its records."""
        if entry.claims:
            ids = column(records, "claim_id")
            for claim in ids.categories.intersection(entry.claims):
                yield claim, np.asarray(ids == claim)
        if entry.origins:
            origins = Origins.of(records, self.years)
            yield from ((str(when), self._of_origin(when, origins)) for when in entry.origins)
        for when in entry.calendar_periods:
            periods = periods_named(when, self.years.calendar, None)
            yield str(when), records["calendar_period"].isin(periods).to_numpy()

    def marks(self, records: pd.DataFrame, found: list[list[object]]) -> dict[str, np.ndarray]:
        """The two columns. What each entry matches is added to `found`."""
        segments = column(records, "segment")
        marks = {name: np.zeros(len(records), np.int8) for name in (CLAIM_LEFT_OUT, LEFT_OUT)}
        for number, entry in enumerate(self.entries):
            in_scope = np.array([entry.is_for(name) for name in segments.categories])
            for name, is_named in self._named(entry, records):
                rows = is_named & in_scope[segments.codes]
                marks[LEFT_OUT][rows] = 1
                marks[CLAIM_LEFT_OUT][rows] |= not entry.calendar_periods
                if rows.any():
                    found.append([number, name])
        return marks

    def survey(self, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
        """What the entries match, and the records that each development period keeps."""
        records = frames["records"]
        found: list[list[object]] = []
        is_kept = self.marks(records, found)[LEFT_OUT] == 0
        if found:
            matches = pd.DataFrame(found, columns=["entry", "name"])
            yield (), "found", matches.astype({"name": "category"})
        is_observed = records["calendar_period"].to_numpy() <= self.years.calendar.periods
        counts = records[["segment", "dev"]].assign(kept=is_kept & is_observed, all=is_observed)
        yield (), "counts", sum_by(counts, ["segment", "dev"], ["kept", "all"])

    def marked(self, emptied: dict[str, list[int]], records: pd.DataFrame) -> pd.DataFrame:
        marks = self.marks(records, [])
        for segment, devs in emptied.items():
            marks[LEFT_OUT][(records["segment"] == segment) & records["dev"].isin(devs)] = 0
        return records.assign(**marks)


@dataclass(frozen=True)
class Excluded:
    """A book with its exclusions."""

    records: Records
    notes: list[Note]
    # The entries that name something which the book lacks, with what that is.
    unmatched: list[tuple[int, str]]


def _left_out(entries: Sequence[Exclusion], records: Records, segment: str) -> LeftOut:
    origins: set[int] = set()
    periods: set[int] = set()
    for entry in entries:
        for when in entry.origins if entry.is_for(segment) and not records.has_claims else ():
            origins.update(periods_named(when, records.calendar, records.accident_years))
        for when in entry.calendar_periods if entry.is_for(segment) else ():
            periods.update(periods_named(when, records.calendar, None))
    return LeftOut(frozenset(origins), frozenset(periods))


def _emptied_in_triangles(records: Records) -> dict[str, list[int]]:
    emptied = {}
    for segment, run_off in records.book.run_offs.items():
        is_active = np.nan_to_num(run_off.paid) != 0
        is_kept = is_active & ~records.left_out[segment].cells(is_active.shape)
        emptied[segment] = (np.flatnonzero(is_active.any(0) & ~is_kept.any(0)) + 1).tolist()
    return emptied


def _emptied_notes(emptied: dict[str, list[int]]) -> list[Note]:
    notes = []
    for segment, devs in emptied.items():
        if devs:
            said = (
                "The exclusions would leave nothing to fit in development periods "
                f"{', '.join(map(str, devs))}, so these keep all that they have."
            )
            notes.append(Note(said, "warning", segment, code="exclusion_empties_period"))
    return notes


def with_exclusions(records: Records, entries: Sequence[Exclusion]) -> Excluded:
    """What the entries name stays in the book, and so is reserved."""
    if not entries:
        return Excluded(records, [], [])
    left_out = {segment: _left_out(entries, records, segment) for segment in records.triangles}
    if not records.has_claims:
        book = replace(records, left_out=left_out)
        return Excluded(book, _emptied_notes(_emptied_in_triangles(book)), [])

    marker = _Marker(entries, records.accident_years)
    surveyed = records.engine.collect(records.engine.map(records.parts, marker.survey))
    found = surveyed.get("found", pd.DataFrame(columns=["entry", "name"]))
    matches = set(zip(found["entry"], found["name"], strict=True))
    unmatched = []
    for number, entry in enumerate(entries):
        names = map(str, (*entry.claims, *entry.origins, *entry.calendar_periods))
        unmatched += [(number, name) for name in names if (number, name) not in matches]

    counts = sum_by(surveyed["counts"], ["segment", "dev"], ["kept", "all"])
    counts = counts[(counts["kept"] == 0) & (counts["all"] > 0)]
    emptied = counts.groupby("segment", observed=True)["dev"].agg(list).to_dict()
    book = rebuilt(records, partial(marker.marked, emptied))
    return Excluded(replace(book, left_out=left_out), _emptied_notes(emptied), unmatched)


def refuse_unknown_periods(placed: Placed, records: Records) -> None:
    """What can be told without a pass over the claims."""
    entry = placed.entry
    assert isinstance(entry, Exclusion)
    for when in entry.calendar_periods:
        known_periods(placed, when, records.calendar)
    for when in () if records.has_claims else entry.origins:
        periods = known_periods(placed, when, records.calendar, records.accident_years)
        rows = np.array(periods) - 1
        paid = [
            one["cumulative_paid"] for name, one in records.triangles.items() if entry.is_for(name)
        ]
        if not any(np.nansum(np.abs(triangle[rows])) for triangle in paid):
            raise refusal(placed, f"the origin {when} has no payments to leave out. Remove it.")
