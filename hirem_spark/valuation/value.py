"""Valuing the projections: each model's figures in each segment, and in the whole book.

It takes no engine and no fit. One segment's paths are in memory at a time, unless the segments are
correlated.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add

import numpy as np

from hirem_spark.calendar_risk import YEARLY_SD, CalendarRisk
from hirem_spark.config.judgement import SELECTED, Judgement
from hirem_spark.config.schema import Valuation
from hirem_spark.development.book import Book
from hirem_spark.development.capping import ExcessOfLoss
from hirem_spark.errors import Note
from hirem_spark.estimates import Estimates, Simulated
from hirem_spark.judgement.after_fit import BestEstimates, Developer, Judged, projections_of
from hirem_spark.judgement.before_fit import Basis
from hirem_spark.judgement.selection import Share, shares_of_blend
from hirem_spark.methods.claim_reserves import Spread
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.projection import OUTSTANDING, Projection, TailBasis
from hirem_spark.valuation.correlation import Correlated, correlation_matrix
from hirem_spark.valuation.figures import (
    ONE_YEAR,
    VALUED,
    WHOLE_TAIL,
    WITHOUT_TAIL,
    By,
    Figure,
    Figures,
    booked,
    breakdowns,
    by_rep_period,
    lower_triangle,
    narrowing,
    quantities_of,
    valued,
    with_range_of,
)
from hirem_spark.valuation.net import NetDeveloper, tied_to_gross
from hirem_spark.valuation.one_year import one_year, with_calendar_risk
from hirem_spark.valuation.steady import steadied


@dataclass(frozen=True)
class NetBasis:
    layer: ExcessOfLoss
    # None if the layer takes all.
    basis: Basis | None


@dataclass(frozen=True)
class Projections:
    """The projections of a run, gross and net, as they are stored in the output folder."""

    gross: Basis
    net: list[NetBasis]
    # The same claims under other settings, for the table `judgement` and the movement.
    reruns: dict[str, Basis | None] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)

    @property
    def given(self) -> Book:
        """The book before any judgement."""
        return self.gross.given

    @property
    def by_layer(self) -> dict[ExcessOfLoss, Basis | None]:
        return {net.layer: net.basis for net in self.net}

    @property
    def bases(self) -> list[Basis]:
        return list(filter(None, [self.gross, *self.by_layer.values(), *self.reruns.values()]))

    def changed(self, change: Callable[[Basis], Basis]) -> "Projections":
        """Apply a change to each of the `bases`."""
        net = [replace(net, basis=change(net.basis)) if net.basis else net for net in self.net]
        reruns = {key: basis and change(basis) for key, basis in self.reruns.items()}
        return replace(self, gross=change(self.gross), net=net, reruns=reruns)


@dataclass(frozen=True)
class Valued:
    """One model's figures in a segment, or in the whole book."""

    segment: str
    model: str
    figures: Figures
    notes: list[Note] = field(default_factory=list)
    # By measure: the expected amounts [reporting period, future period].
    lower_triangles: dict[str, np.ndarray] = field(default_factory=dict)
    # Each segment's, with the development period after which the tail starts and its amount.
    tails: list[tuple[TailBasis, int, float]] = field(default_factory=list)
    # Only a segment has these: each method's part in a weighted sum, and the reserves by claim.
    shares: dict[str, Share] = field(default_factory=dict)
    spread: Spread | None = None


# By model: its figures in some segments or, unless these are correlated, their sum.
Held = dict[str, list[Valued]]


def _finished(result: Valued) -> Valued:
    """Steady each total's paths, keep `total` the sum of its parts, and tie net to gross."""
    figures = dict(result.figures)
    for figure, estimates in figures.items():
        if figure.quantity in VALUED and figure.by is By.TOTAL and not figure.member:
            figures[figure] = steadied(estimates)
    for figure, unreported in figures.items():
        if (
            figure.quantity == "ibnr"
            and figure.by is By.TOTAL
            and isinstance(unreported, Simulated)
        ):
            reported = figures[figure._replace(quantity="rbns")]
            figures[figure._replace(quantity="total")] = reported + unreported
    for figure, estimates in figures.items():
        if figure.basis.startswith("net"):
            of_gross = figures[figure._replace(basis=figure.basis.replace("net", "gross"))]
            figures[figure] = tied_to_gross(estimates, of_gross)
    return replace(result, figures=figures)


def _added(parts: Sequence[Valued], correlated: Mapping[bool, Correlated]) -> Valued:
    """The whole book has the quantities that every segment has, and a tail if any has.

    `correlated` adds up the one-year view under True, and all else under False.
    """
    figures = {}
    for figure in dict.fromkeys(figure for part in parts for figure in part.figures):
        by_segment = {
            part.segment: part.figures[figure] for part in parts if figure in part.figures
        }
        if len(by_segment) < len(parts) and figure.quantity != "tail" and not figure.member:
            continue
        adder = correlated.get(figure.quantity in (ONE_YEAR, WITHOUT_TAIL))
        figures[figure] = adder.added(by_segment) if adder else reduce(add, by_segment.values())

    triangles: dict[str, np.ndarray] = {}
    for part in parts:
        for measure, triangle in part.lower_triangles.items():
            triangles[measure] = triangles.get(measure, 0) + triangle
    tails = [tail for part in parts for tail in part.tails]
    return Valued("all", parts[0].model, figures, lower_triangles=triangles, tails=tails)


@dataclass(frozen=True)
class Valuer:
    """Values a run's projections under a judgement and the bases of a valuation."""

    projections: Projections
    judgement: Judgement
    valuation: Valuation
    scope: Scope

    @cached_property
    def gross(self) -> Developer:
        return Developer(self.projections.gross, self.judgement, self.scope)

    @cached_property
    def best_estimates(self) -> BestEstimates:
        return BestEstimates.under(self.projections.gross, self.judgement, self.scope)

    @cached_property
    def _calendar_risk(self) -> CalendarRisk | None:
        """Return the calendar risk, or None if it or parameter uncertainty is turned off."""
        settings = self.scope.settings
        if not (self.valuation.calendar_risk and settings.parameter_uncertainty):
            return None
        sd = self.valuation.calendar_risk * YEARLY_SD
        return CalendarRisk(sd, self.scope.calendar.years, settings.seed)

    @cached_property
    def net(self) -> NetDeveloper | None:
        terms = self.valuation.reinsurance
        basis_of = self.projections.by_layer.__getitem__
        return NetDeveloper.under(terms, self.gross, basis_of) if terms else None

    def _figures(self, gross: Projection, net: Projection | None, segment: SegmentBook) -> Figures:
        """Work out the gross and net figures. The net paths are not yet tied to the gross ones."""
        discounting = self.valuation.discounting
        figures: Figures = {}
        for basis, projection in {"gross": gross, "net": net}.items():
            if projection:
                quantities = quantities_of(projection, segment, self._calendar_risk)
                figures |= valued(quantities, basis, discounting, self.scope.calendar.years)
                figures |= booked(quantities[OUTSTANDING], basis, discounting, segment.book)
            if basis == "gross":
                figures |= breakdowns(quantities, segment)
        return figures

    def _one_year(self, judged: Judged, segment: SegmentBook) -> Estimates:
        """Scale the method's own result by the judged standard deviation over the unjudged one."""
        paid_by_year = self.projections.given.accidents[segment.name].paid_by_year
        result = one_year(judged.own, paid_by_year, self.scope.calendar.periods_per_year)
        before, after = (
            projection.payments.total().sd for projection in (judged.own, judged.projection)
        )
        result = result.moved(result.mean, after / before if before > 0 else 1.0)
        return with_calendar_risk(result, judged.projection, self._calendar_risk)

    def _of_model(
        self, model: str, judged: Judged, net: Projection | None, segment: SegmentBook
    ) -> Valued:
        projection = judged.projection
        figures = self._figures(projection, net, segment)
        notes = [*projection.notes, *(net.notes if net else ())]
        notes = [note._replace(segment=segment.name, model=note.model or model) for note in notes]
        shares = shares_of_blend(projection, segment.book.years, bool(judged.set_to))
        for name, member in projection.members.items():
            cells = member.followed.cells
            is_counted = (cells["dev"] <= self.scope.max_development) & cells["is_reported"]
            followed = member.followed.only(
                is_counted & (cells["period"] <= self.scope.future_periods)
            )
            figures[Figure(segment.book.quantity, member=name)] = followed.total()
            by_period = by_rep_period(followed.without_range(), segment)
            figures[Figure(segment.book.quantity, By.REP_PERIOD, member=name)] = by_period
        if not self.scope.is_whole:
            return Valued(segment.name, model, figures, notes, shares=shares)

        figures[Figure(WHOLE_TAIL)] = projection.whole_tail.total()
        figures[Figure(ONE_YEAR)] = self._one_year(judged, segment)
        if projection.one_year:
            figures[Figure(WITHOUT_TAIL)] = projection.one_year
        paid = projection.followed(segment.book.quantity, self.scope.max_development)
        triangles = {"paid": lower_triangle(paid, segment)}
        if "open_claims" in projection.counts:
            triangles["open"] = lower_triangle(projection.counts["open_claims"], segment)
        assert projection.tail_basis is not None
        tails = [(projection.tail_basis, projection.observed, projection.tail.expected)]
        return Valued(segment.name, model, figures, notes, triangles, tails, shares)

    def _selected(
        self,
        lead: Figures,
        gross: Mapping[str, Judged],
        net: Mapping[str, Projection],
        segment: SegmentBook,
    ) -> Valued:
        """Value `selected`. It has the leading model's range and one-year view, moved with it."""
        selector = self.best_estimates.selector
        projection = selector.projection(segment.name, projections_of(gross))
        means = self._figures(
            projection, selector.projection(segment.name, net) if net else None, segment
        )
        figures = {figure: with_range_of(lead[figure], own.mean) for figure, own in means.items()}
        outstanding = Figure(OUTSTANDING)
        result = lead[Figure(ONE_YEAR)]
        figures[Figure(ONE_YEAR)] = result.moved(
            result.mean, narrowing(lead[outstanding], figures[outstanding].mean)
        )
        return Valued(segment.name, SELECTED, figures, shares=selector.shares[segment.name])

    def _of_segment(self, name: str) -> Iterator[Valued]:
        tails = self.gross.tails(name)
        segment = tails[0].segment
        gross = self.gross.models(tails)
        net = self.net.methods(name, gross) if self.net else {}
        models = {
            model: self._of_model(model, judged, net.get(model), segment)
            for model, judged in gross.items()
        }
        if self.judgement.select:
            lead = models[self.best_estimates.lead].figures
            models = {SELECTED: self._selected(lead, gross, net, segment)} | models

        spreads = self.gross.spreads(name, gross)
        for model, result in models.items():
            yield _finished(replace(result, spread=spreads.get(model)))

    def _correlated(self, parts: Sequence[Valued], matrix: np.ndarray) -> dict[bool, Correlated]:
        adders = {}
        for figure in (Figure(OUTSTANDING), Figure(ONE_YEAR)):
            totals = {part.segment: part.figures[figure] for part in parts}
            adders[figure.quantity == ONE_YEAR] = Correlated.for_totals(
                totals, matrix, self.scope.settings.seed
            )
        return adders

    @cached_property
    def _correlation(self) -> np.ndarray | None:
        return correlation_matrix(self.valuation, self.projections.given.segments)

    def of_segments(self, segments: Sequence[str], held: Held) -> Iterator[Valued]:
        """Give each model's figures in some segments, and keep what the whole book's need."""
        for segment in segments:
            for result in self._of_segment(segment):
                yield result
                parts = held.setdefault(result.model, [])
                parts.append(result)
                if self._correlation is None and len(parts) > 1:
                    parts[:] = [replace(_added(parts, {}), segment=segment)]

    def of_whole_book(self, batches: Sequence[Held]) -> Iterator[Valued]:
        """Add up the segments' figures. Yield nothing if the book is not segmented."""
        segments = self.projections.given.segments
        matrix = self._correlation
        for model in batches[0] if segments != ["all"] else ():
            parts = [part for held in batches for part in held[model]]
            whole = _added(parts, {} if matrix is None else self._correlated(parts, matrix))
            yield whole if len(segments) == 1 else _finished(whole)
