"""Writes the reference pages that follow from the source: python -m manual.reference"""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, get_args

import yaml
from pydantic import BaseModel
from pydantic.fields import FieldInfo

import hirem_spark
from hirem_spark.config.input import TREATMENTS, Checks
from hirem_spark.config.judgement import Entry
from hirem_spark.config.schema import Config
from hirem_spark.config.source import Amounts, Source
from hirem_spark.inputs.aggregates.checks import TriangleFindings
from hirem_spark.inputs.findings import EFFECTS
from hirem_spark.inputs.sources import OPTIONAL, REQUIRED

FOLDER = Path(__file__).parents[1] / "docs" / "reference"
_TABLES = Path(hirem_spark.__file__).with_name("tables")
# The keys of these are listed once, and not again for each section that extends them.
_EXTENDED = (Source, Amounts, Entry)

Blocks = Iterator[str]


def _table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [headings, ["---"] * len(headings), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _code(names: Iterable[object]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _leaves(annotation: Any) -> Iterator[Any]:
    """Give the types and the literal values that an annotation is made of."""
    parts = get_args(annotation)
    if not parts:
        yield annotation
    for part in parts:
        yield from _leaves(part)


def _is_section(leaf: Any) -> bool:
    return inspect.isclass(leaf) and issubclass(leaf, BaseModel)


def _title(section: type[BaseModel]) -> str:
    titles = {"Config": "Top level", "ModelSpec": "Model", "Entry": "Any judgement"}
    words = re.sub(r"(?<!^)(?=[A-Z])", " ", section.__name__).capitalize()
    return titles.get(section.__name__, words)


def _link(section: type[BaseModel]) -> str:
    return f"[{_title(section)}](#{_title(section).lower().replace(' ', '-')})"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if (
        field.default_factory
        or _is_section(type(field.default))
        or field.default in (None, "", [], {})
    ):
        return ""
    value = list(field.default) if isinstance(field.default, tuple) else field.default
    return _code([yaml.safe_dump([value], default_flow_style=True).strip()[1:-1]])


def _meaning(field: FieldInfo) -> str:
    leaves = list(_leaves(field.annotation))
    sentences = [field.description or ""]
    if choices := [leaf for leaf in leaves if isinstance(leaf, str | int)]:
        switch = ["true", "false"] if bool in leaves else []
        sentences.append(f"It takes {_code([*switch, *choices])}.")
    for section in dict.fromkeys(filter(_is_section, leaves)):
        link = "[Data checks](checks.md)" if section is Checks else _link(section)
        sentences.append(f"See {link}.")
    return " ".join(sentences)


def _sections(section: type[BaseModel], found: list[type[BaseModel]]) -> None:
    """Add a section to those found, and then the sections under it."""
    if section in found or section is Checks:
        return
    if section.__base__ in _EXTENDED:
        _sections(section.__base__, found)
    found.append(section)
    for field in section.model_fields.values():
        for inner in filter(_is_section, _leaves(field.annotation)):
            _sections(inner, found)


def _keys() -> Blocks:
    yield "# Keys"
    yield (
        "A configuration is a YAML file or a Python dict with these keys. A relative path starts "
        "from the configuration's folder. Where a key takes a list, one value alone will do."
    )
    sections: list[type[BaseModel]] = []
    _sections(Config, sections)
    for section in sections:
        yield f"## {_title(section)}"
        yield inspect.cleandoc(section.__doc__ or "")
        fields = section.model_fields
        if (base := section.__base__) in _EXTENDED:
            yield f"It also takes the keys of {_link(base)}."
            fields = {name: fields[name] for name in fields if name not in base.model_fields}
        rows = [(f"`{name}`", _default(field), _meaning(field)) for name, field in fields.items()]
        yield _table(["key", "default", "meaning"], rows)
    yield "## Columns"
    yield "These are the names that each source's `columns` can map to yours."
    rows = [(f"`{name}`", _code(REQUIRED[name]), _code(OPTIONAL[name])) for name in REQUIRED]
    yield _table(["source", "required", "optional"], rows)


def _treatments(check: str) -> str:
    effects = EFFECTS[check]
    chosen = [f"`{name}`: {effects[name]}" for name in TREATMENTS[check] if name in effects]
    return "; ".join(chosen)


def _checks() -> Blocks:
    yield "# Data checks"
    yield (
        "The table `data_checks` has what each check found. [My file is refused]"
        "(../guides/refused-file.md) says how to act on them."
    )
    yield "## Checks whose treatment you choose"
    yield "Set them under `input.checks`. Each also takes `stop`."
    rows = []
    for check, field in Checks.model_fields.items():
        rows.append((f"`{check}`", _default(field), field.description or "", _treatments(check)))
    yield _table(["check", "default", "meaning", "treatments"], rows)
    yield "## Checks that only report"
    fixed = TriangleFindings.checks
    found = [
        (f"`{name}`", own.subject, own.treatment) for name, own in fixed.items() if own.treatment
    ]
    yield _table(["check", "finds", "treatment"], found)


def definitions(name: str) -> dict[str, Any]:
    """Read one of the files that define the tables and the note codes."""
    return dict(yaml.safe_load((_TABLES / f"{name}.yaml").read_bytes()))


def _result_table(name: str, table: dict[str, Any]) -> Blocks:
    yield f"### `{name}`"
    yield table["has"]
    columns = table.get("columns", {})
    common = [name for name, meaning in columns.items() if meaning is None]
    sentences = [f"The key is {_code(table['key'])}."] if table["key"] else []
    if common:
        sentences.append(f"It has the common columns {_code(common)}.")
    yield " ".join(sentences)
    rows = [(f"`{name}`", meaning) for name, meaning in columns.items() if meaning]
    if "further" in table:
        rows.append(("others", table["further"]))
    if rows:
        yield _table(["column", "meaning"], rows)


def _meanings(heading: str, meanings: dict[str, str]) -> str:
    return _table([heading, "meaning"], [(f"`{name}`", text) for name, text in meanings.items()])


def _tables() -> Blocks:
    groups = definitions("definitions")
    yield "# Tables"
    yield (
        'Each table is a folder of Parquet files, as in `pandas.read_parquet("results/booking")`. '
        "Amounts are gross and undiscounted, unless a `basis` says otherwise. If the input has "
        "dates, a table with period numbers also has their last days, in columns that end in "
        "`period_end`. In a backtest or study, the tables about fits start with the date, or with "
        "the scenario and portfolio."
    )
    yield "## Quantities"
    yield _meanings("quantity", groups.pop("quantities"))
    yield "## Common columns"
    yield _meanings("column", groups.pop("common"))
    for group, tables in groups.items():
        yield f"## {group}"
        for name, table in tables.items():
            yield from _result_table(name, table)


def _notes() -> Blocks:
    yield "# Note codes"
    yield (
        "The table `notes` has every warning and finding of a run. A program should test a note's "
        "`code`, since the words of a message may change. The warning of a "
        "[data check](checks.md) has the check's name as its code. The other codes are these."
    )
    for group, codes in definitions("note_codes").items():
        yield f"## {group}"
        yield _meanings("code", codes)


def _docstring(subject: Any, seen: dict[str, str], name: str) -> Blocks:
    """Turn a docstring in numpy's style into Markdown. A repeated entry points to its first use."""
    summary, *parts = re.split(r"\n+(\w+)\n-{3,}\n", inspect.getdoc(subject) or "")
    yield summary
    for title, body in zip(parts[::2], parts[1::2], strict=True):
        if title == "Examples":
            yield f"```pycon\n{body}\n```"
            continue
        if title == "Raises":
            continue
        lines = []
        for names, text in re.findall(r"^(\S.*)\n((?:    .*\n?)+)", body, re.MULTILINE):
            text = " ".join(text.split())
            first = seen.setdefault(f"{names}: {text}", name)
            label = f"Returns `{names}`" if title == "Returns" else _code(names.split(", "))
            lines.append(f"- {label}: {text if first == name else f'As for `{first}`.'}")
        yield "\n".join(lines)


def _signature(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    plain = signature.replace(parameters=parameters, return_annotation=signature.empty)
    return f"```text\n{textwrap.fill(f'{name}{plain}', 100, subsequent_indent='    ')}\n```"


def _python() -> Blocks:
    yield "# Python API"
    yield (
        "These are the names that `import hirem_spark as hs` gives. Each job raises `InputError` "
        "if the input or the configuration is at fault. [The guide](../guides/python.md) has "
        "examples to run."
    )
    describe = partial(_docstring, seen={})
    public = {name: getattr(hirem_spark, name) for name in hirem_spark.__all__}
    functions = [name for name in public if inspect.isfunction(public[name])]
    for name in sorted(functions, key=lambda name: name != "reserve"):
        yield f"## `{name}`"
        yield _signature(f"hs.{name}", public[name])
        yield from describe(public[name], name=name)
    for name in [name for name in public if inspect.isclass(public[name])]:
        yield f"## `{name}`"
        yield from describe(public[name], name=name)
        for method in vars(public[name]):
            function = getattr(public[name], method)
            # The methods for users are those with an example.
            if inspect.isroutine(function) and "Examples" in (function.__doc__ or ""):
                yield f"### `{name}.{method}`"
                yield _signature(method, function)
                yield from describe(function, name=f"{name}.{method}")


def pages() -> dict[str, str]:
    """Give the text of each page, by its file's name."""
    writers = {
        "keys": _keys,
        "checks": _checks,
        "tables": _tables,
        "notes": _notes,
        "python": _python,
    }
    note = "<!-- `make docs` writes this page from the source. -->"
    return {
        f"{name}.md": "\n\n".join(filter(None, [note, *blocks()])) + "\n"
        for name, blocks in writers.items()
    }


if __name__ == "__main__":
    for file, page in pages().items():
        (FOLDER / file).write_text(page, encoding="utf-8")
