"""Discounting, the treaty, risk figures and the bridge, on cases worked out here."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, PLAIN, assert_same, config, figure, ledger, tiny

import hirem_spark as hs
from hirem_spark.development.capping import ExcessOfLoss
from hirem_spark.estimates import Simulated

# Every claim stays open and is paid 100 a year, so every path is the same.
STEADY = {
    "name": "steady",
    "tail": "layers",
    "layers": [
        {"name": "settlement", "family": "binomial", "formula": "1"},
        {"name": "payment", "family": "binomial", "formula": "1"},
        {"name": "size", "family": "gamma", "given": "payment", "formula": "1"},
    ],
}


def steady(last=2020, extra_claims=(), extra_payments=()):
    claims = [(str(year), f"{year}-03-01", None) for year in range(2018, 2021)]
    payments = [(claim, f"{year}-06-01", 100.0) for claim, _, _ in claims for year in range(int(claim), last + 1)]
    return tiny([*claims, *extra_claims], [*payments, *extra_payments])


def run(book, end="2020-12-31", output=None, **keys):
    keys = LOCAL | {"input": {"as_of": end}, "max_development": 3, "models": ["chain_ladder", STEADY]} | keys
    return hs.reserve(keys | {"projection": {"paths": 10, "parameter_uncertainty": False}}, output=output, **book)


def valued(results, model="steady", column="estimate", quantity="rbns"):
    return (
        results["valuation"]
        .query(f"model == '{model}' and quantity == '{quantity}'")
        .set_index("basis")[column]
        .to_dict()
    )


@pytest.mark.parametrize(
    ("discounting", "rates"), [({"rate": 0.05}, (0.05, 0.05)), ({"curve": {1: 0.02, 2: 0.06}}, (0.02, 0.04))]
)
@pytest.mark.any_version
def test_discounting(discounting, rates):
    # 2019's claim has one payment to go, and 2020's has two.
    results = run(steady(), valuation={"discounting": discounting})
    expected = {"gross": 300, "gross_discounted": 200 / (1 + rates[0]) ** 0.5 + 100 / (1 + rates[1]) ** 1.5}
    assert valued(results) == pytest.approx(expected) == valued(results, "chain_ladder")
    assert valued(results, column="q95") == pytest.approx(expected, rel=1e-3)


def test_the_treaty_counts_what_a_claim_has_already_cost():
    results = run(steady(), valuation={"reinsurance": {"retention": 170, "limit": 90}, "discounting": {"rate": 0.1}})
    # 2019's claim goes from 200 to 300 and cedes 60. 2020's cedes 30 on its way to 200, and 60 after.
    net = 110 / 1.1**0.5 + 40 / 1.1**1.5
    assert valued(results) == pytest.approx(
        {"gross": 300, "gross_discounted": 200 / 1.1**0.5 + 100 / 1.1**1.5, "net": 150, "net_discounted": net}, rel=1e-3
    )
    # A recovery of 80 on a claim of 150 gives the reinsurer its 50 back first.
    assert np.diff(ExcessOfLoss(100).kept(np.array([150.0, 70]))).item() == -30


@pytest.mark.integration
def test_risk_figures_come_from_the_paths():
    hundred = Simulated(np.array([50.5]), np.arange(1.0, 101)[None])
    assert (hundred.quantiles([0.95]).item(), hundred.mean_beyond(0.95).item()) == pytest.approx((95.05, 98))
    keys = config(
        projection={"paths": 200},
        segment_by="type",
        valuation={"levels": 0.9, "confidence": 0.7, "reinsurance": {"retention": 0}},
    )
    results = hs.reserve(keys, **ledger(1000))
    paths = results["path_totals"].pivot(index="path", columns="quantity", values="amount")
    assert paths["total"].tolist() == pytest.approx((paths["rbns"] + paths["ibnr"]).tolist())
    risk = results["risk"].query("segment == 'all' and model == 'plain' and quantity == 'total'").set_index("basis")
    assert risk.loc["gross", ["value_at_risk", "tail_value_at_risk"]].tolist() == pytest.approx(
        [paths["total"].quantile(0.9), paths["total"].nlargest(20).mean()]
    )
    assert risk.loc["net", "value_at_risk"] == pytest.approx(0, abs=1e-6)
    adjustment = (
        results["valuation"]
        .query("segment == 'all' and model == 'plain' and quantity == 'total'")["risk_adjustment"]
        .iloc[0]
    )
    assert adjustment == pytest.approx(paths["total"].quantile(0.7) - figure(results, "plain", "total"))
    lower = (
        results["projected_triangles"].query("segment == 'all' and measure == 'paid'").groupby("model")["value"].sum()
    )
    assert lower.to_dict() == pytest.approx({model: figure(results, model) for model in ("chain_ladder", "plain")})


def test_the_bridge_a_year_later():
    no_tail = {"tail_factor": {"factor": 1, "reason": "Every claim ends after three years."}}
    run(steady(), output="old", judgement=no_tail)
    book = steady(
        2020,
        [("2021", "2021-03-01", None)],
        [("2019", "2021-06-01", 100.0), ("2020", "2021-06-01", 400.0), ("2021", "2021-06-01", 100.0)],
    )
    book["claims"].loc[2, "settlement_date"] = "2021-07-01"
    results = run(book, "2021-12-31", previous="old", judgement=no_tail)
    closing = figure(results, "steady", "outstanding")
    # The old model owes 200 on the new claim. 2020's claim cost 400 and closed, against a reserve of 200.
    expected = {"opening reserve": 300, "payments": -600, "experience on known claims": 200, "new claims": 300}
    assert results["bridge"].set_index("line")["amount"].to_dict() == pytest.approx(
        expected | {"refit": closing - 200, "horizon": 0, "assumptions": 0, "judgement": 0, "closing reserve": closing}
    )
    assert results["since_previous"][["actual", "expected"]].to_numpy() == pytest.approx(np.array([[500, 200], [1, 0]]))
    assert results["movers"].set_index("claim_id").loc[
        "2020", ["opening", "paid", "closing", "movement"]
    ].tolist() == pytest.approx([200, 400, 0, 200])


@pytest.mark.integration
def test_the_bridge_a_quarter_later_from_an_mlflow_run():
    book = ledger(1500)
    keys = config(models=[PLAIN], projection={"paths": 4}, segment_by="extreme_event")
    old = hs.reserve(keys | {"tracking": {"claim_tables": True}}, output="old", **book)
    results = hs.reserve(keys | {"evaluation_date": "2017-03-31", "previous": old.run_id}, **book)
    lines = results["bridge"].query("segment == 'all'")["amount"].tolist()
    paid = book["payments"].query("'2016-12-31' < date <= '2017-03-31'")["amount"].sum()
    assert [lines[0], lines[1], sum(lines[:-1]), lines[-1]] == pytest.approx(
        [figure(old, "plain", "outstanding"), -paid, *[figure(results, "plain", "outstanding")] * 2]
    )
    first_year = old["cash_flows"].iloc[0]
    since = results["since_previous"].query("segment == 'all'")
    share = since["expected"].to_numpy() / first_year[["estimate", "settlements"]].to_numpy(float)
    assert ((share > 1 / 4) & (share < 1 / 3)).all()
    settled = book["claims"].query("report_date <= '2016-12-31' < settlement_date <= '2017-03-31'")
    assert since["actual"].iloc[1] == len(settled) == pytest.approx(since["expected"].iloc[1], rel=0.35)
    with pytest.raises(hs.InputError, match="not before 2016-12-31"):
        hs.reserve(keys | {"previous": "old"}, **book)


@pytest.mark.integration
def test_the_bridge_on_spark_into_the_same_folder(spark):
    keys = config(evaluation_date="2017-12-31", previous="out", valuation={"reinsurance": {"retention": 2000}})
    hs.reserve(config(), output="out", **ledger(1000))
    local = hs.reserve(keys, **ledger(1000))
    assert_same(
        local,
        hs.reserve(keys | {"engine": "spark", "report": True}, output="out", **ledger(1000)),
        ["bridge", "movers", "valuation"],
        exact=False,
    )
    assert "closing reserve" in pd.read_excel("out/reserve.xlsx", "Movement").iloc[:, 0].str.lower().tolist()
