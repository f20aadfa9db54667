"""The spread of the paths against closed forms, and what must be independent of what.

The two paths of a pair share their parameters, so with parameter uncertainty a pair counts as one draw.
"""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from books import figure
from closed_forms import (
    CONSTANT,
    Parameters,
    book,
    both_routes,
    path_totals,
    sampled_mean,
    sampled_sd,
    settings,
    uncorrelated,
)

import hirem_spark as hs
from hirem_spark.development.building import read as reading

PATHS = 4000
PAIRS = PATHS // 2
QUANTITIES = ("rbns", "payments", "open_claims")


def sd(results, quantity="rbns", column="sd", segment="all"):
    return figure(results, "constant", quantity, column, segment)


@both_routes
@pytest.mark.parametrize("settles", [0.4, 0.02])
def test_process_noise(settles):
    data = book(200, settles=settles)
    results = hs.reserve(settings(PATHS, False), **data)
    truth = Parameters.fitted_to(results["records"])
    for quantity in QUANTITIES:
        assert figure(results, "constant", quantity) == pytest.approx(truth.mean(quantity, data["claims"]))
        assert sd(results, quantity) == sampled_sd(truth.process_variance(quantity, data["claims"]), PATHS)
        assert sd(results, quantity, "sd_process") == sd(results, quantity)
        assert sd(results, quantity, "sd_parameter") == 0
    mean = truth.mean("rbns", data["claims"])
    assert path_totals(results).mean() == sampled_mean(mean, truth.process_variance("rbns", data["claims"]), PATHS)


@pytest.mark.integration
@both_routes
def test_parameter_uncertainty_of_every_layer():
    # `open_claims` depends on the first layer, `payments` on the first two, and `rbns` on all three.
    small = book(60)
    large = book(600, seed=2)
    fitting = hs.records(settings(PATHS, True), **small)
    model = hs.HierarchicalModel(CONSTANT).fit(fitting)
    results = model.project(hs.records(settings(PATHS, True), **large), paths=PATHS)
    truth = Parameters.fitted_to(fitting["records"])
    for quantity in QUANTITIES:
        process = truth.process_variance(quantity, large["claims"])
        parameter = truth.parameter_variance(quantity, large["claims"], fitting["records"])
        assert parameter > process
        assert sd(results, quantity) == sampled_sd(process + parameter, PAIRS)
        assert sd(results, quantity, "sd_process") == sampled_sd(process, PAIRS)
        # It is a difference of two sampled variances, and the smaller one adds its own error.
        assert sd(results, quantity, "sd_parameter") == sampled_sd(parameter, PAIRS / 2)
    variance = sd(results) ** 2
    assert path_totals(results).mean() == sampled_mean(truth.mean("rbns", large["claims"]), variance, PAIRS)


@pytest.mark.integration
@both_routes
@pytest.mark.parametrize("parameter_uncertainty", [False, True])
def test_segments_are_independent(parameter_uncertainty):
    # With the same random numbers, twin segments would have twice the variance.
    data = book(100)
    twins = {name: pd.concat([rows, rows.assign(claim_id=rows["claim_id"] + 1000)]) for name, rows in data.items()}
    twins["claims"]["line"] = np.where(twins["claims"]["claim_id"] < 1000, "fire", "motor")
    results = hs.reserve(settings(PATHS, parameter_uncertainty, segment_by="line"), **twins)
    records = results["records"].query("segment == 'line=fire'")
    truth = Parameters.fitted_to(records)
    variance = truth.process_variance("rbns", data["claims"])
    if parameter_uncertainty:
        variance += truth.parameter_variance("rbns", data["claims"], records)
    assert sd(results, segment="line=fire") == sampled_sd(variance, PAIRS)
    assert sd(results, segment="line=motor") == sampled_sd(variance, PAIRS)
    assert sd(results) == sampled_sd(2 * variance, PAIRS)


@both_routes
def test_no_pair_of_paths_repeats_another():
    data = book(100)
    results = hs.reserve(settings(PATHS, True), **data)
    pairs = path_totals(results).reshape(PAIRS, 2)
    pair_means = pairs.mean(axis=1)
    # Blocks of paths with the same luck or the same parameters would show at the lag of a block's length.
    for lag in (1, 100, 250, 500, 1000):
        assert np.corrcoef(pair_means[:-lag], pair_means[lag:])[0, 1] == uncorrelated(PAIRS - lag)

    truth = Parameters.fitted_to(results["records"])
    process = truth.process_variance("rbns", data["claims"])
    parameter = truth.parameter_variance("rbns", data["claims"], results["records"])
    assert np.corrcoef(pairs.T)[0, 1] - parameter / (process + parameter) == uncorrelated(PAIRS)


def test_no_claim_level_path_repeats_another():
    records = hs.records(settings(1, True), **book(30))
    paths = hs.HierarchicalModel(CONSTANT).fit(records).simulate(records, paths=25)
    totals = paths.groupby("path")["net_paid"].sum()
    assert totals.index.tolist() == list(range(1, 26))
    assert totals.is_unique


@pytest.mark.integration
@both_routes
def test_buckets_have_their_own_luck_and_the_same_parameters(monkeypatch):
    small = book(100)
    large = book(400, seed=2)
    fitting = hs.records(settings(PATHS, True), **small)
    model = hs.HierarchicalModel(CONSTANT).fit(fitting)
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1000)
    records = hs.records(settings(PATHS, True), **large)
    assert records._records.buckets >= 3
    results = model.project(records, paths=PATHS)

    truth = Parameters.fitted_to(fitting["records"])
    process = truth.process_variance("rbns", large["claims"])
    parameter = truth.parameter_variance("rbns", large["claims"], fitting["records"])
    assert sd(results, column="sd_process") == sampled_sd(process, PAIRS)
    assert sd(results) == sampled_sd(process + parameter, PAIRS)


@both_routes
@pytest.mark.parametrize(("formula", "speed"), [("1", 1.2), ("clock_age", 1.2), ("1", 1)])
def test_the_clocks_error_adds_to_that_of_the_coefficients(formula, speed):
    error = 0.3
    settlement = CONSTANT["layers"][0] | {"formula": formula, "offset": "log_speed"}
    clock = {"since": "2020-01-01", "speed": speed, "error": error}
    model = CONSTANT | {"layers": [settlement, *CONSTANT["layers"][1:]], "clock": clock}
    results = hs.reserve(settings(PATHS, True, models=[model]), **book(200))

    # `open_claims` counts the open claims of 2020 that outlast next year.
    records = results["records"].query("open == 1")
    claims = results["claim_states"].query("open == 1 and rep_period == 3")

    def on_clock(rows, faster):
        """The rows with the ages and offsets of a clock whose log speed is off by `faster`."""
        changed = rows["rep_period"] == 3
        age = (np.floor(rows["claim_age"] * 12) + 0.5) / 12
        scaled_age = (age - 0.5) * speed * np.exp(faster) + 0.5
        return rows.assign(clock_age=age.mask(changed, scaled_age), offset=changed * (np.log(speed) + faster))

    def next_years_predictor(faster):
        rows = on_clock(records, faster)
        claim = on_clock(claims, faster).iloc[0]
        family = sm.families.Binomial(sm.families.links.CLogLog())
        fit = sm.GLM.from_formula(f"settlement ~ {formula}", rows, family=family, offset=rows["offset"]).fit()
        design = np.array([1, claim["clock_age"]])[: len(fit.params)]
        return design @ fit.params + claim["offset"], design @ fit.cov_params() @ design

    predictor, from_coefficients = next_years_predictor(0)
    from_clock = (next_years_predictor(error)[0] - predictor) ** 2
    assert from_clock > 2 * from_coefficients
    hazard = np.exp(predictor)
    outlasts = np.exp(-hazard)
    process = len(claims) * outlasts * (1 - outlasts)
    parameter = (len(claims) * hazard * outlasts) ** 2 * (from_coefficients + from_clock)
    assert sd(results, "open_claims") == sampled_sd(process + parameter, PAIRS)


def test_a_period_whose_payments_look_alike_keeps_half_the_usual_scatter():
    data = book(100)
    paid = data["payments"].merge(data["claims"])
    is_last = paid["date"].dt.year - paid["report_date"].dt.year == 2
    data["payments"] = paid[["claim_id", "date"]].assign(amount=paid["amount"].mask(is_last, 700.0))
    size = CONSTANT["layers"][2] | {"formula": "C(dev)"}
    model = CONSTANT | {"layers": [*CONSTANT["layers"][:2], size]}
    fitted = hs.HierarchicalModel(model).fit(hs.records(settings(2, True), **data))
    layer = fitted._fitted.segments["all"][2]
    design = layer.uncertainty.design.matrix({"dev": np.array([3])}, 1)
    variance = ((design @ layer.uncertainty.factor) ** 2).sum()
    assert variance == pytest.approx(0.5 * layer.dispersion / is_last.sum(), rel=1e-4)
