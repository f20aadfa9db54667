"""Selection, tuning, pinning and interpretation."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml
from books import assert_same, config, ledger, with_layer
from scipy import stats

import hirem_spark as hs
from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.frames import all_columns, column
from hirem_spark.methods.hierarchical.layers import cells
from hirem_spark.methods.hierarchical.layers.families.amounts import Gamma
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners import problem
from hirem_spark.methods.hierarchical.learners.gbm import Gbm
from hirem_spark.methods.hierarchical.learners.glm import Glm
from hirem_spark.methods.hierarchical.selection import tuning
from hirem_spark.methods.hierarchical.selection.formulas import with_terms
from hirem_spark.methods.hierarchical.selection.forward import held_out_loss

WEIGHTS = np.array([0.1, 0.3, 0.7, 1.5, 4])


def sample_of(layer):
    records = hs.records(config(), **ledger())["records"].astype({"type": "category", "claim_id": "category"})
    records = records.query("payment == 1").reset_index(drop=True)
    records["fold"] = cells.draw_folds(all_columns(records), 1)
    columns = {name: column(records, name) for name in records} | {cells.FOLD: records["fold"].to_numpy()}
    summed = cells.to_cells(layer, cells.rows_to_fit(layer, columns, np.ones(len(records), bool)))
    return records, Sample.weighted(layer, summed, WEIGHTS)


def test_a_fit_that_starts_from_a_few_cells_ends_where_the_others_do(monkeypatch):
    params = {"prior_sd": 0.5, "doubtful": ["type", "C(rep_month)"]}
    layer = Layer(name="size", family="gamma", formula="C(dev) + claim_age + type + C(rep_month)", params=params)
    _, sample = sample_of(layer)
    from_intercept = Glm.fit(sample, []).learner.estimates
    monkeypatch.setattr(problem, "_MANY_CELLS", 0)
    monkeypatch.setattr(problem, "_STARTING_CELLS", len(sample) // 5)
    from_few = Glm.fit(sample, []).learner.estimates
    assert from_few == pytest.approx(from_intercept, abs=0.005) and not np.array_equal(from_few, from_intercept)


def test_the_held_out_likelihood_is_that_of_five_fits_on_rows():
    layer = Layer(name="size", family="gamma", covariates=["type", "dev", "rep_month"])
    records, sample = sample_of(layer)
    records["weight"] = sample.shift_weights[records["dev"] - 1]
    expected = 0
    assert records["fold"].value_counts(normalize=True).between(0.17, 0.23).all()
    assert (records.groupby("claim_id", observed=True)["fold"].nunique() > 1).any()
    for fold, held in records.groupby("fold"):
        rest = records[records["fold"] != fold]
        family = sm.families.Gamma(sm.families.links.Log())
        model = sm.GLM.from_formula("size ~ type + C(dev)", rest, family=family, var_weights=rest["weight"])
        mean = model.fit().predict(held)
        expected += (held["weight"] * (held["size"] / mean + np.log(mean))).sum()
    assert held_out_loss(sample, with_terms(layer, ["type", "C(dev)"]), 1.0) == pytest.approx(expected, abs=0.05)


@pytest.mark.any_version
def test_tree_counts_read_off_one_fit_are_those_of_separate_fits():
    params = {"trees": [5, 15], "depth": 2, "shrinkage": 0.2}
    layer = Layer(name="size", family="gamma", learner="gbm", covariates=["type", "dev"], params=params)
    _, sample = sample_of(layer)
    trials = tuning.score_point(sample, tuning.GridPoint(depth=2, shrinkage=0.2))
    assert [trial.settings["trees"] for trial in trials] == [5, 15]
    for trial in trials:
        chosen = tuning.best_point(layer, [trial])
        expected = 0
        for fold in range(5):
            held = sample.subset(sample[cells.FOLD] == fold)
            rest = sample.subset(sample[cells.FOLD] != fold)
            learner = Gbm.fit(rest.collapse(chosen), warnings=[]).learner
            mean = np.exp(learner.predict(Rows(held.columns()), len(held)))
            expected += held.weight @ (held.response / mean + np.log(mean))
        assert trial.loss == pytest.approx(expected, rel=1e-6)


def test_the_papers_grid():
    grid = tuning.GRIDS["paper"]
    assert (len(grid.trees), grid.trees[-1], grid.depth[-1]) == (40, 1000, 7)
    layer = tuning.with_grid(Layer(name="size", family="gamma", learner="gbm", covariates="dev"), "paper")
    assert len(tuning.grid_points(layer)) == 28


def test_selection_finds_age_by_month():
    rng = np.random.default_rng(1)
    book = ledger(15_000)
    paid = book["payments"].merge(book["claims"])
    second_year = paid["date"].dt.year - paid["report_date"].dt.year == 1
    book["payments"]["amount"] *= np.where(second_year == (paid["report_date"].dt.month > 6), 4, 1)
    book["claims"]["noise"] = rng.choice(list("abcdefghijklmnop"), len(book["claims"]))
    model = with_layer(2, formula=None, covariates=["noise", "type", "dev", "rep_month"])
    results = hs.fit(config(input={"covariates": ["type", "noise"]}, models=[model]), **book)
    importances = results["importances"].query("layer == 'size'").set_index("covariate")["importance"]
    assert set(importances.index) == {"type", "C(dev) * C(rep_month)"}
    assert importances.sum() == pytest.approx(100)


@pytest.mark.integration
@pytest.mark.parametrize("segment_by", [[], ["type"]])
def test_a_pinned_configuration_gives_the_same_reserve(segment_by):
    keys = config(models=["chain_ladder", "glm", "gbm"], segment_by=segment_by)
    chosen = hs.reserve(keys, output="out", **ledger(1500))
    pinned = yaml.safe_load(Path("out/pinned.yaml").read_text())
    assert "preset: glm" not in str(pinned)
    assert_same(chosen, hs.reserve(keys | pinned, **ledger(1500)), ["reserve", "layers", "bias_factors"], exact=False)


@pytest.mark.any_version
def test_interpretation_of_both_learners():
    results = hs.fit(config(models=["gbm", with_layer(2)]), **ledger(10_000))
    importances = results["importances"].query("layer == 'size'")
    assert importances.groupby("model")["importance"].sum().tolist() == pytest.approx([100, 100])
    assert set(importances.loc[importances.groupby("model")["importance"].idxmax(), "covariate"]) == {"type"}
    dependence = results["partial_dependence"].query("layer == 'size' and covariate == 'type'")
    means = dependence.pivot(index="value", columns="model", values="mean")
    effect = results["coefficients"].query("layer == 'size' and term == 'type[T3]'")["estimate"].item()
    assert means.loc["T3", "plain"] / means.loc["T1", "plain"] == pytest.approx(np.exp(effect))
    assert means["gbm"].tolist() == pytest.approx(means["plain"].tolist(), rel=0.2)


def test_a_fractional_level_is_found_in_single_precision():
    levels = Levels("share", [0.5, 0.7, 0.9], 0, False)
    assert levels.codes(np.array([0.5, 0.7, 0.9], np.float32)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("dispersion", [0.5, 3.0])
def test_gamma_draws_are_gamma(dispersion):
    drawn = Gamma("log").draw(np.full(50_000, 7, np.float32), dispersion, np.random.default_rng(1))
    assert stats.kstest(drawn, stats.gamma(1 / dispersion, scale=7 * dispersion).cdf).pvalue > 0.01


def test_stumps_added_up_by_covariate_predict_what_lightgbm_does():
    params = {"trees": 40, "depth": 1, "shrinkage": 0.3}
    boosted = with_layer(2, formula=None, learner="gbm", covariates=["type", "dev", "settlement"], params=params)
    learner = hs.fit(config(models=[boosted]), **ledger()).models["plain"]._fitted.segments["all"][2].learner
    rng = np.random.default_rng(1)
    rows = {
        "type": pd.Categorical(rng.choice(["T1", "T2", "T3"], 99)),
        "dev": rng.integers(1, 9, 99),
        "settlement": rng.integers(0, 2, 99),
    }
    expected = learner.level + learner._booster.predict(learner.features.matrix(rows), raw_score=True)
    assert learner._stumps
    assert learner.predict(Rows(rows), 99) == pytest.approx(expected, rel=1e-12)
