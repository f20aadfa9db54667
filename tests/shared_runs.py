"""A few runs that are made once, and that many tests value again under their own settings."""

from functools import cache

import pandas as pd
from books import LOCAL, LOSS_RUNS, loss_runs, square, upper

import hirem_spark as hs

TREATY = {"retention": 2500}
BLEND = {"name": "blend", "members": ["chain_ladder", "incurred_chain_ladder", "bornhuetter_ferguson", "direct"]}
ON_CLAIMS = LOCAL | {"input": LOSS_RUNS, "evaluation_date": "2016-12-31", "segment_by": "line"}
ON_CLAIMS |= {"models": [BLEND, "chain_ladder", "direct"], "projection": {"paths": 40}}
ON_CLAIMS |= {"valuation": {"reinsurance": TREATY}}
ON_TRIANGLES = LOCAL | {"models": ["blend", "chain_ladder", "cape_cod"], "segment_by": "line"}
ON_TRIANGLES |= {"projection": {"paths": 40}}


def claims():
    """Two lines with case reserves and premium."""
    runs = loss_runs(400, years=range(2012, 2018))
    premium = [(line, year, 150_000) for line in (0, 1) for year in range(2011, 2018)]
    return {
        "snapshots": runs.assign(line=runs["claim_id"] % 2),
        "premium": pd.DataFrame(premium, columns=["line", "accident_year", "premium"]),
    }


def triangles():
    return pd.concat([upper(square(seed=seed)).assign(line=seed) for seed in (0, 1)])


@cache
def of_claims():
    return hs.reserve(ON_CLAIMS, **claims())


@cache
def of_triangles():
    return hs.reserve(ON_TRIANGLES, triangles=triangles())


@cache
def open_claim():
    """The id of the open claim with the largest reserve."""
    rows = of_claims()["claim_reserves"].query("model == 'blend' and open == 1")
    return rows.nlargest(1, "outstanding")["claim_id"].item()
