"""The same seed gives the same numbers, wherever and in whatever order the work is done, and nothing looks ahead."""

import numpy as np
import pandas as pd
import pytest
from books import LOSS_RUNS, PLAIN, assert_same, config, figure, ledger, loss_runs, with_layer

import hirem_spark as hs
from hirem_spark.development.building import read as reading
from hirem_spark.methods.hierarchical.simulation import tasks

GBM = {"learner": "gbm", "formula": None, "params": {"trees": [10, 20], "depth": 2, "shrinkage": 0.2}}
HISTORY = with_layer(2, covariates=["type", "dev", "paid_to_date"], **GBM) | {"name": "history"}
SELECTED = with_layer(1, formula=None, covariates=["type", "dev", "rep_delay", "settlement"]) | {"name": "selected"}
KEYS = config(models=["chain_ladder", SELECTED, HISTORY], segment_by="line", projection={"paths": 10, "claim_paths": 1})


@pytest.fixture
def book(monkeypatch):
    """Spread over several buckets and blocks of paths."""
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 2000)
    frames = ledger(2500)
    frames["claims"]["line"] = np.where(frames["claims"].index % 3, "motor", "fire & theft")
    return frames


def shuffled(frames):
    return {name: frame.sample(frac=1, random_state=1) for name, frame in frames.items()}


@pytest.mark.integration
def test_both_engines_any_partitions_any_row_order(spark, book):
    local = hs.reserve(KEYS, **book)
    assert local._records.buckets > 1
    assert_same(local, hs.reserve(KEYS, **shuffled(book)))
    frames = {name: spark.createDataFrame(frame).repartition(5) for name, frame in shuffled(book).items()}
    spark.conf.set("spark.sql.shuffle.partitions", "3")
    try:
        on_spark = hs.reserve(KEYS | {"engine": "spark"}, **frames)
    finally:
        spark.conf.unset("spark.sql.shuffle.partitions")
    assert not isinstance(on_spark["records"], pd.DataFrame)
    assert_same(local, on_spark)


@pytest.mark.integration
def test_buckets_and_path_blocks_change_no_estimate(monkeypatch):
    paths = 4000
    selected = config(models=[PLAIN, SELECTED])
    many_paths = config(models=[PLAIN], projection={"paths": paths, "ibnr": False})
    whole = hs.reserve(selected, **ledger())
    whole_sd = figure(hs.reserve(many_paths, **ledger()), "plain", column="sd")
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1500)
    monkeypatch.setattr(tasks, "PATH_BLOCK", 20)
    split = hs.reserve(selected, **ledger())
    assert_same(whole, split, ["coefficients", "claim_reserves", "triangles", "records"], exact=False)

    monkeypatch.setattr(tasks, "PATH_BLOCK", 2000)
    split_sd = figure(hs.reserve(many_paths, **ledger()), "plain", column="sd")
    # Four standard errors of the ratio of two standard deviations, each from `paths / 2` independent pairs.
    assert split_sd == pytest.approx(whole_sd, rel=4 / np.sqrt(paths / 2))


@pytest.mark.integration
def test_another_seed_gives_other_paths():
    first, second = (hs.reserve(config(projection={"paths": 50, "seed": seed}), **ledger()) for seed in (1, 2))
    assert figure(first, "plain") == figure(second, "plain")
    assert figure(first, "plain", column="q50") != figure(second, "plain", column="q50")


# The reconciliation counts the rows after the evaluation date, so it alone may differ.
def assert_same_results(left, right):
    assert_same(left, right, [name for name in left if name != "reconciliation"])


@pytest.mark.integration
def test_a_ledger_has_no_look_ahead(book):
    keys, end = KEYS | {"input": {"covariates": ["type"], "as_of": "2016-12-31"}}, "2016-12-31"
    claims, payments = book["claims"], book["payments"]
    whole = hs.reserve(keys, **book)
    known = claims[claims["report_date"] <= end]
    known = known.assign(settlement_date=known["settlement_date"].where(known["settlement_date"] <= end))
    assert_same_results(whole, hs.reserve(keys, claims=known, payments=payments[payments["date"] <= end]))

    claims.loc[claims["report_date"] > end, ["type", "line", "occurrence_date"]] = [
        "A0",
        "new",
        pd.Timestamp("1990-01-01"),
    ]
    claims.loc[claims["settlement_date"] > end, "settlement_date"] += pd.Timedelta(days=400)
    payments.loc[payments["date"] > end, "amount"] *= -7
    assert_same_results(whole, hs.reserve(keys, **book))


@pytest.mark.integration
def test_loss_runs_have_no_look_ahead():
    runs, keys = (
        loss_runs(500),
        config(
            input=LOSS_RUNS, models=["chain_ladder", "auto"], evaluation_date="2015-12-31", projection={"paths": 20}
        ),
    )
    whole, later = hs.reserve(keys, snapshots=runs), runs["date"] > "2015-12-31"
    assert_same_results(whole, hs.reserve(keys, snapshots=runs[~later]))
    runs.loc[later, ["paid", "incurred", "status", "type", "report_date"]] = [
        5.0,
        9.0,
        "new",
        "T0",
        pd.Timestamp("2001-01-01"),
    ]
    assert_same_results(whole, hs.reserve(keys, snapshots=runs))


@pytest.mark.integration
def test_records_have_no_look_ahead():
    rows = hs.records(config(evaluation_date="2018-12-31"), **ledger(1000))["records"]
    keys, later = config(evaluation_date=None, evaluation_period=5), rows["calendar_period"] > 5
    whole = hs.reserve(keys, records=rows)
    assert_same_results(whole, hs.reserve(keys, records=rows[~later]))
    rows.loc[later, ["size", "settlement", "type"]] = [np.nan, 1, "T0"]
    assert_same_results(whole, hs.reserve(keys, records=rows))
