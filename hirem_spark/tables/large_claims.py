"""The table `large_claims`: the claims that were capped, and what each would have added."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.capping import Cap
from hirem_spark.development.run_off import RunOff
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, empty_frame
from hirem_spark.judgement.large_claims import Capping
from hirem_spark.methods.claim_reserves import claims_today
from hirem_spark.methods.credibility import within_reach
from hirem_spark.methods.tail.factors import TailFactors
from hirem_spark.methods.triangle.ratios import chain_ladder_ultimates

NAME = "large_claims"
# What a reader can go through, in each segment.
_MOST_CLAIMS = 20
_COLUMNS = {
    **dict.fromkeys(("segment", "claim_id"), "object"),
    **dict.fromkeys(("accident_year", "open"), "int64"),
    **dict.fromkeys(("paid", "case_reserve", "threshold", "excess", "would_add"), "float64"),
}


def _largest(claims: pd.DataFrame) -> pd.DataFrame:
    claims = claims[claims["excess"] > 0].astype({"claim_id": str})
    return claims.sort_values(["excess", "claim_id"], ascending=[False, True])[:_MOST_CLAIMS]


def _of_bucket(
    caps: Mapping[str, Cap], years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    """Give a bucket's largest claims, and each one's excess at the end of each period."""
    for segment, records in by_segment(frames["records"]):
        if segment not in caps:
            continue
        claims = _largest(claims_today(records, years, caps[segment]))
        history = records[["segment", "claim_id"]].assign(
            column=records["dev"] - 2, excess=caps[segment].excess(records)["excess"].to_numpy()
        )
        history = history[history["claim_id"].isin(claims["claim_id"]) & (history["column"] >= 0)]
        if len(claims):
            yield (), "claims", claims
            yield (), "history", history.astype({"claim_id": str})


def _to_emerge(run_off: RunOff) -> float:
    """Return what the chain ladder, with its fitted curve, adds to a triangle's latest amounts."""
    run_off = within_reach(run_off)
    tail_factor = 1 + TailFactors.fit(run_off, run_off, "paid").shares.sum()
    ultimates = chain_ladder_ultimates(run_off, "paid") * tail_factor
    return float(np.sum(ultimates - run_off.latest(run_off.paid)))


def _would_add(capped: RunOff, claims: pd.DataFrame, history: pd.DataFrame) -> Iterator[float]:
    """Put each claim's excess back into the triangle, which is of incurred if the book has it."""
    amounts = capped.paid if capped.case_reserves is None else capped.incurred
    triangle = RunOff(capped.periods_per_year, amounts, reported=capped.reported)
    without = _to_emerge(triangle)
    for claim in claims.itertuples():
        own = history[history["claim_id"] == claim.claim_id]
        with_claim = amounts.copy()
        with_claim[claim.rep_period - 1, own["column"]] += own["excess"]
        yield _to_emerge(replace(triangle, paid=with_claim)) - without


def large_claims_table(capping: Capping) -> pd.DataFrame:
    """List each segment's largest claims above its threshold."""
    pieces = []
    whole = capping.whole
    engine = whole.engine
    task = partial(_of_bucket, capping.caps, whole.accident_years)
    found = engine.collect(engine.map(whole.parts, task)) if capping.caps else {}
    for segment, claims in by_segment(found["claims"]) if found else ():
        claims = _largest(claims)
        history = found["history"][found["history"]["segment"] == segment]
        capped = capping.capped.book.run_offs_by_report[segment]
        claims = claims.assign(
            accident_year=claims["year"].map(whole.accident_years.name),
            threshold=capping.caps[segment].threshold,
            would_add=list(_would_add(capped, claims, history)),
        )
        pieces.append(claims[list(_COLUMNS)].astype(_COLUMNS))
    return pd.concat(pieces, ignore_index=True) if pieces else empty_frame(_COLUMNS)
