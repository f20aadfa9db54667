"""The incurred chain ladder, case development, Bornhuetter-Ferguson, Cape Cod and the closure method."""

import numpy as np
import pandas as pd
import pytest
from books import (
    LOCAL,
    LOSS_RUNS,
    NO_DRIFT,
    config,
    figure,
    ledger,
    long_triangle,
    loss_runs,
    said,
    square,
    tiny,
    upper,
)
from hypothesis import given, settings
from hypothesis import strategies as st

import hirem_spark as hs

ON_TRIANGLES = ["incurred_chain_ladder", "case_development", "bornhuetter_ferguson", "cape_cod"]
ON_CLAIMS = [*ON_TRIANGLES, "closure"]


def reserve(cells, model, paths=20, **keys):
    return hs.reserve(LOCAL | {"models": [model], "projection": {"paths": paths}} | keys, triangles=cells)


def by_origin(results):
    return results["reserve_by_period"].query("quantity == 'total'")["estimate"].to_numpy()


@pytest.fixture(scope="module")
def peer():
    chainladder = pytest.importorskip("chainladder")
    cells = upper(square())
    dated = cells.assign(
        origin=cells["origin"].astype(str), valued=(cells["origin"] + cells["development"] - 1).astype(str)
    )
    columns = ["paid", "incurred", "premium"]
    return chainladder, chainladder.Triangle(dated, "origin", "valued", columns, cumulative=True)


@pytest.mark.parametrize("basis", ["paid", "incurred"])
@pytest.mark.parametrize("preset", ["chain_ladder", "bornhuetter_ferguson", "cape_cod"])
def test_the_ultimates_are_those_of_chainladder_python(peer, preset, basis):
    cl, triangle = peer
    exposure = triangle["premium"].latest_diagonal
    if preset == "chain_ladder":
        model = "chain_ladder" if basis == "paid" else "incurred_chain_ladder"
        theirs = cl.Chainladder().fit(triangle[basis])
    else:
        model = {"name": preset, "basis": basis}
        method = cl.CapeCod(decay=1, trend=0) if preset == "cape_cod" else cl.BornhuetterFerguson(apriori=0.65)
        theirs = method.fit(triangle[basis], sample_weight=exposure)
    unpaid = (theirs.ultimate_.values - triangle["paid"].latest_diagonal.values).ravel()
    no_tail = {"tail_factor": [{"factor": 1, "basis": basis, "reason": "Theirs has none."}]}
    ours = reserve(upper(square()).assign(expected_loss_ratio=0.65), model, judgement=no_tail)
    assert by_origin(ours) == pytest.approx(unpaid, abs=1e-3)


def test_a_loss_ratio_with_a_tail_gives_the_ultimates_of_chainladder_python(peer):
    cl, triangle = peer
    developed = cl.TailConstant(1.2).fit_transform(cl.Development().fit_transform(triangle["paid"]))
    theirs = cl.BornhuetterFerguson(apriori=0.65).fit(developed, sample_weight=triangle["premium"].latest_diagonal)
    tail = {"tail_factor": [{"factor": 1.2, "reason": "As theirs."}]}
    ours = reserve(upper(square()).assign(expected_loss_ratio=0.65), "bornhuetter_ferguson", judgement=tail)
    assert ours["ultimates"]["ultimate"].to_numpy() == pytest.approx(theirs.ultimate_.values.ravel(), abs=1e-3)


def test_case_development_agrees_with_chainladder_python_where_the_shares_are_steady(peer):
    """Theirs takes simple means of the shares, and ours weighted ones."""
    cl, _ = peer
    case = np.outer([100, 130, 90, 150, 120], 0.5 ** np.arange(5))
    paid = np.hstack([case[:, :1], 0.6 * case[:, :-1]]).cumsum(axis=1)
    cells = upper(long_triangle(2016, paid=paid, incurred=paid + case))
    dated = cells.assign(
        origin=cells["origin"].astype(str), valued=(cells["origin"] + cells["development"] - 1).astype(str)
    )
    triangle = cl.Triangle(dated, "origin", "valued", ["paid", "incurred"], cumulative=True)
    developed = cl.CaseOutstanding(paid_to_incurred=("paid", "incurred")).fit_transform(triangle)
    theirs = cl.Chainladder().fit(developed).ultimate_["paid"].values - triangle["paid"].latest_diagonal.values
    assert by_origin(reserve(cells, "case_development")) == pytest.approx(theirs.ravel())


def test_the_paths_of_the_incurred_chain_ladder_have_macks_error(peer):
    cl, triangle = peer
    developed = cl.Development(sigma_interpolation="mack").fit_transform(triangle["incurred"])
    mack = cl.MackChainladder().fit(developed).total_mack_std_err_.to_numpy().item()
    results = reserve(upper(square()), "incurred_chain_ladder", paths=20_000, **NO_DRIFT)
    assert figure(results, "incurred_chain_ladder", "total", "sd") == pytest.approx(mack, rel=0.03)


def test_what_is_unpaid_at_the_last_period_is_in_the_tail_alone():
    cells = long_triangle(paid=[[40, 80], [50]], incurred=[[100, 120], [125]])
    results = reserve(cells, "incurred_chain_ladder")
    # The ultimate is 150, of which 100 is unpaid. The first year paid half of its 80 in dev 2.
    assert figure(results, "incurred_chain_ladder", "total") == pytest.approx(50)
    assert results["tail_basis"]["case_reserves"].item() == pytest.approx(90)


def test_without_a_loss_ratio_the_prior_is_the_experience_of_the_years_before():
    cells = long_triangle(paid=[[30, 60], [10]], premium=[[100, 100], [200]])
    results = reserve(cells, "bornhuetter_ferguson")
    assert figure(results, "bornhuetter_ferguson", "total") == pytest.approx(200 * 0.6 * 0.5)
    assert "no expected_loss_ratio" in said(results, "finding")


def test_an_origin_with_nothing_paid_gets_a_reserve_from_its_exposure():
    cells = long_triangle(paid=[[0, 50, 60], [0, 50], [0]], premium=[[100] * 3, [100] * 2, [200]])
    assert by_origin(reserve(cells, "cape_cod")) == pytest.approx([0, 10, 120])


def _closing(schedules, cost=100):
    """For each year of report, how many claims close in each year from it. The others are open."""
    claims, payments = [], []
    for year, closures in schedules.items():
        ends = [year + lag for lag, count in enumerate(closures) for _ in range(count)]
        for number in range(100):
            end = f"{ends[number]}-06-30" if number < len(ends) else None
            claims.append((f"{year}-{number}", f"{year}-01-15", end))
            payments += [(f"{year}-{number}", end, cost)] if end else []
    return tiny(claims, payments)


def test_the_closure_method_is_unmoved_by_faster_handling():
    book = _closing({2017: [30, 30, 20, 20], 2018: [30, 30, 20], 2019: [30, 45], 2020: [60]})
    keys = LOCAL | {"evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31"}, "projection": {"paths": 4}}
    results = hs.reserve(keys | {"models": ["closure", "chain_ladder"]}, **book)
    owed = 100 * (20 + 25 + 40)
    assert figure(results, "closure") == pytest.approx(owed, rel=0.1)
    assert figure(results, "chain_ladder") > 2 * owed


@pytest.mark.parametrize("closures", [[0, 50, 30, 20], [2, 18, 40, 40], [0, 0, 100], [0, 0, 0, 100]])
def test_the_closure_method_counts_payments_on_open_claims_once(closures):
    claims, payments, owed = [], [], 0
    for year in range(2014, 2021):
        for number, life in enumerate(np.repeat(range(len(closures)), closures)):
            claims.append(
                (f"{year}-{number}", f"{year}-04-01", f"{year + life}-12-20" if year + life <= 2020 else None)
            )
            payments += [(f"{year}-{number}", f"{paid}-06-01", 100) for paid in range(year, min(year + life, 2020) + 1)]
            owed += 100 * max(year + life - 2020, 0)
    keys = LOCAL | {"evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31"}, "projection": {"paths": 4}}
    results = hs.reserve(keys | {"models": ["closure"]}, **tiny(claims, payments))
    assert figure(results, "closure") == pytest.approx(owed, rel=0.05)


@pytest.fixture(scope="module")
def by_type():
    keys = config(input=LOSS_RUNS, models=ON_CLAIMS, segment_by="type", projection={"paths": 400})
    return hs.reserve(keys, snapshots=loss_runs())


@pytest.mark.parametrize("model", ON_CLAIMS)
def test_each_has_paths_around_its_estimate_and_its_parts_add_up(by_type, model):
    rows = by_type["reserve"].query("model == @model").set_index(["quantity", "segment"])
    for quantity in ("rbns", "total"):
        own = rows.loc[quantity]
        assert own.loc["all", "estimate"] == pytest.approx(own["estimate"].drop("all").sum())
        assert (own["sd_process"] > 0).all() and own.loc["all", "sd_parameter"] > 0
        paths = by_type["path_totals"].query("model == @model and quantity == @quantity")["amount"]
        assert abs(paths.mean() - own.loc["all", "estimate"]) < 0.25 * own.loc["all", "sd"]
    whole = {
        name: table.query(f"model == '{model}' and segment == 'all'")
        for name, table in by_type.items()
        if {"model", "segment"} <= set(table)
    }
    rbns = figure(by_type, model)
    assert whole["cash_flows"]["estimate"].sum() == pytest.approx(rbns)
    assert whole["reserve_by_period"].query("quantity == 'rbns'")["estimate"].sum() == pytest.approx(rbns)
    assert whole["projected_triangles"]["value"].sum() == pytest.approx(rbns)
    for quantity in ("total", "outstanding"):
        by_year = whole["reserve_by_accident_year"].query("quantity == @quantity")
        assert by_year["estimate"].sum() == pytest.approx(figure(by_type, model, quantity))


@pytest.mark.integration
@pytest.mark.parametrize("period", ["half", "quarter", "month"])
def test_shorter_periods_give_about_the_reserve_of_years(period):
    models = ["bornhuetter_ferguson", "cape_cod", "closure"]
    keys = config(models=models, evaluation_date="2020-12-31", projection={"paths": 2, "ibnr": False})
    yearly, finer = (hs.reserve(keys | {"period": one}, **ledger(20_000)) for one in ("year", period))
    for model in models:
        assert figure(finer, model) == pytest.approx(figure(yearly, model), rel=0.2)


AMOUNTS = st.sampled_from([0, 0, -30, 10, 100, 250.5])


@pytest.mark.integration
@settings(max_examples=25)
@given(st.lists(st.tuples(AMOUNTS, AMOUNTS, AMOUNTS), min_size=10, max_size=10))
def test_zero_and_negative_cells_give_finite_figures_that_follow_the_unit_of_money(amounts):
    cells = long_triangle(paid=[[1] * length for length in (4, 3, 2, 1)])
    cells[["paid", "incurred", "premium"]] = amounts
    keys = LOCAL | {"models": [*ON_TRIANGLES, "blend"], "projection": {"paths": 6}}
    # The reading would stop most of these, which are for the methods.
    accepted = {"incomplete_periods": "accept", "doubtful_amounts": "accept"}
    keys["input"] = {"triangles": {"amounts": "cumulative", "sign": 1}, "checks": accepted}
    figures = hs.reserve(keys, triangles=cells)["reserve"][["estimate", "sd", "q05", "q95"]]
    assert np.isfinite(figures.to_numpy()).all() and (figures["q05"] <= figures["q95"]).all()
    cells[["paid", "incurred", "premium"]] *= 1024
    rescaled = hs.reserve(keys, triangles=cells)["reserve"]["estimate"] / 1024
    assert rescaled.tolist() == pytest.approx(figures["estimate"].tolist(), rel=1e-3, abs=0.01)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        ("incurred_chain_ladder", "needs case reserves"),
        ("case_development", "needs case reserves"),
        ({"name": "cape_cod", "basis": "incurred"}, "needs case reserves"),
        ("bornhuetter_ferguson", "needs premium"),
        ("closure", "needs claims that are seen to close"),
        ("direct", "needs claims, and the input is triangles"),
        ("auto", "needs claims, and the input is triangles"),
    ],
)
def test_a_method_that_the_data_do_not_allow_is_refused_with_the_reason(model, reason):
    with pytest.raises(hs.InputError, match=reason):
        reserve(upper(square())[["origin", "development", "paid"]], model)


def test_a_segment_without_case_reserves_gets_the_chain_ladder_and_a_warning():
    cells = upper(square())
    lines = pd.concat([cells.assign(line="a"), cells.assign(line="b", incurred=np.nan)])
    results = reserve(lines, "case_development", segment_by="line")
    chain_ladder = figure(reserve(cells, "chain_ladder"), "chain_ladder", "total")
    assert figure(results, "case_development", "total", segment="line=b") == pytest.approx(chain_ladder)
    assert "the paid chain ladder takes this method's place" in said(results, "warning")


def test_a_basis_on_another_method_gets_a_message():
    results = reserve(upper(square()), {"name": "chain_ladder", "basis": "incurred"})
    assert "`basis` has no effect" in said(results, "warning")


@pytest.mark.integration
def test_a_new_segments_earlier_accidents_set_no_factor(shared):
    results = hs.reserve(shared / "cases/reserve/new-segment-stub-year/config.yaml")
    assert figure(results, "chain_ladder", "total", segment="line=new") == pytest.approx(43_367, abs=0.5)
    assert np.isnan(figure(results, "chain_ladder", "total", "sd", segment="line=new"))
    assert figure(results, "chain_ladder", "total", "sd") > 0
    assert "no standard error" in said(results, "warning")
