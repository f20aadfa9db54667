"""A segment's cumulative triangles by one kind of origin, as the standard methods read them."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.frames import sum_by

_CELL = ["origin", "calendar_period"]


@dataclass(frozen=True)
class RunOff:
    """Triangles [origin, dev], with NaN where nothing is observed.

    There is a row for each period of the calendar. The origin is the report or the accident.
    """

    periods_per_year: int
    # Cumulative. A triangle that was given as input may have holes before its latest diagonal.
    paid: np.ndarray
    # At the end of each cell's period.
    case_reserves: np.ndarray | None = None
    # Cumulative counts. A claim that reopens is no longer closed.
    reported: np.ndarray | None = None
    closed: np.ndarray | None = None
    # Not cumulative: what was paid on claims that began the period closed.
    paid_on_closed: np.ndarray | None = None
    # By origin. An expected loss ratio is NaN where none is given.
    premium: np.ndarray | None = None
    expected_loss_ratios: np.ndarray | None = None

    @property
    def origins(self) -> int:
        return self.paid.shape[0]

    @property
    def width(self) -> int:
        return self.paid.shape[1]

    @property
    def incurred(self) -> np.ndarray:
        assert self.case_reserves is not None
        return self.paid + self.case_reserves

    @cached_property
    def latest_column(self) -> np.ndarray:
        """Each origin's last observed column."""
        return np.minimum(np.arange(self.origins)[::-1], self.width - 1)

    def latest(self, triangle: np.ndarray) -> np.ndarray:
        """A triangle's latest diagonal."""
        return triangle[np.arange(self.origins), self.latest_column]

    def to_come(self, column: int) -> slice:
        """The origins that have yet to reach the column. The first does so in the next period."""
        return slice(self.origins - column, self.origins)

    @property
    def observed(self) -> int:
        """The last development period that an origin with any business has reached."""
        activity = self.reported if self.reported is not None else self.paid
        is_active = np.nansum(np.abs(activity), axis=1) > 0
        if self.case_reserves is not None:
            is_active |= np.nansum(np.abs(self.case_reserves), axis=1) > 0
        return int(self.latest_column[is_active].max(initial=0)) + 1

    def as_far_as_observed(self) -> "RunOff":
        """Without the periods that only older segments have reached, of which it shows nothing."""
        return self if self.observed == self.width else self.through(self.observed)

    def through(self, max_development: int) -> "RunOff":
        """With copies of the triangles, without the later development periods."""

        def cut(triangle: np.ndarray | None) -> np.ndarray | None:
            return None if triangle is None else triangle[:, :max_development].copy()

        return replace(
            self,
            paid=self.paid[:, :max_development].copy(),
            case_reserves=cut(self.case_reserves),
            reported=cut(self.reported),
            closed=cut(self.closed),
            paid_on_closed=cut(self.paid_on_closed),
        )


def _reach(run_off: RunOff) -> int:
    """A triangle that is only as narrow as it is young says that no older origin had business."""
    has_business = np.nansum(np.abs(run_off.paid), axis=1) > 0
    is_cut_off = has_business[: run_off.origins - run_off.width].any()
    return run_off.width if is_cut_off else run_off.origins


def whole_run_off(segments: Collection[RunOff]) -> RunOff:
    """The sum of the segments' triangles, as far as all of them go. It has no premium."""
    first, *others = segments
    if not others:
        return first
    width = min(max(one.width for one in segments), *map(_reach, segments))
    triangles = {}
    for name in ("paid", "case_reserves", "reported", "closed", "paid_on_closed"):
        if getattr(first, name) is not None:
            total = np.where(observed_cells(first.origins), 0.0, np.nan)[:, :width]
            for one in segments:
                total[:, : one.width] += getattr(one, name)[:, :width]
            triangles[name] = total
    return RunOff(first.periods_per_year, **triangles)


def observed_cells(periods: int) -> np.ndarray:
    """Marks the cells [origin, dev] of a square that are on or above its latest diagonal."""
    origin, lag = np.indices((periods, periods))
    return origin + lag < periods


def sum_cells(records: pd.DataFrame, origin: np.ndarray) -> pd.DataFrame:
    """Some records' share of each cell. `origin` has each record's period of origin."""
    stay_open = records["open"] - records["settlement"] + records["reopening"]
    figures = {
        "paid": records["net_paid"].to_numpy(),
        "paid_on_closed": records["net_paid"].to_numpy() * (records["open"].to_numpy() == 0),
        "reported": records["dev"].to_numpy() == 1,
        "stay_open": stay_open.to_numpy(),
    }
    if "closing_reserve" in records:
        figures["case_reserves"] = records["closing_reserve"].to_numpy()
    keys = {"origin": origin, "calendar_period": records["calendar_period"].to_numpy()}
    return sum_by(pd.DataFrame(keys | figures, copy=False), _CELL, list(figures))


def add_cells(cells: pd.DataFrame) -> pd.DataFrame:
    """Add up the shares of several buckets."""
    figures = [name for name in cells if name not in (*_CELL, "segment")]
    return sum_by(cells, _CELL, figures)


def run_off_of(cells: pd.DataFrame, calendar: Calendar) -> RunOff:
    """From one segment's cells.

    Origins before its first report are left out, since their early reports may be missing.
    """
    cells = add_cells(cells)
    first_report = cells["calendar_period"].min()
    is_used = (cells["origin"] >= first_report) & (cells["calendar_period"] <= calendar.periods)
    cells = cells[is_used]
    row = cells["origin"].to_numpy(int) - 1
    lag = cells["calendar_period"].to_numpy(int) - 1 - row

    def triangle(figure: str) -> np.ndarray:
        values = np.where(observed_cells(calendar.periods), 0.0, np.nan)
        values[row, lag] = cells[figure]
        return values

    reported = triangle("reported").cumsum(axis=1)
    return RunOff(
        periods_per_year=calendar.periods_per_year,
        paid=triangle("paid").cumsum(axis=1),
        case_reserves=triangle("case_reserves") if "case_reserves" in cells else None,
        reported=reported,
        closed=reported - triangle("stay_open"),
        paid_on_closed=triangle("paid_on_closed"),
    )
