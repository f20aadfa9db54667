"""Every setting acts, or the user is told that it does not."""

import numpy as np
import pytest
from books import LAYERS, LOCAL, PLAIN, config, figure, ledger, said, with_layer

import hirem_spark as hs

FEW = {"paths": 2, "ibnr": False}
CLOCK = {"since": "2015-01-01", "speed": 1.2}
ON_CLOCK = with_layer(0, offset="log_speed")
LONE = {"models": ["chain_ladder"], "projection": {"ibnr": False}}


def projecting(**keys):
    return {"projection": FEW | keys}


def lone(**keys):
    return LONE | {"projection": LONE["projection"] | keys}


@pytest.mark.integration
@pytest.mark.parametrize(
    ("key", "keys"),
    [
        ("projection.paths", lone(paths=10)),
        ("projection.seed", lone(seed=2)),
        ("projection.claim_paths", lone(claim_paths=2)),
        ("projection.tail_damping", projecting(tail_damping=0.5)),
        ("shift_weights", {"models": [{"name": "chain_ladder", "shift_weights": False}, PLAIN]}),
        ("clock", {"models": [{"name": "chain_ladder", "clock": CLOCK}, PLAIN]}),
        ("clock", {"models": [{"name": "glm", "clock": CLOCK}]}),
        ("clock", {"models": [ON_CLOCK | {"clock": CLOCK | {"since": "2025-01-01"}}]}),
        ("grid", {"models": [PLAIN | {"grid": "paper"}]}),
        ("segment_layers.T4", {"models": [PLAIN | {"segment_layers": {"T4": LAYERS}}], "segment_by": "type"}),
        ("segment_clocks.T4", {"models": [ON_CLOCK | {"segment_clocks": {"T4": CLOCK}}], "segment_by": "type"}),
        ("dispersion", {"models": [with_layer(2, family="lognormal", dispersion="ml")]}),
        ("shift_power", {"models": [with_layer(2, shift_power=0.5) | {"shift_weights": False}]}),
        ("selection", {"models": [with_layer(2, selection="auto")]}),
        ("input.checks.unknown_status", {"input": {"covariates": ["type"], "checks": {"unknown_status": "open"}}}),
        ("input.claims.sheet", {"input": {"covariates": ["type"], "claims": {"sheet": "Claims"}}}),
        ("backtest", {"backtest": {"dates": ["2015-12-31"]}}),
    ],
)
def test_a_key_that_cannot_act_gets_one_message(key, keys):
    results = hs.reserve(config(**projecting()) | keys, **ledger(1000))
    assert f"`{key}` has no effect" in said(results)
    assert said(results).count("has no effect") == 1


def test_keys_that_act_get_none():
    keys = config(
        models=["chain_ladder", ON_CLOCK | {"clock": CLOCK}],
        max_development=7,
        valuation={"reinsurance": {"retention": 1000}, "discounting": {"rate": 0.02}},
        **projecting(seed=2, tail_damping=0.5, future_inflation=0.03),
    )
    results = hs.reserve(keys, **ledger(1000))
    assert "has no effect" not in said(results) and "does not apply" not in said(results)
    certain = hs.reserve(config(**projecting(parameter_uncertainty=False)), **ledger(1000))
    apart = certain["notes"].query("message.str.contains('does not apply')")
    assert apart["model"].tolist() == ["chain_ladder"]


@pytest.mark.integration
def test_a_backtest_and_a_study_say_what_they_leave_unused():
    backtest = {"dates": ["2014-12-31", "2015-12-31"], "horizon": 1}
    keys = config(backtest=backtest, valuation={"discounting": {"rate": 0.02}})
    assert repr(hs.backtest(keys, **ledger(1000))).count("`valuation.discounting` has no effect") == 1

    study = {"scenarios": ["baseline"], "portfolios": 1, "claims": 1000, "parameters": {"change_factor": 0.5}}
    results = hs.study(LOCAL | LONE | {"study": study})
    assert "`study.parameters.change_factor` has no effect" in said(results)


@pytest.mark.parametrize(
    "size",
    [
        {"formula": "trend"},
        {"formula": "type:trend"},
        {"formula": "calendar_period"},
        {"formula": "trend", "family": "gaussian"},
        {"formula": "1", "family": "gaussian"},
    ],
)
def test_a_stated_inflation_takes_the_place_of_any_fitted_one(size):
    book = ledger()
    book["payments"]["amount"] *= 1.2 ** (book["payments"]["date"].dt.year - 2016)
    layers = [layer | {"formula": "1"} for layer in LAYERS[:2]] + [LAYERS[2] | size]
    model = {"name": "plain", "layers": layers, "bias_correction": False}
    results = hs.reserve(config(models=[model], **projecting(future_inflation=0.03)), **book)

    # In today's prices, the newest claims cost the same per open claim in every year.
    cells = (
        results["projected_triangles"].query("rep_period == 5").pivot(index="dev", columns="measure", values="value")
    )
    per_open_claim = (cells["paid"] / cells["open"]).to_numpy()
    assert per_open_claim[1:] / per_open_claim[:-1] == pytest.approx(1.03)


def test_no_damping_holds_the_last_period_with_its_bias_factor():
    layers = [layer | {"formula": "1"} for layer in LAYERS]
    keys = config(models=[{"name": "plain", "layers": layers}], max_development=8, **projecting(tail_damping=0))
    results = hs.reserve(keys, **ledger())
    assert results["bias_factors"].query("layer == 'size' and dev == 5")["factor"].item() > 1.1
    cells = (
        results["projected_triangles"].query("rep_period == 5").pivot(index="dev", columns="measure", values="value")
    )
    per_open_claim = cells["paid"] / cells["open"]
    assert per_open_claim.loc[6:].to_numpy() == pytest.approx(per_open_claim[5])


@pytest.mark.integration
def test_an_unseen_code_counts_as_the_most_common_and_not_as_its_neighbour():
    book = ledger()
    codes = book["claims"]["type"].map({"T1": 10, "T2": 20, "T3": 30})
    keys = config(input={"covariates": ["code"]})
    layers = [layer | {"formula": "C(code)"} for layer in LAYERS]

    def records(codes):
        return hs.records(keys, claims=book["claims"].assign(code=codes), payments=book["payments"])

    model = hs.HierarchicalModel({"name": "plain", "layers": layers}).fit(records(codes))
    unseen = model.project(records(codes.replace(30, 31)), paths=2)
    as_most_common = model.project(records(codes.replace(30, 10)), paths=2)
    assert figure(unseen, "plain") == pytest.approx(figure(as_most_common, "plain"))
    assert "The fit never saw the value of 'code'" in said(unseen, "warning")


@pytest.mark.integration
def test_a_mean_of_paths_states_its_monte_carlo_error():
    records = hs.records(config(valuation={"reinsurance": {"retention": 3000}}), **ledger(600))
    exact = hs.HierarchicalModel(PLAIN).fit(records).project(records, paths=50)
    assert figure(exact, "plain", column="estimate_error") == 0
    assert "Monte Carlo" not in said(exact)
    errors = exact["valuation"].query("quantity == 'rbns'").set_index("basis")["estimate_error"]
    assert errors["gross"] == errors["net"] == 0

    model = hs.HierarchicalModel(with_layer(2, formula="type + log1p(paid_to_date)")).fit(records)
    runs = [model.project(records, paths=50, seed=seed, parameter_uncertainty=False) for seed in range(40)]
    stated = np.mean([figure(run, "plain", column="estimate_error") for run in runs])
    assert stated == pytest.approx(np.std([figure(run, "plain") for run in runs], ddof=1), rel=0.25)
    assert "is a mean of 50 paths, with a Monte Carlo error of" in said(runs[0], "finding")
