"""Running independent jobs side by side, in this process and in helper processes."""

import gc
import multiprocessing
import pickle
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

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


def _with_one_thread(job: bytes) -> Any:
    with threadpool_limits(1):
        return pickle.loads(job)()


def _in_helper(helpers: int, job: bytes) -> Any:
    processes = loky.get_reusable_executor(
        helpers, timeout=_IDLE_SECONDS, initializer=collect_garbage_rarely
    )
    return processes.submit(_with_one_thread, job).result()


@cache
def _couriers(helpers: int) -> ThreadPoolExecutor:
    """Each thread hands jobs to a helper. It takes none until a helper has started."""
    return ThreadPoolExecutor(helpers, initializer=partial(_in_helper, helpers, pickle.dumps(int)))


def start_helpers(cores: int) -> None:
    """Have the helpers load the package while this process does something else."""
    for _ in range(cores - 1):
        _couriers(cores - 1).submit(int)


def side_by_side(jobs: Sequence[Callable[[], Result]], cores: int) -> list[Result]:
    """Run the jobs, and return their results in order.

    This process works from the first job on, and the helpers from the last one back. So nothing
    waits for a helper that is still starting.
    """
    if cores == 1:
        return [job() for job in jobs]
    helpers = cores - 1
    # Jobs share objects that keep what they work out, so each is copied before any of them starts.
    offered = {
        place: _couriers(helpers).submit(_in_helper, helpers, cloudpickle.dumps(jobs[place]))
        for place in range(len(jobs) - 1, 0, -1)
    }
    try:
        own = {}
        for place, job in enumerate(jobs):
            if place not in offered or offered[place].cancel():
                own[place] = job()
        return [own[at] if at in own else offered[at].result() for at in range(len(jobs))]
    finally:
        for future in offered.values():
            future.cancel()
