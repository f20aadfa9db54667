"""The configurations of ../shared/acceptance, as written and on Spark, against their right answers."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import figure
from closed_forms import mack

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.loading import load_config

BOOKS = ["lossrx", "gabrielli_wuthrich", "splice", "synthetic"]


@pytest.fixture
def run(shared, spark):
    def run(job, name, *settings):
        options = [word for setting in settings for word in ("--set", setting)]
        assert main([job, str(shared / "acceptance" / f"{name}.yaml"), "--output", "out", *options]) == 0
        return type("Tables", (), {"__getitem__": lambda _, table: pd.read_parquet(f"out/{table}")})()

    return run


@pytest.mark.integration
def test_hirem_parity(run, shared):
    results = run("reserve", "hirem_parity")
    expected = pd.read_csv(shared / "data/hirem_extreme_event/expected.csv", dtype={"key": str})
    weights = expected.query("what == 'weight'")["value"]
    assert results["shift_weights"]["weight"].tolist() == pytest.approx(weights.tolist(), rel=1e-9)
    factors = expected.query("what == 'bias_factor'")["value"]
    assert results["bias_factors"]["factor"].tolist() == pytest.approx(factors.tolist(), abs=1e-4)

    def ours(term):
        for theirs, own in {
            r"\((Intercept)\)": r"\1",
            r"type(T\d)": r"type[\1]",
            r"dev.year.fact(\d)": r"C(dev)[\1]",
        }.items():
            term = re.sub(theirs, own, term)
        return re.sub(r"rep.month(\d+)", r"C(rep_month)[\1]", term)

    coefficients = {
        (row.layer, ours(row.key)): row.value for row in expected.query("what == 'coefficient'").itertuples()
    }
    assert results["coefficients"].set_index(["layer", "term"])["estimate"].to_dict() == pytest.approx(
        coefficients, abs=1e-4
    )
    answers = {
        "rbns": (73_321_430, 74_597_145.99),
        "payments": (60_020.29, 61_224.55),
        "open_claims": (55_899.87, 55_802.10),
    }
    for quantity, (glm, chain_ladder) in answers.items():
        assert figure(results, "hirem_glm", quantity) == pytest.approx(glm, rel=1e-4)
        assert figure(results, "chain_ladder", quantity) == pytest.approx(chain_ladder, abs=0.005)
    assert results["layers"]["dispersion"].iloc[2] == pytest.approx(1.82, abs=0.005)


@pytest.mark.integration
def test_hirem_example(run):
    results = run("reserve", "hirem_example")
    for quantity, expected in {"rbns": 8_963_805, "payments": 3_673.07, "open_claims": 1_011.89}.items():
        assert figure(results, "hirem_glm", quantity) == pytest.approx(expected, rel=1e-4)


@pytest.mark.integration
def test_hirem_speed(run):
    results = run("reserve", "hirem_speed")
    assert figure(results, "hirem_glm") == pytest.approx(73.32e6, rel=0.01)
    assert figure(results, "hirem_gbm") == pytest.approx(73.01e6, rel=0.02)


def answers(shared, book):
    # The answers count lossrx's late-entered claims before the product may know them.
    tolerance = {"rel": 0.0005} if book == "lossrx" else {"abs": 0.005}
    return pd.read_csv(shared / "acceptance/books.csv").query("book == @book"), tolerance


@pytest.mark.integration
@pytest.mark.parametrize("book", BOOKS)
def test_reserve_on_a_book(run, shared, book):
    results = run("reserve", book)
    expected, tolerance = answers(shared, book)
    latest, paid = expected.iloc[-1], results["triangles"].query("measure == 'paid'")
    assert paid["rep_period"].max() == latest["periods"]
    assert paid["value"].sum() == pytest.approx(latest["paid_to_date"], **tolerance)
    assert results["records"]["net_paid"].sum() == pytest.approx(latest["paid_to_date"], **tolerance)
    assert results["reconciliation"].set_index("line").loc["Unexplained", "amount"] == 0
    horizon = 2 if book == "lossrx" else latest["periods"]
    flows = results["cash_flows"].query(f"future_period <= {horizon}").groupby("model")["estimate"].sum()
    assert flows["chain_ladder"] == pytest.approx(latest["chain_ladder"], **tolerance)
    # Each claim-level model's claims add up to its cash flows, which the paths are drawn around.
    for model in ("glm", "gbm"):
        claims = results["claim_reserves"].query("model == @model")
        assert claims["estimate"].sum() == pytest.approx(
            results["cash_flows"].query("model == @model")["estimate"].sum()
        )
        assert figure(results, model, column="q05") < claims["estimate"].sum() < figure(results, model, column="q95")
    assert flows[["glm", "gbm"]].between(0.6 * latest["actual"], 1.4 * latest["actual"]).all()
    assert f"{figure(results, 'glm', 'outstanding'):,.0f}" in Path("out/report.html").read_text()
    assert np.isfinite(results["reserve"].select_dtypes("number")).all().all()
    assert not results["notes"]["message"].str.contains("in none of the layers").any()


@pytest.mark.integration
def test_auto_on_a_book(shared):
    options = ["--set", "models=[auto]", "--set", "engine=local", "--set", "tracking.enabled=false"]
    assert main(["reserve", str(shared / "acceptance/splice.yaml"), "--output", "out", *options]) == 0
    reserve = pd.read_parquet("out/reserve").set_index("quantity")
    truth = answers(shared, "splice")[0].iloc[0]
    assert abs(reserve.loc["rbns", "estimate"] - truth["actual"]) < reserve.loc["rbns", "sd"]
    for quantity, actual in {"rbns": truth["actual"], "ibnr": truth["all_later_on_unreported"]}.items():
        assert reserve.loc[quantity, "q05"] < actual < reserve.loc[quantity, "q95"]
    assert reserve.loc["total", "estimate"] == pytest.approx(reserve.loc[["rbns", "ibnr"], "estimate"].sum())


@pytest.mark.integration
def test_inflation_does_not_switch_on_with_the_length_of_a_period(shared):
    keys = load_config(shared / "cases/reserve/inflation-cliff/config.yaml").model_dump(exclude_unset=True)
    keys |= {"models": ["auto"], "projection": {"paths": 1, "ibnr": False}}
    runs = [hs.reserve(keys | {"period": period})["reserve"] for period in ("year", "half", "quarter")]
    reserves = [run.query("quantity == 'rbns'")["estimate"].item() for run in runs]
    assert max(reserves) < 1.1 * min(reserves)


@pytest.mark.integration
@pytest.mark.parametrize("book", BOOKS)
def test_backtest_on_a_book(run, shared, book):
    settings = ["models=[chain_ladder]", "engine=local", "report=false"]
    scores = run("backtest", book, *settings)["backtest"].query("model == 'chain_ladder' and quantity == 'rbns'")
    expected, tolerance = answers(shared, book)
    assert scores["evaluation_date"].astype(str).tolist() == expected["evaluation_date"].tolist()
    assert scores["actual"].tolist() == pytest.approx(expected["actual"].tolist(), **tolerance)
    assert scores["predicted"].tolist() == pytest.approx(expected["chain_ladder"].tolist(), **tolerance)
    if book != "lossrx":
        total = pd.read_parquet("out/backtest").query("quantity == 'total'").eval("actual + left_out").item()
        assert total == pytest.approx(
            expected.eval("all_later_on_reported + all_later_on_unreported").item(), abs=0.005
        )
        assert scores["percentage_error"].item() == pytest.approx(expected["percentage_error"].item(), abs=0.005)
        assert (scores["actual"] + scores["left_out"]).item() == pytest.approx(
            expected["all_later_on_reported"].item(), abs=0.005
        )


@pytest.mark.parametrize(
    ("name", "reserve", "error"), [("raa", 52_135.23, 26_909.01), ("genins", 18_680_855.61, 2_447_094.86)]
)
def test_mack(shared, name, reserve, error):
    cells = pd.read_csv(shared / f"data/triangles/{name}.csv")
    triangle = cells.pivot(index="origin", columns="development", values="cumulative").to_numpy(float)
    found = mack(triangle).total()
    assert (found.mean.item(), found.sd.item()) == pytest.approx((reserve, error), abs=0.005)


@pytest.mark.integration
def test_a_backtest_as_written(run, shared):
    scores = run("backtest", "splice")["backtest"].query("quantity == 'rbns'")
    assert scores["model"].tolist() == ["chain_ladder", "glm", "gbm"]
    assert scores["actual"].tolist() == pytest.approx([answers(shared, "splice")[0]["actual"].item()] * 3, abs=0.005)
