"""A layer's parameters along each path. Paths come in pairs with the same parameters and different luck."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hirem_spark.development.history import Rows
from hirem_spark.fitting.layer import FittedLayer
from hirem_spark.projection.outlook import Outlook

# The error of a log or logit predictor is scaled down to this. Beyond it the normal approximation says nothing.
_LARGEST_ERROR = 0.7


def paired_normals(rng: np.random.Generator, rows: int, paths: int) -> np.ndarray:
    return np.repeat(rng.standard_normal((-(-paths // 2), rows)), 2, axis=0)[:paths].T


class Draws:
    """The same in every bucket, since the seed does not name one."""

    def __init__(self, layers: Sequence[FittedLayer], outlook: Outlook, paths: int, seed: Sequence[int] | None) -> None:
        self.outlook, self.errors, self.clock = outlook, {}, np.zeros(paths)
        if seed is None:
            return
        self.clock = paired_normals(np.random.default_rng([*seed, 0]), 1, paths)[0]
        for number, layer in enumerate(layers, 1):
            for part, fit in enumerate((layer, layer.first_period)):
                if fit and fit.uncertainty:
                    normals = paired_normals(
                        np.random.default_rng([*seed, number, part]), fit.uncertainty.factor.shape[1], paths
                    )
                    self.errors[id(fit)] = fit.uncertainty.factor @ normals

    def prediction(self, layer: FittedLayer, rows: Rows, count: int) -> "Prediction":
        return Prediction(layer, rows, layer.mean(rows, count), self.errors.get(id(layer)), self.clock)


class Prediction:
    """A layer's mean on some rows: as fitted, and as each path's parameters have it."""

    def __init__(
        self, layer: FittedLayer, rows: Rows, mean: np.ndarray, errors: np.ndarray | None, clock: np.ndarray
    ) -> None:
        self.layer, self.rows, self.mean, self.errors, self.clock = layer, rows, mean, errors, clock

    @cached_property
    def _prepared(self) -> Rows:
        return self.layer.prepare(self.rows)

    @cached_property
    def _entries(self) -> tuple[Any, list[tuple[np.ndarray, np.ndarray]]]:
        """The design: a matrix for the terms that all paths of a claim share, and entries for the others."""
        assert self.layer.uncertainty is not None
        design, rows = self.layer.uncertainty.design, self._prepared
        moving = [term for term in design.terms if any(factor.column in rows.moving for factor in term)]
        fixed = design.matrix(rows.fixed, len(rows.fixed["dev"]), [term for term in design.terms if term not in moving])
        return fixed, [design.entries(term, rows, len(self.mean)) for term in moving]

    @cached_property
    def _on_faster_clock(self) -> np.ndarray | None:
        """How the predictor changes if the clock is one standard error faster."""
        uncertainty, learner, rows = self.layer.uncertainty, self.layer.learner, self._prepared
        if not (uncertainty and uncertainty.on_faster_clock and learner):
            return None
        changed = uncertainty.clock_error * self.rows.fixed["clock_cohort"]
        faster = {"clock_age": rows.fixed["clock_age"] * np.exp(changed)} if "clock_age" in rows.fixed else {}
        moved = uncertainty.on_faster_clock.predict(
            Rows({**rows.fixed, **faster}, rows.index, rows.moving), len(self.mean)
        )
        offset = uncertainty.clock_error * self.rows["clock_cohort"] * (self.layer.spec.offset == "log_speed")
        return moved + offset - learner.predict(rows, len(self.mean))

    @cached_property
    def _error(self) -> np.ndarray:
        """The standard error of each row's predictor. One path of each claim stands for its others."""
        assert self.layer.uncertainty is not None
        design, rows, count = self.layer.uncertainty.design, self._prepared, len(self.mean)
        first = np.ones(count, bool) if rows.index is None else np.diff(rows.index, prepend=-1) != 0
        if rows.index is not None:
            rows = Rows(rows.fixed, rows.index[first], {name: values[first] for name, values in rows.moving.items()})
        matrix = self._entries[0] if rows.index is None else design.matrix(rows, int(first.sum()))
        errors = matrix.astype(np.float32) @ self.layer.uncertainty.factor
        error = np.sqrt(np.einsum("ij,ij->i", errors, errors), dtype=float)[np.cumsum(first) - 1]
        return error if self._on_faster_clock is None else np.hypot(error, self._on_faster_clock)

    @cached_property
    def _scale(self) -> tuple[np.ndarray, np.ndarray]:
        """What keeps each row's error within bounds, and the variance that is left."""
        scale = _LARGEST_ERROR / np.maximum(self._error, _LARGEST_ERROR)
        return scale, (scale * self._error) ** 2

    def _shifted(self, row: Any, shift: np.ndarray) -> np.ndarray:
        spec = self.layer.spec
        if spec.family == "gaussian":
            return self.mean[row] + shift * (self.rows[spec.exposure][row] if spec.exposure else 1)
        scale, variance = self._scale
        return self.layer.family.shifted(self.mean[row], np.clip(shift * scale[row], -3, 3), variance[row])

    def on(self, row: np.ndarray | slice, path: np.ndarray) -> np.ndarray:
        """The mean of each given row on its path."""
        if self.errors is None or not len(path):
            return self.mean[row]
        (fixed, moving), first, last = self._entries, path.min(), path.max() + 1
        claim = np.arange(len(self.mean))[row] if self.rows.index is None else self.rows.index[row]
        if 4 * len(path) > fixed.shape[0] * (last - first):
            shift = (fixed @ self.errors[:, first:last])[claim, path - first]
        else:
            positions, values = (entries.reshape(fixed.shape[0], -1)[claim] for entries in (fixed.indices, fixed.data))
            shift = (self.errors[positions, path[:, None]] * values).sum(axis=1)
        for positions, values in moving:
            shift += (self.errors[positions[row], path[:, None]] * values[row]).sum(axis=1)
        if self._on_faster_clock is not None:
            shift += self._on_faster_clock[row] * self.clock[path]
        return self._shifted(row, shift)

    @cached_property
    def ceiling(self) -> np.ndarray:
        """A mean that a path passes about once in 30,000."""
        return self.mean if self.errors is None else self._shifted(slice(None), 4 * self._error)
