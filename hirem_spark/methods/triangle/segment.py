"""One segment's triangles, as a triangle method gets them."""

import zlib
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError
from hirem_spark.results.estimates import Estimate, Normal, Simulated, Variance
from hirem_spark.results.projection import Breakdown, CashFlows, Cell, Projection
from hirem_spark.results.scope import Scope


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
    scope: Scope
    # For the built-in methods: the cumulative triangles, by the quantity that they give.
    run_offs: dict[str, RunOff] = field(default_factory=dict)
    # What `paid` gives: `total` if the input is triangles.
    quantity: str = "rbns"
    # How the origins of `total` fall into accident years [origin, years back].
    year_shares: np.ndarray | None = None

    @cached_property
    def future_period(self) -> np.ndarray:
        """Each cell's future period: 1 for the next diagonal, and 0 or less for observed cells."""
        origins, devs = self.paid.shape
        return np.add.outer(np.arange(origins), np.arange(devs)) + 1 - origins

    @cached_property
    def future(self) -> np.ndarray:
        """Marks the cells that are to be projected."""
        return (self.future_period >= 1) & (self.future_period <= self.scope.future_periods)

    @property
    def paths(self) -> int:
        """How many paths are wanted."""
        return self.scope.settings.paths

    @cached_property
    def rng(self) -> np.random.Generator:
        """Random numbers that depend only on the seed and the segment."""
        return np.random.default_rng([self.scope.settings.seed, zlib.crc32(self.name.encode())])

    def future_in_row(self, row: int) -> np.ndarray:
        """Marks the future cells of one reporting period, counted from 0."""
        in_row = np.arange(len(self.paid)) == row
        return self.future & in_row[:, None]

    def future_cells(self, measure: str, values: np.ndarray) -> dict[Cell, float]:
        """The future part of a completed triangle."""
        cells = {}
        for row, column in np.argwhere(self.future).tolist():
            cells[Cell(measure, row + 1, column + 1)] = float(values[row, column])
        return cells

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
        expected = self._future_only("expected", expected, self.paid.shape)
        if paths is not None:
            paths = self._future_only("paths", paths, (self.paths, *self.paid.shape))
        cells = _FutureCells(expected, paths, self.future_period, self.scope.future_periods)
        in_next_year = self.future_period <= self.scope.calendar.periods_per_year
        by_rep_period = {}
        next_year = {}
        for row in range(len(self.paid)):
            by_rep_period[row + 1] = cells.sum_over(self.future_in_row(row))
            next_year[row + 1] = cells.sum_over(self.future_in_row(row) & in_next_year)
        return Projection(
            model=self.model,
            segment=self.name,
            quantities={self.quantity: Breakdown(cells.sum_over(self.future), by_rep_period)},
            cash_flows={self.quantity: cells},
            lower_triangles=self.future_cells("paid", expected),
            next_year={self.quantity: Breakdown(cells.sum_over(in_next_year), next_year)},
        )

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


@dataclass(frozen=True)
class _FutureCells(CashFlows):
    """The payments in each cell, which are zero outside the future."""

    expected: np.ndarray
    paths: np.ndarray | None
    future_period: np.ndarray
    periods: int

    def sum_over(self, weights: np.ndarray) -> Estimate:
        mean = float(np.sum(self.expected * weights))
        if self.paths is None:
            return Normal(mean, Variance())
        return Simulated(mean, np.tensordot(self.paths, weights.astype(float)))

    def in_period(self, period: int) -> Estimate:
        return self.sum_over(self.future_period == period)

    def weighted(self, factors: np.ndarray) -> Estimate:
        return self.sum_over(factor_of_cells(factors, self.future_period))


def factor_of_cells(factors: np.ndarray, future_period: np.ndarray) -> np.ndarray:
    """Each cell's factor, from that of its future period. It is 0 outside those periods."""
    with_zero_ends = np.concatenate([[0.0], factors, [0.0]])
    return with_zero_ends[np.clip(future_period, 0, len(factors) + 1)]
