"""The preset `auto`: how it differs from the paper's hierarchical GLM, and what it found."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

from hirem_spark.config.formula import parse, written
from hirem_spark.config.layers import Layer
from hirem_spark.config.models import Clock
from hirem_spark.errors import About, Note
from hirem_spark.inputs.columns import FIRST_YEAR, OWN
from hirem_spark.methods.hierarchical.auto.terms import time_covariates
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.selection.paper_presets import GlmPreset
from hirem_spark.methods.hierarchical.selection.preset import Corrections, Offer

_CANDIDATES = ("clock_age", "rep_delay", *OWN, *FIRST_YEAR)
# Halfway between a gamma, under which small claims set the slopes that large ones are valued with,
# and a Poisson, under which the few largest do.
_VARIANCE_POWER = 1.5
# Halfway between the paper's shift weights, which rest a size on a few late payments, and none.
_SIZE_SHIFT_POWER = 0.5
# The built-in covariates as a reader would say them.
_WORDS = {
    "clock_age": "the claim's age",
    "clock_cohort": "the change of speed",
    "log_speed": "the change of speed",
    "trend": "inflation",
    "case_reserve": "the case reserve",
    "own.reserve": "the case reserve",
    "paid_to_date": "what has been paid so far",
    "own.paid": "what has been paid so far",
    "own.recent": "what was paid in the last year",
    "own.open": "whether the claim is open now",
    "first_year.cohort": "its reporting year's first payments",
    "first_year.kind": "the first payments of claims of its kind",
    "last_size": "the last period's payment",
    "rep_delay": "the reporting delay",
    "settlement": "whether the claim settles",
    "reopening": "whether the claim reopens",
}
_PAYMENTS = {"closed_size": "the payments on closed claims"}
# It only says how long ago the claim's amounts were known.
_UNSPOKEN = "own.fade"
# An effect is called found when it is more likely than not.
_FOUND = 0.5
# A judgement: a newest year whose first payments are this far from the line, on the log scale and
# after credibility, is worth a look.
_ODD_COHORT = 0.2


class AutoPreset(GlmPreset):
    """Shrunk GLMs on a smooth age and each claim's experience, with a clock and inflation."""

    # A bias factor per period would undo the smoothing.
    corrections = Corrections(shift_weights="capped", bias_correction="overall")
    finds_clock = True
    takes_pins = False
    caps_claims = True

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


def explain(model: FittedModel) -> list[Note]:
    """Per segment, a finding on speed and inflation, and a note on what each layer depends on."""
    notes = []
    for segment, layers in model.segments.items():
        speed = _speed(model.clocks.get(segment), model.calendar.dated)
        is_indexed = segment in model.reading.get("restated", {}).get("indexed", ())
        inflation = _inflation(layers, " beyond the index" if is_indexed else "")
        notes.append(
            Note(f"{speed} {inflation}", "finding", segment, model.name, code="speed_and_inflation")
        )
        for text in _newest(model, segment):
            notes.append(
                Note(
                    text,
                    "warning",
                    segment,
                    model.name,
                    about=About.NEWEST_YEAR,
                    code="odd_newest_year",
                )
            )
        for layer in layers:
            name = layer.spec.name
            text = f"`{name}` {_depends_on(layer)}."
            notes.append(Note(text, "info", segment, model.name, name, code="layer_depends_on"))
    return notes


def _speed(clock: Clock | None, dated: bool) -> str:
    share = f"{abs(clock.speed - 1) if clock else 0:.0%}"
    if clock is None or share == "0%":
        return "No change in settlement speed was found."
    since = clock.since if dated else f"period {clock.since}"
    direction = "faster" if clock.speed > 1 else "slower"
    change = f"{share} {direction}"
    # A change that is as likely as not has a mean as large as its spread.
    if abs(math.log(clock.speed)) >= clock.error:
        return (
            f"Claims from {since} on are settled and paid {change} than earlier ones, and the "
            "reserve allows for that."
        )
    return (
        f"A change in settlement speed is possible, but not clear. The reserve takes claims from "
        f"{since} on as {change}, and its range includes the chance that they are not."
    )


def _inflation(layers: list[FittedLayer], beyond: str) -> str:
    """It must hold whatever a projection then assumes."""
    found: list[str] = []
    in_doubt: list[str] = []
    for layer in layers:
        fit = layer.unreported
        if "trend" in fit.chances:
            rate = f"{math.expm1(fit.trend):+z.1%} a year"
            if fit.spec.name != "size":
                rate += f" in {_PAYMENTS.get(fit.spec.name, f'`{fit.spec.name}`')}"
            (found if fit.chances["trend"] > _FOUND else in_doubt).append(rate)
    goes_on = "The reserve assumes that it goes on, unless you set projection.future_inflation."
    if found:
        return f"Inflation{beyond} of {', and '.join(found + in_doubt)} was found. {goes_on}"
    if in_doubt:
        return (
            f"Inflation{beyond} is not clear, and is estimated at {', and '.join(in_doubt)}. "
            f"{goes_on}"
        )
    return f"No inflation{beyond} was found in the past."


def _newest(model: FittedModel, segment: str) -> Iterator[str]:
    """A warning if the newest reporting year has begun unlike the others."""
    experience = model.experience.get(segment)
    if experience is None or not experience.first_year.cohorts:
        return
    effect = experience.first_year.cohorts[-1]
    if abs(effect) > _ODD_COHORT:
        calendar = model.calendar
        when = calendar.span(calendar.periods + 1 - calendar.periods_per_year, calendar.periods)
        yield (
            f"The claims reported {when} have so far been paid {abs(math.expm1(effect)):.0%} "
            f"{'more' if effect > 0 else 'less'} than the trend of earlier years implies. The "
            "reserve assumes that only part of this will last. If you know the cause, select that "
            "year's ultimate yourself."
        )


def _depends_on(layer: FittedLayer) -> str:
    if layer.learner is None or layer.spec.formula is None:
        return "never varies"
    subjects = []
    for term in parse(layer.spec.formula):
        if layer.chances.get(written(term), 1) > _FOUND:
            subjects += [
                _WORDS.get(factor.column, factor.column)
                for factor in term
                if factor.column != _UNSPOKEN
            ]
    if not subjects:
        return "is about the same for all claims: nothing explains it, or the data are too thin"
    return f"depends on {', '.join(dict.fromkeys(subjects))}"
