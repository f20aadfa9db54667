"""Every method's errors on the panel, by the panel's own script."""

import importlib
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest.mock import patch

import pandas as pd

PANEL = Path(__file__).resolve().parents[2] / "shared" / "panel"
WITH_CASE_RESERVES = ("incurred_chain_ladder", "case_development")
ON_TRIANGLES = ("chain_ladder", *WITH_CASE_RESERVES, "bornhuetter_ferguson", "cape_cod", "blend")
METHODS = (*ON_TRIANGLES[:-1], "closure", "direct", "auto", "blend")


def _with_case_reserves(views: Any, path: Path) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    return ((keys, book) for keys, book in views(path) if keys["case_reserves"])


def _report(score: ModuleType, part: str, method: str) -> None:
    views = score.views
    if method in WITH_CASE_RESERVES:
        views = partial(_with_case_reserves, views)
    with patch.object(score, "views", views):
        cases = score.run(part, method)
    print(f"\n{method}, {part}\n{score.summary(cases).round(1).to_string()}")
    print(f"The errors run from {cases['error'].min():+.0f}% to {cases['error'].max():+.0f}%.")


def panel_script() -> ModuleType | None:
    """The panel's `score.py`, if it is there."""
    if not PANEL.exists():
        print(f"Skipped: {PANEL} is absent.")
        return None
    sys.path.insert(0, str(PANEL))
    return importlib.import_module("score")


def panel() -> None:
    """Each method on the books that it can take, and on the real triangles."""
    if score := panel_script():
        for method in METHODS:
            _report(score, "rbns", method)
            if method in ON_TRIANGLES:
                _report(score, "triangles", method)


def liability() -> None:
    """The whole liability and the net figure, on the panel's books whose run-off is known."""
    if score := panel_script():
        for method in ("chain_ladder", "auto", "blend"):
            _report(score, "outstanding", method)
            _report(score, "net", method)


def _with_threshold(config: Any, book: pd.DataFrame, model: str, **keys: Any) -> dict[str, Any]:
    known = book[book["date"] <= pd.Timestamp(keys["evaluation_date"]).date()]
    threshold = known.groupby("claim_id")["paid"].last().quantile(0.99)
    entry = {"threshold": float(threshold), "reason": "The largest claim in a hundred."}
    return dict(config(book, model, **keys), judgement={"large_claims": entry})


def large_claims() -> None:
    """The whole liability under a chosen threshold, at the 99th percentile claim."""
    if score := panel_script():
        with patch.object(score, "config", partial(_with_threshold, score.config)):
            _report(score, "outstanding", "auto")
