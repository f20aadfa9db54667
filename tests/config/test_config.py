import json
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
from books import PLAIN, config, ledger, with_layer

import hirem_spark as hs
from hirem_spark.config.formula import parse, quote
from hirem_spark.config.loading import load_config
from hirem_spark.paths import is_uri

SIMULATED = {"input": {"simulated": {}}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"evaluaton_date": "2020-12-31"}, "Did you mean 'evaluation_date'"),
        ({"projection": {"path": 5}}, "projection: unknown key 'path'. Did you mean 'paths'"),
        ({"projection": {"paths": 0}}, "projection.paths"),
        ({"period": "week"}, "'year', 'half', 'quarter' or 'month', not 'week'"),
        ({"evaluation_date": "2020-02-30"}, "evaluation_date"),
        ({"models": ["glm", "glm"]}, "two models"),
        ({"models": [with_layer(0, formula="size")]}, "not drawn before"),
        ({"models": [with_layer(2, given="paymnt")]}, "earlier layer"),
        ({"models": [with_layer(2, role="none")]}, "no layer holds money"),
        ({"models": [with_layer(2, link="logit")]}, "takes the link log"),
        ({"models": [with_layer(2, params={"trees": 5})]}, "not a setting of the glm"),
        ({"input": {"claims": "a.csv"}}, "both `claims` and `payments`"),
        ({"input": {"simulated": {}, "records": "a.csv"}}, "exactly one"),
        ({"evaluation_period": 3}, "is for records input"),
        ({"backtest": {"dates": {"from": "2020-01-01", "to": "2020-02-01", "every": "often"}}}, "`every` is"),
    ],
)
def test_a_wrong_key_is_named(keys, message):
    with pytest.raises(hs.InputError, match=message):
        load_config(SIMULATED | keys)


def test_a_misspelt_preset_is_named_before_the_input_is_read():
    missing_files = {"claims": "missing.csv", "payments": "missing.csv"}
    with pytest.raises(hs.InputError, match="Did you mean 'glm'"):
        hs.reserve(config(models=["glmm"], input=missing_files))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (with_layer(2, formula="typ"), "Did you mean 'type'"),
        (with_layer(2, formula="net_paid"), "not in input.covariates, built in, or an earlier layer"),
        (with_layer(2, formula="case_reserve"), "needs snapshots"),
        (with_layer(2, formula="log(type)"), "needs numbers"),
        (with_layer(2, formula="log(paid_to_date)"), "cannot be worked out"),
        (with_layer(2, given=None), "must be positive"),
    ],
)
def test_a_model_that_the_data_cannot_feed_is_refused(model, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(config(models=[model]), **ledger(300))


def test_paths_start_from_the_file_and_overrides_from_here(tmp_path):
    Path("conf").mkdir()
    Path("conf/a.yaml").write_text("input: {snapshots: {path: ../runs.csv, closed: [no, 010, 0]}}\noutput: out\n")
    loaded = load_config("conf/a.yaml", ["projection.paths=7", "input.covariates=[a, b]"])
    assert (loaded.input.snapshots.path, loaded.output) == (str(tmp_path / "runs.csv"), str(tmp_path / "conf/out"))
    assert (loaded.projection.paths, loaded.input.covariates, loaded.input.snapshots.closed) == (
        7,
        ["a", "b"],
        ["no", "010", "0"],
    )
    assert load_config("conf/a.yaml", ["input.snapshots.path=b.csv"]).input.snapshots.path == str(tmp_path / "b.csv")
    assert load_config({"models": [PLAIN]}, ["models.0.layers.2.formula=type"]).models[0].layers[2].formula == "type"


def test_a_drive_is_a_uri_only_after_a_scheme():
    for uri in (r"file:C:\x", "file:C:/x", "file:///C:/x", "file:/x", "s3a://bucket/x"):
        assert is_uri(uri), uri
    for path in (r"C:\x", "C:/x", r"\\server\share", "file:x", "results"):
        assert not is_uri(path), path


def test_a_repeated_key_is_refused():
    Path("a.yaml").write_text("period: year\nperiod: month\n")
    with pytest.raises(hs.InputError, match="'period' is repeated"):
        load_config("a.yaml")


@pytest.mark.parametrize(
    ("every", "count", "second"), [("day", 367, "2020-01-01"), ("2 months", 7, "2020-02-29"), ("year", 2, "2020-12-31")]
)
def test_date_ranges(every, count, second):
    dates = load_config(
        {"backtest": {"dates": {"from": date(2019, 12, 31), "to": "2020-12-31", "every": every}}}
    ).backtest.dates
    assert (len(dates), str(dates[1]), dates[-1]) == (count, second, date(2020, 12, 31))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("a * b + c", ["a", "b", "c", "a:b"]),
        ("(a + b):C(c) + b:a + a:b", ["a:C(c)", "b:C(c)", "b:a"]),
        ("`sum insured (€)` + rep.delay", ["`sum insured (€)`", "rep.delay"]),
        ("I(dev > 2):(type == 'T 1') + ns(log1p(x), df=3)", ["ns(log1p(x), 3)", "(dev > 2):(type == 'T 1')"]),
        ("1", []),
    ],
)
def test_formulas(formula, terms):
    assert [":".join(map(str, term)) for term in parse(formula)[1:]] == terms


@pytest.mark.parametrize(
    "formula", ["open('x', 'w')", "a.b()", "a - 1", "log(a + b)", "a ** 2", "a +", "x[0]", "y ~ x", "bs(x, 999)"]
)
def test_a_formula_cannot_run_code(formula):
    with pytest.raises(hs.InputError, match="formula"):
        parse(formula)


@pytest.mark.parametrize("name", ["a`b", "x) + open('y'", "1", "é.1", "log"])
def test_any_column_name_can_be_quoted(name):
    assert parse(quote(name))[1][0].column == name


def aliases(count, level):
    """Each level is made from the one before."""
    lines = ["a0: &a0 {x: 1}"]
    lines += [f"a{number}: &a{number} " + level.replace("*", f"*a{number - 1}") for number in range(1, count)]
    return "{" + ", ".join(lines) + "}"


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        pytest.param("[" * 3000 + "]" * 3000, "100 deep", id="lists"),
        pytest.param("{a: " * 3000 + "1" + "}" * 3000, "100 deep", id="mappings"),
        pytest.param("&a [*a]", "itself.*100 deep", id="a list in itself"),
        pytest.param("&a {<<: *a}", "itself.*100 deep", id="a mapping merged with itself"),
        pytest.param(aliases(1100, "[*]"), "100 deep", id="a chain of aliases"),
        pytest.param(aliases(40, "[*, *, *]"), "2,000,000", id="exploding aliases"),
        pytest.param(aliases(40, "{<<: [*, *, *]}"), "2,000,000", id="exploding merges"),
        pytest.param("9" * 5000, "not valid YAML", id="digits"),
    ],
)
def test_yaml_beyond_the_limits(text, limit):
    Path("a.yaml").write_text(f"models: {text}", encoding="utf-8")
    with pytest.raises(hs.InputError, match=rf"a\.yaml.*{limit}"):
        load_config("a.yaml")
    with pytest.raises(hs.InputError, match=f"--set models.*{limit}"):
        load_config({}, [f"models={text}"])


def test_python_values_beyond_the_limits():
    deep, wide, endless = [], [], {}
    for _ in range(5000):
        deep = [deep]
    for _ in range(60):
        wide = [wide, wide]
    endless["name"] = endless
    for value, limit in ((deep, "100 deep"), (wide, "2,000,000"), (endless, "itself")):
        with pytest.raises(hs.InputError, match=limit):
            load_config({"models": value})
        with pytest.raises(hs.InputError, match=limit):
            hs.HierarchicalModel({"preset": value})
    with pytest.raises(hs.InputError, match="100 deep"):
        load_config({}, ["input." * 5000 + "x=1"])


def test_aliases_within_the_limits_are_followed():
    text = "input: {claims: &both {path: a.csv, decimal: ','}, payments: {<<: *both, path: b.csv}}"
    Path("a.yaml").write_text(text, encoding="utf-8")
    payments = load_config("a.yaml").input.payments
    assert (Path(payments.path).name, payments.decimal) == ("b.csv", ",")


@pytest.mark.parametrize("opening", ["(", "I("])
def test_a_formula_may_be_nested_100_deep(opening):
    assert parse(opening * 100 + "x" + ")" * 100) == parse("x")
    with pytest.raises(hs.InputError, match="more than 100 deep") as caught:
        load_config({"models": [with_layer(2, formula=opening * 5000 + "x" + ")" * 5000)]})
    assert len(str(caught.value)) < 600


def test_a_stored_model_beyond_the_limits():
    stored = json.loads((Path(__file__).parents[1] / "stored/model_format_1.json").read_bytes())
    layer = next(iter(stored["model"]["segments"].values()))[0]["spec"]
    layer |= {"formula": "(" * 5000 + "dev" + ")" * 5000}
    for text in (json.dumps(stored), "[" * 100_000):
        Path("model.json").write_text(text, encoding="utf-8")
        with pytest.raises(hs.InputError, match=r"model\.json.*more than 100 deep"):
            hs.HierarchicalModel.load("model.json")


PLACES = {
    "previous": lambda path: {"previous": path},
    "output": lambda path: {"output": path},
    "projection.model": lambda path: {"projection": {"model": path}},
    "input.records": lambda path: {"input": {"records": path}},
    "input.records.path": lambda path: {"input": {"records": {"path": path}}},
}


@pytest.mark.parametrize("key", [*PLACES, "The configuration"])
def test_what_cannot_be_a_path_is_refused(key):
    frame = pd.DataFrame({"amount": range(500)})
    wrong = [(frame, "type DataFrame"), (True, "type bool"), ("x" * 300, "too long"), ("a\0b", "cannot be a path")]
    for value, message in wrong:
        with pytest.raises(hs.InputError, match=f"{key}: .*{message}"):
            load_config(PLACES[key](value) if key in PLACES else value)


@pytest.mark.integration
def test_the_command_starts_without_spark_or_mlflow():
    code = "import sys, hirem_spark.cli; print(sorted({'pyspark', 'mlflow'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"
