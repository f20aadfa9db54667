"""The presets on awkward books, and the models of the paper's section 3."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, PLAIN, config, figure, ledger, loss_runs, tiny, with_layer

import hirem_spark as hs
from hirem_spark.config.layers import Layer
from hirem_spark.methods.hierarchical.diagnostics.aggregate_test import likelihood_ratio_test
from hirem_spark.methods.hierarchical.layers import cells
from hirem_spark.methods.hierarchical.layers.bias_factors import bias_factors, shrunk_bias_factors
from hirem_spark.methods.hierarchical.layers.sample import Sample
from hirem_spark.methods.hierarchical.layers.shift_weights import shift_weights


def said(results, text):
    return results["notes"]["message"].str.contains(text, regex=False).any()


@pytest.mark.integration
def test_no_money_is_dropped():
    runs = loss_runs(3000)
    results = hs.reserve(
        config(input=LOSS_RUNS, models=["glm", PLAIN], projection={"paths": 20, "ibnr": False}), snapshots=runs
    )
    assert set(results["layers"].query("model == 'glm'")["layer"]) >= {
        *("settlement", "payment", "size", "recovery", "recovery_size", "reopening"),
        *("closed_payment", "closed_size", "closed_recovery", "closed_recovery_size"),
    }
    later = hs.records(config(input=LOSS_RUNS, evaluation_date="2020-12-31"), snapshots=runs)["records"]
    actual = later.query("calendar_period > 5 and dev <= 5")["net_paid"].sum()
    assert figure(results, "glm") == pytest.approx(actual, rel=0.1)
    past = results["records"]
    outside = past["recovery_size"].sum() + past["closed_size"].sum()
    dropped = results["notes"][results["notes"]["message"].str.contains("in none of the layers")]
    assert dropped["model"].tolist() == ["plain"]
    assert f"{outside:,.2f}" in dropped["message"].item()


@pytest.mark.integration
@pytest.mark.parametrize("claims", [8, 30, 150])
@pytest.mark.parametrize("kind", ["ledger", "snapshots"])
def test_small_books_give_sane_figures(claims, kind):
    book = ledger(3 * claims, seed=claims) if kind == "ledger" else {"snapshots": loss_runs(claims, seed=claims)}
    keys = {"period": "half" if claims == 30 else "year"} if kind == "ledger" else {"input": LOSS_RUNS}
    results = hs.reserve(
        config(models=["chain_ladder", "auto", "glm", "gbm"], projection={"paths": 100}, **keys), **book
    )
    assert np.isfinite(results["reserve"].select_dtypes("number")).all().all()
    paid = results["records"]["net_paid"].sum()
    for model in ("auto", "glm", "gbm"):
        assert 0.03 * paid < figure(results, model) < 2 * paid
        assert figure(results, model, column="q995") < 10 * paid


def test_the_one_layer_poisson_model_is_the_chain_ladder():
    results = hs.reserve(config(models=["chain_ladder", "multiplicative", "double_chain_ladder"]), **ledger())
    by_period = results["reserve_by_period"].query("quantity == 'rbns'").groupby("model")["estimate"].apply(list)
    assert by_period["multiplicative"] == pytest.approx(by_period["chain_ladder"], rel=1e-8)
    assert by_period["double_chain_ladder"] == pytest.approx(by_period["chain_ladder"], rel=1e-8)


def test_the_two_layer_model_is_its_aggregate_version():
    import statsmodels.api as sm

    results = hs.reserve(config(models=["two_layer"], projection={"paths": 500, "ibnr": False}), **ledger())
    upper = (
        results["triangles"]
        .pivot(index=["rep_period", "dev"], columns="measure", values="value")
        .dropna()
        .reset_index()
    )
    lower = pd.DataFrame([(i, j) for i in range(1, 6) for j in range(7 - i, 6)], columns=["rep_period", "dev"])
    counts = sm.GLM.from_formula("payments ~ C(rep_period) + C(dev)", upper, family=sm.families.Poisson()).fit()
    sizes = sm.GLM.from_formula(
        "paid ~ C(rep_period) + C(dev)", upper, family=sm.families.Poisson(), exposure=upper["payments"]
    ).fit()
    expected = sizes.predict(lower, exposure=counts.predict(lower)).sum()
    assert figure(results, "two_layer") == pytest.approx(expected)
    assert figure(results, "two_layer", column="q50") == pytest.approx(expected, rel=0.02)


def test_the_collective_model_counts_payments():
    results = hs.reserve(config(models=["collective"]), **ledger())
    records = results["records"]
    coefficients = results["coefficients"].query("layer == 'size'").set_index("term")["estimate"]
    rate = records.groupby("dev")["payment_count"].mean()
    claims = records.query("dev == 1").groupby("rep_period").size()
    expected = 0
    for i in range(2, 6):
        for j in range(7 - i, 6):
            log_size = coefficients["Intercept"] + coefficients[f"C(rep_period)[{i}]"] + coefficients[f"C(dev)[{j}]"]
            expected += claims[i] * rate[j] * np.exp(log_size)
    assert figure(results, "collective") == pytest.approx(expected)
    with pytest.raises(hs.InputError, match="a ledger of payments"):
        hs.reserve(config(input=LOSS_RUNS, models=["collective"]), snapshots=loss_runs(50))


@pytest.mark.integration
@pytest.mark.parametrize("family", ["binomial", "gamma", "poisson"])
def test_the_test_of_phi_holds_its_level(family):
    """Under shift weights, and with sizes that are log-normal rather than of the fitted family."""
    rng = np.random.default_rng(1)
    rows = 4000
    p_values = []
    layer = Layer(
        name="y",
        family=family,
        role="none" if family == "binomial" else "pays",
        formula="C(rep_period) + C(dev) + kind + C(rep_month)",
    )
    for _ in range(200):
        rep_period = rng.integers(1, 6, rows)
        dev = np.minimum(rng.geometric(0.4, rows), 6 - rep_period)
        columns = {"rep_period": rep_period, "dev": dev, "open": np.ones(rows), "rep_month": rng.integers(1, 4, rows)}
        columns["kind"] = pd.Categorical(rng.choice(["a", "b", "c"], rows, p=[0.6, 0.3, 0.1]))
        eta = 0.1 * rep_period - 0.2 * dev
        if family == "binomial":
            columns["y"] = rng.random(rows) < 1 / (1 + np.exp(-eta))
        else:
            columns["y"] = rng.lognormal(5 + eta, 0.9)
        summed = cells.to_cells(layer, cells.rows_to_fit(layer, columns, np.ones(rows, bool)))
        sample = Sample.weighted(layer, summed, shift_weights(np.ones(5)))
        p_values.append(likelihood_ratio_test(sample).p_value)
    # The binomial 99% ranges for 200 tries.
    assert 3 <= np.sum(np.array(p_values) < 0.05) <= 18
    assert 82 <= np.sum(np.array(p_values) < 0.5) <= 118


def test_the_test_of_phi_sees_the_claim_type():
    verdicts = hs.fit(config(), **ledger(10_000))["aggregate_test"]
    assert verdicts["verdict"].str.startswith("individual").all()
    assert (verdicts["p_value"] < 1e-4).all()


def test_bias_factors_raw_and_shrunk():
    dev = np.array([1, 1, 3])
    observed = np.array([900.0, 300, 4])
    predicted = np.array([500.0, 500, 2])
    assert bias_factors(dev, observed, predicted).tolist() == [1.2, 1, 2]
    shrunk = shrunk_bias_factors(dev, observed, predicted, variance=predicted)
    assert shrunk.tolist() == pytest.approx([1 + 0.2 * 10 / 11, 1, 1 + 0.02 / 1.02])
    # Nothing paid against 25 expected is five standard errors from 1, and shrinking moves it by two.
    nothing_paid = shrunk_bias_factors(np.array([1]), np.array([0.0]), np.array([25.0]), variance=np.array([25.0]))
    assert nothing_paid.item() == pytest.approx(0.4)


def test_bins_have_a_level_for_missing_values():
    book = ledger()
    book["claims"]["age"] = np.resize([20, 30, 30.5, 70, np.nan], len(book["claims"]))
    keys = {"input": {"covariates": ["type", "age"]}}
    results = hs.reserve(config(models=[with_layer(2, formula="age", bins={"age": [30, 60]})], **keys), **book)
    terms = results["coefficients"].query("layer == 'size'")["term"].tolist()
    assert terms == ["Intercept", "age[(30, 60]]", "age[> 60]", "age[(missing)]"]
    with pytest.raises(hs.InputError, match=r"'age' is missing\. Give the covariate `bins`"):
        hs.reserve(config(models=[with_layer(2, formula="age")], **keys), **book)


def test_an_unseen_level_counts_as_the_most_common_and_is_reported():
    book = ledger()
    model = hs.HierarchicalModel(PLAIN).fit(hs.records(config(), **book))
    expected = model.project(
        hs.records(config(), claims=book["claims"].replace({"T3": "T1"}), payments=book["payments"]), paths=2
    )
    results = model.project(
        hs.records(config(), claims=book["claims"].replace({"T3": "T9"}), payments=book["payments"]), paths=2
    )
    assert figure(results, "plain") == pytest.approx(figure(expected, "plain"))
    assert said(results, "The fit never saw the value of 'type'")
    assert not said(expected, "never saw")


def test_aliased_and_separated_terms_are_reported():
    book = ledger()
    book["claims"]["copy"] = book["claims"]["type"]
    book["claims"].loc[book["claims"]["type"] == "T3", "settlement_date"] = pd.NaT
    model = with_layer(0, formula="type + copy")
    results = hs.reserve(config(input={"covariates": ["type", "copy"]}, models=[model]), **book)
    assert said(results, "cannot tell 2 coefficients")
    assert said(results, "one outcome only")
    assert np.isfinite(results["reserve"].select_dtypes("number")).all().all()


def test_an_oldest_period_of_one_day_does_not_outweigh_the_book():
    assert shift_weights(np.array([1, 500, 500])).tolist() == pytest.approx([1e-6, 500 / 501, 1000])
    assert shift_weights(np.array([1, 500, 500]), "capped").tolist() == pytest.approx([1e-6, 500 / 501, 6])
    book = ledger(20_000)
    book["claims"].loc[book["claims"]["report_date"] == "2012-01-01", "settlement_date"] = pd.NaT
    importances = hs.fit(config(models="gbm", evaluation_date="2015-01-01"), **book)["importances"]
    assert importances.query("layer == 'size' and covariate == 'type'")["importance"].item() > 40


@pytest.mark.parametrize("model", ["multiplicative", "two_layer"])
def test_a_fit_that_runs_away_is_never_silent(model):
    """The old claim paid nothing at first, so its development factor is infinite."""
    book = tiny([(1, "2019-01-01", None), (2, "2020-01-01", None)], [(1, "2020-06-01", 100), (2, "2020-06-01", 100)])
    try:
        results = hs.reserve(
            LOCAL | {"models": model, "evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31"}}, **book
        )
    except hs.InputError as error:
        assert "do not fix its coefficients" in str(error)
    else:
        assert said(results, "paid so far. Check the newest periods")
