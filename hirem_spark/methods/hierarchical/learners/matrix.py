"""A design matrix in the form that a fit multiplies fastest.

Numbers and splines fill their columns, so they are held as one dense block for BLAS. A factor with
many levels fills one column per row, so it is held as that column's position.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from hirem_spark.config.formula import Term
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.learners.design import Design

# Judgements, which bear on speed alone.
# A term with up to this many combinations of levels is dense too.
_DENSE_LEVELS = 3
# So is every term, while rows times columns squared is below this.
_SMALL_PRODUCT = 2e7
# The rows that are multiplied at once, so that they stay in the cache.
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class _Scattered:
    """One entry in each row, somewhere among a term's columns."""

    place: slice
    # Counted from the term's first column.
    positions: np.ndarray
    # None if they are all 1.
    values: np.ndarray | None

    @property
    def size(self) -> int:
        return self.place.stop - self.place.start

    def times(self, by_row: np.ndarray) -> np.ndarray:
        return by_row if self.values is None else by_row * self.values


class DesignMatrix:
    """The matrix X of a design on some rows, or some of its columns."""

    def __init__(self, design: Design, rows: Mapping[str, Column], count: int) -> None:
        self.rows = count
        self._size = design.size_of(design.terms)
        # The design's columns that it has.
        self._kept = np.arange(self._size)
        self._scattered: list[_Scattered] = []
        # For each term that is one number times its levels, that number.
        self.numbers: dict[Term, np.ndarray] = {}

        is_small = count * self._size**2 < _SMALL_PRODUCT
        blocks = []
        dense_columns: list[int] = []
        for term, place in design.places.items():
            code, basis = design.evaluate(term, rows)
            width = 1 if basis is None else basis.shape[1]
            levels = (place.stop - place.start) // width
            if basis is not None and width == 1:
                self.numbers[term] = basis[:, 0]
            if is_small or levels <= _DENSE_LEVELS:
                blocks.append(_dense_block(code, basis, levels, count))
                dense_columns += range(place.start, place.stop)
                continue
            for at in range(width):
                values = None if basis is None else np.ascontiguousarray(basis[:, at])
                self._scattered.append(_Scattered(place, code * width + at, values))
        self._dense = np.hstack(blocks)
        self._dense_columns = np.array(dense_columns)

    @property
    def columns(self) -> int:
        return len(self._kept)

    def only(self, columns: np.ndarray | slice) -> "DesignMatrix":
        """The same matrix with only these of its columns."""
        fewer = copy.copy(self)
        fewer._kept = self._kept[columns]
        return fewer

    def __matmul__(self, coefficients: np.ndarray) -> np.ndarray:
        """X b."""
        every = np.zeros(self._size)
        every[self._kept] = coefficients
        total = self._dense @ every[self._dense_columns]
        for one in self._scattered:
            total += one.times(every[one.place].take(one.positions))
        return total

    def column_sums(self, by_row: np.ndarray) -> np.ndarray:
        """X'r."""
        sums = np.zeros(self._size)
        sums[self._dense_columns] = by_row @ self._dense
        for one in self._scattered:
            sums[one.place] += np.bincount(one.positions, one.times(by_row), one.size)
        return sums[self._kept]

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """X'WX, where W has each row's weight, of zero or more, on its diagonal."""
        products = np.zeros((self._size, self._size))
        dense = self._dense_columns
        products[np.ix_(dense, dense)] = self._dense_gram(weight)
        row_starts = np.arange(self.rows + 1 if self._scattered else 0)
        for one in self._scattered:
            entries = (one.times(weight), one.positions, row_starts)
            with_dense = sparse.csc_matrix(entries, (one.size, self.rows)) @ self._dense
            products[one.place, dense] += with_dense
            products[dense, one.place] += with_dense.T
        for one, other in combinations_with_replacement(self._scattered, 2):
            pair = one.positions * other.size + other.positions
            block = np.bincount(pair, one.times(other.times(weight)), one.size * other.size)
            block = block.reshape(one.size, other.size)
            products[one.place, other.place] += block
            if one is not other:
                products[other.place, one.place] += block.T
        return products[np.ix_(self._kept, self._kept)]

    def _dense_gram(self, weight: np.ndarray) -> np.ndarray:
        root = np.sqrt(weight)
        products = np.zeros((len(self._dense_columns), len(self._dense_columns)))
        for block in self._blocks():
            weighted = self._dense[block] * root[block, None]
            products += weighted.T @ weighted
        return products

    def _blocks(self) -> list[slice]:
        return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, self.rows, _ROWS_AT_ONCE)]

    def times_matrix(self, right: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """X B, some rows at a time, each with their place."""
        every = np.zeros((self._size, right.shape[1]))
        every[self._kept] = right
        of_dense = every[self._dense_columns]
        for block in self._blocks():
            product = self._dense[block] @ of_dense
            for one in self._scattered:
                picked = every[one.place][one.positions[block]]
                product += picked if one.values is None else picked * one.values[block, None]
            yield block, product


def _dense_block(code: np.ndarray, basis: np.ndarray | None, levels: int, count: int) -> np.ndarray:
    """All of a term's columns."""
    if basis is None:
        basis = np.ones((count, 1))
    if levels == 1:
        return basis
    block = np.zeros((count, levels, basis.shape[1]))
    block[np.arange(count), code] = basis
    return block.reshape(count, -1)
