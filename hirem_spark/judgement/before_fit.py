"""A book under the entries that change what is fitted, and the methods' projection of it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeVar

import pandas as pd

from hirem_spark.config.judgement import Judgement, entry_for
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import Cap, ExcessOfLoss, net_book, price_elasticities
from hirem_spark.development.choices import Restatement
from hirem_spark.development.portfolio import Records
from hirem_spark.development.severity import Load
from hirem_spark.errors import InputError
from hirem_spark.judgement.exclusions import Excluded, with_exclusions
from hirem_spark.judgement.large_claims import Capping
from hirem_spark.judgement.prices import Prices
from hirem_spark.judgement.restating import restated
from hirem_spark.methods.claim_reserves import ClaimRows, claim_rows
from hirem_spark.methods.fitting import fit_methods, joint_tables, project_methods, refit_methods
from hirem_spark.methods.interface import (
    FitOptions,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    StoredMethod,
    stored_among,
)
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import ProjectedBook

Method = TypeVar("Method", bound=ReservingMethod)


@dataclass(frozen=True)
class Basis:
    """One book as it was projected: gross, or net of a layer. Valuing it takes no fit."""

    methods: list[ReservingMethod]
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
    # For a net book: the most that a claim can cost, and how much of a rise in prices reaches it.
    most: float = float("inf")
    elasticities: dict[str, float] = field(default_factory=dict)
    _cappings: list[Capping] = field(default_factory=list, init=False)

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
            index = Prices.of(entry, self.given.calendar, self.restatement.prices_at)
            prices[segment] = index.to_power(self.elasticities.get(segment, 1.0))
        return prices

    @cached_property
    def excluded(self) -> Excluded:
        """The restated book with its exclusions, before it is capped."""
        return with_exclusions(restated(self.given, self.prices), self.judgement.exclude)

    def _capping(self, caps: dict[str, Cap]) -> Capping:
        whole = self.excluded.records
        severities = whole.book.severities
        reached = {
            segment: cap
            for segment, cap in caps.items()
            if segment in severities
            and (not cap.is_by_period or severities[segment].peak > cap.threshold)
        }
        if all(known.caps != reached for known in self._cappings):
            self._cappings.append(Capping.at(whole, reached))
        return next(known for known in self._cappings if known.caps == reached)

    def _loads_at(self, caps: dict[str, Cap]) -> dict[str, Load]:
        capping = self._capping(caps)
        return {segment: capping.load(segment, cap, self.most) for segment, cap in caps.items()}

    @property
    def _judged_caps(self) -> dict[str, Cap]:
        thresholds = self.restatement.thresholds
        return {segment: Cap(thresholds[segment], is_by_period=False) for segment in thresholds}

    @cached_property
    def _judged_loads(self) -> dict[str, Load]:
        return self._loads_at(self._judged_caps)

    @cached_property
    def _default_loads(self) -> dict[str, Load]:
        """The judgement's threshold takes the place of a segment's default."""
        defaults = {
            segment: Cap(severity.threshold, is_by_period=True)
            for segment, severity in self.excluded.records.book.severities.items()
            if severity.threshold
        }
        return self._loads_at(defaults | self._judged_caps)

    def _loads_to_fit(self, method: ReservingMethod) -> dict[str, Load]:
        return self._default_loads if method.caps_claims else self._judged_loads

    def _loads_to_project(self, method: ReservingMethod) -> dict[str, Load]:
        """A fitted model keeps its own, so a claim's reserve does not depend on its company."""
        stored = method.fitted_on.loads if isinstance(method, StoredMethod) else {}
        return stored or self._judged_loads

    def _capping_for(self, loads: dict[str, Load]) -> Capping:
        return self._capping(
            {segment: Cap(load.threshold, load.is_by_period) for segment, load in loads.items()}
        )

    def capping_of(self, fitted: Sequence[ReservingMethod]) -> Capping:
        """Say how the claims are capped for the fitted method that caps the most segments."""
        cappings = [self._capping_for(self._loads_to_project(method)) for method in fitted]
        return max(cappings, key=lambda capping: len(capping.caps))

    @property
    def as_judged(self) -> Capping:
        """The claims as the judgement alone caps them."""
        return self._capping(self._judged_caps)

    def _to_fit(self, loads: dict[str, Load]) -> Records:
        return self._capping_for(loads).capped.labelled(self.restatement, loads)

    def fit(self, methods: Sequence[Method], options: FitOptions | None = None) -> list[Method]:
        """Fit each method on its form of the book. A blend is weighed without the judgement."""
        fitted: dict[str, Method] = {}
        for loads, group in _grouped(methods, self._loads_to_fit):
            own = options or FitOptions()
            if self.judgement.of_fits and any(method.members for method in group):
                unjudged = JudgedBook(self.given)
                own = replace(own, unjudged=unjudged._to_fit(unjudged._default_loads))
            fitted |= {
                method.name: method for method in fit_methods(self._to_fit(loads), group, own)
            }
        return [fitted[method.name] for method in methods]

    def refit(
        self, methods: Sequence[ReservingMethod], options: FitOptions
    ) -> list[ReservingMethod]:
        """Fit methods again that were fitted on another form of the book."""
        fitted: dict[str, ReservingMethod] = {}
        for loads, group in _grouped(methods, self._loads_to_fit):
            refitted = refit_methods(self._to_fit(loads), group, options)
            fitted |= {method.name: method for method in refitted}
        return [fitted[method.name] for method in methods]

    def net_of(self, layer: ExcessOfLoss) -> "JudgedBook":
        """The same judgement on the claims as the insurer bears them."""
        is_inflated = self.prices or self.given.config.projection.future_inflation is not None
        return replace(
            self,
            given=net_book(self.given, layer),
            most=layer.retention if layer.limit is None else float("inf"),
            elasticities=price_elasticities(self.given, layer) if is_inflated else {},
        )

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
        return ProjectionRequest.for_records(self._to_fit(self._judged_loads), scope)

    def project(
        self, methods: Sequence[ReservingMethod], request: ProjectionRequest
    ) -> tuple[Basis, Projected]:
        """Have the fitted methods project the book. Their own tables and notes come with it."""
        self.refuse_other_amounts(methods)
        groups = list(_grouped(methods, self._loads_to_project, first=self._judged_loads))
        done = Projected()
        passes = []
        for loads, group in groups:
            own_request = request.on_amounts_of(self._to_fit(loads))
            passes.append((loads, own_request, project_methods(group, own_request)))
            done.add(passes[-1][-1])
        done.tables |= joint_tables(methods, request)

        books = []
        for loads, own_request, own in passes:
            held = self._capping_for(loads).held
            books.append(replace(own_request.projected_book(own, done), loads=loads, held=held))
        book_of = {
            method.name: place
            for place, (_, group) in enumerate(groups)
            for method in group
            if place
        }
        basis = Basis(list(methods), books, book_of, self.prices, self.elasticities)
        if done.claim_reserves:
            capping = self.capping_of(methods)
            claims, sums = claim_rows(
                self.given, capping.whole, capping.caps, done.distinct_claim_reserves
            )
            basis = replace(basis, claim_sums=sums, claims=claims)
        return basis, done


def _grouped(
    methods: Sequence[Method],
    loads_of: Callable[[ReservingMethod], dict[str, Load]],
    first: dict[str, Load] | None = None,
) -> Iterator[tuple[dict[str, Load], list[Method]]]:
    """Bring together the methods with the same loads. `first` has a group, even an empty one."""
    of_methods = [loads_of(method) for method in methods]
    distinct = [] if first is None else [first]
    for loads in of_methods:
        if loads not in distinct:
            distinct.append(loads)
    for loads in distinct:
        yield loads, [one for one, own in zip(methods, of_methods, strict=True) if own == loads]
