"""Files as people have them give the clean file's ledger, or a message that says where and what."""

import csv
import gzip
import io
from datetime import date, datetime
from decimal import Decimal
from pathlib import Path

import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pytest
from books import LOCAL, assert_same, ledger, loss_runs
from hypothesis import given, settings
from hypothesis import strategies as st

import hirem_spark as hs
from hirem_spark.inputs.files import delimited

CLAIMS = [
    ("007", date(2018, 1, 2), date(2019, 3, 14), "Zürich"),
    ("012", date(2018, 11, 28), None, "Genève, GE"),
    ("345", date(2019, 2, 3), date(2020, 12, 31), 'the "Alps"'),
    ("346", date(2020, 2, 29), None, "Zürich"),
]
PAYMENTS = [
    ("007", date(2018, 2, 1), 1234.5),
    ("007", date(2019, 1, 30), -80.25),
    ("012", date(2019, 12, 31), 1_234_567.0),
    ("345", date(2020, 1, 1), 7.0),
    ("346", date(2020, 3, 4), -1000.0),
]
HEADERS = {"claims": ["claim_id", "report_date", "settlement_date", "town"], "payments": ["claim_id", "date", "amount"]}
DATES = {
    "iso": str,
    "day first": lambda day: f"{day:%d/%m/%Y}",
    "month first": lambda day: f"{day.month}/{day.day}/{day.year}",
    "dots": lambda day: f"{day:%d.%m.%Y} 13:05",
    "named": lambda day: f"{day:%d-%b-%y}",
    "long": lambda day: f"{day:%B} {day.day}, {day.year}",
    "timed": lambda day: f"{day}T23:59:59+02:00",
    "compact": lambda day: f"{day:%Y%m%d}",
    "serial": lambda day: str((day - date(1899, 12, 30)).days),
}
SWAP = str.maketrans(",.", ".,")
NUMBERS = {
    "plain": str,
    "grouped": lambda amount: f"{amount:,.2f}",
    "comma": lambda amount: f"{amount:,.2f}".translate(SWAP) + " €",
    "spaces": lambda amount: f"{amount:,.2f}".replace(",", "\u00a0").replace(".", ","),
    "brackets": lambda amount: f"(${-amount:,.2f})" if amount < 0 else f" ${amount:,.2f} ",
    "trailing": lambda amount: f"{-amount:.2f}-" if amount < 0 else f"{amount:.2f}",
}


def write(name, rows, dates="iso", numbers="plain", open_as="", delimiter=",", encoding="utf-8", extras=(), path=None):
    def cell(value):
        return (
            open_as
            if value is None
            else DATES[dates](value)
            if isinstance(value, date)
            else NUMBERS[numbers](value)
            if isinstance(value, float)
            else value
        )

    header = [f" {column.upper().replace('_', ' ')}" if "case" in extras else column for column in HEADERS[name]]
    lines = [header, *([cell(value) for value in row] for row in rows)]
    if "blank" in extras:
        lines[2:2] = [[], [""] * len(header)]
    if "title" in extras:
        lines[:0] = [["Claims export, Q4"], []]
    if "total" in extras and name == "payments":
        lines.append(["Total", "", cell(sum(row[2] for row in rows))])
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(lines)
    content = text.getvalue().encode(encoding)
    Path(path or name).write_bytes(gzip.compress(content) if "gzip" in extras else content)


def read(claims="claims", payments="payments", engine="local", **keys):
    sources = {"claims": claims, "payments": payments, "covariates": ["town"]}
    return hs.records(LOCAL | {"input": sources | keys, "evaluation_date": "2020-12-31", "engine": engine})


@pytest.fixture(scope="module")
def clean():
    frames = {
        name: pd.DataFrame(rows, columns=HEADERS[name]) for name, rows in (("claims", CLAIMS), ("payments", PAYMENTS))
    }
    results = hs.records(LOCAL | {"input": {"covariates": ["town"]}, "evaluation_date": "2020-12-31"}, **frames)
    assert results["records"]["net_paid"].sum() == 1_234_728.25
    return results


@pytest.fixture(autouse=True)
def plain_files():
    write("claims", CLAIMS)
    write("payments", PAYMENTS)


FORMS = st.fixed_dictionaries(
    {
        "dates": st.sampled_from(list(DATES)),
        "numbers": st.sampled_from(list(NUMBERS)),
        "open_as": st.sampled_from(["", "NULL", "9999-12-31", "1900-01-01", "31/12/9999"]),
        "delimiter": st.sampled_from(",;\t|"),
        "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        "extras": st.sets(st.sampled_from(["case", "blank", "title", "total", "gzip"])),
    }
)


@pytest.mark.integration
@settings(max_examples=40)
@given(claims=FORMS, payments=FORMS)
def test_any_mix_of_forms_reads_back_the_same_ledger(clean, claims, payments):
    write("claims", CLAIMS, **claims)
    write("payments", PAYMENTS, **payments)
    assert_same(clean, read(), ["records", "reconciliation"])


def monthly_files():
    Path("months").mkdir()
    for number, payment in enumerate(PAYMENTS):
        write("payments", [payment], dates="day first", numbers="comma", extras=["total"], path=f"months/{number}.csv")
    Path("months/~$lock.csv").write_text("junk")


@pytest.mark.any_version
def test_a_folder_is_one_column(clean):
    """01/02/2018 is alone in its file; another file settles it."""
    monthly_files()
    assert_same(clean, read(payments="months"), ["records"])


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for name, rows in (("claims", CLAIMS), ("payments", PAYMENTS)):
        sheet = book.create_sheet(name.title())
        for row in (["Export"], [], HEADERS[name], *([int(row[0]), *row[1:]] for row in rows)):
            sheet.append(row)
        for cell in sheet["A"] if name == "claims" else ():
            cell.number_format = "000"
    book["Payments"].append([None, None, sum(row[2] for row in PAYMENTS)])
    book.save("book.xlsx")


@pytest.mark.any_version
def test_a_workbook_and_ids_that_lost_their_zeros(clean):
    workbook()
    assert_same(clean, read({"path": "book.xlsx", "sheet": "claims"}, "book.xlsx"), ["records"])
    mixed = read(payments="book.xlsx")
    assert_same(clean, mixed, ["records"])
    assert mixed["data_checks"].set_index("check").loc["ids_without_zeros", "count"] == 3
    with pytest.raises(hs.InputError, match=r"no sheet 'Paymnts'\. Did you mean 'Payments'"):
        read(payments={"path": "book.xlsx", "sheet": "Paymnts"})


def parquet_payments():
    ids, days, amounts = zip(*PAYMENTS, strict=True)
    midnight = pd.to_datetime([datetime(day.year, day.month, day.day) for day in days]).tz_localize("Europe/Zurich")
    table = pa.table({"claim_id": ids, "date": midnight, "amount": [Decimal(f"{amount:.2f}") for amount in amounts]})
    pyarrow.parquet.write_table(table, "payments.parquet")


@pytest.mark.any_version
def test_parquet_with_decimals_and_timestamps(clean):
    parquet_payments()
    assert_same(clean, read(payments="payments.parquet"), ["records"])


@pytest.mark.integration
def test_spark_reads_the_same_forms_whole_and_split(clean, spark, monkeypatch):
    from hirem_spark.engines.spark import reading

    monthly_files()
    workbook()
    assert_same(clean, read("book.xlsx", "months", "spark"), ["records"])
    monkeypatch.setattr(reading, "WHOLE_FILE_BYTES", 1)
    write("claims", CLAIMS, dates="day first", delimiter=";", encoding="cp1252", extras=["title", "case", "blank"])
    pd.DataFrame(PAYMENTS, columns=HEADERS["payments"]).to_parquet("p.parquet")
    assert_same(clean, read(payments="p.parquet", engine="spark"), ["records"])
    spark.createDataFrame(pd.DataFrame(CLAIMS, columns=HEADERS["claims"])).createOrReplaceTempView("own_claims")
    parquet_payments()
    assert_same(clean, read({"table": "own_claims"}, "payments.parquet", "spark"), ["records"])
    with pytest.raises(hs.InputError, match="Spark cannot read 'no_table'"):
        read({"table": "no_table"}, engine="spark")


def test_blocks_of_a_long_file_keep_row_numbers(monkeypatch):
    book = ledger(300)
    book["claims"].assign(town="two\nlines").to_csv("claims", index=False)
    book["payments"].to_csv("payments", index=False)
    whole = read()
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 3000)
    assert_same(whole, read(), ["records"])
    book["payments"].astype({"amount": object}).assign(
        amount=lambda rows: rows["amount"].mask(rows.index == 998, "x")
    ).to_csv("payments", index=False)
    with pytest.raises(hs.InputError, match="row 1000: 'x'"):
        read()


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            "007,01/02/2019,5\n012,03/04/2019,5",
            r"column 'date', row 2: '01/02/2019' can be read in two ways.*input.payments.date_order",
        ),
        (
            '007,2019-01-01,"1,234"\n012,2019-01-01,5',
            r"column 'amount', row 2: '1,234' can be read in two ways.*input.payments.decimal",
        ),
        ("007,13/02/2019,5\n012,02/14/2019,5", r"row 3: '02/14/2019' cannot have day first, but .*row 2: '13/02/2019'"),
        ("007,2019-02-01,5\n012,13/02/2019,5", r"row 3: '13/02/2019' is written differently"),
        ('007,2019-01-01,1.5\n012,2019-01-01,"1,5"', "Write the whole column one way"),
        ("007,2019-02-30,5", "row 2: '2019-02-30' is not a date"),
        ("007,0202-01-01,5", "row 2: '0202-01-01' is not a date from 1901"),
        ("007,2019,5\n012,2019-01-01,5", "row 2: '2019' is not a date like .*row 3: '2019-01-01'"),
        ("007,201902,5\n012,2019-01-01,5", "row 2: '201902' is not a date like"),
        ("007,15-Feb,5", "'15-Feb' is not a date"),
        ("007,2019.1,5", "'2019.1' is not a date"),
        ("007,2019-01-01,5 CR", "'5 CR' is not a number"),
        ("007,2019-01-01,$5\n007,2019-01-02,€5", "one currency"),
        ("007,2019-01-01,1,234.50", "row 2: .* has 4 values where the header has 3"),
        ("007,2019-01-01,5\n007,2019-01-01", "row 3: .* has 2 values"),
        ('007,2019-01-01,"5\n007,2019-01-02,6', "quote that starts"),
        ("1.23E+11,2019-01-01,5", "a spreadsheet has rounded"),
        ("007,2019-01-01,5\n,,99", "row 3: '99' has no claim id and no date, and is not the file's total"),
        ("007,2019-01-01,", "column 'amount', row 2: an empty value .* input.checks.missing_values"),
    ],
)
def test_what_could_be_misread_is_refused(rows, message):
    Path("payments").write_text(f"claim_id,date,amount\n{rows}\n", encoding="utf-8")
    with pytest.raises(hs.InputError, match=rf"payments.*{message}"):
        read()


@pytest.mark.parametrize(("decimal", "order", "paid", "dev"), [(".", "dmy", 1234, 1), (",", "mdy", 1.234, 2)])
def test_a_setting_decides(decimal, order, paid, dev):
    Path("payments").write_text('claim_id,date,amount\n007,07/01/2018,"1,234"\n')
    sources = {"claims": "claims", "payments": {"path": "payments", "decimal": decimal, "date_order": order}}
    records = hs.records(LOCAL | {"input": sources, "period": "half"})["records"]
    assert records.query("payment == 1")[["net_paid", "dev"]].to_numpy().tolist() == [[paid, dev]]


def test_what_was_done_to_a_file_is_reported():
    write("claims", CLAIMS, dates="serial", open_as="9999-12-31", encoding="cp1252", extras=["title", "blank"])
    Path("payments").write_text("claim_id,date,amount\n007,2019-01-01,498\nTotal,,500\n")
    counts = read()["data_checks"].query("count > 0").set_index("check")["count"].to_dict()
    expected = {"placeholder_dates": 2, "formats": 2, "code_page": 1, "title_rows": 2, "blank_rows": 2}
    assert counts == expected | {"totals_rows": 1, "wrong_totals": 1}


def test_limits():
    book = ledger(3000)
    for name, values, message in [
        ("claim_id", None, "leave it out"),
        ("Claim ID", None, "cannot be a covariate"),
        ("policy", "P" + book["claims"]["claim_id"], "the limit for a covariate or segment is 2,000"),
        ("age", ["41"] * (len(book["claims"]) - 1) + ["old"], "'old' is text.*input.categorical"),
    ]:
        claims = book["claims"] if values is None else book["claims"].assign(**{name: values})
        with pytest.raises(hs.InputError, match=message):
            hs.records(
                LOCAL | {"input": {"covariates": [name]}, "evaluation_date": "2020-12-31"},
                claims=claims,
                payments=book["payments"],
            )
    with pytest.raises(hs.InputError, match=r"projection\.paths can be at most"):
        hs.reserve(
            LOCAL | {"models": "chain_ladder", "evaluation_date": "2020-12-31", "projection": {"paths": 10**6}}, **book
        )
    Path("payments").write_text(",".join(f"c{number}" for number in range(6000)))
    with pytest.raises(hs.InputError, match="the limit is 5,000"):
        read()


def test_a_column_keeps_to_one_currency_across_files():
    Path("months").mkdir()
    for name, amount in (("a", "€100"), ("b", "$200")):
        Path(f"months/{name}.csv").write_text(f"claim_id,date,amount\n007,2019-01-01,{amount}\n", encoding="utf-8")
    with pytest.raises(hs.InputError, match="different currencies"):
        read(payments="months")


def test_a_workbooks_numbers_do_not_decide_its_text():
    book = openpyxl.Workbook()
    for row in (HEADERS["payments"], ["007", date(2019, 1, 1), 10.5], ["007", date(2019, 1, 2), "1.234"]):
        book.active.append(row)
    book.save("book.xlsx")
    with pytest.raises(hs.InputError, match="can be read in two ways"):
        read(payments="book.xlsx")
    assert read(payments={"path": "book.xlsx", "decimal": ","})["records"]["net_paid"].sum() == 1244.5


def test_the_same_text_spelt_another_way():
    runs = loss_runs(12).assign(type="a é")
    keys = LOCAL | {"input": {"snapshots": {"closed": [0, "closed"]}, "covariates": "type"}}
    later, wide = runs["date"] > "2016", "".join(chr(ord(letter) + 0xFEE0) for letter in "closed")
    for closed in ("0.0", wide):
        other = runs.astype({"claim_id": str}).replace({"status": {"closed": closed}})
        other.loc[later, "claim_id"] += ".0"
        other.loc[later, "type"] = "a\u00a0e\u0301"
        assert_same(hs.records(keys, snapshots=runs), hs.records(keys, snapshots=other), ["records"])


def test_a_payments_file_without_rows_is_reported():
    write("payments", [])
    with pytest.raises(hs.InputError, match="Nothing has been paid"):
        hs.reserve(LOCAL | {"input": {"claims": "claims", "payments": "payments"}, "evaluation_date": "2020-12-31"})


def paid_in(payments):
    claims = pd.DataFrame(CLAIMS, columns=HEADERS["claims"])
    sources = {"payments": payments} if isinstance(payments, str) else {}
    frames = {} if sources else {"payments": payments}
    results = hs.records(LOCAL | {"input": sources}, claims=claims, **frames)
    return results["triangles"]["value"].tolist()


@pytest.mark.parametrize("as_file", [True, False])
def test_a_spreadsheets_blank_and_totals_rows_are_skipped_in_parquet_and_frames(as_file):
    total = sum(amount for _, _, amount in PAYMENTS)
    rows = [*PAYMENTS[:2], (None, None, None), *PAYMENTS[2:], ("Total", None, total)]
    frame = pd.DataFrame(rows, columns=HEADERS["payments"])
    frame.to_parquet("payments")
    assert paid_in("payments" if as_file else frame) == paid_in(frame.dropna())


def test_full_width_digits_are_read_in_amounts_and_dates():
    frame = pd.DataFrame(PAYMENTS, columns=HEADERS["payments"]).astype(str)
    typed = frame.copy()
    for name in ("date", "amount"):
        typed.loc[1, name] = "".join(chr(ord(sign) + 0xFEE0) for sign in frame.loc[1, name])
    assert paid_in(typed) == paid_in(frame)
