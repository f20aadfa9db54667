"""Fitting and projecting a blend's members one by one.

One that refuses the data is left out. Any other error, such as a lost task, ends the job.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Parts
from hirem_spark.errors import About, InputError, Note
from hirem_spark.methods.interface import (
    FitOptions,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    StoredMethod,
)
from hirem_spark.results.projection import Projection
from hirem_spark.results.rows import no_rows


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


def fit_members(
    members: Sequence[ReservingMethod], records: Records, options: FitOptions, failures: Failures
) -> list[ReservingMethod]:
    """Those that can be fitted. One that the job has fitted already is not fitted again."""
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


@dataclass(frozen=True)
class ProjectedMember:
    """A member with its projection of each segment, and of the whole book."""

    method: ReservingMethod
    projections: dict[str, Projection]
    # They may include those of other models.
    claim_reserves: Parts | None
    notes: list[Note]


def _is_same_fit(one: ReservingMethod, other: ReservingMethod) -> bool:
    if not isinstance(one, StoredMethod) or not isinstance(other, StoredMethod):
        return False
    return one is other or (one.name == other.name and one.to_text() == other.to_text())


def _projected(member: ReservingMethod, request: ProjectionRequest) -> Projected:
    for peer in request.peers:
        if _is_same_fit(member, peer.method):
            return peer.projected
    with_paths = member.with_paths()
    alone = replace(request, summarise=no_rows, keeps_projections=True, peers=())
    return type(with_paths).project_all([with_paths], alone)


def project_members(
    members: Sequence[ReservingMethod], request: ProjectionRequest, failures: Failures
) -> list[ProjectedMember]:
    """Those that can be projected. One that the job has projected is not projected again."""
    done = []
    for member in members:
        try:
            projected = _projected(member, request)
        except InputError as error:
            failures.reasons[member.name] = str(error)
            continue
        own = {one.segment: one for one in projected.projections if one.model == member.name}
        notes = [note for note in projected.notes if note.model == member.name]
        notes += [note for one in own.values() for note in one.notes]
        done.append(ProjectedMember(member, own, projected.claim_reserves, notes))
    return done
