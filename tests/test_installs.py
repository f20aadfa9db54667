"""Clean environments: each way of installing, and the core tests on the oldest and the newest libraries."""

import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from books import LOCAL, figure
from services import ROOT, TOOLS, call

import hirem_spark as hs

pytestmark = pytest.mark.integration
# Those that need neither outside data, a browser nor minutes.
CORE = (
    "backtest calibration chain_ladder checks chosen_factors compiled files init invariance jobs judgement "
    "logged_model model movement one_year records reference selected tracking ultimates valuation"
)
# Parts of the names of slow tests among them that prove the product's own logic. What these ask of
# the libraries, the others ask too.
SAME_ON_ANY_VERSION = [
    "no_look_ahead",
    "paths_match_algorithm_1",
    "buckets_and_path_blocks",
    "another_seed",
    "a_swap_that_was_cut_short",
    "a_move_that_an_object_store",
    # Each has a twin whose columns' names say nothing.
    "(the_values_decide and named)",
    "(case_reserves_are_found and named)",
]
# The copy has no outside data beside it.
ON_OUTSIDE_DATA = ["merz_and_wuethrich"]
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


def run_the_core_tests():
    """From a copy, so that they import the installed package."""
    for name in ("tests", "jobs"):
        shutil.copytree(ROOT / name, f"copy/{name}", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "pyproject.toml", "copy")
    files = [next(Path("copy").rglob(f"test_{name}.py")).relative_to("copy") for name in CORE.split()]
    # In one process, since the other core has the other tests.
    left_out = " or ".join(SAME_ON_ANY_VERSION + ON_OUTSIDE_DATA)
    options = ["-m", "not integration", "-k", f"not ({left_out})", "--tb=short", "-q"]
    said = call(Path("environment/bin/pytest").absolute(), *options, *files, cwd="copy")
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
    run_the_core_tests()


@pytest.mark.xdist_group("newest")
def test_the_newest_versions_from_git_without_spark(clone):
    install("--upgrade", requirement(clone, "git"))
    run_the_main_job(on_spark=False)
    use_the_logged_model_without_the_package()
    install("pyspark", "pytest", "hypothesis")
    run_the_core_tests()
