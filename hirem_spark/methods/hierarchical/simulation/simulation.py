"""What both routes need to draw a block of paths."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.draws import Draws
from hirem_spark.methods.hierarchical.simulation.outlook import Outlook


@dataclass(frozen=True)
class Simulation:
    """One segment's layers, with the parameters and the random numbers of a block of paths."""

    layers: Sequence[FittedLayer]
    outlook: Outlook
    draws: Draws
    paths: int
    # The process noise. Unlike the parameters, it is a bucket's own.
    rng: np.random.Generator
    # Per path, the unreported claims over their expected number. None for reported claims.
    count_factor: np.ndarray | None = None

    @property
    def closed_claims_move(self) -> bool:
        """Whether anything can still happen to a closed claim, such as a reopening."""
        return any(layer.spec.rows != "open" for layer in self.layers)

    def layers_at(self, step: int) -> Sequence[FittedLayer]:
        """The layers of a step. An unreported claim starts with those of the reporting period."""
        if self.count_factor is None:
            return self.layers
        if step == 0:
            return [layer.first_period or layer.unreported for layer in self.layers]
        return [layer.unreported for layer in self.layers]

    def arrivals(self, expected: np.ndarray, paths: slice = slice(None)) -> np.ndarray:
        """Draw the number of unreported claims [state, path], given each state's expected one."""
        assert self.count_factor is not None
        means = np.outer(expected, self.count_factor[paths])
        return self.rng.poisson(means).astype(np.int32)
