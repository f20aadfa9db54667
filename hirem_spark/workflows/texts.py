"""The YAML files of a job."""

import json
from collections.abc import Sequence
from typing import Any

import yaml

from hirem_spark.errors import without_credentials
from hirem_spark.methods.interface import ReservingMethod

_YAML_WIDTH = 110
_PINNED = "# What was selected and tuned. Use it as `models` to fit the same layers again.\n"


def as_yaml(keys: Any) -> str:
    """The keys as YAML, without any credential."""
    plain = json.loads(json.dumps(keys, default=str))
    text = yaml.safe_dump(
        plain, sort_keys=False, allow_unicode=True, default_flow_style=None, width=_YAML_WIDTH
    )
    return without_credentials(text)


def pinned_yaml(methods: Sequence[ReservingMethod]) -> str:
    """The `models` that repeat these fits without choosing again."""
    entries = [method.pinned() for method in methods]
    return _PINNED + as_yaml({"models": [entry for entry in entries if entry]})
