"""The kernel, kept on disk once it is compiled.

numba would renew its copy only when this file changes. But it also files a closure under the values
that it holds, so the kernel is wrapped in one that holds a digest of all that it is made from.
"""

import hashlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from hirem_spark.methods.hierarchical.simulation.compiled import (
    arrays,
    functions,
    kernel,
    outcomes,
)


def digest_of(modules: Iterable[ModuleType]) -> int:
    """Of the modules' code, and of their constants, which may come from other files."""
    digest = hashlib.sha256()
    for module in modules:
        digest.update(Path(str(module.__file__)).read_bytes())
        for value in vars(module).values():
            if isinstance(value, int | float | np.number):
                digest.update(repr(value).encode())
    return int.from_bytes(digest.digest()[:8], "big", signed=True)


def _kept_on_disk() -> Any:
    digest = digest_of([arrays, functions, kernel, outcomes])

    def draw_period(*arguments: Any) -> int:
        kernel.draw_period(*arguments)
        return digest

    return functions.compiled(draw_period, on_disk=True)


try:
    _kernel = _kept_on_disk()
except (OSError, RuntimeError):
    # The package is in a zip file, or numba found no folder that it may write to.
    _kernel = kernel.draw_period


def draw_period(*arguments: Any) -> None:
    """Run the kernel. A copy on disk that cannot be read is compiled again."""
    try:
        _kernel(*arguments)
    except Exception as error:
        # A damaged pickle can raise anything, but only before the kernel is there to draw.
        if _kernel.signatures and not isinstance(error, OSError):
            raise
        # This empties numba's index, for the next job.
        with suppress(OSError):
            _kernel.recompile()
        kernel.draw_period(*arguments)
