"""The preset `auto`: all in which it differs from the paper's hierarchical GLM."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

from hirem_spark.config.layers import Layer
from hirem_spark.errors import Note
from hirem_spark.inputs.columns import FIRST_YEAR, OWN
from hirem_spark.methods.hierarchical.auto.explanation import explain
from hirem_spark.methods.hierarchical.auto.terms import time_covariates
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.selection.claim_presets import GlmPreset
from hirem_spark.methods.hierarchical.selection.preset import Corrections, Offer

_CANDIDATES = ("clock_age", "rep_delay", *OWN, *FIRST_YEAR)
# Halfway between a gamma, under which small claims set the slopes that large ones are valued with,
# and a Poisson, under which the few largest do.
_VARIANCE_POWER = 1.5
# Halfway between the paper's shift weights, which rest a size on a few late payments, and none.
_SIZE_SHIFT_POWER = 0.5


class AutoPreset(GlmPreset):
    """Shrunk GLMs on a smooth age and each claim's experience, with a clock and inflation."""

    # A bias factor per period would undo the smoothing.
    corrections = Corrections(shift_weights="capped", bias_correction="overall")
    finds_clock = True
    takes_pins = False

    def candidates(self, columns: Collection[str]) -> list[str]:
        return [name for name in _CANDIDATES if name in columns]

    def layers(self, offer: Offer) -> list[Layer]:
        # The case reserve is read as it stood at the anchor, even if the user lists it.
        left_out = {"case_reserve"} if offer.case_reserves else {"case_reserve", "own.reserve"}
        covariates = [name for name in offer.covariates if name not in left_out]
        return super().layers(replace(offer, covariates=covariates))

    def layer(
        self, offer: Offer, name: str, family: str, after: Sequence[str] = (), **keys: Any
    ) -> Layer:
        # On a faster clock, claims settle and are paid at a rate that is so much higher.
        runs_on_clock = name in ("settlement", "payment")
        if runs_on_clock:
            keys["link"] = "cloglog"
        if offer.clocked and runs_on_clock:
            keys["offset"] = "log_speed"
        if keys.get("role") != "pays":
            covariates = [name for name in offer.covariates if name not in FIRST_YEAR]
            offer = replace(offer, covariates=covariates)
        if family == "gamma":
            keys["variance_power"] = _VARIANCE_POWER
            keys["shift_power"] = _SIZE_SHIFT_POWER
        layer = super().layer(offer, name, family, after, selection="auto", **keys)
        covariates = [*layer.predictors, *time_covariates(layer, offer.clocked)]
        return layer.model_copy(update={"covariates": covariates})

    def notes(self, model: FittedModel) -> list[Note]:
        return explain(model)
