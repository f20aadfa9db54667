"""The three views of a tail, and their weights."""

from dataclasses import replace

import numpy as np
import pytest
from books import LOSS_RUNS, config, figure, loss_runs
from judged_books import WHY

import hirem_spark as hs
from hirem_spark.methods.tail.rates import Rate, TailRates
from hirem_spark.methods.tail.views import Views

RATES = TailRates(Rate([], 0.5), Rate([], 1.0), Rate([], 0.0), Rate([], 0.0), 0.0, 0.0, 0.0, decay=0.5, error=0.5)


def weighed(monkeypatch, *views):
    """Each view is an amount and an error."""
    monkeypatch.setattr(Views, "_amount", lambda self, rates: rates.paid_per_open.after)
    given = [view and replace(RATES, paid_per_open=Rate([], view[0]), error=view[1]) for view in views]
    return Views(None, None).weighed(*given)


def test_two_extrapolations_give_their_harmonic_mean_and_their_disagreement_is_in_the_error(monkeypatch):
    rates = weighed(monkeypatch, (100, 0.5), (300, 0.5), None)
    assert rates.paid_per_open.after == pytest.approx(150)
    assert [view.weight for view in rates.views] == pytest.approx([0.75, 0.25])
    assert rates.error**2 == pytest.approx(0.25 + np.log1p(0.75 / 9 + 0.25))
    assert weighed(monkeypatch, (100, 0.5), (100, 0.5), None).error == pytest.approx(0.5)


def test_case_reserves_weigh_by_the_inverse_of_their_variance(monkeypatch):
    rates = weighed(monkeypatch, (100, 0.5), (100, 0.5), (100, 0.25))
    assert (rates.case_weight, rates.error**2) == pytest.approx((0.8, 0.05))


def test_a_curve_of_the_other_sign_has_no_say(monkeypatch):
    assert weighed(monkeypatch, (100, 0.5), (-300, 0.1), None).paid_per_open.after == 100


def test_each_view_is_a_tail_factor_and_their_weighted_one_gives_the_tail():
    results = hs.reserve(config(input=LOSS_RUNS, models=["chain_ladder"]), snapshots=loss_runs(600))
    views = results["tail_views"].set_index("view")
    assert list(views.index) == ["open claims", "fitted curve", "case reserves", "weighted"]
    factor = views["tail_factor"]["weighted"]
    assert views["weight"][:3] @ views["tail_factor"][:3] == pytest.approx(factor) and factor > 1.01
    chosen = results.revalue({"tail_factor": {"factor": factor} | WHY})
    assert figure(chosen, "chain_ladder", "outstanding") == pytest.approx(
        figure(results, "chain_ladder", "outstanding")
    )
