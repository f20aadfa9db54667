"""The one tail of a segment, which completes every method's projection.

A book of claims has the anchored tail. Given triangles have a fitted curve. A `tail_factor` takes
the place of either.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hirem_spark.development.accidents import cross_table
from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.flows import Driver, Flows, cells_of, scaled
from hirem_spark.methods.credibility import reach, within_reach
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.anchored import AnchoredTail
from hirem_spark.methods.tail.anchored_fit import leaning_notes
from hirem_spark.methods.tail.curve import run_down
from hirem_spark.methods.tail.errors import LateError
from hirem_spark.methods.tail.factors import TailFactors
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.projection import Projection, TailBasis

# How far what is held for claims at the end of a triangle may be from what they cost, on the log
# scale. A judgement.
_HELD_ERROR = 0.25

Result = TypeVar("Result")


@dataclass(frozen=True)
class Ending:
    """The development period at which a method's own payments stop, and its amounts there."""

    last_dev: int
    by_accident: bool = False
    # The rates of a stored fit. By default the book's.
    rates: TailRates | None = None
    # What a triangle method develops, and by origin that amount at `last_dev` and its unpaid part.
    measure: str = "paid"
    amounts: np.ndarray | None = None
    unpaid: np.ndarray | None = None


class _Amounts(NamedTuple):
    """Some amounts [origin, accident year] at the end of the observed development periods."""

    table: np.ndarray
    by_accident: bool = False
    # For a table by accident: the share of each amount that is of unreported claims.
    unreported: np.ndarray | float = 0.0


def _by_origin_and_year(cells: np.ndarray, origins: int, years: int) -> np.ndarray:
    shape = (max(origins, int(cells["origin"].max(initial=0))), years)
    return cross_table(cells["origin"] - 1, cells["year"], cells["expected"], shape)


def split_by_status(cells: np.ndarray, unreported: np.ndarray) -> np.ndarray:
    """Divide cells by accident, given the share [origin, year] that is of unreported claims."""
    shares = unreported[cells["origin"] - 1, cells["year"]]
    of_unreported = scaled(cells, shares)[shares > 0]
    of_unreported["is_reported"] = False
    divided = np.concatenate([scaled(cells, 1 - shares)[shares < 1], of_unreported])
    divided["by_accident"] = True
    return divided


@dataclass
class Tail:
    """The tail of one segment. What it works out serves all the methods, under any tail factor."""

    segment: SegmentBook
    # The chosen tail factors by measure. By default, those of the segment's book.
    chosen: Mapping[str, float] | None = None
    _anchored: list[AnchoredTail] = field(default_factory=list)
    _known: dict[object, Any] = field(default_factory=dict)

    def choosing(self, factors: Mapping[str, float]) -> "Tail":
        return replace(self, chosen=factors)

    def without_range(self) -> "Tail":
        segment = self.segment
        if not segment.scope.with_range:
            return self
        plain = replace(segment, scope=replace(segment.scope, with_range=False))
        return replace(self.once("without range", lambda: Tail(plain)), chosen=self.chosen)

    def once(self, key: object, work: Callable[[], Result]) -> Result:
        """Keep the result of some work that does not depend on the chosen factors."""
        if key not in self._known:
            self._known[key] = work()
        return self._known[key]

    def _chosen_factor(self, measure: str) -> float | None:
        if self.chosen is not None:
            return self.chosen.get(measure)
        return self.segment.run_off.choices.get(measure, FactorChoices()).tail_factor

    def anchored(self, rates: TailRates | None = None) -> AnchoredTail:
        """Give the tail of the open claims, at the book's rates or at those of a stored fit."""
        segment = self.segment
        rates = rates or segment.projected.rates[segment.name]
        for known in self._anchored:
            if known.rates == rates:
                return known
        has_case_reserves = segment.book.has_case_reserves
        tail = AnchoredTail(segment.name, rates, segment.cohorts, segment.scope, has_case_reserves)
        self._anchored.append(tail)
        return tail

    @property
    def _run_off(self) -> RunOff:
        return within_reach(self.segment.run_off)

    def factors(self, measure: str) -> TailFactors:
        """Give the tail factors of the `paid` or the `incurred` triangle."""
        book = self.segment.book

        def fit() -> TailFactors:
            whole = self._run_off if len(book.segments) == 1 else book.whole_run_off
            return TailFactors.fit(self._run_off, whole, measure)

        return self.once(measure, fit).with_factor(self._chosen_factor(measure))

    def measure_of_factors(self, developed: str) -> str | None:
        """The triangle whose tail factors a method takes, or None where the tail is anchored."""
        if not self.segment.book.has_claims:
            return developed
        for measure in (developed, "paid", "incurred"):
            if self._chosen_factor(measure) is not None:
                return measure
        return None

    @property
    def _is_early(self) -> np.ndarray:
        """Marks the cohorts from before the first report, which no triangle by accident has."""
        accident, report = self.segment.cohort_periods
        return np.asarray(accident < report.min())

    def _reached(self, ending: Ending) -> np.ndarray:
        """The development period from the report through which the method follows each cohort."""
        accident, report = self.segment.cohort_periods
        if not ending.by_accident:
            return np.full(len(report), ending.last_dev)
        return np.where(self._is_early, 0, np.maximum(ending.last_dev - (report - accident), 0))

    def with_unreported(self, flows: Flows, last_dev: int) -> Flows:
        """Tell apart the unreported claims in the future of a triangle by accident.

        They get their expected number at the book's cost per claim, but no more than there is.
        """
        cohorts = self.segment.cohorts
        costs = self.anchored().unreported_through(
            self._reached(Ending(last_dev, by_accident=True))
        )
        shape = self.segment.year_shares.shape
        accident, report = self.segment.cohort_periods
        places = (np.maximum(accident, 1) - 1, cohorts["year"])
        reserves = _by_origin_and_year(flows.cells, *shape)
        shares = np.clip(ratio(cross_table(*places, costs, shape), reserves, otherwise=0.0), 0, 1)
        is_reported = report <= self.segment.scope.calendar.periods
        has_reported = cross_table(*places, is_reported, shape) > 0
        shares[~has_reported & (reserves > 0)] = 1
        return replace(flows, cells=split_by_status(flows.cells, shares))

    def _bridge(self, own: Projection, ending: Ending, only_early: bool) -> Flows:
        """What the method does not reach before the tail."""
        through = max(own.observed, ending.last_dev)
        reached = self._reached(ending)
        if only_early:
            reached = np.where(self._is_early, reached, through)
        if not ending.by_accident and "ibnr" not in own.quantities:
            _, report = self.segment.cohort_periods
            reached = np.where(report > self.segment.scope.calendar.periods, 0, reached)
        anchored = self.anchored(ending.rates)
        key = (self._anchored.index(anchored), reached.tobytes(), through, type(own.within.errors))
        return self.once(key, lambda: anchored.bridge(reached, through, own.within))

    def _with_anchored(self, own: Projection, ending: Ending) -> Projection:
        anchored = self.anchored(ending.rates)
        start = max(own.observed, ending.last_dev)
        key = (self._anchored.index(anchored), start, type(own.within.errors))
        tail, basis = self.once(key, lambda: anchored.after(start, own.within))
        return replace(
            own,
            within=own.within.plus(self._bridge(own, ending, only_early=False)),
            # Layers may have run a tail of their own, as far as `max_development`.
            tail=own.tail.plus(tail) if len(own.tail.cells) else tail,
            tail_basis=basis,
            notes=[*own.notes, *leaning_notes(anchored.rates, self.segment.name)],
        )

    def _by_report(self, cells: np.ndarray, is_counted: np.ndarray | bool) -> _Amounts:
        """What the marked cohorts have been paid, with some of their future payments."""
        segment = self.segment
        cohorts = segment.cohorts
        now = segment.scope.calendar.periods
        _, report = segment.cohort_periods
        future = _by_origin_and_year(cells, max(now, report.max()), segment.book.years)
        # Stray old claims are past the tail's start, so no factor acts on what they were paid.
        is_counted = is_counted & (now - report < reach(segment.run_off_by_report))
        paid = np.where(is_counted, cohorts["paid"], 0)
        return _Amounts(future + cross_table(report - 1, cohorts["year"], paid, future.shape))

    def _at_the_end(
        self, within: Flows, ending: Ending, measure: str
    ) -> tuple[list[_Amounts], list[_Amounts]]:
        """The method's paid or incurred at the end of the triangle, and the unpaid part of that."""
        segment = self.segment
        cells = within.cells
        amounts = []
        unpaid = []
        if segment.book.has_claims:
            is_counted = self._is_early if ending.by_accident else True
            amounts.append(self._by_report(cells[~cells["by_accident"]], is_counted))

        is_own_measure = ending.amounts is not None and ending.measure == measure
        if ending.by_accident or is_own_measure or not segment.book.has_claims:
            shares = segment.year_shares
            own = cells[cells["by_accident"] == ending.by_accident]
            table = self._run_off.latest(self._run_off.paid)[:, None] * shares
            table = table + _by_origin_and_year(own, *shares.shape)
            if ending.amounts is not None and is_own_measure:
                table = ending.amounts[:, None] * shares
            on_unreported = _by_origin_and_year(own[~own["is_reported"]], *shares.shape)
            unreported = np.clip(ratio(on_unreported, table, otherwise=0.0), 0, 1)
            amounts = [
                *amounts[: ending.by_accident],
                _Amounts(table, ending.by_accident, unreported),
            ]
            if ending.unpaid is not None and is_own_measure:
                unpaid.append(
                    _Amounts(ending.unpaid[:, None] * shares, ending.by_accident, unreported)
                )

        if measure == "incurred" and not unpaid:
            anchored = self.anchored(ending.rates)
            held_after = partial(anchored.case_reserves_after, self.factors(measure).observed)
            left = self.once((self._anchored.index(anchored), "held"), held_after)
            unpaid.append(_Amounts(left))
            amounts += unpaid
        return amounts, unpaid

    def _paid_along(self, amounts: list[_Amounts], pattern: np.ndarray, after: int) -> np.ndarray:
        """The cells of amounts that are paid by a pattern, from the development period `after` on.

        An origin that is past that period starts next.
        """
        now = self.segment.scope.calendar.periods
        pieces = [cells_of(np.zeros(0), 1, 1, now)]
        for table, by_accident, unreported in amounts:
            row, year, step = np.nonzero(table[:, :, None] * pattern)
            period = np.maximum(row + 1 + after - now, 1) + step
            expected = table[row, year] * pattern[step]
            cells = cells_of(expected, row + 1, period, now, year=year, driver=Driver.SIZE)
            pieces.append(split_by_status(cells, np.asarray(unreported)) if by_accident else cells)
        return np.concatenate(pieces)

    def _with_factors(self, own: Projection, ending: Ending, measure: str) -> Projection:
        segment = self.segment
        within = own.within
        if segment.book.has_claims:
            within = within.plus(self._bridge(own, ending, only_early=ending.by_accident))
        amounts, unpaid = self._at_the_end(within, ending, measure)

        factors = self.factors(measure)
        cells = self._paid_along(amounts, factors.shares, factors.observed)
        basis = TailBasis(factors.rests_on, factors.curve.decay)
        # A chosen factor keeps the error of the tail whose place it takes.
        level = (
            self.anchored(ending.rates).rates.error
            if segment.book.has_claims
            else factors.curve.error
        )
        error = LateError(level, factors.curve.line.dispersion, f"{segment.name}, tail")
        if unpaid:
            curve = self.factors("paid").curve
            pattern = run_down(curve.decay, segment.scope.calendar.periods_per_year)
            held = self._paid_along(unpaid, pattern, factors.observed)
            sizes = np.array([np.abs(part["expected"]).sum() for part in (held, cells)])
            level = (
                np.hypot(*sizes * [_HELD_ERROR, error.level]) / sizes.sum() if sizes.any() else 0
            )
            error = LateError(float(level), curve.line.dispersion, error.subject)
            left = float(held["expected"].sum())
            basis = TailBasis(f"case reserves and {basis.name}", curve.decay, case_reserves=left)
            cells = np.concatenate([held, cells])

        tail = error.on(cells, within, segment.scope)
        notes = [*own.notes, *self._borrowing_notes(factors, tail)]
        return replace(own, within=within, tail=tail, tail_basis=basis, notes=notes)

    def _borrowing_notes(self, factors: TailFactors, tail: Flows) -> Iterator[Note]:
        if factors.is_borrowed:
            said = (
                f"The segment is younger than the book, so {tail.expected:,.0f} of its "
                "outstanding rests on the whole book's development. Check that they are alike."
            )
            yield Note(
                said, "warning", self.segment.name, amount=tail.expected, code="young_segment"
            )

    def completed(self, own: Projection, ending: Ending) -> Projection:
        """Take a method's own payments on to ultimate."""
        measure = self.measure_of_factors(ending.measure)
        if measure is None:
            return self._with_anchored(own, ending)
        return self._with_factors(own, ending, measure)
