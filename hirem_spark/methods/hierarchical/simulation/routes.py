"""Choosing how to simulate: claims in the same state together if that is exact, else singly."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import NamedTuple

import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import (
    BUILT_IN_HISTORY,
    CASE_RESERVE,
    CASE_RESERVE_LAYERS,
    History,
)
from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column, column
from hirem_spark.inputs.columns import CASE_RESERVE_OUTCOMES
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.claim_route import simulate_claims
from hirem_spark.methods.hierarchical.simulation.compiled.layers import can_compile
from hirem_spark.methods.hierarchical.simulation.compiled.route import (
    is_worth_compiling,
    simulate_compiled,
)
from hirem_spark.methods.hierarchical.simulation.outlook import ACCIDENT_YEAR, last_solid_dev
from hirem_spark.methods.hierarchical.simulation.path_sums import PathSums, Sum
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.methods.hierarchical.simulation.state_route import claims_per_state, project_states
from hirem_spark.methods.hierarchical.simulation.state_walk import PAYMENT_COUNT

# The columns of a state that a projection reads, whatever the layers are.
_ALWAYS_READ = {"dev", "rep_period", "open", "log_speed", "clock_cohort", ACCIDENT_YEAR, EXPECTED}
# The kernel draws about this many claims in the time that one state takes. It bears on speed alone.
_CLAIMS_AS_FAST_AS_A_STATE = 8


class RouteSums(NamedTuple):
    """The two results of a route."""

    # The exact expectation as a single path, where the recursion applies.
    expected: PathSums | None
    drawn: PathSums


@dataclass(frozen=True)
class Route:
    """A segment's layers, and what their structure allows a projection to do."""

    layers: Sequence[FittedLayer]
    # The user's own history covariates.
    histories: Sequence[History] = ()

    @property
    def inputs(self) -> set[str]:
        """The columns that any layer reads."""
        names: set[str] = set()
        for layer in self.layers:
            names.update(layer.inputs)
        return names

    @property
    def develops_case_reserves(self) -> bool:
        return any(layer.spec.name in CASE_RESERVE_LAYERS for layer in self.layers)

    @property
    def all_histories(self) -> list[History]:
        """Every history covariate that this model can update."""
        histories = list(BUILT_IN_HISTORY)
        if self.develops_case_reserves:
            histories.append(CASE_RESERVE)
        return [*histories, *self.histories]

    @property
    def carried(self) -> list[History]:
        """The history covariates to update along a path."""
        if self._reads_own_history:
            return self.all_histories
        return [history for history in self.all_histories if history.name in self.inputs]

    @property
    def exact(self) -> bool:
        """Whether the recursion gives the exact expectation.

        It does when nothing but a mean is passed on from an outcome that is not 0 or 1.
        """
        if any(history.name != PAYMENT_COUNT for history in self.carried):
            return False
        if any(self._needs_more_than_a_mean(layer) for layer in self.layers):
            return False
        return self._counts_payments or PAYMENT_COUNT not in self.inputs

    @property
    def by_state(self) -> bool:
        """Whether the paths can be drawn for all the claims of a state together."""
        if not self.exact or self._has_drawn_exposure:
            return False
        reports_payment_counts = self._amounts_are_positive
        return self._counts_payments or not reports_payment_counts

    def for_figures(self) -> "Route":
        """Leave out the layers of a case reserve that no other layer reads."""
        unread = unread_case_reserves(
            [layer.spec for layer in self.layers],
            [layer.inputs for layer in self.layers],
            [history.name for history in self.histories],
        )
        return replace(
            self, layers=[layer for layer in self.layers if layer.spec.name not in unread]
        )

    def is_exact(self, kind: Sum) -> bool:
        """Whether a sum's estimate is its exact expectation, and not the mean of the paths."""
        if not self.exact:
            return False
        return kind is not Sum.PAYMENTS or self._counts_payments

    def columns(self, states: pd.DataFrame) -> dict[str, Column]:
        """What the layers need of each claim's state."""
        names = self.inputs | _ALWAYS_READ
        for layer in self.layers:
            if EXPECTED in states:
                names.update(layer.unreported.inputs)
            if EXPECTED in states and layer.first_period:
                names.update(layer.first_period.inputs)
        if self._reads_own_history:
            names = set(states.columns) - {"claim_id", "segment"}
        return {name: column(states, name) for name in states.columns if name in names}

    def project(
        self, states: pd.DataFrame, simulation: Simulation, with_range: bool = True
    ) -> RouteSums:
        """The exact expectation, where the recursion applies, and the paths."""
        outlook = simulation.outlook
        columns = self.columns(states)
        solid = last_solid_dev(self.layers)
        expected = PathSums(outlook, columns, 1, solid)
        drawn = PathSums(outlook, columns, simulation.paths, solid)

        if self.exact and not with_range:
            project_states(simulation, columns, expected, None)
            return RouteSums(expected, drawn)

        by_state = self.by_state
        carried = [history.name for history in self.carried]
        compiled = (
            not drawn.unreported
            and can_compile(self.layers, carried)
            and is_worth_compiling(simulation, columns)
        )
        if compiled and by_state:
            by_state = (
                claims_per_state(simulation, columns, drawn.group) > _CLAIMS_AS_FAST_AS_A_STATE
            )

        if self.exact:
            project_states(simulation, columns, expected, drawn if by_state else None)
        if not by_state and compiled:
            simulate_compiled(simulation, carried, columns, drawn)
        elif not by_state:
            simulate_claims(simulation, self.carried, columns, drawn)

        expected.add_overdue(columns)
        drawn.add_overdue(columns)
        return RouteSums(expected if self.exact else None, drawn)

    @property
    def _reads_own_history(self) -> bool:
        """Whether a layer reads a user's history covariate, whose rule may read any column."""
        return any(history.name in self.inputs for history in self.histories)

    @property
    def _amounts(self) -> set[str]:
        """The outcomes that are not 0 or 1."""
        return {layer.spec.name for layer in self.layers if not layer.family.binary}

    @property
    def _has_drawn_exposure(self) -> bool:
        return any(layer.spec.exposure in self._amounts for layer in self.layers)

    @property
    def _amounts_are_positive(self) -> bool:
        return all(layer.family.positive for layer in self.layers if layer.spec.sign)

    def _needs_more_than_a_mean(self, layer: FittedLayer) -> bool:
        """Whether a layer reads an earlier amount other than as its exposure, which is linear."""
        spec = layer.spec
        read = {spec.offset, spec.unless}
        if layer.learner:
            read.update(spec.predictors)
        if spec.given != spec.exposure:
            read.add(spec.given)
        return not read.isdisjoint(self._amounts)

    @property
    def _counts_payments(self) -> bool:
        """Whether the yes-or-no outcomes alone say if a period's net payment is positive."""
        if not self._amounts_are_positive or self._has_drawn_exposure:
            return False
        specs = {layer.spec.name: layer.spec for layer in self.layers}
        payments = [name for name, spec in specs.items() if spec.sign > 0]
        recoveries = [name for name, spec in specs.items() if spec.sign < 0]
        return all(
            _never_together(payment, recovery, specs)
            for payment, recovery in product(payments, recoveries)
        )


def unread_case_reserves(
    layers: Sequence[Layer], inputs: Sequence[Sequence[str]], histories: Sequence[str]
) -> list[str]:
    """Name the layers of a case reserve, unless another layer or a history of its reads that."""
    names = [
        layer.name
        for layer in layers
        if layer.name in CASE_RESERVE_OUTCOMES and layer.role == "none"
    ]
    read = set()
    for layer, own in zip(layers, inputs, strict=True):
        if layer.name not in names:
            read.update([*own, layer.given, layer.unless])
    return [] if read & {CASE_RESERVE.name, *CASE_RESERVE_OUTCOMES, *histories} else names


class _Condition(NamedTuple):
    """The condition that a layer's outcome, or `open`, is other than zero, or its opposite."""

    name: str
    holds: bool


def _conditions(name: str, specs: Mapping[str, Layer]) -> set[_Condition]:
    """What is true of every period in which a layer's outcome is not zero."""
    spec = specs[name]
    conditions = {_Condition(name, True)}
    if spec.unless:
        conditions.add(_Condition(spec.unless, False))
    if spec.rows != "all":
        conditions.add(_Condition("open", spec.rows == "open"))
    if spec.given is not None:
        conditions |= _conditions(spec.given, specs)
    return conditions


def _never_together(one: str, other: str, specs: Mapping[str, Layer]) -> bool:
    """Whether two layers can never both be drawn in one period."""
    opposites = {_Condition(name, not holds) for name, holds in _conditions(one, specs)}
    return not opposites.isdisjoint(_conditions(other, specs))
