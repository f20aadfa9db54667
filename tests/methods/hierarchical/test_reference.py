"""Cells against rows, and both projection routes against Algorithm 1 as the paper prints it."""

import lightgbm
import numpy as np
import pandas as pd
import pytest
import reference
import statsmodels.api as sm
from books import LAYERS, PLAIN, config, figure, fitted_mean, ledger, with_layer
from scipy import stats

import hirem_spark as hs
from hirem_spark.config.layers import Layer
from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers import cells
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.learners.gbm import Gbm
from hirem_spark.methods.hierarchical.simulation.routes import Route

HISTORY = with_layer(2, formula="settlement + type + C(dev) + log1p(paid_to_date)")
COUNTING = with_layer(1, formula="settlement + type + C(dev) + payments_to_date")


def fitted(model, book, **keys):
    records = hs.records(config(**keys), **book)
    return hs.HierarchicalModel(model).fit(records), records


@pytest.mark.integration
@pytest.mark.parametrize(
    "model",
    [
        PLAIN,
        HISTORY,
        with_layer(2, family="lognormal"),
        with_layer(2, family="gaussian"),
        with_layer(2, family="poisson", formula="type * C(dev) + rep_month"),
    ],
)
@pytest.mark.any_version
def test_cells_give_the_fit_of_the_rows(model):
    book = ledger()
    ours, _ = fitted(model, book)
    rows, _ = reference.build_records(**book, year=2016)
    assert ours.summary("shift_weights").set_index("dev")["weight"].to_dict() == pytest.approx(
        reference.shift_weights(rows)
    )
    for spec in model["layers"]:
        theirs = reference.Layer(spec, rows)
        own = {
            name: ours.summary(name).query(f"layer == '{spec['name']}'")
            for name in ("coefficients", "bias_factors", "layers")
        }
        names = [name.replace("[T.", "[") for name in theirs.info.column_names]
        coefficients = own["coefficients"].set_index("term")
        assert sorted(coefficients.index) == sorted(names)
        assert coefficients.loc[names, "estimate"].to_numpy() == pytest.approx(theirs.params, rel=1e-5, abs=1e-6)
        assert coefficients.loc[names, "std_error"].to_numpy() == pytest.approx(theirs.std_errors, rel=1e-4)
        assert own["layers"]["dispersion"].item() == pytest.approx(theirs.dispersion)
        assert own["bias_factors"]["factor"].tolist() == pytest.approx(
            [theirs.bias.get(dev, 1) for dev in range(1, 6)], rel=1e-5
        )


@pytest.mark.integration
@pytest.mark.parametrize(
    ("model", "by_state"),
    [(PLAIN, True), (with_layer(2, family="lognormal"), True), (COUNTING, True), (HISTORY, False)],
)
def test_paths_match_algorithm_1_in_mean_and_spread(model, by_state):
    book = ledger(700)
    paths = 500
    ours, records = fitted(model, book)
    assert Route(ours._fitted.segments["all"]).by_state == by_state
    results = ours.project(records, paths=10_000, parameter_uncertainty=False)
    rows, states = reference.build_records(**book, year=2016)
    layers = [reference.Layer(spec, rows) for spec in model["layers"]]
    totals = reference.algorithm_1(layers, states, 5, paths, np.random.default_rng(1))
    for quantity, values in totals.items():
        assert figure(results, "plain", quantity) == pytest.approx(values.mean(), abs=3.5 * values.sem())
        assert figure(results, "plain", quantity, "sd") == pytest.approx(values.std(), rel=3.5 / np.sqrt(2 * paths))


@pytest.mark.integration
def test_the_routes_agree_on_a_book_with_every_kind_of_layer(monkeypatch):
    from books import LOSS_RUNS, loss_runs

    ours, records = fitted("glm", {"snapshots": loss_runs(600)}, input=LOSS_RUNS)
    by_state = ours.project(records, paths=4000, parameter_uncertainty=False)
    monkeypatch.setattr(Route, "exact", False)
    by_claim = ours.project(records, paths=4000, parameter_uncertainty=False)
    for quantity in ("rbns", "payments", "open_claims"):
        spread = figure(by_state, "glm", quantity, "sd")
        assert figure(by_claim, "glm", quantity) == pytest.approx(
            figure(by_state, "glm", quantity), abs=3.5 * spread / 4000**0.5
        )
        assert figure(by_claim, "glm", quantity, "sd") == pytest.approx(spread, rel=0.06)
        assert figure(by_claim, "glm", quantity, "q50") == pytest.approx(
            figure(by_state, "glm", quantity, "q50"), abs=0.15 * spread
        )


@pytest.mark.parametrize("position", [0, 1, 2])
def test_a_gbm_on_cells_is_the_gbm_on_rows(position):
    rows, _ = reference.build_records(**ledger(6000), year=2016)
    keys = {"formula": None, "learner": "gbm", "covariates": ["type", "dev", "rep_month"]}
    layer = Layer.model_validate(LAYERS[position] | keys | {"params": {"trees": 30, "depth": 3, "shrinkage": 0.1}})
    columns = {name: rows[name].to_numpy() for name in rows} | {
        "type": pd.Categorical(rows["type"]),
        "open": np.ones(len(rows)),
    }
    weights = np.array(list(reference.shift_weights(rows).values()))
    every = np.ones(len(rows), bool)
    summed = cells.to_cells(layer, cells.rows_to_fit(layer, columns, every))
    # A key that differs on every row keeps the records apart.
    apart = cells.to_cells(layer, cells.rows_to_fit(layer, columns | {cells.FOLD: np.arange(len(rows))}, every))
    assert len(summed) < 200 < 4000 < len(apart)
    predictions = [
        Gbm.fit(Sample.weighted(layer, table, weights), [])[0].predict(Rows(columns), len(rows))
        for table in (summed, apart)
    ]
    assert predictions[0].std() > 0.05
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-5)


@pytest.mark.any_version
def test_a_gbm_layer_is_lightgbm():
    book = ledger(6000)
    params = {"trees": 20, "depth": 2, "shrinkage": 0.1, "min_rows": 1}
    model = with_layer(2, formula=None, learner="gbm", covariates=["dev", "rep_month"], params=params)
    ours, _ = fitted(model | {"shift_weights": False, "bias_correction": False}, book)
    rows = reference.build_records(**book, year=2016)[0].query("payment == 1")
    x = rows[["dev", "rep_month"]].to_numpy(float)
    settings = {"objective": "gamma", "num_leaves": 3, "min_data_in_leaf": 1, "verbose": -1}
    theirs = lightgbm.train(settings, lightgbm.Dataset(x, rows["size"]), 20).predict(x)
    columns = {name: rows[name].to_numpy() for name in ("dev", "rep_month")}
    assert fitted_mean(ours._fitted.segments["all"][2], Rows(columns), len(x)) == pytest.approx(theirs, rel=1e-4)


@pytest.mark.parametrize(
    ("family", "kind"), [("gamma", "exposure"), ("poisson", "exposure"), ("gaussian", "exposure"), ("gamma", "offset")]
)
def test_exposure_multiplies_the_mean_and_an_offset_shifts_the_predictor(family, kind):
    book = ledger()
    book["claims"]["share"] = np.random.default_rng(1).choice([0.5, 1, 2], len(book["claims"]))
    model = with_layer(2, family=family, formula="type", **{kind: "share"}) | {"shift_weights": False}
    ours, records = fitted(model, book, input={"covariates": ["type", "share"]})
    rows = records["records"].query("payment == 1")
    x = sm.add_constant(pd.get_dummies(rows["type"], drop_first=True, dtype=float))
    share = rows["share"]
    if family == "gaussian":
        theirs = sm.OLS(rows["size"], x.mul(share, axis=0)).fit()
    else:
        distribution = {"gamma": sm.families.Gamma, "poisson": sm.families.Poisson}[family](sm.families.links.Log())
        theirs = sm.GLM(rows["size"], x, distribution, **{kind: share.to_numpy()}).fit(tol=1e-12)
    assert ours.summary("coefficients").query("layer == 'size'")["estimate"].tolist() == pytest.approx(
        theirs.params.tolist(), rel=1e-5
    )


def test_maximum_likelihood_dispersion():
    ours, records = fitted(with_layer(2, formula="1", dispersion="ml") | {"shift_weights": False}, ledger())
    shape, _, _ = stats.gamma.fit(records["records"].query("payment == 1")["size"], floc=0)
    assert ours.summary()["dispersion"].iloc[2] == pytest.approx(1 / shape)


@pytest.mark.parametrize(
    ("ours", "theirs"), [("bs(claim_age, 3)", "bs(claim_age, 3)"), ("ns(claim_age, 1)", "claim_age")]
)
def test_splines_span_what_patsy_spans(ours, theirs):
    model, records = fitted(with_layer(2, formula=ours) | {"shift_weights": False, "bias_correction": False}, ledger())
    rows = records["records"].query("payment == 1")
    expected = sm.GLM.from_formula(f"size ~ {theirs}", rows, family=sm.families.Gamma(sm.families.links.Log())).fit(
        tol=1e-12
    )
    mean = fitted_mean(model._fitted.segments["all"][2], Rows({"claim_age": rows["claim_age"].to_numpy()}), len(rows))
    assert mean == pytest.approx(expected.fittedvalues.to_numpy(), rel=1e-5)


@pytest.mark.integration
def test_too_many_cells_are_sampled_and_the_user_is_told(monkeypatch):
    model = with_layer(2, formula="type + claim_age")
    whole = hs.reserve(config(models=[model]), **ledger(20_000))
    monkeypatch.setattr(cells, "MAX_CELLS", 3000)
    sampled = hs.reserve(config(models=[model]), **ledger(20_000))
    assert sampled["notes"]["message"].str.contains("weighted sample").sum() == 1
    assert figure(sampled, "plain") == pytest.approx(figure(whole, "plain"), rel=0.04)
    assert sampled["layers"]["records"].tolist() == pytest.approx(whole["layers"]["records"].tolist(), rel=0.03)
