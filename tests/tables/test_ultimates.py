"""The ultimates exhibit, the triangles by accident period, and accident years."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, config, ledger, long_triangle, loss_runs, quick_and_slow, said, tiny

import hirem_spark as hs

END = "2016-12-31"
MODELS = ["blend", "auto", "direct", "chain_ladder", "case_development"]
CELLS = long_triangle(
    2018,
    paid=[[100, 150, 165], [110, 176], [120]],
    incurred=[[160, 170, 170], [180, 200], [190]],
    premium=[[200] * 3, [250] * 2, [300]],
)


@pytest.fixture(scope="module")
def runs():
    return loss_runs(400, years=range(2012, 2017)).assign(line=lambda rows: rows["claim_id"] % 2)


@pytest.fixture(scope="module")
def results(runs):
    keys = {"input": LOSS_RUNS, "evaluation_date": END, "models": MODELS, "segment_by": "line"}
    return hs.reserve(LOCAL | keys | {"accident_year_end": "06-30", "projection": {"paths": 20}}, snapshots=runs)


@pytest.mark.parametrize("model", MODELS)
def test_the_years_tie_to_the_ledger(results, runs, model):
    latest = runs[runs["date"] == END]
    year = latest["occurrence_date"].dt.year + (latest["occurrence_date"].dt.month > 6)
    ledger = latest.assign(open=latest["status"] == "open", claims=1).groupby(year)
    rows = results["ultimates"].query("segment == 'all' and model == @model").set_index("accident_year")
    expected = ledger[["paid", "incurred", "open", "claims"]].sum()
    assert rows.index.tolist() == expected.index.tolist()
    assert rows[["paid", "incurred", "open_claims", "reported_claims"]].to_numpy() == pytest.approx(expected.to_numpy())


def test_the_totals_tie_to_the_headline(results):
    rows = results["ultimates"]
    parts = rows[["paid", "case_reserve", "development", "unreported"]].sum(axis=1)
    assert parts.to_numpy() == pytest.approx(rows["ultimate"].to_numpy())
    sums = rows.groupby(["segment", "model"])[["outstanding", "unreported"]].sum()
    reserve = results["reserve"].pivot(index=["segment", "model"], columns="quantity", values="estimate")
    assert sums["outstanding"].to_numpy() == pytest.approx(reserve["outstanding"].to_numpy())
    unreported = reserve["outstanding"] - reserve["outstanding_reported"]
    assert sums["unreported"].to_numpy() == pytest.approx(unreported.to_numpy())


def test_the_latest_diagonal_is_the_ledger_with_the_accidents_before_the_first_report(results, runs):
    cells = results["accident_triangles"].query("segment == 'all'")
    latest = cells[cells["accident_period"] + cells["dev"] == 6].groupby("measure")["value"].sum()
    today = runs[runs["date"] == END]
    expected = [(today["status"] == "closed").sum(), today["incurred"].sum(), today["paid"].sum(), len(today)]
    assert cells["accident_period"].min() == 0
    assert latest.tolist() == pytest.approx(expected)


def test_a_triangles_exhibit_and_link_ratios():
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=CELLS)
    rows = results["ultimates"]
    assert rows[["accident_year", "paid", "case_reserve", "premium"]].to_numpy().tolist() == [
        [2018, 165, 5, 200],
        [2019, 176, 24, 250],
        [2020, 120, 70, 300],
    ]
    assert rows["loss_ratio"].tolist() == pytest.approx((rows["ultimate"] / rows["premium"]).tolist())
    ratios = results["link_ratios"].query("measure == 'paid'")
    assert ratios["link_ratio"].tolist() == pytest.approx([1.5, 1.1, 1.6])
    assert ratios["factor"].tolist() == pytest.approx([326 / 210, 1.1, 326 / 210])


@pytest.mark.parametrize("period", ["year", "quarter"])
def test_accident_years_are_calendar_years_at_any_date(period):
    book = ledger(600)
    keys = config(models=["chain_ladder", "cape_cod"], period=period, evaluation_date="2015-03-31")
    keys["projection"] = {"paths": 4}
    premium = pd.DataFrame({"accident_year": range(2012, 2016), "premium": [400.0, 400, 400, 100]})
    results = hs.reserve(keys, premium=premium, **book)

    paid = book["payments"].query("date <= '2015-03-31'").merge(book["claims"])
    paid = paid.groupby(paid["occurrence_date"].dt.year)["amount"].sum().reindex(range(2011, 2016), fill_value=0)
    rows = results["ultimates"].query("model == 'chain_ladder'").set_index("accident_year")
    assert rows["paid"].to_dict() == pytest.approx(paid.to_dict())
    assert rows["premium"].dropna().tolist() == pytest.approx(premium["premium"].tolist())
    assert str(rows["accident_period_end"].iloc[-1]) == "2015-12-31"
    assert "taken as that earned by 2015-03-31" in said(results)
    to_december, to_march = (
        hs.reserve(keys | {"models": ["chain_ladder"], "accident_year_end": end}, **book)["ultimates"]
        for end in ("12-31", "03-31")
    )
    assert to_december["outstanding"].sum() == pytest.approx(to_march["outstanding"].sum())
    assert str(to_march["accident_period_end"].iloc[-1]) == "2015-03-31"


def test_without_occurrence_dates_a_claim_is_in_the_year_of_its_report():
    claims = [("a", "2015-03-01", None), ("b", "2016-03-01", None)]
    book = tiny(claims, [("a", "2015-06-01", 10), ("a", "2016-06-01", 5), ("b", "2016-06-01", 20)])
    results = hs.reserve(LOCAL | {"evaluation_date": END, "input": {"as_of": END}, "models": ["chain_ladder"]}, **book)
    assert results["ultimates"][["accident_year", "paid"]].to_numpy().tolist() == [[2015, 15], [2016, 20]]
    assert np.isnan(results["ultimates"]["unreported_claims"]).all()
    assert "accident year is that of its report" in said(results)


@pytest.mark.parametrize(
    ("end", "message"), [("31-12", "as MM-DD"), (1231, "as MM-DD"), ("06-30", "No origin of the triangles ends on")]
)
def test_a_year_end_that_cannot_be_used_is_refused(end, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(LOCAL | {"accident_year_end": end}, triangles=CELLS)


@pytest.mark.parametrize("ibnr", [True, False])
def test_a_period_in_two_years_is_divided_by_what_its_open_claims_cost(ibnr):
    # The first quarter has 70% of the last period's open claims, and a quarter of what is owed on them.
    book = quick_and_slow("2017-03-31")
    keys = LOCAL | {"models": ["chain_ladder", "direct"], "projection": {"paths": 2, "ibnr": ibnr}}
    results = hs.reserve(keys | {"evaluation_date": "2017-03-31", "accident_year_end": "12-31"}, **book)
    later = book["payments"].query("date > '2017-03-31'").merge(book["claims"])
    owed = later.groupby(later["occurrence_date"].dt.year)["amount"].sum()
    years = results["ultimates"].query("accident_year >= 2015").set_index("model")["outstanding"]
    assert years["chain_ladder"].tolist() == pytest.approx(owed.tolist(), rel=0.06)
    # A model of claims needs no division: each year has the reserves of its own claims.
    claims = results["claim_reserves"].astype({"claim_id": int}).merge(book["claims"])
    own = claims.groupby(claims["occurrence_date"].dt.year)["outstanding"].sum()
    assert years["direct"].tolist() == pytest.approx(own.loc[2015:].tolist(), rel=1e-3)


@pytest.mark.integration
def test_the_next_run_opens_with_the_years_as_they_were_divided():
    book = quick_and_slow("2017-06-30")
    keys = LOCAL | {"models": ["chain_ladder"], "projection": {"ibnr": False}, "accident_year_end": "12-31"}
    old = hs.reserve(keys | {"evaluation_date": "2017-03-31"}, **book)
    results = hs.reserve(keys | {"evaluation_date": "2017-06-30", "previous": old}, **book)
    assert results["ultimate_changes"]["previous_ultimate"].tolist() == pytest.approx(
        old["ultimates"]["ultimate"].tolist()
    )
    prior_years = results["movement"].query("line == 'prior-year development'")
    then, now = (run["ultimates"].query("accident_year < 2017")["ultimate"].sum() for run in (old, results))
    assert prior_years["amount"].item() == pytest.approx(now - then)
