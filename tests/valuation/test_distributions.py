"""Quantiles, risk figures, discounting and the treaty, where the reserve's distribution is known."""

import numpy as np
import pandas as pd
import pytest
from books import figure
from closed_forms import (
    ERRORS,
    Parameters,
    book,
    both_routes,
    develop,
    monthly_claims,
    sampled_mean,
    sampled_sd,
    settings,
)
from scipy import stats

import hirem_spark as hs

PATHS = 20_000
LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q995": 0.995}
CLAIMS_A_YEAR = 2


def always_paid():
    """No claim settles and each is paid every year, so the reserve is a sum of gamma payments."""
    return book(CLAIMS_A_YEAR, settles=0, pays=1)


def sum_of_payments(results, count):
    fitted = Parameters.fitted_to(results["records"])
    return stats.gamma(count / fitted.dispersion, scale=fitted.size * fitted.dispersion)


def quantile_error(distribution, level):
    """The standard error of a sample's quantile."""
    return np.sqrt(level * (1 - level) / PATHS) / distribution.pdf(distribution.ppf(level))


def sampled_quantile(distribution, level):
    return pytest.approx(distribution.ppf(level), abs=ERRORS * quantile_error(distribution, level))


def rows_of(results, table, model="constant", quantity="rbns"):
    return results[table].query("model == @model and quantity == @quantity").set_index("basis")


@both_routes
def test_quantiles_and_risk_figures_of_a_gamma_reserve():
    valuation = {"levels": [0.9, 0.99], "confidence": 0.8}
    results = hs.reserve(settings(PATHS, False, valuation=valuation), **always_paid())
    # 2019's claims have one payment to go, and 2020's have two.
    reserve = sum_of_payments(results, 3 * CLAIMS_A_YEAR)
    for name, level in LEVELS.items():
        assert figure(results, "constant", column=name) == sampled_quantile(reserve, level)
        # The stated error is read off the paths within one standard error of the quantile.
        paths_read = 2 * np.sqrt(level * (1 - level) * PATHS)
        stated = figure(results, "constant", column=f"{name}_error")
        assert stated == pytest.approx(quantile_error(reserve, level), rel=ERRORS / np.sqrt(paths_read))

    risk = rows_of(results, "risk").loc["gross"].set_index("level")
    for level in (0.9, 0.99):
        quantile = reserve.ppf(level)
        excess = reserve.expect(lambda amount, quantile=quantile: amount - quantile, lb=quantile)
        square = reserve.expect(lambda amount, quantile=quantile: (amount - quantile) ** 2, lb=quantile)
        tail_mean = quantile + excess / (1 - level)
        tail_variance = (square - excess**2) / (1 - level) ** 2
        assert risk.loc[level, "value_at_risk"] == sampled_quantile(reserve, level)
        assert risk.loc[level, "tail_value_at_risk"] == sampled_mean(tail_mean, tail_variance, PATHS)
    adjustment = rows_of(results, "valuation").loc["gross", "risk_adjustment"]
    assert reserve.mean() + adjustment == sampled_quantile(reserve, 0.8)


@both_routes
def test_every_path_is_discounted_period_by_period():
    valuation = {"discounting": {"curve": {0.5: 0.1, 1.5: 0.5}}}
    results = hs.reserve(settings(PATHS, False, valuation=valuation), **always_paid())
    next_year = sum_of_payments(results, 2 * CLAIMS_A_YEAR)
    year_after = sum_of_payments(results, CLAIMS_A_YEAR)
    factors = np.array([1.1**-0.5, 1.5**-1.5])
    discounted = rows_of(results, "valuation").loc["gross_discounted"]
    assert discounted["estimate"] == pytest.approx(factors @ [next_year.mean(), year_after.mean()])
    # A skewed sum's standard deviation is sampled less well than a normal one's.
    assert discounted["sd"] == sampled_sd(factors**2 @ [next_year.var(), year_after.var()], PATHS / 2)


def test_the_net_figures_are_those_of_the_claims_less_their_layer():
    data = always_paid()
    valuation = {"reinsurance": {"retention": 2500, "limit": 1000}}
    valued = rows_of(hs.reserve(settings(200, False, valuation=valuation), **data), "valuation")

    payments = data["payments"].sort_values("date")
    paid = payments.groupby("claim_id")["amount"].cumsum()
    ceded = (paid - 2500).clip(0, 1000) - (paid - payments["amount"] - 2500).clip(0, 1000)
    kept = data | {"payments": payments.assign(amount=payments["amount"] - ceded)}
    by_hand = rows_of(hs.reserve(settings(200, False), **kept), "valuation").loc["gross", "estimate"]
    assert valued.loc["net", "estimate"] == pytest.approx(by_hand, rel=1e-4)
    assert by_hand < 0.95 * valued.loc["gross", "estimate"]


def test_unreported_claims_are_discounted_and_ceded_from_their_report():
    # Each month, 10 claims are reported at once and 10 four months later. All are paid 100 at once, and settle.
    claims = monthly_claims(range(36), [10, 0, 0, 0, 10])
    claims = develop(claims)["claims"].assign(settlement_date=claims["report_date"])
    payments = pd.DataFrame({"claim_id": claims["claim_id"], "date": claims["report_date"], "amount": 100.0})
    valuation = {"discounting": {"rate": 0.2}, "reinsurance": {"retention": 70}}
    results = hs.reserve(settings(1000, False, period="quarter", valuation=valuation), claims=claims, payments=payments)

    # 30 claims come in the next quarter, and 10 in the one after.
    discounted_claims = 30 * 1.2 ** -(1 / 8) + 10 * 1.2 ** -(3 / 8)
    ibnr = rows_of(results, "valuation", quantity="ibnr")["estimate"]
    assert ibnr["gross"] == pytest.approx(100 * 40)
    assert ibnr["gross_discounted"] == pytest.approx(100 * discounted_claims)
    assert ibnr["net"] == sampled_mean(70 * 40, 30**2 * 40, 1000)
    assert ibnr["net_discounted"] == sampled_mean(70 * discounted_claims, 30**2 * 40, 1000)


def test_the_chain_ladders_risk_figures_are_lognormal():
    valuation = {"levels": [0.9], "confidence": 0.8}
    results = hs.reserve(settings(2, False, models=["chain_ladder"], valuation=valuation), **book(50))
    mean, sd = figure(results, "chain_ladder"), figure(results, "chain_ladder", column="sd")
    spread = 1 + (sd / mean) ** 2
    reserve = stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))
    assert (reserve.mean(), reserve.std()) == pytest.approx((mean, sd))
    for name, level in LEVELS.items():
        assert figure(results, "chain_ladder", column=name) == pytest.approx(reserve.ppf(level))
    risk = rows_of(results, "risk", "chain_ladder").loc["gross"]
    assert risk["value_at_risk"] == pytest.approx(reserve.ppf(0.9))
    assert risk["tail_value_at_risk"] == pytest.approx(reserve.expect(lb=reserve.ppf(0.9), conditional=True))
    adjustment = rows_of(results, "valuation", "chain_ladder").loc["gross", "risk_adjustment"]
    assert adjustment == pytest.approx(reserve.ppf(0.8) - reserve.mean())
