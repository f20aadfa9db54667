"""Columns that can be read in more than one way, such as 01/02/2020 or 1,234. The whole column decides."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hirem_spark.errors import InputError
from hirem_spark.inputs.raw import RawColumn

_MEANINGS = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    ".": "a decimal point",
    ",": "a decimal comma",
}


@dataclass
class Readings:
    """A chunk of a column under each reading that all its values allow."""

    setting: str
    values: dict[str, np.ndarray] = field(default_factory=dict)
    # The value that rules out each other reading, and one that the remaining readings disagree on.
    ruled_out: dict[str, str] = field(default_factory=dict)
    doubt: str = ""
    # How the column is written, where the user should be told.
    form: str = ""
    # The currency, with a value that has it.
    currency: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls, setting: str, raw: RawColumn, tries: Mapping[str, tuple[np.ndarray, np.ndarray]], problem: str
    ) -> "Readings":
        """`tries` has, per reading, the values and which rows it cannot read."""
        raw.refuse(np.logical_and.reduce([bad for _, bad in tries.values()]), problem)
        found = cls(setting)
        for reading, (values, bad) in tries.items():
            if bad.any():
                found.ruled_out[reading] = raw.place(int(bad.argmax()))
            else:
                found.values[reading] = values
        if not found.values:
            raise _conflict(found.ruled_out)
        first, *others = found.values.values()
        for other in others:
            if (differs := (first != other) & (first == first)).any():
                found.doubt = raw.place(int(differs.argmax()))
        return found

    @property
    def agreed(self) -> np.ndarray:
        return next(iter(self.values.values()))

    def evidence(self) -> dict[str, Any]:
        return {
            "setting": self.setting,
            "allowed": list(self.values),
            "ruled_out": self.ruled_out,
            "doubt": self.doubt,
            "currency": self.currency,
        }


def _conflict(ruled_out: Mapping[str, str]) -> InputError:
    reasons = [f"{place} cannot have {_MEANINGS[reading]}" for reading, place in list(ruled_out.items())[:2]]
    return InputError(f"{', but '.join(reasons)}. Write the whole column one way.")


def refuse_two_currencies(found: Mapping[str, str]) -> None:
    if len(found) > 1:
        one, other = sorted(found.values())[:2]
        raise InputError(f"{one} and {other} are in different currencies. Convert to one currency.")


def decide(chunks: Iterable[dict[str, Any]], source: str) -> str:
    """The reading that all chunks of a column allow."""
    chunks = list(chunks)
    refuse_two_currencies({sign: place for chunk in chunks for sign, place in chunk["currency"].items()})
    ruled_out = {reading: place for chunk in chunks for reading, place in chunk["ruled_out"].items()}
    allowed = [reading for reading in _MEANINGS if all(reading in chunk["allowed"] for chunk in chunks)]
    if not allowed:
        raise _conflict(ruled_out)
    doubts = [chunk["doubt"] for chunk in chunks if chunk["doubt"]]
    if len(allowed) > 1 and doubts:
        choices = " or ".join(f'"{reading}" ({_MEANINGS[reading]})' for reading in allowed)
        raise InputError(
            f"{min(doubts)} can be read in two ways, and nothing else in the column says which. "
            f"Set input.{source}.{chunks[0]['setting']} to {choices}."
        )
    return allowed[0]


def meaning(reading: str) -> str:
    return _MEANINGS[reading]
