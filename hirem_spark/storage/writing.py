"""Writing one file safely, and saying why a write failed."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hirem_spark.engines.locations import Location
from hirem_spark.errors import InputError
from hirem_spark.paths import shortened

# Windows reports a path beyond its limit of 260 characters as one that is not found.
_WINDOWS_PATH_LIMIT = 260


def write_whole(path: Location, content: bytes) -> None:
    """Write a file so that a reader finds all of it, or none."""
    draft = path.parent / f".{path.name}.draft"
    try:
        draft.write_bytes(content)
        draft.replace(path)
    except OSError:
        with suppress(OSError):
            draft.unlink()
        raise


def _remedy(error: OSError) -> str:
    is_long = len(str(error.filename)) >= _WINDOWS_PATH_LIMIT
    beyond_windows = is_long and error.errno == errno.ENOENT
    if error.errno == errno.ENAMETOOLONG or beyond_windows:
        return f"Choose a shorter path or name than {shortened(str(error.filename))}."
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space there, or choose another place."
    if isinstance(error, PermissionError):
        return "Close any program that has it open, or choose a place where you may write."
    return "Choose another place."


@contextmanager
def writing_to(place: Location) -> Iterator[None]:
    """Turns the file system's refusal into an InputError."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or error
        raise InputError(
            f"Cannot write to {shortened(str(place))}: {reason}. {_remedy(error)}"
        ) from None
