"""What an earlier run left, and its claims as they stood then."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.clock import occurrence_days, report_days
from hirem_spark.development.given_triangles import given_run_off
from hirem_spark.development.portfolio import Records
from hirem_spark.development.triangles import from_table
from hirem_spark.engines.base import Part, Table
from hirem_spark.frames import sum_by
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.methods.interface import StoredMethod
from hirem_spark.pipeline.movement.claims import frame_of

# The small tables that are read, as far as the run has them.
TABLES_READ = (
    *("reserve", "reserve_by_period", "reserve_by_accident_year", "ultimates"),
    *("cash_flows", "outstanding_cash_flows", "triangles"),
)
_STATE_COLUMNS = (
    *("segment", "claim_id", "rep_period", "calendar_period"),
    *("claim_age", "rep_delay", "open", "paid_to_date"),
)
_KEYS = ["segment", "rep_period", "year_then", "year_now"]
_FIGURES = ["reported", "long_known", "open", "paid"]
# A claim that was reported this long ago is taken to have reached the system. A judgement.
DAYS_TO_BOOK = 90
_NAMED = {"segment": str, "claim_id": str, "paid": float, "open": float}


@dataclass(frozen=True)
class Previous:
    """Its tables by claim may be paths or DataFrames, and are None for given triangles."""

    # What it was told to assume, without its input.
    config: Config
    calendar: Calendar
    methods: Sequence[StoredMethod]
    tables: Mapping[str, pd.DataFrame]
    claim_states: Source | Table | None
    claim_reserves: Source | Table | None

    @property
    def accident_years(self) -> AccidentYears:
        return AccidentYears(self.calendar, self.config.accident_year_end)

    @property
    def models(self) -> list[str]:
        return list(self.tables["reserve"]["model"].unique())


@dataclass(frozen=True)
class LedgerThen:
    """The earlier run's claims or origins. Years are counted back, from then and from today."""

    # By `segment, rep_period, year_then, year_now`: `reported`, `open` and `paid`, and the claims
    # that were `long_known`.
    sums: pd.DataFrame
    # By `segment, claim_id`: what some named claims had been `paid`, and whether they were `open`.
    named: pd.DataFrame


def _choose(header: Sequence[str], _: str) -> dict[str, int]:
    return {name: at for at, name in enumerate(header) if name in _STATE_COLUMNS}


def _sum_states(
    then: AccidentYears, now: AccidentYears, named: Collection[str], chunk: Chunk
) -> Iterator[Part]:
    states = frame_of(chunk)
    if states.empty:
        return
    states = states.astype({"calendar_period": int})
    days = occurrence_days(states, then.calendar)
    rows = states.assign(year_then=then.of_days(days), year_now=now.of_days(days), reported=1.0)
    rows["long_known"] = (
        report_days(states, then.calendar) <= then.calendar.evaluation_day - DAYS_TO_BOOK
    )
    rows = rows.astype({"rep_period": int}).rename(columns={"paid_to_date": "paid"})
    yield (), "sums", sum_by(rows, _KEYS, _FIGURES)
    of_named = rows[rows["claim_id"].isin(named)]
    if len(of_named):
        yield (), "named", sum_by(of_named, ["segment", "claim_id"], ["paid", "open"])


def _of_triangles(previous: Previous, now: AccidentYears) -> pd.DataFrame:
    calendar = previous.calendar
    ends = calendar.end_days_from(1, calendar.periods)
    # A yearly origin is a whole accident year, wherever its valuation falls.
    year_then = previous.accident_years.of_periods()
    year_now = year_then + now.name(0) - previous.accident_years.name(0)
    if calendar.period != "year":
        year_now = now.of_days(ends)

    pieces = []
    for segment, triangles in from_table(previous.tables["triangles"], calendar).items():
        run_off = given_run_off(triangles, calendar)
        columns = {
            "segment": segment,
            "rep_period": np.arange(calendar.periods) + 1,
            "year_then": year_then,
            "year_now": year_now,
            "reported": 1.0,
            "long_known": 1.0,
            "open": 1.0,
            "paid": run_off.latest(run_off.paid),
        }
        pieces.append(pd.DataFrame(columns))
    return pd.concat(pieces, ignore_index=True)


def ledger_then(previous: Previous, records: Records) -> LedgerThen:
    """For claims it takes a pass over the earlier run's states."""
    nothing = pd.DataFrame(columns=list(_NAMED))
    now = records.accident_years
    if previous.claim_states is None:
        found = {"sums": _of_triangles(previous, now)}
    else:
        named = {claim for one in previous.config.judgement.claim_reserves for claim in one.claims}
        parse = partial(_sum_states, previous.accident_years, now, named)
        states = records.engine.read(
            previous.claim_states, "claim_states", Wanted([], _choose), parse
        )
        found = records.engine.collect(states)

    sums = found["sums"].astype({"segment": str}).groupby(_KEYS, as_index=False)[_FIGURES].sum()
    of_named = found.get("named", nothing).astype(_NAMED)
    return LedgerThen(sums, of_named.groupby(["segment", "claim_id"]).sum())
