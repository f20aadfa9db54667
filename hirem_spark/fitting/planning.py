"""From a model's configuration to the layers to fit in one segment, checked against the records."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hirem_spark.config.models import Layer, ModelSpec
from hirem_spark.errors import InputError, suggest
from hirem_spark.fitting.aggregate_test import individual_layer
from hirem_spark.fitting.presets import CANDIDATES, preset_layers
from hirem_spark.fitting.profile import EXTRAS, Profile, layers_for
from hirem_spark.fitting.tuning import with_grid
from hirem_spark.inputs.columns import BUILT_IN, HISTORY, OUTCOMES, PERIODS

_NEEDS = {
    "rep_month": "report dates, or a rep_month column in the records",
    "rep_delay": "occurrence dates",
    "case_reserve": "snapshots with `incurred`",
    "payment_count": "a ledger of payments",
} | dict.fromkeys(HISTORY, "claim ids")


@dataclass(frozen=True)
class Planner:
    # The records' columns, as "text" or "number".
    kinds: Mapping[str, str]
    covariates: Sequence[str]
    histories: Sequence[str]

    @property
    def candidates(self) -> list[str]:
        built_in = [name for name in CANDIDATES if name in self.kinds]
        return list(dict.fromkeys([*built_in, *self.covariates, *self.histories]))

    def check(self, spec: ModelSpec) -> None:
        """Refuse a model that the records cannot feed, before any work is done."""
        lists = [preset_layers(spec.preset, self.candidates, EXTRAS)] if spec.preset else []
        for layers in (*lists, spec.layers, *spec.segment_layers.values()):
            known = [name for name in (*self.covariates, *BUILT_IN, *self.histories) if name in self.kinds]
            for layer in layers:
                self._check_layer(f"Model '{spec.name}', layer '{layer.name}'", layer, known)
                known.append(layer.name)

    def _check_layer(self, place: str, layer: Layer, known: list[str]) -> None:
        for name in (layer.name, *layer.inputs):
            if name in _NEEDS and name not in self.kinds:
                raise InputError(f"{place}: '{name}' needs {_NEEDS[name]}, which the input does not have.")
        if layer.name not in self.kinds or layer.name in known:
            outcomes = [name for name in OUTCOMES if name in self.kinds]
            raise InputError(f"{place}: the records have no such outcome. {suggest(layer.name, outcomes)}")
        for name in (name for name in layer.inputs if name not in known):
            raise InputError(
                f"{place}: '{name}' is not in input.covariates, built in, or an earlier layer. {suggest(name, known)}"
            )
        for name in (*layer.bins, layer.exposure, layer.offset):
            if name and self.kinds[name] == "text":
                raise InputError(f"{place}: '{name}' is text, but bins, exposures and offsets need numbers.")

    def to_profile(self, specs: Sequence[ModelSpec]) -> list[str]:
        """The columns whose quantiles some layer may need."""
        names = self.candidates + [name for spec in specs for layer in spec.all_layers for name in layer.predictors]
        return [name for name in dict.fromkeys(names) if name not in (*PERIODS, "rep_month")]

    def _with_bins(self, layer: Layer, layers: Sequence[Layer], profile: Profile) -> Layer:
        discrete = {*PERIODS, "rep_month", *(other.name for other in layers if other.family == "binomial")}
        continuous = [name for name in layer.predictors if self.kinds[name] == "number" and name not in discrete]
        bins = {name: profile.cut_points(name, layer.learner) for name in continuous}
        return layer.model_copy(update={"bins": bins | layer.bins})

    def layers(self, spec: ModelSpec, segment: str, profile: Profile, pinned: Sequence[Layer] = ()) -> list[Layer]:
        """`pinned` layers, chosen on other data, replace their namesakes as long as what they use is there."""
        layers = (
            preset_layers(spec.preset, self.candidates, profile.extras) if spec.preset else layers_for(spec, segment)
        )
        if not layers:
            raise InputError(f"Model '{spec.name}' has no layers for segment '{segment}'. Add it to `segment_layers`.")
        chosen, planned = {layer.name: layer for layer in pinned}, []
        for layer in layers:
            earlier = chosen.get(layer.name)
            if earlier and set(earlier.inputs) <= set(layer.inputs):
                layer = earlier.model_copy(update={"unless": layer.unless})
            if layer.learner == "gbm":
                layer = with_grid(layer, spec.grid)
            planned.append(layer if layer.formula else self._with_bins(layer, layers, profile))
        return planned

    def individual(self, layer: Layer, layers: Sequence[Layer], profile: Profile) -> Layer:
        """The alternative in the test of whether a triangle would do for the layer."""
        # The calendar period belongs to the triangle, not to the claim.
        names = [name for name in (*self.candidates, *layer.predictors) if name != "calendar_period"]
        return self._with_bins(individual_layer(layer, names), layers, profile)
