"""The parameters of each path.

Paths come in pairs with the same parameters and different luck, so that the results can tell
process noise from parameter uncertainty.
"""

from collections.abc import Sequence

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.simulation.outlook import Outlook
from hirem_spark.methods.hierarchical.simulation.prediction import Prediction
from hirem_spark.strata import paired_normals

# The clock's stream of random numbers. The layers' streams are numbered from 1.
_CLOCK_STREAM = 0


class Draws:
    """Each path's errors in the layers' coefficients and in the clock's speed.

    They are the same in every bucket, since the seed does not name one. Without a seed, every
    path has the fitted parameters.
    """

    def __init__(
        self,
        layers: Sequence[FittedLayer],
        outlook: Outlook,
        paths: int,
        seed: Sequence[int] | None,
    ) -> None:
        self.outlook = outlook
        # By the `id` of a fitted layer: the errors [coefficient, path].
        self.errors: dict[int, np.ndarray] = {}
        # Per path, by how many standard errors the clock is faster than fitted.
        self.clock = np.zeros(paths)
        if seed is None:
            return

        clock_rng = np.random.default_rng([*seed, _CLOCK_STREAM])
        self.clock = paired_normals(clock_rng, paths, 1)[:, 0]
        for layer_number, layer in enumerate(layers, 1):
            self._draw_errors(layer, paths, [*seed, layer_number])

    def _draw_errors(self, layer: FittedLayer, paths: int, seed: list[int]) -> None:
        """Its fit without experience saw the same records, so like coefficients err alike."""
        shared: dict[str, np.ndarray] = {}
        for number, fit in enumerate((layer, layer.first_period, layer.without_experience)):
            if fit is None or fit.uncertainty is None:
                continue
            rng = np.random.default_rng([*seed, number])
            root_of_covariance = fit.uncertainty.factor
            normals = paired_normals(rng, paths, root_of_covariance.shape[1]).T
            if layer.without_experience and fit is not layer.first_period:
                names = fit.uncertainty.design.names()
                # Only under a prior does every coefficient have a normal of its own.
                if len(names) == len(normals):
                    for position, name in enumerate(names):
                        normals[position] = shared.setdefault(name, normals[position])
            self.errors[id(fit)] = root_of_covariance @ normals

    def prediction(self, layer: FittedLayer, rows: Rows, count: int) -> Prediction:
        """The layer's mean on `count` rows, ready to be read on any path."""
        return Prediction(layer, rows, count, self.errors.get(id(layer)), self.clock)

    def mean(self, layer: FittedLayer, rows: Rows, path: np.ndarray) -> np.ndarray:
        """The layer's bias-corrected mean on each row, with the parameters of the row's path."""
        return self.prediction(layer, rows, len(path)).on(slice(None), path)
