"""The linear algebra of fitting a GLM."""

import numpy as np
from scipy import linalg

# Added to a unit diagonal: a little above the rounding error of double precision.
_DAMPING = 1e-12
# A judgement: a column is aliased if those before it leave less than this share of its squares.
_ALIASED_SHARE = 1e-10
# The rows that are multiplied at once, so that they stay in the cache. It bears on speed alone.
_ROWS_AT_ONCE = 1024


def row_blocks(rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, rows, _ROWS_AT_ONCE)]


def weighted_products(design: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """X'WX, where W has each row's weight on its diagonal."""
    products = np.zeros((design.shape[1], design.shape[1]))
    for block in row_blocks(len(design)):
        products += (design[block].T * weight[block]) @ design[block]
    return products


def solve(symmetric: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The x for which `symmetric @ x` is `right`, a vector or a matrix.

    It is solved on a unit diagonal, with just enough damping to get past directions that the data
    do not fix.
    """
    if not right.size:
        return np.zeros(right.shape)
    diagonal = symmetric.diagonal()
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    scaled = symmetric * scale * scale[:, None]
    if right.ndim == 2:
        scale = scale[:, None]
    damped = scaled.copy()
    damped.flat[:: len(damped) + 1] += _DAMPING
    # LAPACK is called directly, since scipy's checks take longer than solving so small a system.
    _, solution, failed = linalg.lapack.dposv(damped, scale * right)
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
