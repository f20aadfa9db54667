"""The compiled route against the plain one, and its functions against numpy's and scipy's."""

import sys
from importlib import import_module

import numba
import numpy as np
import pytest
from books import LAYERS, LOSS_RUNS, config, figure, ledger, loss_runs
from scipy import stats

import hirem_spark as hs
from hirem_spark.methods.hierarchical.layers.families.binomial import Binomial
from hirem_spark.methods.hierarchical.simulation import routes
from hirem_spark.methods.hierarchical.simulation.compiled import cache, functions, outcomes, route
from hirem_spark.methods.hierarchical.simulation.compiled.arrays import AtRisk

# One process compiles the kernel.
pytestmark = pytest.mark.xdist_group("compiled")

PATHS = 1000
HISTORY = " + log1p(paid_to_date) + type:log1p(last_size) + type * payments_to_date"
WITH_HISTORY = [layer | {"formula": layer["formula"] + HISTORY} for layer in LAYERS]
CLOCK = {"since": "2015-01-01", "speed": 1.1, "error": 0.15}


@pytest.mark.integration
@pytest.mark.any_version
def test_exp_and_log_are_good_to_single_precision():
    for x in np.linspace(-80, 80, 2001, dtype=np.float32):
        assert functions.exp(x) == pytest.approx(np.exp(float(x)), rel=5e-7, abs=0)
        assert functions.log(np.exp(x)) == pytest.approx(np.log(float(np.exp(x))), rel=3e-7, abs=2e-7)


def test_the_kernel_on_disk_is_renewed_when_its_code_or_an_imported_constant_changes(tmp_path, monkeypatch):
    before = cache.digest_of([outcomes])
    assert cache.digest_of([outcomes]) == before
    monkeypatch.setattr(outcomes, "LEAST_GAMMA_DRAW", 1e-20)
    with_another_constant = cache.digest_of([outcomes])
    edited = tmp_path / "outcomes.py"
    edited.write_text("pass")
    monkeypatch.setattr(outcomes, "__file__", str(edited))
    assert len({before, with_another_constant, cache.digest_of([outcomes])}) == 3
    held = [cell.cell_contents for cell in cache._kernel.py_func.__closure__]
    assert [type(value) for value in held] == [int]


@pytest.mark.parametrize("index", [b"", b"not a pickle", b"cno_such_module\nname\n.", None])
def test_a_damaged_copy_on_disk_is_compiled_again(tmp_path, monkeypatch, index):
    source = tmp_path / "small_kernel.py"
    source.write_text("def add_one(values):\n    values[0] += 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "small_kernel", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    add_one = import_module("small_kernel").add_one
    monkeypatch.setattr(cache.kernel, "draw_period", add_one)
    values = np.zeros(1)

    def new_job():
        monkeypatch.setattr(cache, "_kernel", numba.njit(add_one, cache=True))
        cache.draw_period(values)

    new_job()
    (stored,) = tmp_path.rglob("*.nbi")
    if index is None:
        # No user can read a folder as a file.
        stored.unlink()
        stored.mkdir()
    else:
        stored.write_bytes(index)
    new_job()
    new_job()
    assert values[0] == 3
    assert index is None or cache._kernel.signatures


def drawn(draw, *parameters, eta, shift=0.0):
    at_risk = AtRisk.of(PATHS)
    rng = np.random.default_rng(1)
    batches = []
    for _ in range(200):
        at_risk.eta[:], at_risk.shift[:] = eta, shift
        draw(at_risk, PATHS, *map(np.float32, parameters), rng)
        batches.append(at_risk.outcome[:PATHS].astype(float))
    return np.concatenate(batches)


@pytest.mark.integration
@pytest.mark.parametrize(("dispersion", "power"), [(3, 2), (0.2, 2), (1e-4, 2), (40, 1.5)])
@pytest.mark.any_version
def test_gamma_draws_have_scipys_distribution(dispersion, power):
    mean = 500
    amounts = drawn(outcomes.draw_gamma, dispersion, power, eta=np.log(mean) - 0.2, shift=0.2)
    shape = mean ** (2 - power) / dispersion
    assert stats.kstest(amounts, stats.gamma(shape, scale=mean / shape).cdf).pvalue > 0.001
    assert abs(np.corrcoef(amounts[1:], amounts[:-1])[0, 1]) < 0.01


def test_log_normal_draws_have_scipys_distribution():
    amounts = drawn(outcomes.draw_log_normal, 0.81, eta=5.0)
    assert stats.kstest(np.log(amounts), stats.norm(5 - 0.81 / 2, 0.9).cdf).pvalue > 0.001


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize(("eta", "factor"), [(-3.0, 1.0), (0.2, 0.8), (2.0, 1.5)])
def test_events_have_the_plain_routes_chance(link, eta, factor):
    family = Binomial(link)
    fitted = np.minimum(factor * family.fitted(np.array([eta])), 1)
    (chance,) = family.shifted(fitted, np.array([0.5]), np.array([0.3]))
    events = drawn(getattr(outcomes, f"draw_{link}"), factor, 0.3, eta=eta, shift=0.5)
    assert events.mean() == pytest.approx(chance, abs=4 * np.sqrt(chance * (1 - chance) / len(events)) + 1e-5)


def both_routes(monkeypatch, model, records):
    """The results by the plain routes and by the compiled one, which share each path's parameters."""
    calls = []
    simulate = routes.simulate_compiled
    monkeypatch.setattr(routes, "simulate_compiled", lambda *given: calls.append(simulate(*given)))
    monkeypatch.setattr(routes, "_CLAIMS_AS_FAST_AS_A_STATE", np.inf)
    results = []
    for least_work in (np.inf, 0):
        monkeypatch.setattr(route, "LEAST_WORK", least_work)
        results.append(model.project(records, paths=PATHS))
    assert len(calls) == 1 + ("net" in set(results[1]["valuation"]["basis"]))
    return results


def assert_alike(plain, compiled, name):
    for quantity in ("rbns", "payments", "open_claims"):
        noise = figure(plain, name, quantity, "sd_process") / np.sqrt(PATHS / 2)
        assert figure(compiled, name, quantity) == pytest.approx(figure(plain, name, quantity), abs=4 * noise)
        for column, tolerance in {"sd": 0.1, "sd_process": 0.15}.items():
            expected = figure(plain, name, quantity, column)
            assert figure(compiled, name, quantity, column) == pytest.approx(expected, rel=tolerance)

    # Path by path, they differ by luck alone.
    totals = [one["path_totals"].query("quantity == 'rbns'")["amount"].to_numpy() for one in (plain, compiled)]
    luck = np.sqrt(2) * figure(plain, name, column="sd_process")
    assert np.std(totals[1] - totals[0]) == pytest.approx(luck, rel=0.15)
    assert np.mean(totals[1] - totals[0]) == pytest.approx(0, abs=4 * luck / np.sqrt(PATHS))
    by_period = [one["reserve_by_period"].query("quantity == 'rbns'")["q50"].tolist() for one in (plain, compiled)]
    assert by_period[1] == pytest.approx(by_period[0], rel=0.05)


@pytest.mark.integration
def test_histories_a_treaty_a_tail_and_stated_inflation(monkeypatch):
    valuation = {"reinsurance": {"retention": 4000}}
    projection = {"ibnr": False, "future_inflation": 0.1}
    records = hs.records(config(max_development=7, valuation=valuation, projection=projection), **ledger(10_500))
    monkeypatch.setattr(route, "_MOST_CLAIMS", 1000)
    assert records["claim_states"]["open"].sum() > 2 * route._MOST_CLAIMS
    model = hs.HierarchicalModel({"name": "mine", "layers": WITH_HISTORY, "tail": "layers"}).fit(records)
    plain, compiled = both_routes(monkeypatch, model, records)
    assert_alike(plain, compiled, "mine")
    net = [
        one["valuation"].query("basis == 'net' and quantity == 'rbns'")["estimate"].item() for one in (plain, compiled)
    ]
    assert net[1] == pytest.approx(net[0], rel=0.005)
    assert net[0] < 0.8 * figure(plain, "mine")
    claims = [one["claim_reserves"].query("open == 1")["estimate"] for one in (plain, compiled)]
    assert claims[1].corr(claims[0]) > 0.98
    assert claims[1].sum() == pytest.approx(figure(compiled, "mine"))


@pytest.mark.integration
@pytest.mark.parametrize("paths", [3, 37])
def test_an_odd_number_of_paths_are_all_drawn(monkeypatch, paths):
    monkeypatch.setattr(routes, "_CLAIMS_AS_FAST_AS_A_STATE", np.inf)
    monkeypatch.setattr(route, "LEAST_WORK", 0)
    records = hs.records(config(projection={"ibnr": False}), **ledger(10_500))
    results = hs.HierarchicalModel({"name": "mine", "layers": LAYERS}).fit(records).project(records, paths=paths)
    amounts = results["path_totals"].query("quantity == 'rbns'")["amount"].to_numpy()
    assert len(set(amounts)) == paths and amounts == pytest.approx(figure(results, "mine"), rel=0.25)


@pytest.mark.integration
def test_auto_with_a_clock_and_closed_claims_that_move(monkeypatch):
    records = hs.records(config(input=LOSS_RUNS), snapshots=loss_runs(1500))
    model = hs.HierarchicalModel({"name": "auto", "clock": CLOCK}).fit(records)
    plain, compiled = both_routes(monkeypatch, model, records)
    assert_alike(plain, compiled, "auto")
    # The paths' mean is the exact one, up to their noise.
    paths = compiled["path_totals"].query("quantity == 'rbns'")["amount"]
    assert paths.mean() == pytest.approx(figure(compiled, "auto"), abs=4 * paths.std() / np.sqrt(PATHS / 2))
