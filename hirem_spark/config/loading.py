"""From a YAML file or a dict, with overrides, to a validated configuration."""

import os
import re
import reprlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ValidationError

from hirem_spark.config.input import TABLES
from hirem_spark.config.limits import LimitedLoader, refuse_oversized
from hirem_spark.config.schema import Config
from hirem_spark.errors import InputError
from hirem_spark.paths import as_path, is_uri, refuse_impossible

ConfigLike = Config | Mapping[str, Any] | str | os.PathLike[str]
_Section = TypeVar("_Section", bound=BaseModel)


class _Loader(LimitedLoader):
    """YAML that keeps `no`, `on`, `010` and dates as typed, and refuses a repeated key."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key '{key.value}' is repeated", problem_mark=key.start_mark
                )
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def _scalar(_: yaml.SafeLoader, node: Any) -> Any:
    """A plain whole number, true or false. Anything else stays the text that was typed."""
    text = node.value
    if re.fullmatch(r"-?(0|[1-9][\d_]*)", text):
        return int(text.replace("_", ""))
    booleans = {"true": True, "false": False}
    return booleans.get(text.lower(), text)


for _tag in ("bool", "int", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _scalar)


def _parse_yaml(text: str | bytes, origin: str) -> Any:
    try:
        return yaml.load(text, _Loader)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    except yaml.MarkedYAMLError as error:
        # Its own text has an excerpt, which may be cut from the middle of a password.
        mark = error.problem_mark
        place = f" at line {mark.line + 1}, column {mark.column + 1}" if mark else ""
        raise InputError(f"{origin} is not valid YAML{place}: {error.problem}.") from None
    # A value that does not suit its tag, as in `!!float x`, is not reported as a YAMLError.
    except (yaml.YAMLError, ValueError, TypeError) as error:
        in_one_line = " ".join(str(error).split())
        raise InputError(f"{origin} is not valid YAML: {in_one_line}") from None


def is_run_id(text: str) -> bool:
    """Whether the text has the form of an MLflow run's id."""
    return re.fullmatch(r"[0-9a-f]{32}", text) is not None


def _absolute(value: Any, folder: Path, key: str, remedy: str = "") -> str | None:
    """The path under the key, starting from the folder. `remedy` is for what is no path."""
    if value is None:
        return None
    path = as_path(value, f"Configuration, {key}", remedy)
    if is_uri(path):
        return path
    path = os.path.normpath(folder / os.path.expanduser(path))
    refuse_impossible(path, f"Configuration, {key}")
    return path


def _section(keys: dict[str, Any], name: str) -> dict[str, Any]:
    """The mapping under a key, or an empty one. Validation will refuse another type."""
    return keys[name] if isinstance(keys.get(name), dict) else {}


def _anchor_sources(sources: dict[str, Any], folder: Path) -> None:
    for name in TABLES:
        source = sources.get(name)
        remedy = f"A DataFrame is passed to the job as {name}=."
        if source is not None and not isinstance(source, dict | BaseModel):
            sources[name] = {"path": _absolute(source, folder, f"input.{name}", remedy)}
        elif isinstance(source, dict) and "path" in source:
            source["path"] = _absolute(source["path"], folder, f"input.{name}.path", remedy)


def _anchor_models(projection: dict[str, Any], folder: Path) -> None:
    models = projection.get("model")
    if models is None or (isinstance(models, str) and not models):
        return
    paths = models if isinstance(models, list) else [models]
    remedy = "Name an output folder, or the file that a model was saved to."
    projection["model"] = [_absolute(path, folder, "projection.model", remedy) for path in paths]


def _anchor(keys: dict[str, Any], folder: Path) -> None:
    """Make relative paths start from the folder, and refuse what cannot be a path."""
    if "output" in keys:
        keys["output"] = _absolute(keys["output"], folder, "output")
    if (previous := keys.get("previous")) is not None:
        remedy = "Name an earlier output folder or MLflow run id, or pass the Results of `reserve`."
        text = as_path(previous, "Configuration, previous", remedy)
        keys["previous"] = text if is_run_id(text) else _absolute(text, folder, "previous")
    judgement = _section(keys, "judgement")
    if "from_workbook" in judgement:
        key = "judgement.from_workbook"
        judgement["from_workbook"] = _absolute(judgement["from_workbook"], folder, key)
    _anchor_sources(_section(keys, "input"), folder)
    _anchor_models(_section(keys, "projection"), folder)
    tracking = _section(keys, "tracking")
    uri = tracking.get("uri")
    if isinstance(uri, str) and uri.startswith("sqlite:///"):
        store = _absolute(uri.removeprefix("sqlite:///"), folder, "tracking.uri")
        tracking["uri"] = f"sqlite:///{store}"


def _plain(value: Any) -> Any:
    """A deep copy in plain dicts and lists, so that the caller's own are never changed."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _read_file(given: Any) -> dict[str, Any]:
    """A YAML file's keys, with its paths starting from its folder."""
    text = as_path(given, "The configuration", "It may also be a dict of the keys.")
    refuse_impossible(text, "The configuration")
    path = Path(text)
    try:
        keys = _parse_yaml(path.read_bytes(), str(path))
    except OSError as error:
        raise InputError(
            f"Cannot read the configuration {path}: {error.strerror}. Check the path."
        ) from None
    if not isinstance(keys, dict):
        raise InputError(f"{path} must hold YAML keys such as `input:`. See conf/example.yaml.")
    _anchor(keys, path.absolute().parent)
    return keys


def _key_in(node: Any, name: str) -> int | str:
    return int(name) if isinstance(node, list) else name


def _override(keys: dict[str, Any], setting: str) -> None:
    """Apply one `dotted.key=VALUE`. A number among the keys is a position in a list."""
    dotted, equals, text = setting.partition("=")
    if not equals or not dotted:
        raise InputError(f"--set takes dotted.key=VALUE, not '{setting}'.")
    *parents, last = dotted.split(".")
    node: Any = keys
    try:
        for name in parents:
            if isinstance(node, dict) and node.get(name) is None:
                node[name] = {}
            node = node[_key_in(node, name)]
        value = _parse_yaml(text, f"The value of --set {dotted}")
        node[_key_in(node, last)] = value
    except InputError:
        raise
    except (TypeError, ValueError, IndexError):
        raise InputError(f"--set {dotted}: there is no such place in the configuration.") from None


def _briefly(value: Any) -> str:
    brief = reprlib.Repr()
    # Enough for any word that a user types; the default of 30 would cut some.
    brief.maxstring = 200
    brief.maxother = 200
    brief.maxlevel = 2
    return brief.repr(value)


def _first_problem(error: ValidationError) -> str:
    """The place and the cause of the first error. Later ones are mostly its echoes."""
    problem = error.errors()[0]
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "missing":
        message = "this key is required."
    elif problem["type"] != "value_error":
        expected = message.replace("Input should", "the value should")
        message = f"{expected}, not {_briefly(problem['input'])}."
    place = ".".join(map(str, problem["loc"]))
    if not place:
        return f"Configuration: {message}"
    return f"Configuration, {place}: {message}"


def validate(section: type[_Section], keys: Any) -> _Section:
    """The keys as a section of the configuration, or an InputError that names the wrong one."""
    refuse_oversized(keys)
    try:
        return section.model_validate(keys)
    except ValidationError as error:
        raise InputError(_first_problem(error)) from None


def plain_keys(config: ConfigLike, settings: Sequence[str] = (), **top: Any) -> dict[str, Any]:
    """The unchecked keys of a YAML file, a dict or a Config, with absolute paths.

    `settings` are overrides of the form `dotted.key=YAML`. `top` sets keys at the top level,
    except where its values are None.
    """
    if isinstance(config, Config):
        config = config.model_dump(exclude_unset=True)
    if isinstance(config, Mapping):
        refuse_oversized(config)
        keys = _plain(config)
    else:
        keys = _read_file(config)
    for setting in settings:
        _override(keys, setting)
    refuse_oversized(top)
    for name, value in top.items():
        if value is not None:
            keys[name] = _plain(value)
    _anchor(keys, Path.cwd())
    return keys


def load_config(
    config: ConfigLike, settings: Sequence[str] = (), frames: Sequence[str] = (), **top: Any
) -> Config:
    """The checked `plain_keys`. `frames` names the sources that are passed as DataFrames."""
    keys = plain_keys(config, settings, **top)
    if frames and not keys.get("input"):
        keys["input"] = {}
    sources = _section(keys, "input")
    for name in frames:
        sources[name] = _section(sources, name) | {"path": None, "table": None}
    return validate(Config, keys)
