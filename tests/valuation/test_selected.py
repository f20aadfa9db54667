"""The selection of a model or an amount for each accident year."""

import pandas as pd
import pytest
from books import config, figure, ledger, long_triangle, said
from judged_books import PAID, WHY, on_triangle, outstanding, with_young_segment

import hirem_spark as hs


@pytest.mark.any_version
def test_a_selection_takes_a_model_or_an_amount_for_each_year():
    cells = long_triangle(2017, paid=PAID, premium=[[300] * len(row) for row in PAID])
    cells = pd.concat([cells.assign(line="a"), cells.assign(line="b", paid=3 * cells["paid"])])
    select = [{"accident_years": 2020, "model": "cape_cod"} | WHY, {"accident_years": 2019, "amount": 400} | WHY]
    valuation = {"discounting": {"rate": 0}, "reinsurance": {"quota_share": 0.25}}
    keys = {"segment_by": "line", "valuation": valuation}
    results = on_triangle(["chain_ladder", "cape_cod"], cells, keys, select=select)

    years = results["ultimates"].pivot_table("outstanding", ["segment", "accident_year"], "model")
    expected = years["chain_ladder"].copy()
    expected.loc[:, 2020] = years["cape_cod"].loc[:, 2020].to_numpy()
    expected.loc[:, 2019] = [400, 100, 300]
    assert years["selected"].to_numpy() == pytest.approx(expected.to_numpy())
    whole = expected["all"].sum()
    bases = results["valuation"].query("segment == 'all' and model == 'selected'")["estimate"]
    assert bases.tolist() == pytest.approx([whole, whole, 0.75 * whole, 0.75 * whole])
    sds = results["reserve"].query("segment == 'all' and quantity == 'outstanding'").set_index("model")["sd"]
    assert sds["selected"] == pytest.approx(sds["chain_ladder"])


def test_a_year_before_a_segment_began_cannot_be_selected():
    entry = {"accident_years": 2017, "amount": 5, "segment": "line=new"} | WHY
    with pytest.raises(hs.InputError, match="They run from 2019"):
        on_triangle(cells=with_young_segment(), keys={"segment_by": "line"}, select=entry)


@pytest.mark.parametrize(("amount", "warned"), [(170, ""), (0, "below"), (900, "above")])
def test_a_selection_outside_the_leading_models_range_is_pointed_out(amount, warned):
    cells = long_triangle(2017, paid=[[100, 200, 220, 220], [100, 230, 250], [100, 170], [100]])
    results = on_triangle(cells=cells, select={"accident_years": [2019, 2020], "amount": amount} | WHY)
    notes = results["notes"].query("model == 'selected' and level == 'warning'")
    assert [f"is {warned} the 90% range of chain_ladder" in one for one in notes["message"]] == [True] * bool(warned)
    departure = outstanding(results)["selected"] - outstanding(results)["chain_ladder"]
    assert notes["amount"].tolist() == pytest.approx([departure] * bool(warned))
    assert ("narrowed, so as not to reach below zero" in said(results)) == (amount == 0)


@pytest.mark.parametrize("entry", [{"model": "chain_ladder"}, {"amount": 0, "accident_years": [*range(2011, 2017)]}])
def test_a_selection_is_discounted_with_the_timing_of_its_net_payments(entry):
    valuation = {"reinsurance": {"retention": 2000}, "discounting": {"rate": 0.04}}
    keys = config(models=["direct", "chain_ladder"], projection={"paths": 4}, valuation=valuation)
    rows = hs.reserve(keys | {"judgement": {"select": entry | WHY}}, **ledger(900))["valuation"]
    bases = rows.query("quantity == 'outstanding'").set_index(["model", "basis"])["estimate"]
    expected = bases["chain_ladder"] * ("model" in entry)
    assert bases["selected"].tolist() == pytest.approx(expected.tolist(), abs=0.01)


@pytest.mark.parametrize("model", ["chain_ladder", "cape_cod"])
@pytest.mark.parametrize("segment_by", [[], ["line"]])
def test_a_selection_far_below_the_model_has_no_negative_outcome(model, segment_by):
    paid = [[100, 200, 220, 220], [100, 230, 250], [100, 170], [100]]
    cells = long_triangle(2017, paid=paid, premium=[[300] * len(row) for row in paid])
    if segment_by:
        cells = pd.concat([cells.assign(line=line) for line in "ab"])
    keys = {"segment_by": segment_by, "valuation": {"discounting": {"rate": 0.03}, "reinsurance": {"quota_share": 0.5}}}
    select = {"accident_years": [2017, 2018, 2019, 2020], "amount": 10} | WHY
    results = on_triangle([model], cells, keys, select=select)

    low, estimate, high = (figure(results, "selected", "outstanding", name) for name in ("q05", "estimate", "q95"))
    assert 0 < low < estimate < high and estimate == pytest.approx(10)
    bases = results["valuation"].query("model == 'selected'")
    assert (bases["q05"] > 0).all() and bases["q05"].iloc[0] == pytest.approx(low)
    assert results["reserve_by_accident_year"].query("model == 'selected' and accident_year == 2020")["q05"].min() > 0
    assert results["outstanding_cash_flows"].query("model == 'selected' and future_period == 1")["q05"].min() > 0
    assert results["one_year"].query("model == 'selected'")["sd"].max() < 10
