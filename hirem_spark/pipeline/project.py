"""Step 4: have every method project the book, and make the tables of their projections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.config.schema import CALENDAR_YEAR_END, ProjectionSettings
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.engines.base import Parts, Table, arrow_schema
from hirem_spark.errors import About, Note
from hirem_spark.frames import empty_frame
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.methods.registry import by_kind
from hirem_spark.pipeline import exhibits
from hirem_spark.pipeline.idle import idle_in_projection
from hirem_spark.pipeline.projector import Projector
from hirem_spark.pipeline.refusals import refuse_before_projection
from hirem_spark.results.scope import Scope
from hirem_spark.results.selection import Selector
from hirem_spark.results.tables import TABLES, in_order, to_tables

# A reserve this many times all that has been paid is more likely a fault than a young book.
_IMPLAUSIBLE_TIMES_PAID = 20
_CLAIM_RESERVES = {
    "segment": "category",
    "model": "category",
    "claim_id": "category",
    "estimate": "float64",
    "open": "int8",
    "rep_period": "int16",
    "outstanding": "float64",
}


@dataclass(frozen=True)
class ProjectionResults:
    """The tables of a projection, and its notes."""

    tables: dict[str, Table]
    notes: list[Note]
    # Where a judgement selects.
    selector: Selector | None = None


def projection_table_names() -> list[str]:
    """Every table that a projection may have."""
    own = [name for kind in by_kind([]) for name in kind.own_projection_tables]
    return [*TABLES, *exhibits.NAMES, "claim_reserves", *own]


def whole_scope(records: Records, settings: ProjectionSettings) -> Scope:
    """Every future period, in every detail."""
    return Scope(
        records.calendar,
        records.max_development,
        settings,
        valuation=records.config.valuation,
        accident_year_end=records.config.accident_year_end,
    )


def _claim_reserve_rows(calendar: Calendar, claims: pd.DataFrame) -> pd.DataFrame:
    rows = calendar.with_end_dates(claims[list(_CLAIM_RESERVES)])
    # It comes after the columns that programs may know by their places.
    return rows[[*rows.columns.drop("outstanding"), "outstanding"]]


def _claim_reserves(records: Records, parts: Parts | None) -> Table:
    engine = records.engine
    finish = partial(_claim_reserve_rows, records.calendar)
    template = empty_frame(_CLAIM_RESERVES)
    all_parts = engine.send([]) if parts is None else parts
    return engine.table(all_parts, arrow_schema(finish(template)), finish)


def _implausible(reserve: pd.DataFrame, records: Records) -> Iterator[Note]:
    for row in reserve[reserve["quantity"] == records.quantity].itertuples():
        if row.segment not in records.triangles:
            continue
        paid = np.nansum(np.abs(records.triangles[row.segment]["paid"]))
        if paid and abs(row.estimate) > _IMPLAUSIBLE_TIMES_PAID * paid:
            times = abs(row.estimate) / paid
            message = f"The reserve is {times:,.0f} times all that has been paid. Check it."
            yield Note(
                message,
                "warning",
                row.segment,
                row.model,
                amount=row.estimate,
                code="reserve_far_above_paid",
            )


def _unreported_notes(found: Occurrences | None, scope: Scope) -> Iterator[Note]:
    if found is None:
        reason = "projection.ibnr is false"
        if scope.settings.ibnr:
            reason = "The input has no occurrence dates"
        consequence = "the reserve is RBNS only: it has nothing for claims not yet reported"
        yield Note(f"{reason}, so {consequence}.", "warning", about=About.RESERVE, code="no_ibnr")
        return
    yield from found.notes
    for segment, covariate in found.by.items():
        counted = f"per {covariate}" if covariate else "together"
        said = f"Unreported claims are counted {counted}."
        yield Note(said, segment=segment, code="unreported_counted_by")


def _on_stored_years(records: Records) -> Iterator[Note]:
    """For claims that an earlier release stored without an `accident_year_end`."""
    years = records.accident_years
    if not records.calendar.dated or years.year_end:
        return
    year_end = f"{years.end(0):%m-%d}"
    if year_end != CALENDAR_YEAR_END:
        said = (
            f"The stored records have accident years that end on {year_end}. Premium, terms by "
            "year and judgement follow them. For calendar years, run `records` again."
        )
        yield Note(said, "warning", about=About.RESERVE, code="stored_year_end")


def project(
    book: Records | JudgedBook, methods: Sequence[ReservingMethod], scope: Scope
) -> ProjectionResults:
    """Project the fitted methods. Unless the scope is detailed, only `reserve` is complete."""
    book = book if isinstance(book, JudgedBook) else JudgedBook(book)
    records = book.given
    refuse_before_projection(book, methods, scope)

    projector = Projector(book, methods, scope)
    done = projector.run()
    models = [*[SELECTED] * bool(book.judgement.select), *(method.name for method in methods)]
    segments = in_order(done.segments, models)

    tables: dict[str, Table] = dict(to_tables(segments, scope.accident_years))
    if projector.exhibits:
        tables |= projector.exhibits.tables(book, segments, projector.correlation)
    if scope.is_detailed:
        tables["claim_reserves"] = _claim_reserves(records, done.claim_reserves)
    tables |= done.own_tables

    notes = list(_implausible(tables["reserve"], records))
    if records.has_claims:
        notes += _unreported_notes(projector.occurrences, scope)
        notes += _on_stored_years(records)
    if records.has_claims and projector.exhibits and not records.has_occurrences:
        said = "Without occurrence dates, a claim's accident year is that of its report."
        notes.append(Note(said, "finding", code="accident_year_of_report"))
    notes += idle_in_projection(records, methods, scope)
    notes += done.notes
    notes += [note for rows in done.segments for note in rows.notes]
    return ProjectionResults(tables, notes, projector.selector)
