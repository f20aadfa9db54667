"""Naming files to Spark.

It reads a bare path as one on its default file system, and any path as a glob.
"""

import re
from typing import Any

from hirem_spark.engines.locations import Location, is_volume
from hirem_spark.paths import from_file_uri, is_file_uri, is_uri, on_windows, to_file_uri

# The signs that mean something in one of Hadoop's globs.
_GLOB_SIGN = re.compile(r"([\\*?\[\]{}])")


def spark_uri(place: Location | str) -> str:
    """Spark's name for a path that Python sees. A URI stays as it is."""
    text = str(place)
    if is_uri(text):
        return text
    if not is_volume(text):
        return to_file_uri(text)
    if text.startswith("/dbfs/"):
        return "dbfs:" + text.removeprefix("/dbfs")
    return text


def as_spark_spells(path: str) -> str:
    """Spark's name for a path or URI as a user wrote it."""
    if is_file_uri(path):
        return to_file_uri(from_file_uri(path))
    return spark_uri(path)


def load(reader: Any, *places: Location | str) -> Any:
    """Read these very files or folders, even if their names have the signs of a glob."""
    uris = [spark_uri(place) for place in places]
    if on_windows():
        # There Hadoop turns a backslash into a slash, so nothing can be escaped. Spark's streaming
        # reads use this key.
        return reader.option("__globPaths__", "false").load(uris)
    escaped = [_GLOB_SIGN.sub(r"\\\1", uri) for uri in uris]
    return reader.load(escaped)
