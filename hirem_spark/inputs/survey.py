"""What must be known about the whole input before records are built: dates, types and a digest."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.config.input import Checks
from hirem_spark.config.schema import Config
from hirem_spark.errors import InputError
from hirem_spark.frames import column, hash_rows, is_text
from hirem_spark.inputs.columns import COVARIATE, FILE, INCOMPLETE, LABEL, ROW
from hirem_spark.inputs.files.encodings import refuse_two_readings
from hirem_spark.inputs.findings import Finding, Findings, stop
from hirem_spark.inputs.kinds_of_money import MoneySeen, check_money, returned_money
from hirem_spark.inputs.labels import Labelling
from hirem_spark.inputs.parsing import KeylessRow, Observations, Parser
from hirem_spark.inputs.patterns import ENOUGH_ROWS, MATERIAL
from hirem_spark.inputs.sources import PAID
from hirem_spark.inputs.spellings import FirstUses, first_uses, report_spellings, respelt
from hirem_spark.inputs.values.days import NEVER
from hirem_spark.inputs.values.readings import Evidence, decide

# A stated total may be rounded to whole units.
_ROUNDING = 0.5
# The share of a large total that adding up floats may lose: a judgement, on the safe side.
_SUMMING_ERROR = 1e-9
# A file that differs from its totals row by more than this share has lost rows, or gained some.
_SLIP_IN_A_TOTAL = 0.01
# The hexadecimal digits of a fingerprint: the 64 bits that the rows' hashes have.
_FINGERPRINT_DIGITS = 16
# How many values of `dev` a message shows.
_DEVS_SHOWN = 3


@dataclass(frozen=True)
class ChunkEvidence:
    """What a chunk says about how each of its columns is written."""

    source: str
    columns: dict[str, Evidence]


def decide_readings(chunks: Sequence[ChunkEvidence]) -> dict[str, dict[str, str]]:
    """Per source and column, the one reading that every chunk allows."""
    gathered: dict[tuple[str, str], list[Evidence]] = defaultdict(list)
    for chunk in chunks:
        for name, evidence in chunk.columns.items():
            gathered[chunk.source, name].append(evidence)
    decided: dict[str, dict[str, str]] = defaultdict(dict)
    for source, name in sorted(gathered):
        decided[source][name] = decide(gathered[source, name], source)
    return dict(decided)


@dataclass(frozen=True)
class ChunkSurvey:
    """One chunk's share of the survey."""

    source: str
    origin: str
    # The parsed columns, and the user's names of the columns that were read.
    columns: list[str]
    header: list[str]
    rows: int
    digest: int
    # The latest day or period on any row.
    last: int
    # The rows of `Survey.arrivals`.
    arrivals: list[list[int]]
    lowest_devs: list[int]
    spellings: FirstUses
    observed: Observations
    findings: dict[str, Finding]


def _arrivals(parser: Parser, frame: pd.DataFrame) -> list[list[int]]:
    """The chunk's rows of `Survey.arrivals`."""
    if not parser.columns.describes_claims:
        return []
    if parser.name == "records":
        reported = frame["rep_period"]
        known = frame["rep_period"] + frame["dev"] - 1
    else:
        reported = frame["report_date"]
        known = frame["date"] if parser.name == "snapshots" else reported
    if parser.name == "snapshots" and parser.columns.spec.checks.valued_before_report == "move":
        reported = np.minimum(reported, known)
    reports_by_day = reported.astype(np.int64).groupby(known.to_numpy())
    by_day = reports_by_day.agg(["size", "min", "max", "sum"])
    return by_day.reset_index().to_numpy().tolist()


def survey_chunk(parser: Parser, frame: pd.DataFrame) -> ChunkSurvey:
    """The survey of a chunk that the parser has made into the frame."""
    if INCOMPLETE in frame:
        frame = frame[~frame[INCOMPLETE]]
    if parser.name == "records":
        dates = [(frame["rep_period"] + frame["dev"] - 1).to_numpy()]
        lowest_devs = np.unique(frame["dev"])[:_DEVS_SHOWN].tolist()
    else:
        keys = ("report_date", "settlement_date") if parser.name == "claims" else ("date",)
        dates = [frame[key].to_numpy() for key in keys]
        lowest_devs = []
    last_days = [days.max(initial=-NEVER, where=days != NEVER) for days in dates]
    config = parser.columns.config
    shown = ["status", *config.segment_by, *parser.columns.covariates]
    row_hashes = hash_rows(frame.drop(columns=[FILE, ROW]))
    return ChunkSurvey(
        source=parser.name,
        origin=parser.chunk.origin,
        columns=list(frame.columns),
        header=parser.chunk.table.column_names,
        rows=len(frame),
        digest=int(row_hashes.sum()),
        last=int(max(last_days)),
        arrivals=_arrivals(parser, frame),
        lowest_devs=lowest_devs,
        spellings=first_uses(frame, dates[0], shown),
        observed=parser.observed,
        findings=parser.findings.found,
    )


@dataclass(frozen=True)
class Survey:
    """The whole input, summed up."""

    # Per day (or period) on which rows became known: their number, and the first, the latest and
    # the sum of their reports.
    arrivals: pd.DataFrame
    rows: int
    # The latest day or period in the data.
    last: int
    numeric_covariates: list[str]
    fingerprint: str
    findings: dict[str, Finding]
    # The money that no bucket counts: all of a ledger's payments, and the rows that are dropped
    # before the buckets are opened.
    money: float
    dropped_money: float
    # The negative payments that a column names as recoveries or voids.
    returned_money: float
    # By the months that they span, an example of the dates that have no day.
    dates_without_a_day: dict[int, str]
    labelling: Labelling
    # By segment and accident year, if input.premium is given.
    premium: pd.DataFrame | None = None

    @classmethod
    def combine(cls, chunks: Sequence[ChunkSurvey], config: Config) -> "Survey":
        """Add up the chunks' surveys, and stop on what only the whole input shows."""
        assert config.input is not None
        arrivals = _all_arrivals(chunks)
        _refuse_other_columns(chunks)
        _refuse_other_numbering(chunks)
        findings = Findings(chunk.findings for chunk in chunks)
        stray_money = _check_keyless_rows(chunks, findings, config.input.checks)
        if findings.count("code_page"):
            _refuse_wrong_code_page(chunks)
        _find_idle_filters(chunks, findings)
        seen = _money_seen(chunks)
        check_money(seen, config.input, findings)
        _refuse_negative_recoveries(chunks)
        _check_statuses(chunks, config.input.checks, findings)
        report_spellings((chunk.spellings for chunk in chunks), findings)

        ledger = sum(chunk.observed.money for chunk in chunks if chunk.source == "payments")
        dropped = dict.fromkeys(PAID, 0.0)
        for chunk in chunks:
            dropped[chunk.source] = dropped.get(chunk.source, 0.0) + chunk.observed.dropped_money
        dates_without_a_day: dict[int, str] = {}
        for chunk in chunks:
            dates_without_a_day |= chunk.observed.dates_without_a_day
        return cls(
            arrivals=arrivals,
            rows=sum(chunk.rows for chunk in chunks),
            last=max(chunk.last for chunk in chunks),
            numeric_covariates=_numeric_covariates(chunks),
            fingerprint=_fingerprint(chunks),
            findings=findings.found,
            money=ledger + dropped["snapshots"] + dropped["records"] + stray_money,
            dropped_money=sum(dropped.values()) + stray_money,
            returned_money=returned_money(seen.get("payments", MoneySeen())),
            dates_without_a_day=dates_without_a_day,
            labelling=Labelling.of_claims(config),
        )

    def conform(self, source: str, frame: pd.DataFrame) -> pd.DataFrame:
        """Give a chunk the columns and types that only the whole input could tell."""
        frame = respelt(frame, self.labelling.payment_labels.spellings)
        if source in ("payments", "case_reserves"):
            needed = [LABEL + name for name in self.labelling.of_payments]
            labels = [name for name in frame if name.startswith(LABEL)]
            idle = [name for name in labels if name not in needed]
            return frame.drop(columns=idle) if idle else frame
        # A chunk in which a numeric covariate is always missing took it for text.
        mistyped = [
            key for key in self.numeric_covariates if key in frame and is_text(column(frame, key))
        ]
        return frame.assign(**dict.fromkeys(mistyped, np.nan))


def _all_arrivals(chunks: Sequence[ChunkSurvey]) -> pd.DataFrame:
    rows = []
    for chunk in chunks:
        rows += chunk.arrivals
    if not rows:
        raise InputError("The input holds no claims. Check its path or table.")
    arrivals = pd.DataFrame(rows, columns=["known", "rows", "first", "latest", "sum"])
    return arrivals.groupby("known").agg(
        {"rows": "sum", "first": "min", "latest": "max", "sum": "sum"}
    )


def _fingerprint(chunks: Sequence[ChunkSurvey]) -> str:
    """A digest of the rows, whatever their order and files."""
    totals = {}
    for source in {chunk.source for chunk in chunks if chunk.rows}:
        own = [chunk for chunk in chunks if chunk.source == source]
        rows = sum(chunk.rows for chunk in own)
        # The sum wraps round as it does within a chunk.
        digest = sum(chunk.digest for chunk in own) % 2**64
        totals[source] = [rows, digest]
    text = json.dumps(totals, sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:_FINGERPRINT_DIGITS]


def _unmatched_values(chunks: Sequence[ChunkSurvey]) -> list[tuple[str, str]]:
    """The listed values that no row of any chunk has, each after its column."""
    matched: dict[tuple[str, str], bool] = defaultdict(bool)
    for chunk in chunks:
        for name, values in chunk.observed.matched.items():
            for value, found in values.items():
                matched[name, value] |= found
    return sorted(rule for rule, found in matched.items() if not found)


def _find_idle_filters(chunks: Sequence[ChunkSurvey], findings: Findings) -> None:
    """Report the listed values that no row has. Stop on one that is misspelt."""
    for name, value in _unmatched_values(chunks):
        misses = [chunk.observed.near_misses.get(name, {}) for chunk in chunks]
        if near := [miss[value] for miss in misses if value in miss]:
            raise InputError(
                f"No row has '{value}' in '{name}', but some have '{min(near)}'. Correct the value "
                "in input.filter, `only` or `subtract`, or remove it."
            )
        findings.add("idle_filter", 1, examples=[f"{name}={value.strip().casefold()}"])


def _check_statuses(chunks: Sequence[ChunkSurvey], checks: Checks, findings: Findings) -> None:
    """A ledger goes by the settlement date. Stop if the statuses show other claims to be open."""
    contrary = findings.found.get("contrary_statuses", Finding())
    unsettled = sum(chunk.observed.unsettled for chunk in chunks)
    is_many = contrary.count >= ENOUGH_ROWS and contrary.count > MATERIAL * unsettled
    if is_many and checks.doubtful_statuses == "stop":
        problem = (
            f"{contrary.count:,} rows of the claims have a status that their settlement date "
            f"contradicts, such as {contrary.examples[0]}. A claim counts as closed if it has that "
            "date, and as open if not."
        )
        raise stop("doubtful_statuses", problem)


def _money_seen(chunks: Sequence[ChunkSurvey]) -> dict[str, MoneySeen]:
    seen: dict[str, MoneySeen] = defaultdict(MoneySeen)
    for chunk in chunks:
        seen[chunk.source].add(chunk.observed.seen)
    return dict(seen)


def _refuse_negative_recoveries(chunks: Sequence[ChunkSurvey]) -> None:
    for name in PAID:
        subtracted = sum(chunk.observed.subtracted for chunk in chunks if chunk.source == name)
        if subtracted < 0:
            raise InputError(
                f"The recoveries add up to {subtracted:,.2f}, so subtracting them would raise the "
                f"payments. Remove input.{name}.subtract, or move the column from "
                f"input.{name}.columns.recovery to the list in .{PAID[name]}."
            )


def _check_keyless_rows(chunks: Sequence[ChunkSurvey], findings: Findings, checks: Checks) -> float:
    """Hold each file's rows without an id and a date against its total.

    Returns the money on those that are dropped.
    """
    files: dict[tuple[str, str], list[Observations]] = defaultdict(list)
    for chunk in chunks:
        files[chunk.source, chunk.origin].append(chunk.observed)
    dropped = 0.0
    for observed in files.values():
        total = sum(part.column_total for part in observed)
        net_total = sum(part.money for part in observed)
        stated = []
        keyless_rows = []
        for part in observed:
            keyless_rows += part.keyless_rows
        for row in keyless_rows:
            if row.says_total:
                stated.append(row)
            elif row.amount == 0:
                findings.add("blank_rows", 1, examples=[row.place])
            elif _agrees(row.amount, total) or _agrees(row.amount, net_total):
                findings.add("totals_rows", 1, examples=[row.place])
                stated.append(row)
            elif checks.missing_values == "stop":
                problem = (
                    f"{row.place} has no claim id and no date, "
                    f"and is not the file's total ({total:,.2f})."
                )
                raise stop("missing_values", problem)
            else:
                findings.add("missing_values", 1, row.amount, [row.place])
                dropped += row.amount
        if stated and not _is_stated(net_total, stated) and not _is_stated(total, stated):
            _report_wrong_total(stated[-1], total, findings, checks)
    return dropped


def _agrees(stated: float, total: float) -> bool:
    return abs(stated - total) < _ROUNDING + _SUMMING_ERROR * abs(stated)


def _is_stated(total: float, stated: Sequence[KeylessRow]) -> bool:
    """One of the rows may be the grand total, or they may all be subtotals."""
    amounts = [row.amount for row in stated]
    return any(_agrees(amount, total) for amount in (*amounts, sum(amounts)))


def _report_wrong_total(row: KeylessRow, total: float, findings: Findings, checks: Checks) -> None:
    difference = row.amount - total
    is_large = abs(difference) > _SLIP_IN_A_TOTAL * abs(total)
    if checks.wrong_totals == "stop" or (is_large and not checks.wrong_totals):
        problem = f"{row.place} is a total, but the file's rows add up to {total:,.2f}."
        raise stop("wrong_totals", problem)
    findings.add("wrong_totals", 1, difference, [row.place])


def _refuse_wrong_code_page(chunks: Sequence[ChunkSurvey]) -> None:
    """Stop where a code page that was not stated would split a label, or defeat a filter."""
    labels: dict[str, set[str]] = defaultdict(set)
    for chunk in chunks:
        for name, spellings in chunk.spellings.items():
            labels[name].update(spellings)
    for name in sorted(labels):
        refuse_two_readings(name, labels[name])
    for name, value in _unmatched_values(chunks):
        if not value.isascii():
            raise InputError(
                f"No row has '{value}' in '{name}', perhaps because the file's letters are read in "
                "the wrong code page. Set `encoding` beside the source's `path`, such as cp1250."
            )


def _refuse_other_columns(chunks: Sequence[ChunkSurvey]) -> None:
    first: dict[str, ChunkSurvey] = {}
    for chunk in chunks:
        other = first.setdefault(chunk.source, chunk)
        unshared = set(other.columns) ^ set(chunk.columns)
        if chunk.source in ("payments", "case_reserves"):
            # These matter only if they turn out to describe payments.
            unshared = {name for name in unshared if not name.startswith(LABEL)}
        if unshared:
            name = min(unshared).removeprefix(LABEL)
            raise InputError(
                f"Only one of {other.origin} and {chunk.origin} has '{name}'. "
                "Give all files the same columns."
            )


def _refuse_other_numbering(chunks: Sequence[ChunkSurvey]) -> None:
    lowest: set[int] = set()
    for chunk in chunks:
        lowest.update(chunk.lowest_devs)
    devs = sorted(lowest)[:_DEVS_SHOWN]
    if devs and devs[0] != 1:
        found = "no row has dev 1" if devs[0] > 1 else "some rows have dev 0"
        problem = f"In the records, dev counts 1, 2, 3 from the reporting period, but {found}"
        raise stop("dev_numbering", f"{problem}: it runs {', '.join(map(str, devs))}.")


def _numeric_covariates(chunks: Sequence[ChunkSurvey]) -> list[str]:
    examples: dict[str, dict[str, str]] = defaultdict(dict)
    for chunk in chunks:
        for name, kinds in chunk.observed.kinds.items():
            examples[name] |= kinds
    for kinds in examples.values():
        if len(kinds) > 1:
            raise InputError(
                f"{kinds['text']} is text, but {kinds['number']} is a number. If they are codes, "
                "list the covariate under input.categorical; if not, correct the text."
            )
    return [COVARIATE + name for name, kinds in examples.items() if "number" in kinds]
