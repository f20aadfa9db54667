"""What a book of claims adds up to, or the triangles that were given. It needs no engine."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.development import year_triangles
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import Accidents, accidents_of, given_accidents
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.cells import run_off_of
from hirem_spark.development.choices import FactorChoices, LeftOut
from hirem_spark.development.given_triangles import given_run_off
from hirem_spark.development.missing_history import Coverage, with_lost_increments
from hirem_spark.development.premium import premium_by_year, with_premium
from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.development.severity import Severity
from hirem_spark.development.triangles import Triangles, starts_with_stub
from hirem_spark.development.year_triangles import YearTriangles
from hirem_spark.frames import by_segment

_ADDED_UP_BY_METHODS = ("paid", "payments", "open")


@dataclass(frozen=True)
class Book:
    """The sums of a book's claims, which the triangle methods, the tail and the tables read.

    It is small, and is stored with the projections.
    """

    accident_years: AccidentYears
    coverage: Coverage
    triangles: Triangles
    # What `accidents.sum_bucket` gave for all the claims. Empty where the input is triangles.
    sums: dict[str, pd.DataFrame]
    has_case_reserves: bool
    # Whether unreported claims are reserved, so that triangles are developed by accident.
    is_by_accident: bool
    # By segment and origin: the period of the accident, or the row of a triangle that was given.
    premium: pd.DataFrame | None
    # The segments that are known to take no new business.
    ended: list[str]
    # For given triangles: how long after the evaluation date their latest origin ends.
    months_to_run: int = 0
    # The others are by segment. Where claims are capped, this share of their cost is left.
    cost_shares: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, LeftOut] = field(default_factory=dict)
    # By measure too.
    choices: dict[str, dict[str, FactorChoices]] = field(default_factory=dict)

    @property
    def calendar(self) -> Calendar:
        return self.accident_years.calendar

    @property
    def segments(self) -> list[str]:
        return list(self.triangles)

    @property
    def has_claims(self) -> bool:
        return bool(self.sums)

    @property
    def has_closed_claims(self) -> bool:
        return self.has_claims and claims_close(self.triangles)

    @property
    def quantity(self) -> str:
        """What the future of `triangles` is called."""
        return "rbns" if self.has_claims else "total"

    @property
    def years(self) -> int:
        """The number of accident years."""
        return next(iter(self.accidents.values())).years

    @cached_property
    def completed_triangles(self) -> Triangles:
        """Give the `triangles`, with estimates for the periods before the data are complete."""
        return {
            segment: {
                name: with_lost_increments(cells, self.coverage.first_known)
                for name, cells in arrays.items()
                if name in _ADDED_UP_BY_METHODS
            }
            for segment, arrays in self.triangles.items()
        }

    def _not_fitted(self, segment: str) -> LeftOut | None:
        """What the judgement leaves out of the triangles, with the periods that would mislead."""
        judged = self.left_out.get(segment)
        # The empty cells of a given triangle are not fitted on anyway.
        first = self.coverage.first_fitted if self.has_claims else self.coverage.first_known
        has_stub = self.has_claims and starts_with_stub({segment: self.triangles[segment]})
        if first == 1 and not has_stub:
            return judged
        judged = judged or LeftOut()
        return LeftOut(
            origins=judged.origins | ({1} if has_stub else set()),
            calendar_periods=judged.calendar_periods.union(range(1, first)),
        )

    def _of_cells(self, name: str) -> dict[str, RunOff]:
        first_known = self.coverage.first_known
        return {
            segment: run_off_of(cells, self.calendar, self._not_fitted(segment), first_known)
            for segment, cells in by_segment(self.sums[name])
        }

    def _as_given(self) -> dict[str, RunOff]:
        run_offs = {}
        for segment, triangles in self.triangles.items():
            run_off = self.coverage.of_given(given_run_off(triangles, self.calendar))
            left_out = self._not_fitted(segment)
            run_offs[segment] = run_off.without(left_out, run_off) if left_out else run_off
        return run_offs

    @cached_property
    def _by_row(self) -> dict[str, RunOff]:
        return self._of_cells("by_report") if self.has_claims else self._as_given()

    @cached_property
    def _developed(self) -> dict[str, RunOff]:
        run_offs = self._of_cells("by_accident") if self.is_by_accident else self._by_row
        # Premium is of accidents, and says nothing of a reporting period.
        premium = self.premium if self.is_by_accident or not self.has_claims else None
        return {
            segment: with_premium(run_off, premium, segment, self.cost_shares.get(segment, 1.0))
            for segment, run_off in run_offs.items()
        }

    @cached_property
    def run_offs(self) -> dict[str, RunOff]:
        """Each segment's triangles by period, as the methods develop them."""
        return {
            segment: replace(run_off, choices=self.choices.get(segment, {}))
            for segment, run_off in self._developed.items()
        }

    @cached_property
    def run_offs_by_report(self) -> dict[str, RunOff]:
        """Each segment's, with the rows of `triangles`."""
        if not self.is_by_accident:
            return self.run_offs
        run_offs = {}
        for segment, run_off in self._by_row.items():
            chosen = self.choices.get(segment, {})
            choices = {measure: choice.for_other_origins for measure, choice in chosen.items()}
            run_offs[segment] = replace(run_off, choices=choices)
        return run_offs

    @cached_property
    def whole_run_off(self) -> RunOff:
        return whole_run_off(self.run_offs.values())

    @cached_property
    def accidents(self) -> dict[str, Accidents]:
        """Each segment's."""
        years = self.accident_years
        if self.has_claims:
            return accidents_of(self.sums, years, self.has_case_reserves)
        return {
            segment: given_accidents(given_run_off(triangles, self.calendar), years)
            for segment, triangles in self.triangles.items()
        }

    @cached_property
    def year_triangles(self) -> dict[str, YearTriangles]:
        """Each segment's, and first the whole book's."""
        years = self.accident_years
        if self.has_claims:
            cells = self.sums["by_accident"]
            parts = {"all": cells} | dict(by_segment(cells))
            return {
                name: year_triangles.of_claims(parts[name], years, self.years) for name in parts
            }
        given = {name: given_run_off(own, self.calendar) for name, own in self.triangles.items()}
        return year_triangles.of_given(given, years, self.months_to_run)

    @cached_property
    def by_year(self) -> dict[str, pd.DataFrame]:
        """Each segment's `premium` and `expected_loss_ratio` by accident year, the latest first."""
        names = self.accident_years.name(0) - np.arange(self.years)
        return {name: premium_by_year(self.premium, name).reindex(names) for name in self.segments}

    @cached_property
    def severities(self) -> dict[str, Severity]:
        """Each segment's largest claims. Only a book that follows single claims has them."""
        if "largest" not in self.sums:
            return {}
        cohorts = dict(by_segment(self.sums["cohorts"]))
        return {
            segment: Severity.of_segment(largest, cohorts[segment])
            for segment, largest in by_segment(self.sums["largest"])
        }

    def judged(self, choices: dict[str, dict[str, FactorChoices]]) -> "Book":
        """The book with chosen factors. Its sums are not worked out again."""
        book = replace(self, choices=choices)
        for name in ("_by_row", "_developed", "accidents"):
            vars(book)[name] = getattr(self, name)
        return book


def claims_close(triangles: Triangles) -> bool:
    """Whether the number of open claims ever falls."""
    return any((np.diff(arrays["open"]) < 0).any() for arrays in triangles.values())
