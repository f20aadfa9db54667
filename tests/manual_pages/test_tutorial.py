"""The tutorial, step by step. What it shows must be what the commands print."""

import re
import shlex
from pathlib import Path

import mlflow
import pandas as pd
import pytest
from pages import DOCS, assert_as_defined, blocks
from workbooks import Workbook

from hirem_spark.cli import main

TUTORIAL = DOCS / "tutorial" / "first-reserve.md"
AMOUNT = r"-?\d{1,3}(?:,\d{3})+(?:\.\d\d)?"
# Another version of numpy may draw other paths, which moves the ends of a range.
OTHER_PATHS = 0.05


def assert_shown(shown, printed):
    words = [re.escape(part) for part in re.split(AMOUNT, " ".join(shown.split()))]
    found = re.search(f"({AMOUNT})".join(words), " ".join(printed.split()))
    assert found, (shown, printed)
    amounts = [[float(text.replace(",", "")) for text in own] for own in (re.findall(AMOUNT, shown), found.groups())]
    assert amounts[0] == pytest.approx(amounts[1], rel=OTHER_PATHS)


@pytest.mark.integration
def test_the_tutorial(capsys, store):
    page = TUTORIAL.read_text(encoding="utf-8")
    for language, text in blocks(TUTORIAL):
        if language == "yaml":
            with Path("portfolio.yaml" if "simulated" in text else "reserve.yaml").open("a") as file:
                file.write(text)
        elif language == "sh":
            if "from_workbook" in text:
                views = pd.read_parquet("2020/tail_views")["tail_factor"]
                assert all(f"{factor:.3f}" in page for factor in views)
                workbook = Workbook("2020/reserve.xlsx")
                assert f"which is {workbook.factor('all', 'tail', 1.4, 'Our benchmark.').coordinate}." in page
                workbook.save("selections.xlsx")
            for line in text.splitlines():
                capsys.readouterr()
                assert main(shlex.split(line)[1:]) == 0
            printed = capsys.readouterr().out
        else:
            assert_shown(text, printed)

    folders = [folder for output in ("portfolio", "2020") for folder in Path(output).iterdir()]
    tables = {folder.name: pd.read_parquet(folder) for folder in folders if any(folder.glob("*.parquet"))}
    assert_as_defined(tables)
    booked = tables["booking"].query("model == 'blend'").groupby("basis")
    totals = booked[["paid", "outstanding", "discounted", "risk_adjustment"]].sum()
    for basis, amounts in totals.iterrows():
        row = f"| {basis.capitalize()} | {' | '.join(f'{amount:,.0f}' for amount in amounts)} |"
        assert_shown(re.search(rf"\| {basis.capitalize()} .*", page)[0], row)
    assert "Our benchmark." in Path("2020/report.html").read_text(encoding="utf-8")

    client = mlflow.MlflowClient(store)
    signed, _, previous = client.search_runs(
        [client.get_experiment_by_name("hirem-spark").experiment_id], max_results=3
    )
    metrics = signed.data.metrics
    assert metrics["blend/outstanding"] == pytest.approx(totals["outstanding"]["gross"])
    assert metrics["blend/movement/opening_reserve"] == pytest.approx(previous.data.metrics["blend/outstanding"])
    assert metrics["blend/movement/judgement"] == pytest.approx(metrics["blend/judgement"])
