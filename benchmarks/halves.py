"""The blend on the half of the panel that guided its range and large claims, and on the other."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import pandas as pd
from scipy import stats

import hirem_spark as hs
from benchmarks.accuracy import PANEL, panel_script

_PARTS = {
    "blend": ("rbns", "outstanding", "net", "steady", "tails", "triangles"),
    "auto": ("rbns", "outstanding", "periods"),
}


def _guiding(score: Any, part: str) -> set[str]:
    """Every other book of each source, by name, and the two real books whose faults were known."""
    if part in score.TRIANGLES:
        return set(sorted(pd.read_parquet(score.TRIANGLES[part])["book"].unique())[::2])
    names = sorted(path.stem for path in PANEL.glob("books/*.parquet"))
    guiding = {"lossrx_wc", "nypd"}
    for source in ("splice", "gw", "ww"):
        guiding.update([name for name in names if name.startswith(source)][::2])
    return guiding


def _percentile(item: tuple[str, pd.DataFrame]) -> tuple[str, float]:
    """Say what share of the blend's paths lie below what was then paid in a square."""
    warnings.simplefilter("ignore")
    name, square = item
    known = square[square["origin"] + square["development"] - 1 <= square["origin"].max()]
    paid = known.groupby("origin")["paid"].last().sum()
    actual = square.loc[square["development"] == 10, "paid"].sum() - paid
    keys = {"engine": "local", "tracking": {"enabled": False}, "models": ["blend"]}
    cells = known[["origin", "development", "paid", "incurred", "premium"]]
    paths = hs.reserve(keys, triangles=cells)["path_totals"].query("quantity == 'total'")
    return name, float((paths["amount"] <= actual).mean())


def _uniformity(score: Any) -> None:
    squares = list(pd.read_parquet(score.TRIANGLES["triangles"]).groupby("book"))
    with ProcessPoolExecutor(2) as pool:
        percentiles = pd.Series(dict(pool.map(_percentile, squares)))
    is_guiding = percentiles.index.isin(_guiding(score, "triangles"))
    for half, own in (("guiding", is_guiding), ("other", ~is_guiding), ("all", slice(None))):
        distance = 100 * stats.kstest(percentiles[own], "uniform").statistic
        print(f"Kolmogorov-Smirnov distance on the squares, {half}: {distance:.1f}")


def halves() -> None:
    """Each part of the panel by half, and how evenly the squares' outcomes fall in their ranges."""
    score: Any = panel_script()
    if score is None:
        return
    for model, parts in _PARTS.items():
        for part in parts:
            cases = score.run(part, model)
            is_guiding = cases["book"].isin(_guiding(score, part))
            halves = {"guiding": cases[is_guiding], "other": cases[~is_guiding], "all": cases}
            summaries = pd.concat({half: score.summary(own) for half, own in halves.items()})
            print(f"\n{model}, {part}\n{summaries.round(2).to_string()}")
            figure = "leverage" if part == "steady" else "error"
            print(cases.groupby(is_guiding.rename("guiding"))[figure].agg(["min", "mean", "max"]))
    _uniformity(score)
