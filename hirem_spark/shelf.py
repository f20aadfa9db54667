"""A mapping whose values wait in a temporary file until they are asked for."""

import io
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

Value = TypeVar("Value")

# A judgement: the paths of a few dozen segments, which are not worth a file.
_BYTES_IN_MEMORY = 16 * 2**20


class Shelf(Mapping[str, Value]):
    """Keeps the paths of hundreds of segments out of memory. Each lookup gives a new copy."""

    def __init__(self, content: bytes = b"", starts: Mapping[str, int] | None = None) -> None:
        """The arguments are those of a copy."""
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._file.write(content)
        self._starts = dict(starts or {})

    def __setitem__(self, key: str, value: Value) -> None:
        with self._lock:
            self._starts[key] = self._file.seek(0, io.SEEK_END)
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, key: str) -> Value:
        with self._lock:
            self._file.seek(self._starts[key])
            value: Value = pickle.load(self._file)
        return value

    def __iter__(self) -> Iterator[str]:
        """In the order of the keys, whichever came first."""
        return iter(sorted(self._starts))

    def __len__(self) -> int:
        return len(self._starts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the values, and a file of its own."""
        with self._lock:
            self._file.seek(0)
            return Shelf, (self._file.read(), self._starts)
