"""The command line, the staged jobs and the output folder."""

import runpy
import sys
from pathlib import Path

import pandas as pd
import pytest
import yaml
from books import assert_same, config, figure, ledger

import hirem_spark as hs
from hirem_spark.cli import main
from hirem_spark.development.building import read as reading
from hirem_spark.storage import folder

ROOT = Path(__file__).parents[2]
KEYS = {
    "reserve": ["segment", "model", "quantity"],
    "bias_factors": ["segment", "model", "layer", "dev"],
    "coefficients": ["segment", "model", "layer", "term"],
    "triangles": ["segment", "measure", "rep_period", "dev"],
    "claim_reserves": ["segment", "model", "claim_id"],
    "cash_flows": ["segment", "model", "future_period"],
    "records": ["segment", "claim_id", "rep_period", "dev"],
}


@pytest.fixture(autouse=True)
def files():
    for name, frame in ledger(1500).items():
        frame.to_csv(f"{name}.csv", index=False)
    keys = config(input={"claims": "claims.csv", "payments": "payments.csv", "covariates": ["type"]})
    Path("a.yaml").write_text(yaml.safe_dump(keys))


def read(output):
    return {name: pd.read_parquet(f"{output}/{name}") for name in KEYS}


def contents(output):
    return {str(path): path.read_bytes() for path in Path(output).rglob("*") if path.is_file()}


def test_tables_have_their_keys_and_the_terminal_has_the_answer(capsys):
    assert main(["reserve", "a.yaml"]) == 0
    tables = read("results")
    for name, keys in KEYS.items():
        assert list(tables[name].columns[: len(keys)]) == keys
        assert not tables[name].duplicated(keys).any()
    assert list(tables["reserve"].columns[3:9]) == ["estimate", "sd", "q05", "q50", "q95", "q995"]
    assert f"{figure(tables, 'plain', 'outstanding'):,.0f}" in capsys.readouterr().out
    assert main(["reserve", "results/config.yaml", "--output", "again"]) == 0
    assert_same(tables, read("again"))


@pytest.mark.parametrize("engine", ["local", "spark"])
@pytest.mark.any_version
def test_the_stages_give_the_main_jobs_result(engine, request, monkeypatch):
    if engine == "spark":
        request.getfixturevalue("spark")
    monkeypatch.setattr(reading, "BUCKET_RECORDS", 1500)
    assert main(["reserve", "a.yaml", "--output", "whole"]) == 0
    for job in ("records", "fit", "project"):
        assert main([job, "a.yaml", "--output", "staged [1] 100%", "--set", f"engine={engine}"]) == 0
        Path("claims.csv").unlink(missing_ok=True)
    assert_same(read("whole"), read("staged [1] 100%"))


def test_a_stage_refuses_what_is_missing_or_stale(capsys):
    assert main(["fit", "a.yaml"]) == 2
    assert "no results of the `records` job" in capsys.readouterr().err
    assert main(["reserve", "a.yaml"]) == 0
    assert main(["fit", "a.yaml", "--set", "period=half"]) == 2
    assert main(["project", "a.yaml", "--set", "models=[glm]"]) == 2
    assert main(["records", "a.yaml", "--set", "evaluation_date=2015-12-31"]) == 0
    assert not Path("results/reserve").exists()


def test_project_applies_a_stored_model_to_newer_data():
    model = hs.fit("a.yaml", output="old", **ledger(1500)).models["plain"]
    assert main(["project", "a.yaml", "--set", "projection.model=old", "--set", "evaluation_date=2018-12-31"]) == 0
    expected = model.project(hs.records(config(evaluation_date="2018-12-31"), **ledger(1500)), paths=50)
    assert figure(read_reserve("results"), "plain") == figure(expected, "plain")


def read_reserve(output):
    return {"reserve": pd.read_parquet(f"{output}/reserve")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["b.yaml"], "Cannot read the configuration"),
        (["a.yaml", "--set", "input.claims.path=clams.csv"], "No file found at"),
        (
            ["a.yaml", "--set", "input.claims.columns.report_date=reported"],
            "no column 'reported'. Did you mean 'report_date'",
        ),
        (["a.yaml", "--set", "input.covariates=[kind]"], "no column 'kind'"),
        (["a.yaml", "--set", "modls=[glm]"], "Did you mean 'models'"),
        (["a.yaml", "--set", "evaluation_date=2090-01-01"], "input.as_of"),
        (["a.yaml", "--set", "period"], "dotted.key=VALUE"),
        (["a.yaml", "--output", "claims.csv"], "Cannot write"),
    ],
)
def test_the_users_fault_is_one_message_and_status_2(arguments, message, capsys):
    assert main(["reserve", *arguments]) == 2
    errors = capsys.readouterr().err
    assert errors.count("Error:") == 1 and message in errors
    assert not Path("results").exists()


@pytest.mark.integration
def test_a_fault_found_on_an_executor_is_status_2(spark, capsys):
    assert main(["reserve", "a.yaml", "--set", "engine=spark", "--set", "input.covariates=[kind]"]) == 2
    assert capsys.readouterr().err.strip().splitlines()[-1].startswith("Error: ")
    assert spark.range(3).count() == 3


def test_a_failed_run_leaves_earlier_results_and_other_files_whole(monkeypatch):
    Path("results").mkdir()
    Path("results/minutes.txt").write_text("mine")
    assert main(["reserve", "a.yaml", "--set", "projection.claim_paths=1"]) == 0
    before = contents("results")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(folder, "write_frame", lambda *_: 1 / 0)
        main(["reserve", "a.yaml", "--set", "projection.seed=2"])
    assert contents("results") == before
    assert main(["reserve", "a.yaml"]) == 0
    assert Path("results/minutes.txt").read_text() == "mine"
    assert not Path("results/paths").exists()


@pytest.mark.integration
def test_a_swap_that_was_cut_short_is_finished_by_the_next_run(monkeypatch):
    assert main(["reserve", "a.yaml"]) == 0
    assert main(["reserve", "a.yaml", "--set", "projection.seed=2", "--output", "expected"]) == 0
    moves, replace = iter(range(25)), Path.replace
    with monkeypatch.context() as patch, pytest.raises(StopIteration):
        patch.setattr(Path, "replace", lambda *paths: (next(moves), replace(*paths)))
        hs.reserve(
            yaml.safe_load(Path("a.yaml").read_text()) | {"projection": {"paths": 50, "seed": 2, "ibnr": False}},
            output="results",
        )
    folder.OutputFolder(Path("results"), "records").close()
    assert_same(read("results"), read("expected"))


def test_a_move_that_an_object_store_left_half_done_is_finished(monkeypatch):
    assert main(["records", "a.yaml"]) == 0
    expected, replace = hs.records("a.yaml")["records"], Path.replace

    def half_copied(source, target):
        if source.parts[-2:] == ("new", "records"):
            target.mkdir()
            expected[:9].to_parquet(target / "copied-and-deleted.parquet")
            expected[9:].to_parquet(source / "part-0.parquet")
            raise KeyboardInterrupt
        return replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", half_copied)
        assert main(["records", "a.yaml"]) == 1
    folder.OutputFolder(Path("results"), "records").close()
    assert_same({"records": expected}, {"records": pd.read_parquet("results/records")})


def test_a_model_from_a_folder_with_a_like_name_outdates_the_fit():
    assert main(["reserve", "a.yaml"]) == main(["reserve", "a.yaml", "--output", "results-2016"]) == 0
    assert main(["project", "a.yaml", "--set", "projection.model=results-2016"]) == 0
    assert not Path("results/coefficients").exists()


@pytest.mark.integration
def test_results_that_a_later_run_replaced_do_not_read_that_run(spark):
    keys = yaml.safe_load(Path("a.yaml").read_text()) | {"engine": "spark"}
    earlier = hs.records(keys, output="results")
    hs.records(keys | {"evaluation_date": "2017-12-31"}, output="results")
    with pytest.raises(hs.InputError, match="No such file"):
        hs.HierarchicalModel("glm").fit(earlier)


def test_other_peoples_files_are_never_replaced(capsys):
    Path("results/reserve").mkdir(parents=True)
    Path("results/reserve/q3.xlsx").write_text("mine")
    assert main(["reserve", "a.yaml"]) == 2
    assert "was not written by hirem-spark" in capsys.readouterr().err
    assert contents("results") == {"results/reserve/q3.xlsx": b"mine"}


def test_without_java_the_local_engine_takes_over(monkeypatch, capsys):
    monkeypatch.setenv("JAVA_HOME", "nowhere")
    assert main(["reserve", "a.yaml", "--set", "engine=null"]) == 0
    assert "Running on the local engine" in capsys.readouterr().err
    assert main(["reserve", "a.yaml", "--set", "engine=spark"]) == 2


@pytest.mark.parametrize("script", sorted((ROOT / "jobs").glob("*.py")), ids=lambda path: path.stem)
def test_each_script_runs_its_job(script, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [str(script), "--help"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_path(str(script), run_name="__main__")
    assert f"usage: hirem-spark {script.stem} " in capsys.readouterr().out
