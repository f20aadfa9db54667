"""A layer's cells with their weights: what a learner is fitted on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.frames import Column, all_columns, concat, sum_columns
from hirem_spark.methods.hierarchical.experience.own import is_anchored
from hirem_spark.methods.hierarchical.layers.cells import (
    COUNT,
    DEV,
    EXPOSURE,
    OFFSET,
    ON_CLOCK,
    SQUARES,
    SUM,
    SUMS,
    TOTAL,
    thin,
)
from hirem_spark.methods.hierarchical.layers.families.family import Family
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.shift_weights import (
    is_influential,
    scaled_to_effective_records,
    tempered,
)

# A judgement: with fewer records than this, a held-out likelihood is mostly noise.
LEAST_RECORDS = 30
# Judgements, for speed: to choose a model for a rare outcome, this many cells without it are kept
# for each cell with it, and never fewer than the second number.
_CELLS_PER_EVENT = 10
_LEAST_CELLS_KEPT = 10_000
# Keeps the link of a mean of exactly 0 or 1 finite.
_EDGE = 1e-12


@dataclass(frozen=True)
class Sample:
    """A layer's cells as a learner sees them. `sample[name]` is a column of the cells."""

    layer: Layer
    # Not a frame: a search asks for the columns thousands of times.
    cells: dict[str, Column]
    # Per development period. Scaled so that the weights add up to the effective number of records.
    shift_weights: np.ndarray
    # The same before the layer's `shift_power`: how much of each period there is to predict.
    to_predict: np.ndarray

    @classmethod
    def weighted(cls, layer: Layer, cells: pd.DataFrame, shift_weights: np.ndarray) -> "Sample":
        """The cells under a segment's shift weights, which may be on any scale."""
        dev = cells[DEV].to_numpy()
        count = cells[COUNT].to_numpy()
        to_fit = tempered(shift_weights, layer.shift_power)
        return cls(
            layer,
            all_columns(cells),
            shift_weights=scaled_to_effective_records(to_fit, dev, count),
            to_predict=scaled_to_effective_records(shift_weights, dev, count),
        )

    def __len__(self) -> int:
        return len(self[COUNT])

    def __getitem__(self, name: str) -> Column:
        return self.cells[name]

    # What the cells hold.

    @property
    def family(self) -> Family:
        return family_of(self.layer)

    @property
    def records(self) -> float:
        """The number of records in all cells."""
        return self[COUNT].sum()

    def columns(self) -> dict[str, Column]:
        """The layer's predictors, by name."""
        return {name: self[name] for name in self.layer.predictors}

    def count_levels(self) -> dict[str, int]:
        """How many distinct values each predictor has."""
        return {name: len(pd.unique(values)) for name, values in self.columns().items()}

    @cached_property
    def response(self) -> np.ndarray:
        """Each cell's mean response."""
        return self[SUM] / self[COUNT]

    @property
    def offset(self) -> np.ndarray:
        return self[OFFSET] if OFFSET in self.cells else np.zeros(len(self))

    @property
    def exposure(self) -> np.ndarray:
        return self[EXPOSURE] if EXPOSURE in self.cells else np.ones(len(self))

    def squared_error(self, fitted: np.ndarray) -> np.ndarray:
        """Per cell, the sum over its records of (response - fitted) squared."""
        within = np.maximum(self[SQUARES] - self[SUM] * self.response, 0)
        between = self[COUNT] * (self.response - fitted) ** 2
        return within + between

    def level(self) -> float:
        """The linear predictor, beside the offset, of a model with no covariate.

        With an offset it is only near, which is enough for a fit to start from.
        """
        mean = np.average(self.response, weights=self.weight)
        mean = self.family.off_the_edge(mean, _EDGE)
        offset = np.average(self.offset, weights=self.weight)
        return self.family.predictor(float(mean)) - float(offset)

    # Weights.

    @cached_property
    def shift_weight(self) -> np.ndarray:
        """Per cell, the shift weight of its development period."""
        return self.shift_weights[self[DEV] - 1]

    @cached_property
    def record_weight(self) -> np.ndarray:
        """Per cell, the weight of each of its records in the likelihood.

        Beside the shift weight, dividing the outcome by an exposure changes its variance.
        """
        return self.shift_weight * self.exposure**self.family.exposure_power

    @cached_property
    def weight(self) -> np.ndarray:
        """Each cell's weight in the likelihood."""
        return self.record_weight * self[COUNT]

    @property
    def is_influential(self) -> np.ndarray:
        """False for the cells of periods that the shift weights all but leave out."""
        return is_influential(self.shift_weight)

    # Other views of the same records.

    def with_layer(self, layer: Layer) -> "Sample":
        """The same cells and weights, for another layer."""
        return replace(self, layer=layer)

    def with_columns(self, columns: dict[str, Column]) -> "Sample":
        """The same cells, with these columns added or replaced."""
        return replace(self, cells=self.cells | columns)

    def as_predicted(self) -> "Sample":
        """Weighted by what there is to predict, whatever the layer's `shift_power`."""
        return replace(self, shift_weights=self.to_predict)

    def collapse(self, layer: Layer, keep: Sequence[str] = ()) -> "Sample":
        """The same records in the fewer cells that a layer with fewer covariates needs.

        `keep` names further keys that stay apart.
        """
        extra = [name for name in (OFFSET, EXPOSURE, ON_CLOCK, *keep) if name in self.cells]
        keys = [DEV, *layer.predictors, *extra]
        if {*keys, *SUMS} == set(self.cells):
            return self.with_layer(layer)
        return replace(self, layer=layer, cells=sum_columns(self.cells, keys, SUMS))

    def narrowed(self, layer: Layer, keep: Sequence[str] = ()) -> "Sample":
        """As `collapse`, where that is worth its time. Claims hardly share their own experience."""
        return self.with_layer(layer) if is_anchored(layer) else self.collapse(layer, keep)

    def subset(self, chosen: np.ndarray) -> "Sample":
        """The cells for which `chosen` is true."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        return replace(self, cells={name: values[rows] for name, values in self.cells.items()})

    def influential(self) -> "Sample":
        """Without the cells that the shift weights all but leave out, which only slow a choice."""
        return self if self._influential is None else self._influential

    @cached_property
    def _influential(self) -> "Sample | None":
        """None for all the cells: a sample that held itself would stay in memory for longer."""
        chosen = self.is_influential
        return None if chosen.all() else self.subset(chosen)

    def for_choosing(self) -> "Sample":
        """The cells that are enough to choose a model on.

        For a rare yes-or-no outcome, those are the cells that have it and a weighted sample of
        the rest.
        """
        sample = self.influential()
        if not self.family.binary:
            return sample
        has_event = sample[TOTAL] != 0
        cap = max(_LEAST_CELLS_KEPT, _CELLS_PER_EVENT * int(has_event.sum()))
        if (~has_event).sum() <= cap:
            return sample
        cells = pd.DataFrame(sample.cells, copy=False)
        kept = concat([cells[has_event], thin(cells[~has_event], cap)])
        return replace(sample, cells=all_columns(kept))
