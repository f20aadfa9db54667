"""Encodings and quotes, in text files that are read whole, in blocks, or split by Spark."""

from pathlib import Path

import pytest
from books import LOCAL
from chunks import read

import hirem_spark as hs
from hirem_spark.inputs.files import delimited, encodings

TOWNS = [
    ("cp1252", ["Genève", "Zürich"]),
    ("cp1252", ["A Coruña", "Málaga", "São Paulo", "København"]),
    ("cp1252", ["£35.00", "£1200.50"]),
    ("cp1252", ["Übach", "Évry", "N° 5"]),
    ("cp1251", ["Москва"]),
    ("cp1251", ["Омск"]),
    ("cp1251", ["Москва", "Казань", "Омск"]),
    ("utf-8", ["Genève", "Łódź", "Москва", "東京", "±§¶¤"]),
]


def write(towns, encoding="utf-8", before=0):
    """`before` rows are plain ASCII."""
    rows = [f"{number},{town}\n" for number, town in enumerate(["Bern"] * before + towns * 3)]
    Path("a.csv").write_bytes("".join(["claim,town\n", *rows]).encode(encoding))


@pytest.fixture(params=["local", pytest.param("split", marks=pytest.mark.integration)])
def read_file(request, monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 200)
    monkeypatch.setattr(encodings, "_SCAN_BYTES", 2000)
    session = None
    if request.param == "split":
        session = request.getfixturevalue("spark")
        monkeypatch.setattr("hirem_spark.engines.spark.reading.WHOLE_FILE_BYTES", 1)
    return lambda **settings: read(session, Path("a.csv").absolute(), **settings)


@pytest.mark.any_version
@pytest.mark.parametrize("before", [0, 500])
@pytest.mark.parametrize(("encoding", "towns"), TOWNS)
def test_the_encoding_is_found_wherever_the_first_accent_is(encoding, towns, before, monkeypatch):
    monkeypatch.setattr(encodings, "_SCAN_BYTES", 2000)
    write(towns, encoding, before)
    assert set(read(None, "a.csv").column("town")) - {"Bern"} == set(towns)


@pytest.mark.parametrize(("encoding", "towns"), [TOWNS[0], *TOWNS[-2:]])
def test_a_large_file_has_one_encoding_and_says_which(read_file, encoding, towns):
    write(towns, encoding, before=500)
    found = read_file()
    assert set(found.column("town")) == {"Bern", *towns}
    said = [finding["example"].partition(": ")[2] for chunk in found.chunks for finding in chunk["done"]]
    assert said == ([] if encoding == "utf-8" else [f"{encoding}, as in '{towns[0]}'"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_with_and_without_its_mark(read_file, encoding):
    write(["Łódź", "東京"], encoding)
    found = read_file()
    assert set(found.column("town")) == {"Łódź", "東京"} and len(found.column("claim")) == 6 and not found.counts


@pytest.mark.parametrize("towns", [["Győr", "Pécs"], ["Łódź", "Kraków", "Wrocław"], ["Plzeň", "Děčín", "Šťáhlavy"]])
def test_a_stated_encoding_is_taken(read_file, towns):
    write(towns, "cp1250")
    assert read_file().counts["code_page"]
    found = read_file(encoding="cp1250")
    assert set(found.column("town")) == set(towns) and not found.counts
    with pytest.raises(hs.InputError, match="Set `encoding`"):
        read_file(encoding="utf-8")


@pytest.mark.parametrize("towns", [["Zürich"], ["Москва", "Омск"]])
@pytest.mark.parametrize("damage", [b"9,Z\xc3", b"9,Z\xfcrich\n"], ids=["cut short", "a row in a code page"])
def test_damaged_utf8_stops_the_run(read_file, towns, damage):
    write(towns, before=500)
    Path("a.csv").write_bytes(Path("a.csv").read_bytes() + damage)
    with pytest.raises(hs.InputError, match=r"a\.csv is not utf-8 text near .*damaged"):
        read_file()


def test_an_inch_mark_is_text(read_file):
    towns = ['3" pipe', *['"Bern, BE"'] * 200]
    write(towns)
    assert read_file().column("town") == sorted(town.strip('"') for town in towns * 3)


def test_an_inch_mark_does_not_move_the_end_of_a_block(monkeypatch):
    monkeypatch.setattr(delimited, "BLOCK_SIZE", 200)
    Path("a.csv").write_text('claim,town\n1,3" pipe\n' + '2,"two\nlines, and\nmore"\n' * 300)
    found = read(None, "a.csv")
    assert found.column("town") == ['3" pipe', *["two\nlines, and\nmore"] * 300]
    assert max(len(chunk["columns"]["town"]) for chunk in found.chunks) < 50


@pytest.mark.parametrize(("first", "last"), [('"Old Mill', 'pipe of 3"'), ('"', '"')], ids=["inch mark", "ditto"])
def test_two_stray_quotes_do_not_swallow_the_rows_between_them(read_file, first, last):
    Path("a.csv").write_text(f"claim,town,amount\n1,{first},5\n2,Bern,6\n3,{last},7\n")
    with pytest.raises(hs.InputError, match=f"the quote that starts '{first},5' is not closed"):
        read_file()


def segments(files, source, **keys):
    """Those of a folder of claims in Windows-1250, with a list of towns for each file."""
    Path("claims").mkdir(exist_ok=True)
    for part, towns in enumerate(files):
        rows = [f"{part}{number},2020-01-05,,{town}\n" for number, town in enumerate(towns)]
        text = "".join(["claim_id,report_date,settlement_date,town\n", *rows])
        Path(f"claims/{part}.csv").write_bytes(text.encode("cp1250"))
    Path("paid.csv").write_text("claim_id,date,amount\n00,2020-12-31,5\n")
    given = {"claims": {"path": "claims"} | source, "payments": "paid.csv"} | keys
    return set(hs.records(LOCAL | {"input": given, "segment_by": "town"})["records"]["segment"])


def test_one_name_is_not_read_in_two_ways():
    # Windows-1252 has no letter for the byte of ť, so the second file is read as Windows-1251.
    files = [["Győr"], ["Győr", "Šťáhlavy"]]
    with pytest.raises(hs.InputError, match=r"'Gyõr' and .* in 'town' are one name.*Set `encoding`"):
        segments(files, {})
    assert segments(files, {"encoding": "cp1250"}) == {"town=Győr", "town=Šťáhlavy"}


def test_a_wrong_code_page_does_not_defeat_a_filter():
    rules = {"exclude": {"town": "Győr"}}
    with pytest.raises(hs.InputError, match=r"No row has 'Győr' in 'town'.*Set `encoding`"):
        segments([["Eger", "Győr"]], {}, filter=rules)
    assert segments([["Eger", "Győr"]], {"encoding": "cp1250"}, filter=rules) == {"town=Eger"}


@pytest.mark.parametrize("town", ["€5", "Liège", "£1"])
def test_valid_utf8_is_never_taken_for_a_code_page(town):
    write([town])
    assert set(read(None, "a.csv").column("town")) == {town}
