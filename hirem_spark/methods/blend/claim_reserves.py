"""A blend's claim reserves, which add up to its reserve in each segment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.engines.base import Key, Part, Parts
from hirem_spark.frames import constant_text, sum_by
from hirem_spark.methods.blend.segments import Blended, Blender

Frames = dict[str, pd.DataFrame]
_KEY = ["claim_id", "open", "rep_period"]


@dataclass(frozen=True)
class _Share:
    """What a claim gets through one member: a multiple of its reserve there, and an amount."""

    multiple: float
    amount: float = 0.0
    # Whether its later payments are the blend's.
    gives_tail: bool = False


def _shares(blender: Blender, segment: str, blended: Blended) -> dict[str, _Share]:
    """Members that follow claims give their own. What is left is the spreader's to spread."""
    assert blender.spreader is not None
    by_claims = {name: one for name, one in blender.members.items() if one.method.follows_claims}
    own = {
        name: one.projections[segment].quantities["rbns"].total.mean
        for name, one in by_claims.items()
    }
    multiples = {name: blended.weights[name] for name in by_claims}

    # The oldest claims have only a tail, so the donor spreads what the others borrow of it.
    tail = blender.tail(segment)
    if blender.donor and tail and own[blender.donor.method.name] > 0:
        with_own_tail = [name for name, one in by_claims.items() if one.method.projects_tail]
        borrowed = (1 - sum(blended.weights[name] for name in with_own_tail)) * tail.total.mean
        multiples[blender.donor.method.name] += borrowed / own[blender.donor.method.name]

    left = blended.reserve - sum(multiples[name] * own[name] for name in by_claims)
    shares = {name: _Share(multiple) for name, multiple in multiples.items()}
    spreader = blender.spreader.method.name
    if own[spreader] > 0:
        shares[spreader] = _Share(multiples[spreader] + left / own[spreader])
    else:
        claims = np.nansum(blender.request.records.triangles[segment]["open"][:, 0])
        shares[spreader] = _Share(multiples[spreader], left / claims)
    assert blender.tail_giver is not None
    giver = blender.tail_giver.method.name
    return shares | {giver: replace(shares[giver], gives_tail=True)}


def _scaled(member: str, shares: Mapping[str, _Share], key: Key, frames: Frames) -> Iterator[Part]:
    claims = frames["claim_reserves"]
    segment, _ = key
    if len(claims) and claims["model"].iloc[0] == member:
        share = shares[segment]
        estimate = share.multiple * claims["estimate"] + share.amount
        later = (claims["outstanding"] - claims["estimate"]) * share.gives_tail
        yield key, "shares", claims[_KEY].assign(estimate=estimate, outstanding=estimate + later)


def _added(model: str, key: Key, frames: Frames) -> Iterator[Part]:
    segment, _ = key
    claims = sum_by(frames["shares"], _KEY, ["estimate", "outstanding"])
    claims["segment"] = constant_text(segment, len(claims))
    claims["model"] = constant_text(model, len(claims))
    yield key, "claim_reserves", claims


def claim_reserves(blender: Blender, segments: Mapping[str, Blended]) -> Parts:
    """Bucket by bucket, for a blend with a member that follows claims."""
    records = blender.request.records
    engine = records.engine
    shares = {segment: _shares(blender, segment, one) for segment, one in segments.items()}
    scaled = []
    for name, member in blender.members.items():
        if member.method.follows_claims:
            own = {segment: by_member[name] for segment, by_member in shares.items()}
            scaled.append(engine.map(member.claim_reserves, partial(_scaled, name, own)))
    groups = records.buckets * len(segments)
    return engine.group(engine.union(scaled), partial(_added, blender.model), groups)
