"""Adding payments that no method has projected, such as the excess of large claims."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.results.later import LaterPayments
from hirem_spark.results.later_sums import LaterSums
from hirem_spark.results.outstanding import WithLater, with_later
from hirem_spark.results.projection import OUTSTANDING, OUTSTANDING_REPORTED, Cell, Projection
from hirem_spark.results.scope import Scope


def last_observed(projection: Projection) -> int:
    """The last development period that a segment's projection is fitted on."""
    return projection.later[OUTSTANDING][0].basis.after_dev


def last_followed(projection: Projection, scope: Scope) -> int:
    """The last development period of its `rbns`."""
    if "tail" in projection.quantities:
        return scope.max_development
    return min(scope.max_development, last_observed(projection))


@dataclass(frozen=True)
class Additions:
    """To one segment of a book of claims."""

    reported: list[LaterPayments]
    unreported: list[LaterPayments]

    def added_to(self, projection: Projection, scope: Scope) -> Projection:
        """Each quantity gets the part that is within its reach."""
        last = last_followed(projection, scope)
        has_total = "total" in projection.quantities
        reported = [one.through(last) for one in self.reported]
        unreported = [one.through(last) for one in self.unreported if has_total]
        in_tail = [one.after(last_observed(projection)) for one in (*reported, *unreported)]
        within = {
            "rbns": reported,
            "ibnr": unreported,
            "total": reported + unreported,
            "tail": in_tail,
        }

        quantities = dict(projection.quantities)
        flows = dict(projection.cash_flows)
        for quantity, parts in within.items():
            if parts and quantity in quantities:
                sums = LaterSums(parts, scope, quantities[quantity].total)
                quantities[quantity] = with_later(quantities[quantity], sums)
                if quantity in flows:
                    flows[quantity] = WithLater.of(flows[quantity], sums)

        later_reported = [one.after(last) for one in self.reported]
        later_unreported = [one.after(last * has_total) for one in self.unreported]
        later = {
            OUTSTANDING_REPORTED: [*projection.later[OUTSTANDING_REPORTED], *later_reported],
            OUTSTANDING: [*projection.later[OUTSTANDING], *later_reported, *later_unreported],
        }
        cells = _with_cells(projection.lower_triangles, reported)
        return replace(
            projection, quantities=quantities, cash_flows=flows, later=later, lower_triangles=cells
        )


def _with_cells(cells: dict[Cell, float], parts: Sequence[LaterPayments]) -> dict[Cell, float]:
    cells = dict(cells)
    for part in parts:
        for row, column in np.argwhere(part.expected).tolist():
            cell = Cell("paid", row + 1, column + 1)
            cells[cell] = cells.get(cell, 0.0) + float(part.expected[row, column])
    return cells
