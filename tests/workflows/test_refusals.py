"""What needs no fit to be refused is refused before any."""

import pandas as pd
import pytest
from books import LOCAL, PLAIN, config, ledger, long_triangle

import hirem_spark as hs
from hirem_spark.methods.registry import PRESETS

WHY = {"reason": "Because."}
TAIL = {"tail_factor": {"factor": 1.2} | WHY}
FACTOR = {"factors": {"use": {1: 3}} | WHY}
BY_TYPE = {"segment_by": "type"}
MONTHLY = BY_TYPE | {"period": "month", "projection": {"paths": 60_000}}
CELLS = long_triangle(2017, paid=[[100, 200, 220, 220], [100, 150, 165], [200, 600], [100]])


class Fitted(BaseException):
    """No job takes it for a group or a member that has failed."""


@pytest.fixture
def no_fits(monkeypatch):
    def fit_all(cls, methods, records, options):
        if methods:
            raise Fitted
        return methods

    for kind in set(PRESETS.values()):
        monkeypatch.setattr(kind, "fit_all", classmethod(fit_all))


def treaty(**terms):
    return {"valuation": {"reinsurance": terms}, "projection": {"paths": 4}}


OF_ANY_JOB = [
    ({"projection": {"paths": 10**6}, "period": "half"}, "With 10 periods, projection.paths can be at most 500,000"),
    (MONTHLY | {"models": ["blend"]}, "With 3 segments and 60 periods, projection.paths can be at most 55,555"),
    (MONTHLY | {"models": ["cape_cod"]}, "With 3 segments and 60 periods"),
    (MONTHLY | {"valuation": {"reinsurance": {"quota_share": 0.5}}}, "With 3 segments and 60 periods"),
    (treaty(by_accident_year={2016: {}}) | {"projection": {"ibnr": False}}, "need occurrence dates"),
    ({"models": ["auto", "case_development"]}, "needs case reserves"),
]
OF_A_RESERVE = [
    (BY_TYPE | {"valuation": {"correlation": {"type=T1": {"type=T4": 0.5}}}}, "no segment 'type=T4'"),
    (MONTHLY | {"valuation": {"correlation": 0.5}}, "With 3 segments and 60 periods"),
    (MONTHLY | {"judgement": {"select": {"model": "plain"} | WHY}}, "With 3 segments and 60 periods"),
    (treaty(by_accident_year={2061: {}}), "no accident year 2061. They run from 201. to 2016"),
    (treaty(by_accident_year={1999: {}}), "no accident year 1999"),
    ({"judgement": FACTOR}, "does not act on plain, which is the headline"),
    ({"models": ["auto"], "judgement": FACTOR}, "no model develops the paid triangle with it"),
]


@pytest.mark.parametrize("job", [hs.reserve, hs.fit])
@pytest.mark.parametrize(("keys", "message"), OF_ANY_JOB + OF_A_RESERVE)
def test_a_reserve_is_refused_unfitted(no_fits, job, keys, message):
    with pytest.raises(hs.InputError, match=message):
        job(config(**keys), **ledger(300))


@pytest.mark.parametrize(("keys", "message"), OF_ANY_JOB)
def test_a_backtest_is_refused_unfitted(no_fits, keys, message):
    with pytest.raises(hs.InputError, match=message):
        hs.backtest(config(**keys, backtest={"dates": ["2016-12-31"], "horizon": 1}), **ledger(300))


@pytest.mark.parametrize(
    "keys",
    [
        {"models": ["blend"], "judgement": FACTOR | TAIL, "projection": {}},
        {"models": ["direct"], "projection": {"future_inflation": 0.03}},
        MONTHLY | {"models": ["chain_ladder"], "valuation": {"correlation": 0.5}},
        treaty(by_accident_year={2017: {}, 2018: {}}),
        {"models": ["blend"], "judgement": {"factors": {"last": 2} | WHY}},
        {"judgement": FACTOR | {"select": {"model": "chain_ladder"} | WHY}},
    ],
)
def test_what_can_be_done_reaches_the_fit(no_fits, keys):
    with pytest.raises(Fitted):
        hs.reserve(config(**keys), **ledger(300))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"valuation": {"reinsurance": {"retention": 50}}}, "A treaty needs claims"),
        ({"projection": {"future_inflation": 0.03}}, "cannot act on given triangles"),
        ({"input": {"as_of": "2019-12-31"}}, "To value them at 2019-12-31, set `evaluation_date`"),
    ],
)
def test_what_triangles_cannot_take_is_refused_unfitted(no_fits, keys, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(LOCAL | keys, triangles=CELLS)


def test_a_loss_ratio_that_would_be_ignored_is_refused_unfitted(no_fits):
    premium = pd.DataFrame({"accident_year": range(2011, 2017), "premium": 1e5, "expected_loss_ratio": 0.7})
    with pytest.raises(hs.InputError, match="would ignore the premium and its expected_loss_ratio"):
        hs.reserve(config(models=["bornhuetter_ferguson"]), premium=premium, **ledger(300))


@pytest.fixture(scope="module")
def earlier():
    return hs.reserve(config(models=["chain_ladder"], evaluation_date="2015-12-31"), **ledger(300))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"evaluation_date": "2015-12-31"}, "which is not before 2015-12-31"),
        ({"period": "quarter"}, "the same `period` in both runs"),
        ({"models": [PLAIN]}, "shares no model with this one"),
        ({"input": {"covariates": ["type"], "filter": {"exclude": {"type": "T1"}}}}, "another book or input.filter"),
        ({"previous": "nowhere"}, "Name the output of a `reserve` run"),
    ],
)
def test_a_wrong_previous_is_refused_unfitted(earlier, no_fits, keys, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(config(previous=earlier) | keys, **ledger(300))
