"""What the occurrence dates add: the unreported claims of every segment."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accidents import COHORT
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import occurrence_days
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_month
from hirem_spark.development.unreported.counts import count_reports
from hirem_spark.development.unreported.estimate import estimate_unreported
from hirem_spark.development.unreported.stand_ins import EXPECTED, pick_donors
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import About, Note
from hirem_spark.frames import by_segment, constant_text, pack, sum_by, take, unpack_as


@dataclass(frozen=True)
class Occurrences:
    """A book's unreported claims. The dictionaries are by segment."""

    # The stand-ins of every segment.
    states: pd.DataFrame
    # The relative standard error of the expected number of unreported claims.
    errors: dict[str, float]
    # The covariate whose levels have their own patterns of delay, or "" if none has.
    by: dict[str, str]
    # What a reader must know of the estimates.
    notes: list[Note]

    def cohorts(self, book: Book) -> pd.DataFrame:
        """The expected `claims` by segment, cohort and `day` of the accident."""
        calendar = book.calendar
        days = np.minimum(occurrence_days(self.states, calendar), calendar.evaluation_day)
        rows = self.states[["segment", "rep_period"]].assign(
            accident_period=np.searchsorted(calendar.end_days(calendar.periods), days),
            year=np.minimum(book.accident_years.of_days(days), book.years - 1),
            day=days,
            claims=self.states[EXPECTED],
        )
        return sum_by(rows, ["segment", *COHORT, "day"], ["claims"])


@dataclass(frozen=True)
class _SegmentSummary:
    """What a segment's task hands back beside its stand-ins."""

    segment: str
    error: float
    by: str
    doubts: list[Note]


def occurrences(records: Records) -> Occurrences | None:
    """Estimate every segment's unreported claims. None if they are not reserved."""
    if not records.is_by_accident:
        return None
    assert records.config.input is not None
    engine = records.engine
    calendar = records.calendar
    covariates = [name for name in records.config.input.covariates if name in records.types]

    # A segment without a new claim since the data are complete has only its earlier ones to go by.
    first = records.coverage.first_fitted
    first_periods = {
        segment: first if triangles["open"][first - 1 :, 0].any() else 1
        for segment, triangles in records.triangles.items()
    }
    gather = partial(_gather_bucket, calendar, first_periods, covariates, records.outcomes)
    estimate = partial(_estimate_segment, calendar, records.premium)
    gathered = engine.map(records.parts, gather)
    segments = len(records.triangles)
    tasks = max(engine.light_tasks(segments), min(segments, records.buckets))
    estimated = engine.collect(engine.group(gathered, estimate, tasks))

    summaries = unpack_as(_SegmentSummary, estimated["summary"])
    return Occurrences(
        states=estimated["states"],
        errors={summary.segment: summary.error for summary in summaries},
        by={summary.segment: summary.by for summary in summaries},
        notes=[
            note._replace(segment=one.segment, about=About.UNREPORTED)
            for one in summaries
            for note in one.doubts
        ],
    )


def _gather_bucket(
    calendar: Calendar,
    first_periods: Mapping[str, int],
    covariates: Sequence[str],
    outcomes: list[str],
    _: Key,
    frames: dict[str, pd.DataFrame],
) -> Iterator[Part]:
    """The task of a bucket: its part of each segment's counts and donors."""
    for segment, records in by_segment(frames["records"]):
        key = (segment,)
        is_first_record = (records["dev"] == 1) & (records["rep_period"] >= first_periods[segment])
        if not is_first_record.any():
            continue
        known_at_report = [name for name in records if name not in outcomes]
        claims = take(records[known_at_report], np.flatnonzero(is_first_record))
        yield key, "counts", count_reports(claims, covariates, calendar)
        yield key, "donors", pick_donors(claims, calendar)


def _estimate_segment(
    calendar: Calendar, premium: pd.DataFrame | None, key: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    """The task of a segment: its stand-ins and its summary."""
    (segment,) = key
    donors = pick_donors(frames["donors"], calendar)
    by_month = None if premium is None else premium_by_month(premium, segment, calendar)
    unreported = estimate_unreported(frames["counts"], donors, calendar, by_month)
    states = unreported.states
    yield (), "states", states.assign(segment=constant_text(segment, len(states)))

    summary = _SegmentSummary(
        segment=segment,
        error=unreported.error,
        by=unreported.by,
        doubts=unreported.doubts,
    )
    yield (), "summary", pack(summary)
