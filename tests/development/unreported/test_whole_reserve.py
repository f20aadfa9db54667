"""IBNR, the tail, and case reserves that develop."""

import numpy as np
import pytest
from books import LAYERS, LOSS_RUNS, PLAIN, config, figure, ledger, loss_runs, with_layer
from closed_forms import mack

import hirem_spark as hs
from hirem_spark.development.history import CASE_RESERVE
from hirem_spark.methods.hierarchical.simulation.routes import Route

WHOLE = {"paths": 400}


def unreported(book, end="2016-12-31"):
    return book["claims"].query(f"occurrence_date <= '{end}' < report_date")


@pytest.fixture(scope="module")
def results():
    return hs.reserve(config(models=["chain_ladder", "auto"], projection=WHOLE), **ledger(40_000))


@pytest.mark.integration
def test_ibnr_is_near_the_truth_and_the_tables_add_up(results):
    book = ledger(40_000)
    paid = book["payments"].merge(unreported(book))
    actual = paid[paid["date"].dt.year - paid["report_date"].dt.year < 5]["amount"].sum()
    assert figure(results, "auto", "ibnr_claims") == pytest.approx(len(unreported(book)), rel=0.1)
    assert figure(results, "auto", "ibnr") == pytest.approx(actual, abs=3 * figure(results, "auto", "ibnr", "sd"))
    rbns, ibnr, total = (figure(results, "auto", quantity) for quantity in ("rbns", "ibnr", "total"))
    assert total == pytest.approx(rbns + ibnr)
    for table in ("reserve_by_period", "reserve_by_accident_year"):
        sums = results[table].query("model == 'auto'").groupby("quantity")["estimate"].sum()
        assert sums[["rbns", "ibnr", "total"]].tolist() == pytest.approx([rbns, ibnr, total])
    assert results["cash_flows"].query("model == 'auto'")[
        ["estimate", "ibnr", "total"]
    ].sum().tolist() == pytest.approx([rbns, ibnr, total])
    claims = results["claim_reserves"].merge(book["claims"])
    expected = claims.groupby(claims["occurrence_date"].dt.year)["estimate"].sum()
    ours = (
        results["reserve_by_accident_year"].query("model == 'auto' and quantity == 'rbns'").set_index("accident_year")
    )
    assert ours["estimate"].to_dict() == pytest.approx(expected.to_dict())


@pytest.mark.integration
def test_the_total_is_summed_path_by_path(results):
    # The two parts share their parameters, so they vary more together than if they were independent.
    rbns, ibnr, total = (figure(results, "auto", quantity, "sd") for quantity in ("rbns", "ibnr", "total"))
    assert 1.03 * np.hypot(rbns, ibnr) < total < rbns + ibnr


@pytest.mark.integration
def test_the_chain_ladder_total_is_by_accident_year(results):
    book = ledger(40_000)
    paid = book["payments"].merge(book["claims"]).query("date <= '2016-12-31' and occurrence_date >= '2012-01-01'")
    year = paid["occurrence_date"].dt.year
    triangle = paid.groupby([year, paid["date"].dt.year - year])["amount"].sum().unstack().cumsum(axis=1).to_numpy()
    assert figure(results, "chain_ladder", "total") == pytest.approx(mack(triangle).expected)


def test_a_storm_just_before_the_evaluation_date_is_counted():
    parameters = {"event_start": "2016-11-01", "event_multiplier": 10}
    simulated = {"simulated": {"scenario": "extreme_event", "claims": 40_000, "parameters": parameters}}
    scores = hs.backtest(
        config(input=simulated, models=[PLAIN], projection={"paths": 4}, backtest={"dates": "2016-12-31"})
    )["backtest"]
    scores = scores.set_index("quantity")
    assert scores.loc["ibnr_claims", "actual"] > 2000
    assert abs(scores.loc["ibnr_claims", "percentage_error"]) < 10
    assert scores.loc["total", "actual"] == pytest.approx(scores.loc[["rbns", "ibnr"], "actual"].sum())


@pytest.mark.integration
def test_both_routes_give_the_same_ibnr(monkeypatch):
    keys = config(projection={"paths": 2000})
    by_state = hs.reserve(keys, **ledger())
    monkeypatch.setattr(Route, "exact", False)
    by_claim = hs.reserve(keys, **ledger())
    for quantity in ("rbns", "ibnr", "ibnr_claims"):
        spread = figure(by_state, "plain", quantity, "sd")
        assert figure(by_claim, "plain", quantity) == pytest.approx(
            figure(by_state, "plain", quantity), abs=0.12 * spread
        )
        assert figure(by_claim, "plain", quantity, "sd") == pytest.approx(spread, rel=0.07)


def test_without_occurrence_dates_the_reserve_is_rbns_only():
    book = ledger(500)
    results = hs.reserve(
        config(projection={"paths": 5}),
        claims=book["claims"].drop(columns="occurrence_date"),
        payments=book["payments"],
    )
    assert "total" not in set(results["reserve"]["quantity"]) and "RBNS only" in repr(results)


@pytest.mark.integration
def test_the_tail_is_its_own_line_and_is_damped():
    def run(last, damping=0.7):
        return hs.reserve(
            config(max_development=last, projection={"paths": 5, "ibnr": False, "tail_damping": damping}),
            **ledger(20_000),
        )

    none = run(None)
    flat = run(9, 0)
    damped = run(9)
    undamped = run(9, 1)
    assert "tail" not in set(none["reserve"]["quantity"])
    assert figure(damped, "plain") - figure(damped, "plain", "tail") == pytest.approx(figure(none, "plain"))
    assert figure(flat, "plain", "tail") < figure(damped, "plain", "tail") < figure(undamped, "plain", "tail")


def test_the_tail_follows_its_stated_rule():
    layers = [layer | {"formula": "dev" if layer["name"] == "size" else "1"} for layer in LAYERS]
    model = {"name": "plain", "layers": layers, "bias_correction": False, "tail": "layers"}
    results = hs.reserve(config(max_development=6, models=[model]), **ledger())
    _, logit, level, slope = results["coefficients"]["estimate"]
    records = len(results["records"].query("payment == 1 and dev >= 3"))
    carried = slope * records / (records + 100) * (1 - 0.7) / -np.log(0.7)
    expected = np.exp(level + 5 * slope + carried) / (1 + np.exp(-logit))
    assert results["claim_reserves"].query("rep_period == 1")["estimate"].max() == pytest.approx(expected)


@pytest.mark.integration
def test_case_reserves_develop_along_each_path():
    runs = loss_runs(1200)
    records = hs.records(config(input=LOSS_RUNS | {"covariates": ["type", "case_reserve"]}), snapshots=runs)
    model = hs.HierarchicalModel("glm").fit(records)
    assert "log1p(case_reserve)" in model.summary().set_index("layer").loc["size", "terms"]
    paths = model.simulate(records, paths=5).sort_values(["path", "claim_id", "dev"])
    following = paths.groupby(["path", "claim_id"])[["case_reserve", "dev"]].shift(-1)
    goes_on = following["dev"] == paths["dev"] + 1
    assert following["case_reserve"][goes_on].tolist() == pytest.approx(paths["closing_reserve"][goes_on].tolist())
    assert (paths.query("settlement == 1")["closing_reserve"] == 0).all()
    still_open = paths.query("open == 1 and settlement == 0")
    assert still_open["closing_reserve"].sum() / still_open["case_reserve"].sum() == pytest.approx(
        np.exp(-0.2 + 0.08), rel=0.1
    )


def test_the_change_in_incurred_can_be_the_layer():
    size = with_layer(2, formula="log1p(case_reserve)")["layers"][2]
    change = {"name": "incurred_change", "family": "gaussian", "formula": "size", "unless": "settlement"}
    records = hs.records(config(input=LOSS_RUNS), snapshots=loss_runs(300))
    paths = hs.HierarchicalModel({"layers": [*LAYERS[:2], size, change]}).fit(records).simulate(records)
    assert paths.query("settlement == 0 and case_reserve > 0").eval("closing_reserve != case_reserve").all()
    held = hs.HierarchicalModel({"layers": [*LAYERS[:2], size]}).fit(records).project(records, paths=2)
    assert held["notes"]["message"].str.contains("Case reserves stay at their last value").any()


def test_stated_inflation_does_not_compound_through_history():
    model = with_layer(2, formula="log1p(last_size)")
    base, stated = (
        hs.reserve(
            config(models=[model], projection={"paths": 10, "ibnr": False, "future_inflation": rate}), **ledger(600)
        )["cash_flows"]
        for rate in (None, 0.1)
    )
    assert (stated["estimate"] / base["estimate"]).tolist() == pytest.approx(1.1 ** np.arange(1, 5))


def test_an_unreported_claim_starts_with_nothing_incurred():
    period = {"case_reserve": np.array([500.0, 500]), "dev": np.array([1, 2]), "incurred_change": 300, "net_paid": 100}
    assert CASE_RESERVE.next(period).tolist() == [200, 700]


def test_a_case_reserve_beyond_the_fit_is_reported():
    runs = loss_runs(200)
    latest = runs.query("date == '2016-12-31' and status == 'open' and report_date >= '2015-01-01'").index[0]
    runs.loc[latest, "incurred"] = 5e6
    results = hs.reserve(
        config(input=LOSS_RUNS, models=[with_layer(2, formula="log1p(case_reserve)")]),
        snapshots=runs,
    )
    assert results["notes"]["message"].str.contains("case_reserve of .* is above any in the fit").sum() == 1


def test_ibnr_is_scored_no_further_than_the_data_go():
    keys = config(input={"covariates": "type", "as_of": "2017-12-31"}, projection={"paths": 2})
    scores = [
        hs.backtest(keys | {"backtest": {"dates": "2014-12-31", "horizon": horizon}}, **ledger(1000))["backtest"]
        for horizon in (3, 5)
    ]
    assert scores[0]["predicted"].tolist() == pytest.approx(scores[1]["predicted"].tolist())
