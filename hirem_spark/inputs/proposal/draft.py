"""A proposed configuration, with what the user should check and what only they can answer."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from hirem_spark.config.dates import MONTHS
from hirem_spark.config.questions import CHOOSE


@dataclass(frozen=True)
class Setting:
    """A key's value.

    With a `question` it is only the likeliest answer, and the file gets the question instead.
    """

    value: Any
    check: str = ""
    question: str = ""


# Settings, and mappings of them, by key.
Keys = dict[str, Any]


def quoted(value: object) -> str:
    """JSON is YAML, and keeps any text as text."""
    return json.dumps(value, ensure_ascii=False)


def comment(text: str) -> str:
    """The text as one line of comment in YAML."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return "# " + " ".join(printable.split())


def _written(key: str, value: object) -> str:
    """A period is one of our own words, which users change, and so needs no quotes."""
    return str(value) if key == "period" and value in list(MONTHS) else quoted(value)


def _lines(keys: Mapping[str, Any], indent: str) -> Iterator[str]:
    for key, inner in keys.items():
        start = f"{indent}{key if key.isidentifier() else quoted(key)}:"
        if not isinstance(inner, Setting):
            yield from [start, *_lines(inner, indent + "  ")] if inner else ()
        elif inner.question:
            yield f"{start} {quoted(CHOOSE + inner.question)}"
        elif inner.check:
            yield f"{start} {_written(key, inner.value)}  {comment('CHECK: ' + inner.check)}"
        else:
            yield f"{start} {_written(key, inner.value)}"


def _values(keys: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: inner.value if isinstance(inner, Setting) else _values(inner)
        for key, inner in keys.items()
    }


def _count_questions(keys: Mapping[str, Any]) -> int:
    return sum(
        bool(inner.question) if isinstance(inner, Setting) else _count_questions(inner)
        for inner in keys.values()
    )


@dataclass
class Draft:
    """`input` has the keys under that name, and `top` those beside it."""

    input: Keys = field(default_factory=dict)
    top: Keys = field(default_factory=dict)
    # Why each column is not used.
    left_out: dict[str, str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def questions(self) -> int:
        return _count_questions({"input": self.input, **self.top})

    def filter(self, side: str) -> Keys:
        """The columns under `input.filter.include` or `.exclude`, to add to."""
        columns: Keys = self.input.setdefault("filter", {}).setdefault(side, {})
        return columns

    def treat(self, check: str, treatment: Setting) -> None:
        """Set `input.checks` for one check."""
        self.input.setdefault("checks", {})[check] = treatment

    def likeliest(self) -> dict[str, Any]:
        """The configuration with the likeliest answer to each question."""
        return _values({"input": self.input, **self.top})

    def lines(self) -> list[str]:
        reasons = [f"Left out {quoted(name)}: {reason}." for name, reason in self.left_out.items()]
        remarks = [f"  {comment(remark)}" for remark in (*self.remarks, *reasons)]
        return [*_lines({"input": self.input}, ""), *remarks, *_lines(self.top, "")]
