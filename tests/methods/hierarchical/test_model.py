"""The model class, stored models, and the tables of a projection."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import LAYERS, PLAIN, assert_same, config, figure, ledger, tiny, with_layer

import hirem_spark as hs

LARGEST = hs.History("largest", lambda largest, period: np.maximum(largest, period["net_paid"]))


@pytest.fixture(scope="module")
def records():
    return hs.records(config(), **ledger())


@pytest.mark.parametrize("spec", [PLAIN, with_layer(2, formula="type + log1p(paid_to_date)")])
def test_the_breakdowns_add_up(records, spec):
    results = hs.HierarchicalModel(spec).fit(records).project(records, paths=1200)
    total = figure(results, "plain")
    assert results["claim_reserves"]["estimate"].sum() == pytest.approx(total)
    assert results["cash_flows"]["estimate"].sum() == pytest.approx(total)
    by_period = results["reserve_by_period"].query("quantity == 'rbns'").set_index("rep_period")["estimate"]
    assert by_period.to_dict() == pytest.approx(
        results["claim_reserves"].groupby("rep_period")["estimate"].sum().to_dict()
    )
    assert results["cash_flows"]["period_end"].astype(str).tolist() == [f"{year}-12-31" for year in range(2017, 2021)]
    assert (results["claim_reserves"].query("open == 0")["estimate"] == 0).all()


def test_paths_continue_the_records_with_the_users_own_history(records):
    model = hs.HierarchicalModel(with_layer(2, formula="type + log1p(largest)"), history=[LARGEST]).fit(records)
    assert model.summary("coefficients").set_index("term").loc["log1p(largest)", "estimate"] > 0
    paths = model.simulate(records, paths=60)
    assert set(records["records"].columns) - set(paths.columns) == {"payment_count"}
    assert not paths.duplicated(["path", "claim_id", "dev"]).any()
    lives = pd.concat([records["records"], paths.query("path == 7")]).sort_values(
        ["claim_id", "dev"], ignore_index=True
    )
    before = lives.groupby("claim_id")["net_paid"].shift(fill_value=0).groupby(lives["claim_id"])
    future = lives["path"].notna()
    assert lives["largest"][future].tolist() == pytest.approx(before.cummax()[future].tolist())
    assert lives["paid_to_date"].tolist() == pytest.approx(before.cumsum().tolist())
    assert lives.groupby("claim_id")["settlement"].sum().max() == 1
    totals = paths.groupby("path")["net_paid"].sum()
    assert figure(model.project(records), "plain") == pytest.approx(totals.mean(), abs=4 * totals.sem())

    model.save("model.json")
    with pytest.raises(hs.InputError, match="history covariate 'largest'"):
        hs.HierarchicalModel.load("model.json").project(records)
    assert_same(
        hs.HierarchicalModel.load("model.json", history=[LARGEST]).project(records, paths=20),
        model.project(records, paths=20),
    )


def test_any_number_of_layers_on_outcomes_of_ones_own():
    rng = np.random.default_rng(1)
    rows = hs.records(config(), **ledger())["records"]
    rows = rows[["claim_id", "rep_period", "dev", "type", "settlement", "payment", "size", "open"]].copy()
    rows["lawyer"] = rows["open"] * (rng.random(len(rows)) < 0.25)
    rows["fee"] = rows["lawyer"] * rng.gamma(50, 20, len(rows))
    lawyer = {"name": "lawyer", "family": "binomial", "learner": "gbm", "covariates": ["dev"]}
    fee = {"name": "fee", "family": "lognormal", "given": "lawyer", "role": "pays", "formula": "1"}
    keys = config(evaluation_date=None, models=[{"name": "five", "layers": [*LAYERS, lawyer, fee]}])
    results = hs.reserve(keys, records=rows)
    without = hs.reserve(keys | {"models": [PLAIN]}, records=rows)
    open_periods = figure(results, "five", "open_claims") + len(results["claim_states"].query("open == 1 and dev <= 5"))
    assert figure(results, "five") - figure(without, "plain") == pytest.approx(250 * open_periods, rel=0.12)
    assert results["triangles"].query("measure == 'paid'")["value"].sum() == pytest.approx(
        rows["size"].sum() + rows["fee"].sum()
    )


@pytest.mark.parametrize("spec", ["glm", "gbm", with_layer(2, formula="ns(claim_age, 3) * type + (dev > 2)")])
@pytest.mark.any_version
def test_a_saved_model_projects_the_same(records, spec):
    model = hs.HierarchicalModel(spec).fit(records)
    model.save("model.json")
    loaded = hs.HierarchicalModel.load("model.json")
    assert_same(loaded.project(records, paths=20), model.project(records, paths=20))
    pd.testing.assert_frame_equal(loaded.summary("partial_dependence"), model.summary("partial_dependence"))


def test_a_damaged_or_newer_model_is_refused(records):
    hs.HierarchicalModel(PLAIN).fit(records).save("model.json")
    text = Path("model.json").read_text()
    assert json.loads(text)["format_version"] == 5
    for content, message in [
        (text[:500], "not a whole"),
        (text.replace('"format_version": 5', '"format_version": 99'), "Upgrade"),
    ]:
        Path("model.json").write_text(content)
        with pytest.raises(hs.InputError, match=message):
            hs.HierarchicalModel.load("model.json")


def test_a_stored_model_keeps_its_calendar(records):
    model = hs.HierarchicalModel(with_layer(2, formula="type + rep_period + calendar_period")).fit(records)
    book = ledger()
    later = config(evaluation_date="2017-12-31")
    whole = model.project(hs.records(later, **book), paths=2)["claim_reserves"].set_index("claim_id")["estimate"]
    young = book["claims"].query("report_date >= '2015-01-01'")
    newer = hs.records(later, claims=young, payments=book["payments"].query("claim_id in @young.claim_id"))
    part = model.project(newer, paths=2)["claim_reserves"].set_index("claim_id")["estimate"]
    assert part.sum() > 0
    assert part.to_dict() == pytest.approx(whole[part.index].to_dict())
    with pytest.raises(hs.InputError, match="end on 2016-12-31 and 2017-12-31"):
        model.project(hs.records(config(evaluation_date="2017-03-31"), **book))


def test_a_shorter_development_cuts_the_reserve_but_not_the_triangles():
    whole, short = (hs.reserve(config(max_development=last), **ledger()) for last in (None, 2))
    assert_same(whole, short, ["triangles"])
    newest = (
        whole["triangles"]
        .query("measure == 'paid' and dev <= 2")
        .pivot(index="rep_period", columns="dev", values="value")
    )
    assert figure(short, "chain_ladder") == pytest.approx(newest[1][5] * newest[2].sum() / newest[1][:4].sum())
    assert len(short["cash_flows"]) == 2


@pytest.mark.any_version
def test_a_model_stored_in_format_1_still_gives_its_reserves():
    book = tiny([("a", "2015-03-01", None), ("b", "2016-09-01", None)])
    book["claims"]["type"] = ["T1", "T3"]
    records = hs.records(config(input={"covariates": "type", "as_of": "2016-12-31"}), **book)
    model = hs.HierarchicalModel.load(Path(__file__).parents[2] / "stored/model_format_1.json")
    assert model.project(records, paths=2)["claim_reserves"]["estimate"].tolist() == pytest.approx(
        [911.8772918939071, 2887.7723208184]
    )
