"""Development from a ledger of claims and payments, and optionally case reserves."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.checked_ledger import CheckedLedger
from hirem_spark.development.claim_bucket import (
    Movements,
    add_repeat_signs,
    claim_days,
    date_signs,
    split_money,
)
from hirem_spark.development.dated_amounts import (
    MONEY_DECIMALS,
    DatedAmounts,
    claim_and_day,
)
from hirem_spark.development.doubts import Share, Signs
from hirem_spark.development.grid import Grid, covariates
from hirem_spark.frames import Column, ends_of_runs, starts_of_runs
from hirem_spark.inputs.findings import Findings
from hirem_spark.inputs.steps import HALF_A_CENT, Steps, is_large_step
from hirem_spark.inputs.values.days import NEVER

# A first reserve is set within days of the report, and few claims are paid so soon.
_AT_ONCE_DAYS = 3
# Months differ in length, and a payment that is due on a weekend moves.
_SLIP_DAYS = 7


@dataclass(frozen=True)
class _PeriodPayments:
    """What was paid on each row of a grid."""

    net_paid: np.ndarray
    # The number of positive payments, in the periods whose net amount is positive.
    count: np.ndarray


class Ledger(CheckedLedger):
    """A bucket of a ledger's claims, which it develops from their dated payments."""

    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.report(ends[last], findings)
        is_reported = self.reported <= ends[calendar.periods]
        known = is_reported & self.claims["included"].to_numpy()
        rows = np.flatnonzero(known)
        rep_period = np.searchsorted(ends, self.reported[rows])
        grid = Grid(rep_period, last + 1)
        paid = self._payments_by_period(grid, known, ends[: last + 1])

        # A claim that is still open after period `last` settles in no period of the grid.
        settled = self.settled[rows]
        settled_in = np.where(settled <= ends[last], np.searchsorted(ends, settled), last + 2)
        settled_in = settled_in[grid.claim]

        columns = grid.keys(self.claims, rows)
        columns |= covariates(self.claims, rows[grid.claim])
        columns |= grid.date_covariates(self.claims, rows, ends)
        if self.estimates is not None:
            period_end = ends[np.minimum(grid.period, last)]
            open_after = grid.period < settled_in
            columns |= self._case_reserves(grid, rows, period_end, open_after)
        outcomes = {
            "open": (grid.period <= settled_in).astype(np.int8),
            "settlement": (grid.period == settled_in).astype(np.int8),
            "net_paid": paid.net_paid,
            "payment_count": paid.count.astype(np.int32),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def _payments_by_period(
        self, grid: Grid, known: np.ndarray, ends: np.ndarray
    ) -> _PeriodPayments:
        """Add up the payments on the `known` claims, through the last of the periods' `ends`."""
        payments = self.payments
        seen = known[payments.claim] & (payments.day <= ends[-1])
        # Looking each day up once is faster than a search for each payment.
        period_of_day = np.searchsorted(ends, np.arange(ends[0], ends[-1] + 1))
        claim_in_grid = np.cumsum(known) - 1
        row = grid.row(
            claim=claim_in_grid[payments.claim[seen]],
            period=period_of_day[payments.day[seen] - ends[0]],
        )

        amount = payments.amount[seen]
        net_paid = np.bincount(row, amount, grid.size).astype(float)
        net_paid = net_paid.round(MONEY_DECIMALS)
        count = np.bincount(row[amount > 0], minlength=grid.size)
        return _PeriodPayments(net_paid, np.where(net_paid > 0, count, 0))

    def _paid_by(self, claim: np.ndarray, day: np.ndarray) -> np.ndarray:
        """What each claim has been paid through its day."""
        running_total = np.append(0, np.cumsum(self.payments.amount))
        rows_through_day = self.payments.count_through(claim, day)
        rows_before_claim = np.searchsorted(self.payments.claim, claim)
        return running_total[rows_through_day] - running_total[rows_before_claim]

    def _case_reserve_on(self, claim: np.ndarray, day: np.ndarray) -> np.ndarray:
        """Each claim's case reserve on its day.

        An estimate stands until the next. An incurred amount runs down as the claim is paid.
        """
        assert self.estimates is not None
        estimate = self.estimates.latest(claim, day)
        if self.estimates_are_incurred:
            estimate = (estimate - self._paid_by(claim, day)).round(2)
        return np.nan_to_num(estimate)

    def _case_reserves(
        self, grid: Grid, rows: np.ndarray, period_end: np.ndarray, open_after: np.ndarray
    ) -> dict[str, Column]:
        """A claim starts with its first estimate, if that is made in its reporting period."""
        assert self.estimates is not None
        first_estimate = np.searchsorted(self.estimates.claim, rows)
        first_day = np.append(self.estimates.day, NEVER)[first_estimate]
        first_day = np.minimum(first_day, period_end[grid.start])
        first_seen = self._case_reserve_on(rows, first_day)
        at_end = self._case_reserve_on(rows[grid.claim], period_end)
        return grid.case_reserves(at_end, first_seen, open_after)

    def movements(self) -> Movements:
        claims = claim_days(self.claims, appeared=self.reported)
        payments = self.payments
        return Movements(claims, payments.claim, payments.day, payments.amount)

    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        return self.money | split_money(self.movements(), calendar.evaluation_day)

    def signs(self, calendar: Calendar) -> Signs:
        today = calendar.evaluation_day
        signs = date_signs(self.claims[self.reported <= today])
        signs.settled_on_report = Share.of((self.settled == self.reported)[self.reported <= today])
        payments = self.payments.through(today)
        signs.paid = float(payments.amount.sum())
        signs.recovered = float(payments.amount[payments.amount < 0].sum())
        signs.amounts = int(np.count_nonzero(payments.amount))
        signs.paid_on_report = Share.of(payments.day == self.reported[payments.claim])
        signs.negative_payments = Share.of(payments.amount[payments.amount != 0] < 0)
        has_negative = np.isin(payments.claim, payments.claim[payments.amount < 0])
        first = payments.take(has_negative & starts_of_runs(payments.claim))
        signs.began_on_report = Share.of(first.day - self.reported[first.claim] <= _AT_ONCE_DAYS)
        signs.annuities = Share.of(self._are_annuities(payments))
        add_repeat_signs(signs, self.paying_days, self.is_repeat, today)

        # The rows of one day are in the order of their amounts, which says nothing. So each day
        # counts once.
        given = self.as_given.through(today)
        closes_day = ends_of_runs(claim_and_day(given.claim, given.day))
        signs.steps = Steps.count(given.claim[closes_day], given.amount[closes_day])
        if self.estimates is not None:
            self._add_estimate_signs(signs, self.estimates.through(today))
        return signs

    def _are_annuities(self, payments: DatedAmounts) -> np.ndarray:
        """Say of each claim with three or more payments if they are level, regular and prompt."""
        claim = payments.claim
        has_two_before = claim[2:] == claim[:-2]
        is_level = ~is_large_step(payments.amount[:-1], payments.amount[1:])
        is_regular = np.abs(np.diff(payments.day, 2)) <= _SLIP_DAYS
        is_open = payments.day[2:] <= self.settled[claim[2:]]
        fits = is_level[1:] & is_level[:-1] & is_regular & is_open
        by_claim = pd.Series(fits[has_two_before]).groupby(claim[2:][has_two_before])
        return by_claim.all().to_numpy(bool)

    def _add_estimate_signs(self, signs: Signs, estimates: DatedAmounts) -> None:
        filled = np.abs(estimates.amount) > HALF_A_CENT
        signs.negative_estimates = Share.of(estimates.amount[filled] < 0)

        is_last = ends_of_runs(estimates.claim)
        if self.estimates_are_incurred:
            latest = estimates.take(is_last)
            reserves = self._case_reserve_on(latest.claim, latest.day)
            signs.incurred_below_paid = Share.of(reserves[reserves != 0] < 0)
        else:
            is_settled = estimates.day >= self.settled[estimates.claim]
            signs.reserved_when_settled = Share.of(filled[is_last & is_settled])
