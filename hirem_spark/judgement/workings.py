"""All that the workbook's formulas need to give each method's ultimates, as plain arrays.

A method's ultimate is its textbook form plus an adjustment, which has all that the textbook leaves
out. A method without such a form is all adjustment. Selected factors and loss ratios only remove a
share of it, but a chosen tail factor acts inside every method. So the methods are developed under a
few tail factors, which show how each adjustment follows them.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hirem_spark.judgement.after_fit import BestEstimates, Developer
from hirem_spark.judgement.selection import AMOUNT, SET_CLAIMS, Share
from hirem_spark.judgement.textbook import Pattern, Textbook, tail_amounts
from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.methods.triangle.exposure import FromExposure
from hirem_spark.projection import Member

# The tail factors that are tried. Any three that differ would do.
_TRIED = (1.25, 1.1, 1.5)
# Amounts are kept to a millionth, so that an adjustment of nothing is 0.
_PLACES = 6

# The triangles whose tail factors are chosen: none, one of `paid` and `incurred`, or both.
Chosen = tuple[str, ...]


class Term(NamedTuple):
    """A tail factor to a power. The constant term has no measure."""

    measure: str = ""
    power: int = 0


class Key(NamedTuple):
    """A model, or a member of the model `blend`."""

    name: str
    blend: str | None = None


@dataclass(frozen=True)
class MethodWorkings:
    """Its arrays are by accident year, counted back."""

    # The triangle that it develops by the textbook, if any, and that whose tail it takes first.
    measure: str | None
    basis: str
    # Bornhuetter-Ferguson has priors, and Cape Cod an exposure.
    priors: np.ndarray | None
    exposure: np.ndarray | None
    tail_amounts: np.ndarray
    adjustments: dict[Chosen, dict[Term, np.ndarray]]


@dataclass(frozen=True)
class Workings:
    """One segment's. Its arrays are by accident year, counted back."""

    segment: str
    years: list[int]
    # So many of them are in or after the year of the segment's first accident.
    years_begun: int
    earned: float
    ages: list[int]
    patterns: dict[str, Pattern]
    has_claims: bool
    premium: np.ndarray
    has_premium: np.ndarray
    input_ratios: np.ndarray
    chosen_ratios: np.ndarray
    methods: dict[Key, MethodWorkings]
    # By blend and member. The change by set claim reserves counts as a member with a weight of 1.
    blends: dict[str, dict[str, float]]
    # The selection by method, with any set amount.
    shares: dict[str, Share]

    @property
    def paid(self) -> np.ndarray:
        return self.patterns["paid"].latest

    @property
    def set_ultimates(self) -> np.ndarray:
        """They are NaN where no amount is selected."""
        if AMOUNT not in self.shares:
            return np.full(len(self.years), np.nan)
        weight, outstanding = self.shares[AMOUNT]
        return np.where(weight > 0, self.paid + outstanding, np.nan)


class _Tried(NamedTuple):
    """By method, under some tail factors."""

    adjustments: dict[Key, np.ndarray]
    tail_amounts: dict[Key, np.ndarray]


@dataclass(frozen=True)
class Worker:
    """Works out the workings of a run's segments."""

    estimates: BestEstimates

    @property
    def _final(self) -> Developer:
        return self.estimates.developer

    @cached_property
    def _methods(self) -> dict[Key, ReservingMethod]:
        methods: dict[Key, ReservingMethod] = {}
        for model in self._final.basis.methods:
            methods |= {Key(member.name, model.name): member for member in model.members}
            methods[Key(model.name)] = model
        return methods

    @cached_property
    def _developer(self) -> Developer:
        """It has none of the selections that act through the textbook's methods."""
        judgement = self._final.judgement
        factors = [entry.model_copy(update={"from_age": {}}) for entry in judgement.factors]
        without = judgement.model_copy(update={"factors": factors, "expected_loss_ratio": []})
        return replace(self._final, judgement=without)

    def _under(self, factors: Mapping[str, float], final: Textbook) -> _Tried:
        """Develop the methods under these tail factors, in place of any that are chosen."""
        textbook = final.choosing(factors)
        tails = [tail.choosing(factors) for tail in self._final.tails(final.segment)]
        years = final.given.years
        paid = final.pattern("paid").latest
        tried = _Tried({}, {})
        for model, judged in self._developer.models(tails).items():
            projection = judged.projection
            whole = Member(1.0, projection.within, projection.tail, projection.within)
            parts = {Key(name, model): member for name, member in projection.members.items()}
            rest = projection.payments.by_year(years)
            for key, part in (parts or {Key(model): whole}).items():
                outstanding = part.within.by_year(years) + part.tail.by_year(years)
                rest = rest - part.weight * outstanding
                tried.tail_amounts[key] = amounts = tail_amounts(part.within, part.tail, years)
                tried.adjustments[key] = paid + outstanding
                if self._methods[key].developed_measure:
                    developed, tail = textbook.ultimates(self._methods[key], amounts, False)
                    tried.adjustments[key] -= developed + tail
            if parts and judged.set_to:
                tried.adjustments[Key(SET_CLAIMS, model)] = rest
        return tried

    def _following(self, chosen: Chosen, final: Textbook) -> dict[Key, dict[Term, np.ndarray]]:
        """An adjustment is linear in a tail factor, and under a loss ratio in its reciprocal."""
        powers = (1, -1) if np.isfinite(final.input_ratios).any() else (1,)
        terms = [Term(), *(Term(measure, power) for measure in chosen for power in powers)]
        start = dict.fromkeys(chosen, _TRIED[0])
        points = [start, *(start | {term.measure: _TRIED[term.power]} for term in terms[1:])]
        design = [[tails.get(term.measure, 1) ** term.power for term in terms] for tails in points]
        found = [self._under(tails, final).adjustments for tails in points]
        following = {}
        for key in found[0]:
            coefficients = np.linalg.solve(design, [adjustments[key] for adjustments in found])
            following[key] = dict(zip(terms, coefficients.round(_PLACES), strict=True))
        return following

    def _choices(self, final: Textbook) -> Iterator[Chosen]:
        """A method reads only one of two chosen factors. A set claim has a part in every method."""
        measures: Sequence[str] = final.measures
        yield from ((measure,) for measure in measures)
        if len(measures) > 1 and self._final.set_claims:
            yield tuple(measures)

    def of_segments(self, segments: Sequence[str]) -> list[Workings]:
        return [self._of_segment(segment) for segment in segments]

    def _of_segment(self, segment: str) -> Workings:
        final = self._final.textbook(segment)
        estimated = self._under({}, final)
        following = {chosen: self._following(chosen, final) for chosen in self._choices(final)}
        methods = {}
        for key, adjustment in estimated.adjustments.items():
            method = self._methods.get(key)
            priors = exposure = None
            if isinstance(method, FromExposure) and method.reads_loss_ratios:
                priors = final.priors(method)
            elif isinstance(method, FromExposure):
                exposure = final.exposure
            adjustments = {chosen: terms[key] for chosen, terms in following.items()}
            methods[key] = MethodWorkings(
                measure=method.developed_measure if method else None,
                basis=method.basis if method else "paid",
                priors=priors,
                exposure=exposure,
                tail_amounts=estimated.tail_amounts.get(key, 0 * adjustment),
                adjustments={(): {Term(): adjustment.round(_PLACES)}} | adjustments,
            )

        blends = {}
        estimates = self.estimates.alone(segment)
        for model, judged in estimates.models(segment).items():
            if members := judged.projection.members:
                blends[model] = {name: member.weight for name, member in members.items()}
        given = final.given
        return Workings(
            segment=segment,
            years=[given.accident_years.name(back) for back in range(given.years)],
            years_begun=given.accidents[segment].years_begun,
            earned=final.triangles.earned,
            ages=final.triangles.ages.tolist(),
            patterns={measure: final.pattern(measure) for measure in final.measures},
            has_claims=given.has_claims,
            premium=final.premium,
            has_premium=final.has_premium,
            input_ratios=final.input_ratios,
            chosen_ratios=final.chosen_ratios,
            methods=methods,
            blends=blends,
            shares=estimates.selector.shares[segment],
        )
