"""How much of what an earlier run expected was due by today."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS, months_between
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.cells import stays_open
from hirem_spark.development.clock import MONTHS_PER_YEAR, occurrence_days, report_days
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import sum_by, take

# From one period to the next, the rate of payments is taken to change by at most this factor. A
# judgement, for cash flows that stop at a horizon.
_STEEPEST = 20


def _sum_bucket(
    then: int, calendar: Calendar, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    records = frames["records"]
    period = records["calendar_period"].to_numpy()
    was_known = calendar.end_days(calendar.periods + 1)[period] <= then
    was_open = stays_open(records) * was_known
    month = (records["claim_age"] * MONTHS_PER_YEAR).astype(np.int16)
    ages = records[["segment"]].assign(month=month, claims=was_known, open=was_open)
    yield (), "ages", sum_by(ages, ["segment", "month"], ["claims", "open"])

    states = take(records, np.flatnonzero(period > calendar.periods))
    later = states[["segment"]].assign(
        occurred=states["paid_to_date"] * (occurrence_days(states, calendar) > then),
        reported=states["paid_to_date"] * (report_days(states, calendar) > then),
    )
    yield (), "later", sum_by(later, ["segment"], ["occurred", "reported"])


@dataclass(frozen=True)
class Elapsed:
    """The time from an earlier run to today."""

    then: Calendar
    # In its periods.
    periods: float
    # By segment and month of age, up to then: the `claims` at a period's end, and those `open`.
    ages: pd.DataFrame
    # By segment: all that is paid on the claims that have `occurred`, or were `reported`, since.
    paid_on_later: pd.DataFrame

    @classmethod
    def of(cls, then: Calendar, records: Records) -> "Elapsed":
        now = records.calendar
        months = months_between(then.end(then.periods), now.end(now.periods))
        whole = round(months / MONTHS[then.period])
        periods = (
            whole
            if then.moved(whole).evaluation == now.evaluation
            else months / MONTHS[then.period]
        )
        if records.has_claims:
            task = partial(_sum_bucket, then.evaluation_day, now)
            found = records.engine.collect(records.engine.map(records.parts, task))
            later = found["later"].astype({"segment": str}).groupby("segment").sum()
            return cls(then, periods, found["ages"], later)

        is_later = now.end_days(now.periods - 1) >= then.evaluation_day
        paid = {
            name: one.latest(one.paid)[is_later].sum() for name, one in records.run_offs.items()
        }
        return cls(
            then, periods, pd.DataFrame(), pd.DataFrame({"occurred": paid, "reported": paid})
        )

    @property
    def years(self) -> float:
        return self.periods * self.then.years

    def _due(self, flows: np.ndarray, share_of_part: float) -> float:
        whole = int(self.periods)
        return float(flows[:whole].sum() + share_of_part * flows[whole : whole + 1].sum())

    def payments(self, flows: np.ndarray) -> float:
        """Within a period, their rate changes by the factor that leads to the next period's."""
        whole, part = divmod(self.periods, 1)
        this, following = np.pad(flows, (0, int(whole) + 2))[int(whole) : int(whole) + 2]
        if this * following <= 0 or np.isclose(this, following):
            return self._due(flows, part)
        factor = np.clip(following / this, 1 / _STEEPEST, _STEEPEST)
        return self._due(flows, (1 - factor**part) / (1 - factor))

    def settlements(self, flows: np.ndarray, segment: str) -> float:
        """Of the claims known at a date, those that settle a time t later are in proportion to
        the share of claims that is open at the age t.
        """
        whole, part = divmod(self.periods, 1)
        own = self.ages if segment == "all" else self.ages[self.ages["segment"] == segment]
        by_month = own.groupby("month")[["claims", "open"]].sum().query("claims > 0")
        if not part or by_month.empty:
            return self._due(flows, part)

        length = MONTHS[self.then.period]
        months = whole * length + np.arange(length)
        still_open = np.interp(months, by_month.index, by_month["open"] / by_month["claims"])
        is_past = np.clip(part * length - np.arange(length), 0, 1)
        return self._due(
            flows, still_open @ is_past / still_open.sum() if still_open.any() else part
        )
