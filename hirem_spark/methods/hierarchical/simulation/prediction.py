"""A layer's mean on some rows: as fitted, and as each path's parameters have it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.predictor_error import PredictorError

# No path moves a log or logit predictor further. A judgement: it guards against a row whose error
# is far above that of the row that stood for it.
LARGEST_SHIFT = 3
# A normal variable exceeds this many standard errors about once in 30,000.
_CEILING_ERRORS = 4


class Prediction:
    """The fitted `mean` of some rows, which `on` moves by the errors of each path.

    `errors` are those of the coefficients [coefficient, path], or None to keep the fitted ones.
    `clock` is each path's error in the clock's speed, in standard errors.
    """

    def __init__(
        self,
        layer: FittedLayer,
        rows: Rows,
        count: int,
        errors: np.ndarray | None,
        clock: np.ndarray,
    ) -> None:
        self.layer = layer
        self.rows = rows
        self.errors = errors
        self.clock = clock
        self.prepared = layer.prepare(rows)
        self.predictor = layer.predictor(rows, count, self.prepared)
        self.mean = layer.mean(rows, self.predictor)

    @cached_property
    def error(self) -> PredictorError:
        """For a layer that has `errors`."""
        return PredictorError(self.layer, self.rows, self.prepared, len(self.mean), self.mean.dtype)

    def on(self, row: np.ndarray | slice, path: np.ndarray) -> np.ndarray:
        """The mean of each given row on its path."""
        if self.errors is None or not len(path):
            return self.mean[row]
        return self._shifted(row, self.error.on(row, path, self.errors, self.clock))

    @cached_property
    def ceiling(self) -> np.ndarray:
        """For each row, a mean that a path passes about once in 30,000."""
        if self.errors is None:
            return self.mean
        return self._shifted(slice(None), _CEILING_ERRORS * self.error.standard_error)

    def _shifted(self, row: np.ndarray | slice, shift: np.ndarray) -> np.ndarray:
        """The mean of the given rows if their predictor is off by `shift`."""
        spec = self.layer.spec
        if self.layer.family.additive:
            # The predictor is in the outcome's own units, where the bounds mean nothing.
            exposure = self.rows[spec.exposure][row] if spec.exposure else 1
            return self.mean[row] + shift * exposure
        if self.error.scale is not None:
            shift = shift * self.error.scale[row]
        shift = np.clip(shift, -LARGEST_SHIFT, LARGEST_SHIFT)
        return self.layer.family.shifted(self.mean[row], shift, self.error.scaled_variance[row])


@dataclass(frozen=True)
class StepPrediction:
    """The rows of one step, in a prediction for several steps."""

    of_steps: Prediction
    rows: slice

    @property
    def layer(self) -> FittedLayer:
        return self.of_steps.layer

    @property
    def mean(self) -> np.ndarray:
        return self.of_steps.mean[self.rows]

    @property
    def ceiling(self) -> np.ndarray:
        return self.of_steps.ceiling[self.rows]

    @property
    def calendar_period(self) -> np.ndarray:
        return self.of_steps.rows["calendar_period"][self.rows]

    def on(self, row: np.ndarray, path: np.ndarray) -> np.ndarray:
        return self.of_steps.on(self.rows.start + row, path)
