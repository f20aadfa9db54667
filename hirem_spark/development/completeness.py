"""Whether an extract is whole: its reports, payments and closures, period by period."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.ledger import Ledger
from hirem_spark.development.missing_history import carries_history, fitted_increments
from hirem_spark.development.shortfalls import ODDS, Events, Shortfall
from hirem_spark.frames import column, concat, sum_by
from hirem_spark.inputs.values.days import NEVER

# The columns of a table of activity. Its periods are counted back: 0 ends at the evaluation date.
KEYS = ["segment", "reported_back", "back"]
FIGURES = ["reports", "payments", "closures"]
# Each figure is tested by the period of its events, and then by that of their claims' reports.
_TESTS = [
    ("payments", False),
    ("closures", False),
    ("reports", False),
    ("payments", True),
    ("closures", True),
]
# The latest days are also tested one by one, against those of so many weeks.
_LATEST_DAYS = 13 * 7
# An office may be shut for this long, as it is from the weekend before Christmas to the new year.
_HOLIDAYS = 10
_LONGEST_MONTH = 31
# An extract holds only closed claims if it has under this share of the open ones that it should.
_HARDLY_ANY = 0.1
# No open claim at all, or a whole diagonal of nothing, is so rare that these odds are enough.
_ODDS_IF_NOTHING = 100
# The data of a whole run-off end when its last claim closes, which may be this share too soon.
_LAST_OF_A_RUN_OFF = 0.01
# An extract holds only open claims if none of so many has closed in over a year. A judgement.
_MANY_CLAIMS = 20
# Fewer diagonals of a triangle do not show its noise.
_FEWEST_DIAGONALS = 2
# A triangle without any noise is taken to be made of so many payments.
_MOST_PAYMENTS = 1e6


def ledger_activity(ledger: Ledger, calendar: Calendar) -> pd.DataFrame:
    """A bucket's activity by month, to the end of its data."""
    is_included = ledger.claims["included"].to_numpy()
    payments = ledger.payments
    is_paid = is_included[payments.claim] & (payments.amount != 0)
    claims = np.flatnonzero(is_included)
    settled = claims[ledger.settled[claims] != NEVER]
    events = {
        "reports": (claims, ledger.reported[claims]),
        "payments": (payments.claim[is_paid], payments.day[is_paid]),
        "closures": (settled, ledger.settled[settled]),
    }
    reported_back = calendar.months_back(ledger.reported)
    tables = []
    for figure, (claim, day) in events.items():
        rows = {
            "segment": column(ledger.claims, "segment")[claim],
            "reported_back": reported_back[claim],
            "back": calendar.months_back(day),
            figure: np.ones(len(claim), np.int8),
        }
        counts = sum_by(pd.DataFrame(rows, copy=False), KEYS, [figure])
        tables.append(counts.reindex(columns=[*KEYS, *FIGURES], fill_value=0.0))
    return concat(tables)


def latest_payments(ledger: Ledger, calendar: Calendar) -> np.ndarray:
    """The number of a bucket's payments on each of the latest days."""
    day = ledger.payments.day - (calendar.evaluation_day - _LATEST_DAYS + 1)
    return np.bincount(day[(day >= 0) & (day < _LATEST_DAYS)], minlength=_LATEST_DAYS)


def days_without_payments(payments: np.ndarray) -> Shortfall | None:
    """The last days of the month, if the `latest_payments` stop for longer than a holiday."""
    days = np.arange(_LATEST_DAYS)[:, None]
    found = Events(payments[:, None], np.ones(days.shape), days, periods_per_year=365).shortfall()
    if found is None or found.actual or not found.is_at_end:
        return None
    return found if _HOLIDAYS < found.last + 1 - found.first <= _LONGEST_MONTH else None


def recorded_activity(sums: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """The activity by period, from the triangles' sums."""
    reported_back = calendar.periods - sums["rep_period"].to_numpy()
    back = reported_back - sums["dev"].to_numpy() + 1
    activity = {
        "segment": column(sums, "segment"),
        "reported_back": reported_back,
        "back": back,
        "reports": sums["open"] * (sums["dev"] == 1),
        "payments": sums["payments"],
        # Net of reopenings.
        "closures": sums["open"] - sums["stay_open"],
    }
    return pd.DataFrame(activity)[back >= 0]


@dataclass(frozen=True)
class Gap:
    """A shortfall in one of `FIGURES`. Its periods are of so many months, and counted back."""

    figure: str
    months: int
    first_back: int
    last_back: int
    # Whether they are the periods of the claims' reports, and not of the events.
    is_by_report: bool
    shortfall: Shortfall


@dataclass(frozen=True)
class Activity:
    """A segment's or a book's counts [period of report, age], in periods of so many months."""

    months: int
    reports: np.ndarray
    payments: np.ndarray
    closures: np.ndarray
    # The first period that is tested.
    first: int

    @classmethod
    def from_table(cls, table: pd.DataFrame, months: int, tested: range) -> "Activity":
        """`tested` has the periods that are to be complete, counted back."""
        known = table[table["back"] >= tested.start]
        reported_back = known["reported_back"].to_numpy(int)
        oldest = reported_back.max(initial=tested.start)
        periods = oldest - tested.start + 1
        age = reported_back - known["back"].to_numpy(int)
        cell = (oldest - reported_back) * periods + age

        def counts(figure: str) -> np.ndarray:
            return np.bincount(cell, known[figure], periods**2).reshape(periods, periods)

        first = max(periods - len(tested), 0)
        return cls(months, counts("reports"), counts("payments"), counts("closures"), first)

    def _of_claims(self, figure: str, by_report: bool) -> Events:
        """Payments are expected of all claims of an age, and closures of the open ones."""
        periods = len(self.reports)
        row, age = np.indices((periods, periods))
        exposure = self.reports.cumsum(axis=1)
        if figure == "closures":
            exposure = exposure - self.closures.cumsum(axis=1) + self.closures
        is_used = (row + age >= self.first) & (row + age < periods) & (exposure > 0)
        # A book may have begun on the last day of its first period.
        is_used[0, 0] = False
        counts = np.maximum(getattr(self, figure), 0) * is_used
        events = Events(counts, exposure * is_used, row, 12 // self.months)
        if not by_report:
            return replace(events, period=np.minimum(row + age, periods - 1))
        # A claim's events come together. With m on average, it has none with a chance of about
        # 1 / (1 + m), and not Poisson's exp(-m).
        per_claim = max(counts.sum() / max(self.reports.sum(), 1), 1)
        return replace(events, least_lumpiness=per_claim / np.log1p(per_claim))

    def _reports(self) -> Events:
        """A book may grow or run off, so a period expects the lesser of the levels around it."""
        year = 12 // self.months
        period = np.arange(len(self.reports))
        reports = self.reports[:, 0] * (period >= self.first)
        yearly = np.convolve(reports, np.ones(year))
        before = np.maximum.accumulate(yearly)[: len(reports)]
        after = np.maximum.accumulate(yearly[::-1])[::-1][year - 1 :]
        exposure = np.minimum(before, after)
        return Events(
            reports[:, None], exposure[:, None], period[:, None], year, highest_rate=1 / year
        )

    def _gap(self, figure: str, by_report: bool, events: Events, odds: float) -> Gap | None:
        """In the shortest periods that show it. Batches are only regular in longer ones."""
        for months in (MONTHS["month"], MONTHS["quarter"], MONTHS["half"], MONTHS["year"]):
            if months < self.months:
                continue
            longer = events.in_periods_of(months // self.months)
            found = longer.shortfall(odds)
            # Where closed claims were archived, far more is missing than the others' closures.
            if found and (found.is_material or (figure == "closures" and found.is_at_start)):
                newest = int(longer.period.max())
                backs = newest - found.first, newest - found.last
                return Gap(figure, months, *backs, by_report, found)
        return None

    def gap(self, books: int) -> Gap | None:
        """The first that is found. The more `books` are tested, the more chance can explain."""
        for figure, by_report in _TESTS:
            events = self._reports() if figure == "reports" else self._of_claims(figure, by_report)
            if gap := self._gap(figure, by_report, events, ODDS * books):
                return gap
        return None


@dataclass(frozen=True)
class OpenClaims:
    """The claims that are open at the end of the data, whatever the evaluation date."""

    claims: int
    open: int
    # The fewest that should be: as many as closed claims have taken longer than their age.
    expected: float
    months_observed: int
    months_since_last_report: int

    @classmethod
    def counted(cls, table: pd.DataFrame, months: int) -> "OpenClaims":
        """From a table of activity."""
        age = table["reported_back"].to_numpy(int) - table["back"].min()
        duration = (table["reported_back"] - table["back"]).to_numpy(int)
        closures = np.bincount(duration, table["closures"], age.max() + 1)
        closed = closures.sum()
        took_longer = (closed - closures.cumsum()) / max(closed, 1)
        reports = table["reports"].to_numpy()
        return cls(
            claims=round(reports.sum()),
            open=round(reports.sum() - closed),
            expected=float(reports @ took_longer[age]),
            months_observed=int(age.max() + 1) * months,
            months_since_last_report=int(age.min()) * months,
        )

    def are_missing(self, books: int) -> bool:
        """Whether the extract seems to hold closed claims only."""
        least = np.log(books * (ODDS if self.open else _ODDS_IF_NOTHING))
        if self.months_since_last_report > 12:
            least = max(np.log(books * ODDS), _LAST_OF_A_RUN_OFF * self.claims)
        return bool(self.expected - self.open > least and self.open < _HARDLY_ANY * self.expected)

    @property
    def are_all(self) -> bool:
        """Whether the extract seems to hold open claims only."""
        return self.open == self.claims >= _MANY_CLAIMS and self.months_observed > 12


def triangle_shortfall(
    paid: np.ndarray, first: int, periods_per_year: int, books: int
) -> Shortfall | None:
    """The empty diagonals, from period `first` on, of a cumulative triangle that was given.

    It has no counts, so its amounts are counted in units of their dispersion, as Poisson's are.
    """
    period = np.add.outer(np.arange(len(paid)), np.arange(paid.shape[1]))
    is_observed = period < len(paid)
    start = int(period[np.nan_to_num(paid) != 0].min(initial=len(paid)))
    # An empty corner does no harm if the later cells hold what was paid in it.
    if carries_history(paid, start + 1) is False:
        paid = np.where(period < start, 0, paid)
    increments = np.diff(paid, prepend=0)
    is_known = ~np.isnan(increments) & (period >= first - 1)
    has_amounts = np.bincount(period[is_known], increments[is_known] != 0, period.max() + 1) > 0
    is_empty = is_known & ~has_amounts[period]
    # The diagonal after an empty one may catch up with it.
    catches_up = np.isin(period, period[is_empty] + 1) & ~is_empty
    is_typical = is_known & ~is_empty & ~catches_up
    if not is_empty.any() or len(np.unique(period[is_typical])) < _FEWEST_DIAGONALS:
        return None

    fitted, dispersion = fitted_increments(increments, is_typical)
    unit = max(dispersion, fitted[is_observed].sum() / _MOST_PAYMENTS)
    if not unit:
        return None
    exposure = np.where(is_known & ~catches_up, fitted, 0)
    counts = np.where(exposure > 0, np.maximum(increments, 0), 0) / unit
    events = Events(counts, exposure, np.minimum(period, len(paid) - 1), periods_per_year)
    found = events.shortfall(_ODDS_IF_NOTHING * books)
    if found is None or not found.is_material:
        return None
    # The run has taken in the diagonal that may catch up, of which nothing was expected.
    return replace(found, last=found.last - int(found.last in period[catches_up]))
