"""Each claim's movement between two runs, worked out bucket by bucket."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from hirem_spark.config.source import Source
from hirem_spark.development.building.buckets import split
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part, Table
from hirem_spark.frames import column
from hirem_spark.inputs.files.headers import Wanted
from hirem_spark.inputs.values.raw import Chunk

# How many claims the table `movers` lists for each model: about a page.
_MOVERS = 50
_STATE_COLUMNS = ("claim_id", "segment", "open", "paid_to_date")
_RESERVE_COLUMNS = ("claim_id", "segment", "model", "estimate")
_TEXT_COLUMNS = ("claim_id", "segment")

Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class ClaimTables:
    """The tables with a row per claim that a comparison reads, as DataFrames or as paths."""

    states_then: Source | Table
    states_now: Source | Table
    reserves_then: Source | Table
    # Today's claims under the earlier run's models.
    reserves_carried: Source | Table
    reserves_now: Source | Table


@dataclass(frozen=True)
class ClaimMovements:
    """What the claims' movements come to."""

    # By segment and model: `paid_known`, `paid_new`, `experience`, `settled` and `missing`.
    sums: pd.DataFrame
    movers: pd.DataFrame


def _positions(names: Sequence[str], header: Sequence[str], _: str) -> dict[str, int]:
    return {name: list(header).index(name) for name in names}


def frame_of(chunk: Chunk) -> pd.DataFrame:
    """Some rows of a stored table."""
    columns = {}
    for name in chunk.table.column_names:
        raw = chunk.column(name)
        columns[name] = raw.values.to_numpy(zero_copy_only=False) if raw.is_numeric else raw.text()
    return pd.DataFrame(columns)


def _deal(table: str, buckets: int, chunk: Chunk) -> Iterator[Part]:
    frame = frame_of(chunk)
    if frame.empty:
        return
    for key, rows in split(frame, column(frame, "claim_id"), buckets):
        yield key, table, rows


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

    def reserves(self, table: str, model: str) -> pd.Series:
        """Each claim's reserve, or 0 where the table lacks it."""
        rows = self._rows(table, _RESERVE_COLUMNS)
        own = rows[rows["model"] == model].drop(columns="model")
        return self._by_claim(own)["estimate"].reindex(self.claims.index).fillna(0)


def _compare(models: Sequence[str], _: Key, frames: Frames) -> Iterator[Part]:
    bucket = _Bucket(frames)
    claims = bucket.claims
    was_known = claims["open_then"].notna()
    segment = claims["segment"].fillna(claims["segment_then"]).rename("segment")
    paid = (claims["paid_to_date"] - claims["paid_to_date_then"].fillna(0)).fillna(0)
    for model in models:
        opening = bucket.reserves("reserves_then", model)
        carried = bucket.reserves("reserves_carried", model)
        closing = bucket.reserves("reserves_now", model)
        figures = {
            "paid_known": paid * was_known,
            "paid_new": paid * ~was_known,
            "experience": (carried + paid - opening) * was_known,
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


def _with_whole_book(sums: pd.DataFrame) -> pd.DataFrame:
    segments = sums[sums["segment"] != "all"]
    both = pd.concat([sums.assign(segment="all"), segments])
    return both.groupby(["segment", "model"], sort=False).sum()


def _largest(movers: pd.DataFrame) -> pd.DataFrame:
    movers = movers.assign(size=movers["movement"].abs())
    movers = movers.sort_values(["size", "claim_id"], ascending=[False, True])
    columns = ["segment", "model", "claim_id", "opening", "paid", "closing", "movement"]
    return movers.groupby("model").head(_MOVERS)[columns].reset_index(drop=True)


def claim_movements(records: Records, tables: ClaimTables, models: Sequence[str]) -> ClaimMovements:
    """Bring each claim's rows of the tables together, and compare them under each model."""
    engine = records.engine
    dealt = []
    for name, table in vars(tables).items():
        columns = _STATE_COLUMNS if name.startswith("states") else _RESERVE_COLUMNS
        wanted = Wanted(columns, partial(_positions, columns))
        dealt.append(engine.read(table, name, wanted, partial(_deal, name, records.buckets)))
    compared = engine.group(engine.union(dealt), partial(_compare, models), records.buckets)
    found = engine.collect(compared)
    return ClaimMovements(_with_whole_book(found["sums"]), _largest(found["movers"]))
