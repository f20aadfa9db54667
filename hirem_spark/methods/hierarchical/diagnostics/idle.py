"""The keys of a hierarchical model's entry that could not act on its fit."""

from collections.abc import Iterator

from hirem_spark.config.idle import changed_keys, no_effect
from hirem_spark.config.layers import Layer
from hirem_spark.config.models import ModelSpec
from hirem_spark.errors import Note, suggest
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of

# The covariates through which a layer feels a clock.
_ON_CLOCK = {"clock_age", "clock_cohort", "log_speed"}


def idle_keys(model: FittedModel) -> list[Note]:
    """A warning for each."""
    notes = [*_of_segments(model), *_of_clocks(model), *_of_grid(model)]
    for layer in model.spec.all_layers:
        notes += [note._replace(layer=layer.name) for note in _of_layer(layer, model.spec)]
    return [note._replace(model=model.name) for note in notes]


def _of_segments(model: FittedModel) -> Iterator[Note]:
    spec = model.spec
    labels = {
        "segment_layers": list(spec.segment_layers),
        "segment_clocks": list(spec.segment_clocks),
    }
    for key, by_label in labels.items():
        for label in by_label:
            if label not in model.segments:
                note = no_effect(f"{key}.{label}", "there is no such segment")
                yield note._replace(message=f"{note.message} {suggest(label, model.segments)}")
    if spec.layers and set(model.segments) <= set(spec.segment_layers):
        yield no_effect("layers", "every segment has its own under `segment_layers`")
    if spec.clock and set(model.segments) <= set(spec.segment_clocks):
        yield no_effect("clock", "every segment has its own under `segment_clocks`")


def _of_clocks(model: FittedModel) -> Iterator[Note]:
    spec = model.spec
    for segment, layers in model.segments.items():
        clock = spec.segment_clocks.get(segment, spec.clock)
        if clock is None:
            continue
        key = f"segment_clocks.{segment}" if segment in spec.segment_clocks else "clock"
        if not any(_ON_CLOCK.intersection(layer.inputs) for layer in layers):
            reason = "no layer reads clock_age, clock_cohort or log_speed. The preset auto does"
            yield no_effect(key, reason)._replace(segment=segment)
        elif not model.calendar.has_reached(clock.since):
            reason = f"no claim occurs from {clock.since} on"
            yield no_effect(key, reason)._replace(segment=segment)


def _of_grid(model: FittedModel) -> Iterator[Note]:
    spec = model.spec
    if "grid" not in changed_keys(spec):
        return
    layers = spec.all_layers
    if spec.preset:
        is_tuned = preset_of(spec).tunes
    else:
        is_tuned = any(learner_of(layer).with_grid(layer, spec.grid) != layer for layer in layers)
    if not is_tuned:
        yield no_effect("grid", "no GBM has settings that are left to tune")


def _of_layer(layer: Layer, spec: ModelSpec) -> Iterator[Note]:
    changed = changed_keys(layer)
    if "dispersion" in changed and not family_of(layer).skewed:
        yield no_effect("dispersion", "`ml` is for the gamma family")
    if "shift_power" in changed and spec.shift_weights in (False, "flat"):
        yield no_effect("shift_power", "the model's `shift_weights` are all alike")
    if "selection" in changed and (layer.formula or not learner_of(layer).has_formula):
        yield no_effect("selection", "it is for a GLM with `covariates` to select from")
