"""The one-year view against what reserving again a year later did show, on the panel."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

import hirem_spark as hs
from benchmarks.accuracy import PANEL, panel_script

_MODELS = ["blend", "auto", "chain_ladder"]
_YEARS = range(2016, 2021)
# The books whose development is as the chain ladder assumes.
_SUIT_THE_CHAIN_LADDER = "splice_1"


def _ultimate(results: hs.Results, through: int) -> pd.Series:
    ultimates = results["ultimates"]
    return ultimates[ultimates["accident_year"] <= through].groupby("model")["ultimate"].sum()


def _cases(path: Path) -> pd.DataFrame:
    """A row for each year and model. The last year has no result."""
    warnings.simplefilter("ignore")
    score: Any = panel_script()
    cases = []
    for keys, book in score.views(path):
        runs = {}
        for year in _YEARS:
            settings = score.config(
                book, "", evaluation_date=f"{year}-12-31", projection={"paths": 400}
            )
            runs[year] = hs.reserve(settings | {"models": _MODELS}, snapshots=book)
        for year, following in pairwise([*_YEARS, 0]):
            view = runs[year]["one_year"].set_index("model")[["sd", "q995"]]
            view["over_formula"] = view["sd"] / view.loc["chain_ladder", "sd"]
            if following:
                view["result"] = _ultimate(runs[following], year) - _ultimate(runs[year], year)
            cases.append(view.reset_index().assign(year=year, **keys))
    return pd.concat(cases)


def one_year() -> None:
    """Each book is reserved at five year ends, with six to ten years of data."""
    score: Any = panel_script()
    if score is None:
        return
    books = [path for path in sorted(PANEL.glob("books/*")) if score.source(path) in score.MATURE]
    with ProcessPoolExecutor(2) as pool:
        cases = pd.concat(pool.map(_cases, books), ignore_index=True)

    scored = cases.dropna(subset="result")
    z = scored["result"] / scored["sd"]
    figures = {
        "z": z**2,
        "held": 100 * (z.abs() < ndtri(0.95)),
        "beyond": scored["result"] > scored["q995"],
    }
    for keys in (["model", "group"], ["model"]):
        means = scored[keys].assign(**figures).groupby(keys)
        summary = means.agg({"z": "mean", "held": "mean", "beyond": "sum"}).assign(
            cases=means.size()
        )
        print(summary.assign(z=np.sqrt(summary["z"])).round(2))
    suited = cases[cases["book"].str.startswith(_SUIT_THE_CHAIN_LADDER)]
    print(suited.pivot_table("over_formula", "year", "model").round(2))
