"""Projecting a fitted blend."""

from collections.abc import Iterator
from dataclasses import replace

from hirem_spark.errors import InputError, Note, on_the_reserve
from hirem_spark.methods.blend.claim_reserves import claim_reserves
from hirem_spark.methods.blend.fitted_blend import FittedBlend, spreader_among
from hirem_spark.methods.blend.members import Failures, project_members
from hirem_spark.methods.blend.segments import Blender, whole_book
from hirem_spark.methods.blend.tables import blend_tables
from hirem_spark.methods.fitted_on import refuse_new_segments
from hirem_spark.methods.interface import Projected, ProjectionRequest


def _notes(blender: Blender) -> Iterator[Note]:
    for member in blender.members.values():
        # What a triangle lacks, the blend has from the hierarchical model.
        is_made_up_for = blender.donor is not None and not member.method.projects_tail
        for note in member.notes:
            yield note._replace(level="info") if is_made_up_for else note

    if blender.stood_in and blender.spreader:
        stand_in = blender.spreader.method.name
        yield Note(
            f"These are not the data of the fit, so each triangle member is the multiple of "
            f"{stand_in} that it was then.",
            "finding",
            model=blender.model,
            code="members_stood_in_for",
        )
    for note in on_the_reserve(_warnings(blender)):
        yield note._replace(model=blender.model)


def _warnings(blender: Blender) -> Iterator[Note]:
    if len(blender.members) + len(blender.stood_in) == 1:
        (only,) = blender.members
        said = f"Its only member is {only}, so no disagreement is in its range."
        yield Note(said, "warning", code="single_member")
    sets_inflation = blender.request.scope.settings.future_inflation is not None
    if blender.donor and len(blender.members) > 1 and sets_inflation:
        said = f"`projection.future_inflation` acts only on its member {blender.donor.method.name}."
        yield Note(said, "warning", code="inflation_on_one_member")
    if blender.request.occurrences and blender.spreader and not blender.donor:
        yield Note(
            f"Its member {blender.spreader.method.name} has no `total`, so the blend has none, and "
            "its `outstanding` takes unreported claims at the average cost. Add `auto` to it.",
            "warning",
            code="blend_without_total",
        )


def project_blend(model: str, fitted: FittedBlend, request: ProjectionRequest) -> Projected:
    """On other claims than those of the fit, a claim's reserve must not depend on its company.

    So the triangle members are not run on them, but follow a member that reads claims.
    """
    records = request.records
    refuse_new_segments(model, fitted.segments, records)
    members = fitted.members
    stood_in = []
    is_applied = not fitted.fitted_on.is_book_of(records)
    if is_applied and spreader_among(members):
        stood_in = [member.name for member in members if not member.follows_claims]
        members = [member for member in members if member.follows_claims]

    failures = Failures()
    settings = request.scope.settings.model_copy(update={"claim_paths": 0})
    request = replace(request, scope=replace(request.scope, settings=settings))
    done = project_members(members, request, failures)
    # New data that a member cannot read are at fault themselves.
    if is_applied and failures.reasons:
        raise InputError(next(iter(failures.reasons.values())))
    if not done:
        raise failures.refuse(model)

    blender = Blender(model, fitted, done, stood_in, request)
    segments = {segment: blender.blend(segment) for segment in records.triangles}
    projected = Projected(notes=[*failures.notes(model, "is left out"), *_notes(blender)])
    if blender.spreader:
        projected.claim_reserves = claim_reserves(blender, segments)
    if "all" not in segments:
        segments = {"all": whole_book(list(segments.values()))} | segments
    for segment, blended in segments.items():
        projection = blender.projection(segment, blended)
        projected.segments.append(request.summarise(projection))
        if request.keeps_projections:
            projected.projections.append(projection)
    for name, table in blend_tables(model, fitted, segments).items():
        projected.own_tables[name] = records.calendar.with_end_dates(table)
    return projected
