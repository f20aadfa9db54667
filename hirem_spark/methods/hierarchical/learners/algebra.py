"""The linear algebra of fitting a GLM."""

import numpy as np
from scipy import linalg

# Added to a unit diagonal: a little above the rounding error of double precision.
_DAMPING = 1e-12
# A judgement: a column is aliased if those before it leave less than this share of its squares.
_ALIASED_SHARE = 1e-10


def solve(symmetric: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The x for which `symmetric @ x` is `right`, a vector or a matrix.

    It is solved on a unit diagonal, with just enough damping to get past directions that the data
    do not fix.
    """
    diagonal = np.diag(symmetric)
    root = np.sqrt(np.abs(diagonal))
    scale = np.divide(1, root, out=np.zeros(len(diagonal)), where=diagonal > 0)
    scaled = symmetric * np.outer(scale, scale)
    if right.ndim == 2:
        scale = scale[:, None]
    if not right.size:
        return np.zeros(right.shape)
    # LAPACK is called directly, since scipy's checks take longer than solving so small a system.
    _, solution, failed = linalg.lapack.dposv(
        scaled + _DAMPING * np.eye(len(scaled)), scale * right
    )
    return scale * (linalg.pinvh(scaled) @ (scale * right) if failed else solution)


def independent_columns(products: np.ndarray) -> np.ndarray:
    """Which columns add something to those before them. The rest are aliased, as R would say.

    `products` is X'X. Its Cholesky factorisation skips a column where nothing is left of it.
    """
    lower = np.zeros(products.shape)
    kept = np.zeros(len(products), bool)
    for j in range(len(products)):
        left_over = products[j:, j] - lower[j:, :j] @ lower[j, :j]
        if left_over[0] > _ALIASED_SHARE * products[j, j]:
            kept[j] = True
            lower[j:, j] = left_over / np.sqrt(left_over[0])
    return kept
