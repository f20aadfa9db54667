"""Fitted models as tables and notes."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import pandas as pd

from hirem_spark.config.idle import changed_keys, no_effect
from hirem_spark.config.layers import Layer
from hirem_spark.config.models import ModelSpec
from hirem_spark.errors import Note, suggest
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of

# Half a cent: less than this is rounding, and would be shown as 0.00.
_LEAST_UNMODELLED = 0.005
_KEYS = {"segment": object, "model": object, "layer": object}

# Rows of a table, each with a value for each of its columns.
_Rows = Iterable[Sequence[Any]]
# The covariates through which a layer feels a clock.
_ON_CLOCK = {"clock_age", "clock_cohort", "log_speed"}


@dataclass(frozen=True)
class _LayerTable:
    """A table in which each fitted layer has some rows."""

    # The columns after the keys, with their types.
    columns: dict[str, type]
    rows_of: Callable[[FittedLayer, FittedModel], _Rows]

    def of(self, models: Sequence[FittedModel]) -> pd.DataFrame:
        rows = []
        for model in models:
            for key, layer in model.layers():
                for row in self.rows_of(layer, model):
                    rows.append((*key.values(), *row))
        types = _KEYS | self.columns
        return pd.DataFrame(rows, columns=list(types)).astype(types)


def _summary(layer: FittedLayer, _: FittedModel) -> _Rows:
    spec = layer.spec
    terms = layer.learner.describe(spec) if layer.learner else f"always {layer.constant:g}"
    return [(sum(layer.records), layer.dispersion, spec.family, spec.link, spec.learner, terms)]


def _coefficients(layer: FittedLayer, _: FittedModel) -> _Rows:
    return layer.learner.coefficients() if layer.learner else []


def _bias_factors(layer: FittedLayer, model: FittedModel) -> _Rows:
    """A factor for every period that is projected: 1 where the layer has none."""
    periods = model.max_development
    padded = layer.bias_factors + [1.0] * periods
    return enumerate(padded[:periods], start=1)


def _importances(layer: FittedLayer, _: FittedModel) -> _Rows:
    return layer.importance.items()


def _dependence(layer: FittedLayer, _: FittedModel) -> _Rows:
    return layer.dependence


def _actual_expected(layer: FittedLayer, _: FittedModel) -> _Rows:
    return layer.actual_expected


def _checks(layer: FittedLayer, _: FittedModel) -> _Rows:
    return layer.checks


def _aggregate_test(layer: FittedLayer, _: FittedModel) -> _Rows:
    return [astuple(layer.aggregate_test)] if layer.aggregate_test else []


_LAYER_TABLES = {
    "layers": _LayerTable(
        {
            "records": float,
            "dispersion": float,
            "family": object,
            "link": object,
            "learner": object,
            "terms": object,
        },
        _summary,
    ),
    "coefficients": _LayerTable(
        {"term": object, "estimate": float, "std_error": float},
        _coefficients,
    ),
    "bias_factors": _LayerTable(
        {"dev": int, "factor": float},
        _bias_factors,
    ),
    "importances": _LayerTable(
        {"covariate": object, "importance": float},
        _importances,
    ),
    "partial_dependence": _LayerTable(
        {"covariate": object, "value": object, "mean": float},
        _dependence,
    ),
    "actual_expected": _LayerTable(
        {"by": object, "period": int, "actual": float, "expected": float, "std_error": float},
        _actual_expected,
    ),
    "diagnostics": _LayerTable(
        {"check": object, "size": float, "warning": object},
        _checks,
    ),
    "aggregate_test": _LayerTable(
        {"statistic": float, "df": float, "p_value": float, "verdict": object},
        _aggregate_test,
    ),
}


def model_tables(models: Sequence[FittedModel]) -> dict[str, pd.DataFrame]:
    """The tables that describe fitted models, by name. Without models they are empty."""
    tables = {name: table.of(models) for name, table in _LAYER_TABLES.items()}
    tables["shift_weights"] = _shift_weights(models)
    return tables


def _shift_weights(models: Sequence[FittedModel]) -> pd.DataFrame:
    rows = []
    for model in models:
        for segment, weights in model.shift_weights.items():
            for dev, weight in enumerate(weights, start=1):
                rows.append((segment, model.name, dev, weight))
    table = pd.DataFrame(rows, columns=["segment", "model", "dev", "weight"])
    return table.astype({"dev": int, "weight": float})


def model_notes(models: Sequence[FittedModel]) -> list[Note]:
    """What a reader should know of fitted models: the fits' warnings, and then the findings."""
    notes = []
    for model in models:
        notes += idle_keys(model)
        notes += _fit_warnings(model)
    for model in models:
        notes += preset_of(model.spec).notes(model)
        notes += _check_warnings(model)
        notes += _unmodelled_warnings(model)
    return notes


def _fit_warnings(model: FittedModel) -> list[Note]:
    notes = []
    for key, layer in model.layers():
        place = key["segment"], key["model"], key["layer"]
        notes += [Note(text, "warning", *place, code="layer_fit") for text in layer.warnings]
        if layer.records_left_out:
            kept = sum(layer.records) - layer.records_left_out
            text = (
                f"Fitted on a weighted sample of {kept:,.0f} of {sum(layer.records):,.0f} records."
            )
            notes.append(Note(text, "info", *place, code="layer_sampled"))
    return notes


def _check_warnings(model: FittedModel) -> list[Note]:
    notes = []
    for key, layer in model.layers():
        place = key["segment"], key["model"], key["layer"]
        for check in layer.checks:
            if check.warning:
                kind, _, _ = check.name.partition(":")
                notes.append(Note(check.warning, "warning", *place, code=kind))
    return notes


def _unmodelled_warnings(model: FittedModel) -> list[Note]:
    notes = []
    for segment, amount in model.unmodelled.items():
        if amount >= _LEAST_UNMODELLED:
            message = (
                f"Payments or recoveries of {amount:,.2f} in the data are in none of the layers, "
                "so the reserve has none like them. Add layers for recoveries and closed claims, "
                "or use a preset."
            )
            notes.append(Note(message, "warning", segment, model.name, code="unmodelled_payments"))
    return notes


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
