"""A design matrix in the form that a fit multiplies fastest.

Numbers and splines fill their columns, so they are held as one dense block for BLAS. A factor with
many levels fills one column per row. Rows that agree in all such factors form a class: they are
added up first, so that one pass over the rows serves all those factors.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from hirem_spark.config.formula import Term
from hirem_spark.frames import Column, group_codes
from hirem_spark.methods.algebra import row_blocks, weighted_products
from hirem_spark.methods.hierarchical.learners.design import Design

# Judgements, which bear on speed alone.
# A term with up to this many combinations of levels is dense too.
_DENSE_LEVELS = 3
# So is every term, while rows times columns squared is below this.
_SMALL_PRODUCT = 2e7


@dataclass(frozen=True)
class _Entry:
    """One entry in each row, somewhere among a term's columns."""

    columns: np.ndarray
    # None if they are all 1.
    values: np.ndarray | None


@dataclass(frozen=True)
class _Scattered:
    """The entries that have the same value in each row, such as all plain levels."""

    # [class, column]: 1 where the class's rows have an entry.
    pattern: sparse.csr_matrix
    values: np.ndarray | None

    @cached_property
    def transposed(self) -> sparse.csr_matrix:
        return self.pattern.T.tocsr()

    def weighted(self, by_class: np.ndarray) -> sparse.csr_matrix:
        """The pattern with each class's weight in place of its ones."""
        pattern = self.pattern
        weights = np.repeat(by_class, np.diff(pattern.indptr))
        return sparse.csr_matrix((weights, pattern.indices, pattern.indptr), pattern.shape)

    def times(self, by_row: np.ndarray) -> np.ndarray:
        return by_row if self.values is None else by_row * self.values


def _scattered(entries: list[_Entry], one_row_per_class: np.ndarray, size: int) -> list[_Scattered]:
    """The entries, gathered by their values."""
    gathered = []
    while entries:
        values = entries[0].values
        is_alike = [_are_equal(entry.values, values) for entry in entries]
        alike = [entry for entry, chosen in zip(entries, is_alike, strict=True) if chosen]
        entries = [entry for entry, chosen in zip(entries, is_alike, strict=True) if not chosen]

        columns = np.column_stack([entry.columns[one_row_per_class] for entry in alike])
        starts = np.arange(len(columns) + 1) * len(alike)
        ones = np.ones(columns.size)
        pattern = sparse.csr_matrix((ones, columns.ravel(), starts), (len(columns), size))
        gathered.append(_Scattered(pattern, values))
    return gathered


def _are_equal(values: np.ndarray | None, other: np.ndarray | None) -> bool:
    if values is None or other is None:
        return values is other
    return np.array_equal(values, other)


class DesignMatrix:
    """The matrix X of a design on some rows, or some of its columns."""

    def __init__(self, design: Design, rows: Mapping[str, Column], count: int) -> None:
        self.rows = count
        self._size = design.size_of(design.terms)
        # The design's columns that it has.
        self._kept = np.arange(self._size)
        # For each term that is one number times its levels, that number.
        self.numbers: dict[Term, np.ndarray] = {}

        is_small = count * self._size**2 < _SMALL_PRODUCT
        blocks = []
        dense_columns: list[int] = []
        entries = []
        for term, place in design.places.items():
            code, basis = design.evaluate(term, rows)
            width = 1 if basis is None else basis.shape[1]
            levels = (place.stop - place.start) // width
            if basis is not None and width == 1:
                self.numbers[term] = basis[:, 0]
            if is_small or levels <= _DENSE_LEVELS:
                blocks += _dense_columns(code, basis, levels, count)
                dense_columns += range(place.start, place.stop)
                continue
            for at in range(width):
                values = None if basis is None else np.ascontiguousarray(basis[:, at])
                columns = place.start + code * width + at
                entries.append(_Entry(columns.astype(np.int32), values))
        # [row, column]. Stacking first and turning after is faster than filling it by column.
        self._dense = np.array(blocks, float).T.copy()
        self._dense_columns = np.array(dense_columns)

        self._scattered: list[_Scattered] = []
        if entries:
            self._class_of_row, one_of_each = group_codes(
                [entry.columns for entry in entries], count
            )
            self._classes = len(one_of_each)
            self._scattered = _scattered(entries, one_of_each, self._size)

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
        for entry in self._scattered:
            by_class = entry.pattern @ every
            total += entry.times(by_class.take(self._class_of_row))
        return total

    def _by_class(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self._class_of_row, by_row, self._classes)

    def column_sums(self, by_row: np.ndarray) -> np.ndarray:
        """X'r."""
        sums = np.zeros(self._size)
        sums[self._dense_columns] = by_row @ self._dense
        for entry in self._scattered:
            sums += entry.transposed @ self._by_class(entry.times(by_row))
        return sums[self._kept]

    def gram(self, weight: np.ndarray) -> np.ndarray:
        """X'WX, where W has each row's weight on its diagonal."""
        products = np.zeros((self._size, self._size))
        dense = self._dense_columns
        products[np.ix_(dense, dense)] = weighted_products(self._dense, weight)
        for entry in self._scattered:
            with_dense = entry.transposed @ self._dense_by_class(entry.times(weight))
            products[:, dense] += with_dense
            products[dense, :] += with_dense.T
        for entry, other in combinations_with_replacement(self._scattered, 2):
            by_class = self._by_class(entry.times(other.times(weight)))
            block = (entry.transposed @ other.weighted(by_class)).toarray()
            products += block if entry is other else block + block.T
        return products[np.ix_(self._kept, self._kept)]

    def _dense_by_class(self, weight: np.ndarray) -> np.ndarray:
        """[class, dense column]: the weighted sums over each class's rows."""
        entries = (weight, self._class_of_row, np.arange(self.rows + 1))
        adding_up = sparse.csc_matrix(entries, (self._classes, self.rows))
        return adding_up @ self._dense

    def times_matrix(self, right: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """X B, some rows at a time, each with their place."""
        every = np.zeros((self._size, right.shape[1]))
        every[self._kept] = right
        of_dense = every[self._dense_columns]
        for block in row_blocks(self.rows):
            product = self._dense[block] @ of_dense
            for entry in self._scattered:
                picked = entry.pattern[self._class_of_row[block]] @ every
                product += picked if entry.values is None else picked * entry.values[block, None]
            yield block, product


def _dense_columns(
    code: np.ndarray, basis: np.ndarray | None, levels: int, count: int
) -> list[np.ndarray]:
    """Each of a term's columns."""
    numbers = [np.ones(count)] if basis is None else list(basis.T)
    if levels == 1:
        return numbers
    return [(code == level) * number for level in range(levels) for number in numbers]
