"""Fitting, projecting and developing a blend's members one by one.

One that refuses the data is left out. Any other error, such as a lost task, ends the job.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hirem_spark.development.portfolio import Records
from hirem_spark.errors import About, InputError, Note
from hirem_spark.flows import Flows
from hirem_spark.methods.interface import (
    FitOptions,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    StoredMethod,
)
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.projection import Projection


@dataclass
class Failures:
    """Why each member that refused the data did so."""

    reasons: dict[str, str] = field(default_factory=dict)

    def notes(self, model: str, consequence: str) -> list[Note]:
        notes = []
        for member, reason in self.reasons.items():
            said = f"The member {member} failed, and {consequence}: {reason}"
            notes.append(
                Note(said, "warning", model=model, about=About.RESERVE, code="member_refused")
            )
        return notes

    def refuse(self, model: str) -> InputError:
        """For a blend that has no member left."""
        reasons = " ".join(f"{member}: {reason}" for member, reason in self.reasons.items())
        return InputError(f"Model '{model}' has no member left. {reasons}")


def spreader_among(members: Sequence[ReservingMethod]) -> ReservingMethod | None:
    """The member in proportion to whose claim reserves those of triangles are spread.

    One that stops where triangles do comes first.
    """
    by_claims = [member for member in members if member.follows_claims]
    return min(by_claims, key=lambda member: member.projects_tail, default=None)


def fit_members(
    members: Sequence[ReservingMethod], records: Records, options: FitOptions, failures: Failures
) -> list[ReservingMethod]:
    """Fit those that can be. One that the job has fitted already is not fitted again."""
    fitted: list[ReservingMethod] = []
    for member in members:
        peers = [peer for peer in options.peers if peer.spec == member.spec]
        try:
            if need := member.lacking(records):
                raise InputError(f"it needs {need.value}.")
            fitted += peers[:1] or type(member).fit_all([member], records, options)
        except InputError as error:
            failures.reasons[member.name] = str(error)
    return fitted


def _is_same_fit(member: ReservingMethod, peer: ReservingMethod) -> bool:
    if not isinstance(member, StoredMethod) or not isinstance(peer, StoredMethod):
        return False
    return member is peer or (member.name == peer.name and member.to_text() == peer.to_text())


def _projected(member: ReservingMethod, blend: str, request: ProjectionRequest) -> Projected:
    in_blend = member.as_member_of(blend)
    done = request.of_peers
    for peer in request.peers:
        if _is_same_fit(member, peer):
            projected = Projected({in_blend.label: done.own[peer.label]})
            if peer.label in done.claim_reserves:
                projected.claim_reserves[in_blend.label] = done.claim_reserves[peer.label]
            return projected
    projected = type(member).project_all([in_blend], request)
    projected.tables.clear()
    return projected


def project_members(
    members: Sequence[ReservingMethod], blend: str, request: ProjectionRequest, failures: Failures
) -> Projected:
    """Project those that can be. One that the job has projected is not projected again."""
    together = Projected()
    for member in members:
        try:
            together.add(_projected(member, blend, request))
        except InputError as error:
            failures.reasons[member.name] = str(error)
    return together


def _with_unreported_of(member: Flows, by_claims: Flows, years: int) -> Flows:
    """Give the unreported claims in a triangle's future what a model of claims expects of them.

    Each accident year keeps its sum, and its reported claims get the rest.
    """
    cells = member.cells
    is_unreported = cells["by_accident"] & ~cells["is_reported"]
    is_reported = cells["by_accident"] & cells["is_reported"]
    unreported, reported = (
        member.only(marked).by_year(years) for marked in (is_unreported, is_reported)
    )
    beyond_triangle = member.only(~cells["by_accident"] & ~cells["is_reported"]).by_year(years)
    wanted = by_claims.only(~by_claims.cells["is_reported"]).by_year(years) - beyond_triangle
    has_both = (unreported > 0) & (reported > 0)
    moved = np.where(has_both, np.clip(wanted - unreported, -unreported, reported), 0)
    factors = np.ones(len(cells))
    factors[is_unreported] = (1 + ratio(moved, unreported, otherwise=0.0))[
        cells["year"][is_unreported]
    ]
    factors[is_reported] = (1 - ratio(moved, reported, otherwise=0.0))[cells["year"][is_reported]]
    return member.times(factors)


def develop_members(
    members: Sequence[ReservingMethod], blend: str, tail: Tail, failures: Failures
) -> dict[str, Projection]:
    """Each member's projection of the tail's segment, but for those that have failed."""
    developed = {}
    for member in members:
        in_blend = member.as_member_of(blend)
        if member.follows_claims and in_blend.label not in tail.segment.projected.own:
            continue
        try:
            developed[member.name] = in_blend.develop(tail)
        except InputError as error:
            failures.reasons[member.name] = str(error)

    by_claims = next((one.within for one in developed.values() if "ibnr" in one.quantities), None)
    for name, projection in developed.items():
        if by_claims and projection.within.cells["by_accident"].any():
            within = _with_unreported_of(projection.within, by_claims, tail.segment.book.years)
            developed[name] = replace(projection, within=within)
    return developed
