"""Paths as text: what can be one, Windows' spellings, URIs, and the names that are never data."""

import errno
import glob
import os
import re
import sys
from collections.abc import Mapping
from datetime import date
from typing import Any
from urllib.parse import unquote

from hirem_spark.errors import InputError, without_credentials

# What Explorer, Finder and a Synology server leave in the folders that they show, in lower case.
_SYSTEM_NAMES = (
    "desktop.ini",
    "thumbs.db",
    "ehthumbs.db",
    "ehthumbs_vista.db",
    "$recycle.bin",
    "system volume information",
    "icon\r",
    "@eadir",
)
# NTFS streams that a copy to Linux has turned into files, and the stand-ins for folders on S3.
_SYSTEM_ENDINGS = (":zone.identifier", ":encryptable", "_$folder$")
# The ways to write a drive after `file:` (RFC 8089, appendix E.2). Some editors encode the colon.
_DRIVE_IN_URI = re.compile(r"/*([A-Za-z])(?::|\||%3[Aa])(/.*)")
_SCHEME_AND_HOST = re.compile(r"[A-Za-z][\w+.-]+:(//[^/]*)?")
# ERROR_FILENAME_EXCED_RANGE, in Windows' system error codes.
_TOO_LONG_ON_WINDOWS = 206
# The characters of a path that a message repeats. Any that Windows takes by default is shown whole.
_MOST_SHOWN = 300


def on_windows() -> bool:
    """Whether this machine runs Windows."""
    return sys.platform == "win32"


def with_slashes(path: str) -> str:
    """The same path with forward slashes. Outside Windows a backslash is a letter, and stays."""
    return path.replace("\\", "/") if on_windows() else path


def is_network_share(path: str) -> bool:
    """Whether this is a Windows path that starts with a server instead of a drive (a UNC path)."""
    return on_windows() and with_slashes(path).startswith("//")


def is_uri(path: str) -> bool:
    """Whether the path starts with a scheme.

    One letter is a Windows drive, which may itself follow `file:`.
    """
    return re.match(r"[A-Za-z][\w+.-]+:/|file:[A-Za-z]:[\\/]", path) is not None


def scheme_and_host(path: str) -> str:
    """What a URI has before its path. A plain path has nothing."""
    found = _SCHEME_AND_HOST.match(path)
    return found[0] if found else ""


def names_in(path: str) -> list[str]:
    """The folders of a path or URI, and then its last name."""
    path = with_slashes(path)
    names = path.removeprefix(scheme_and_host(path)).split("/")
    return [name for name in names if name not in ("", ".")]


def is_system_file(name: str) -> bool:
    """Whether an operating system or a file server made the file or folder for its own use."""
    return name.lower() in _SYSTEM_NAMES or name.lower().endswith(_SYSTEM_ENDINGS)


def is_hidden(name: str) -> bool:
    """Whether a file or folder has a name that is never data.

    That is a writer's marker (_), a checksum (.), an open workbook's lock (~) or the system's own.
    As for Spark, a partition such as `_year=2020` is not hidden.
    """
    if name.startswith("_"):
        return "=" not in name
    return name.startswith((".", "~")) or is_system_file(name)


def is_file_uri(path: str) -> bool:
    """Whether the path has the scheme `file:`."""
    return path.lower().startswith("file:")


def to_file_uri(path: str) -> str:
    """An absolute path as Spark takes it: Hadoop does not decode `%20`, so nothing is encoded."""
    if is_network_share(path):
        return "file:" + with_slashes(path)
    return "file:/" + with_slashes(path).lstrip("/")


def from_file_uri(uri: str) -> str:
    """The path by which Python opens a `file:` URI."""
    path = with_slashes(uri[len("file:") :])
    path = re.sub(r"(?i)^//localhost(?=/)", "", path)
    names_a_host = re.match(r"//[^/]", path) is not None
    if on_windows():
        if drive := _DRIVE_IN_URI.fullmatch(path):
            return _decoded(f"{drive[1]}:{drive[2]}")
        if names_a_host or path.startswith("////"):
            return _decoded("//" + path.lstrip("/"))
    elif names_a_host or not path.startswith("/"):
        raise InputError(
            f"'{uri}' names a server or a Windows drive, which this machine cannot open. "
            "Give the path from this machine's root, as in file:///data/claims.csv."
        )
    return _decoded("/" + path.lstrip("/"))


def _decoded(path: str) -> str:
    """The path with `%20` and the like decoded.

    A name that exists as written, such as Spark's `hour=10%3A00`, stays.
    """
    names: list[str] = []
    for name in path.split("/"):
        as_written = "/".join([*names, name])
        is_encoded = "%" in name and not os.path.lexists(as_written) and not glob.glob(as_written)
        names.append(unquote(name) if is_encoded else name)
    return "/".join(names)


def shortened(path: str) -> str:
    """The path for a message: without credentials, and without its middle if it is long."""
    path = without_credentials(path)
    if len(path) <= _MOST_SHOWN:
        return path
    return f"{path[: _MOST_SHOWN // 2]}...{path[-_MOST_SHOWN // 2 :]}"


def as_path(value: Any, what: str, remedy: str = "") -> str:
    """The value as the text of a path. `what` and `remedy` are for the message if it is none.

    A number or a date passes, since YAML or a program may give a folder's name as one.
    """
    if isinstance(value, str | bytes | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, int | float | date) and not isinstance(value, bool):
        return str(value)
    kind = "mapping or Results" if isinstance(value, Mapping) else type(value).__name__
    remedy = remedy or "Give the path as text."
    raise InputError(f"{what}: a path is expected, not a value of type {kind}. {remedy}")


def refuse_impossible(path: str, what: str) -> None:
    """Refuse a local path that no file could have.

    The file system is asked, since each has its own limits.
    """
    try:
        os.lstat(path)
    except UnicodeEncodeError:
        raise InputError(
            f"{what}: the path {shortened(path)} cannot be written in this system's encoding for "
            f"file names, {sys.getfilesystemencoding()}. Set the environment variable "
            "PYTHONUTF8 to 1, or rename it."
        ) from None
    except ValueError as error:
        raise InputError(
            f"{what}: {shortened(path)!r} cannot be a path ({error}). Correct it."
        ) from None
    except OSError as error:
        windows_error = getattr(error, "winerror", None)
        if error.errno == errno.ENAMETOOLONG or windows_error == _TOO_LONG_ON_WINDOWS:
            raise InputError(
                f"{what}: the path {shortened(path)} is too long for the file system, at "
                f"{len(path):,} characters. Use a shorter one; most systems allow 255 for each "
                "name in it."
            ) from None
