"""Doubtful terms, the variance power, and the design matrix that fits multiply."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from books import NO_DRIFT, config, figure, ledger, with_layer
from scipy.stats import norm

import hirem_spark as hs
from hirem_spark.config.formula import parse
from hirem_spark.config.layers import Layer
from hirem_spark.methods.hierarchical.layers import uncertainty
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.levels import Levels
from hirem_spark.methods.hierarchical.learners import matrix
from hirem_spark.methods.hierarchical.learners.design import Design
from hirem_spark.methods.hierarchical.learners.evidence import weigh

INTERCEPT, TREND = parse("trend")


@pytest.mark.parametrize("estimate", [0.0, 0.02, 0.045, 0.1])
def test_a_doubtful_term_has_the_mean_and_variance_of_both_answers_together(estimate):
    error, prior_sd = 0.02, 0.05
    # The intercept is correlated with the trend, whose error is `error` all the same.
    covariance = np.array([[0.01, 0.001], [0.001, error**2]])
    information = np.linalg.inv(covariance)
    score = information @ [1.0, estimate]
    prior = np.diag([0, prior_sd**-2])
    places = {INTERCEPT: slice(0, 1), TREND: slice(1, 2)}
    weighing = weigh(information, score, prior, places, [TREND])

    odds = norm.pdf(estimate, 0, np.hypot(error, prior_sd)) / norm.pdf(estimate, 0, error)
    chance = odds / (1 + odds)
    credibility = prior_sd**2 / (prior_sd**2 + error**2)
    if_present = credibility * estimate
    weight = weighing.weights[TREND]
    assert weight.chance == pytest.approx(chance)
    assert weighing.evidence[TREND] == pytest.approx(np.log(odds))

    posterior = np.linalg.inv(information + prior / weight.share)
    assert (posterior @ score)[1] == pytest.approx(chance * if_present, abs=1e-9)
    variance = (posterior + weighing.doubt @ weighing.doubt.T)[1, 1]
    assert variance == pytest.approx(chance * credibility * error**2 + chance * (1 - chance) * if_present**2)


@pytest.mark.integration
def test_the_reserve_moves_smoothly_into_inflation_and_the_doubt_widens_the_range(monkeypatch):
    def run(rate, paths=1):
        book = ledger(4000)
        book["payments"]["amount"] *= (1 + rate) ** (book["payments"]["date"].dt.year - 2016)
        size = with_layer(2, formula="type + C(dev) + trend", params={"prior_sd": 0.5, "doubtful": "trend"})
        return hs.reserve(config(models=[size], projection={"paths": paths, "ibnr": False}) | NO_DRIFT, **book)

    runs = [run(rate) for rate in np.arange(0, 0.25, 0.02)]
    chances = [one.models["plain"]._fitted.segments["all"][2].chances["trend"] for one in runs]
    assert chances[0] < 0.5 < 0.95 < chances[-1]
    steps = np.diff(np.log([figure(one, "plain") for one in runs]))
    assert np.abs(steps).max() < 0.08

    rate = 0.02 * np.argmin(np.abs(np.array(chances) - 0.5))
    with_doubt = figure(run(rate, 400), "plain", column="sd_parameter")
    monkeypatch.setattr(uncertainty, "_doubt", lambda *_: 0)
    assert with_doubt > 1.05 * figure(run(rate, 400), "plain", column="sd_parameter")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"formula": "type", "params": {"prior_sd": 1, "doubtful": "trend"}}, "'trend', which is not in the formula"),
        ({"formula": "type", "params": {"doubtful": "type"}}, "needs a `formula` and params.prior_sd"),
        ({"formula": "type", "variance_power": 1.5, "noise": "lognormal"}, "without `noise` or `dispersion`"),
    ],
)
def test_a_key_that_cannot_act_is_refused(keys, message):
    with pytest.raises(hs.InputError, match=message):
        hs.fit(config(models=[with_layer(2, **keys)]), **ledger())


def test_a_variance_power_is_tweedies_in_the_fit_and_in_the_draws():
    model = with_layer(2, formula="dev + settlement", variance_power=1.5) | {"shift_weights": False}
    results = hs.fit(config(models=[model]), **ledger())
    rows = results["records"].query("payment == 1")
    family = sm.families.Tweedie(sm.families.links.Log(), var_power=1.5)
    theirs = sm.GLM.from_formula("size ~ dev + settlement", rows, family=family).fit()
    ours = results["coefficients"].query("layer == 'size'")["estimate"]
    assert ours.tolist() == pytest.approx(theirs.params.tolist(), rel=1e-5)
    assert results["layers"]["dispersion"].iloc[2] == pytest.approx(theirs.scale, rel=0.002)

    gamma = family_of(Layer(name="size", family="gamma", formula="1", variance_power=1.5))
    rng = np.random.default_rng(1)
    for mean in (100.0, 10_000.0):
        drawn = gamma.draw(np.full(200_000, mean), 8.0, rng)
        assert drawn.mean() == pytest.approx(mean, rel=0.01)
        assert drawn.var() == pytest.approx(8 * mean**1.5, rel=0.03)


@pytest.mark.parametrize("small_product", [0, np.inf])
def test_a_design_matrix_multiplies_as_its_dense_form_does(monkeypatch, small_product):
    monkeypatch.setattr(matrix, "_SMALL_PRODUCT", small_product)
    rng = np.random.default_rng(1)
    count = 5000
    levels = {"a": Levels("a", list("pqrst"), 0, True), "b": Levels("b", list("uv"), 0, True)}
    rows = {name: pd.Categorical(rng.choice(one.values, count)) for name, one in levels.items()}
    rows["x"] = rng.random(count)
    layer = Layer(name="size", family="gamma", formula="a * b + x + a:x + a:ns(x, 2)")
    design = Design(layer, levels, {"ns(x, 2)": [0, 0.5, 1]})
    every = design.matrix(rows, count).toarray()
    kept = rng.random(every.shape[1]) < 0.8
    dense = every[:, kept]
    ours = matrix.DesignMatrix(design, rows, count).only(kept)

    weight = rng.random(count)
    right = rng.random((ours.columns, 3))
    assert ours @ right[:, 0] == pytest.approx(dense @ right[:, 0])
    assert ours.column_sums(weight) == pytest.approx(weight @ dense)
    assert ours.gram(weight) == pytest.approx(dense.T @ (dense * weight[:, None]))
    assert np.vstack([block for _, block in ours.times_matrix(right)]) == pytest.approx(dense @ right)
