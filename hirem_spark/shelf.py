"""A mapping whose values wait in a temporary file until they are asked for."""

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

    def __init__(self, values: Mapping[str, Value]) -> None:
        self._file = tempfile.SpooledTemporaryFile(_BYTES_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._lock = threading.Lock()
        self._starts: dict[str, int] = {}
        for key, value in values.items():
            self._starts[key] = self._file.tell()
            pickle.dump(value, self._file, pickle.HIGHEST_PROTOCOL)

    def __getitem__(self, key: str) -> Value:
        with self._lock:
            self._file.seek(self._starts[key])
            value: Value = pickle.load(self._file)
        return value

    def __iter__(self) -> Iterator[str]:
        return iter(self._starts)

    def __len__(self) -> int:
        return len(self._starts)

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process gets the values, and a file of its own."""
        return Shelf, (dict(self),)
