"""Testing the members on the book's own past: refit at an earlier date, and predict until today."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import Note
from hirem_spark.methods.blend.members import (
    Failures,
    develop_members,
    fit_members,
    project_members,
)
from hirem_spark.methods.by_segment import Finished, Work, each_segment
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.interface import FitOptions, ProjectionRequest, ReservingMethod
from hirem_spark.methods.scope import Scope
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.projection import Projection

# How many years back the members are refitted.
YEARS_BACK = (1, 2, 3)
# An earlier book with fewer periods has too few link ratios to show its own noise.
_FEWEST_PERIODS = 3
# On the panel's books with fewer claims, the tests did not make the blend any better.
FEWEST_CLAIMS = 5000
# A mean of so many paths adds a hundredth to the variance of an error.
_PATHS = 100
# What the blend is called while its members are tested.
_LABEL = "tested"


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


def developed(
    members: Sequence[ReservingMethod], records: Records, scope: Scope, failures: Failures
) -> dict[str, dict[str, Projection]]:
    """The fitted members' projections of a book, by segment and member."""
    request = ProjectionRequest.for_records(records, scope)
    projected = request.projected_book(project_members(members, _LABEL, request, failures))
    tails = {segment: Tail(SegmentBook(segment, projected, scope)) for segment in records.triangles}
    return {
        segment: develop_members(members, _LABEL, tail, failures) for segment, tail in tails.items()
    }


def predict(
    members: Sequence[ReservingMethod], records: Records, horizon: int, failures: Failures
) -> dict[str, Prediction]:
    """Have each fitted member predict a book of one segment that is `by_report`."""
    settings = ProjectionSettings(paths=_PATHS, parameter_uncertainty=False, ibnr=False)
    max_development = min(records.max_development, records.calendar.periods)
    scope = Scope(records.calendar, max_development, settings, horizon, with_claims=False)
    (by_member,) = developed(members, records, scope, failures).values()
    predictions = {}
    for name, projection in by_member.items():
        cells = projection.within.cells
        is_tested = (cells["dev"] <= max_development) & ~cells["is_bridge"]
        is_tested &= cells["period"] <= scope.future_periods
        reserve = projection.within.only(is_tested).total()
        if np.isfinite([reserve.mean, reserve.sd]).all():
            predictions[name] = Prediction(reserve.mean.item(), reserve.sd.item())
    return predictions


def by_report(records: Records) -> Records:
    """The book without its unreported claims, on which members are tested."""
    rbns_only = records.config.projection.model_copy(update={"ibnr": False})
    return replace(records, config=records.config.model_copy(update={"projection": rbns_only}))


def _paid_since(now: RunOff, then: RunOff, max_development: int) -> float:
    """In the cells that could be projected then."""
    last_column = min(reach(then), max_development) - 1
    rows = np.arange(then.origins)
    start = np.minimum(then.latest_column, last_column)
    end = np.minimum(now.latest_column[rows], last_column)
    return float(np.sum((now.paid[rows, end] - now.paid[rows, start])[end > start]))


@dataclass(frozen=True)
class Past:
    """One segment's holdouts, and what went wrong in them."""

    holdouts: list[Holdout]
    notes: list[Note]


def _hold_out(
    model: str, members: Sequence[ReservingMethod], records: Records, years_back: int
) -> Past:
    (segment,) = records.triangles
    periods = years_back * records.calendar.periods_per_year
    earlier = by_report(records.earlier(periods))
    then = earlier.book.run_offs[segment] if earlier.triangles else None
    # A hole in a given triangle may be on the diagonal that was the latest then.
    if then is None or np.isnan(then.latest(then.paid)).any() or reach(then) < _FEWEST_PERIODS:
        return Past([], [])

    failures = Failures()
    possible = [member for member in members if not member.lacking(earlier)]
    options = FitOptions(explain=False, uncertainty=False, for_every_use=False)
    fitted = fit_members(possible, earlier, options, failures)
    predictions = predict(fitted, earlier, periods, failures)
    actual = _paid_since(records.book.run_offs_by_report[segment], then, records.max_development)
    notes = failures.notes(model, f"is not tested at {earlier.calendar.label}")
    return Past(
        [Holdout(years_back, actual, predictions)] if predictions else [],
        [note._replace(segment=segment) for note in notes],
    )


def _past_of_segment(model: str, members: Sequence[ReservingMethod], records: Records) -> Past:
    calendar = records.calendar
    complete_periods = calendar.periods + 1 - records.coverage.first_fitted
    most_years = (complete_periods - _FEWEST_PERIODS) // calendar.periods_per_year
    dates = [years for years in YEARS_BACK if years <= most_years]
    # The dates' threads must not each add up the book.
    _ = records.book.run_offs_by_report
    jobs = [partial(_hold_out, model, members, records, years) for years in dates]
    at_dates = records.engine.side_by_side(jobs)
    return Past(
        [holdout for past in at_dates for holdout in past.holdouts],
        [note for past in at_dates for note in past.notes],
    )


def _worth_testing(members: Sequence[ReservingMethod], records: Records) -> list[str]:
    """Leave out the small segments of a book, where refitting layers would be most of the work."""
    segments = records.triangles
    if len(segments) == 1 or not any(member.projects_tail for member in members):
        return list(segments)
    return [name for name, own in segments.items() if own["open"][:, 0].sum() >= FEWEST_CLAIMS]


def try_on_past(
    model: str, members: Sequence[ReservingMethod], records: Records, finished: Finished | None
) -> dict[str, Past]:
    """Refit the unfitted members at each earlier date, on each segment that is worth it."""
    doing = f"Testing the members of {model} on the past"
    specs = [member.spec for member in members]
    work = Work(doing, specs, partial(_past_of_segment, model, members), Past)
    return each_segment(records, _worth_testing(members, records), work, finished)


def past_errors(member: str, holdouts: Sequence[Holdout]) -> dict[str, float]:
    """In % of what was paid: the mean size of the member's errors, and their sum with its sign."""
    tested = [holdout for holdout in holdouts if member in holdout.predictions]
    paid = sum(abs(holdout.actual) for holdout in tested) or np.nan
    errors = dict.fromkeys(YEARS_BACK, 0.0)
    for holdout in tested:
        errors[holdout.years_back] += holdout.predictions[member].mean - holdout.actual
    return {
        "holdout_error": 100 * sum(map(abs, errors.values())) / paid,
        "holdout_bias": 100 * sum(errors.values()) / paid,
    }
