"""Large claims: the default threshold, the load for their excess, and the severity curve."""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOSS_RUNS, NO_DRIFT, config, figure, loss_runs, said, tiny
from judged_books import KEYS, WHY, assert_ties, on_claims, outstanding, regular

import hirem_spark as hs
from hirem_spark.development.severity import Severity
from hirem_spark.judgement.large_claims import _shares_by_dev

SHOCK = 20_000
BLEND = {"name": "blend", "members": ["direct", "chain_ladder"], "weights": [1, 1]}
MODELS = [BLEND, "auto", "direct", "chain_ladder"]


def halving(shock=0):
    """Each open claim is paid about 100 a year, and half of them close. One old claim may cost more as it closes."""
    claims, payments = [], []
    for year in range(2016, 2021):
        for number, life in enumerate(np.repeat(range(8), 256 >> np.arange(1, 9)).tolist()):
            name, last = f"{year}-{number}", year + life
            claims.append((name, f"{year}-01-01", f"{last}-12-01" if last <= 2020 else None))
            payments += [(name, f"{paid}-06-30", 99 + number % 3) for paid in range(year, min(last, 2020) + 1)]
    return tiny(claims, payments + [("2016-241", "2020-11-30", shock)] * bool(shock))


@cache
def reserved(shock):
    return hs.reserve(KEYS | {"models": MODELS}, **halving(shock))


def test_one_claim_sets_no_pattern_but_its_cost_stays_in_the_level():
    before, after = outstanding(reserved(0)), outstanding(reserved(SHOCK))
    leverage = (after - before) / SHOCK
    in_proportion = before / halving()["payments"]["amount"].sum()
    assert leverage["chain_ladder"] > 6
    for model in ("blend", "auto", "direct"):
        assert in_proportion[model] < leverage[model] < 3
    assert_ties(reserved(SHOCK), ["blend", "auto", "direct"])
    selection = reserved(SHOCK)["selection"]
    assert selection["weight"] @ selection["outstanding"] == pytest.approx(after["blend"])


def test_the_capped_claim_is_named_with_what_it_would_have_added():
    assert reserved(0)["large_claims"].empty and "capped at" not in said(reserved(0))
    # The threshold is a hundredth of what the claims cost once this one stops at it.
    threshold = (halving()["payments"]["amount"].sum() - 500) / 99
    (claim,) = reserved(SHOCK)["large_claims"].itertuples()
    assert (claim.claim_id, claim.accident_year, claim.paid) == ("2016-241", 2016, 500 + SHOCK)
    assert (claim.threshold, claim.excess) == pytest.approx((threshold, SHOCK + 100 - threshold))
    assert f"Single payments and case reserves are capped at {threshold:,.0f}" in said(reserved(SHOCK), "finding")

    def on_triangle(amount):
        cells = hs.records(KEYS, **halving(amount))["triangles"].query("measure == 'paid'")
        paid = cells.groupby("rep_period")["value"].cumsum()
        cells = pd.DataFrame({"origin": cells["rep_period"] + 2015, "development": cells["dev"], "paid": paid})
        return outstanding(hs.reserve({"engine": "local", "models": "chain_ladder"}, triangles=cells)).item()

    assert claim.would_add == pytest.approx(on_triangle(SHOCK) - on_triangle(SHOCK - claim.excess), rel=1e-4)


def test_a_models_figure_does_not_depend_on_whether_the_others_are_capped():
    for model in ("direct", "chain_ladder"):
        alone = hs.reserve(KEYS | {"models": [model]}, **halving(SHOCK))
        assert outstanding(alone).item() == pytest.approx(outstanding(reserved(SHOCK))[model])


def test_a_model_can_take_claims_whole_and_its_pin_repeats_the_choice():
    whole = {"name": "whole", "preset": "blend", "members": ["chain_ladder"], "cap_claims": False}
    results = hs.reserve(KEYS | {"models": [whole, "auto"]}, output="out", **halving(SHOCK))
    assert outstanding(results)["whole"] == pytest.approx(outstanding(reserved(SHOCK))["chain_ladder"])
    pinned = hs.reserve(KEYS | yaml.safe_load(Path("out/pinned.yaml").read_text()), **halving(SHOCK))
    assert outstanding(pinned).to_dict() == pytest.approx(outstanding(results).to_dict())


def test_a_stored_model_keeps_its_load_and_its_run_is_valued_again():
    keys = KEYS | {"models": ["direct", "chain_ladder"], "report": True}
    first = hs.reserve(keys, output="first", **halving(SHOCK))
    assert outstanding(hs.value(keys, output="first")).to_dict() == pytest.approx(outstanding(first).to_dict())
    assert "2016-241" in Path("first/report.html").read_text(encoding="utf-8").partition('id="large-claims"')[2]

    keys = KEYS | {"models": ["direct"], "projection": {"paths": 20, "model": "first"}}
    without_it = hs.project(keys, **halving())
    assert outstanding(without_it).item() == pytest.approx(outstanding(first)["direct"], rel=1e-3)


def test_the_movement_says_how_the_tail_and_the_excess_have_changed():
    keys = KEYS | {"models": ["direct"]}
    then = hs.reserve(keys | {"evaluation_date": "2019-12-31"}, **halving(SHOCK))
    now = hs.reserve(keys | {"previous": then}, **halving(SHOCK))
    notes = now["notes"].set_index("code")
    tails = [run["tail_basis"]["estimate"].item() for run in (then, now)]
    assert f"from {tails[0]:,.0f} to {tails[1]:,.0f}." in notes["message"]["parts_moved"]
    assert notes["message"]["parts_moved"].endswith(f"from 0 to {notes['amount']['large_claims_capped']:,.0f}.")


def test_a_threshold_of_the_judgement_caps_the_claim_for_the_chain_ladder_too():
    judgement = {"large_claims": {"threshold": 1000} | WHY}
    results = hs.reserve(KEYS | {"models": ["chain_ladder"], "judgement": judgement}, **halving(SHOCK))
    assert 0 < (outstanding(results) - outstanding(reserved(0)))["chain_ladder"] < 2 * SHOCK
    assert results["large_claims"]["threshold"].tolist() == [1000]


def test_an_excess_in_a_case_reserve_is_reserved_for_its_own_claim():
    runs = loss_runs(400).query("date <= '2016-12-31'")
    claim = runs.query("date == '2016-12-31' and status == 'open' and report_date >= '2016'")["claim_id"].iloc[0]
    keys = config(input=LOSS_RUNS, models=["direct"])
    reserves = []
    for held in (1e6, 1.01e6):
        snapshots = runs.assign(incurred=runs["incurred"] + held * (runs["claim_id"] == claim))
        judgement = {"large_claims": {"threshold": 20_000} | WHY}
        results = hs.reserve(keys | {"judgement": judgement}, snapshots=snapshots)
        reserves.append(results["claim_reserves"].set_index("claim_id")["outstanding"])
    added = reserves[1] - reserves[0]
    # The claim also has a slight say in how far the other large claims' periods are credible.
    assert (added[str(claim)], added.sum()) == pytest.approx((10_000, 10_000), abs=1)
    assert reserves[0][str(claim)] == pytest.approx(1e6, rel=0.03)


def test_a_claim_that_pays_like_an_annuity_is_not_capped_by_default():
    book = regular(lambda year, number, paid_in: 1000 if (year, number) == (2017, 0) else 100)
    results = on_claims(book, ["direct"])
    assert results["large_claims"].empty and "capped at" not in said(results)
    assert not on_claims(book, ["direct"], large_claims={"threshold": 1500} | WHY)["large_claims"].empty


@pytest.mark.parametrize(("claims", "recency"), [(1, 1), (4, 1 / 2), (25, 1 / 3)])
def test_recent_years_weigh_more_in_the_load_the_more_large_claims_there_are(claims, recency):
    book = regular(lambda year, number, paid_in: 1200 if (year, paid_in) == (2017, 2020) and number < claims else 100)
    keys = {"input": KEYS["input"] | {"payments": {"amounts": "incremental"}}}
    results = on_claims(book, ["direct"], keys, large_claims={"threshold": 400} | WHY)
    # From 2020 back to 2015, so many origins were paid 6,000 after their first year.
    capped = 6000 * np.array([3, 3, 3, 3, 2, 1]) @ recency ** np.arange(6)
    load = results._projected.projections.gross.projected.loads["all"]
    assert load.by_dev[1] == pytest.approx(1100 * claims / capped)


def test_a_young_books_excess_is_a_share_of_what_it_has_incurred_and_not_of_the_little_it_has_paid():
    rows = []
    for year in (2018, 2019, 2020):
        for number, valued in product(range(50), range(year, 2021)):
            incurred = 2500 if number == 0 and year == 2019 and valued == 2020 else 1000
            rows.append((f"{year}-{number}", f"{valued}-12-31", f"{year}-03-01", valued - year + 1, incurred, "open"))
            rows.append((f"nil {year}-{number}", f"{valued}-12-31", f"{year}-03-01", 0, 0, "closed"))
    runs = pd.DataFrame(rows, columns=["claim_id", "date", "report_date", "paid", "incurred", "status"])
    keys = KEYS | {"input": {"snapshots": {"closed": ["closed"]}}, "models": ["incurred_chain_ladder"]}
    results = hs.reserve(keys | {"judgement": {"large_claims": {"threshold": 1500} | WHY}}, snapshots=runs)
    # Two years have been through their second period, with 999 a claim left to pay, and 500 more on the large one.
    load = results._projected.projections.gross.projected.loads["all"]
    assert load.by_dev[1] == pytest.approx(1000 / (100 * 999 + 500))


def test_a_large_claim_widens_the_range_upward():
    def upper_range(shock):
        keys = KEYS | NO_DRIFT | {"models": ["direct"], "projection": {"paths": 1000}}
        results = hs.reserve(keys, **halving(shock))
        return figure(results, "direct", column="q995") - figure(results, "direct")

    assert upper_range(SHOCK) > upper_range(0) + SHOCK


@pytest.mark.parametrize(
    ("sizes", "claims", "threshold"),
    [
        ([900, 80, 70, 60], 100, None),
        ([900, 80, 70, 60, 50, 40, 30], 100, 1000),
        ([50_500, 80, 70, 60, 50, 40, 30], 100, 500),
        ([9000, 8000, 7000, 6000, 5000, 4000, 3000], 100, 10_000),
        ([9000, 8000, 7000, 6000, 5000, 4000, 3000], 700, 6000),
    ],
)
def test_the_threshold_is_a_hundredth_of_the_cost_unless_that_would_cap_ordinary_claims(sizes, claims, threshold):
    assert Severity(np.array(sizes), sizes[0], claims, cost=100_000).threshold == pytest.approx(threshold)


def test_the_curve_is_a_pareto_distribution():
    # Ten claims above 100, with an index of 4.
    severity = Severity(np.array([100 * np.exp(0.25)] * 10 + [100]), 129, claims=1000, cost=1e6)
    beyond = 10 * 2.0**-4
    assert severity.layer(200) == pytest.approx((beyond * 200 / 3, beyond * 2 * 200**2 / 6), rel=2e-3)
    shares = [severity.unseen_share(retention) for retention in (90, 130, 200, 400)]
    assert shares[0] == 0 and shares[1] > shares[2] > shares[3] > 0


def test_late_periods_have_their_own_share_of_excess_as_far_as_there_are_large_claims():
    # Both are from each development period on.
    excess, paid = np.full(4, 30.0), np.array([800, 300, 100, 10.0])
    assert _shares_by_dev(excess, paid, large_claims=1e9)[1:] == pytest.approx([0.1, 0.3, 3], rel=1e-5)
    assert _shares_by_dev(excess, paid, large_claims=1)[1:] == pytest.approx([0.1, 330 / 3100, 330 / 3010])


def test_choosing_the_factor_that_is_shown_does_not_count_the_excess_twice():
    results = reserved(SHOCK)
    shown = results["link_ratios"].query("measure == 'paid' and dev == 4")["factor"].item()
    chosen = results.revalue(judgement={"factors": {"use": {4: shown + 1e-6}} | WHY})
    assert outstanding(chosen)["blend"] == pytest.approx(outstanding(results)["blend"], rel=1e-4)
