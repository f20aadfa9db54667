"""Fitted layers in the form that the compiled kernel takes, and which layers have such a form."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hirem_spark.config.formula import Factor, Term
from hirem_spark.development.history import Rows
from hirem_spark.frames import Column
from hirem_spark.inputs.columns import HISTORY
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.learners.design import Entries
from hirem_spark.methods.hierarchical.learners.glm import Glm
from hirem_spark.methods.hierarchical.simulation.compiled.arrays import (
    FIRST_LOG,
    FIRST_OUTCOME,
    NO_LAYER,
    Draw,
    Layers,
    Predictors,
    Slopes,
)
from hirem_spark.methods.hierarchical.simulation.predictor_error import PredictorError
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation

# Of the clock's error among `Predictors.errors`.
_CLOCK_POSITION = 0


def _draw_of(layer: FittedLayer) -> Draw | None:
    if layer.learner is None:
        return Draw.CONSTANT
    family = layer.noise.family
    if family.binary:
        return Draw.LOGIT if family.canonical else Draw.CLOGLOG
    if not family.positive:
        return None
    return Draw.GAMMA if family.skewed else Draw.LOG_NORMAL


def _moving_terms(layer: FittedLayer, moving: Collection[str]) -> list[Term]:
    if not isinstance(layer.learner, Glm):
        return []
    terms = layer.learner.design.terms
    return [term for term in terms if any(factor.column in moving for factor in term)]


def _terms_by_slope(layer: FittedLayer, moving: Collection[str]) -> dict[Factor, list[Term]]:
    """Each factor that moves, with the terms that together make its slope."""
    terms: dict[Factor, list[Term]] = {}
    for term in _moving_terms(layer, moving):
        factor = next(factor for factor in term if factor.column in moving)
        terms.setdefault(factor, []).append(term)
    return terms


def _is_slope(term: Term, layer: FittedLayer, moving: Collection[str]) -> bool:
    """Whether one factor moves: a number as it is, or log1p of a built-in history covariate."""
    factor, *others = [factor for factor in term if factor.column in moving]
    name = factor.column
    if others or name in layer.spec.bins:
        return False
    return factor == Factor(name) or (factor == Factor(name, "log1p") and name in HISTORY)


def can_compile(layers: Sequence[FittedLayer], carried: Collection[str]) -> bool:
    """Whether the kernel can draw these layers, with these history covariates.

    It can for binomial, gamma and log-normal layers without an exposure, whose moving covariates
    have plain slopes.
    """
    if not set(carried) <= set(HISTORY):
        return False
    moving = {*carried, *(layer.spec.name for layer in layers)}
    for layer in layers:
        spec = layer.spec
        if _draw_of(layer) is None or spec.offset in moving or spec.exposure:
            return False
        if not isinstance(layer.learner, Glm) and not moving.isdisjoint(layer.inputs):
            return False
        if not all(_is_slope(term, layer, moving) for term in _moving_terms(layer, moving)):
            return False
    return True


@dataclass(frozen=True)
class _Slope:
    """A row of `Slopes`."""

    source: int
    least: float
    largest: float


@dataclass(frozen=True)
class _Shared:
    """A layer's `eta` or one of its slopes, for each claim, with the entries of its error."""

    value: np.ndarray
    error: Entries


@dataclass(frozen=True)
class _LayerPredictor:
    """One layer's part of `Predictors`."""

    eta: _Shared
    slopes: list[_Shared]
    factor: np.ndarray
    inflation: float
    scale: np.ndarray | float = 1.0
    variance: np.ndarray | float = 0.0


class CompiledLayers:
    """The layers of a simulation, for which `can_compile` holds."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._fits = simulation.layers
        self._names = [layer.spec.name for layer in self._fits]
        self._moving = {*HISTORY, *self._names}

        # Both paths of a pair have the same errors.
        errors = [simulation.draws.clock[None, ::2]]
        # Per layer, its first row among the errors; None if it has none.
        self._first_error: list[int | None] = []
        for layer in self._fits:
            of_layer = simulation.draws.errors.get(id(layer))
            self._first_error.append(None if of_layer is None else sum(map(len, errors)))
            if of_layer is not None:
                errors.append(of_layer[:, ::2])
        self._errors = np.ascontiguousarray(np.vstack(errors), np.float32)

        self.slopes = self._slopes()
        self.layers = self._layers()

    def _layers(self) -> Layers:
        specs = [layer.spec for layer in self._fits]

        def number_of(name: str | None) -> int:
            return self._names.index(name) if name else NO_LAYER

        return Layers(
            draw=np.array([_draw_of(layer) for layer in self._fits], np.int64),
            dispersion=np.array([layer.noise.dispersion for layer in self._fits], np.float32),
            power=np.array([layer.family.power for layer in self._fits], np.float32),
            for_open=np.array([spec.rows != "closed" for spec in specs]),
            for_closed=np.array([spec.rows != "open" for spec in specs]),
            given=np.array([number_of(spec.given) for spec in specs], np.int64),
            unless=np.array([number_of(spec.unless) for spec in specs], np.int64),
            sign=np.array([spec.sign for spec in specs], np.float32),
            changes_status=np.array([spec.role in ("closes", "reopens") for spec in specs]),
            closed_claims_move=self._simulation.closed_claims_move,
            reads_log=np.isin(np.arange(FIRST_LOG, FIRST_OUTCOME), self.slopes.source),
        )

    def _slopes(self) -> Slopes:
        slopes: list[_Slope] = []
        first = [0]
        for layer in self._fits:
            slopes += [self._slope(layer, one) for one in _terms_by_slope(layer, self._moving)]
            first.append(len(slopes))
        return Slopes(
            first=np.array(first, np.int64),
            source=np.array([slope.source for slope in slopes], np.int64),
            least=np.array([slope.least for slope in slopes], np.float32),
            largest=np.array([slope.largest for slope in slopes], np.float32),
        )

    def _slope(self, layer: FittedLayer, factor: Factor) -> _Slope:
        name = factor.column
        least, largest = layer.ranges.get(name, (-np.inf, np.inf))
        if factor.log:
            source = FIRST_LOG + HISTORY.index(name)
            least, largest = np.log1p([least, largest])
        elif name in HISTORY:
            source = HISTORY.index(name)
        else:
            source = FIRST_OUTCOME + self._names.index(name)
        return _Slope(source, least, largest)

    def predictors(
        self, covariates: Mapping[str, Column], history: Mapping[str, np.ndarray]
    ) -> Predictors:
        """For some claims in one period.

        The size of a predictor's error is taken at a `history` that is typical of each claim.
        """
        claims = len(covariates["dev"])
        typical = {**history, **dict.fromkeys(self._names, np.zeros(claims))}
        rows = Rows({**covariates, **typical})
        parts = [self._predictor(number, rows) for number in range(len(self._fits))]

        def stacked(by_claim: list[Any]) -> np.ndarray:
            rows = [np.broadcast_to(values, claims) for values in by_claim]
            return np.array(rows, np.float32).reshape(-1, claims)

        slopes = [slope for part in parts for slope in part.slopes]
        errors = [part.eta.error for part in parts] + [slope.error for slope in slopes]
        positions = np.vstack([one.positions.T for one in errors]).astype(np.uint32, order="C")
        return Predictors(
            eta=stacked([part.eta.value for part in parts]),
            factor=stacked([part.factor for part in parts]),
            scale=stacked([part.scale for part in parts]),
            variance=stacked([part.variance for part in parts]),
            inflation=np.array([part.inflation for part in parts], np.float32),
            slope=stacked([slope.value for slope in slopes]),
            entry_values=np.vstack([one.values.T for one in errors]).astype(np.float32, order="C"),
            entry_positions=positions,
            first_entry=np.cumsum([0, *(one.values.shape[1] for one in errors)], dtype=np.int64),
            errors=self._errors,
        )

    def _predictor(self, number: int, rows: Rows) -> _LayerPredictor:
        layer = self._fits[number]
        claims = len(rows.fixed["dev"])
        # The reported claims of one period are all as far from the evaluation date.
        periods = rows.fixed["calendar_period"]
        inflation = self._simulation.outlook.inflated(np.ones(claims), layer, periods)[0]
        if layer.learner is None:
            nothing = _Shared(np.zeros(claims), _no_entries(claims))
            return _LayerPredictor(nothing, [], np.full(claims, layer.constant), inflation)

        prediction = self._simulation.draws.prediction(layer, rows, claims)
        factor = layer.factor(rows, prediction.mean.dtype)
        eta = prediction.predictor + layer.family.mean_log_shift(layer.dispersion)
        moving_terms = _moving_terms(layer, self._moving)
        for term in moving_terms:
            eta = eta - _effect(layer, term, prediction.prepared)
        slopes = [
            self._slope_of_claims(number, moving, terms, prediction.prepared.fixed)
            for moving, terms in _terms_by_slope(layer, self._moving).items()
        ]

        entries = _no_entries(claims)
        scale: Any = 1.0
        variance: Any = 0.0
        if (first_error := self._first_error[number]) is not None:
            entries = _entries_of(prediction.error, moving_terms, first_error)
            scale = 1.0 if prediction.error.scale is None else prediction.error.scale
            variance = prediction.error.scaled_variance
        if not layer.family.binary:
            eta = eta + np.log(factor) - variance / 2
        return _LayerPredictor(_Shared(eta, entries), slopes, factor, inflation, scale, variance)

    def _slope_of_claims(
        self, number: int, factor: Factor, terms: list[Term], fixed: Mapping[str, Column]
    ) -> _Shared:
        """That is the sum of the terms where their moving factor is 1."""
        layer = self._fits[number]
        claims = len(fixed["dev"])
        at_one = {**fixed, factor.column: np.full(claims, np.expm1(1) if factor.log else 1.0)}
        slope = np.sum([_effect(layer, term, at_one) for term in terms], axis=0)

        first_error = self._first_error[number]
        if first_error is None or layer.uncertainty is None:
            return _Shared(slope, _no_entries(claims))
        positions, values = layer.uncertainty.design.all_entries(at_one, claims, terms)
        return _Shared(slope, Entries(positions + first_error, values))


def _effect(layer: FittedLayer, term: Term, rows: Mapping[str, Column]) -> np.ndarray:
    assert isinstance(layer.learner, Glm)
    return layer.learner.design.effect(term, layer.learner.estimates_of(term), rows)


def _entries_of(error: PredictorError, moving_terms: list[Term], first_error: int) -> Entries:
    """Those of the terms that all paths share, and of the clock."""
    positions, values = error.shared_entries
    is_shared = np.ones(positions.shape[1], bool)
    for term in moving_terms:
        place = error.uncertainty.design.places[term]
        is_shared &= (positions[0] < place.start) | (positions[0] >= place.stop)
    positions = positions.T[is_shared].T + first_error
    values = values.T[is_shared].T
    if error.clock_effect is None:
        return Entries(positions, values)
    of_clock = np.full(len(positions), _CLOCK_POSITION)
    positions = np.vstack([positions.T, of_clock]).T
    return Entries(positions, np.vstack([values.T, error.clock_effect]).T)


def _no_entries(claims: int) -> Entries:
    return Entries(np.zeros((claims, 0), int), np.zeros((claims, 0)))
