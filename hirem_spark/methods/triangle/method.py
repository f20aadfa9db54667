"""What all triangle methods share: each segment is projected on its own, on the driver."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Self

import numpy as np

from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError
from hirem_spark.methods.credibility import within_reach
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
            for segment in _segments(method, liability):
                future_of = partial(method._future_within_reach, request.records, segment)
                projections.append(liability.complete(method._checked(segment), future_of))
            projected.add_segments(projections, request)
        return projected

    def _prepared(self, run_off: RunOff, book: RunOff, width: int, has_ended: bool) -> RunOff:
        """The run-off as the method develops it, through `width` development periods.

        `has_ended` says that the segment is known to take no new business.
        """
        return run_off.through(width)

    def _future_within_reach(
        self, records: Records, segment: Segment, run_off: RunOff, book: RunOff
    ) -> WholeFuture:
        has_ended = _has_ended(records, segment.name)
        own = within_reach(self._prepared(run_off, book, run_off.width, has_ended))
        return self._whole_future(segment, own, own if book is run_off else book)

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


def _has_ended(records: Records, segment: str) -> bool:
    """Origins that were not given have zeros too, so only the reading can tell them apart."""
    return any(note.code == "business_ended" and note.segment == segment for note in records.notes)


def _run_offs(method: TriangleMethod, liability: WholeLiability, name: str) -> dict[str, RunOff]:
    """A segment's, by the quantity that each gives."""
    request = liability.request
    records = request.records
    prepared = partial(
        method._prepared, width=request.scope.max_development, has_ended=_has_ended(records, name)
    )
    run_offs = {records.quantity: prepared(records.run_offs[name], liability.book)}
    if request.occurrences:
        run_offs["total"] = prepared(records.run_offs_by_accident[name], liability.book_by_accident)
    return run_offs


def _segments(method: TriangleMethod, liability: WholeLiability) -> Iterator[Segment]:
    """Each has copies of its triangles, so that no method can change them for the others."""
    request = liability.request
    for name, triangles in request.records.completed_triangles.items():
        run_offs = _run_offs(method, liability, name)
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
