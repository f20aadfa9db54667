"""Fitted methods as JSON: their dataclasses, their arrays, and the file around them.

A dataclass is stored field by field, as its annotations say. Nothing in a file can run code.
"""

import base64
import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, TypeVar

import numpy as np
from pydantic import PlainSerializer, PlainValidator, TypeAdapter, ValidationError

from hirem_spark._version import __version__
from hirem_spark.config.limits import MAX_DEPTH
from hirem_spark.errors import InputError
from hirem_spark.migrations import Format

Fit = TypeVar("Fit")
# Little-endian single precision, so that a stored model reads the same on every machine.
_PACKED_FLOAT = "<f4"


# Building an adapter takes far longer than using it.
_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


def to_json(value: object) -> dict[str, Any]:
    """Return a dataclass's fields as plain values."""
    return _adapter(type(value)).dump_python(value, mode="json")


def from_json(kind: type[Fit], stored: Any) -> Fit:
    """Return the dataclass that `to_json` was given, after checking the type of each field."""
    return _adapter(kind).validate_python(stored)


def as_text(stored: dict[str, Any]) -> str:
    """Return JSON. Dataclasses are turned into it one by one, which keeps the memory low."""
    return json.dumps(stored, allow_nan=False, default=to_json)


def _to_list(values: np.ndarray) -> list[float | None]:
    """JSON has no NaN, so it is stored as null."""
    return [None if np.isnan(value) else value for value in values.tolist()]


def _from_list(stored: list[float | None]) -> np.ndarray:
    return np.array(stored, float)


def _packed(matrix: np.ndarray) -> dict[str, Any]:
    content = matrix.astype(_PACKED_FLOAT).tobytes()
    return {"shape": list(matrix.shape), "values": base64.b64encode(content).decode()}


def _unpacked(stored: dict[str, Any]) -> np.ndarray:
    content = base64.b64decode(stored["values"])
    return np.frombuffer(content, _PACKED_FLOAT).reshape(stored["shape"])


# A field of either type is an array. A matrix can have millions of entries, so it is packed.
Vector = Annotated[np.ndarray, PlainValidator(_from_list), PlainSerializer(_to_list)]
PackedMatrix = Annotated[np.ndarray, PlainValidator(_unpacked), PlainSerializer(_packed)]


@dataclass(frozen=True)
class StoredForm:
    """Writes and reads the files of one kind of method."""

    format: Format

    @property
    def name(self) -> str:
        return self.format.name

    def around(self, keys: dict[str, Any]) -> dict[str, Any]:
        """The content of the file, for `as_text`."""
        return {
            "format": self.name,
            "format_version": self.format.version,
            "written_by": __version__,
            "model": keys,
        }

    def read(self, text: str | bytes, origin: str, build: Callable[[dict[str, Any]], Fit]) -> Fit:
        """Build a fit from the file's keys, upgraded. `origin` names the file in a message."""
        try:
            stored = json.loads(text)
            self._check(stored, origin)
            return build(self.format.upgraded(stored)["model"])
        except InputError:
            raise
        except RecursionError:
            raise InputError(
                f"{origin} is nested far more than {MAX_DEPTH} deep, which is the limit. "
                "Save or fit the model again."
            ) from None
        except ValidationError as error:
            reason = error.errors()[0]["msg"].removeprefix("Value error, ").removesuffix(".")
            raise InputError(
                f"{origin} is not a whole hirem-spark model: {reason}. Save or fit it again."
            ) from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{origin} is not a whole hirem-spark model. Save or fit it again."
            ) from None

    def _check(self, stored: dict[str, Any], origin: str) -> None:
        if stored["format"] != self.name:
            raise ValueError("not a model")
        version = stored["format_version"]
        if version > self.format.version:
            raise InputError(
                f"{origin} has model format {version}, and this version reads up to "
                f"{self.format.version}. Upgrade hirem-spark to {stored['written_by']} or later."
            )
