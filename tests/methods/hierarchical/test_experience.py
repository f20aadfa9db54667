"""What a claim, its cohort and its kind have shown so far informs their future."""

import re
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, LOSS_RUNS, assert_same, config, figure, ledger, loss_runs, said

import hirem_spark as hs
from hirem_spark.config.layers import Layer
from hirem_spark.development.calendar import Calendar
from hirem_spark.methods.hierarchical.experience.anchors import with_anchors
from hirem_spark.methods.hierarchical.layers import record_sample
from hirem_spark.methods.hierarchical.layers.cells import SHARE, rows_to_fit
from hirem_spark.pyfunc import ReservingModel

ONE_PATH = {"paths": 1, "ibnr": False, "parameter_uncertainty": False}
AUTO = config(models=["auto"], projection=ONE_PATH)
RUNS = config(input=LOSS_RUNS, models=["auto"], projection=ONE_PATH)
SIZE = Layer(name="size", family="gamma", formula="own.paid")


def annuities(claims=1500, own_sd=0.0, cohort_sd=0.0, seed=1):
    """Claims that are paid every quarter at their own level, until they close at a constant rate.

    Returns the ledger and, by claim, the expected payment in each quarter.
    """
    rng = np.random.default_rng(seed)
    reported = pd.Timestamp("2011-01-01") + pd.to_timedelta(rng.integers(2190, size=claims), "D")
    quarters = rng.geometric(0.08, claims)
    of_cohort = rng.normal(0, cohort_sd, 6)[reported.year - 2011]
    level = 1000 * np.exp(rng.normal(0, own_sd, claims) + of_cohort)
    claim = np.repeat(np.arange(claims), quarters)
    number = np.arange(len(claim)) - np.repeat(np.cumsum(quarters) - quarters, quarters)
    book = {
        "claims": pd.DataFrame(
            {
                "claim_id": np.arange(claims),
                "report_date": reported,
                "settlement_date": reported + pd.to_timedelta(91 * quarters - 1, "D"),
                "type": rng.choice(["A", "B"], claims),
            }
        ),
        "payments": pd.DataFrame(
            {
                "claim_id": claim,
                "date": reported[claim] + pd.to_timedelta(91 * number, "D"),
                "amount": (level[claim] * rng.gamma(1, 1, len(claim)) + 1).round(2),
            }
        ),
    }
    return book, pd.Series(level)


def scaled(book, claim_ids, factor):
    payments = book["payments"]
    amount = payments["amount"].mask(payments["claim_id"].isin(claim_ids), factor * payments["amount"])
    return book | {"payments": payments.assign(amount=amount)}


def by_claim(results):
    claims = results["claim_reserves"].query("open == 1")
    return claims.set_index(claims["claim_id"].astype(str).astype(int))["estimate"]


def one_claim(periods):
    """Paid 10 in its first period, 20 in its second, and so on, with a type that changes in each."""
    dev = np.arange(1, periods + 1)
    return {
        "claim_id": pd.Categorical(["a"] * periods),
        "dev": dev,
        "calendar_period": dev,
        "open": np.ones(periods, np.int8),
        "size": 10.0 * dev,
        "paid_to_date": 5.0 * dev * (dev - 1),
        "case_reserve": 100.0 * dev,
        "type": dev,
    }


def anchored(records, calendar):
    rows = rows_to_fit(SIZE, records, np.ones(len(records["dev"]), bool))
    pairs = with_anchors(records, record_sample.sample_records(SIZE, rows, 1), ["type"], 1.0, calendar)
    table = pd.DataFrame({name: pairs[name] for name in ("dev", "type", "own.fade", SHARE)})
    amounts = {name: np.expm1(pairs[f"own.{name}"]) for name in ("paid", "recent", "reserve")}
    return table.assign(**amounts).rename(columns={SHARE: "share", "own.fade": "fade"})


def test_a_record_is_shared_among_the_anniversaries_before_it():
    pairs = anchored(one_claim(18), Calendar(date(2020, 12, 31), "quarter", 18))
    assert pairs.groupby("dev")["share"].sum().to_numpy() == pytest.approx(1)

    # Periods 2, 6, 10 and 14 end on anniversaries.
    of_period_12 = pairs.query("dev == 12")
    assert of_period_12["paid"].tolist() == pytest.approx([550, 210, 30])
    assert of_period_12["recent"].tolist() == pytest.approx([340, 180, 30])
    assert of_period_12["reserve"].tolist() == pytest.approx([1100, 700, 300])
    assert of_period_12["type"].tolist() == [11, 7, 3]
    assert of_period_12["fade"].tolist() == pytest.approx(np.exp([0, -0.5, -1]))
    # Before the first anniversary, the end of the reporting period is the anchor.
    assert pairs.query("dev == 2")["paid"].tolist() == pytest.approx([10])
    assert pairs.query("dev == 1")[["paid", "recent", "reserve"]].to_numpy().tolist() == [[0, 0, 0]]


def test_a_large_books_sample_keeps_each_periods_records_and_nearly_its_total(monkeypatch):
    table = hs.records(config(), **ledger(20_000))["records"].query("payment == 1 and open == 1")
    records = {name: table[name].to_numpy() for name in ("dev", "size", "open")}
    records["claim_id"] = pd.Categorical(table["claim_id"].astype(str))
    monkeypatch.setattr(record_sample, "MAX_ROWS", 3000)
    sample = record_sample.sample_records(SIZE, rows_to_fit(SIZE, records, np.ones(len(table), bool)), 1)

    dev = records["dev"][sample.rows]
    assert (dev > 1).sum() == pytest.approx(3000, rel=0.05)
    assert sample.dropped == len(table) - len(dev) > 3000
    assert np.bincount(dev, sample.weight) == pytest.approx(np.bincount(records["dev"]))
    totals = np.bincount(dev, sample.weight * records["size"][sample.rows])
    assert totals == pytest.approx(np.bincount(records["dev"], records["size"]), rel=0.08)


@pytest.mark.integration
def test_a_claims_own_level_sets_its_reserve_whatever_the_period_or_the_currency():
    book, level = annuities(own_sd=1)
    results = hs.reserve(AUTO, **book)
    reserves = by_claim(results)
    of_2015 = reserves[book["claims"]["report_date"].dt.year[reserves.index] == 2015]
    slope, _ = np.polyfit(np.log(level[of_2015.index]), np.log(of_2015), 1)
    # A year or two of payments tell most of a claim's level, and never all.
    assert 0.5 < slope < 1
    assert figure(results, "auto", column="estimate_error") == 0

    def next_two_years(results, per_year):
        """Of the claims reported from 2013 on, which both grids follow that far."""
        cells = results["projected_triangles"].query("measure == 'paid' and rep_period > 2 * @per_year")
        return cells.query("rep_period + dev - 1 <= 8 * @per_year")["value"].sum()

    by_quarter = hs.reserve(AUTO | {"period": "quarter"}, **book)
    # docs/accuracy.md has the gap on the panel; a tenth is the most that one book should show.
    assert next_two_years(by_quarter, 4) == pytest.approx(next_two_years(results, 1), rel=0.1)
    in_cents = hs.reserve(AUTO, **scaled(book, level.index, 100))
    assert figure(in_cents, "auto") == pytest.approx(100 * figure(results, "auto"), rel=1e-4)


@pytest.mark.integration
def test_the_newest_cohort_is_followed_as_far_as_earlier_ones_show():
    def response(cohort_sd):
        book, _ = annuities(4000, cohort_sd=cohort_sd)
        newest = book["claims"].query("report_date >= '2016-01-01'")["claim_id"]
        before, after = (hs.reserve(AUTO, **one) for one in (book, scaled(book, newest, 3)))
        assert re.search(r"The claims reported in 2016 have so far been paid \d+% more", said(after, "warning"))
        reserves = [by_claim(results).reindex(newest).sum() for results in (before, after)]
        return reserves[1] / reserves[0]

    where_cohorts_differ = response(cohort_sd=0.4)
    assert where_cohorts_differ == pytest.approx(3, rel=0.2)
    assert 1.2 < response(cohort_sd=0) < 0.8 * where_cohorts_differ


@pytest.mark.integration
def test_a_new_and_costly_kind_is_not_reserved_as_an_old_one():
    book, _ = annuities(4000)
    claims = book["claims"]
    book = scaled(book, claims.query("type == 'B'")["claim_id"], 3)
    is_newest = claims["report_date"] >= "2016-01-01"
    claims.loc[is_newest & (claims["claim_id"] % 4 == 0) & (claims["type"] == "A"), "type"] = "new"
    book = scaled(book, claims.query("type == 'new'")["claim_id"], 10)

    results = hs.reserve(AUTO | {"models": ["auto", "glm"]}, **book)
    reserves = by_claim({"claim_reserves": results["claim_reserves"].query("model == 'auto'")})
    mean = reserves.groupby(claims["type"][is_newest]).mean()
    assert mean["B"] / mean["A"] == pytest.approx(3, rel=0.15)
    assert 6 < mean["new"] / mean["A"] < 12
    warned = results["notes"].query("message.str.contains('have a new value of .type., such as .new.')")
    assert warned["model"].tolist() == ["auto", "glm"]


@pytest.mark.integration
def test_a_case_reserve_persists_and_a_constant_one_changes_nothing():
    runs = loss_runs(1500)
    results = hs.reserve(RUNS | {"projection": ONE_PATH | {"claim_paths": 20}}, snapshots=runs)
    states = results["claim_states"].query("open == 1 and dev == 2").set_index("claim_id")["case_reserve"]
    reserves = results["claim_reserves"].set_index("claim_id")["estimate"]
    assert states.corr(reserves[states.index], "spearman") > 0.8
    # In this book, a case reserve shrinks by 11% a year for as long as its claim stays open.
    third_year = results["paths"].query("rep_period == 5 and dev == 4 and closing_reserve > 0")
    third_year = third_year[third_year["claim_id"].isin(states.index)]
    opening = states[third_year["claim_id"]].to_numpy()
    assert third_year["closing_reserve"].sum() / opening.sum() == pytest.approx(0.89**3, rel=0.2)

    # A case reserve is part of a claim's size, and so of the severity curve.
    keys = RUNS | {"models": [{"name": "auto", "cap_claims": False}]}
    without = hs.reserve(keys, snapshots=runs.drop(columns="incurred"))
    constant = hs.reserve(keys, snapshots=runs.assign(incurred=runs["paid"] + 500))
    assert_same(without, constant, ["reserve", "layers", "coefficients"])


@pytest.mark.integration
def test_a_pin_gives_the_same_reserve_with_unreported_claims():
    keys = RUNS | {"projection": {"paths": 10}}
    runs = loss_runs(800)
    results = hs.reserve(keys, snapshots=runs, output="out")
    pinned = yaml.safe_load(Path("out/pinned.yaml").read_text())
    assert_same(results, hs.reserve(keys | pinned, snapshots=runs), ["reserve"], exact=False)
    assert figure(results, "auto", "ibnr") > 0


@pytest.mark.integration
def test_a_logged_model_does_not_take_missing_payments_for_none(caplog):
    book, _ = annuities(own_sd=1)
    results = hs.reserve(AUTO, **book)
    model = ReservingModel(results._methods[0])
    asked = {"evaluation_date": "2016-12-31"}
    with_payments = model.predict(book["claims"].merge(book["payments"]), asked)
    assert with_payments["estimate"].sum() == pytest.approx(figure(results, "auto"))
    assert "without payments" not in caplog.text

    without = model.predict(book["claims"], asked)
    assert without["estimate"].sum() == pytest.approx(figure(results, "auto"), rel=0.15)
    assert "The claims come without payments" in caplog.text


def test_own_experience_needs_claim_ids():
    table = hs.records(config(), **ledger())["records"]
    columns = ["rep_period", "dev", "settlement", "payment", "size"]
    layers = [{"name": "size", "family": "gamma", "formula": "own.paid"}]
    with pytest.raises(hs.InputError, match=r"'own\.paid' needs claim ids"):
        hs.fit(LOCAL | {"models": [{"name": "mine", "layers": layers}]}, records=table.query("open == 1")[columns])
