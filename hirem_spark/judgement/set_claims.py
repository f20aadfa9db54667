"""The claims whose reserves are set."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import ClaimReserve as Entry
from hirem_spark.development.capping import ExcessOfLoss
from hirem_spark.flows import Driver, Flows, cells_of, no_flows
from hirem_spark.frames import in_proportion
from hirem_spark.methods.claim_reserves import ClaimReserve, ClaimRows, Spreader
from hirem_spark.projection import Projection


@dataclass(frozen=True)
class SetClaim:
    """A claim, or its part in one segment, with all that it is still to be paid."""

    # The entry's position under `claim_reserves`.
    entry: int
    segment: str
    claim_id: str
    years_back: int
    paid: float
    amount: float
    is_open: bool

    def net_of(self, layer: ExcessOfLoss) -> "SetClaim":
        before, after = layer.kept(np.array([self.paid, self.paid + self.amount])).tolist()
        return replace(self, paid=before, amount=after - before)


def named_ids(entries: Sequence[Entry]) -> set[str]:
    return {claim for entry in entries for claim in entry.claims}


def set_claims(rows: ClaimRows | None, entries: Sequence[Entry]) -> list[SetClaim]:
    """Those of the named claims that the book has."""
    claims = []
    for state in rows.named(named_ids(entries)).itertuples() if rows else ():
        for number, entry in enumerate(entries):
            if state.claim_id in entry.claims and entry.is_for(state.segment):
                claim = SetClaim(
                    entry=number,
                    segment=state.segment,
                    claim_id=state.claim_id,
                    years_back=state.year,
                    paid=state.paid,
                    amount=state.case_reserve if isinstance(entry.amount, str) else entry.amount,
                    is_open=bool(state.open),
                )
                claims.append(claim)
    return sorted(claims, key=lambda claim: (claim.entry, claim.segment, claim.claim_id))


def change_of(
    claim: SetClaim, row: pd.DataFrame, projection: Projection, spreader: Spreader, now: int
) -> tuple[Flows, Flows]:
    """The claim's payments as the model has them, and as they are set.

    The amount is timed as the model times the claim. If that pays it nothing, it is due next.
    """
    before = Flows(spreader.cells_of(row, projection.payments))
    timing = before.cells
    if not len(timing):
        timing = cells_of(np.ones(1), row["rep_period"].item(), 1, now)
    after = Flows(timing).with_columns(
        expected=claim.amount * in_proportion(timing["expected"]), year=claim.years_back
    )
    return before, after


def with_set_claims(
    projection: Projection, changes: dict[str, tuple[Flows, Flows]], max_development: int
) -> tuple[Projection, dict[str, ClaimReserve]]:
    """Put the set payments of some claims, by id, in place of the model's. Also give their sums."""
    reserves = {}
    pieces = []
    for claim_id, (before, after) in changes.items():
        alone = replace(projection, within=no_flows(), tail=no_flows()).plus(
            after, to_members=False
        )
        reserves[claim_id] = ClaimReserve(
            alone.followed("rbns", max_development).expected, after.expected
        )
        pieces += [before.times(-1).cells, after.cells]
    change = Flows(np.concatenate(pieces)).with_columns(driver=Driver.NONE)
    return projection.plus(change, to_members=False), reserves
