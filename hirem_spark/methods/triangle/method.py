"""What all triangle methods share: each segment is projected on its own, on the driver."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, Self

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError
from hirem_spark.methods.interface import Need, Projected, ProjectionRequest, ReservingMethod
from hirem_spark.methods.triangle.segment import Segment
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
    # Whether it reads the run-off by report, which takes another pass over the claims.
    reads_run_offs: ClassVar[bool] = False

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
        for method in methods:
            projections = [method._checked(one) for one in _segments(method, request)]
            projected.add_segments(projections, request)
        return projected

    def _checked(self, segment: Segment) -> Projection:
        projection = self.project(segment)
        if not isinstance(projection, Projection):
            raise InputError(
                f"Method '{self.name}': `project` returned {type(projection).__name__}. "
                "Return segment.projection(expected)."
            )
        return projection


def _run_offs(method: TriangleMethod, request: ProjectionRequest, name: str) -> dict[str, RunOff]:
    """A segment's, by the quantity that each gives."""
    records = request.records
    run_offs = {}
    if method.reads_run_offs or not records.has_claims:
        run_offs[records.quantity] = records.run_offs[name]
    if request.occurrences:
        run_offs["total"] = request.occurrences.run_offs[name]
    width = request.scope.max_development
    return {quantity: run_off.through(width) for quantity, run_off in run_offs.items()}


def _segments(method: TriangleMethod, request: ProjectionRequest) -> Iterator[Segment]:
    """Each has copies of its triangles, so that no method can change them for the others."""
    for name, triangles in request.records.triangles.items():
        run_offs = _run_offs(method, request, name)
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
        )
