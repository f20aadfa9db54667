"""The exhibits, on small tables whose figures can be worked out by hand."""

import re

import pandas as pd
import pytest
from books import LOCAL, long_triangle

import hirem_spark as hs
from hirem_spark.errors import Note, notes_table
from hirem_spark.reports import exhibits
from hirem_spark.reports.reserve import notebook_view, reserve_report, technical_page
from hirem_spark.reports.settings import Cover
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.terminal import describe

pytestmark = pytest.mark.any_version

SCRIPT = "<script>"


def whole_book(columns, *rows, **keys):
    return pd.DataFrame(rows, columns=columns.split()).assign(segment="all", **keys)


SELECTION = whole_book(
    "model accident_year method outstanding weight",
    ("blend", 2016, "chain_ladder", 1000.0, 0.25),
    ("blend", 2016, SCRIPT, 2000.0, 0.75),
    ("blend", 2017, "chain_ladder", 4000.0, 0.25),
    ("blend", 2017, SCRIPT, 8000.0, 0.75),
    ("blend", 2016, "claim_reserves", -150.0, 1.0),
    ("selected", 2016, "blend", 1600.0, 1.0),
    ("selected", 2017, "amount", 6100.0, 1.0),
)
BLEND = whole_book(
    "member estimate outstanding weight holdout_error holdout_bias",
    ("chain_ladder", 4321.0, 5000.0, 0.25, 10.0, -5.0),
    (SCRIPT, 8765.0, 10_000.0, 0.75, 4.0, 2.0),
    model="blend",
)
JUDGEMENT = whole_book(
    "model entry key description selects before after effect",
    ("selected", 1, "factors", "Factors", "", 8500.0, 8600.0, 100.0),
    ("selected", 2, "select", "An amount", "", 8600.0, 7700.0, -900.0),
    ("chain_ladder", 1, "factors", "Factors", "", 2223.0, 5000.0, 2777.0),
    ("chain_ladder", 2, "select", "An amount", "", 5000.0, 5000.0, 0.0),
    entry_segment="all",
    reason="Because.",
    **dict.fromkeys(("net_before", "net_after", "net_effect"), float("nan")),
)
MOVEMENT = whole_book(
    "line amount",
    ("opening reserve", 7000.0),
    ("payments on earlier accidents", -1000.0),
    ("prior-year development", 300.0),
    ("development of the current year", -200.0),
    ("current year's cost", 2400.0),
    ("judgement", -800.0),
    ("closing reserve", 7700.0),
    model="selected",
    quantity="outstanding",
    basis="gross",
    previous_date="2017-09-30",
    expected=float("nan"),
)
BRIDGE = whole_book(
    "line amount",
    ("opening reserve", 7000.0),
    ("payments", -1000.0),
    ("experience on known claims", 450.0),
    ("new claims", 2150.0),
    ("refit", -130.0),
    ("selection", 30.0),
    ("judgement", -800.0),
    ("closing reserve", 7700.0),
    model="selected",
    quantity="outstanding",
)
MOVERS = whole_book("claim_id opening paid closing movement", ("=1+1", 10.0, 5.0, 1239.0, 1234.0), model="blend")
CHANGES = whole_book(
    "accident_year previous_ultimate experience horizon assumptions judgement ultimate paid_since change",
    (2017, 7000.0, 2500.0, 0.0, 0.0, -800.0, 8700.0, 1000.0, 1700.0),
    model="selected",
)


@pytest.fixture(scope="module")
def run():
    cells = long_triangle(2014, paid=[[100, 200, 220, 220], [100, 150, 165], [200, 600], [100]])
    return hs.reserve(LOCAL | {"models": ["chain_ladder"]}, triangles=cells)


@pytest.fixture
def subject(run):
    """The tables above, and the chain ladder's in the place of all others."""
    tables = dict(run)
    for name, table in run.items():
        if "model" in table and name != "notes":
            copies = [table.assign(model=model) for model in ("selected", "blend", "chain_ladder")]
            tables[name] = pd.concat(copies, ignore_index=True)
    tables |= {
        "selection": SELECTION.assign(ultimate=SELECTION["outstanding"]),
        "blend": BLEND,
        "judgement": JUDGEMENT,
        "movement": MOVEMENT,
    }
    return Subject(tables | {"bridge": BRIDGE, "movers": MOVERS, "ultimate_changes": CHANGES}, "blend")


def rows(frame):
    return frame.fillna("").to_numpy().tolist()


def section(run, subject, name):
    page = reserve_report(subject, Cover("", "", "", ""), run._records.config)
    assert SCRIPT not in page
    return re.sub("<[^>]*>", " ", page.split(f'<section id="{name}">')[1].split("</section>")[0]).split()


def test_the_methods_add_up_to_the_reserve(subject):
    assert subject.weighted_models == ["selected", "blend"]
    assert rows(exhibits.selection_by_method(subject, "selected")) == [
        ["blend", 1600],
        ["selected amount", 6100],
        ["Total", 7700],
    ]
    assert rows(exhibits.selection_by_method(subject, "blend")) == [
        ["chain_ladder", 1250],
        [SCRIPT, 7500],
        ["set claim reserves", -150],
        ["Total", 8600],
    ]


def test_each_year_can_be_rebuilt_from_the_report(run, subject):
    amounts, weights = exhibits.selection_grids(subject, "blend")
    assert rows(amounts) == [["2016", 1000, 2000, -150, 1600], ["2017", 4000, 8000, "", 7000]]
    assert rows(weights) == [["2016", 0.25, 0.75, 1], ["2017", 0.25, 0.75, ""]]
    assert {"8,600", "7,000", "8,000", "0.750000"} <= set(section(run, subject, "weighted-2"))
    assert {"1,600", "6,100", "7,700"} <= set(section(run, subject, "weighted-1"))


def test_members_show_their_whole_liability(run, subject):
    words = set(section(run, subject, "methods"))
    assert {"5,000", "10,000"} <= words and not {"4,321", "8,765"} & words
    assert re.findall(r"\d[\d,]*\d", exhibits.disagreement(subject)) == ["5,000", "10,000", "2017", "4,000"]


def test_an_entry_is_credited_with_its_effect_on_the_headline(run, subject):
    assert exhibits.judgement(subject)["amount"].tolist() == [8500, 100, -900, 7700]
    assert "2,777" not in notebook_view(subject, "", []) and "2,777" in section(run, subject, "judgement")


def test_the_bridge_and_the_movers_are_the_detail_of_the_movement(run, subject):
    assert exhibits.movement(subject)["amount"].tolist() == [7000, -1000, 300, -200, 2400, -800, 7700]
    assert exhibits.causes(subject)["amount"].tolist() == [450, 2150, -130, 30, 300 - 200 + 2400]
    words = section(run, subject, "movement")
    assert {"2,150", "1,234"} <= set(words) and words.count("7,700") == 1


def test_a_bridge_of_another_quantity_is_no_detail_of_the_movement(subject):
    subject.tables["bridge"] = BRIDGE.assign(quantity="total")
    assert exhibits.causes(subject).empty


def test_a_finding_on_the_input_has_a_label():
    notes = whole_book("model layer level message", ("", "", "finding", "It ties."))
    assert "Finding: It ties." in describe("", {"notes": notes[["segment", *notes.columns[:-1]]]}, "", None, None)


def test_the_console_has_the_ultimates(run):
    lines = [line.split() for line in repr(run).splitlines()]
    assert ["accident", "year", "paid", "outstanding", "ultimate"] in lines
    assert ["Total", "1,085", "272", "1,357"] in lines


def test_a_note_on_one_layer_is_on_the_technical_page_alone(run):
    notes = [
        Note("It wobbles.", "warning", model="chain_ladder", layer="size", code="layer_fit"),
        Note("The mix moved.", "warning", model="chain_ladder", layer="size", code="claim_mix"),
    ]
    subject = Subject(dict(run) | {"notes": notes_table(notes)}, "chain_ladder")
    cover = Cover("", "", "", "")
    console = describe("", subject.tables, "chain_ladder", None, None)
    for view in (console, reserve_report(subject, cover, run._records.config)):
        assert "The mix moved." in view and "It wobbles." not in view
    assert "chain_ladder, size: It wobbles." in technical_page(subject, cover)


def test_nothing_is_said_of_a_tail_of_zero(subject):
    subject.tables["tail_basis"] = whole_book("model estimate", ("blend", 0.2), ("chain_ladder", 50.0))
    assert exhibits.on_the_tail(subject) == ""
