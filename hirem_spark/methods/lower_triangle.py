"""From the future half of a triangle, expected and drawn, to cells by accident year."""

from collections.abc import Iterable

import numpy as np

from hirem_spark.flows import Flows, cells_of
from hirem_spark.methods.luck import Random
from hirem_spark.methods.scope import Scope

# For each development period from the second on, the payments [path, origin] of the newest origins:
# those that have yet to reach it.
Development = Iterable[np.ndarray]


def expected_triangle(origins: int, development: Development) -> np.ndarray:
    """Lay out a development without luck as an array [origin, dev]."""
    columns = [np.pad(payments[0], (origins - payments.shape[1], 0)) for payments in development]
    return np.column_stack([np.zeros(origins), *columns])


def future_cells(expected: np.ndarray, year_shares: np.ndarray) -> np.ndarray:
    """Divide each future cell of a triangle [origin, dev] among its origin's accident years.

    A cell's source is its place in the triangle, row by row.
    """
    origins, width = expected.shape
    is_future = np.add.outer(np.arange(origins), np.arange(width)) >= origins
    row, column, year = np.nonzero(is_future[:, :, None] & (year_shares != 0)[:, None, :])
    share = year_shares[row, year]
    source = row * width + column
    return cells_of(
        share * expected[row, column],
        origin=row + 1,
        period=row + column + 1 - origins,
        now=origins,
        year=year,
        source=source,
        loading=share,
        origin_source=source,
        origin_loading=share,
    )


def _numbered(*keys: np.ndarray) -> np.ndarray:
    """Number the rows, so that those with equal keys get the same number."""
    places = np.ravel_multi_index(keys, [int(key.max(initial=0)) + 1 for key in keys])
    return np.unique(places, return_inverse=True)[1]


def with_paths(cells: np.ndarray, drawn: Development, luck: Random, scope: Scope) -> Flows:
    """Give the cells of a triangle, in the order of their origins, the paths of a development.

    A cell's `loading` is its share of the triangle's cell. Paths are kept by accident year and
    period, and by origin, on either side of `max_development`.
    """
    if not scope.with_range:
        return Flows(cells)
    is_late = (cells["dev"] > scope.max_development).astype(int)
    by_year = _numbered(is_late, cells["year"], cells["period"])
    by_origin = _numbered(is_late, cells["origin"]) + by_year.max(initial=0) + 1
    outcomes = np.zeros((by_origin.max(initial=0) + 1, luck.paths))
    for dev, payments in enumerate(drawn, 2):
        here = np.flatnonzero(cells["dev"] == dev)
        first_origin = scope.calendar.periods - payments.shape[1] + 1
        of_cells = (payments[:, cells["origin"][here] - first_origin] * cells["loading"][here]).T
        # Within one development period, no two cells share their year and their future period.
        outcomes[by_year[here]] += of_cells
        rows, first_cells = np.unique(by_origin[here], return_index=True)
        outcomes[rows] += np.add.reduceat(of_cells, first_cells)
    return Flows.drawn(cells, (by_year, by_origin), outcomes, luck.noise)
