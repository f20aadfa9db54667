"""The JSON Schema of the configuration, with which editors complete and check a YAML file.

pydantic describes the keys. This module adds the short forms that the loader also accepts.
`make schema` runs it, and writes config/schema.json.
"""

import json
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue

from hirem_spark import config
from hirem_spark.config.base import as_list, as_text
from hirem_spark.config.dates import STEP
from hirem_spark.config.input import TREATMENTS
from hirem_spark.config.layers import FAMILY_RULES
from hirem_spark.config.schema import Config
from hirem_spark.inputs.sources import OPTIONAL, REQUIRED
from hirem_spark.methods.registry import PRESETS

SCHEMA_FILE = Path(config.__file__).with_name("schema.json")
# The draft that editors support most widely.
_DRAFT = "http://json-schema.org/draft-07/schema#"
# An editor takes `125_000` and `yes` for text, where the loader reads a number and a boolean.
_NUMBER_AS_TEXT = r"^[-+]?[0-9_]*\.?[0-9][0-9_]*([eE][-+]?[0-9]+)?$"
_BOOLEAN_AS_TEXT = r"^([Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF|[Tt]rue|TRUE|[Ff]alse|FALSE)$"
# YAML reads a code such as 12, or the status `true`, as a number or a boolean.
_TEXT = ["string", "number", "boolean"]


class _Generator(GenerateJsonSchema):
    """Describes each value as it may be typed, and not as it is held once loaded."""

    def function_before_schema(self, schema: Any) -> JsonSchemaValue:
        described = super().function_before_schema(schema)
        conversion = schema["function"]["function"]
        if conversion is as_text:
            return described | {"type": _TEXT}
        if conversion is as_list:
            return {"anyOf": [described["items"], described]}
        return described

    def int_schema(self, schema: Any) -> JsonSchemaValue:
        described = super().int_schema(schema)
        return described | {"type": ["integer", "string"], "pattern": _NUMBER_AS_TEXT}

    def float_schema(self, schema: Any) -> JsonSchemaValue:
        described = super().float_schema(schema)
        return described | {"type": ["number", "string"], "pattern": _NUMBER_AS_TEXT}

    def bool_schema(self, schema: Any) -> JsonSchemaValue:
        return {"type": ["boolean", "string"], "pattern": _BOOLEAN_AS_TEXT}

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def configuration_schema() -> JsonSchemaValue:
    """The schema of a whole configuration."""
    schema = Config.model_json_schema(schema_generator=_Generator)
    sections = schema["$defs"]
    for section in [schema, *sections.values()]:
        for key in section["properties"].values():
            _tidy(key)

    _offer_treatments(sections["Checks"])
    _offer_columns(sections["Input"])
    _offer_layer_choices(sections["Layer"])
    _allow_date_ranges(sections["Backtest"])
    for name in ("Source", "Amounts", "Triangles"):
        sections[name] = _with_bare_path(sections[name])
    sections["ModelSpec"] = _with_presets(sections["ModelSpec"])
    return {"$schema": _DRAFT} | schema | {"title": "hirem-spark configuration"}


def _tidy(key: JsonSchemaValue) -> None:
    """Drop a default that says nothing, and write a triple as the draft does."""
    default = key.get("default")
    if default in (None, "", []) or isinstance(default, dict):
        key.pop("default", None)
    if "prefixItems" in key:
        key["items"] = key.pop("prefixItems")


def _offer_treatments(checks: JsonSchemaValue) -> None:
    for check, treatments in TREATMENTS.items():
        checks["properties"][check]["enum"] = list(treatments)
    # Unset, this check's treatment depends on the files.
    checks["properties"]["identical_payments"]["enum"].append(None)


def _offer_columns(sources: JsonSchemaValue) -> None:
    """Give each source the keys that its `columns` can have."""
    for name in REQUIRED:
        keys = {}
        for key in (*REQUIRED[name], *OPTIONAL[name]):
            keys[key] = {"description": f"Your name for the column `{key}`."}
        # Ready-made records may hold the outcome of any layer.
        columns = {"properties": keys, "additionalProperties": name == "records"}
        sources["properties"][name]["properties"] = {"columns": columns}


def _offer_layer_choices(layer: JsonSchemaValue) -> None:
    keys = layer["properties"]
    keys["family"]["enum"] += ["log-normal", "log_normal"]
    links: set[str] = set()
    for rules in FAMILY_RULES.values():
        links.update(rules.links)
    keys["link"]["enum"] = sorted(links)
    # `role: null` takes a layer's usual role away.
    keys["role"]["type"] = ["string", "null"]
    keys["role"]["enum"].append(None)


def _allow_date_ranges(backtest: JsonSchemaValue) -> None:
    listed = backtest["properties"]["dates"]
    description = listed.pop("description")
    one_date = listed["items"]
    step = {
        "description": "A day, week, month, quarter, half or year, or a multiple: '4 months'.",
        "type": "string",
        "pattern": f"^{STEP}$",
    }
    date_range = {
        "type": "object",
        "properties": {
            "from": one_date | {"description": "The first date."},
            "to": one_date | {"description": "The latest that the last date may be."},
            "every": step,
        },
        "required": ["from", "to", "every"],
        "additionalProperties": False,
    }
    forms = [one_date, listed, date_range]
    backtest["properties"]["dates"] = {"description": description, "anyOf": forms}


def _with_bare_path(source: JsonSchemaValue) -> JsonSchemaValue:
    """A source may be just its path."""
    return source | {"type": ["object", "string", "number"]}


def _with_presets(model: JsonSchemaValue) -> JsonSchemaValue:
    """A model is a preset's name, or a mapping that has a preset, a preset's name, or layers."""
    preset = {"enum": list(PRESETS)}
    model["properties"]["preset"]["enum"] = [*PRESETS, None]
    in_order = {"type": "array", "items": {"type": ["number", "string"]}}
    model["properties"]["weights"]["anyOf"].append(in_order)
    model.pop("required", None)
    model["anyOf"] = [
        {"required": ["preset"]},
        {"required": ["name"], "properties": {"name": preset}},
        {"required": ["name", "layers"]},
        {"required": ["name", "segment_layers"]},
    ]
    return {"anyOf": [preset, model]}


def write_schema() -> None:
    """Write the schema into the package."""
    text = json.dumps(configuration_schema(), indent=2)
    SCHEMA_FILE.write_text(text + "\n", encoding="utf-8")


if __name__ == "__main__":
    write_schema()
