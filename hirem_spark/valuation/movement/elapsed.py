"""How much of what an earlier run expected was due by today."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS, months_between
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar

# From one period to the next, the rate of payments is taken to change by at most this factor. A
# judgement, for cash flows that stop at a horizon.
_STEEPEST = 20


@dataclass(frozen=True)
class Elapsed:
    """The time from an earlier run to today."""

    then: Calendar
    # In its periods.
    periods: float
    # By segment and month of age: the `claims` at a period's end, and those `open`.
    ages: pd.DataFrame | None

    @classmethod
    def since(cls, then: Calendar, book: Book) -> "Elapsed":
        now = book.calendar
        periods = months_between(then.end(then.periods), now.end(now.periods)) / MONTHS[then.period]
        if then.moved(round(periods)).evaluation == now.evaluation:
            periods = round(periods)
        return cls(then, periods, book.sums.get("ages"))

    @property
    def years(self) -> float:
        return self.periods * self.then.years

    def _due(self, flows: np.ndarray, share_of_part: float) -> float:
        whole = int(self.periods)
        return float(flows[:whole].sum() + share_of_part * flows[whole : whole + 1].sum())

    def shares(self, flows: np.ndarray) -> np.ndarray:
        """Say what share of each period's amount [row, future period] was due by today.

        Within a period, the rate changes by the factor that leads to the next period's amount.
        """
        whole, part = int(self.periods), self.periods % 1
        this, following = np.pad(flows, [(0, 0), (0, whole + 2)]).T[whole : whole + 2]
        is_curved = (this * following > 0) & ~np.isclose(this, following)
        factor = np.clip(following[is_curved] / this[is_curved], 1 / _STEEPEST, _STEEPEST)
        shares = np.zeros(flows.shape)
        shares[:, :whole] = 1
        shares[:, whole : whole + 1] = part
        shares[is_curved, whole : whole + 1] = ((1 - factor**part) / (1 - factor))[:, None]
        return shares

    def payments(self, flows: np.ndarray) -> float:
        return float(np.sum(self.shares(flows[None]) * flows))

    def settlements(self, flows: np.ndarray, segment: str) -> float:
        """Of the claims known at a date, those that settle a time t later are in proportion to
        the share of claims that is open at the age t.
        """
        whole, part = divmod(self.periods, 1)
        assert self.ages is not None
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
