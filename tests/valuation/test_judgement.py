"""Exclusions, large claims, an index and set reserves against figures worked out by hand, and the walk through all."""

import numpy as np
import pytest
from books import LOCAL, LOSS_RUNS, assert_same, config, figure, ledger, long_triangle, loss_runs, said
from judged_books import (
    KEYS,
    WHY,
    assert_ties,
    on_claims,
    on_triangle,
    outstanding,
    regular,
)

import hirem_spark as hs

BY_CLAIMS = ["auto", "direct"]
BY_TRIANGLES = ["chain_ladder", "cape_cod", "closure"]


def test_a_period_that_would_be_left_with_nothing_keeps_its_data_and_says_so():
    cells = long_triangle(2018, paid=[[100, 200, 220], [100, 300], [100]])
    results = on_triangle(cells=cells, exclude={"calendar_periods": 2020} | WHY)
    assert figure(results, "chain_ladder", "total") == pytest.approx(30 + 120)
    assert "nothing to fit in development periods 3" in said(results, "warning")


@pytest.mark.integration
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
    # The models of claims would have capped an odd claim anyway.
    assert results["judgement"].query("model not in @BY_CLAIMS")["effect"].abs().min() > 300
    assert results["ultimates"].groupby("model")["paid"].sum().max() == book["payments"]["amount"].sum()


def test_an_excluded_open_claim_is_still_reserved():
    results = on_claims(regular(), ["direct", "chain_ladder"], exclude={"origins": [2019, 2020]} | WHY)
    newest = results["ultimates"].query("accident_year == 2020")["outstanding"]
    assert newest.tolist() == pytest.approx([60 * 300] * 2, rel=0.02)


def two_sizes(year, number, paid_in):
    return (1000 if number < 6 else 100) + number % 3 - 1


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
        rising = {"input": {"as_of": "2020-12-31", "payments": {"amounts": "incremental"}}}
        results = on_claims(book, models, rising, inflation_index=entry)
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


@pytest.mark.any_version
@pytest.mark.integration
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


def test_a_calendar_year_is_the_period_that_lies_most_in_it():
    book = regular(lambda year, number, paid_in: 900 if (year, paid_in) == (2015, 2016) else 100)
    keys = {"evaluation_date": "2020-03-31"}
    by_year, by_date = (
        on_claims(book, ["chain_ladder"], keys, exclude={"calendar_periods": when} | WHY)
        for when in (2016, "2017-03-31")
    )
    assert outstanding(by_year).item() == pytest.approx(outstanding(by_date).item())
    assert "takes 2016 as 2016-04-01 to 2017-03-31" in said(by_year, "warning")


@pytest.mark.parametrize(
    ("key", "entry", "message"),
    [
        ("factors", {"last": 9}, "it changes no development factor"),
        ("inflation_index", {"index": {2017: 100, 2020: 100}}, "it moves no figure"),
    ],
)
def test_an_entry_that_moves_nothing_is_refused(key, entry, message):
    with pytest.raises(hs.InputError, match=f"judgement.{key}.0: {message}"):
        on_triangle(**{key: entry | WHY})


def test_a_set_reserve_is_pointed_out_on_a_closed_claim_or_in_a_selected_year():
    entries = [{"claims": claim, "amount": 700} | WHY for claim in ("2014-1", "2019-1", "2020-1")]
    select = {"accident_years": 2019, "model": "chain_ladder"} | WHY
    results = on_claims(regular(), ["direct", "chain_ladder"], claim_reserves=entries, select=select)
    warnings = said(results, "warning")
    assert "Claim '2014-1' is closed" in warnings
    assert "takes the place of the reserve set for claim '2019-1'" in warnings
    assert "2020-1" not in warnings


def test_an_entry_that_misses_the_headline_says_so():
    select = {"model": "direct"} | WHY
    results = on_claims(regular(), ["direct", "chain_ladder"], factors={"use": {1: 3}} | WHY, select=select)
    assert "`judgement.factors.0` moves chain_ladder, but not direct" in said(results, "warning")


@pytest.mark.parametrize(
    ("judgement", "message"),
    [
        ({"exclude": {"claims": ["2015-1", "x"]}}, "exclude.0: at 2020-12-31, the book has no claim 'x'"),
        ({"exclude": {"origins": 2020}}, "it moves no figure of any model"),
        ({"exclude": {"origins": 1999}}, "has no claims in 1999"),
        ({"exclude": {"calendar_periods": 2021}}, "2021 names no period"),
        ({"exclude": {"origins": 2015, "claims": "a"}}, "give one of"),
        ({"exclude": {"origins": 2015, "segment": "line=x"}}, "there is no segment 'line=x'"),
        ({"exclude": {"origins": 2015, "reason": " "}}, "reason"),
        ({"large_claims": {"threshold": 1e6}}, "no claim is above 1,000,000"),
        ({"claim_reserves": {"claims": "x", "amount": 1}}, "has no claim 'x'"),
        ({"claim_reserves": {"claims": "2020-1"}}, "needs case reserves"),
        ({"inflation_index": {"index": {2018: 1, 2020: 2}}}, "the data start in 2014 and end"),
        ({"factors": {"use": {7: 1.1}}}, "set a `tail_factor`"),
        ({"factors": {"leave_out": {"origin": 2020, "dev": 1}}}, "2020 has no link ratio from period 1"),
        ({"factors": {"leave_out": {"origin": 2014, "dev": 6}}}, "no link ratio from period 6 is left"),
        ({"tail_factor": {"factor": 1.1, "basis": "incurred"}}, "it needs case reserves"),
        ({"select": {"accident_years": 2021, "amount": 1}}, "no accident year 2021"),
        ({"select": {"model": "auto"}}, "'auto' is not under `models`"),
    ],
)
def test_an_entry_that_matches_nothing_is_refused(judgement, message):
    with pytest.raises(hs.InputError, match=message):
        on_claims(regular(), ["direct", "chain_ladder"], **{key: WHY | entry for key, entry in judgement.items()})


@pytest.mark.parametrize(
    ("fitted", "applied"),
    [
        ({"exclude": {"calendar_periods": 2014} | WHY}, {}),
        ({"inflation_index": {"index": {2012: 100, 2017: 130}} | WHY},) * 2,
    ],
)
@pytest.mark.integration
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
