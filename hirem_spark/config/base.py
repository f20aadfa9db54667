"""What all parts of the configuration share."""

import hashlib
import json
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, model_validator

from hirem_spark.errors import suggest, without_credentials

# 64 bits: two configurations never share a stamp by chance.
_STAMP_DIGITS = 16


class Section(BaseModel):
    """A mapping of the configuration. It cannot be changed, and refuses a key that it lacks."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, protected_namespaces=()
    )

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key not in cls.model_fields:
                raise ValueError(f"unknown key '{key}'. {suggest(str(key), cls.model_fields)}")
        return data


def as_list(value: Any) -> Any:
    """A list as it is, and any other value as a list of one."""
    if isinstance(value, list | tuple):
        return list(value)
    return [value]


def as_text(value: Any) -> Any:
    """A number or a boolean as it was typed, since YAML does not know that a code is text."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return str(value)
    return value


OneOrMore = BeforeValidator(as_list)
Text = Annotated[str, BeforeValidator(as_text)]
Texts = Annotated[list[Text], OneOrMore]


def _no_credentials(path: str) -> str:
    if without_credentials(path) != path:
        raise ValueError(
            "this URI holds a credential, which would reach logs and reports. "
            "Give it to Spark instead."
        )
    return path


# A path or URI.
Place = Annotated[Text, AfterValidator(_no_credentials)]


def stamp(*values: Any) -> str:
    """Make a short digest of the settings that a result depends on."""
    text = json.dumps(values, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:_STAMP_DIGITS]
