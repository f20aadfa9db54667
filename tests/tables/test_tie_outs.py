"""Every table ties to every other, under any judgement and valuation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from judged_books import WHY
from shared_runs import TREATY, of_claims, of_triangles, open_claim

OWNER = ["segment", "model"]


def entries(**keys):
    return st.fixed_dictionaries(keys).map(lambda entry: entry | WHY)


def judgements(**further):
    year = st.integers(2014, 2016)
    kinds = {
        "factors": entries(use=st.fixed_dictionaries({1: st.floats(1.05, 1.25), 2: st.floats(0.9, 2)})),
        "tail_factor": entries(factor=st.floats(1, 1.5), segment=st.sampled_from([None, "line=1"])),
        "expected_loss_ratio": entries(accident_years=year, ratio=st.floats(0.3, 1.5)),
        "select": entries(accident_years=year, model=st.just("chain_ladder"))
        | entries(accident_years=year, amount=st.floats(0, 1e5)),
    }
    return st.fixed_dictionaries({}, optional=kinds | further)


def valuations(**treaty):
    keys = {
        "discounting": st.fixed_dictionaries({"rate": st.floats(0, 0.1)}),
        "reinsurance": st.floats(0.05, 0.9).map(lambda share: treaty | {"quota_share": share}),
    }
    return st.fixed_dictionaries(keys, optional={"correlation": st.floats(0, 1)})


def assert_equal(found, expected):
    """To the cent. What one of them lacks is 0."""
    found, expected = found.align(expected, fill_value=0)
    pd.testing.assert_series_equal(found, expected, check_names=False, atol=0.005, rtol=0)


def sums(table, keys, column="estimate"):
    return table.groupby(keys)[column].sum()


def assert_parts_add_up(results):
    keys = [*OWNER, "quantity"]
    reserve = sums(results["reserve"], keys)
    for name in ("reserve_by_accident_year", "reserve_by_period", "outstanding_cash_flows"):
        parts = sums(results[name], keys)
        assert_equal(parts, reserve[parts.index])
    of_segments = results["reserve"].query("segment != 'all'")
    assert_equal(sums(of_segments, keys[1:]), reserve["all"])

    years = results["ultimates"]
    by_year = [*OWNER, "accident_year"]
    outstanding = sums(years, by_year, "outstanding")
    assert_equal(outstanding, sums(results["reserve_by_accident_year"].query("quantity == 'outstanding'"), by_year))
    assert years["ultimate"].to_numpy() == pytest.approx(years["paid"] + years["outstanding"])
    assert (years["unreported"] >= 0).all()

    selection = results["selection"].eval("weighted = weight * outstanding")
    of_sums = years.query("model in ('blend', 'selected')")
    assert_equal(sums(selection, by_year, "weighted"), sums(of_sums, by_year, "outstanding"))


def assert_bases_tie(results):
    valuation = results["valuation"].pivot(index=[*OWNER, "quantity"], columns="basis", values="estimate")
    assert_equal(valuation["gross"], sums(results["reserve"], [*OWNER, "quantity"])[valuation.index])
    whole = valuation.xs("outstanding", level="quantity")
    assert (whole["net"] < whole["gross"]).all() and (whole["gross_discounted"] <= whole["gross"] + 1e-6).all()
    for basis in valuation:
        assert_equal(valuation[basis].drop("all").groupby(["model", "quantity"]).sum(), valuation[basis]["all"])
    paths = results["path_totals"]
    assert np.allclose(paths["amount"] - paths["ceded"], paths["net"])


def assert_effects_add_up(results, unjudged):
    def outstanding(run):
        return sums(run["reserve"].query("quantity == 'outstanding'"), OWNER)

    before = outstanding(unjudged)
    effects = sums(results["judgement"], OWNER, "effect")
    starts = [before[segment, "blend" if model == "selected" else model] for segment, model in effects.index]
    assert_equal(effects + starts, outstanding(results)[effects.index])


def assert_all_tie(results, unjudged):
    assert_parts_add_up(results)
    assert_bases_tie(results)
    if "judgement" in results:
        assert_effects_add_up(results, unjudged)


@pytest.mark.xdist_group("shared_runs")
@settings(max_examples=8)
@given(judgements(), valuations())
def test_on_triangles(judgement, valuation):
    assert_all_tie(of_triangles().revalue(judgement, valuation), of_triangles())


@pytest.mark.xdist_group("shared_runs")
@settings(max_examples=8)
@given(judgements(claim_reserves=entries(amount=st.floats(0, 1e5))), valuations(**TREATY))
def test_on_claims(judgement, valuation):
    if "claim_reserves" in judgement:
        judgement["claim_reserves"]["claims"] = open_claim()
    results = of_claims().revalue(judgement, valuation)
    assert_all_tie(results, of_claims())
    reserve = sums(results["reserve"].query("segment != 'all' and model in ('blend', 'direct')"), ["quantity", *OWNER])
    assert_equal(sums(results["claim_reserves"], OWNER), reserve["rbns"])
    assert_equal(sums(results["claim_reserves"], OWNER, "outstanding"), reserve["outstanding_reported"])
