"""From sums per path, or from a chain ladder, to the rows of the result tables."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from hirem_spark.projection.chain_ladder import ChainLadder
from hirem_spark.projection.outlook import QUANTITIES, Outlook, Tally

LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q995": 0.995}
FIGURES = ["estimate", "sd", *LEVELS]
# Each table's key after segment and model.
BREAKDOWNS = {
    "reserve": ["quantity"],
    "reserve_by_period": ["quantity", "rep_period"],
    "cash_flows": ["future_period"],
}
Row = tuple[str, list[Any]]


def as_matrix(tally: Tally) -> np.ndarray:
    """A row per series: each quantity by reporting period, then the cash flows, then the claims left open."""
    left_open = np.full((1, tally.paths), tally.left_open / tally.paths)
    return np.vstack([*(tally.by_origin[name] for name in QUANTITIES), tally.by_step, left_open])


def series_of(outlook: Outlook, quantities: Collection[str]) -> np.ndarray:
    """Which rows of that matrix belong to the quantities."""
    by_origin = np.repeat([name in quantities for name in QUANTITIES], outlook.calendar.periods)
    return np.concatenate([by_origin, np.full(outlook.steps + 1, "rbns" in quantities)])


def _figures(estimate: float, paths: np.ndarray) -> list[float]:
    spread = paths.std(ddof=1) if len(paths) > 1 else np.nan
    return [float(estimate), float(spread), *np.quantile(paths, list(LEVELS.values())).tolist()]


def path_rows(estimates: np.ndarray, paths: np.ndarray, outlook: Outlook, quantities: Sequence[str]) -> Iterator[Row]:
    periods = outlook.calendar.periods
    for quantity in quantities:
        rows = np.arange(periods) + QUANTITIES.index(quantity) * periods
        yield "reserve", [quantity, *_figures(estimates[rows].sum(), paths[rows].sum(axis=0))]
        for period, row in enumerate(rows, 1):
            yield "reserve_by_period", [quantity, period, *_figures(estimates[row], paths[row])]
    for step in range(outlook.steps):
        row = len(QUANTITIES) * periods + step
        yield "cash_flows", [step + 1, *_figures(estimates[row], paths[row])]


def _chain_ladder_moments(arrays: dict[str, np.ndarray], outlook: Outlook, detailed: bool) -> Iterator[Row]:
    periods, width = outlook.calendar.periods, min(outlook.max_development, outlook.calendar.periods)
    origin, dev = np.indices((periods, width))
    step = origin + dev - periods
    future = (step >= 0) & (step < outlook.steps)
    paid, payments = (ChainLadder.fit(arrays[name][:, :width].cumsum(axis=1)) for name in ("paid", "payments"))
    still_open = ChainLadder.fit(arrays["open"][:, :width])
    totals = {
        "rbns": paid.increments,
        "payments": payments.increments,
        "open_claims": lambda cells: still_open.total(cells & (step > 0)),
    }
    for quantity, total in totals.items():
        yield "reserve", [quantity, *total(future)]
        for period in range(periods if detailed else 0):
            yield "reserve_by_period", [quantity, period + 1, *total(future & (origin == period))]
    for ahead in range(outlook.steps if detailed else 0):
        yield "cash_flows", [ahead + 1, *paid.increments(step == ahead)]


def chain_ladder_rows(
    triangles: dict[str, dict[str, np.ndarray]], outlook: Outlook, detailed: bool
) -> Iterator[tuple[str, Row]]:
    """Rows per segment. The total takes the segments' errors as independent, and all quantiles are normal."""
    moments = {segment: list(_chain_ladder_moments(arrays, outlook, detailed)) for segment, arrays in triangles.items()}
    if "all" not in moments:
        moments["all"] = [
            (rows[0][0], [*rows[0][1][:-2], *np.sum([row[-2:] for _, row in rows], axis=0)])
            for rows in zip(*moments.values(), strict=True)
        ]
    for segment, rows in moments.items():
        for table, (*key, estimate, error) in rows:
            quantiles = estimate + np.sqrt(error) * ndtri(list(LEVELS.values()))
            yield segment, (table, [*key, estimate, np.sqrt(error), *quantiles])


def to_tables(rows: Sequence[tuple[str, str, Row]], models: Sequence[str], outlook: Outlook) -> dict[str, pd.DataFrame]:
    """`rows` are (segment, model, row). The total comes first, and models keep the configuration's order."""
    rows = sorted(rows, key=lambda row: (row[0] != "all", row[0], models.index(row[1])))
    tables = {}
    for name, keys in BREAKDOWNS.items():
        values = [[segment, model, *row] for segment, model, (table, row) in rows if table == name]
        types = dict.fromkeys(FIGURES, float) | {key: int for key in keys if key != "quantity"}
        tables[name] = pd.DataFrame(values, columns=["segment", "model", *keys, *FIGURES]).astype(types)
    flows = tables["cash_flows"]
    tables["cash_flows"] = flows.assign(calendar_period=flows["future_period"] + outlook.calendar.periods)
    return {name: outlook.calendar.with_end_dates(table) for name, table in tables.items()}
