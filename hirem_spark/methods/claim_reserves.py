"""Spreading a projection over its claims, so that their reserves add up to it under any judgement.

Each cell of a projection names a driver, such as the case reserve or a method's own reserve. A
claim takes the share of the cell that it has of that driver in the cell's cohort.
"""

import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import COHORT, Origins, cross_table
from hirem_spark.development.capping import Cap
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Engine, Key, Part, Parts
from hirem_spark.flows import Driver, Flows
from hirem_spark.frames import by_segment, concat, constant_text, empty_frame, sum_by, take
from hirem_spark.projection import Projection

Frames = dict[str, pd.DataFrame]

# A closed claim's size counts this much, so that a cohort without open ones can spread its amounts.
_TRACE = 1e-9
# What an open claim counts for at least, where a method's own reserves spread another's.
_LEAST_OPEN = 1e-3
# Periods and years stay below this in size.
_PLACES = 2**16
# A row for each claim: as it stands, as an index restates it, and the drivers of the large claims.
_COLUMNS = {
    "segment": "category",
    "claim_id": "category",
    **dict.fromkeys(COHORT, "int16"),
    "open": "int8",
    **dict.fromkeys(("paid", "case_reserve", "restated_case_reserve"), "float64"),
    **dict.fromkeys(("size", "case_excess"), "float64"),
}


def claim_columns(methods: int) -> dict[str, str]:
    """The columns of the rows by claim, with so many methods' own reserves."""
    return _COLUMNS | {f"own_{place}": "float64" for place in range(methods)}


def claims_today(
    records: pd.DataFrame, years: AccidentYears, cap: Cap | None = None
) -> pd.DataFrame:
    """Each claim's cohort, status and amounts today, with any excess over a cap."""
    origins = Origins.of(records, years)
    rows = np.flatnonzero(records["calendar_period"] > years.calendar.periods)
    states = take(
        records.filter(
            ["segment", "claim_id", "rep_period", "open", "paid_to_date", "case_reserve"]
        ),
        rows,
    )
    claims = states[["segment", "claim_id", "rep_period", "open"]].assign(
        accident_period=origins.period[rows],
        year=origins.years_back[rows],
        paid=states.get("paid_to_date", 0.0),
        case_reserve=np.nan_to_num(states.get("case_reserve", 0.0)),
    )
    if cap is None:
        return claims.assign(excess=0.0, case_excess=0.0)
    return claims.assign(
        **{name: values.to_numpy()[rows] for name, values in cap.excess(records).items()}
    )


def _drivers(claims: pd.DataFrame) -> np.ndarray:
    """[claim, driver], in the order of `Driver`."""
    columns = [np.zeros(len(claims)), np.ones(len(claims))]
    columns += [claims[name] for name in ("open", "restated_case_reserve", "size", "case_excess")]
    columns.append(claims["restated_case_reserve"] - claims["case_excess"])
    for name in claims.columns[claims.columns.str.startswith("own_")]:
        columns += [
            claims[name],
            np.maximum(claims[name], _LEAST_OPEN * claims["open"] + _TRACE),
        ]
    return np.column_stack(columns).astype(float)


def _today(
    form: str, years: AccidentYears, caps: Mapping[str, Cap], key: Key, frames: Frames
) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        yield (segment, *key), form, claims_today(records, years, caps.get(segment))


def _renamed(name: str, key: Key, frames: Frames) -> Iterator[Part]:
    (claims,) = frames.values()
    yield key, name, claims


def _joined(methods: int, key: Key, frames: Frames) -> Iterator[Part]:
    """The task of a segment's bucket: its rows by claim, and their drivers' sums by cohort."""
    claims = frames["given"]
    ids = claims["claim_id"].cat

    def aligned(name: str) -> pd.DataFrame:
        rows = frames[name]
        position = np.argsort(
            rows["claim_id"].cat.set_categories(ids.categories).cat.codes.to_numpy()
        )
        return rows.take(position[ids.codes]).reset_index(drop=True)

    whole = aligned("whole") if "whole" in frames else claims
    incurred = np.maximum(whole["paid"] + whole["case_reserve"], 0)
    claims = claims.assign(
        restated_case_reserve=whole["case_reserve"],
        size=whole["open"] * (incurred + 1) + _TRACE,
        case_excess=whole["case_excess"],
        **{f"own_{place}": aligned(f"own_{place}")["estimate"] for place in range(methods)},
    )
    types = claim_columns(methods)
    claims = claims[list(types)].astype(types)
    yield key, "claims", claims

    drivers = pd.DataFrame(_drivers(claims)).add_prefix("driver_")
    yield (
        (),
        "sums",
        sum_by(claims[["segment", *COHORT]].join(drivers), ["segment", *COHORT], list(drivers)),
    )


def _named(ids: Collection[str], _: Key, frames: Frames) -> Iterator[Part]:
    (claims,) = frames.values()
    rows = np.flatnonzero(claims["claim_id"].isin(ids))
    if len(rows):
        yield (), "named", take(claims, rows)


@dataclass
class ClaimRows:
    """A row for each claim, which stays with the engine and is fetched only when it is needed."""

    engine: Engine
    fetch: Callable[[], Parts]
    # How many methods' own reserves they have, and a digest that tells them from another run's.
    methods: int = 0
    name: str = ""
    _named: dict[frozenset[str], pd.DataFrame] = field(default_factory=dict)

    @classmethod
    def of_records(cls, records: Records) -> "ClaimRows":
        """The claims as they stand, before any method has seen them."""
        task = partial(_today, "claims", records.accident_years, {})
        return cls(records.engine, partial(records.engine.map, records.parts, task))

    @cached_property
    def parts(self) -> Parts:
        return self.fetch()

    def named(self, ids: Collection[str]) -> pd.DataFrame:
        """The rows of some claims."""
        key = frozenset(ids)
        if key not in self._named:
            found = (
                self.engine.collect(self.engine.map(self.parts, partial(_named, key)))
                if key
                else {}
            )
            self._named[key] = found.get("named", empty_frame(_COLUMNS))
        return self._named[key]


def claim_rows(
    given: Records, whole: Records, caps: Mapping[str, Cap], own: Sequence[Parts]
) -> tuple[ClaimRows, pd.DataFrame]:
    """Bring each claim's figures together, and add up their drivers by cohort.

    The claims are as `given`, and as restated but still `whole`. `own` has each method's reserves
    for them.
    """
    engine = given.engine
    forms = {"given": given}
    if whole.parts is not given.parts:
        forms["whole"] = whole
    parts = [
        engine.map(book.parts, partial(_today, form, given.accident_years, caps))
        for form, book in forms.items()
    ]
    parts += [
        engine.map(reserves, partial(_renamed, f"own_{place}"))
        for place, reserves in enumerate(own)
    ]
    task = partial(_joined, len(own))
    joined = engine.keep(engine.group(engine.union(parts), task, given.buckets))
    sums = engine.collect(engine.select(joined, "sums"))["sums"]
    keys = ["segment", *COHORT]
    sums = sum_by(sums, keys, list(sums.columns.drop(keys)))
    digest = zlib.crc32(sums.to_csv(float_format="%.9g").encode())
    fetch = partial(engine.select, joined, "claims")
    return ClaimRows(engine, fetch, len(own), f"claims-{digest:08x}"), sums


def _codes(*parts: np.ndarray) -> np.ndarray:
    """One number for each combination of some periods and years."""
    codes = np.zeros(len(parts[0]), np.int64)
    for part in parts:
        codes = codes * _PLACES + np.asarray(part, np.int64)
    return codes


class ClaimReserve(NamedTuple):
    """Through `max_development`, and in all."""

    estimate: float
    outstanding: float


@dataclass(frozen=True)
class Spread:
    """One model's reserves per unit of each driver [cohort, driver], in one segment."""

    cohorts: pd.Index
    estimate: np.ndarray
    outstanding: np.ndarray
    # The claims whose reserves are set, by id.
    set_to: Mapping[str, ClaimReserve]

    def of(self, claims: pd.DataFrame) -> pd.DataFrame:
        """The claims, with their `estimate` and `outstanding`."""
        cohort = self.cohorts.get_indexer(_codes(*(claims[name] for name in COHORT)))
        drivers = _drivers(claims)
        reserves = {
            name: np.einsum("cd,cd->c", drivers, getattr(self, name)[cohort])
            for name in ClaimReserve._fields
        }
        for claim_id, reserve in self.set_to.items():
            for name, amount in reserve._asdict().items():
                reserves[name][(claims["claim_id"] == claim_id).to_numpy()] = amount
        return claims[["segment", "claim_id", "open", "rep_period"]].assign(**reserves)


class Spreader:
    """For one segment, whose drivers add up to `sums` in each cohort."""

    def __init__(self, sums: pd.DataFrame) -> None:
        self.sums = sums
        self.drivers = sums.filter(like="driver_").to_numpy()
        # A cell belongs to the cohorts of its year and its reporting or accident period.
        self.groups, group = np.unique(self._groups_of(sums), return_inverse=True)
        self.group_of_cohort = group.reshape(2, -1)
        self.totals = np.zeros((len(self.groups) + 1, self.drivers.shape[1]))
        for groups in self.group_of_cohort:
            np.add.at(self.totals, groups, self.drivers)

    @staticmethod
    def _groups_of(claims: pd.DataFrame) -> np.ndarray:
        """[by report or by accident, row]"""
        origins = (claims["rep_period"], claims["accident_period"])
        return np.array(
            [
                _codes(np.full(len(claims), kind), origin, claims["year"])
                for kind, origin in enumerate(origins)
            ]
        )

    def _located(self, flows: Flows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The reported claims' cells, with each one's group and the total of its driver there."""
        cells = flows.cells[flows.cells["is_reported"] & (flows.cells["driver"] != Driver.NONE)]
        group = pd.Index(self.groups).get_indexer(
            _codes(cells["by_accident"], cells["origin"], cells["year"])
        )
        return cells, group, self.totals[group, cells["driver"]]

    def _per_unit(self, flows: Flows) -> np.ndarray:
        cells, group, totals = self._located(flows)
        has_claims = totals != 0
        per_unit = cells["expected"][has_claims] / totals[has_claims]
        by_group = cross_table(
            group[has_claims], cells["driver"][has_claims], per_unit, self.totals.shape
        )
        by_cohort = by_group[self.group_of_cohort].sum(axis=0)
        # What a cohort has no claims for goes to all of the segment's open ones.
        by_cohort[:, Driver.SIZE] += (
            cells["expected"][~has_claims].sum() / self.drivers[:, Driver.SIZE].sum()
        )
        return np.asarray(by_cohort)

    def spread(
        self, projection: Projection, max_development: int, set_to: Mapping[str, ClaimReserve]
    ) -> Spread:
        return Spread(
            cohorts=pd.Index(_codes(*(self.sums[name] for name in COHORT))),
            estimate=self._per_unit(projection.followed("rbns", max_development)),
            outstanding=self._per_unit(projection.payments),
            set_to=set_to,
        )

    def cells_of(self, claim: pd.DataFrame, flows: Flows) -> np.ndarray:
        """The part of the cells that is the one claim's."""
        cells, group, totals = self._located(flows)
        (drivers,) = _drivers(claim)
        is_own = np.isin(self.groups[group], self._groups_of(claim)) & (totals != 0)
        of_size = drivers[Driver.SIZE] / self.drivers[:, Driver.SIZE].sum()
        shares = np.where(totals == 0, of_size, 0.0)
        shares[is_own] = drivers[cells["driver"][is_own]] / totals[is_own]
        cells["expected"] *= shares
        return np.asarray(cells[cells["expected"] != 0])


def reserves_of(spreads: Mapping[str, Mapping[str, Spread]], claims: pd.DataFrame) -> pd.DataFrame:
    """Some claims' reserves under every model. `spreads` is by segment, and then by model."""
    pieces = []
    for segment, own in by_segment(claims):
        for model, spread in spreads[segment].items():
            pieces.append(spread.of(own).assign(model=constant_text(model, len(own))))
    return concat(pieces)
