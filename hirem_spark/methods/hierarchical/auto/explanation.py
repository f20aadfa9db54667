"""What `auto` found and chose, in plain words."""

import math

from hirem_spark.config.formula import parse
from hirem_spark.config.models import Clock
from hirem_spark.errors import Note
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer

# The built-in covariates as a reader would say them.
_WORDS = {
    "clock_age": "the claim's age",
    "clock_cohort": "the change of speed",
    "trend": "inflation",
    "case_reserve": "the case reserve",
    "paid_to_date": "what has been paid so far",
    "last_size": "the last period's payment",
    "rep_delay": "the reporting delay",
    "settlement": "whether the claim settles",
    "reopening": "whether the claim reopens",
}


def explain(model: FittedModel) -> list[Note]:
    """Per segment, a finding on speed and inflation, and a note on what each layer depends on."""
    notes = []
    for segment, layers in model.segments.items():
        speed = _speed(model.clocks.get(segment), model.calendar.dated)
        inflation = _inflation(layers)
        finding = f"{speed} {inflation} Set projection.future_inflation to assume another rate."
        notes.append(Note(finding, "finding", segment, model.name))
        for layer in layers:
            name = layer.spec.name
            text = f"`{name}` {_depends_on(layer)}."
            notes.append(Note(text, "info", segment, model.name, name))
    return notes


def _speed(clock: Clock | None, dated: bool) -> str:
    if clock is None:
        return "No change in settlement speed was found."
    since = clock.since if dated else f"period {clock.since}"
    change = abs(clock.speed - 1)
    direction = "faster" if clock.speed > 1 else "slower"
    return (
        f"Claims from {since} on are handled {change:.0%} {direction}, "
        "so they age on their own clock."
    )


def _inflation(layers: list[FittedLayer]) -> str:
    rates = []
    for layer in layers:
        if layer.unreported.trend:
            rate = math.expm1(layer.unreported.trend)
            rates.append(f"{rate:+.1%} a year in `{layer.spec.name}`")
    if not rates:
        return "No inflation was found, and none is assumed."
    return f"Inflation of {', '.join(rates)} was found, and is assumed to go on."


def _depends_on(layer: FittedLayer) -> str:
    if layer.learner is None or layer.spec.formula is None:
        return "never varies"
    subjects = []
    for term in parse(layer.spec.formula):
        for factor in term:
            words = _WORDS.get(factor.column, factor.column)
            if words not in subjects:
                subjects.append(words)
    if not subjects:
        return "is the same for all claims: nothing explains it, or the data are too thin"
    return f"depends on {', '.join(subjects)}"
