import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import yaml
from books import (
    LOCAL,
    LOSS_RUNS,
    NO_DRIFT,
    PLAIN,
    assert_same,
    config,
    figure,
    ledger,
    loss_runs,
    said,
    square,
    tiny,
    upper,
)
from judged_books import KEYS, regular

import hirem_spark as hs
from hirem_spark.config.models import ModelSpec
from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.estimates import Noise
from hirem_spark.flows import Flows, cells_of
from hirem_spark.methods.blend.holdouts import Holdout, Prediction
from hirem_spark.methods.blend.method import Blend
from hirem_spark.methods.blend.mixture import Mixture, ModelError
from hirem_spark.methods.blend.weights import prior_weight, unexplained_error, weights_from
from hirem_spark.methods.hierarchical import method as hierarchical
from hirem_spark.methods.registry import method_of
from hirem_spark.methods.triangle.closure import Closure

ALL = ["chain_ladder", "incurred_chain_ladder", "case_development", "bornhuetter_ferguson", "cape_cod", "closure"]
ALL += ["direct", "auto"]
# Explicit layers stand in for `auto`, which is slower.
QUICK = {"name": "blend", "members": ["chain_ladder", "closure", "direct", PLAIN]}


def members(results, segment="all"):
    return results["blend"].query("segment == @segment").set_index("member")


def of_blend(results, table, **keys):
    rows = results[table].query("model == 'blend'")
    for name, value in keys.items():
        rows = rows[rows[name] == value]
    return rows


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """With every member, a tail, IBNR, a treaty and discounting."""
    valuation = {"discounting": {"rate": 0.03}, "reinsurance": {"retention": 2000}}
    keys = config(input=LOSS_RUNS, models=["blend", "chain_ladder", "auto"], max_development=7, valuation=valuation)
    keys |= {"projection": {"paths": 200}, "report": True}
    return hs.reserve(keys, snapshots=loss_runs(800), output=tmp_path_factory.mktemp("blend"))


def reserve_by_type(spark=None, **keys):
    """The segments are tested on their past, small as they are."""
    keys = config(models=[QUICK], segment_by="type", projection={"paths": 50}, **keys)
    with patch("hirem_spark.methods.blend.holdouts.FEWEST_CLAIMS", 0):
        return hs.reserve(keys, spark=spark, **ledger())


@pytest.fixture(scope="module")
def by_type():
    return reserve_by_type()


@pytest.mark.integration
def test_it_takes_every_member_that_the_data_allow(whole):
    assert members(whole).index.tolist() == ALL
    only_paid = hs.reserve(LOCAL | {"models": "blend"}, triangles=upper(square()).drop(columns=["incurred", "premium"]))
    assert members(only_paid).index.tolist() == ["chain_ladder"]
    assert "its range does not allow for the choice of method" in said(only_paid, "warning")


@pytest.mark.integration
def test_the_estimate_is_the_weighted_mean(whole, by_type):
    for results, segment in [(whole, "all"), (by_type, "type=T1")]:
        table = members(results, segment)
        assert table["weight"].sum() == pytest.approx(1)
        assert figure(results, "blend", segment=segment) == pytest.approx(table["weight"] @ table["estimate"])


@pytest.mark.integration
def test_each_members_figure_is_that_of_the_same_method_alone(whole):
    for name in ("chain_ladder", "auto"):
        assert members(whole).loc[name, "outstanding"] == pytest.approx(figure(whole, name, "outstanding"))
    assert members(whole).loc["auto", "estimate"] == pytest.approx(figure(whole, "auto"))


@pytest.mark.integration
def test_its_triangle_members_give_unreported_claims_what_the_hierarchical_one_does():
    model = {"name": "blend", "members": ["chain_ladder", PLAIN], "weights": [1, 0]}
    results = hs.reserve(config(models=[model, PLAIN], projection={"paths": 2}), **ledger(1500))
    newest = results["ultimates"].query("accident_year == 2016")["unreported"]
    assert newest.iloc[0] == pytest.approx(newest.iloc[1]) and newest.iloc[0] > 0


@pytest.mark.integration
def test_it_fills_the_tables_that_auto_fills(whole):
    for name in ("reserve", "reserve_by_period", "reserve_by_accident_year", "cash_flows", "valuation", "risk"):
        assert len(of_blend(whole, name)) == len(whole[name].query("model == 'auto'")), name
    assert figure(whole, "blend", "total") == pytest.approx(figure(whole, "blend") + figure(whole, "blend", "ibnr"))
    bases = of_blend(whole, "valuation", quantity="total").set_index("basis")["estimate"]
    assert bases["gross"] > bases["net"] > bases["net_discounted"] > 0


@pytest.mark.integration
def test_its_parts_add_up(whole, by_type):
    for results, segment in [(whole, "all"), (by_type, "all"), (by_type, "type=T3")]:
        rbns = figure(results, "blend", segment=segment)
        for name in ("reserve_by_period", "reserve_by_accident_year"):
            assert of_blend(results, name, segment=segment, quantity="rbns")["estimate"].sum() == pytest.approx(rbns)
        assert of_blend(results, "cash_flows", segment=segment)["estimate"].sum() == pytest.approx(rbns)
        cells = of_blend(results, "projected_triangles", segment=segment, measure="paid")
        assert cells["value"].sum() == pytest.approx(rbns)
        claims = of_blend(results, "claim_reserves", **({} if segment == "all" else {"segment": segment}))
        assert claims["estimate"].sum() == pytest.approx(rbns)
        assert claims["claim_id"].is_unique


@pytest.mark.integration
def test_the_report_leads_with_it_and_sets_the_methods_side_by_side(whole):
    assert not whole.failures
    page = (whole.output / "report.html").read_text()
    assert "Outstanding (blend)" in page and "past error %" in page
    assert all(f"<td>{member}</td>" in page for member in members(whole).index)


def test_the_range_adds_the_disagreement_to_the_members_own():
    model = {"name": "blend", "weights": {"chain_ladder": 1, "bornhuetter_ferguson": 3}}
    # Only the newest origin has a prior, so the holdouts show nothing beyond the noise.
    cells = upper(square())
    cells.loc[cells["origin"] == 2020, "expected_loss_ratio"] = 1.5
    results = hs.reserve(LOCAL | NO_DRIFT | {"models": [model], "projection": {"paths": 20_000}}, triangles=cells)
    table = members(results)
    assert table["weight"].tolist() == [0.25, 0.75]
    between = table["weight"] @ (table["estimate"] - figure(results, "blend", "total")) ** 2
    within = table["weight"] @ table["sd"].clip(upper=table["sd"].median()) ** 2
    assert between > 0.2 * within
    assert figure(results, "blend", "total", "sd") ** 2 == pytest.approx(between + within, rel=0.05)


@pytest.mark.parametrize(
    ("parameter_uncertainty", "model_error", "variance"),
    [
        (False, ModelError(1, 0.5), 3),
        (True, ModelError(1, 0), 3 + 6),
        (True, ModelError(0.5, 0), 3 + 1.5),
        (True, ModelError(1, 0.03), 3 + 6 + 9),
    ],
)
def test_the_parts_of_the_variance(parameter_uncertainty, model_error, variance):
    settings = ProjectionSettings(paths=60_000, parameter_uncertainty=parameter_uncertainty)
    signs = np.resize([1, -1], settings.paths)
    flows = {}
    first_row = np.zeros(1, int)
    # The last member's noise counts as the median's, so their mean variance is 3.
    for name, mean, sd in [("low", 97, 1), ("middle", 100, 2), ("high", 103, 50)]:
        cells = cells_of(np.array([mean]), origin=1, period=1, now=1)
        flows[name] = Flows.drawn(
            cells, (first_row, first_row + 1), np.tile(mean + sd * signs, (2, 1)) * 1.0, Noise.PAIRED
        )
    total = Mixture(dict.fromkeys(flows, 1 / 3), model_error, settings, "all").within(flows).total()
    assert total.mean == pytest.approx(100)
    assert total.sd**2 == pytest.approx(variance, rel=0.02)


def _weights(errors, sd):
    predictions = {name: Prediction(100 + error, sd) for name, error in errors.items()}
    return weights_from(dict.fromkeys(errors, 1), [Holdout(years, 100, predictions) for years in (1, 2, 3)])


def test_weights_leave_equality_only_as_far_as_errors_exceed_the_noise():
    errors = {"right": 0.5, "wrong": 10}
    assert _weights(errors, sd=40)["right"] == pytest.approx(0.5, abs=0.02)
    assert _weights(errors, sd=1)["right"] > 0.95
    shares = [_weights(errors, sd)["right"] for sd in np.geomspace(20, 1, 200)]
    assert min(np.diff(shares)) >= 0 and max(np.diff(shares)) < 0.02


def test_members_that_did_alike_keep_their_first_weights():
    predictions = dict.fromkeys(["auto", "chain_ladder", "closure"], Prediction(103, 5))
    priors = {"auto": 3, "chain_ladder": 1, "closure": 0}
    for holdouts in ([], [Holdout(1, 100, predictions)]):
        assert weights_from(priors, holdouts) == pytest.approx({"auto": 0.75, "chain_ladder": 0.25, "closure": 0})


@pytest.mark.parametrize(("last_payment", "closure"), [(100, 0), (900, 0.25)])
def test_members_start_by_what_they_know_of_claims_and_closure_needs_claims_paid_on_closing(last_payment, closure):
    book = regular(lambda year, number, paid_in: last_payment if paid_in == year + 3 else 100)
    keys = KEYS | {"input": KEYS["input"] | {"payments": {"amounts": "incremental"}}}
    book = hs.records(keys, **book)._records.book
    names = ["auto", "direct", "case_development", "chain_ladder", "closure"]
    priors = [prior_weight(method_of(ModelSpec(name=name)), book, "all") for name in names]
    assert priors == [3, 2, 1, 0.25, closure]


def test_weights_are_likelihoods_and_noise_is_no_less_than_the_best_error():
    assert _weights({"right": 0, "wrong": 2}, sd=1)["wrong"] == pytest.approx(1 / (1 + np.exp(2)))
    assert _weights({"near": 10, "far": -20}, sd=1)["far"] == pytest.approx(1 / (1 + np.exp(1.5)))


@pytest.mark.parametrize(("actual", "share"), [(102, 0), (95, 0.04), (105, 0.04), (900, 1)])
def test_only_the_error_beyond_the_noise_is_unexplained(actual, share):
    holdout = Holdout(1, actual, {"low": Prediction(70, 3), "high": Prediction(110, 3)})
    assert unexplained_error({"low": 0.25, "high": 0.75}, [holdout]) == pytest.approx(share)


def test_the_range_widens_where_every_member_was_wrong():
    cells = upper(square())
    calendar_year = cells["origin"] + cells["development"] - 1
    cells.loc[calendar_year == calendar_year.max(), "paid"] *= 1.3
    model = {"name": "blend", "members": ["chain_ladder"]}
    results = hs.reserve(LOCAL | {"models": [model], "projection": {"paths": 4000}}, triangles=cells)
    own = members(results).loc["chain_ladder"]
    assert figure(results, "blend", "total") == pytest.approx(own["estimate"])
    added = np.sqrt(figure(results, "blend", "total", "sd") ** 2 - own["sd"] ** 2) / own["estimate"]
    assert added == pytest.approx(min(own["holdout_error"] / (100 + own["holdout_bias"]), 1), rel=0.3)


@pytest.mark.integration
def test_a_holdout_error_is_that_of_backtests(by_type):
    scores = []
    for years in (1, 2):
        window = {"dates": [f"{2016 - years}-12-31"], "horizon": years}
        keys = config(models=["chain_ladder", "direct", PLAIN], segment_by="type", backtest=window)
        scores.append(hs.backtest(keys, **ledger())["backtest"].query("quantity == 'rbns' and segment == 'type=T1'"))
    scores = pd.concat(scores).assign(error=lambda rows: (rows["predicted"] - rows["actual"]).abs())
    sums = scores.groupby("model")[["error", "actual"]].sum()
    found = members(by_type, "type=T1")["holdout_error"][sums.index]
    assert found.to_numpy() == pytest.approx(100 * sums["error"] / sums["actual"], rel=1e-4)


@pytest.mark.integration
def test_a_backtests_weights_use_only_what_was_known():
    keys = config(models=[QUICK], backtest={"dates": ["2016-12-31"], "horizon": 1})
    book = ledger()
    first = hs.backtest(keys, **book)
    book["payments"].loc[book["payments"]["date"] > "2016-12-31", "amount"] *= 3
    second = hs.backtest(keys, **book)
    assert_same(first, second, ["blend"])
    assert second["backtest"]["actual"].iloc[0] == pytest.approx(3 * first["backtest"]["actual"].iloc[0])


@pytest.mark.parametrize("stage", ["fit_all", "develop"])
def test_an_error_in_a_member_ends_the_job(monkeypatch, stage):
    def fail(*_):
        raise RuntimeError("lost task")

    monkeypatch.setattr(Closure, stage, fail)
    with pytest.raises(RuntimeError, match="lost task"):
        hs.reserve(config(models=[{"name": "blend", "members": ["chain_ladder", "closure"]}]), **ledger())


def test_a_member_that_refuses_the_data_is_left_out_with_a_warning(monkeypatch):
    def fail(*_):
        raise hs.InputError("no solution")

    monkeypatch.setattr(Closure, "develop", fail)
    model = {"name": "blend", "members": ["chain_ladder", "closure", "case_development"]}
    results = hs.reserve(config(models=[model]), **ledger())
    alone = hs.reserve(config(models=[model | {"members": ["chain_ladder"]}]), **ledger())
    assert figure(results, "blend") == pytest.approx(figure(alone, "blend"))
    assert "closure failed, and is left out: no solution" in said(results, "warning")
    assert "case_development failed, and is left out: it needs case reserves" in said(results, "warning")


def test_an_absurd_member_is_left_out():
    cells = upper(square()).assign(expected_loss_ratio=4)
    cells.loc[cells["origin"] == 2020, "premium"] *= 1000
    model = {"name": "blend", "members": ["chain_ladder", "incurred_chain_ladder", "bornhuetter_ferguson"]}
    results = hs.reserve(LOCAL | {"models": [model]}, triangles=cells)
    assert members(results).loc["bornhuetter_ferguson", "weight"] == 0
    assert "far beyond the others" in said(results, "warning")


@pytest.mark.integration
def test_a_model_of_the_job_is_not_fitted_again_for_the_blend(monkeypatch):
    dates = []
    fit_models = hierarchical.fit_models

    def counting(records, specs, *others, **keys):
        dates.extend([records.calendar.label] * len(specs))
        return fit_models(records, specs, *others, **keys)

    monkeypatch.setattr(hierarchical, "fit_models", counting)
    blend = QUICK | {"cap_claims": False}
    beside = hs.reserve(config(models=[blend, PLAIN]), **ledger())
    assert dates.count("2016-12-31") == 1
    assert figure(beside, "blend") == figure(hs.reserve(config(models=[blend]), **ledger()), "blend")


@pytest.mark.integration
def test_it_can_be_pinned_stored_applied_and_bridged():
    keys = config(models=[QUICK], segment_by="type", max_development=5)
    first = hs.reserve(keys, output="first", **ledger())
    pinned = yaml.safe_load(Path("first/pinned.yaml").read_text())
    assert_same(hs.reserve(keys | pinned, **ledger()), first, ["reserve", "blend"], exact=False)
    stored = {"projection": keys["projection"] | {"model": "first"}}
    assert_same(hs.project(keys | stored, **ledger()), first, ["reserve", "claim_reserves"], exact=False)

    later = {"evaluation_date": "2017-12-31"}
    applied = hs.project(keys | stored | later, **ledger())
    assert applied["claim_reserves"]["estimate"].sum() == pytest.approx(figure(applied, "blend"))
    moved = hs.reserve(keys | later | {"previous": "first"}, **ledger())
    lines = moved["bridge"].query("segment == 'all'").set_index("line")["amount"]
    assert lines["opening reserve"] == pytest.approx(figure(first, "blend", "outstanding"))
    # The bridge runs the earlier triangle members on today's whole book, so its refit is of weights and fits.
    assert lines.iloc[:-1].sum() == pytest.approx(figure(moved, "blend", "outstanding")) and lines["refit"] != 0


def test_a_stored_blend_keeps_its_notes_codes_and_opens_without_them():
    model = {"name": "blend", "members": ["cape_cod", "closure"]}
    hs.reserve(LOCAL | {"models": [model]}, triangles=upper(square()), output="out")
    (path,) = Path("out/models").iterdir()
    stored = json.loads(path.read_text())
    assert stored["format_version"] == 3
    (note,) = Blend.from_text(path.read_text(), "new").fitted.notes
    assert note.code == "member_refused"

    stored["format_version"] = 1
    stored["model"]["notes"] = [note[:-1]]
    assert Blend.from_text(json.dumps(stored), "old").fitted.notes == [note._replace(code="")]


@pytest.mark.integration
def test_mlflow_gets_its_weights_and_a_model_that_values_any_claims_alike(store):
    import mlflow

    book = ledger()
    results = hs.reserve(config(models=[QUICK], projection={"paths": 20}, tracking={"uri": store}), **book)
    metrics = mlflow.MlflowClient(store).get_run(results.run_id).data.metrics
    assert metrics["blend/direct/weight"] == pytest.approx(members(results).loc["direct", "weight"])
    assert metrics["blend/direct/holdout_error"] == pytest.approx(members(results).loc["direct", "holdout_error"])

    mlflow.set_tracking_uri(store)
    try:
        logged = mlflow.pyfunc.load_model(f"runs:/{results.run_id}/blend")
    finally:
        mlflow.set_tracking_uri(None)
    few = book["claims"].query("type == 'T3'").merge(book["payments"], how="left")
    predicted = logged.predict(few, params={"evaluation_date": "2016-12-31"}).set_index("claim_id")["estimate"]
    every = logged.predict(book["claims"].merge(book["payments"], how="left"), params={"evaluation_date": "2016-12-31"})
    assert every["outstanding"].sum() == pytest.approx(figure(results, "blend", "outstanding_reported"))
    own = every.set_index("claim_id")["estimate"]
    assert predicted.to_numpy() == pytest.approx(own[predicted.index].to_numpy())


@pytest.mark.integration
def test_spark_gives_the_same(spark, by_type):
    assert_same(reserve_by_type(spark, engine="spark"), by_type, ["reserve", "blend", "claim_reserves"], exact=False)


@pytest.mark.integration
def test_a_study_keeps_each_portfolios_weights():
    keys = LOCAL | {"study": {"scenarios": "baseline", "portfolios": 2, "claims": 1500}, "models": [QUICK]}
    results = hs.study(keys | {"projection": {"paths": 10}})
    assert results["blend"].groupby("portfolio")["weight"].sum().tolist() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        ({"members": ["chain_ladder", "cape_cot"]}, "Did you mean 'cape_cod'"),
        ({"members": ["blend"]}, "is itself a blend"),
        ({"members": ["closure", "closure"]}, "two members have the same name"),
        ({"members": ["closure", "direct"], "weights": {"closure": 1}}, "'direct' has no weight"),
        ({"members": ["closure"], "weights": {"closure": 1, "direct": 1}}, "'direct' has a weight, but is no member"),
        ({"members": ["closure", "direct"], "weights": [1]}, "as many `members`"),
        ({"weights": {"closure": 0}}, "all 0"),
        ({"members": ["case_development"]}, "has no member left"),
    ],
)
def test_a_wrong_entry_is_refused(entry, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(config(models=[{"name": "blend"} | entry]), **ledger())


@pytest.mark.integration
def test_future_inflation_acts_on_every_member():
    low, high = (
        members(hs.reserve(config(models=[QUICK], projection={"paths": 4, "future_inflation": rate}), **ledger()))
        for rate in (0.0, 0.1)
    )
    # A payment is at least a year ahead, so each member rises by a tenth or more.
    assert (high["estimate"] > 1.1 * low["estimate"]).all() and (high["outstanding"] > 1.1 * low["outstanding"]).all()


@pytest.mark.integration
def test_accident_years_know_that_late_claims_cost_more():
    claims, payments = [], []
    for year in range(2015, 2021):
        for number in range(300):
            is_late = number % 2 == 0
            occurred = f"{year - is_late}-02-01"
            claims.append((f"{year}-{number}", f"{year}-03-01", None, occurred, "late" if is_late else "prompt"))
            amount = (900 if is_late else 100) + number % 7
            payments += [(f"{year}-{number}", f"{later}-06-01", amount) for later in range(year, 2021)]
    book = tiny([claim[:3] for claim in claims], payments)
    book["claims"][["occurrence_date", "kind"]] = [claim[3:] for claim in claims]
    model = {"name": "blend", "members": ["chain_ladder", "auto"], "weights": [1, 0]}
    keys = {"evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31", "covariates": ["kind"]}}
    keys["input"]["claims"] = {"columns": {"settlement_date": None}}
    results = hs.reserve(LOCAL | keys | {"models": [model], "projection": {"paths": 4}}, **book)
    newest = results["reserve_by_accident_year"].query("quantity == 'total' and accident_year == 2020")
    assert newest["estimate"].item() == pytest.approx(150 * 5 * (103 + 903), rel=0.05)
