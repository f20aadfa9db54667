"""What the occurrence dates add: the unreported claims, and the triangles by accident period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import MONTHS_PER_YEAR, occurrence_days
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_month, with_premium
from hirem_spark.development.run_off import RunOff, add_cells, run_off_of, sum_cells
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import Note
from hirem_spark.frames import by_segment, constant_text, pack, sum_by, take, unpack, unpack_as
from hirem_spark.unreported.counts import count_reports, months_back
from hirem_spark.unreported.estimate import estimate_unreported
from hirem_spark.unreported.stand_ins import EXPECTED, pick_donors

# Claims are counted by these, both in all and as far as they are open.
_YEAR_KEYS = ["rep_period", "years_back", "accident_period"]
_COUNTS = ["all", "open"]


@dataclass(frozen=True)
class Occurrences:
    """A book's unreported claims and accident triangles. The dictionaries are by segment."""

    # The stand-ins of every segment.
    states: pd.DataFrame
    # The relative standard error of the expected number of unreported claims.
    errors: dict[str, float]
    # The covariate whose levels have their own patterns of delay, or "" if none has.
    by: dict[str, str]
    # What a reader must know of the estimates.
    notes: list[Note]
    # The triangles by accident period.
    run_offs: dict[str, RunOff]
    # The number of accident years.
    years: int
    # How each reporting period's open claims fall into accident years [rep_period, years back].
    year_shares: dict[str, np.ndarray]
    # The part of those shares that is of accidents before the segment's first reporting period.
    early_shares: dict[str, np.ndarray]

    def expected_reports(self, segment: str, calendar: Calendar) -> np.ndarray:
        """The unreported claims [rep_period, years back]."""
        states = self.states[self.states["segment"] == segment]
        row = states["rep_period"].to_numpy(int) - 1
        year = months_back(occurrence_days(states, calendar), calendar) // MONTHS_PER_YEAR
        reports = np.zeros((row.max(initial=0) + 1, self.years))
        np.add.at(reports, (row, year), states[EXPECTED].to_numpy())
        return reports


@dataclass(frozen=True)
class _SegmentSummary:
    """What a segment's task hands back beside its stand-ins."""

    segment: str
    error: float
    by: str
    doubts: list[str]
    # The age in months of the oldest accident.
    oldest: int


def occurrences(records: Records) -> Occurrences | None:
    """Estimate every segment's unreported claims. None when the input has no occurrence dates."""
    if not records.has_occurrences:
        return None
    assert records.config.input is not None
    engine = records.engine
    calendar = records.calendar
    covariates = [name for name in records.config.input.covariates if name in records.types]

    gather = partial(_gather_bucket, calendar, covariates, records.outcomes)
    estimate = partial(_estimate_segment, calendar, records.premium)
    gathered = engine.map(records.parts, gather)
    estimated = engine.collect(engine.group(gathered, estimate, len(records.triangles)))

    summaries = unpack_as(_SegmentSummary, estimated["summary"])
    oldest = max(summary.oldest for summary in summaries)
    years = oldest // MONTHS_PER_YEAR + 1
    year_shares = {}
    early_shares = {}
    for segment, claims in by_segment(estimated["years"]):
        shares = _shares(claims)
        is_early = claims["accident_period"] < claims["rep_period"].min()
        year_shares[segment] = _by_year(claims, shares, calendar.periods, years)
        early_shares[segment] = _by_year(claims, shares * is_early, calendar.periods, years)
    run_offs = {}
    for segment, cells in by_segment(estimated["cells"]):
        run_offs[segment] = with_premium(run_off_of(cells, calendar), records.premium, segment)
    return Occurrences(
        states=estimated["states"],
        errors={summary.segment: summary.error for summary in summaries},
        by={summary.segment: summary.by for summary in summaries},
        notes=[Note(said, "warning", one.segment) for one in summaries for said in one.doubts],
        run_offs=run_offs,
        years=years,
        year_shares=year_shares,
        early_shares=early_shares,
    )


def _shares(counts: pd.DataFrame) -> pd.Series:
    """Each row's share of its reporting period's open claims or, without any, of all its claims."""
    totals = counts.groupby("rep_period")[_COUNTS].transform("sum")
    of_open = counts["open"] / totals["open"].clip(lower=1)
    return of_open.where(totals["open"] > 0, counts["all"] / totals["all"])


def _by_year(counts: pd.DataFrame, shares: pd.Series, periods: int, years: int) -> np.ndarray:
    by_year = np.zeros((periods, years))
    np.add.at(by_year, (counts["rep_period"] - 1, counts["years_back"]), shares)
    return by_year


def _gather_bucket(
    calendar: Calendar,
    covariates: Sequence[str],
    outcomes: list[str],
    _: Key,
    frames: dict[str, pd.DataFrame],
) -> Iterator[Part]:
    """The task of a bucket: its part of each segment's counts, donors and triangles."""
    for segment, records in by_segment(frames["records"]):
        key = (segment,)
        is_first_record = (records["dev"] == 1).to_numpy()
        known_at_report = [name for name in records if name not in outcomes]
        claims = take(records[known_at_report], np.flatnonzero(is_first_record))
        yield key, "counts", count_reports(claims, covariates, calendar)
        yield key, "donors", pick_donors(claims, calendar)

        accident_day = occurrence_days(claims, calendar)
        period_ends = calendar.end_days(calendar.periods)
        accident_period = np.searchsorted(period_ends, accident_day).astype(np.int16)
        claim_of_record = np.cumsum(is_first_record) - 1
        yield key, "cells", sum_cells(records, accident_period[claim_of_record])

        months_old = months_back(accident_day, calendar)
        yield key, "oldest", pack(int(months_old.max()))
        is_open = records["open"].to_numpy()[np.roll(is_first_record, -1)]
        years = claims[["rep_period"]].assign(
            years_back=months_old // MONTHS_PER_YEAR, accident_period=accident_period
        )
        yield key, "years", sum_by(years.assign(open=is_open, all=1), _YEAR_KEYS, _COUNTS)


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

    cells = add_cells(frames["cells"])
    yield (), "cells", cells.assign(segment=constant_text(segment, len(cells)))
    years = sum_by(frames["years"], _YEAR_KEYS, _COUNTS)
    yield (), "years", years.assign(segment=constant_text(segment, len(years)))

    summary = _SegmentSummary(
        segment=segment,
        error=unreported.error,
        by=unreported.by,
        doubts=unreported.doubts,
        oldest=max(unpack(frames["oldest"])),
    )
    yield (), "summary", pack(summary)
