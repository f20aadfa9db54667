"""Stage 3: from records to cells per bucket, and from cells to fitted layers per segment and model."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.models import Layer, ModelSpec
from hirem_spark.config.schema import Config
from hirem_spark.development.history import History, add_history
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import InputError
from hirem_spark.fitting import cells, tuning
from hirem_spark.fitting.aggregate_test import likelihood_ratio_test
from hirem_spark.fitting.fitted_model import FittedModel
from hirem_spark.fitting.layer import FittedLayer, fit_layer
from hirem_spark.fitting.planning import Planner
from hirem_spark.fitting.profile import Profile, count_values
from hirem_spark.fitting.shift_weights import shift_weights
from hirem_spark.frames import by_segment, column, pack, take, unpack
from hirem_spark.inputs.columns import HISTORY
from hirem_spark.stages.records import Records

# Layers chosen earlier, per model name and segment.
Pinned = Mapping[str, Mapping[str, Sequence[Layer]]]
Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class _Job:
    """One layer of one segment, to fit or (with `test`) to test against its triangle."""

    segment: str
    layer: Layer
    weights: list[float]
    bias_correction: bool | str = False
    carried: tuple[str, ...] = ()
    test: bool = False

    @property
    def cross_validated(self) -> bool:
        return bool(self.layer.formula is None if self.layer.learner == "glm" else tuning.grid_points(self.layer))

    def sample(self, frames: Frames) -> cells.Sample:
        return cells.Sample.weighted(self.layer, frames["cells"], np.array(self.weights))


@dataclass(frozen=True)
class _Scope:
    """Which records are fitted on."""

    periods: int
    max_development: int
    histories: Sequence[History]

    def segments(self, frames: Frames) -> Iterator[tuple[str, pd.DataFrame, np.ndarray]]:
        for segment, records in by_segment(add_history(frames["records"], self.histories)):
            fitted = (records["calendar_period"] <= self.periods) & (records["dev"] <= self.max_development)
            yield segment, records, fitted.to_numpy()


def _count(scope: _Scope, names: list[str], specs: Sequence[ModelSpec], _: Key, frames: Frames) -> Iterator[Part]:
    for segment, records, fitted in scope.segments(frames):
        yield (segment,), "counts", count_values(segment, records, fitted, names, specs)


def _profile(periods: int, key: Key, frames: Frames) -> Iterator[Part]:
    yield (), "profiles", pack([key[0], asdict(Profile.combine(frames["counts"], periods))])


def _to_cells(scope: _Scope, jobs: list[_Job], shards: int, seed: int, _: Key, frames: Frames) -> Iterator[Part]:
    for segment, records, fitted in scope.segments(frames):
        columns = {name: column(records, name) for name in records.columns}
        own = {number: job for number, job in enumerate(jobs) if job.segment == segment}
        folds = (
            {cells.FOLD: cells.draw_folds(records, seed)} if any(job.cross_validated for job in own.values()) else {}
        )
        for number, job in own.items():
            summed = cells.to_cells(job.layer, columns | folds if job.cross_validated else columns, fitted)
            shard = cells.shard_of(summed, shards) if shards > 1 else np.zeros(len(summed), int)
            for value in np.unique(shard).tolist():
                yield (number, value), "cells", take(summed, np.flatnonzero(shard == value))


def _merge(jobs: list[_Job], shards: int, key: Key, frames: Frames) -> Iterator[Part]:
    """Add up one shard of a layer's cells, and send it to each task that needs the layer."""
    merged = cells.thin(cells.add_cells(frames["cells"]) if shards > 1 else frames["cells"], cells.MAX_CELLS // shards)
    for point in range(max(len(tuning.grid_points(jobs[key[0]].layer)), 1)):
        yield (key[0], point), "cells", merged


def _tune(jobs: list[_Job], key: Key, frames: Frames) -> Iterator[Part]:
    number, point = key
    if point == 0:
        yield key, "cells", frames["cells"]
    if points := tuning.grid_points(jobs[number].layer):
        yield (number, 0), "scores", pack(tuning.score_point(jobs[number].sample(frames), *points[point]))


def _fit(jobs: list[_Job], explain: bool, key: Key, frames: Frames) -> Iterator[Part]:
    job = jobs[key[0]]
    if "scores" in frames:
        scores = [score for point in unpack(frames["scores"]) for score in point]
        job = replace(job, layer=tuning.best_point(job.layer, scores))
    try:
        if job.test:
            result = likelihood_ratio_test(job.sample(frames))
        else:
            result = fit_layer(job.sample(frames), job.bias_correction, job.carried, explain).to_json()
    except InputError as error:
        if not job.test:
            place = "" if job.segment == "all" else f"Segment '{job.segment}', "
            raise InputError(f"{place}{'layer' if place else 'Layer'} '{job.layer.name}': {error}") from None
        result = likelihood_ratio_test(None) | {"verdict": f"not tested: {error}"}
    yield (), "fits", pack([key[0], result])


def _run(records: Records, scope: _Scope, jobs: list[_Job], explain: bool) -> dict[int, Any]:
    engine, shards = records.engine, min(records.buckets, 32)
    seed = records.config.projection.seed
    parts = engine.map(records.parts, partial(_to_cells, scope, jobs, shards, seed))
    parts = engine.group(parts, partial(_merge, jobs, shards), len(jobs) * shards)
    if points := sum(len(tuning.grid_points(job.layer)) for job in jobs):
        parts = engine.group(parts, partial(_tune, jobs), points + len(jobs))
    found = engine.collect(engine.group(parts, partial(_fit, jobs, explain), len(jobs)))
    return dict(unpack(found["fits"])) if found else {}


def _reading(config: Config) -> dict[str, Any]:
    assert config.input is not None
    spec = config.input.model_dump(mode="json", exclude_defaults=True, exclude={"simulated", "as_of"})
    for name in config.input.sources:
        spec[name] = {key: value for key, value in spec.get(name, {}).items() if key not in ("path", "table")}
    return {"input": spec, "segment_by": config.segment_by}


def fit_models(
    records: Records,
    specs: Sequence[ModelSpec],
    histories: Sequence[History] = (),
    pinned: Pinned | None = None,
    explain: bool = True,
) -> list[FittedModel]:
    """`explain` adds what only a reader needs: partial dependence and the aggregate-or-individual test."""
    if not specs:
        return []
    assert records.config.input is not None
    engine, periods, own = records.engine, records.calendar.periods, [history.name for history in histories]
    for name in set(own) & set(records.kinds):
        raise InputError(f"The history covariate '{name}' has the name of a column of the records. Rename it.")
    planner = Planner(records.kinds | dict.fromkeys(own, "number"), records.config.input.covariates, own)
    for spec in specs:
        planner.check(spec)
    scope = _Scope(periods, records.max_development, histories)
    counts = engine.map(records.parts, partial(_count, scope, planner.to_profile(specs), specs))
    found = engine.collect(engine.group(counts, partial(_profile, periods), len(records.triangles)))
    profiles = {segment: Profile(**fields) for segment, fields in sorted(unpack(found["profiles"]))}

    jobs: list[_Job] = []
    numbers: dict[str, int] = {}

    def submit(job: _Job) -> int:
        """Equal layers of different models are fitted once."""
        if (number := numbers.setdefault(repr(job), len(jobs))) == len(jobs):
            jobs.append(job)
        return number

    plans: dict[tuple[str, str], list[tuple[int, int | None]]] = {}
    for spec in specs:
        for segment, profile in profiles.items():
            layers = planner.layers(spec, segment, profile, (pinned or {}).get(spec.name, {}).get(segment, ()))
            weights = (shift_weights(np.array(profile.reported)) if spec.shift_weights else np.ones(periods)).tolist()
            carried = (*HISTORY, *own, *(layer.name for layer in layers if layer.family != "binomial"))
            plans[spec.name, segment] = [
                (
                    submit(_Job(segment, layer, weights, spec.bias_correction, carried)),
                    submit(_Job(segment, planner.individual(layer, layers, profile), weights, test=True))
                    if explain
                    else None,
                )
                for layer in layers
            ]
    results = _run(records, scope, jobs, explain)

    def fitted(number: int, test: int | None) -> FittedLayer:
        unfitted = FittedLayer(
            jobs[number].layer, warnings=["There are no records to fit on, so its outcome is always 0."]
        )
        layer = FittedLayer.from_json(results[number]) if number in results else unfitted
        return (
            layer if test is None else replace(layer, aggregate_test=results.get(test) or likelihood_ratio_test(None))
        )

    models = []
    for position, spec in enumerate(specs):
        segments = {segment: [fitted(*pair) for pair in plans[spec.name, segment]] for segment in profiles}
        used = {name for layers in segments.values() for layer in layers for name in layer.inputs}
        models.append(
            FittedModel(
                spec,
                records.calendar,
                records.max_development,
                segments,
                shift_weights={s: jobs[plans[spec.name, s][0][0]].weights[: records.max_development] for s in profiles},
                observed={
                    s: min(len(np.trim_zeros(p.reported, "f")), records.max_development) for s, p in profiles.items()
                },
                unmodelled={segment: profile.unmodelled[position] for segment, profile in profiles.items()},
                kinds={name: kind for name, kind in records.kinds.items() if name in used},
                histories=own if used & set(own) else [],
                reading=_reading(records.config),
            )
        )
    return models
