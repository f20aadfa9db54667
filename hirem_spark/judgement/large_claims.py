"""A book whose claims stop at a threshold, and what they have cost beyond it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, column, concat, constant_text, sum_by, take
from hirem_spark.valuation.net_book import net_premium, net_records
from hirem_spark.valuation.treaty import Layer

# A closed claim's size counts this much, so that an origin without open ones can spread its excess.
_TRACE = 1e-9
_SUMS = ["claims", "excess", "squares", "case_excess", "size"]


def _capped_records(thresholds: Mapping[str, float], records: pd.DataFrame) -> pd.DataFrame:
    pieces = []
    for segment, own in by_segment(records):
        own = own.reset_index(drop=True)
        pieces.append(
            net_records(own, Layer(thresholds[segment])) if segment in thresholds else own
        )
    places = np.argsort(column(records, "segment").codes, kind="stable")
    return take(concat(pieces), np.argsort(places))


def capped(records: Records, thresholds: Mapping[str, float]) -> Records:
    """`thresholds` has the segments that have one."""
    if not thresholds:
        return records
    book = rebuilt(records, partial(_capped_records, thresholds))
    return replace(book, premium=net_premium(records, book))


def claims_today(records: pd.DataFrame, periods: int, threshold: float) -> pd.DataFrame:
    """Each claim's status, and the figures by which the excess is spread over claims."""
    states = records.filter(["claim_id", "rep_period", "open", "paid_to_date", "case_reserve"])
    states = take(states, np.flatnonzero(records["calendar_period"] > periods))
    paid = states["paid_to_date"].to_numpy()
    incurred = paid + np.nan_to_num(states.get("case_reserve", 0.0))
    excess = np.maximum(incurred - threshold, 0)
    return states[["claim_id", "rep_period", "open"]].assign(
        excess=excess,
        case_excess=excess - np.maximum(paid - threshold, 0),
        size=states["open"].to_numpy() * (np.maximum(incurred, 0) + 1) + _TRACE,
    )


@dataclass(frozen=True)
class LargeClaimSums:
    """One segment's claims above its threshold, on what is incurred or else paid."""

    claims: float
    excess: float
    squares: float
    # By reporting period, the sums of the columns of `claims_today`.
    case_excess: np.ndarray
    size: np.ndarray


def _sum_bucket(
    thresholds: Mapping[str, float], periods: int, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        if segment in thresholds:
            claims = claims_today(records, periods, thresholds[segment])
            claims = claims.assign(claims=claims["excess"] > 0, squares=claims["excess"] ** 2)
            sums = sum_by(claims, ["rep_period"], _SUMS)
            yield (), "sums", sums.assign(segment=constant_text(segment, len(sums)))


def large_claim_sums(
    records: Records, thresholds: Mapping[str, float]
) -> dict[str, LargeClaimSums]:
    """From the book before it is capped."""
    if not thresholds:
        return {}
    periods = records.calendar.periods
    engine = records.engine
    found = engine.collect(engine.map(records.parts, partial(_sum_bucket, thresholds, periods)))
    sums = {}
    for segment, rows in by_segment(found["sums"]):
        row = rows["rep_period"].to_numpy(int) - 1
        sums[segment] = LargeClaimSums(
            claims=float(rows["claims"].sum()),
            excess=float(rows["excess"].sum()),
            squares=float(rows["squares"].sum()),
            case_excess=np.bincount(row, rows["case_excess"], periods),
            size=np.bincount(row, rows["size"], periods),
        )
    return sums
