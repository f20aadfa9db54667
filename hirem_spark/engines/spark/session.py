"""Finding or starting a Spark session.

One that the caller supplies is never reconfigured or stopped.
"""

import importlib.util
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hirem_spark.engines.locations import on_databricks
from hirem_spark.errors import InputError
from hirem_spark.paths import on_windows

# For a session that this module starts on one machine. It listens on loopback only.
_LOCAL_SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "2g"),
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    # The work is in Python. The JVM only moves parts, so it should start fast and spend little on
    # compiling.
    "spark.driver.extraJavaOptions": (
        "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -Xms400m"
    ),
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.adaptive.enabled": "false",
    # The parts are compressed already, and no executor can be lost that a checksum would guard.
    "spark.shuffle.compress": "false",
    "spark.shuffle.spill.compress": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enabled": "false",
    "spark.sql.shuffle.orderIndependentChecksum.enableFullRetryOnMismatch": "false",
}
# For that session's Python workers on Linux. Arrow and numpy share one store of memory, which keeps
# what is freed for the next task. Asking the system for it again takes a tenth of their time.
_LINUX_SETTINGS = {
    "spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL": "system",
    "spark.executorEnv.MALLOC_MMAP_THRESHOLD_": str(32 * 2**20),
    "spark.executorEnv.MALLOC_TRIM_THRESHOLD_": str(2**30),
    "spark.python.daemon.module": "hirem_spark.engines.spark.daemon",
}
_NO_WINUTILS = (
    r"Hadoop's winutils.exe, which Spark needs on Windows, was not found in %HADOOP_HOME%\bin"
)
# Set by spark-submit, for Spark Connect and by Databricks.
_MANAGED_BY = ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION")
# The characters quoted from the end of a failed launch's output. A judgement: the cause comes last.
_LONGEST_QUOTE = 1000
# The descriptor that a child process inherits, whatever `sys.stderr` is.
_STANDARD_ERROR = 2

# The sessions that this module started, and so may stop.
_started: list[Any] = []


def _managed() -> bool:
    """Whether spark-submit, Spark Connect or Databricks has already said where Spark runs."""
    return any(name in os.environ for name in _MANAGED_BY)


def is_connect(spark: Any) -> bool:
    """Whether the session is one of Spark Connect.

    Such a session has no JVM to call, and on serverless compute no cache.
    """
    return any(".connect." in kind.__module__ for kind in type(spark).__mro__)


def _active_session() -> Any:
    # Importing pyspark takes a second, and no session can be active without it.
    if "pyspark.sql" not in sys.modules:
        return None
    return sys.modules["pyspark.sql"].SparkSession.getActiveSession()


def _lacks_windows_helpers() -> str | None:
    """Which of Hadoop's helpers for Windows is missing, if any.

    Hadoop runs winutils.exe to make any file there, and calls hadoop.dll to list a folder.
    """
    home = os.environ.get("HADOOP_HOME", "").strip('"')
    if not home or not os.path.isfile(os.path.join(home, "bin", "winutils.exe")):
        return _NO_WINUTILS
    folders = [folder.strip('"') for folder in os.environ.get("PATH", "").split(os.pathsep)]
    if not any(os.path.isfile(os.path.join(folder, "hadoop.dll")) for folder in folders):
        return "Hadoop's hadoop.dll, which Spark needs on Windows, was not found on the PATH"
    return None


def _session_lacks(spark: Any) -> str | None:
    """What a running session needs to keep files on this machine.

    Its JVM may have been told where to look.
    """
    if not on_windows() or is_connect(spark) or not spark.sparkContext.master.startswith("local"):
        return None
    shell = spark._jvm.org.apache.hadoop.util.Shell
    return None if shell.hasWinutilsPath() else _NO_WINUTILS


def refuse_unfit(spark: Any) -> None:
    """Stop if the session cannot keep files.

    A caller's session starts without winutils.exe, and would fail at the first file of a job.
    """
    if problem := _session_lacks(spark):
        raise InputError(f"Spark cannot keep files: {problem}. Install it, or set engine: local.")


def missing() -> str | None:
    """What Spark needs and this machine lacks."""
    if importlib.util.find_spec("pyspark") is None:
        return "pyspark is not installed (the [local] extra has it)"
    if _managed():
        return None
    home = os.environ.get("JAVA_HOME")
    java_folder = os.path.join(home, "bin") if home else None
    if not shutil.which("java", path=java_folder):
        return "Java 17 was not found"
    if not on_windows():
        return None
    active = _active_session()
    return _lacks_windows_helpers() if active is None else _session_lacks(active)


@contextmanager
def _jvm_output_hidden() -> Iterator[None]:
    """The JVM inherits standard error at launch and chatters on it.

    Show that only if the launch fails.
    """
    sys.stderr.flush()
    original = os.dup(_STANDARD_ERROR)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STANDARD_ERROR)
        try:
            yield
        except Exception as error:
            sink.seek(0)
            output = sink.read().decode(errors="replace").strip()
            said = output[-_LONGEST_QUOTE:] or str(error)
            raise RuntimeError(
                f"Spark did not start. It needs Java 17; `engine: local` needs none.\n{said}"
            ) from None
        finally:
            os.dup2(original, _STANDARD_ERROR)
            os.close(original)


def _start_submitted(builder: Any) -> Any:
    """The session of a job under spark-submit, which has chosen the master and the settings."""
    session = builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
    if not session.conf.get("spark.log.level", None):
        is_local = session.sparkContext.master.startswith("local")
        # On a cluster, a lost executor should leave a trace.
        session.sparkContext.setLogLevel("OFF" if is_local else "WARN")
    return session


def _start_local(builder: Any) -> Any:
    """A quiet session on all the cores of this machine."""
    settings = dict(_LOCAL_SETTINGS)
    workers_python = os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    if workers_python == sys.executable and sys.platform == "linux":
        settings |= _LINUX_SETTINGS
    os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
    with _jvm_output_hidden():
        builder = builder.appName("hirem-spark").master("local[*]")
        session = builder.config(map=settings).getOrCreate()
    session.sparkContext.setLogLevel("OFF")
    return session


def get_session() -> Any:
    """The active session, else that of the platform, else a new one on this machine."""
    if problem := missing():
        raise InputError(f"Spark cannot start: {problem}. Install it, or set engine: local.")
    from pyspark.sql import SparkSession

    active = SparkSession.getActiveSession()
    if active is not None:
        return active
    if not _managed():
        session = _start_local(SparkSession.builder)
    elif "PYSPARK_GATEWAY_PORT" in os.environ and not on_databricks():
        session = _start_submitted(SparkSession.builder)
    else:
        # That of Databricks or of a Connect server, which is not ours to stop.
        return SparkSession.builder.getOrCreate()
    _started.append(session)
    return session


def stop_own_sessions() -> None:
    """Stop the sessions that `get_session` started."""
    while _started:
        _started.pop().stop()
