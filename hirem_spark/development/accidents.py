"""What has happened so far, by accident. The report stands in for an accident without a date."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.cells import add_cells, sum_cells
from hirem_spark.development.clock import occurrence_days
from hirem_spark.development.open_costs import OpenCosts, sum_steps
from hirem_spark.development.run_off import RunOff
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, constant_text, sum_by, take

# Claims are counted by these.
_KEYS = ["rep_period", "accident_period", "years_back"]
_FIGURES = ["reported", "open", "case_reserves"]
_YEARLY_KEYS = ["years_back", "paid_years_back"]


@dataclass(frozen=True)
class Accidents:
    """One segment's. Every segment has the same accident years, as its arrays' last axis."""

    # [the years back from the evaluation date in which it was paid, accident year]
    paid_by_year: np.ndarray
    case_reserves: np.ndarray | None
    # How each reporting period's reserve, or each given origin, falls into accident years.
    shares: np.ndarray
    # The share of each period's open claims that had their accident before the first report.
    early_shares: np.ndarray
    # The claims [accident period, accident year]. The first row has those before the calendar.
    reported: np.ndarray | None = None
    open: np.ndarray | None = None
    # The sums by accident period and calendar period.
    cells: pd.DataFrame | None = None
    open_costs: OpenCosts | None = None

    @property
    def paid(self) -> np.ndarray:
        return np.asarray(self.paid_by_year.sum(axis=0))

    @property
    def years(self) -> int:
        return self.shares.shape[1]

    @property
    def years_begun(self) -> int:
        """The number of years since the segment's first accident, with that one's."""
        sizes = np.abs(self.paid)
        if self.case_reserves is not None:
            sizes += np.abs(np.nan_to_num(self.case_reserves))
        if self.reported is not None:
            sizes += self.reported.sum(axis=0)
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


def sum_bucket(years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
    """The task of a bucket: its share of what `accidents_of` reads."""
    calendar = years.calendar
    for segment, records in by_segment(frames["records"]):
        origins = Origins.of(records, years)
        periods_back = calendar.periods - records["calendar_period"].to_numpy()
        is_state = periods_back < 0
        case_reserves = np.nan_to_num(records.get("case_reserve", 0.0))
        columns = {
            "rep_period": records["rep_period"].to_numpy(),
            "accident_period": origins.period,
            "years_back": origins.years_back,
            "paid_years_back": np.maximum(periods_back, 0) // calendar.periods_per_year,
            "paid": records["net_paid"].to_numpy(),
            "reported": records["dev"].to_numpy() == 1,
            "open": records["open"].to_numpy() * is_state,
            "case_reserves": case_reserves * is_state,
        }
        rows = pd.DataFrame(columns, copy=False)
        sums = {
            "cells": sum_cells(records, origins.period),
            "claims": sum_by(rows[is_state | columns["reported"]], _KEYS, _FIGURES),
            "yearly": sum_by(rows, _YEARLY_KEYS, ["paid"]),
            "steps": sum_steps(records, origins.period, origins.years_back, years),
        }
        for name, frame in sums.items():
            yield (), name, frame.assign(segment=constant_text(segment, len(frame)))


def _table(rows: pd.Series, columns: pd.Series, values: pd.Series, shape: list[int]) -> np.ndarray:
    table = np.zeros(shape)
    np.add.at(table, (rows.to_numpy(int), columns.to_numpy(int)), values.to_numpy())
    return table


def _shares(claims: pd.DataFrame) -> pd.Series:
    """Each row's share of its reporting period's open claims or, without any, of all its claims."""
    totals = claims.groupby("rep_period")[["reported", "open"]].transform("sum")
    of_open = claims["open"] / totals["open"].where(totals["open"] > 0)
    return of_open.where(totals["open"] > 0, claims["reported"] / totals["reported"])


def accidents_of(
    sums: dict[str, pd.DataFrame], years: AccidentYears, has_case_reserves: bool
) -> dict[str, Accidents]:
    """From what `sum_bucket` gave for every bucket."""
    periods = years.calendar.periods
    count = int(max(sums["claims"]["years_back"].max(), years.of_periods()[0])) + 1
    calendar_years = (periods - 1) // years.calendar.periods_per_year + 1
    cells = dict(by_segment(sums["cells"]))
    yearly = dict(by_segment(sums["yearly"]))
    steps = sums["steps"]

    accidents = {}
    for segment, rows in by_segment(sums["claims"]):
        claims = sum_by(rows, _KEYS, _FIGURES)
        year = claims["years_back"]
        report = claims["rep_period"] - 1
        accident = claims["accident_period"].clip(lower=0)
        open_costs = OpenCosts.fit(steps[steps["segment"] == segment], years)
        costs = open_costs.of(claims["accident_period"].to_numpy(), year.to_numpy())
        shares = _shares(claims.assign(open=claims["open"] * costs))
        is_early = claims["accident_period"] < claims["rep_period"].min()
        paid = yearly[segment]
        case_reserves = np.bincount(year, claims["case_reserves"], count)
        accidents[segment] = Accidents(
            paid_by_year=_table(
                paid["paid_years_back"], paid["years_back"], paid["paid"], [calendar_years, count]
            ),
            case_reserves=case_reserves if has_case_reserves else None,
            shares=_table(report, year, shares, [periods, count]),
            early_shares=_table(report, year, _shares(claims) * is_early, [periods, count]),
            reported=_table(accident, year, claims["reported"], [periods + 1, count]),
            open=_table(accident, year, claims["open"], [periods + 1, count]),
            cells=add_cells(cells[segment]),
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
    return Accidents(paid_by_year, case_reserves, shares, 0 * shares)


def increments_over_holes(cumulative: np.ndarray) -> np.ndarray:
    """Each known cell less the known one before it, and 0 for the others."""
    filled = pd.DataFrame(cumulative).ffill(axis=1).fillna(0).to_numpy()
    return np.asarray(np.diff(filled, prepend=0))
