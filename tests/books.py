"""Small books for the tests."""

from functools import cache

import numpy as np
import pandas as pd

from hirem_spark.config.simulation import Simulated
from hirem_spark.inputs.simulation import simulate_block

LOCAL = {"engine": "local", "tracking": {"enabled": False}, "report": False}
NO_DRIFT = {"valuation": {"calendar_risk": 0}}
LAYERS = [
    {"name": "settlement", "family": "binomial", "link": "cloglog", "formula": "type + C(dev)"},
    {"name": "payment", "family": "binomial", "formula": "settlement + type + C(dev)"},
    {"name": "size", "family": "gamma", "given": "payment", "formula": "settlement + type + C(dev)"},
]
PLAIN = {"name": "plain", "layers": LAYERS}


def config(**keys):
    base = {"input": {"covariates": ["type"]}, "evaluation_date": "2016-12-31", "models": ["chain_ladder", PLAIN]}
    return LOCAL | base | {"projection": {"paths": 50, "ibnr": False}} | keys


def with_layer(position, **keys):
    """PLAIN with one layer changed; a key set to None is removed."""
    layers = [dict(layer) for layer in LAYERS]
    layers[position] = {key: value for key, value in (layers[position] | keys).items() if value is not None}
    return {"name": "plain", "layers": layers}


@cache
def _simulated(claims, seed, scenario):
    tables = simulate_block(Simulated(claims=claims, seed=seed, scenario=scenario), 0)
    frames = {name: table.to_pandas(date_as_object=False) for name, table in tables.items()}
    return {name: frame.astype(dict.fromkeys(frame.select_dtypes("category"), str)) for name, frame in frames.items()}


def ledger(claims=3000, seed=1, scenario="baseline"):
    return {name: frame.copy() for name, frame in _simulated(claims, seed, scenario).items()}


def tiny(claims, payments=()):
    """Claims as (id, report, settlement) and payments as (id, date, amount)."""
    return {
        "claims": pd.DataFrame(claims, columns=["claim_id", "report_date", "settlement_date"]),
        "payments": pd.DataFrame(list(payments), columns=["claim_id", "date", "amount"]),
    }


def quick_and_slow(last_day):
    """Ten claims a day. Nine cost 100 after two months, and one costs 10,000 after 700 days."""
    days = pd.Series(pd.date_range("2011-04-01", last_day).repeat(10))
    is_slow = days.index % 10 == 0
    settled = days + pd.to_timedelta(np.where(is_slow, 700, 60), "D")
    claims = pd.DataFrame({"claim_id": days.index, "occurrence_date": days, "report_date": days})
    payments = pd.DataFrame({"claim_id": days.index, "date": settled, "amount": np.where(is_slow, 10_000, 100)})
    return {"claims": claims.assign(settlement_date=settled), "payments": payments}


def loss_runs(claims=1500, seed=1, years=range(2012, 2021)):
    """Year-end loss runs with recoveries, reopenings, payments on closed claims and changes of type."""
    rng, rows = np.random.default_rng(seed), []
    for claim in range(claims):
        first, kind, is_open, paid = rng.choice(years[:5]), rng.choice(["T1", "T2"]), True, 0.0
        reported = pd.Timestamp(first, 1, 1) + pd.Timedelta(days=int(rng.integers(365)))
        occurred = reported - pd.Timedelta(days=int(rng.exponential(60)))
        case = rng.gamma(2, 600)
        for year in range(first, years[-1] + 1):
            luck = rng.random()
            if luck < (0.6 if is_open else 0.05):
                paid += round(rng.gamma(2, (100 + case / 4) * (1 + (kind == "T2"))), 2)
            elif luck > (0.9 if is_open else 0.98):
                paid -= round(rng.gamma(2, 50), 2)
            is_open = rng.random() > 0.4 if is_open else rng.random() < 0.04
            case = (case or 500) * rng.lognormal(-0.2, 0.4) if is_open else 0.0
            kind = "T2" if rng.random() < 0.03 else kind
            status = "open" if is_open else "closed"
            rows.append(
                (claim, f"{year}-12-31", reported, occurred, round(paid, 2), round(paid + case, 2), status, kind)
            )
    columns = ["claim_id", "date", "report_date", "occurrence_date", "paid", "incurred", "status", "type"]
    return pd.DataFrame(rows, columns=columns)


LOSS_RUNS = {"snapshots": {"closed": ["closed"]}, "covariates": ["type"]}


def figure(results, model, quantity="rbns", column="estimate", segment="all"):
    return results["reserve"].set_index(["segment", "model", "quantity"]).loc[(segment, model, quantity), column]


def in_order(table):
    """A pandas or Spark table, sorted by all its columns."""
    frame = table if isinstance(table, pd.DataFrame) else table.toPandas()
    keys = [name for name in frame if frame[name].dtype.kind != "f"]
    return frame.sort_values(keys).reset_index(drop=True)


def assert_same(left, right, tables=None, exact=True):
    for name in tables or left:
        pd.testing.assert_frame_equal(
            in_order(left[name]), in_order(right[name]), check_exact=exact, check_dtype=False, rtol=1e-7, obj=name
        )


def fitted_mean(layer, rows, count):
    return layer.mean(rows, layer.predictor(rows, count, layer.prepare(rows)))


def said(results, level=None):
    """The messages of the notes, or of those of one level, as one text."""
    notes = results["notes"]
    return " ".join(notes["message"][notes["level"] == level] if level else notes["message"])


def long_triangle(first_year=2015, **triangles):
    """Cumulative triangles, each a list of rows that get shorter, as a row per cell."""
    first = next(iter(triangles.values()))
    cells = [(row, column) for row, values in enumerate(first) for column in range(len(values))]
    keys = {"origin": [first_year + row for row, _ in cells], "development": [column + 1 for _, column in cells]}
    amounts = {name: [rows[row][column] for row, column in cells] for name, rows in triangles.items()}
    return pd.DataFrame(keys | amounts)


def square(years=8, seed=1):
    """A whole run-off from 2013 on with paid, incurred and premium. No case reserve is left at its end."""
    rng = np.random.default_rng(seed)
    premium = 1000 * 1.05 ** np.arange(years)
    pattern = 0.6 ** np.arange(years)
    paid = (0.7 * premium[:, None] * pattern / pattern.sum() * rng.gamma(40, 1 / 40, (years, years))).cumsum(axis=1)
    incurred = paid + (paid[:, -1:] - paid) * rng.gamma(40, 0.8 / 40, (years, years))
    return long_triangle(2013, paid=paid, incurred=incurred, premium=np.tile(premium[:, None], years))


def upper(cells, last=2020):
    return cells[cells["origin"] + cells["development"] - 1 <= last].reset_index(drop=True)
