"""What the three kinds of input share: a bucket of claims that is checked, and then developed."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.config.input import Checks
from hirem_spark.config.source import Source
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.dated_amounts import running_totals
from hirem_spark.development.doubts import Share, Signs
from hirem_spark.development.repeats import Repeats
from hirem_spark.frames import bare_ids, column
from hirem_spark.inputs.columns import FILE, ROW
from hirem_spark.inputs.findings import Findings, stop
from hirem_spark.inputs.values.days import DAYS_PER_YEAR, NEVER, to_date

# The lines of the reconciliation that a bucket can fill.
INPUT_TOTAL = "Total in the input"
LATER = "Dated after the evaluation date"
FILTERED = "On claims left out by input.filter"


def where(frame: pd.DataFrame, row: int) -> str:
    """The file that a parsed row came from and, where the reader knew it, its number there."""
    file = frame[FILE].iloc[row]
    number = frame[ROW].iloc[row]
    return f"{file}, row {number}" if number else f"{file}"


def positions_among(ids: pd.Categorical, wanted: pd.Categorical) -> np.ndarray:
    """For each wanted id, the position of a row with that claim id, or -1.

    A spreadsheet drops leading zeros. Where only one claim can be meant, that is the one.
    """
    row_of_id = np.full(len(ids.categories), -1)
    row_of_id[ids.codes] = np.arange(len(ids))
    by_id = pd.Series(row_of_id, ids.categories)[row_of_id >= 0]
    found = by_id.reindex(wanted.categories, fill_value=-1).to_numpy()
    if (found < 0).any() and len(by_id):
        by_bare_id = by_id.set_axis(bare_ids(by_id.index))
        unambiguous = by_bare_id[~by_bare_id.index.duplicated(keep=False)]
        without_zeros = unambiguous.reindex(bare_ids(wanted.categories), fill_value=-1)
        found = np.where(found < 0, without_zeros, found)
    return found[wanted.codes]


class Movements(NamedTuple):
    """All claims of a book with every payment on them, whatever the evaluation date."""

    # `segment`, `included`, and the days `occurred`, `reported` and `appeared` (first in the data).
    claims: pd.DataFrame
    # Per payment: the position of its claim, its day and its amount.
    claim: np.ndarray
    day: np.ndarray
    amount: np.ndarray


@dataclass(frozen=True)
class _FoundRows:
    """The rows that a check has found."""

    check: str
    # The day from which each row counts.
    known: np.ndarray
    ids: pd.Categorical
    amounts: np.ndarray | None
    # Set when the rows stop the run.
    problem: str | None


class ClaimBucket(ABC):
    """A bucket of claims with all their dates, ready to be developed at any evaluation date."""

    def __init__(self, checks: Checks) -> None:
        self.checks = checks
        self._found: list[_FoundRows] = []

    def found(
        self,
        check: str,
        frame: pd.DataFrame,
        bad: np.ndarray,
        known: np.ndarray,
        problem: Callable[[int], str] | None = None,
        treatment: str | None = None,
    ) -> str | None:
        """Remember the `bad` rows that a check finds, and return its treatment.

        They count, and stop a run, only from the day on which they are `known`, so that nothing
        looks ahead. `problem` says what is wrong with a row, to follow the name of its claim.
        """
        treatment = treatment or getattr(self.checks, check, None)
        rows = np.flatnonzero(bad)
        if not len(rows):
            return treatment

        ids = column(frame, "claim_id")
        message = None
        if problem and treatment == "stop":
            first = int(rows[known[rows].argmin()])
            message = f"{where(frame, first)}: claim '{ids[first]}' {problem(first)}."
        amounts = None
        if "amount" in frame:
            amounts = frame["amount"].to_numpy()[rows]
        self._found.append(_FoundRows(check, known[rows], ids[rows], amounts, message))
        return treatment

    def report(self, through: int, findings: Findings) -> None:
        """Add what was found and is known by that day to the findings, or stop on it."""
        for found in self._found:
            rows = np.flatnonzero(found.known <= through)
            if len(rows) and found.problem:
                raise stop(found.check, found.problem)
            findings.add_rows(found.check, rows, found.ids, found.amounts)

    def find_repeats(
        self, frame: pd.DataFrame, keys: list[str], dated_by: str, amounts: np.ndarray | None = None
    ) -> Repeats:
        """The rows that share their keys. Those that differ are reported, with their `amounts`."""
        repeats = Repeats.find(frame, keys, self.checks.conflicting_claims)
        chosen = repeats.chosen[repeats.group]

        def problem(row: int) -> str:
            name = repeats.difference(frame, row)
            return f"differs in {name} from its row at {where(frame, chosen[row])}"

        days = frame[dated_by].to_numpy()
        known = np.minimum(days, days[chosen])
        counted = frame if amounts is None else frame.assign(amount=amounts)
        self.found("conflicting_claims", counted, repeats.differs, known, problem)
        return repeats

    def balances(
        self, rows: pd.DataFrame, account: str, name: str, source: Source
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """One row of case reserves for each account and day, in that order, and its balance."""
        keys = [account, "date"]
        if source.amounts == "incremental":
            repeats = Repeats.find(rows, keys, "sum")
            estimates = repeats.one_row_each(rows)
            changes = repeats.add_up(rows[name])
            return estimates, running_totals(estimates[account].to_numpy(), changes)
        repeats = self.find_repeats(rows, keys, "date")
        estimates = repeats.one_row_each(rows)
        if self.checks.conflicting_claims == "sum":
            return estimates, repeats.add_up(rows[name])
        self.found("duplicate_claims", rows, repeats.is_copy, rows["date"].to_numpy())
        return estimates, estimates[name].to_numpy()

    def check_occurrences(
        self, claims: pd.DataFrame, rows: np.ndarray | bool, known: np.ndarray
    ) -> None:
        """Among the marked rows, find the occurrence dates that are missing or after the report."""
        if "occurrence_date" not in claims:
            return
        occurred = claims["occurrence_date"].to_numpy()
        reported = claims["report_date"].to_numpy()

        def problem(row: int) -> str:
            return (
                f"has the occurrence_date {to_date(occurred[row])}, "
                f"after its report on {to_date(reported[row])}"
            )

        missing = occurred == NEVER
        too_late = ~missing & (occurred > reported)
        self.found("missing_occurrence", claims, rows & missing, known)
        self.found("report_before_occurrence", claims, rows & too_late, known, problem)

    @abstractmethod
    def develop(self, calendar: Calendar, last: int, findings: Findings) -> pd.DataFrame:
        """The records of the claims known at the evaluation date.

        They run through period `last`, and the start of the period after. Nothing dated after
        period `last` is read.
        """

    @abstractmethod
    def reconcile(self, calendar: Calendar) -> dict[str, float]:
        """The money in the input, and each part of it that is not in the triangles."""

    @abstractmethod
    def signs(self, calendar: Calendar) -> Signs:
        """What the values show about whether they were read rightly."""

    def movements(self) -> Movements:
        """The bucket's claims and payments."""
        raise NotImplementedError("Only dated input has movements.")


def date_signs(claims: pd.DataFrame) -> Signs:
    """What the reporting delays show about whether the right dates were named."""
    if "occurrence_date" not in claims:
        return Signs()
    occurred = claims["occurrence_date"].to_numpy()
    reported = claims["report_date"].to_numpy()
    delay = (reported - occurred)[occurred != NEVER]
    return Signs(
        reported_on_occurrence=Share.of(delay == 0),
        reported_before_occurrence=Share.of(delay[delay != 0] < 0),
        missing_occurrence=Share.of(occurred == NEVER),
    )


def add_repeat_signs(signs: Signs, days: np.ndarray, is_repeat: np.ndarray, today: int) -> None:
    """Add how many of the rows with money, which are dated on these days, repeat another."""
    known = days <= today
    signs.repeated = Share.of(is_repeat[known])
    signs.repeated_lately = Share.of(is_repeat[known & (days > today - DAYS_PER_YEAR + 1)])


def claim_days(claims: pd.DataFrame, appeared: np.ndarray) -> pd.DataFrame:
    """The frame `Movements.claims`. A claim occurs on its report at the latest."""
    reported = claims["report_date"].to_numpy()
    occurred = reported
    if "occurrence_date" in claims:
        occurred = np.minimum(claims["occurrence_date"].to_numpy(), reported)
    labels = claims[["segment", "included"]]
    return labels.assign(occurred=occurred, reported=reported, appeared=appeared)


def split_money(movements: Movements, evaluation_day: int) -> dict[str, float]:
    """The lines of the reconciliation for the movements that are not in the triangles."""
    later = movements.day > evaluation_day
    included = movements.claims["included"].to_numpy()[movements.claim]
    return {
        LATER: float(movements.amount[later].sum()),
        FILTERED: float(movements.amount[~later & ~included].sum()),
    }
