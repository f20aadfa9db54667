"""A fitted blend: its fitted members, and in each segment their weights and their past."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.config.idle import no_effect
from hirem_spark.config.models import ModelSpec
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import Note, suggest
from hirem_spark.methods.blend.holdouts import Holdout, developed, try_on_past
from hirem_spark.methods.blend.members import Failures, fit_members, spreader_among
from hirem_spark.methods.blend.weights import normalised, prior_weight, weights_from
from hirem_spark.methods.fitted_on import FittedOn
from hirem_spark.methods.interface import FitOptions, ReservingMethod, stored_among
from hirem_spark.methods.scope import Scope

# The multiples need only the members' means, and few paths tell those well enough.
_PATHS = 20


@dataclass(frozen=True)
class SegmentBlend:
    """The dictionaries are by member."""

    weights: dict[str, float]
    holdouts: list[Holdout]
    # Each triangle member's reserve over that of the member that spreads it over claims.
    multiples: dict[str, float]


@dataclass(frozen=True)
class FittedBlend:
    members: list[ReservingMethod]
    fitted_on: FittedOn
    segments: dict[str, SegmentBlend]
    notes: list[Note]


def _multiples(members: Sequence[ReservingMethod], records: Records) -> dict[str, dict[str, float]]:
    spreader = spreader_among(members)
    by_triangles = [member for member in members if not member.follows_claims]
    multiples: dict[str, dict[str, float]] = {segment: {} for segment in records.triangles}
    if spreader is None or not by_triangles:
        return multiples
    settings = records.config.projection.model_copy(
        update={"paths": _PATHS, "parameter_uncertainty": False, "claim_paths": 0}
    )
    scope = Scope(
        records.calendar, records.max_development, settings, with_range=False, with_claims=False
    )
    # One that fails here fails again in the projection, which says so.
    for segment, projections in developed(members, records, scope, Failures()).items():
        reserves = {
            name: projection.within.only(projection.within.cells["is_reported"]).expected
            for name, projection in projections.items()
        }
        base = reserves.get(spreader.name, 0.0)
        for member in by_triangles:
            has_multiple = base > 0 and np.isfinite(reserves.get(member.name, np.nan))
            multiples[segment][member.name] = reserves[member.name] / base if has_multiple else 1.0
    return multiples


def _idle_weights(spec: ModelSpec, records: Records) -> Iterator[Note]:
    for label in spec.segment_weights or {}:
        if label not in records.triangles:
            note = no_effect(f"segment_weights.{label}", "there is no such segment")
            advice = suggest(label, records.triangles)
            yield note._replace(message=f"{note.message} {advice}", model=spec.name)
    if spec.weights and set(records.triangles) <= set(spec.segment_weights or {}):
        reason = "every segment has its own under `segment_weights`"
        yield no_effect("weights", reason)._replace(model=spec.name)


def fit_blend(
    spec: ModelSpec, unfitted: Sequence[ReservingMethod], records: Records, options: FitOptions
) -> FittedBlend:
    """Fit the members, and weigh them by their past unless the entry gives their weights."""
    failures = Failures()
    members = fit_members(unfitted, records, options, failures)
    if not members:
        raise failures.refuse(spec.name)
    names = [member.name for member in members]
    given = {segment: spec.weights_in(segment) for segment in records.triangles}

    tested = [member for member in unfitted if member.name in names]
    past = try_on_past(spec.name, tested, options.unjudged or records, options.finished)
    notes = failures.notes(spec.name, "is left out")
    notes += [note for own in past.values() for note in own.notes]
    notes += _idle_weights(spec, records)
    multiples = _multiples(members, records)
    segments = {}
    for segment, pinned in given.items():
        holdouts = past[segment].holdouts if segment in past else []
        if pinned:
            weights = normalised({name: pinned.get(name, 0.0) for name in names})
        else:
            priors = {
                member.name: prior_weight(member, records.book, segment) for member in members
            }
            weights = weights_from(priors, holdouts)
        if not pinned and not holdouts and len(names) > 1:
            lack = "The past is too short" if segment in past else "The claims are too few"
            said = f"{lack} to test the members on, so they keep their prior weights."
            notes.append(Note(said, "finding", segment, spec.name, code="prior_weights"))
        segments[segment] = SegmentBlend(weights, holdouts, multiples[segment])

    used = [name for member in stored_among(members) for name in member.fitted_on.kinds]
    return FittedBlend(members, FittedOn.of(records, used), segments, notes)
