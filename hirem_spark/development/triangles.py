"""Run-off triangles by reporting period, summed from the records."""

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.cells import stays_open
from hirem_spark.development.run_off import observed_cells
from hirem_spark.errors import InputError
from hirem_spark.frames import by_segment, column, sum_by

# What a triangle can hold: the net amount, the claims with a payment, and the claims open.
MEASURES = ("paid", "payments", "open")
# Triangles that are given as input have no counts. They have these, which keep any holes apart.
_OF_GIVEN_TRIANGLES = ("cumulative_paid", "case_reserve")
_KEYS = ("segment", "rep_period", "dev")
# `stay_open` counts the claims that end a period open, as a check on the next period's `open`.
_FIGURES = (*MEASURES, "stay_open")

# Judgements. A book is fast if its newest claims have this share of the last period's payments,
# and its first period is a stub if it has under this share of the second's claims.
_FAST = 0.75
_STUB = 2 / 3

# By segment and measure, an array [rep_period, dev].
Triangles = dict[str, dict[str, np.ndarray]]


def sum_records(records: pd.DataFrame) -> pd.DataFrame:
    """One bucket's share of every triangle cell."""
    paid = records["net_paid"].to_numpy()
    is_open = records["open"].to_numpy()
    stay_open = stays_open(records)
    keys = {name: column(records, name) for name in _KEYS}
    figures = {"paid": paid, "payments": paid > 0, "open": is_open, "stay_open": stay_open}
    return add_sums(pd.DataFrame(keys | figures, copy=False))


def add_sums(sums: pd.DataFrame) -> pd.DataFrame:
    """Add up the rows that are for the same cell, such as the shares of several buckets."""
    return sum_by(sums, _KEYS, _FIGURES)


def to_triangles(sums: pd.DataFrame, calendar: Calendar) -> Triangles:
    """The cells as square arrays, which are NaN where not yet observed.

    The open claims have one more diagonal: who starts the next period open is known.
    """
    periods = calendar.periods
    triangles: Triangles = {}
    for segment, cells in by_segment(sums):
        arrays = {name: _triangle(cells, name, periods) for name in _FIGURES}
        _refuse_lost_claims(arrays["open"], arrays["stay_open"])
        triangles[segment] = {name: arrays[name][:, :periods] for name in MEASURES}
    return triangles


def _triangle(cells: pd.DataFrame, figure: str, periods: int) -> np.ndarray:
    """One figure of one segment, with a column for the period after the last observed."""
    last_known = periods + 1 if figure == "open" else periods
    calendar_period = np.add.outer(np.arange(periods), np.arange(periods + 1)) + 1
    triangle = np.where(calendar_period <= last_known, 0.0, np.nan)
    period_of_cell = cells["rep_period"] + cells["dev"] - 1
    seen = cells[period_of_cell <= last_known]
    triangle[seen["rep_period"] - 1, seen["dev"] - 1] = seen[figure]
    return triangle


def _refuse_lost_claims(is_open: np.ndarray, stay_open: np.ndarray) -> None:
    """The claims that end a period open start the next. Only records without ids can fail this."""
    lost = np.abs(is_open[:, 1:] - stay_open[:, :-1])
    # The counts are whole numbers, held as floats.
    cells = np.argwhere(lost > 0.5)
    if not len(cells):
        return
    period, dev = cells[0]
    raise InputError(
        f"In reporting period {period + 1}, {stay_open[period, dev]:,.0f} claims are open after "
        f"dev {dev + 1}, but dev {dev + 2} has {is_open[period, dev + 1]:,.0f} rows. Without "
        "claim ids the records must hold exactly the open claims: name the id in "
        "input.records.columns.claim_id, or remove the rows after settlement."
    )


def _total(triangles: Triangles) -> dict[str, np.ndarray]:
    """Each measure over all segments."""
    total = {}
    for measure in next(iter(triangles.values())):
        of_segments = [arrays[measure] for arrays in triangles.values()]
        total[measure] = np.sum(of_segments, axis=0)
    return total


def triangle_table(triangles: Triangles) -> pd.DataFrame:
    """The table `triangles`: a row per observed cell, for the whole book and for each segment."""
    if "all" not in triangles:
        triangles = {"all": _total(triangles)} | triangles
    pieces = []
    for segment, arrays in triangles.items():
        for measure in (*MEASURES, *_OF_GIVEN_TRIANGLES):
            if measure not in arrays:
                continue
            values = arrays[measure]
            period, dev = np.nonzero(~np.isnan(values))
            columns = {
                "segment": segment,
                "measure": measure,
                "rep_period": period + 1,
                "dev": dev + 1,
                "value": values[period, dev],
            }
            pieces.append(pd.DataFrame(columns))
    return pd.concat(pieces, ignore_index=True)


def from_table(table: pd.DataFrame, calendar: Calendar) -> Triangles:
    """The triangles that `triangle_table` was given."""
    triangles: Triangles = {}
    for (segment, measure), cells in table.groupby(["segment", "measure"]):
        values = np.full((calendar.periods, calendar.periods), np.nan)
        values[cells["rep_period"] - 1, cells["dev"] - 1] = cells["value"]
        triangles.setdefault(segment, {})[measure] = values
    if len(triangles) > 1:
        triangles.pop("all", None)
    return triangles


def origins_reported(triangles: Triangles) -> dict[str, np.ndarray]:
    """Each segment's periods from that of its first report on, counted from 1."""
    origins = {}
    for segment, arrays in triangles.items():
        has_started = np.logical_or.accumulate(arrays["open"][:, 0] > 0)
        origins[segment] = np.flatnonzero(has_started) + 1
    return origins


def earlier_triangles(triangles: Triangles, periods: int) -> Triangles:
    """As they stood so many periods ago, for the segments that had begun."""
    earlier = {}
    for segment, arrays in triangles.items():
        size = len(arrays["paid"]) - periods
        cut = {}
        for measure, values in arrays.items():
            is_known = observed_cells(size + (measure == "open"))[:size, :size]
            cut[measure] = np.where(is_known, values[:size, :size], np.nan)
        if any(np.nansum(np.abs(values)) for values in cut.values()):
            earlier[segment] = cut
    return earlier


def is_fast(triangles: Triangles) -> bool:
    """Whether a book of claims is mostly paid in the period of the report."""
    latest = np.fliplr(_total(triangles)["paid"]).diagonal()
    return bool(latest[-1] > _FAST * latest.sum() > 0)


def starts_with_stub(triangles: Triangles) -> bool:
    """Whether a fast book begins late in its first period.

    That period has only young claims, but as much left to pay as a whole one. So its link ratio
    is several times the others.
    """
    reports = _total(triangles)["open"][:, 0]
    return bool(len(reports) > 1 and reports[0] < _STUB * reports[1] and is_fast(triangles))
