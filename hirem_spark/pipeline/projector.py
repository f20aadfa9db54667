"""From fitted methods to their rows: projections, then judgement, treaty and correlation."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hirem_spark.development.unreported.occurrences import occurrences
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import (
    FitOptions,
    Peer,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    leading,
)
from hirem_spark.methods.registry import by_kind
from hirem_spark.pipeline.adjusting import Adjuster
from hirem_spark.pipeline.exhibits import Exhibits
from hirem_spark.pipeline.net import Treaty
from hirem_spark.pipeline.net_factors import with_net_factors
from hirem_spark.results.correlation import Correlated, correlation_matrix
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import OUTSTANDING, Projection
from hirem_spark.results.rows import no_rows, rows_of
from hirem_spark.results.scope import Scope
from hirem_spark.results.selection import Selector
from hirem_spark.results.whole_book import combined_anew
from hirem_spark.valuation.treaty import Layer


def _project_each_kind(methods: Sequence[ReservingMethod], request: ProjectionRequest) -> Projected:
    """A blend needs its members in detail, and takes those that the job has from the job."""
    if any(method.members for method in methods):
        request = replace(request, scope=request.scope.in_detail(), keeps_projections=True)
    together = Projected()
    for kind, of_kind in by_kind(methods).items():
        projected = kind.project_all(of_kind, request)
        together.add(projected, request.records.engine)
        peers = [Peer(method, projected) for method in of_kind]
        request = replace(request, peers=[*request.peers, *peers])
    return together


def _by_model(projections: Sequence[Projection]) -> dict[str, dict[str, Projection]]:
    by_model: dict[str, dict[str, Projection]] = {}
    for one in projections:
        by_model.setdefault(one.model, {})[one.segment] = one
    return by_model


class Projector:
    """Projections stay in their tasks, unless something has to be done to them together."""

    def __init__(self, book: JudgedBook, methods: Sequence[ReservingMethod], scope: Scope) -> None:
        self.book = book
        self.methods = methods
        self.scope = scope
        self.correlation = None
        if scope.valuation:
            self.correlation = correlation_matrix(scope.valuation, list(book.given.triangles))
        self.occurrences = occurrences(book.to_project) if scope.settings.ibnr else None
        self.exhibits = Exhibits.of(book.given, self.occurrences, scope) if scope.is_whole else None
        self.selector: Selector | None = None

    def _gross(self, scope: Scope) -> Projected:
        """With the projections on the driver, as the judgement leaves them."""
        request = ProjectionRequest(
            self.book.to_project, scope, self.occurrences, no_rows, keeps_projections=True
        )
        done = _project_each_kind(self.methods, request)
        adjuster = Adjuster(self.book, self.scope, self.occurrences)
        adjusted = adjuster.adjust(done.projections, done.claim_reserves)
        projections = adjusted.projections
        if self.exhibits:
            projections = self.exhibits.with_one_year(projections, done.projections)
        return replace(done, projections=projections, claim_reserves=adjusted.claim_reserves)

    def _on_net_book(self, layer: Layer, methods: Sequence[ReservingMethod]) -> list[Projection]:
        """Nothing if the layer takes all."""
        book = self.book.net_of(layer, partial(with_net_factors, self.book.to_project))
        if not any(np.nansum(np.abs(one["paid"])) for one in book.given.triangles.values()):
            return []
        settings = self.scope.settings.model_copy(update={"claim_paths": 0})
        options = FitOptions(explain=False, uncertainty=settings.parameter_uncertainty)
        refitted: list[ReservingMethod] = []
        for method in sorted(methods, key=lambda one: bool(one.members)):
            refitted.append(method.refitted(book.to_fit, replace(options, peers=refitted)))

        projector = Projector(book, refitted, replace(self.scope, settings=settings))
        projector.exhibits = None
        return projector._gross(projector.scope).projections

    def _net(self, treaty: Treaty) -> Projected:
        done = self._gross(treaty.scope_of_gross())
        projections = treaty.applied_to(done.projections, self._on_net_book)
        notes = [*treaty.notes(self.book.prices.values()), *done.notes]
        return replace(done, projections=projections, notes=notes)

    def _selected(self, projections: Sequence[Projection]) -> list[Projection]:
        entries = self.book.judgement.select
        if not entries or self.exhibits is None:
            return []
        lead = leading(self.methods).name
        self.selector = Selector(_by_model(projections), lead, self.exhibits.splits, self.scope)
        return self.selector.select(entries)

    def _correlated(self, projections: Sequence[Projection]) -> list[Projection]:
        if self.correlation is None:
            return list(projections)
        done = []
        for own in _by_model(projections).values():
            figures = {
                segment: own[segment].quantities[OUTSTANDING].total
                for segment in self.book.given.triangles
            }
            add = Correlated.of(figures, self.correlation, self.scope.settings.seed)
            done += combined_anew(own, add)
        return done

    def run(self) -> Projected:
        book = self.book
        scope = self.scope
        summarise = self.exhibits.rows_of if self.exhibits else partial(rows_of, scope)
        if terms := scope.treaty:
            done = self._net(Treaty(terms, book.given, scope, self.occurrences, self.methods))
        elif book.changes_projections or book.judgement.select or self.correlation is not None:
            done = self._gross(scope)
        else:
            request = ProjectionRequest(book.to_project, scope, self.occurrences, summarise)
            return _project_each_kind(self.methods, request)

        projections = [with_outstanding(one, scope) for one in done.projections]
        projections = self._correlated([*projections, *self._selected(projections)])
        return replace(done, segments=[summarise(one) for one in projections])
