"""The examples in the README and the docs."""

import shlex
from pathlib import Path

import pages
import pandas as pd
import pytest
import yaml
from books import LOCAL, config, ledger, loss_runs, square, upper
from services import ROOT

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.config.idle import idle_settings
from hirem_spark.config.loading import load_config
from hirem_spark.methods.registry import methods_of

# These pages have tests of their own.
OTHERS = ("first-reserve.md", "contributing.md")


def blocks(language):
    return [text for page in pages.PAGES if page.name not in OTHERS for _, text in pages.blocks(page, language)]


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
    pages.assert_as_defined(results)
    figures = results[job].query("quantity == 'outstanding'")["estimate" if job == "reserve" else "predicted"]
    assert len(figures) and (figures > 0).all()
    # An example must not show a key that does nothing.
    assert results["notes"].query("code == 'no_effect' and not message.str.contains('projection.paths')").empty


@pytest.mark.integration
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


@pytest.mark.parametrize("path", sorted((ROOT / "conf").glob("*.yaml")), ids=lambda path: path.name)
def test_the_shipped_configurations_name_real_methods_and_no_idle_key(path):
    keys = load_config(path)
    job = "study" if keys.study else "backtest" if keys.backtest else "reserve"
    idle = [note for method in methods_of(keys.models) for note in method.idle_keys()]
    assert [note.message for note in (*idle, *idle_settings(keys, job))] == []
