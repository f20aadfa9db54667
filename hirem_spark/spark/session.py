"""Finding or starting a Spark session. One that the caller supplies is never reconfigured or stopped."""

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

_LOCAL_SETTINGS = {
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.driver.host": "127.0.0.1",
    "spark.driver.memory": os.environ.get("SPARK_DRIVER_MEMORY", "2g"),
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.sql.session.timeZone": "UTC",
    # The work is in Python. The JVM only moves parts, so it should start fast and spend little on compiling.
    "spark.driver.extraJavaOptions": "-XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m -Xms400m",
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.adaptive.enabled": "false",
}
_started: list[Any] = []


def _managed() -> bool:
    """Whether spark-submit, Spark Connect or Databricks has already said where Spark runs."""
    return any(name in os.environ for name in ("PYSPARK_GATEWAY_PORT", "SPARK_REMOTE", "DATABRICKS_RUNTIME_VERSION"))


def is_connect(spark: Any) -> bool:
    """Such a session has no JVM to call, and on serverless compute no cache."""
    return any(".connect." in kind.__module__ for kind in type(spark).__mro__)


def missing() -> str | None:
    """What Spark needs and this machine lacks."""
    if importlib.util.find_spec("pyspark") is None:
        return "pyspark is not installed (the [local] extra has it)"
    home = os.environ.get("JAVA_HOME")
    if not _managed() and not shutil.which("java", path=os.path.join(home, "bin") if home else None):
        return "Java 17 was not found"
    return None


@contextmanager
def _jvm_output_hidden() -> Iterator[None]:
    """The JVM inherits standard error at launch and chatters on it. Show that only if the launch fails."""
    sys.stderr.flush()
    original = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        except Exception as error:
            sink.seek(0)
            said = sink.read().decode(errors="replace").strip()[-1000:] or str(error)
            raise RuntimeError(f"Spark did not start. It needs Java 17; `engine: local` needs none.\n{said}") from None
        finally:
            os.dup2(original, 2)
            os.close(original)


def get_session() -> Any:
    if problem := missing():
        raise InputError(f"Spark cannot start: {problem}. Install it, or set engine: local.")
    from pyspark.sql import SparkSession

    if (active := SparkSession.getActiveSession()) is not None:
        return active
    builder = SparkSession.builder
    if _managed() and ("PYSPARK_GATEWAY_PORT" not in os.environ or on_databricks()):
        return builder.getOrCreate()
    if _managed():
        session = builder.config("spark.ui.showConsoleProgress", "false").getOrCreate()
        if not session.conf.get("spark.log.level", None):
            # On a cluster, a lost executor should leave a trace.
            session.sparkContext.setLogLevel("OFF" if session.sparkContext.master.startswith("local") else "WARN")
    else:
        settings = dict(_LOCAL_SETTINGS)
        if os.environ.setdefault("PYSPARK_PYTHON", sys.executable) == sys.executable and sys.platform == "linux":
            settings["spark.python.daemon.module"] = "hirem_spark.spark.daemon"
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        with _jvm_output_hidden():
            session = builder.appName("hirem-spark").master("local[*]").config(map=settings).getOrCreate()
        session.sparkContext.setLogLevel("OFF")
    _started.append(session)
    return session


def stop_own_sessions() -> None:
    while _started:
        _started.pop().stop()
