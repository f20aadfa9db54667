"""The triangle methods by accident year, as a textbook and the workbook's formulas have them.

A method is its textbook form plus an adjustment. Factors that are selected by age, and expected
loss ratios, act on that form, and take the place of their part of the adjustment. So the workbook
can show what they do without the projections. The formulas are those of Friedland (2010), chapters
7, 9 and 10. Arrays are indexed by accident year, newest first, so the index also gives the age.
"""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hirem_spark.config.judgement import Judgement, entry_of_year
from hirem_spark.development.book import Book
from hirem_spark.development.choices import FactorChoices, LeftOut
from hirem_spark.development.run_off import RunOff
from hirem_spark.development.year_triangles import YearTriangles
from hirem_spark.flows import Driver, Flows, cells_of
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.methods.triangle.exposure import FromExposure, exposure_of
from hirem_spark.methods.triangle.links import Links, ratio

# A range grows with an amount that is raised, up to this many times. A judgement: beyond it, the
# amount was next to nothing, and its error says little.
_MOST_WIDENING = 2
# A spreadsheet keeps 15 digits, so numbers within this share of each other are the same.
SAME = 1e-12


@dataclass(frozen=True)
class Pattern:
    """The development of paid or of incurred."""

    latest: np.ndarray
    # From each age to the next: as the methods have them, and with those selected by age.
    estimated: np.ndarray
    selected: np.ndarray
    estimated_tail: float
    chosen_tail: float | None
    # The size of what each estimated factor adds to an amount of 1 at the first age.
    steps: np.ndarray

    @property
    def still_estimated(self) -> np.ndarray:
        """Give each year the share of its development ahead for which no factor is selected."""
        is_left = np.abs(self.selected - self.estimated) <= SAME * self.estimated
        left, ahead = (np.cumsum(own[::-1])[::-1] for own in (self.steps * is_left, self.steps))
        return np.append(ratio(left, ahead, otherwise=1.0), 1)

    @property
    def tail(self) -> float:
        return self.chosen_tail or self.estimated_tail


class Ultimates(NamedTuple):
    """The amounts at the triangle's last age, and what is added after it."""

    developed: np.ndarray
    tail: np.ndarray


@dataclass
class Textbook:
    """The triangle methods of one segment in their textbook form, under a judgement."""

    segment: str
    judgement: Judgement
    # The book as it was given, and as the methods develop it.
    given: Book
    judged: Book
    # Gives the estimated tail factor of `paid` or `incurred`.
    estimate_tail: Callable[[str], float]
    _patterns: dict[str, Pattern] = field(default_factory=dict, init=False)

    @property
    def triangles(self) -> YearTriangles:
        return self.given.year_triangles[self.segment]

    @property
    def measures(self) -> list[str]:
        return ["paid", "incurred"] if self.given.has_case_reserves else ["paid"]

    @property
    def earned(self) -> np.ndarray:
        return np.append(self.triangles.earned, np.ones(self.given.years - 1))

    @cached_property
    def premium(self) -> np.ndarray:
        """Give each accident year's premium, or 0 where it has none."""
        return np.nan_to_num(self.given.by_year[self.segment]["premium"].to_numpy())

    @cached_property
    def input_ratios(self) -> np.ndarray:
        """The expected loss ratios in the input, or NaN."""
        ratios = self.given.by_year[self.segment]["expected_loss_ratio"].to_numpy()
        return np.where(self.has_premium, ratios, np.nan)

    @cached_property
    def chosen_ratios(self) -> np.ndarray:
        """Give the expected loss ratios of the judgement, or NaN where it has none."""
        ratios = np.full(self.given.years, np.nan)
        for year in np.flatnonzero(self.has_premium).tolist():
            name = self.given.accident_years.name(year)
            if entry := entry_of_year(self.judgement.expected_loss_ratio, self.segment, name):
                ratios[year] = entry.ratio
        return ratios

    @property
    def has_premium(self) -> np.ndarray:
        """Marks the years whose premium the methods read."""
        return (self.premium > 0) & (self.judged.run_offs[self.segment].premium is not None)

    @cached_property
    def _run_off(self) -> RunOff:
        """The triangles to learn from. A running year has the premium of all its months."""
        triangles = self.triangles
        run_off = triangles.run_off
        if triangles.early_years:
            early = LeftOut(frozenset(range(1, triangles.early_years + 1)))
            run_off = run_off.without(early, run_off)
        chosen = self.judged.choices.get(self.segment, {})
        choices = {measure: choice.for_other_origins for measure, choice in chosen.items()}
        premium = (self.premium / self.earned)[::-1] if self.has_premium.any() else None
        return replace(run_off, premium=premium, choices=choices)

    def _estimated_factors(self, measure: str) -> np.ndarray:
        """Take the methods' own factors, if theirs is this very triangle."""
        run_off = self.judged.run_offs[self.segment]
        rows = self.given.years - self.triangles.early_years
        theirs = run_off.triangle(measure)[-rows:, :rows]
        ours = self.triangles.run_off.triangle(measure)[-rows:, :rows]
        is_same = theirs.shape == ours.shape and np.allclose(theirs, ours, equal_nan=True)
        if not is_same or run_off.periods_per_year > 1:
            run_off = self._run_off
        factors = np.ones(self.given.years - 1)
        own = Links.of(run_off, measure).factors[: len(factors)]
        factors[: len(own)] = np.where(own > 0, own, 1)
        if not self.given.has_claims:
            # A young segment of triangles goes on as the whole book does.
            begun = self.given.accidents[self.segment].years_begun
            whole = Links.of(self.given.year_triangles["all"].run_off, measure).factors
            factors[begun - 1 :] = np.where(whole > 0, whole, 1)[begun - 1 :]
        return factors

    def pattern(self, measure: str) -> Pattern:
        if measure not in self._patterns:
            run_off = self.triangles.run_off
            estimated = self._estimated_factors(measure)
            selected = estimated.copy()
            for entry in self.judgement.factors:
                if entry.basis == measure and entry.is_for(self.segment):
                    for step, age in enumerate(self.triangles.ages[:-1].tolist()):
                        selected[step] = entry.from_age.get(age, selected[step])
            choices = self.judged.choices.get(self.segment, {}).get(measure, FactorChoices())
            latest = np.nan_to_num(run_off.latest(run_off.triangle(measure)))[::-1]
            # The first factor of a running year acts only on the months that have run.
            steps = np.abs(np.diff(np.cumprod(estimated * self.earned[:-1]), prepend=1))
            self._patterns[measure] = Pattern(
                latest, estimated, selected, self.estimate_tail(measure), choices.tail_factor, steps
            )
        return self._patterns[measure]

    def choosing(self, tail_factors: Mapping[str, float]) -> "Textbook":
        """Give the same with other tail factors, by measure."""
        textbook = copy(self)
        textbook._patterns = {
            measure: replace(self.pattern(measure), chosen_tail=tail_factors.get(measure))
            for measure in self.measures
        }
        return textbook

    def is_tail_an_amount(self, measure: str) -> bool:
        """On claims, the paid tail is each year's own amount until a tail factor is chosen."""
        has_factor = any(self.pattern(own).chosen_tail is not None for own in self.measures)
        return self.given.has_claims and measure == "paid" and not has_factor

    def to_last_age(self, factors: np.ndarray) -> np.ndarray:
        """Give each year its cumulative factor, without the tail."""
        return np.append(np.cumprod(factors[::-1])[::-1], 1) * self.earned

    @property
    def exposure(self) -> np.ndarray:
        """The premium, or else the ultimate number of claims."""
        return np.asarray(np.maximum(exposure_of(self._run_off)[::-1], 0) * self.earned)

    def priors(self, method: FromExposure) -> np.ndarray:
        """Give what experience expects of each year at the last age."""
        return np.asarray(np.nan_to_num(method.priors(self._run_off))[::-1] * self.earned)

    def ultimates(
        self, method: ReservingMethod, tail_amounts: np.ndarray, is_selected: bool
    ) -> Ultimates:
        """Work a method out, with or without the selected factors and loss ratios."""
        measure = method.developed_measure
        assert measure is not None
        pattern = self.pattern(measure)
        is_amount = self.is_tail_an_amount(measure)
        cumulative = self.to_last_age(pattern.selected if is_selected else pattern.estimated)

        if not isinstance(method, FromExposure):
            expected = developed = pattern.latest * cumulative
        else:
            if method.reads_loss_ratios:
                ratios = self.input_ratios
                if is_selected:
                    ratios = np.where(np.isnan(self.chosen_ratios), ratios, self.chosen_ratios)
                losses = ratios * self.premium
                given = np.maximum(losses - tail_amounts, 0) if is_amount else losses / pattern.tail
                expected = np.where(np.isnan(ratios), self.priors(method), given)
            else:
                exposure = self.exposure
                used_up = np.sum(exposure / cumulative) or 1.0
                expected = exposure * pattern.latest[exposure > 0].sum() / used_up
            developed = pattern.latest + expected * (1 - 1 / cumulative)
        return Ultimates(developed, tail_amounts if is_amount else expected * (pattern.tail - 1))

    def change(self, method: ReservingMethod, within: Flows, tail: Flows) -> "Change":
        """Say what the selections add to a method that has these payments without them.

        What is selected is for the triangle as it is shown, with its large claims and inflation. To
        keep the adjustment for those as well would count them twice.
        """
        years = self.given.years
        outstanding = within.by_year(years) + tail.by_year(years)
        if method.developed_measure is None:
            return Change(np.zeros(years), np.zeros(years), outstanding)
        amounts = tail_amounts(within, tail, years)
        before, after = (
            self.ultimates(method, amounts, is_selected) for is_selected in (False, True)
        )
        adjustment = self.pattern("paid").latest + outstanding - before.developed - before.tail
        kept = self.pattern(method.developed_measure).still_estimated
        if method.reads_loss_ratios:
            kept = np.where(np.isnan(self.chosen_ratios), kept, 0)
        developed = after.developed - before.developed - (1 - kept) * adjustment
        return Change(developed, after.tail - before.tail, outstanding)


def tail_amounts(within: Flows, tail: Flows, years: int) -> np.ndarray:
    """Give what each year is paid after its triangle ends."""
    return np.asarray(within.only(within.cells["is_bridge"]).by_year(years) + tail.by_year(years))


def has_selections(judgement: Judgement, segment: str) -> bool:
    """Say whether any entry acts on a segment through the textbook's methods."""
    by_age = [entry for entry in judgement.factors if entry.from_age]
    return any(entry.is_for(segment) for entry in (*by_age, *judgement.expected_loss_ratio))


class Change(NamedTuple):
    """What is added to each year of a method, before its tail and in it."""

    within: np.ndarray
    tail: np.ndarray
    # The method's outstanding without it.
    outstanding: np.ndarray

    def times(self, factors: np.ndarray | float) -> "Change":
        return self._replace(within=self.within * factors, tail=self.tail * factors)

    def plus(self, other: "Change") -> "Change":
        return self._replace(within=self.within + other.within, tail=self.tail + other.tail)

    def net_share(self, net_outstanding: np.ndarray) -> "Change":
        """Keep the share that the net has of each year's outstanding, or else of all the years'."""
        overall = net_outstanding.sum() / (self.outstanding.sum() or np.nan)
        shares = ratio(net_outstanding, self.outstanding, otherwise=np.nan_to_num(overall, nan=1))
        return self.times(np.clip(shares, 0, 1))


def with_added(flows: Flows, amounts: np.ndarray, book: Book) -> Flows:
    """Add an amount to each year, timed as its payments are. Without any, it is due next."""
    if not amounts.any():
        return flows
    cells = flows.cells.copy()
    year = cells["year"]
    before = flows.by_year(book.years)
    sizes = np.bincount(year, np.abs(cells["expected"]), book.years).astype(float)
    cells["expected"] += np.abs(cells["expected"]) * ratio(amounts, sizes, otherwise=0.0)[year]
    widening = np.clip(ratio(before + amounts, before, otherwise=1.0), 0, _MOST_WIDENING)
    for loading in ("loading", "origin_loading"):
        cells[loading] *= widening[year]

    empty = np.flatnonzero((sizes == 0) & (amounts != 0))
    now = book.calendar.periods
    origin = np.maximum(now - empty * book.calendar.periods_per_year, 1)
    added = cells_of(amounts[empty], origin, 1, now, year=empty, driver=Driver.SIZE)
    return replace(flows, cells=np.concatenate([cells, added]))
