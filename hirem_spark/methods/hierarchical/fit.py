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
from hirem_spark.methods.hierarchical.fit_tasks import JobResults, Scope, profile_segments, run_jobs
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
from hirem_spark.methods.tail.anchored_fit import fit_tails

# Layers chosen earlier, per model name and segment.
Pinned = Mapping[str, Mapping[str, Sequence[Layer]]]


def fit_models(
    records: Records,
    specs: Sequence[ModelSpec],
    histories: Sequence[History] = (),
    pinned: Pinned | None = None,
    explain: bool = True,
    uncertainty: bool = True,
) -> list[FittedModel]:
    """Fit hierarchical models to every segment of the records, sharing the passes over them.

    `histories` are the user's own history covariates. `pinned` layers are used in place of
    selecting and tuning again, by the presets that take pins. `explain` adds what only a reader
    needs, and `uncertainty` what drawing the parameters needs.
    """
    if not specs:
        return []
    fit = _Fit(records, specs, histories, explain, uncertainty)

    findings = fit.survey(specs)
    plans = [fit.plan(spec, findings, pinned or {}) for spec in specs]

    jobs = []
    for plan in plans:
        jobs += plan.jobs()
    results = run_jobs(records, fit.scope, jobs)
    return [fit.model(plan, position, results) for position, plan in enumerate(plans)]


@dataclass(frozen=True)
class _Findings:
    """What is found per segment before any layer is set up, as far as some model needs it."""

    clocks: dict[str, Clock]
    experience: dict[str, Experience]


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
    """One model's clocks and layers, per segment."""

    spec: ModelSpec
    clocks: dict[str, Clock]
    experience: dict[str, Experience]
    segments: dict[str, list[_LayerPlan]]

    def jobs(self) -> list[Job]:
        jobs = []
        for layers in self.segments.values():
            for layer in layers:
                jobs += layer.jobs()
        return jobs

    def fitted(self, results: JobResults) -> dict[str, list[FittedLayer]]:
        preset = preset_of(self.spec)
        segments = {}
        for segment, layers in self.segments.items():
            fitted = [layer.fitted(results) for layer in layers]
            segments[segment] = preset.finished(fitted)
        return segments


class _Fit:
    """What the models of one fit share. Making it checks them, and profiles the segments."""

    def __init__(
        self,
        records: Records,
        specs: Sequence[ModelSpec],
        histories: Sequence[History],
        explain: bool,
        uncertainty: bool,
    ) -> None:
        assert records.config.input is not None
        self.records = records
        self.explain = explain
        self.uncertainty = uncertainty
        self.history_names = [history.name for history in histories]
        _check_histories(self.history_names, records)

        kinds = records.kinds | dict.fromkeys((*self.history_names, *_derived(records)), "number")
        self.planner = Planner(kinds, records.config.input.covariates, self.history_names)
        for spec in specs:
            self.planner.check(spec)

        given = [name for name in records.config.input.covariates if name not in BUILT_IN]
        self.scope = Scope(
            records.calendar,
            records.coverage.first_fitted,
            records.max_development,
            histories,
            given,
        )
        self.profiles = profile_segments(records, self.scope, self.planner.to_profile(specs), specs)

    def observed(self, segment: str) -> int:
        """The last development period that more than a few stray claims have reached."""
        reported = np.array(self.profiles[segment].reported)
        return min(reach_of_claims(reported), self.records.max_development)

    def weights(self, segment: str, kind: bool | str) -> list[float]:
        """The segment's shift weights, of the kind that a model's `shift_weights` names."""
        reported = np.array(self.profiles[segment].reported)
        weights = shift_weights(reported, kind)
        # Stray claims have the later periods to themselves, and would outweigh the book there.
        seen = len(np.trim_zeros(reported, "f"))
        weights[reach_of_claims(reported) : seen] = LEAST_WEIGHT
        return weights.tolist()

    def survey(self, specs: Sequence[ModelSpec]) -> _Findings:
        """Look for changes of speed, and fit the first year, in one pass."""
        clock_jobs = []
        first_year_jobs = []
        for segment, profile in self.profiles.items():
            weights = self.weights(segment, kind=False)
            if any(preset_of(spec).finds_clock for spec in specs):
                layer = self.planner.clock_layer(profile)
                clock_jobs.append(ClockJob(segment=segment, layer=layer, weights=weights))
            if any(self.planner.reads_experience(spec) for spec in specs):
                layer = self.planner.first_year_layer(profile)
                first_year_jobs.append(FirstYearJob(segment=segment, layer=layer, weights=weights))
        findings = _Findings(clocks={}, experience={})
        if not clock_jobs and not first_year_jobs:
            return findings

        results = run_jobs(self.records, self.scope, [*clock_jobs, *first_year_jobs])
        for clock_job in clock_jobs:
            if clock := results.of(clock_job):
                findings.clocks[clock_job.segment] = clock
        for job in first_year_jobs:
            # Where nothing has been paid, any unit will do.
            unit = UNIT_SHARE * self.profiles[job.segment].yearly_payment or 1.0
            findings.experience[job.segment] = Experience(unit, results.of(job))
        return findings

    def plan(self, spec: ModelSpec, findings: _Findings, pinned: Pinned) -> _ModelPlan:
        """A model's jobs. A clock that the user gives goes before one that was found."""
        preset = preset_of(spec)
        clocks = dict(findings.clocks) if preset.finds_clock else {}
        experience = findings.experience if self.planner.reads_experience(spec) else {}
        pins = pinned.get(spec.name, {}) if preset.takes_pins else {}
        segments = {}
        for segment, profile in self.profiles.items():
            given_clock = spec.segment_clocks.get(segment, spec.clock)
            if given_clock:
                clocks[segment] = given_clock
            clock = clocks.get(segment)
            layers = self.planner.layers(spec, profile, pins.get(segment, ()), clock is not None)
            plans = []
            for layer in layers:
                fit = self._fit_job(spec, segment, layer, layers, clock, experience.get(segment))
                plans.append(
                    _LayerPlan(
                        fit,
                        self._first_period_job(spec, segment, layer, layers),
                        self._job_without_experience(spec, fit, layers),
                        self._test_job(spec, segment, layer, layers),
                    )
                )
            segments[segment] = plans
        return _ModelPlan(spec, clocks, experience, segments)

    def _fit_job(
        self,
        spec: ModelSpec,
        segment: str,
        layer: Layer,
        layers: list[Layer],
        clock: Clock | None,
        experience: Experience | None,
    ) -> FitJob:
        amounts = [other.name for other in layers if not family_of(other).binary]
        settings = Settings(
            periods=self.records.calendar.periods,
            period_years=self.records.calendar.years,
            observed=self.observed(segment),
            bias_correction=spec.bias_correction,
            carried=(*HISTORY, *OWN_AMOUNTS, "case_reserve", *self.history_names, *amounts),
            clock_error=clock.error if clock and self.uncertainty else 0,
            uncertainty=self.uncertainty,
            explain=self.explain,
        )
        weights = self.weights(segment, spec.shift_weights)
        if is_anchored(layer):
            weights = without_reporting_period(weights)
        return FitJob(
            segment=segment,
            layer=layer,
            weights=weights,
            clock=clock,
            experience=experience,
            settings=settings,
        )

    def _job_without_experience(
        self, spec: ModelSpec, fit: FitJob, layers: list[Layer]
    ) -> FitJob | None:
        """An anchored layer needs one for unreported claims, and to tell its inflation."""
        if not is_anchored(fit.layer) or fit.layer.name in CASE_RESERVE_OUTCOMES:
            return None
        profile = self.profiles[fit.segment]
        return replace(
            fit,
            layer=self.planner.without_experience(fit.layer, layers, profile, bool(fit.clock)),
            weights=self.weights(fit.segment, spec.shift_weights),
            settings=replace(fit.settings, explain=False),
        )

    def _first_period_job(
        self, spec: ModelSpec, segment: str, layer: Layer, layers: list[Layer]
    ) -> FirstPeriodJob | None:
        """Unreported claims need one, if shift weights leave their first period out of the fit."""
        has_unreported = self.records.has_occurrences and self.records.config.projection.ibnr
        # No claim starts its reporting period closed.
        if not has_unreported or not spec.shift_weights or layer.rows == "closed":
            return None
        settings = Settings(
            periods=self.records.calendar.periods,
            period_years=self.records.calendar.years,
            observed=1,
            bias_correction=True,
            uncertainty=self.uncertainty,
        )
        first = self.planner.first_period(layer, layers, self.profiles[segment])
        return FirstPeriodJob(segment=segment, layer=first, weights=[1.0], settings=settings)

    def _test_job(
        self, spec: ModelSpec, segment: str, layer: Layer, layers: list[Layer]
    ) -> AggregateTestJob | None:
        if not self.explain:
            return None
        individual = self.planner.individual(layer, layers, self.profiles[segment])
        weights = self.weights(segment, spec.shift_weights)
        return AggregateTestJob(segment=segment, layer=individual, weights=weights)

    def model(self, plan: _ModelPlan, position: int, results: JobResults) -> FittedModel:
        """The fitted model for a plan. `position` is its place among the fit's models."""
        records = self.records
        segments = plan.fitted(results)

        used: set[str] = set()
        used_in_first_period: set[str] = set()
        for layers in segments.values():
            for layer in layers:
                used.update(layer.inputs)
                used.update(layer.unreported.inputs)
                if layer.first_period:
                    used_in_first_period.update(layer.first_period.inputs)
        if "own.reserve" in used:
            used.add("case_reserve")
        for experience in plan.experience.values():
            used.update(experience.first_year.kinds)

        weights = {}
        observed = {}
        unmodelled = {}
        for segment, profile in self.profiles.items():
            all_weights = self.weights(segment, plan.spec.shift_weights)
            weights[segment] = all_weights[: records.max_development]
            observed[segment] = self.observed(segment)
            unmodelled[segment] = profile.unmodelled[position]

        # One history covariate may read another, so a model that uses any needs them all.
        uses_histories = not used.isdisjoint(self.history_names)
        return FittedModel(
            spec=plan.spec,
            calendar=records.calendar,
            max_development=records.max_development,
            segments=segments,
            shift_weights=weights,
            observed=observed,
            unmodelled=unmodelled,
            kinds=self._kinds_of(used),
            histories=self.history_names if uses_histories else [],
            reading=reading_of(records),
            clocks=plan.clocks,
            first_period_kinds=self._kinds_of(used_in_first_period),
            experience=plan.experience,
            tails=fit_tails(records.book),
            fingerprint=records.fingerprint,
        )

    def _kinds_of(self, names: set[str]) -> dict[str, str]:
        return {name: kind for name, kind in self.records.kinds.items() if name in names}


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
