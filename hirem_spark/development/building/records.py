"""Stage 2: development records and triangles at an evaluation date."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.building.completeness import (
    activity_parts,
    check_completeness,
    pause_after_the_oldest,
)
from hirem_spark.development.building.hindsight import refuse_hindsight
from hirem_spark.development.building.incomplete import coverage_notes
from hirem_spark.development.building.read import Data
from hirem_spark.development.building.suitable_period import refuse_stub_year
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.claim_bucket import INPUT_TOTAL, ClaimBucket
from hirem_spark.development.doubts import Signs, changes_of_segment, doubts
from hirem_spark.development.missing_history import refuse_too_short
from hirem_spark.development.portfolio import Records
from hirem_spark.development.premium import premium_by_origin, premium_notes
from hirem_spark.development.records import build_records
from hirem_spark.development.triangles import add_sums, origins_reported, sum_records, to_triangles
from hirem_spark.development.valuations import unvalued_ends
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError, Note, on_the_reserve
from hirem_spark.frames import pack, unpack_as
from hirem_spark.inputs.findings import Finding, Findings, dropped_line
from hirem_spark.inputs.values.days import to_date

# The driver holds every segment's triangles and models.
MAX_SEGMENTS = 2000
# Rounding loses far less than this share of the money.
_MOST_UNEXPLAINED = 0.001


@dataclass(frozen=True)
class _BucketFacts:
    """What the driver needs to know of one bucket, beside its triangles."""

    findings: dict[str, Finding]
    # The bucket's share of each line of the reconciliation.
    money: dict[str, float]
    signs: Signs
    has_occurrences: bool
    types: dict[str, str]


def _build(calendar: Calendar, key: Key, book: ClaimBucket) -> Iterator[Part]:
    findings = Findings()
    records = build_records(book, calendar, findings)
    facts = _BucketFacts(
        findings=findings.found,
        money=book.reconcile(calendar),
        signs=book.signs(calendar),
        has_occurrences=bool("rep_delay" in records and records["rep_delay"].notna().any()),
        types=records.dtypes.astype(str).to_dict(),
    )
    yield (), "facts", pack(facts)
    sums = sum_records(records)
    yield from activity_parts(book, calendar, sums)
    if len(records):
        yield (), "sums", sums
        # They come last, since sending them takes the most memory.
        yield key, "records", records


def _reconciliation(data: Data, buckets: list[_BucketFacts], in_triangles: float) -> pd.DataFrame:
    """List the steps from the input's money to the triangles'. What is taken out is negative."""
    amounts = {
        INPUT_TOTAL: data.survey.money,
        dropped_line("missing_values"): data.survey.dropped_money,
    }
    for bucket in buckets:
        for line, amount in bucket.money.items():
            amounts[line] = amounts.get(line, 0.0) + amount
    lines = {INPUT_TOTAL: amounts.pop(INPUT_TOTAL)}
    lines |= {line: -amount for line, amount in amounts.items() if amount}
    unexplained = sum(lines.values()) - in_triangles
    lines |= {"Total in the triangles": in_triangles, "Unexplained": unexplained}
    return pd.DataFrame({"line": list(lines), "amount": np.round(list(lines.values()), 2) + 0.0})


def _unexplained_money(reconciliation: pd.DataFrame) -> list[Note]:
    total = reconciliation["amount"].iloc[0]
    unexplained = reconciliation["amount"].iloc[-1]
    # A cent of rounding, or what adding up doubles can lose.
    if abs(unexplained) <= max(0.011, 1e-11 * abs(total)):
        return []
    if abs(unexplained) > _MOST_UNEXPLAINED * abs(total):
        raise RuntimeError(
            f"The triangles differ from the input by {unexplained:,.2f}, and no check accounts for "
            "it. This is a fault in hirem-spark; please report it."
        )
    problem = f"The triangles differ from the input by {unexplained:,.2f}. See reconciliation."
    return [Note(problem, "warning", code="unexplained_money")]


def _findings(data: Data, calendar: Calendar, buckets: list[_BucketFacts]) -> Findings:
    findings = Findings([data.survey.findings, *(bucket.findings for bucket in buckets)])
    if data.spec.snapshots:
        unvalued = unvalued_ends(calendar, calendar.periods, data.valuations)
        findings.add(
            "missing_valuations", len(unvalued), examples=[str(to_date(day)) for day in unvalued]
        )
    return findings


def records_at(data: Data, calendar: Calendar, is_whole_book: bool = True) -> Records:
    """Develop every claim through the calendar's end, and check the book as a whole.

    Pass `is_whole_book=False` for a subset of claims, to skip the checks of a whole book.
    """
    refuse_too_short(data.spec.complete_from, calendar)
    engine = data.engine
    buckets = data.buckets(calendar)
    parts = engine.keep(data.over_buckets(buckets, partial(_build, calendar)))
    found = engine.collect(engine.select(parts, "sums", "facts"))
    if "sums" not in found:
        raise InputError(
            f"No claims are left at {calendar.label}. Check input.filter and input.checks."
        )
    if (segments := found["sums"]["segment"].nunique()) > MAX_SEGMENTS:
        raise InputError(
            f"segment_by gives {segments:,} segments; the limit is {MAX_SEGMENTS:,}. "
            "Use coarser columns."
        )
    sums = add_sums(found["sums"])
    buckets_facts = unpack_as(_BucketFacts, found["facts"])
    findings = _findings(data, calendar, buckets_facts)
    reconciliation = _reconciliation(data, buckets_facts, float(sums["paid"].sum()))
    # The gravest come first.
    signs = Signs.added([bucket.signs for bucket in buckets_facts])
    notes = _unexplained_money(reconciliation)
    if is_whole_book:
        notes += doubts(signs, data.spec, data.survey.returned_money)
        check_completeness(data, calendar, parts, segments, findings)
        notes += pause_after_the_oldest(sums, calendar)
    notes = on_the_reserve(notes) + findings.notes(data.spec.checks)
    notes += changes_of_segment(signs)
    triangles = to_triangles(sums, calendar)
    premium = None
    if data.survey.premium is not None and calendar.dated:
        years = AccidentYears(calendar, data.config.accident_year_end)
        premium = premium_by_origin(data.survey.premium, years, origins_reported(triangles))
        notes += premium_notes(data.survey.premium, years)
    records = Records(
        engine=engine,
        config=data.config,
        parts=engine.select(parts, "records"),
        buckets=buckets,
        calendar=calendar,
        types=buckets_facts[0].types,
        triangles=triangles,
        notes=notes,
        fingerprint=data.survey.fingerprint,
        occurrences_seen=any(bucket.has_occurrences for bucket in buckets_facts),
        checks={"data_checks": findings.table(data.spec.checks), "reconciliation": reconciliation},
        further_parts=findings.count("claim_parts"),
        payment_labels=data.survey.labelling.payment_labels,
        premium=premium,
    )
    if is_whole_book:
        refuse_stub_year(data, records)
        refuse_hindsight(records, range(sums["rep_period"].min(), sums["rep_period"].max() + 1))
    records.notes.extend(coverage_notes(records))
    return records
