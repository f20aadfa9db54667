"""Testing a book of claims for completeness, segment by segment, on any engine."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS, add_months
from hirem_spark.config.input import Input
from hirem_spark.development.building.incomplete import (
    IncompleteError,
    day_after,
    ends_early,
    in_segment,
    incomplete,
    lost_history,
    span_of,
)
from hirem_spark.development.building.read import Data
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.claim_bucket import ClaimBucket, where
from hirem_spark.development.completeness import (
    FIGURES,
    KEYS,
    Activity,
    Gap,
    OpenClaims,
    days_without_payments,
    latest_payments,
    ledger_activity,
    recorded_activity,
)
from hirem_spark.development.ledger import Ledger
from hirem_spark.development.missing_history import FEWEST_PERIODS, first_complete
from hirem_spark.development.shortfalls import Shortfall
from hirem_spark.engines.base import Key, Part, Parts
from hirem_spark.errors import Note
from hirem_spark.frames import by_segment, constant_text, pack, sum_by, unpack, unpack_as
from hirem_spark.inputs.findings import Findings, UntreatedError, stop
from hirem_spark.inputs.values.days import to_date

# A book that is without a new claim for longer than this has a mistyped date among its oldest.
_LONGEST_PAUSE_YEARS = 5.5
_EVENTS = {"reports": "new claims", "payments": "payments", "closures": "closures"}


@dataclass(frozen=True)
class _Tested:
    """What the test has found in one segment, or in the whole book."""

    segment: str
    gap: Gap | None
    open_claims: OpenClaims


def activity_parts(book: ClaimBucket, calendar: Calendar, sums: pd.DataFrame) -> Iterator[Part]:
    """A bucket's activity in each segment and in all. Only a ledger's is known within periods."""
    if isinstance(book, Ledger):
        activity = ledger_activity(book, calendar)
        yield (), "latest_payments", pd.DataFrame({"count": latest_payments(book, calendar)})
    else:
        activity = recorded_activity(sums, calendar)
    segments = dict(by_segment(activity))
    if "all" not in segments and len(activity):
        whole = activity.assign(segment=constant_text("all", len(activity)))
        segments["all"] = sum_by(whole, KEYS, FIGURES)
    for segment, table in segments.items():
        yield (segment,), "activity", table


def _test(
    months: int, tested: range, books: int, key: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    """The task of a segment. `tested` has its periods of so many months, counted back."""
    table = frames["activity"]
    gap = Activity.from_table(table, months, tested).gap(books)
    yield (), "tested", pack(_Tested(key[0], gap, OpenClaims.counted(table, months)))


def _counts(found: Shortfall, events: str) -> str:
    noun = events.removesuffix("s") if found.actual == 1 else events
    return f"{found.actual:,.0f} {noun}, where the rest implies about {found.expected:,.0f}"


def _rows_dated(day: int, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    for frame in frames.values():
        dates = frame.filter(["date", "report_date", "settlement_date"])
        for row in np.flatnonzero((dates == day).any(axis=1))[:1].tolist():
            yield (), "rows", pack(f"{where(frame, row)}, claim '{frame['claim_id'].iloc[row]}'")


def _latest_row(data: Data) -> str:
    """The place of a row that has the input's latest date."""
    found = data.engine.map(data.chunks, partial(_rows_dated, data.survey.last))
    return str(min(unpack(data.engine.collect(found)["rows"])))


@dataclass(frozen=True)
class _Wording:
    """Turns what was found into errors."""

    data: Data
    calendar: Calendar
    # The months at the end that input.as_of vouches for.
    vouched: int

    def _end(self, months_back: int) -> date | int:
        """The date, or the user's number of the period, so long before the last that is tested."""
        evaluation = self.calendar.evaluation
        if isinstance(evaluation, int):
            return evaluation - months_back // MONTHS[self.calendar.period]
        return add_months(evaluation, -months_back - self.vouched)

    def ends_early(self, seen: str, last_whole: date | int) -> IncompleteError:
        slip = ""
        if self.calendar.dated and not (self.data.config.evaluation_date or self.data.spec.as_of):
            slip = (
                f" The valuation follows the latest date, {to_date(self.data.survey.last)}, which "
                f"may be a slip: see {_latest_row(self.data)}."
            )
        return ends_early(seen, self.calendar, last_whole, slip)

    def of_gap(self, gap: Gap, place: str) -> IncompleteError:
        before = self._end((gap.first_back + 1) * gap.months)
        last = self._end(gap.last_back * gap.months)
        span = span_of(before, last)
        counts = _counts(gap.shortfall, _EVENTS[gap.figure])
        if gap.is_by_report:
            return incomplete(f"The claims that were reported {span}{place} have {counts}.")
        seen = f"The extract seems incomplete {span}{place}: it has {counts}."
        if gap.shortfall.is_at_end:
            return self.ends_early(seen, before)
        if gap.figure == "closures" and gap.shortfall.is_at_start:
            seen += " Claims that closed by then may have been archived."
        elif gap.figure == "payments" and gap.shortfall.is_at_start:
            seen += " The payments start later than the claims."
        if gap.last_back * gap.months < FEWEST_PERIODS * MONTHS[self.calendar.period]:
            return incomplete(seen)
        return lost_history(seen, day_after(last))


def _records_closures(spec: Input) -> bool:
    return not spec.claims or spec.claims.columns.get("settlement_date", "") is not None


def _errors(wording: _Wording, tested: _Tested, books: int) -> Iterator[UntreatedError]:
    place = in_segment(tested.segment)
    claims = tested.open_claims
    if claims.are_missing(books):
        yield stop(
            "no_open_claims",
            f"{claims.open:,} of {claims.claims:,} claims{place} are open at the end of the data, "
            f"where their ages imply at least {claims.expected:,.0f}. An extract of closed claims "
            "alone gives far too low a reserve.",
        )
    # One segment, such as annuities, may have no closure in a book that has some.
    if tested.segment == "all" and claims.are_all and _records_closures(wording.data.spec):
        yield incomplete(
            f"None of the {claims.claims:,} claims has ever closed. An extract of open "
            "claims alone gives too high a reserve. Check the column that says when they close; "
            "a ledger without one needs input.claims.columns.settlement_date: null."
        )
    if tested.gap:
        yield wording.of_gap(tested.gap, place)


def _last_days(wording: _Wording, payments: pd.DataFrame, buckets: int) -> Iterator[UntreatedError]:
    """A ledger may stop in the middle of its last month."""
    found = days_without_payments(payments["count"].to_numpy().reshape(buckets, -1).sum(axis=0))
    if found is None:
        return
    last_day = wording.calendar.evaluation_day - (found.last - found.first) - 1
    if not wording.data.spec.as_of or wording.data.survey.last > last_day:
        seen = f"After {to_date(last_day)} the extract has {_counts(found, 'payments')}."
        yield wording.ends_early(seen, to_date(last_day))


def check_completeness(
    data: Data, calendar: Calendar, parts: Parts, segments: int, findings: Findings
) -> None:
    """Stop if the `activity_parts` show a gap, or count it among the findings if it is accepted."""
    engine = data.engine
    spec = data.spec
    period_months = MONTHS[calendar.period]
    months = 1 if spec.claims or spec.simulated else period_months
    vouched = 0
    if spec.as_of and months == 1:
        last = to_date(data.survey.last)
        while add_months(calendar.end(calendar.periods), -vouched - 1) >= last:
            vouched += 1
    complete_periods = calendar.periods + 1 - first_complete(spec.complete_from, calendar)
    complete = range(vouched, complete_periods * period_months // months)
    test = partial(_test, months, complete, segments)
    tests = engine.group(engine.select(parts, "activity"), test, engine.light_tasks(segments))
    found = engine.collect(engine.union([tests, engine.select(parts, "latest_payments")]))

    wording = _Wording(data, calendar, vouched)
    errors: list[UntreatedError] = []
    for tested in sorted(unpack_as(_Tested, found["tested"]), key=_whole_book_first):
        errors += _errors(wording, tested, segments)
    if "latest_payments" in found:
        errors += _last_days(wording, found["latest_payments"], data.buckets(calendar))
    for error in errors:
        # A valuation that is carried leaves its period without payments.
        is_carried = error.check == "incomplete_periods" and findings.count("missing_valuations")
        if getattr(spec.checks, error.check) == "stop" and not is_carried:
            raise error
        findings.add(error.check, 1, examples=[error.problem])


def _whole_book_first(tested: _Tested) -> tuple[bool, str]:
    return tested.segment != "all", tested.segment


def pause_after_the_oldest(sums: pd.DataFrame, calendar: Calendar) -> Iterator[Note]:
    """Warn of claims that were reported long before all the others."""
    periods = np.unique(sums["rep_period"])
    if len(periods) < 2 or periods[0] != 1:
        return
    years = calendar.years_between(1, int(periods[1]))
    if years > _LONGEST_PAUSE_YEARS:
        problem = f"After the oldest claims, none was reported for {years:.0f} years."
        yield Note(f"{problem} Check their dates.", "warning", code="very_old_claims")
