"""The tables `bridge`, `since_previous` and `movers`, for the models that follow claims."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import pandas as pd

from hirem_spark.config.judgement import Judgement
from hirem_spark.config.schema import Valuation
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.values.days import DAYS_PER_YEAR
from hirem_spark.judgement.book import JudgedBook
from hirem_spark.methods.interface import ReservingMethod, StoredMethod, stored_among
from hirem_spark.pipeline.movement.claims import ClaimTables, claim_movements
from hirem_spark.pipeline.movement.elapsed import Elapsed
from hirem_spark.pipeline.movement.previous import Previous
from hirem_spark.pipeline.project import ProjectionResults, project, whole_scope


def _shared_methods(previous: Previous, methods: Sequence[ReservingMethod]) -> list[StoredMethod]:
    """The earlier fits of the methods that both runs have."""
    names = {method.name for method in stored_among(methods) if method.follows_claims}
    return [one for one in previous.methods if one.name in names and one.follows_claims]


def _on_todays_periods(method: StoredMethod, calendar: Calendar) -> StoredMethod:
    """Each of today's periods is taken for the old period that it overlaps most."""
    then = method.fitted_on.calendar
    today = calendar.end(calendar.periods)
    years_since = (today - then.end(then.periods)).days / DAYS_PER_YEAR
    periods_since = round(years_since / then.years)
    return method.on_calendar(Calendar(today, then.period, then.periods + periods_since))


def _carried_forward(
    records: Records, old: Sequence[StoredMethod], judgement: Judgement
) -> Mapping[str, Table]:
    """The tables of today's claims under the old fits, with their own horizon and judgement."""
    # The bridge is gross and undiscounted.
    as_then = {"max_development": old[0].fitted_on.max_development, "valuation": Valuation()}
    records = replace(records, config=records.config.model_copy(update=as_then))
    settings = records.config.projection.model_copy(update={"claim_paths": 0})
    methods = [_on_todays_periods(method, records.calendar) for method in old]
    judgement = judgement.model_copy(update={"exclude": [], "select": []})
    book = JudgedBook(records, judgement, old[0].fitted_on.restatement.prices_at)
    return project(book, methods, whole_scope(records, settings)).tables


def _expected_since(previous: Previous, elapsed: Elapsed) -> pd.DataFrame:
    """The payments and settlements that were expected by now."""
    flows = previous.tables["cash_flows"].sort_values("future_period")
    rows = []
    for (segment, model), own in flows.groupby(["segment", "model"]):
        paid = elapsed.payments(own["estimate"].to_numpy())
        settled = elapsed.settlements(own["settlements"].to_numpy(), segment)
        rows.append((segment, model, paid, settled))
    expected = pd.DataFrame(rows, columns=["segment", "model", "estimate", "settlements"])
    return expected.set_index(["segment", "model"])


def _estimates(reserve: pd.DataFrame) -> pd.Series:
    return reserve.set_index(["segment", "model", "quantity"])["estimate"]


def _bridge(
    sums: pd.DataFrame, then: pd.Series, carried: pd.Series, now: pd.Series
) -> pd.DataFrame:
    """The series are the estimates: of the earlier run, of its fits today, and of this run."""
    rows = []
    for (segment, model), moved in sums.iterrows():
        all_have_total = all(("all", model, "total") in one for one in (then, carried, now))
        key = (segment, model, "total" if all_have_total else "rbns")
        opening = then.get(key, 0.0)
        without_refit = carried.get(key, 0.0)
        closing = now.get(key, 0.0)
        paid = moved["paid_known"] + moved["paid_new"]
        lines = {
            "opening reserve": opening,
            "payments": -paid,
            "experience on known claims": moved["experience"],
            "new claims": without_refit + paid - opening - moved["experience"],
            "refit": closing - without_refit,
            "closing reserve": closing,
        }
        rows += [(*key, line, amount) for line, amount in lines.items()]
    return pd.DataFrame(rows, columns=["segment", "model", "quantity", "line", "amount"])


def _actual_against_expected(sums: pd.DataFrame, expected: pd.DataFrame) -> pd.DataFrame:
    expected = expected.reindex(sums.index, fill_value=0)
    rows = []
    for key, moved in sums.iterrows():
        rows.append((*key, "paid", moved["paid_known"], expected.loc[key, "estimate"]))
        rows.append((*key, "settlements", moved["settled"], expected.loc[key, "settlements"]))
    return pd.DataFrame(rows, columns=["segment", "model", "measure", "actual", "expected"])


def bridge_by_claims(
    records: Records,
    previous: Previous,
    methods: Sequence[ReservingMethod],
    tables: Mapping[str, Table],
    judgement: Judgement,
    elapsed: Elapsed,
) -> ProjectionResults:
    """`tables` are this run's, and `judgement` is the earlier one's as it is carried forward."""
    old = _shared_methods(previous, methods)
    if not old:
        return ProjectionResults({}, [])
    try:
        carried = _carried_forward(records, old, judgement)
    except InputError as error:
        said = f"There is no `bridge`, since the previous fit cannot value today's claims. {error}"
        return ProjectionResults({}, [Note(said, "finding", code="no_bridge")])
    by_claim = ClaimTables(
        states_then=previous.claim_states,
        states_now=records.tables()["claim_states"],
        reserves_then=previous.claim_reserves,
        reserves_carried=carried["claim_reserves"],
        reserves_now=tables["claim_reserves"],
    )
    moved = claim_movements(records, by_claim, [method.name for method in old])

    bridge = _bridge(
        moved.sums,
        then=_estimates(previous.tables["reserve"]),
        carried=_estimates(carried["reserve"]),
        now=_estimates(tables["reserve"]),
    )
    expected = _expected_since(previous, elapsed)
    since = _actual_against_expected(moved.sums, expected)

    notes = []
    if missing := moved.sums.loc["all", "missing"].iloc[0]:
        lacking = "Claims of the previous run that this input lacks, whose reserve is released"
        notes.append(Note(f"{lacking}: {missing:,.0f}.", "warning", code="previous_claims_missing"))
    return ProjectionResults(
        {"bridge": bridge, "since_previous": since, "movers": moved.movers}, notes
    )
