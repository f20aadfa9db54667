"""Faults in the data, their treatments, and awkward calendars and books."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, LOSS_RUNS, config, figure, ledger, loss_runs, tiny

import hirem_spark as hs

CLAIMS = [("a", "2019-03-01", None), ("b", "2020-02-01", "2020-06-01")]
PAYMENTS = [("a", "2019-04-01", 100.0), ("b", "2020-03-01", 20.0), ("a", "2021-02-01", 3.0)]


def build(claims=(), payments=(), **checks):
    keys = LOCAL | {"input": {"checks": checks}, "evaluation_date": "2020-12-31"}
    return hs.records(keys, **tiny([*CLAIMS, *claims], [*PAYMENTS, *payments]))


def said(results, text):
    return results["notes"]["message"].str.contains(text, regex=False).any()


@pytest.mark.parametrize(
    ("check", "claims", "payments", "outcomes"),
    [
        # Per treatment: what is paid, and how many claims are open.
        (
            "conflicting_claims",
            [("a", "2019-03-01", "2020-01-01")],
            [],
            {"keep_first": (120, 1), "keep_last": (120, 0)},
        ),
        ("payments_without_claim", [], [("z", "2020-01-01", 7.0)], {"drop": (120, 1)}),
        ("payments_before_report", [], [("b", "2019-12-01", 7.0)], {"drop": (120, 1), "move": (127, 1)}),
        ("settlement_before_report", [("c", "2020-05-01", "2020-04-01")], [], {"move": (120, 1), "open": (120, 2)}),
        ("missing_values", [], [(None, "2020-01-01", 7.0)], {"drop": (120, 1)}),
        ("missing_values", [], [("a", None, 7.0)], {"drop": (120, 1)}),
        ("missing_values", [("c", None, None)], [], {"drop": (120, 1)}),
    ],
)
def test_a_fault_stops_the_run_until_it_has_a_treatment(check, claims, payments, outcomes):
    with pytest.raises(hs.InputError, match=rf"DataFrame.*row [34].*input\.checks\.{check}"):
        build(claims, payments)
    for treatment, expected in outcomes.items():
        results = build(claims, payments, **{check: treatment})
        assert (results["records"]["net_paid"].sum(), results["claim_states"]["open"].sum()) == expected
        found = results["data_checks"].set_index("check").loc[check]
        assert (found["count"], found["amount"], found["treatment"]) == (1, 7 * len(payments), treatment)
        lines = results["reconciliation"].set_index("line")["amount"]
        assert lines.iloc[[0, -2, -1]].tolist() == [123 + 7 * len(payments), expected[0], 0]
        assert lines.iloc[:-2].sum() == expected[0]
        assert said(results, f"The treatment is {treatment} (")


@pytest.mark.any_version
def test_identical_rows():
    assert build(CLAIMS[:1])["data_checks"].set_index("check").loc["duplicate_claims", "count"] == 1
    kept = build(payments=PAYMENTS[:1])
    assert kept["records"]["net_paid"].sum() == 220 and said(kept, "Repeats of a payment")
    assert build(payments=PAYMENTS[:1], identical_payments="drop")["records"]["net_paid"].sum() == 120
    Path("months").mkdir()
    book = tiny(CLAIMS, PAYMENTS)
    for name, rows in (("a", slice(0, 2)), ("b", slice(1, 3))):
        book["payments"][rows].to_csv(f"months/{name}.csv", index=False)
    with pytest.raises(hs.InputError, match=r"b\.csv, row 2.*also at .*a\.csv, row 3.*identical_payments"):
        hs.records(LOCAL | {"input": {"payments": "months"}}, claims=book["claims"])


def test_a_report_before_the_accident_is_reported():
    book = tiny(CLAIMS, PAYMENTS)
    book["claims"]["occurrence_date"] = ["2019-03-05", None]
    results = hs.records(LOCAL, **book)
    assert results["claim_states"]["rep_delay"].fillna(-1).tolist() == [0, -1]
    assert set(results["data_checks"].query("count == 1")["check"]) == {
        "report_before_occurrence",
        "missing_occurrence",
    }


@pytest.mark.parametrize(("status", "listed"), [("Clsoed", []), ("settled", []), ("litigation", ["open"])])
def test_an_unknown_status(status, listed):
    runs = loss_runs(30)
    runs.loc[runs.index[-1], "status"] = status
    spec = {"snapshots": {"closed": ["closed"], "open": listed}}
    with pytest.raises(hs.InputError, match=f"status '{status.lower()}'.*unknown_status"):
        hs.records(LOCAL | {"input": spec}, snapshots=runs)
    counts = [
        hs.records(LOCAL | {"input": spec | {"checks": {"unknown_status": way}}}, snapshots=runs)["claim_states"][
            "open"
        ].sum()
        for way in ("closed", "open")
    ]
    assert counts[1] == counts[0] + 1


def test_valuations_must_fall_on_period_ends():
    runs = loss_runs(30)
    with pytest.raises(hs.InputError, match=r"no valuation on 2016-06-30.*dates that work: .*2020-12-31"):
        hs.records(config(input=LOSS_RUNS, evaluation_date="2016-06-30"), snapshots=runs)
    with pytest.raises(hs.InputError, match="first valuation is on 2014-12-31"):
        hs.records(config(input=LOSS_RUNS), snapshots=runs[runs["date"] >= "2014"])


def until(book, end):
    claims = book["claims"][book["claims"]["report_date"] <= end]
    claims = claims.assign(settlement_date=claims["settlement_date"].where(claims["settlement_date"] <= end))
    return {"claims": claims, "payments": book["payments"][book["payments"]["date"] <= end]}


def only(book, rows):
    claims = book["claims"][rows(book["claims"])]
    return {"claims": claims, "payments": book["payments"][book["payments"]["claim_id"].isin(claims["claim_id"])]}


def reserve(book, without_mack=(), **keys):
    """The chain ladder has no standard error in the segments `without_mack`."""
    results = hs.reserve(config(models=["chain_ladder", "auto"], projection={"paths": 20}, **keys), **book)
    table = results["reserve"]
    has_no_range = (table["model"] == "chain_ladder") & table["segment"].isin(without_mack)
    assert np.isfinite(table[~has_no_range].select_dtypes("number")).all().all()
    assert np.isfinite(table["estimate"]).all()
    assert table[has_no_range].query("quantity == 'rbns'")["sd"].isna().all()
    return results


@pytest.mark.parametrize(
    ("end", "period", "ends"),
    [
        ("2016-11-28", "year", ["2015-11-30", "2016-11-30"]),
        ("2016-06-30", "year", ["2015-06-30", "2016-06-30"]),
        ("2014-07-31", "quarter", ["2014-04-30", "2014-07-31"]),
    ],
)
@pytest.mark.integration
def test_calendars(end, period, ends):
    book = until(ledger(25_000), end)
    results = reserve(book, evaluation_date=None, period=period)
    paid = results["triangles"].query("measure == 'paid'").groupby("period_end")["value"].sum()
    assert [str(day) for day in paid.index[-2:]] == ends
    assert paid.iloc[-1] == pytest.approx(book["payments"].query(f"date > '{ends[0]}'")["amount"].sum())
    later = hs.records(
        config(evaluation_date=ends[1].replace("2016", "2026").replace("2014", "2026"), period=period), **ledger(25_000)
    )["records"]
    actual = later.query(f"rep_period <= {len(paid)} and dev <= {len(paid)} and calendar_period > {len(paid)}")[
        "net_paid"
    ].sum()
    assert figure(results, "auto") == pytest.approx(actual, rel=0.1)


@pytest.mark.integration
def test_a_single_accident_month():
    results = reserve(
        only(ledger(20_000), lambda claims: claims["occurrence_date"].between("2014-03-01", "2014-03-31")),
        max_development=5,
    )
    assert figure(results, "auto", "ibnr") == 0 < figure(results, "auto")


@pytest.mark.integration
def test_a_reporting_year_without_claims():
    book = only(ledger(), lambda claims: claims["report_date"].dt.year != 2014)
    results = reserve(book, input={"covariates": ["type"], "checks": {"incomplete_periods": "accept"}})
    by_period = results["reserve_by_period"].query("quantity == 'rbns' and rep_period > 1")
    assert ((by_period["estimate"] > 0) == (by_period["rep_period"] != 3)).all()
    assert results["triangles"].query("rep_period == 3")["value"].tolist() == [0] * 10


@pytest.mark.integration
def test_a_development_period_without_payments():
    book = ledger()
    paid = book["payments"].merge(book["claims"])
    book["payments"] = book["payments"][(paid["date"].dt.year - paid["report_date"].dt.year != 2).to_numpy()]
    results = hs.reserve(config(max_development=3, models=["chain_ladder", "glm"]), **book)
    older = results["reserve_by_period"].query("quantity == 'rbns' and rep_period == 4").set_index("model")["estimate"]
    assert older["chain_ladder"] == 0 and older["glm"] < 0.05 * figure(results, "glm")


@pytest.mark.integration
def test_a_young_segment_and_a_new_level():
    book = ledger()
    year, third = book["claims"]["report_date"].dt.year, book["claims"].index % 3 == 0
    book["claims"]["line"] = np.where((year >= 2015) & third, "new", "old")
    book["claims"].loc[(year == 2016) & (book["claims"].index % 5 == 0), "type"] = "T4"
    results = reserve(book, without_mack=["line=new"], segment_by="line")
    assert (
        0 < figure(results, "auto", "tail", segment="line=new") < figure(results, "auto", "total", segment="line=new")
    )
    of_new = " ".join(results["notes"].query("segment == 'line=new'")["message"])
    assert "Nothing is observed after development period 2" in of_new and "book's have a weight of 50%" in of_new
    new = results["claim_states"].query("type == 'T4' and open == 1")["claim_id"]
    reserves = results["claim_reserves"].query("open == 1 and rep_period == 5").set_index("claim_id")["estimate"]
    assert reserves[new].mean() == pytest.approx(reserves.mean(), rel=0.5)


@pytest.mark.integration
def test_settled_claims_only():
    book = only(ledger(), lambda claims: claims["settlement_date"] <= "2016-12-31")
    with pytest.raises(hs.InputError, match="closed claims alone"):
        reserve(book)
    accepted = {"no_open_claims": "accept", "incomplete_periods": "accept"}
    assert figure(reserve(book, input={"covariates": ["type"], "checks": accepted}), "auto") == 0


def test_a_single_observed_period():
    with pytest.raises(hs.InputError, match="no development has been seen"):
        reserve(ledger(), evaluation_date="2012-12-31")
    judgement = {"tail_factor": [{"factor": 3, "reason": "The market's pattern"}]}
    results = hs.reserve(config(evaluation_date="2012-12-31", models=["chain_ladder"], judgement=judgement), **ledger())
    paid = results["triangles"].query("measure == 'paid'")["value"].sum()
    assert figure(results, "chain_ladder", "outstanding_reported") == pytest.approx(2 * paid)


def test_a_date_in_the_future_is_not_taken_for_the_evaluation_date():
    with pytest.raises(hs.InputError, match="2102-03-01, which is in the future"):
        hs.records(LOCAL, **tiny(CLAIMS, [("a", "2102-03-01", 5)]))


def test_incurred_and_case_reserves_beside_a_ledger():
    rows = [("a", "2019-03-02", 500), ("a", "2020-07-01", 250), ("b", "2020-02-01", 60), ("a", "2021-01-01", 9)]
    for name, expected in (("case_reserve", [500, 500, 250]), ("incurred", [500, 400, 150])):
        estimates = pd.DataFrame(rows, columns=["claim_id", "date", name])
        results = hs.records(
            LOCAL | {"evaluation_date": "2020-12-31"}, case_reserves=estimates, **tiny(CLAIMS, PAYMENTS)
        )
        assert results["records"]["case_reserve"].tolist() == [*expected[:2], 60]
        assert results["records"]["closing_reserve"].tolist() == [*expected[1:], 0]
        assert results["claim_states"]["case_reserve"].tolist() == [expected[2], 0]


@pytest.mark.any_version
def test_loss_runs_whose_ids_lose_their_zeros():
    runs = loss_runs(60).assign(claim_id=lambda rows: rows["claim_id"].map("{:04d}".format))
    resaved = runs.assign(
        claim_id=runs["claim_id"].where(runs["date"] < "2018", runs["claim_id"].astype(int).astype(str))
    )
    whole, matched = (hs.records(LOCAL | {"input": LOSS_RUNS}, snapshots=rows) for rows in (runs, resaved))
    assert matched["records"].equals(whole["records"])
    both = pd.concat([runs, runs.assign(claim_id="0" + runs["claim_id"])])
    assert len(hs.records(LOCAL | {"input": LOSS_RUNS}, snapshots=both)["claim_states"]) == 120


def test_a_filter_ignores_case_and_reports_a_value_that_matches_nothing():
    results = hs.records(
        config(input={"covariates": "type", "filter": {"include": {"type": ["t1", "T9"]}}}), **ledger(300)
    )
    assert set(results["records"]["type"]) == {"T1"}
    assert results["data_checks"].set_index("check").loc["idle_filter", "examples"] == "type=t9"


def test_a_stray_late_date_does_not_make_a_backtest_score_empty_years():
    book = until(ledger(), "2016-12-31")
    book["payments"] = pd.concat([book["payments"], book["payments"].head(1).assign(date=pd.Timestamp("2049-12-31"))])
    with pytest.raises(hs.InputError, match="seem to end before it"):
        hs.backtest(config(models="chain_ladder", backtest={"dates": "2015-12-31", "horizon": 2}), **book)


def test_what_records_cannot_mean_is_refused_or_reported():
    rows = hs.records(config(), **ledger(600))["records"].query("open == 1")
    keys = config(evaluation_date=None)
    with pytest.raises(hs.InputError, match="give them as positive amounts"):
        hs.records(keys, records=rows.assign(recovery_size=-100))
    anonymous = hs.records(keys, records=rows.drop(columns="claim_id"))
    with pytest.raises(hs.InputError, match="needs claim ids"):
        hs.HierarchicalModel("glm", history=[hs.History("periods", lambda count, _: count + 1)]).fit(anonymous)
    with pytest.raises(hs.InputError, match="'case_reserve' needs snapshots"):
        hs.fit(keys | {"input": {"covariates": ["type", "case_reserve"]}}, records=rows)
    fee = {"name": "fee", "family": "poisson", "role": "pays", "formula": "1"}
    models = ["multiplicative", {"name": "both", "layers": [*keys["models"][1]["layers"], fee]}]
    notes = hs.fit(keys | {"models": models}, records=rows.assign(fee=2))["notes"]
    assert notes[notes["message"].str.contains(f"of {2 * len(rows):,.2f} in the data")]["model"].tolist() == [
        "multiplicative"
    ]
