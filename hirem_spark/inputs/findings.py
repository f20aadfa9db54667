"""The data checks: what was found in the input, and what was done about it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hirem_spark.config.input import TREATMENTS, Checks
from hirem_spark.errors import InputError, Note

# How many examples a check shows: a judgement, enough to find the rows and to fit in a cell.
_EXAMPLES = 3
# The examples of these checks are a list that the user reads through, so more are shown.
_LISTING_CHECKS = ("formats", "statuses", "spellings", "period_dates")
_EXAMPLES_IN_A_LISTING = 20


@dataclass(frozen=True)
class Check:
    """A data check, as the table `data_checks` describes it."""

    subject: str
    # What is always done with its rows. Empty if the user chooses, in input.checks.
    treatment: str = ""
    # Whether its findings are also shown as a warning, as those of the user's choosing always are.
    warns: bool = False


CHECKS = {
    "missing_values": Check("Rows without an id, a date, an amount or a status"),
    "duplicate_claims": Check("Repeats of an identical claim or valuation row", "collapsed"),
    "conflicting_claims": Check("Claims or valuations with rows that differ"),
    "identical_payments": Check("Repeats of a payment's claim, date and amount"),
    "same_day_totals": Check("Running totals of one claim and day whose order is unclear"),
    "payments_without_claim": Check("Payments for a claim that is not in the input"),
    "payments_before_report": Check("Payments dated before their claim's report"),
    "report_before_occurrence": Check("Claims reported before they occurred"),
    "settlement_before_report": Check("Claims settled before their report"),
    "unknown_status": Check("Rows with an unknown status"),
    "valued_before_report": Check("Valuations dated before their claim's report"),
    "missing_valuations": Check("Period ends without a valuation"),
    "reported_before_valuations": Check("Claims reported in a period before the first valuation"),
    "dev_numbering": Check("Records whose `dev` does not count 1, 2, 3"),
    "absent_claims": Check("Open claims that a loss run no longer lists"),
    "several_currencies": Check("Currencies whose amounts are added up"),
    "wrong_totals": Check("Files whose totals row differs from the sum of their rows"),
    "doubtful_amounts": Check("Amounts that contradict what they are said to be"),
    "doubtful_dates": Check("Dates that contradict what they are said to be"),
    "doubtful_statuses": Check("Statuses that the payments or the dates contradict"),
    "incomplete_periods": Check("Periods with far too few payments, claims or closures"),
    "no_open_claims": Check("Books in which every claim is closed"),
    "positive_recoveries": Check(
        "Kinds of row that are named like recoveries or voids, and are positive",
        "added to the payments; list them under `subtract` if they are recoveries",
        warns=True,
    ),
    "contrary_statuses": Check(
        "Rows of a ledger's claims whose status contradicts their settlement date",
        "the date decides",
        warns=True,
    ),
    "subtracted_rows": Check("Rows that are listed under `subtract`", "subtracted"),
    "other_rows": Check("Rows that `only` does not list", "not read"),
    "claim_parts": Check(
        "Further parts of claims that are in several segments",
        "each is counted and followed as a claim",
        warns=True,
    ),
    "filtered_payments": Check(
        "Payments left out by input.filter", "dropped; their claims are kept"
    ),
    "period_dates": Check(
        "Dates without a day",
        "taken as the last day of their month, quarter, half-year or year",
        warns=True,
    ),
    "missing_occurrence": Check(
        "Claims without an occurrence date",
        "counted as reported at once; rep_delay is missing",
        warns=True,
    ),
    "payments_after_settlement": Check("Payments after their claim's settlement", "kept"),
    "negative_payments": Check(
        "Negative payments or movements", "kept, and netted within the period"
    ),
    "ids_without_zeros": Check(
        "Rows whose claim id differs from the claim's in leading zeros only",
        "matched",
    ),
    "late_claims": Check(
        "Claims that first appear after their reporting period",
        "open and unpaid until then",
    ),
    "statuses": Check("Claims per status at the evaluation date", "as listed"),
    "no_case_reserve": Check("Open claims with no positive case reserve", "case reserve 0"),
    "spellings": Check("Further spellings of a segment, level or status", "read as listed"),
    "changed_segments": Check(
        "Claims that have changed segment, or moved into or out of input.filter",
        "each stays where it was first valued, so the segments do not tie to the last loss run",
        warns=True,
    ),
    "payment_flags": Check("Records whose `payment` disagrees with their size", "the size decides"),
    "filtered": Check("Claims left out by input.filter", "dropped"),
    "idle_filter": Check(
        "Values in input.filter, `only` or `subtract` that no row has",
        "no effect; check their spelling",
        warns=True,
    ),
    "placeholder_dates": Check("Dates that stand for none, such as 9999-12-31", "read as empty"),
    "formats": Check("Columns in a local format", "as listed"),
    "code_page": Check(
        "Files that are not UTF-8",
        "read in the code page shown; set `encoding` if letters look wrong",
        warns=True,
    ),
    "uncommitted_files": Check("Part files of a write that did not finish", "skipped", warns=True),
    "superseded_files": Check("Part files that a later write replaced", "skipped"),
    "utc_dates": Check(
        "Timestamps whose date depends on the time zone",
        "dated in UTC; set `time_zone` to choose",
        warns=True,
    ),
    "title_rows": Check("Rows above the header, and repeats of it", "skipped"),
    "blank_rows": Check("Blank rows", "skipped"),
    "totals_rows": Check("Totals rows", "skipped"),
}
# What each treatment does, for the message that offers it.
EFFECTS = {
    "missing_values": {"drop": "leaves the row out"},
    "conflicting_claims": {
        "sum": "the rows are parts of the claim, and add up",
        "keep_first": "only the first row is right",
        "keep_last": "only the last row is right",
    },
    "identical_payments": {"keep": "both were paid", "drop": "the exports overlap"},
    "same_day_totals": {
        "keep_last": "the rows are in the order of booking",
        "keep_first": "the newest row comes first",
        "largest": "the largest is the day's last",
    },
    "payments_without_claim": {"drop": "leaves the row out"},
    "payments_before_report": {"move": "dates the payment on the report", "drop": "leaves it out"},
    "report_before_occurrence": {"move": "dates the occurrence on the report"},
    "settlement_before_report": {
        "move": "dates the settlement on the report",
        "open": "takes the claim as open",
    },
    "unknown_status": {"open": "such claims are open", "closed": "they are closed"},
    "valued_before_report": {
        "move": "dates the report on the first valuation",
        "drop": "leaves the early rows out",
    },
    "missing_valuations": {
        "carry": "the valuation before stands in, so some payments count a period late"
    },
    "reported_before_valuations": {"drop": "leaves those claims out, and their reserve with them"},
    "dev_numbering": {"months": "`dev` is an age in months", "from_zero": "`dev` counts 0, 1, 2"},
    "absent_claims": {
        "keep": "they are still open, and nothing has changed",
        "close": "they closed when they left; the reserve is too low if they were paid more then",
    },
    "several_currencies": {"accept": "the amounts are all in one currency already"},
    "wrong_totals": {"accept": "the rows are right"},
    "doubtful_amounts": {"accept": "the amounts are what the configuration says"},
    "doubtful_dates": {"accept": "the dates are right"},
    "doubtful_statuses": {"accept": "the claims are open and closed as they were read"},
    "incomplete_periods": {"accept": "the data are whole, and so little really happened"},
    "no_open_claims": {"accept": "every claim really is closed"},
}


@dataclass(frozen=True)
class Finding:
    """What one check has found: how many rows, the money on them, and some examples."""

    count: int = 0
    amount: float = 0.0
    examples: list[str] = field(default_factory=list)


class Findings:
    """What each check has found. Findings add up across chunks and buckets."""

    checks: Mapping[str, Check] = CHECKS

    def __init__(self, parts: Iterable[Mapping[str, Finding]] = ()) -> None:
        self.found: dict[str, Finding] = {}
        for part in parts:
            for check, finding in part.items():
                self.add(check, finding.count, finding.amount, finding.examples)

    def add(
        self, check: str, count: int, amount: float = 0.0, examples: Iterable[str] = ()
    ) -> None:
        """Count more rows for a check. The examples kept do not depend on the order of adding."""
        if not count:
            return
        before = self.found.get(check, Finding())
        limit = _EXAMPLES_IN_A_LISTING if check in _LISTING_CHECKS else _EXAMPLES
        all_examples = sorted({*before.examples, *examples})
        self.found[check] = Finding(
            count=before.count + int(count),
            amount=before.amount + float(amount),
            examples=all_examples[:limit],
        )

    def add_rows(
        self, check: str, rows: np.ndarray, ids: pd.Categorical, amounts: np.ndarray | None = None
    ) -> None:
        """Count the rows at these positions. The examples are the first claim ids among them."""
        if not len(rows):
            return
        first_codes = np.unique(ids.codes[rows])[:_EXAMPLES]
        examples = [f"claim {name}" for name in ids.categories[first_codes]]
        amount = 0.0 if amounts is None else np.nansum(amounts[rows])
        self.add(check, len(rows), amount, examples)

    def count(self, check: str) -> int:
        """How many rows the check has found."""
        return self.found.get(check, Finding()).count

    def table(self, checks: Checks) -> pd.DataFrame:
        """The table `data_checks`. A check that the user can set has a row even with no finds."""
        rows = []
        for name, check in self.checks.items():
            finding = self.found.get(name, Finding())
            if not finding.count and name not in Checks.model_fields:
                continue
            row = {
                "check": name,
                "count": finding.count,
                "amount": round(finding.amount, 4),
                "description": check.subject,
                "treatment": check.treatment or getattr(checks, name) or TREATMENTS[name][1],
                "examples": "; ".join(finding.examples),
            }
            rows.append(row)
        return pd.DataFrame(rows)

    def notes(self, checks: Checks) -> list[Note]:
        """A warning for each finding that the user should look at."""
        notes = []
        for row in self.table(checks).to_dict("records"):
            check = self.checks[row["check"]]
            if not row["count"] or (check.treatment and not check.warns):
                continue
            money = f", for {row['amount']:,.2f}" if row["amount"] else ""
            example = f", such as {row['examples'].split('; ')[0]}" if row["examples"] else ""
            found = f"{row['description']}: {row['count']:,}{money}{example}."
            said = f"{found} {_what_is_done(row['check'], row['treatment'])}"
            notes.append(Note(said, "warning", amount=row["amount"] or None, code=row["check"]))
        return notes


def _what_is_done(check: str, treatment: str) -> str:
    """Say how a check's rows are treated, and where the user can see or change that."""
    if effect := EFFECTS.get(check, {}).get(treatment):
        return f"The treatment is {treatment} ({effect}). To change it, set input.checks.{check}."
    return f"Treatment: {treatment}. See data_checks."


def dropped_line(check: str) -> str:
    """The line of the reconciliation for the money that a check's treatment drops."""
    if check == "missing_values":
        return "Dropped: rows with missing values"
    return f"Dropped: {CHECKS[check].subject.lower()}"


def treatments_of(check: str) -> str:
    """The check's treatments, each with what it does."""
    offered = [name for name in TREATMENTS[check] if name != "stop"]
    return " or ".join(f"{name} ({EFFECTS[check][name]})" for name in offered)


class UntreatedError(InputError):
    """A check has found rows for which the user must choose a treatment."""

    check: str
    problem: str


def stop(check: str, problem: str) -> UntreatedError:
    """The error for a check that stops the run. It offers the check's other treatments."""
    error = UntreatedError(
        f"{problem} Correct the data, or set input.checks.{check} to {treatments_of(check)}."
    )
    error.check = check
    error.problem = problem
    return error
