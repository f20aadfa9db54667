"""Applying the anchored tail. It is linear in each claim's status and case reserve."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.run_off import RunOff
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.methods.tail.curve import periods_to_run, run_down
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.results.later import Basis, LaterPayments
from hirem_spark.results.scope import Scope

# The squared coefficient of variation of all that one claim is paid in the tail. A judgement.
_CLAIM_SCATTER = 3.0
# What a claim's reserve keeps of its state, as far as it has them, for its tail to be added.
CLAIM_COLUMNS = ["claim_id", "rep_period", "open", "case_reserve"]


@dataclass(frozen=True)
class _Units:
    """What is paid per open claim, per unit of case reserve, and per claim of either status."""

    per_open: np.ndarray
    per_case: np.ndarray
    per_claim: np.ndarray

    def summed(self, columns: slice) -> "_Units":
        """From [origin, dev] to origins."""
        return _Units(*(cells[:, columns].sum(axis=1) for cells in vars(self).values()))

    def of(self, claims: pd.DataFrame) -> np.ndarray:
        """For units by origin, and claims with the `CLAIM_COLUMNS`."""
        row = claims["rep_period"].to_numpy(int) - 1
        amounts = self.per_claim[row] + self.per_open[row] * claims["open"].to_numpy()
        if "case_reserve" in claims:
            amounts += self.per_case[row] * np.nan_to_num(claims["case_reserve"].to_numpy())
        return np.asarray(amounts)


@dataclass(frozen=True)
class ClaimTail:
    """A reported claim's payments after a method's reach: within `max_development`, and after."""

    within: _Units
    after: _Units

    def completed(self, claims: pd.DataFrame, counts_within: bool) -> pd.DataFrame:
        """With `outstanding`. If `counts_within`, `estimate` runs to `max_development` too."""
        through = claims["estimate"] + self.within.of(claims)
        claims = claims.assign(outstanding=through + self.after.of(claims))
        if counts_within:
            claims["estimate"] = through
        return claims.drop(columns="case_reserve", errors="ignore")


@dataclass(frozen=True)
class _Cohorts:
    """Claims by reporting period, as they stand before the development period `first_column`."""

    first_column: np.ndarray
    claims: np.ndarray
    open: np.ndarray
    # For claims that are yet to be reported, this is their number.
    case_reserves: np.ndarray


def _kept(shares: np.ndarray, is_future: np.ndarray) -> np.ndarray:
    """What is left of each origin's present state at the start of each period [origin, dev]."""
    at_end = np.cumprod(np.where(is_future, shares, 1.0), axis=1)
    return np.column_stack([np.ones(len(at_end)), at_end[:, :-1]])


class _Run:
    """Some cohorts' way through the tail, from the development period after `reach`."""

    def __init__(self, tail: "AnchoredTail", cohorts: _Cohorts, reach: int) -> None:
        rates = tail.rates
        calendar = tail.scope.calendar
        per_year = calendar.periods_per_year
        self.cohorts = cohorts
        self.start = np.maximum(cohorts.first_column, reach)
        last_start = max(int(self.start.max(initial=reach)), len(rates.stay_open.observed))
        width = last_start + periods_to_run(rates.decay, per_year)
        row, column = np.indices((len(self.start), width))
        is_future = column >= cohorts.first_column[:, None]
        is_later = column >= self.start[:, None]

        years_ahead = np.maximum(row + column + 1 - calendar.periods, 0) / per_year
        self.still_open = _kept(rates.stay_open.through(width), is_future) * is_later
        per_open = self.still_open * rates.paid_per_open.through(width)
        per_open *= np.exp(tail.inflation * years_ahead)
        per_claim = rates.paid_per_claim.through(width) * is_later

        # Before a claim has a case reserve, the reserve says nothing of it.
        weight = tail.case_weight if reach else 0.0
        self.case_left = np.zeros(len(self.start))
        per_case = np.zeros(per_open.shape)
        if weight:
            case_kept = _kept(rates.case_kept.through(width), is_future)
            self.case_left = case_kept[np.arange(len(self.start)), self.start]
            shares = run_down(rates.decay, per_year)
            for origin, start in enumerate(self.start.tolist()):
                per_case[origin, start : start + len(shares)] = self.case_left[origin] * shares
        self.units = _Units((1 - weight) * per_open, weight * per_case, per_claim)
        if not any(rates.paid_per_open.observed):
            self.units = _Units(per_open, weight * per_case, (1 - weight) * per_claim)

    @property
    def open(self) -> np.ndarray:
        """The claims that start each period open."""
        return np.asarray(self.cohorts.open[:, None] * self.still_open)

    @property
    def expected(self) -> np.ndarray:
        cohorts = self.cohorts
        expected = cohorts.open[:, None] * self.units.per_open
        expected += cohorts.case_reserves[:, None] * self.units.per_case
        return np.asarray(expected + cohorts.claims[:, None] * self.units.per_claim)


@dataclass(frozen=True)
class ClaimsInTail:
    """The later payments of some claims, and how many start each period open [origin, dev]."""

    payments: LaterPayments
    open: np.ndarray


@dataclass(frozen=True)
class AnchoredTail:
    """A segment's rates, with the claims that they are applied to."""

    segment: str
    rates: TailRates
    run_off: RunOff
    scope: Scope
    # The last development period that the fit observed.
    observed: int
    # A yearly rate that takes the place of the fitted one.
    future_inflation: float | None = None

    @property
    def reach(self) -> int:
        """Where a method stops that goes no further than its data."""
        return min(self.observed, self.scope.max_development)

    @property
    def inflation(self) -> float:
        if self.future_inflation is None:
            return self.rates.inflation
        return float(np.log1p(self.future_inflation))

    @property
    def case_weight(self) -> float:
        """Claims that come without case reserves are valued by their status alone."""
        return 0.0 if self.run_off.case_reserves is None else self.rates.case_weight

    def _reported(self, reach: int) -> _Run:
        run_off = self.run_off
        assert run_off.reported is not None and run_off.closed is not None
        reserves = run_off.case_reserves
        cohorts = _Cohorts(
            first_column=run_off.latest_column + 1,
            claims=run_off.latest(run_off.reported),
            open=run_off.latest(run_off.reported - run_off.closed),
            case_reserves=np.zeros(run_off.origins)
            if reserves is None
            else run_off.latest(reserves),
        )
        return _Run(self, cohorts, reach)

    def _of_run(self, run: _Run, subject: str, year_shares: np.ndarray | None) -> ClaimsInTail:
        expected = run.expected
        open_claims = run.open
        origins = np.arange(len(run.start))
        left_open = open_claims[origins, run.start].sum()
        # Claims that are followed from their report reach the tail only later.
        in_tail = open_claims[origins, np.maximum(run.start, self.reach)].sum()
        case_left = run.cohorts.case_reserves @ run.case_left
        rests_on = "open claims" if any(self.rates.paid_per_open.observed) else "a fitted curve"
        if self.case_weight:
            rests_on = f"case reserves and {rests_on}"
        basis = Basis(rests_on, self.observed, self.rates.decay, float(in_tail), float(case_left))
        per_claim = np.abs(expected).sum() / max(left_open, 1)
        payments = LaterPayments.of(
            expected,
            subject=f"{self.segment}, {subject}",
            basis=basis,
            error=self.rates.error,
            dispersion=_CLAIM_SCATTER * per_claim,
            year_shares=year_shares,
        )
        return ClaimsInTail(payments, open_claims)

    def of_reported(self, reach: int, occurrences: Occurrences | None) -> ClaimsInTail:
        """After the development period `reach`."""
        year_shares = occurrences.accidents[self.segment].shares if occurrences else None
        return self._of_run(self._reported(reach), "reported", year_shares)

    def of_unreported(self, reach: int, occurrences: Occurrences) -> ClaimsInTail:
        """With a `reach` of 0, this is all that they will be paid."""
        by_year = occurrences.expected_reports(self.segment)
        claims = by_year.sum(axis=1)
        cohorts = _Cohorts(np.zeros(len(claims), int), claims, claims, claims)
        year_shares = by_year / np.where(claims > 0, claims, 1)[:, None]
        return self._of_run(_Run(self, cohorts, reach), "unreported", year_shares)

    def by_claim(self, reach: int) -> ClaimTail:
        units = self._reported(reach).units
        last = self.scope.max_development
        return ClaimTail(units.summed(slice(last)), units.summed(slice(last, None)))
