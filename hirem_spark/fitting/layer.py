"""One fitted layer: its learner, dispersion and bias factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hirem_spark.config.models import Layer
from hirem_spark.development.history import Rows
from hirem_spark.errors import InputError
from hirem_spark.fitting.bias_factors import bias_factors
from hirem_spark.fitting.cells import COUNT, DEV, DROPPED, TOTAL, Sample, binned, family_of
from hirem_spark.fitting.dependence import partial_dependence
from hirem_spark.fitting.dispersion import dispersion
from hirem_spark.fitting.families import Family
from hirem_spark.fitting.gbm import Gbm
from hirem_spark.fitting.glm import Glm
from hirem_spark.fitting.learner import Learner
from hirem_spark.fitting.selection import LEAST_RECORDS, forward_selection
from hirem_spark.frames import Column

LEARNERS: dict[str, type[Learner]] = {"glm": Glm, "gbm": Gbm}


@dataclass(frozen=True)
class FittedLayer:
    """`spec` is the layer as chosen, ready to pin. Without a learner the outcome is always `constant`."""

    spec: Layer
    learner: Learner | None = None
    constant: float = 0.0
    records: float = 0.0
    dispersion: float = 1.0
    bias_factors: list[float] = field(default_factory=list)
    # The range that the fit saw of covariates that change along a path.
    ranges: dict[str, list[float]] = field(default_factory=dict)
    importance: dict[str, float] = field(default_factory=dict)
    dependence: list[tuple[str, str, float]] = field(default_factory=list)
    aggregate_test: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def family(self) -> Family:
        return family_of(self.spec)

    @property
    def inputs(self) -> list[str]:
        return self.spec.inputs if self.learner else []

    def prepared(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The predictors among the columns, as the learner knows them."""
        found = {}
        for name in (name for name in self.spec.predictors if name in columns):
            # Held within the fitted range, or a large payment would feed a larger one without end.
            values = np.clip(columns[name], *self.ranges[name]) if name in self.ranges else columns[name]
            found[name] = binned(self.spec, name, values)
        return found

    def mean(self, rows: Rows, count: int) -> np.ndarray:
        """The expected outcome, with the bias correction."""
        if self.learner is None:
            return np.full(count, self.constant)
        spec = self.spec
        eta = self.learner.predict(Rows(self.prepared(rows.fixed), rows.index, self.prepared(rows.moving)), count)
        mean = self.family.mean(eta + rows[spec.offset] if spec.offset else eta, self.dispersion)
        if spec.exposure:
            mean = mean * rows[spec.exposure]
        if self.bias_factors:
            factors = np.array([*self.bias_factors, 1.0])[np.minimum(rows.fixed["dev"], len(self.bias_factors) + 1) - 1]
            mean = mean * (factors if rows.index is None else factors[rows.index])
        if not np.isfinite(mean).all() or (spec.exposure and (rows[spec.exposure] < 0).any()):
            raise InputError(f"Layer '{spec.name}': a claim's exposure or offset is missing or negative. Correct it.")
        return np.minimum(mean, 1) if spec.family == "binomial" else mean

    def to_json(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return fields | {"spec": self.spec.model_dump(), "learner": self.learner and self.learner.to_json()}

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> "FittedLayer":
        spec = Layer.model_validate(keys["spec"])
        learner = keys["learner"] and LEARNERS[spec.learner].from_json(spec, keys["learner"])
        return cls(**keys | {"spec": spec, "learner": learner})


def _scaled_to_100(gains: dict[str, float]) -> dict[str, float]:
    return {name: float(100 * gain / (sum(gains.values()) or 1)) for name, gain in gains.items()}


def fit_layer(sample: Sample, bias_correction: bool | str, carried: Sequence[str], explain: bool) -> FittedLayer:
    """`carried` names the covariates that change along a path. `explain` adds what only a reader needs."""
    records, total = float(sample[COUNT].sum()), sample[TOTAL].sum()
    if sample.layer.family in ("binomial", "poisson") and total == 0:
        return FittedLayer(sample.layer, records=records, warnings=["No record has this outcome, so no path has it."])
    if sample.layer.family == "binomial" and np.array_equal(sample[TOTAL], sample[COUNT]):
        return FittedLayer(
            sample.layer,
            None,
            1.0,
            records,
            warnings=["Every record has this outcome, so every path has it."],
        )

    warnings = []
    if dropped := sample[DROPPED].sum():
        warnings.append(
            f"Fitted on a weighted sample of {len(sample):,} out of {len(sample) + dropped:,.0f} cells. "
            "Give continuous covariates `bins` to use them all."
        )
    if records < LEAST_RECORDS:
        warnings.append(f"Fitted on only {records:,.0f} records.")
    layer, gains = sample.layer, None
    if layer.learner == "glm" and layer.formula is None:
        layer, gains = forward_selection(sample)
    sample = sample.collapse(layer)
    learner, eta = LEARNERS[layer.learner].fit(sample, warnings)
    family, eta = sample.family, eta + sample.offset
    spread = dispersion(sample, family.fitted(eta))
    factors = []
    if bias_correction and layer.family != "gaussian":
        mean = family.mean(eta, spread) * sample.exposure
        variance = family.outcome_variance(mean, spread) * sample[COUNT] if bias_correction == "shrunk" else None
        factors = bias_factors(sample[DEV], sample[TOTAL], mean * sample[COUNT], variance).tolist()
    if gains is None:
        gains = learner.importance(sample) if explain or layer.learner == "gbm" else {}
    moving = [name for name in layer.predictors if name in carried and name not in layer.bins]
    return FittedLayer(
        layer,
        learner,
        records=records,
        dispersion=spread,
        bias_factors=factors,
        ranges={name: [float(np.nanmin(sample[name])), float(np.nanmax(sample[name]))] for name in moving},
        importance=_scaled_to_100(gains),
        dependence=partial_dependence(sample, learner, spread) if explain else [],
        warnings=warnings,
    )
