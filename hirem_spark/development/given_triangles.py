"""Triangles that were given as input, as they stood at an evaluation date."""

from collections.abc import Iterator
from datetime import date

import numpy as np
import pandas as pd

from hirem_spark.config.dates import month_end
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.premium import COLUMNS
from hirem_spark.development.run_off import RunOff, observed_cells
from hirem_spark.development.triangles import Triangles
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.aggregates.axes import end_of_month, month_number
from hirem_spark.inputs.aggregates.triangle_cells import MOST_FALLS, TriangleCells
from hirem_spark.inputs.findings import Findings


def _named(cells: TriangleCells, month: int) -> date | int:
    """A month as the user knows it: by its last day, or by its period's number."""
    return end_of_month(month) if cells.dated else month // cells.span


def _month_of(cells: TriangleCells, when: date | int) -> int:
    if isinstance(when, date) != cells.dated:
        kind = "dates" if cells.dated else "period numbers, as in evaluation_period"
        raise InputError(f"This triangle is valued at {kind}, and not at {when}. Correct that.")
    month = month_number(when) if isinstance(when, date) else when * cells.span
    valued = cells.frame["valuation"]
    if not (valued == month).any() or (isinstance(when, date) and when != month_end(when)):
        raise InputError(
            f"The triangles have no valuation at {when}. Choose one from "
            f"{_named(cells, valued.min())} to {_named(cells, valued.max())}."
        )
    return month


def calendar_of(cells: TriangleCells, when: date | int | None) -> Calendar:
    """The periods from the first origin to the valuation given, or else to the last."""
    last = int(cells.frame["valuation"].max())
    newest = int(cells.frame["origin"].max())
    if when is None and last >= newest + cells.span:
        key = "evaluation_date" if cells.dated else "evaluation_period"
        raise InputError(
            f"The triangles run to {_named(cells, last)}, past their last origin, which ends at "
            f"{_named(cells, newest)}. Set {key} to the last valuation that is observed."
        )
    month = last if when is None else _month_of(cells, when)
    periods = _periods_back(month, cells.frame["origin"].min(), cells.span) + 1
    return Calendar(_named(cells, month), cells.period, int(periods))


def _periods_back(month: int, origin: pd.Series, span: int) -> pd.Series:
    """An origin that is still running is in the latest period."""
    return (month - origin + span - 1) // span


class GivenTriangles:
    """The cells that are whole periods before a calendar's end, as triangles."""

    def __init__(self, cells: TriangleCells, calendar: Calendar) -> None:
        self.cells = cells
        self.calendar = calendar
        self.findings = Findings([cells.findings.found])
        month = _month_of(cells, calendar.evaluation)
        frame = cells.frame
        periods_back = _periods_back(month, frame["origin"], cells.span)
        # With the later cells, which a backtest is scored on.
        self.all_cells = frame.assign(
            row=calendar.periods - 1 - periods_back,
            column=periods_back - (month - frame["valuation"]) // cells.span,
        )[(month - frame["valuation"]) % cells.span == 0]
        self.known = self.all_cells[self.all_cells["valuation"] <= month]
        interim = (frame["valuation"] <= month).sum() - len(self.known)
        self.findings.add("interim_valuations", interim)
        if calendar.periods > 1 and self.known["valuation"].nunique() == 1:
            raise InputError(
                f"No valuation is a whole {cells.period} before {calendar.label}. Set "
                "evaluation_date to one of the regular valuations."
            )
        self.triangles: Triangles = {}
        for segment, own in self.known.groupby("segment"):
            self.triangles[segment] = self._triangles(segment, own)

    def origin_name(self, segment: str, row: int) -> str:
        """A row of a segment's triangle, for a message."""
        origin = self.cells.frame["origin"].min() + row * self.cells.span
        of_segment = "" if segment == "all" else f" of {segment}"
        return f"origin {_named(self.cells, int(origin))}{of_segment}"

    def _triangle(self, segment: str, own: pd.DataFrame, amount: str) -> np.ndarray:
        """Cumulative. An origin without any cell had no business."""
        periods = self.calendar.periods
        is_inside = observed_cells(periods) & (np.arange(periods) <= own["column"].max())
        is_absent = ~np.isin(np.arange(periods), own["row"])
        values = np.where(is_inside & is_absent[:, None], 0.0, np.nan)
        values[own["row"], own["column"]] = own[amount]

        is_hole = is_inside & np.isnan(values)
        latest_column = is_inside.sum(axis=1) - 1
        for row in np.flatnonzero(is_hole[np.arange(periods), latest_column]).tolist():
            raise InputError(
                f"The triangles have no latest `{amount}` for {self.origin_name(segment, row)} at "
                f"{self.calendar.label}. Fill it in, or choose an earlier valuation."
            )
        with_holes = np.flatnonzero(is_hole.any(axis=1)).tolist()
        examples = [self.origin_name(segment, row) for row in with_holes]
        self.findings.add("triangle_holes", is_hole.sum(), examples=examples)
        return values

    def _triangles(self, segment: str, own: pd.DataFrame) -> dict[str, np.ndarray]:
        absent = np.setdiff1d(np.arange(own["row"].min(), self.calendar.periods), own["row"])
        examples = [self.origin_name(segment, row) for row in absent]
        self.findings.add("absent_origins", len(absent), examples=examples)
        paid = self._triangle(segment, own, "paid")
        triangles = {"paid": np.diff(paid, prepend=0), "cumulative_paid": paid}
        if "incurred" in own:
            has_incurred = own["incurred"].notna().any()
            incurred = self._triangle(segment, own, "incurred") if has_incurred else paid
            triangles["case_reserve"] = incurred - paid
            latest = given_run_off(triangles, self.calendar).latest(incurred - paid)
            below = [self.origin_name(segment, row) for row in np.flatnonzero(latest < 0).tolist()]
            self.findings.add("incurred_below_paid", len(below), examples=below)
        return triangles

    @property
    def origins(self) -> dict[str, np.ndarray]:
        """Those that each segment has cells for, counted from 1."""
        return {name: np.unique(rows) + 1 for name, rows in self.known.groupby("segment")["row"]}

    def refuse_origins_across(self, years: AccidentYears) -> None:
        """A given origin cannot be divided between two accident years."""
        if years.year_end is None:
            return
        if not self.cells.dated:
            raise InputError("These triangles have no dates. Remove `accident_year_end`.")
        end = years.end(0)
        months_apart = month_number(end) - int(self.cells.frame["origin"].min())
        if end != month_end(end) or months_apart % self.cells.span:
            raise InputError(
                f"No origin of the triangles ends on {years.year_end}. Change or remove "
                "`accident_year_end`."
            )

    def premium(self, years: AccidentYears) -> pd.DataFrame | None:
        """The table `premium`, from each origin's latest cell that gives one."""
        if "premium" not in self.known:
            return None
        by_origin = self.known.groupby(["segment", "row"], as_index=False)
        latest = by_origin[["premium", "expected_loss_ratio"]].last()
        varying = latest[by_origin["premium"].nunique()["premium"] > 1]
        examples = list(map(self.origin_name, varying["segment"], varying["row"]))
        self.findings.add("varying_premium", len(varying), examples=examples)
        for missing in latest[latest["premium"].isna()].itertuples():
            origin = self.origin_name(missing.segment, missing.row)
            raise InputError(f"The triangles have no premium for {origin}. Fill it in.")
        names = [years.name(back) for back in years.of_periods()[latest["row"]].tolist()]
        return latest.assign(origin=latest["row"] + 1, accident_year=names)[COLUMNS]

    def doubts(self) -> Iterator[Note]:
        """What the amounts show, where the user has not said how they are kept."""
        steps = np.concatenate([one["paid"][:, 1:].ravel() for one in self.triangles.values()])
        steps = steps[np.isfinite(steps) & (steps != 0)]
        if len(steps) and np.mean(steps < 0) > MOST_FALLS:
            yield Note(
                f"The paid amounts are read as cumulative, but fall in {np.mean(steps < 0):.0%} of "
                "their steps. If they are increments, set input.triangles.amounts: incremental; if "
                "they are credits, set its `sign` to -1.",
                "warning",
            )


def given_run_off(triangles: dict[str, np.ndarray], calendar: Calendar) -> RunOff:
    """From one segment's entry in `GivenTriangles.triangles`."""
    paid = triangles["cumulative_paid"]
    width = np.flatnonzero(~np.isnan(paid).all(axis=0)).max() + 1
    run_off = RunOff(calendar.periods_per_year, paid, triangles.get("case_reserve"))
    return run_off.through(int(width))
