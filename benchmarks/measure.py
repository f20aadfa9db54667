"""Wall time and peak memory of a job, JVM and Python workers included.

python benchmarks/measure.py study conf/study.yaml --output study-results
"""

import subprocess
import sys
import time
from contextlib import suppress

import psutil


def _memory(root: psutil.Process) -> int:
    """Proportional set size, so that pages shared by forked workers count once."""
    total = 0
    with suppress(psutil.Error):
        for process in (root, *root.children(recursive=True)):
            with suppress(psutil.Error):
                total += process.memory_full_info().pss
    return total


def main() -> int:
    started, peak = time.monotonic(), 0
    job = psutil.Popen([sys.executable, "-m", "hirem_spark", *sys.argv[1:]])
    while True:
        peak = max(peak, _memory(job))
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            status = job.wait(1)
            break
    print(f"{time.monotonic() - started:.0f} s, peak {peak / 2**30:.1f} GB, exit status {status}")
    return int(status)


if __name__ == "__main__":
    sys.exit(main())
