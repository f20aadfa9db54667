"""The IBNR amount against the truth, on simulated books whose claims take long to be reported."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

import hirem_spark as hs

_END = np.datetime64("2020-12-31")
_DAYS_PER_YEAR = 365.25
_MEAN_DELAY_MONTHS = (1, 3, 6, 12, 24)
_YEARS_OF_DATA = (5, 10)
# Of the gamma distribution of delays: exponential, and with a hump.
_SHAPES = (1, 4)
_GROWTHS = (0.0, 0.08)
_SEEDS = range(3)
_CLAIMS_A_YEAR = 2000
_QUIET = {"engine": "local", "tracking": {"enabled": False}, "report": False}


@dataclass(frozen=True)
class _Book:
    mean_delay_months: int
    years: int
    shape: int
    growth: float
    seed: int

    def simulate(self) -> dict[str, pd.DataFrame]:
        """Claims are paid until they settle, and cost a fifth more for each year of delay."""
        rng = np.random.default_rng([self.mean_delay_months, self.years, self.shape, self.seed])
        days_ago = np.arange(round(self.years * _DAYS_PER_YEAR))
        per_day = (
            _CLAIMS_A_YEAR / _DAYS_PER_YEAR * (1 + self.growth) ** (-days_ago / _DAYS_PER_YEAR)
        )
        occurred = _END - np.repeat(days_ago, rng.poisson(per_day))
        claims = len(occurred)
        delay = rng.gamma(self.shape, self.mean_delay_months / 12 / self.shape, claims)
        duration = rng.gamma(2, 0.75, claims)
        reported = occurred + (delay * _DAYS_PER_YEAR).astype(int)

        claim = np.repeat(np.arange(claims), 1 + rng.poisson(2 * duration))
        paid_after = rng.random(len(claim)) * duration[claim] * _DAYS_PER_YEAR
        level = rng.lognormal(7, 0.6, claims) * (1 + delay / 5)
        amount = level[claim] * rng.lognormal(0, 0.6, len(claim))
        dates = {
            "occurrence_date": occurred,
            "report_date": reported,
            "settlement_date": reported + (duration * _DAYS_PER_YEAR).astype(int),
        }
        payments = {"date": reported[claim] + paid_after.astype(int), "amount": amount}
        return {
            "claims": pd.DataFrame({"claim_id": np.arange(claims)} | dates),
            "payments": pd.DataFrame({"claim_id": claim} | payments),
        }


def _score(book: _Book) -> dict[str, float]:
    frames = book.simulate()
    is_unreported = frames["claims"]["report_date"].to_numpy() > _END
    payments = frames["payments"]
    actual = payments["amount"][is_unreported[payments["claim_id"]]].sum()

    keys = {"evaluation_date": str(_END), "models": ["auto"], "max_development": 30}
    results = hs.reserve(_QUIET | keys | {"projection": {"paths": 400}}, **frames)
    reserve = results["reserve"].set_index("quantity")
    ibnr = reserve.loc["ibnr"]
    return vars(book) | {
        "count": abs(100 * (reserve.loc["ibnr_claims", "estimate"] / is_unreported.sum() - 1)),
        "bias": 100 * (ibnr["estimate"] / actual - 1),
        "error": abs(100 * (ibnr["estimate"] / actual - 1)),
        "held": 100 * (ibnr["q05"] <= actual <= ibnr["q95"]),
    }


def delays() -> None:
    """Mean errors of `auto` in %, by mean reporting delay. The blend has the same IBNR."""
    cases = product(_MEAN_DELAY_MONTHS, _YEARS_OF_DATA, _SHAPES, _GROWTHS, _SEEDS)
    with ProcessPoolExecutor(2) as pool:
        scores = pd.DataFrame(pool.map(_score, [_Book(*case) for case in cases]))
    figures = ["count", "bias", "error", "held"]
    for key in ("mean_delay_months", "years", "shape", "growth"):
        print(scores.groupby(key)[figures].mean().round(1))
    print(scores[figures].mean().round(1).to_string())
