"""Recoveries, reserves and currencies among the paid amounts are read right, or asked about."""

import re

import numpy as np
import pandas as pd
import pytest
import yaml
from books import LOCAL, assert_same
from exports import Book, movements
from readings import BOOK, RUNS, assert_same_triangles, build, lines, runs, warnings

import hirem_spark as hs
from hirem_spark.config.loading import load_config
from hirem_spark.methods.input_columns import input_columns
from hirem_spark.pyfunc import ReservingModel

RECOVERED = BOOK.payments.iloc[::5].assign(amount=lambda rows: (rows["amount"] / 3).round(2))
NET = Book(BOOK.claims, pd.concat([BOOK.payments, RECOVERED.assign(amount=-RECOVERED["amount"])], ignore_index=True))


def in_rows(name, paid, recovered, sign=1):
    back = RECOVERED.assign(**{name: recovered, "amount": sign * RECOVERED["amount"]})
    return pd.concat([BOOK.payments.assign(**{name: paid}), back], ignore_index=True)


def in_columns(paid, recovered, sign=1):
    back = RECOVERED.assign(amount=sign * RECOVERED["amount"]).rename(columns={"amount": recovered})
    return pd.concat([BOOK.payments.rename(columns={"amount": paid}), back], ignore_index=True)


def runs_with_recoveries():
    """Paid and incurred are gross, beside the recoveries so far."""
    return RUNS.assign(salvage=(RUNS["paid"] - NET.loss_runs()["paid"]).round(2))


def initialised(*frames, **sheets):
    """The keys that `init` writes under `input`."""
    names = [f"export{number}.csv" for number in range(len(frames))]
    for name, frame in zip(names, frames, strict=True):
        frame.to_csv(name, index=False)
    if sheets:
        names.append("book.xlsx")
        with pd.ExcelWriter("book.xlsx") as workbook:
            for name, frame in sheets.items():
                frame.to_excel(workbook, sheet_name=name, index=False)
    return yaml.safe_load(hs.init(*names).read_text())["input"]


def records(*answers):
    return hs.records(load_config("reserve.yaml", ["engine=local", "tracking.enabled=false", *answers]))


def assert_same_money(left, right):
    assert_same_triangles(left, right)
    for name in {"open", "case_reserve"} & set(left["claim_states"]):
        assert left["claim_states"][name].sum() == pytest.approx(right["claim_states"][name].sum())


@pytest.mark.integration
@pytest.mark.parametrize(
    ("name", "paid", "recovered"),
    [
        ("type", "Payment", "Recovery"),
        ("Txn Category", "Indemnity", "SALVAGE"),
        ("DrCr", "D", "C"),
        ("dc_flag", "Credit", "Debit"),
        ("Buchungsart", "Zahlung", "Regress"),
    ],
)
def test_recoveries_as_positive_rows(name, paid, recovered):
    rows = in_rows(name, paid, recovered)
    with pytest.raises(hs.InputError, match=rf"'{recovered}' seem to be recoveries.*input.payments.subtract.{name}"):
        build(payments=rows)
    net = build({"payments": {"subtract": {name: recovered}}}, payments=rows)
    assert_same(build(payments=NET.payments), net, ["records", "reconciliation", "notes"])
    added = build({"payments": {"subtract": {name: []}}}, payments=rows)
    assert lines(added)["Total in the triangles"] == pytest.approx(rows["amount"].sum())
    assert_same_triangles(build(), build({"filter": {"exclude": {name: recovered}}}, payments=rows))
    initialised(BOOK.claims, rows)
    assert_same_triangles(net, records())


@pytest.mark.integration
@pytest.mark.parametrize(("name", "no", "yes"), [("is_recovery", "0", "1"), ("Subro Recovery Flag", "N", "Y")])
def test_recoveries_marked_by_a_flag(name, no, yes):
    rows = in_rows(name, no, yes)
    with pytest.raises(hs.InputError, match=rf"'{yes}' seem to be recoveries"):
        build(payments=rows)
    assert "marks recoveries?" in initialised(BOOK.claims, rows)["payments"]["subtract"][name]
    assert_same_triangles(build(payments=NET.payments), build({"payments": {"subtract": {name: yes}}}, payments=rows))
    of_claims = BOOK.payments.assign(**{name: np.where(BOOK.payments["claim_id"].astype(int) % 3, no, yes)})
    assert warnings(build(payments=of_claims)) == []


@pytest.mark.parametrize(
    ("paid", "other"), [("P", "R"), ("PAY", "REC"), ("Payment", "Receipt"), ("Payment", "Reversal"), (None, "Salvage")]
)
def test_positive_rows_whose_kind_stands_against_that_of_the_payments(paid, other):
    rows = in_rows("type", paid, other)
    with pytest.raises(hs.InputError, match=rf"'{other}' seem to be.*input.payments.subtract.type"):
        build(payments=rows)
    net = build({"payments": {"subtract": {"type": other}}}, payments=rows)
    assert_same_triangles(build(payments=NET.payments), net)


def test_many_large_recoveries_that_are_named_so_are_no_changes_in_a_reserve():
    salvage = BOOK.payments.iloc[::3].assign(amount=lambda rows: -(0.9 * rows["amount"]).round(2), type="Salvage")
    assert warnings(build(payments=pd.concat([BOOK.payments.assign(type="Payment"), salvage]))) == []


def test_recoveries_that_are_negative_already():
    rows = in_rows("type", "Payment", "Recovery", sign=-1)
    assert warnings(build(payments=rows)) == []
    with pytest.raises(hs.InputError, match="subtracting them would raise the payments"):
        build({"payments": {"subtract": {"type": "Recovery"}}}, payments=rows)


def test_a_totals_row_may_be_of_the_column_as_it_stands(tmp_path):
    rows = in_rows("type", "Payment", "Recovery")
    (tmp_path / "p.csv").write_text(rows.to_csv(index=False) + f"Total,,{rows['amount'].sum():.2f},\n")
    source = {"path": str(tmp_path / "p.csv"), "subtract": {"type": "Recovery"}}
    assert warnings(hs.records(LOCAL | {"input": {"payments": source}}, claims=BOOK.claims)) == []


@pytest.mark.parametrize(
    ("paid", "recovered"), [("debit", "credit"), ("Cr Amount", "Dr Amount"), ("Soll", "Haben"), ("paid", "subrogation")]
)
def test_recoveries_in_a_column(paid, recovered):
    rows = in_columns(paid, recovered).fillna({paid: 0})
    for amount in (paid, [paid, recovered]):
        with pytest.raises(hs.InputError, match=rf"'{recovered}' holds.*input.payments.columns.recovery"):
            build({"payments": {"columns": {"amount": amount}}}, payments=rows)
    net = build({"payments": {"columns": {"amount": paid, "recovery": recovered}}}, payments=rows)
    assert_same(build(payments=NET.payments), net, ["records", "reconciliation"])
    gross = build({"payments": {"columns": {"amount": paid, "recovery": None}}}, payments=rows)
    assert lines(gross)["Total in the triangles"] == BOOK.paid


@pytest.mark.parametrize(
    "rows",
    [
        lambda: in_columns("debit", "credit"),
        lambda: in_columns("Credit", "Debit").fillna(0),
        lambda: in_columns("debit", "credit", sign=-1),
        lambda: in_columns("paid", "recovered").fillna(0).eval("amount = paid - recovered"),
        lambda: in_rows("x", "D", "C").rename(columns={"amount": "y"}),
    ],
)
def test_init_reads_recoveries(rows):
    initialised(BOOK.claims, rows())
    assert_same_triangles(build(payments=NET.payments), records())


@pytest.mark.integration
@pytest.mark.parametrize("incurred_is_net", [False, True])
def test_recoveries_in_loss_runs(incurred_is_net):
    rows = runs_with_recoveries()
    net = runs(NET.loss_runs())
    with pytest.raises(hs.InputError, match=r"input\.snapshots\.columns\.recovery"):
        runs(rows)
    assert_same_money(net, runs(rows, columns={"recovery": "salvage"}))
    if incurred_is_net:
        rows["incurred"] = (rows["incurred"] - rows["salvage"]).round(2)
    assert "gross of 'salvage'?" in initialised(rows)["snapshots"]["columns"]["recovery"]
    assert_same_money(net, records("input.snapshots.columns.recovery=salvage"))
    assert_same_money(runs(RUNS), records("input.snapshots.columns.recovery=null"))


def with_reserve_rows(form):
    reserves = form(BOOK.case_reserves()).rename(columns={"case_reserve": "amount"})
    return pd.concat([BOOK.payments.assign(movement="Payment"), reserves.assign(movement="Reserve")])


@pytest.mark.integration
@pytest.mark.parametrize("form", [lambda rows: rows, lambda rows: movements(rows, "case_reserve")])
def test_reserves_among_a_ledgers_rows(form):
    rows = with_reserve_rows(form)
    with pytest.raises(hs.InputError, match=r"'Reserve' seem to be no payments.*input\.payments\.only\.movement"):
        build(payments=rows)
    assert_same(build(), build({"payments": {"only": {"movement": "payment"}}}, payments=rows), ["records"])
    initialised(BOOK.claims, rows)
    assert_same_money(build(case_reserves=BOOK.case_reserves()), records())


def test_init_writes_yaml_though_a_kind_has_a_control_character():
    assert "payments" in initialised(BOOK.claims, BOOK.by_kind().rename(columns={"kind": "part\x1b"}))


def test_voided_payments_with_positive_amounts():
    with pytest.raises(hs.InputError, match="'Voided' seem to be no payments"):
        build(payments=in_rows("check_status", "Cleared", "Voided"))
    assert warnings(build(payments=in_rows("check_status", "Cleared", "Voided", sign=-1))) == []
    of_claims = np.where(BOOK.payments["claim_id"].astype(int) % 3, "Accepted", "Rejected")
    assert warnings(build(payments=BOOK.payments.assign(status=of_claims))) == []


def as_rows(rows, *measures):
    keys = [name for name in rows if name not in measures]
    return rows.melt(keys, var_name="measure", value_name="value")


@pytest.mark.parametrize("treatment", ["stop", "sum"])
def test_paid_and_incurred_rows_of_loss_runs_are_not_added_up(treatment):
    rows = as_rows(RUNS, "paid", "incurred")
    with pytest.raises(hs.InputError, match=r"input\.snapshots\.only\.measure"):
        runs(rows, checks={"conflicting_claims": treatment}, columns={"paid": "value"})
    paid = runs(rows, columns={"paid": "value"}, only={"measure": "paid"})
    assert_same(runs(RUNS.drop(columns="incurred")), paid, ["records", "reconciliation"])


def kept_apart(layout, measure):
    """Loss runs whose paid and `measure` are rows of one column, two files or two sheets."""
    spare = {"incurred": "reserve", "reserve": "incurred"}[measure]
    rows = BOOK.loss_runs().drop(columns=spare)
    paid = rows.drop(columns=measure).rename(columns={"paid": "value"})
    estimates = rows.drop(columns="paid").rename(columns={measure: "value"})
    if layout == "rows":
        return initialised(as_rows(rows, "paid", measure))
    if layout == "sheets":
        return initialised(**{measure: estimates, "paid": paid})
    if layout == "files":
        return initialised(rows.drop(columns="paid"), rows.drop(columns=measure))
    return initialised(rows.drop(columns=measure), rows[["claim_id", "date", measure]])


@pytest.mark.integration
@pytest.mark.parametrize("measure", ["incurred", "reserve"])
@pytest.mark.parametrize("layout", ["rows", "files", "sheets", "a short file"])
def test_init_reads_loss_runs_that_keep_paid_and_incurred_apart(layout, measure):
    kept_apart(layout, measure)
    assert_same_money(runs(RUNS), records())


def test_case_reserves_beside_loss_runs():
    paid = RUNS.drop(columns="incurred")
    sources = {"snapshots": {"closed": "closed"}}
    apart = build(sources, snapshots=paid, case_reserves=RUNS[["claim_id", "date", "incurred"]])
    assert_same(runs(RUNS), apart, ["records", "reconciliation", "notes"])
    with pytest.raises(hs.InputError, match="is in no loss run"):
        build(sources, snapshots=paid, case_reserves=BOOK.case_reserves().assign(claim_id="x"))


def test_a_logged_model_subtracts_recoveries_and_values_any_choice_of_claims():
    rows = in_rows("kind", "Payment", "Recovery")
    model = hs.HierarchicalModel("glm").fit(build({"payments": {"subtract": {"kind": "Recovery"}}}, payments=rows))
    assert "kind" in [column.name for column in input_columns(model._method)]
    flat = BOOK.claims.merge(rows)
    paid_at_once = flat.assign(date=flat["report_date"]).drop_duplicates("claim_id")
    assert ReservingModel(model._method).predict(paid_at_once)["estimate"].sum() > 0


@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("spare", ["reserve", "incurred"])
def test_init_reads_loss_runs_without_a_status(spare, blind):
    rows = BOOK.loss_runs().drop(columns=["status", spare])
    initialised(rows.set_axis([*"abcdefg"], axis=1) if blind else rows)
    assert_same_money(runs(RUNS), records())


def test_init_reads_the_reserves_of_loss_runs_with_a_closing_date():
    rows = BOOK.loss_runs().drop(columns=["status", "incurred"]).merge(BOOK.claims[["claim_id", "settlement_date"]])
    initialised(rows)
    found = records()["claim_states"]
    assert found["case_reserve"].sum() == pytest.approx(runs(RUNS)["claim_states"]["case_reserve"].sum())


def in_two_currencies(rows, name="currency", values=("EUR", "USD")):
    return rows.assign(**{name: np.array(values)[rows["claim_id"].astype(int) % 2]})


@pytest.mark.parametrize(
    ("source", "name", "values", "keys"),
    [
        ("payments", "currency", ("EUR", "USD"), {}),
        ("payments", "Währung", ("€", "Franken"), {}),
        ("payments", "ccy", ("eur", "usd"), {"segment_by": "ccy"}),
        ("claims", "claim_currency", ("978", "840"), {}),
        ("claims", "book", ("EUR", "JPY"), {"segment_by": "book"}),
        ("case_reserves", "currency", ("EUR", "USD"), {}),
    ],
)
def test_two_currencies_are_not_added_up(source, name, values, keys):
    frames = vars(BOOK) | {"case_reserves": BOOK.case_reserves()}
    frames = {source: in_two_currencies(frames[source], name, values)}
    with pytest.raises(hs.InputError, match=rf"input.filter.include.{name}.*several_currencies to accept"):
        build(keys=keys, **frames)
    accepted = build({"checks": {"several_currencies": "accept"}}, keys, **frames)
    assert lines(accepted)["Total in the triangles"] == BOOK.paid


def test_one_currency_at_a_time():
    rows = in_two_currencies(RUNS)
    with pytest.raises(hs.InputError, match="has the currencies EUR, USD"):
        runs(rows)
    in_euros = build({"snapshots": {"closed": "closed"}, "filter": {"include": {"currency": "EUR"}}}, snapshots=rows)
    assert_same_triangles(runs(rows[rows["currency"] == "EUR"]), in_euros)
    with pytest.raises(hs.InputError, match="has the currencies EUR, USD"):
        build(records=in_two_currencies(build()["records"][["claim_id", "rep_period", "dev", "settlement", "size"]]))


def test_case_reserves_in_another_currency_than_the_payments():
    with pytest.raises(hs.InputError, match="has the currencies EUR, USD"):
        build(payments=BOOK.payments.assign(ccy="EUR"), case_reserves=BOOK.case_reserves().assign(ccy="USD"))


def test_what_is_in_one_currency_runs():
    converted = in_two_currencies(BOOK.payments).rename(columns={"amount": "amount_eur"})
    assert warnings(build({"payments": {"columns": {"amount": "amount_eur"}}}, payments=converted)) == []
    assert warnings(build(payments=in_two_currencies(BOOK.payments, values=("EUR", "eur")))) == []
    assert "filter" not in initialised(BOOK.claims, in_two_currencies(BOOK.payments, values=("EUR", "\uff25ur")))
    booked = BOOK.payments.assign(currency="EUR")
    assert warnings(build(claims=in_two_currencies(BOOK.claims, "policy_currency"), payments=booked)) == []


@pytest.mark.integration
@pytest.mark.parametrize(
    ("case", "key", "answers", "paid", "open_claims"),
    [
        ("segment-in-two-spellings", None, [], 1_409_935.71, 108),
        ("case-reserve-column-unused", None, [], 1_409_935.71, 108),
        ("status-not-listed", "unknown_status", ["input.checks.unknown_status=closed"], 1_409_935.71, 108),
        (
            "recoveries-as-positive-amounts",
            "input.payments.subtract.type",
            ["input.payments.subtract.type=Recovery"],
            1_286_536.94,
            108,
        ),
        (
            "debit-and-credit-columns",
            "input.payments.columns.recovery",
            ["input.payments.columns={amount: debit, recovery: credit}"],
            1_286_536.94,
            108,
        ),
        (
            "loss-run-without-status",
            "input.snapshots.columns.status",
            ["input.snapshots.columns.status=null", "input.snapshots.closed=[]"],
            1_409_935.71,
            108,
        ),
        (
            "running-totals-reversed-on-the-day",
            "same_day_totals",
            ["input.checks.same_day_totals=keep_last"],
            1_409_935.71,
            108,
        ),
        ("closed-claims-drop-off", "absent_claims", ["input.checks.absent_claims=close"], 1_176_027.48, 108),
    ],
)
def test_a_shared_case_by_hand_and_through_init(shared, case, key, answers, paid, open_claims):
    folder = shared / "cases/extracts" / case
    if key:
        with pytest.raises(hs.InputError, match=re.escape(key)):
            hs.records(load_config(folder / "config.yaml"))
    by_hand = hs.records(load_config(folder / "config.yaml", answers))
    assert (lines(by_hand)["Total in the triangles"], by_hand["claim_states"]["open"].sum()) == (paid, open_claims)
    assert by_hand["claim_states"]["segment"].nunique() == 1

    is_asked = "CHOOSE: " in hs.init(*sorted(folder.glob("*.csv"))).read_text()
    through_init = records(*answers) if is_asked else records()
    assert lines(through_init)["Total in the triangles"] == paid
    assert through_init["claim_states"]["open"].sum() == open_claims
    assert ("case_reserve" in through_init["records"]) == ("case_reserve" in by_hand["records"])
