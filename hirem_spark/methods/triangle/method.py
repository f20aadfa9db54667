"""What all triangle methods share: each segment is projected on its own, on the driver."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Self

from hirem_spark.config.idle import changed_keys, no_effect
from hirem_spark.errors import InputError, Note
from hirem_spark.methods.interface import Need, Projected, ProjectionRequest, ReservingMethod
from hirem_spark.methods.triangle.segment import Segment
from hirem_spark.results.projection import Projection, whole_book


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
        for method in methods:
            projections = [method._checked(one) for one in _segments(method.name, request)]
            if "all" not in request.records.triangles:
                projections.append(whole_book(projections))
            projected.segments += map(request.summarise, projections)
        return projected

    @classmethod
    def fit_notes(cls, methods: Sequence[Self]) -> list[Note]:
        notes = []
        for method in methods:
            for key in changed_keys(method.spec) if method.spec else ():
                if key not in ("name", "preset"):
                    note = no_effect(key, "it is for a hierarchical model")
                    notes.append(note._replace(model=method.name))
        return notes

    def _checked(self, segment: Segment) -> Projection:
        projection = self.project(segment)
        if not isinstance(projection, Projection):
            raise InputError(
                f"Method '{self.name}': `project` returned {type(projection).__name__}. "
                "Return segment.projection(expected)."
            )
        return projection


def _segments(model: str, request: ProjectionRequest) -> Iterator[Segment]:
    """Each has copies of its triangles, so that no method can change them for the others."""
    width = request.scope.max_development
    for name, triangles in request.records.triangles.items():
        by_accident = None
        if request.occurrences:
            by_accident = request.occurrences.triangles[name][:, :width].copy()
        yield Segment(
            model=model,
            name=name,
            paid=triangles["paid"][:, :width].copy(),
            payments=triangles["payments"][:, :width].copy(),
            open=triangles["open"][:, :width].copy(),
            paid_by_accident=by_accident,
            scope=request.scope,
        )
