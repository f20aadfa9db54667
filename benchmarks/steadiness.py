"""How far the blend moves from one valuation to the next, and from one seed to another."""

import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

import hirem_spark as hs
from benchmarks.accuracy import PANEL, panel_script
from benchmarks.valuing import lossrx_keys

_VALUATIONS = 8
_SEEDS = 20


def _valuation(name: str, day: object) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    score: Any = panel_script()
    book = pd.read_parquet(PANEL / "books" / f"{name}.parquet")
    results = hs.reserve(score.config(book, "blend", evaluation_date=str(day)), snapshots=book)
    return {
        "date": day,
        "paid": results["ultimates"]["paid"].sum(),
        "outstanding": results["ultimates"]["outstanding"].sum(),
        "tail": results["tail_basis"]["estimate"].item(),
        "excess": results["notes"].query("code == 'large_claims_capped'")["amount"].sum(),
    }


def _risk_adjustment(keys: dict[str, Any], seed: int) -> float:
    keys = keys | {"models": ["blend"], "projection": {"seed": seed}}
    rows = hs.reserve(keys | {"tracking": {"enabled": False}})["valuation"]
    return float(rows.query("quantity == 'outstanding'")["risk_adjustment"].item())


def steadiness() -> None:
    """Two real books at their last valuations, and the risk adjustment of lossrx by seed."""
    if panel_script() is None:
        return
    with ProcessPoolExecutor(2) as pool, tempfile.TemporaryDirectory() as folder:
        for name in ("nypd", "lossrx_wc"):
            days = sorted(set(pd.read_parquet(PANEL / "books" / f"{name}.parquet")["date"]))
            rows = pd.DataFrame(pool.map(partial(_valuation, name), days[-_VALUATIONS:]))
            millions = rows.set_index("date") / 1e6
            millions["change %"] = 100 * millions["outstanding"].pct_change()
            print(f"\n{name}, in millions\n{millions.round(1)}")
        task = partial(_risk_adjustment, lossrx_keys(Path(folder)))
        by_seed = pd.Series(pool.map(task, range(1, _SEEDS + 1)))
    print(f"\nRisk adjustment: {by_seed.mean():,.0f}, sd {by_seed.std() / by_seed.mean():.1%}")
