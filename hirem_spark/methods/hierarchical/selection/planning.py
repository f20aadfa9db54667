"""From a model's configuration to the layers to fit in one segment.

A model that needs what the records do not have is refused here, before any work is done.
Throughout, `kinds` has the records' columns, each as "text" or "number".
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hirem_spark.config.layers import Layer, Params
from hirem_spark.config.models import ModelSpec
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.columns import (
    BUILT_IN,
    DERIVED,
    EXPERIENCE,
    FIRST_YEAR,
    HISTORY,
    OUTCOMES,
    TIMES,
)
from hirem_spark.methods.hierarchical.auto.speed import COHORT, search_layer
from hirem_spark.methods.hierarchical.auto.terms import time_covariates
from hirem_spark.methods.hierarchical.diagnostics.aggregate_test import individual_layer
from hirem_spark.methods.hierarchical.experience.first_year import first_year_layer
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.learners.shrinkage import PRIOR_SD
from hirem_spark.methods.hierarchical.selection.formulas import COUNTED, term_for, with_terms
from hirem_spark.methods.hierarchical.selection.preset import CANDIDATES, Offer
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of
from hirem_spark.methods.hierarchical.selection.profile import EXTRAS, Profile, layers_for
from hirem_spark.methods.hierarchical.selection.searches import search_of

# The built-in covariates that change as a claim develops.
_CHANGING = (*HISTORY, *DERIVED, "dev", "calendar_period", "claim_age", "case_reserve")
_CASE_RESERVE_COLUMNS = (
    "case_reserve",
    "own.reserve",
    "reserved",
    "closing_reserve",
    "incurred_change",
)
# The built-in columns that only some inputs give, and what it takes to have each.
_NEEDS = {
    "rep_month": "report dates, or a rep_month column in the records",
    "rep_delay": "occurrence dates",
    "payment_count": "a ledger of payments",
    **dict.fromkeys((*HISTORY, *EXPERIENCE), "claim ids"),
    **dict.fromkeys(_CASE_RESERVE_COLUMNS, "snapshots with `incurred`, or input.case_reserves"),
}


@dataclass(frozen=True)
class Planner:
    """Sets up layers for the columns that a book's records have."""

    # The records' columns, each as "text" or "number".
    kinds: Mapping[str, str]
    # Those under input.covariates, and the user's own history covariates.
    covariates: Sequence[str]
    histories: Sequence[str]

    # The covariates to choose from.

    def _with_users_own(self, built_in: Sequence[str]) -> list[str]:
        return list(dict.fromkeys([*built_in, *self.covariates, *self.histories]))

    @property
    def candidates(self) -> list[str]:
        """The paper's covariates, as far as the records have them, and the user's."""
        return self._with_users_own([name for name in CANDIDATES if name in self.kinds])

    @property
    def fixed_at_report(self) -> list[str]:
        """The candidates that are known when a claim is reported, and do not count its age."""
        changing = (*_CHANGING, *self.histories)
        return [name for name in self.candidates if name not in changing]

    def to_profile(self, specs: Sequence[ModelSpec]) -> list[str]:
        """The columns whose quantiles some layer may need."""
        names = self.candidates
        for spec in specs:
            for layer in spec.all_layers:
                names += layer.predictors
        return [name for name in dict.fromkeys(names) if name not in (*COUNTED, *EXPERIENCE)]

    # A model's own layers.

    def check(self, spec: ModelSpec) -> None:
        """Refuse a model that the records cannot feed, before any work is done."""
        check_covariates(self.covariates, self.kinds)
        usable = [*self.covariates, *BUILT_IN, *self.histories]
        fullest_preset = self._preset_layers(spec, EXTRAS, clocked=False, case_reserves=True)
        for layers in (fullest_preset, spec.layers, *spec.segment_layers.values()):
            check_layers(spec.name, layers, self.kinds, usable)

    def reads_experience(self, spec: ModelSpec) -> bool:
        """Whether some layer of the model may read what claims have shown so far."""
        of_preset = self._preset_layers(spec, EXTRAS, clocked=False, case_reserves=True)
        layers = [*of_preset, *spec.all_layers]
        return any(name in EXPERIENCE for layer in layers for name in layer.inputs)

    def _preset_layers(
        self, spec: ModelSpec, extras: Sequence[str], clocked: bool, case_reserves: bool
    ) -> list[Layer]:
        preset = preset_of(spec)
        covariates = self._with_users_own(preset.candidates(self.kinds))
        return preset.layers(
            Offer(covariates, extras, clocked, case_reserves and "reserved" in self.kinds)
        )

    def layers(
        self, spec: ModelSpec, profile: Profile, pinned: Sequence[Layer], clocked: bool
    ) -> list[Layer]:
        """The model's layers in the profile's segment, with their grids and bins.

        `pinned` layers were chosen on other data. They replace their namesakes, as long as what
        they use is there.
        """
        segment = profile.segment
        layers = layers_for(spec, segment) or self._preset_layers(
            spec, profile.extras, clocked, profile.case_reserves_vary
        )
        if not layers:
            raise InputError(
                f"Model '{spec.name}' has no layers for segment '{segment}'. "
                "Add it to `segment_layers`."
            )
        pins = {layer.name: layer for layer in pinned}
        planned = []
        for layer in layers:
            pin = pins.get(layer.name)
            if pin and set(pin.inputs) <= set(layer.inputs):
                # The layer that `unless` names may exist in only one of the two books.
                layer = pin.model_copy(update={"unless": layer.unless})
            layer = learner_of(layer).with_grid(layer, spec.grid)
            if not layer.formula:
                layer = self._with_bins(layer, layers, profile)
            planned.append(layer)
        return planned

    def _with_bins(self, layer: Layer, layers: Sequence[Layer], profile: Profile) -> Layer:
        """The layer with quantile bins for the continuous covariates that have no bins yet."""
        learner = learner_of(layer)
        indicators = [other.name for other in layers if family_of(other).binary]
        unbinned = {*COUNTED, COHORT, *indicators}
        unbinned.update(learner.unbinned(layer))
        unbinned.update(search_of(layer).amounts)
        bins = {}
        for name in layer.predictors:
            if name not in unbinned and self.kinds[name] == "number":
                bins[name] = profile.cut_points(name, learner)
        return layer.model_copy(update={"bins": bins | layer.bins})

    # Further layers, which are fitted beside a model's own.

    def individual(self, layer: Layer, layers: Sequence[Layer], profile: Profile) -> Layer:
        """The alternative in the test of whether a triangle would do for the layer."""
        # The calendar period belongs to the triangle, not to the claim.
        left_out = ("calendar_period", *DERIVED, *search_of(layer).amounts)
        names = [name for name in (*self.candidates, *layer.predictors) if name not in left_out]
        alternative = individual_layer(_without_clock_offset(layer), names)
        return self._with_bins(alternative, layers, profile)

    def first_period(self, layer: Layer, layers: Sequence[Layer], profile: Profile) -> Layer:
        """The layer for the reporting period alone, which unreported claims go through.

        It is always a shrunk GLM on all that is known at the report, since that period has the
        most records.
        """
        names = self.fixed_at_report
        earlier = layers[: layers.index(layer)]
        settlements = [other.name for other in earlier if other.role == "closes"]
        # A layer that applies only without a settlement never sees one.
        if layer.unless not in settlements:
            names += settlements
        shrunk = layer.model_copy(update={"params": Params(prior_sd=PRIOR_SD), "bins": {}})
        first = with_terms(_without_clock_offset(shrunk), [term_for(name) for name in names])
        return _with_long_delays(self._with_bins(first, layers, profile), profile)

    def without_experience(
        self, layer: Layer, layers: Sequence[Layer], profile: Profile, clocked: bool
    ) -> Layer:
        """The layer for claims that have no experience of their own, whatever its formula is.

        It is chosen as `auto` chooses, since covariates say more once the claim's amounts are gone.
        """
        names = [name for name in self.fixed_at_report if name not in COUNTED]
        earlier = layers[: layers.index(layer)]
        statuses = [
            earlier_layer
            for earlier_layer in earlier
            if earlier_layer.role in ("closes", "reopens")
        ]
        for status in statuses:
            if status.rows == layer.rows and status.name not in (layer.given, layer.unless):
                names.append(status.name)
        if layer.role == "pays":
            names += FIRST_YEAR
        names += time_covariates(layer, clocked)
        keys: dict[str, Any] = {
            "learner": "glm",
            "formula": None,
            "covariates": ["clock_age", *names],
            "selection": "auto",
            "params": Params(prior_sd=PRIOR_SD),
            "bins": {},
        }
        binned = self._with_bins(layer.model_copy(update=keys), layers, profile)
        return _with_long_delays(binned, profile)

    def first_year_layer(self, profile: Profile) -> Layer:
        """The layer that finds what cohorts and kinds show in their first year."""
        names = [name for name in self.fixed_at_report if name not in COUNTED]
        return self._with_bins(first_year_layer(names), [], profile)

    def clock_layer(self, profile: Profile) -> Layer:
        """The settlement layer on which a change of speed is looked for."""
        return self._with_bins(search_layer(self.fixed_at_report), [], profile)


def _with_long_delays(layer: Layer, profile: Profile) -> Layer:
    """For a layer of unreported claims, whose delays are longer than most."""
    if "rep_delay" not in layer.bins:
        return layer
    cuts = sorted({*layer.bins["rep_delay"], *profile.long_delays})
    return layer.model_copy(update={"bins": layer.bins | {"rep_delay": cuts}})


def _without_clock_offset(layer: Layer) -> Layer:
    """For a layer that is fitted without the model's clock."""
    if layer.offset in TIMES:
        return layer.model_copy(update={"offset": None})
    return layer


def check_covariates(covariates: Sequence[str], kinds: Mapping[str, str]) -> None:
    """Refuse a built-in covariate under input.covariates that this input cannot give."""
    for name in covariates:
        if name not in kinds:
            raise _lacking("input.covariates", name)


def check_layers(
    model: str, layers: Sequence[Layer], kinds: Mapping[str, str], covariates: Sequence[str]
) -> None:
    """Refuse layers whose outcome or inputs are not there. They may use the `covariates`."""
    known = [name for name in covariates if name in kinds]
    for layer in layers:
        _check_layer(f"Model '{model}', layer '{layer.name}'", layer, kinds, known)
        known.append(layer.name)


def _check_layer(place: str, layer: Layer, kinds: Mapping[str, str], known: list[str]) -> None:
    for name in (*layer.inputs, layer.name):
        if name in _NEEDS and name not in kinds:
            raise _lacking(place, name)

    if layer.name not in kinds or layer.name in known:
        outcomes = [name for name in OUTCOMES if name in kinds]
        raise InputError(
            f"{place}: the records have no such outcome. {suggest(layer.name, outcomes)}"
        )

    for name in layer.inputs:
        if name not in known:
            raise InputError(
                f"{place}: '{name}' is not in input.covariates, built in, or an earlier layer. "
                f"{suggest(name, known)}"
            )

    for number in (*layer.bins, layer.exposure, layer.offset):
        if number and kinds[number] == "text":
            raise InputError(
                f"{place}: '{number}' is text, but bins, exposures and offsets need numbers."
            )


def _lacking(place: str, name: str) -> InputError:
    return InputError(f"{place}: '{name}' needs {_NEEDS[name]}, which the input does not have.")
