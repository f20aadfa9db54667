"""The command line on a console that lacks a character, and on a pipe that nobody reads."""

import io
import os
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import config, ledger
from services import call

from hirem_spark.cli import main

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def files():
    book = ledger(600)
    book["claims"]["region"] = np.resize(["Liège", "Łódź"], len(book["claims"]))
    Path("東京").mkdir()
    for name, frame in book.items():
        frame.to_csv(f"東京/{name}.csv", index=False)
    sources = {name: f"東京/{name}.csv" for name in book}
    keys = config(input=sources, segment_by="region", models=["chain_ladder"])
    Path("a.yaml").write_text(yaml.safe_dump(keys, allow_unicode=True), encoding="utf-8")


def console(monkeypatch, name, encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr(sys, name, stream)
    return stream.buffer


@pytest.mark.parametrize(
    ("encoding", "shown"), [("ascii", r"Li\xe8ge \u0141\xf3d\u017a"), ("cp1252", r"Liège \u0141ód\u017a")]
)
def test_what_the_console_lacks_is_escaped(encoding, shown, monkeypatch):
    output, errors = console(monkeypatch, "stdout", encoding), console(monkeypatch, "stderr", encoding)
    monkeypatch.setattr(sys, "argv", ["reserve.py", "a.yaml", "--output", "東京/out"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(ROOT / "jobs/reserve.py"), run_name="__main__")
    for word in (*shown.split(), r"\u6771\u4eac"):
        assert word in output.getvalue().decode(encoding)
    assert set(pd.read_parquet("東京/out/reserve")["segment"]) == {"all", "region=Liège", "region=Łódź"}
    assert main(["reserve", "東京/absent.yaml"]) == 2
    assert rb"\u6771\u4eac" in errors.getvalue()


def test_init_writes_utf_8_whatever_the_console(monkeypatch):
    output = console(monkeypatch, "stdout", "ascii")
    assert main(["init", "東京/claims.csv", "東京/payments.csv"]) == 0
    assert rb"\u6771\u4eac" in output.getvalue()
    assert "東京" in Path("reserve.yaml").read_text(encoding="utf-8")


def with_closed_pipes(*arguments):
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        return subprocess.run([sys.executable, "-m", "hirem_spark", *arguments], stdout=pipe, stderr=pipe).returncode


@pytest.mark.integration
def test_a_closed_pipe_costs_neither_the_results_nor_the_status():
    assert with_closed_pipes("reserve", "a.yaml") == 0
    assert len(pd.read_parquet("results/reserve"))
    assert with_closed_pipes("reserve", "absent.yaml") == 2


@pytest.mark.integration
def test_a_closed_pipe_does_not_stop_the_logging(store):
    import mlflow

    assert with_closed_pipes("reserve", "a.yaml", "--set", "tracking={experiment: piped}") == 0
    client = mlflow.MlflowClient(store)
    runs = client.search_runs([client.get_experiment_by_name("piped").experiment_id])
    assert [run.info.status for run in runs] == ["FINISHED"]


@pytest.mark.integration
@pytest.mark.skipif(os.name == "nt", reason="needs sh")
def test_spark_starts_without_standard_output_or_error():
    job = [sys.executable, "-m", "hirem_spark", "records", "a.yaml", "--set", "engine=spark"]
    call("sh", "-c", '"$@" >&- 2>&-', "sh", *job)
    assert len(pd.read_parquet("results/triangles"))
