"""Chosen link ratios and tail factors, gross and net."""

import numpy as np
import pytest
from books import config, figure, ledger, long_triangle, said
from judged_books import (
    PAID,
    WHY,
    assert_ties,
    on_claims,
    on_triangle,
    outstanding,
    regular,
    with_young_segment,
)

import hirem_spark as hs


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


def test_a_tail_factor_takes_the_place_of_the_curve():
    results = on_triangle(tail_factor={"factor": 1.05} | WHY)
    total = figure(results, "chain_ladder", "total")
    assert figure(results, "chain_ladder", "outstanding") == pytest.approx(total + 0.05 * (1085 + total))
    assert results["tail_basis"]["basis"].item() == "a chosen factor"


def net(results):
    rows = results["valuation"].query("segment == 'all' and quantity == 'outstanding' and basis == 'net'")
    return rows["estimate"].item()


@pytest.mark.any_version
def test_the_net_book_takes_its_share_of_a_chosen_factor():
    # Of each fourth payment of 100, the insurer bears 25. Its factor is 13 / 12, and the gross one 4 / 3.
    book, treaty = regular(lambda *_: 100), {"valuation": {"reinsurance": {"retention": 325}}}
    plain = on_claims(book, ["chain_ladder"], treaty)
    on_net = [net(plain), net(plain.revalue({"factors": {"use": {3: 5 / 3}} | WHY}))]
    assert on_net == pytest.approx([60 * (25 + 125 + 225), 60 * (50 + 150 + 250)], rel=0.003)


@pytest.mark.integration
def test_confirming_the_fitted_tail_leaves_the_net_reserve():
    keys = config(models=["chain_ladder"], valuation={"reinsurance": {"retention": 3000}})
    book = ledger(800)
    plain = hs.reserve(keys, **book)
    tail = plain["tail_basis"]["estimate"].item()
    factor = 1 + tail / (plain["ultimates"]["ultimate"].sum() - tail)
    judged = plain.revalue({"tail_factor": {"factor": factor} | WHY})
    assert outstanding(judged).item() == pytest.approx(outstanding(plain).item(), rel=0.005)
    assert net(judged) == pytest.approx(net(plain), rel=0.005)
    assert judged["tail_basis"]["sd"].item() == pytest.approx(plain["tail_basis"]["sd"].item(), rel=0.1)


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
