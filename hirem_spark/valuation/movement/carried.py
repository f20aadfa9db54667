"""An earlier run's judgement as it stands today, if nobody has revised it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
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
from hirem_spark.development.clock import MONTHS_PER_YEAR
from hirem_spark.errors import Note
from hirem_spark.judgement.textbook import Textbook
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
    # Gives that of one of today's segments.
    textbook: Callable[[str], Textbook]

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
            if not entry.is_an_amount:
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

    def _at_todays_ages(self, entry: Factors, segment: str) -> dict[int, float]:
        """Keep each factor's departure from its estimate, as far as its ages overlap today's."""
        then = self.change.previous.tables["development_factors"]
        then = then[(then["segment"] == segment) & (then["measure"] == entry.basis)]
        then = then[then["age"].isin(list(entry.from_age))]
        departures = np.log(then["age"].map(entry.from_age) / then["estimated"]).to_numpy(float)
        textbook = self.textbook(segment)
        ages = textbook.triangles.ages[:-1]
        apart = np.abs(np.subtract.outer(ages, then["age"].to_numpy()))
        overlaps = np.clip(1 - apart / MONTHS_PER_YEAR, 0, 1)
        factors = textbook.pattern(entry.basis).estimated * np.exp(overlaps @ departures)
        is_moved = overlaps.any(axis=1)
        return dict(zip(ages[is_moved].tolist(), factors[is_moved].tolist(), strict=True))

    def _factors(self, entry: Factors) -> Iterator[Factors]:
        links = [
            Link(origin=self._on_todays_periods(link.origin), dev=link.dev)
            for link in entry.leave_out
        ]
        entry = entry.model_copy(update={"leave_out": links})
        book = self.change.book
        if not entry.from_age or min(entry.from_age) in book.year_triangles["all"].ages:
            yield entry
            return
        yield entry.model_copy(update={"from_age": {}})
        for segment in filter(entry.is_for, book.segments):
            if entry.basis in self.textbook(segment).measures:
                keys = {"segment": segment, "from_age": self._at_todays_ages(entry, segment)}
                yield entry.model_copy(update=keys)

    def notes(self) -> Iterator[Note]:
        """On the entries that cannot be carried forward."""
        if not self.change.is_divided_anew:
            return
        for placed in self.change.previous.config.judgement.entries():
            entry = placed.entry
            is_carried = isinstance(entry, Selection) and entry.is_an_amount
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
            "factors": [moved for entry in then.factors for moved in self._factors(entry)],
            "claim_reserves": list(self._claim_reserves(then.claim_reserves)),
            "select": list(self._selections(then.select)),
        }
        return then.model_copy(update=keys)
