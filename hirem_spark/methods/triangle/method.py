"""What all triangle methods share: each segment is projected on its own, on the driver."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import Need, Projected, ProjectionRequest, ReservingMethod
from hirem_spark.methods.luck import Certain
from hirem_spark.methods.triangle.ratios import chain
from hirem_spark.methods.triangle.remainder import WholeFuture, future_cells, on_paid_curve
from hirem_spark.methods.triangle.segment import Segment
from hirem_spark.methods.triangle.whole_liability import WholeLiability, shares_of_origins
from hirem_spark.results.projection import Projection


class TriangleMethod(ReservingMethod):
    """A reserving method that needs only triangles. Subclass it, and write `project`.

    It runs on both engines, by segment and in backtests and studies. The whole book is the sum of
    its segments, taken as independent.

    Parameters
    ----------
    name
        What the tables call it, in their column `model`.

    Examples
    --------
    >>> class ColumnAverage(hs.TriangleMethod):
    ...     def project(self, segment):
    ...         average = np.nanmean(segment.paid, axis=0)
    ...         return segment.projection(np.broadcast_to(average, segment.paid.shape))
    >>> hs.reserve("reserve.yaml", methods=[ColumnAverage("average")])
    """

    needs = frozenset({Need.TRIANGLES})

    @abstractmethod
    def project(self, segment: Segment) -> Projection:
        """The future of one segment.

        Parameters
        ----------
        segment
            Its triangles. `segment.projection` makes the result from an array of payments.
        """

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        projected = Projected()
        liability = WholeLiability(request)
        for method in methods:
            projections = []
            for segment in _segments(method, request):
                future_of = partial(method._whole_future, segment)
                projections.append(liability.complete(method._checked(segment), future_of))
            projected.add_segments(projections, request)
        return projected

    def _whole_future(self, segment: Segment, run_off: RunOff, book: RunOff) -> WholeFuture:
        """Whatever `max_development` is. By default it is that of the chain ladder."""
        within = future_cells(run_off, chain(run_off, "paid", Certain()))
        return WholeFuture(within, on_paid_curve(run_off, book))

    def _checked(self, segment: Segment) -> Projection:
        projection = self.project(segment)
        if not isinstance(projection, Projection):
            raise InputError(
                f"Method '{self.name}': `project` returned {type(projection).__name__}. "
                "Return segment.projection(expected)."
            )
        return projection


def _run_offs(request: ProjectionRequest, name: str) -> dict[str, RunOff]:
    """A segment's, by the quantity that each gives."""
    records = request.records
    run_offs = {records.quantity: records.run_offs[name]}
    if request.occurrences:
        run_offs["total"] = records.run_offs_by_accident[name]
    width = request.scope.max_development
    return {quantity: run_off.through(width) for quantity, run_off in run_offs.items()}


def _segments(method: TriangleMethod, request: ProjectionRequest) -> Iterator[Segment]:
    """Each has copies of its triangles, so that no method can change them for the others."""
    for name, triangles in request.records.triangles.items():
        run_offs = _run_offs(request, name)
        width = min([request.scope.max_development, *(one.width for one in run_offs.values())])
        paid = triangles["paid"][:, :width].copy()
        unknown = np.full(paid.shape, np.nan)
        by_accident = None
        if "total" in run_offs:
            by_accident = np.diff(run_offs["total"].paid, prepend=0)
        yield Segment(
            model=method.name,
            name=name,
            paid=paid,
            payments=triangles.get("payments", unknown)[:, :width].copy(),
            open=triangles.get("open", unknown)[:, :width].copy(),
            paid_by_accident=by_accident,
            scope=request.scope,
            run_offs=run_offs,
            quantity=request.records.quantity,
            year_shares=shares_of_origins(request, name) if "total" in run_offs else None,
        )
