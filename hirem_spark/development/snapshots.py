"""Development from loss runs: each claim's cumulative paid and status at a series of valuations."""

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.checked_snapshots import ACCOUNT, CheckedSnapshots
from hirem_spark.development.claim_bucket import (
    Movements,
    add_repeat_signs,
    claim_days,
    date_signs,
    split_money,
)
from hirem_spark.development.dated_amounts import MONEY_DECIMALS, changes_of, claim_and_day
from hirem_spark.development.doubts import Share, Signs
from hirem_spark.development.grid import Grid, covariates
from hirem_spark.frames import column, ends_of_runs, starts_of_runs
from hirem_spark.inputs.findings import Findings, dropped_line
from hirem_spark.inputs.labels import label_codes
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
        self._count_changed_segments(calendar.evaluation_day, findings)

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

    def _count_changed_segments(self, today: int, findings: Findings) -> None:
        """Report the claims that have other labels today than at first, with their paid."""
        _, latest = self._with_other_labels(today)
        findings.add_rows("changed_segments", latest, column(self.rows, "claim_id"), self.paid)

    def _with_other_labels(self, today: int) -> tuple[np.ndarray, np.ndarray]:
        """The first and the latest rows of the claims whose labels differ between the two."""
        first = self.first[self.day[self.first] <= today]
        latest = self._latest(first, today)
        labels = label_codes(self.rows)
        included = self.rows["included"].to_numpy()
        has_changed = (labels[latest] != labels[first]) & (included[latest] | included[first])
        return first[has_changed], latest[has_changed]

    def _paid_by_segment(self, rows: np.ndarray, latest: np.ndarray) -> dict[str, float]:
        """The paid on the `latest` rows, by the segment that their claims have on the `rows`."""
        included = self.rows["included"].to_numpy()[rows]
        segments = column(self.rows, "segment")[rows[included]]
        paid = pd.Series(self.paid[latest[included]]).groupby(segments, observed=True).sum()
        return dict(paid.items())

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
        signs.amounts = int(np.count_nonzero(self.moved[known]))
        given = self.as_given[self.as_given["date"] <= today]
        signs.steps = Steps.count(given[ACCOUNT].to_numpy(), given["paid"].to_numpy())
        add_repeat_signs(signs, self.paying_days, self.is_repeat, today)

        ends = calendar.end_days(calendar.periods)
        rep_period = np.searchsorted(ends[:-1], self._reported(first))
        is_late = self.day[first] > ends[rep_period]
        signs.appeared_late = Share.of(is_late[self._reported(first) > ends[0]])
        signs.valued_again = Share.of(latest > first)
        if not known.any():
            return signs

        closed = self.closed_level[self.status.codes]
        included = self.rows["included"].to_numpy()[first]
        latest_open = latest[included & ~closed[latest]]
        signs.absent = Share.of(self.day[latest_open] < self.day[known].max())
        then, now = self._with_other_labels(today)
        signs.paid_of_leavers = self._paid_by_segment(then, now)
        signs.paid_of_joiners = self._paid_by_segment(now, now)
        self._add_status_signs(signs, known, closed)
        self._add_unlisted_statuses(signs, known, closed)
        if "incurred" in self.rows:
            outstanding = self._outstanding()[known & ~closed]
            negative = Share.of(outstanding[np.abs(outstanding) > HALF_A_CENT] < 0)
            if self.is_given_incurred:
                signs.incurred_below_paid = negative
                is_paid_off = known & closed & (self.paid != 0) & ~starts_of_runs(self.claim)
                signs.reserved_when_settled = Share.of(
                    self._outstanding()[is_paid_off] > HALF_A_CENT
                )
            else:
                signs.negative_estimates = negative
        return signs

    def _add_status_signs(self, signs: Signs, known: np.ndarray, closed: np.ndarray) -> None:
        """How a claim's rows follow each other, on the `known` rows."""
        is_later = known & ~starts_of_runs(self.claim)
        was_closed = np.roll(closed, 1)
        has_moved = np.abs(self.moved) > HALF_A_CENT
        signs.reopened = Share.of(was_closed[is_later & (closed != was_closed)])
        signs.moved_while_closed = Share.of(was_closed[is_later & has_moved])

        has_changed = has_moved | (self.status.codes != np.roll(self.status.codes, 1))
        if "incurred" in self.rows:
            has_changed |= changes_of(self.claim, self.rows["incurred"].to_numpy()) != 0
        valuation = np.unique(self.day, return_inverse=True)[1]
        after_open = is_later & ~was_closed
        signs.unchanged = Share.of(~has_changed[after_open])
        valuations_on = changes_of(self.claim, valuation)
        signs.resumed = Share.of(valuations_on[after_open] > 1)
        is_in_next = np.roll(is_later & (valuations_on == 1), -1)
        signs.closed_and_gone = Share.of(~is_in_next[closed & (self.day < self.day[known].max())])

    def _add_unlisted_statuses(self, signs: Signs, known: np.ndarray, closed: np.ndarray) -> None:
        """What becomes of the claims with each status that is taken for open without a list."""
        if self.source.open:
            return
        has_next = ~ends_of_runs(self.claim) & np.roll(known, -1)
        goes_on = has_next & np.roll((np.abs(self.moved) > HALF_A_CENT) | closed, -1)
        is_early = self.day < self.day[known].max()
        for code in np.flatnonzero(~self.closed_level & ~self.unknown_level):
            has_it = known & (self.status.codes == code)
            if not has_it.any():
                continue
            status = self.status.categories[code]
            signs.with_status[status] = len(np.unique(self.claim[has_it]))
            signs.followed[status] = len(np.unique(self.claim[has_it & is_early]))
            signs.went_on[status] = len(np.unique(self.claim[has_it & goes_on]))
