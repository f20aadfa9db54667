"""Development from loss runs: each claim's cumulative paid and status at a series of valuations."""

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.checked_snapshots import ACCOUNT, CheckedSnapshots
from hirem_spark.development.claim_bucket import Movements, claim_days, date_signs, split_money
from hirem_spark.development.dated_amounts import MONEY_DECIMALS, claim_and_day
from hirem_spark.development.doubts import Share, Signs
from hirem_spark.development.grid import Grid, covariates
from hirem_spark.frames import column, starts_of_runs
from hirem_spark.inputs.findings import Findings, dropped_line
from hirem_spark.inputs.steps import HALF_A_CENT, Steps


class LossRuns(CheckedSnapshots):
    """A bucket of claims in loss runs, which it develops from their state at each period's end.

    A claim is named by the position of its first row, which the methods call `first`.
    """

    def _latest(self, first: np.ndarray, day: np.ndarray | int) -> np.ndarray:
        """The claim's last row on or before the day; below `first` if it has not appeared yet."""
        wanted = claim_and_day(self.claim[first], day)
        return np.searchsorted(self.key, wanted, side="right") - 1

    def _reported(self, first: np.ndarray) -> np.ndarray:
        return self.rows["report_date"].to_numpy()[first]

    def _outstanding(self) -> np.ndarray:
        """Each row's case reserve."""
        return self.rows["incurred"].to_numpy() - self.paid

    def _too_old(self, calendar: Calendar) -> np.ndarray:
        """Which claims are from before the calendar.

        It starts at the first valuation if such claims are to be dropped.
        """
        day_before_calendar = calendar.end_days(0)[0]
        return self._reported(self.first) <= day_before_calendar

    def _known_claims(self, calendar: Calendar, findings: Findings) -> np.ndarray:
        """The claims that get records."""
        has_appeared = self.day[self.first] <= calendar.evaluation_day
        included = self.rows["included"].to_numpy()[self.first]
        known = has_appeared & included
        too_old = self._too_old(calendar)
        ids = column(self.rows, "claim_id")
        findings.add_rows("reported_before_valuations", self.first[known & too_old], ids)
        return self.first[known & ~too_old]

    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        ends = calendar.end_days(last + 1)
        self.report(ends[last], findings)
        first = self._known_claims(calendar, findings)
        rep_period = np.searchsorted(ends, self._reported(first))
        grid = Grid(rep_period, last + 1)
        self._count(first, grid, ends[: calendar.periods + 1], findings)

        # For each record, the rows that give its claim's state at the period's end and start.
        first_row = first[grid.claim]
        period_end = ends[np.minimum(grid.period, last)]
        at_end = self._latest(first_row, period_end)
        at_start = np.maximum(grid.previous(at_end, first), first_row)

        # A claim is open and unpaid until it appears.
        appeared = at_end >= first_row
        paid = np.where(appeared, self.paid[at_end], 0.0)
        closed = appeared & self.closed_level[self.status.codes[at_end]]
        was_open = ~grid.previous(closed, False)
        net_paid = paid - grid.previous(paid, 0.0)

        columns = grid.keys(self.rows, first)
        columns |= covariates(self.rows, at_start)
        columns |= grid.date_covariates(self.rows, first, ends)
        if "rep_delay" in columns:
            # The days from its report to the start of the period in which it first has a row.
            first_day = ends[np.searchsorted(ends, self.day[first]) - 1] + 1
            late_entry_days = np.maximum(first_day - self._reported(first), 0)
            columns["late_entry_days"] = late_entry_days.astype(np.int32)[grid.claim]
        if "incurred" in self.rows:
            outstanding = self._outstanding()
            first_seen = outstanding[first] * appeared[grid.start]
            closing = outstanding[at_end] * appeared
            columns |= grid.case_reserves(closing, first_seen, open_after=~closed)
        outcomes = {
            "open": was_open.astype(np.int8),
            "settlement": (was_open & closed).astype(np.int8),
            "reopening": (~was_open & ~closed).astype(np.int8),
            "net_paid": net_paid.round(MONEY_DECIMALS),
        }
        return pd.DataFrame(columns | outcomes, copy=False)

    def _count(self, first: np.ndarray, grid: Grid, ends: np.ndarray, findings: Findings) -> None:
        """Report the claims that appear late, those that have gone, and how statuses were read."""
        ids = column(self.rows, "claim_id")
        is_late = self.day[first] > ends[grid.first]
        findings.add_rows("late_claims", first[is_late], ids)

        today = ends[-1]
        latest = self._latest(first, today)
        status = self.status.codes[latest]
        is_absent = (self.day[latest] < today) & ~self.closed_level[status]
        findings.add_rows("absent_claims", latest[is_absent], ids)

        for code, count in enumerate(np.bincount(status)):
            name = self.status.categories[code]
            reading = "closed" if self.closed_level[code] else "open"
            findings.add("statuses", count, examples=[f"'{name}' is {reading}"])

    def movements(self) -> Movements:
        claims = claim_days(self.rows.take(self.first), appeared=self.day[self.first])
        return Movements(claims, self.claim, self.day, self.moved)

    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        too_old = self._too_old(calendar)[self.claim]
        on_old_claims = float(self.moved[too_old].sum())
        dropped = {dropped_line("reported_before_valuations"): on_old_claims}
        rest = self.movements()._replace(amount=self.moved * ~too_old)
        return self.money | dropped | split_money(rest, calendar.evaluation_day)

    def signs(self, calendar: Calendar) -> Signs:
        today = calendar.evaluation_day
        known = self.day <= today
        first = self.first[known[self.first]]
        latest = self._latest(first, today)
        signs = date_signs(self.rows.take(first))
        signs.paid = float(self.paid[latest].sum())
        given = self.as_given[self.as_given["date"] <= today]
        signs.steps = Steps.count(given[ACCOUNT].to_numpy(), given["paid"].to_numpy())

        ends = calendar.end_days(calendar.periods)
        rep_period = np.searchsorted(ends[:-1], self._reported(first))
        signs.appeared_late = Share.of(self.day[first] > ends[rep_period])
        signs.valued_again = Share.of(latest > first)

        self._add_status_signs(signs, known, first, latest)
        if "incurred" in self.rows:
            outstanding = self._outstanding()[known]
            filled = np.abs(outstanding) > HALF_A_CENT
            signs.incurred_below_paid = Share.of(outstanding[filled] < 0)
        return signs

    def _add_status_signs(
        self, signs: Signs, known: np.ndarray, first: np.ndarray, latest: np.ndarray
    ) -> None:
        """How statuses change, and what paid does while a claim is closed, on the `known` rows."""
        is_later = known & ~starts_of_runs(self.claim)
        closed = self.closed_level[self.status.codes]
        was_closed = np.roll(closed, 1)
        has_moved = np.abs(self.moved) > HALF_A_CENT
        signs.changed_status = Share.of((closed != was_closed)[is_later])
        signs.moved_while_closed = Share.of(was_closed[is_later & has_moved])

        movements_per_claim = np.bincount(self.claim, known & has_moved)
        has_been_paid = movements_per_claim[self.claim[first]] > 0
        closed_before = (latest > first) & was_closed[latest]
        paid_once_closed = self.paid[latest[has_been_paid & closed_before]]
        signs.back_at_zero = Share.of(np.abs(paid_once_closed) <= HALF_A_CENT)
