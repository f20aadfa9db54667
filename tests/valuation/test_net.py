"""Net of a treaty, from the capped claims."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, PLAIN, config, ledger, long_triangle, said, tiny
from closed_forms import CONSTANT

import hirem_spark as hs
from hirem_spark.development.capping import ExcessOfLoss, net_records

END = "2020-12-31"
KEYS = LOCAL | {"evaluation_date": END, "input": {"as_of": END}, "projection": {"paths": 100}}
MODELS = ["blend", "auto", "direct", "chain_ladder", "cape_cod"]


def two_sizes(last=2020):
    """Claims are paid for four years: 200 a year get 100 each time, and 20 get 1,000."""
    claims, payments = [], []
    for year in range(2014, 2021):
        for number in range(220):
            claims.append((f"{year}-{number}", f"{year}-02-01", f"{year + 3}-12-01" if year + 3 <= last else None))
            amount = (1000 if number < 20 else 100) + number % 3 - 1
            payments += [(f"{year}-{number}", f"{paid}-06-01", amount) for paid in range(year, min(year + 3, last) + 1)]
    book = tiny(claims, payments)
    book["claims"]["occurrence_date"] = book["claims"]["report_date"]
    return book


def net(results, quantity="rbns", basis="net"):
    rows = results["valuation"].query("segment == 'all' and quantity == @quantity and basis == @basis")
    return rows.set_index("model")["estimate"]


def run(treaty, models=MODELS, **keys):
    return hs.reserve(KEYS | {"models": models, "valuation": {"reinsurance": treaty}} | keys, **two_sizes())


@pytest.fixture(scope="module")
def capped():
    return run({"retention": 1500})


def test_only_large_claims_are_ceded(capped):
    # The small claims have six payments to come, over three cohorts. The newest large ones have 500 left.
    owed = 200 * 600 + 20 * 500
    for quantity in ("rbns", "outstanding"):
        assert net(capped, quantity).to_dict() == pytest.approx(dict.fromkeys(MODELS, owed), rel=0.04)


@pytest.mark.integration
def test_gross_is_net_plus_ceded_on_every_path(capped):
    keys = config(models=["auto", "cape_cod"], segment_by="type", projection={"paths": 200})
    results = hs.reserve(keys | {"valuation": {"reinsurance": {"retention": 3000}}}, **ledger())
    paths = results["path_totals"]
    assert (paths["net"] + paths["ceded"]).to_numpy() == pytest.approx(paths["amount"].to_numpy())
    assert (paths["ceded"] >= 0).all() and (paths["net"] > 0).all()
    # Each segment's net paths are in the order of its gross ones.
    own = capped["path_totals"].query("model == 'auto' and quantity == 'outstanding'")
    assert own["net"].corr(own["amount"], "spearman") == pytest.approx(1)
    valuation = results["valuation"].query("basis == 'net' and quantity == 'outstanding'")
    by_segment = valuation.query("segment != 'all'").groupby("model")["estimate"].sum()
    assert by_segment.to_dict() == pytest.approx(net(results, "outstanding").to_dict())
    assert net(results, "total")["auto"] == pytest.approx(net(results)["auto"] + net(results, "ibnr")["auto"])


def test_a_quota_share_takes_its_part_of_what_the_layer_leaves(capped):
    both = run({"retention": 1500, "quota_share": 0.3}, ["direct", "chain_ladder"])
    assert net(both).to_dict() == pytest.approx((0.7 * net(capped)[net(both).index]).to_dict())
    alone = run({"quota_share": 0.3}, ["chain_ladder", CONSTANT])
    assert net(alone).to_numpy() == pytest.approx(0.7 * net(alone, basis="gross").to_numpy())


@pytest.mark.integration
def test_each_accident_year_has_its_own_terms():
    years = {2020: {"retention": 2500, "quota_share": 0.5}, 2019: {}, 2021: {"retention": 1}}
    results = run({"retention": 1500, "by_accident_year": years}, ["auto", "direct", "chain_ladder"])
    owed = 0.5 * (200 * 300 + 20 * 1500) + (200 * 200 + 20 * 2000) + 200 * 100
    assert net(results).to_numpy() == pytest.approx([owed] * 3, rel=0.03)
    assert "terms for years without accidents: 2021" in said(results, "finding")


@pytest.mark.parametrize(("retention", "share"), [(0, 0), (1e9, 1)])
def test_a_retention_of_nothing_or_of_everything(retention, share):
    results = run({"retention": retention}, ["direct", "chain_ladder", "glm"])
    assert net(results).to_numpy() == pytest.approx(share * net(results, basis="gross").to_numpy())


def test_a_quota_share_on_triangles():
    treaty = {"quota_share": 0.25, "by_accident_year": {2020: {"quota_share": 0.5}}}
    cells = long_triangle(2018, paid=[[100, 150, 165], [100, 150], [100]])
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"], "valuation": {"reinsurance": treaty}}, triangles=cells)
    assert net(results, "total").item() == pytest.approx(0.75 * 15 + 0.5 * 65)


def test_the_net_records_cap_paid_and_incurred():
    runs = pd.DataFrame(
        {"date": ["2018-12-31", "2019-12-31", END], "paid": [60, 130, 220], "incurred": [150, 250, 260]}
    )
    runs = runs.assign(claim_id="a", report_date="2018-03-01", status="open")
    keys = LOCAL | {"evaluation_date": END, "input": {"snapshots": {"closed": ["closed"]}}}
    records = hs.records(keys, snapshots=runs)["records"].drop(
        columns=["rep_period_end", "period_end"], errors="ignore"
    )
    limited = net_records(records, ExcessOfLoss(100, 100))
    assert limited[["net_paid", "closing_reserve", "paid_to_date"]].to_numpy().T.tolist() == [
        [60, 40, 20],
        [40, 50, 40],
        [0, 60, 100],
    ]
    assert net_records(records, ExcessOfLoss(100))[["open", "settlement"]].to_numpy().T.tolist() == [
        [1, 1, 0],
        [0, 1, 0],
    ]


@pytest.mark.parametrize(
    ("treaty", "keys", "message"),
    [
        ({}, {}, "give a `retention`"),
        ({"limit": 5}, {}, "a `limit` needs a `retention`"),
        ({"by_accident_year": {2020: {"retention": 5}}}, {"projection": {"ibnr": False}}, "need occurrence dates"),
    ],
)
def test_terms_that_cannot_be_applied_are_refused(treaty, keys, message):
    with pytest.raises(hs.InputError, match=message):
        run(treaty, [CONSTANT], **keys)


@pytest.mark.integration
def test_a_model_on_other_claims_has_no_figure_net_of_a_retention():
    hs.reserve(config(models=["auto", "direct", PLAIN], projection={"paths": 4}), output="first", **ledger(600))

    def applied(model, treaty):
        stored = {"paths": 4, "model": f"first/models/{model}.json"}
        keys = config(models=["auto"], evaluation_date="2017-12-31", projection=stored)
        return hs.project(keys | {"valuation": {"reinsurance": treaty}}, **ledger(600))

    for model in ("auto", "direct", "plain"):
        with pytest.raises(hs.InputError, match=f"'{model}' was fitted on other claims"):
            applied(model, {"retention": 3000})
    shared = applied("direct", {"quota_share": 0.25})
    assert net(shared).item() == pytest.approx(0.75 * net(shared, basis="gross").item())


def test_a_backtest_scores_the_net():
    treaty = {"retention": 1500, "by_accident_year": {2020: {"retention": 2500, "quota_share": 0.5}}}
    keys = LOCAL | {"models": ["chain_ladder", "direct"], "valuation": {"reinsurance": treaty}}
    keys |= {"input": {"as_of": "2030-12-31"}, "backtest": {"dates": [END]}}
    scores = hs.backtest(keys, **two_sizes(last=2030))["backtest"]
    scores = scores[scores["quantity"].isin(["rbns_net", "outstanding_net"])]
    assert scores["actual"].to_numpy() == pytest.approx(np.full(4, 0.5 * (200 * 300 + 20 * 1500) + 200 * 300), rel=1e-3)
    assert scores["percentage_error"].abs().max() < 3


@pytest.mark.integration
def test_a_bridge_is_gross_whatever_the_treaty():
    keys = config(models=["glm"], projection={"paths": 4})
    book = ledger()
    hs.reserve(keys, output="first", **book | {"payments": book["payments"].query("date <= '2016-12-31'")})
    keys |= {"evaluation_date": "2017-12-31", "previous": "first"}
    treaty = {"retention": 3000, "by_accident_year": {2017: {"retention": 5000}}}
    bridge = hs.reserve(keys | {"valuation": {"reinsurance": treaty}}, **ledger())["bridge"]
    assert bridge["amount"].to_numpy() == pytest.approx(hs.reserve(keys, **ledger())["bridge"]["amount"].to_numpy())


def test_a_net_estimate_above_the_gross_keeps_its_quota_share():
    # The large claim stops early, so the small ones' late payments weigh more in the capped factor.
    claims = [("large", "2019-02-01", None), ("small", "2019-02-01", None), ("new", "2020-02-01", None)]
    payments = [("large", "2019-06-01", 900), ("small", "2019-06-01", 50), ("small", "2020-06-01", 50)]
    book = tiny(claims, [*payments, ("new", "2020-06-01", 95)])
    valuation = {"reinsurance": {"retention": 100, "quota_share": 0.4}}
    results = hs.reserve(KEYS | {"models": ["chain_ladder"], "valuation": valuation}, **book)
    assert net(results, basis="gross").item() == pytest.approx(5)
    assert net(results).item() == pytest.approx(3)


@pytest.mark.integration
def test_the_net_of_one_accident_year_has_that_years_range_and_timing():
    valuation = {"reinsurance": {"quota_share": 1, "by_accident_year": {2016: {}}}}
    # So few paths are not steadied, so a total keeps the very paths of its one year.
    keys = config(models=["auto", "chain_ladder"], projection={"paths": 80}, valuation=valuation)
    results = hs.reserve(keys, **ledger())
    year = results["reserve_by_accident_year"].query("quantity == 'outstanding' and accident_year == 2016")
    kept = results["valuation"].query("quantity == 'outstanding' and basis == 'net'")
    assert kept[["estimate", "sd"]].to_numpy() == pytest.approx(year[["estimate", "sd"]].to_numpy(), rel=1e-6)

    cells = long_triangle(2017, paid=[[100, 200, 200, 200], [100, 200, 200], [100, 200], [100]])
    cells.loc[3, "paid"] = 220
    valuation = {"reinsurance": {"quota_share": 1, "by_accident_year": {2019: {}}}, "discounting": {"rate": 0.1}}
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"], "valuation": valuation}, triangles=cells)
    assert net(results, "total", "net_discounted").item() == pytest.approx(20 / 1.1**1.5)


def test_a_model_of_payment_counts_takes_a_retention():
    results = run({"retention": 1500}, [{"preset": "collective"}])
    assert net(results).item() == pytest.approx(200 * 600 + 20 * 500, rel=0.1)


def test_a_quota_share_takes_its_share_of_the_range_of_a_book_in_segments():
    valuation = {"reinsurance": {"quota_share": 0.5}, "discounting": {"rate": 0.03}}
    keys = config(models=["chain_ladder"], segment_by="type", projection={}, valuation=valuation)
    rows = hs.reserve(keys, **ledger(900))["valuation"].query("segment == 'all'").set_index("basis")
    for gross, kept in (("gross", "net"), ("gross_discounted", "net_discounted")):
        figures = ["estimate", "sd", "q995", "risk_adjustment"]
        assert rows.loc[kept, figures].to_numpy() == pytest.approx(rows.loc[gross, figures].to_numpy() / 2)


@pytest.mark.parametrize("how", ["index", "rate"])
def test_a_retention_stays_fixed_when_prices_rise(how):
    index = {"index": {2014: 100, 2020: 100, "2020-12-31": 100}, "future": 0.1, "reason": "Because."}
    keys = {"judgement": {"inflation_index": index}}
    if how == "rate":
        keys = {"projection": {"future_inflation": 0.1}}
    results = run({"retention": 2500}, ["chain_ladder"], **keys)
    flat = run({"retention": 2500}, ["chain_ladder"])
    # The small claims' payments rise as the gross ones do. The large claims still cost their retention.
    rise = net(results, basis="gross").item() / net(flat, basis="gross").item()
    small, large = 200 * 600, 20 * (1500 + 500)
    assert net(flat).item() == pytest.approx(small + large, rel=0.001) and rise > 1.1
    assert net(results).item() == pytest.approx(rise * small + large, rel=0.01)


def test_a_layer_that_no_claim_has_reached_gets_the_share_of_the_severity_curve():
    book = ledger(600)
    book["payments"] = book["payments"].query("date <= '2016-12-31'")
    sizes = book["payments"].groupby("claim_id")["amount"].sum().sort_values(ascending=False).to_numpy()
    index = 1 / np.log(sizes[:10] / sizes[10]).mean()

    def above(size):
        return 10 * sizes[10] ** index * size ** (1 - index) / (index - 1)

    retention = round(1.2 * sizes[0])
    treaty = {"retention": retention, "limit": retention}
    keys = config(models=["chain_ladder"], projection={}, valuation={"reinsurance": treaty})
    results = hs.reserve(keys, **ledger(600))
    ceded = 1 - net(results, "outstanding").item() / net(results, "outstanding", "gross").item()
    assert ceded == pytest.approx((above(retention) - above(2 * retention)) / sizes.sum(), rel=0.01) and ceded > 0.002
