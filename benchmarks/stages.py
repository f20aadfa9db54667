"""Single stages on one core, in this process, on a simulated ledger in memory."""

import importlib
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import hirem_spark as hs

# The paper's simulated portfolio is evaluated at the end of its ninth year.
LAST_YEAR = 2020
PERIODS = 9
EVALUATION_DATE = f"{LAST_YEAR}-12-31"
LOCAL = {"engine": "local", "tracking": {"enabled": False}}
CONFIG = LOCAL | {
    "input": {"covariates": ["type"]},
    "evaluation_date": EVALUATION_DATE,
    "projection": {"ibnr": False},
}
_HISTORY = " + log1p(paid_to_date) + log1p(last_size) + payments_to_date"
# The reference goes row by row, so it gets few paths.
_REFERENCE_PATHS = 10
# Few enough for the rest of a projection to show, and the default.
_CLAIM_ROUTE_PATHS = (200, 1000)


def _layers(more: str = "") -> list[dict[str, str]]:
    """The paper's three layers as GLMs, each with `more` at the end of its formula."""
    terms = f"type + C(dev){more}"
    given_settlement = f"settlement + {terms}"
    return [
        {"name": "settlement", "family": "binomial", "link": "cloglog", "formula": terms},
        {"name": "payment", "family": "binomial", "formula": given_settlement},
        {"name": "size", "family": "gamma", "given": "payment", "formula": given_settlement},
    ]


def _ledger(scenario: str = "baseline") -> dict[str, pd.DataFrame]:
    """The simulated claims and payments, with their dates as pandas' own."""
    book = hs.simulate(LOCAL | {"input": {"simulated": {"scenario": scenario}}})
    ledger = {}
    for name, table in book.items():
        date_columns = [column for column in table if column.endswith("date")]
        dates = {column: pd.to_datetime(table[column]) for column in date_columns}
        ledger[name] = table.assign(**dates)
    return ledger


@dataclass
class _Watch:
    seconds: float = 0.0


@contextmanager
def _timed() -> Iterator[_Watch]:
    """A watch that has the block's seconds once the block has ended."""
    watch = _Watch()
    started = time.monotonic()
    yield watch
    watch.seconds = time.monotonic() - started


def auto() -> None:
    """`auto` on 125,000 claims with 1,000 paths, IBNR and parameter uncertainty."""
    config = CONFIG | {"models": "auto", "projection": {}}
    for scenario in ("baseline", "settlement_change"):
        book = _ledger(scenario)
        with _timed() as watch:
            hs.reserve(config, claims=book["claims"], payments=book["payments"])
        print(f"{scenario}: {watch.seconds:.1f} s")


def _beside_chainladder(claims: pd.DataFrame, payments: pd.DataFrame, cells: pd.DataFrame) -> None:
    """Time chainladder-python's paid triangle, and show that its total is that of our cells."""
    chainladder = importlib.import_module("chainladder")
    with _timed() as watch:
        known = payments[payments["date"] <= EVALUATION_DATE]
        rows = known.merge(claims[["claim_id", "report_date"]])
        by_day = chainladder.Triangle(
            rows, origin="report_date", development="date", columns="amount", cumulative=False
        )
        triangle = by_day.grain("OYDY")
    theirs = np.nansum(triangle.values)
    ours = cells.query("measure == 'paid'")["value"].sum()
    print(
        f"chainladder-python's paid triangle: {watch.seconds:.2f} s; "
        f"totals {theirs:,.2f}, {ours:,.2f}"
    )


def stages() -> None:
    """Each stage beside the tests' row-by-row reference, and the triangle beside chainladder's."""
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
    reference = importlib.import_module("reference")
    book = _ledger()
    claims = book["claims"]
    payments = book["payments"]

    with _timed() as ours:
        records = hs.records(CONFIG, claims=claims, payments=payments)
    with _timed() as theirs:
        rows, states = reference.build_records(claims, payments, LAST_YEAR)
    print(
        f"Records and triangles: {ours.seconds:.2f} s; "
        f"the reference's records: {theirs.seconds:.2f} s"
    )
    _beside_chainladder(claims, payments, records["triangles"])

    model = hs.HierarchicalModel({"layers": _layers()})
    with _timed() as ours:
        model = model.fit(records)
    with _timed() as theirs:
        layers = [reference.Layer(layer, rows) for layer in _layers()]
    print(f"Three GLMs: {ours.seconds:.2f} s; reference: {theirs.seconds:.2f} s")

    with _timed() as ours:
        model.project(records, paths=_REFERENCE_PATHS, parameter_uncertainty=False)
    with _timed() as theirs:
        reference.algorithm_1(layers, states, PERIODS, _REFERENCE_PATHS, np.random.default_rng(1))
    print(f"{_REFERENCE_PATHS} paths: {ours.seconds:.2f} s; reference: {theirs.seconds:.2f} s")


def claim_route() -> None:
    """Three GLM layers that each use three history covariates. Only open claims' periods count."""
    book = _ledger()
    records = hs.records(CONFIG, claims=book["claims"], payments=book["payments"])
    model = hs.HierarchicalModel({"layers": _layers(_HISTORY)}).fit(records)
    with _timed() as watch:
        model.project(records, paths=_CLAIM_ROUTE_PATHS[0])
    print(f"The first projection, which loads or compiles the kernel: {watch.seconds:.1f} s")
    for paths, uncertain in product(_CLAIM_ROUTE_PATHS, (False, True)):
        with _timed() as watch:
            results = model.project(records, paths=paths, parameter_uncertainty=uncertain)
        open_cells = results["projected_triangles"].query(f"measure == 'open' and dev <= {PERIODS}")
        millions = paths * open_cells["value"].sum() / watch.seconds / 1e6
        print(
            f"{paths:,} paths, parameter uncertainty {uncertain}: "
            f"{millions:.1f} million claim-periods a second"
        )
