"""`init` reads a book rightly whatever its columns are called, or leaves a question that stops `reserve`."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import ledger
from exports import END, book, movements

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.loading import load_config
from hirem_spark.inputs.proposal import claims as claims_proposal
from hirem_spark.inputs.proposal import exports

BOOK = book()
QUIET = ["engine=local", "tracking.enabled=false"]
RNG = np.random.default_rng(0)
GERMAN = {
    "claim_id": "Vorgang",
    "occurrence_date": "Ereignis",
    "report_date": "Eingang",
    "settlement_date": "Ende",
    "date": "Buchungstag",
    "amount": "Wert",
}


def write(frames, blind=False, **options):
    """The files' names. `blind` gives the columns meaningless names, in reverse order."""
    names = []
    for number, frame in enumerate(frames):
        if blind:
            frame = frame[frame.columns[::-1]]
            frame = frame.set_axis([f"f{number}_{position}" for position in range(frame.shape[1])], axis=1)
        names.append(f"export{number}.csv")
        frame.to_csv(names[-1], index=False, **options)
    return names


def records(*settings):
    return hs.records(load_config("reserve.yaml", [*QUIET, *settings]))


def questions():
    with pytest.raises(hs.InputError, match="Replace each value that starts with CHOOSE") as caught:
        records()
    return dict(re.findall(r"\n  (\S+): (.*)", str(caught.value)))


def assert_is_the_book(results):
    """Each claim's payments fall in the right years, from the right report, and it has the right delay and status."""
    expected = hs.records({"engine": "local", "tracking": {"enabled": False}}, **vars(BOOK))
    for name, columns in {"records": ["rep_period", "dev", "net_paid"], "claim_states": ["open", "rep_delay"]}.items():
        found, right = (one[name].sort_values(["claim_id", "dev"])[columns] for one in (results, expected))
        np.testing.assert_allclose(found.to_numpy(float), right.to_numpy(float), atol=0.005)


def with_dates(frame, form):
    return frame.assign(**{name: form(frame[name]) for name in frame if name.endswith("date")})


def serial(days):
    return (days - pd.Timestamp("1899-12-30")).dt.days.astype("Int64")


def with_clutter(claims):
    """What real exports have beside the columns that matter."""
    paid = claims["claim_id"].map(BOOK.payments.groupby("claim_id")["amount"].sum()).fillna(0).round(2)
    return claims.assign(
        row=np.arange(len(claims)) + 1,
        policy=RNG.integers(70_000, 70_300, len(claims)),
        born=pd.Timestamp("1950-01-01") + pd.to_timedelta(RNG.integers(0, 12_000, len(claims)), "D"),
        vehicle_year=RNG.integers(1998, 2011, len(claims)),
        status=np.where(claims["settlement_date"].isna(), "O", "C"),
        total=paid,
        exported=END,
    )


def runs(**changes):
    return BOOK.loss_runs().drop(columns="reserve").assign(**changes)


def changed_rows_only(rows):
    return rows.drop_duplicates(["claim_id", "paid", "status"])


LAYOUTS = {
    "claims and payments": lambda: [BOOK.claims, BOOK.payments],
    "payments first, in German": lambda: [one.rename(columns=GERMAN) for one in (BOOK.payments, BOOK.claims)],
    "misleading names": lambda: [
        BOOK.claims.rename(columns={"occurrence_date": "report_date", "report_date": "occurrence_date"}),
        BOOK.payments,
    ],
    "with clutter": lambda: [
        with_clutter(BOOK.claims),
        BOOK.payments.assign(
            voucher=np.arange(len(BOOK.payments)) + 1,
            cheque=RNG.integers(400_000, 900_000, len(BOOK.payments)),
            number=BOOK.payments.groupby("claim_id").cumcount() + 1,
        ),
    ],
    "numbers for names": lambda: [BOOK.flat().set_axis(range(1, 8), axis=1)],
    "flat": lambda: [BOOK.flat()],
    "flat, shuffled, with clutter": lambda: [
        with_clutter(BOOK.claims)
        .merge(BOOK.payments, how="left")
        .sample(frac=1, random_state=1)
        .assign(row=lambda rows: np.arange(len(rows)))
    ],
    "serial dates": lambda: [with_dates(BOOK.flat(), serial)],
    "compact dates": lambda: [with_dates(one, lambda days: days.dt.strftime("%Y%m%d")) for one in vars(BOOK).values()],
    "running totals": lambda: [BOOK.claims, BOOK.running_totals()],
    "payments beside their running total": lambda: [
        BOOK.claims,
        BOOK.payments.assign(so_far=BOOK.running_totals()["amount"]),
    ],
    "credits": lambda: [BOOK.claims, BOOK.payments.assign(amount=-BOOK.payments["amount"])],
    "running credits": lambda: [BOOK.claims, BOOK.payments.assign(amount=-BOOK.running_totals()["amount"])],
    "a total beside its parts": lambda: [BOOK.claims, BOOK.in_two_kinds()],
    "a row per kind": lambda: [BOOK.claims, BOOK.by_kind()],
    "case reserves": lambda: [BOOK.case_reserves(), BOOK.claims, BOOK.payments],
    "changes in case reserves": lambda: [BOOK.claims, movements(BOOK.case_reserves(), "case_reserve"), BOOK.payments],
    "loss runs": lambda: [runs()],
    "loss runs with all three amounts": lambda: [BOOK.loss_runs().sample(frac=1, random_state=1)],
    "loss runs with reserves": lambda: [BOOK.loss_runs().drop(columns="incurred")],
    "loss runs with parts": lambda: [
        runs(medical=lambda rows: (rows["paid"] / 3).round(2), other=lambda rows: rows["paid"] - rows["medical"]).round(
            2
        )
    ],
    "loss runs with codes": lambda: [runs(status=lambda rows: np.where(rows["status"] == "open", 7, 3))],
    "loss runs with an age": lambda: [runs(age=lambda rows: (rows["date"] - rows["report_date"]).dt.days)],
    "loss runs by year": lambda: [runs(date=lambda rows: rows["date"].dt.year)],
    "loss runs of changes only": lambda: [changed_rows_only(runs())],
    "loss runs of movements": lambda: [movements(runs().drop(columns="incurred"), "paid")],
    "loss runs as credits": lambda: [runs(paid=lambda rows: -rows["paid"], incurred=lambda rows: -rows["incurred"])],
    "loss runs with today's status": lambda: [
        runs().drop(columns=["status", "incurred"]).merge(with_clutter(BOOK.claims)[["claim_id", "settlement_date"]])
    ],
}


@pytest.mark.integration
@pytest.mark.parametrize("blind", [False, True], ids=["named", "blind"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_values_decide(layout, blind):
    text = hs.init(*write(LAYOUTS[layout](), blind)).read_text()
    assert f"{len(BOOK.claims)} claims, of which {BOOK.open} open; {BOOK.paid:,.2f} paid" in text
    assert yaml.safe_load(text)["engine"] == "local"
    results = records()
    assert_is_the_book(results)
    # Neither what a claim cost, nor its status, nor a number of its own is offered to the models.
    offered = results["records"][yaml.safe_load(text)["input"]["covariates"]]
    assert [set(values) for _, values in offered.items()] == [{"T1", "T2", "T3"}]


@pytest.mark.integration
@pytest.mark.parametrize("blind", [False, True], ids=["named", "blind"])
@pytest.mark.parametrize(
    "layout", ["case reserves", "changes in case reserves", "loss runs", "loss runs with reserves"]
)
def test_case_reserves_are_found(layout, blind):
    hs.init(*write(LAYOUTS[layout](), blind))
    if layout.startswith("loss runs"):
        expected = BOOK.loss_runs().groupby("claim_id")["reserve"].last().sum()
    else:
        expected = BOOK.case_reserves().groupby("claim_id")["case_reserve"].last().sum()
    assert records()["claim_states"]["case_reserve"].sum() == pytest.approx(expected)


@pytest.mark.parametrize("blind", [False, True], ids=["named", "blind"])
@pytest.mark.parametrize("with_payment_date", [False, True])
def test_one_row_per_claim(blind, with_payment_date):
    claims = BOOK.claims.assign(amount=RNG.lognormal(7, 1, len(BOOK.claims)).round(2))
    claims["amount"] = claims["amount"].where(claims["settlement_date"].notna())
    if with_payment_date:
        claims["paid_on"] = np.maximum(claims["settlement_date"] - pd.Timedelta(days=3), claims["report_date"])
    hs.init(*write([claims], blind))
    results = records()
    assert (len(results["claim_states"]), results["claim_states"]["open"].sum()) == (len(claims), BOOK.open)
    paid = results["records"].groupby("period_end")["net_paid"].sum()
    years = claims["paid_on" if with_payment_date else "settlement_date"].dt.year
    assert paid[paid > 0].tolist() == pytest.approx(claims.groupby(years)["amount"].sum().tolist())


@pytest.mark.any_version
def test_a_european_export_whose_dates_settle_each_other():
    claims = with_dates(BOOK.claims, lambda days: days.dt.strftime("%d.%m.%Y"))
    payments = BOOK.payments.assign(date=(BOOK.payments["date"] + pd.offsets.MonthBegin()).dt.strftime("%d.%m.%Y"))
    flat = claims.merge(payments[BOOK.payments["date"] < "2020-12"], how="left")
    hs.init(*write([flat], blind=True, sep=";", decimal=","))
    assert records()["records"]["net_paid"].sum() == pytest.approx(flat["amount"].sum())


def annuities():
    """Each payment is 2% above the one before."""
    number = BOOK.payments.groupby("claim_id").cumcount()
    return BOOK.payments.assign(amount=(BOOK.payments.groupby("claim_id")["amount"].transform("first") * 1.02**number))


def with_reserve_rows():
    changes = movements(BOOK.case_reserves(), "case_reserve").rename(columns={"case_reserve": "amount"})
    return pd.concat([BOOK.payments.assign(code="P"), changes.assign(code="R")])


@pytest.mark.integration
@pytest.mark.parametrize(
    ("frames", "key", "asks", "answer"),
    [
        (
            lambda: [BOOK.claims, BOOK.in_two_kinds().drop(columns="amount").set_axis([*"abxy"], axis=1)],
            "input.payments.columns.amount",
            "what was paid: 'x' or 'y'",
            "[x, y]",
        ),
        (lambda: [BOOK.claims, with_reserve_rows()], "input.filter.exclude.code", r'\["R"\] look like reserves', "[R]"),
        (
            lambda: [BOOK.claims, pd.concat([BOOK.payments, BOOK.payments.head(1).assign(claim_id="x")])],
            "input.checks.payments_without_claim",
            "claim 'x' has a payment.*Choose drop",
            "drop",
        ),
        (
            lambda: [BOOK.loss_runs(pd.to_datetime([*(f"{year}-12-31" for year in range(2012, 2021)), "2021-03-31"]))],
            "evaluation_date",
            "latest date that works is 2020-12-31",
            "2020-12-31",
        ),
    ],
)
def test_what_the_values_cannot_decide_is_asked(frames, key, asks, answer):
    hs.init(*write(frames()))
    asked = questions()
    assert list(asked) == [key] and re.search(asks, asked[key])
    assert_is_the_book(records(f"{key}={answer}"))


def test_three_dates_before_the_payments_are_asked_about():
    claims = BOOK.claims.assign(start=BOOK.claims["occurrence_date"] - pd.Timedelta(days=99))
    hs.init(*write([claims.set_axis([*"abcdef"], axis=1), BOOK.payments]))
    report, occurrence = questions().values()
    assert report.endswith("was reported: 'c' or 'b'?") and occurrence.endswith("accident or loss: 'b' or 'f'?")
    assert_is_the_book(records("input.claims.columns.report_date=c", "input.claims.columns.occurrence_date=b"))


def test_annuities_are_not_taken_for_running_totals():
    payments = annuities().round(2)
    hs.init(*write([BOOK.claims, payments]))
    assert "own payment (incremental), or the claim's total so far" in questions()["input.payments.amounts"]
    paid = records("input.payments.amounts=incremental")["records"]["net_paid"].sum()
    assert paid == pytest.approx(payments["amount"].sum())


def test_two_currencies_are_not_added_up():
    hs.init(*write([BOOK.claims, BOOK.payments.assign(ccy=RNG.choice(["EUR", "USD"], len(BOOK.payments)))]))
    assert "several currencies" in questions()["input.filter.include.ccy"]


def test_an_order_of_dates_that_nothing_shows_is_asked():
    first_days = [with_dates(one, lambda days: days.dt.strftime("01/%m/%Y")) for one in vars(BOOK).values()]
    hs.init(*write(first_days))
    assert list(questions()) == ["input.claims.date_order", "input.payments.date_order"]


def test_the_command_prints_the_book_and_reserve_stops_at_a_question(capsys):
    assert main(["init", *write([BOOK.claims, annuities().round(2)])]) == 0
    said = " ".join(capsys.readouterr().out.replace("#", "").split())
    assert f"{len(BOOK.claims)} claims, of which {BOOK.open} open" in said
    assert f"first report is on {BOOK.claims['report_date'].min():%Y-%m-%d}, and the last date is 2020-12" in said
    assert main(["reserve", "reserve.yaml"]) == 2
    assert "input.payments.amounts" in capsys.readouterr().err and not Path("results").exists()


@pytest.mark.integration
@pytest.mark.any_version
def test_a_folder_of_valuations_and_a_workbook_with_a_spare_sheet():
    Path("runs").mkdir()
    for day, run in runs().groupby("date"):
        run.to_csv(f"runs/{day:%Y}.csv", index=False)
    hs.init("runs")
    assert_is_the_book(records())
    Path("reserve.yaml").unlink()
    with pd.ExcelWriter("book.xlsx") as sheets:
        pd.DataFrame({"Prepared by": ["Finance"], "For": ["Reserving"]}).to_excel(
            sheets, sheet_name="Read me", index=False
        )
        BOOK.payments.to_excel(sheets, sheet_name="B", index=False, startrow=2)
        BOOK.claims.to_excel(sheets, sheet_name="A", index=False)
    assert "the sheet 'Read me' is not used" in hs.init("book.xlsx").read_text()
    assert_is_the_book(records())


def test_a_large_book_is_judged_on_whole_claims(monkeypatch):
    for module in (exports, claims_proposal):
        monkeypatch.setattr(module, "MOST_ROWS", 700)
    hs.init(*write([BOOK.claims, BOOK.running_totals().sort_values("date")], blind=True))
    assert_is_the_book(records())


@pytest.mark.parametrize(
    ("frames", "message"),
    [
        (lambda: [BOOK.payments], "has no report date or date of loss.*columns of dates: date"),
        (lambda: [BOOK.claims], "has no column of payments"),
        (lambda: [BOOK.loss_runs([END])], "one row per claim and no date of payment"),
        (lambda: [BOOK.claims, BOOK.payments[::2], BOOK.payments[1::2]], "both look like payments.*a folder"),
        (lambda: [BOOK.claims, BOOK.payments.drop(columns="date")], "export1.csv has no column of dates"),
    ],
)
def test_what_is_no_book_is_refused_with_the_cause(frames, message):
    with pytest.raises(hs.InputError, match=message):
        hs.init(*write(frames()))
    assert not Path("reserve.yaml").exists()


def test_init_leaves_out_what_would_leak():
    whole = ledger(1000)
    claims = whole["claims"].drop(columns="extreme_event")
    is_open = claims["settlement_date"] > "2020-12-31"
    claims = claims.assign(
        settlement_date=claims["settlement_date"].mask(is_open),
        total_paid=claims.index,
        desk=np.where(is_open, "live", "archive"),
    )
    claims.rename(columns={"claim_id": "Claim No", "report_date": "Date Notified"}).to_csv(
        "a: b.csv", index=False, sep=";"
    )
    whole["payments"].to_csv("payments.csv", index=False)
    text = hs.init("a: b.csv", "payments.csv").read_text()
    assert 'covariates: ["type"]' in text and 'Left out "desk"' in text and 'Left out "total_paid"' in text
    assert len(records()["claim_states"]) > 700
    with pytest.raises(hs.InputError, match="already exists"):
        hs.init("a: b.csv", "payments.csv")


def estimates_at_the_report(kind, amounts):
    first = BOOK.claims[["claim_id", "report_date"]].rename(columns={"report_date": "date"})
    return pd.concat([BOOK.payments.assign(kind="P"), first.assign(kind=kind, amount=amounts)])


def recoveries_flagged(debit, credit):
    back = BOOK.payments.iloc[::7].assign(kind=credit, amount=lambda rows: (rows["amount"] / 3).round(2))
    return pd.concat([BOOK.payments.assign(kind=debit), back])


@pytest.mark.integration
@pytest.mark.parametrize(
    ("rows", "blind", "kind"),
    [
        (lambda: estimates_at_the_report("E", RNG.lognormal(7, 1, len(BOOK.claims)).round(2)), True, "E"),
        (lambda: recoveries_flagged("Utbetalning", "Återkrav").rename(columns={"kind": "Typ"}), False, "Återkrav"),
        (lambda: recoveries_flagged("a", "b").eval("amount = amount.where(kind == 'a', 500.0)"), True, "b"),
    ],
)
def test_kinds_of_row_that_may_be_no_payments_are_asked_about(rows, blind, kind):
    hs.init(*write([BOOK.claims, rows()], blind))
    (key,) = questions()
    assert key.startswith("input.filter.exclude.")
    assert_is_the_book(records(f"{key}=[{kind}]"))


def test_two_currencies_of_claims_or_loss_runs_are_not_added_up():
    currency = dict(zip(BOOK.claims["claim_id"], RNG.choice(["EUR", "JPY"], len(BOOK.claims)), strict=True))
    in_euros = BOOK.payments["amount"][BOOK.payments["claim_id"].map(currency) == "EUR"].sum()
    for first, *others in ([BOOK.claims, BOOK.payments], [runs()]):
        hs.init(*write([first.assign(ccy=first["claim_id"].map(currency)), *others]))
        assert f'"EUR" {in_euros:,.2f}' in questions()["input.filter.include.ccy"]
        assert records("input.filter.include.ccy=[EUR]")["records"]["net_paid"].sum() == pytest.approx(in_euros)
        Path("reserve.yaml").unlink()


@pytest.mark.parametrize("column", ["status", "reopened_on"])
def test_a_closing_date_on_claims_that_are_open_again_is_asked_about(column):
    again = BOOK.claims["settlement_date"].notna() & (BOOK.claims.index % 5 == 0)
    columns = {
        "status": np.where(again | BOOK.claims["settlement_date"].isna(), "Open", "Closed"),
        "reopened_on": (BOOK.claims["settlement_date"] + pd.Timedelta(days=1)).where(again),
    }
    hs.init(*write([BOOK.claims.assign(**{column: columns[column]}), BOOK.payments]))
    assert f"{again.sum()} claims are open by '{column}'" in questions()["input.claims.columns.settlement_date"]
    assert_is_the_book(records("input.claims.columns.settlement_date=settlement_date"))


@pytest.mark.integration
@pytest.mark.parametrize("blind", [False, True])
@pytest.mark.parametrize("newest_first", [False, True])
def test_loss_runs_with_a_closing_date_in_place_of_a_status(blind, newest_first):
    rows = BOOK.loss_runs().drop(columns="incurred").merge(BOOK.claims[["claim_id", "settlement_date"]])
    rows["settlement_date"] = rows["settlement_date"].where(rows.pop("status") == "closed")
    hs.init(*write([rows.sort_values("date", ascending=not newest_first)], blind))
    assert_is_the_book(records())


@pytest.mark.parametrize("as_loss_runs", [False, True])
def test_a_band_of_the_final_cost_is_no_covariate(as_loss_runs):
    ids = BOOK.claims["claim_id"]
    cost = ids.map(ledger(400, 1)["payments"].groupby("claim_id")["amount"].sum()).fillna(0)
    # What is still to be paid on the open claims says nothing of what was.
    cost = cost.where(BOOK.claims["settlement_date"].notna(), np.random.default_rng(1).permutation(cost))
    band = dict(zip(ids, np.where(cost > cost.median(), "L", "S"), strict=True))
    first, *others = [runs()] if as_loss_runs else [BOOK.claims, BOOK.payments]
    written = hs.init(*write([first.assign(band=first["claim_id"].map(band)), *others])).read_text()
    assert yaml.safe_load(written)["input"]["covariates"] == ["type"]
    assert 'Left out "band": it follows what the claim cost' in written


def test_an_incurred_net_of_recoveries_is_not_set_against_gross_paid():
    rows = BOOK.loss_runs().assign(recovered=lambda rows: (rows["paid"] / 10).round(2))
    rows["incurred"] = (rows["incurred"] - rows["recovered"]).round(2)
    written = hs.init(*write([rows])).read_text()
    columns = yaml.safe_load(written)["input"]["snapshots"]["columns"]
    assert columns["case_reserve"] == "reserve" and "incurred" not in columns
    assert "gross of" in written
