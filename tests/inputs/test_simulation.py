import numpy as np
import pandas as pd
import pytest
from books import LOCAL, assert_same, config, ledger

import hirem_spark as hs
from hirem_spark.config.simulation import Simulated
from hirem_spark.inputs.simulation import event_start

# Mean open claims per reporting year at the start of development years 1 to 9, in the baseline.
OPEN_CLAIMS = [11_364, 9_586, 6_706, 4_635, 3_165, 2_130, 1_412, 924, 595]


@pytest.mark.integration
def test_baseline_open_claims():
    keys = LOCAL | {"input": {"simulated": {"seed": 3}}, "evaluation_date": "2028-12-31"}
    triangle = hs.records(keys)["triangles"].query("measure == 'open' and rep_period <= 9 and dev <= 9")
    means = triangle.groupby("dev")["value"].mean().to_numpy()
    assert (np.abs(means - OPEN_CLAIMS) < 3 * np.sqrt(np.array(OPEN_CLAIMS) / 9)).all()


def test_sizes_follow_the_type_and_the_run_off_is_kept():
    book = ledger(60_000)
    paid = book["payments"].merge(book["claims"])
    first_year = paid[paid["date"].dt.year == paid["report_date"].dt.year]
    means = first_year.groupby(["type", "claim_id"])["amount"].sum().groupby("type").mean()
    assert means.tolist() == pytest.approx([300, 535, 930], rel=0.08)
    assert (paid["date"] <= paid["settlement_date"]).all()
    assert ((paid["date"] - paid["report_date"]).dt.days > 9 * 366).any()
    assert book["claims"]["report_date"].dt.year.agg(["min", "max"]).tolist() == [2012, 2022]


def test_claim_mix_drifts():
    claims = ledger(60_000, scenario="claim_mix")["claims"]
    shares = claims[claims["occurrence_date"].dt.year == 2020]["type"].value_counts(normalize=True).sort_index()
    assert shares.tolist() == pytest.approx([0.40, 0.30, 0.30], abs=0.02)


def test_an_extreme_event_has_five_times_the_claims():
    claims, start = ledger(60_000, scenario="extreme_event")["claims"], event_start(Simulated(scenario="extreme_event"))
    during = (claims["occurrence_date"] - pd.Timestamp(start)).dt.days.between(0, 29)
    assert start.year == 2019
    assert during.sum() == pytest.approx(60_000 * 150 / (4018 + 120), rel=0.07)
    assert ((claims["extreme_event"] == "yes") == during).all()


def test_faster_settlement_moves_dates_but_not_sizes():
    before, after = ledger(), ledger(scenario="settlement_change")
    durations = [
        (book["claims"]["settlement_date"] - book["claims"]["report_date"]).dt.days for book in (before, after)
    ]
    factor = np.where(before["claims"]["occurrence_date"] >= "2017-01-01", 0.85, 1)
    assert (durations[1] - factor * durations[0]).abs().max() < 2
    assert after["payments"]["amount"].equals(before["payments"]["amount"])


@pytest.mark.integration
def test_the_simulate_job_writes_the_simulated_input(spark):
    simulated = {"claims": 2000, "seed": 4, "parameters": {"type_shares": [0.5, 0.5, 0]}}
    hs.simulate(LOCAL | {"input": {"simulated": simulated}, "engine": "spark"}, output="book")
    assert set(pd.read_parquet("book/claims")["type"]) == {"T1", "T2"}
    from_files = hs.reserve(config(input={"claims": "book/claims", "payments": "book/payments", "covariates": "type"}))
    assert_same(from_files, hs.reserve(config(input={"simulated": simulated})), ["reserve", "records"])


def test_hidden_is_hidden():
    with pytest.raises(hs.InputError, match="no column 'hidden'"):
        hs.records(LOCAL | {"input": {"simulated": {"claims": 100}, "covariates": ["hidden"]}})
