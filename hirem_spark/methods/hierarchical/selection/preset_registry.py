"""The presets of the hierarchical model, by name."""

from hirem_spark.config.models import ModelSpec
from hirem_spark.methods.hierarchical.auto.auto_preset import AutoPreset
from hirem_spark.methods.hierarchical.selection.paper_presets import (
    CollectivePreset,
    GbmPreset,
    GlmPreset,
    MultiplicativePreset,
    TwoLayerPreset,
)
from hirem_spark.methods.hierarchical.selection.preset import NoPreset, Preset

PRESETS: dict[str, Preset] = {
    "auto": AutoPreset(),
    "glm": GlmPreset(),
    "gbm": GbmPreset(),
    "multiplicative": MultiplicativePreset(),
    "two_layer": TwoLayerPreset(),
    # On reported claims, the double chain ladder has the same one layer.
    "double_chain_ladder": MultiplicativePreset(),
    "collective": CollectivePreset(),
}


def preset_of(spec: ModelSpec) -> Preset:
    """The preset that a model names, or one that does nothing if it has layers of its own."""
    if not spec.preset:
        return NoPreset()
    return PRESETS[spec.preset]
