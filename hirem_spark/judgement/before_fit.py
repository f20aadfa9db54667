"""Applying the judgement that changes the data, and then fitting and projecting the methods."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import Judgement, entry_for
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import ExcessOfLoss, net_book, price_elasticities
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError
from hirem_spark.judgement.capped_books import CappedBooks, Method
from hirem_spark.judgement.exclusions import Excluded, with_exclusions
from hirem_spark.judgement.prices import Prices
from hirem_spark.judgement.restating import restated
from hirem_spark.methods.claim_reserves import ClaimRows, claim_rows
from hirem_spark.methods.fitting import fit_methods, joint_tables, project_methods, refit_methods
from hirem_spark.methods.interface import (
    FitOptions,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    stored_among,
)
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook


@dataclass(frozen=True)
class Basis:
    """The projections of one version of the book: gross, or net of an excess of loss."""

    methods: list[ReservingMethod]
    # The book before any judgement.
    given: Book
    # The first is capped only as the judgement says, and serves every method that is not in
    # `book_of`. The others are capped for the methods that are.
    books: list[ProjectedBook]
    book_of: dict[str, int]
    # By segment, for those that have an index.
    prices: dict[str, Prices]
    # By segment, for a net book under inflation: how much of a rise in prices reaches it.
    elasticities: dict[str, float]
    # Where a method gives each claim a reserve: the drivers' sums by cohort, and the rows by claim.
    claim_sums: pd.DataFrame | None = None
    claims: ClaimRows | None = None

    @property
    def projected(self) -> ProjectedBook:
        return self.books[0]

    @property
    def calendar(self) -> Calendar:
        return self.projected.book.calendar

    def place_of(self, method: ReservingMethod) -> int:
        """Say which of the `books` a method develops."""
        return self.book_of.get(method.name, 0)

    def with_methods(self, wanted: Sequence[ReservingMethod]) -> "Basis":
        """Return a copy with these methods, using the stored fit of each that has one."""
        fitted = {method.name: method for method in stored_among(self.methods)}
        return replace(self, methods=[fitted.get(method.name, method) for method in wanted])


@dataclass(frozen=True)
class JudgedBook:
    """A book under the judgement that changes its data: an index, exclusions and caps.

    Without such an entry, every form of it is the book as it was given.
    """

    given: Records
    judgement: Judgement = field(default_factory=Judgement)
    # The date or period of the prices that a stored model was fitted at. By default, today.
    prices_at: str | int | None = None
    # For a net book: the most that a claim can cost, and how much of a rise in prices reaches it.
    most: float = float("inf")
    elasticities: dict[str, float] = field(default_factory=dict)

    @cached_property
    def restatement(self) -> Restatement:
        thresholds = {}
        indexed = []
        for segment in self.given.triangles:
            if large := entry_for(self.judgement.large_claims, segment):
                thresholds[segment] = large.threshold
            if entry_for(self.judgement.inflation_index, segment):
                indexed.append(segment)
        today = self.given.calendar.to_json()["evaluation"]
        return Restatement(thresholds, indexed, (self.prices_at or today) if indexed else None)

    @cached_property
    def prices(self) -> dict[str, Prices]:
        """Give the price index of each segment that has one."""
        prices = {}
        for segment in self.restatement.indexed:
            entry = entry_for(self.judgement.inflation_index, segment)
            assert entry is not None and self.restatement.prices_at is not None
            index = Prices.of(entry, self.given.calendar, self.restatement.prices_at)
            prices[segment] = index.to_power(self.elasticities.get(segment, 1.0))
        return prices

    @cached_property
    def excluded(self) -> Excluded:
        """Restate the book by its index, and mark its exclusions. It is not yet capped."""
        return with_exclusions(restated(self.given, self.prices), self.judgement.exclude)

    @cached_property
    def capped(self) -> CappedBooks:
        return CappedBooks(self.excluded.records, self.restatement, self.most)

    def fit(self, methods: Sequence[Method], options: FitOptions | None = None) -> list[Method]:
        """Fit each method on the book as capped for it. A blend's weights ignore the judgement."""
        fitted: dict[str, Method] = {}
        for records, group in self.capped.to_fit(methods):
            own = options or FitOptions()
            blends = [method for method in group if method.members]
            if self.judgement.of_fits and blends:
                unjudged = JudgedBook(self.given).capped
                own = replace(own, unjudged=unjudged.records(unjudged.loads_to_fit(blends[0])))
            fitted |= {method.name: method for method in fit_methods(records, group, own)}
        return [fitted[method.name] for method in methods]

    def refit(
        self, methods: Sequence[ReservingMethod], options: FitOptions
    ) -> list[ReservingMethod]:
        """Fit methods again that were fitted on another form of the book."""
        fitted: dict[str, ReservingMethod] = {}
        for records, group in self.capped.to_fit(methods):
            fitted |= {method.name: method for method in refit_methods(records, group, options)}
        return [fitted[method.name] for method in methods]

    def net_of(self, layer: ExcessOfLoss) -> "JudgedBook":
        """Apply the same judgement to the claims net of an excess of loss."""
        is_inflated = self.prices or self.given.config.projection.future_inflation is not None
        return replace(
            self,
            given=net_book(self.given, layer),
            most=layer.retention if layer.limit is None else float("inf"),
            elasticities=price_elasticities(self.given, layer) if is_inflated else {},
        )

    def refuse_other_amounts(self, methods: Sequence[ReservingMethod]) -> None:
        """Stop if a model was fitted under another cap or index, which would make it too low."""
        now = self.restatement
        for method in stored_among(methods):
            then = method.fitted_on.restatement
            for segment in self.given.triangles:
                threshold = then.thresholds.get(segment)
                prices_then = then.prices_at if segment in then.indexed else None
                if threshold != now.thresholds.get(segment):
                    how = f"claims capped at {threshold:,.0f}" if threshold else "whole claims"
                    key = "large_claims"
                elif prices_then != (now.prices_at if segment in now.indexed else None):
                    how = (
                        f"the prices of {then.prices_at}"
                        if then.indexed
                        else "amounts as they were"
                    )
                    key = "inflation_index"
                else:
                    continue
                raise InputError(
                    f"Model '{method.name}' was fitted on {how}. Apply it with the job `project` "
                    f"and the judgement.{key} of its fit, or fit it again."
                )

    def request(self, scope: Scope) -> ProjectionRequest:
        return ProjectionRequest.for_records(self.capped.records(self.capped.judged_loads), scope)

    def project(
        self, methods: Sequence[ReservingMethod], request: ProjectionRequest
    ) -> tuple[Basis, Projected]:
        """Have the fitted methods project the book. Their own tables and notes come with it."""
        self.refuse_other_amounts(methods)
        done = Projected()
        passes = []
        book_of: dict[str, int] = {}
        for place, (records, group) in enumerate(self.capped.to_project(methods)):
            own_request = request.on_amounts_of(records)
            own = project_methods(group, own_request)
            done.add(own)
            passes.append((own_request, own))
            book_of |= {method.name: place for method in group if place}
        done.tables |= joint_tables(methods, request)

        books = []
        for own_request, own in passes:
            loads = own_request.records.loads
            held = self.capped.capping(loads).held
            books.append(replace(own_request.projected_book(own, done), loads=loads, held=held))
        basis = Basis(
            list(methods), self.given.book, books, book_of, self.prices, self.elasticities
        )
        if done.claim_reserves:
            capping = self.capped.widest_capping(methods)
            claims, sums = claim_rows(
                self.given, capping.whole, capping.caps, done.distinct_claim_reserves
            )
            basis = replace(basis, claim_sums=sums, claims=claims)
        return basis, done

    def project_net(
        self, layer: ExcessOfLoss, methods: Sequence[ReservingMethod], scope: Scope
    ) -> Basis | None:
        """Refit and project on the claims net of a layer. Return None if nothing is retained."""
        book = self.net_of(layer)
        if not any(np.nansum(np.abs(arrays["paid"])) for arrays in book.given.triangles.values()):
            return None
        settings = scope.settings.model_copy(update={"claim_paths": 0})
        options = FitOptions(explain=False, uncertainty=settings.parameter_uncertainty)
        try:
            refitted = book.refit(methods, options)
            basis, _ = book.project(refitted, book.request(replace(scope, settings=settings)))
        except InputError as error:
            raise InputError(
                f"On the claims net of a retention of {layer.retention:,.0f}: {error}"
            ) from None
        return basis
