"""The jobs of a segment's fit. Each works on the cells of one layer.

`fit` says which jobs there are, and `fit_tasks` sums their cells and runs them on the engine.
"""

from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from hirem_spark.config.layers import Layer
from hirem_spark.config.models import Clock
from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, column
from hirem_spark.methods.hierarchical.auto.speed import COHORT, cohort_numbers, find_clock
from hirem_spark.methods.hierarchical.diagnostics.aggregate_test import (
    AggregateTest,
    likelihood_ratio_test,
)
from hirem_spark.methods.hierarchical.experience.first_year import (
    FirstYear,
    first_year_outcomes,
    fit_first_year,
)
from hirem_spark.methods.hierarchical.experience.segment import Experience
from hirem_spark.methods.hierarchical.layers.calibration import Settings, fit_layer
from hirem_spark.methods.hierarchical.layers.cells import ON_CLOCK, REP_PERIOD
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.registry import learner_of
from hirem_spark.methods.hierarchical.selection.searches import needs_search, search_of
from hirem_spark.methods.stored_form import from_json, to_json

Result = TypeVar("Result")


@dataclass(frozen=True, kw_only=True)
class Job(ABC, Generic[Result]):
    """Work on one layer's cells. Its result travels back from the task as JSON."""

    layer: Layer
    # The shift weights, per development period. The records of later periods are left out.
    weights: list[float]
    # The clock on which the records' ages are counted.
    clock: Clock | None = None
    # For a layer that reads experience.
    experience: Experience | None = None

    @property
    def key(self) -> str:
        """The same for equal jobs of different models, so that they are done once."""
        return repr(self)

    @property
    def tuning_tasks(self) -> int:
        """How many tasks tune the layer before the job is run."""
        return learner_of(self.layer).tuning_tasks(self.layer)

    @property
    def cross_validated(self) -> bool:
        """Whether the cells must be split by fold."""
        return self.tuning_tasks > 0

    def further_columns(self, records: pd.DataFrame, calendar: Calendar) -> dict[str, Column]:
        """What its cells need beside the records' own columns."""
        return {}

    def sample(self, cells: pd.DataFrame) -> Sample:
        """Its cells under its weights."""
        return Sample.weighted(self.layer, cells, np.array(self.weights))

    @abstractmethod
    def run(self, sample: Sample, calendar: Calendar) -> Any:
        """Do the work, and return the result as JSON."""

    @abstractmethod
    def read(self, stored: Any) -> Result:
        """The result, from what `run` returned."""

    @abstractmethod
    def without_records(self) -> Result:
        """The result if the layer applies to no record, so that nothing was run."""


@dataclass(frozen=True, kw_only=True)
class FitJob(Job[FittedLayer]):
    """Select, tune and fit a layer of a model."""

    settings: Settings

    @property
    def cross_validated(self) -> bool:
        if needs_search(self.layer) and search_of(self.layer).cross_validated:
            return True
        return super().cross_validated

    def further_columns(self, records: pd.DataFrame, calendar: Calendar) -> dict[str, Column]:
        columns = {}
        if self.settings.explain:
            # Actual against expected is shown by reporting period.
            columns[REP_PERIOD] = column(records, "rep_period")
        if self.settings.clock_error and "clock_cohort" in records:
            columns[ON_CLOCK] = column(records, "clock_cohort")
        return columns

    def run(self, sample: Sample, calendar: Calendar) -> Any:
        return to_json(fit_layer(sample, self.settings))

    def read(self, stored: Any) -> FittedLayer:
        return from_json(FittedLayer, stored)

    def without_records(self) -> FittedLayer:
        warning = "There are no records to fit this layer on, so its outcome is always 0."
        return FittedLayer(self.layer, warnings=[warning])


@dataclass(frozen=True, kw_only=True)
class FirstPeriodJob(Job[FittedLayer | None]):
    """Fit a layer on the reporting period alone, which the shift weights leave out of its fit."""

    settings: Settings

    def run(self, sample: Sample, calendar: Calendar) -> Any:
        return to_json(fit_layer(sample, self.settings))

    def read(self, stored: Any) -> FittedLayer:
        return from_json(FittedLayer, stored)

    def without_records(self) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class AggregateTestJob(Job[AggregateTest]):
    """Test whether a triangle would do for a layer."""

    def run(self, sample: Sample, calendar: Calendar) -> Any:
        try:
            test = likelihood_ratio_test(sample)
        except InputError as error:
            # The test only informs the reader, so it never stops a fit.
            test = AggregateTest.not_done(str(error))
        return asdict(test)

    def read(self, stored: Any) -> AggregateTest:
        return AggregateTest(**stored)

    def without_records(self) -> AggregateTest:
        return AggregateTest.not_done()


@dataclass(frozen=True, kw_only=True)
class ClockJob(Job[Clock | None]):
    """Look for a change in settlement speed."""

    def further_columns(self, records: pd.DataFrame, calendar: Calendar) -> dict[str, Column]:
        return {COHORT: cohort_numbers(records, calendar)}

    def run(self, sample: Sample, calendar: Calendar) -> Any:
        clock = find_clock(sample, calendar)
        return clock.model_dump(mode="json") if clock else None

    def read(self, stored: Any) -> Clock | None:
        return Clock(**stored) if stored else None

    def without_records(self) -> None:
        return None


@dataclass(frozen=True, kw_only=True)
class FirstYearJob(Job[FirstYear]):
    """Find what cohorts and kinds of claims show in their first year."""

    def further_columns(self, records: pd.DataFrame, calendar: Calendar) -> dict[str, Column]:
        return first_year_outcomes(records, calendar)

    def run(self, sample: Sample, calendar: Calendar) -> Any:
        return asdict(fit_first_year(sample, calendar))

    def read(self, stored: Any) -> FirstYear:
        return FirstYear(**stored)

    def without_records(self) -> FirstYear:
        return FirstYear()
