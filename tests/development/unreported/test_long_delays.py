"""The number of unreported claims where delays are long, or reports are not spread over the months."""

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, figure, said

import hirem_spark as hs

END = pd.Timestamp("2020-12-31")
LAYERS = [
    {"name": "payment", "family": "binomial", "formula": "1"},
    {"name": "size", "family": "gamma", "given": "payment", "formula": "1"},
]
KEYS = LOCAL | {"evaluation_date": "2020-12-31", "models": [{"name": "m", "layers": LAYERS}]}
KEYS |= {"projection": {"paths": 200}}


def accidents(by_year):
    """Evenly over each year, up to 2020."""
    years = range(2021 - len(by_year), 2021)
    days = [pd.date_range(f"{year}-01-01", f"{year}-12-31", count) for year, count in zip(years, by_year, strict=True)]
    return pd.Series(np.concatenate(days)).dt.floor("D")


def after(days, delays):
    return days + pd.to_timedelta(np.asarray(delays).astype(int), "D")


def counted(occurred, reported, **frames):
    """The results, and the estimate over the truth."""
    claims = pd.DataFrame({"occurrence_date": occurred, "report_date": reported, "settlement_date": reported})
    claims["claim_id"] = claims.index
    payments = claims[["claim_id"]].assign(date=reported, amount=100 + claims.index % 7)
    results = hs.reserve(KEYS, claims=claims, payments=payments, **frames)
    return results, figure(results, "m", "ibnr_claims") / (reported > END).sum()


def test_a_last_year_that_has_not_reported_takes_its_level_from_earlier_ones():
    occurred = accidents([1000] * 8)
    results, ratio = counted(occurred, after(occurred, np.random.default_rng(1).normal(750, 90, len(occurred))))
    assert ratio == pytest.approx(1, abs=0.05)
    assert "Only about 0% of the last twelve months' claims" in said(results, "warning")
    assert figure(results, "m", "ibnr_claims", "sd") < 0.25 * figure(results, "m", "ibnr_claims")


def test_premium_tells_of_a_growth_that_no_report_shows_yet():
    by_year = [200] * 6 + [400, 600]
    occurred = accidents(by_year)
    reported = after(occurred, np.random.default_rng(1).normal(750, 90, len(occurred)))
    premium = pd.DataFrame({"accident_year": range(2013, 2021), "premium": 500.0 * np.array(by_year)})
    assert counted(occurred, reported)[1] < 0.5
    assert counted(occurred, reported, premium=premium)[1] == pytest.approx(1, abs=0.05)


def test_claims_come_later_than_any_delay_yet_seen():
    occurred = accidents([4000] * 4)
    results, ratio = counted(occurred, after(occurred, np.random.default_rng(1).exponential(730, len(occurred))))
    assert ratio == pytest.approx(1, abs=0.1)
    assert "still reported at the longest delays" in said(results, "warning")


def test_reports_that_are_dated_by_year():
    occurred = accidents([1200] * 8)
    is_late = (occurred.dt.month >= 10) & (occurred.index % 2 == 0)
    next_year = pd.to_datetime((occurred.dt.year + 1).astype(str) + "-02-15")
    results, ratio = counted(occurred, occurred.mask(is_late, next_year))
    assert ratio == pytest.approx(1, abs=0.05)
    assert "the pattern of reporting delays mispredicted" in said(results, "warning")


def test_claims_that_are_entered_after_their_report_date():
    occurred = accidents([1200] * 8)
    entered = after(occurred, np.full(len(occurred), 60))
    valued = entered + pd.offsets.YearEnd(0)
    runs = pd.DataFrame({"occurrence_date": occurred, "report_date": occurred, "date": valued})
    runs = runs.assign(claim_id=runs.index, paid=100 + runs.index % 7, status="open")
    runs = pd.concat([runs, runs.assign(date=valued + pd.offsets.YearEnd(1), status="closed")])
    results = hs.reserve(KEYS | {"input": {"snapshots": {"closed": ["closed"]}}}, snapshots=runs)
    assert figure(results, "m", "ibnr_claims") == pytest.approx((entered > END).sum(), rel=0.05)


def test_premium_that_cannot_give_the_level_is_named():
    occurred = accidents([200] * 4)
    premium = pd.DataFrame({"accident_year": range(2017, 2021), "premium": [0.0, 10, 10, 10]})
    results, _ = counted(occurred, after(occurred, np.full(len(occurred), 40)), premium=premium)
    assert "claims but no premium above 0" in said(results, "warning")


def test_a_year_without_premium_or_reports_has_no_unreported_claims():
    by_year = [600] * 7 + [0]
    occurred = accidents(by_year)
    reported = after(occurred, np.random.default_rng(1).normal(750, 90, len(occurred)))
    premium = pd.DataFrame({"accident_year": range(2013, 2021), "premium": 500.0 * np.array(by_year)})
    assert counted(occurred, reported, premium=premium)[1] == pytest.approx(1, abs=0.05)
