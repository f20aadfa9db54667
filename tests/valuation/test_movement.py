"""The movement of every method since an earlier run."""

import re

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, PLAIN, config, figure, ledger, long_triangle, quick_and_slow, said, tiny

import hirem_spark as hs

WHY = {"reason": "Because."}
# Every origin pays 100, 100 and 20, but for 2019, whose second payment is 50 more.
PAID = [[100, 200, 220, 220, 220], [100, 200, 220, 220], [100, 200, 220], [100, 250], [100]]


def two_years(then=None, now=None):
    keys = LOCAL | {"models": ["chain_ladder"]}
    cells = long_triangle(2016, paid=PAID)
    no_tail = {"tail_factor": {"factor": 1} | WHY}
    first, second = [(one or {}) | {"judgement": no_tail | (one or {}).get("judgement", {})} for one in (then, now)]
    old = hs.reserve(keys | {"evaluation_date": "2019-12-31"} | first, triangles=cells)
    return hs.reserve(keys | {"evaluation_date": "2020-12-31", "previous": old} | second, triangles=cells)


def lines(results, model, quantity="outstanding", basis="gross"):
    rows = results["movement"].query("segment == 'all' and model == @model and quantity == @quantity")
    amounts = rows[rows["basis"] == basis].set_index("line")["amount"]
    assert amounts.iloc[:-1].sum() == pytest.approx(amounts.iloc[-1])
    return amounts


def test_a_triangles_movement_splits_the_prior_years_from_the_current_one():
    results = two_years()
    newest = 100 * 850 / 400 * 1.1
    expected = {
        "opening reserve": 20 + 120,
        "payments on earlier accidents": -170,
        "payments on later accidents": -100,
        "prior-year development": 55,
        "development of the current year": 0,
        "current year's cost": newest,
        "horizon": 0,
        "assumptions": 0,
        "judgement": 0,
        "closing reserve": 25 + newest - 100,
    }
    assert lines(results, "chain_ladder").to_dict() == pytest.approx(expected)
    assert results["movement"]["expected"].dropna().tolist() == pytest.approx([-120])
    assert results["ultimate_changes"]["change"].tolist() == pytest.approx([0, 0, 0, 55, newest])


def test_the_discount_unwinds_and_a_new_rate_is_shown_apart():
    then, now = ({"valuation": {"discounting": {"rate": rate}}} for rate in (0.1, 0.0))
    discounted = lines(two_years(then, now), "chain_ladder", basis="gross_discounted")
    opening = 120 / 1.1**0.5 + 20 / 1.1**1.5
    assert discounted["opening reserve"] == pytest.approx(opening)
    assert discounted["unwinding of discount"] == pytest.approx(120 + 20 / 1.1**0.5 - opening)
    flows = np.array([25 + 112.5, 21.25])
    assert discounted["change of discount rates"] == pytest.approx(flows @ (1 - 1.1 ** -np.array([0.5, 1.5])))


def test_an_amount_that_was_selected_runs_down_with_its_payments():
    then = {"judgement": {"select": {"accident_years": 2019, "amount": 200} | WHY}}
    now = {"judgement": {"select": {"accident_years": 2019, "amount": 80} | WHY}}
    moved = lines(two_years(then, now), "selected")
    assert moved[["opening reserve", "prior-year development", "judgement"]].tolist() == pytest.approx([220, 0, 30])


def test_a_first_selection_starts_from_the_leading_model():
    moved = lines(two_years(now={"judgement": {"select": {"accident_years": 2019, "amount": 80} | WHY}}), "selected")
    assert moved[["opening reserve", "prior-year development", "judgement"]].tolist() == pytest.approx([140, 55, 55])


@pytest.mark.integration
def test_a_new_assumption_is_no_experience():
    book = ledger(800)
    keys = config(models=["chain_ladder", PLAIN], projection={"paths": 4})
    old = hs.reserve(keys, **book)
    keys |= {"evaluation_date": "2017-12-31"}
    unchanged = hs.reserve(keys | {"previous": old}, **book)
    assert lines(unchanged, "chain_ladder")["horizon"] == 0

    inflated = hs.reserve(keys | {"previous": old, "projection": {"paths": 4, "future_inflation": 0.1}}, **book)
    change = figure(inflated, "plain", "outstanding") - figure(unchanged, "plain", "outstanding")
    expected = lines(unchanged, "plain") + pd.Series({"assumptions": change, "closing reserve": change})
    expected = expected.fillna(lines(unchanged, "plain"))
    assert lines(inflated, "plain").to_dict() == pytest.approx(expected.to_dict()) and change > 0


@pytest.mark.integration
@pytest.mark.any_version
def test_a_quarter_later_each_years_ultimate_is_compared_with_its_own():
    book = ledger(800)
    keys = config(models=["direct", "chain_ladder"], projection={"paths": 4}, accident_year_end="12-31")
    old = hs.reserve(keys | {"evaluation_date": "2016-09-30"}, output="old", **book)
    results = hs.reserve(keys | {"previous": "old"}, **book)
    changes = results["ultimate_changes"]
    assert changes["previous_ultimate"].tolist() == pytest.approx(old["ultimates"]["ultimate"].tolist())
    assert changes["ultimate"].tolist() == pytest.approx(results["ultimates"]["ultimate"].tolist())
    own = changes.query("model == 'direct'").set_index("accident_year")["change"]
    current_year = lines(results, "direct")[["development of the current year", "current year's cost"]]
    assert current_year.sum() == pytest.approx(own[2016])
    assert "end on other days" not in said(results)

    moved = hs.reserve(keys | {"previous": "old", "accident_year_end": "06-30"}, **book)
    assert lines(moved, "direct")["opening reserve"] == pytest.approx(figure(old, "direct", "outstanding"))
    assert "end on other days" in said(moved, "warning")


def test_claims_that_close_fast_are_expected_to_within_a_part_period():
    # A claim is reported every day. Nine in ten close after two months, and the rest after three years.
    reported = pd.Series(pd.date_range("2013-01-01", "2017-03-31"))
    settled = reported + pd.to_timedelta(np.where(reported.index % 10, 60, 1100), "D")
    claims = list(zip(reported.index, reported, settled, strict=True))
    book = tiny(claims, [(claim, day, 100) for claim, _, day in claims])
    layers = [{"name": "settlement", "family": "binomial", "formula": "C(dev)"}]
    layers += [{"name": "payment", "family": "binomial", "formula": "settlement"}]
    layers += [{"name": "size", "family": "gamma", "given": "payment", "formula": "1"}]
    keys = LOCAL | {"models": [{"name": "m", "layers": layers}], "projection": {"paths": 2}}
    old = hs.reserve(keys | {"evaluation_date": "2016-12-31"}, **book)
    since = hs.reserve(keys | {"evaluation_date": "2017-03-31", "previous": old}, **book)["since_previous"]
    settlements = since.set_index("measure").loc["settlements"]
    assert settlements["expected"] == pytest.approx(settlements["actual"], rel=0.05)


def in_lines(*names):
    return pd.concat([long_triangle(2016, paid=PAID).assign(line=name) for name in names])


def a_year_on(cells_then, cells_now, then, now):
    keys = LOCAL | {"models": ["chain_ladder"], "judgement": {"tail_factor": {"factor": 1} | WHY}}
    old = hs.reserve(keys | {"evaluation_date": "2019-12-31"} | then, triangles=cells_then)
    return hs.reserve(keys | {"evaluation_date": "2020-12-31", "previous": old} | now, triangles=cells_now)


def test_a_segment_that_has_left_takes_its_reserve_along_on_a_line_of_its_own():
    by_line = {"segment_by": "line"}
    results = a_year_on(in_lines("a", "b"), in_lines("a"), by_line, by_line)
    expected = lines(two_years(), "chain_ladder").to_dict() | {"opening reserve": 280, "segments removed": -140}
    assert lines(results, "chain_ladder").to_dict() == pytest.approx(expected)
    assert results["ultimate_changes"].query("segment == 'all'")["change"].sum() == pytest.approx(55 + 233.75)


def test_a_book_that_is_divided_anew_has_a_movement_only_as_a_whole():
    cells = long_triangle(2016, paid=[[2 * paid for paid in row] for row in PAID])
    results = a_year_on(cells, in_lines("a", "b"), {}, {"segment_by": "line"})
    assert set(results["movement"]["segment"]) == set(results["ultimate_changes"]["segment"]) == {"all"}
    assert lines(results, "chain_ladder").tolist() == pytest.approx((2 * lines(two_years(), "chain_ladder")).tolist())
    assert "by then" not in said(results)


@pytest.mark.parametrize("evaluation_date", ["2017-03-31", "2017-12-31"])
def test_another_book_than_the_earlier_runs_is_refused(evaluation_date):
    book = ledger(800)
    keys = config(models=["chain_ladder"])
    old = hs.reserve(keys, **book)
    keys |= {"evaluation_date": evaluation_date, "previous": old}
    assert "by then" not in said(hs.reserve(keys, **book))
    halved = book | {"payments": book["payments"].assign(amount=book["payments"]["amount"] / 2)}
    with pytest.raises(hs.InputError, match="is of another book") as caught:
        hs.reserve(keys, **halved)
    amount = float(re.search(r"([\d,]+) less paid by then", str(caught.value))[1].replace(",", ""))
    assert 0.4 < amount / old["ultimates"]["paid"].sum() < 0.5001


def test_a_wider_filter_is_found_within_a_period_by_the_number_of_claims():
    book = ledger(800)
    book["claims"]["branch"] = np.where(book["claims"].index % 10, "north", "south")
    keys = config(models=["chain_ladder"])
    old = hs.reserve(keys | {"input": {"filter": {"exclude": {"branch": "south"}}}}, **book)
    with pytest.raises(hs.InputError, match="more claims of over 90 days by then"):
        hs.reserve(keys | {"evaluation_date": "2017-03-31", "previous": old}, **book)


def test_a_few_late_bookings_are_pointed_out():
    cells = long_triangle(2016, paid=PAID)
    results = a_year_on(cells, cells.assign(paid=1.03 * cells["paid"]), {}, {})
    assert results["notes"].query("code == 'paid_restated'")["amount"].item() == pytest.approx(0.03 * 740)


def test_a_segment_under_a_new_label_has_not_left():
    by_line = {"segment_by": "line"}
    results = a_year_on(in_lines("a", "b"), in_lines("a", "c"), by_line, by_line)
    assert lines(results, "chain_ladder").to_dict() == pytest.approx((2 * lines(two_years(), "chain_ladder")).to_dict())


def test_a_previous_fit_that_cannot_value_todays_claims_costs_only_the_bridge():
    keys = config(models=["direct"], projection={"paths": 4})
    old = hs.reserve(keys, **ledger(800))
    results = hs.reserve(keys | {"evaluation_date": "2017-12-31", "previous": old, "segment_by": "type"}, **ledger(800))
    assert lines(results, "direct")["opening reserve"] == pytest.approx(figure(old, "direct", "outstanding"))
    assert "bridge" not in results and "no_bridge" in set(results["notes"]["code"])


def test_a_claim_that_settles_below_its_set_reserve_is_experience():
    book = ledger(800)
    settles = book["claims"].query("report_date < '2016-12-01' and '2017-01-01' < settlement_date < '2017-12-01'")
    keys = config(models=["direct"], projection={"paths": 4})
    entry = {"claims": str(settles["claim_id"].iloc[0]), "amount": 1e6} | WHY
    old = hs.reserve(keys | {"judgement": {"claim_reserves": entry}}, **book)
    moved = lines(hs.reserve(keys | {"evaluation_date": "2017-12-31", "previous": old}, **book), "direct")
    assert moved["judgement"] == pytest.approx(0, abs=1) and moved["prior-year development"] < -5e5


def test_an_amount_for_several_years_and_segments_is_carried_forward_in_each():
    cells = in_lines("a", "b")
    cells.loc[cells.eval("line == 'b' and origin == 2019 and development == 2"), "paid"] = 130
    keys = {"segment_by": "line", "judgement": {"select": {"accident_years": [2018, 2019], "amount": 840} | WHY}}
    changes = a_year_on(cells, cells, keys, keys)["ultimate_changes"]
    earlier = changes.query("model == 'selected' and accident_year in (2018, 2019)")
    assert earlier["experience"].to_numpy() == pytest.approx(0, abs=1e-6)


def test_an_amount_for_a_segment_that_has_left_goes_with_it():
    def selecting(segment):
        select = {"accident_years": 2019, "amount": 200, "segment": segment} | WHY
        return {"segment_by": "line", "judgement": {"select": select, "tail_factor": {"factor": 1} | WHY}}

    moved = lines(a_year_on(in_lines("a", "b"), in_lines("a"), selecting("line=b"), selecting("line=a")), "selected")
    assert moved[["segments removed", "prior-year development", "judgement"]].tolist() == pytest.approx([-220, 55, 175])


@pytest.mark.integration
def test_an_amount_for_a_running_year_grows_with_the_months_since():
    book = quick_and_slow("2017-06-30")

    def at(day, ultimate, **keys):
        paid = book["payments"].merge(book["claims"]).query("occurrence_date >= '2017' and date <= @day")["amount"]
        select = {"accident_years": 2017, "amount": float(ultimate - paid.sum())} | WHY
        keys |= {"evaluation_date": day, "accident_year_end": "12-31", "judgement": {"select": select}}
        return hs.reserve(LOCAL | {"models": ["chain_ladder"]} | keys, **book)

    moved = lines(at("2017-06-30", 2_100_000, previous=at("2017-03-31", 1_000_000)), "selected")
    current_year = moved[["development of the current year", "current year's cost"]]
    assert [current_year.sum(), moved["judgement"]] == pytest.approx([1_000_000, 100_000])


@pytest.mark.parametrize("model", ["chain_ladder", "direct"])
def test_the_current_years_cost_is_that_of_the_new_accidents(model):
    book = quick_and_slow("2017-09-30")
    keys = LOCAL | {"models": [model], "projection": {"paths": 2}}
    old = hs.reserve(keys | {"evaluation_date": "2017-06-30"}, **book)
    moved = lines(hs.reserve(keys | {"evaluation_date": "2017-09-30", "previous": old}, **book), model)
    # Each of the quarter's 92 days has nine claims of 100 and one of 10,000.
    assert moved["current year's cost"] == pytest.approx(92 * 10_900, rel=0.15)


def test_a_claim_that_is_set_at_both_dates_is_no_mover():
    book = ledger(800)
    still_open = book["claims"].query("report_date < '2016-12-01' and settlement_date > '2018'")["claim_id"]
    is_paid = book["payments"].query("'2017' <= date < '2017-04'")["claim_id"]
    claim = str(still_open[~still_open.isin(is_paid)].iloc[0])
    keys = config(models=["direct"], judgement={"claim_reserves": {"claims": claim, "amount": 9e5} | WHY})
    old = hs.reserve(keys, **book)
    results = hs.reserve(keys | {"evaluation_date": "2017-03-31", "previous": old}, **book)
    assert claim not in set(results["movers"]["claim_id"])

    moved = lines(results, "direct")
    bridge = results["bridge"].set_index("line")["amount"]
    ends = ["opening reserve", "judgement", "closing reserve"]
    assert bridge[ends].tolist() == pytest.approx(moved[ends].tolist()) and round(moved["judgement"], 2) == 0
    by_cause = bridge[["experience on known claims", "new claims", "refit"]]
    assert by_cause.sum() == pytest.approx(moved["prior-year development":"current year's cost"].sum())
    assert by_cause.abs().max() < 2e5


def test_another_leading_model_under_a_selection_is_no_experience():
    book = ledger(800)
    keys = config(models=["chain_ladder"], projection={"paths": 4})
    old = hs.reserve(keys, **book)
    keys |= {"evaluation_date": "2017-12-31", "previous": old, "models": ["direct", "chain_ladder"]}
    results = hs.reserve(keys | {"judgement": {"select": {"accident_years": 2013, "amount": 5} | WHY}}, **book)
    experience = ["prior-year development", "current year's cost"]
    assert lines(results, "selected")[experience].tolist() == pytest.approx(
        lines(results, "chain_ladder")[experience].tolist()
    )
    switch = figure(results, "direct", "outstanding") - figure(results, "chain_ladder", "outstanding")
    assert lines(results, "selected")["assumptions"] == pytest.approx(switch)


@pytest.mark.parametrize(
    ("key", "entry_at"),
    [
        ("exclude", lambda day: {"calendar_periods": day}),
        ("exclude", lambda day: {"origins": day}),
        ("factors", lambda day: {"leave_out": {"origin": day, "dev": 1}}),
    ],
)
@pytest.mark.integration
def test_a_period_that_was_named_by_its_end_is_followed_as_the_periods_move(key, entry_at):
    book = ledger(800)
    keys = config(models=["chain_ladder"], projection={})
    old = hs.reserve(keys | {"judgement": {key: entry_at("2014-12-31") | WHY}}, **book)
    keys |= {"evaluation_date": "2017-03-31", "previous": old}
    kept = hs.reserve(keys | {"judgement": {key: entry_at("2015-03-31") | WHY}}, **book)
    effect = kept["judgement"]["effect"].item()
    assert lines(kept, "chain_ladder")["judgement"] == 0 and abs(effect) > 100
    assert lines(hs.reserve(keys, **book), "chain_ladder")["judgement"] == pytest.approx(-effect)


def test_a_judgement_on_a_segment_of_a_book_that_is_divided_anew_is_pointed_out():
    then = {"segment_by": "line", "judgement": {"tail_factor": {"factor": 1.5, "segment": "line=a"} | WHY}}
    results = a_year_on(in_lines("a"), long_triangle(2016, paid=PAID), then, {})
    assert "`judgement.tail_factor.0` was for line=a" in said(results, "warning")


@pytest.mark.integration
def test_a_movement_that_does_not_start_from_the_earlier_headline_says_so():
    keys = {"models": ["cape_cod", "chain_ladder"]}
    cells = long_triangle(2016, paid=PAID, premium=[[250 + 50 * year] * len(row) for year, row in enumerate(PAID)])
    assert "does not start from" not in said(a_year_on(cells, cells, keys, keys))
    swapped = a_year_on(cells, cells, {"models": ["chain_ladder", "cape_cod"]}, keys)
    assert "does not start from the previous headline, which was 140 by chain_ladder" in said(swapped, "warning")


@pytest.mark.integration
def test_a_dropped_model_that_led_and_was_selected_is_judgement_only_in_its_year():
    def selecting(*models):
        select = {"accident_years": 2013, "model": models[0]} | WHY
        return config(models=list(models), projection={"paths": 4}, judgement={"select": select})

    old = hs.reserve(selecting("direct", "chain_ladder"), **ledger(800))
    keys = selecting("chain_ladder") | {"evaluation_date": "2017-12-31", "previous": old}
    years = hs.reserve(keys, **ledger(800))["ultimate_changes"].query("model == 'selected'").set_index("accident_year")
    assert years.index[years["judgement"].abs() > 0.01].tolist() == [2013]
    assert years["assumptions"][2013] == pytest.approx(0, abs=0.01) and abs(years["assumptions"][2017]) > 100
