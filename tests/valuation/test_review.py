"""Selecting by accident year, and the tables that a quarter-end books and checks."""

from functools import cache

import numpy as np
import pytest
import shared_runs
from books import LOCAL, figure, long_triangle, said
from judged_books import KEYS, PAID, WHY, assert_ties, on_claims, on_triangle, outstanding, regular

import hirem_spark as hs
from hirem_spark.reports.development import _averages

NO_TAIL = {"tail_factor": {"factor": 1} | WHY}
CELLS = long_triangle(2017, paid=PAID).assign(premium=400)


@cache
def of_triangle():
    """The chain ladder's ultimates are 220, 165, 660 and 261.25."""
    return on_triangle(["chain_ladder", "bornhuetter_ferguson"], CELLS, **NO_TAIL)


def by_year(results, model, column="ultimate", table="ultimates"):
    return results[table].query("segment == 'all' and model == @model")[column].tolist()


@pytest.mark.parametrize(
    ("entry", "ultimates"),
    [
        ({"accident_years": 2020, "weights": {"chain_ladder": 1, "bornhuetter_ferguson": 3}}, [660, 277.8125]),
        ({"accident_years": 2020, "ultimate": 300}, [660, 300]),
        # The 442.5 that are outstanding are twice the chain ladder's, in both years.
        ({"accident_years": [2019, 2020], "ultimate": 1142.5}, [720, 422.5]),
        ({"accident_years": [2019, 2020], "loss_ratio": 1.75}, [700, 700]),
    ],
)
def test_weights_ultimates_and_loss_ratios_are_selected(entry, ultimates):
    # Bornhuetter-Ferguson then adds 297.03 x (1 - 1 / 2.6125), or 183.33, to the 100 of 2020.
    ratio = {"accident_years": 2020, "ratio": (550 / 3) / (1 - 1 / 2.6125) / 400} | WHY
    results = of_triangle().revalue(NO_TAIL | {"expected_loss_ratio": ratio, "select": entry | WHY})
    assert by_year(results, "selected") == pytest.approx([220, 165, *ultimates])
    shares = results["selection"]
    assert shares["weight"] @ shares["outstanding"] == pytest.approx(outstanding(results)["selected"])
    grid = results.selection_grid()
    assert grid["selected ultimate"].tolist() == pytest.approx([220, 165, *ultimates])
    assert grid.filter(like="weight of").sum(axis=1).tolist() == pytest.approx([1] * 4)


@pytest.mark.parametrize(
    ("judgement", "problem"),
    [
        ({"select": {"weights": {"chain_lader": 1}}}, "Did you mean 'chain_ladder'"),
        ({"select": {"weights": {"chain_ladder": 0}}}, "a weight above 0"),
        ({"select": {"ultimate": 5}}, "`ultimate` needs `accident_years`"),
        ({"select": {"accident_years": 2020, "loss_ratio": 0.7}}, "2020 has no premium"),
        ({"factors": {"from_age": {9: 2}}}, "no factor leads from the age of 9 months. Name one of these: 12, 24, 36"),
    ],
)
def test_a_selection_that_cannot_act_is_refused(judgement, problem):
    with pytest.raises(hs.InputError, match=problem):
        on_triangle(**{key: entry | WHY for key, entry in judgement.items()})


def test_a_member_of_the_blend_can_be_selected_gross_and_net():
    plain = shared_runs.of_claims()
    results = plain.revalue({"select": {"weights": {"incurred_chain_ladder": 1}} | WHY})
    member = plain["blend"].query("segment == 'all' and member == 'incurred_chain_ladder'")["outstanding"].item()
    totals = results["booking"].query("segment == 'all' and model == 'selected'").groupby("basis")["outstanding"].sum()
    assert totals["gross"] == pytest.approx(member) and 0 < totals["net"] < member


@pytest.mark.parametrize("model", ["chain_ladder", "cape_cod"])
def test_at_a_year_end_a_factor_by_age_is_one_by_period(model):
    plain = on_triangle([model], CELLS, tail_factor={"factor": 1.1} | WHY)
    tail = {"tail_factor": {"factor": 1.1} | WHY}
    by_age, by_period = (
        plain.revalue(tail | {"factors": keys | WHY})
        for keys in ({"from_age": {12: 2, 36: 1.05}}, {"use": {1: 2, 3: 1.05}})
    )
    assert by_year(by_age, model) == pytest.approx(by_year(by_period, model))
    assert figure(by_age, model, "total") == pytest.approx(figure(by_period, model, "total"))
    assert by_year(by_age, model) != pytest.approx(by_year(plain, model))


def test_selected_factors_leave_a_set_claim_as_it_is_set():
    plain = shared_runs.of_claims()
    claim = {"claim_reserves": {"claims": shared_runs.open_claim(), "amount": 5000} | WHY}
    factors = {"factors": {"from_age": {12: 4, 24: 2}} | WHY}
    alone, on_claim, both = (plain.revalue(keys) for keys in (factors, claim, claim | factors))
    added = outstanding(alone)["blend"] - outstanding(plain)["blend"]
    assert outstanding(both)["blend"] - outstanding(on_claim)["blend"] == pytest.approx(added) and added > 1000
    assert_ties(both, ["blend"])


@cache
def at_interim():
    """At 30 September, each year's 60 claims have been paid 6,000 in each June so far."""
    keys = {"evaluation_date": "2020-09-30", "valuation": {"reinsurance": {"retention": 250}}}
    return on_claims(regular(lambda *_: 100), ["chain_ladder"], keys, **NO_TAIL)


def test_at_an_interim_date_the_rows_are_calendar_years():
    exhibit = at_interim().development()
    assert exhibit.triangle.columns.tolist() == ["accident year", "9", "21", "33", "45", "57", "69", "81"]
    assert exhibit.triangle.iloc[-3:, :4].fillna(0).to_numpy().tolist() == [
        ["2018", 6000, 12_000, 18_000],
        ["2019", 6000, 12_000, 0],
        ["2020", 6000, 0, 0],
    ]
    factors = exhibit.factors.set_index("factor")
    assert factors.loc["Selected"].tolist()[:4] == pytest.approx([2, 1.5, 4 / 3, 1])
    assert factors["9 to 21"]["Share developed"] == pytest.approx(0.25)


def test_a_factor_of_the_running_year_acts_on_the_months_that_have_run():
    chosen = at_interim().revalue(NO_TAIL | {"factors": {"from_age": {9: 3}} | WHY})
    added = np.subtract(by_year(chosen, "chain_ladder"), by_year(at_interim(), "chain_ladder"))
    # The textbook has 18,000 and the method 24,000. The first step is a quarter of the 12,000 ahead.
    assert added.tolist() == pytest.approx([0] * 6 + [6000 * (3 - 2) * 2 * 9 / 12 - (24_000 - 18_000) / 4])
    assert chosen.development().factors.set_index("factor")["9 to 21"]["Selected"] == 3


def test_the_averages_of_link_ratios():
    before = np.array([[100.0], [100], [200], [100], [100], [400], [np.nan]])
    after = before * np.array([[9.0], [2], [3], [1], [2], [4], [np.nan]])
    found = {name: values.item() for name, values in _averages(before, after).items()}
    volume = [3600 / 1000, 2700 / 900, 1900 / 600, 2600 / 800]
    assert list(found.values()) == pytest.approx([*volume, 21 / 6, 12 / 5, 7 / 3, 11 / 4])


def test_the_booking_is_the_ledger_gross_ceded_and_net():
    booking = at_interim()["booking"].set_index(["basis", "accident_year"])
    assert booking.loc["gross", "paid"].tolist() == [24_000] * 4 + [18_000, 12_000, 6000]
    assert booking.loc["net", "paid"].tolist() == [15_000] * 5 + [12_000, 6000]
    assert booking.loc["ceded", "paid"].tolist() == [9000] * 4 + [3000, 0, 0]
    assert booking.loc["net", "ultimate"].tolist() == pytest.approx([15_000] * 7)


def test_the_booking_ties_to_the_valuation():
    treaty = shared_runs.TREATY | {"quota_share": 0.2}
    valuation = {"discounting": {"rate": 0.03}, "reinsurance": treaty}
    results = shared_runs.of_claims().revalue({"select": {"accident_years": 2016, "ultimate": 9e4} | WHY}, valuation)
    booking = results["booking"]
    assert (booking["case_reserve"] + booking["ibnr"]).tolist() == pytest.approx(booking["outstanding"].tolist())
    totals = booking.drop(columns="accident_period_end").groupby(["model", "basis", "segment"]).sum()
    valued = results["valuation"].query("quantity == 'outstanding'").set_index(["model", "basis", "segment"])
    valued = valued.sort_index()
    for model in ("selected", "blend", "chain_ladder"):
        for basis in ("gross", "net"):
            own, present = totals.loc[model, basis], valued.loc[model, f"{basis}_discounted"]
            assert own["outstanding"].tolist() == pytest.approx(valued.loc[model, basis]["estimate"].tolist())
            assert own["discounted"].tolist() == pytest.approx(present["estimate"].tolist())
            assert own["risk_adjustment"]["all"] == pytest.approx(present["risk_adjustment"]["all"])
            assert own["risk_adjustment"].drop("all").sum() == pytest.approx(own["risk_adjustment"]["all"])
    last = results["judgement"].query("segment == 'all' and model == 'selected'").iloc[-1]
    assert last["net_after"] == pytest.approx(totals["outstanding"]["selected", "net", "all"])
    assert last["net_before"] == pytest.approx(totals["outstanding"]["blend", "net", "all"])


def test_an_entry_that_changes_the_fit_has_its_net_effect():
    book = regular(lambda year, number, paid_in: 100 * (1 + (paid_in == 2018)))
    keys = {"valuation": {"reinsurance": {"retention": 350}}}
    plain, judged = (
        on_claims(book, ["chain_ladder"], keys, **judgement)
        for judgement in ({}, {"exclude": {"calendar_periods": 2018} | WHY})
    )
    net = [results["booking"].query("basis == 'net'")["outstanding"].sum() for results in (plain, judged)]
    assert judged["judgement"][["net_before", "net_after"]].iloc[0].tolist() == pytest.approx(net)
    assert abs(net[1] - net[0]) > 100


def a_year_on(then, now, amount=lambda *_: 100, date="2020-12-31", **judgement):
    book = regular(amount)
    keys = KEYS | {"models": ["chain_ladder"], "judgement": NO_TAIL}
    earlier = hs.reserve(
        keys | {"evaluation_date": "2019-12-31", "valuation": then, "judgement": NO_TAIL | judgement}, **book
    )
    return earlier, hs.reserve(keys | {"previous": earlier, "valuation": now, "evaluation_date": date}, **book)


def lines(results, basis):
    return results["movement"].query("basis == @basis").set_index("line")["amount"]


def test_the_net_movement():
    valuation = {"reinsurance": {"retention": 250}, "discounting": {"rate": 0.03}}
    earlier, results = a_year_on(valuation, valuation)
    # Each claim bears 100, 100 and 50.
    assert lines(results, "net").loc[lambda amounts: amounts.round() != 0].to_dict() == pytest.approx(
        {
            "opening reserve": 12_000,
            "payments on earlier accidents": -9000,
            "payments on later accidents": -6000,
            "current year's cost": 15_000,
            "closing reserve": 12_000,
        }
    )
    discounted = lines(results, "net_discounted")
    ends = [run["booking"].query("basis == 'net'")["discounted"].sum() for run in (earlier, results)]
    assert discounted.iloc[[0, -1]].tolist() == pytest.approx(ends) and discounted[:-1].sum() == pytest.approx(ends[1])


@pytest.mark.parametrize(("then", "opening"), [({}, 36_000), ({"reinsurance": {"retention": 350}}, 27_000)])
def test_another_treaty_has_a_line_of_its_own(then, opening):
    _, results = a_year_on(then, {"reinsurance": {"retention": 250}})
    net = lines(results, "net")
    # On the old terms, the claims of 2018 and 2019 are still owed 100 and 200, or 50 and 150. On the new, 0 and 50.
    change = 3000 - (18_000 if not then else 12_000)
    assert net[["opening reserve", "change of reinsurance", "closing reserve"]].tolist() == pytest.approx(
        [opening, change, 12_000]
    )
    assert net["prior-year development"] == pytest.approx(0, abs=1e-6)


def test_a_factor_by_age_is_carried_to_the_next_quarters_ages():
    _, results = a_year_on({}, {}, date="2020-03-31", factors={"from_age": {24: 3}} | WHY)
    # Twice the estimate from 24 months moves those from 15 and from 27 months by a quarter and by three quarters of it.
    factors = results.development().factors.set_index("factor").loc["Cumulative"]
    latest = results["ultimates"].set_index("accident_year")["paid"]
    carried = latest[2019] * factors["15 to 27"] * (2 - 1) + latest[2018] * factors["27 to 39"] * (2**0.75 - 1)
    assert lines(results, "gross")["judgement"] == pytest.approx(-carried)


def test_actual_against_expected_names_the_claim_behind_a_difference():
    _, results = a_year_on(
        {}, {}, lambda year, number, paid_in: 100 + 900 * ((year, number, paid_in) == (2018, 7, 2020))
    )
    rows = results["emergence"].set_index(["measure", "accident_year"])
    assert rows.loc["paid", "expected"].loc[2017:].tolist() == pytest.approx([6000] * 3)
    assert rows.loc["paid", "actual"].loc[2017:].tolist() == [6000, 6900, 6000]
    assert rows.loc["closed", "actual"][2017] == 60 and rows.loc["reported", "actual"].sum() == 0
    (claim,) = results["emergence_claims"].itertuples()
    assert (claim.claim_id, claim.measure, claim.actual, claim.expected) == ("2018-7", "paid", 1000, 100)


def test_actual_against_expected_on_triangles():
    cells = long_triangle(2016, paid=[[100, 200, 220, 220], [100, 200, 230], [100, 260], [50]])
    cells["incurred"] = cells["paid"] + 10
    keys = LOCAL | {"models": ["chain_ladder"], "judgement": NO_TAIL}
    earlier = hs.reserve(keys | {"evaluation_date": "2018-12-31"}, triangles=cells)
    rows = hs.reserve(keys | {"previous": earlier}, triangles=cells)["emergence"].query("accident_year > 2016")
    assert rows["actual"].tolist() == [30, 160, 30, 160]
    assert rows["expected"].tolist() == pytest.approx([20, 100, 20, 100])
    assert "actual against expected" not in said(earlier, "finding")


def test_the_sensitivities_are_ranked():
    changes = of_triangle()["sensitivities"].query("model == 'chain_ladder'").set_index("assumption")["change"]
    # 60 and 137.5 are due in half a year, and 23.75 a year later.
    flows, years = np.array([197.5, 23.75]), np.array([0.5, 1.5])
    assert changes["inflation"] == pytest.approx(flows @ (1.01**years - 1))
    assert changes["discount"] == pytest.approx(flows @ (1.01**-years - 1))
    methods = outstanding(of_triangle())
    assert changes["lowest_method"] == pytest.approx(methods.min() - methods["chain_ladder"])
    assert changes["highest_method"] == pytest.approx(methods.max() - methods["chain_ladder"])
    assert changes.abs().is_monotonic_decreasing and "largest_claim" not in changes
    assert at_interim()["sensitivities"].query("assumption == 'largest_claim'")["change"].item() == 400


def test_yearly_origins_at_an_interim_date_have_their_own_ages():
    cells = CELLS.assign(development=(CELLS["origin"] + CELLS["development"] - 1).astype(str) + "-09-30")
    exhibit = on_triangle(cells=cells, keys={"input": {"triangles": {"running_origin": "whole"}}}).development()
    assert exhibit.triangle.columns.tolist() == ["accident year", "9", "21", "33", "45"]


def _with_a_late_large_claim(**judgement):
    """One claim of 2014 is paid 50,000 in its fourth year, which makes most of the last factor."""
    book = regular(lambda year, number, paid_in: 100 + 50_000 * ((year, number, paid_in) == (2014, 7, 2017)))
    capped = {"large_claims": {"threshold": 1000} | WHY}
    return on_claims(book, ["chain_ladder"], **NO_TAIL, **capped, **judgement)


def test_a_selected_factor_takes_the_place_of_the_adjustment_for_large_claims():
    results = _with_a_late_large_claim(factors={"from_age": {36: 1.05}} | WHY)
    year = results["ultimates"].set_index("accident_year").loc[2018]
    assert year["outstanding"] == pytest.approx(0.05 * year["paid"])


def test_a_year_that_is_selected_below_its_paid_gets_a_warning():
    assert "below the paid" not in said(of_triangle())
    results = of_triangle().revalue(NO_TAIL | {"select": {"accident_years": 2019, "ultimate": 550} | WHY})
    assert "below the paid in 2019, by 50." in said(results)


def test_a_quarter_without_selections_starts_from_what_was_booked():
    keys = LOCAL | {"models": ["chain_ladder"], "judgement": NO_TAIL}
    select = {"select": {"accident_years": 2019, "ultimate": 700} | WHY}
    earlier = hs.reserve(keys | {"evaluation_date": "2019-12-31", "judgement": NO_TAIL | select}, triangles=CELLS)
    results = hs.reserve(keys | {"previous": earlier}, triangles=CELLS)
    assert results.selection_grid().set_index("accident year")["previous ultimate"]["2019"] == pytest.approx(700)
    moved = results["movement"].query("model == 'selected' and basis == 'gross'")["amount"]
    ends = [outstanding(earlier)["selected"], outstanding(results)["chain_ladder"]]
    assert moved.iloc[[0, -1]].tolist() == pytest.approx(ends) and moved[:-1].sum() == pytest.approx(ends[1])


def test_at_an_interim_date_the_expected_payments_are_those_of_the_movement():
    book = regular(lambda year, number, paid_in: 100 * (1 + number % 2 * 3) ** (year - paid_in) * (year - 2010))
    book["claims"]["line"] = book["claims"]["claim_id"].str[-1].astype(int) % 2
    keys = {"segment_by": "line", "evaluation_date": "2019-12-31"}
    earlier = on_claims(book, ["chain_ladder"], keys)
    results = on_claims(book, ["chain_ladder"], keys | {"evaluation_date": "2020-03-31", "previous": earlier})
    expected = results["emergence"].query("measure == 'paid'").groupby("segment")["expected"].sum()
    moved = results["movement"].query("basis == 'gross'").groupby("segment")["expected"].sum()
    assert expected.to_dict() == pytest.approx(moved.abs().to_dict(), abs=1e-6) and len(expected) == 3
