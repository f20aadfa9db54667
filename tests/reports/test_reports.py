"""The HTML reports, the workbook, and what a notebook shows."""

import os
import re
import shutil
import subprocess
import sys
from itertools import pairwise

import numpy as np
import openpyxl
import pandas as pd
import pytest
from books import LOCAL, PLAIN, config, figure, ledger, long_triangle
from markupsafe import escape
from matplotlib.colors import to_hex
from workbooks import Workbook, assert_grid_is_that_of

import hirem_spark as hs
from hirem_spark.errors import Note, notes_table
from hirem_spark.reports import charts, review
from hirem_spark.storage.mlflow_runs.logged_model import package_archive

SCRIPT, FORMULA = "<script>alert(1)</script> $a_b$", "=1+1"


def board_of(page):
    return re.sub("<[^>]*>", " ", page.split('<section class="board">')[1].split("</section>")[0])


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    folder, book = tmp_path_factory.mktemp("reports"), ledger(3000)
    book["claims"]["line"] = np.where(book["claims"].index % 3, SCRIPT, "motor")
    book["claims"]["type"] = book["claims"]["type"].replace({"T2": "$\\x$"})
    largest = (
        book["claims"]
        .query("type == 'T3' and '2015-01-01' < report_date < '2016-01-01' and settlement_date > '2017'")["claim_id"]
        .iloc[0]
    )
    book["payments"].loc[len(book["payments"])] = [largest, pd.Timestamp("2016-06-01"), 50_000.0]
    book = {name: frame.replace({"claim_id": {largest: FORMULA}}) for name, frame in book.items()}
    keys = config(segment_by="line", projection={"paths": 40})
    hs.reserve(keys | {"evaluation_date": "2015-12-31"}, output=folder / "old", **book)
    keys |= {"report": True, "valuation": {"discounting": {"rate": 0.03}}, "previous": folder / "old"}
    judgement = {"select": [{"accident_years": 2016, "model": "chain_ladder", "reason": FORMULA}]}
    judgement["select"].append({"accident_years": 2015, "amount": 1e5, "reason": SCRIPT})
    keys |= {"judgement": judgement}
    study = LOCAL | {"report": True, "study": {"scenarios": "extreme_event", "portfolios": 2, "claims": 1000}}
    found = {
        "reserve": hs.reserve(keys, output=folder / "reserve", **book),
        "backtest": hs.backtest(
            keys | {"backtest": {"dates": ["2015-12-31", "2016-12-31"]}}, output=folder / "backtest", **book
        ),
        "study": hs.study(
            study | {"models": ["chain_ladder", PLAIN], "projection": {"paths": 4}}, output=folder / "study"
        ),
    }
    assert not [failure for results in found.values() for failure in results.failures]
    return found


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_the_reports_open_offline_without_errors(outputs):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, problems, texts = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(), [], {}
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: problems.append(what))
        page.on("request", lambda request: request.url.startswith(("file:", "data:")) or problems.append(request.url))
        for job, results in outputs.items():
            page.goto((results.output / "report.html").as_uri())
            assert page.evaluate(
                "document.images.length > 0 && [...document.images].every(image => image.naturalWidth > 0)"
            )
            assert page.evaluate("document.scripts.length") == 0
            texts[job] = page.inner_text("body")

        page.goto((outputs["reserve"].output / "report.html").as_uri())
        targets = page.eval_on_selector_all("a[href^='#']", "links => links.map(link => link.hash)")
        assert len(targets) > 30 and all(page.locator(target).count() == 1 for target in set(targets))
        shown = page.locator("h1:visible")
        assert shown.all_inner_texts() == ["Claims reserve", "The whole book"]
        page.click(".choice a:nth-of-type(2)")
        page.click(".segment:visible .contents a >> text=Booking")
        assert shown.all_inner_texts() == ["Claims reserve", f"line={SCRIPT}"]
        page.emulate_media(media="print")
        assert shown.count() == 4
    assert problems == []
    assert f"{figure(outputs['reserve'], 'selected', 'outstanding'):,.0f}" in texts["reserve"][:400]
    assert SCRIPT in texts["reserve"] and SCRIPT in texts["backtest"] and FORMULA in texts["reserve"]


def test_the_workbook_has_the_exhibits_and_keeps_text_as_text(outputs):
    results = outputs["reserve"]
    formulas, values = (
        openpyxl.load_workbook(results.output / "reserve.xlsx", data_only=only) for only in (False, True)
    )
    assert formulas.sheetnames == [
        *("Summary", "Selection", "Paid development", "Methods", "Booking", "Judgement", "Movement"),
        *("Actual against expected", "Sensitivities", "Diagnostics", "Cash flows", "Claims", "Checks"),
        "List of inputs",
    ]
    cells = [cell for sheet in formulas for row in sheet.iter_rows() for cell in row]
    texts = [cell for cell in cells if cell.value in (FORMULA, f"line={SCRIPT}")]
    assert {cell.data_type for cell in texts} == {"s"} and {"Claims", "Selection"} < {
        cell.parent.title for cell in texts
    }
    sums = [cell for cell in cells if re.fullmatch(r"=SUM\(\w+:\w+\)", str(cell.value))]
    for cell in sums:
        sheet = values[cell.parent.title]
        added = sum(one.value or 0 for row in sheet[cell.value[5:-1]] for one in row)
        assert sheet[cell.coordinate].value == pytest.approx(added)
    assert len(sums) > 100
    total = Workbook(results.output / "reserve.xlsx", values=True).cell("Booking", "all", "Total", "outstanding")
    assert total.value == pytest.approx(figure(results, "selected", "outstanding"))
    assert_grid_is_that_of(results, results.output / "reserve.xlsx")


def test_the_first_page_says_what_the_reserve_is_and_why_it_moved(outputs):
    results = outputs["reserve"]
    page = (results.output / "report.html").read_text()
    board = board_of(page)
    moved = results["movement"].query("segment == 'all' and model == 'selected' and basis == 'gross'")
    amounts = [
        figure(results, "selected", "outstanding", "q95"),
        figure(results, "plain", "outstanding"),
        moved.set_index("line")["amount"]["prior-year development"],
        results["judgement"].query("segment == 'all' and model == 'selected'")["effect"].sum(),
        results["one_year"]["q995"].iloc[0],
        results["tail_basis"].query("model == 'plain'")["estimate"].iloc[0],
    ]
    assert [amount for amount in amounts if f"{amount:,.0f}" not in board] == []
    assert "claims from a DataFrame" in board and "Discounted at 3.00%" in board
    assert "Parquet" not in page and "Bias factors" not in page
    assert all(words in board for words in ("Run: ", "Input fingerprint", hs.__version__, "Prepared by", "Reviewed by"))
    assert not re.search(r"\b(dev|cells?|layers?|rbns|RBNS)\b", board)
    warnings = results["notes"].query("level == 'warning' and layer == ''")["message"]
    assert len(warnings) and all(escape(message) in page for message in warnings)
    assert "Movement since 2015-12-31" in str(results) and "Gross, discounted" in str(results)


@pytest.mark.integration
@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on the PATH")
def test_ten_years_of_quarters_fit_the_printed_page():
    from playwright.sync_api import sync_playwright

    book = ledger(1500)
    book["payments"]["amount"] *= 1000
    keys = config(models=["chain_ladder"], period="quarter", evaluation_date="2020-12-31", projection={}, report=True)
    results = hs.reserve(keys, output="out", **book)
    # A4 within its margins, in pixels.
    width, height = 695, 1024
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": width, "height": height})
        page.goto((results.output / "report.html").as_uri())
        page.emulate_media(media="print")
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.evaluate("document.querySelector('.board').getBoundingClientRect().bottom") <= height
        assert "96 to 108" in page.inner_text("body")
        page.goto((results.output / "technical.html").as_uri())
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert "35 to 36" in page.inner_text("body")


@pytest.mark.parametrize("quarters", [12, 40, 130])
def test_the_dates_under_a_chart_do_not_overlap(quarters):
    ends = pd.date_range("2020-12-31", periods=quarters, freq=pd.offsets.QuarterEnd()).date
    rows = pd.DataFrame({"model": "auto", "end": ends, "paid": 1e5})
    chart = charts.bars(rows, "end", "paid", "period end", {"auto": "blue"})
    chart.draw_without_rendering()
    boxes = [label.get_window_extent() for label in chart.axes[0].get_xticklabels()]
    assert len(boxes) > 4 and all(left.x1 < right.x0 for left, right in pairwise(boxes))


@pytest.mark.integration
def test_both_are_logged(store):
    import mlflow

    keys = config(projection={"paths": 40})
    old = hs.reserve(keys | {"evaluation_date": "2015-12-31"}, **ledger(900))
    select = {"accident_years": 2016, "model": "chain_ladder", "reason": FORMULA}
    keys |= {"report": True, "previous": old, "judgement": {"select": select}, "tracking": {"uri": store}}
    results = hs.reserve(keys, output="out", **ledger(900))
    logged = {artifact.path for artifact in mlflow.MlflowClient(store).list_artifacts(results.run_id)}
    assert {"report.html", "technical.html", "reserve.xlsx"} <= logged
    metrics = mlflow.MlflowClient(store).get_run(results.run_id).data.metrics
    assert metrics["selected/movement/closing_reserve"] == pytest.approx(metrics["selected/outstanding"])
    assert metrics["selected/one_year_sd"] == results["one_year"]["sd"].iloc[0]


def test_no_other_reserve_stands_beside_the_headline(outputs):
    results = outputs["reserve"]
    report, technical = ((results.output / f"{page}.html").read_text() for page in ("report", "technical"))
    summary = openpyxl.load_workbook(results.output / "reserve.xlsx", data_only=True)["Summary"]
    cells = [value for row in summary.iter_rows(values_only=True) for value in row if isinstance(value, float | int)]
    unreported = results["ultimates"].query("segment == 'all' and model == 'selected'")["unreported"].sum()
    outstanding = figure(results, "selected", "outstanding")
    views = [repr(results), results._repr_html_(), report, " ".join(f"{value:,.0f}" for value in cells)]
    for view in views:
        assert all(f"{amount:,.0f}" in view for amount in (outstanding, unreported, outstanding - unreported))
    for quantity in ("total", "rbns"):
        amount = f"{figure(results, 'plain', quantity):,.0f}"
        assert amount in technical and not any(amount in view for view in views)


def test_the_segments_are_ranked_by_what_needs_a_look(outputs):
    results = outputs["reserve"]
    ranked = review.ranked_segments(results._subject).set_index("segment")
    lines = results["movement"].query("model == 'selected' and basis == 'gross'").set_index(["line", "segment"])
    change = lines["amount"]["closing reserve"] - lines["amount"]["opening reserve"]
    assert ranked["change in reserve"].tolist() == pytest.approx(change[ranked.index].tolist())
    signs = ranked.drop(columns="outstanding").abs()
    assert signs.shape == (2, 3) and (signs / signs.sum()).sum(axis=1).is_monotonic_decreasing


def test_the_plots_are_of_the_headline(outputs):
    results = outputs["reserve"]
    outstanding = figure(results, "selected", "outstanding")
    axes = results.plot().axes[0]
    assert max(axes.lines, key=lambda line: line.get_linewidth()).get_xdata()[0] == pytest.approx(outstanding)
    assert sum(histogram.get_fill() for histogram in axes.patches) == 1
    drawn = sum(bar.get_height() for bar in results.plot("cash_flows").axes[0].containers[0])
    assert 0.99 * outstanding <= drawn <= outstanding + 0.01


def test_the_templates_are_found_in_a_zip(tmp_path):
    archive = tmp_path / "hirem_spark.zip"
    archive.write_bytes(package_archive())
    program = (
        "import pandas as pd; from hirem_spark.reports import html; print(html.__file__); "
        "print(html.render('backtest.html', heading='a<b', failures=[], parts=[], fits=pd.DataFrame()))"
    )
    environment = os.environ | {"PYTHONPATH": str(archive)}
    page = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, env=environment, text=True)
    assert page.startswith(str(archive)) and "a&lt;b" in page and "@media print" in page


def test_a_notebook_gets_tables_and_plots(outputs):
    results = outputs["reserve"]
    shown = results._repr_html_() + results.models["plain"]._repr_html_()
    assert (
        "<script>" not in shown and f"{figure(results, 'selected', 'outstanding'):,.0f}" in shown and "cloglog" in shown
    )
    assert "Each method's ultimate" in shown and "Volume, last 3" in shown
    assert "Share developed" in results.development("paid", "line=motor")._repr_html_()
    heights = [bar.get_height() for bar in results.plot("bridge").axes[0].patches]
    bridge = results["bridge"].query("segment == 'all'")
    model = "selected" if "selected" in set(bridge["model"]) else "plain"
    assert heights == pytest.approx(bridge.loc[bridge["model"] == model, "amount"].tolist())
    figures = [
        results.plot(),
        results.plot("cash_flows"),
        results.plot("movement"),
        results.models["plain"].plot(),
        outputs["backtest"].plot(),
        outputs["study"].plot(),
    ]
    assert all(drawn.axes[0].has_data() for drawn in figures)


@pytest.mark.parametrize("job", ["backtest", "study"])
def test_the_benchmark_is_grey_and_the_first_other_model_blue(outputs, job):
    handles = outputs[job].plot().axes[0].get_legend().legend_handles
    drawn = [handle.get_facecolor() if job == "study" else handle.get_color() for handle in handles]
    assert [to_hex(colour) for colour in drawn] == ["#6b7280", "#0072b2"]


@pytest.mark.integration
@pytest.mark.parametrize(("period", "end"), [("year", "2020-12-31"), ("year", "2019-06-30"), ("quarter", "2014-12-31")])
def test_mack_agrees_with_chainladder_python(period, end):
    import chainladder

    results = hs.reserve(config(models="chain_ladder", period=period, evaluation_date=end), **ledger(5000))
    theirs = chainladder.MackChainladder().fit(
        chainladder.Development(sigma_interpolation="mack").fit_transform(results.to_chainladder())
    )
    assert figure(results, "chain_ladder") == pytest.approx(theirs.ibnr_.sum())
    assert figure(results, "chain_ladder", column="sd") == pytest.approx(theirs.total_mack_std_err_.to_numpy().item())


def first_page(**keys):
    keys = config(models=["direct", "chain_ladder"], projection={"paths": 4}, report=True) | keys
    results = hs.reserve(keys, output="out", **ledger(900))
    page = (results.output / "report.html").read_text()
    return results, board_of(page)


@pytest.mark.integration
def test_the_first_page_has_no_tail_of_a_method_that_is_not_selected():
    judgement = {"select": {"model": "chain_ladder", "reason": "Because."}}
    results, board = first_page(judgement=judgement | {"tail_factor": {"factor": 1.01, "reason": "Because."}})
    tails = results["tail_basis"].set_index("model")["estimate"]
    assert f"{tails['chain_ladder']:,.0f}" in board and f"{tails['direct']:,.0f}" not in board
    assert "the judgement that it can take" in board and "The outstanding of every accident year" in board


@pytest.mark.integration
def test_a_segment_without_an_earlier_figure_shows_no_change():
    old = hs.reserve(config(models=["chain_ladder"], evaluation_date="2015-12-31"), **ledger(900))
    results, board = first_page(models=["chain_ladder"], segment_by="type", previous=old)
    of_segments = (results.output / "report.html").read_text().split("<h1>type=T1</h1>")[1]
    assert "change in ultimate" in board and "ultimate" in of_segments and "change in ultimate" not in of_segments


def with_an_idle_key():
    idle = {"correlation": 0.5}
    cells = long_triangle(2017, paid=[[100, 200, 220, 220], [100, 150, 165], [200, 600], [100]])
    return hs.reserve(LOCAL | {"models": ["chain_ladder"], "valuation": idle}, triangles=cells)


def test_a_warning_without_an_amount_reaches_the_first_page():
    results = with_an_idle_key()
    page = results._repr_html_()
    assert "has no effect" in page and "None stands out" not in page and "nan" not in page

    large = [Note(f"Large {number}.", "warning", amount=1e6) for number in range(9)]
    results._tables["notes"] = pd.concat([results["notes"], notes_table(large)])
    assert "has no effect" in results._repr_html_() and results._repr_html_().count("Large") == 4


def test_the_first_page_says_so_when_only_minor_warnings_are_left():
    results = with_an_idle_key()
    results["notes"]["amount"] = 1.0
    page = results._repr_html_()
    assert re.search(r"The warnings that matter</h3>\s*<p[^>]*>None stands out\.</p>\s*<p[^>]*>Other warnings: ", page)


def test_notes_that_were_stored_without_codes_are_shown_whole():
    results = with_an_idle_key()
    page, text = results._repr_html_(), repr(results)
    results._tables["notes"] = results["notes"].drop(columns="code")
    assert (results._repr_html_(), repr(results)) == (page, text)
