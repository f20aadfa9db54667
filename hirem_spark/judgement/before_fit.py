"""A book under the entries that change what is fitted, and the methods' projection of it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import pandas as pd

from hirem_spark.config.judgement import Judgement, entry_for
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import ExcessOfLoss, net_book
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError
from hirem_spark.judgement.exclusions import Excluded, with_exclusions
from hirem_spark.judgement.large_claims import (
    Excess,
    LargeClaimSums,
    capped,
    excess_of,
    large_claim_sums,
)
from hirem_spark.judgement.prices import Prices
from hirem_spark.judgement.restating import restated
from hirem_spark.methods.claim_reserves import ClaimRows, claim_rows
from hirem_spark.methods.fitting import project_methods
from hirem_spark.methods.interface import (
    Projected,
    ProjectionRequest,
    ReservingMethod,
    stored_among,
)
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook


@dataclass(frozen=True)
class Basis:
    """One book as it was projected: gross, or net of a layer. Valuing it takes no fit."""

    methods: list[ReservingMethod]
    projected: ProjectedBook
    # By segment, for those that have an index or a threshold.
    prices: dict[str, Prices]
    excess: dict[str, list[Excess]]
    # Where a method gives each claim a reserve: the drivers' sums by cohort, and the rows by claim.
    claim_sums: pd.DataFrame | None = None
    claims: ClaimRows | None = None

    @property
    def calendar(self) -> Calendar:
        return self.projected.book.calendar

    def with_methods(self, wanted: Sequence[ReservingMethod]) -> "Basis":
        """Develop these methods. Each that takes a fit gives way to the fitted one of its name."""
        fitted = {method.name: method for method in stored_among(self.methods)}
        return replace(self, methods=[fitted.get(method.name, method) for method in wanted])


@dataclass(frozen=True)
class JudgedBook:
    """Without any entry, every form of it is the book as it was given."""

    given: Records
    judgement: Judgement = field(default_factory=Judgement)
    # The date or period of the prices that a stored model was fitted at. By default, today.
    prices_at: str | int | None = None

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
        """Of the segments that have an index."""
        prices = {}
        for segment in self.restatement.indexed:
            entry = entry_for(self.judgement.inflation_index, segment)
            assert entry is not None and self.restatement.prices_at is not None
            prices[segment] = Prices.of(entry, self.given.calendar, self.restatement.prices_at)
        return prices

    @cached_property
    def excluded(self) -> Excluded:
        """The restated book with its exclusions, before it is capped."""
        return with_exclusions(restated(self.given, self.prices), self.judgement.exclude)

    @cached_property
    def to_fit(self) -> Records:
        book = capped(self.excluded.records, self.restatement.thresholds)
        return replace(book, restatement=self.restatement) if self.restatement else book

    @cached_property
    def large_claims(self) -> dict[str, LargeClaimSums]:
        """Of the segments that have a threshold."""
        return large_claim_sums(self.excluded.records, self.restatement.thresholds)

    def net_of(self, layer: ExcessOfLoss) -> "JudgedBook":
        """The same judgement on the claims as the insurer bears them."""
        return replace(self, given=net_book(self.given, layer))

    def refuse_other_amounts(self, methods: Sequence[ReservingMethod]) -> None:
        """A model of capped or restated amounts would be too low on any others."""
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
        return ProjectionRequest.for_records(self.to_fit, scope)

    def project(
        self, methods: Sequence[ReservingMethod], request: ProjectionRequest
    ) -> tuple[Basis, Projected]:
        """Have the fitted methods project the book. Their own tables and notes come with it."""
        self.refuse_other_amounts(methods)
        done = project_methods(methods, request)
        whole = self.excluded.records
        excess = {
            segment: excess_of(
                whole.book.run_offs_by_report[segment], request.segment(segment), sums
            )
            for segment, sums in self.large_claims.items()
        }
        basis = Basis(list(methods), request.projected_book(done), self.prices, excess)
        if done.claim_reserves:
            claims, sums = claim_rows(self.given, whole, self.to_fit, done.distinct_claim_reserves)
            basis = replace(basis, claim_sums=sums, claims=claims)
        return basis, done
