"""The range of payments that no method's own paths reach: a tail, or the excess of large claims."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.flows import Flows, Formula, Paths

# The most that the log of a tail's level is taken to be off. A judgement.
LARGEST_ERROR = 1.0
# Beyond this, an origin's payments are as good as never made on a path.
_LARGEST_VARIANCE = 1e4


@dataclass(frozen=True)
class LateError:
    """An error in the level, which moves alike in every segment, and each origin's own noise."""

    # The standard deviation of the log of the level.
    level: float
    # The variance of an origin's payments per unit of their mean.
    dispersion: float
    # Whose payments they are, in words that seed their paths.
    subject: str

    def _factors(self, variances: np.ndarray, settings: ProjectionSettings) -> np.ndarray:
        """The outcome over its mean [origin, path]. The paths of a pair share their level."""
        paths = settings.paths
        levels = np.ones(paths)
        if settings.parameter_uncertainty:
            shared = np.random.default_rng([settings.seed, zlib.crc32(b"the tail's level")])
            errors = np.repeat(shared.standard_normal((paths + 1) // 2), 2)[:paths]
            levels = np.exp(self.level * errors - self.level**2 / 2)
        own = np.random.default_rng([settings.seed, zlib.crc32(self.subject.encode())])
        factors = np.ones((paths, len(variances)))
        is_noisy = variances > 0
        noise = variances[is_noisy]
        factors[:, is_noisy] = own.gamma(1 / noise, noise, (paths, len(noise)))
        return np.asarray(factors.T * levels)

    def on(self, cells: np.ndarray, like: Flows, settings: ProjectionSettings) -> Flows:
        """Give the cells paths or a formula, whichever `like` has."""
        if like.errors is None:
            return Flows(cells)
        origin = cells["origin"] - 1
        sizes = np.bincount(origin, np.abs(cells["expected"]), 1)
        variances = np.divide(self.dispersion, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        variances = np.minimum(variances, _LARGEST_VARIANCE)

        errors: Paths | Formula
        if isinstance(like.errors, Paths):
            errors = Paths(self._factors(variances, settings) - 1, like.errors.noise)
        else:
            errors = Formula(
                process=sparse.diags(np.sqrt(variances), format="csr"),
                parameter=sparse.csr_matrix((len(sizes), 1)),
                level=np.full(len(sizes), np.sqrt(np.expm1(self.level**2))),
            )
        expected = cells["expected"]
        return Flows(cells, errors).with_columns(
            source=origin, loading=expected, origin_source=origin, origin_loading=expected
        )
