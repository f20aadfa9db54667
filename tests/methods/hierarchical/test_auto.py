"""Parameter uncertainty, the preset `auto`, and the diagnostics."""

from datetime import date
from pathlib import Path

import numpy as np
import pytest
import yaml
from books import LOCAL, PLAIN, assert_same, config, figure, ledger, said, with_layer

import hirem_spark as hs
from hirem_spark.development.building import read as reading
from hirem_spark.development.clock import aged

PROJECTION = {"paths": 2000, "ibnr": False}


@pytest.mark.integration
def test_parameter_error_is_that_of_refitting_on_other_data():
    """The exact reserve per open claim varies from one portfolio to the next by the parameters' error alone."""
    model = hs.HierarchicalModel(PLAIN)
    records = hs.records(config(), **ledger())
    refits = []
    for seed in range(2, 32):
        other_book = hs.records(config(), **ledger(seed=seed))
        refits.append(figure(model.fit(other_book).project(records, paths=1), "plain"))
    model = model.fit(records)
    results = model.project(records, paths=4000, parameter_uncertainty=True)
    process = model.project(records, paths=4000, parameter_uncertainty=False)
    assert figure(results, "plain", column="sd_parameter") == pytest.approx(np.std(refits, ddof=1), rel=0.3)
    assert figure(results, "plain", column="sd_process") == pytest.approx(
        figure(process, "plain", column="sd"), rel=0.07
    )
    assert figure(process, "plain", column="sd_parameter") == 0
    assert figure(results, "plain") == figure(process, "plain")
    assert figure(results, "plain", column="q50") == pytest.approx(figure(results, "plain"), rel=0.01)


@pytest.mark.integration
def test_a_path_has_the_same_parameters_in_every_bucket_and_a_gbm_has_them_too(monkeypatch):
    params = {"trees": 60, "depth": 2, "shrinkage": 0.2}
    boosted = with_layer(2, formula=None, learner="gbm", covariates=["type", "dev", "settlement"], params=params)
    boosted["name"] = "gbm"
    whole = hs.reserve(config(models=[PLAIN, boosted], projection=PROJECTION), **ledger())
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1500)
    split = hs.reserve(config(projection=PROJECTION), **ledger())
    expected = figure(whole, "plain", column="sd_parameter")
    assert figure(split, "plain", column="sd_parameter") == pytest.approx(expected, rel=0.1)
    assert figure(whole, "gbm", column="sd_parameter") == pytest.approx(expected, rel=0.25)


@pytest.mark.integration
def test_the_monte_carlo_error_of_a_quantile():
    records = hs.records(config(), **ledger(1000))
    model = hs.HierarchicalModel(PLAIN).fit(records)
    runs = [model.project(records, paths=400, seed=seed, parameter_uncertainty=False) for seed in range(80)]
    stated = np.mean([figure(run, "plain", column="q95_error") for run in runs])
    assert stated == pytest.approx(np.std([figure(run, "plain", column="q95") for run in runs], ddof=1), rel=0.4)


@pytest.mark.integration
@pytest.mark.parametrize(("factor", "year"), [(0.75, 2016), (1.3, 2017), (1, 2017)])
def test_auto_finds_a_change_of_speed_and_can_be_pinned(factor, year):
    simulated = {
        "scenario": "settlement_change",
        "claims": 25_000,
        "parameters": {"change_factor": factor, "change_date": f"{year}-01-01"},
    }
    keys = LOCAL | {"input": {"simulated": simulated}, "projection": {"paths": 20, "ibnr": False}}
    results = hs.reserve(keys, output="out")
    pinned = yaml.safe_load(Path("out/pinned.yaml").read_text())
    assert [model["name"] for model in pinned["models"]] == ["chain_ladder", "auto"]
    assert_same(results, hs.reserve(keys | pinned), ["reserve"], exact=False)
    if factor == 1:
        assert pinned["models"][1]["clock"]["speed"] == pytest.approx(1, abs=0.01)
        assert "No change in settlement speed" in said(results)
        return
    clock = pinned["models"][1]["clock"]
    assert clock["since"] == str(date(year, 1, 1))
    assert np.log(clock["speed"] * factor) == pytest.approx(0, abs=3 * clock["error"])
    assert ("faster" if factor < 1 else "slower") in said(results)


@pytest.mark.integration
def test_auto_sees_a_change_of_speed_in_a_small_book_and_none_where_there_is_none():
    def found(scenario):
        keys = config(evaluation_date="2020-12-31", models="auto")
        fits = (hs.fit(keys, **ledger(5000, seed, scenario)) for seed in range(1, 5))
        return sum("faster than earlier ones" in said(fit) for fit in fits)

    assert found("settlement_change") >= 3
    assert found("baseline") == 0


def test_a_clock_matches_periods_at_their_middles():
    assert aged(np.array([2.5]), 1.5, 1.0) == pytest.approx(2 * 1.5 + 0.5)


def test_a_shift_power_changes_the_fit_and_not_what_the_dispersion_is_for():
    book = ledger()
    results = hs.fit(config(models=[with_layer(2, formula="1", shift_power=0.5)]), **book)
    paid = results["records"].query("payment == 1 and dev > 1")
    weights = paid["dev"].map(results["shift_weights"].set_index("dev")["weight"])
    mean = np.average(paid["size"], weights=weights**0.5)
    assert np.exp(results["coefficients"].query("layer == 'size'")["estimate"].item()) == pytest.approx(mean, rel=1e-4)
    pearson = np.average((paid["size"] / mean - 1) ** 2, weights=weights)
    assert results["layers"]["dispersion"].iloc[2] == pytest.approx(pearson, rel=1e-3)


@pytest.mark.integration
def test_auto_finds_inflation_and_the_user_can_override_it():
    book = ledger(30_000)
    keys = config(models=["auto", PLAIN], projection={"paths": 2, "ibnr": False})
    book["payments"]["amount"] *= 1.1 ** (book["payments"]["date"].dt.year - 2016)
    results = hs.reserve(keys, **book)
    trend = results["coefficients"].query("term == 'trend'")["estimate"].item()
    assert trend == pytest.approx(np.log(1.1), abs=0.035)
    stated = hs.reserve(keys | {"projection": keys["projection"] | {"future_inflation": 0.02}}, **book)
    flows = [run["cash_flows"].query("model == 'auto'")["estimate"].to_numpy() for run in (results, stated)]
    rate = results.models["auto"]._fitted.segments["all"][2].unreported.trend
    assert f"Inflation of {np.expm1(rate):+.1%} a year" in said(results)
    assert flows[1] / flows[0] == pytest.approx((1.02 / np.exp(rate)) ** np.arange(1, 5))
    drift = results["diagnostics"].query("layer == 'size' and check == 'drift_by_calendar_period'").set_index("model")
    assert drift.loc["plain", "warning"]
    assert not drift.loc["auto", "warning"]


def test_a_covariate_may_be_called_age():
    book = ledger(6000)
    book["claims"]["age"] = book["claims"]["type"].map({"T1": 20, "T2": 40, "T3": 60})
    terms = hs.fit(config(input={"covariates": ["age"]}, models="auto"), **book)["layers"]["terms"].iloc[2]
    assert "ns(clock_age" in terms
    assert " + age" in terms


@pytest.mark.integration
def test_diagnostics_warn_only_when_something_is_off():
    keys = config(evaluation_date="2020-12-31")
    book = ledger(20_000)
    calm = hs.reserve(keys, **book)
    assert "The actual total" not in said(calm, "warning")
    assert "mix" not in said(calm, "warning")
    assert calm["extrapolation"]["thin_share"].item() == 0
    book["payments"].loc[book["payments"]["date"].dt.year == 2020, "amount"] *= 1.5
    assert "expected in 2020. The model does not expect this to last" in said(hs.fit(keys, **book), "warning")
    assert "The mix of claims has changed: 'type' is 'T3'" in said(
        hs.fit(keys, **ledger(20_000, scenario="claim_mix")), "warning"
    )
    small = hs.reserve(keys, **ledger(600))
    assert small["extrapolation"]["thin_share"].item() > 0.2
    assert "fewer than 30 payments" in said(small, "warning")
