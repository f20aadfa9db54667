"""What has happened so far, by accident. The report stands in for an accident without a date."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.cells import stays_open, sum_cells
from hirem_spark.development.clock import MONTHS_PER_YEAR, occurrence_days
from hirem_spark.development.open_costs import OpenCosts, sum_steps
from hirem_spark.development.run_off import RunOff
from hirem_spark.development.severity import largest_of_all, largest_sizes
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, constant_text, sum_by, take

# Claims are counted by these.
COHORT = ["rep_period", "accident_period", "year"]
# The keys of each of a book's sums, after the segment.
_KEYS = {
    "by_report": ["origin", "calendar_period"],
    "by_accident": ["origin", "year", "calendar_period"],
    "cohorts": COHORT,
    "yearly": ["year", "paid_years_back"],
    "steps": ["column", "is_earlier"],
    "ages": ["month"],
}


@dataclass(frozen=True)
class Accidents:
    """One segment's. Every segment has the same accident years, as its arrays' last axis."""

    # [the years back from the evaluation date in which it was paid, accident year]
    paid_by_year: np.ndarray
    case_reserves: np.ndarray | None
    # How each reporting period's reserve, or each given origin, falls into accident years.
    shares: np.ndarray
    # By `COHORT`: the `claims`, those that are `open`, their `case_reserves` and what is `paid`.
    cohorts: pd.DataFrame | None = None
    open_costs: OpenCosts | None = None

    @property
    def paid(self) -> np.ndarray:
        return np.asarray(self.paid_by_year.sum(axis=0))

    @property
    def years(self) -> int:
        return self.shares.shape[1]

    def count(self, figure: str) -> np.ndarray:
        """Add up a column of the cohorts by accident year. It is NaN for given triangles."""
        if self.cohorts is None:
            return np.full(self.years, np.nan)
        return np.bincount(self.cohorts["year"], self.cohorts[figure], self.years)

    @property
    def years_begun(self) -> int:
        """The number of years since the segment's first accident, with that one's."""
        sizes = np.abs(self.paid)
        if self.case_reserves is not None:
            sizes += np.abs(np.nan_to_num(self.case_reserves))
        if self.cohorts is not None:
            sizes += self.count("claims")
        return int(np.flatnonzero(sizes).max(initial=0)) + 1


@dataclass(frozen=True)
class Origins:
    """Each record's accident period, which may be before the first, and its accident year."""

    period: np.ndarray
    years_back: np.ndarray

    @classmethod
    def of(cls, records: pd.DataFrame, years: AccidentYears) -> "Origins":
        calendar = years.calendar
        if not calendar.dated:
            period = records["rep_period"].to_numpy()
            return cls(period, years.of_periods()[period - 1])

        is_first = (records["dev"] == 1).to_numpy()
        dates = records.filter(["calendar_period", "claim_age", "rep_delay"])
        days = occurrence_days(take(dates, np.flatnonzero(is_first)), calendar)
        years_back = years.of_days(days).astype(np.int16)
        periods_back = (int(years_back.max(initial=0)) + 1) * 12 // MONTHS[calendar.period]
        first = calendar.periods - periods_back
        period = first + np.searchsorted(calendar.end_days_from(first, calendar.periods), days)
        claim = np.cumsum(is_first) - 1
        return cls(period.astype(np.int16)[claim], years_back[claim])


def years_of_states(states: pd.DataFrame, years: AccidentYears) -> np.ndarray:
    """Each row's accident year, counted back. An unreported claim has occurred by today."""
    calendar = years.calendar
    if not calendar.dated:
        return np.asarray(years.of_periods()[states["rep_period"].to_numpy() - 1])
    return years.of_days(np.minimum(occurrence_days(states, calendar), calendar.evaluation_day))


def _sum_ages(records: pd.DataFrame, is_observed: np.ndarray) -> pd.DataFrame:
    """By month of age: the claims that have reached it at a period's end, and those still open.

    Of those that `were_open` a period before, it has the `paid` and how many `stay_open`.
    """
    month = (records["claim_age"].to_numpy() * MONTHS_PER_YEAR).astype(np.int16)
    is_open = stays_open(records) * is_observed
    were_open = records["open"].to_numpy() * (is_observed & (records["dev"].to_numpy() > 1))
    figures = {
        "claims": is_observed,
        "open": is_open,
        "were_open": were_open,
        "paid": records["net_paid"].to_numpy() * were_open,
        "stay_open": is_open * were_open,
    }
    return sum_by(pd.DataFrame({"month": month, **figures}, copy=False), ["month"], list(figures))


def sum_bucket(years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    """The task of a bucket: its share of the sums that a `Book` holds."""
    calendar = years.calendar
    for segment, records in by_segment(frames["records"]):
        origins = Origins.of(records, years)
        periods_back = calendar.periods - records["calendar_period"].to_numpy()
        is_state = periods_back < 0
        case_reserves = np.nan_to_num(records.get("case_reserve", 0.0))
        later_paid = np.abs(records["net_paid"].to_numpy()) * (records["dev"].to_numpy() > 1)
        columns = {
            "rep_period": records["rep_period"].to_numpy(),
            "accident_period": origins.period,
            "year": origins.years_back,
            "paid_years_back": np.maximum(periods_back, 0) // calendar.periods_per_year,
            "paid": records["net_paid"].to_numpy(),
            "later_paid": later_paid,
            "paid_on_closing": later_paid * (stays_open(records) == 0),
            "claims": records["dev"].to_numpy() == 1,
            "open": records["open"].to_numpy() * is_state,
            "case_reserves": case_reserves * is_state,
        }
        rows = pd.DataFrame(columns, copy=False)
        sums = {
            "by_report": sum_cells(records, origin=records["rep_period"].to_numpy()),
            "by_accident": sum_cells(records, origin=origins.period, year=origins.years_back),
            "cohorts": sum_by(rows, COHORT, ["claims", "open", "case_reserves", "paid"]),
            "yearly": sum_by(rows, _KEYS["yearly"], ["paid", "later_paid", "paid_on_closing"]),
            "steps": sum_steps(records, origins.period, origins.years_back, years),
        }
        if calendar.dated:
            sums["ages"] = _sum_ages(records, ~is_state)
        if "paid_to_date" in records:
            sums["largest"] = largest_sizes(records, is_state)
        for name, frame in sums.items():
            yield (), name, frame.assign(segment=constant_text(segment, len(frame)))


def added_up(of_buckets: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Add up what `sum_bucket` gave for every bucket."""
    sums = {}
    for name, rows in of_buckets.items():
        if name == "largest":
            sums[name] = largest_of_all(rows)
            continue
        keys = ["segment", *_KEYS[name]]
        sums[name] = sum_by(rows, keys, list(rows.columns.drop(keys)))
    return sums


def cross_table(rows: Any, columns: Any, values: Any, shape: tuple[int, int]) -> np.ndarray:
    """Add up the values by row and column."""
    table = np.zeros(shape)
    np.add.at(table, (np.asarray(rows, int), np.asarray(columns, int)), np.asarray(values))
    return table


def first_known_shares(*weights: np.ndarray) -> np.ndarray:
    """Each row's shares by the first of the tables in which the row has any weight."""
    shares = np.zeros(weights[0].shape)
    for table in reversed(weights):
        totals = table.sum(axis=1, keepdims=True)
        np.divide(table, totals, out=shares, where=totals > 0)
    return shares


def year_shares(
    cohorts: pd.DataFrame, origin: str, open_costs: OpenCosts, count: int
) -> np.ndarray:
    """How each origin's reserve falls into accident years: as the cost of its open claims.

    Without any it goes by all of its claims, and without those by the year in which it ends.
    """
    years = open_costs.years
    shape = (years.calendar.periods, count)
    cohorts = cohorts[cohorts[origin] >= 1]
    costs = open_costs.of(cohorts["accident_period"].to_numpy(), cohorts["year"].to_numpy())
    by_cost = cross_table(cohorts[origin] - 1, cohorts["year"], cohorts["open"] * costs, shape)
    by_count = cross_table(cohorts[origin] - 1, cohorts["year"], cohorts["claims"], shape)
    return first_known_shares(by_cost, by_count, np.eye(count)[years.of_periods()])


def accidents_of(
    sums: dict[str, pd.DataFrame], years: AccidentYears, has_case_reserves: bool
) -> dict[str, Accidents]:
    """Each segment's, from a book's sums."""
    periods = years.calendar.periods
    count = int(max(sums["cohorts"]["year"].max(), years.of_periods()[0])) + 1
    calendar_years = (periods - 1) // years.calendar.periods_per_year + 1
    yearly = dict(by_segment(sums["yearly"]))
    steps = sums["steps"]

    accidents = {}
    for segment, cohorts in by_segment(sums["cohorts"]):
        open_costs = OpenCosts.fit(steps[steps["segment"] == segment], years)
        paid = yearly[segment]
        case_reserves = np.bincount(cohorts["year"], cohorts["case_reserves"], count)
        accidents[segment] = Accidents(
            paid_by_year=cross_table(
                paid["paid_years_back"], paid["year"], paid["paid"], (calendar_years, count)
            ),
            case_reserves=case_reserves if has_case_reserves else None,
            shares=year_shares(cohorts, "rep_period", open_costs, count),
            cohorts=cohorts.drop(columns="segment"),
            open_costs=open_costs,
        )
    return accidents


def given_accidents(run_off: RunOff, years: AccidentYears) -> Accidents:
    """Of a triangle that was given. What a hole hides counts as paid in the next known cell."""
    years_back = years.of_periods()
    shares = np.eye(years_back[0] + 1)[years_back]
    paid = increments_over_holes(run_off.paid)
    origin, column = np.indices(paid.shape)
    periods_back = np.maximum(run_off.origins - 1 - origin - column, 0)
    paid_years_back = periods_back // run_off.periods_per_year
    paid_by_year = np.zeros((paid_years_back.max() + 1, shares.shape[1]))
    np.add.at(paid_by_year, (paid_years_back, years_back[origin]), paid)

    case_reserves = None
    if run_off.case_reserves is not None:
        case_reserves = run_off.latest(run_off.case_reserves) @ shares
    return Accidents(paid_by_year, case_reserves, shares)


def increments_over_holes(cumulative: np.ndarray) -> np.ndarray:
    """Each known cell less the known one before it, and 0 for the others."""
    filled = pd.DataFrame(cumulative).ffill(axis=1).fillna(0).to_numpy()
    return np.asarray(np.diff(filled, prepend=0))
