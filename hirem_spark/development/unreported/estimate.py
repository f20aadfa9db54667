"""One segment's unreported claims: how many, when they will be reported, and of what kind.

They then develop through the layers like any other claim.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.unreported.anniversaries import correction
from hirem_spark.development.unreported.counts import ALL_CLAIMS, COUNT_KEYS
from hirem_spark.development.unreported.delays import (
    DelayPattern,
    fit_pattern,
    future_reports,
    with_later_delays,
)
from hirem_spark.development.unreported.levels import LEVEL_MONTHS
from hirem_spark.development.unreported.stand_ins import stand_ins
from hirem_spark.errors import Note
from hirem_spark.frames import concat, sum_by

# The constants below are judgements, each against what its comment names.
# A task that grows with the book, and a coarse mix in a small one: between these bounds there is
# one stand-in per expected claim.
_MOST_STAND_INS = 2000
_FEWEST_STAND_INS = 500
# A mistyped accident date stretching the pattern: delays of over 20 years are left out.
_LONGEST_DELAY_MONTHS = 240
# A stray old report passing for the start of the data: this share of the reports may precede it.
_STRAY_SHARE = 0.003
# Too few accident months for any pattern: in younger data, the first month counts as complete.
_YOUNG_DATA_MONTHS = 3
# A pattern from too few claims: a level needs this many, and this share, to get its own.
_LEAST_CLAIMS = 300
_LEAST_SHARE = 0.05
# Warnings on every book: they are for a last year that has reported less than this share, and for
# assumptions that move the count by more than this.
_HARDLY_REPORTED = 0.3
_NOTABLE = 0.15
# Division by zero, where no claim is expected.
_TINY = 1e-9

_UNUSED_PREMIUM = Note(
    "A year has claims but no premium above 0, so the number of unreported claims follows the "
    "trend of the reports, and not the premium.",
    "warning",
    code="premium_unused_for_counts",
)


@dataclass(frozen=True)
class Unreported:
    """The estimate of a segment's unreported claims."""

    # The stand-ins: states in the reporting period, each with the claims that it stands for.
    states: pd.DataFrame
    # The relative standard error of their expected number.
    error: float
    # The covariate whose levels have their own patterns of delay, or "" if none has.
    by: str
    # What a reader must know of it.
    doubts: list[Note]


@dataclass(frozen=True)
class _Group:
    """Claims that share a pattern of delays."""

    # A large level of a covariate, or None for all its other levels.
    level: str | None
    pattern: DelayPattern
    # [age, delay]
    counts: np.ndarray


@dataclass(frozen=True)
class _Triangle:
    """The extent, in months, of a segment's triangles of counts."""

    ages: int
    delays: int
    # The accident months younger than this have all their early reports in the data.
    complete: int

    @classmethod
    def of(cls, counts: pd.DataFrame) -> "_Triangle":
        """From the counts of all claims."""
        # The data start where reports start in earnest, whatever a stray old one says.
        by_report_age = np.bincount(counts["age"] - counts["delay"], counts["claims"])
        reported_so_far = by_report_age[::-1].cumsum()
        stray_months = int(np.searchsorted(reported_so_far, _STRAY_SHARE * reported_so_far[-1]))
        age_of_start = len(reported_so_far) - 1 - stray_months

        # With no accident before the start, the export was not cut at a reporting date.
        oldest_accident = int(counts["age"].max())
        complete = age_of_start
        if oldest_accident <= age_of_start or age_of_start < _YOUNG_DATA_MONTHS:
            complete += 1

        longest_seen = int(counts["delay"].max())
        longest_delay = min(longest_seen, _LONGEST_DELAY_MONTHS, max(complete - 1, 0))
        return cls(ages=oldest_accident + 1, delays=longest_delay + 1, complete=complete)

    def fit(self, level: str | None, counts: pd.DataFrame) -> _Group:
        """The pattern of some rows of counts."""
        # One more column takes the longer delays, and is dropped.
        table = np.zeros((self.ages, self.delays + 1))
        delay = np.minimum(counts["delay"], self.delays)
        np.add.at(table, (counts["age"], delay), counts["claims"])
        table = table[:, :-1]
        return _Group(level, fit_pattern(table, self.complete), table)

    def extended(self, group: _Group) -> DelayPattern:
        """Its pattern, with the delays that are longer than the data."""
        observable = max(min(self.complete, _LONGEST_DELAY_MONTHS + 1), self.delays)
        return with_later_delays(group.pattern, group.counts, observable)


def _by_age(premium: np.ndarray | None, ages: int) -> np.ndarray | None:
    """Months before the first that has a premium take that one's."""
    if premium is None:
        return None
    return np.asarray(premium[np.minimum(np.arange(ages), len(premium) - 1)])


def _doubts(
    patterns: list[DelayPattern], corrected: float, total: float, has_premium: bool
) -> Iterator[Note]:
    claims = np.array([pattern.reported.sum() for pattern in patterns])
    last_year = [
        np.pad(one.share, (0, LEVEL_MONTHS), "edge")[:LEVEL_MONTHS].mean() for one in patterns
    ]
    reported = np.average(last_year, weights=claims)
    if reported < _HARDLY_REPORTED:
        source = "their premium" if has_premium else "their trend. Give input.premium to improve it"
        yield Note(
            f"Only about {reported:.0%} of the last twelve months' claims have been reported, "
            f"so their number is estimated from earlier months and {source}.",
            "warning",
            code="hardly_reported",
        )
    unseen = claims @ [pattern.unseen / (1 - pattern.unseen) for pattern in patterns]
    if unseen > _NOTABLE * total >= 1:
        yield Note(
            f"Claims are still reported at the longest delays that the data can show. At least "
            f"{unseen:,.0f} of the {total:,.0f} unreported ones are assumed to come later still. "
            "Compare that with what you know of late claims, or give a longer history.",
            "warning",
            code="delays_beyond_data",
        )
    if abs(corrected - 1) > _NOTABLE:
        yield Note(
            "In earlier years, the pattern of reporting delays mispredicted the next year's "
            f"reports, so today's number of unreported claims is multiplied by {corrected:.2f}. "
            "Check whether the report dates are exact, and whether claims are entered late.",
            "warning",
            code="reports_corrected",
        )


def estimate_unreported(
    counts: pd.DataFrame,
    donors: pd.DataFrame,
    calendar: Calendar,
    premium: np.ndarray | None = None,
) -> Unreported:
    """From the tables of `count_reports` and `pick_donors`, and any premium by month of age."""
    counts = sum_by(counts, COUNT_KEYS, ["claims"])
    triangle = _Triangle.of(counts[counts["by"] == ALL_CLAIMS])
    by, groups = _best_grouping(counts, triangle)
    doubts = []
    premium = _by_age(premium, triangle.ages)
    reported = sum(group.pattern.reported for group in groups)
    if premium is not None and ((premium < 0) | ((premium == 0) & (reported > 0))).any():
        doubts.append(_UNUSED_PREMIUM)
        premium = None
    patterns = [triangle.extended(group) for group in groups]

    expected = []
    variance = 0.0
    uncorrected = 0.0
    for group, pattern in zip(groups, patterns, strict=True):
        future = future_reports(pattern, premium)
        corrected = correction(pattern, group.counts, triangle.complete).of(future)
        expected.append(corrected.expected)
        variance += corrected.variance
        uncorrected += future.expected.sum()
    total = max(sum(one.sum() for one in expected), _TINY)

    all_stand_ins = np.clip(total, _FEWEST_STAND_INS, _MOST_STAND_INS)
    large_levels = [group.level for group in groups if group.level is not None]
    # An empty table comes first, so that the columns have the types of all the donors'.
    tables = [stand_ins(np.zeros((1, 1)), 0, donors, calendar)]
    for group, reports in zip(groups, expected, strict=True):
        count = int(np.ceil(all_stand_ins * reports.sum() / total))
        alike = _donors_of(group, donors, by, large_levels)
        tables.append(stand_ins(reports, count, alike, calendar))
    factor = total / max(uncorrected, _TINY)
    doubts += _doubts(patterns, factor, total, has_premium=premium is not None)
    return Unreported(concat(tables), float(np.sqrt(variance) / total), by, doubts)


def _best_grouping(counts: pd.DataFrame, triangle: _Triangle) -> tuple[str, list[_Group]]:
    """The covariate, if any, whose levels get their own patterns by BIC, and its groups."""
    whole = counts[counts["by"] == ALL_CLAIMS]
    claims = whole["claims"].sum()
    together = triangle.fit(None, whole)

    groupings = {ALL_CLAIMS: [together]}
    for name, rows in counts.groupby("by", observed=True):
        # A bucket does not count by a covariate of which it holds too many levels.
        if name == ALL_CLAIMS or rows["claims"].sum() != claims:
            continue
        if large_levels := _large_levels(rows):
            groupings[name] = _fit_groups(rows, large_levels, triangle)

    # Half of Schwarz's BIC. A pattern has a parameter for each delay at which claims are reported.
    parameters = np.count_nonzero(np.diff(together.pattern.share))
    penalty = parameters * np.log(claims) / 2
    scores = {}
    for name, groups in groupings.items():
        scores[name] = sum(penalty - group.pattern.log_likelihood for group in groups)
    best = min(scores, key=scores.__getitem__)
    return best, groupings[best]


def _large_levels(counts: pd.DataFrame) -> list[str]:
    """The levels of one covariate that can have their own pattern, and leave enough for another."""
    sizes = counts.groupby("level", observed=True)["claims"].sum()
    least = max(_LEAST_CLAIMS, _LEAST_SHARE * sizes.sum())
    large = sizes.index[sizes >= least].tolist()
    other_claims = counts["claims"].sum() - sizes[large].sum()
    if other_claims < _LEAST_CLAIMS:
        # The smallest of them joins the rest.
        return sorted(large, key=sizes.__getitem__)[1:]
    return large


def _fit_groups(counts: pd.DataFrame, large_levels: list[str], triangle: _Triangle) -> list[_Group]:
    groups = []
    for level in large_levels:
        groups.append(triangle.fit(level, counts[counts["level"] == level]))
    rest = counts[~counts["level"].isin(large_levels)]
    return [*groups, triangle.fit(None, rest)]


def _donors_of(
    group: _Group, donors: pd.DataFrame, by: str, large_levels: list[str]
) -> pd.DataFrame:
    """The donors in a group or, if the sample has none, all donors."""
    if by == ALL_CLAIMS:
        return donors
    levels = donors[by]
    in_group = ~levels.isin(large_levels) if group.level is None else levels.isin([group.level])
    return donors[in_group] if in_group.any() else donors
