"""Future payments as plain arrays: a table of cells, and the errors that move them.

Every figure of a reserve is a weighted sum of cells. So discounting, a treaty, a price index and a
selection are all weights, and the same sum gives the estimate and its range.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, Self

import numpy as np
from scipy import sparse

from hirem_spark.calendar_risk import CalendarRisk
from hirem_spark.estimates import ByFormula, Estimates, Noise, Simulated, padded

# One cohort of claims in one future period.
CELL = np.dtype(
    [
        # The period of the report or, if `by_accident`, of the accident. The first is 1.
        ("origin", np.int16),
        ("by_accident", bool),
        # The accident year, counted back from the latest.
        ("year", np.int16),
        ("is_reported", bool),
        # The development period since the origin, and the future period. The first of each is 1.
        ("dev", np.int16),
        ("period", np.int16),
        # Marks what lies between the method's reach and the tail. It follows the book's rates.
        ("is_bridge", bool),
        # The `Driver` by which it is spread over the cohort's claims.
        ("driver", np.int16),
        ("expected", float),
        # On each path, the cell is off by its loading times the error of its source.
        ("source", np.int32),
        ("loading", float),
        # The same for sums by origin. Keeping every cell's own paths would take too much memory.
        ("origin_source", np.int32),
        ("origin_loading", float),
    ]
)
_BYTES = np.dtype((np.void, CELL.itemsize))
_SOURCES = (("source", "loading"), ("origin_source", "origin_loading"))


class Driver(IntEnum):
    """What a claim's share of a cell is in proportion to."""

    # The cell is no claim's, or is that of a claim whose reserve is set.
    NONE = 0
    CLAIMS = 1
    OPEN = 2
    CASE_RESERVE = 3
    # An open claim's incurred, and the parts of its case reserve above and below a threshold.
    SIZE = 4
    CASE_EXCESS = 5
    CAPPED_CASE_RESERVE = 6
    # From here on each method has two: its own reserve for the claim, and that kept above zero.
    OWN = 7


def cells_of(
    expected: np.ndarray, origin: Any, period: Any, now: int, **columns: Any
) -> np.ndarray:
    """Make cells without errors. `now` is the calendar's last period."""
    cells = np.zeros(len(expected), CELL)
    cells["expected"] = expected
    cells["origin"] = origin
    cells["period"] = period
    cells["dev"] = now + cells["period"] + 1 - cells["origin"]
    cells["is_reported"] = cells["origin"] <= now
    for name, values in columns.items():
        cells[name] = values
    return cells


def copied(*cells: np.ndarray) -> np.ndarray:
    """The cells in a new table. As plain bytes they are copied many times as fast as by field."""
    return np.concatenate([piece.view(_BYTES) for piece in cells]).view(CELL)


def scaled(cells: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """Multiply the cells' amounts, with their errors."""
    cells = copied(cells)
    for name in ("expected", "loading", "origin_loading"):
        cells[name] *= factors
    return cells


@dataclass(frozen=True)
class Paths:
    """Simulated errors: how far each source is from its expected amount [source, path]."""

    draws: np.ndarray
    noise: Noise
    # The draws of the sources whose expected amount is a mean of paths. None if all are exact.
    sampled: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.draws)

    @classmethod
    def stack(cls, parts: Sequence["Paths"]) -> "Paths":
        sampled = None
        if any(part.sampled is not None for part in parts):
            sampled = np.vstack(
                [0 * part.draws if part.sampled is None else part.sampled for part in parts]
            )
        return cls(np.vstack([part.draws for part in parts]), parts[0].noise, sampled)

    def around(self, mean: np.ndarray, loadings: sparse.csr_matrix) -> Simulated:
        sampled = None if self.sampled is None else loadings @ self.sampled
        return Simulated(mean, mean[:, None] + loadings @ self.draws, self.noise, sampled)


@dataclass(frozen=True)
class Formula:
    """Errors by formula: how each source moves with independent unit shocks [source, shock]."""

    process: sparse.csr_matrix
    parameter: sparse.csr_matrix
    # How it moves with the level of the tail, which is one shock for all segments.
    level: np.ndarray

    def __len__(self) -> int:
        return len(self.level)

    @classmethod
    def stack(cls, parts: Sequence["Formula"]) -> "Formula":
        return cls(
            sparse.block_diag([part.process for part in parts], "csr"),
            sparse.block_diag([part.parameter for part in parts], "csr"),
            np.concatenate([part.level for part in parts]),
        )

    def around(self, mean: np.ndarray, loadings: sparse.csr_matrix) -> ByFormula:
        def variance(shocks: sparse.csr_matrix) -> np.ndarray:
            return np.asarray((loadings @ shocks).power(2).sum(axis=1)).ravel()

        # A shock whose size is not known matters only to a sum that it moves.
        loadings.eliminate_zeros()
        return ByFormula(
            mean, variance(self.process), variance(self.parameter), (loadings @ self.level)[:, None]
        )


@dataclass(frozen=True)
class Flows:
    """What a segment is expected to pay in the future, or a count of its claims."""

    cells: np.ndarray
    # None where there is no range.
    errors: Paths | Formula | None = None
    # It widens the range of every sum. Only payments that are being valued have one.
    calendar_risk: CalendarRisk | None = None

    @classmethod
    def drawn(
        cls,
        cells: np.ndarray,
        sources: tuple[np.ndarray, np.ndarray],
        outcomes: np.ndarray,
        noise: Noise,
        is_sampled: bool = False,
    ) -> Self:
        """Give cells the paths of their sums. `sources` has each cell's two rows of `outcomes`."""
        cells = copied(cells)
        draws = outcomes.copy()
        sizes = np.abs(cells["expected"])
        for (source, loading), rows in zip(_SOURCES, sources, strict=True):
            # Where nothing is expected, the cells of a source share its noise alike.
            weights = np.where(np.bincount(rows, sizes)[rows] > 0, sizes, 1.0)
            cells[source] = rows
            cells[loading] = weights / np.bincount(rows, weights)[rows]
            draws -= np.bincount(rows, cells["expected"], len(draws))[:, None]
        return cls(cells, Paths(draws, noise, draws if is_sampled else None))

    @property
    def expected(self) -> float:
        return float(self.cells["expected"].sum())

    def by_year(self, years: int) -> np.ndarray:
        """The expected amount of each accident year, counted back."""
        return np.bincount(self.cells["year"], self.cells["expected"], years).astype(float)

    def by_period(self) -> np.ndarray:
        """The expected amount of each future period."""
        return np.bincount(self.cells["period"] - 1, self.cells["expected"]).astype(float)

    def only(self, is_kept: np.ndarray) -> Self:
        return replace(self, cells=self.cells.view(_BYTES)[is_kept].view(CELL))

    def times(self, factors: np.ndarray | float) -> Self:
        """Multiply all the cells by one factor, or each by its own."""
        return replace(self, cells=scaled(self.cells, factors))

    def with_columns(self, **columns: Any) -> Self:
        cells = copied(self.cells)
        for name, values in columns.items():
            cells[name] = values
        return replace(self, cells=cells)

    def without_range(self) -> "Flows":
        return Flows(
            self.with_columns(source=0, loading=0, origin_source=0, origin_loading=0).cells
        )

    def plus(self, *others: "Flows") -> "Flows":
        """Add further cells. What has no range does not get one from them."""
        pieces = [self.cells]
        errors: list[Any] = [self.errors]
        for other in others:
            if self.errors is None or other.errors is None:
                pieces.append(other.without_range().cells)
                continue
            if not any(other.errors is known for known in errors):
                errors.append(other.errors)
            position = next(at for at, known in enumerate(errors) if known is other.errors)
            cells = copied(other.cells)
            for source, _ in _SOURCES:
                cells[source] += sum(map(len, errors[:position]))
            pieces.append(cells)
        stacked = errors[0] if len(errors) == 1 else type(errors[0]).stack(errors)
        return Flows(copied(*pieces), stacked, self.calendar_risk)

    def _sums(self, figure: np.ndarray, count: int, source: str, loading: str) -> Estimates:
        cells = self.cells
        mean = np.bincount(figure, cells["expected"], count).astype(float)
        if self.errors is None:
            return ByFormula.without_range(mean)
        shape = (len(mean), len(self.errors))
        loadings = sparse.csr_matrix((cells[loading], (figure, cells[source])), shape)
        estimates = self.errors.around(mean, loadings)
        if self.calendar_risk is None or not len(cells):
            return estimates
        shape = (len(mean), cells["period"].max())
        payments = sparse.csr_matrix((cells["expected"], (figure, cells["period"] - 1)), shape)
        return self.calendar_risk.added_to(estimates, payments)

    def total(self) -> Estimates:
        return self._sums(np.zeros(len(self.cells), int), 1, *_SOURCES[0])

    def sums_by_year(self, years: int) -> Estimates:
        return self._sums(self.cells["year"], years, *_SOURCES[0])

    def sums_by_period(self, periods: int = 0) -> Estimates:
        """Add up the cells by future period, for at least so many `periods`."""
        return self._sums(self.cells["period"] - 1, periods, *_SOURCES[0])

    def sums_by_year_and_period(self, years: int, periods: int) -> Estimates:
        """Give the first so many periods of one accident year after another."""
        near = self.only(self.cells["period"] <= periods)
        figure = near.cells["year"].astype(int) * periods + near.cells["period"] - 1
        return near._sums(figure, years * periods, *_SOURCES[0])

    def sums_by_origin(self, origins: int) -> Estimates:
        return self._sums(self.cells["origin"] - 1, origins, *_SOURCES[1])

    def expected_per_loading(self) -> np.ndarray:
        """Give each source the error at which its cells would double."""
        assert self.errors is not None
        units = np.zeros(len(self.errors))
        for source, loading in _SOURCES:
            loadings = padded(np.bincount(self.cells[source], self.cells[loading]), len(units))
            expected = padded(np.bincount(self.cells[source], self.cells["expected"]), len(units))
            np.divide(expected, loadings, out=units, where=loadings != 0)
        return units


def no_flows() -> Flows:
    return Flows(np.zeros(0, CELL))
