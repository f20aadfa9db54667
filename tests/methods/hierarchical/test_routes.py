"""The parts of a projection: the choice of route, each path's means, and time moving on."""

from dataclasses import replace
from datetime import date
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from books import LOSS_RUNS, config, fitted_mean, loss_runs
from closed_forms import CONSTANT, END, book, sampled_mean, settings

import hirem_spark as hs
from hirem_spark.config.layers import Layer
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.history import Rows
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.tail import BEYOND
from hirem_spark.methods.hierarchical.simulation.draws import Draws
from hirem_spark.methods.hierarchical.simulation.outlook import Outlook
from hirem_spark.methods.hierarchical.simulation.routes import Route
from hirem_spark.methods.hierarchical.simulation.simulation import Simulation
from hirem_spark.methods.hierarchical.simulation.state_totals import DrawnTotals
from hirem_spark.methods.hierarchical.simulation.sums import Sum

QUARTERS = Outlook(Calendar(date(2020, 12, 31), "quarter", 8), max_development=12, observed=8)
SETTLEMENT, PAYMENT, SIZE = CONSTANT["layers"]
RECOVERY = {"name": "recovery", "family": "binomial", "formula": "1"}
RECOVERED = {"name": "recovered", "family": "gamma", "given": "recovery", "role": "recovers", "formula": "1"}
FEE = {"name": "fee", "family": "gamma", "role": "pays", "formula": "1"}


@pytest.mark.parametrize(
    ("more", "exact", "by_state", "exact_payments"),
    [
        ([], True, True, True),
        # A recovery may outweigh the period's payment, so only the amounts tell if the net is positive.
        ([RECOVERY, RECOVERED], True, False, False),
        ([RECOVERY | {"unless": "payment"}, RECOVERED], True, True, True),
        ([RECOVERY | {"rows": "closed"}, RECOVERED | {"rows": "closed"}], True, True, True),
        ([RECOVERY | {"rows": "all"}, RECOVERED | {"rows": "all"}], True, False, False),
        # With such an amount, no count of payments is reported.
        ([FEE | {"family": "gaussian"}], True, True, False),
        ([FEE | {"given": "size", "exposure": "size"}], True, False, False),
        ([FEE | {"given": "size"}], False, False, False),
    ],
)
def test_the_route_follows_from_what_the_layers_pass_on(more, exact, by_state, exact_payments):
    route = Route([FittedLayer(Layer.model_validate(layer)) for layer in [SETTLEMENT, PAYMENT, SIZE, *more]])
    assert (route.exact, route.by_state, route.is_exact(Sum.PAYMENTS)) == (exact, by_state, exact_payments)


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
@pytest.mark.parametrize("paths", [4, 200])
def test_a_paths_mean_is_the_fitted_one_moved_by_the_design_times_its_errors(family, paths):
    data = book(300)
    data["claims"]["age"] = np.arange(900) % 7
    size = SIZE | {"family": family, "formula": "age + settlement * payments_to_date"}
    records = hs.records(settings(2, True, input={"as_of": END, "covariates": ["age"]}), **data)
    model = hs.HierarchicalModel(CONSTANT | {"layers": [SETTLEMENT, PAYMENT, size]}).fit(records)
    layer = model._fitted.segments["all"][2]
    draws = Draws([layer], QUARTERS, paths, [1])

    # Three claims, each on two paths that differ in what has happened.
    claim = np.repeat([0, 1, 2], 2)
    path = np.tile([1, paths - 1], 3)
    fixed = {"dev": np.array([2, 2, 3]), "age": np.array([0.0, 3, 6])}
    moving = {"settlement": np.array([0, 1, 1, 0, 1, 1]), "payments_to_date": np.array([0.0, 1, 1, 0, 2, 1])}
    rows = Rows(fixed, claim, moving)
    design = layer.uncertainty.design.matrix(rows, 6).toarray()
    shift = (design @ draws.errors[id(layer)])[np.arange(6), path]
    # A claim's first row gives the variance for all its rows.
    variance = ((design @ layer.uncertainty.factor) ** 2).sum(axis=1)[::2][claim]
    fitted = fitted_mean(layer, rows, 6)
    expected = fitted + shift if family == "gaussian" else fitted * np.exp(shift - variance / 2)
    assert draws.mean(layer, rows, path) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("first_states_chance", [0.02, 1.0])
def test_rare_events_are_binomial_with_each_paths_own_chance(first_states_chance):
    # So few hits are placed one by one, unless a state is sure to be hit.
    states = 400
    paths = 1000
    first_path = 1001
    chance = np.append(first_states_chance, np.full(states - 1, 0.02))
    prediction = SimpleNamespace(
        layer=FittedLayer(Layer.model_validate(SETTLEMENT)),
        mean=chance * 0.75,
        ceiling=chance,
        on=lambda state, path: chance[state] / (1 + path % 2),
    )
    claims = np.random.default_rng(1).integers(4, size=(states, paths))
    hits = DrawnTotals(np.random.default_rng(2), first_path, seats=np.full(states, 3)).of(prediction, claims)

    assert (hits <= claims).all()
    state, path = np.indices(claims.shape)
    own_chance = prediction.on(state, path + first_path)
    for count in (1, 2, 3):
        for parity in (0, 1):
            cells = (claims == count) & (path % 2 == parity)
            variance = (count * own_chance * (1 - own_chance))[cells].sum()
            assert hits[cells].sum() == sampled_mean(count * own_chance[cells].sum(), variance, 1)


def test_only_an_unreported_claims_first_step_takes_the_reporting_periods_fit():
    first = FittedLayer(Layer.model_validate(SIZE), constant=1)
    later = FittedLayer(Layer.model_validate(SIZE), constant=2, first_period=first)
    reported = Simulation([later], QUARTERS, Draws([later], QUARTERS, 1, None), 1, np.random.default_rng(1))
    unreported = replace(reported, count_factor=np.ones(1))
    assert [reported.layers_at(step)[0].constant for step in (0, 1)] == [2, 2]
    assert [unreported.layers_at(step)[0].constant for step in (0, 1)] == [1, 2]

    without = FittedLayer(Layer.model_validate(SIZE), constant=3)
    unreported = replace(unreported, layers=[replace(later, without_experience=without)])
    assert [unreported.layers_at(step)[0].constant for step in (0, 1)] == [1, 3]


def test_time_moves_on_and_into_the_tail():
    states = {"dev": np.array([2, 8]), "rep_period": np.array([8, 2]), "trend": np.full(2, 0.25)}
    states |= {"clock_age": np.array([1.0, 2]), "log_speed": np.log([2, 1])}
    moved = replace(QUARTERS, shift=4).covariates(states, step=2, count=2)
    assert moved["dev"].tolist() == [4, 10]
    assert moved["calendar_period"].tolist() == [15, 15]
    assert moved["trend"].tolist() == [0.75, 0.75]
    assert moved["clock_age"] == pytest.approx([2, 2.5])
    assert moved[BEYOND].tolist() == [0, 0.5]
    assert (QUARTERS.steps, replace(QUARTERS, horizon=3).steps) == (11, 3)


def test_stated_inflation_replaces_what_own_amounts_carry_from_the_evaluation_date():
    outlook = replace(QUARTERS, shift=4, future_inflation=0.1)
    layer = SimpleNamespace(hidden_inflation=np.log(1.04))
    inflated = outlook.inflated(np.full(2, 100.0), layer, np.array([13, 20]))
    assert inflated == pytest.approx(100 * (1.1 / 1.04) ** np.array([0.25, 2]))


def test_claim_level_paths_tell_of_every_change_of_status():
    records = hs.records(config(input=LOSS_RUNS), snapshots=loss_runs(300))
    reopening = {"name": "reopening", "family": "binomial", "role": "reopens", "formula": "1"}
    model = hs.HierarchicalModel(CONSTANT | {"layers": [SETTLEMENT, reopening, PAYMENT, SIZE]}).fit(records)
    paths = model.simulate(records, paths=10).sort_values(["path", "claim_id", "dev"])
    assert paths["dev"].max() == 5
    assert paths["reopening"].sum() > 20
    assert (paths["reopening"] == 1 - paths["open"]).all()
    assert len(paths.query("settlement == 1 and net_paid == 0")) > 20

    # A claim has a row in the next period if it ends this one open.
    following = paths.groupby(["path", "claim_id"])[["open", "dev"]].shift(-1)
    ends_open = (paths["settlement"] == 0) & (paths["dev"] < 5)
    assert (following["open"] == 1).tolist() == ends_open.tolist()
    assert (following["dev"] - paths["dev"])[ends_open].eq(1).all()


def test_a_claim_that_closes_on_a_path_does_not_get_its_old_case_reserve_back():
    records = hs.records(config(input=LOSS_RUNS), snapshots=loss_runs(300))
    reopening = {"name": "reopening", "family": "binomial", "role": "reopens", "formula": "1"}
    model = hs.HierarchicalModel(CONSTANT | {"layers": [SETTLEMENT, reopening, PAYMENT, SIZE]}).fit(records)
    paths = model.simulate(records, paths=30)
    assert paths.query("reopening == 1")["closing_reserve"].max() == 0
    assert paths.query("open == 1 and settlement == 0")["closing_reserve"].max() > 0


def test_claims_that_differ_only_in_exposure_are_different_states():
    data = book(20)
    data["claims"]["share"] = 1.0 + np.arange(60) % 3
    model = CONSTANT | {"layers": [SETTLEMENT, PAYMENT, SIZE | {"exposure": "share"}]}
    results = hs.reserve(settings(2, False, input={"as_of": END, "covariates": ["share"]}, models=[model]), **data)
    claims = results["claim_reserves"].query("open == 1 and rep_period == 3")
    per_share = claims["estimate"] / (1 + pd.to_numeric(claims["claim_id"].astype(str)) % 3)
    assert per_share.max() == pytest.approx(per_share.min())
    assert claims["estimate"].max() == pytest.approx(3 * claims["estimate"].min())


@pytest.mark.usefixtures("route")
def test_a_layer_that_applies_to_no_claim_pays_nothing():
    # Every open claim is in a year without any payment, so no size is ever drawn.
    data = book(20, pays=1)
    paid = data["payments"].merge(data["claims"])
    data["payments"] = data["payments"][paid["date"].dt.year.to_numpy() == paid["report_date"].dt.year.to_numpy()]
    layers = [SETTLEMENT, PAYMENT | {"formula": "C(dev)"}, SIZE | {"formula": "C(dev) + settlement"}]
    results = hs.reserve(settings(4, False, models=[CONSTANT | {"layers": layers}]), **data)
    assert results["path_totals"].query("quantity == 'rbns'")["amount"].tolist() == [0] * 4
