"""Standard output and error for the command line.

What the console cannot take must never cost a job its results.
"""

import errno
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

# How a reader that has gone is reported: by a pipe, a pipe on Windows, a socket, a terminal, and
# a closed descriptor.
_READER_GONE = (errno.EPIPE, errno.EINVAL, errno.ECONNRESET, errno.EIO, errno.EBADF)


class _ForgivingStream:
    """A stream that falls silent once nobody reads it."""

    def __init__(self, stream: TextIO | None) -> None:
        # None if the process was started without it.
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        if self._stream is not None:
            with self._unless_reader_gone(self._stream):
                self._stream.write(text)
        return len(text)

    def flush(self) -> None:
        if self._stream is not None:
            with self._unless_reader_gone(self._stream):
                self._stream.flush()

    @staticmethod
    @contextmanager
    def _unless_reader_gone(stream: TextIO) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in _READER_GONE:
                raise
            # Python flushes once more at exit, and would fail there on what is still in the buffer.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())


def _open_closed_descriptors() -> None:
    """A scheduler may start a job with none of the standard three. Starting Spark needs them."""
    for descriptor in (0, 1, 2):
        try:
            os.fstat(descriptor)
        except OSError:
            # The system gives out the lowest free descriptor, which is this one.
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)


@contextmanager
def forgiving_console() -> Iterator[None]:
    """Within this, printing cannot fail on an encoding, or on a reader that has gone."""
    _open_closed_descriptors()
    for stream in (sys.stdout, sys.stderr):
        # Other streams, such as a notebook's, take any text.
        if isinstance(stream, io.TextIOWrapper):
            # Escapes keep two segments apart, where question marks would not.
            stream.reconfigure(errors="backslashreplace")
    output: Any = _ForgivingStream(sys.stdout)
    errors: Any = _ForgivingStream(sys.stderr)
    with redirect_stdout(output), redirect_stderr(errors):
        try:
            yield
        finally:
            output.flush()
            errors.flush()
