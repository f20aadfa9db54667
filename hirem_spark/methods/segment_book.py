"""A book with what the claim-level methods projected on it, and one segment of that."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.development.accidents import (
    COHORT,
    Accidents,
    cross_table,
    first_known_shares,
    year_shares,
)
from hirem_spark.development.book import Book
from hirem_spark.development.run_off import RunOff
from hirem_spark.development.severity import Load
from hirem_spark.flows import Driver, Flows
from hirem_spark.frames import sum_by
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.projection import Projection


@dataclass(frozen=True)
class OwnProjection:
    """What a method's pass over the claims gave for a segment, before the tail is added."""

    projection: Projection
    # The development period through which its own cells run.
    last_dev: int
    # The tail's rates that were stored with its fit.
    rates: TailRates | None = None


@dataclass(frozen=True)
class ProjectedBook:
    """A book's sums, with what the claim-level methods projected on it. It is stored."""

    book: Book
    # The expected `claims` by segment, cohort and day. None if they are not reserved.
    unreported: pd.DataFrame | None
    # By segment: the rates of the anchored tail. Given triangles have none.
    rates: dict[str, TailRates]
    # By a method's label, and then by segment.
    own: dict[str, Mapping[str, OwnProjection]] = field(default_factory=dict)
    # By label: the method's place among those that give each claim a reserve.
    places: dict[str, int] = field(default_factory=dict)
    # The blends that were fitted on other claims, and whose triangle members are not run.
    applied_blends: list[str] = field(default_factory=list)
    # By segment, where claims are capped: the load for their excess, and the excess that is held
    # in case reserves [reporting period, accident year].
    loads: dict[str, Load] = field(default_factory=dict)
    held: dict[str, np.ndarray] = field(default_factory=dict)


def own_driver(place: int, is_positive: bool = False) -> int:
    """The `Driver` that is a method's own reserve for each claim, or that kept above zero."""
    return Driver.OWN + 2 * place + is_positive


@dataclass(frozen=True)
class SegmentBook:
    """One segment, as a method develops it."""

    name: str
    projected: ProjectedBook
    scope: Scope

    @property
    def book(self) -> Book:
        return self.projected.book

    @property
    def accidents(self) -> Accidents:
        return self.book.accidents[self.name]

    @property
    def run_off(self) -> RunOff:
        return self.book.run_offs[self.name]

    @property
    def run_off_by_report(self) -> RunOff:
        return self.book.run_offs_by_report[self.name]

    @cached_property
    def unreported(self) -> pd.DataFrame | None:
        rows = self.projected.unreported
        return None if rows is None else rows[rows["segment"] == self.name]

    @cached_property
    def cohorts(self) -> pd.DataFrame:
        """The reported claims, and then the unreported ones, which all count as open."""
        reported = self.accidents.cohorts
        assert reported is not None
        if self.unreported is None:
            return reported
        expected = sum_by(self.unreported, COHORT, ["claims"])
        expected = expected.assign(
            open=expected["claims"], case_reserves=expected["claims"], paid=0.0
        )
        return pd.concat([reported, expected], ignore_index=True)

    @cached_property
    def cohort_periods(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cohort's period of accident, and that of its report."""
        cohorts = self.cohorts
        return cohorts["accident_period"].to_numpy(int), cohorts["rep_period"].to_numpy(int)

    @cached_property
    def year_shares(self) -> np.ndarray:
        """How the reserve of each origin of `run_off` falls into accident years."""
        accidents = self.accidents
        if not self.book.is_by_accident:
            return accidents.shares
        assert accidents.open_costs is not None
        return year_shares(self.cohorts, "accident_period", accidents.open_costs, accidents.years)

    def reporting_shares(self, is_reported: bool) -> np.ndarray:
        """How the open claims of each accident period fall into reporting periods [origin, report].

        Without any, they fall into the earliest period that they can.
        """
        return self._reporting_shares[is_reported]

    @cached_property
    def _reporting_shares(self) -> dict[bool, np.ndarray]:
        return {is_reported: self._shares_by_report(is_reported) for is_reported in (True, False)}

    def _shares_by_report(self, is_reported: bool) -> np.ndarray:
        now = self.scope.calendar.periods
        cohorts = self.cohorts
        shape = (now, max(int(cohorts["rep_period"].max()), now + 1))
        cohorts = cohorts[
            ((cohorts["rep_period"] <= now) == is_reported) & (cohorts["accident_period"] >= 1)
        ]
        places = (cohorts["accident_period"] - 1, cohorts["rep_period"] - 1)
        earliest = np.eye(shape[1])[np.arange(now) if is_reported else np.full(now, now)]
        tables = [cross_table(*places, cohorts[figure], shape) for figure in ("open", "claims")]
        return first_known_shares(*tables, earliest)

    def own(self, label: str) -> OwnProjection:
        """What the method with this label projected on the claims."""
        own = self.projected.own[label][self.name]
        place = self.projected.places.get(label)

        def prepared(flows: Flows) -> Flows:
            flows = flows.with_columns(driver=Driver.NONE if place is None else own_driver(place))
            return flows if self.scope.with_range else flows.without_range()

        projection = own.projection.changed(prepared)
        if not self.scope.with_range:
            counts = {name: flows.without_range() for name, flows in projection.counts.items()}
            projection = replace(projection, counts=counts)
        return replace(own, projection=projection)
