"""Having the fitted methods project a book: gross, and net of each layer of a treaty."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from hirem_spark.config.judgement import Judgement
from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import CALENDAR_YEAR_END, Valuation
from hirem_spark.development.capping import layers_of
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import About, Note
from hirem_spark.judgement.before_fit import Basis, JudgedBook
from hirem_spark.methods.interface import ProjectionRequest, ReservingMethod
from hirem_spark.methods.registry import by_kind
from hirem_spark.methods.scope import Scope
from hirem_spark.tables import large_claims
from hirem_spark.tables.of_projections import Tables, tables_of
from hirem_spark.valuation.value import NetBasis, Projections, Valuer
from hirem_spark.workflows.idle import idle_in_projection
from hirem_spark.workflows.refusals import refuse_before_projection

# The tables that are made while projecting, and that no valuation changes.
NAMES = (*(name for kind in by_kind([]) for name in kind.own_projection_tables), large_claims.NAME)


def _on_unreported(request: ProjectionRequest) -> Iterator[Note]:
    found = request.occurrences
    if found is None:
        reason = "projection.ibnr is false"
        if request.scope.settings.ibnr:
            reason = "The input has no occurrence dates"
        consequence = "the reserve is RBNS only: it has nothing for claims not yet reported"
        yield Note(f"{reason}, so {consequence}.", "warning", about=About.RESERVE, code="no_ibnr")
        return
    yield from found.notes
    for segment, covariate in found.by.items():
        counted = f"per {covariate}" if covariate else "together"
        said = f"Unreported claims are counted {counted}."
        yield Note(said, segment=segment, code="unreported_counted_by")


def _on_accident_years(records: Records, scope: Scope) -> Iterator[Note]:
    years = records.accident_years
    # An earlier release stored claims without an `accident_year_end`.
    is_counted_back = records.calendar.dated and not years.year_end
    if is_counted_back and (year_end := f"{years.end(0):%m-%d}") != CALENDAR_YEAR_END:
        said = (
            f"The stored records have accident years that end on {year_end}. Premium, terms by "
            "year and judgement follow them. For calendar years, run `records` again."
        )
        yield Note(said, "warning", about=About.RESERVE, code="stored_year_end")
    if scope.is_whole and not records.has_occurrences:
        said = "Without occurrence dates, a claim's accident year is that of its report."
        yield Note(said, "finding", code="accident_year_of_report")


def project_book(
    book: JudgedBook,
    methods: Sequence[ReservingMethod],
    scope: Scope,
    treaty: Reinsurance | None,
    reruns: Mapping[str, Callable[[], Basis | None]] | None = None,
) -> tuple[Projections, dict[str, Table]]:
    """Return all that valuing needs, and the methods' own tables. `reruns` are by their keys."""
    records = book.given
    refuse_before_projection(records, methods, scope, treaty)
    request = book.request(scope)
    layers = layers_of(treaty)
    reruns = reruns or {}
    jobs: list[Callable[[], Any]] = [partial(book.project, methods, request)]
    # A claim's own net reserve is needed only to set another in its place.
    net_scope = replace(scope, with_claims=scope.is_whole)
    jobs += [partial(book.project_net, layer, methods, net_scope) for layer in layers]
    jobs += reruns.values()
    (gross, projected), *others = records.engine.side_by_side(jobs)
    net = [NetBasis(layer, basis) for layer, basis in zip(layers, others, strict=False)]
    rerun = dict(zip(reruns, others[len(layers) :], strict=True))
    notes = []
    if records.has_claims:
        notes = [*_on_unreported(request), *_on_accident_years(records, scope)]
    projections = Projections(gross, net, rerun, [*notes, *projected.notes])
    return projections, projected.tables


def unjudged_tables(
    book: JudgedBook, methods: Sequence[ReservingMethod], scope: Scope, valuation: Valuation
) -> Tables:
    """Project and value in one go a book that has no judgement."""
    records = book.given
    projections, own = project_book(book, methods, scope, valuation.reinsurance)
    tables, notes = tables_of(Valuer(projections, Judgement(), valuation, scope), records.engine)
    idle = idle_in_projection(records, methods, scope, valuation)
    return Tables(tables | own, [*projections.notes, *idle, *notes])
