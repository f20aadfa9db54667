"""The JSON file around a stored method's keys. Nothing in it can run code."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import ValidationError

from hirem_spark._version import __version__
from hirem_spark.config.limits import MAX_DEPTH
from hirem_spark.errors import InputError
from hirem_spark.migrations import Format

Fit = TypeVar("Fit")


@dataclass(frozen=True)
class StoredForm:
    """Writes and reads the files of one kind of method."""

    format: Format

    @property
    def name(self) -> str:
        return self.format.name

    def write(self, keys: dict[str, Any]) -> str:
        """The text of the file."""
        stored = {
            "format": self.name,
            "format_version": self.format.version,
            "written_by": __version__,
            "model": keys,
        }
        return json.dumps(stored, allow_nan=False)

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
            reason = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise InputError(
                f"{origin} is not a whole hirem-spark model: {reason} Save or fit it again."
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
