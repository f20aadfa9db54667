"""Workbooks whose values cannot be read as they are stored."""

import re
from datetime import date

import openpyxl
import pytest
from books import LOCAL
from readings import BOOK, assert_same_triangles, build, lines

import hirem_spark as hs


def read_workbook():
    return hs.records(LOCAL | {"input": {"payments": "book.xlsx"}}, claims=BOOK.claims)


def test_formulas_whose_values_were_never_stored():
    import xlsxwriter

    first = BOOK.claims.iloc[0]
    rows = [["claim_id", "date", "amount"], [first["claim_id"], f"{first['report_date']:%Y-%m-%d}", 5]]
    typed = openpyxl.Workbook()
    for row in (*rows, ["Total", None, "=SUM(C2:C2)"]):
        typed.active.append(row)
    typed.save("book.xlsx")
    assert lines(read_workbook())["Total in the triangles"] == 5
    typed.active["C2"] = "=2+3"
    typed.save("book.xlsx")
    with pytest.raises(hs.InputError, match=r"cell C2 holds a formula with no stored value.*Open the workbook"):
        read_workbook()

    def write_with_result(result):
        with xlsxwriter.Workbook("book.xlsx") as written:
            sheet = written.add_worksheet()
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
            sheet.write_formula("C2", "=2+3", None, result)

    write_with_result(0)
    with pytest.raises(hs.InputError, match="cell C2 holds a formula with no stored value"):
        read_workbook()
    write_with_result(5)
    assert lines(read_workbook())["Total in the triangles"] == 5


def test_a_strict_open_xml_workbook():
    import zipfile

    BOOK.payments.head().to_excel("plain.xlsx", index=False)
    with zipfile.ZipFile("plain.xlsx") as plain, zipfile.ZipFile("book.xlsx", "w") as strict:
        for name in plain.namelist():
            pattern = rb"schemas\.openxmlformats\.org/(spreadsheetml|officeDocument)/2006"
            strict.writestr(name, re.sub(pattern, rb"purl.oclc.org/ooxml/\1", plain.read(name)))
    for job in (read_workbook, lambda: hs.init("book.xlsx")):
        with pytest.raises(hs.InputError, match=r"Strict Open XML.*Save it as"):
            job()


@pytest.mark.parametrize("shown_as", [0, 14, 31], ids=["General", "a date", "an East Asian date"])
@pytest.mark.parametrize("first_day", [date(1899, 12, 30), date(1904, 1, 1)])
def test_dates_in_both_date_systems(first_day, shown_as):
    import xlsxwriter

    with xlsxwriter.Workbook("book.xlsx", {"date_1904": first_day.year == 1904}) as written:
        sheet = written.add_worksheet()
        style = written.add_format({"num_format": shown_as})
        sheet.write_row(0, 0, ["claim_id", "date", "amount"])
        for row, payment in enumerate(BOOK.payments.itertuples(), 1):
            sheet.write(row, 0, payment.claim_id)
            sheet.write_number(row, 1, (payment.date.date() - first_day).days, style)
            sheet.write_number(row, 2, payment.amount)
    assert_same_triangles(build(), read_workbook())
