"""Growing trees with LightGBM, set up so that a cell counts as its records do."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.frames import Column, is_text
from hirem_spark.methods.hierarchical.layers.cells import COUNT
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.layers.sample import Sample

_SETTINGS = {
    "verbose": -1,
    # The same trees on every run and machine. A task has one core.
    "num_threads": 1,
    "deterministic": True,
    # With so few covariates this is a quarter faster than by column, for the same trees.
    "force_row_wise": True,
    "seed": 0,
    # The held-out loss and the starting level are our own.
    "metric": "None",
    "boost_from_average": False,
    # LightGBM is to see every value as it is: more bins than a covariate may have levels, made
    # from more cells than a layer may have.
    "max_bin": 2047,
    "bin_construct_sample_cnt": 2_000_000,
    "feature_pre_filter": False,
    # LightGBM's limits on counts would count cells; `min_sum_hessian_in_leaf` does their work.
    "min_data_in_leaf": 0,
    "min_data_in_bin": 1,
    "min_data_per_group": 1,
    "cat_smooth": 1e-3,
    # LightGBM would inflate the Poisson Hessian by the exponential of this, which must be positive.
    "poisson_max_delta_step": 1e-9,
}
# A judgement: a leaf of rare events or tiny payments would otherwise take an enormous Newton step.
_LONGEST_STEP = 2.0
# LightGBM's value for no such limit.
_ANY_STEP = 0.0
# LightGBM needs some positive limit on a leaf, since it has none on the count.
_LEAST_HESSIAN = 1e-12
# Keeps the log of a held-out probability of exactly 0 or 1 finite.
_EDGE = 1e-13

# Given the linear predictor and LightGBM's data, each cell's gradient and Hessian.
Objective = Callable[[np.ndarray, Any], tuple[np.ndarray, np.ndarray]]


def load_lightgbm() -> Any:
    """The library, imported on first use.

    It needs an OpenMP runtime, which pip does not bring and no GLM needs.
    """
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"A GBM needs LightGBM, which does not load: {reason}. On the driver and every worker, "
            "install lightgbm and OpenMP: libgomp1 (Debian, Ubuntu), libgomp (Red Hat), libomp "
            "(macOS) or the Visual C++ Redistributable (Windows). Or choose a model without a GBM."
        ) from None
    return lightgbm


@dataclass(frozen=True)
class Features:
    """The covariates that vary. They go to LightGBM by position, since it restricts names."""

    names: list[str]
    # Of those that are text.
    levels: dict[str, Levels]

    @classmethod
    def of(cls, sample: Sample) -> "Features":
        names = [name for name, count in sample.count_levels().items() if count > 1]
        levels = {}
        for name in names:
            if is_text(sample[name]):
                levels[name] = Levels.of(name, sample[name], sample[COUNT])
        return cls(names, levels)

    @property
    def text_positions(self) -> list[int]:
        """The columns of `matrix` that hold the codes of levels."""
        return [position for position, name in enumerate(self.names) if name in self.levels]

    def matrix(self, rows: Mapping[str, Column]) -> np.ndarray:
        """The rows as numbers, with a column for each feature."""
        columns = []
        for name in self.names:
            values = rows[name]
            if name in self.levels:
                values = self.levels[name].codes(values)
            columns.append(values)
        return np.column_stack(columns).astype(float)


class Boosting:
    """Trees grown on a sample, a few at a time. `depth` counts a tree's splits, as R's gbm does."""

    def __init__(self, sample: Sample, features: Features, depth: int, shrinkage: float) -> None:
        family = sample.family
        self.features = features
        self.level = sample.level()
        self._own_objective = None if family.objective else _objective(sample)
        self._settings = _SETTINGS | {
            "objective": family.objective or "none",
            "num_leaves": depth + 1,
            "learning_rate": shrinkage,
            "min_sum_hessian_in_leaf": _least_leaf_hessian(sample, self.level),
            "max_delta_step": _ANY_STEP if family.least_squares else _LONGEST_STEP,
        }
        self._training = self._dataset(sample)
        self._held_out: Sample | None = None
        self.booster = load_lightgbm().Booster(self._settings, self._training)

    def _dataset(self, sample: Sample, reference: Any = None) -> Any:
        return load_lightgbm().Dataset(
            self.features.matrix(sample.columns()),
            sample.response,
            weight=sample.weight,
            init_score=self.level + sample.offset,
            categorical_feature=self.features.text_positions,
            params=self._settings,
            reference=reference,
        )

    def grow(self, trees: int) -> None:
        """Add so many trees, or as many as still find a split."""
        for _ in range(trees):
            finished = self.booster.update(fobj=self._own_objective)
            if finished:
                return

    def hold_out(self, sample: Sample) -> None:
        """Have LightGBM keep its predictions for these cells up to date as the trees grow."""
        self._held_out = sample
        self.booster.add_valid(self._dataset(sample, reference=self._training), "held")

    def held_out_loss(self) -> float:
        """Minus the weighted log-likelihood of the held-out cells, under the trees so far."""
        held = self._held_out
        assert held is not None
        family = held.family

        def metric(scores: np.ndarray, _: Any) -> tuple[str, float, bool]:
            """LightGBM's form: a name, a value, and whether higher is better."""
            # LightGBM applies the inverse link of its own objectives, but not of ours.
            fitted = family.fitted(scores) if self._own_objective else scores
            if family.binary:
                fitted = family.off_the_edge(fitted, _EDGE)
            return "loss", float(held.weight @ family.loss(held.response, fitted)), False

        result = self.booster.eval_valid(metric)[0]
        # It holds the names of the data and of the metric, and then the value.
        return float(result[2])


def _objective(sample: Sample) -> Objective:
    """The gradient and the expected Hessian of a loss that LightGBM does not have."""
    response = sample.response
    weight = sample.weight
    family = sample.family

    def derivatives(eta: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
        fitted = family.fitted(eta)
        slope = family.slope(fitted)
        factor = weight * slope / family.variance(fitted)
        gradient = factor * (fitted - response)
        hessian = factor * slope
        return gradient, hessian

    return derivatives


def _least_leaf_hessian(sample: Sample, level: float) -> float:
    """`params.min_rows` for cells: the Hessian of so many records of average weight."""
    family = sample.family
    usual_eta = level + np.average(sample.offset, weights=sample.weight)
    usual_fitted = family.fitted(np.array([usual_eta]))
    usual_weight = np.average(sample.record_weight, weights=sample.weight)
    one_record = family.information(usual_fitted)[0] * usual_weight
    return max(sample.layer.params.min_rows * one_record, _LEAST_HESSIAN)
