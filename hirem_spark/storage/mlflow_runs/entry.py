"""What is to be logged as a run, and the names that MLflow allows in it."""

import hashlib
import math
import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hirem_spark._version import __version__
from hirem_spark.credentials import without_credentials
from hirem_spark.storage.mlflow_runs.logged_model import installed_version

# The libraries that can move a figure, and MLflow.
_TAGGED = (
    "lightgbm",
    "numpy",
    "pandas",
    "pyarrow",
    "pydantic",
    "scipy",
    "statsmodels",
    "pyspark",
    "mlflow-skinny",
)
# MLflow's limit on a key. A longer one keeps its start, and gets a digest that fits after it.
_LONGEST_KEY = 250
_KEPT_OF_KEY = 232
_DIGEST_LENGTH = 16


class Metric(NamedTuple):
    """One value of a metric."""

    key: str
    value: float
    step: int = 0


@dataclass(frozen=True)
class PlainEntry:
    """An `Entry` in text and numbers, as it waits in a file or goes to the logging process."""

    name: str
    params: dict[str, str]
    tags: dict[str, str]
    metrics: list[Metric]
    # Each stored method's text, by artifact name.
    models: dict[str, str]
    children: list["PlainEntry"]
    failed: bool


@dataclass
class Entry:
    """One MLflow run, to be."""

    name: str
    params: dict[str, Any] = field(default_factory=dict)
    tags: dict[str, str] = field(default_factory=dict)
    metrics: list[Metric] = field(default_factory=list)
    # Each stored method's text, by artifact name.
    models: dict[str, str] = field(default_factory=dict)
    children: list["Entry"] = field(default_factory=list)
    failed: bool = False

    def plain(self) -> PlainEntry:
        """The entry without credentials, and without the metrics that have no value."""
        metrics = []
        for key, value, step in self.metrics:
            if not math.isnan(value):
                metrics.append(Metric(key, float(value), int(step)))
        return PlainEntry(
            name=self.name,
            params={key: without_credentials(str(value)) for key, value in self.params.items()},
            tags=self.tags,
            metrics=metrics,
            models=self.models,
            children=[child.plain() for child in self.children],
            failed=self.failed,
        )


def _code_of(sign: re.Match[str]) -> str:
    return f"-{ord(sign[0]):x}-"


def safe_name(text: str) -> str:
    """Any text in the signs that MLflow keys and file names allow.

    Others become their code, as in `line-3d-motor`.
    """
    return re.sub(r"[^A-Za-z0-9_]", _code_of, text)


def _short_enough(key: str) -> str:
    if len(key) <= _LONGEST_KEY:
        return key
    digest = hashlib.sha256(key.encode()).hexdigest()
    return f"{key[:_KEPT_OF_KEY]}_{digest[:_DIGEST_LENGTH]}"


def metric_key(*parts: str) -> str:
    """A key that MLflow takes, from parts such as a model, a segment and a quantity."""
    return _short_enough("/".join(map(safe_name, parts)))


def parameter_key(dotted: str) -> str:
    """A key that MLflow takes, from a setting's dotted name, which may hold a user's labels."""
    return _short_enough(re.sub(r"[^\w.\- ]", _code_of, dotted))


def library_versions() -> dict[str, str]:
    """The versions of this package and of the installed libraries that a run is tagged with."""
    versions = {"hirem-spark": __version__}
    for name in _TAGGED:
        if version := installed_version(name):
            versions[name] = version
    return versions
