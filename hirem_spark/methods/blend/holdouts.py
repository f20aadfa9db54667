"""Testing the members on the book's own past: refit at an earlier date, and predict until today."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.blend.members import Failures, fit_members, project_members
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.interface import FitOptions, ProjectionRequest, ReservingMethod
from hirem_spark.results.rows import rows_of
from hirem_spark.results.scope import Scope

# How many years back the members are refitted.
YEARS_BACK = (1, 2, 3)
# An earlier book with fewer periods has too few link ratios to show its own noise.
_FEWEST_PERIODS = 3
# A mean of so many paths adds a hundredth to the variance of an error.
_PATHS = 100


@dataclass(frozen=True)
class Prediction:
    """A member's payments within the observed development periods, and their process noise."""

    mean: float
    sd: float


@dataclass(frozen=True)
class Holdout:
    """One segment's payments since an earlier date, on what was known then."""

    years_back: int
    actual: float
    predictions: dict[str, Prediction]

    @property
    def noise(self) -> float:
        """The payments' standard deviation, as the median member has it."""
        return float(np.median([one.sd for one in self.predictions.values()]))


def predict(
    members: Sequence[ReservingMethod], records: Records, horizon: int | None, failures: Failures
) -> dict[str, dict[str, Prediction]]:
    """Of the fitted members, by segment and member."""
    settings = ProjectionSettings(paths=_PATHS, parameter_uncertainty=False, ibnr=False)
    max_development = min(records.max_development, records.calendar.periods)
    scope = Scope(records.calendar, max_development, settings, horizon)
    request = ProjectionRequest(records, scope, None, summarise=partial(rows_of, scope))
    predictions: dict[str, dict[str, Prediction]] = {segment: {} for segment in records.triangles}
    for member in project_members(members, request, failures):
        for segment, by_member in predictions.items():
            quantities = member.projections[segment].quantities
            reserve = quantities[records.quantity].total
            tail = quantities["tail"].total.mean if "tail" in quantities else 0.0
            if np.isfinite([reserve.mean, reserve.sd]).all():
                by_member[member.method.name] = Prediction(reserve.mean - tail, reserve.sd)
    return predictions


def _paid_since(now: RunOff, then: RunOff, max_development: int) -> float:
    """In the cells that could be projected then."""
    last_column = min(reach(then), max_development) - 1
    rows = np.arange(then.origins)
    start = np.minimum(then.latest_column, last_column)
    end = np.minimum(now.latest_column[rows], last_column)
    return float(np.sum((now.paid[rows, end] - now.paid[rows, start])[end > start]))


@dataclass(frozen=True)
class _AtOneDate:
    holdouts: dict[str, Holdout]
    notes: list[Note]


def _hold_out(
    model: str, members: Sequence[ReservingMethod], records: Records, years_back: int
) -> _AtOneDate:
    periods = years_back * records.calendar.periods_per_year
    earlier = records.earlier(periods)
    rbns_only = records.config.projection.model_copy(update={"ibnr": False})
    earlier = replace(earlier, config=records.config.model_copy(update={"projection": rbns_only}))
    # A hole in a given triangle may be on the diagonal that was the latest then.
    if not earlier.triangles or any(
        np.isnan(one.latest(one.paid)).any() for one in earlier.run_offs.values()
    ):
        return _AtOneDate({}, [])

    failures = Failures()
    possible = [member for member in members if not member.lacking(earlier)]
    fitted = fit_members(possible, earlier, FitOptions(explain=False, uncertainty=False), failures)
    holdouts = {}
    for segment, predictions in predict(fitted, earlier, periods, failures).items():
        then = earlier.run_offs[segment]
        if reach(then) >= _FEWEST_PERIODS and predictions:
            actual = _paid_since(records.run_offs[segment], then, records.max_development)
            holdouts[segment] = Holdout(years_back, actual, predictions)
    return _AtOneDate(holdouts, failures.notes(model, f"is not tested at {earlier.calendar.label}"))


@dataclass(frozen=True)
class Past:
    """Each segment's holdouts, and what went wrong in them."""

    holdouts: dict[str, list[Holdout]]
    notes: list[Note]


def try_on_past(model: str, members: Sequence[ReservingMethod], records: Records) -> Past:
    """Refit the unfitted members at each earlier date. On Spark the dates run side by side."""
    calendar = records.calendar
    complete_periods = calendar.periods + 1 - records.coverage.first_fitted
    most_years = (complete_periods - _FEWEST_PERIODS) // calendar.periods_per_year
    dates = [years for years in YEARS_BACK if years <= most_years]
    past = Past({segment: [] for segment in records.run_offs}, [])
    at_once = len(YEARS_BACK) if records.engine.width > 1 else 1
    with ThreadPoolExecutor(at_once) as pool:
        for found in pool.map(partial(_hold_out, model, members, records), dates):
            past.notes.extend(found.notes)
            for segment, holdout in found.holdouts.items():
                past.holdouts[segment].append(holdout)
    return past
