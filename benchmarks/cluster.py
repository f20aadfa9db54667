"""How a company's segments scale on a standalone cluster, whose servers bind to loopback."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest.mock import patch

import pyspark

from benchmarks.accuracy import panel_script
from benchmarks.measure import measure
from benchmarks.segments import configured

_LOOPBACK = "127.0.0.1"
_SPARK_HOME = Path(pyspark.__file__).parent
# The time that the servers get to start, before the job's clock does.
_SECONDS_TO_START = 15


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_LOOPBACK, 0))
        return int(probe.getsockname()[1])


@contextmanager
def _server(kind: str, core: int, *options: object) -> Iterator[None]:
    """Run a master or a worker on one core, which the worker's executors inherit."""
    name = f"org.apache.spark.deploy.{kind}.{kind.capitalize()}"
    command = [_SPARK_HOME / "bin" / "spark-class", name, "-h", _LOOPBACK, "--webui-port", 0]
    with subprocess.Popen(
        [str(word) for word in (*command, *options)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        preexec_fn=lambda: os.sched_setaffinity(0, [core]),
    ) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def _cluster(cores: list[int], folder: Path) -> Iterator[list[str]]:
    """Start a worker on each of the cores. Give the command that submits a job to them."""
    port = _free_port()
    master = f"spark://{_LOOPBACK}:{port}"
    variables = {
        "SPARK_HOME": str(_SPARK_HOME),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": _LOOPBACK,
        "SPARK_MASTER_OPTS": "-Dspark.master.rest.enabled=false",
        "PYSPARK_PYTHON": sys.executable,
    }
    with patch.dict(os.environ, variables), ExitStack() as servers:
        servers.enter_context(_server("master", cores[0], "-p", port))
        for core in cores:
            work = folder / f"worker {core} of {len(cores)}"
            servers.enter_context(_server("worker", core, "-c", 1, "-m", "2g", "-d", work, master))
        time.sleep(_SECONDS_TO_START)
        submit = str(_SPARK_HOME / "bin" / "spark-submit")
        yield [submit, "--master", master, "--conf", "spark.ui.enabled=false"]


def cluster() -> None:
    """20 whole books as segments, on a cluster of one core and on one of two, with its driver."""
    if not panel_script():
        return
    cores = sorted(os.sched_getaffinity(0))
    with configured(20, None) as config:
        for workers in (1, 2):
            output = (config.parent / f"results{workers}").as_uri()
            with _cluster(cores[:workers], config.parent) as submit:
                measured = measure(
                    "reserve", config, "engine=spark", output=output, cores=workers, launcher=submit
                )
            print(f"Workers: {workers}. {measured}")
