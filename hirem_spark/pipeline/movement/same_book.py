"""Whether an earlier run was of the same book as today's."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import report_days
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError, Note
from hirem_spark.frames import take
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.pipeline.movement.previous import DAYS_TO_BOOK, LedgerThen, Previous, ledger_then

# Late bookings change the past a little. A judgement of the share of the paid that they explain.
_LATE_BOOKINGS = 0.01
# A past that differs by more than this share is that of another book. A judgement.
_OTHER_BOOK = 0.05
# In a small book, a handful of claims that are entered late or struck out would reach that share.
_FEW_CLAIMS = 5


def _refuse_other_calendar(then: Calendar, now: Calendar) -> None:
    if not (then.dated and now.dated and then.period == now.period):
        raise InputError("`previous` needs dated input, and the same `period` in both runs.")
    if then.evaluation_day >= now.evaluation_day:
        raise InputError(
            f"The `previous` run is at {then.label}, which is not before {now.label}. "
            "Name an earlier run."
        )


def _paid_by_period_end(records: Records, segment: str) -> np.ndarray:
    """At the ends of the periods from 0 on."""
    periods = records.calendar.periods
    paid = np.zeros(periods + 1)
    cells = records.accidents[segment].cells
    if cells is not None:
        past = cells[cells["calendar_period"] <= periods]
        np.add.at(paid, past["calendar_period"].to_numpy(), past["paid"].to_numpy())
        return paid.cumsum()
    # A running total stands until its origin's next.
    totals = pd.DataFrame(records.run_offs[segment].paid).ffill(axis=1).fillna(0)
    increments = np.diff(totals, axis=1, prepend=0)
    rows, columns = np.nonzero(increments)
    np.add.at(paid, rows + columns + 1, increments[rows, columns])
    return paid.cumsum()


def _count_long_known(
    then: int, calendar: Calendar, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    """The claims that a run on the day `then` would have counted as `long_known`."""
    records = frames["records"]
    states = take(records, np.flatnonzero(records["calendar_period"] > calendar.periods))
    reported = report_days(states, calendar)
    appeared = reported + np.asarray(states.get("late_entry_days", 0))
    is_counted = (reported <= then - DAYS_TO_BOOK) & (appeared <= then)
    yield (), "counts", pd.DataFrame({"claims": [is_counted.sum()]})


class _Gap(NamedTuple):
    """What the earlier run had, and how much more today's input has by that run's date."""

    then: float
    more: float

    def exceeds(self, share: float) -> bool:
        return abs(self.more) > share * max(abs(self.then), abs(self.then + self.more))

    def in_words(self, what: str, date: str) -> str:
        return (
            f"The previous run had {self.then:,.0f} {what} at {date}, and the input has "
            f"{abs(self.more):,.0f} {'more' if self.more > 0 else 'less'} {what} by then."
        )


@dataclass(frozen=True)
class BookChange:
    """Today's book beside that of the earlier run. None of it needs a fit."""

    records: Records
    previous: Previous

    @cached_property
    def ledger(self) -> LedgerThen:
        return ledger_then(self.previous, self.records)

    @cached_property
    def _segments_then(self) -> set[str]:
        return set(self.ledger.sums["segment"])

    @cached_property
    def is_divided_anew(self) -> bool:
        """Whether the runs can be compared only as wholes.

        They share no segment, or the claims of one that has gone are now under another label.
        """
        now = set(self.records.triangles)
        shared = self._segments_then & now
        if not shared:
            return True
        is_whole_kept = not self._paid_gap(self._segments_then, now).exceeds(_LATE_BOOKINGS)
        return is_whole_kept and self._paid_gap(shared, now).exceeds(_LATE_BOOKINGS)

    @property
    def removed(self) -> list[str]:
        """The segments that only the earlier run has."""
        if self.is_divided_anew:
            return []
        return sorted(self._segments_then - set(self.records.triangles))

    def _sum_then(self, figure: str, segments: Collection[str]) -> float:
        sums = self.ledger.sums
        return float(sums.loc[sums["segment"].isin(segments), figure].sum())

    def _paid_gap(self, segments_then: Collection[str], segments_now: Collection[str]) -> _Gap:
        """Within a period, today's book tells only between which amounts the paid was."""
        records = self.records
        day = self.previous.calendar.evaluation_day
        paid_then = self._sum_then("paid", segments_then)
        paid = np.sum([_paid_by_period_end(records, one) for one in sorted(segments_now)], axis=0)
        ends = records.calendar.end_days(records.calendar.periods)
        last_before = max(np.searchsorted(ends, day, "right") - 1, 0)
        around = paid[[last_before, np.searchsorted(ends, day)]]
        return _Gap(paid_then, float(np.clip(paid_then, around.min(), around.max()) - paid_then))

    def _claims_gap(self, segments_then: Collection[str]) -> _Gap:
        records = self.records
        task = partial(_count_long_known, self.previous.calendar.evaluation_day, records.calendar)
        counts = records.engine.collect(records.engine.map(records.parts, task))["counts"]
        claims_then = self._sum_then("long_known", segments_then)
        return _Gap(claims_then, float(counts["claims"].sum() - claims_then))

    def _refuse_other_book(self) -> None:
        """Claims may move between segments, so the book is taken as a whole."""
        records = self.records
        kept = self._segments_then - set(self.removed)
        gaps = {"paid": self._paid_gap(kept, records.triangles)}
        # Where segments divide claims into parts, the parts of two runs cannot be counted alike.
        if records.has_claims and not records.further_parts and not self.is_divided_anew:
            claims = self._claims_gap(kept)
            if abs(claims.more) > _FEW_CLAIMS:
                gaps[f"claims of over {DAYS_TO_BOOK} days"] = claims

        date = self.previous.calendar.label
        for what, gap in gaps.items():
            if gap.exceeds(_OTHER_BOOK):
                raise InputError(
                    f"`previous` is of another book or input.filter. {gap.in_words(what, date)} "
                    "The movement would show that as development. Reserve this input with "
                    f"evaluation_date {date} and name that run, or remove `previous`."
                )

    def refuse_unlike(self, methods: Sequence[ReservingMethod]) -> None:
        """Stop unless the two runs can be compared."""
        previous = self.previous
        _refuse_other_calendar(previous.calendar, self.records.calendar)
        if (previous.claim_states is not None) != self.records.has_claims:
            raise InputError("`previous` needs claims in both runs, or triangles in both.")
        if not {method.name for method in methods} & set(previous.models):
            raise InputError(
                "The `previous` run shares no model with this one; it has "
                f"{', '.join(previous.models)}. Add one to `models`."
            )
        self._refuse_other_book()

    def notes(self) -> Iterator[Note]:
        if self.is_divided_anew:
            said = "The previous run had other segments, so only the whole book has a movement."
            yield Note(said, "warning", code="previous_other_segments")
            gaps = {"all": self._paid_gap(self._segments_then, self.records.triangles)}
        else:
            gaps = {one: self._paid_gap([one], [one]) for one in self.records.triangles}
        if self.removed:
            said = (
                f"The previous run also had {', '.join(self.removed)}, whose reserve leaves as "
                "`segments removed`."
            )
            yield Note(said, "warning", code="segments_removed")
        for segment, gap in gaps.items():
            if gap.exceeds(_LATE_BOOKINGS):
                said = (
                    f"{gap.in_words('paid', self.previous.calendar.label)} The movement counts "
                    "that as payments and as development."
                )
                yield Note(said, "warning", segment, amount=abs(gap.more), code="paid_restated")
