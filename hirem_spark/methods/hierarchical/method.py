"""The hierarchical model as a reserving method."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import asdict, replace
from typing import Any, Self

import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.config.models import ModelSpec
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.fitted_on import FittedOn
from hirem_spark.methods.hierarchical.diagnostics.tables import model_notes, model_tables
from hirem_spark.methods.hierarchical.fit import fit_models
from hirem_spark.methods.hierarchical.fitted_model import FORMAT, FittedModel
from hirem_spark.methods.hierarchical.selection.preset_registry import preset_of
from hirem_spark.methods.hierarchical.simulation.path_table import path_table
from hirem_spark.methods.hierarchical.simulation.tasks import project_models
from hirem_spark.methods.interface import (
    FitOptions,
    Need,
    Projected,
    ProjectionRequest,
    StoredMethod,
)


def _with_corrections(spec: ModelSpec) -> ModelSpec:
    if spec.preset is None:
        return spec
    defaults = asdict(preset_of(spec).corrections)
    unset = {key: value for key, value in defaults.items() if key not in spec.model_fields_set}
    return spec.model_copy(update=unset)


class HierarchicalMethod(StoredMethod):
    """Each claim develops period by period through layers, as in Crevecoeur, Robben and Antonio."""

    needs = frozenset({Need.CLAIMS})
    own_projection_tables = ("extrapolation", "paths")
    own_keys = frozenset(
        {
            "layers",
            "segment_layers",
            "clock",
            "segment_clocks",
            "shift_weights",
            "bias_correction",
            "cap_claims",
            "tail",
            "net",
            "grid",
        }
    )
    stored_format = FORMAT

    # The user's own history covariates. They are code, and so are never stored.
    histories: Sequence[History] = ()
    # Per segment, the layers that an earlier fit chose.
    chosen_layers: Mapping[str, Sequence[Layer]] | None = None
    _fitted: FittedModel | None = None

    @classmethod
    def from_spec(cls, spec: ModelSpec) -> Self:
        return super().from_spec(_with_corrections(spec))

    @classmethod
    def from_text(cls, text: str | bytes, origin: str) -> Self:
        fitted = FittedModel.from_text(text, origin)
        return cls.from_spec(fitted.spec)._with_fit(fitted)

    def _with_fit(self, fitted: FittedModel) -> Self:
        method = copy(self)
        method._fitted = fitted
        return method

    @property
    def is_fitted(self) -> bool:
        """Whether it has been fitted or loaded."""
        return self._fitted is not None

    @property
    def caps_claims(self) -> bool:
        chosen = self.spec.cap_claims
        return preset_of(self.spec).caps_claims if chosen is None else chosen

    @property
    def projects_tail(self) -> bool:
        return True

    @property
    def fitted(self) -> FittedModel:
        """The fitted layers of every segment."""
        if self._fitted is None:
            raise InputError("The model is not fitted yet. Call fit first.")
        return self._fitted

    @property
    def fitted_on(self) -> FittedOn:
        fitted = self.fitted
        return FittedOn(
            fitted.calendar,
            fitted.max_development,
            fitted.reading,
            fitted.kinds,
            fitted.fingerprint,
        )

    @classmethod
    def fit_all(
        cls, methods: Sequence[Self], records: Records, options: FitOptions
    ) -> Sequence[Self]:
        models = fit_models(
            records,
            [method.spec for method in methods],
            _all_histories(methods),
            pinned={one.name: one.chosen_layers for one in methods if one.chosen_layers},
            options=options,
        )
        return [method._with_fit(model) for method, model in zip(methods, models, strict=True)]

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        models = [method.fitted for method in methods]
        return project_models(
            models, [method.label for method in methods], _all_histories(methods), request
        )

    @classmethod
    def joint_tables(cls, methods: Sequence[Self], request: ProjectionRequest) -> dict[str, Table]:
        scope = request.scope
        if not (methods and scope.with_claims and scope.settings.claim_paths):
            return {}
        models = [method.fitted for method in methods]
        return {"paths": path_table(models, _all_histories(methods), request.records, scope)}

    @classmethod
    def fit_tables(cls, methods: Sequence[Self]) -> dict[str, pd.DataFrame]:
        return model_tables([method.fitted for method in methods])

    @classmethod
    def fit_notes(cls, methods: Sequence[Self]) -> list[Note]:
        return model_notes([method.fitted for method in methods])

    def pinned(self) -> dict[str, Any]:
        # A pin has layers in place of the preset, so it states what the preset did.
        return self.fitted.pinned() | ({"cap_claims": True} if self.caps_claims else {})

    def to_stored(self) -> dict[str, Any]:
        return self.fitted.to_stored()

    def choosing_as(self, earlier: Self) -> Self:
        chosen = {}
        for segment, layers in earlier.fitted.segments.items():
            chosen[segment] = [layer.spec for layer in layers]
        method = copy(self)
        method.chosen_layers = chosen
        return method

    @property
    def keeps_tail(self) -> bool:
        return bool(self.fitted.tails)

    def without_payments(self) -> Self:
        if not any(layer.without_experience for _, layer in self.fitted.layers()):
            return self
        segments = {}
        for segment, layers in self.fitted.segments.items():
            segments[segment] = [layer.unreported for layer in layers]
        return self._with_fit(replace(self.fitted, segments=segments))

    def on_calendar(self, calendar: Calendar) -> Self:
        return self._with_fit(replace(self.fitted, calendar=calendar))


def _all_histories(methods: Sequence[HierarchicalMethod]) -> list[History]:
    return [history for method in methods for history in method.histories]
