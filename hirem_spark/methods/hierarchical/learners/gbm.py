"""The GBM learner."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.frames import group_codes
from hirem_spark.inputs.columns import DERIVED
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.boosting import Boosting, Features, load_lightgbm
from hirem_spark.methods.hierarchical.learners.learner import Learner, LearnerFit, Trial
from hirem_spark.methods.hierarchical.selection import tuning


@dataclass(frozen=True)
class Gbm(Learner):
    """Gradient-boosted trees, whose sum is added to a starting level."""

    settings = ("trees", "depth", "shrinkage", "min_rows")
    # A judgement: trees choose their own splits, so they get more bins than a GLM does.
    bins = 32
    # The reporting delay gets few: it is in every preset, and each bin multiplies the cells.
    delay_bins = 8

    features: Features
    # The linear predictor before any tree.
    level: float
    # LightGBM's own text format; empty when no covariate varies.
    trees: str

    @classmethod
    def unbinned(cls, layer: Layer) -> Sequence[str]:
        # The age to the month has many values. The other times have few, and a claim's own
        # experience is fitted on a sample of records.
        return [name for name in DERIVED if name != "clock_age"]

    @classmethod
    def with_grid(cls, layer: Layer, grid: str) -> Layer:
        return tuning.with_grid(layer, grid)

    @classmethod
    def tuning_tasks(cls, layer: Layer) -> int:
        return len(tuning.grid_points(layer))

    @classmethod
    def tune(cls, sample: Sample, task: int) -> list[Trial]:
        point = tuning.grid_points(sample.layer)[task]
        return tuning.score_point(sample, point)

    @classmethod
    def tuned(cls, layer: Layer, trials: list[Trial]) -> Layer:
        return tuning.best_point(layer, trials)

    @classmethod
    def fit(cls, sample: Sample, warnings: list[str]) -> LearnerFit:
        features = Features.of(sample)
        if features.names:
            # After tuning, each setting has one value.
            params = sample.layer.params
            training = sample.influential()
            boosting = Boosting(training, features, params.depth[0], params.shrinkage[0])
            boosting.grow(params.trees[0])
            learner = cls(features, boosting.level, boosting.booster.model_to_string())
        else:
            learner = cls(features, sample.level(), trees="")
        return LearnerFit(learner, learner.predict(Rows(sample.columns()), len(sample)))

    @cached_property
    def _booster(self) -> Any:
        return load_lightgbm().Booster(model_str=self.trees)

    @cached_property
    def _split_on(self) -> np.ndarray:
        """The positions of the features that some tree splits on."""
        return np.flatnonzero(self._booster.feature_importance("split"))

    @cached_property
    def _stumps(self) -> bool:
        """Whether no tree has more than one split."""
        leaves = re.findall(r"^num_leaves=(\d+)", self.trees, re.MULTILINE)
        return set(leaves) <= {"1", "2"}

    def predict(self, rows: Rows, count: int) -> np.ndarray:
        if not self.trees or not count:
            return np.full(count, self.level)
        matrix = self.features.matrix(rows)
        if self._stumps:
            return self.level + self._sum_of_stumps(matrix)
        return self.level + self._sum_of_trees(matrix)

    def _scores(self, matrix: np.ndarray) -> np.ndarray:
        return self._booster.predict(matrix, raw_score=True, num_threads=1)

    def _sum_of_trees(self, matrix: np.ndarray) -> np.ndarray:
        """Rows that are equal in all that is split on go through the trees once."""
        group, one_of_each = group_codes(list(matrix.T[self._split_on]), len(matrix))
        return self._scores(matrix[one_of_each])[group]

    def _sum_of_stumps(self, matrix: np.ndarray) -> np.ndarray:
        """Trees of one split add up by feature, so they need only see each one's distinct values.

        They score a row of zeros, and then for each feature rows that differ from it in that
        feature alone.
        """
        width = matrix.shape[1]
        probes = [np.zeros((1, width))]
        # Per feature: for each row of the matrix, the number of the probe that has its value.
        probe_numbers = []
        probes_so_far = 1
        for feature in self._split_on:
            group, one_of_each = group_codes([matrix[:, feature]], len(matrix))
            probe = np.zeros((len(one_of_each), width))
            probe[:, feature] = matrix[one_of_each, feature]
            probes.append(probe)
            probe_numbers.append(probes_so_far + group)
            probes_so_far += len(probe)

        scores = self._scores(np.vstack(probes))
        at_zero = scores[0]
        total = np.full(len(matrix), at_zero)
        for numbers in probe_numbers:
            total += scores[numbers] - at_zero
        return total

    def describe(self, layer: Layer) -> str:
        params = layer.params
        return f"{params.trees[0]} trees, depth {params.depth[0]}, shrinkage {params.shrinkage[0]}"

    def factors(self) -> Iterable[Levels]:
        if not self.trees:
            return []
        used = [self.features.names[position] for position in self._split_on]
        return [levels for name, levels in self.features.levels.items() if name in used]

    def importance(self, sample: Sample) -> dict[str, float]:
        """The loss saved by all splits on each covariate."""
        importance = dict.fromkeys(sample.layer.predictors, 0.0)
        if self.trees:
            gains = self._booster.feature_importance("gain").tolist()
            importance.update(zip(self.features.names, gains, strict=True))
        return importance
