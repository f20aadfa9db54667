"""Applying the anchored tail. It is linear in each claim's status and case reserve."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.development.accidents import cross_table
from hirem_spark.flows import Driver, Flows, cells_of
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.tail.curve import periods_to_run, run_down
from hirem_spark.methods.tail.errors import LateError
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.projection import TailBasis

# The squared coefficient of variation of all that one claim is paid in the tail. A judgement.
_CLAIM_SCATTER = 3.0
# The column of the cohorts that each rate is per unit of.
_EXPOSURES = {Driver.OPEN: "open", Driver.CASE_RESERVE: "case_reserves", Driver.CLAIMS: "claims"}


class _Units(NamedTuple):
    """By reporting period and `dev`: what is paid per unit of today's claims, and what is open."""

    paid: dict[Driver, np.ndarray]
    still_open: np.ndarray
    # By reporting period: the share of today's case reserves that is left when the tail starts.
    case_left: np.ndarray


def _kept(shares: np.ndarray, is_future: np.ndarray) -> np.ndarray:
    """What is left of each origin's present state at the start of each period [origin, dev]."""
    at_end = np.cumprod(np.where(is_future, shares, 1.0), axis=1)
    return np.column_stack([np.ones(len(at_end)), at_end[:, :-1]])


@dataclass(frozen=True, eq=False)
class AnchoredTail:
    """A segment's rates, with the claims that they are applied to."""

    segment: str
    rates: TailRates
    # Reported and unreported. For a claim that is yet to be reported, each exposure is 1.
    cohorts: pd.DataFrame
    scope: Scope
    # Claims that come without case reserves are valued by their status alone.
    has_case_reserves: bool

    @property
    def _now(self) -> int:
        return self.scope.calendar.periods

    @cached_property
    def _row(self) -> np.ndarray:
        return np.asarray(self.cohorts["rep_period"].to_numpy(int) - 1)

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return max(self._now, self._row.max() + 1), int(self.cohorts["year"].max()) + 1

    @cached_property
    def _age(self) -> np.ndarray:
        """The development periods that each reporting period has behind it."""
        return np.maximum(self._now - np.arange(self._shape[0]), 0)

    def _exposure(self, driver: Driver) -> np.ndarray:
        """[reporting period, accident year]"""
        amounts = self.cohorts[_EXPOSURES[driver]]
        return cross_table(self._row, self.cohorts["year"], amounts, self._shape)

    @property
    def _case_weight(self) -> float:
        return self.rates.case_weight if self.has_case_reserves else 0.0

    def _units(self, after: int, case_weight: float) -> _Units:
        """For the development periods after the one given."""
        rates = self.rates
        per_year = self.scope.calendar.periods_per_year
        start = np.maximum(self._age, after)
        last_start = max(int(start.max()), len(rates.stay_open.observed))
        width = last_start + periods_to_run(rates.decay, per_year)
        row, column = np.indices((len(start), width))
        is_future = column >= self._age[:, None]
        is_later = column >= start[:, None]

        given_rate = self.scope.settings.future_inflation
        inflation = rates.inflation if given_rate is None else np.log1p(given_rate)
        years_ahead = np.maximum(row + column + 1 - self._now, 0) / per_year
        still_open = _kept(rates.stay_open.through(width), is_future) * is_later
        per_open = still_open * rates.paid_per_open.through(width) * np.exp(inflation * years_ahead)
        per_claim = rates.paid_per_claim.through(width) * is_later

        case_left = np.zeros(len(start))
        per_case = np.zeros(per_open.shape)
        if case_weight:
            case_left = _kept(rates.case_kept.through(width), is_future)[row[:, 0], start]
            shares = run_down(rates.decay, per_year)
            for origin, first in enumerate(start.tolist()):
                per_case[origin, first : first + len(shares)] = case_left[origin] * shares
        if any(rates.paid_per_open.observed):
            per_open *= 1 - case_weight
        else:
            per_claim *= 1 - case_weight

        paid = {
            Driver.OPEN: per_open,
            Driver.CASE_RESERVE: case_weight * per_case,
            Driver.CLAIMS: per_claim,
        }
        # An unreported claim has no state to tell these apart by, and earns no net recovery.
        of_unreported = np.maximum(sum(unit[self._now :] for unit in paid.values()), 0)
        for driver, unit in paid.items():
            unit[self._now :] = of_unreported if driver is Driver.CLAIMS else 0
        return _Units(paid, still_open, case_left)

    def _cells(
        self, row: np.ndarray, year: np.ndarray, paid: np.ndarray, driver: Driver
    ) -> np.ndarray:
        """From the payments [cohort, dev] of cohorts with these reporting periods and years."""
        cohort, column = np.nonzero(paid)
        return cells_of(
            paid[cohort, column],
            origin=row[cohort] + 1,
            period=row[cohort] + column + 1 - self._now,
            now=self._now,
            year=year[cohort],
            driver=driver,
        )

    def _all_of(self, unit: np.ndarray, driver: Driver) -> np.ndarray:
        exposure = self._exposure(driver)
        row, year = np.nonzero(exposure)
        return self._cells(row, year, exposure[row, year, None] * unit[row], driver)

    def _with_errors(
        self, cells: np.ndarray, open_claims: np.ndarray, part: str, like: Flows
    ) -> Flows:
        """`open_claims` has each reporting period's claims that these payments are made on."""
        pieces = []
        for status, is_reported in (("reported", True), ("unreported", False)):
            own = cells[cells["is_reported"] == is_reported]
            claims = open_claims[(self._age > 0) == is_reported].sum()
            per_claim = np.abs(own["expected"]).sum() / max(claims, 1)
            subject = f"{self.segment}, {status}{part}"
            error = LateError(self.rates.error, _CLAIM_SCATTER * per_claim, subject)
            pieces.append(error.on(own, like, self.scope))
        return pieces[0].plus(pieces[1])

    def open_after(self, dev: int) -> np.ndarray:
        """The cells of the claims that start each later development period open."""
        return self._all_of(self._units(dev, case_weight=0.0).still_open, Driver.OPEN)

    def _open_at_start(self, units: _Units, dev: int) -> np.ndarray:
        first = np.maximum(self._age, dev)
        shares = units.still_open[np.arange(len(first)), first]
        return np.asarray(self._exposure(Driver.OPEN).sum(axis=1) * shares)

    def left_open(self, dev: int) -> float:
        """The claims that are still open after a development period."""
        return float(self._open_at_start(self._units(dev, case_weight=0.0), dev).sum())

    def case_reserves_after(self, dev: int) -> np.ndarray:
        """Those that are left after a development period [reporting period, accident year]."""
        left = self._units(dev, self._case_weight).case_left
        return np.asarray(left[:, None] * self._exposure(Driver.CASE_RESERVE))

    @property
    def _rests_on(self) -> str:
        """Name the views that the tail rests on."""
        reads_open_claims = any(self.rates.paid_per_open.observed)
        names = []
        if self._case_weight:
            names.append("case reserves")
        if reads_open_claims:
            names.append("open claims")
        if self.rates.views or not reads_open_claims:
            names.append("a fitted curve")
        *others, last = names
        return f"{', '.join(others)} and {last}" if others else last

    def expected_after(self, dev: int) -> float:
        """Add up the tail that starts after a development period."""
        units = self._units(dev, self._case_weight).paid
        return float(sum(unit.sum(1) @ self._exposure(by).sum(1) for by, unit in units.items()))

    def after(self, dev: int, like: Flows) -> tuple[Flows, TailBasis]:
        """The tail that starts after a development period, and what it rests on."""
        units = self._units(dev, self._case_weight)
        cells = np.concatenate([self._all_of(unit, driver) for driver, unit in units.paid.items()])
        open_claims = self._open_at_start(units, dev)
        case_left = units.case_left @ self._exposure(Driver.CASE_RESERVE).sum(axis=1)
        basis = TailBasis(
            self._rests_on, self.rates.decay, float(open_claims.sum()), float(case_left)
        )
        return self._with_errors(cells, open_claims, "", like), basis

    @cached_property
    def _by_status(self) -> _Units:
        """The whole future at the rates of open claims, which is enough before the tail."""
        return self._units(0, case_weight=0.0)

    def bridge(self, after: np.ndarray, through: int, like: Flows) -> Flows:
        """The payments `after` each cohort's own development period, and `through` another."""
        units = self._by_status
        places = np.ravel_multi_index((self._row, self.cohorts["year"].to_numpy(int)), self._shape)
        pairs, pair = np.unique(places, return_inverse=True)
        row, year = np.unravel_index(pairs, self._shape)
        through = min(through, units.still_open.shape[1] - 1)
        first = np.minimum(np.maximum(after, self._age[self._row]), through)

        cells = []
        for driver in (Driver.OPEN, Driver.CLAIMS):
            joining = cross_table(
                pair, first, self.cohorts[_EXPOSURES[driver]], (len(pairs), through + 1)
            )
            paid = joining.cumsum(axis=1)[:, :through] * units.paid[driver][row, :through]
            cells.append(self._cells(row, year, paid, driver))
        joined = (
            self.cohorts["open"].to_numpy() * units.still_open[self._row, first] * (first < through)
        )
        open_claims = np.bincount(self._row, joined, len(self._age))
        flows = self._with_errors(np.concatenate(cells), open_claims, ", before the tail", like)
        return flows.with_columns(is_bridge=True)

    def unreported_through(self, dev: np.ndarray) -> np.ndarray:
        """What each cohort's unreported claims are paid through its own development period."""
        per_claim = np.pad(self._by_status.paid[Driver.CLAIMS].cumsum(axis=1), [(0, 0), (1, 0)])
        claims = np.where(self._row >= self._now, self.cohorts["claims"], 0)
        return np.asarray(claims * per_claim[self._row, np.minimum(dev, per_claim.shape[1] - 1)])
