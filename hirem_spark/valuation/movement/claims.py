"""Each claim's movement between two runs, worked out bucket by bucket."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.config.source import Source
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.building.buckets import split
from hirem_spark.development.clock import occurrence_days, report_days
from hirem_spark.development.dated_amounts import MONEY_DECIMALS
from hirem_spark.engines.base import Engine, Key, Part, Parts, Table
from hirem_spark.frames import column
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk
from hirem_spark.valuation.movement.previous import columns_among, frame_of
from hirem_spark.valuation.movement.same_book import BookChange

# How many claims the table `movers` lists for each model: about a page.
_MOVERS = 50
_STATE_COLUMNS = ("claim_id", "segment", "open", "paid_to_date")
_RESERVE_KEYS = ("claim_id", "segment", "model")
_TEXT_COLUMNS = ("claim_id", "segment")
# How many claims are named for each large difference between actual and expected.
_BEHIND_A_DIFFERENCE = 3
_DIFFERENCE = ["segment", "accident_year", "measure"]
_CHANGES = {"segment": str, "accident_year": int, "measure": str, "claim_id": str}
_CHANGES |= {"actual": float, "expected": float}
_OF_CHANGES = (
    *_STATE_COLUMNS,
    *("case_reserve", "rep_period", "calendar_period", "claim_age", "rep_delay"),
)

Frames = dict[str, pd.DataFrame]


class ClaimTables(NamedTuple):
    """The tables with a row per claim that a comparison reads, as DataFrames or as paths."""

    states_then: Source | Table
    states_now: Source | Table
    reserves_then: Source | Table
    # Today's claims under the earlier run's models and judgement.
    reserves_carried: Source | Table
    reserves_now: Source | Table


class ClaimMovements(NamedTuple):
    """What the claims' movements come to."""

    # By segment and model, on the claims known then: `paid`, `experience`, `settled` and `missing`.
    sums: pd.DataFrame
    movers: pd.DataFrame


def _deal(table: str, buckets: int, chunk: Chunk) -> Iterator[Part]:
    frame = frame_of(chunk)
    if frame.empty:
        return
    for key, rows in split(frame, column(frame, "claim_id"), buckets):
        yield key, table, rows


def _dealt(
    name: str, table: Source | Table, columns: Sequence[str], engine: Engine, buckets: int
) -> Parts:
    """Read those of the columns that a table has, and deal its rows out by claim."""
    wanted = Wanted([], partial(columns_among, columns))
    return engine.read(table, name, wanted, partial(_deal, name, buckets))


class _Bucket:
    """One bucket's rows of each table, by claim.

    A whole claim is followed into another segment. One that is divided is known by its parts.
    """

    def __init__(self, frames: Mapping[str, pd.DataFrame]) -> None:
        self.frames = frames
        self.divided: set[str] = set()
        for table in frames.keys() & {"states_then", "states_now"}:
            ids = frames[table]["claim_id"]
            self.divided.update(ids[ids.duplicated()])
        then = self._by_claim(self._rows("states_then", _STATE_COLUMNS))
        now = self._by_claim(self._rows("states_now", _STATE_COLUMNS))
        self.claims = then.add_suffix("_then").join(now, how="outer")

    def _rows(self, table: str, columns: Sequence[str]) -> pd.DataFrame:
        return self.frames.get(table, pd.DataFrame(columns=columns))

    def _by_claim(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.astype({name: object if name in _TEXT_COLUMNS else float for name in rows})
        part = rows["segment"].where(rows["claim_id"].isin(self.divided), "")
        return rows.assign(part=part).set_index(["claim_id", "part"])

    def reserves(self, table: str, model: str, figure: str) -> pd.Series:
        """Each claim's reserve, or 0 where the table lacks it."""
        rows = self._rows(table, [*_RESERVE_KEYS, figure])
        own = rows[rows["model"] == model].drop(columns="model")
        return self._by_claim(own)[figure].reindex(self.claims.index).fillna(0)


def _compare(models: Sequence[str], figure: str, _: Key, frames: Frames) -> Iterator[Part]:
    bucket = _Bucket(frames)
    claims = bucket.claims
    was_known = claims["open_then"].notna()
    segment = claims["segment"].fillna(claims["segment_then"]).rename("segment")
    paid = (claims["paid_to_date"] - claims["paid_to_date_then"].fillna(0)).fillna(0)
    for model in models:
        opening, carried, closing = (
            bucket.reserves(f"reserves_{when}", model, figure)
            for when in ("then", "carried", "now")
        )
        figures = {
            "paid": paid.where(was_known, 0),
            "experience": (carried + paid - opening).where(was_known, 0),
            "settled": (claims["open_then"] - claims["open"]).fillna(0),
            "missing": claims["open"].isna(),
        }
        sums = pd.DataFrame(figures, dtype=float).groupby(segment).sum()
        yield (), "sums", sums.reset_index().assign(model=model)

        moves = pd.DataFrame({"segment": segment, "model": model})
        moves = moves.assign(opening=opening, paid=paid, closing=closing)
        moves["movement"] = closing + paid - opening
        largest = moves["movement"].abs().nlargest(_MOVERS).index
        yield (), "movers", moves.loc[largest].reset_index()


def _largest(movers: pd.DataFrame) -> pd.DataFrame:
    movers = movers.assign(size=movers["movement"].abs())
    movers = movers.sort_values(["size", "claim_id"], ascending=[False, True])
    columns = ["segment", "model", "claim_id", "opening", "paid", "closing", "movement"]
    return movers.groupby("model").head(_MOVERS)[columns].reset_index(drop=True)


def claim_movements(
    tables: ClaimTables, models: Sequence[str], figure: str, engine: Engine, buckets: int
) -> ClaimMovements:
    """Bring each claim's rows together, and compare the column `figure` of its reserves."""
    dealt = []
    for name, table in tables._asdict().items():
        columns = _STATE_COLUMNS if name.startswith("states") else (*_RESERVE_KEYS, figure)
        dealt.append(_dealt(name, table, columns, engine, buckets))
    found = engine.collect(
        engine.group(engine.union(dealt), partial(_compare, models, figure), buckets)
    )
    sums = found["sums"].astype({"segment": str, "model": str})
    return ClaimMovements(
        sums.groupby(["segment", "model"], as_index=False).sum(), _largest(found["movers"])
    )


def _largest_of_each(rows: pd.DataFrame) -> pd.DataFrame:
    rows = rows.assign(size=(rows["actual"] - rows["expected"]).abs())
    rows = rows.sort_values(["size", "claim_id"], ascending=[False, True])
    return rows.groupby(_DIFFERENCE).head(_BEHIND_A_DIFFERENCE)[list(_CHANGES)]


def _changes(
    wanted: pd.DataFrame, years: AccidentYears, then: int, by_accident: bool, _: Key, frames: Frames
) -> Iterator[Part]:
    """The task of a bucket: its claims that have added most to the `wanted` differences."""
    if "states_now" not in frames:
        return
    states = frames["states_now"].astype({"calendar_period": int, "rep_period": int})
    occurred = occurrence_days(states, years.calendar)
    began = occurred if by_accident else report_days(states, years.calendar)
    states = states.assign(accident_year=years.name(0) - years.of_days(occurred))[began <= then]
    claims = _Bucket({**frames, "states_now": states}).claims.dropna(subset="accident_year")
    names = ["paid_to_date_then", "paid_to_date", "case_reserve_then", "case_reserve", "open_then"]
    paid_then, paid, held_then, held, was_open = (
        claims.reindex(columns=names).fillna(0).to_numpy().T
    )
    keys = claims[["segment", "accident_year"]].astype({"accident_year": int}).reset_index()
    keys = keys.assign(case_reserve=held_then, open=was_open)
    actual = {"paid": paid - paid_then, "incurred": paid + held - paid_then - held_then}
    rows = pd.concat([keys.assign(measure=name, actual=actual[name]) for name in actual])
    rows = pd.concat([rows, rows[rows["segment"] != "all"].assign(segment="all")]).merge(wanted)
    rows["expected"] = (
        rows["case_reserve"] * rows["per_case_reserve"] + rows["open"] * rows["per_open"]
    )
    rows = rows.round(dict.fromkeys(("actual", "expected"), MONEY_DECIMALS))
    rows = rows[np.sign(rows["actual"] - rows["expected"]) == rows["direction"]]
    if len(rows):
        yield (), "changes", _largest_of_each(rows)


def largest_changes(
    change: BookChange, wanted: pd.DataFrame, by_accident: bool, buckets: int
) -> pd.DataFrame:
    """Find the claims that are furthest from what was expected, for each `wanted` difference.

    They had occurred by the earlier run or, unless it reserved `by_accident`, had been reported.
    """
    found = {}
    if len(wanted):
        engine = change.engine
        previous = change.previous
        states = {"states_then": previous.claim_states, "states_now": change.claim_states}
        dealt = [
            _dealt(name, table, _OF_CHANGES, engine, buckets) for name, table in states.items()
        ]
        task = partial(
            _changes, wanted, change.years, previous.calendar.evaluation_day, by_accident
        )
        found = engine.collect(engine.group(engine.union(dealt), task, buckets))
    rows = found.get("changes", pd.DataFrame(columns=list(_CHANGES))).astype(_CHANGES)
    rows = _largest_of_each(rows).sort_values(_DIFFERENCE, kind="stable")
    return rows.reset_index(drop=True)
