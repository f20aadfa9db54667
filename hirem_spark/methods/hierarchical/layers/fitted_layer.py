"""One fitted layer: its learner, dispersion, bias factors and uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.errors import InputError
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.diagnostics.actual_expected import ActualExpected, Check
from hirem_spark.methods.hierarchical.diagnostics.aggregate_test import AggregateTest
from hirem_spark.methods.hierarchical.diagnostics.dependence import Dependence
from hirem_spark.methods.hierarchical.layers.bias_factors import factors_at
from hirem_spark.methods.hierarchical.layers.cells import binned
from hirem_spark.methods.hierarchical.layers.families.amounts import LogNormal
from hirem_spark.methods.hierarchical.layers.families.family import Family
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.prices import in_todays_prices
from hirem_spark.methods.hierarchical.layers.tail import BEYOND, CLOSED_DECAY, DAMPED, younger
from hirem_spark.methods.hierarchical.layers.uncertainty import Uncertainty
from hirem_spark.methods.hierarchical.learners.registry import AnyLearner, learner_of

# A judgement: no claim's mean in one period is this large, so a coefficient has run away.
_RUNAWAY = 1e14


class Noise(NamedTuple):
    """The distribution from which a layer's outcomes are drawn around their means."""

    family: Family
    dispersion: float


@dataclass(frozen=True)
class FittedLayer:
    """All that is needed to predict and draw one layer's outcome, and to judge its fit."""

    # The layer as it was chosen and tuned, ready to pin.
    spec: Layer
    # Without a learner, the outcome is always `constant`.
    learner: AnyLearner | None = None
    constant: float = 0.0
    # Per development period.
    records: list[float] = field(default_factory=list)
    bias_factors: list[float] = field(default_factory=list)
    dispersion: float = 1.0
    # The dispersion to use instead when the outcome is drawn as a log-normal.
    log_variance: float = 0.0
    # The least and the largest value that the fit saw of covariates that change along a path.
    ranges: dict[str, list[float]] = field(default_factory=dict)
    period_years: float = 1.0
    # The yearly change in the linear predictor past the last observed period, before damping.
    tail_slope: float = 0.0
    uncertainty: Uncertainty | None = None
    # A fit of the reporting period alone, for unreported claims. Shift weights leave that period
    # out of this one.
    first_period: "FittedLayer | None" = None
    # If this fit reads a claim's own experience: a fit without, for claims that have none yet.
    without_experience: "FittedLayer | None" = None
    # The rest is for the reader.
    # The probability that each doubtful term is present.
    chances: dict[str, float] = field(default_factory=dict)
    # By the sampling of an anchored layer.
    records_left_out: float = 0.0
    importance: dict[str, float] = field(default_factory=dict)
    dependence: list[Dependence] = field(default_factory=list)
    aggregate_test: AggregateTest | None = None
    actual_expected: list[ActualExpected] = field(default_factory=list)
    checks: list[Check] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def family(self) -> Family:
        return family_of(self.spec)

    @property
    def noise(self) -> Noise:
        """The distribution to draw from: the family, unless the layer asks for another."""
        if self.spec.noise == "family":
            return Noise(self.family, self.dispersion)
        return Noise(LogNormal("log"), self.log_variance)

    @property
    def _dies_out(self) -> bool:
        """Whether it starts something on a closed claim, such as a payment or a reopening."""
        return self.spec.rows == "closed" and self.spec.given is None and not self.family.additive

    @property
    def inputs(self) -> list[str]:
        """The columns that the mean depends on."""
        return self.spec.inputs if self.learner else []

    @property
    def trend(self) -> float:
        """The coefficient of `trend`: a yearly rate on the log scale. 0 without that term."""
        if self.learner is None:
            return 0.0
        for coefficient in self.learner.coefficients():
            if coefficient.term == "trend":
                return coefficient.estimate
        return 0.0

    @property
    def unreported(self) -> "FittedLayer":
        """The fit for claims that are not reported yet, after their reporting period."""
        return self.without_experience or self

    @property
    def hidden_inflation(self) -> float:
        """The yearly log rate that is no part of `trend`, since a claim's own amounts carry it."""
        return self.unreported.trend - self.trend

    def prepared(
        self, columns: Mapping[str, Column], precision: type | None = None
    ) -> dict[str, Column]:
        """`dev` and the predictors among the columns, as the learner knows them."""
        if BEYOND in columns:
            columns = self._at_last_observed_age(columns)
        if self.spec.sign:
            columns = in_todays_prices(columns)
        found = {}
        if "dev" in columns:
            found["dev"] = columns["dev"]
        for name in self.spec.predictors:
            if name in columns:
                found[name] = self._prepared_column(name, columns[name], precision)
        return found

    def _at_last_observed_age(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """In the tail the learner predicts for the last observed age, and a slope is added."""
        speed = np.exp(columns.get("log_speed", 0))
        ages = younger(columns, columns[BEYOND], self.period_years, speed)
        return {**columns, **ages}

    def _prepared_column(self, name: str, values: Column, precision: type | None) -> Column:
        if precision and learner_of(self.spec).any_precision and name not in self.spec.bins:
            values = values.astype(precision, copy=False)
        if name in self.ranges:
            # Otherwise a large payment would feed a larger one without end.
            least, largest = self.ranges[name]
            values = values.clip(least, largest)
        return binned(self.spec, name, values)

    def prepare(self, rows: Rows) -> Rows:
        """The rows as the learner knows them."""
        fixed = self.prepared(rows.fixed)
        moving = self.prepared(rows.moving, rows.precision)
        return Rows(fixed, rows.index, moving, rows.precision)

    def predictor(self, rows: Rows, count: int, prepared: Rows) -> np.ndarray:
        """The linear predictor of `count` rows. `prepared` is `prepare(rows)`."""
        if self.learner is None:
            return np.zeros(count)
        eta = self.learner.predict(prepared, count)
        if self.spec.offset:
            eta = eta + rows[self.spec.offset].astype(eta.dtype)
        if DAMPED in rows.fixed:
            eta = eta + (self.tail_slope * rows[DAMPED]).astype(eta.dtype)
        if BEYOND in rows.fixed and self._dies_out:
            eta = eta + (np.log(CLOSED_DECAY) * rows[BEYOND]).astype(eta.dtype)
        return eta

    def factor(self, rows: Rows, precision: np.dtype) -> Any:
        """What multiplies each row's mean: its exposure and its bias factor."""
        factor = rows[self.spec.exposure] if self.spec.exposure else 1
        if self.bias_factors:
            factor = factor * self._bias_factor_of(rows, precision)
        return factor

    def mean(self, rows: Rows, eta: np.ndarray) -> np.ndarray:
        """The expected outcome of rows with this `predictor`, times their bias factors.

        These are the first two steps within the paper's Algorithm 1.
        """
        if self.learner is None:
            return np.full(len(eta), self.constant)
        mean = self.family.mean(eta, self.dispersion)
        mean = mean * self.factor(rows, mean.dtype)
        highest = mean.max(initial=0)
        self._refuse_absurd_means(rows, mean.min(initial=0), highest)
        return self.family.capped(mean, highest)

    def _bias_factor_of(self, rows: Rows, precision: np.dtype) -> np.ndarray:
        """The tail goes on from the last observed period as it was corrected."""
        dev = rows.fixed["dev"].astype(int)
        if BEYOND in rows.fixed:
            dev = dev - np.rint(rows.fixed[BEYOND] / self.period_years).astype(int)
        by_claim = factors_at(self.bias_factors, dev, precision)
        return by_claim if rows.index is None else by_claim.take(rows.index)

    def _refuse_absurd_means(self, rows: Rows, lowest: float, highest: float) -> None:
        name = self.spec.name
        exposure = self.spec.exposure
        negative_exposure = exposure and (rows[exposure] < 0).any()
        if negative_exposure or not np.isfinite(highest + lowest):
            raise InputError(
                f"Layer '{name}': a claim's exposure or offset is missing or negative. Correct it."
            )
        if highest > _RUNAWAY:
            raise InputError(
                f"Layer '{name}' predicts {highest:.0e} for a claim: the data do not fix its "
                "coefficients. Set params.prior_sd, simplify the formula, or use the preset auto."
            )
