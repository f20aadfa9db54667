"""The range of payments that no method's own paths reach: a tail, or the excess of large claims."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.flows import Flows, Formula, Paths
from hirem_spark.methods.scope import Scope
from hirem_spark.strata import SharedDraw, paired_normals, shared_normals

# The most that the log of a tail's level is taken to be off. A judgement.
LARGEST_ERROR = 1.0
# Beyond this, an origin's payments are as good as never made on a path.
_LARGEST_VARIANCE = 1e4
# So many future years each have noise of their own, for the one-year view and for backtests.
_YEARS_APART = 2


@dataclass(frozen=True)
class LateError:
    """An error in the level of some payments, and the noise of each origin's."""

    # The standard deviation of the log of the level.
    level: float
    # The variance of payments per unit of their mean.
    dispersion: float
    # Whose payments they are, in words that seed their paths.
    subject: str
    # Whether the level is the tail's, which errs alike in every segment.
    is_shared: bool = True

    def _factors(self, variances: np.ndarray, settings: ProjectionSettings) -> np.ndarray:
        """The outcome over its mean [source, path]. The paths of a pair share their level."""
        paths = settings.paths
        rng = np.random.default_rng([settings.seed, zlib.crc32(self.subject.encode())])
        levels = np.ones(paths)
        if settings.parameter_uncertainty:
            if self.is_shared:
                errors = shared_normals(SharedDraw.TAIL, settings.seed, paths)
            else:
                errors = paired_normals(rng, paths, 1)[:, 0]
            levels = np.exp(self.level * errors - self.level**2 / 2)
        factors = np.ones((paths, len(variances)))
        is_noisy = variances > 0
        noise = variances[is_noisy]
        factors[:, is_noisy] = rng.gamma(1 / noise, noise, (paths, len(noise)))
        return np.asarray(factors.T * levels)

    def _formula(self, variances: np.ndarray) -> Formula:
        level = np.full(len(variances), np.sqrt(np.expm1(self.level**2)))
        own, shared = (0 * level, level) if self.is_shared else (level, 0 * level)
        process = sparse.diags(np.sqrt(variances), format="csr")
        return Formula(process, sparse.csr_matrix(own[:, None]), shared)

    def on(self, cells: np.ndarray, like: Flows, scope: Scope) -> Flows:
        """Give the cells paths or a formula, whichever `like` has."""
        if like.errors is None:
            return Flows(cells)
        years_ahead = (cells["period"] - 1) // scope.calendar.periods_per_year
        stretch = np.minimum(years_ahead, _YEARS_APART)
        _, source = np.unique(
            cells["origin"].astype(int) * (_YEARS_APART + 1) + stretch, return_inverse=True
        )
        sizes = np.bincount(source, np.abs(cells["expected"]), 1)
        variances = np.divide(self.dispersion, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        variances = np.minimum(variances, _LARGEST_VARIANCE)

        errors: Paths | Formula
        if isinstance(like.errors, Paths):
            errors = Paths(self._factors(variances, scope.settings) - 1, like.errors.noise)
        else:
            errors = self._formula(variances)
        expected = cells["expected"]
        return Flows(cells, errors).with_columns(
            source=source, loading=expected, origin_source=source, origin_loading=expected
        )
