"""The movement since an earlier run: a bridge between the reserves, and actual against expected."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.config.input import Source
from hirem_spark.config.schema import Valuation
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Table
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.values.days import DAYS_PER_YEAR
from hirem_spark.methods.interface import ReservingMethod, StoredMethod, stored_among
from hirem_spark.pipeline.claim_movements import ClaimTables, claim_movements
from hirem_spark.pipeline.project import ProjectionResults, project, whole_scope

TABLES = ("bridge", "since_previous", "movers")


@dataclass(frozen=True)
class Previous:
    """What an earlier `reserve` run left. Its tables by claim may be paths or DataFrames."""

    methods: Sequence[StoredMethod]
    reserve: pd.DataFrame
    cash_flows: pd.DataFrame
    claim_states: Source | Table
    claim_reserves: Source | Table

    @property
    def calendar(self) -> Calendar:
        """That of the run, at which its methods were fitted."""
        return self.methods[0].fitted_on.calendar


def _refuse_other_calendar(then: Calendar, now: Calendar) -> None:
    if not (then.dated and now.dated and then.period == now.period):
        raise InputError("`previous` needs dated input, and the same `period` in both runs.")
    if then.evaluation_day >= now.evaluation_day:
        raise InputError(
            f"The `previous` run is at {then.label}, which is not before {now.label}. "
            "Name an earlier run."
        )


def _shared_methods(previous: Previous, methods: Sequence[ReservingMethod]) -> list[StoredMethod]:
    """The earlier fits of the methods that both runs have."""
    names = {method.name for method in stored_among(methods) if method.follows_claims}
    shared = [one for one in previous.methods if one.name in names and one.follows_claims]
    if not shared:
        theirs = ", ".join(method.name for method in previous.methods)
        raise InputError(
            f"The `previous` run shares no hierarchical model with this one; it has {theirs}. "
            "Add one to `models`."
        )
    return shared


def _on_todays_periods(method: StoredMethod, calendar: Calendar) -> StoredMethod:
    """Each of today's periods is taken for the old period that it overlaps most."""
    then = method.fitted_on.calendar
    today = calendar.end(calendar.periods)
    years_since = (today - then.end(then.periods)).days / DAYS_PER_YEAR
    periods_since = round(years_since / then.years)
    return method.on_calendar(Calendar(today, then.period, then.periods + periods_since))


def _carried_forward(records: Records, old: Sequence[StoredMethod]) -> Mapping[str, Table]:
    """The tables of today's claims under the old fits, with their own `max_development`."""
    # The bridge is gross and undiscounted.
    as_then = {"max_development": old[0].fitted_on.max_development, "valuation": Valuation()}
    records = replace(records, config=records.config.model_copy(update=as_then))
    settings = records.config.projection.model_copy(update={"claim_paths": 0})
    methods = [_on_todays_periods(method, records.calendar) for method in old]
    return project(records, methods, whole_scope(records, settings)).tables


def _expected_since(previous: Previous, today: int) -> pd.DataFrame:
    """The payments and settlements that were expected by now. A part period counts by its days."""
    flows = previous.cash_flows
    period = flows["future_period"].to_numpy(int) + previous.calendar.periods
    ends = previous.calendar.end_days(int(period.max(initial=previous.calendar.periods)))
    start = ends[period - 1]
    share_elapsed = np.clip((today - start) / (ends[period] - start), 0, 1)
    elapsed = flows[["estimate", "settlements"]].mul(share_elapsed, axis=0)
    return elapsed.groupby([flows["segment"], flows["model"]]).sum(min_count=1)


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


def movement(
    records: Records,
    previous: Previous,
    methods: Sequence[ReservingMethod],
    tables: Mapping[str, Table],
) -> ProjectionResults:
    """The tables of the movement. `tables` has this run's `reserve` and `claim_reserves`."""
    _refuse_other_calendar(previous.calendar, records.calendar)
    old = _shared_methods(previous, methods)
    carried = _carried_forward(records, old)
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
        then=_estimates(previous.reserve),
        carried=_estimates(carried["reserve"]),
        now=_estimates(tables["reserve"]),
    )
    expected = _expected_since(previous, records.calendar.evaluation_day)
    since = _actual_against_expected(moved.sums, expected)

    notes = []
    if missing := moved.sums.loc["all", "missing"].iloc[0]:
        lacking = "Claims of the previous run that this input lacks, whose reserve is released"
        notes.append(Note(f"{lacking}: {missing:,.0f}.", "warning"))
    notes.append(Note(f"The movement is since {previous.calendar.label}."))
    return ProjectionResults(
        {"bridge": bridge, "since_previous": since, "movers": moved.movers}, notes
    )
