"""One evaluation out of time: fit at a date, project, and compare with what then happened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import pandas as pd

from hirem_spark.config.idle import no_effect
from hirem_spark.config.schema import Valuation
from hirem_spark.development.building.aggregates import TriangleData
from hirem_spark.development.building.read import Data
from hirem_spark.development.building.records import records_at
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.given_triangles import GivenTriangles
from hirem_spark.development.portfolio import Records
from hirem_spark.errors import InputError, notes_table
from hirem_spark.judgement.before_fit import JudgedBook
from hirem_spark.methods.fitting import fit_notes, fit_tables
from hirem_spark.methods.interface import FitOptions, ReservingMethod, stored_among
from hirem_spark.methods.registry import load_method
from hirem_spark.methods.scope import Scope
from hirem_spark.workflows.actuals import NET, Actuals, TriangleActuals
from hirem_spark.workflows.projecting import unjudged_tables
from hirem_spark.workflows.refusals import refuse_before_fit

# The tables about the fits that a backtest or study keeps for each of its groups.
MODEL_TABLES = ("layers", "coefficients", "bias_factors", "importances")
_SCORE_COLUMNS = [
    *("segment", "model", "quantity", "predicted", "actual", "percentage_error"),
    *("q05", "q95", "left_out"),
]
# Far below a cent, and enough to hide the dust that sums of doubles leave.
_DECIMALS = 4


@dataclass(frozen=True)
class Evaluation:
    """The scores, notes and fits of one evaluation date or portfolio."""

    tables: dict[str, pd.DataFrame]
    # The stored form of each method that has one, by name.
    models: dict[str, str]

    def to_json(self) -> dict[str, Any]:
        """As it travels from a task, and as a checkpoint keeps it."""
        tables = {name: table.to_dict("list") for name, table in self.tables.items()}
        return {"tables": tables, "models": self.models}

    @classmethod
    def from_json(cls, keys: dict[str, Any]) -> Self:
        """The reverse of `to_json`."""
        tables = {name: pd.DataFrame(columns) for name, columns in keys["tables"].items()}
        return cls(tables, keys["models"])

    def fitted(self, method: ReservingMethod) -> Any:
        """The method as it was fitted here. One without a stored form is returned as it is."""
        if method.name not in self.models:
            return method
        return load_method(self.models[method.name], method.name)


def _refuse_unobserved_periods(scope: Scope, last_observed: int) -> None:
    end = scope.calendar.moved(scope.future_periods)
    assert isinstance(end.evaluation, int)
    if end.evaluation > last_observed:
        raise InputError(
            f"The horizon of {scope.calendar.label} ends in {end.label}, and the records run to "
            f"{last_observed}. Drop the period, or shorten backtest.horizon."
        )


def scored_scope(data: Data, calendar: Calendar, horizon: int | None) -> Scope:
    """What can be scored at a date. A horizon that the data do not cover is refused."""
    config = data.config
    max_development = config.max_development or calendar.periods
    scope = Scope(calendar, max_development, config.projection, horizon)
    if not calendar.dated:
        _refuse_unobserved_periods(scope, data.survey.last)
        assert isinstance(calendar.evaluation, int)
        covered = data.survey.last - calendar.evaluation
        return replace(scope, later_horizon=min(covered, horizon or covered))
    last = calendar.periods + scope.future_periods
    if calendar.end(last) > data.as_of:
        raise InputError(
            f"The horizon of the evaluation date {calendar.label} ends on {calendar.end(last)}, "
            f"after input.as_of ({data.as_of}). Drop the date, shorten backtest.horizon or, if "
            "nothing was paid since, set input.as_of."
        )
    data.check_valuations(calendar, last)

    # Unreported claims develop later than reported ones, so they are followed as far as the data
    # allow: at most for the longest delay, and then for their own development.
    furthest = horizon or 2 * max_development + calendar.periods - 1
    furthest = min(furthest, 2 * max_development + calendar.periods - 1)
    ends = [calendar.end(calendar.periods + ahead) for ahead in range(1, furthest + 1)]
    covered = sum(end <= data.as_of for end in ends)
    with_ibnr = config.projection.ibnr and covered > 0
    settings = config.projection.model_copy(update={"ibnr": with_ibnr})
    return replace(scope, settings=settings, later_horizon=covered)


def _predictions(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Net figures are quantities of their own, such as `rbns_net`."""
    valuation = tables["valuation"]
    net = valuation[valuation["basis"] == "net"]
    if net.empty:
        return tables["reserve"]
    net = net.assign(quantity=net["quantity"] + NET)
    return pd.concat([tables["reserve"], net], ignore_index=True)


def _scores(
    reserve: pd.DataFrame, methods: Sequence[ReservingMethod], actuals: Actuals | TriangleActuals
) -> pd.DataFrame:
    has_tail = {method.name: method.projects_tail for method in methods}
    actuals_of = cache(actuals.of)
    scores = reserve[reserve["quantity"] != "tail"].rename(columns={"estimate": "predicted"})
    realised = []
    for row in scores.itertuples():
        realised.append(actuals_of(row.segment, has_tail[row.model])[row.quantity])
    in_scope = pd.Series([actual.in_scope for actual in realised], scores.index, float)
    ever = pd.Series([actual.ever for actual in realised], scores.index, float)

    scores["actual"] = in_scope.round(_DECIMALS)
    # Adding zero turns -0.0 into 0.0.
    scores["left_out"] = (ever - in_scope).round(_DECIMALS) + 0.0
    nonzero_actual = scores["actual"].where(scores["actual"] != 0)
    scores["percentage_error"] = 100 * (scores["predicted"] / nonzero_actual - 1)
    return scores[_SCORE_COLUMNS]


def evaluate(
    data: Data, calendar: Calendar, horizon: int | None, methods: Sequence[ReservingMethod]
) -> Evaluation:
    """Fit and project the methods at the calendar's date, and score them."""
    scope = scored_scope(data, calendar, horizon)
    records = records_at(data, calendar)
    return _scored(records, scope, methods, Actuals(data, scope, records))


def triangle_actuals(
    data: TriangleData, calendar: Calendar, horizon: int | None
) -> TriangleActuals:
    """What was paid after the calendar's date. A horizon that is not covered is refused."""
    max_development = data.config.max_development or calendar.periods
    given = GivenTriangles(data.cells, calendar)
    cells = given.all_cells
    covered = int((cells["row"] + cells["column"]).max()) + 1 - calendar.periods
    scope = Scope(
        calendar,
        max_development,
        data.config.projection,
        horizon,
        later_horizon=min(covered, horizon or covered),
        last_known_dev=int(cells["column"].max()) + 1,
    )
    return TriangleActuals(given, scope)


def evaluate_triangles(
    data: TriangleData, calendar: Calendar, horizon: int | None, methods: Sequence[ReservingMethod]
) -> Evaluation:
    """As `evaluate`, where the input is triangles."""
    actuals = triangle_actuals(data, calendar, horizon)
    return _scored(data.records(calendar), actuals.scope, methods, actuals)


def _scored(
    records: Records,
    scope: Scope,
    methods: Sequence[ReservingMethod],
    actuals: Actuals | TriangleActuals,
) -> Evaluation:
    config = records.config
    records = replace(records, config=config.model_copy(update={"projection": scope.settings}))
    is_scored_net = records.has_claims and scope.calendar.dated
    valuation = Valuation(
        reinsurance=config.valuation.reinsurance if is_scored_net else None,
        calendar_risk=config.valuation.calendar_risk,
    )
    book = JudgedBook(records)
    refuse_before_fit(book, methods, scope, valuation)
    options = FitOptions(explain=False, uncertainty=scope.settings.parameter_uncertainty)
    fitted = book.fit(methods, options)
    projected = unjudged_tables(book, fitted, scope, valuation)

    tables = {"scores": _scores(_predictions(projected.tables), fitted, actuals)}
    about_fits = fit_tables(fitted)
    tables |= {name: about_fits[name] for name in MODEL_TABLES}
    if "blend" in projected.tables:
        tables["blend"] = projected.tables["blend"]
    notes = [*records.notes, *fit_notes(fitted), *projected.notes]
    if config.valuation.reinsurance and not is_scored_net:
        notes.append(no_effect("valuation.reinsurance", "only claims with dates are scored net"))
    tables["notes"] = notes_table(notes)
    return Evaluation(tables, {method.name: method.to_text() for method in stored_among(fitted)})
