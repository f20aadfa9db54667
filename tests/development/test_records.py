"""Records and triangles, from each kind of input."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, PLAIN, assert_same, config, figure, ledger, loss_runs, tiny
from dateutil.relativedelta import relativedelta
from hypothesis import example, given, settings
from hypothesis import strategies as st

import hirem_spark as hs
from hirem_spark.development.calendar import Calendar

MONTHS = {"year": 12, "half": 6, "quarter": 3, "month": 1}
DAYS = st.dates(date(2015, 1, 1), date(2021, 12, 31))


@cache
def period_ends(evaluation, period):
    month_end = (evaluation + timedelta(1)).day == 1
    return [evaluation + relativedelta(months=-MONTHS[period] * k, day=31 if month_end else None) for k in range(100)]


def period_end(day, evaluation, period):
    return min(end for end in period_ends(evaluation, period) if end >= day)


@pytest.mark.integration
@settings(max_examples=40)
@given(evaluation=DAYS, period=st.sampled_from(list(MONTHS)), seed=st.integers(0, 1000))
@example(date(2020, 2, 29), "year", 1)
@example(date(2020, 2, 29), "month", 2)
@example(date(2021, 2, 28), "year", 3)
@example(date(2020, 2, 28), "quarter", 4)
@example(date(2020, 8, 30), "half", 5)
@example(date(2020, 3, 31), "month", 6)
def test_triangles_tie_to_the_ledger(evaluation, period, seed):
    rng = np.random.default_rng(seed)
    edges = [date(2016, 2, 28), date(2016, 2, 29), date(2016, 3, 1), date(2020, 2, 29), evaluation, date(2014, 12, 31)]
    reports = edges + [date(2014, 6, 1) + timedelta(int(days)) for days in rng.integers(2500, size=25)]
    claims = [(n, day, day + timedelta(int(rng.integers(900))) if n % 4 else None) for n, day in enumerate(reports)]
    payments = [
        (n, day + timedelta(int(wait)), int(rng.integers(-20_000, 100_000)) / 100)
        for n, day, _ in claims
        for wait in (0, *rng.integers(1200, size=3))
    ]
    sources = {"as_of": "2030-12-31", "payments": {"amounts": "incremental", "sign": 1}}
    sources["checks"] = {"doubtful_dates": "accept"}
    keys = LOCAL | {"input": sources, "evaluation_date": evaluation, "period": period}
    triangles = hs.records(keys, **tiny(claims, payments))["triangles"]
    cells = triangles.set_index(["measure", "rep_period_end", "period_end"])["value"]

    expected = {}
    for claim, day, amount in (payment for payment in payments if payment[1] <= evaluation):
        cell = period_end(reports[claim], evaluation, period), period_end(day, evaluation, period)
        expected[cell] = expected.get(cell, 0) + round(100 * amount)
    paid = (100 * cells["paid"]).round()
    assert paid[paid != 0].to_dict() == {cell: cents for cell, cents in expected.items() if cents}
    periods = triangles["rep_period"].max()
    assert len(paid) == periods * (periods + 1) // 2
    known = [(day, settled) for _, day, settled in claims if day <= evaluation]
    assert triangles.query("measure == 'open' and dev == 1")["value"].sum() == len(known)
    oldest = period_end(min(reports), evaluation, period)
    still_open = sum(day > oldest and (settled is None or settled > evaluation) for day, settled in known)
    assert triangles[triangles["period_end"] > evaluation]["value"].sum() == still_open


@pytest.mark.parametrize(
    ("evaluation", "period", "ends"),
    [
        ("2020-02-29", "year", ["2018-02-28", "2019-02-28", "2020-02-29"]),
        ("2021-02-28", "year", ["2019-02-28", "2020-02-29", "2021-02-28"]),
        ("2020-04-30", "month", ["2020-02-29", "2020-03-31", "2020-04-30"]),
        ("2020-03-30", "month", ["2020-01-30", "2020-02-29", "2020-03-30"]),
    ],
)
def test_periods_are_counted_back(evaluation, period, ends):
    calendar = Calendar.covering(date.fromisoformat(ends[0]), date.fromisoformat(evaluation), period)
    assert [str(calendar.end(number)) for number in range(1, calendar.periods + 1)] == ends


@pytest.mark.any_version
def test_a_claim_worked_by_hand():
    payments = [("a", "2018-05-01", 100.1), ("a", "2018-06-01", 50), ("a", "2019-02-01", -30), ("a", "2021-01-01", 999)]
    payments += [("a", "2020-03-01", 7), ("b", "2020-11-01", 0.1), ("b", "2020-11-02", 0.2), ("b", "2020-11-03", -0.3)]
    book = tiny([("a", "2018-03-10", "2019-07-01"), ("b", "2020-10-01", "2021-01-05")], payments)
    results = hs.records(LOCAL | {"evaluation_date": "2020-12-31"}, **book)
    expected = {
        "dev": [1, 2, 3, 1],
        "open": [1, 1, 0, 1],
        "settlement": [0, 1, 0, 0],
        "payment": [1, 0, 1, 0],
        "payment_count": [2, 0, 1, 0],
        "size": [150.1, 0, 7, 0],
        "recovery_size": [0, 30, 0, 0],
        "closed_size": [0, 0, 7, 0],
        "paid_to_date": [0, 150.1, 120.1, 0],
        "last_size": [0, 150.1, 0, 0],
        "payments_to_date": [0, 1, 1, 0],
        "rep_month": [3, 3, 3, 10],
        "claim_age": [296 / 365.25, 661 / 365.25, 1027 / 365.25, 91 / 365.25],
    }
    for name, values in expected.items():
        assert results["records"][name].tolist() == pytest.approx(values), name
    assert results["claim_states"][["claim_id", "dev", "open"]].to_numpy().tolist() == [["a", 4, 0], ["b", 2, 1]]


def snapshots(rows):
    return pd.DataFrame(rows, columns=["claim_id", "date", "report_date", "paid", "incurred", "status", "type"])


@pytest.mark.any_version
def test_loss_runs_worked_by_hand():
    runs = snapshots(
        [
            ("a", "2018-06-30", "2018-02-01", 10, 90, "open", "medical"),
            ("a", "2018-12-31", "2018-02-01", 40, 100, "open", "lost time"),
            ("a", "2019-12-31", "2018-02-01", 70, 70, "Closed", "lawsuit"),
            ("a", "2021-12-31", "2018-02-01", 65, 80, "reopened", "lawsuit"),
            ("late", "2020-12-31", "2019-05-01", 5, 9, "open", "medical"),
        ]
    )
    results = hs.records(LOCAL | {"input": LOSS_RUNS}, snapshots=runs)
    first, late = (results["records"].query(f"claim_id == '{name}'") for name in ("a", "late"))
    assert first["net_paid"].tolist() == [40, 30, 0, -5]
    assert first["open"].tolist() == [1, 1, 0, 0]
    assert first["reopening"].tolist() == [0, 0, 0, 1]
    # As at the period's start: the lawsuit must not explain the year in which it began.
    assert first["type"].tolist() == ["medical", "lost time", "lawsuit", "lawsuit"]
    assert first["case_reserve"].tolist() == [80, 60, 0, 0]
    assert late[["rep_period", "net_paid"]].to_numpy().tolist() == [[2, 0], [2, 5], [2, 0]]
    earlier = hs.records(LOCAL | {"input": LOSS_RUNS, "evaluation_date": "2019-12-31"}, snapshots=runs)
    assert set(earlier["records"]["claim_id"]) == {"a"}


def test_a_flat_file_is_a_ledger():
    book = ledger(500)
    book["claims"].merge(book["payments"], how="left").to_csv("flat.csv", index=False)
    flat = hs.reserve(config(input={"claims": "flat.csv", "payments": "flat.csv", "covariates": ["type"]}))
    assert_same(flat, hs.reserve(config(), **book), ["records", "reserve"])


@pytest.mark.integration
def test_stored_records_are_records_input():
    keys = {"models": ["chain_ladder", "glm"]}
    dated = hs.reserve(
        config(input=LOSS_RUNS, **keys), snapshots=loss_runs(400).drop(columns="incurred").assign(type="T1")
    )
    numbered = hs.reserve(config(evaluation_date=None, **keys), records=dated["records"])
    for model in keys["models"]:
        assert figure(numbered, model) == pytest.approx(figure(dated, model))


@pytest.mark.integration
def test_records_need_no_claim_id_and_may_number_periods_by_year():
    dated = hs.reserve(config(models=["chain_ladder", PLAIN, "multiplicative"]), **ledger())
    rows = dated["records"].query("open == 1")[["rep_period", "dev", "type", "settlement", "payment", "size"]]
    keys = config(evaluation_date=None, models=["chain_ladder", PLAIN, "multiplicative"])
    anonymous = hs.reserve(keys, records=rows.assign(rep_period=rows["rep_period"] + 2011))
    for model in ("chain_ladder", "plain", "multiplicative"):
        assert figure(anonymous, model) == pytest.approx(figure(dated, model))
    with pytest.raises(hs.InputError, match="rows after settlement"):
        hs.records(keys, records=dated["records"][rows.columns])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(index=rows.query("open == 1 and dev == 2").index[0]), "has no row"),
        (lambda rows: pd.concat([rows, rows.head(1)]), "two rows with the same dev"),
        (lambda rows: rows.assign(size=rows["size"].mask(rows["payment"] == 1)), "no 'size'"),
        (lambda rows: rows.assign(settlement=2), "0 or 1"),
        (lambda rows: rows.assign(dev=rows["dev"] - 1), "some rows have dev 0"),
        (lambda rows: rows.query("rep_period < 5"), "Set evaluation_period"),
    ],
)
def test_broken_records_are_refused(change, message):
    rows = hs.records(config(), **ledger(300))["records"]
    with pytest.raises(hs.InputError, match=message):
        hs.records(config(evaluation_date=None), records=change(rows))


@pytest.mark.integration
def test_segments_add_up_and_are_labelled():
    keys = config(segment_by=["type", "extreme_event"], models=["chain_ladder", "glm"])
    results = hs.reserve(keys, **ledger(1000))
    reserve = results["reserve"].query("quantity == 'rbns'").pivot(index="segment", columns="model", values="estimate")
    assert list(reserve.index) == ["all", *(f"type={kind}, extreme_event=no" for kind in ("T1", "T2", "T3"))]
    assert reserve.loc["all"].tolist() == pytest.approx(reserve.drop("all").sum().tolist())
    alone = hs.reserve(
        config(input={"covariates": ["type"], "filter": {"include": {"type": "T2"}}}, models=keys["models"]),
        **ledger(1000),
    )
    assert figure(alone, "glm") == pytest.approx(reserve.loc["type=T2, extreme_event=no", "glm"])
    paid = results["triangles"].query("measure == 'paid'").groupby("segment")["value"].sum()
    assert paid["all"] == pytest.approx(paid.drop("all").sum())
