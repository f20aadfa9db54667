"""The backtest and study jobs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, PLAIN, assert_same, config, figure, ledger, tiny, with_layer

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.workflows import backtest as backtesting
from hirem_spark.workflows import study as studying

SELECTED = with_layer(2, formula=None, covariates=["type", "dev", "rep_month", "rep_delay"])
DATES = ["2015-06-30", "2015-07-01", "2016-02-29", "2016-12-31"]
BACKTEST = config(models=["chain_ladder", SELECTED], backtest={"dates": DATES, "horizon": 2})
STUDY = LOCAL | {
    "study": {"scenarios": ["baseline", "extreme_event"], "portfolios": 3, "claims": 2000},
    "models": ["chain_ladder", SELECTED],
    "projection": {"paths": 20, "ibnr": False},
}


@pytest.mark.integration
@pytest.mark.any_version
def test_actuals_and_errors():
    book = ledger()
    results = hs.backtest(BACKTEST | {"segment_by": "type"}, **book)
    scores = results["backtest"].set_index(["evaluation_date", "segment", "model", "quantity"]).sort_index()
    assert scores.index.is_unique
    last = scores.loc[pd.Timestamp(DATES[-1]).date(), "type=T2", "plain"]
    claims = book["claims"].query("type == 'T2' and report_date <= '2016-12-31'")
    paid = book["payments"].merge(claims).query("date > '2016-12-31'")
    year = paid["date"].dt.year
    scored = paid[(year <= 2018) & (year - paid["report_date"].dt.year < 5)]
    assert last.loc["rbns", "actual"] == pytest.approx(scored["amount"].sum())
    assert last.loc["rbns", "left_out"] == pytest.approx(paid["amount"].sum() - scored["amount"].sum())
    assert last.loc["payments", "actual"] == scored.groupby(["claim_id", year]).ngroups
    assert last.loc["open_claims", "actual"] == len(
        claims.query("settlement_date >= '2018-01-01' and report_date >= '2014-01-01'")
    )

    rbns = results["backtest"].query("segment == 'all' and model == 'plain' and quantity == 'rbns'")
    errors = 100 * (rbns["predicted"] / rbns["actual"] - 1)
    summary = results["backtest_summary"].query("segment == 'all' and model == 'plain' and quantity == 'rbns'").iloc[0]
    assert [summary["mean_error"], summary["mean_absolute_error"]] == pytest.approx(
        [errors.mean(), errors.abs().mean()]
    )
    assert summary["coverage"] == rbns["actual"].between(rbns["q05"], rbns["q95"]).mean()


def test_the_first_date_selects_and_every_date_refits():
    results = hs.backtest(BACKTEST, output="out", **ledger())
    assert results["layers"].query("layer == 'size'")["terms"].nunique() == 1
    assert results["coefficients"].query("layer == 'size' and term == 'Intercept'")["estimate"].nunique() == len(DATES)
    alone = hs.reserve(config(**yaml.safe_load(Path("out/pinned.yaml").read_text())), **ledger())
    expected = alone["cash_flows"].query("future_period <= 2").groupby("model")["estimate"].sum()
    last = results["backtest"].query("quantity == 'rbns'").tail(2).set_index("model")["predicted"]
    assert last.to_dict() == pytest.approx(expected.to_dict())
    Path("fit.json").write_text(results["fits"]["stored_model"].iloc[-1])
    assert figure(hs.HierarchicalModel.load("fit.json").project(alone, paths=2), "plain") == pytest.approx(
        figure(alone, "plain")
    )


def test_a_horizon_past_the_data_is_refused_by_name():
    with pytest.raises(hs.InputError, match=r"evaluation date 2016-12-31 ends on 2018-12-31, after input.as_of"):
        hs.backtest(BACKTEST | {"input": {"covariates": "type", "as_of": "2018-06-30"}}, **ledger(300))


def test_an_actual_of_zero_has_no_percentage():
    book = tiny(
        [(1, "2018-01-01", "2019-05-01"), (2, "2019-01-01", None)],
        [(n, day, 5) for n, day in [(1, "2018-02-01"), (1, "2019-02-01"), (2, "2019-02-01")]],
    )
    keys = LOCAL | {"input": {"as_of": "2022-12-31"}, "models": "chain_ladder", "backtest": {"dates": "2019-12-31"}}
    rbns = hs.backtest(keys, **book)["backtest"].iloc[0]
    assert (rbns["predicted"], rbns["actual"]) == (5, 0) and np.isnan(rbns["percentage_error"])


def test_one_failing_date_loses_no_other(capsys):
    keys = BACKTEST | {
        "input": {"simulated": {"claims": 1500}},
        "backtest": {"dates": ["2005-01-01", *DATES[:2]], "horizon": 1},
    }
    Path("a.yaml").write_text(yaml.safe_dump(keys))
    assert main(["backtest", "a.yaml", "--output", "out"]) == 1
    assert "Error: 2005-01-01 failed: No claim is known" in capsys.readouterr().err
    assert sorted(set(pd.read_parquet("out/backtest")["evaluation_date"].astype(str))) == DATES[:2]
    assert main(["backtest", "a.yaml", "--set", "models.1.layers.0.formula=typo", "--output", "out"]) == 2


@pytest.mark.parametrize(("job", "module", "keys"), [(hs.backtest, backtesting, BACKTEST), (hs.study, studying, STUDY)])
@pytest.mark.integration
def test_a_killed_run_resumes_and_never_mixes(job, module, keys, monkeypatch):
    keys = keys | {"input": {"simulated": {"claims": 2000}}}
    whole, evaluate, calls = job(keys), module.evaluate, []

    def counted(*arguments):
        calls.append(1)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return evaluate(*arguments)

    monkeypatch.setattr(module, "evaluate", counted)
    for output in ("out", "other"):
        calls.clear()
        with pytest.raises(KeyboardInterrupt):
            job(keys, output=output)
    groups = len(whole["fits"])
    assert_same(whole, job(keys, output="out"))
    assert len(calls) == 4 + groups - 3
    assert not list(Path("out").glob(".*"))
    job(keys | {"projection": {"paths": 7, "ibnr": False}}, output="other")
    assert len(calls) == 4 + groups - 3 + groups


def children(store, run_id):
    import mlflow

    client = mlflow.MlflowClient(store)
    found = client.search_runs([client.get_run(run_id).info.experiment_id], f"tags.mlflow.parentRunId = '{run_id}'")
    return client, {run.info.run_name: run for run in found}


@pytest.mark.integration
def test_a_backtest_on_spark_is_the_same_and_is_logged(spark, store):
    results = hs.backtest(BACKTEST | {"engine": "spark", "tracking": {}}, **ledger())
    assert_same(hs.backtest(BACKTEST, **ledger()), results)
    client, runs = children(store, results.run_id)
    assert set(runs) == {"chain_ladder", "plain"}
    history = client.get_metric_history(runs["plain"].info.run_id, "rbns/percentage_error")
    errors = results["backtest"].query("model == 'plain' and quantity == 'rbns'")["percentage_error"]
    assert {metric.step: metric.value for metric in history} == dict(zip([0, 1, 244, 550], errors, strict=True))
    for name, day in (("first", DATES[0]), ("last", DATES[-1])):
        assert day in repr(hs.HierarchicalModel.load(f"runs:/{runs['plain'].info.run_id}/{name}"))


@pytest.mark.integration
def test_a_study_on_spark_is_the_same_and_is_logged(spark, store):
    results = hs.study(STUDY | {"engine": "spark", "tracking": {}}, output="out")
    assert_same(hs.study(STUDY), results)
    scores = pd.read_parquet("out/study")
    assert list(scores.columns[:9]) == [
        "scenario",
        "portfolio",
        "model",
        "quantity",
        "predicted",
        "actual",
        "percentage_error",
        "q05",
        "q95",
    ]
    assert scores.query("quantity == 'rbns'")["actual"].nunique() == 6
    assert scores.groupby("scenario")["event_start"].nunique().to_dict() == {"baseline": 0, "extreme_event": 3}
    assert (results["layers"].query("layer == 'size'").groupby("scenario")["terms"].nunique() == 1).all()
    assert results["mean_importances"].query("layer == 'size'").groupby("scenario")[
        "importance"
    ].sum().tolist() == pytest.approx([100, 100])

    row = scores.query("scenario == 'extreme_event' and portfolio == 2 and quantity == 'rbns'").iloc[0]
    simulated = {"scenario": "extreme_event", "claims": 2000, "seed": int(row["seed"])}
    again = hs.reserve(LOCAL | {"input": {"simulated": simulated}, "models": ["chain_ladder", PLAIN]})
    assert figure(again, "chain_ladder") == row["predicted"]
    _, runs = children(store, results.run_id)
    summary = results["study_summary"].set_index(["scenario", "model", "quantity"])["mean_absolute_error"]
    assert len(runs) == 4
    assert runs["baseline plain"].data.metrics["rbns/mean_absolute_error"] == summary["baseline", "plain", "rbns"]
    assert "bias_factor/size" in runs["baseline plain"].data.metrics


@pytest.mark.parametrize("ids", [True, False])
@pytest.mark.integration
def test_ready_made_records_are_scored_as_their_ledger_is(ids):
    book = ledger()
    models = ["chain_ladder", {"name": "blend", "members": ["cape_cod", "closure"]}]
    keys = LOCAL | {"models": models, "projection": {"paths": 10, "ibnr": False}}
    dated = hs.backtest(keys | {"backtest": {"dates": ["2016-12-31", "2017-12-31"], "horizon": 2}}, **book)
    records = hs.records(LOCAL | {"evaluation_date": "2020-12-31"}, **book)["records"].query("open == 1")
    records = records[["claim_id"] * ids + ["rep_period", "dev", "settlement", "size"]]
    window = {"backtest": {"dates": [5, 6], "horizon": 2}, "report": True}
    numbered = hs.backtest(keys | window, records=records, output="out")
    assert not numbered.failures
    assert numbered["backtest"]["evaluation_period"].unique().tolist() == [5, 6]
    for name in ("predicted", "actual"):
        assert numbered["backtest"][name].tolist() == pytest.approx(dated["backtest"][name].tolist())
    with pytest.raises(hs.InputError, match="the records run to 9"):
        hs.backtest(keys | {"backtest": {"dates": [8], "horizon": 2}}, records=records)
