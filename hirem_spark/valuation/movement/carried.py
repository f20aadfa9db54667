"""An earlier run's judgement as it stands today, if nobody has revised it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from hirem_spark.config.dates import months_between
from hirem_spark.config.judgement import (
    ClaimReserve,
    Exclusion,
    Factors,
    Judgement,
    Link,
    Selection,
    When,
)
from hirem_spark.errors import Note
from hirem_spark.valuation.movement.same_book import BookChange

_REASON = "Carried forward."


def _less(amount: float, paid: float) -> float:
    """Payments use a reserve up, and do not turn it into an asset."""
    return max(amount - paid, 0.0) if amount >= 0 else amount - paid


@dataclass(frozen=True)
class Carrier:
    """`selected_then` has the earlier headline, by segment and accident year."""

    change: BookChange
    selected_then: Mapping[str, np.ndarray]

    @property
    def _count(self) -> int:
        return len(next(iter(self.selected_then.values())))

    def _claim_reserves(self, entries: Sequence[ClaimReserve]) -> Iterator[ClaimReserve]:
        then = self.change.then.named
        for entry in entries:
            if entry.amount == "case_reserve":
                yield entry
                continue
            for key, today in self.change.now.named.iterrows():
                segment, claim_id = key
                if claim_id in entry.claims and entry.is_for(segment):
                    has_settled = then["open"].get(key, 0) and not today["open"]
                    paid = today["paid"] - then["paid"].get(key, 0.0)
                    amount = 0.0 if has_settled else _less(entry.amount, paid)
                    yield ClaimReserve(
                        reason=_REASON, segment=segment, claims=[claim_id], amount=amount
                    )

    def _growth(self, years_back: int) -> float:
        """The months that an accident year has run since, over those that it had run then."""
        calendar = self.change.book.calendar
        if not self.change.book.has_claims and calendar.period == "year":
            # A yearly origin is a whole accident year, wherever its valuation falls.
            return 0.0
        years = self.change.years
        start = years.end(years_back + 1)
        end = min(years.end(years_back), calendar.end(calendar.periods))
        then = self.change.previous.calendar.end(self.change.previous.calendar.periods)
        if not start < then < end:
            return 0.0
        return months_between(then, end) / months_between(start, then)

    def _amount(self, segments: Sequence[str], years_back: int) -> float:
        """What is left of the ultimate that was selected. New accidents cost at the same rate."""
        owed = 0.0
        paid_then = 0.0
        paid_now = 0.0
        for segment in segments:
            if segment in self.selected_then:
                owed += self.selected_then[segment][years_back]
            paid_then += self.change.then.paid_by_year(segment, self._count)[years_back]
            paid_now += self.change.now.paid_by_year(segment, self._count)[years_back]
        new_accidents = (paid_then + owed) * self._growth(years_back)
        return float(_less(owed + new_accidents, paid_now - paid_then))

    def _segments_of(self, entry: Selection) -> dict[str, list[str]]:
        """By the label under which an amount is carried forward: the segments that it is of."""
        if self.change.is_divided_anew:
            return {"all": sorted({*self.selected_then, *self.change.book.segments})}
        in_both = [
            segment for segment in self.change.book.segments if segment in self.selected_then
        ]
        return {segment: [segment] for segment in in_both if entry.is_for(segment)}

    def _selections(self, entries: Sequence[Selection]) -> Iterator[Selection]:
        """An amount stays in the years and segments among which it was divided."""
        years = self.change.years
        for entry in entries:
            if entry.amount is None:
                yield entry
                continue
            known = [year for year in entry.accident_years if years.back(year) < self._count]
            for label, segments in self._segments_of(entry).items():
                for year in known:
                    amount = self._amount(segments, years.back(year))
                    yield Selection(
                        reason=_REASON, segment=label, accident_years=[year], amount=amount
                    )

    def _on_todays_periods(self, when: When) -> When:
        """A period's end becomes that of the period which overlaps it most."""
        if not isinstance(when, date):
            return when
        calendar = self.change.book.calendar
        ends = [calendar.end(period) for period in range(1, calendar.periods + 1)]
        return min(ends, key=lambda end: abs(end - when))

    def _exclusion(self, entry: Exclusion) -> Exclusion:
        origins = [self._on_todays_periods(when) for when in entry.origins]
        periods = [self._on_todays_periods(when) for when in entry.calendar_periods]
        return entry.model_copy(update={"origins": origins, "calendar_periods": periods})

    def _factors(self, entry: Factors) -> Factors:
        links = [
            Link(origin=self._on_todays_periods(link.origin), dev=link.dev)
            for link in entry.leave_out
        ]
        return entry.model_copy(update={"leave_out": links})

    def notes(self) -> Iterator[Note]:
        """On the entries that cannot be carried forward."""
        if not self.change.is_divided_anew:
            return
        for placed in self.change.previous.config.judgement.entries():
            entry = placed.entry
            is_carried = isinstance(entry, Selection) and entry.amount is not None
            if not entry.is_for("all") and not is_carried:
                yield Note(
                    f"The previous run's `{placed.place}` was for {entry.segment}, which is no "
                    "segment today. So the movement shows the end of its effect as experience.",
                    "warning",
                    code="previous_judgement_dropped",
                )

    def judgement(self) -> Judgement:
        """Each amount that was set, less what has been paid since."""
        then = self.change.previous.config.judgement
        keys = {
            "exclude": [self._exclusion(entry) for entry in then.exclude],
            "factors": [self._factors(entry) for entry in then.factors],
            "claim_reserves": list(self._claim_reserves(then.claim_reserves)),
            "select": list(self._selections(then.select)),
        }
        return then.model_copy(update=keys)
