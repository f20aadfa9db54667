"""Triangles that were given as input, as they stood at an evaluation date."""

from datetime import date

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS, month_end
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.premium import COLUMNS
from hirem_spark.development.regular_cells import origin_ends, regular_cells
from hirem_spark.development.run_off import RunOff, observed_cells
from hirem_spark.development.triangles import Triangles
from hirem_spark.errors import InputError
from hirem_spark.inputs.aggregates.axes import Timing, month_number
from hirem_spark.inputs.aggregates.checks import TriangleFindings, unsettled
from hirem_spark.inputs.aggregates.triangle_cells import TriangleCells

# Expected recoveries do not take a book's incurred below this share of its paid, nor below its paid
# in more than that share of the cells. Judgements.
_LEAST_INCURRED = 0.8
_MOSTLY = 0.9


def _month_of(cells: TriangleCells, when: date | int) -> int:
    if isinstance(when, date) != cells.timing.dated:
        kind = "dates" if cells.timing.dated else "period numbers, as in evaluation_period"
        raise InputError(f"This triangle is valued at {kind}, and not at {when}. Correct that.")
    month = month_number(when) if isinstance(when, date) else when * cells.timing.span
    valued = cells.frame["valuation"]
    if not (valued == month).any() or (isinstance(when, date) and when != month_end(when)):
        raise InputError(
            f"The triangles have no valuation at {when}. Choose one from "
            f"{cells.timing.named(valued.min())} to {cells.timing.named(valued.max())}."
        )
    return month


def calendar_of(cells: TriangleCells, when: date | int | None) -> Calendar:
    """The periods from the first origin to the valuation given, or else to the last."""
    named = cells.timing.named
    span = MONTHS[cells.period]
    last = int(cells.frame["valuation"].max())
    newest = int(cells.frame["origin"].max())
    if when is None and last >= newest + span:
        valued = cells.frame["valuation"]
        # A square was filled in beyond its last origin, while payments go on after theirs.
        likeliest = named(last if cells.is_list else valued[valued >= newest].min())
        raise unsettled(
            ("evaluation_date" if cells.timing.dated else "evaluation_period",),
            str(likeliest) if cells.timing.dated else likeliest,
            f"The triangles run to {named(last)}, past their last origin, which ends at "
            f"{named(newest)}.",
            "the last valuation that is observed",
        )
    month = last if when is None else _month_of(cells, when)
    periods = _periods_back(month, origin_ends(cells, month).min(), span) + 1
    return Calendar(named(month), cells.period, int(periods))


def _periods_back(month: int, origin: pd.Series, span: int) -> pd.Series:
    """An origin that is still running is in the latest period."""
    return (month - origin + span - 1) // span


class GivenTriangles:
    """The cells that are whole periods before a calendar's end, as triangles."""

    def __init__(self, cells: TriangleCells, calendar: Calendar) -> None:
        self.cells = cells
        self.calendar = calendar
        self.findings = TriangleFindings([cells.findings.found])
        month = _month_of(cells, calendar.evaluation)
        self.timing = Timing(cells.period, cells.timing.dated)
        span = self.timing.span
        frame = regular_cells(cells, month, self.findings)
        self.first_origin = int(frame["origin"].min())
        # By how many months each origin ends after the calendar's period that is its row.
        self.months_to_run = (self.first_origin - month) % span
        periods_back = _periods_back(month, frame["origin"], span)
        # With the later cells, which a backtest is scored on.
        self.all_cells = frame.assign(
            row=calendar.periods - 1 - periods_back,
            column=periods_back - (month - frame["valuation"]) // span,
        )[(month - frame["valuation"]) % span == 0]
        self.known = self.all_cells[self.all_cells["valuation"] <= month]
        if cells.period == cells.timing.period:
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
        return self.timing.origin_name(segment, self.first_origin + row * self.timing.span)

    def _is_prior(self, rows: np.ndarray) -> np.ndarray:
        return (rows == 0) & (self.cells.prior is not None)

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
        is_hole[self._is_prior(np.arange(periods))] = False
        with_holes = np.flatnonzero(is_hole.any(axis=1)).tolist()
        examples = [self.origin_name(segment, row) for row in with_holes]
        self.findings.add("triangle_holes", is_hole.sum(), examples=examples)
        return values

    def _refuse_stray_cells(self, segment: str, own: pd.DataFrame) -> None:
        """A running total under a mistyped label would be counted a second time."""
        is_current = own["valuation"].max() == self.known["valuation"].max()
        if not is_current and own["row"].is_unique:
            origin = self.origin_name(segment, own["row"].min())
            raise InputError(
                f"The triangles have just one cell for {origin}, and that segment has none at "
                f"{self.calendar.label}. Correct its label, or leave it out with input.filter."
            )

    def _triangles(self, segment: str, own: pd.DataFrame) -> dict[str, np.ndarray]:
        self._refuse_stray_cells(segment, own)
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

    def refuse_incurred_below_paid(self) -> None:
        """The two may be swapped, or the case reserve may have been given as the incurred."""
        if "incurred" not in self.known:
            return
        latest = self.known.dropna(subset=["paid", "incurred"]).groupby(["segment", "row"]).last()
        paid, incurred = latest["paid"].sum(), latest["incurred"].sum()
        is_mostly_below = (self.known["incurred"] < self.known["paid"]).mean() > _MOSTLY
        if paid > 0 and (incurred < _LEAST_INCURRED * paid or is_mostly_below):
            raise InputError(
                f"The triangles' latest `incurred` is {incurred:,.2f}, below the {paid:,.2f} "
                "paid. Check that the two are not swapped. If it is the case reserve alone, list "
                "it with the paid column in input.triangles.columns.incurred, or name its sheet "
                "in input.triangles.case_reserve. If so much is still to be recovered, set "
                "input.checks.doubtful_amounts to accept."
            )

    @property
    def origins(self) -> dict[str, np.ndarray]:
        """Those that each segment has cells for and that need a premium, counted from 1."""
        own = self.known[~self._is_prior(self.known["row"].to_numpy())]
        return {name: np.unique(rows) + 1 for name, rows in own.groupby("segment")["row"]}

    def refuse_origins_across(self, years: AccidentYears) -> None:
        """A given origin cannot be divided between two accident years."""
        if years.year_end is None:
            return
        if not self.cells.timing.dated:
            raise InputError("These triangles have no dates. Remove `accident_year_end`.")
        end = years.end(0)
        months_apart = month_number(end) - self.first_origin
        if end != month_end(end) or months_apart % self.timing.span:
            regrouped = self.cells.period != self.cells.timing.period
            shorter = ", or choose a shorter `period`" if regrouped else ""
            raise InputError(
                f"No origin of the triangles ends on {years.year_end}. Change or remove "
                f"`accident_year_end`{shorter}."
            )

    def premium(self, years: AccidentYears) -> pd.DataFrame | None:
        """The table `premium`, from each origin's latest cell that gives one."""
        if "premium" not in self.known:
            return None
        own = self.known[~self._is_prior(self.known["row"].to_numpy())]
        # Some exports give an origin's premium in one of its rows, and 0 in the others.
        has_some = (own["premium"] > 0).groupby([own["segment"], own["row"]]).transform("any")
        own = own[(own["premium"] != 0) | ~has_some]
        by_origin = own.groupby(["segment", "row"], as_index=False)
        latest = by_origin[["premium", "expected_loss_ratio"]].last()
        varying = latest[by_origin["premium"].nunique()["premium"] > 1]
        examples = list(map(self.origin_name, varying["segment"], varying["row"]))
        self.findings.add("varying_premium", len(varying), examples=examples)
        for missing in latest[latest["premium"].isna()].itertuples():
            origin = self.origin_name(missing.segment, missing.row)
            raise InputError(f"The triangles have no premium for {origin}. Fill it in.")
        names = [years.name(back) for back in years.of_periods()[latest["row"]].tolist()]
        return latest.assign(origin=latest["row"] + 1, accident_year=names)[COLUMNS]


def given_run_off(triangles: dict[str, np.ndarray], calendar: Calendar) -> RunOff:
    """From one segment's entry in `GivenTriangles.triangles`."""
    paid = triangles["cumulative_paid"]
    width = np.flatnonzero(~np.isnan(paid).all(axis=0)).max() + 1
    run_off = RunOff(calendar.periods_per_year, paid, triangles.get("case_reserve"))
    return run_off.through(int(width))
