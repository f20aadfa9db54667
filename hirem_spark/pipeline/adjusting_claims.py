"""What a judgement does to the claim reserves, bucket by bucket."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, column
from hirem_spark.judgement.large_claims import LargeClaimSums, claims_today
from hirem_spark.results.projection import OUTSTANDING_REPORTED, Projection

Frames = dict[str, pd.DataFrame]


@dataclass(frozen=True)
class Reserve:
    """Within the periods that are followed, and after them."""

    within: float
    later: float

    @classmethod
    def on_reported(cls, projection: Projection) -> "Reserve":
        later = sum(one.expected.sum() for one in projection.later[OUTSTANDING_REPORTED])
        return cls(projection.quantities["rbns"].total.mean, float(later))

    def over(self, other: "Reserve") -> "Reserve":
        return Reserve(
            self.within / other.within if other.within else 1.0,
            self.later / other.later if other.later else 1.0,
        )


_UNCHANGED = Reserve(1.0, 1.0)


@dataclass
class ClaimChange:
    """What happens to one model's claim reserves in one segment."""

    factors: Reserve = _UNCHANGED
    # By reporting period.
    excess_within: np.ndarray | None = None
    excess_later: np.ndarray | None = None
    # By claim.
    set_to: dict[str, Reserve] = field(default_factory=dict)

    def applied(self, claims: pd.DataFrame, large: LargeClaimSums | None) -> pd.DataFrame:
        within = self.factors.within * claims["estimate"].to_numpy()
        later = self.factors.later * (claims["outstanding"] - claims["estimate"]).to_numpy()
        if large and self.excess_within is not None and self.excess_later is not None:
            row = claims["rep_period"].to_numpy(int) - 1
            shares = _shares_of_excess(claims, self.excess_within + self.excess_later, large)
            within += shares * self.excess_within[row]
            later += shares * self.excess_later[row]
        for claim_id, reserve in self.set_to.items():
            rows = (claims["claim_id"] == claim_id).to_numpy()
            within[rows] = reserve.within
            later[rows] = reserve.later
        return claims.assign(estimate=within, outstanding=within + later)


def _shares_of_excess(
    claims: pd.DataFrame, excess: np.ndarray, large: LargeClaimSums
) -> np.ndarray:
    """A period's excess goes first to its case reserves, and then to its open claims by size."""
    row = claims["rep_period"].to_numpy(int) - 1
    held = large.case_excess[row]
    on_case = np.clip(np.divide(held, excess[row], out=0 * held, where=excess[row] > 0), 0, 1)
    of_held = np.divide(claims["case_excess"].to_numpy(), held, out=0 * held, where=held > 0)
    return np.asarray(on_case * of_held + (1 - on_case) * claims["size"] / large.size[row])


def todays_claims(
    thresholds: Mapping[str, float], periods: int, key: Key, frames: Frames
) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        claims = claims_today(records, periods, thresholds.get(segment, np.inf))
        yield (segment, *key), "today", claims


def changed_claims(
    changes: Mapping[str, Mapping[str, ClaimChange]],
    large: Mapping[str, LargeClaimSums],
    key: Key,
    frames: Frames,
) -> Iterator[Part]:
    """A capped claim counts as closed, so each gets its true status back."""
    segment, _ = key
    today = frames["today"]
    for model, claims in frames["claim_reserves"].groupby("model", observed=True):
        rows = pd.Index(today["claim_id"].astype(str)).get_indexer(claims["claim_id"].astype(str))
        known = {name: column(today, name)[rows] for name in ("open", "case_excess", "size")}
        changed = changes[model][segment].applied(claims.assign(**known), large.get(segment))
        yield key, "claim_reserves", changed[list(claims)].reset_index(drop=True)


def named_rows(ids: set[str], _: Key, frames: Frames) -> Iterator[Part]:
    claims = frames["claim_reserves"]
    named = claims[claims["claim_id"].isin(ids)]
    if len(named):
        yield (), "named", named[["segment", "model", "claim_id", "estimate", "outstanding"]]
