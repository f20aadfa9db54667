"""Clean environments: each way of installing, and a few tests on the oldest and the newest libraries."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from books import LOCAL, figure
from services import ROOT, TOOLS, call

import hirem_spark as hs

pytestmark = pytest.mark.integration
PREDICT = """
import importlib.util, sys, mlflow, pandas
assert importlib.util.find_spec("hirem_spark") is None
model = mlflow.pyfunc.load_model(sys.argv[1])
model.predict(pandas.read_csv("flat.csv"), params={"evaluation_date": "2020-12-31"}).to_csv("predicted.csv")
"""


def install(*requirements):
    call(TOOLS / "uv", "pip", "install", "--python", "environment/bin/python", *requirements)


@pytest.fixture(autouse=True)
def environment():
    call(TOOLS / "uv", "venv", "--python", sys.executable, "environment")
    yield
    shutil.rmtree("environment")


def requirement(clone, source, extra=""):
    uri = next(clone.glob("dist/*.whl")).as_uri() if source == "wheel" else f"git+{clone.as_uri()}"
    return f"hirem-spark{extra} @ {uri}"


def run_the_main_job(on_spark):
    Path("a.yaml").write_text("{input: {simulated: {claims: 2000}}, projection: {paths: 20}}")
    said = call("environment/bin/hirem-spark", "reserve", "a.yaml", MLFLOW_TRACKING_URI="")
    assert ("Running on the local engine" not in said) == on_spark and "MLflow run" in said, said
    assert Path("results/report.html").exists() and Path("mlflow.db").exists()
    expected = hs.reserve(LOCAL | {"input": {"simulated": {"claims": 2000}}, "projection": {"paths": 2}})
    assert figure({"reserve": pd.read_parquet("results/reserve")}, "auto") == pytest.approx(figure(expected, "auto"))


def use_the_logged_model_without_the_package():
    """In an environment that is built from the model's own requirements, and nothing else."""
    (fit,) = Path("mlflow-artifacts").rglob("data/model.json")
    requirements = fit.parents[1] / "requirements.txt"
    call(TOOLS / "uv", "venv", "--python", sys.executable, "fresh")
    call(TOOLS / "uv", "pip", "install", "--python", "fresh/bin/python", "--requirement", requirements)
    book = hs.simulate(LOCAL | {"input": {"simulated": {"claims": 2000}}})
    book["claims"].merge(book["payments"], how="left").to_csv("flat.csv", index=False)
    call("fresh/bin/python", "-I", "-c", PREDICT, requirements.parent)
    shutil.rmtree("fresh")
    expected = figure({"reserve": pd.read_parquet("results/reserve")}, "auto")
    assert pd.read_csv("predicted.csv")["estimate"].sum() == pytest.approx(expected)


def run_the_marked_tests():
    """From a copy, so that they import the installed package."""
    for name in ("tests", "jobs"):
        shutil.copytree(ROOT / name, f"copy/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", "copy")
    marked = [file for file in Path("copy").rglob("test_*.py") if "mark.any_version\n" in file.read_text()]
    # In one process, since the other core has the other tests.
    options = ["-m", "any_version", "--tb=short", "-q", *(file.absolute() for file in marked)]
    said = call(Path("environment/bin/pytest").absolute(), *options, cwd="copy")
    assert " passed" in said and "skipped" not in said, said


@pytest.mark.parametrize(("source", "extra"), [("wheel", ""), ("git", "[local]")])
def test_an_install_runs_the_main_job(clone, source, extra):
    install(requirement(clone, source, extra))
    run_the_main_job(on_spark=bool(extra))


@pytest.mark.xdist_group("oldest")
def test_the_oldest_versions_from_the_wheel_with_spark(clone):
    install("--constraint", ROOT / "tests/floor.txt", requirement(clone, "wheel", "[local]"), "setuptools")
    run_the_main_job(on_spark=True)
    use_the_logged_model_without_the_package()
    install("--constraint", ROOT / "tests/floor.txt", "pytest", "hypothesis")
    run_the_marked_tests()


@pytest.mark.xdist_group("newest")
def test_the_newest_versions_from_git_without_spark(clone):
    install("--upgrade", requirement(clone, "git"))
    run_the_main_job(on_spark=False)
    use_the_logged_model_without_the_package()
    install("pyspark", "pytest", "hypothesis")
    run_the_marked_tests()
