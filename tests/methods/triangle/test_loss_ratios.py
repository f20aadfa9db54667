"""Bornhuetter-Ferguson with a given loss ratio, on books that are exactly on plan."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, long_triangle
from judged_books import KEYS, WHY, regular

import hirem_spark as hs

MODEL = "bornhuetter_ferguson"
# Shares of the ultimate, which is 800. Paid has a tail factor of 1.25, and incurred one of 1.1.
PAID = np.array([0.3, 0.5, 0.7, 0.8])
INCURRED = np.array([0.5, 0.7, 0.85, 1 / 1.1])


def on_plan(premium=1000):
    paid, incurred = ([800 * shares[:ages] for ages in (4, 3, 2, 1)] for shares in (PAID, INCURRED))
    return long_triangle(2017, paid=paid, incurred=incurred).assign(premium=premium, expected_loss_ratio=0.8)


def with_tail(basis, **keys):
    tail = {"factor": 1.25 if basis == "paid" else 1.1, "basis": basis} | WHY
    keys |= {"models": [{"name": MODEL, "basis": basis}], "judgement": {"tail_factor": [tail]}}
    return hs.reserve(LOCAL | {"projection": {"paths": 20}} | keys, triangles=on_plan())


@pytest.mark.parametrize("max_development", [None, 3])
@pytest.mark.parametrize("basis", ["paid", "incurred"])
def test_the_ratio_has_the_tail_in_it(basis, max_development):
    results = with_tail(basis, max_development=max_development)
    assert results["ultimates"]["ultimate"].to_numpy() == pytest.approx([800] * 4)


def test_the_payments_within_the_triangle_leave_room_for_the_tail():
    results = with_tail("paid")
    assert figure(results, MODEL, "total") == pytest.approx(800 * (0.1 + 0.3 + 0.5))


@pytest.mark.integration
@pytest.mark.parametrize("model", [MODEL, "blend"])
@pytest.mark.parametrize("premium", [1, 1_000_000])
def test_a_premium_in_another_unit_stops_a_job_that_has_a_ratio(model, premium):
    keys = LOCAL | {"models": [model], "projection": {"paths": 20}}
    with pytest.raises(hs.InputError, match="premium in the unit of the claims"):
        hs.reserve(keys, triangles=on_plan(premium))
    without_ratio = [on_plan(amount).drop(columns="expected_loss_ratio") for amount in (premium, 1000)]
    in_other_unit, in_same_unit = (figure(hs.reserve(keys, triangles=cells), model, "total") for cells in without_ratio)
    assert in_other_unit == pytest.approx(in_same_unit)


def on_claims(ratio, **keys):
    """Each year costs 24,000 on a premium of 30,000. One claim in six costs 1,400, and the others 200."""
    book = regular(lambda year, number, paid_in: 350 if number % 6 == 0 else 50)
    premium = pd.DataFrame({"accident_year": range(2014, 2021), "premium": 30_000, "expected_loss_ratio": ratio})
    return hs.reserve(KEYS | {"models": [MODEL]} | keys, premium=premium, **book)


@pytest.mark.parametrize("ratio", [0.5, 0.8, 1.1])
@pytest.mark.parametrize(("retention", "net_on_plan"), [(1e6, 36_000), (1050, 25_500)])
def test_the_net_book_keeps_the_ratio(ratio, retention, net_on_plan):
    """The layer takes the last of a large claim's four payments, in each of the three open years."""
    results = on_claims(ratio, valuation={"reinsurance": {"retention": retention}})
    bases = results["valuation"].query("quantity == 'total'").set_index("basis")["estimate"]
    assert bases["gross"] == pytest.approx(36_000 * ratio / 0.8, rel=0.01)
    assert bases["net"] == pytest.approx(net_on_plan * ratio / 0.8, rel=0.01)


@pytest.mark.integration
def test_a_threshold_for_large_claims_keeps_the_ratio():
    results = on_claims(1.1, judgement={"large_claims": [{"threshold": 1399} | WHY]})
    assert figure(results, MODEL, "total") == pytest.approx(36_000 * 1.1 / 0.8, rel=0.01)
