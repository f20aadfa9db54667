"""The live workbook: its formulas, and reading a saved copy back."""

import re
import shutil
from functools import cache
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
import shared_runs
import yaml
from books import LOCAL, figure, long_triangle, said
from judged_books import PAID, WHY, outstanding, with_young_segment
from workbooks import Workbook, assert_grid_is_that_of, needs_libreoffice, recalculated

import hirem_spark as hs
from hirem_spark.reports.workbook.formulas import ONE, Formula

CELLS = long_triangle(2017, paid=PAID).assign(premium=400)
KEYS = LOCAL | {"models": ["chain_ladder", "bornhuetter_ferguson"], "report": True, "projection": {"paths": 4}}
KEYS |= {"judgement": {"tail_factor": {"factor": 1} | WHY}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return hs.reserve(KEYS, triangles=CELLS, output=tmp_path_factory.mktemp("workbook"))


@pytest.fixture
def workbook(run):
    return Workbook(run.output / "reserve.xlsx")


def taken_up(run, workbook, **judgement):
    return run.revalue(KEYS["judgement"] | judgement | {"from_workbook": workbook.save("saved.xlsx")})


def ultimates(results, model="selected"):
    return results["ultimates"].query("model == @model")["ultimate"].tolist()


def test_a_formula_has_the_brackets_that_it_needs():
    a, b = Formula("A1", 6.0), Formula("B1", 3.0)
    formula = a - (b - ONE) * (a + b) / (a * b)
    assert (formula.text, formula.result) == ("A1-(B1-1)*(A1+B1)/(A1*B1)", 5)


def test_an_unchanged_workbook_changes_nothing(run, workbook):
    again = taken_up(run, workbook)
    assert again["reserve"].equals(run["reserve"]) and again["judgement"].equals(run["judgement"])
    assert_grid_is_that_of(run, run.output / "reserve.xlsx")


def test_changed_cells_become_entries(run, workbook):
    workbook.factor("all", "12 to 24", 2, "Faster.")
    workbook.factor("all", "24 to 36", 1.25, "Faster.")
    workbook.factor("all", "tail", 1.2)
    workbook.loss_ratio("all", 2020, 0.75)
    workbook.weights("all", 2020, chain_ladder=None, bornhuetter_ferguson=3)
    workbook.ultimate("all", 2018, 190)
    results = taken_up(run, workbook)
    # The cumulative factors are 1.2, 1.2, 1.5 and 3.
    assert ultimates(results, "chain_ladder") == pytest.approx([264, 198, 900, 300])
    assert ultimates(results) == pytest.approx([264, 190, 900, 100 + 0.75 * 400 * (1 - 1 / 3)])
    entries = results["judgement"].query("model == 'selected'")
    assert entries["key"].tolist() == ["factors", "tail_factor", "expected_loss_ratio", "select", "select"]
    assert entries["reason"].tolist()[:3] == ["Faster.", "A benchmark.", "The plan."]


def test_a_set_ultimate_comes_before_the_weights(run, workbook):
    workbook.weights("all", 2020, reason=None, bornhuetter_ferguson=1)
    workbook.ultimate("all", 2020, 500)
    assert ultimates(taken_up(run, workbook))[-1] == 500


def test_the_estimated_tail_takes_a_configured_one_back(run, workbook):
    estimated = workbook.cell("Paid development", "all", "Estimated", "tail").value
    workbook.factor("all", "tail", estimated, reason=None)
    assert "judgement" not in taken_up(run, workbook)


@pytest.mark.parametrize(
    ("typing", "place", "problem"),
    [
        (lambda book: book.factor("all", "12 to 24", 2, None), "Paid development', cell B27", "has no reason"),
        (lambda book: book.factor("all", "12 to 24", "1,5"), "Paid development', cell B26", "'1,5', which is not a"),
        (lambda book: book.factor("all", "12 to 24", None), "Paid development', cell B26", "it is empty"),
        (lambda book: book.factor("all", "12 to 24", "=B18"), "Paid development', cell B26", "has no result yet"),
        (lambda book: book.factor("all", "tail", 0.05), "Paid development', cell E26", "type 1.05"),
        (lambda book: book.factor("all", "12 to 24", 105), "Paid development', cell B26", "type 1.05"),
        (lambda book: book.ultimate("all", 2019, 0.7), "Selection', cell I8", "far below the 600 paid"),
        (
            lambda book: setattr(book.book["Selection"]["A8"], "value", "2018"),
            "Selection', cell A8",
            "in place of 2019",
        ),
        (lambda book: book.loss_ratio("all", 2020, 75), "Methods', cell D19", "type 75% or 0.75"),
        (lambda book: book.weights("all", 2019, chain_ladder=0), "Selection', cell E8", "a weight above 0"),
        (lambda book: book.weights("all", 2019, chain_ladder=-1), "Selection', cell E8", "greater than or equal"),
        (lambda book: book.ultimate("all", 2019, True), "Selection', cell I8", "which is not a number"),
        (lambda book: book.ultimate("all", 2019, 700, " "), "Selection', cell J8", "has no reason"),
    ],
)
def test_a_fault_is_refused_by_its_sheet_and_cell(run, workbook, typing, place, problem):
    typing(workbook)
    with pytest.raises(hs.InputError, match=f"saved.xlsx, sheet '{place}: .*{re.escape(problem)}"):
        taken_up(run, workbook)


def test_a_copy_from_another_run_is_refused(workbook):
    other = hs.reserve(KEYS, triangles=CELLS.assign(paid=CELLS["paid"] * 2))
    with pytest.raises(
        hs.InputError, match=r"sheet 'Summary', cell B3: this workbook is of run \w+ at 2020-12-31, and"
    ):
        taken_up(other, workbook)


def test_what_is_no_workbook_of_ours_is_refused(run, workbook):
    Path("text.xlsx").write_text("a,b")
    del workbook.book["List of inputs"]
    files = {"text.xlsx": "not an xlsx", "gone.xlsx": "cannot read", workbook.save("bare.xlsx"): "List of inputs"}
    for path, problem in files.items():
        with pytest.raises(hs.InputError, match=problem):
            run.revalue({"from_workbook": path})


def test_a_copy_that_has_lost_its_formulas_is_refused(run, workbook):
    workbook.book["List of inputs"].delete_cols(2, 3)
    with pytest.raises(hs.InputError, match="every sheet was turned into values"):
        taken_up(run, workbook)


def test_a_second_round_keeps_the_first_and_no_edit_is_lost(run):
    shutil.copytree(run.output, "out")
    keys = KEYS | {"judgement": KEYS["judgement"] | {"from_workbook": "out/reserve.xlsx"}}
    first = Workbook("out/reserve.xlsx")
    first.factor("all", "tail", 1.1, "=1+1").offset(row=1).data_type = "s"
    edited = Path(first.save("out/reserve.xlsx")).read_bytes()
    hs.value(keys, output="out")
    assert [copy.read_bytes() for copy in Path("out").glob("reserve-edited-*.xlsx")] == [edited]

    second = Workbook("out/reserve.xlsx")
    reason = second.cell("Paid development", "all", "Reason", "tail")
    assert (reason.value, reason.data_type) == ("=1+1", "s")
    second.ultimate("all", 2020, 500)
    second.save("out/reserve.xlsx")
    results = hs.value(keys, output="out")
    assert ultimates(results) == pytest.approx([242, 181.5, 726, 500])
    assert_grid_is_that_of(results, "out/reserve.xlsx")
    recorded = yaml.safe_load(Path("out/config.yaml").read_text())["judgement"]
    assert "from_workbook" not in recorded and recorded["select"][0]["cell"] == "sheet 'Selection', cell I9"


def test_a_reserve_that_the_workbook_did_not_show_gets_a_warning(run):
    path = str(run.output / "reserve.xlsx")
    assert "showed" not in said(run.revalue(KEYS["judgement"] | {"from_workbook": path}))
    other = run.revalue({"from_workbook": path, "factors": {"last": 1} | WHY})
    assert f"showed a reserve of {figure(run, 'chain_ladder', 'outstanding'):,.2f}" in said(other)


def test_only_input_cells_are_unlocked_and_no_sheet_is_a_raw_table(run):
    book = openpyxl.load_workbook(run.output / "reserve.xlsx")
    shown = [sheet.title for sheet in book if sheet.sheet_state == "visible"]
    assert shown[:5] == ["Summary", "Selection", "Paid development", "Methods", "Booking"] and len(shown) < 14
    unlocked = [cell for sheet in book for row in sheet.iter_rows() for cell in row if not cell.protection.locked]
    # Each of four years has a factor, a loss ratio, two weights and an ultimate, with four reasons.
    assert len(unlocked) == 4 * 9 and {cell.fill.fgColor.rgb for cell in unlocked} == {"FFFFF9DB"}


@cache
def claims_with_a_large_one():
    book = shared_runs.claims()
    runs = book["snapshots"]
    is_large = (runs["claim_id"] == runs["claim_id"].iloc[0]) & (pd.to_datetime(runs["date"]).dt.year >= 2014)
    large = runs.assign(**{name: runs[name] + 60_000 * is_large for name in ("paid", "incurred")})
    return {"snapshots": large, "premium": book["premium"].assign(expected_loss_ratio=0.7)}


def _on_claims(*more, **keys):
    members = ["chain_ladder", "incurred_chain_ladder", "case_development", "cape_cod", "bornhuetter_ferguson"]
    members += ["direct", *more]
    models = [{"name": "blend", "members": members, "weights": [1] * len(members)}, "chain_ladder"]
    return shared_runs.ON_CLAIMS | {"models": models, "valuation": {}} | keys, claims_with_a_large_one()


def _interim():
    set_claim = {"claim_reserves": {"claims": shared_runs.open_claim(), "amount": 5000} | WHY}
    index = {"inflation_index": {"index": {2011: 100, 2016: 120}} | WHY, "factors": {"last": 3} | WHY}
    return _on_claims(judgement=set_claim | index, accident_year_end="09-30")


def _year_end():
    return _on_claims({"name": "bf_incurred", "preset": "bornhuetter_ferguson", "basis": "incurred"})


def _on_triangles():
    return shared_runs.ON_TRIANGLES, {"triangles": shared_runs.triangles()}


def _young_segment():
    return LOCAL | {"models": ["blend", "chain_ladder"], "segment_by": "line"}, {"triangles": with_young_segment()}


@pytest.mark.integration
@needs_libreoffice
@pytest.mark.parametrize("case", [_year_end, _interim, _on_triangles, _young_segment])
def test_value_gives_what_libreoffice_showed(case):
    keys, frames = case()
    keys = keys | {"report": True}
    results = hs.reserve(keys, output="out", **frames)
    assert not results.failures
    segments = [name for name in results["reserve"]["segment"].unique() if name != "all"]
    year = results["ultimates"]["accident_year"].max()
    measures = [name.capitalize() for name in results["development_factors"]["measure"].unique()]
    first, second = results.development().link_ratios.columns[1:3]

    paths = []
    for tails in ([], *([measure] for measure in measures), measures):
        workbook = Workbook("out/reserve.xlsx")
        for number, segment in enumerate(segments):
            for measure in measures:
                workbook.factor(segment, first, 2.5 + number, measure=measure)
                workbook.factor(segment, second, "=1+0.2", measure=measure)
            for measure in tails:
                workbook.factor(segment, "tail", 1.3 if measure == "Paid" else 1.07, measure=measure)
            if "premium" in results:
                workbook.loss_ratio(segment, year, 0.9)
            workbook.weights(segment, year - 1, blend=1, chain_ladder=2)
        workbook.ultimate(segments[0], year, 123_456)
        paths.append(workbook.save(f"saved_{len(paths)}.xlsx"))

    for path in recalculated(*paths):
        valued = results.revalue(keys.get("judgement", {}) | {"from_workbook": str(path)})
        assert_grid_is_that_of(valued, path)
        shown = Workbook(path, values=True).cell("Summary", None, "Total", "with your selections").value
        assert shown == pytest.approx(outstanding(valued)["selected"], abs=0.005)
        assert "showed" not in said(valued)
