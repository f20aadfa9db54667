"""`direct` as a reserving method."""

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import TypeAdapter

from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import pack, unpack_as
from hirem_spark.methods.by_segment import Finished, Work, each_segment
from hirem_spark.methods.credibility import within_reach
from hirem_spark.methods.direct.projection import Application
from hirem_spark.methods.direct.segment_fit import SegmentFit, fit_segment
from hirem_spark.methods.direct.states import Layout, sample_steps
from hirem_spark.methods.fitted_on import FittedOn, refuse_new_segments, refuse_other_covariates
from hirem_spark.methods.inflation import at_future_inflation
from hirem_spark.methods.interface import (
    OF_LAYERS,
    FitOptions,
    Need,
    Projected,
    ProjectionRequest,
    StoredMethod,
    stops_early,
)
from hirem_spark.methods.segment_book import OwnProjection
from hirem_spark.methods.stored_form import StoredForm
from hirem_spark.methods.tail.anchored_fit import fit_tails
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.methods.tail.tail import Ending, Tail
from hirem_spark.migrations import DIRECT_MODEL
from hirem_spark.projection import Projection
from hirem_spark.shelf import Shelf

_FORM = StoredForm(DIRECT_MODEL)


@dataclass(frozen=True)
class _Fit:
    layout: Layout
    # None for a segment whose claims are too young to have made a step.
    segments: dict[str, SegmentFit | None]
    tails: dict[str, TailRates] = field(default_factory=dict)


@dataclass(frozen=True)
class _OfSegment:
    fit: SegmentFit | None


def _sample(
    layout: Layout,
    calendar: Calendar,
    first_fitted: int,
    buckets: int,
    _: Key,
    frames: dict[str, pd.DataFrame],
) -> Iterator[Part]:
    for steps in sample_steps(frames["records"], layout, calendar, first_fitted, buckets):
        yield (), "steps", steps


def _fit_sample(
    layout: Layout, pattern: list[float], _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    # Later steps are those of stray old claims.
    steps = frames["steps"][frames["steps"]["dev"] <= len(pattern)].reset_index(drop=True)
    if len(steps):
        yield (), "fits", pack(fit_segment(steps, layout, pattern))


def _pattern(records: Records) -> list[float]:
    """Give a segment's mean payment per claim, in each development period that it has reached."""
    (run_off,) = records.book.run_offs_by_report.values()
    steps = within_reach(run_off).steps
    claims = np.nansum(steps.closing.triangle("reported"), axis=0)
    return list((np.nansum(steps.increments("paid"), axis=0) / claims).tolist())


def _fit_of_segment(layout: Layout, records: Records) -> _OfSegment:
    engine = records.engine
    sample = partial(
        _sample, layout, records.calendar, records.coverage.first_fitted, records.buckets
    )
    steps = engine.map(records.parts, sample)
    task = partial(_fit_sample, layout, _pattern(records))
    found = engine.collect(engine.group(steps, task, 1))
    return _OfSegment(unpack_as(SegmentFit, found["fits"])[0] if found else None)


def _fit(records: Records, finished: Finished | None) -> _Fit:
    layout = Layout.of(records)
    work = Work("Fitting direct", [], partial(_fit_of_segment, layout), _OfSegment)
    found = each_segment(records, list(records.triangles), work, finished)
    segments = {segment: own.fit for segment, own in found.items()}
    return _Fit(layout, segments, fit_tails(records.book))


class Direct(StoredMethod):
    """Gives each reported claim a reserve, through the development periods that are observed."""

    needs = frozenset({Need.CLAIMS, Need.CLAIM_IDS})
    ignores = OF_LAYERS
    own_keys = frozenset({"cap_claims"})
    stored_format = _FORM.name
    _fit: _Fit
    _fitted_on: FittedOn

    def _with(self, fit: _Fit, fitted_on: FittedOn) -> Self:
        method = copy(self)
        method._fit = fit
        method._fitted_on = fitted_on
        return method

    @classmethod
    def fit_all(
        cls, methods: Sequence[Self], records: Records, options: FitOptions
    ) -> Sequence[Self]:
        if not methods:
            return []
        fit = _fit(records, options.finished)
        return [one._with(fit, FittedOn.of(records, fit.layout.columns)) for one in methods]

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        projected = Projected()
        for method in methods:
            projected.add(method._project(request))
        return projected

    def _project(self, request: ProjectionRequest) -> Projected:
        records = request.records
        engine = records.engine
        calendar = self.fitted_on.calendar
        records.calendar.shift_to(calendar)
        refuse_other_covariates(self.name, self.fitted_on.kinds, records)
        refuse_new_segments(self.name, self._fit.segments, records)

        fit = self._fit
        application = Application(
            fit.layout, calendar, fit.segments, request.scope, records.accident_years
        )
        parts = engine.map(records.parts, application.reserve_bucket)
        projected = Projected()
        if request.scope.with_claims:
            parts = engine.keep(parts)
            projected.claim_reserves[self.label] = engine.select(parts, "claim_reserves")
        nothing = pd.DataFrame(columns=["segment", "origin", "year", "dev", "paid"])
        cells = engine.collect(engine.select(parts, "cells")).get("cells", nothing)
        own: Shelf[OwnProjection] = Shelf()
        for segment in records.triangles:
            projection = application.projection(segment, cells[cells["segment"] == segment])
            last_dev = min(projection.observed, request.scope.max_development)
            own[segment] = OwnProjection(projection, last_dev, fit.tails[segment])
        projected.own[self.label] = own
        return projected

    def develop(self, tail: Tail) -> Projection:
        """Unreported claims have no state to read, so their payments follow the book's rates."""
        own = tail.segment.own(self.label)
        projection = at_future_inflation(own.projection, tail.segment)
        if not self.blend:
            notes = list(stops_early(projection.observed, tail.segment.scope))
            projection = replace(projection, notes=notes)
        return tail.completed(projection, Ending(own.last_dev, rates=own.rates))

    @property
    def caps_claims(self) -> bool:
        return self.spec.cap_claims is not False

    @property
    def fitted_on(self) -> FittedOn:
        return self._fitted_on

    def to_stored(self) -> dict[str, Any]:
        keys = {
            "spec": self.spec.model_dump(mode="json", exclude_defaults=True),
            "fitted_on": self.fitted_on.to_json(),
            "fit": asdict(self._fit),
        }
        return _FORM.around(keys)

    @classmethod
    def from_text(cls, text: str | bytes, origin: str) -> Self:
        return _FORM.read(text, origin, cls._from_json)

    @classmethod
    def _from_json(cls, keys: dict[str, Any]) -> Self:
        method = cls.from_spec(ModelSpec.model_validate(keys["spec"]))
        fit = TypeAdapter(_Fit).validate_python(keys["fit"])
        return method._with(fit, FittedOn.from_json(keys["fitted_on"]))

    def choosing_as(self, earlier: Self) -> Self:
        return self

    def on_calendar(self, calendar: Calendar) -> Self:
        return self._with(self._fit, replace(self.fitted_on, calendar=calendar))
