"""Where a session's tasks run, and so which paths they see."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import Enum, auto
from functools import partial
from pathlib import Path
from typing import Any, Self

import pyarrow as pa

from hirem_spark.engines.locations import Location, MountedPath, is_volume, on_databricks, on_disk
from hirem_spark.engines.spark.session import is_connect
from hirem_spark.errors import InputError
from hirem_spark.paths import is_network_share, is_uri
from hirem_spark.progress import log

# Spark Connect does not say how large the cluster is. The number is a judgement.
_CONNECT_WIDTH = 16


class Access(Enum):
    """Who can open a path."""

    # The driver alone.
    DRIVER = auto()
    # Python in every task, but not Spark itself: Hadoop takes `//server/share` for the folder
    # `/server/share`.
    PYTHON = auto()
    # Python in every task, and Spark: all run on one machine.
    LOCAL = auto()
    # Spark on every node.
    SHARED = auto()

    @property
    def by_spark(self) -> bool:
        return self in (Access.LOCAL, Access.SHARED)


def _sees(path: str, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for _ in batches:
        yield pa.record_batch([pa.array([os.path.exists(path)])], ["seen"])


def _in_cluster_deploy_mode(settings: Any) -> bool:
    if settings.get("spark.submit.deployMode", "client") == "cluster":
        return True
    # On Kubernetes, the driver's pod submits the job again in client mode, with this key set.
    return bool(settings.get("spark.kubernetes.submitInDriver", "false") == "true")


@dataclass(frozen=True)
class Cluster:
    """What a session tells of the machines behind it."""

    spark: Any
    # How many tasks are worth starting at once.
    width: int
    on_one_machine: bool = False
    # Whether the driver runs in a container that is removed, with its disk, when the job ends.
    driver_is_temporary: bool = False

    @classmethod
    def of(cls, spark: Any) -> Self:
        if is_connect(spark):
            return cls(spark, _CONNECT_WIDTH)
        context = spark.sparkContext
        return cls(
            spark,
            context.defaultParallelism,
            on_one_machine=context.master.startswith("local") and not on_databricks(),
            driver_is_temporary=_in_cluster_deploy_mode(context.getConf()),
        )

    def access(self, place: Location | str) -> Access:
        """Who can open a location, or a path or URI as a user wrote it."""
        text = str(place)
        if is_network_share(on_disk(text) or ""):
            return Access.PYTHON if self.on_one_machine else Access.DRIVER
        if isinstance(place, MountedPath) or is_uri(text) or is_volume(text):
            return Access.SHARED
        return Access.LOCAL if self.on_one_machine else Access.DRIVER

    def check_output(self, folder: Location, has_tables: bool) -> None:
        """Refuse an output folder whose results would be lost without an error.

        `folder` is a new one in it. `has_tables` says that the results go to a catalog as well.
        """
        if not isinstance(folder, Path) or is_volume(str(folder)):
            return
        if self.driver_is_temporary:
            self._check_outlives_driver(folder, has_tables)
        elif self.access(folder) is Access.SHARED:
            self._check_mounted(folder)
        elif on_databricks() and not folder.is_relative_to("/Workspace"):
            log.warning(
                "%s goes when this compute stops. To keep the results, put `output` on a volume.",
                folder.parent,
            )

    def _check_outlives_driver(self, folder: Path, has_tables: bool) -> None:
        # An executor on the driver's node can see the driver's working folder, which still goes
        # with the job.
        if not folder.is_relative_to(Path.cwd()) and self._executors_see(folder):
            return
        problem = (
            f"In cluster deploy mode, {folder.parent} is on the driver's own disk, and would be "
            "lost when the job ends. Give `output` as a URI such as hdfs: or s3a:, or as a folder "
            "that every node has mounted."
        )
        if not has_tables:
            raise InputError(problem)
        log.warning("%s The tables in the catalog stay.", problem)

    def _check_mounted(self, folder: Path) -> None:
        """Executors that wrote to disks of their own would leave tables with rows missing."""
        if not self.on_one_machine and not self._executors_see(folder):
            raise InputError(
                f"The executors do not see {folder.parent}. A `file:` URI must be mounted on "
                "every node; give a plain path to have the driver write the results."
            )

    def _executors_see(self, folder: Path) -> bool:
        # More tasks than cores, so that every executor is likely to get one.
        count = 2 * self.width
        tasks = self.spark.range(count, numPartitions=count)
        answers = tasks.mapInArrow(partial(_sees, str(folder)), "seen boolean").collect()
        return all(answer["seen"] for answer in answers)
