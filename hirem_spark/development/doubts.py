"""Whether the values fit what the configuration says they are.

A doubt that could move the reserve stops the run, and its message gives the key that settles it.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from itertools import product

import numpy as np

from hirem_spark.config.input import Checks, Input
from hirem_spark.config.source import Amounts, Snapshots, Source
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.findings import stop
from hirem_spark.inputs.kinds_of_money import Totals, add_totals
from hirem_spark.inputs.patterns import ENOUGH_ROWS, MANY_NEGATIVE, MATERIAL, NEARLY_ALL
from hirem_spark.inputs.proposal.names import suggests
from hirem_spark.inputs.sources import PAID, names_of
from hirem_spark.inputs.steps import Steps, is_named_a_running_total

# A share that slips in the data do not reach, and a misread column does.
_MANY = 0.25
_MOST = 0.5
# A status is open if its claims go on at least this share as often as those of the liveliest.
_LIVELY = 0.5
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

    @property
    def is_all(self) -> bool:
        return self.exceeds(0) and self.count == self.among

    def __str__(self) -> str:
        return f"{self.count:,} of {self.among:,}"


@dataclass
class Signs:
    """What a book's values show, through the evaluation date. Buckets add up."""

    paid: float = 0.0
    # The sum of the negative payments, and how many amounts are not zero.
    recovered: float = 0.0
    amounts: int = 0
    # Of the paid column, as it is in the input.
    steps: Steps = field(default_factory=Steps)
    # Of the rows with money: those that are copies of another, in all and in the last year.
    repeated: Share = field(default_factory=Share)
    repeated_lately: Share = field(default_factory=Share)
    reported_on_occurrence: Share = field(default_factory=Share)
    reported_before_occurrence: Share = field(default_factory=Share)
    missing_occurrence: Share = field(default_factory=Share)
    # Of a ledger's claims.
    settled_on_report: Share = field(default_factory=Share)
    # Of a ledger's payments.
    paid_on_report: Share = field(default_factory=Share)
    negative_payments: Share = field(default_factory=Share)
    # Of a ledger's claims with a negative payment: those whose first amount came with the report.
    began_on_report: Share = field(default_factory=Share)
    # Of a ledger's claims with three payments or more.
    annuities: Share = field(default_factory=Share)
    # Of the case reserves that are not zero.
    negative_estimates: Share = field(default_factory=Share)
    reserved_when_settled: Share = field(default_factory=Share)
    incurred_below_paid: Share = field(default_factory=Share)
    # Of the claims in loss runs.
    valued_again: Share = field(default_factory=Share)
    appeared_late: Share = field(default_factory=Share)
    # Of the open claims: those that the latest loss run lacks.
    absent: Share = field(default_factory=Share)
    # Of the rows after a claim's first: those that repeat it, and those that follow a gap.
    unchanged: Share = field(default_factory=Share)
    resumed: Share = field(default_factory=Share)
    # Of the closed rows before the latest valuation: those whose claim the next one lacks.
    closed_and_gone: Share = field(default_factory=Share)
    # Of the changes of status.
    reopened: Share = field(default_factory=Share)
    # Of the changes in paid from one valuation to the next.
    moved_while_closed: Share = field(default_factory=Share)
    # By each status that no list names: the claims that have had it, those that had it before the
    # latest valuation, and those that then were paid or closed.
    with_status: Totals = field(default_factory=dict)
    followed: Totals = field(default_factory=dict)
    went_on: Totals = field(default_factory=dict)
    # By segment: the paid to date of the claims that have left it, and of those that have come.
    paid_of_leavers: Totals = field(default_factory=dict)
    paid_of_joiners: Totals = field(default_factory=dict)

    @classmethod
    def added(cls, buckets: Sequence["Signs"]) -> "Signs":
        total = cls()
        for bucket, sign in product(buckets, fields(cls)):
            so_far = getattr(total, sign.name)
            more = getattr(bucket, sign.name)
            both = add_totals(so_far, more) if isinstance(more, dict) else so_far + more
            setattr(total, sign.name, both)
        return total


def _quoted(source: Source, key: str) -> str:
    return " + ".join(f"'{name}'" for name in names_of(source, key))


def _unless_accepted(check: str, problem: str, checks: Checks) -> Note:
    """Stop on a problem that no other key can settle. One that is accepted stays on record."""
    if getattr(checks, check) == "stop":
        raise stop(check, problem)
    return Note(f"{problem} It is accepted in input.checks.", "warning", code="accepted_doubt")


def _sign(signs: Signs, name: str, source: Source, checks: Checks) -> Iterator[Note]:
    if signs.paid >= 0 or source.sign == 1:
        return
    seen = f"The total paid is negative ({signs.paid:,.2f}), so the sign looks reversed."
    if source.sign == -1:
        problem = f"{seen} Remove input.{name}.sign, unless these are recoveries."
        yield _unless_accepted("doubtful_amounts", problem, checks)
        return
    problem = (
        f"{seen} If payments are booked as credits, set input.{name}.sign to -1; if these are "
        "recoveries, to 1."
    )
    if signs.amounts >= ENOUGH_ROWS:
        raise InputError(problem)
    yield Note(problem, "warning", code="negative_total")


def _negatives_may_be_reserves(signs: Signs) -> bool:
    """Changes in a reserve are often negative, for much money, and begin with the report."""
    is_much_money = -signs.recovered > _MANY * (signs.paid - signs.recovered)
    is_like_a_reserve = is_much_money or signs.began_on_report.exceeds(_MOST)
    return signs.negative_payments.exceeds(MANY_NEGATIVE) and is_like_a_reserve


def _reversals(signs: Signs, source: Amounts, checks: Checks, returned: float) -> Iterator[Note]:
    are_named = returned < NEARLY_ALL * signs.recovered
    is_explained = are_named or source.sign or source.subtract or source.columns.get("recovery")
    if not is_explained and signs.paid > 0 and _negatives_may_be_reserves(signs):
        problem = (
            f"{signs.negative_payments} payments are negative, as changes in a reserve are. If "
            "some rows are those, leave them out with input.filter.exclude; if the column holds "
            "changes in incurred, name the paid one. If they are recoveries, set "
            "input.payments.sign to 1."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)


def _repeats(signs: Signs, name: str, checks: Checks) -> None:
    """A few payments are alike by chance, as a claim's parts often are. Copies are more."""
    many = MATERIAL if name == "payments" else _MOST * NEARLY_ALL
    spans = {"": signs.repeated, " in the last year": signs.repeated_lately}
    for span, repeated in spans.items():
        if checks.identical_payments is None and repeated.exceeds(many):
            problem = (
                f"{repeated} rows of the {name}{span} repeat another's claim, date and amount."
            )
            raise stop("identical_payments", problem)


def _movements(signs: Signs, name: str, source: Source, checks: Checks) -> Iterator[Note]:
    """Of a source whose amounts are usually separate payments."""
    steps = signs.steps
    column = _quoted(source, PAID[name])
    setting = f"input.{name}.amounts"
    if source.amounts == "cumulative" and steps.are_movements:
        problem = (
            f"{column} is read as a running total, but it {steps.describe()}. "
            f"If each row is a payment of its own, set {setting} to incremental."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)
    if source.amounts:
        return
    remedy = (
        f"If it is the total so far, set {setting} to cumulative; if each row is a payment, to "
        "incremental."
    )
    if is_named_a_running_total(column) and steps.changes + steps.ties:
        raise InputError(
            f"{column} {steps.describe()}. It is added up, but is named like a running total. "
            f"{remedy}"
        )
    if signs.annuities.exceeds(_MOST):
        return
    if steps.are_running_totals:
        raise InputError(
            f"{column} {steps.describe()}, as a running total does; adding it up would count money "
            f"twice. {remedy}"
        )
    if name == "payments" and steps.are_level:
        raise InputError(
            f"{column} is much the same on nearly all rows of a claim. If it is the claim's total, "
            f"name the payment's own amount in input.payments.columns.amount. {remedy}"
        )


def _running_totals(signs: Signs, source: Source, checks: Checks) -> Iterator[Note]:
    """Of loss runs, whose amounts are usually running totals."""
    steps = signs.steps
    column = _quoted(source, "paid")
    if not signs.valued_again.count and signs.appeared_late.exceeds(0):
        raise InputError(
            f"No claim has a second row, and {signs.appeared_late} claims have theirs after the "
            "period of their report, so these are not loss runs: a claim would be unknown until "
            f"then. Please {_AS_LEDGER}."
        )
    if source.amounts is None and steps.are_movements:
        raise InputError(
            f"{column} is read as a running total, but it {steps.describe()}. If each row is a "
            f"payment, {_AS_LEDGER}. If it is the movement since the valuation before, set "
            "input.snapshots.amounts to incremental; if it is a running total after all, to "
            "cumulative."
        )
    if source.amounts == "incremental" and steps.are_running_totals:
        problem = (
            f"{column} is read as movements, but it {steps.describe()}, as a running total does. "
            "If it is one, remove input.snapshots.amounts."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)


def _unlisted_statuses(signs: Signs, checks: Checks) -> Iterator[Note]:
    """A status that no list names is open if it says so, is the only one, or its claims go on."""
    if checks.unknown_status == "open" or len(signs.with_status) < 2:
        return
    followed = {status: claims for status, claims in signs.followed.items() if claims}
    rates = {status: signs.went_on[status] / claims for status, claims in followed.items()}
    liveliest = max(rates.values(), default=0)
    unsure = {}
    for status, claims in sorted(signs.with_status.items()):
        if not suggests(status, "open") and rates.get(status, 0) <= _LIVELY * liveliest:
            unsure[status] = claims
    if not unsure:
        return
    listed = ", ".join(f"'{status}' ({claims:,.0f})" for status, claims in unsure.items())
    problem = (
        f"Claims with the status {listed} count as open, but few are seen to be paid or closed "
        "afterwards. List each status in input.snapshots.closed or input.snapshots.open."
    )
    if sum(unsure.values()) >= ENOUGH_ROWS:
        raise InputError(problem)
    yield Note(problem, "warning", code="unlisted_status")


def _statuses(signs: Signs, checks: Checks) -> Iterator[Note]:
    """Of loss runs that pay mostly on closed claims."""
    if not signs.moved_while_closed.exceeds(_MOST):
        return
    seen = f"{signs.moved_while_closed} changes in paid are on claims that were closed."
    if not signs.reopened.among:
        problem = (
            f"{seen} No claim's status ever changes, so it looks like today's and not that of each "
            f"date. If the file has a settlement date, {_AS_LEDGER}."
        )
        yield _unless_accepted("doubtful_statuses", problem, checks)
    elif signs.reopened.exceeds(_MOST):
        problem = (
            f"{seen} Claims also reopen more often than they close. If the statuses are the wrong "
            "way round, swap input.snapshots.closed and .open."
        )
        yield _unless_accepted("doubtful_statuses", problem, checks)


def _listed_claims(signs: Signs, checks: Checks) -> Iterator[Note]:
    """Of claims that enter the loss runs late, or leave them while open."""
    if signs.appeared_late.exceeds(_MANY):
        problem = (
            f"{signs.appeared_late} claims first appear after the period of their report. If a "
            "claim is listed only once it is paid, the newest are missing and the reserve is too "
            f"low: {_AS_LEDGER}."
        )
        yield _unless_accepted("doubtful_dates", problem, checks)

    # Where only changes are listed, a claim is absent until its next one, and its closing is one.
    repeats_nothing = signs.closed_and_gone.exceeds(_MOST) and not signs.unchanged.exceeds(_MANY)
    lists_changes = repeats_nothing and signs.resumed.exceeds(0)
    is_in_doubt = signs.absent.exceeds(MATERIAL) and not lists_changes
    treatment = checks.absent_claims or ("stop" if is_in_doubt else "keep")
    if treatment == "stop" and signs.absent.count:
        raise stop("absent_claims", f"{signs.absent} open claims are not in the latest loss run.")


def _reserves_in_loss_runs(signs: Signs, source: Source, checks: Checks) -> Iterator[Note]:
    key = "input.snapshots.columns"
    if signs.incurred_below_paid.exceeds(_MANY) and signs.paid > 0:
        problem = (
            f"{_quoted(source, 'incurred')} is below paid in {signs.incurred_below_paid} rows of "
            f"open claims where they differ. If it is the case reserve, name it in "
            f"{key}.case_reserve; if the two are swapped, swap them back."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)
    if source.amounts == "incremental" and signs.reserved_when_settled.exceeds(_MOST):
        problem = (
            f"{_quoted(source, 'incurred')} is read as movements, as paid is, but then it exceeds "
            f"paid in {signs.reserved_when_settled} rows of closed claims. If it is the amount so "
            "far, give the same file as input.case_reserves too, and name the column there."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)
    if signs.negative_estimates.exceeds(MANY_NEGATIVE):
        problem = (
            f"{signs.negative_estimates} case reserves are negative, and would count as 0. If they "
            f"are movements, as paid is, list both columns in {key}.incurred."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)


def _case_reserves(signs: Signs, source: Source, checks: Checks) -> Iterator[Note]:
    negative = signs.negative_estimates
    setting = "input.case_reserves.amounts"
    if source.sign is None and negative.exceeds(NEARLY_ALL):
        raise InputError(
            f"{negative} case reserves are negative, and would count as 0. If they are booked as "
            "credits, set input.case_reserves.sign to -1; if they are meant, to 1."
        )
    if source.amounts is None and negative.exceeds(MANY_NEGATIVE):
        raise InputError(
            f"{negative} case reserves are negative, and would count as 0. If each row is a change "
            f"in the reserve, set {setting} to incremental; if it is the reserve itself, to "
            "cumulative."
        )
    if signs.reserved_when_settled.exceeds(NEARLY_ALL):
        problem = (
            f"{signs.reserved_when_settled} estimates dated on or after settlement leave a "
            "reserve. If the column includes what was paid, name it in "
            "input.case_reserves.columns.incurred instead."
        )
        if source.amounts == "incremental":
            problem += f" If each row is the reserve itself, remove {setting}."
        yield _unless_accepted("doubtful_amounts", problem, checks)
    if signs.incurred_below_paid.exceeds(_MOST):
        problem = (
            f"Incurred ends below paid for {signs.incurred_below_paid} claims where they differ. "
            "If the column is the reserve alone, name it in "
            "input.case_reserves.columns.case_reserve instead."
        )
        yield _unless_accepted("doubtful_amounts", problem, checks)


def _dates(signs: Signs, name: str, checks: Checks) -> Iterator[Note]:
    columns = f"input.{name}.columns"
    if signs.reported_before_occurrence.exceeds(_MANY):
        problem = (
            f"{signs.reported_before_occurrence} claims are reported before they occur. If the two "
            f"columns are swapped, swap occurrence_date and report_date in {columns}."
        )
        yield _unless_accepted("doubtful_dates", problem, checks)
    # A book without any occurrence date has no IBNR, and its output says so.
    missing = signs.missing_occurrence
    if missing.exceeds(_MANY) and missing.count < missing.among:
        problem = (
            f"{missing} claims have no occurrence date. They would count as reported at once, so "
            "too few claims would be expected to be unreported."
        )
        yield _unless_accepted("doubtful_dates", problem, checks)
    # Claims that are paid and closed on receipt develop only until they are reported.
    if signs.paid_on_report.is_all and not signs.settled_on_report.exceeds(NEARLY_ALL):
        problem = (
            "Every payment is dated on its claim's report, so no claim is seen to develop. "
            "Name the date of payment in input.payments.columns.date."
        )
        yield _unless_accepted("doubtful_dates", problem, checks)
    if signs.reported_on_occurrence.is_all:
        said = (
            "Every claim is reported on the day it occurs, so the claim-level models expect no "
            "unreported claims, and only the chain ladder allows for them. If there is a report "
            f"date, name it in {columns}.report_date."
        )
        yield Note(said, "warning", code="reported_on_occurrence")


def _of_loss_runs(signs: Signs, source: Snapshots, spec: Input) -> Iterator[Note]:
    checks = spec.checks
    yield from _running_totals(signs, source, checks)
    _repeats(signs, "snapshots", checks)
    yield from _unlisted_statuses(signs, checks)
    yield from _statuses(signs, checks)
    yield from _listed_claims(signs, checks)
    if not spec.case_reserves:
        yield from _reserves_in_loss_runs(signs, source, checks)


def changes_of_segment(signs: Signs) -> Iterator[Note]:
    """What leads from each segment's paid in the triangles to its paid in the latest loss run."""
    for segment in sorted(signs.paid_of_leavers.keys() | signs.paid_of_joiners.keys()):
        left = signs.paid_of_leavers.get(segment, 0.0)
        joined = signs.paid_of_joiners.get(segment, 0.0)
        said = (
            f"A claim stays in the segment of its first valuation. To tie the paid of {segment} to "
            f"the latest loss run, take off {left:,.2f} for the claims that have left it since, "
            f"and add {joined:,.2f} for those that have come."
        )
        if left or joined:
            yield Note(said, "finding", code="segment_tie_out")


def doubts(signs: Signs, spec: Input, returned: float) -> list[Note]:
    """Stop where the figure is in doubt. The notes are on what is small, or has been accepted.

    `returned` is the sum of the negative payments that a column names as recoveries or voids.
    """
    checks = spec.checks
    notes: list[Note] = []
    for name, source in spec.sources.items():
        if name in PAID:
            notes += _sign(signs, name, source, checks)
        if name in ("claims", "snapshots"):
            notes += _dates(signs, name, checks)
        if name in ("payments", "records"):
            notes += _movements(signs, name, source, checks)
    if spec.payments:
        notes += _reversals(signs, spec.payments, checks, returned)
        _repeats(signs, "payments", checks)
    if spec.snapshots:
        notes += _of_loss_runs(signs, spec.snapshots, spec)
    if spec.case_reserves:
        notes += _case_reserves(signs, spec.case_reserves, checks)
    return notes
