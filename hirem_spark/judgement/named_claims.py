"""The claims whose reserves are set."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import ClaimReserve
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import Origins
from hirem_spark.development.portfolio import Records
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import take
from hirem_spark.valuation.treaty import Layer


@dataclass(frozen=True)
class SetClaim:
    """A claim, or its part in one segment, with all that it is still to be paid."""

    # The entry's position under `claim_reserves`.
    entry: int
    segment: str
    claim_id: str
    rep_period: int
    years_back: int
    paid: float
    amount: float
    is_open: bool

    def net_of(self, layer: Layer) -> "SetClaim":
        before, after = layer.kept(np.array([self.paid, self.paid + self.amount])).tolist()
        return replace(self, paid=before, amount=after - before)


def _states_named(
    ids: Collection[str], years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    records = frames["records"]
    own = take(records, np.flatnonzero(records["claim_id"].isin(ids)))
    if len(own):
        own["years_back"] = Origins.of(own, years).years_back
        own["case_reserve"] = np.nan_to_num(own.get("case_reserve", 0.0))
        names = ["segment", "claim_id", "rep_period", "years_back"]
        names += ["open", "paid_to_date", "case_reserve"]
        yield (), "states", own.loc[own["calendar_period"] > years.calendar.periods, names]


def set_claims(records: Records, entries: Sequence[ClaimReserve]) -> list[SetClaim]:
    """Those of the named claims that the book has."""
    ids = {claim for entry in entries for claim in entry.claims}
    if not ids:
        return []
    task = partial(_states_named, ids, records.accident_years)
    found = records.engine.collect(records.engine.map(records.parts, task))

    claims = []
    for state in found["states"].itertuples() if found else ():
        for number, entry in enumerate(entries):
            if state.claim_id in entry.claims and entry.is_for(state.segment):
                claim = SetClaim(
                    entry=number,
                    segment=state.segment,
                    claim_id=state.claim_id,
                    rep_period=state.rep_period,
                    years_back=state.years_back,
                    paid=state.paid_to_date,
                    amount=state.case_reserve if isinstance(entry.amount, str) else entry.amount,
                    is_open=bool(state.open),
                )
                claims.append(claim)
    return sorted(claims, key=lambda claim: (claim.entry, claim.segment, claim.claim_id))
