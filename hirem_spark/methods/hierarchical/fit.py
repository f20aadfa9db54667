"""From records to fitted hierarchical models.

This module decides what to fit, as the jobs of `fit_jobs`, and puts their results together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.config.models import Clock, ModelSpec
from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records, has_claim_ids
from hirem_spark.errors import InputError
from hirem_spark.inputs.columns import (
    BUILT_IN,
    CASE_RESERVE_OUTCOMES,
    DERIVED,
    EXPERIENCE,
    HISTORY,
    OWN_AMOUNTS,
    TIMES,
)
from hirem_spark.methods.by_segment import Work, each_segment
from hirem_spark.methods.credibility import reach_of_claims
from hirem_spark.methods.fitted_on import reading_of
from hirem_spark.methods.hierarchical.experience.own import UNIT_SHARE, is_anchored
from hirem_spark.methods.hierarchical.experience.segment import Experience
from hirem_spark.methods.hierarchical.fit_jobs import (
    AggregateTestJob,
    ClockJob,
    FirstPeriodJob,
    FirstYearJob,
    FitJob,
    Job,
)
from hirem_spark.methods.hierarchical.fit_tasks import JobResults, Scope, profile_of, run_jobs
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.calibration import Settings
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.shift_weights import (
    LEAST_WEIGHT,
    shift_weights,
    without_reporting_period,
)
from hirem_spark.methods.hierarchical.selection.planning import Planner
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of
from hirem_spark.methods.hierarchical.simulation.routes import unread_case_reserves
from hirem_spark.methods.interface import FitOptions
from hirem_spark.methods.tail.anchored_fit import fit_tails
from hirem_spark.methods.tail.rates import TailRates

# Layers chosen earlier, per model name and segment.
Pinned = Mapping[str, Mapping[str, Sequence[Layer]]]


def fit_models(
    records: Records,
    specs: Sequence[ModelSpec],
    histories: Sequence[History],
    pinned: Pinned,
    options: FitOptions,
) -> list[FittedModel]:
    """Fit hierarchical models to every segment of the records, sharing the passes over them.

    `histories` are the user's own history covariates. `pinned` layers are used in place of
    selecting and tuning again, by the presets that take pins.
    """
    if not specs:
        return []
    history_names = [history.name for history in histories]
    planner = _planner(records, history_names)
    for spec in specs:
        planner.check(spec)

    bare = replace(options, peers=(), unjudged=None, finished=None)
    order = _Order(specs, histories, pinned, planner, bare)
    doing = f"Fitting {', '.join(spec.name for spec in specs)}"
    work = Work(doing, specs, order.fit_segment, _SegmentFit)
    fits = each_segment(records, list(records.triangles), work, options.finished)
    tails = fit_tails(records.book)
    models = []
    for position, spec in enumerate(specs):
        segments = {segment: fits[segment].models[position] for segment in sorted(fits)}
        models.append(_model(records, spec, segments, tails, history_names))
    return models


@dataclass(frozen=True)
class _SegmentModel:
    """One segment's entries in a `FittedModel`."""

    layers: list[FittedLayer]
    shift_weights: list[float]
    observed: int
    unmodelled: float
    clock: Clock | None
    experience: Experience | None


@dataclass(frozen=True)
class _SegmentFit:
    models: list[_SegmentModel]


@dataclass(frozen=True)
class _Order:
    """What to fit. It goes to the tasks, so it holds no records."""

    specs: Sequence[ModelSpec]
    histories: Sequence[History]
    pinned: Pinned
    planner: Planner
    options: FitOptions

    def fit_segment(self, records: Records) -> _SegmentFit:
        fit = _Fit(records, self)
        findings = fit.survey()
        plans = [fit.plan(spec, findings) for spec in self.specs]
        jobs = [job for plan in plans for layer in plan.layers for job in layer.jobs()]
        results = run_jobs(records, fit.scope, jobs)
        return _SegmentFit([fit.model(plan, place, results) for place, plan in enumerate(plans)])


@dataclass(frozen=True)
class _Findings:
    """What is found before any layer is set up, as far as some model needs it."""

    clock: Clock | None
    experience: Experience | None


@dataclass(frozen=True)
class _LayerPlan:
    """The jobs whose results make up one fitted layer."""

    fit: FitJob
    first_period: FirstPeriodJob | None
    without_experience: FitJob | None
    test: AggregateTestJob | None

    def jobs(self) -> list[Job]:
        jobs = (self.fit, self.first_period, self.without_experience, self.test)
        return [job for job in jobs if job]

    def fitted(self, results: JobResults) -> FittedLayer:
        layer = results.of(self.fit)
        if not layer.records:
            return layer
        if self.first_period:
            layer = replace(layer, first_period=results.of(self.first_period))
        if self.without_experience:
            layer = replace(layer, without_experience=results.of(self.without_experience))
        if self.test:
            layer = replace(layer, aggregate_test=results.of(self.test))
        return layer


@dataclass(frozen=True)
class _ModelPlan:
    spec: ModelSpec
    findings: _Findings
    layers: list[_LayerPlan]


class _Fit:
    """What the models share in a book of one segment. Making it profiles the records."""

    def __init__(self, records: Records, order: _Order) -> None:
        self.records = records
        self.order = order
        self.planner = order.planner
        self.options = order.options
        self.scope = Scope(
            records.calendar,
            records.coverage.first_fitted,
            records.max_development,
            order.histories,
            [name for name in self.planner.covariates if name not in BUILT_IN],
        )
        names = self.planner.to_profile(order.specs)
        self.profile = profile_of(records, self.scope, names, order.specs)
        self.reported = np.array(self.profile.reported)
        # The last development period that more than a few stray claims have reached.
        self.observed = min(reach_of_claims(self.reported), records.max_development)

    def weights(self, kind: bool | str) -> list[float]:
        """The shift weights, of the kind that a model's `shift_weights` names."""
        weights = shift_weights(self.reported, kind)
        # Stray claims have the later periods to themselves, and would outweigh the book there.
        seen = len(np.trim_zeros(self.reported, "f"))
        weights[reach_of_claims(self.reported) : seen] = LEAST_WEIGHT
        return weights.tolist()

    def survey(self) -> _Findings:
        """Look for a change of speed, and fit the first year, in one pass."""
        weights = self.weights(kind=False)
        clock_job = first_year_job = None
        if any(preset_of(spec).finds_clock for spec in self.order.specs):
            clock_job = ClockJob(layer=self.planner.clock_layer(self.profile), weights=weights)
        if any(self.planner.reads_experience(spec) for spec in self.order.specs):
            layer = self.planner.first_year_layer(self.profile)
            first_year_job = FirstYearJob(layer=layer, weights=weights)
        jobs: list[Job] = [job for job in (clock_job, first_year_job) if job]
        results = run_jobs(self.records, self.scope, jobs)

        # Where nothing has been paid, any unit will do.
        unit = UNIT_SHARE * self.profile.yearly_payment or 1.0
        return _Findings(
            clock=results.of(clock_job) if clock_job else None,
            experience=Experience(unit, results.of(first_year_job)) if first_year_job else None,
        )

    def plan(self, spec: ModelSpec, found: _Findings) -> _ModelPlan:
        """A model's jobs. A clock that the user gives goes before one that was found."""
        preset = preset_of(spec)
        segment = self.profile.segment
        given_clock = spec.segment_clocks.get(segment, spec.clock)
        findings = _Findings(
            clock=given_clock or (found.clock if preset.finds_clock else None),
            experience=found.experience if self.planner.reads_experience(spec) else None,
        )
        pins = self.order.pinned.get(spec.name, {}).get(segment, ()) if preset.takes_pins else ()
        layers = self.planner.layers(spec, self.profile, pins, findings.clock is not None)
        if not self.options.for_every_use:
            inputs = [layer.inputs for layer in layers]
            unread = unread_case_reserves(layers, inputs, self.planner.histories)
            layers = [layer for layer in layers if layer.name not in unread]
        plans = []
        for layer in layers:
            fit = self._fit_job(spec, layer, layers, findings)
            plans.append(
                _LayerPlan(
                    fit,
                    self._first_period_job(spec, layer, layers),
                    self._job_without_experience(spec, fit, layers),
                    self._test_job(spec, layer, layers),
                )
            )
        return _ModelPlan(spec, findings, plans)

    def _fit_job(
        self, spec: ModelSpec, layer: Layer, layers: list[Layer], findings: _Findings
    ) -> FitJob:
        amounts = [other.name for other in layers if not family_of(other).binary]
        clock = findings.clock
        settings = Settings(
            calendar=self.records.calendar,
            observed=self.observed,
            bias_correction=spec.bias_correction,
            carried=(*HISTORY, *OWN_AMOUNTS, "case_reserve", *self.planner.histories, *amounts),
            clock_error=clock.error if clock and self.options.uncertainty else 0,
            uncertainty=self.options.uncertainty,
            explain=self.options.explain,
        )
        weights = self.weights(spec.shift_weights)
        if is_anchored(layer):
            weights = without_reporting_period(weights)
        return FitJob(
            layer=layer,
            weights=weights,
            clock=clock,
            experience=findings.experience,
            settings=settings,
        )

    def _job_without_experience(
        self, spec: ModelSpec, fit: FitJob, layers: list[Layer]
    ) -> FitJob | None:
        """An anchored layer needs one for unreported claims, and to tell its inflation."""
        if not is_anchored(fit.layer) or fit.layer.name in CASE_RESERVE_OUTCOMES:
            return None
        if not self.options.for_every_use:
            return None
        return replace(
            fit,
            layer=self.planner.without_experience(fit.layer, layers, self.profile, bool(fit.clock)),
            weights=self.weights(spec.shift_weights),
            settings=replace(fit.settings, explain=False),
        )

    def _first_period_job(
        self, spec: ModelSpec, layer: Layer, layers: list[Layer]
    ) -> FirstPeriodJob | None:
        """Unreported claims need one, if shift weights leave their first period out of the fit."""
        # No claim starts its reporting period closed.
        if not self.records.is_by_accident or not spec.shift_weights or layer.rows == "closed":
            return None
        settings = Settings(
            calendar=self.records.calendar,
            observed=1,
            bias_correction=True,
            uncertainty=self.options.uncertainty,
        )
        first = self.planner.first_period(layer, layers, self.profile)
        return FirstPeriodJob(layer=first, weights=[1.0], settings=settings)

    def _test_job(
        self, spec: ModelSpec, layer: Layer, layers: list[Layer]
    ) -> AggregateTestJob | None:
        if not self.options.explain:
            return None
        individual = self.planner.individual(layer, layers, self.profile)
        return AggregateTestJob(layer=individual, weights=self.weights(spec.shift_weights))

    def model(self, plan: _ModelPlan, position: int, results: JobResults) -> _SegmentModel:
        """`position` is the plan's place among the fit's models."""
        fitted = [layer.fitted(results) for layer in plan.layers]
        return _SegmentModel(
            layers=preset_of(plan.spec).finished(fitted),
            shift_weights=self.weights(plan.spec.shift_weights)[: self.records.max_development],
            observed=self.observed,
            unmodelled=self.profile.unmodelled[position],
            clock=plan.findings.clock,
            experience=plan.findings.experience,
        )


def _model(
    records: Records,
    spec: ModelSpec,
    segments: Mapping[str, _SegmentModel],
    tails: dict[str, TailRates],
    history_names: list[str],
) -> FittedModel:
    """Put the segments' fits together."""
    used: set[str] = set()
    used_in_first_period: set[str] = set()
    for own in segments.values():
        for layer in own.layers:
            used.update(layer.inputs, layer.unreported.inputs)
            if layer.first_period:
                used_in_first_period.update(layer.first_period.inputs)
    if "own.reserve" in used:
        used.add("case_reserve")
    experience = {name: own.experience for name, own in segments.items() if own.experience}
    for found in experience.values():
        used.update(found.first_year.kinds)

    def kinds_of(names: set[str]) -> dict[str, str]:
        return {name: kind for name, kind in records.kinds.items() if name in names}

    return FittedModel(
        spec=spec,
        calendar=records.calendar,
        max_development=records.max_development,
        segments={name: own.layers for name, own in segments.items()},
        shift_weights={name: own.shift_weights for name, own in segments.items()},
        observed={name: own.observed for name, own in segments.items()},
        unmodelled={name: own.unmodelled for name, own in segments.items()},
        kinds=kinds_of(used),
        # One history covariate may read another, so a model that uses any needs them all.
        histories=[] if used.isdisjoint(history_names) else history_names,
        reading=reading_of(records),
        clocks={name: own.clock for name, own in segments.items() if own.clock},
        first_period_kinds=kinds_of(used_in_first_period),
        experience=experience,
        tails=tails,
        fingerprint=records.fingerprint,
    )


def _planner(records: Records, history_names: list[str]) -> Planner:
    assert records.config.input is not None
    _check_histories(history_names, records)
    kinds = records.kinds | dict.fromkeys((*history_names, *_derived(records)), "number")
    return Planner(kinds, records.config.input.covariates, history_names)


def _derived(records: Records) -> list[str]:
    """The covariates that a model can work out from these records."""
    names = list(TIMES)
    if "paid_to_date" in records.kinds:
        names += [name for name in EXPERIENCE if name != "own.reserve"]
    if "paid_to_date" in records.kinds and "case_reserve" in records.kinds:
        names.append("own.reserve")
    return names


def _check_histories(names: Sequence[str], records: Records) -> None:
    for name in names:
        if name in records.kinds or name in DERIVED:
            raise InputError(
                f"The history covariate '{name}' has the name of a column of the records. "
                "Rename it."
            )
    if names and not has_claim_ids(records.types):
        raise InputError(
            "A history covariate needs claim ids. Name them in input.records.columns.claim_id."
        )
