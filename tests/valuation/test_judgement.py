"""Each kind of judgement against a figure that is worked out by hand, and the walk through them."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, assert_same, config, figure, ledger, long_triangle, loss_runs, said, tiny

import hirem_spark as hs

END = "2020-12-31"
WHY = {"reason": "Because."}
KEYS = LOCAL | {"evaluation_date": END, "input": {"as_of": END}, "projection": {"paths": 20}}
PAID = [[100, 200, 220, 220], [100, 150, 165], [200, 600], [100]]
BY_CLAIMS = ["auto", "direct"]
BY_TRIANGLES = ["chain_ladder", "cape_cod", "closure"]


def on_triangle(models=("chain_ladder",), cells=None, keys=None, **judgement):
    cells = long_triangle(2017, paid=PAID) if cells is None else cells
    return hs.reserve(LOCAL | {"models": list(models), "judgement": judgement} | (keys or {}), triangles=cells)


def regular(amount=lambda year, number, paid_in: 100 + number % 3 - 1):
    """Each year has 60 claims, which are paid for four years and then close."""
    claims, payments = [], []
    for year in range(2014, 2021):
        for number in range(60):
            name = f"{year}-{number}"
            claims.append((name, f"{year}-02-01", f"{year + 3}-12-01" if year <= 2017 else None))
            years = range(year, min(year + 3, 2020) + 1)
            payments += [(name, f"{paid_in}-06-30", amount(year, number, paid_in)) for paid_in in years]
    book = tiny(claims, payments)
    book["claims"]["occurrence_date"] = book["claims"]["report_date"]
    return book


def on_claims(book, models, keys=None, **judgement):
    return hs.reserve(KEYS | {"models": models, "judgement": judgement} | (keys or {}), **book)


def outstanding(results, quantity="outstanding"):
    rows = results["reserve"].query("segment == 'all' and quantity == @quantity")
    return rows.set_index("model")["estimate"]


def by_factors(first, second=1.1):
    return 600 * (second - 1) + 100 * (first * second - 1)


@pytest.mark.parametrize(
    ("judgement", "expected"),
    [
        ({"factors": {"average": "simple"}}, by_factors(6.5 / 3)),
        ({"factors": {"last": 2}}, by_factors(2.5)),
        ({"factors": {"leave_out": {"origin": 2019, "dev": 1}}}, by_factors(1.75)),
        ({"factors": {"use": {1: 2, 2: 1.2}}}, by_factors(2, 1.2)),
        ({"exclude": {"origins": 2019}}, by_factors(1.75)),
        ({"exclude": {"calendar_periods": [2019]}}, by_factors(800 / 300)),
    ],
)
def test_the_chain_ladder_takes_the_factors_that_are_chosen(judgement, expected):
    results = on_triangle(**{key: entry | WHY for key, entry in judgement.items()})
    assert figure(results, "chain_ladder", "total") == pytest.approx(expected)
    factors = results["link_ratios"].groupby("dev")["factor"].first()
    assert by_factors(factors[1], factors[2]) == pytest.approx(expected)


def test_cape_cod_takes_its_pattern_and_its_rate_from_what_is_left():
    cells = long_triangle(2017, paid=PAID, premium=[[300] * len(row) for row in PAID])
    results = on_triangle(["cape_cod"], cells, exclude={"origins": 2019} | WHY)
    developed = np.array([1, 1, 1 / 1.925])
    ultimate = (220 + 165 + 100) / developed.sum()
    assert figure(results, "cape_cod", "total") == pytest.approx(ultimate * (2 - 1 / 1.1 - 1 / 1.925))


def test_a_period_that_would_be_left_with_nothing_keeps_its_data_and_says_so():
    cells = long_triangle(2018, paid=[[100, 200, 220], [100, 300], [100]])
    results = on_triangle(cells=cells, exclude={"calendar_periods": 2020} | WHY)
    assert figure(results, "chain_ladder", "total") == pytest.approx(30 + 120)
    assert "nothing to fit in development periods 3" in said(results, "warning")


def test_a_tail_factor_takes_the_place_of_the_curve():
    results = on_triangle(tail_factor={"factor": 1.05} | WHY)
    total = figure(results, "chain_ladder", "total")
    assert figure(results, "chain_ladder", "outstanding") == pytest.approx(total + 0.05 * (1085 + total))
    assert results["tail_basis"]["basis"].item() == "a chosen factor"


@pytest.mark.parametrize(
    ("exclusion", "is_odd"),
    [
        ({"claims": ["2015-0", "2015-1"]}, lambda year, number, paid_in: year == 2015 and number < 2),
        ({"origins": 2015}, lambda year, number, paid_in: year == 2015),
        ({"calendar_periods": 2016}, lambda year, number, paid_in: paid_in == 2016 and year == 2015),
    ],
)
def test_what_is_excluded_moves_no_model_and_stays_in_the_ledger(exclusion, is_odd):
    def amount(year, number, paid_in):
        return 100 + number % 3 - 1 + 3000 * (is_odd(year, number, paid_in) and paid_in == 2016)

    book = regular(amount)
    # After an odd diagonal, the link ratios of its origins still start from its payments.
    models = [*BY_CLAIMS, *BY_TRIANGLES[2 * ("calendar_periods" in exclusion) :]]
    results = on_claims(book, models, exclude=exclusion | WHY)
    assert outstanding(results).to_numpy() == pytest.approx(np.full(len(models), 60 * 600), rel=0.02)
    assert results["judgement"]["effect"].abs().min() > 300
    assert results["ultimates"].groupby("model")["paid"].sum().max() == book["payments"]["amount"].sum()


def test_an_excluded_open_claim_is_still_reserved():
    results = on_claims(regular(), ["direct", "chain_ladder"], exclude={"origins": 2020} | WHY)
    newest = results["ultimates"].query("accident_year == 2020")["outstanding"]
    assert newest.tolist() == pytest.approx([60 * 300] * 2, rel=0.02)


def two_sizes(year, number, paid_in):
    return (1000 if number < 6 else 100) + number % 3 - 1


def assert_ties(results, models):
    for model in models:
        whole = figure(results, model, "outstanding")
        for table, column in (("reserve_by_accident_year", "estimate"), ("outstanding_cash_flows", "estimate")):
            rows = results[table].query("segment == 'all' and model == @model and quantity == 'outstanding'")
            assert rows.empty or rows[column].sum() == pytest.approx(whole), (model, table)
        years = results["ultimates"].query("segment == 'all' and model == @model")
        assert years["outstanding"].sum() == pytest.approx(whole)
    for model, claims in results["claim_reserves"].groupby("model"):
        assert claims["estimate"].sum() == pytest.approx(figure(results, model))
        assert claims["outstanding"].sum() == pytest.approx(figure(results, model, "outstanding_reported"))


def test_the_excess_of_large_claims_is_reserved_apart():
    models = [*BY_CLAIMS, "chain_ladder"]
    results = on_claims(regular(two_sizes), models, large_claims={"threshold": 1500} | WHY)
    assert outstanding(results).to_numpy() == pytest.approx([54 * 600 + 6 * 6000] * 3, rel=0.04)
    assert_ties(results, models)
    assert results["claim_reserves"].query("model == 'auto'")["open"].sum() == 3 * 60


@pytest.mark.parametrize("kind", ["claims", "triangles"])
def test_an_index_restates_the_past_and_inflates_the_future(kind):
    index = dict(zip(range(2014, 2021), [100, 100, 130, 130, 140, 190, 200], strict=True))
    entry = {"index": index, "future": 0.1} | WHY
    book = regular(lambda year, number, paid_in: (100 + number % 3 - 1) * index[paid_in] / 100)
    if kind == "claims":
        models = [*BY_CLAIMS, "chain_ladder", "cape_cod"]
        results = on_claims(book, models, inflation_index=entry)
        assert_ties(results, models)
    else:
        cells = book["payments"].assign(origin=lambda rows: rows["claim_id"].str[:4].astype(int))
        cells["development"] = cells["date"].str[:4].astype(int) - cells["origin"] + 1
        wide = cells.pivot_table("amount", "origin", "development", "sum").reindex(columns=range(1, 8))
        paid = [row[: 7 - number] for number, row in enumerate(wide.fillna(0).cumsum(axis=1).to_numpy())]
        results = on_triangle(cells=long_triangle(2014, paid=paid), inflation_index=entry)
    owed = 60 * 200 * (3 * 1.1 + 2 * 1.1**2 + 1.1**3)
    assert outstanding(results).to_numpy() == pytest.approx(owed, rel=0.02)


def test_a_claims_reserve_is_set_gross_and_net():
    treaty = {"valuation": {"reinsurance": {"retention": 2000}}}
    entries = [{"claims": "2019-1", "amount": 5000} | WHY, {"claims": "2014-1", "amount": 700} | WHY]
    results = on_claims(regular(), ["direct", "chain_ladder"], treaty, claim_reserves=entries)
    claims = results["claim_reserves"].set_index("claim_id")["outstanding"]
    assert claims[["2019-1", "2014-1"]].tolist() == [5000, 700]
    assert outstanding(results).tolist() == pytest.approx([36_000 + 4800 + 700, 36_000], rel=0.002)
    net = results["valuation"].query("model == 'direct' and quantity == 'outstanding' and basis == 'net'")
    assert net["estimate"].item() == pytest.approx(36_000 + 1600 + 700, rel=0.002)
    years = results["ultimates"].query("model == 'direct'").set_index("accident_year")["outstanding"]
    assert years[2014] == pytest.approx(700)
    assert_ties(results, ["direct"])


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


EVERY_KIND = {
    "inflation_index": {"index": {2012: 100, 2016: 115}} | WHY,
    "large_claims": {"threshold": 4000, "segment": "line=1"} | WHY,
    "exclude": [{"claims": [3, 4]} | WHY, {"calendar_periods": 2014} | WHY],
    "factors": {"last": 2, "use": {1: 1.9}} | WHY,
    "claim_reserves": {"claims": [5, 6, 7, 8]} | WHY,
    "select": {"accident_years": 2016, "model": "chain_ladder"} | WHY,
}
SMALL_BLEND = {"name": "blend", "members": ["direct", "chain_ladder"], "weights": [1, 1]}
JUDGED = LOCAL | {"input": LOSS_RUNS, "evaluation_date": "2016-12-31", "segment_by": "line"}
JUDGED |= {"models": [SMALL_BLEND, "chain_ladder"], "projection": {"paths": 20}}


@pytest.fixture(scope="module")
def runs():
    return loss_runs(300, years=range(2012, 2018)).assign(line=lambda rows: rows["claim_id"] % 2)


@pytest.fixture(scope="module")
def judged(runs):
    return hs.reserve(JUDGED | {"judgement": EVERY_KIND}, snapshots=runs)


def test_the_walk_runs_from_the_models_figure_to_the_selected_one(judged, runs):
    plain = outstanding(hs.reserve(JUDGED, snapshots=runs))
    walk = judged["judgement"].query("segment == 'all'").groupby("model")
    assert walk["before"].first().to_dict() == pytest.approx(plain.to_dict() | {"selected": plain["blend"]})
    ends = walk["before"].first() + walk["effect"].sum()
    assert ends.to_dict() == pytest.approx(outstanding(judged).to_dict())
    of_selected = walk.get_group("selected")
    assert (of_selected["effect"].abs() > 1).all() and (of_selected["reason"] == "Because.").all()
    assert_ties(judged, ["selected", "blend", "chain_ladder"])


@pytest.mark.integration
def test_spark_and_the_stages_give_the_same(judged, runs, spark):
    runs.to_parquet("runs.parquet")
    keys = JUDGED | {"judgement": EVERY_KIND, "engine": "spark"}
    keys["input"] = LOSS_RUNS | {"snapshots": LOSS_RUNS["snapshots"] | {"path": "runs.parquet"}}
    hs.records(keys, output="out")
    hs.fit(keys, output="out")
    tables = ["reserve", "judgement", "ultimates", "claim_reserves", "one_year", "accident_triangles", "link_ratios"]
    assert_same(judged, hs.project(keys, output="out"), tables, exact=False)


def test_a_model_of_capped_claims_is_applied_only_with_its_threshold():
    large = {"large_claims": {"threshold": 1500} | WHY}
    keys = KEYS | {"models": ["direct"]}
    first = hs.reserve(keys | {"judgement": large}, output="first", **regular(two_sizes))
    keys["projection"] = {"paths": 20, "model": "first"}
    again = hs.project(keys | {"judgement": large}, **regular(two_sizes))
    assert outstanding(again).item() == pytest.approx(outstanding(first).item())
    with pytest.raises(hs.InputError, match="was fitted on claims capped at 1,500"):
        hs.project(keys, **regular(two_sizes))


def net(results):
    rows = results["valuation"].query("segment == 'all' and quantity == 'outstanding' and basis == 'net'")
    return rows["estimate"].item()


def test_the_net_book_takes_its_share_of_a_chosen_factor():
    # Of each fourth payment of 100, the insurer bears 25. Its factor is 13 / 12, and the gross one 4 / 3.
    book, treaty = regular(lambda *_: 100), {"valuation": {"reinsurance": {"retention": 325}}}
    on_net = [
        net(on_claims(book, ["chain_ladder"], treaty, factors={"use": {3: factor}} | WHY)) for factor in (4 / 3, 5 / 3)
    ]
    assert on_net == pytest.approx([60 * (25 + 125 + 225), 60 * (50 + 150 + 250)], rel=0.003)


def test_confirming_the_fitted_tail_leaves_the_net_reserve():
    keys = config(models=["chain_ladder"], valuation={"reinsurance": {"retention": 3000}})
    book = ledger(800)
    plain = hs.reserve(keys, **book)
    tail = plain["tail_basis"]["estimate"].item()
    factor = 1 + tail / (plain["ultimates"]["ultimate"].sum() - tail)
    judged = hs.reserve(keys | {"judgement": {"tail_factor": {"factor": factor} | WHY}}, **book)
    assert outstanding(judged).item() == pytest.approx(outstanding(plain).item(), rel=0.005)
    assert net(judged) == pytest.approx(net(plain), rel=0.005)


def with_young_segment():
    cells = long_triangle(2017, paid=PAID).assign(line="old")
    return pd.concat([cells, long_triangle(2019, paid=[[10, 20], [10]]).assign(line="new")])


def test_a_young_segment_follows_the_book_before_it_takes_the_tail_factor():
    results = on_triangle(cells=with_young_segment(), keys={"segment_by": "line"}, tail_factor={"factor": 1.05} | WHY)
    years = results["ultimates"].query("segment == 'line=new'")
    assert years["ultimate"].tolist() == pytest.approx([20 * 1.1 * 1.05] * 2)
    assert "younger than the book" in said(results, "warning")


def test_a_choice_acts_on_the_segments_that_have_its_link_ratio():
    factors = {"leave_out": {"origin": 2017, "dev": 1}, "use": {2: 1.2}} | WHY
    results = on_triangle(cells=with_young_segment(), keys={"segment_by": "line"}, factors=factors)
    old = results["reserve"].query("segment == 'line=old' and quantity == 'total'")
    assert old["estimate"].item() == pytest.approx(by_factors(2.5, 1.2))
    assert "line=new: no factor leads from development period 2" in said(results, "warning")


def test_a_year_before_a_segment_began_cannot_be_selected():
    entry = {"accident_years": 2017, "amount": 5, "segment": "line=new"} | WHY
    with pytest.raises(hs.InputError, match="They run from 2019"):
        on_triangle(cells=with_young_segment(), keys={"segment_by": "line"}, select=entry)


def test_a_chosen_factor_develops_the_reported_claims():
    results = on_claims(regular(), ["chain_ladder"], factors={"use": {1: 3}} | WHY, tail_factor={"factor": 1} | WHY)
    latest = results["ultimates"].iloc[-1]
    assert latest[["development", "unreported"]].tolist() == pytest.approx([30_000, 0], abs=1)
    assert_ties(results, ["chain_ladder"])


def test_a_chosen_factor_leaves_the_unreported_claims_their_reserve():
    book, keys = ledger(800), config(models=["chain_ladder"], projection={})
    plain = hs.reserve(keys, **book)["ultimates"]
    judged = hs.reserve(keys | {"judgement": {"factors": {"use": {3: 2}} | WHY}}, **book)["ultimates"]
    assert judged["unreported"].tolist() == pytest.approx(plain["unreported"].tolist())
    assert judged["outstanding"].sum() > 1.2 * plain["outstanding"].sum()


def test_a_calendar_year_is_the_period_that_lies_most_in_it():
    book = regular(lambda year, number, paid_in: 900 if (year, paid_in) == (2015, 2016) else 100)
    keys = {"evaluation_date": "2020-03-31"}
    by_year, by_date = (
        on_claims(book, ["chain_ladder"], keys, exclude={"calendar_periods": when} | WHY)
        for when in (2016, "2017-03-31")
    )
    assert outstanding(by_year).item() == pytest.approx(outstanding(by_date).item())
    assert "takes 2016 as 2016-04-01 to 2017-03-31" in said(by_year, "warning")


def test_an_entry_that_moves_nothing_says_so():
    results = on_triangle(factors={"last": 9} | WHY)
    assert "`judgement.factors.0` moves no model" in said(results, "warning")


def test_a_set_reserve_is_pointed_out_on_a_closed_claim_or_in_a_selected_year():
    entries = [{"claims": claim, "amount": 700} | WHY for claim in ("2014-1", "2019-1", "2020-1")]
    select = {"accident_years": 2019, "model": "chain_ladder"} | WHY
    results = on_claims(regular(), ["direct", "chain_ladder"], claim_reserves=entries, select=select)
    warnings = said(results, "warning")
    assert "Claim '2014-1' is closed" in warnings
    assert "takes the place of the reserve set for claim '2019-1'" in warnings
    assert "2020-1" not in warnings


def test_an_entry_that_misses_the_headline_says_so():
    results = on_claims(regular(), ["direct", "chain_ladder"], factors={"use": {1: 3}} | WHY)
    assert "`judgement.factors.0` moves chain_ladder, but not direct" in said(results, "warning")


@pytest.mark.parametrize(
    ("judgement", "message"),
    [
        ({"exclude": {"claims": ["2015-1", "x"]}}, "exclude.0: at 2020-12-31, the book has no claim 'x'"),
        ({"exclude": {"origins": 1999}}, "has no claims in 1999"),
        ({"exclude": {"calendar_periods": 2021}}, "2021 names no period"),
        ({"exclude": {"origins": 2015, "claims": "a"}}, "give one of"),
        ({"exclude": {"origins": 2015, "segment": "line=x"}}, "there is no segment 'line=x'"),
        ({"exclude": {"origins": 2015, "reason": " "}}, "reason"),
        ({"large_claims": {"threshold": 1e6}}, "no claim is above 1,000,000"),
        ({"claim_reserves": {"claims": "x", "amount": 1}}, "has no claim 'x'"),
        ({"claim_reserves": {"claims": "2020-1"}}, "needs case reserves"),
        ({"inflation_index": {"index": {2018: 1, 2020: 2}}}, "the data start in the year to 2014-12-31 and end"),
        ({"factors": {"use": {7: 1.1}}}, "set a `tail_factor`"),
        ({"factors": {"leave_out": {"origin": 2020, "dev": 1}}}, "2020 has no link ratio from period 1"),
        ({"factors": {"leave_out": {"origin": 2014, "dev": 6}}}, "no link ratio from period 6 is left"),
        ({"tail_factor": {"factor": 1.1, "basis": "incurred"}}, "no model develops the incurred triangle"),
        ({"select": {"accident_years": 2021, "amount": 1}}, "no accident year 2021"),
        ({"select": {"model": "auto"}}, "'auto' is not under `models`"),
    ],
)
def test_an_entry_that_matches_nothing_is_refused(judgement, message):
    with pytest.raises(hs.InputError, match=message):
        on_claims(regular(), ["direct", "chain_ladder"], **{key: WHY | entry for key, entry in judgement.items()})


@pytest.mark.parametrize(("amount", "warned"), [(170, ""), (0, "below"), (900, "above")])
def test_a_selection_outside_the_leading_models_range_is_pointed_out(amount, warned):
    cells = long_triangle(2017, paid=[[100, 200, 220, 220], [100, 230, 250], [100, 170], [100]])
    results = on_triangle(cells=cells, select={"accident_years": [2019, 2020], "amount": amount} | WHY)
    notes = results["notes"].query("model == 'selected' and level == 'warning'")
    assert [f"is {warned} the 90% range of chain_ladder" in one for one in notes["message"]] == [True] * bool(warned)
    departure = outstanding(results)["selected"] - outstanding(results)["chain_ladder"]
    assert notes["amount"].tolist() == pytest.approx([departure] * bool(warned))
    assert ("reaches below zero" in said(results)) == (amount == 0)


@pytest.mark.parametrize("entry", [{"model": "chain_ladder"}, {"amount": 0, "accident_years": [*range(2011, 2017)]}])
def test_a_selection_is_discounted_with_the_timing_of_its_net_payments(entry):
    valuation = {"reinsurance": {"retention": 2000}, "discounting": {"rate": 0.04}}
    keys = config(models=["direct", "chain_ladder"], projection={"paths": 4}, valuation=valuation)
    rows = hs.reserve(keys | {"judgement": {"select": entry | WHY}}, **ledger(900))["valuation"]
    bases = rows.query("quantity == 'outstanding'").set_index(["model", "basis"])["estimate"]
    expected = bases["chain_ladder"] * ("model" in entry)
    assert bases["selected"].tolist() == pytest.approx(expected.tolist(), abs=0.01)


@pytest.mark.parametrize(
    ("fitted", "applied"),
    [
        ({"exclude": {"calendar_periods": 2014} | WHY}, {}),
        ({"inflation_index": {"index": {2012: 100, 2017: 130}} | WHY},) * 2,
    ],
)
def test_a_stored_model_owns_up_to_the_judgement_of_its_fit(fitted, applied):
    keys = config(models=["direct"], projection={"paths": 4})
    claim = ledger(800)["claims"].query("report_date < '2016'")["claim_id"].iloc[0]
    set_claim = {"claim_reserves": {"claims": str(claim), "amount": 0} | WHY}
    hs.reserve(keys | {"judgement": fitted | set_claim}, output="first", **ledger(800))
    keys |= {"projection": {"paths": 4, "model": "first"}, "evaluation_date": "2017-12-31", "previous": "first"}
    results = hs.project(keys | {"judgement": applied, "report": True}, output="second", **ledger(800))

    assert "was fitted under judgement" in said(results, "warning") and "cannot be applied" not in said(results)
    page = (results.output / "report.html").read_text()
    assert "is not measured here" in page and "no judgement in it" not in page and "without judgement" not in page
    assert not applied or results["judgement"]["effect"].isna().all()
    # Only the set reserve has been given up since.
    moved = results["movement"].query("line == 'judgement' and quantity == 'outstanding'")["amount"].item()
    assert moved == pytest.approx(results["claim_reserves"].set_index("claim_id")["outstanding"][str(claim)])
