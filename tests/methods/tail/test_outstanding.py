"""The whole liability, on books whose whole run-off is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, PLAIN, assert_same, config, figure, ledger, long_triangle, loss_runs, said, tiny
from closed_forms import CONSTANT

import hirem_spark as hs

END = "2020-12-31"
KEYS = LOCAL | {"evaluation_date": END, "input": {"as_of": END}, "projection": {"paths": 200}}
ALL = ["blend", "auto", "direct", "chain_ladder", "incurred_chain_ladder", "case_development", "cape_cod", "closure"]
ALL += ["bornhuetter_ferguson", PLAIN]


def halving(origins=range(5), claims=1024, name="", months=12):
    """Each open claim is paid 100 a period, and half of them close at its end. So each is owed 200."""
    life = np.repeat(range(12), claims >> np.arange(1, 13))
    starts = pd.date_range(end="2021-01-01", periods=6, freq=f"{months}MS")[:-1]
    rows, payments = [], []
    for origin in origins:
        for number, last in enumerate((origin + life).tolist()):
            claim = f"{name}{origin}-{number}"
            rows.append((claim, starts[origin], starts[last] + pd.Timedelta(days=20) if last < 5 else None))
            payments += [(claim, day, 100) for day in starts[origin : last + 1]]
    return tiny(rows, payments)


def geometric(decay, origins=5):
    paid = np.cumsum(1000 * decay ** np.arange(origins))
    return long_triangle(paid=[paid[: origins - row] for row in range(origins)])


@pytest.mark.integration
@pytest.mark.parametrize(("period", "months"), [("year", 12), ("quarter", 3)])
@pytest.mark.parametrize("model", ["direct", "chain_ladder", "closure"])
def test_open_claims_are_paid_to_their_end(model, period, months):
    book = halving(months=months)
    owed = 200 * book["claims"]["settlement_date"].isna().sum()
    results = hs.reserve(KEYS | {"models": [model], "period": period}, **book)
    assert figure(results, model) < 0.86 * owed
    assert figure(results, model, "outstanding") == pytest.approx(owed, rel=0.03)


def test_the_oldest_claims_get_a_reserve_and_the_tail_says_what_it_rests_on():
    results = hs.reserve(KEYS | {"models": ["auto"]}, **halving())
    oldest = results["claim_reserves"].query("rep_period == 1").groupby("open")[["estimate", "outstanding"]].mean()
    assert oldest.to_numpy() == pytest.approx(np.array([[0, 0], [0, 200]]), rel=0.15)
    (tail,) = results["tail_basis"].itertuples()
    assert (tail.basis, tail.after_dev) == ("open claims and a fitted curve", 5)
    assert tail.open_claims == pytest.approx(5 * 31, rel=0.01)
    assert tail.estimate == pytest.approx(figure(results, "auto", "outstanding") - figure(results, "auto"))
    assert tail.sd > 0.2 * tail.estimate


def test_an_old_claims_tail_follows_its_case_reserve():
    runs = loss_runs(3000)
    results = hs.reserve(config(input=LOSS_RUNS, models=["direct"]), snapshots=runs)
    oldest = results["claim_reserves"].merge(results["claim_states"][["claim_id", "case_reserve"]])
    oldest = oldest.query("rep_period == 1 and open == 1")
    slope, _ = np.polyfit(oldest["case_reserve"], oldest["outstanding"], 1)
    weight = results["tail_views"].set_index("view")["weight"]["case reserves"]
    assert slope == pytest.approx(weight) and 0.5 < weight < 1


@pytest.mark.parametrize("decay", [0.3, 0.8])
def test_the_curve_carries_a_geometric_decay_on(decay):
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=geometric(decay))
    owed = sum(1000 * decay**seen / (1 - decay) for seen in range(1, 6))
    assert figure(results, "chain_ladder", "outstanding") == pytest.approx(owed, rel=1e-3)


def test_a_triangle_that_still_rises_gets_a_tail_that_ends_and_a_warning():
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=geometric(1.2))
    assert results["tail_basis"]["estimate"].item() == pytest.approx(5 * 1000 * 1.2**4 * 5, rel=1e-3)
    assert "of the outstanding" in said(results, "warning")


def test_a_triangle_whose_payments_have_stopped_gets_no_tail():
    paid = [100, 200, 300, 400, 400, 400, 400]
    cells = long_triangle(paid=[paid[: 7 - row] for row in range(7)])
    assert hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=cells)["tail_basis"]["estimate"].item() == 0


def test_a_given_loss_ratio_has_the_tail_in_it():
    cells = geometric(0.5).assign(premium=4000, expected_loss_ratio=0.75)
    results = hs.reserve(LOCAL | {"models": ["bornhuetter_ferguson"]}, triangles=cells)
    owed = sum(3000 * 0.5**seen for seen in range(1, 6))
    assert figure(results, "bornhuetter_ferguson", "outstanding") == pytest.approx(owed, rel=1e-3)


@pytest.fixture(scope="module")
def by_length():
    keys = config(input=LOSS_RUNS, models=ALL, segment_by="type", projection={"paths": 50})
    keys["valuation"] = {"discounting": {"rate": 0.05}}
    return {last: hs.reserve(keys | {"max_development": last}, snapshots=loss_runs(900)) for last in (5, 30, 60)}


def whole(results, name, quantity="outstanding"):
    return results[name].query("segment == 'all' and quantity == @quantity").groupby("model")["estimate"].sum()


@pytest.mark.integration
def test_it_does_not_hang_on_max_development(by_length):
    short, long, longest = (whole(by_length[last], "reserve") for last in (5, 30, 60))
    assert longest.to_numpy() == pytest.approx(long.to_numpy(), rel=0.01)
    assert longest.drop("plain").to_numpy() == pytest.approx(short.drop("plain").to_numpy())
    for model in ("auto", "blend"):
        assert figure(by_length[60], model, "total") == pytest.approx(longest[model])


@pytest.mark.parametrize("last", [5, 30])
@pytest.mark.integration
def test_every_table_adds_up_to_it(by_length, last):
    results = by_length[last]
    outstanding = whole(results, "reserve")
    assert len(outstanding) == len(ALL)
    by_segment = results["reserve"].query("segment != 'all' and quantity == 'outstanding'")
    assert by_segment.groupby("model")["estimate"].sum().to_numpy() == pytest.approx(outstanding.to_numpy())
    assert whole(results, "outstanding_cash_flows").to_numpy() == pytest.approx(outstanding.to_numpy())
    by_year = whole(results, "reserve_by_accident_year")
    assert by_year.to_numpy() == pytest.approx(outstanding.to_numpy())
    reported = whole(results, "reserve", "outstanding_reported")
    assert whole(results, "reserve_by_period", "outstanding_reported").to_numpy() == pytest.approx(reported.to_numpy())
    claims = results["claim_reserves"].groupby("model", observed=True)[["outstanding", "estimate"]].sum()
    assert claims["outstanding"].to_numpy() == pytest.approx(reported[claims.index].to_numpy())
    assert claims["estimate"].to_numpy() == pytest.approx(whole(results, "reserve", "rbns")[claims.index].to_numpy())

    flows = results["outstanding_cash_flows"].query("segment == 'all' and quantity == 'outstanding'")
    discounted = (flows["estimate"] / 1.05 ** (flows["future_period"] - 0.5)).groupby(flows["model"]).sum()
    valued = results["valuation"].query("basis == 'gross_discounted'")
    assert whole({"valued": valued}, "valued").to_numpy() == pytest.approx(discounted.to_numpy())


@pytest.mark.integration
def test_a_shorter_max_development_does_not_cut_it():
    keys = KEYS | {"models": ["chain_ladder", "direct", CONSTANT]}
    uncut, cut = (whole(hs.reserve(keys | {"max_development": last}, **halving()), "reserve") for last in (5, 3))
    assert cut.to_numpy() == pytest.approx(uncut.to_numpy(), rel=0.02)


@pytest.mark.integration
def test_in_a_tail_of_layers_payments_on_closed_claims_die_out():
    def rbns(last):
        keys = config(input=LOSS_RUNS, models=["glm"], max_development=last)
        results = hs.reserve(keys | {"projection": {"paths": 2, "tail_damping": 0}}, snapshots=loss_runs())
        return results["claim_reserves"].query("open == 0")["estimate"].sum()

    assert rbns(60) == pytest.approx(rbns(30), rel=0.01)


@pytest.mark.integration
def test_a_young_segment_leans_on_the_whole_book_and_says_so():
    old, new = halving(name="a"), halving(origins=[4], claims=128, name="b")
    book = {name: pd.concat([old[name], new[name]], ignore_index=True) for name in old}
    book["claims"]["line"] = book["claims"]["claim_id"].str[0]
    results = hs.reserve(KEYS | {"models": ["auto", "chain_ladder"], "segment_by": "line"}, **book)
    for model in ("auto", "chain_ladder"):
        assert figure(results, model, "outstanding", segment="line=b") == pytest.approx(63 * 200, rel=0.06)
    assert "its tail rates are credibility-weighted" in said(results, "finding")
    assert set(results["tail_basis"]["basis"]) == {"open claims and a fitted curve"}


def test_a_young_segments_case_reserves_are_not_run_on_through_the_books_periods():
    old = loss_runs(300).assign(line="old")
    young = loss_runs(300, seed=2, years=range(2019, 2021)).assign(line="new", claim_id=lambda runs: -1 - runs.claim_id)
    # The old line had no new claim in the two years before the young one began.
    source = LOSS_RUNS | {"checks": {"incomplete_periods": "accept"}}
    keys = KEYS | {"input": source, "models": ["case_development", "closure"], "segment_by": "line"}
    together, alone = hs.reserve(keys, snapshots=pd.concat([old, young])), hs.reserve(keys, snapshots=young)
    for model in keys["models"]:
        assert figure(together, model, segment="line=new") == pytest.approx(figure(alone, model))


def test_a_young_given_triangle_takes_the_books_development_and_says_so():
    old = long_triangle(2017, paid=[[100, 200, 300, 300], [100, 200, 300], [100, 200], [100]]).assign(line="old")
    young = long_triangle(2019, paid=[[10, 20], [10]]).assign(line="new")
    results = hs.reserve(LOCAL | {"models": ["chain_ladder"], "segment_by": "line"}, triangles=pd.concat([old, young]))
    flows = results["outstanding_cash_flows"].query("segment == 'line=new'")
    assert flows["estimate"].iloc[:2].tolist() == pytest.approx([10 + 10, 10])
    assert "The segment is younger than the book" in said(results, "warning")


@pytest.mark.integration
def test_only_the_claims_that_reach_the_tail_are_counted_in_it():
    open_claims = hs.reserve(config(models=["auto", "direct"], projection={"paths": 4}), **ledger())["tail_basis"]
    assert open_claims["open_claims"].iloc[1] == pytest.approx(open_claims["open_claims"].iloc[0])


def test_an_origin_without_premium_follows_the_chain_ladder():
    cells = long_triangle(paid=[[100, 150, 165], [110, 165], [120]], premium=[[200] * 3, [200] * 2, [0]])
    results = hs.reserve(LOCAL | {"models": ["cape_cod", "bornhuetter_ferguson"]}, triangles=cells)
    newest = results["reserve_by_accident_year"].query("quantity == 'total' and accident_year == 2017")
    assert newest["estimate"].to_numpy() == pytest.approx([78, 78])


def test_accidents_before_the_first_report_are_in_a_triangle_methods_outstanding():
    book = halving()
    is_early = book["claims"]["claim_id"].str.startswith("0-") & book["claims"]["settlement_date"].isna()
    book["claims"]["occurrence_date"] = book["claims"]["report_date"].mask(is_early, pd.Timestamp("2015-06-01"))
    results = hs.reserve(KEYS | {"models": ["chain_ladder"]}, **book)
    early = results["reserve_by_accident_year"].query("quantity == 'outstanding' and accident_year == 2015")
    # They are all the open claims of the oldest period, so they have what that period has in the tail.
    plain = hs.reserve(KEYS | {"models": ["chain_ladder"]}, **halving())["ultimates"]
    assert early["estimate"].item() == pytest.approx(plain["outstanding"].iloc[0], rel=0.01)
    assert early["estimate"].item() > 200 * is_early.sum()


@pytest.mark.integration
def test_a_stored_model_keeps_its_tail_for_a_few_claims():
    book = ledger()
    keys = config(models=["auto"], projection={"paths": 2, "ibnr": False})
    first = hs.reserve(keys, output="first", **book)["claim_reserves"].set_index("claim_id")["outstanding"]
    claims = book["claims"][book["claims"]["report_date"].dt.year == 2012][:20]
    few = {"claims": claims, "payments": book["payments"][book["payments"]["claim_id"].isin(claims["claim_id"])]}
    applied = keys | {"input": keys["input"] | {"as_of": "2016-12-31"}}
    applied["projection"] = keys["projection"] | {"model": "first"}
    alone = hs.project(applied, **few)["claim_reserves"].set_index("claim_id")["outstanding"]
    assert alone.sum() > 0 and alone.to_numpy() == pytest.approx(first[alone.index].to_numpy())

    path = Path("first/models/auto.json")
    stored = json.loads(path.read_text())
    # As a model of the first release is, once it is upgraded.
    stored["model"] |= {"tails": {}, "fingerprint": "", "spec": stored["model"]["spec"] | {"tail": "layers"}}
    path.write_text(json.dumps(stored))
    older = hs.project(applied, **book)
    assert figure(older, "auto", "outstanding") == pytest.approx(first.sum())
    assert "stored without a tail" in said(older)


def test_a_backtest_scores_it_as_far_as_the_data_go():
    window = {"dates": ["2018-12-31"], "horizon": 2}
    keys = LOCAL | {"input": {"as_of": END}, "backtest": window, "models": ["chain_ladder", CONSTANT]}
    scores = hs.backtest(keys, **halving())["backtest"].query("quantity == 'outstanding'")
    # Of 1,023 claims a year, these were open in 2019 and in 2020.
    assert scores["actual"].tolist() == [100 * (511 + 2 * 255 + 2 * 127 + 63)] * 2
    keys = KEYS | {"evaluation_date": "2018-12-31", "models": ["chain_ladder"]}
    flows = hs.reserve(keys, **halving())["outstanding_cash_flows"].query("quantity == 'outstanding'")
    assert scores["predicted"].iloc[0] == pytest.approx(flows["estimate"].iloc[:2].sum())


@pytest.mark.integration
def test_spark_gives_the_same(spark):
    keys = config(input=LOSS_RUNS, models=["direct", "closure", PLAIN | {"tail": "anchored", "net": "capped"}])
    keys |= {"max_development": 8, "valuation": {"reinsurance": {"retention": 1500}}}
    tables = ["reserve", "valuation", "tail_basis", "outstanding_cash_flows", "claim_reserves"]
    local = hs.reserve(keys, snapshots=loss_runs(500))
    assert_same(hs.reserve(keys | {"engine": "spark"}, spark=spark, snapshots=loss_runs(500)), local, tables)
