"""Step 4: have every method project the book, and make the tables of their projections."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table, arrow_schema
from hirem_spark.errors import InputError, Note
from hirem_spark.frames import empty_frame
from hirem_spark.methods.interface import (
    Peer,
    Projected,
    ProjectionRequest,
    ReservingMethod,
)
from hirem_spark.methods.registry import by_kind
from hirem_spark.pipeline.fit import refuse_unmet_needs
from hirem_spark.pipeline.idle import idle_in_projection
from hirem_spark.pipeline.net import Treaty
from hirem_spark.results.projection import Projection
from hirem_spark.results.rows import no_rows, rows_of
from hirem_spark.results.scope import Scope
from hirem_spark.results.tables import TABLES, to_tables
from hirem_spark.unreported.occurrences import Occurrences, occurrences

# Paths times periods. A series of that many doubles takes 40 MB, and a segment has a dozen.
MAX_PATH_PERIODS = 5_000_000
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


def projection_table_names() -> list[str]:
    """Every table that a projection may have."""
    own = [name for kind in by_kind([]) for name in kind.own_projection_tables]
    return [*TABLES, "claim_reserves", *own]


def whole_scope(records: Records, settings: ProjectionSettings) -> Scope:
    """Every future period, in every detail."""
    return Scope(
        records.calendar,
        records.max_development,
        settings,
        valuation=records.config.valuation,
        accident_year_end=records.config.accident_year_end,
    )


def _refuse_too_many_paths(scope: Scope) -> None:
    periods = max(scope.calendar.periods, scope.max_development)
    most = MAX_PATH_PERIODS // periods
    if scope.settings.paths > most:
        raise InputError(
            f"With {periods} periods, projection.paths can be at most {most:,}. Lower it."
        )


def _claim_reserve_rows(calendar: Calendar, claims: pd.DataFrame) -> pd.DataFrame:
    rows = calendar.with_end_dates(claims[list(_CLAIM_RESERVES)])
    # It comes after the columns that programs may know by their places.
    return rows[[*rows.columns.drop("outstanding"), "outstanding"]]


def _claim_reserves(records: Records, projected: Sequence[Projected]) -> Table:
    engine = records.engine
    parts = [one.claim_reserves for one in projected if one.claim_reserves is not None]
    finish = partial(_claim_reserve_rows, records.calendar)
    template = empty_frame(_CLAIM_RESERVES)
    all_parts = engine.union(parts) if parts else engine.send([])
    return engine.table(all_parts, arrow_schema(finish(template)), finish)


def _implausible(reserve: pd.DataFrame, records: Records) -> Iterator[Note]:
    for row in reserve[reserve["quantity"] == records.quantity].itertuples():
        if row.segment not in records.triangles:
            continue
        paid = np.nansum(np.abs(records.triangles[row.segment]["paid"]))
        if paid and abs(row.estimate) > _IMPLAUSIBLE_TIMES_PAID * paid:
            times = abs(row.estimate) / paid
            message = f"The reserve is {times:,.0f} times all that has been paid. Check it."
            yield Note(message, "warning", row.segment, row.model)


def _unreported_notes(found: Occurrences | None, scope: Scope) -> Iterator[Note]:
    if found is None:
        reason = "projection.ibnr is false"
        if scope.settings.ibnr:
            reason = "The input has no occurrence dates"
        consequence = "the reserve is RBNS only: it has nothing for claims not yet reported"
        yield Note(f"{reason}, so {consequence}.", "warning")
        return
    yield from found.notes
    for segment, covariate in found.by.items():
        counted = f"per {covariate}" if covariate else "together"
        yield Note(f"Unreported claims are counted {counted}.", segment=segment)


def _project_each_kind(
    methods: Sequence[ReservingMethod], request: ProjectionRequest
) -> list[Projected]:
    """A blend needs its members in detail, and takes those that the job has from the job."""
    if any(method.members for method in methods):
        request = replace(request, scope=request.scope.in_detail(), keeps_projections=True)
    projected = []
    for kind, of_kind in by_kind(methods).items():
        projected.append(kind.project_all(of_kind, request))
        peers = [Peer(method, projected[-1]) for method in of_kind]
        request = replace(request, peers=[*request.peers, *peers])
    return projected


def _occurrences(records: Records, scope: Scope) -> Occurrences | None:
    return occurrences(records) if scope.settings.ibnr else None


def _projections(
    records: Records, methods: Sequence[ReservingMethod], scope: Scope
) -> list[Projection]:
    found = _occurrences(records, scope)
    request = ProjectionRequest(records, scope, found, no_rows, keeps_projections=True)
    return [one for kind in _project_each_kind(methods, request) for one in kind.projections]


def project(
    records: Records, methods: Sequence[ReservingMethod], scope: Scope
) -> ProjectionResults:
    """Project the fitted methods. Unless the scope is detailed, only `reserve` is complete."""
    refuse_unmet_needs(records, methods)
    _refuse_too_many_paths(scope)
    found = _occurrences(records, scope)
    notes: list[Note] = []
    if scope.valuation and scope.valuation.reinsurance:
        treaty = Treaty(scope.valuation.reinsurance, records, scope, found, methods)
        of_gross = treaty.scope_of_gross()
        request = ProjectionRequest(records, of_gross, found, no_rows, keeps_projections=True)
        projected = _project_each_kind(methods, request)
        gross = [one for kind in projected for one in kind.projections]
        segments = [rows_of(scope, one) for one in treaty.applied_to(gross, _projections)]
        notes += treaty.notes()
    else:
        request = ProjectionRequest(records, scope, found, summarise=partial(rows_of, scope))
        projected = _project_each_kind(methods, request)
        segments = [rows for one in projected for rows in one.segments]

    tables = to_tables(segments, [method.name for method in methods], scope.accident_years)
    if scope.is_detailed:
        tables["claim_reserves"] = _claim_reserves(records, projected)
    for one in projected:
        tables |= one.own_tables

    notes += list(_implausible(tables["reserve"], records))
    if records.has_claims:
        notes += _unreported_notes(found, scope)
    notes += idle_in_projection(records, methods, scope)
    notes += [note for one in projected for note in one.notes]
    notes += [note for rows in segments for note in rows.notes]
    return ProjectionResults(tables, notes)
