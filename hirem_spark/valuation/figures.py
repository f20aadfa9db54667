"""Every figure of one model and segment, cut from its projection."""

from collections.abc import Iterator
from dataclasses import replace
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from hirem_spark.calendar_risk import CalendarRisk
from hirem_spark.config.schema import Discounting
from hirem_spark.development.accidents import cross_table
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.estimates import Estimates, Simulated, padded
from hirem_spark.flows import Flows, Paths
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.projection import OUTSTANDING, OUTSTANDING_REPORTED, Projection
from hirem_spark.valuation.discounting import discounted

# The quantities in the order of the tables.
QUANTITIES = (
    *("rbns", "payments", "open_claims", "ibnr", "ibnr_claims", "total", "tail"),
    *(OUTSTANDING_REPORTED, OUTSTANDING),
)
# Those that are valued: discounted, and net of a treaty.
VALUED = ("rbns", "ibnr", "total", OUTSTANDING_REPORTED, OUTSTANDING)
# Further figures, of which the tables are made.
UNREPORTED = "unreported"
SETTLEMENTS = "settlements"
WHOLE_TAIL = "whole tail"
ONE_YEAR = "one year"
WITHOUT_TAIL = "one year without the tail"
# The outstanding by accident year on each basis, without a range.
BOOKED = "booked"
# An outlook serves a later run up to so many years on.
OUTLOOK_YEARS = 2
# A range by formula has no lowest outcome. The one in 200 stands for it, as at the upper end.
_LOWEST_LEVEL = 0.005


class By(StrEnum):
    """How a quantity is broken down."""

    TOTAL = auto()
    ACCIDENT_YEAR = auto()
    REP_PERIOD = auto()
    FUTURE_PERIOD = auto()
    # Each accident year's first future periods, year by year.
    OUTLOOK = auto()


class Figure(NamedTuple):
    quantity: str
    by: By = By.TOTAL
    basis: str = "gross"
    # For a blend: the member whose figure it is.
    member: str = ""


Figures = dict[Figure, Estimates]


def quantities_of(
    projection: Projection, segment: SegmentBook, risk: CalendarRisk | None
) -> dict[str, Flows]:
    """Cut the projection into its quantities. A backtest counts only what its data would show."""
    scope = segment.scope
    last = scope.max_development
    cut = {name: projection.followed(name, last) for name in projection.quantities}
    # The chain ladder's errors within the triangle stay Mack's.
    if isinstance(projection.within.errors, Paths):
        cut = {name: replace(flows, calendar_risk=risk) for name, flows in cut.items()}
    cut |= {
        name: flows.only(flows.cells["dev"] <= last) for name, flows in projection.counts.items()
    }
    if "open_claims" in cut:
        # Who starts the first future period open is known, so it is no part of the prediction.
        cut["open_claims"] = cut["open_claims"].only(cut["open_claims"].cells["period"] > 1)
    for name, flows in cut.items():
        cells = flows.cells
        is_of_triangle = cells["by_accident"] & (not projection.follows_tail)
        horizons = np.where(
            cells["is_reported"] | is_of_triangle,
            scope.horizon or np.inf,
            scope.later_horizon or np.inf,
        )
        cut[name] = flows.only(cells["period"] <= horizons)

    whole = replace(projection.payments, calendar_risk=risk)
    if not scope.is_whole:
        is_known = whole.cells["dev"] <= (scope.last_known_dev or np.inf)
        whole = whole.only(is_known & (whole.cells["period"] <= scope.later_horizon))
    if segment.book.has_claims:
        cut[OUTSTANDING_REPORTED] = whole.only(whole.cells["is_reported"])
    return cut | {OUTSTANDING: whole}


def _by_accident(flows: Flows, segment: SegmentBook) -> Iterator[tuple[Flows, np.ndarray]]:
    """The cells by accident, each part with its shares [accident period, reporting period]."""
    for is_reported in (True, False):
        part = flows.only(flows.cells["by_accident"] & (flows.cells["is_reported"] == is_reported))
        if len(part.cells):
            yield part, segment.reporting_shares(is_reported)


def by_rep_period(flows: Flows, segment: SegmentBook) -> Estimates:
    """An accident period's amounts fall into reporting periods as its open claims do."""
    now = segment.scope.calendar.periods
    sums = flows.only(~flows.cells["by_accident"]).sums_by_origin(now)
    for part, shares in _by_accident(flows, segment):
        last = np.flatnonzero(shares.any(axis=0)).max()
        sums += part.sums_by_origin(now).combined(shares.T[: last + 1])
    return sums


def lower_triangle(flows: Flows, segment: SegmentBook) -> np.ndarray:
    """The reported claims' amounts [reporting period, future period]."""
    scope = segment.scope
    flows = flows.only(flows.cells["is_reported"] & (flows.cells["dev"] <= scope.max_development))

    def table(cells: np.ndarray) -> np.ndarray:
        shape = (scope.calendar.periods, scope.max_development)
        return cross_table(cells["origin"] - 1, cells["period"] - 1, cells["expected"], shape)

    triangle = table(flows.cells[~flows.cells["by_accident"]])
    for part, shares in _by_accident(flows, segment):
        triangle += shares.T[: len(triangle)] @ table(part.cells)
    return triangle


def valued(
    quantities: dict[str, Flows], basis: str, discounting: Discounting | None, period_years: float
) -> Figures:
    """The totals on one basis, `gross` or `net`, undiscounted and discounted."""
    figures = {}
    for quantity, flows in quantities.items():
        if quantity in VALUED:
            figures[Figure(quantity, basis=basis)] = flows.total()
        if quantity in VALUED and discounting:
            present = discounted(flows, discounting, period_years)
            figures[Figure(quantity, basis=f"{basis}_discounted")] = present.total()
    return figures


def booked(outstanding: Flows, basis: str, discounting: Discounting | None, book: Book) -> Figures:
    """Give each accident year's reserve on one basis, undiscounted and discounted."""
    bases = {basis: Flows(outstanding.cells)}
    if discounting:
        bases[f"{basis}_discounted"] = discounted(bases[basis], discounting, book.calendar.years)
    return {
        Figure(BOOKED, By.ACCIDENT_YEAR, name): flows.sums_by_year(book.years)
        for name, flows in bases.items()
    }


def outlook_periods(calendar: Calendar) -> int:
    """The last one tells only how the payments fall off within the one before."""
    return OUTLOOK_YEARS * calendar.periods_per_year + 1


def breakdowns(quantities: dict[str, Flows], segment: SegmentBook) -> Figures:
    """The gross figures but for those that are `valued`. A backtest needs only the totals."""
    scope = segment.scope
    years = segment.book.years
    figures = {}
    for quantity, flows in quantities.items():
        if quantity not in VALUED:
            figures[Figure(quantity)] = flows.total()
        if not scope.is_whole:
            continue
        if quantity != SETTLEMENTS:
            figures[Figure(quantity, By.REP_PERIOD)] = by_rep_period(flows, segment)
        if quantity in (*VALUED, "ibnr_claims"):
            figures[Figure(quantity, By.ACCIDENT_YEAR)] = flows.sums_by_year(years)
        if quantity in (*VALUED, SETTLEMENTS):
            figures[Figure(quantity, By.FUTURE_PERIOD)] = flows.sums_by_period(scope.future_periods)
    if scope.is_whole:
        near = quantities[OUTSTANDING].sums_by_year_and_period(
            years, outlook_periods(scope.calendar)
        )
        figures[Figure(OUTSTANDING, By.OUTLOOK)] = near
    whole = Flows(quantities[OUTSTANDING].cells)
    figures[Figure(UNREPORTED, By.ACCIDENT_YEAR)] = whole.only(
        ~whole.cells["is_reported"]
    ).sums_by_year(years)
    return figures


def narrowing(estimates: Estimates, mean: np.ndarray) -> np.ndarray:
    """The share of its width that a range keeps at another mean: all, unless it would pass zero."""
    if isinstance(estimates, Simulated):
        lowest = estimates.paths.min(axis=1)
    else:
        (lowest,) = estimates.quantiles([_LOWEST_LEVEL])
    downside = estimates.mean - np.maximum(lowest, 0)
    return np.asarray(
        np.divide(np.abs(mean), downside, out=np.ones(len(mean)), where=downside > np.abs(mean))
    )


def with_range_of(lead: Estimates, mean: np.ndarray) -> Estimates:
    """Put the leading model's range around the selected figures."""
    count = max(len(mean), len(lead.mean))
    mean = padded(mean, count)
    if count > len(lead.mean):
        lead = lead.combined(np.eye(count, len(lead.mean)))
    return lead.moved(mean, narrowing(lead, mean))
