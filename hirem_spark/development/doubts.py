"""Whether the values fit what the configuration says they are.

A figure that cannot be right stops the run.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from hirem_spark.config.input import Input, Source
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.patterns import ENOUGH_ROWS, NEARLY_ALL
from hirem_spark.inputs.sources import PAID, names_of
from hirem_spark.inputs.steps import Steps, is_named_a_running_total

# A share that slips in the data do not reach, and a misread column does.
_MANY = 0.25
_MOST = 0.5
_AS_LEDGER = "give the file as `claims` and `payments` in place of `snapshots`"


@dataclass(frozen=True)
class Share:
    """How many of some rows or claims show a sign."""

    count: int = 0
    among: int = 0

    @classmethod
    def of(cls, marks: np.ndarray) -> "Share":
        return cls(int(marks.sum()), len(marks))

    def __add__(self, other: "Share") -> "Share":
        return Share(self.count + other.count, self.among + other.among)

    def exceeds(self, share: float) -> bool:
        return self.count >= ENOUGH_ROWS and self.count > share * self.among

    def __str__(self) -> str:
        return f"{self.count:,} of {self.among:,}"


@dataclass
class Signs:
    """What a book's values show, through the evaluation date. Buckets add up."""

    paid: float = 0.0
    # Of the paid column, as it is in the input.
    steps: Steps = field(default_factory=Steps)
    reported_on_occurrence: Share = field(default_factory=Share)
    reported_before_occurrence: Share = field(default_factory=Share)
    # Of a ledger's payments.
    paid_on_report: Share = field(default_factory=Share)
    negative_payments: Share = field(default_factory=Share)
    # Of the case reserves beside a ledger that are not zero, and of the same if they were
    # movements.
    negative_estimates: Share = field(default_factory=Share)
    negative_running_estimates: Share = field(default_factory=Share)
    reserved_when_settled: Share = field(default_factory=Share)
    incurred_below_paid: Share = field(default_factory=Share)
    # Of the claims in loss runs.
    back_at_zero: Share = field(default_factory=Share)
    valued_again: Share = field(default_factory=Share)
    changed_status: Share = field(default_factory=Share)
    appeared_late: Share = field(default_factory=Share)
    # Of the changes in paid from one valuation to the next.
    moved_while_closed: Share = field(default_factory=Share)

    @property
    def steps_of_debits(self) -> Steps:
        """The steps as they would be with payments positive."""
        if self.paid >= 0:
            return self.steps
        return Steps(rises=self.steps.falls, falls=self.steps.rises, ties=self.steps.ties)

    @classmethod
    def added(cls, buckets: Sequence["Signs"]) -> "Signs":
        total = cls()
        for sign in fields(cls):
            start = getattr(total, sign.name)
            setattr(
                total, sign.name, sum((getattr(bucket, sign.name) for bucket in buckets), start)
            )
        return total


def _quoted(source: Source, key: str) -> str:
    return " + ".join(f"'{name}'" for name in names_of(source, key))


def _sign(signs: Signs, name: str, source: Source) -> Iterator[str]:
    if signs.paid >= 0 or source.sign == 1:
        return
    seen = f"The total paid is negative ({signs.paid:,.2f}), so the sign looks reversed."
    if source.sign == -1:
        yield f"{seen} Remove input.{name}.sign, unless these are recoveries."
    else:
        yield (
            f"{seen} If payments are booked as credits, set input.{name}.sign to -1; if these are "
            "recoveries, to 1."
        )


def _reversals(signs: Signs, source: Source) -> Iterator[str]:
    """Changes in a reserve are negative about half the time, and payments far less often."""
    if source.sign is None and signs.paid > 0 and signs.negative_payments.exceeds(_MANY / 2):
        yield (
            f"{signs.negative_payments} payments are negative, as changes in a reserve are. If "
            "some rows are those, leave them out with input.filter.exclude; if the column holds "
            "changes in incurred, name the paid one. If they are recoveries, set "
            "input.payments.sign to 1."
        )


def _movements(signs: Signs, name: str, source: Source) -> Iterator[str]:
    """Of a source whose amounts are usually separate payments."""
    steps = signs.steps_of_debits
    column = _quoted(source, PAID[name])
    setting = f"input.{name}.amounts"
    if source.amounts == "cumulative" and steps.are_movements:
        yield (
            f"{column} is read as a running total, but it {steps.describe()}. "
            f"If each row is a payment of its own, set {setting} to incremental."
        )
    if source.amounts:
        return
    remedy = (
        f"If it is the total so far, set {setting} to cumulative; if each row is a payment, to "
        "incremental."
    )
    named = is_named_a_running_total(column)
    if steps.are_running_totals and named:
        raise InputError(
            f"{column} {steps.describe()}, as a running total does, and is named like one. {remedy}"
        )
    if steps.are_running_totals or (named and steps.log_odds > 0):
        yield (
            f"{column} {steps.describe()}, as a running total does; adding it up would count money "
            f"twice. {remedy}"
        )
    elif name == "payments" and Share(steps.ties, steps.ties + steps.changes).exceeds(NEARLY_ALL):
        yield (
            f"{column} is the same on nearly all rows of a claim. If it is the claim's total, name "
            "the payment's own amount in input.payments.columns.amount; if the payments are that "
            f"regular, set {setting} to incremental."
        )


def _loss_runs(signs: Signs, source: Source) -> Iterator[str]:
    steps = signs.steps_of_debits
    if not signs.valued_again.count and signs.appeared_late.exceeds(0):
        raise InputError(
            f"No claim has a second row, and {signs.appeared_late} claims have theirs after the "
            "period of their report, so these are not loss runs: a claim would be unknown until "
            f"then. Please {_AS_LEDGER}."
        )
    remedy = (
        f"If each row is a payment, {_AS_LEDGER}. If it is the movement since the valuation "
        "before, set input.snapshots.amounts to incremental; if it is a running total after all, "
        "to cumulative."
    )
    seen = f"{_quoted(source, 'paid')} is read as a running total, but it {steps.describe()}"
    status_stands_still = not signs.changed_status.count and signs.moved_while_closed.exceeds(_MOST)
    if source.amounts is None and steps.are_movements:
        # No book recovers all that it paid on most of its claims.
        if status_stands_still or signs.back_at_zero.exceeds(_MOST):
            raise InputError(f"{seen}. {remedy}")
        yield f"{seen}. {remedy}"
    if source.amounts == "incremental" and steps.are_running_totals:
        yield (
            f"{_quoted(source, 'paid')} is read as movements, but it {steps.describe()}, as a "
            "running total does. If it is one, remove input.snapshots.amounts."
        )
    if status_stands_still:
        yield (
            "No claim's status ever changes, and most payments are on closed claims, so the "
            "status looks like today's and not that of each date. If the file has a settlement "
            f"date, {_AS_LEDGER}."
        )
    elif signs.moved_while_closed.exceeds(_MOST) and not steps.are_movements:
        yield (
            f"{signs.moved_while_closed} changes in paid are on claims that were closed. If the "
            "statuses are the wrong way round, swap input.snapshots.closed and .open."
        )
    elif signs.appeared_late.exceeds(_MANY):
        yield (
            f"{signs.appeared_late} claims first appear after the period of their report. If a "
            "claim is listed only once it is paid, the newest are missing and the reserve is too "
            f"low: {_AS_LEDGER}."
        )
    if signs.incurred_below_paid.exceeds(_MOST) and signs.paid > 0:
        yield (
            f"{_quoted(source, 'incurred')} is below paid in {signs.incurred_below_paid} rows "
            "where they differ. If it is the case reserve, list both columns in "
            "input.snapshots.columns.incurred; if the two are swapped, swap them back."
        )


def _case_reserves(signs: Signs, source: Source) -> Iterator[str]:
    negative = signs.negative_estimates
    setting = "input.case_reserves.amounts"
    if source.sign is None and negative.exceeds(NEARLY_ALL):
        raise InputError(
            f"{negative} case reserves are negative, and would count as 0. If they are booked as "
            "credits, set input.case_reserves.sign to -1; if they are meant, to 1."
        )
    if source.amounts is None and negative.exceeds(_MANY / 2):
        problem = (
            f"{negative} case reserves are negative, and count as 0. If each row is a change in "
            f"the reserve, set {setting} to incremental; if it is the reserve itself, to "
            "cumulative."
        )
        if negative.exceeds(_MANY) and not signs.negative_running_estimates.exceeds(1 - NEARLY_ALL):
            raise InputError(problem)
        yield problem
    if signs.reserved_when_settled.exceeds(NEARLY_ALL):
        remedy = (
            "If the column includes what was paid, name it in "
            "input.case_reserves.columns.incurred instead."
        )
        if source.amounts == "incremental":
            remedy += f" If each row is the reserve itself, remove {setting}."
        yield (
            f"{signs.reserved_when_settled} estimates dated on or after settlement leave a "
            f"reserve. {remedy}"
        )
    if signs.incurred_below_paid.exceeds(_MOST):
        yield (
            f"Incurred ends below paid for {signs.incurred_below_paid} claims where they differ. "
            "If the column is the reserve alone, name it in "
            "input.case_reserves.columns.case_reserve instead."
        )


def _dates(signs: Signs, name: str) -> Iterator[str]:
    columns = f"input.{name}.columns"
    if signs.reported_before_occurrence.exceeds(_MOST):
        yield (
            f"{signs.reported_before_occurrence} claims are reported before they occur. If the two "
            f"columns are swapped, swap occurrence_date and report_date in {columns}."
        )
    same_day = signs.reported_on_occurrence
    if same_day.exceeds(0) and same_day.count == same_day.among:
        yield (
            "Every claim is reported on the day it occurs, so the claim-level models expect no "
            "unreported claims, and only the chain ladder allows for them. If there is a report "
            f"date, name it in {columns}.report_date."
        )
    on_report = signs.paid_on_report
    if on_report.exceeds(0) and on_report.count == on_report.among:
        yield (
            "Every payment is dated on its claim's report, so no claim is seen to develop. "
            "Name the date of payment in input.payments.columns.date."
        )


def doubts(signs: Signs, spec: Input) -> list[Note]:
    """Warnings where the figure is in doubt. Raises where it cannot be right."""
    found: list[str] = []
    for name, source in spec.sources.items():
        if name in PAID:
            found += _sign(signs, name, source)
        if name in ("payments", "records"):
            found += _movements(signs, name, source)
        if name == "payments":
            found += _reversals(signs, source)
        if name == "snapshots":
            found += _loss_runs(signs, source)
        if name == "case_reserves":
            found += _case_reserves(signs, source)
        if name in ("claims", "snapshots"):
            found += _dates(signs, name)
    return [Note(message, "warning") for message in found]
