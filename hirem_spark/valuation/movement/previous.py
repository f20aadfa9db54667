"""What an earlier run left, and the claims of either run as they stood at its date."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.capping import layer_of
from hirem_spark.development.clock import MONTHS_PER_YEAR, occurrence_days, report_days
from hirem_spark.development.given_triangles import given_run_off
from hirem_spark.development.triangles import Triangles
from hirem_spark.engines.base import Engine, Part, Table
from hirem_spark.frames import sum_by
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.methods.interface import StoredMethod

# The small tables that are read, as far as the run has them.
TABLES_READ = (
    *("tail_basis", "notes", "valuation", "booking", "outlook", "development_factors"),
    *("reserve", "reserve_by_period", "reserve_by_accident_year", "ultimates"),
    *("cash_flows", "outstanding_cash_flows", "triangles"),
)
_STATE_COLUMNS = (
    *("segment", "claim_id", "rep_period", "calendar_period", "claim_age", "rep_delay"),
    *("late_entry_days", "open", "paid_to_date", "case_reserve"),
)
_KEYS = ["segment", "rep_period", "accident_period", "year", "occurred_since", "reported_since"]
_FIGURES = ["claims", "long_known", "open", "open_cost", "case_reserve", "paid"]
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
    # For a run that did not go to ultimate: the quantity that stands as each model's outstanding.
    cut_at: Mapping[str, str] = field(default_factory=dict)
    # For a run in a folder, whose tables by claim are read only when they are needed.
    read_again: Callable[[], "Previous"] | None = None

    @property
    def accident_years(self) -> AccidentYears:
        return AccidentYears(self.calendar, self.config.accident_year_end)

    @property
    def models(self) -> list[str]:
        return list(self.tables["reserve"]["model"].unique())

    @property
    def max_development(self) -> int:
        return self.config.max_development or self.calendar.periods


@dataclass(frozen=True)
class Ledger:
    """One run's claims or origins. Their accident years are counted back from today's latest."""

    # By cohort, and by whether they have `occurred_since` or been `reported_since` the earlier run:
    # the `claims`, those `long_known` by then, those `open`, their `case_reserve` and their `paid`.
    # `open_cost` counts each open claim by what those of its age cost.
    sums: pd.DataFrame
    # By `segment, claim_id`: what some named claims have been `paid`, and whether they are `open`.
    named: pd.DataFrame

    def total(self, figure: str, segments: Collection[str]) -> float:
        return float(self.sums.loc[self.sums["segment"].isin(segments), figure].sum())

    def of_segment(self, segment: str) -> pd.DataFrame:
        return self.sums[self.sums["segment"] == segment]

    def paid_by_year(self, segment: str, years: int) -> np.ndarray:
        rows = self.of_segment(segment)
        return np.bincount(rows["year"].clip(upper=years - 1), rows["paid"], years).astype(float)


def columns_among(names: Collection[str], header: Sequence[str], _: str) -> dict[str, int]:
    """The places of those of the columns that a stored table has."""
    return {name: place for place, name in enumerate(header) if name in names}


def frame_of(chunk: Chunk) -> pd.DataFrame:
    """Some rows of a stored table."""
    columns = {}
    for name in chunk.table.column_names:
        raw = chunk.column(name)
        columns[name] = raw.values.to_numpy(zero_copy_only=False) if raw.is_numeric else raw.text()
    return pd.DataFrame(columns)


def _net_paid(rows: pd.DataFrame, years: AccidentYears, treaty: Reinsurance) -> np.ndarray:
    paid = rows["paid"].to_numpy(float, copy=True)
    for year, own in rows.groupby("year").indices.items():
        terms = treaty.terms_in(years.name(int(year)))
        layer = layer_of(terms)
        paid[own] = (layer.kept(paid[own]) if layer else paid[own]) * (1 - terms.quota_share)
    return paid


def _sum_states(
    calendar: Calendar,
    years: AccidentYears,
    then: int,
    named: Collection[str],
    costs: Sequence[float],
    treaty: Reinsurance | None,
    chunk: Chunk,
) -> Iterator[Part]:
    """`calendar` is that of the states, and `then` the day of the earlier run."""
    states = frame_of(chunk)
    if states.empty:
        return
    states = states.astype({"calendar_period": int, "rep_period": int})
    occurred = occurrence_days(states, calendar)
    reported = report_days(states, calendar)
    appeared = reported + np.asarray(states.get("late_entry_days", 0))
    month = (states["claim_age"].to_numpy() * MONTHS_PER_YEAR).astype(int)
    rows = states.assign(
        open_cost=states["open"] * np.append(costs, 1)[np.minimum(month, len(costs))],
        accident_period=np.searchsorted(calendar.end_days(calendar.periods), occurred),
        year=years.of_days(occurred),
        occurred_since=(occurred > then).astype(np.int8),
        reported_since=(reported > then).astype(np.int8),
        claims=1.0,
        long_known=(reported <= then - DAYS_TO_BOOK) & (appeared <= then),
        case_reserve=np.nan_to_num(states.get("case_reserve", 0.0)),
        paid=states["paid_to_date"],
    )
    if treaty:
        rows["paid"] = _net_paid(rows, years, treaty)
    yield (), "sums", sum_by(rows, _KEYS, _FIGURES)
    of_named = rows[rows["claim_id"].isin(named)]
    if len(of_named):
        yield (), "named", sum_by(of_named, ["segment", "claim_id"], ["paid", "open"])


def _ledger(sums: pd.DataFrame, named: pd.DataFrame | None = None) -> Ledger:
    named = pd.DataFrame(columns=list(_NAMED)) if named is None else named
    sums = sums.astype({"segment": str}).groupby(_KEYS, as_index=False)[_FIGURES].sum()
    return Ledger(sums, named.astype(_NAMED).groupby(["segment", "claim_id"]).sum())


def ledger_of_claims(
    states: Source | Table,
    calendar: Calendar,
    years: AccidentYears,
    previous: Previous,
    engine: Engine,
    costs: Sequence[float],
    treaty: Reinsurance | None,
) -> Ledger:
    """Add up a run's table `claim_states`. `years` are today's, and `costs` those by age."""
    named = {claim for entry in previous.config.judgement.claim_reserves for claim in entry.claims}
    then = previous.calendar.evaluation_day
    parse = partial(_sum_states, calendar, years, then, named, costs, treaty)
    wanted = Wanted([], partial(columns_among, _STATE_COLUMNS))
    found = engine.collect(engine.read(states, "claim_states", wanted, parse))
    return _ledger(found["sums"], found.get("named"))


def ledger_of_triangles(
    triangles: Triangles,
    own: AccidentYears,
    years: AccidentYears,
    then: Calendar,
    treaty: Reinsurance | None,
) -> Ledger:
    """List the origins of a run, whose `own` accident years may not be today's `years`."""
    calendar = own.calendar
    ends = calendar.end_days(calendar.periods)
    year = years.of_days(ends[1:])
    if calendar.period == "year":
        # A yearly origin is a whole accident year, wherever its valuation falls.
        year = own.of_periods() + years.name(0) - own.name(0)
    origin = np.arange(calendar.periods) + 1
    is_later = (ends[:-1] >= then.evaluation_day).astype(np.int8)
    keys = {"rep_period": origin, "accident_period": origin, "year": year}
    keys |= {"occurred_since": is_later, "reported_since": is_later}
    pieces = []
    for segment, arrays in triangles.items():
        run_off = given_run_off(arrays, calendar)
        figures = dict.fromkeys(_FIGURES, 1.0) | {"paid": run_off.latest(run_off.paid)}
        if run_off.case_reserves is not None:
            figures["case_reserve"] = run_off.latest(run_off.case_reserves)
        pieces.append(pd.DataFrame({"segment": segment, **keys, **figures}))
    rows = pd.concat(pieces, ignore_index=True)
    return _ledger(rows.assign(paid=_net_paid(rows, years, treaty)) if treaty else rows)
