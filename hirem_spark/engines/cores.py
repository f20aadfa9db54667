"""Running independent jobs side by side, in this process and in helper processes."""

import atexit
import gc
import multiprocessing
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, NamedTuple

import cloudpickle
import loky
import psutil
from threadpoolctl import threadpool_limits

from hirem_spark.engines.base import Result

# A helper takes seconds to start, so it waits this long for the next run of a notebook.
_IDLE_SECONDS = 300
# Python's own number is 700. Arrays are freed without any scan.
_OBJECTS_BETWEEN_SCANS = 50_000


def usable_cores(wanted: int | None) -> int:
    """Say how many processes may work. Each may need as much memory as this one has taken."""
    if wanted:
        return wanted
    # Whoever started this process as one of several has shared out the cores already.
    if multiprocessing.parent_process():
        return 1
    room = psutil.virtual_memory().available // psutil.Process().memory_info().rss
    return int(min(loky.cpu_count(), 1 + room))


def collect_garbage_rarely() -> None:
    """Spare a process of our own the scans of its libraries, which take a seventh of its time."""
    gc.set_threshold(_OBJECTS_BETWEEN_SCANS)
    gc.freeze()
    # Python would spend up to a second at exit on those that were loaded since.
    atexit.register(gc.freeze)


class _Packed(NamedTuple):
    """A job as it was when it was offered. Its arrays are copied only if a helper takes it."""

    pickled: bytes
    arrays: list[Any]

    @classmethod
    def of(cls, job: Callable[[], Any]) -> "_Packed":
        arrays: list[pickle.PickleBuffer] = []
        return cls(cloudpickle.dumps(job, protocol=5, buffer_callback=arrays.append), arrays)

    def run(self) -> Any:
        with threadpool_limits(1):
            return pickle.loads(self.pickled, buffers=self.arrays)()


def _in_helper(helpers: int, job: _Packed, done: Callable[[Any], object]) -> Any:
    processes = loky.get_reusable_executor(
        helpers, timeout=_IDLE_SECONDS, initializer=collect_garbage_rarely
    )
    copied = job._replace(arrays=[bytearray(array.raw()) for array in job.arrays])
    result = processes.submit(copied.run).result()
    done(result)
    return result


@cache
def _couriers(helpers: int) -> ThreadPoolExecutor:
    """Each thread hands jobs to a helper. It takes none until a helper has started."""
    starting = partial(_in_helper, helpers, _Packed.of(int), id)
    return ThreadPoolExecutor(helpers, initializer=starting)


def start_helpers(cores: int) -> None:
    """Have the helpers load the package while this process does something else."""
    for _ in range(cores - 1):
        _couriers(cores - 1).submit(int)


def side_by_side(
    jobs: Sequence[Callable[[], Result]], cores: int, done: Callable[[Result], object] = id
) -> list[Result]:
    """Run the jobs, and return their results in order.

    Whichever process is free takes the next. So nothing waits for a helper that is still starting.
    """
    helpers = cores - 1
    # Jobs share objects that keep what they work out, so each is packed before any of them starts.
    offered = {
        place: _couriers(helpers).submit(_in_helper, helpers, _Packed.of(job), done)
        for place, job in enumerate(jobs)
        if helpers and place
    }
    try:
        own = {}
        for place, job in enumerate(jobs):
            if place not in offered or offered[place].cancel():
                own[place] = job()
                done(own[place])
        return [own[at] if at in own else offered[at].result() for at in range(len(jobs))]
    finally:
        for future in offered.values():
            future.cancel()
