"""What every task of a projection needs to know. It holds no engine, so it can be sent to them."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import years_of_states
from hirem_spark.development.clock import with_times
from hirem_spark.development.history import History
from hirem_spark.development.portfolio import Records
from hirem_spark.development.unreported.occurrences import Occurrences
from hirem_spark.development.unreported.stand_ins import LONGEST_DELAY
from hirem_spark.methods.hierarchical.fitted_model import FittedModel
from hirem_spark.methods.hierarchical.simulation.draws import Draws
from hirem_spark.methods.hierarchical.simulation.mismatch import refuse_mismatch
from hirem_spark.methods.hierarchical.simulation.outlook import (
    ACCIDENT_YEAR,
    Outlook,
)
from hirem_spark.methods.hierarchical.simulation.routes import Route
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.methods.scope import Scope

# Below this relative error, the expected number of unreported claims is taken as known.
_NEGLIGIBLE_ERROR = 1e-6
# A gamma factor with a larger one would put most of its mass at zero.
_LARGEST_ERROR = 1.0
# Where the layers run a tail and no damping is set. A judgement.
_TAIL_DAMPING = 0.7


class _Stream(IntEnum):
    """Separate streams of random numbers."""

    LUCK = 0
    PARAMETERS = 1
    COUNTS = 2


class Purpose(IntEnum):
    """What paths are drawn for. Each purpose has its own seeds."""

    FIGURES = 0
    CLAIM_PATHS = 1


class TaskKey(NamedTuple):
    """One task's share of the work."""

    # The unreported claims are bucket 0, and the reported ones follow.
    bucket: int
    # The position in `Plan.models`.
    model: int
    # The number of its block of paths.
    block: int


@dataclass(frozen=True)
class Plan:
    """The models to project, and how."""

    models: Sequence[FittedModel]
    histories: Sequence[History]
    scope: Scope
    segments: Sequence[str]
    # The records' columns that are outcomes, and so no part of a claim's state.
    outcomes: Sequence[str]
    years: AccidentYears
    # How many accident years the book has.
    year_count: int = 1
    # Per segment, the relative error of the number of unreported claims; None without IBNR.
    count_errors: dict[str, float] | None = None
    # The positions of the models that develop unreported claims too.
    with_ibnr: Sequence[int] = ()

    @classmethod
    def of(
        cls,
        models: Sequence[FittedModel],
        histories: Sequence[History],
        records: Records,
        scope: Scope,
        occurrences: Occurrences | None = None,
    ) -> Self:
        """The plan for these records, which every model must be able to value."""
        for model in models:
            refuse_mismatch(model, records, histories, with_ibnr=occurrences is not None)
        segments = list(records.triangles)
        plan = cls(models, histories, scope, segments, records.outcomes, records.accident_years)
        plan = replace(plan, year_count=records.book.years)
        if occurrences is None:
            return plan
        with_ibnr = [place for place, model in enumerate(models) if model.fits_first_period]
        return replace(plan, count_errors=occurrences.errors, with_ibnr=with_ibnr)

    def only(self, segments: Sequence[str]) -> Self:
        """Leave out the layers of other segments, which are most of what a task is sent."""
        models = [
            replace(model, segments={name: model.segments[name] for name in segments})
            for model in self.models
        ]
        return replace(self, models=models, segments=segments)

    def route(self, model: int, segment: str, purpose: Purpose = Purpose.FIGURES) -> Route:
        """The way in which the model's claims are taken forward."""
        fitted = self.models[model]
        histories = [history for history in self.histories if history.name in fitted.histories]
        route = Route(fitted.segments[segment], histories)
        return route.for_figures() if purpose is Purpose.FIGURES else route

    def reach(self, model: int, segment: str) -> int:
        """The last development period that the layers give figures for."""
        fitted = self.models[model]
        if fitted.spec.tail == "layers" or self.scope.settings.tail_damping is not None:
            return self.scope.max_development
        return min(self.scope.max_development, fitted.observed[segment])

    def outlook(self, model: int, segment: str, purpose: Purpose = Purpose.FIGURES) -> Outlook:
        """The scope, with what the model's fit could see of it."""
        scope = self.scope
        fitted = self.models[model]
        damping = scope.settings.tail_damping
        is_for_figures = purpose is Purpose.FIGURES
        return Outlook(
            calendar=scope.calendar,
            max_development=self.reach(model, segment) if is_for_figures else scope.max_development,
            observed=fitted.observed[segment],
            horizon=scope.horizon,
            later_horizon=scope.later_horizon,
            shift=scope.calendar.shift_to(fitted.calendar),
            tail_damping=_TAIL_DAMPING if damping is None else damping,
            future_inflation=scope.settings.future_inflation,
        )

    def prepare(self, model: int, segment: str, states: pd.DataFrame) -> pd.DataFrame:
        """Give the states the model's own clock, their experience and their accident year."""
        calendar = self.scope.calendar
        fitted = self.models[model]
        years_back = np.minimum(years_of_states(states, self.years), self.year_count - 1)
        states = states.assign(**{ACCIDENT_YEAR: years_back.astype(np.int32)})
        if segment in fitted.experience:
            states = fitted.experience[segment].added_to(states, calendar, fitted.calendar)
        states = with_times(states, calendar, fitted.clocks.get(segment), fitted.calendar)
        if LONGEST_DELAY in states:
            states["rep_delay"] = np.minimum(states["rep_delay"], states[LONGEST_DELAY])
        return states

    def simulation(
        self, task: TaskKey, segment: str, paths: int, purpose: Purpose, unreported: bool
    ) -> Simulation:
        """Seeds name the segment, bucket and block of paths, and not where the work is done."""
        settings = self.scope.settings
        layers = self.route(task.model, segment, purpose).layers
        outlook = self.outlook(task.model, segment, purpose)
        seed = [settings.seed, zlib.crc32(segment.encode()), int(purpose), task.block]
        # Without the bucket, so that a path has the same parameters in all of them.
        parameter_seed = [*seed, int(_Stream.PARAMETERS)]
        if not settings.parameter_uncertainty:
            draws = Draws(layers, outlook, paths, None)
        else:
            draws = Draws(layers, outlook, paths, parameter_seed)
        luck = np.random.default_rng([*seed, int(_Stream.LUCK), task.bucket])
        count_factor = self._count_factor(segment, paths, seed) if unreported else None
        return Simulation(layers, outlook, draws, paths, luck, count_factor)

    def _count_factor(self, segment: str, paths: int, seed: list[int]) -> np.ndarray:
        """Per path, the expected number of unreported claims over its estimate."""
        assert self.count_errors is not None
        error = self.count_errors.get(segment, 0.0)
        if error <= _NEGLIGIBLE_ERROR or not self.scope.settings.parameter_uncertainty:
            return np.ones(paths)
        shape = 1 / min(error, _LARGEST_ERROR) ** 2
        rng = np.random.default_rng([*seed, int(_Stream.COUNTS)])
        # The paths of a pair share their parameters.
        return np.repeat(rng.gamma(shape, 1 / shape, paths), 2)[:paths]
