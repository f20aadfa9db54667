"""The blend as a reserving method."""

import json
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

from pydantic import TypeAdapter

from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError, Note
from hirem_spark.methods import registry
from hirem_spark.methods.blend.fitted_blend import FittedBlend, SegmentBlend, fit_blend
from hirem_spark.methods.blend.holdouts import past_errors
from hirem_spark.methods.blend.members import Failures, project_members, spreader_among
from hirem_spark.methods.blend.weighted_sum import Blender
from hirem_spark.methods.fitted_on import FittedOn, refuse_new_segments
from hirem_spark.methods.interface import (
    FitOptions,
    Need,
    Projected,
    ProjectionRequest,
    ReservingMethod,
    StoredMethod,
    stored_among,
)
from hirem_spark.methods.stored_form import StoredForm
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.migrations import BLEND_MODEL
from hirem_spark.projection import Projection

_FORM = StoredForm(BLEND_MODEL)
# Unless `members` are given, it takes those of these that the data allow.
_MEMBERS = (
    "chain_ladder",
    "incurred_chain_ladder",
    "case_development",
    "bornhuetter_ferguson",
    "cape_cod",
    "closure",
    "direct",
    "auto",
)


def _members_of(specs: Sequence[ModelSpec]) -> list[ReservingMethod]:
    members = [registry.method_of(spec, "a blend's members") for spec in specs]
    for member in members:
        if isinstance(member, Blend):
            raise InputError(f"The member '{member.name}' is itself a blend. List its members.")
    return members


def _member_to_json(member: ReservingMethod) -> dict[str, Any]:
    if isinstance(member, StoredMethod):
        return {"stored": member.to_stored()}
    return {"entry": member.pinned()}


def _member_from_json(keys: dict[str, Any], origin: str) -> ReservingMethod:
    if "stored" in keys:
        return registry.load_method(json.dumps(keys["stored"]), origin)
    return registry.method_of(ModelSpec.model_validate(keys["entry"]))


class Blend(StoredMethod):
    """A weighted mean of other methods, with a range that covers their disagreement."""

    needs = frozenset({Need.TRIANGLES})
    own_keys = frozenset({"members", "weights", "segment_weights", "cap_claims"})
    stored_format = _FORM.name

    # By name, the members of an earlier fit, whose choices are to be repeated.
    _earlier: Mapping[str, StoredMethod] = {}
    _fitted: FittedBlend | None = None

    @classmethod
    def from_spec(cls, spec: ModelSpec) -> Self:
        if spec.members:
            with_defaults = [member.spec for member in _members_of(spec.members)]
            spec = spec.model_copy(update={"members": with_defaults})
        return super().from_spec(spec)

    def _with_fit(self, fitted: FittedBlend) -> Self:
        method = copy(self)
        method._fitted = fitted
        return method

    @property
    def fitted(self) -> FittedBlend:
        assert self._fitted is not None
        return self._fitted

    @property
    def fitted_on(self) -> FittedOn:
        return self.fitted.fitted_on

    @property
    def members(self) -> Sequence[ReservingMethod]:
        """Before the fit, all that it may take."""
        if self._fitted:
            return self._fitted.members
        return _members_of(self.spec.members or [ModelSpec(name=name) for name in _MEMBERS])

    @property
    def follows_claims(self) -> bool:
        return any(member.follows_claims for member in self.members)

    @property
    def caps_claims(self) -> bool:
        return self.spec.cap_claims is not False

    @property
    def projects_tail(self) -> bool:
        return True

    @property
    def requires(self) -> frozenset[Need]:
        """Once it is fitted, what the members need that it would run on new data."""
        if self._fitted is None:
            return self.needs
        run = [one for one in self.members if one.follows_claims == self.follows_claims]
        return self.needs.union(*(member.requires for member in run))

    def uses(self, key: str) -> bool:
        return key != "projection.claim_paths" and any(one.uses(key) for one in self.members)

    def refitted(self, records: Records, options: FitOptions) -> Self:
        """It keeps its weights."""
        members = [member.refitted(records, options) for member in self.members]
        fitted_on = FittedOn.of(records, self.fitted_on.kinds)
        return self._with_fit(replace(self.fitted, members=members, fitted_on=fitted_on))

    def _unfitted_members(self, records: Records) -> list[ReservingMethod]:
        members = []
        for member in Blend.from_spec(self.spec).members:
            if isinstance(member, StoredMethod) and member.name in self._earlier:
                member = member.choosing_as(self._earlier[member.name])
            if self.spec.members or not member.lacking(records):
                members.append(member)
        return members

    @classmethod
    def fit_all(
        cls, methods: Sequence[Self], records: Records, options: FitOptions
    ) -> Sequence[Self]:
        fitted = []
        for method in methods:
            blend = fit_blend(method.spec, method._unfitted_members(records), records, options)
            fitted.append(method._with_fit(blend))
        return fitted

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        together = Projected()
        for method in methods:
            together.add(method._project(request))
        return together

    def _project(self, request: ProjectionRequest) -> Projected:
        records = request.records
        refuse_new_segments(self.name, self.fitted.segments, records)
        failures = Failures()
        settings = request.scope.settings.model_copy(update={"claim_paths": 0})
        request = replace(request, scope=replace(request.scope, settings=settings))
        projected = project_members(self.members, self.name, request, failures)
        projected.notes += failures.notes(self.name, "is left out")
        if self.fitted_on.is_book_of(records):
            return projected

        # New data that a member cannot read are at fault themselves.
        if failures.reasons:
            raise InputError(next(iter(failures.reasons.values())))
        spreader = spreader_among(self.members)
        has_triangles = not all(member.follows_claims for member in self.members)
        if spreader and has_triangles and not request.is_whole_book:
            projected.applied_blends.append(self.name)
            said = (
                "These are not the claims of the fit, so the triangle methods are not run again. "
                f"Each is the reserve of {spreader.name}, times its ratio to {spreader.name} at "
                "the fit."
            )
            projected.notes.append(
                Note(said, "finding", model=self.name, code="members_stood_in_for")
            )
        return projected

    def develop(self, tail: Tail) -> Projection:
        return Blender(self.name, self.fitted, tail).projection()

    def past_errors(self, member: str, segment: str) -> dict[str, float]:
        parts = [part for name, part in self.fitted.segments.items() if segment in (name, "all")]
        return past_errors(member, [holdout for part in parts for holdout in part.holdouts])

    @classmethod
    def fit_notes(cls, methods: Sequence[Self]) -> list[Note]:
        return [note for method in methods for note in method.fitted.notes]

    def pinned(self) -> dict[str, Any]:
        entry = self.spec.model_dump(include={"name", "preset", "cap_claims"}, exclude_none=True)
        members = {"members": [member.pinned() for member in self.members]}
        weights = {segment: one.weights for segment, one in self.fitted.segments.items()}
        if "all" in weights:
            return entry | members | {"weights": weights["all"]}
        return entry | members | {"segment_weights": weights}

    def to_stored(self) -> dict[str, Any]:
        fitted = self.fitted
        keys = {
            "spec": self.spec.model_dump(mode="json"),
            "members": [_member_to_json(member) for member in fitted.members],
            "fitted_on": fitted.fitted_on.to_json(),
            "segments": {segment: asdict(one) for segment, one in fitted.segments.items()},
            "notes": fitted.notes,
        }
        return _FORM.around(keys)

    @classmethod
    def from_text(cls, text: str | bytes, origin: str) -> Self:
        return _FORM.read(text, origin, partial(cls._from_json, origin))

    @classmethod
    def _from_json(cls, origin: str, keys: dict[str, Any]) -> Self:
        fitted = FittedBlend(
            members=[_member_from_json(member, origin) for member in keys["members"]],
            fitted_on=FittedOn.from_json(keys["fitted_on"]),
            segments=TypeAdapter(dict[str, SegmentBlend]).validate_python(keys["segments"]),
            notes=[Note(*note) for note in keys["notes"]],
        )
        return cls.from_spec(ModelSpec.model_validate(keys["spec"]))._with_fit(fitted)

    def choosing_as(self, earlier: Self) -> Self:
        """The weights are not repeated: each date has a past of its own."""
        method = copy(self)
        method._earlier = {member.name: member for member in stored_among(earlier.members)}
        return method

    def without_payments(self) -> Self:
        changed = {one.name: one.without_payments() for one in stored_among(self.members)}
        members = [changed.get(member.name, member) for member in self.members]
        if members == list(self.members):
            return self
        return self._with_fit(replace(self.fitted, members=members))

    def on_calendar(self, calendar: Calendar) -> Self:
        moved = {one.name: one.on_calendar(calendar) for one in stored_among(self.members)}
        members = [moved.get(member.name, member) for member in self.members]
        fitted_on = replace(self.fitted_on, calendar=calendar, fingerprint="")
        return self._with_fit(replace(self.fitted, members=members, fitted_on=fitted_on))
