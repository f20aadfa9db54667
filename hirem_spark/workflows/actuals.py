"""What was really paid after an evaluation date, in the cells that a projection covers."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.reinsurance import Reinsurance, Terms
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.building.read import Data
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import layer_of
from hirem_spark.development.claim_bucket import ClaimBucket, Movements
from hirem_spark.development.given_triangles import GivenTriangles, given_run_off
from hirem_spark.development.portfolio import Records
from hirem_spark.development.triangles import origins_reported, sum_records
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError
from hirem_spark.frames import column, sum_by
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.values.days import day_number
from hirem_spark.methods.scope import Scope
from hirem_spark.projection import OUTSTANDING, OUTSTANDING_REPORTED

# This many open claims do not all stand still for a whole period.
_MANY_OPEN = 50
# After the name of a quantity that is net of the treaty.
NET = "_net"


@dataclass(frozen=True)
class Actual:
    """What a quantity came to."""

    in_scope: float
    # All that was paid later on the same claims. Counts have none.
    ever: float = np.nan


def net_of(terms: Terms, before: np.ndarray, paid: np.ndarray) -> np.ndarray:
    """What the insurer bears of each payment, on a claim that had been paid so much `before`."""
    layer = layer_of(terms)
    after_layer = layer.kept(before + paid) - layer.kept(before) if layer else paid
    return (1 - terms.quota_share) * after_layer


def _net_amounts(movements: Movements, treaty: Reinsurance, years: AccidentYears) -> np.ndarray:
    """What the insurer bears of each payment."""
    order = np.lexsort([movements.day, movements.claim])
    claim = movements.claim[order]
    paid = movements.amount[order]
    before = pd.Series(paid).groupby(claim).cumsum().to_numpy() - paid
    net = net_of(treaty, before, paid)
    occurred = np.minimum(movements.claims["occurred"].to_numpy(), years.calendar.evaluation_day)
    years_back = years.of_days(occurred)[claim]
    for year, terms in treaty.by_accident_year.items():
        rows = years_back == years.back(year)
        net[rows] = net_of(terms, before[rows], paid[rows])
    return np.asarray(net[np.argsort(order)])


@dataclass(frozen=True)
class _Asked:
    """What the tasks are to add up."""

    scope: Scope
    # The day through which the data are complete.
    as_of: int
    first_origins: Mapping[str, int]
    treaty: Reinsurance | None
    years: AccidentYears


def _later_payments(asked: _Asked, bucket: ClaimBucket) -> Iterator[Part]:
    """Per segment: the later payments by kind, and the claims that turned out to be unreported."""
    scope = asked.scope
    now = scope.calendar.periods
    last = now + scope.future_periods
    last_for_unreported = now + (scope.later_horizon or 0)
    ends = scope.calendar.end_days(max(last, last_for_unreported))
    movements = bucket.movements()
    claims = movements.claims
    occurred = np.searchsorted(ends, claims["occurred"])
    reported = np.searchsorted(ends, claims["reported"])
    appeared = np.searchsorted(ends, claims["appeared"])
    included = claims["included"].to_numpy()
    is_known = included & (appeared <= now)
    is_unreported = included & (appeared > now) & (occurred <= now)

    later = np.flatnonzero((movements.day > ends[now]) & (movements.day <= asked.as_of))
    claim = movements.claim[later]
    period = np.searchsorted(ends, movements.day[later])
    dev = period - reported[claim] + 1
    in_ibnr_scope = (period <= last_for_unreported) & (dev <= scope.max_development)
    segment = column(claims, "segment")
    first_origin = np.array([asked.first_origins.get(name, 1) for name in segment.categories], int)
    periods_since_accident = period - occurred[claim]
    in_accident_triangle = (
        (period <= last)
        & (occurred >= first_origin[segment.codes])[claim]
        & (periods_since_accident < min(scope.max_development, now))
    )
    in_rbns_scope = is_known[claim] & (period <= last) & (dev <= scope.max_development)
    kinds = {
        "rbns": in_rbns_scope,
        "observed_rbns": in_rbns_scope & (dev <= now),
        "ever_rbns": is_known[claim],
        "ever_ibnr": is_unreported[claim],
        "ibnr": is_unreported[claim] & in_ibnr_scope,
        "whole_reported": is_known[claim] & (period <= last_for_unreported),
        "whole_unreported": is_unreported[claim] & (period <= last_for_unreported),
        "by_accident": (is_known | is_unreported)[claim] & in_accident_triangle,
    }
    by_basis = {"paid": movements.amount}
    if asked.treaty:
        by_basis["net"] = _net_amounts(movements, asked.treaty, asked.years)
    for basis, amount in by_basis.items():
        amounts = {name: amount[later] * marked for name, marked in kinds.items()}
        paid = pd.DataFrame({"segment": segment[claim]} | amounts)
        yield (), basis, sum_by(paid, ["segment"], list(kinds))

    appeared_in_scope = is_unreported & (appeared <= last_for_unreported)
    counts = pd.DataFrame({"segment": segment, "count": appeared_in_scope})
    yield (), "unreported", sum_by(counts, ["segment"], ["count"])


def _what_happened(asked: _Asked, _: Key, bucket: ClaimBucket) -> Iterator[Part]:
    scope = asked.scope
    last = scope.calendar.periods + scope.future_periods
    if not scope.calendar.dated:
        last = max(last, scope.calendar.periods + (scope.later_horizon or 0))
    cells = sum_records(bucket.develop(scope.calendar, last, Findings()))
    yield (), "cells", cells[cells["rep_period"] <= scope.calendar.periods]
    if scope.calendar.dated:
        yield from _later_payments(asked, bucket)


def _refuse_silence(cells: pd.DataFrame, calendar: Calendar, last: int) -> None:
    """One stray late date would make the data look complete through years that hold nothing."""
    period = cells["rep_period"] + cells["dev"] - 1
    totals = cells[["open", "stay_open", "payments"]].groupby(period).sum()
    for row in totals.loc[calendar.periods + 1 : last].itertuples():
        if row.open >= _MANY_OPEN and row.open == row.stay_open and not row.payments:
            raise InputError(
                f"None of {row.open:,.0f} open claims is paid or settled in the period to "
                f"{calendar.end(row.Index)}, so the data seem to end before it. Set input.as_of to "
                "the date through which they are complete."
            )


class Actuals:
    """What happened in each segment after the evaluation date."""

    def __init__(self, data: Data, scope: Scope, records: Records) -> None:
        self.scope = scope
        self.has_unreported = scope.settings.ibnr and records.has_occurrences
        triangles = records.triangles
        calendar = scope.calendar
        first_origins = {name: int(one[0]) for name, one in origins_reported(triangles).items()}
        treaty = data.config.valuation.reinsurance
        asked = _Asked(scope, day_number(data.as_of), first_origins, treaty, records.accident_years)
        task = partial(_what_happened, asked)
        self._found = data.engine.collect(data.over_buckets(data.buckets(calendar), task))
        if calendar.dated and data.spec.as_of is None:
            last = calendar.periods + scope.future_periods
            _refuse_silence(self._found["cells"], calendar, last)

    def _rows(self, name: str, segment: str) -> pd.DataFrame:
        rows = self._found[name]
        return rows if segment == "all" else rows[rows["segment"] == segment]

    def of(self, segment: str, has_tail: bool) -> dict[str, Actual]:
        """Each quantity, as a method counts it that does or does not project a tail.

        The total of one that does not runs from the accident.
        """
        now = self.scope.calendar.periods
        last_dev = self.scope.max_development
        if not has_tail:
            last_dev = min(last_dev, now)
        cells = self._rows("cells", segment)
        future_period = cells["rep_period"] + cells["dev"] - 1 - now
        in_scope = future_period.between(1, self.scope.future_periods) & (cells["dev"] <= last_dev)

        rbns = cells["paid"][in_scope].sum()
        actuals = {
            "rbns": Actual(rbns),
            "payments": Actual(cells["payments"][in_scope].sum()),
            # Who starts the first future period open is known.
            "open_claims": Actual(cells["open"][in_scope & (future_period > 1)].sum()),
        }
        if not self.scope.calendar.dated:
            is_known = future_period.between(1, self.scope.later_horizon)
            whole = Actual(cells["paid"][is_known].sum())
            return actuals | {OUTSTANDING_REPORTED: whole, OUTSTANDING: whole}
        actuals["ibnr_claims"] = Actual(self._rows("unreported", segment)["count"].sum())
        actuals |= self._amounts("paid", segment, has_tail)
        if "net" in self._found:
            net = self._amounts("net", segment, has_tail)
            actuals |= {quantity + NET: actual for quantity, actual in net.items()}
        return actuals

    def _amounts(self, basis: str, segment: str, has_tail: bool) -> dict[str, Actual]:
        paid = self._rows(basis, segment).drop(columns="segment").sum()
        rbns = paid["rbns" if has_tail else "observed_rbns"]
        ever = paid["ever_rbns"] + paid["ever_ibnr"]
        reported = Actual(paid["whole_reported"], paid["ever_rbns"])
        with_unreported = Actual(reported.in_scope + paid["whole_unreported"], ever)
        return {
            "rbns": Actual(rbns, paid["ever_rbns"]),
            "ibnr": Actual(paid["ibnr"], paid["ever_ibnr"]),
            "total": Actual(rbns + paid["ibnr"] if has_tail else paid["by_accident"], ever),
            OUTSTANDING_REPORTED: reported,
            OUTSTANDING: with_unreported if self.has_unreported else reported,
        }


class TriangleActuals:
    """The same for triangles that were given as input."""

    def __init__(self, given: GivenTriangles, scope: Scope) -> None:
        self.scope = scope
        self.by_segment = {}
        for name in given.triangles:
            width = given_run_off(given.triangles[name], scope.calendar).width
            total = _later_in_triangle(
                given, name, min(width, scope.max_development), scope.future_periods
            )
            self.by_segment[name] = {"total": total, OUTSTANDING: _known_later(given, name, scope)}

    def of(self, segment: str, has_tail: bool) -> dict[str, Actual]:
        """No method projects a tail within the total of triangles."""
        segments = [one for name, one in self.by_segment.items() if segment in (name, "all")]
        actuals = {}
        for quantity in segments[0]:
            parts = [one[quantity] for one in segments]
            in_scope = sum(part.in_scope for part in parts)
            actuals[quantity] = Actual(in_scope, sum(part.ever for part in parts))
        return actuals


def _known_later(given: GivenTriangles, segment: str, scope: Scope) -> Actual:
    """NaN where the segment's triangle stops before the others'."""
    assert scope.last_known_dev is not None and scope.later_horizon is not None
    try:
        return _later_in_triangle(given, segment, scope.last_known_dev, scope.later_horizon)
    except InputError:
        return Actual(np.nan)


def _later_in_triangle(given: GivenTriangles, segment: str, last_dev: int, periods: int) -> Actual:
    """Through that development period, in so many future periods."""
    run_off = given_run_off(given.triangles[segment], given.calendar)
    last_column = last_dev - 1
    in_scope = 0.0
    ever = 0.0
    cells = given.all_cells
    cells = cells[(cells["segment"] == segment) & (cells["row"] < run_off.origins)]
    for row, of_origin in cells.groupby("row"):
        paid = of_origin.set_index("column")["paid"].dropna()
        now = run_off.latest_column[row]
        so_far = run_off.paid[row, now]
        end = min(now + periods, last_column)
        if end > now and end not in paid:
            raise InputError(
                f"The triangles lack dev {end + 1} of {given.origin_name(segment, row)}, so "
                f"{given.calendar.label} cannot be scored. Drop the date, or shorten "
                "backtest.horizon."
            )
        in_scope += paid[end] - so_far if end > now else 0.0
        ever += paid.iloc[-1] - so_far
    return Actual(in_scope, ever)
