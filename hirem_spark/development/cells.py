"""The records' sums by origin and calendar period, and the run-off that they give."""

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import CLAIM_LEFT_OUT, LeftOut
from hirem_spark.development.missing_history import with_lost_history
from hirem_spark.development.run_off import RunOff, observed_cells
from hirem_spark.frames import sum_by

_CELL = ["origin", "calendar_period"]
# Before the names of the figures without the claims that are left out of the fits.
_KEPT = "kept "


def stays_open(records: pd.DataFrame) -> np.ndarray:
    """1 for each record whose claim ends its period open."""
    # A ledger's records have no such column until their outcomes are added.
    reopening = records.get("reopening", 0)
    return np.asarray(records["open"] - records["settlement"] + reopening)


def sum_cells(records: pd.DataFrame, **keys: np.ndarray) -> pd.DataFrame:
    """Add up some records by calendar period, by their `origin` and by any further keys."""
    figures = {
        "paid": records["net_paid"].to_numpy(),
        "paid_on_closed": records["net_paid"].to_numpy() * (records["open"].to_numpy() == 0),
        "reported": records["dev"].to_numpy() == 1,
        "stay_open": stays_open(records),
    }
    if "closing_reserve" in records:
        figures["case_reserves"] = records["closing_reserve"].to_numpy()
    if CLAIM_LEFT_OUT in records:
        is_kept = records[CLAIM_LEFT_OUT].to_numpy() == 0
        figures |= {_KEPT + name: values * is_kept for name, values in figures.items()}
    keys["calendar_period"] = records["calendar_period"].to_numpy()
    return sum_by(pd.DataFrame(keys | figures, copy=False), list(keys), list(figures))


def add_cells(cells: pd.DataFrame) -> pd.DataFrame:
    """Add up the shares of several segments or accident years."""
    figures = [name for name in cells if name not in (*_CELL, "segment", "year")]
    return sum_by(cells, _CELL, figures)


def run_off_of(
    cells: pd.DataFrame, calendar: Calendar, left_out: LeftOut | None, first_known: int
) -> RunOff:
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

    def of_claims(prefix: str) -> RunOff:
        reported = triangle(f"{prefix}reported").cumsum(axis=1)
        run_off = RunOff(
            periods_per_year=calendar.periods_per_year,
            paid=triangle(f"{prefix}paid").cumsum(axis=1),
            case_reserves=triangle(f"{prefix}case_reserves") if "case_reserves" in cells else None,
            reported=reported,
            closed=reported - triangle(f"{prefix}stay_open"),
            paid_on_closed=triangle(f"{prefix}paid_on_closed"),
        )
        return with_lost_history(run_off, first_known)

    run_off = of_claims("")
    if left_out is None:
        return run_off
    return run_off.without(left_out, of_claims(_KEPT) if _KEPT + "paid" in cells else run_off)
