"""The manual says what the source does, and its links lead somewhere."""

import re

import pytest
from books import LOCAL, figure, long_triangle
from pages import DOCS, PAGES, blocks, defined_tables
from services import ROOT

import hirem_spark as hs
from hirem_spark.methods import registry
from hirem_spark.workflows import scoring, stages
from manual import reference

CONTRIBUTING = DOCS / "contributing.md"


def test_the_reference_is_up_to_date():
    for file, page in reference.pages().items():
        assert (reference.FOLDER / file).read_text(encoding="utf-8") == page, "Run `make docs`."


def test_every_table_that_a_job_can_write_is_defined():
    entries = {name for stage in stages._ENTRIES.values() for name in stage} | set(scoring.SHARED_TABLES)
    entries |= {"claims", "payments", "backtest", "backtest_summary", "study", "study_summary"}
    assert set(defined_tables()) == {name for name in entries if "." not in name} - {"models", "projections"}


def test_every_preset_is_listed():
    page = (DOCS / "reference" / "layers.md").read_text(encoding="utf-8")
    assert [name for name in registry.PRESETS if f"`{name}`" not in page] == []


def test_links():
    for page in (*PAGES, ROOT / "CHANGELOG.md"):
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, (page, anchor)


def test_the_page_for_contributors_names_real_code():
    page = " ".join(CONTRIBUTING.read_text(encoding="utf-8").split())
    package = ROOT / "hirem_spark"
    for path in re.findall(r"`(\w+/[\w/]*\.\w+)`", page):
        assert (package / path).exists() or (ROOT / path).exists(), path
    named = re.findall(r"`(\w+)` in `(?!tests)([\w/]*\.py)`", page)
    assert len(named) > 15
    for name, path in named:
        assert re.search(rf"^(def |class |){name}\b", (package / path).read_text(encoding="utf-8"), re.M), name


def test_the_method_that_it_adds_works(monkeypatch):
    ((_, code),), names = blocks(CONTRIBUTING, "python"), {}
    exec(code, names)
    monkeypatch.setitem(registry.PRESETS, "average_payment", names["AveragePayment"])
    cells = long_triangle(2022, paid=[[100, 160, 176], [100, 140], [120]])
    blend = {"name": "blend", "weights": {"average_payment": 1, "chain_ladder": 1}}
    results = hs.reserve(LOCAL | {"models": ["average_payment", blend]}, triangles=cells)
    assert figure(results, "average_payment", "total") == pytest.approx(16 + 50 + 16)
    assert figure(results, "blend", "total") == pytest.approx((82 + 92) / 2)
    assert figure(results, "average_payment", "total", "sd") == pytest.approx(10, rel=0.4)
