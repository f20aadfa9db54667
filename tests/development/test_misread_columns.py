"""A configuration that misreads its columns stops, and the advice gives the right book when followed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from books import LOCAL, assert_same
from exports import YEAR_ENDS, book, movements
from readings import BOOK, RUNS, assert_same_triangles, build, lines, runs, warnings

import hirem_spark as hs


def stopped(read, *args, **keys):
    with pytest.raises(hs.InputError) as caught:
        read(*args, **keys)
    return str(caught.value)


def accepting(check):
    return {"checks": {check: "accept"}}


def accepted(results):
    """The doubts that are on record as accepted."""
    return " ".join(results["notes"].query("code == 'accepted_doubt'")["message"])


def test_a_book_that_is_read_rightly_has_no_warning():
    assert warnings(build(case_reserves=BOOK.case_reserves())) == warnings(runs(RUNS)) == []


def test_credits():
    credits = BOOK.payments.assign(amount=-BOOK.payments["amount"])
    assert re.match(r"The total paid is negative.*input\.payments\.sign to -1", stopped(build, payments=credits))
    assert_same(build(), build({"payments": {"sign": -1}}, payments=credits), ["records", "reconciliation", "notes"])
    assert warnings(build({"payments": {"sign": 1}}, payments=credits)) == []
    assert "Remove input.payments.sign" in stopped(build, {"payments": {"sign": -1}})
    negated = RUNS.assign(paid=-RUNS["paid"], incurred=-RUNS["incurred"])
    assert "input.snapshots.sign to -1" in stopped(runs, negated)
    assert_same(runs(RUNS), runs(negated, sign=-1), ["records"])


def test_a_backtest_stops_on_the_same_doubt():
    keys = {"models": "chain_ladder", "backtest": {"dates": ["2017-12-31", "2018-12-31"], "horizon": 1}}
    assert "as a running total does" in stopped(build, job=hs.backtest, keys=keys, payments=BOOK.running_totals())


def test_running_totals():
    totals = BOOK.running_totals().sample(frac=1, random_state=1)
    assert re.search("falls in 0 of .* input.payments.amounts to cumulative", stopped(build, payments=totals))
    named = totals.rename(columns={"amount": "Paid ITD"})
    with pytest.raises(hs.InputError, match="is named like a running total"):
        build({"payments": {"columns": {"amount": "Paid ITD"}}}, payments=named)
    results = build({"payments": {"amounts": "cumulative"}}, payments=totals)
    assert_same_triangles(build(), results)
    assert lines(results) == {"Total in the input": BOOK.paid, "Total in the triangles": BOOK.paid}
    assert warnings(build({"payments": {"amounts": "incremental"}}, payments=totals)) == []
    assert "read as a running total, but it falls" in stopped(
        build, {"payments": {"amounts": "cumulative"}, "checks": {"same_day_totals": "largest"}}
    )


def on_one_day(totals, **checks):
    first = BOOK.claims.iloc[0]
    rows = pd.DataFrame({"claim_id": first["claim_id"], "date": first["report_date"], "amount": totals})
    results = build({"payments": {"amounts": "cumulative"}, "checks": checks}, payments=rows)
    return lines(results)["Total in the triangles"]


@pytest.mark.parametrize(
    ("check", "treatment", "paid"),
    [
        ("same_day_totals", "largest", 70),
        ("same_day_totals", "keep_first", 50),
        ("same_day_totals", "keep_last", 20),
        ("conflicting_claims", "keep_first", 50),
        ("conflicting_claims", "keep_last", 20),
        ("conflicting_claims", "sum", 140),
    ],
)
def test_running_totals_on_one_day(check, treatment, paid):
    assert on_one_day([50, 70, 20], **{check: treatment}) == paid


@pytest.mark.parametrize("totals", [[50, 70, 60], [50, 70, 50], [50, 50, 70], [0, 70], [70, 50]])
def test_running_totals_that_may_have_fallen_within_a_day(totals):
    assert "same_day_totals to keep_last" in stopped(on_one_day, totals)
    assert on_one_day([20, 50, 70]) == 70


def test_running_totals_that_often_fall_a_little():
    back = BOOK.payments.assign(date=BOOK.payments["date"] + pd.Timedelta(days=1), amount=-BOOK.payments["amount"] / 9)
    rows = pd.concat([BOOK.payments, back]).query("date <= '2020-12-31'")
    rows = rows.groupby(["claim_id", "date"], as_index=False).sum().round(2)
    totals = rows.assign(amount=rows.groupby("claim_id")["amount"].cumsum().round(2))
    assert "amounts to cumulative" in stopped(build, payments=totals)
    results = build({"payments": {"amounts": "cumulative"}}, payments=totals)
    assert lines(results)["Total in the triangles"] == pytest.approx(rows["amount"].sum())
    assert warnings(results) == []


@pytest.mark.parametrize("indexation", [1, 1.02])
def test_annuities_are_no_running_totals(indexation):
    rows = BOOK.claims.merge(pd.DataFrame({"number": range(1, 100)}), how="cross")
    rows["date"] = rows["report_date"] + pd.to_timedelta(30 * rows["number"], "D")
    rows["amount"] = ((100 + rows["claim_id"].astype(int)) * indexation ** rows["number"]).round(2)
    rows = rows[rows["date"] <= rows["settlement_date"].fillna(YEAR_ENDS[-1])]
    assert warnings(build(payments=rows[["claim_id", "date", "amount"]])) == []


def test_records_that_pay_only_at_closing_are_no_running_totals():
    rows = build()["records"].query("open == 1")[["claim_id", "rep_period", "dev", "settlement"]]
    assert warnings(build(records=rows.assign(size=rows["settlement"] * 1000.0))) == []


def test_a_claims_total_on_each_of_its_rows():
    repeated = BOOK.payments.assign(amount=BOOK.payments.groupby("claim_id")["amount"].transform("sum"))
    assert "the same on nearly all rows of a claim" in stopped(build, payments=repeated)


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
    as_incurred = stopped(build, case_reserves=balances.rename(columns={"case_reserve": "incurred"}))
    assert "name it in input.case_reserves.columns.case_reserve" in as_incurred
    never_released = balances.assign(case_reserve=balances["case_reserve"] + 500)
    assert "name it in input.case_reserves.columns.incurred" in stopped(build, case_reserves=never_released)
    assert "leave a reserve" in accepted(build(accepting("doubtful_amounts"), case_reserves=never_released))
    swapped = stopped(runs, RUNS, columns={"paid": "incurred", "incurred": "paid"}, amounts="cumulative")
    assert "'paid' is below paid" in swapped


def test_dates_that_are_swapped_or_missing():
    swapped = stopped(
        build, {"claims": {"columns": {"occurrence_date": "report_date", "report_date": "occurrence_date"}}}
    )
    assert "swap occurrence_date and report_date" in swapped
    on_report = stopped(
        build, {"payments": {"columns": {"date": "report_date"}}}, payments=BOOK.flat().dropna(subset="amount")
    )
    assert "Every payment is dated on its claim's report" in on_report

    flat = BOOK.flat().drop(columns=["report_date", "settlement_date"]).rename(columns={"date": "paid_date"})
    sources = {"payments": {"columns": {"date": "paid_date"}}}
    with pytest.raises(hs.InputError, match=r"name 'occurrence_date' there.*set that key to null") as caught:
        build(sources, claims=flat, payments=flat)
    assert "Did you mean" not in str(caught.value)
    sources["claims"] = {"columns": {"report_date": "occurrence_date", "settlement_date": None}}
    results = build(sources, claims=flat, payments=flat)
    assert lines(results)["Total in the triangles"] == BOOK.paid and results["claim_states"]["open"].all()
    assert "reported on the day it occurs" in warnings(results)[0]


def test_claims_that_are_paid_and_closed_on_receipt():
    claims = BOOK.claims.assign(settlement_date=BOOK.claims["report_date"])
    payments = claims[["claim_id"]].assign(date=claims["report_date"], amount=100.0)
    results = build(accepting("no_open_claims"), claims=claims, payments=payments)
    assert lines(results)["Total in the triangles"] == 100 * len(claims) and not accepted(results)


def test_what_is_not_a_loss_run():
    flat = BOOK.flat().dropna(subset="amount").rename(columns={"amount": "paid"})
    flat = flat.assign(
        date=flat["date"] + pd.offsets.MonthEnd(0), status=np.where(flat["settlement_date"].isna(), "open", "closed")
    )
    with pytest.raises(hs.InputError, match=r"read as a running total, but it falls.*`claims` and `payments`"):
        runs(flat.drop_duplicates(["claim_id", "date"]))
    with pytest.raises(hs.InputError, match=r"No claim has a second row.*`claims` and `payments`"):
        runs(RUNS[RUNS["status"] == "closed"].drop_duplicates("claim_id"))
    assert "first appear after the period of their report" in stopped(runs, RUNS[RUNS["status"] == "closed"])


def test_loss_runs_of_movements():
    changes = movements(movements(RUNS, "paid"), "incurred")
    with pytest.raises(hs.InputError, match=r"input\.snapshots\.amounts to incremental"):
        runs(changes)
    assert_same(runs(RUNS), runs(changes, amounts="incremental"), ["records", "reconciliation"], exact=False)
    halves = pd.concat([changes.assign(paid=changes["paid"] / 2, incurred=changes["incurred"] / 2)] * 2)
    assert "identical_payments to keep" in stopped(runs, halves, amounts="incremental")
    assert_same_triangles(runs(RUNS), runs(halves, checks={"identical_payments": "keep"}, amounts="incremental"))
    twice = pd.concat([changes, changes[changes["date"] == "2020-12-31"]])
    assert "in the last year repeat" in stopped(runs, twice, amounts="incremental")
    once = runs(twice, checks={"identical_payments": "drop"}, amounts="incremental")
    assert lines(once)["Total in the triangles"] == BOOK.paid
    assert "is read as movements" in stopped(runs, RUNS, amounts="incremental")


def test_loss_runs_whose_paid_is_a_movement_and_whose_incurred_is_not():
    rows = movements(RUNS, "paid")
    assert "give the same file as input.case_reserves" in stopped(runs, rows, amounts="incremental")
    sources = {"snapshots": {"closed": "closed", "amounts": "incremental"}}
    assert_same(runs(RUNS), build(sources, snapshots=rows, case_reserves=rows), ["records"], exact=False)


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
    assert said in stopped(build, records=changed)
    assert_same_triangles(build(records=rows), build(sources, records=changed))


@pytest.mark.parametrize("one_claim_in", [1, 4])
def test_changes_in_reserves_among_the_payments(one_claim_in):
    changes = movements(BOOK.case_reserves(), "case_reserve").rename(columns={"case_reserve": "amount"})
    changes = changes[changes["claim_id"].isin(BOOK.claims["claim_id"][::one_claim_in])]
    mixed = pd.concat([BOOK.payments.assign(kind="A"), changes.assign(kind="B")])
    assert "payments are negative" in stopped(build, payments=mixed)
    assert warnings(build({"filter": {"exclude": {"kind": ["B"]}}}, payments=mixed)) == []
    assert warnings(build({"payments": {"sign": 1}}, payments=mixed)) == []


def test_open_and_closed_swapped():
    assert "swap input.snapshots.closed" in stopped(runs, RUNS, closed=["open"], open=["closed"])


def test_todays_status_on_every_valuation():
    today = RUNS.groupby("claim_id")["status"].transform("last")
    assert "looks like today's" in stopped(runs, RUNS.assign(status=today))


def relabelled(status, others):
    """Every third claim has other words in place of one status."""
    number = RUNS["claim_id"].astype(int)
    other = np.array(others)[number // 3 % len(others)]
    return RUNS.assign(status=np.where((RUNS["status"] == status) & (number % 3 == 0), other, RUNS["status"]))


@pytest.mark.parametrize("words", [["Denied", "Withdrawn"], ["Sans suite"], ["7"], ["R", "X"]])
def test_a_status_that_no_list_names_and_after_which_nothing_happens(words):
    rows = relabelled("closed", words)
    assert re.search(f"(?i)'({'|'.join(words)})'.*closed", stopped(runs, rows))
    assert_same(runs(RUNS), runs(rows, closed=["closed", *words]), ["records"])


@pytest.mark.parametrize("words", [["In suit"], ["R"], ["Reopened"]])
def test_a_status_whose_claims_go_on_is_open(words):
    results = runs(relabelled("open", words))
    assert_same(runs(RUNS), results, ["records"])
    assert warnings(results) == []


@pytest.mark.parametrize("every", [1, 3])
def test_claims_that_leave_the_loss_runs_when_they_close(every):
    leaves = (RUNS["claim_id"].astype(int) % every == 0) & (RUNS["status"] == "closed")
    rows = RUNS[~leaves]
    assert "input.checks.absent_claims to keep" in stopped(runs, rows)
    closed = runs(rows, checks={"absent_claims": "close"})
    listed = runs(RUNS[RUNS["claim_id"].isin(rows["claim_id"])])
    for name in ("open", "settlement", "case_reserve"):
        assert closed["records"][name].equals(listed["records"][name])
    kept = runs(rows, checks={"absent_claims": "keep", "incomplete_periods": "accept"})
    assert kept["claim_states"]["open"].sum() > closed["claim_states"]["open"].sum() == BOOK.open


@pytest.mark.parametrize("every", [1, 2])
def test_claims_that_leave_are_noticed_though_others_skip_a_valuation(every):
    number = RUNS["claim_id"].astype(int)
    leaves = (number % every == 0) & (RUNS["status"] == "closed")
    skips = (number % 4 == 1) & (RUNS["status"] == "open") & RUNS.duplicated("claim_id") & (RUNS["date"] < "2020")
    assert "input.checks.absent_claims" in stopped(runs, RUNS[~leaves & ~skips])


@pytest.mark.parametrize("word", ["Denied", "Reopened"])
def test_a_ledgers_statuses_that_contradict_its_settlement_dates(word):
    is_open = BOOK.claims["settlement_date"].isna()
    claims = BOOK.claims.assign(status=np.where(is_open, "Open", "Closed"))
    assert warnings(build(claims=claims)) == []
    changed = ~is_open & (claims.index % 4 == 0)
    claims.loc[changed, "status"] = word
    if word == "Denied":
        claims.loc[changed, "settlement_date"] = pd.NaT
    assert re.match(rf"{changed.sum()} rows.*'{word}'.*doubtful_statuses", stopped(build, claims=claims))
    assert "the date decides" in warnings(build(accepting("doubtful_statuses"), claims=claims))[0]


def test_money_that_no_check_accounts_for_stops_the_job(monkeypatch):
    monkeypatch.setattr("hirem_spark.development.ledger.Ledger.reconcile", lambda *_: {"Lost": 5000.0})
    with pytest.raises(RuntimeError, match=r"differ from the input by -5,000\.00"):
        build()


def test_loss_runs_of_changes_only_are_no_drop_off():
    rows = RUNS.drop(columns="incurred")
    assert_same(runs(rows), runs(rows.drop_duplicates(["claim_id", "paid", "status"])), ["records"])


def test_loss_runs_with_case_reserves_and_perhaps_no_status():
    rows = BOOK.loss_runs().drop(columns="incurred")
    for name in ("reserve", "Outstanding Amount"):
        assert "name it in input.snapshots.columns.case_reserve" in stopped(
            runs, rows.rename(columns={"reserve": name})
        )
    assert "case_reserve" not in runs(rows, columns={"case_reserve": None})["records"]
    blank_when_closed = rows.assign(case_reserve=rows["reserve"].replace(0, np.nan)).drop(columns="reserve")
    assert_same(runs(RUNS), runs(blank_when_closed), ["records"], exact=False)
    changes = movements(blank_when_closed, "paid")
    assert_same(runs(RUNS), runs(changes, amounts="incremental"), ["records"], exact=False)

    without_status = RUNS.drop(columns="status")
    assert "set that key to null" in stopped(runs, without_status)
    assert_same(runs(RUNS), runs(without_status, columns={"status": None}, closed=[]), ["records"])


def test_payments_that_were_exported_twice():
    twice = pd.concat([BOOK.payments, BOOK.payments[BOOK.payments["date"] >= "2020-10"]])
    assert "identical_payments to keep" in stopped(build, payments=twice)
    assert_same_triangles(build(), build({"checks": {"identical_payments": "drop"}}, payments=twice))


def test_many_claims_without_an_occurrence_date():
    claims = BOOK.claims.assign(occurrence_date=BOOK.claims["occurrence_date"].where(BOOK.claims.index % 2 == 0))
    assert "have no occurrence date" in stopped(build, claims=claims)
    assert "have no occurrence date" in accepted(build(accepting("doubtful_dates"), claims=claims))


def test_a_file_that_falls_short_of_its_totals_row():
    Path("p.csv").write_text(BOOK.payments[50:].to_csv(index=False) + f"Total,,{BOOK.paid}\n")
    keys = LOCAL | {"input": {"payments": "p.csv"}}
    assert "wrong_totals to accept" in stopped(hs.records, keys, claims=BOOK.claims)


def test_a_misspelt_value_in_a_filter():
    kinds = BOOK.by_kind()
    assert "some have 'expense'" in stopped(build, {"filter": {"exclude": {"kind": "expenses"}}}, payments=kinds)
    assert "no row has" in warnings(build({"filter": {"exclude": {"kind": "void"}}}, payments=kinds))[0]


def cut_on(day):
    whole = book(4000)
    claims = whole.claims[whole.claims["report_date"] <= day]
    claims = claims.assign(settlement_date=claims["settlement_date"].where(claims["settlement_date"] <= day))
    return {"claims": claims, "payments": whole.payments[whole.payments["date"] <= day]}


def test_an_extract_that_stops_early_in_a_month():
    assert re.search("evaluation_date to 2020-11-30.*latest date, 2020-12-04", stopped(build, **cut_on("2020-12-04")))
    assert warnings(build({"as_of": "2020-12-04"}, **cut_on("2020-12-04"))) == []
    assert warnings(build(keys={"evaluation_date": "2020-11-30"}, **cut_on("2020-12-04"))) == []
    # The year's last days are holidays.
    assert warnings(build(**cut_on("2020-12-24"))) == []


def test_dates_on_the_first_of_each_month_are_no_early_stop():
    def on_the_first(frame):
        return frame.assign(**{name: frame[name].dt.to_period("M").dt.start_time for name in frame if "date" in name})

    frames = {name: on_the_first(frame) for name, frame in cut_on("2020-12-31").items()}
    assert not [warning for warning in warnings(build(**frames)) if "as_of" in warning]
