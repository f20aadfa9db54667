"""A blend's projection of one segment: the weighted sum of its members'."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.errors import About, Note
from hirem_spark.flows import Driver, Flows, scaled
from hirem_spark.methods.blend.fitted_blend import FittedBlend
from hirem_spark.methods.blend.members import Failures, develop_members, spreader_among
from hirem_spark.methods.blend.mixture import Mixture, ModelError
from hirem_spark.methods.blend.weights import normalised, unexplained_error
from hirem_spark.methods.segment_book import SegmentBook, own_driver
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.projection import Member, Projection, TailBasis

# A reserve is absurd if it is this many times the members' median, and more than all that has been
# paid. A judgement, far beyond any honest disagreement.
_ABSURD_TIMES = 10
# The range of a hierarchical member has the doubt about its terms, inflation and speed, which the
# members' past errors would count again, and their disagreement in part. The half is a judgement.
_DISAGREEMENT_BESIDE_HIERARCHICAL = 0.5


def _followed_from_report(flows: Flows, segment: SegmentBook) -> Flows:
    """Count `max_development` from the report, in the cells that count it from the accident.

    Of a cell that is past it, the share of the claims that were reported late enough is not.
    """
    cells = flows.cells
    last = segment.scope.max_development
    is_past = cells["by_accident"] & (cells["dev"] > last)
    if not is_past.any():
        return flows
    shares = np.zeros(len(cells))
    for is_reported in (True, False):
        by_report = np.pad(segment.reporting_shares(is_reported), [(0, 0), (0, 1)])
        from_then_on = np.cumsum(by_report[:, ::-1], axis=1)[:, ::-1]
        own = cells[is_past & (cells["is_reported"] == is_reported)]
        earliest = np.minimum(own["origin"] + own["dev"] - last, by_report.shape[1])
        shares[is_past & (cells["is_reported"] == is_reported)] = from_then_on[
            own["origin"] - 1, earliest - 1
        ]
    followed = scaled(cells, shares)[shares > 0]
    followed["dev"] = last
    return replace(flows, cells=np.concatenate([scaled(cells, 1 - shares), followed]))


@dataclass(frozen=True)
class Blender:
    """For one segment of a fitted blend."""

    model: str
    fitted: FittedBlend
    tail: Tail

    @property
    def _segment(self) -> SegmentBook:
        return self.tail.segment

    def _stand_ins(self, developed: Mapping[str, Projection]) -> dict[str, Projection]:
        """On other claims than those of the fit, a claim's reserve must not depend on its company.

        So the triangle members are not run on them, but follow a member that reads claims.
        """
        spreader = spreader_among(self.fitted.members)
        assert spreader is not None
        base = replace(developed[spreader.name], notes=[])
        is_own = base.within.cells["is_reported"]
        multiples = self.fitted.segments[self._segment.name].multiples
        stand_ins = {}
        for member in self.fitted.members:
            factors = np.where(is_own, multiples.get(member.name, 1.0), 1.0)
            stand_ins[member.name] = developed.get(member.name) or replace(
                base, within=base.within.times(factors)
            )
        return stand_ins

    def _members(self, failures: Failures) -> dict[str, Projection]:
        """In the order of the fit, each in the form in which the blend adds it."""
        segment = self._segment
        members = self.fitted.members
        if self.model in segment.projected.applied_blends:
            by_claims = [member for member in members if member.follows_claims]
            return self._stand_ins(develop_members(by_claims, self.model, self.tail, failures))

        developed = develop_members(members, self.model, self.tail, failures)
        spreader = spreader_among([member for member in members if member.name in developed])
        place = (
            segment.projected.places.get(spreader.as_member_of(self.model).label)
            if spreader
            else None
        )
        driver = Driver.NONE if place is None else own_driver(place, is_positive=True)
        for name, projection in developed.items():
            drivers = projection.within.cells["driver"]
            within = projection.within.with_columns(
                driver=np.where(drivers == Driver.NONE, driver, drivers)
            )
            developed[name] = replace(projection, within=_followed_from_report(within, segment))
        return developed

    def _absurd(self, members: Mapping[str, Projection]) -> dict[str, float]:
        estimates = {name: member.within.expected for name, member in members.items()}
        usual = np.median(np.abs(np.nan_to_num(list(estimates.values()))))
        paid = np.nansum(np.abs(self._segment.book.triangles[self._segment.name]["paid"]))
        limit = max(_ABSURD_TIMES * usual, paid)
        return {name: amount for name, amount in estimates.items() if not abs(amount) <= limit}

    def _hierarchical_among(self, names: Mapping[str, object]) -> str | None:
        """The member that gives the counts, and the size of the noise."""
        hierarchical = (member.name for member in self.fitted.members if member.projects_tail)
        return next((name for name in hierarchical if name in names), None)

    def _mixture(self, weights: Mapping[str, float]) -> Mixture:
        segment = self._segment
        if hierarchical := self._hierarchical_among(weights):
            model_error = ModelError(_DISAGREEMENT_BESIDE_HIERARCHICAL, 0.0, hierarchical)
        else:
            unexplained = unexplained_error(weights, self.fitted.segments[segment.name].holdouts)
            model_error = ModelError(disagreement=1.0, unexplained=unexplained)
        return Mixture(weights, model_error, segment.scope.settings, segment.name)

    def _notes(
        self, members: Mapping[str, Projection], absurd: Mapping[str, float]
    ) -> Iterator[Note]:
        """Beside a hierarchical member, the notes on the others are only for the record."""
        hierarchical = self._hierarchical_among(members)
        for name, member in members.items():
            for note in member.notes:
                level = note.level if hierarchical in (name, None) else "info"
                yield note._replace(model=name, level=level)
        for name, amount in absurd.items():
            said = (
                f"The member {name} gives {amount:,.0f}, far beyond the others, and is left out. "
                "To see why, list it under `models`."
            )
            yield Note(said, "warning", about=About.RESERVE, code="absurd_member")
        if len(members) == 1:
            said = (
                f"The blend's only member is {next(iter(members))}, so its range does not allow "
                "for the choice of method. Add members, or the data that they need."
            )
            yield Note(said, "warning", about=About.RESERVE, code="single_member")

    def _quantities(self, observed: int) -> tuple[str, ...]:
        book = self._segment.book
        quantities = [book.quantity]
        if book.is_by_accident:
            quantities += ["ibnr", "total"]
        if book.has_claims and self._segment.scope.max_development > observed:
            quantities.append("tail")
        return tuple(quantities)

    def projection(self) -> Projection:
        segment = self._segment
        book = segment.book
        failures = Failures()
        members = self._members(failures)
        if not members:
            raise failures.refuse(self.model)
        absurd = self._absurd(members)
        fitted = self.fitted.segments[segment.name].weights
        weights = normalised({name: fitted[name] for name in members if name not in absurd})

        parts = {}
        for name, member in members.items():
            as_blended = replace(member, follows_tail=book.has_claims)
            followed = as_blended.followed(book.quantity, segment.scope.max_development)
            parts[name] = Member(
                weights.get(name, 0.0),
                Flows(member.within.cells),
                Flows(member.tail.cells),
                followed,
            )

        mixture = self._mixture(weights)
        before_tail = {name: member.within for name, member in members.items()}
        heaviest = members[max(weights, key=weights.__getitem__)]
        hierarchical = self._hierarchical_among(members)
        return Projection(
            within=mixture.within(before_tail, segment.scope.horizon),
            observed=heaviest.observed,
            quantities=self._quantities(heaviest.observed),
            tail=mixture.tail({name: member.tail for name, member in members.items()}),
            tail_basis=TailBasis.of_sum(
                [
                    (weights[name], members[name].tail_basis, members[name].tail.expected)
                    for name in weights
                ]
            ),
            follows_tail=book.has_claims,
            counts=members[hierarchical].counts if hierarchical else {},
            members=parts,
            notes=[*failures.notes(self.model, "is left out"), *self._notes(members, absurd)],
        )
