"""How far a layer's linear predictor may be off on some rows, and how far it is on each path."""

from functools import cached_property

import numpy as np

from hirem_spark.config.formula import Term
from hirem_spark.development.history import Rows
from hirem_spark.methods.algebra import row_blocks
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.uncertainty import on_faster_clock
from hirem_spark.methods.hierarchical.learners.design import Entries

# The standard error of a log or logit predictor is scaled down to this. A judgement: beyond it
# the normal approximation says nothing.
_LARGEST_ERROR = 0.7
# If more than one in this many pairs of claim and path is wanted, all pairs are worked out in one
# product. A judgement that bears on speed alone.
_DENSE_FROM_ONE_IN = 25


class PredictorError:
    """For `count` rows of a layer with an uncertainty. `prepared` is `layer.prepare(rows)`."""

    def __init__(
        self, layer: FittedLayer, rows: Rows, prepared: Rows, count: int, precision: np.dtype
    ) -> None:
        assert layer.uncertainty is not None
        self.layer = layer
        self.uncertainty = layer.uncertainty
        self.rows = rows
        self.prepared = prepared
        self.count = count
        self.precision = precision

    def on(
        self, row: np.ndarray | slice, path: np.ndarray, errors: np.ndarray, clock: np.ndarray
    ) -> np.ndarray:
        """The shift of each given row on its path: its row of the design times the path's errors.

        `errors` and `clock` are as in `Prediction`.
        """
        first_path = path.min()
        errors = np.ascontiguousarray(errors[:, first_path : path.max() + 1], self.precision)
        error_column = path - first_path if first_path else path

        shift = self._shift_from_shared_terms(row, errors, error_column)
        for term in self._moving_terms:
            self._add_moving_term(shift, term, row, errors, error_column)
        if self.clock_effect is not None:
            shift += self.clock_effect[row] * clock[path]
        return shift

    @cached_property
    def _moving_terms(self) -> list[Term]:
        """The terms that differ between the paths of a claim."""
        terms = []
        for term in self.uncertainty.design.terms:
            if any(factor.column in self.prepared.moving for factor in term):
                terms.append(term)
        return terms

    @cached_property
    def shared_entries(self) -> Entries:
        """The design [claim, entry] of the terms that all paths of a claim share."""
        design = self.uncertainty.design
        shared_terms = [term for term in design.terms if term not in self._moving_terms]
        claims = self.prepared.by_claim
        return design.all_entries(claims, len(claims["dev"]), shared_terms)

    @cached_property
    def _claim_of_row(self) -> np.ndarray:
        return np.arange(self.count) if self.rows.index is None else self.rows.index

    def _shift_from_shared_terms(
        self, row: np.ndarray | slice, errors: np.ndarray, error_column: np.ndarray
    ) -> np.ndarray:
        coefficients, values = self.shared_entries
        paths = errors.shape[1]
        claim = self._claim_of_row[row]
        first, end = claim.min(), claim.max() + 1
        if _DENSE_FROM_ONE_IN * len(claim) > (end - first) * paths:
            entries = Entries(coefficients[first:end], values[first:end].astype(errors.dtype))
            shifts = self.uncertainty.design.as_matrix(entries) @ errors
            return shifts.take((claim - first) * paths + error_column)
        products = errors[coefficients[claim], error_column[:, None]] * values[claim]
        return products.sum(axis=1, dtype=errors.dtype)

    def _add_moving_term(
        self,
        shift: np.ndarray,
        term: Term,
        row: np.ndarray | slice,
        errors: np.ndarray,
        error_column: np.ndarray,
    ) -> None:
        """Add one term's part to `shift`. Each of its levels has a coefficient per basis column."""
        design = self.uncertainty.design
        level, basis = design.evaluate(term, self.prepared)
        basis_columns = 1 if basis is None else basis.shape[1]
        # Each row's place in the flattened errors, counted from the term's first coefficient.
        place = error_column
        if np.ndim(level):
            place = error_column + level[row] * (basis_columns * errors.shape[1])
        for basis_column in range(basis_columns):
            error = errors[design.start(term) + basis_column :].take(place)
            shift += error if basis is None else error * basis[row, basis_column]

    @cached_property
    def clock_effect(self) -> np.ndarray | None:
        """How each row's predictor changes if the clock is one standard error faster."""
        uncertainty = self.uncertainty
        learner = self.layer.learner
        if not (uncertainty.on_faster_clock and learner):
            return None
        rows = self.prepared
        count = self.count

        log_speed_up = uncertainty.clock_error * self.rows.fixed["clock_cohort"]
        faster = on_faster_clock(self.layer.spec, rows.fixed, log_speed_up, self.layer.period_years)
        faster_rows = Rows({**rows.fixed, **faster}, rows.index, rows.moving, rows.precision)
        predictor = uncertainty.on_faster_clock.predict(faster_rows, count)

        error_in_offset = uncertainty.clock_error if self.layer.spec.offset == "log_speed" else 0.0
        offset_change = error_in_offset * self.rows["clock_cohort"]
        effect = predictor + offset_change - learner.predict(rows, count)
        return effect.astype(self.precision)

    @cached_property
    def standard_error(self) -> np.ndarray:
        """The standard error of each row's predictor, from the coefficients and the clock."""
        error = self._coefficient_error()
        if self.clock_effect is None:
            return error
        return np.sqrt(error**2 + self.clock_effect**2)

    def _coefficient_error(self) -> np.ndarray:
        rows = self.prepared
        if rows.index is None:
            return self._error_of(self.shared_entries)
        # The rows are in the order of their claims. A claim's first row stands for its others.
        claims = len(rows.fixed["dev"])
        edges = np.unique(np.searchsorted(rows.index, np.arange(claims + 1)))
        first_rows = edges[:-1]
        moving = {name: values[first_rows] for name, values in rows.moving.items()}
        one_per_claim = Rows(rows.fixed, rows.index[first_rows], moving)
        design = self.uncertainty.design
        entries = design.all_entries(one_per_claim, len(first_rows), design.terms)
        return np.repeat(self._error_of(entries), np.diff(edges))

    def _error_of(self, entries: Entries) -> np.ndarray:
        """sqrt(x' C x) for each row x of a design, where C is the covariance."""
        variance = np.empty(len(entries.values), np.float32)
        for block in row_blocks(len(variance)):
            own = Entries(entries.positions[block], entries.values[block].astype(np.float32))
            loadings = self.uncertainty.design.as_matrix(own) @ self.uncertainty.factor
            variance[block] = np.einsum("ij,ij->i", loadings, loadings)
        return np.sqrt(variance, dtype=self.precision)

    @cached_property
    def scale(self) -> np.ndarray | None:
        """What brings each row's error down to `_LARGEST_ERROR`. None if no row needs it."""
        if self.standard_error.max(initial=0) <= _LARGEST_ERROR:
            return None
        return _LARGEST_ERROR / np.maximum(self.standard_error, _LARGEST_ERROR)

    @cached_property
    def scaled_variance(self) -> np.ndarray:
        """The variance of each row's error, after that."""
        if self.scale is None:
            return self.standard_error**2
        return (self.scale * self.standard_error) ** 2
