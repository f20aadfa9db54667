"""Fitted models as tables and notes."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import astuple, dataclass
from typing import Any

import pandas as pd

from hirem_spark.errors import Note
from hirem_spark.methods.hierarchical.diagnostics.idle import idle_keys
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of

# Half a cent: less than this is rounding, and would be shown as 0.00.
_LEAST_UNMODELLED = 0.005
_KEYS = {"segment": object, "model": object, "layer": object}

# Rows of a table, each with a value for each of its columns.
_Rows = Iterable[Sequence[Any]]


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
