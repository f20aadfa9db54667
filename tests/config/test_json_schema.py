"""The published JSON Schema takes what the loader takes, and no unknown key."""

import json
import re
from pathlib import Path

import jsonschema
import pytest
import yaml

from hirem_spark.config.loading import load_config
from hirem_spark.errors import InputError
from hirem_spark.workflows.json_schema import SCHEMA_FILE, configuration_schema

ROOT = Path(__file__).parents[2]
SCHEMA = json.loads(SCHEMA_FILE.read_text(encoding="utf-8"))
SHIPPED = sorted((ROOT / "conf").glob("*.yaml"))
LAYER = "{name: size, family: gamma, formula: dev"
# What a schema says, whichever way a version of pydantic arranges it.
STATEMENTS = (
    "description",
    "default",
    "$ref",
    "pattern",
    "required",
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
)


def errors(text):
    keys = json.loads(json.dumps(yaml.safe_load(text), default=str))
    return [error.message for error in jsonschema.Draft7Validator(SCHEMA).iter_errors(keys)]


def statements(node, place=""):
    """Each key's place, with each thing that the schema says about it."""
    if isinstance(node, list):
        for member in node:
            yield from statements(member, place)
    if not isinstance(node, dict):
        return
    for word, value in node.items():
        if word in ("properties", "$defs"):
            for name, inner in value.items():
                yield f"{place}.{name}", "key", ""
                yield from statements(inner, f"{place}.{name}")
        elif word in ("type", "enum", "const"):
            for member in value if isinstance(value, list) else [value]:
                yield place, "allows", str(member)
        elif word in STATEMENTS:
            yield place, word, float(value) if isinstance(value, int | float) else str(value)
        elif word != "propertyNames":
            yield from statements(value, place)


def test_the_file_is_up_to_date():
    jsonschema.Draft7Validator.check_schema(SCHEMA)
    assert set(statements(SCHEMA)) == set(statements(configuration_schema())), "Run `make schema`."


def test_every_key_is_described():
    said = set(statements(SCHEMA))
    keys = {place for place, word, _ in said if word == "key"}
    described = {place for place, word, _ in said if word == "description"}
    sections = {f".{name}" for name in SCHEMA["$defs"]}
    # These only narrow the keys of `Source.columns`.
    narrowing = {place for place in keys if re.fullmatch(r"\.Input\.\w+\.columns", place)}
    assert keys - described - sections - narrowing == set()


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.name)
def test_a_shipped_configuration_is_valid_and_names_the_schema(path):
    text = path.read_text(encoding="utf-8")
    assert errors(text) == []
    named = re.match(r"# yaml-language-server: \$schema=(.*)", text)[1]
    assert (path.parent / named).read_bytes() == SCHEMA_FILE.read_bytes()


def test_the_acceptance_configurations_are_valid(shared):
    paths = list((shared / "acceptance").glob("*.yaml"))
    assert paths
    for path in paths:
        assert errors(path.read_text(encoding="utf-8")) == [], path.name


def test_the_examples_in_the_docs_are_valid():
    examples = []
    for page in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]:
        examples += re.findall(r"```yaml\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    assert examples
    for text in examples:
        assert errors(text) == [], text


@pytest.mark.parametrize(
    "text",
    [
        "input: {claims: a.csv, payments: {path: 2016, columns: {amount: [loss, 7]}, sign: -1}}",
        "input: {claims: {columns: {settlement_date: null}}, payments: b.csv, covariates: type}",
        "input: {snapshots: {path: a.csv, closed: [0, true, C], sheet: 2020}}",
        "input: {records: {columns: {own_outcome: x}}, filter: {include: {region: 1}}}",
        "input: {simulated: {claims: '125_000'}, checks: {conflicting_claims: keep_last}}",
        "models: auto",
        "models: [chain_ladder, {name: gbm, grid: paper}, {preset: glm}, {name: 1, preset: auto}]",
        f"models: {{name: own, layers: [{LAYER}, link: log, params: {{trees: []}}}}]}}",
        "models: {name: own, layers: [{name: size, family: log-normal, formula: 1}]}",
        "backtest: {dates: 2016-12-31}",
        "backtest: {dates: {from: 2015-12-31, to: 2016-12-31, every: 4 months}}",
        "study: {scenarios: baseline, parameters: {size_median: [1, 2, 3]}}",
        "valuation: {levels: 0.9, discounting: {curve: {1: 0.02, 2.5: 3e-2}}}",
        "{output: 2016, report: 'no', segment_by: 1}",
    ],
)
def test_the_short_forms_suit_both_the_schema_and_the_loader(text):
    Path("a.yaml").write_text(text)
    load_config("a.yaml")
    assert errors(text) == []


@pytest.mark.parametrize(
    "text",
    [
        "evaluation_day: 2016-12-31",
        "input: {claims: {pth: a.csv}, payments: b.csv}",
        "input: {snapshots: a.csv}",
        "input: {simulated: {parameters: {size_mean: 1}}}",
        "input: {simulated: {parameters: {size_median: [1, 2, 0]}}}",
        "input: {simulated: {}, checks: {missing_value: drop}}",
        "input: {simulated: {}, checks: {missing_values: move}}",
        "models: [{name: gbm, gird: paper}]",
        f"models: [{{name: own, layers: [{LAYER}, lnk: log}}]}}]",
        f"models: [{{name: own, layers: [{LAYER}, link: probit}}]}}]",
        "backtest: {dates: {from: 2015-12-31, until: 2016-12-31, every: year}}",
        "backtest: {dates: {from: 2015-12-31, to: 2016-12-31, every: fortnight}}",
        "projection: {paths: 0}",
        "projection: {paths: many}",
        "report: perhaps",
    ],
)
def test_mistakes_suit_neither(text):
    Path("a.yaml").write_text(text)
    with pytest.raises(InputError):
        load_config("a.yaml")
    assert errors(text)


@pytest.mark.parametrize(
    "text",
    [
        "models: [chainladder]",
        "models: [{name: chainladder}]",
        "models: [{name: mine, preset: chainladder}]",
        "input: {claims: {columns: {reported_date: Notified}}, payments: b.csv}",
    ],
)
def test_unknown_presets_and_columns_are_refused(text):
    assert errors(text)
