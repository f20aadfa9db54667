"""From the members' projections to the blend's, for a segment and for the whole book."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add

import numpy as np

from hirem_spark.errors import About, Note
from hirem_spark.methods.blend.completion import (
    tail_of,
    weighted_later,
    with_accident_years,
)
from hirem_spark.methods.blend.fitted_blend import FittedBlend, spreader_among
from hirem_spark.methods.blend.members import ProjectedMember
from hirem_spark.methods.blend.mixture import Mixture, ModelError
from hirem_spark.methods.blend.views import By, View
from hirem_spark.methods.blend.weights import normalised, unexplained_error
from hirem_spark.methods.interface import ProjectionRequest
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.projection import Projection

# A reserve is absurd if it is this many times the members' median, and more than all that has been
# paid. A judgement, far beyond any honest disagreement.
_ABSURD_TIMES = 10
# The range of a hierarchical member has the doubt about its terms, inflation and speed, which the
# members' past errors would count again, and their disagreement in part. The half is a judgement.
_DISAGREEMENT_BESIDE_HIERARCHICAL = 0.5


@dataclass(frozen=True)
class Blended:
    """A segment's blend, or the sum of several."""

    # By quantity: the main one, and `total` if it is blended apart from that.
    views: dict[str, View]
    # By member: its view of the main quantity with what it has borrowed, and its weight.
    members: dict[str, View]
    weights: dict[str, float]
    later: dict[str, list[LaterPayments]]
    notes: list[Note] = field(default_factory=list)

    @property
    def reserve(self) -> float:
        return next(iter(self.views.values())).total.mean


def whole_book(segments: Sequence[Blended]) -> Blended:
    """A member's weight is its mean over the segments, each counting as much as its reserve."""
    views = {name: reduce(add, [one.views[name] for one in segments]) for name in segments[0].views}
    members = {}
    weights = {}
    for name in segments[0].members:
        members[name] = reduce(add, [one.members[name] for one in segments])
        weights[name] = sum(abs(one.reserve) * one.weights[name] for one in segments)
    later = {
        name: [part for one in segments for part in one.later[name]] for name in segments[0].later
    }
    return Blended(views, members, normalised(weights), later)


class Blender:
    """Blends the members that were projected, and those that are stood in for."""

    def __init__(
        self,
        model: str,
        fitted: FittedBlend,
        members: Sequence[ProjectedMember],
        stood_in: Sequence[str],
        request: ProjectionRequest,
    ) -> None:
        self.model = model
        self.fitted = fitted
        self.members = {member.method.name: member for member in members}
        self.stood_in = stood_in
        self.request = request
        self.quantity = request.records.quantity
        # It gives what only a hierarchical model can tell.
        self.donor = next((member for member in members if member.method.projects_tail), None)
        spreader = spreader_among([member.method for member in members])
        self.spreader = self.members[spreader.name] if spreader else None
        # Its tail is anchored on the open claims. Without one, the members' tails are blended.
        self.tail_giver = self.donor or self.spreader

    def tail(self, segment: str) -> View | None:
        if self.donor is None:
            return None
        observed = self.fitted.segments[segment].observed
        return tail_of(
            self.donor.projections[segment], observed, self.request.scope.calendar.periods
        )

    def _own_views(self, segment: str, tail: View | None) -> dict[str, View]:
        """In the order of the fit."""
        views = {}
        for name, member in self.members.items():
            views[name] = View.of(member.projections[segment], self.quantity)
        for name in self.stood_in:
            assert self.spreader is not None
            base = views[self.spreader.method.name]
            if tail and self.spreader is self.donor:
                base += tail.times(-1)
            views[name] = base.times(self.fitted.segments[segment].multiples.get(name, 1.0))
        return {one.name: views[one.name] for one in self.fitted.members if one.name in views}

    def _completed(self, segment: str) -> dict[str, View]:
        tail = self.tail(segment)
        views = self._own_views(segment, tail)
        if self.donor is None or tail is None:
            return views
        donor = views[self.donor.method.name]
        occurrences = self.request.occurrences
        for name, view in views.items():
            if name in self.members and self.members[name].method.projects_tail:
                continue
            views[name] = view + tail
            if occurrences and donor.along(By.ACCIDENT_YEAR):
                shares = occurrences.accidents[segment].shares
                views[name] = with_accident_years(views[name], donor, shares)
        return views

    def _absurd(self, segment: str, views: Mapping[str, View]) -> dict[str, float]:
        estimates = {name: view.total.mean for name, view in views.items()}
        usual = np.median(np.abs(np.nan_to_num(list(estimates.values()))))
        paid = np.nansum(np.abs(self.request.records.triangles[segment]["paid"]))
        limit = max(_ABSURD_TIMES * usual, paid)
        return {name: one for name, one in estimates.items() if not abs(one) <= limit}

    def _model_error(self, segment: str, weights: Mapping[str, float]) -> ModelError:
        if self.donor and self.donor.method.name in weights:
            return ModelError(_DISAGREEMENT_BESIDE_HIERARCHICAL, 0.0, self.donor.method.name)
        unexplained = unexplained_error(weights, self.fitted.segments[segment].holdouts)
        return ModelError(disagreement=1.0, unexplained=unexplained)

    def blend(self, segment: str) -> Blended:
        members = self._completed(segment)
        absurd = self._absurd(segment, members)
        notes = []
        for name, estimate in absurd.items():
            said = (
                f"The member {name} gives {estimate:,.0f}, far beyond the others, and is left out."
            )
            notes.append(
                Note(
                    said, "warning", segment, self.model, about=About.RESERVE, code="absurd_member"
                )
            )
        fitted = self.fitted.segments[segment].weights
        weights = normalised({name: fitted[name] for name in members if name not in absurd})

        model_error = self._model_error(segment, weights)
        mixture = Mixture(weights, model_error, self.request.scope.settings, segment)
        views = {self.quantity: mixture.of(members)}
        projections = {name: one.projections[segment] for name, one in self.members.items()}
        all_have_total = all("total" in one.quantities for one in projections.values())
        if self.quantity == "rbns" and self.donor is None and all_have_total:
            views["total"] = mixture.of(
                {name: View.of(one, "total") for name, one in projections.items()}
            )
        if self.tail_giver:
            later = self.tail_giver.projections[segment].later
        else:
            later = weighted_later(projections, weights)
        return Blended(views, members, dict.fromkeys(members, 0.0) | weights, later, notes)

    def projection(self, segment: str, blended: Blended) -> Projection:
        """The blend's amounts, with the donor's counts and unreported claims."""
        views = dict(blended.views)
        main = views[self.quantity]
        projection = Projection(self.model, segment, {}, notes=blended.notes)
        if self.donor:
            donor = self.donor.projections[segment]
            projection = Projection(
                self.model,
                segment,
                quantities=dict(donor.quantities),
                settlements=donor.settlements,
                lower_triangles=dict(donor.lower_triangles),
                notes=blended.notes,
            )
            if "ibnr" in donor.quantities:
                views["ibnr"] = View.of(donor, "ibnr")
                views["total"] = main + views["ibnr"]
        projection.lower_triangles.update(main.cells)
        for quantity, view in views.items():
            projection.quantities[quantity] = view.breakdown()
            projection.cash_flows[quantity] = view.cash_flows()
            if quantity != "total" or "ibnr" not in views:
                projection.next_year[quantity] = view.next_year()
        return replace(projection, later=blended.later)
