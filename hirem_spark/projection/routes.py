"""Which route a model takes, and the two results of a projection: exact expectations and paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.history import BUILT_IN_HISTORY, History
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.frames import Column, column
from hirem_spark.projection.claim_route import simulate_claims
from hirem_spark.projection.outlook import Outlook, Tally
from hirem_spark.projection.state_route import project_states


def _exclusive(one: FittedLayer, other: FittedLayer, layers: Sequence[FittedLayer]) -> bool:
    """Whether the two layers can never both be drawn in one period."""
    specs = {layer.spec.name: layer.spec for layer in layers}

    def conditions(name: str | None) -> set[tuple[str, bool]]:
        if name is None:
            return set()
        spec = specs[name]
        own = {(name, True)} | ({(spec.unless, False)} if spec.unless else set())
        return own | conditions(spec.given) | ({("open", spec.rows == "open")} if spec.rows != "all" else set())

    return any((name, not value) in conditions(other.spec.name) for name, value in conditions(one.spec.name))


@dataclass(frozen=True)
class Route:
    layers: Sequence[FittedLayer]
    # The user's own history covariates.
    histories: Sequence[History] = ()

    @property
    def inputs(self) -> set[str]:
        return {name for layer in self.layers for name in layer.inputs}

    @property
    def carried(self) -> list[History]:
        """The history covariates to update along a path. A user's rule may read any other."""
        own = any(history.name in self.inputs for history in self.histories)
        return [history for history in (*BUILT_IN_HISTORY, *self.histories) if own or history.name in self.inputs]

    def _continuous(self) -> set[str]:
        return {layer.spec.name for layer in self.layers if layer.spec.family != "binomial"}

    @property
    def exact(self) -> bool:
        """The recursion applies when nothing but a mean is passed on from an outcome that is not 0 or 1."""
        passed = {history.name for history in self.carried} - {"payments_to_date"}
        for layer in self.layers:
            spec = layer.spec
            passed |= self._continuous() & {
                *(spec.predictors if layer.learner else ()),
                spec.offset,
                spec.unless,
            }
            passed |= self._continuous() & ({spec.given} - {spec.exposure})
        return not passed and (self._counts_payments or "payments_to_date" not in self.inputs)

    @property
    def _counts_payments(self) -> bool:
        """Whether the binomial outcomes alone say if a period's net payment is positive."""
        money = [layer for layer in self.layers if layer.spec.sign]
        opposed = [(one, other) for one in money for other in money if one.spec.sign > other.spec.sign]
        return (
            all(layer.family.positive for layer in money)
            and all(_exclusive(one, other, self.layers) for one, other in opposed)
            and not any(layer.spec.exposure in self._continuous() for layer in self.layers)
        )

    @property
    def by_state(self) -> bool:
        """Claims in one state are exchangeable, so they can move together."""
        if not self.exact or any(layer.spec.exposure in self._continuous() for layer in self.layers):
            return False
        return self._counts_payments or not all(layer.family.positive for layer in self.layers if layer.spec.sign)

    def exact_quantities(self) -> set[str]:
        if not self.exact:
            return set()
        return {"rbns", "tail", "open_claims"} | ({"payments"} if self._counts_payments else set())

    def columns(self, states: pd.DataFrame) -> dict[str, Column]:
        """What the layers need of each claim's state."""
        outcomes = {layer.spec.name for layer in self.layers}
        own = len(self.carried) > len(BUILT_IN_HISTORY)
        names = set(states.columns) - {"claim_id", "segment"} if own else self.inputs | {"dev", "rep_period", "open"}
        return {name: column(states, name) for name in states.columns if name in names - outcomes}

    def project(
        self, states: pd.DataFrame, outlook: Outlook, paths: int, rng: np.random.Generator
    ) -> tuple[Tally | None, Tally]:
        """The exact expectation, where the recursion applies, and the paths."""
        columns, expected = self.columns(states), None
        if self.exact:
            expected, drawn = project_states(self.layers, columns, outlook, paths * self.by_state, rng)
        if not self.by_state:
            drawn = simulate_claims(self.layers, self.carried, columns, outlook, paths, rng)
        overdue = float(states["open"][states["dev"] > outlook.max_development].sum())
        for tally in filter(None, (expected, drawn)):
            tally.left_open += overdue * tally.paths
        return expected, drawn
