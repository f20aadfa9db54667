"""What a layer asks of its learner: the model that predicts its linear predictor.

To add one, write a dataclass that subclasses `Learner`, list it in `registry.LEARNERS`, and give
its settings in `config.layers.LEARNER_RULES`. Its fields are what a model stores of it. Other code
asks a learner for its traits, never for its name.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.evidence import Weighing


class LearnerFit(NamedTuple):
    """A fitted learner, and its linear predictor on the cells that it saw, without the offset."""

    learner: "Learner"
    eta: np.ndarray
    # What the evidence made of the formula's doubtful terms, if it has any.
    weighing: Weighing | None = None


class Coefficient(NamedTuple):
    """One estimated coefficient, on the scale of the linear predictor."""

    term: str
    estimate: float
    std_error: float


@dataclass(frozen=True)
class Trial:
    """A value for each tuned key of `params`, and the held-out loss that they gave."""

    loss: float
    settings: dict[str, int | float]


class Learner(ABC):
    """A fitted model of a layer's linear predictor. The class fits; an instance predicts."""

    # The keys of a layer's `params` that it reads.
    settings: ClassVar[tuple[str, ...]] = ()
    # It fits the layer's formula, which is selected from the covariates if none is given. The
    # parameters' uncertainty is then that formula's. Otherwise it takes the covariates as they are.
    has_formula: ClassVar[bool] = False
    # Its prediction is smooth in its numbers, so they may be rounded to a faster precision.
    any_precision: ClassVar[bool] = False
    # How many quantile bins a continuous covariate gets, and how many the reporting delay gets.
    bins: ClassVar[int]
    delay_bins: ClassVar[int]

    # Before the fit.

    @classmethod
    def unbinned(cls, layer: Layer) -> Sequence[str]:
        """The continuous built-in covariates that it takes as they are."""
        return ()

    @classmethod
    def with_grid(cls, layer: Layer, grid: str) -> Layer:
        """The layer with the named grid's values for the settings that it leaves open."""
        return layer

    @classmethod
    def tuning_tasks(cls, layer: Layer) -> int:
        """Into how many tasks tuning is split. 0 if there is nothing to choose."""
        return 0

    @classmethod
    def tune(cls, sample: Sample, task: int) -> list[Trial]:
        """One task's share of the trials. The cells are split by their cross-validation fold."""
        return []

    @classmethod
    def tuned(cls, layer: Layer, trials: list[Trial]) -> Layer:
        """The layer with the settings that all tasks' trials point to."""
        return layer

    # Fitting and predicting.

    @classmethod
    @abstractmethod
    def fit(cls, sample: Sample, warnings: list[str]) -> LearnerFit:
        """Fit the sample's layer, and add to `warnings` what a reader should know."""

    def refit(self, sample: Sample, weighing: Weighing | None) -> "Learner":
        """The same layer on cells that differ a little. `weighing` is that of this fit."""
        return self.fit(sample, warnings=[]).learner

    @abstractmethod
    def predict(self, rows: Rows, count: int) -> np.ndarray:
        """The linear predictor, without the offset, of `count` rows that are already binned."""

    # For the reader.

    @abstractmethod
    def describe(self, layer: Layer) -> str:
        """The fit in one line, for the table of layers."""

    @abstractmethod
    def factors(self) -> Iterable[Levels]:
        """The levels that the fit saw of the categorical covariates that it uses."""

    @abstractmethod
    def importance(self, sample: Sample) -> dict[str, float]:
        """What each covariate, or each term of a formula, adds to the fit, on any scale."""

    def coefficients(self) -> list[Coefficient]:
        """The estimated coefficients, for a learner that has them."""
        return []
