"""One future period of a block of claims, filled in layer by layer."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.layers.cells import applies
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.outlook import Outlook


@dataclass(frozen=True)
class AtRisk:
    """The rows of a period that a layer applies to."""

    # Their places among the period's rows. A slice, when it is all of them, saves copies.
    places: np.ndarray | slice
    rows: Rows
    path: np.ndarray

    @property
    def is_empty(self) -> bool:
        return len(self.path) == 0


class Period:
    """A row per claim and path that something can still happen to, in the order of the claims.

    Attributes:
        step: The future periods that these claims have already been through.
        path: Each row's path.
        rows: The covariates, the history, and the outcomes drawn so far.
        open_after: Whether the claim ends the period open.
        paid: The net payment at the stated future inflation, for the results.
    """

    def __init__(
        self,
        outlook: Outlook,
        step: int,
        block: np.ndarray,
        claim_in_block: np.ndarray,
        path: np.ndarray,
        covariates: dict[str, Column],
        carried: dict[str, Column],
    ) -> None:
        self._outlook = outlook
        self._block = block
        self._claim_in_block = claim_in_block
        self._moving = carried
        self.step = step
        self.path = path
        self.rows = Rows(covariates, claim_in_block, self._moving)
        self.open_after = carried["open"]
        # Without a stated inflation. This is the amount that the history is updated with.
        self._net_paid = np.zeros(len(path))
        self.paid = self._net_paid if outlook.future_inflation is None else np.zeros(len(path))

    @property
    def claim(self) -> np.ndarray:
        """Each row's claim, as its place among the states."""
        return self._block[self._claim_in_block]

    def at_risk(self, layer: FittedLayer) -> AtRisk:
        """The rows to draw the layer on, with its inputs."""
        active = applies(layer.spec, self.rows)
        places = slice(None) if active.all() else np.flatnonzero(active)
        inputs = {name: self._moving[name][places] for name in layer.inputs if name in self._moving}
        # Single precision is faster, and its error is far below the noise of a draw.
        rows = Rows(self.rows.fixed, self._claim_in_block[places], inputs, np.float32)
        return AtRisk(places, rows, self.path[places])

    def record(self, layer: FittedLayer, at_risk: AtRisk, drawn: np.ndarray | int) -> None:
        """Keep a layer's outcome, which is zero off the rows at risk, and act on its role."""
        spec = layer.spec
        outcome = np.zeros(len(self.path), np.int8 if layer.family.binary else float)
        outcome[at_risk.places] = drawn
        self._moving[spec.name] = outcome
        if spec.sign:
            self._book_money(layer, outcome)
        elif spec.role == "closes":
            self.open_after = self.open_after & (outcome == 0)
        elif spec.role == "reopens":
            self.open_after = self.open_after | (outcome != 0)

    def _book_money(self, layer: FittedLayer, amount: np.ndarray) -> None:
        add_or_subtract = np.add if layer.spec.sign > 0 else np.subtract
        add_or_subtract(self._net_paid, amount, out=self._net_paid)
        if self.paid is not self._net_paid:
            inflated = self._outlook.inflated(amount, layer, self.rows["calendar_period"])
            add_or_subtract(self.paid, inflated, out=self.paid)

    def end(self) -> None:
        """Give the rows their `net_paid`, now that every layer is drawn."""
        self._moving["net_paid"] = self._net_paid
