"""A fitted model, and the JSON file that stores it. Nothing in the file can run code."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from hirem_spark.config.models import Clock, ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.methods.hierarchical.experience.segment import Experience
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.stored_form import StoredForm, from_json, to_json
from hirem_spark.methods.tail.rates import TailRates
from hirem_spark.migrations import HIERARCHICAL_MODEL

FORMAT = HIERARCHICAL_MODEL.name
_FORM = StoredForm(HIERARCHICAL_MODEL)
# The one segment of a book that is not split.
_WHOLE_BOOK = "all"


@dataclass(frozen=True)
class FittedModel:
    """A hierarchical model's fitted layers in each segment, and all it needs to project claims."""

    spec: ModelSpec
    # The calendar of the fit, whose period numbers the coefficients mean.
    calendar: Calendar
    max_development: int
    # Per segment: the layers, in the order in which they are drawn.
    segments: dict[str, list[FittedLayer]]
    # Per segment: the weight of each development period.
    shift_weights: dict[str, list[float]]
    # Per segment: the last development period with records.
    observed: dict[str, int]
    # Per segment: the money in the records that no layer holds.
    unmodelled: dict[str, float]
    # The covariates used, each as "text" or "number".
    kinds: dict[str, str]
    # The names of the user's own history covariates, if any is used.
    histories: list[str]
    # How the training input was read, as keys of the configuration, so that new claims can be
    # read the same way. It does not say where the input lives.
    reading: dict[str, Any]
    # For the segments whose settlement speed changed.
    clocks: dict[str, Clock]
    # The covariates that unreported claims need in their first period.
    first_period_kinds: dict[str, str]
    # For the segments whose layers read a claim's, a cohort's or a kind's experience.
    experience: dict[str, Experience]
    # Per segment: the rates of the anchored tail. A model of the first release has none.
    tails: dict[str, TailRates]
    # The digest of the input of the fit.
    fingerprint: str

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def fits_first_period(self) -> bool:
        """Whether the model can develop a claim from its report."""
        if not self.spec.shift_weights:
            return True
        return any(layer.first_period for _, layer in self.layers())

    def layers(self) -> Iterator[tuple[dict[str, str], FittedLayer]]:
        """Each layer with its key in the result tables."""
        for segment, layers in self.segments.items():
            for layer in layers:
                key = {"segment": segment, "model": self.name, "layer": layer.spec.name}
                yield key, layer

    def pinned(self) -> dict[str, Any]:
        """An entry for `models` that fits what was chosen here, without choosing again."""
        entry = self.spec.model_dump(include={"name", "shift_weights", "bias_correction"})
        if self.spec.tail:
            entry["tail"] = self.spec.tail
        clocks = {segment: clock.model_dump(mode="json") for segment, clock in self.clocks.items()}
        layers = {}
        for segment, fitted in self.segments.items():
            layers[segment] = [layer.spec.as_config() for layer in fitted]

        if _WHOLE_BOOK in layers:
            if clocks:
                entry["clock"] = clocks[_WHOLE_BOOK]
            entry["layers"] = layers[_WHOLE_BOOK]
        else:
            if clocks:
                entry["segment_clocks"] = clocks
            entry["segment_layers"] = layers
        return entry

    def to_stored(self) -> dict[str, Any]:
        """Return the content of the model's file."""
        return _FORM.around(to_json(replace(self, segments={})) | {"segments": self.segments})

    @classmethod
    def from_text(cls, text: str | bytes, origin: str) -> "FittedModel":
        """Return the model from the text of its file. `origin` names the file in a message."""
        return _FORM.read(text, origin, partial(from_json, cls))
