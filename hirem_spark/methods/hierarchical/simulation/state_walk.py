"""Numbers of claims [state, path] on their way through the periods and the layers."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.layers.cells import applies
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.path_sums import StepSums
from hirem_spark.methods.hierarchical.simulation.prediction import StepPrediction
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.methods.hierarchical.simulation.state_totals import Totals

# The one history covariate that a walk can carry, since it takes few values.
PAYMENT_COUNT = "payments_to_date"


class _Status(NamedTuple):
    """What sets the claims of one state apart at the start of a period."""

    is_open: bool
    # Since the evaluation date. It stays 0 unless a layer reads the count.
    payments: int


@dataclass(frozen=True)
class _Branch:
    """The claims [state, path] that have had the same outcomes so far in a period."""

    claims: np.ndarray
    # The status at the start, and each layer's outcome: 0, 1, or the mean amount per state.
    known: dict[str, Column]
    open_after: bool
    # Per state, whether these claims are paid. None until a layer that pays applies to them.
    pays: np.ndarray | None = None

    def then(self, layer: FittedLayer, outcome: Column, claims: np.ndarray) -> "_Branch":
        """The given claims of this branch, which have this outcome of the layer."""
        return _Branch(claims, self.known | {layer.spec.name: outcome}, self.open_after, self.pays)


class StateWalk:
    """Some states that are all open or all closed. Those with the most steps to go come first."""

    def __init__(
        self,
        simulation: Simulation,
        states: dict[str, Column],
        steps: np.ndarray,
        starts_open: bool,
    ) -> None:
        self.simulation = simulation
        self._states = states
        self._steps = steps
        self._starts_open = starts_open
        # Kept from one run to the next.
        self._predictions: dict[Hashable, StepPrediction] = {}

    def run(self, start: np.ndarray, totals: Totals) -> Iterator[StepSums]:
        """What happens in each step to the claims `start` [state, path]."""
        by_status = {_Status(self._starts_open, payments=0): start}
        for step in range(self._steps[0]):
            developing = int((self._steps > step).sum())
            shape = (developing, start.shape[1])
            sums = StepSums(
                payments=np.zeros(shape, start.dtype),
                open_at_start=np.zeros(shape, start.dtype),
                open_at_end=np.zeros(shape, start.dtype),
                money=np.zeros(shape),
            )
            following: dict[_Status, np.ndarray] = {}
            for status, claims in by_status.items():
                if status.is_open:
                    sums.open_at_start += claims[:developing]
                known = {"open": status.is_open, PAYMENT_COUNT: status.payments}
                trunk = _Branch(claims[:developing], known, open_after=status.is_open)
                for branch in self._through_layers(trunk, 0, step, totals, sums.money):
                    self._end_period(branch, status, sums, following)

            by_status = following
            for status, claims in by_status.items():
                if status.is_open:
                    sums.open_at_end += claims
            yield sums

    def _through_layers(
        self, branch: _Branch, position: int, step: int, totals: Totals, money: np.ndarray
    ) -> Iterator[_Branch]:
        """Take claims through the layers from `position` on, and yield where they end up."""
        if position == len(self.simulation.layers):
            yield branch
            return
        layer = self.simulation.layers_at(step)[position]
        for part in self._split(branch, layer, step, totals, money):
            if part.claims is branch.claims or part.claims.any():
                yield from self._through_layers(part, position + 1, step, totals, money)

    def _split(
        self, branch: _Branch, layer: FittedLayer, step: int, totals: Totals, money: np.ndarray
    ) -> list[_Branch]:
        """The branches after one layer. What the layer pays or recovers is booked in `money`."""
        spec = layer.spec
        claims = branch.claims
        if not applies(spec, branch.known).any():
            return [branch.then(layer, 0, claims)]
        prediction = self._predict(layer, step, branch)

        if layer.family.binary:
            hits = totals.of(prediction, claims)
            yes = branch.then(layer, 1, hits)
            no = branch.then(layer, 0, claims - hits)
            if spec.role in ("closes", "reopens"):
                yes = replace(yes, open_after=spec.role == "reopens")
            return [yes, no]

        # An amount does not split the claims: later layers need only its mean.
        after = branch.then(layer, prediction.mean, claims)
        if spec.sign:
            amount = totals.of(prediction, claims)
            amount = self.simulation.outlook.inflated(amount, layer, prediction.calendar_period)
            if spec.sign > 0:
                money += amount
                after = replace(after, pays=prediction.mean > 0)
            else:
                money -= amount
        return [after]

    def _predict(self, layer: FittedLayer, step: int, branch: _Branch) -> StepPrediction:
        """The layer's mean per state. Branches that agree on its inputs share it."""
        known = {name: branch.known[name] for name in layer.inputs if name in branch.known}
        key = (layer.spec.name, *(np.asarray(value).tobytes() for value in known.values()))
        if (step, key) not in self._predictions:
            # The later steps are predicted now too, since one call takes little longer for them.
            goes_on = any(layer is later for later in self.simulation.layers_at(step + 1))
            reads_amounts = any(np.ndim(value) for value in known.values())
            steps = range(step, self._steps[0] if goes_on and not reads_amounts else step + 1)
            for own, prediction in zip(steps, self._predict_all(layer, steps, known), strict=True):
                self._predictions[own, key] = prediction
        return self._predictions[step, key]

    def _predict_all(
        self, layer: FittedLayer, steps: range, known: dict[str, Column]
    ) -> list[StepPrediction]:
        """For each of the steps, on the states that take it."""
        is_taken = self._steps > np.array(steps)[:, None]
        place, state = np.nonzero(is_taken)
        states = {name: values[state] for name, values in self._states.items()}
        columns = self.simulation.outlook.moved_on(states, steps.start + place)
        for name, value in known.items():
            # The branch counts payments since the evaluation date, the state those before.
            columns[name] = columns.get(name, np.zeros(len(state))) + value
        of_steps = self.simulation.draws.prediction(layer, Rows(columns), len(state))
        ends = np.cumsum(is_taken.sum(axis=1)).tolist()
        return [StepPrediction(of_steps, slice(*rows)) for rows in pairwise([0, *ends])]

    def _end_period(
        self,
        branch: _Branch,
        before: _Status,
        sums: StepSums,
        following: dict[_Status, np.ndarray],
    ) -> None:
        """Count a branch's payments, and add its claims to those that start the next period."""
        unchanged = _Status(branch.open_after, before.payments)
        moves = {unchanged: branch.claims}
        if branch.pays is not None:
            paid = branch.claims if branch.pays.all() else branch.claims * branch.pays[:, None]
            sums.payments += paid
            if PAYMENT_COUNT in self._states:
                one_more = _Status(branch.open_after, before.payments + 1)
                moves = {one_more: paid, unchanged: branch.claims - paid}

        if not (branch.open_after or self.simulation.closed_claims_move):
            return
        for status, claims in moves.items():
            following[status] = following[status] + claims if status in following else claims
