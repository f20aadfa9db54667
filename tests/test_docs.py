"""The examples in the README and the docs."""

import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml
from books import LOCAL, config, ledger, loss_runs, square, upper
from workbooks import Workbook

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.idle import idle_settings
from hirem_spark.config.loading import load_config
from hirem_spark.methods.registry import methods_of

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


QUARTER_END = ROOT / "docs" / "quarter-end.md"


def blocks(language):
    pages = [page for page in PAGES if page != QUARTER_END]
    return [block for page in pages for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.S)]


@pytest.fixture(autouse=True)
def files():
    book = ledger(600)
    for name, frame in book.items():
        frame.to_csv(f"{name}.csv", index=False)
    book["claims"].rename(columns={"claim_id": "Claim No", "report_date": "Notified"}).to_csv("export.csv", index=False)
    payments = book["payments"]
    payments.assign(indemnity=-payments["amount"], expense=-1).to_csv("credits.csv", index=False)
    payments.assign(kind=["fee", "loss"] * (len(payments) // 2) + ["fee"] * (len(payments) % 2)).to_csv(
        "payments_by_kind.csv", index=False
    )
    loss_runs(40).to_csv("loss_runs.csv", index=False)
    upper(square()).to_csv("triangle.csv", index=False)
    pd.DataFrame({"accident_year": range(2012, 2017), "premium": 1e5}).to_csv("premium.csv", index=False)


@pytest.mark.integration
@pytest.mark.parametrize("text", blocks("yaml"), ids=lambda text: str(len(text)))
def test_configurations(text):
    keys = yaml.safe_load(text) | LOCAL | {"projection": {"paths": 4}}
    job = next((name for name in ("backtest", "study") if name in keys), "reserve")
    results = getattr(hs, job)(keys)
    assert not results.failures
    figures = results[job].query("quantity == 'outstanding'")["estimate" if job == "reserve" else "predicted"]
    assert len(figures) and (figures > 0).all()
    # An example must not show a key that does nothing.
    assert results["notes"].query("code == 'no_effect' and not message.str.contains('projection.paths')").empty


@pytest.mark.parametrize(
    "text", [text for text in blocks("sh") if text.startswith("hirem-spark")], ids=lambda text: text.split()[1]
)
def test_commands(text):
    sources = {"claims": "claims.csv", "payments": "payments.csv", "covariates": ["type"]}
    Path("claims.yaml").write_text(yaml.safe_dump(config(input=sources)))
    quick = ["--set", "engine=local", "--set", "tracking.enabled=false", "--set", "projection.paths=4"]
    for line in text.splitlines():
        words = shlex.split(line, comments=True)[1:]
        assert main(words if words[0] == "init" else words + quick) == 0


@pytest.mark.integration
def test_python(monkeypatch, store):
    import mlflow

    code, names = "\n".join(blocks("python")).replace("sqlite:///mlflow.db", store), {}
    try:
        exec(code, names)
    finally:
        mlflow.set_tracking_uri(None)
    predicted = names["logged"].predict(names["flat"], params={"evaluation_date": "2016-12-31"})
    for figure in ("estimate", "outstanding"):
        assert predicted[figure].sum() == pytest.approx(names["results"]["claim_reserves"][figure].sum())


@pytest.mark.integration
def test_the_quarter_end_on_spark(shared, spark, store):
    import mlflow

    shutil.copyfile(shared / "data/lossrx/snapshots.csv", "loss_runs.csv")
    for language, text in re.findall(r"```(\w+)\n(.*?)```", QUARTER_END.read_text(), re.S):
        if language == "yaml":
            Path("reserve.yaml").write_text(Path("reserve.yaml").read_text() + text)
        else:
            if "from_workbook" in text:
                workbook = Workbook("2017-12/reserve.xlsx")
                workbook.factor("all", "tail", 1.1)
                workbook.ultimate("all", 2012, 3_400_000, "A review of every open file.")
                workbook.save("selections.xlsx")
            assert main(shlex.split(text)[1:]) == 0

    engines = [yaml.safe_load(Path(run, "config.yaml").read_text())["engine"] for run in ("2017-08", "2017-12")]
    assert engines == ["spark", "local"]
    years = pd.read_parquet("2017-12/ultimates").query("model == 'selected'").set_index("accident_year")
    assert years["paid"].sum() == pytest.approx(23_628_724.45) and years["ultimate"][2012] == pytest.approx(3_400_000)
    client = mlflow.MlflowClient(store)
    experiment = client.get_experiment_by_name("hirem-spark").experiment_id
    signed, _, previous = client.search_runs([experiment], max_results=3)
    metrics = signed.data.metrics
    assert metrics["selected/outstanding"] == pytest.approx(years["outstanding"].sum())
    assert metrics["selected/movement/opening_reserve"] == pytest.approx(previous.data.metrics["blend/outstanding"])
    assert metrics["selected/movement/judgement"] == pytest.approx(metrics["selected/judgement"])
    assert "A review of every open file." in Path("2017-12/report.html").read_text()


@pytest.mark.parametrize("path", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configurations_name_real_methods_and_no_idle_key(path):
    keys = load_config(path)
    job = "study" if keys.study else "backtest" if keys.backtest else "reserve"
    idle = [note for method in methods_of(keys.models) for note in method.idle_keys()]
    assert [note.message for note in (*idle, *idle_settings(keys, job))] == []


def test_links():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
            if anchor:
                headings = re.findall(r"^#+ (.*)", (page.parent / (target or page.name)).read_text(), re.M)
                anchors = [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
                assert anchor in anchors, (page, anchor)
