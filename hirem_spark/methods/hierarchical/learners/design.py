"""From a formula's terms to a sparse design matrix, and from coefficients to a linear predictor."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from hirem_spark.config.formula import Factor, Term, parse
from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows, per_row
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, is_text
from hirem_spark.inputs.columns import BUILT_IN, OUTCOMES
from hirem_spark.methods.hierarchical.layers.bins import weighted_quantiles
from hirem_spark.methods.hierarchical.layers.cells import COUNT
from hirem_spark.methods.hierarchical.layers.levels import Levels, label
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.basis import (
    as_numbers,
    knots_needed,
    spline,
    spline_width,
)

# A judgement: a fit holds several dense square matrices of this size, of 200 MB each.
MAX_COEFFICIENTS = 5000


class TermValues(NamedTuple):
    """A term on some rows."""

    # Each row's combination of the levels of the categorical factors; a plain 0 if there are none.
    code: Any
    # The products of the numeric factors' columns, a row for each row; None if there are none.
    basis: np.ndarray | None


class Entries(NamedTuple):
    """A term's part of the design matrix: per row, the columns that it fills and their values."""

    positions: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Design:
    """A layer's formula, with the levels and knots that the fit's data gave its factors.

    A term has a coefficient for each combination of its factors' levels and numeric columns, in
    row-major order. Reference levels have one too; `contrasts` says which those are.
    """

    layer: Layer
    # Both by the factor's text in the formula.
    levels: dict[str, Levels]
    knots: dict[str, list[float]]

    @classmethod
    def of(cls, sample: Sample) -> "Design":
        """The design of the sample's layer, on its cells."""
        design = cls(sample.layer, levels={}, knots={})
        factors = dict.fromkeys(itertools.chain.from_iterable(design.terms))
        for factor in factors:
            if _has_levels(factor, sample):
                name = factor.column
                levels = Levels.of(name, sample[name], sample[COUNT])
                design.levels[str(factor)] = _with_order(levels, sample.layer)
            elif factor.spline:
                design.knots[str(factor)] = _knots(factor, sample)
        count = design.size_of(design.terms)
        if count > MAX_COEFFICIENTS:
            raise InputError(
                f"'{sample.layer.formula}' has {count:,} coefficients; the limit is "
                f"{MAX_COEFFICIENTS:,}. Use fewer levels or interactions, or the gbm learner."
            )
        return design

    # The coefficients.

    @property
    def terms(self) -> tuple[Term, ...]:
        """The formula's terms. The first is the intercept, which has no factors."""
        return parse(self.layer.formula or "1")

    def ordered(self, term: Term) -> list[Factor]:
        """A term's factors in the order of its coefficients: the categorical ones first."""
        categorical = [factor for factor in term if str(factor) in self.levels]
        numeric = [factor for factor in term if str(factor) not in self.levels]
        return categorical + numeric

    def width(self, factor: Factor) -> int:
        """A factor's number of levels or columns."""
        if factor.spline:
            kind, _ = factor.spline
            return spline_width(kind, self.knots[str(factor)])
        levels = self.levels.get(str(factor))
        return 1 if levels is None else len(levels)

    def size(self, term: Term) -> int:
        """A term's number of coefficients."""
        return math.prod(self.width(factor) for factor in term)

    def size_of(self, terms: Sequence[Term]) -> int:
        """The number of coefficients of several terms."""
        return sum(self.size(term) for term in terms)

    def start(self, term: Term) -> int:
        """The position of the term's first coefficient."""
        return self.places[term].start

    @cached_property
    def places(self) -> dict[Term, slice]:
        """Each term's coefficients."""
        places = {}
        start = 0
        for term in self.terms:
            places[term] = slice(start, start + self.size(term))
            start += self.size(term)
        return places

    def names(self) -> list[str]:
        """The name of each coefficient, such as "type[T2]:clock_age"."""
        names = []
        for term in self.terms:
            by_factor = [self._column_names(factor) for factor in self.ordered(term)]
            for combination in itertools.product(*by_factor):
                names.append(":".join(combination) or "Intercept")
        return names

    def _column_names(self, factor: Factor) -> list[str]:
        levels = self.levels.get(str(factor))
        if levels is not None:
            cuts = self.layer.bins.get(factor.column)
            return [f"{factor}[{label(level, cuts)}]" for level in levels.values]
        if factor.spline:
            return [f"{factor}[{number + 1}]" for number in range(self.width(factor))]
        return [str(factor)]

    def contrasts(self) -> np.ndarray:
        """Which coefficients treatment coding keeps.

        A factor's first level goes where the same term without that factor stands in for it.
        """
        present = {frozenset(term) for term in self.terms}
        kept = []
        for term in self.terms:
            of_term = np.ones(1, bool)
            for factor in self.ordered(term):
                of_factor = np.ones(self.width(factor), bool)
                simpler_term = frozenset(term) - {factor}
                if str(factor) in self.levels and simpler_term in present:
                    of_factor[0] = False
                of_term = np.outer(of_term, of_factor).ravel()
            kept.append(of_term)
        return np.concatenate(kept)

    # The terms on some rows.

    def evaluate(self, term: Term, rows: Mapping[str, Column]) -> TermValues:
        """Each row's combination of the term's levels, and its numeric columns."""
        code: Any = 0
        basis = None
        for factor in term:
            levels = self.levels.get(str(factor))
            if levels is not None:
                if isinstance(rows, Rows) and factor.column in rows.moving:
                    # What a path counts up, such as a history covariate, has an order.
                    levels = replace(levels, ordered=True)
                key = (factor, levels.common, *levels.values)
                code = code * len(levels) + per_row(rows, factor.column, levels.codes, key)
            elif basis is None:
                basis = self._numeric_columns(factor, rows)
            else:
                basis = _products(basis, self._numeric_columns(factor, rows))
        return TermValues(code, basis)

    def _numeric_columns(self, factor: Factor, rows: Mapping[str, Column]) -> np.ndarray:
        knots = self.knots.get(str(factor), [])

        def columns(values: Column) -> np.ndarray:
            x = as_numbers(factor, values)
            if factor.spline:
                kind, _ = factor.spline
                return spline(kind, knots, x)
            return x[:, None]

        return per_row(rows, factor.column, columns, key=(factor, *knots))

    def effect(self, term: Term, coefficients: np.ndarray, rows: Mapping[str, Column]) -> Any:
        """What the term adds to each row's linear predictor. One number for the intercept."""
        code, basis = self.evaluate(term, rows)
        if basis is None:
            return coefficients[code]
        width = basis.shape[1]
        table = coefficients.reshape(-1, width).astype(basis.dtype, copy=False)
        if width > 1 and not np.ndim(code):
            return basis @ table[code]
        effect = basis[:, 0] * table[code, 0]
        for at in range(1, width):
            effect += basis[:, at] * table[code, at]
        return effect

    def entries(self, term: Term, rows: Mapping[str, Column], count: int) -> Entries:
        """The term's part of the design matrix of `count` rows."""
        code, basis = self.evaluate(term, rows)
        if basis is None:
            basis = np.ones((count, 1))
        width = basis.shape[1]
        positions = self.start(term) + np.reshape(code, (-1, 1)) * width + np.arange(width)
        return Entries(np.broadcast_to(positions, (count, width)), basis)

    def all_entries(self, rows: Mapping[str, Column], count: int, terms: Sequence[Term]) -> Entries:
        """Those of several terms, side by side. Each entry's rows are next to each other."""
        by_term = [self.entries(term, rows, count) for term in terms]
        positions = np.concatenate([entries.positions.T for entries in by_term], dtype=np.int32)
        values = np.concatenate([entries.values.T for entries in by_term])
        return Entries(positions.T, values.T)

    def as_matrix(self, entries: Entries) -> sparse.csr_matrix:
        """The design matrix with only these entries filled."""
        positions, values = entries
        row_starts = np.arange(len(values) + 1) * values.shape[1]
        shape = (len(values), self.places[self.terms[-1]].stop)
        return sparse.csr_matrix((values.ravel(), positions.ravel(), row_starts), shape)

    def matrix(self, rows: Mapping[str, Column], count: int) -> sparse.csr_matrix:
        """The design matrix of `count` rows. Every row has the same number of entries."""
        return self.as_matrix(self.all_entries(rows, count, self.terms))


def _has_levels(factor: Factor, sample: Sample) -> bool:
    """Whether the factor is categorical: by `C()`, by being text, or by having bins."""
    name = factor.column
    has_bins = name in sample.layer.bins
    is_transformed = factor.log or factor.comparison or factor.spline
    if not is_transformed:
        return factor.categorical or is_text(sample[name]) or has_bins
    if has_bins:
        raise InputError(
            f"'{name}' has bins, so it cannot be used as '{factor}'. Remove one or the other."
        )
    return False


def _with_order(levels: Levels, layer: Layer) -> Levels:
    """Bins, periods and counts have an order. A user's own numbers under `C()` are codes."""
    ordered = levels.column in (*layer.bins, *BUILT_IN, *OUTCOMES)
    return replace(levels, ordered=ordered)


def _knots(factor: Factor, sample: Sample) -> list[float]:
    """Knots go where the weight is, which is where the predictions will be."""
    assert factor.spline is not None
    kind, freedom = factor.spline
    shares = np.linspace(0, 1, knots_needed(kind, freedom))
    influential = sample.influential()
    x = as_numbers(factor, influential[factor.column])
    knots = weighted_quantiles(x, influential.weight, shares)
    return np.unique(knots).tolist()


def _products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Row by row, each column on the left times each on the right."""
    products = left[:, :, None] * right[:, None, :]
    return products.reshape(-1, left.shape[1] * right.shape[1])
