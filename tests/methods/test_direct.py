import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, config, figure, ledger, loss_runs, tiny

import hirem_spark as hs
from hirem_spark.methods.direct import states

KEYS = config(models=["direct"], projection={"paths": 200, "ibnr": False})

NEVER_CLOSE = {"incomplete_periods": "accept"}


def annuities(months=12):
    """Each claim is paid its own amount a year, evenly, and never closes."""
    claims, payments = [], []
    for year in range(2015, 2021):
        for number in range(60):
            claims.append((f"{year}-{number}", f"{year}-01-01", None))
            days = pd.date_range(f"{year}-01-15", "2020-12-31", freq=pd.DateOffset(months=months))
            payments += [(f"{year}-{number}", day, (10 + number**2) * months / 12) for day in days]
    return tiny(claims, payments)


def on_annuities(book, **keys):
    dated = {"evaluation_date": "2020-12-31", "input": {"as_of": "2020-12-31", "checks": NEVER_CLOSE}}
    return hs.reserve(LOCAL | dated | {"models": ["direct"], "projection": {"paths": 4}} | keys, **book)


def test_a_claims_reserve_follows_its_own_payments():
    claims = on_annuities(annuities())["claim_reserves"]
    year, number = claims["claim_id"].str.split("-", expand=True).astype(int).to_numpy().T
    owed = (year - 2015) * (10 + number**2)
    assert claims["estimate"].sum() == pytest.approx(owed.sum(), rel=0.01)
    assert claims["estimate"][number > 20].to_numpy() == pytest.approx(owed[number > 20], rel=0.05)


@pytest.mark.integration
def test_quarters_are_paid_through_the_last_observed_period():
    results = on_annuities(annuities(months=3), period="quarter")
    yearly = (10 + np.arange(60) ** 2).sum()
    assert figure(results, "direct") == pytest.approx(15 * yearly, rel=0.01)
    assert results["cash_flows"]["estimate"][:5].tolist() == pytest.approx(
        np.array([5, 5, 5, 5, 4]) * yearly / 4, rel=0.02
    )


def test_recoveries_give_a_negative_reserve():
    book = annuities()
    is_later = book["payments"]["date"].dt.year.astype(str) != book["payments"]["claim_id"].str[:4]
    book["payments"]["amount"] *= np.where(is_later, -0.1, 1)
    owed = -0.1 * 15 * (10 + np.arange(60) ** 2).sum()
    assert figure(on_annuities(book), "direct") == pytest.approx(owed, rel=0.05)


def test_a_kind_that_costs_more_later_is_reserved_in_full_when_the_mix_moves_to_it():
    claims, payments, kinds = [], [], []
    for year in range(2015, 2021):
        for number in range(600):
            is_costly = year == 2020 or number % 2 == 0
            kinds.append("costly" if is_costly else "cheap")
            claims.append((f"{year}-{number}", f"{year}-01-01", None))
            payments.append((f"{year}-{number}", f"{year}-06-01", 100))
            for later in range(year + 1, 2021):
                payments.append((f"{year}-{number}", f"{later}-06-01", 300 if is_costly else 100))
    book = tiny(claims, payments)
    book["claims"]["kind"] = kinds
    sources = {"claims": {"columns": {"settlement_date": None}}, "payments": {"amounts": "incremental"}}
    results = on_annuities(book, input=sources | {"as_of": "2020-12-31", "covariates": ["kind"]})
    newest = results["claim_reserves"].query("rep_period == 6")
    assert newest["estimate"].mean() == pytest.approx(5 * 300, rel=0.02)


def test_its_tables_add_up_by_segment():
    keys = KEYS | {"input": LOSS_RUNS, "segment_by": "type"}
    results = hs.reserve(keys, snapshots=loss_runs())
    by_segment = results["claim_reserves"].groupby("segment")["estimate"].sum()
    for segment, estimate in by_segment.items():
        assert figure(results, "direct", segment=segment) == pytest.approx(estimate)
    assert results["cash_flows"].query("segment == 'all'")["estimate"].sum() == pytest.approx(by_segment.sum())
    paths = results["path_totals"].query("quantity == 'rbns'")
    assert paths["amount"].mean() == pytest.approx(by_segment.sum(), rel=0.02)


def test_a_sample_gives_about_the_reserve_of_all_steps(monkeypatch):
    whole = figure(hs.reserve(KEYS, **ledger(20_000)), "direct")
    monkeypatch.setattr(states, "MOST_OPEN", 5000)
    sampled = figure(hs.reserve(KEYS, **ledger(20_000)), "direct")
    assert sampled != whole and sampled == pytest.approx(whole, rel=0.05)


def test_a_stored_fit_gives_the_newest_claims_the_same_reserves_alone():
    book = ledger()
    whole = hs.reserve(KEYS, output="first", **book)["claim_reserves"].set_index("claim_id")["estimate"]
    claims = book["claims"][book["claims"]["report_date"].dt.year == 2016]
    payments = book["payments"][book["payments"]["claim_id"].isin(claims["claim_id"])]
    applied = hs.project(KEYS | {"projection": {"model": "first", "paths": 4}}, claims=claims, payments=payments)
    alone = applied["claim_reserves"].set_index("claim_id")["estimate"]
    assert alone.to_numpy() == pytest.approx(whole[alone.index].to_numpy())
    assert figure(applied, "direct") == pytest.approx(alone.sum())


def test_one_period_gives_no_reserve():
    with pytest.raises(hs.InputError, match="no development has been seen"):
        on_annuities(tiny([("a", "2020-01-01", None)], [("a", "2020-02-01", 5)]))
