"""Whether an earlier run was of the same book as today's."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.open_costs import costs_by_age
from hirem_spark.development.triangles import from_table
from hirem_spark.engines.base import Engine, Table
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.valuation.movement.previous import (
    DAYS_TO_BOOK,
    Ledger,
    Previous,
    ledger_of_claims,
    ledger_of_triangles,
)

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


def _paid_by_period_end(book: Book, segment: str) -> np.ndarray:
    """At the ends of the periods from 0 on."""
    periods = book.calendar.periods
    paid = np.zeros(periods + 1)
    if book.has_claims:
        cells = book.sums["by_report"]
        past = cells[(cells["segment"] == segment) & (cells["calendar_period"] <= periods)]
        np.add.at(paid, past["calendar_period"].to_numpy(), past["paid"].to_numpy())
        return paid.cumsum()
    # A running total stands until its origin's next.
    totals = pd.DataFrame(book.run_offs[segment].paid).ffill(axis=1).fillna(0)
    increments = np.diff(totals, axis=1, prepend=0)
    rows, columns = np.nonzero(increments)
    np.add.at(paid, rows + columns + 1, increments[rows, columns])
    return paid.cumsum()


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

    book: Book
    previous: Previous
    # Today's table of that name, for a book of claims, and what reads both runs' tables.
    claim_states: Source | Table | None
    engine: Engine
    # Whether segments divide claims into parts.
    has_parts: bool

    @cached_property
    def years(self) -> AccidentYears:
        """Those of the movement: today's, unless the earlier run's end on another day."""
        then = self.previous.accident_years.end(0)
        now = self.book.accident_years
        if not self.book.has_claims or now.end(now.back(then.year)) == then:
            return now
        return AccidentYears(now.calendar, f"{then:%m-%d}")

    def ledgers(
        self, years: AccidentYears, treaty: Reinsurance | None = None
    ) -> tuple[Ledger, Ledger]:
        """Add up the earlier run's book and today's. Their paid is net of any treaty."""
        previous = self.previous
        book = self.book
        then = previous.calendar
        if previous.claim_states is None or self.claim_states is None:
            triangles = from_table(previous.tables["triangles"], then)
            return (
                ledger_of_triangles(triangles, previous.accident_years, years, then, treaty),
                ledger_of_triangles(book.triangles, years, years, then, treaty),
            )
        costs = costs_by_age(book.sums["ages"], MONTHS[book.calendar.period]).tolist()
        add_up = partial(
            ledger_of_claims, years=years, previous=previous, engine=self.engine, treaty=treaty
        )
        return (
            add_up(previous.claim_states, then, costs=()),
            add_up(self.claim_states, book.calendar, costs=costs),
        )

    @cached_property
    def _gross(self) -> tuple[Ledger, Ledger]:
        return self.ledgers(self.years)

    @property
    def then(self) -> Ledger:
        return self._gross[0]

    @property
    def now(self) -> Ledger:
        return self._gross[1]

    @cached_property
    def _segments_then(self) -> set[str]:
        return set(self.then.sums["segment"])

    @cached_property
    def is_divided_anew(self) -> bool:
        """Whether the runs can be compared only as wholes.

        They share no segment, or the claims of one that has gone are now under another label.
        """
        now = set(self.book.triangles)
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
        return sorted(self._segments_then - set(self.book.triangles))

    def _paid_gap(self, segments_then: Collection[str], segments_now: Collection[str]) -> _Gap:
        """Within a period, today's book tells only between which amounts the paid was."""
        book = self.book
        day = self.previous.calendar.evaluation_day
        paid_then = self.then.total("paid", segments_then)
        paid = np.sum([_paid_by_period_end(book, one) for one in sorted(segments_now)], axis=0)
        ends = book.calendar.end_days(book.calendar.periods)
        last_before = max(np.searchsorted(ends, day, "right") - 1, 0)
        around = paid[[last_before, np.searchsorted(ends, day)]]
        return _Gap(paid_then, float(np.clip(paid_then, around.min(), around.max()) - paid_then))

    def _claims_gap(self, segments_then: Collection[str]) -> _Gap:
        claims_then = self.then.total("long_known", segments_then)
        return _Gap(claims_then, self.now.total("long_known", self.book.segments) - claims_then)

    def _refuse_other_book(self) -> None:
        """Claims may move between segments, so the book is taken as a whole."""
        book = self.book
        kept = self._segments_then - set(self.removed)
        gaps = {"paid": self._paid_gap(kept, book.triangles)}
        # Where segments divide claims into parts, the parts of two runs cannot be counted alike.
        if book.has_claims and not self.has_parts and not self.is_divided_anew:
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
        _refuse_other_calendar(previous.calendar, self.book.calendar)
        if (previous.claim_states is not None) != self.book.has_claims:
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
            gaps = {"all": self._paid_gap(self._segments_then, self.book.triangles)}
        else:
            gaps = {one: self._paid_gap([one], [one]) for one in self.book.triangles}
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
