"""Whether an earlier run was of the same book as today's."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import Note
from hirem_spark.pipeline.movement.previous import LedgerThen

# Late bookings change the past a little. A judgement of the share of the paid that they explain.
_LATE_BOOKINGS = 0.01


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


@dataclass(frozen=True)
class BookChange:
    """The segments of both runs."""

    records: Records
    ledger: LedgerThen

    @property
    def is_divided_anew(self) -> bool:
        """Whether the runs share no segment, and so can be compared only as wholes."""
        return not set(self.ledger.sums["segment"]) & set(self.records.triangles)

    @property
    def removed(self) -> list[str]:
        """The segments that only the earlier run has."""
        if self.is_divided_anew:
            return []
        return sorted(set(self.ledger.sums["segment"]) - set(self.records.triangles))

    def _restated(self, segment: str, then: Calendar) -> Iterator[Note]:
        """Within a period, today's book tells only between which amounts the paid was."""
        records = self.records
        sums = self.ledger.sums
        parts = list(records.triangles) if segment == "all" else [segment]
        rows = sums if segment == "all" else sums[sums["segment"] == segment]
        paid_then = rows["paid"].sum()
        paid = np.sum([_paid_by_period_end(records, one) for one in parts], axis=0)
        ends = records.calendar.end_days(records.calendar.periods)
        last_before = max(np.searchsorted(ends, then.evaluation_day, "right") - 1, 0)
        around = paid[[last_before, np.searchsorted(ends, then.evaluation_day)]]

        gap = np.clip(paid_then, around.min(), around.max()) - paid_then
        if abs(gap) > _LATE_BOOKINGS * np.abs(around).max():
            direction = "more" if gap > 0 else "less"
            said = (
                f"The previous run had {paid_then:,.0f} paid at {then.label}, and the input has "
                f"{abs(gap):,.0f} {direction} paid by then. The movement counts that as payments "
                "and as development. Check that both runs have the same book and input.filter."
            )
            yield Note(said, "warning", segment, amount=abs(gap))

    def notes(self, then: Calendar) -> Iterator[Note]:
        if self.is_divided_anew:
            said = "The previous run had other segments, so only the whole book has a movement."
            yield Note(said, "warning")
        if self.removed:
            said = f"The previous run also had {', '.join(self.removed)}"
            yield Note(f"{said}, whose reserve leaves as `segments removed`.", "warning")
        for segment in ["all"] if self.is_divided_anew else self.records.triangles:
            yield from self._restated(segment, then)
