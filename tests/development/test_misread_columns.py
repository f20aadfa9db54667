"""A configuration that misreads its columns stops or warns, and the advice gives the right book when followed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, assert_same
from exports import YEAR_ENDS, book, movements
from readings import BOOK, RUNS, assert_same_triangles, build, lines, runs, warnings

import hirem_spark as hs


def test_a_book_that_is_read_rightly_has_no_warning():
    assert warnings(build(case_reserves=BOOK.case_reserves())) == warnings(runs(RUNS)) == []


def test_credits():
    credits = BOOK.payments.assign(amount=-BOOK.payments["amount"])
    results = build(job=hs.reserve, keys={"models": "chain_ladder"}, payments=credits)
    opening = " ".join(repr(results).split("\n\n")[1].split())
    assert re.match(r"Warning: The total paid is negative.*input\.payments\.sign to -1", opening)
    assert_same(build(), build({"payments": {"sign": -1}}, payments=credits), ["records", "reconciliation", "notes"])
    assert warnings(build({"payments": {"sign": 1}}, payments=credits)) == []
    assert "Remove input.payments.sign" in warnings(build({"payments": {"sign": -1}}))[0]
    negated = RUNS.assign(paid=-RUNS["paid"], incurred=-RUNS["incurred"])
    assert "input.snapshots.sign to -1" in warnings(runs(negated))[0]
    assert_same(runs(RUNS), runs(negated, sign=-1), ["records"])


def test_a_backtest_opens_with_the_same_doubt():
    keys = {"models": "chain_ladder", "backtest": {"dates": ["2017-12-31", "2018-12-31"], "horizon": 1}}
    results = build(job=hs.backtest, keys=keys, payments=BOOK.running_totals())
    assert "as a running total does" in " ".join(repr(results).split("\n\n")[1].split())


def test_running_totals():
    totals = BOOK.running_totals().sample(frac=1, random_state=1)
    assert re.search("falls in 0 of .* input.payments.amounts to cumulative", warnings(build(payments=totals))[0])
    named = totals.rename(columns={"amount": "Paid ITD"})
    with pytest.raises(hs.InputError, match="is named like one"):
        build({"payments": {"columns": {"amount": "Paid ITD"}}}, payments=named)
    results = build({"payments": {"amounts": "cumulative"}}, payments=totals)
    assert_same_triangles(build(), results)
    assert lines(results) == {"Total in the input": BOOK.paid, "Total in the triangles": BOOK.paid}
    assert warnings(build({"payments": {"amounts": "incremental"}}, payments=totals)) == []
    assert "read as a running total, but it falls" in warnings(build({"payments": {"amounts": "cumulative"}}))[0]


@pytest.mark.parametrize(("treatment", "paid"), [("stop", 70), ("keep_first", 50), ("keep_last", 20), ("sum", 140)])
def test_running_totals_on_one_day(treatment, paid):
    first = BOOK.claims.iloc[0]
    rows = pd.DataFrame({"claim_id": first["claim_id"], "date": first["report_date"], "amount": [50, 70, 20]})
    results = build({"payments": {"amounts": "cumulative"}, "checks": {"conflicting_claims": treatment}}, payments=rows)
    assert lines(results)["Total in the triangles"] == paid
    assert any("the largest" in said for said in warnings(results)) == (treatment == "stop")


def test_a_claims_total_on_each_of_its_rows():
    repeated = BOOK.payments.assign(amount=BOOK.payments.groupby("claim_id")["amount"].transform("sum"))
    assert "the same on nearly all rows of a claim" in warnings(build(payments=repeated))[0]


def test_columns_that_are_added_up():
    wide = BOOK.in_two_kinds().drop(columns="amount")
    wide.loc[0, ["indemnity", "expense"]] = [np.nan, BOOK.payments["amount"][0]]
    total = pd.DataFrame(
        {"claim_id": ["Total"], "indemnity": wide["indemnity"].sum(), "expense": wide["expense"].sum()}
    )
    pd.concat([wide.assign(date=wide["date"].astype(str)), total.round(2)]).to_csv("wide.csv", index=False)
    source = {"path": "wide.csv", "columns": {"amount": ["indemnity", "expense"]}}
    results = hs.records(LOCAL | {"input": {"payments": source}}, claims=BOOK.claims)
    assert_same_triangles(build(), results)
    assert warnings(results) == []
    with_reserve = runs(BOOK.loss_runs().drop(columns="incurred"), columns={"incurred": ["paid", "reserve"]})
    assert_same(runs(RUNS), with_reserve, ["records"], exact=False)


@pytest.mark.parametrize(
    ("sources", "message"),
    [
        ({"payments": {"columns": {"date": ["a", "b"]}}}, "date takes one column"),
        ({"payments": {"columns": {"amount": ["a", "a"]}}}, "each only once"),
        ({"payments": {"columns": {"amount": ["amount", "fee"]}}}, "no column 'fee'"),
        ({"claims": {"columns": {"report_date": None}}}, "report_date needs the name of a column"),
        ({"claims": {"sign": -1}}, "`claims` hold no money"),
    ],
)
def test_keys_that_cannot_act_are_refused(sources, message):
    with pytest.raises(hs.InputError, match=message):
        build(sources)


def test_case_reserves_as_movements_or_credits():
    balances = BOOK.case_reserves()
    expected = build(case_reserves=balances)
    for rows, key, value in [
        (movements(balances, "case_reserve"), "amounts", "incremental"),
        (balances.assign(case_reserve=-balances["case_reserve"]), "sign", -1),
    ]:
        with pytest.raises(hs.InputError, match=rf"case reserves are negative.*input.case_reserves.{key} to {value}"):
            build(case_reserves=rows)
        assert_same(expected, build({"case_reserves": {key: value}}, case_reserves=rows), ["records"], exact=False)


def test_a_case_reserve_and_incurred_taken_for_each_other():
    balances = BOOK.case_reserves()
    as_incurred = build(case_reserves=balances.rename(columns={"case_reserve": "incurred"}))
    assert "name it in input.case_reserves.columns.case_reserve" in warnings(as_incurred)[0]
    as_reserve = build(case_reserves=balances.assign(case_reserve=balances["case_reserve"] + 500))
    assert "name it in input.case_reserves.columns.incurred" in warnings(as_reserve)[0]
    swapped = runs(RUNS, columns={"paid": "incurred", "incurred": "paid"}, amounts="cumulative")
    assert "'paid' is below paid" in warnings(swapped)[0]


def test_dates_that_are_swapped_or_missing():
    swapped = build({"claims": {"columns": {"occurrence_date": "report_date", "report_date": "occurrence_date"}}})
    assert "swap occurrence_date and report_date" in warnings(swapped)[0]
    on_report = build({"payments": {"columns": {"date": "report_date"}}}, payments=BOOK.flat().dropna(subset="amount"))
    assert "Every payment is dated on its claim's report" in warnings(on_report)[0]

    flat = BOOK.flat().drop(columns=["report_date", "settlement_date"]).rename(columns={"date": "paid_date"})
    sources = {"payments": {"columns": {"date": "paid_date"}}}
    with pytest.raises(hs.InputError, match=r"name 'occurrence_date' there.*set that key to null") as caught:
        build(sources, claims=flat, payments=flat)
    assert "Did you mean" not in str(caught.value)
    sources["claims"] = {"columns": {"report_date": "occurrence_date", "settlement_date": None}}
    results = build(sources, claims=flat, payments=flat)
    assert lines(results)["Total in the triangles"] == BOOK.paid and results["claim_states"]["open"].all()
    assert "reported on the day it occurs" in warnings(results)[0]


def test_what_is_not_a_loss_run():
    flat = BOOK.flat().dropna(subset="amount").rename(columns={"amount": "paid"})
    flat = flat.assign(
        date=flat["date"] + pd.offsets.MonthEnd(0), status=np.where(flat["settlement_date"].isna(), "open", "closed")
    )
    with pytest.raises(hs.InputError, match=r"read as a running total, but it falls.*`claims` and `payments`"):
        runs(flat.drop_duplicates(["claim_id", "date"]))
    with pytest.raises(hs.InputError, match=r"No claim has a second row.*`claims` and `payments`"):
        runs(RUNS[RUNS["status"] == "closed"].drop_duplicates("claim_id"))
    assert "first appear after the period of their report" in warnings(runs(RUNS[RUNS["status"] == "closed"]))[0]


def test_loss_runs_of_movements():
    changes = movements(movements(RUNS, "paid"), "incurred")
    with pytest.raises(hs.InputError, match=r"input\.snapshots\.amounts to incremental"):
        runs(changes)
    assert_same(runs(RUNS), runs(changes, amounts="incremental"), ["records", "reconciliation"], exact=False)
    halves = pd.concat([changes.assign(paid=changes["paid"] / 2, incurred=changes["incurred"] / 2)] * 2)
    assert_same_triangles(runs(RUNS), runs(halves, amounts="incremental"))
    assert "is read as movements" in warnings(runs(RUNS, amounts="incremental"))[0]


def test_a_valuation_before_the_report():
    first = RUNS[RUNS["paid"] > 0].iloc[0]
    last = RUNS[(RUNS["paid"] > 0) & (RUNS["report_date"] > "2020")].iloc[0]
    reported = RUNS["claim_id"].map(
        {first["claim_id"]: pd.Timestamp("2013-02-01"), last["claim_id"]: pd.Timestamp("2021-01-05")}
    )
    rows = RUNS.assign(report_date=reported.fillna(RUNS["report_date"]))
    with pytest.raises(hs.InputError, match=r"is valued on 2012-12-31, before its report_date.*valued_before_report"):
        runs(rows)
    keys = {"evaluation_date": "2020-12-31"}
    assert_same_triangles(runs(RUNS), runs(rows, keys, {"valued_before_report": "move"}))
    dropped = runs(rows, keys, {"valued_before_report": "drop"})
    assert lines(dropped)["Dropped: valuations dated before their claim's report"] == -last["paid"]
    assert dropped["claim_states"].set_index("claim_id").loc[first["claim_id"], "rep_period"] == 2


def test_a_loss_runs_incomplete_rows_show_in_the_reconciliation():
    rows = RUNS.astype({"claim_id": object})
    moving = (movements(RUNS, "paid")["paid"] > 0) & (RUNS["date"] == "2020-12-31")
    one, other = rows.index[moving][:2]
    rows.loc[one, "status"] = None
    rows = pd.concat([rows, rows.loc[[other]].assign(claim_id=None, paid=77.0)])
    found = lines(runs(rows, checks={"missing_values": "drop"}))
    assert found["Total in the input"] == pytest.approx(BOOK.paid + 77)
    assert found["Dropped: rows with missing values"] == pytest.approx(-77 - movements(RUNS, "paid")["paid"][one])


def test_valuations_that_miss_the_period_ends_or_start_late():
    early = BOOK.loss_runs(YEAR_ENDS - pd.to_timedelta([0, 1, 2, 0, 1, 0, 2, 1, 0], "D"))
    with pytest.raises(hs.InputError, match="missing_valuations to carry"):
        runs(early)
    carried = runs(early, checks={"missing_valuations": "carry"})
    assert lines(carried)["Total in the triangles"] == BOOK.paid and "without a valuation: 5" in warnings(carried)[0]

    late = RUNS[RUNS["date"] >= "2015"]
    with pytest.raises(hs.InputError, match="reported_before_valuations to drop"):
        runs(late)
    results = runs(late, checks={"reported_before_valuations": "drop"})
    assert_same_triangles(runs(RUNS[RUNS["report_date"] >= "2015"]), results)
    old = RUNS[(RUNS["report_date"] < "2015") & (RUNS["date"] == "2020-12-31")]["paid"].sum()
    assert lines(results)["Dropped: claims reported in a period before the first valuation"] == pytest.approx(-old)


def test_a_row_with_no_id_and_no_date():
    text = BOOK.payments.to_csv(index=False)
    keys = LOCAL | {"input": {"payments": "p.csv"}}
    Path("p.csv").write_text(text + ",,0.0\n")
    assert lines(hs.records(keys, claims=BOOK.claims))["Total in the triangles"] == BOOK.paid
    Path("p.csv").write_text(text + ",,99\n")
    with pytest.raises(hs.InputError, match="missing_values to drop"):
        hs.records(keys, claims=BOOK.claims)
    keys["input"]["checks"] = {"missing_values": "drop"}
    found = lines(hs.records(keys, claims=BOOK.claims))
    assert list(found.values()) == pytest.approx([BOOK.paid + 99, -99, BOOK.paid])


@pytest.mark.parametrize(
    ("change", "said", "sources"),
    [
        (lambda rows: {"dev": rows["dev"] * 12}, "no row has dev 1", {"checks": {"dev_numbering": "months"}}),
        (lambda rows: {"dev": rows["dev"] - 1}, "some rows have dev 0", {"checks": {"dev_numbering": "from_zero"}}),
        (
            lambda rows: {"size": rows.groupby("claim_id")["size"].cumsum()},
            "input.records.amounts to cumulative",
            {"records": {"amounts": "cumulative"}},
        ),
        (lambda rows: {"size": -rows["size"]}, "input.records.sign to -1", {"records": {"sign": -1}}),
    ],
)
def test_records_kept_another_way(change, said, sources):
    rows = build()["records"][["claim_id", "rep_period", "dev", "settlement", "size"]]
    changed = rows.assign(**change(rows))
    try:
        message = warnings(build(records=changed))[0]
    except hs.InputError as error:
        message = str(error)
    assert said in message
    assert_same_triangles(build(records=rows), build(sources, records=changed))


@pytest.mark.parametrize("one_claim_in", [1, 4])
def test_changes_in_reserves_among_the_payments(one_claim_in):
    changes = movements(BOOK.case_reserves(), "case_reserve").rename(columns={"case_reserve": "amount"})
    changes = changes[changes["claim_id"].isin(BOOK.claims["claim_id"][::one_claim_in])]
    mixed = pd.concat([BOOK.payments.assign(kind="P"), changes.assign(kind="R")])
    assert "payments are negative" in warnings(build(payments=mixed))[0]
    assert warnings(build({"filter": {"exclude": {"kind": ["R"]}}}, payments=mixed)) == []
    assert warnings(build({"payments": {"sign": 1}}, payments=mixed)) == []


def test_open_and_closed_swapped():
    assert "swap input.snapshots.closed" in warnings(runs(RUNS, closed=["open"], open=["closed"]))[0]


def cut_on(day):
    whole = book(4000)
    claims = whole.claims[whole.claims["report_date"] <= day]
    claims = claims.assign(settlement_date=claims["settlement_date"].where(claims["settlement_date"] <= day))
    return {"claims": claims, "payments": whole.payments[whole.payments["date"] <= day]}


def test_an_extract_that_stops_early_in_a_month():
    (warning,) = warnings(build(**cut_on("2020-12-04")))
    assert re.search("last date in the data is 2020-12-04.*set input.as_of", warning)
    assert warnings(build({"as_of": "2020-12-04"}, **cut_on("2020-12-04"))) == []
    assert warnings(build(keys={"evaluation_date": "2020-11-30"}, **cut_on("2020-12-04"))) == []
    # The year's last days are holidays.
    assert warnings(build(**cut_on("2020-12-24"))) == []


def test_dates_on_the_first_of_each_month_are_no_early_stop():
    def on_the_first(frame):
        return frame.assign(**{name: frame[name].dt.to_period("M").dt.start_time for name in frame if "date" in name})

    frames = {name: on_the_first(frame) for name, frame in cut_on("2020-12-31").items()}
    assert not [warning for warning in warnings(build(**frames)) if "as_of" in warning]
