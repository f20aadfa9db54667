"""The one-year view, and correlation between segments."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, NO_DRIFT, config, figure, ledger, long_triangle, said, square, upper

import hirem_spark as hs
from hirem_spark.estimates import Simulated
from hirem_spark.valuation.correlation import Correlated
from hirem_spark.valuation.one_year import worst_loss

DRAWN = {"name": "drawn", "preset": "blend", "members": ["chain_ladder"]}
NO_TAIL = {"judgement": {"tail_factor": {"factor": 1, "reason": "The formula has none."}}}


def one_year(results, column="sd"):
    return results["one_year"].set_index(["segment", "model"])[column]


@pytest.mark.parametrize(("name", "expected"), [("mw2008", 81_080.55), ("mw2014", 1_842.85)])
def test_the_chain_ladder_has_the_formula_of_merz_and_wuethrich(shared, name, expected):
    source = {"path": shared / f"data/triangles/{name}.csv", "columns": {"paid": "cumulative"}}
    keys = {"input": {"triangles": source}, "models": ["chain_ladder"]}
    (row,) = hs.reserve(LOCAL | keys)["one_year"].itertuples()
    assert row.sd_without_tail == pytest.approx(expected, rel=3e-6)


def test_re_reserving_the_chain_ladders_own_paths_gives_the_formula():
    keys = {"models": ["chain_ladder", DRAWN], "projection": {"paths": 20_000}} | NO_TAIL
    sds = one_year(hs.reserve(LOCAL | keys, triangles=upper(square())))["all"]
    assert sds["drawn"] == pytest.approx(sds["chain_ladder"], rel=0.03)


def test_four_quarters_show_all_that_a_triangle_of_five_has_left():
    cells = upper(square(5), 2017)
    cells["origin"] = cells["origin"].map(dict(enumerate(["2019Q4", "2020Q1", "2020Q2", "2020Q3", "2020Q4"], 2013)))
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=cells)
    assert one_year(results, "sd_without_tail").item() == pytest.approx(figure(results, "chain_ladder", "total", "sd"))


def test_a_claim_models_year_is_less_uncertain_than_its_whole_run_off():
    results = hs.reserve(config(models=["auto"], evaluation_date="2020-12-31", projection={"paths": 200}), **ledger())
    whole = results["reserve"].set_index("quantity")["sd"]["outstanding"]
    assert results["cash_flows"]["sd"].iloc[0] < one_year(results).item() < whole


def three_lines(correlation):
    cells = pd.concat([upper(square(seed=seed)).assign(line=line) for seed, line in enumerate("abc")])
    keys = {"models": ["chain_ladder", "cape_cod"], "segment_by": "line", "projection": {"paths": 2000}}
    return hs.reserve(LOCAL | keys | {"valuation": {"correlation": correlation, "calendar_risk": 0}}, triangles=cells)


@pytest.mark.parametrize(
    ("correlation", "pairs"),
    [
        (1, [1, 1, 1]),
        (0.5, [0.5, 0.5, 0.5]),
        ([[1, 0.8, 0.4], [0.8, 1, 0.4], [0.4, 0.4, 1]], [0.8, 0.4, 0.4]),
        ({"line=b": {"line=a": -0.5, "line=c": -0.2}, "line=a": {"line=c": 0.5}}, [-0.5, 0.5, -0.2]),
    ],
)
@pytest.mark.any_version
def test_the_whole_book_has_the_correlation_and_each_segment_its_own_range(correlation, pairs):
    plain, results = three_lines(0), three_lines(correlation)
    for table in ("reserve", "risk", "one_year"):
        segments = [one[table].query("segment != 'all'") for one in (plain, results)]
        pd.testing.assert_frame_equal(*segments)
    assert results["reserve"]["estimate"].tolist() == pytest.approx(plain["reserve"]["estimate"].tolist())

    whole = results["reserve"].query("quantity == 'outstanding'").set_index(["segment", "model"])["sd"]
    for sds in (whole, one_year(results)):
        for model in ("chain_ladder", "cape_cod"):
            together, a, b, c = sds[:, model]
            variance = a**2 + b**2 + c**2 + 2 * np.dot(pairs, [a * b, a * c, b * c])
            assert together == pytest.approx(np.sqrt(variance), rel=0.03)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        (-0.9, "no 3 segments can have these correlations"),
        ([[1, 0], [0, 1]], "a row and a column for each of line=a, line=b, line=c"),
        ({"line=a": {"line=b": 0.2}, "line=b": {"line=a": 0.3}}, "must be symmetric"),
        ({"a": {"line=b": 0.2}}, "there is no segment 'a'"),
    ],
)
def test_an_impossible_correlation_is_refused(correlation, message):
    with pytest.raises(hs.InputError, match=message):
        three_lines(correlation)


def test_a_small_correlation_does_not_take_away_the_tail_that_segments_share():
    young = long_triangle(paid=[[100, 200, 280], [110, 215], [105]])
    cells = pd.concat([young.assign(line=line, premium=400) for line in "ab"])
    keys = LOCAL | {"models": ["chain_ladder", "cape_cod"], "segment_by": "line"}
    plain, slightly = (
        hs.reserve(keys | {"valuation": {"correlation": rho}}, triangles=cells)["reserve"]
        .query("segment == 'all' and quantity == 'outstanding'")["sd"]
        .tolist()
        for rho in (0, 0.01)
    )
    assert slightly == pytest.approx(plain, rel=0.03)


@pytest.mark.parametrize("correlation", [0.65, 0.8])
def test_skewed_segments_get_the_correlation_and_keep_the_extremes_that_they_share(correlation):
    rng = np.random.default_rng(1)
    # In three years of a hundred, everything costs eight times as much.
    paths = np.where(rng.random(4000) < 0.03, 8, 1) * rng.lognormal(0, 0.6, (2, 4000))
    assert np.corrcoef(paths)[0, 1] < correlation
    figures = {name: Simulated(own.mean(keepdims=True), own[None]) for name, own in zip("ab", paths, strict=True)}
    plain = figures["a"] + figures["b"]
    whole = Correlated.for_totals(figures, np.array([[1, correlation], [correlation, 1]]), seed=1).added(figures)
    a, b = (one.sd.item() for one in figures.values())
    assert whole.sd == pytest.approx(np.sqrt(a**2 + b**2 + 2 * correlation * a * b), rel=0.005)
    assert whole.mean_beyond(0.95) > plain.mean_beyond(0.95) and whole.mean_beyond(0.995) > plain.mean_beyond(0.995)


@pytest.mark.parametrize("seed", range(8))
def test_a_correlation_barely_above_what_segments_share_does_not_narrow_the_total(seed):
    rng = np.random.default_rng(seed)
    paths = rng.lognormal(0, 0.5, 200) * rng.lognormal(0, 0.8, (2, 200))
    correlation = np.corrcoef(paths)[0, 1] + 1e-4
    figures = {name: Simulated(own.mean(keepdims=True), own[None]) for name, own in zip("ab", paths, strict=True)}
    whole = Correlated.for_totals(figures, np.array([[1, correlation], [correlation, 1]]), seed=1).added(figures)
    assert whole.sd >= (figures["a"] + figures["b"]).sd


def test_a_correlation_without_segments_says_that_it_does_nothing():
    results = hs.reserve(LOCAL | {"valuation": {"correlation": 0.5}}, triangles=long_triangle(paid=[[1, 2], [1]]))
    assert "`valuation.correlation` has no effect" in said(results, "warning")


def test_the_chain_ladders_year_has_half_the_variance_of_its_tail_and_a_lognormal_loss():
    results = hs.reserve(LOCAL | NO_DRIFT | {"models": ["chain_ladder"]}, triangles=upper(square()))
    (row,) = results["one_year"].itertuples()
    assert row.sd**2 == pytest.approx(row.sd_without_tail**2 + results["tail_basis"]["sd"].item() ** 2 / 2)
    reserve = figure(results, "chain_ladder", "outstanding")
    variance = np.log1p((row.sd / reserve) ** 2)
    assert row.q995 == pytest.approx(reserve * np.expm1(2.5758293 * np.sqrt(variance) - variance / 2))


def test_a_small_correlation_does_not_widen_what_has_no_tail():
    keys = config(models=["chain_ladder", "cape_cod"], segment_by="type", projection={"paths": 200})
    plain, slightly = (hs.reserve(keys | {"valuation": {"correlation": rho}}, **ledger(900)) for rho in (0, 0.001))
    for table in ("reserve", "cash_flows", "outstanding_cash_flows"):
        sds = [one[table].query("segment == 'all'")["sd"].tolist() for one in (slightly, plain)]
        assert sds[0] == pytest.approx(sds[1], rel=0.002, nan_ok=True), table


def test_a_years_worst_loss_is_no_more_than_that_of_the_whole_run_off():
    outstanding = Simulated(np.array([100.0]), np.array([[70.0, 100, 130]]))
    years = [Simulated(np.zeros(1), np.array([paths])) for paths in ([-20.0, 0, 20], [-25.0, -25, 50])]
    assert [worst_loss(year, outstanding, 1.0).item() for year in years] == [20, 30]


def test_a_triangle_without_a_link_ratio_has_no_one_year_view():
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"]} | NO_TAIL, triangles=long_triangle(paid=[[100]]))
    assert results["one_year"][["sd", "q995"]].isna().all(axis=None)
