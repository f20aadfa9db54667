"""A method of the user's own, and one segment's triangles as it gets them."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.estimates import Noise
from hirem_spark.flows import Flows
from hirem_spark.methods.credibility import reach, within_reach
from hirem_spark.methods.inflation import at_future_inflation
from hirem_spark.methods.interface import Need, Projected, ProjectionRequest, ReservingMethod
from hirem_spark.methods.lower_triangle import expected_triangle, future_cells, with_paths
from hirem_spark.methods.luck import Certain, Random
from hirem_spark.methods.segment_book import OwnProjection, SegmentBook
from hirem_spark.methods.tail.tail import Ending, Tail
from hirem_spark.methods.triangle.standard import paid_chain
from hirem_spark.projection import Projection
from hirem_spark.shelf import Shelf


@dataclass(frozen=True)
class Segment:
    """The triangles of one segment, or of a book that has no segments.

    Each is an array [reporting period, development period], with NaN where nothing is observed
    yet. It has a row per observed period, and as many columns up to `max_development`. Where the
    input is triangles, the rows are its origins, and the counts are NaN throughout.

    Attributes
    ----------
    model, name
        The name of the method that is asked, and the segment's label.
    paid, payments
        The amount paid in each cell, and the number of claims with a payment in it.
    open
        The claims that start each cell open. Its first column is the number reported.
    paid_by_accident
        As `paid`, by accident period. None without occurrence dates, or if IBNR is not wanted.

    Examples
    --------
    >>> average = np.nanmean(segment.paid, axis=0)
    >>> segment.projection(np.broadcast_to(average, segment.paid.shape))
    """

    model: str
    name: str
    paid: np.ndarray
    payments: np.ndarray
    open: np.ndarray
    paid_by_accident: np.ndarray | None
    _book: SegmentBook = field(repr=False)

    @cached_property
    def future_period(self) -> np.ndarray:
        """Each cell's future period: 1 for the next diagonal, and 0 or less for observed cells."""
        origins, devs = self.paid.shape
        return np.add.outer(np.arange(origins), np.arange(devs)) + 1 - origins

    @cached_property
    def future(self) -> np.ndarray:
        """Marks the cells that are to be projected."""
        return (self.future_period >= 1) & (self.future_period <= self._book.scope.future_periods)

    @property
    def paths(self) -> int:
        """How many paths are wanted."""
        return self._book.scope.settings.paths

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend only on the seed and the segment."""
        return np.random.default_rng(
            [self._book.scope.settings.seed, zlib.crc32(self.name.encode())]
        )

    def projection(self, expected: np.ndarray, paths: np.ndarray | None = None) -> Projection:
        """The projection of the reported claims, from the payments in each future cell.

        Parameters
        ----------
        expected
            The expected payments, shaped like `paid`. Only the `future` cells are read.
        paths
            Simulated payments, as an array [path, reporting period, development period].
            Without them the reserve has no range.

        Examples
        --------
        >>> noise = segment.rng.gamma(100, 1 / 100, (segment.paths, *expected.shape))
        >>> segment.projection(expected, expected * noise)
        """
        book = self._book
        expected = self._future_only("expected", expected, self.paid.shape)
        flows = Flows(future_cells(expected, book.accidents.shares))
        if paths is not None:
            paths = self._future_only("paths", paths, (self.paths, *self.paid.shape))
            drawn = [paths[:, -column:, column] for column in range(1, self.paid.shape[1])]
            luck = Random(book.scope.settings)
            # Nothing says that these paths come in pairs.
            luck.noise = Noise.UNKNOWN
            flows = with_paths(flows.cells, drawn, luck, book.scope)
        return Projection(flows, reach(book.run_off_by_report), (book.book.quantity,))

    def _future_only(self, what: str, values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """A method's array, checked, with zeros outside the future cells."""
        place = f"Method '{self.model}', segment '{self.name}': `{what}`"
        if np.shape(values) != shape:
            raise InputError(f"{place} has the shape {np.shape(values)}, and must have {shape}.")
        future_values = np.where(self.future, values, 0.0)
        if not np.isfinite(future_values).all():
            raise InputError(
                f"{place} is NaN or infinite in a future cell. Give 0 where nothing is expected."
            )
        return future_values


def _segment_for(model: str, segment: SegmentBook) -> Segment:
    """Give a method copies of the triangles, so that it cannot change them for the others."""
    triangles = segment.book.completed_triangles[segment.name]
    width = min(segment.scope.max_development, segment.run_off.width)
    paid = triangles["paid"][:, :width].copy()
    unknown = np.full(paid.shape, np.nan)
    by_accident = None
    if segment.book.is_by_accident:
        by_accident = np.diff(segment.run_off.paid[:, :width], prepend=0)
    return Segment(
        model=model,
        name=segment.name,
        paid=paid,
        payments=triangles.get("payments", unknown)[:, :width].copy(),
        open=triangles.get("open", unknown)[:, :width].copy(),
        paid_by_accident=by_accident,
        _book=segment,
    )


class ProjectedByUser(ReservingMethod):
    """A method of the user's own, once it has run. Its code is not needed to value it."""

    needs = frozenset({Need.TRIANGLES})

    def develop(self, tail: Tail) -> Projection:
        segment = tail.segment
        own = segment.own(self.label)
        projection = at_future_inflation(own.projection, segment)
        if not segment.book.has_claims:
            # The chain ladder fills what `max_development` has cut off the given triangle.
            run_off = within_reach(segment.run_off)
            expected = expected_triangle(run_off.origins, paid_chain(run_off, Certain()))
            rest = Flows(future_cells(expected, segment.year_shares)).with_columns(is_bridge=True)
            within = projection.within.plus(rest.only(rest.cells["dev"] > own.last_dev))
            projection = replace(projection, within=within)
        return tail.completed(projection, Ending(own.last_dev))


class TriangleMethod(ProjectedByUser, ABC):
    """A reserving method that needs only triangles. Subclass it, and write `project`.

    It runs on both engines, by segment and in backtests and studies. The whole book is the sum of
    its segments, taken as independent. It gets the book's tail.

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

    @abstractmethod
    def project(self, segment: Segment) -> Projection:
        """The future of one segment.

        Parameters
        ----------
        segment
            Its triangles. `segment.projection` makes the result from an array of payments.
        """

    def _own(self, book: SegmentBook) -> OwnProjection:
        segment = _segment_for(self.name, book)
        projection = self.project(segment)
        if not isinstance(projection, Projection):
            raise InputError(
                f"Method '{self.name}': `project` returned {type(projection).__name__}. "
                "Return segment.projection(expected)."
            )
        return OwnProjection(projection, min(segment.paid.shape[1], projection.observed))

    @classmethod
    def project_all(cls, methods: Sequence[Self], request: ProjectionRequest) -> Projected:
        shelves: dict[str, Shelf[OwnProjection]] = {method.label: Shelf() for method in methods}
        for name in request.records.triangles:
            book = request.segment(name)
            for method in methods:
                shelves[method.label][name] = method._own(book)
        return Projected(dict(shelves))
