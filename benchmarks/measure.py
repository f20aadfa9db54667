"""A job's wall time and peak memory in a process of its own, with its JVM and workers."""

import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import psutil

# The command line, with the length and the end of each step.
_COMMAND = """
import logging, hirem_spark.cli as cli
stamped = logging.StreamHandler()
stamped.setFormatter(logging.Formatter('%(message)s until %(created)f'))
stamped.addFilter(logging.Filter('hirem_spark'))
logging.getLogger().addHandler(stamped)
logging.getLogger('hirem_spark').setLevel(logging.DEBUG)
cli.run()
"""
_SCRIPT = "job.py"
_STEP_TIME = re.compile(r"^(.*) took ([\d.]+) s until ([\d.]+)$", re.MULTILINE)
_GIGABYTE = 1e9
# Sampling takes time from the job, so it is done seldom.
_SAMPLE_SECONDS = 1
# The characters shown from the end of a failed job's output: enough for a traceback.
_LONGEST_QUOTE = 3000


def _peak_gigabytes(process: psutil.Process) -> float:
    """The most memory that the process has had so far, as the kernel has kept it."""
    status = Path(f"/proc/{process.pid}/status").read_text(encoding="utf-8")
    found = re.search(r"VmHWM:\s*(\d+)", status)
    kibibytes = int(found[1]) if found else 0
    return kibibytes * 1024 / _GIGABYTE


def _is_python_worker(process: psutil.Process) -> bool:
    return "daemon" in " ".join(process.cmdline()) and process.name() != "java"


@dataclass
class _Work:
    """The processor time that a job's processes have used, sample by sample."""

    by_process: dict[int, float] = field(default_factory=dict)
    times: list[float] = field(default_factory=list)
    totals: list[float] = field(default_factory=list)

    def sample(self, job: psutil.Process) -> None:
        for process in (job, *job.children(recursive=True)):
            with suppress(psutil.Error):
                used = process.cpu_times()
                self.by_process[process.pid] = used.user + used.system
        self.times.append(time.time())
        self.totals.append(sum(self.by_process.values()))

    def busy_cores(self, start: float, end: float) -> float:
        before, after = np.interp([start, end], self.times, self.totals)
        return float(after - before) / max(end - start, _SAMPLE_SECONDS)


@dataclass(frozen=True)
class Step:
    seconds: float
    busy_cores: float

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s on {self.busy_cores:.1f} cores"


@dataclass
class Measured:
    """What one job took, in all and by step."""

    seconds: float = 0.0
    # In GB: all processes together, the largest Python worker, and the driver's Python.
    memory: float = 0.0
    worker: float = 0.0
    driver: float = 0.0
    steps: dict[str, Step] = field(default_factory=dict)

    def __str__(self) -> str:
        steps = ", ".join(f"{name} {step}" for name, step in self.steps.items())
        memory = f"{self.memory:.2f} GB (worker {self.worker:.2f}, driver {self.driver:.2f})"
        return f"{self.seconds:.1f} s, {memory}\n    {steps}"

    def sample(self, job: psutil.Process) -> None:
        """Raise the peaks to what the job uses now.

        The total counts pages that forked processes share once.
        """
        total = 0
        for process in (job, *job.children(recursive=True)):
            with suppress(psutil.Error, OSError):
                total += process.memory_full_info().pss
                peak = _peak_gigabytes(process)
                if process is job:
                    self.driver = max(self.driver, peak)
                elif _is_python_worker(process):
                    self.worker = max(self.worker, peak)
        self.memory = max(self.memory, total / _GIGABYTE)


def _watch(job: psutil.Popen, measured: Measured, work: _Work) -> int:
    """Sample the job's memory until it ends, and return its exit status."""
    while True:
        with suppress(psutil.Error):
            measured.sample(job)
            work.sample(job)
        with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
            return int(job.wait(_SAMPLE_SECONDS))


def measure(
    job: str,
    config: Path,
    *settings: str,
    output: Path | str | None = None,
    cores: int = 2,
    launcher: Sequence[str] = (sys.executable,),
) -> Measured:
    """Run a job on so many cores, through a Python or through spark-submit.

    It starts in an empty folder, so it also creates its MLflow store.
    """
    command = [*launcher, _SCRIPT, job, str(config)]
    command += [f"--set={setting}" for setting in settings]
    command.append(f"--output={output or 'results'}")
    allowed_cores = sorted(os.sched_getaffinity(0))[:cores]
    measured = Measured()
    work = _Work()
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        Path(folder, _SCRIPT).write_text(_COMMAND, encoding="utf-8")
        started = time.monotonic()
        process = psutil.Popen(
            command,
            cwd=folder,
            stdout=log,
            stderr=log,
            preexec_fn=lambda: os.sched_setaffinity(0, allowed_cores),
        )
        status = _watch(process, measured, work)
        measured.seconds = time.monotonic() - started
        log.seek(0)
        said = log.read()
    if status:
        raise RuntimeError(f"{job} failed:\n{said[-_LONGEST_QUOTE:]}")
    for name, seconds, end in _STEP_TIME.findall(said):
        start = float(end) - float(seconds)
        measured.steps[name] = Step(float(seconds), work.busy_cores(start, float(end)))
    return measured


def beside_another(job: str, config: Path, *settings: str, cores: int = 2) -> None:
    """Measure a job, and then the same in the installation whose Python BESIDE names, if any."""
    ours = measure(job, config, *settings, cores=cores)
    print(f"{job}: {ours}")
    if python := os.environ.get("BESIDE"):
        theirs = measure(job, config, *settings, cores=cores, launcher=[python])
        print(f"Beside it: {theirs}")
        print(f"Speed-up: {theirs.seconds / ours.seconds:.2f}")
