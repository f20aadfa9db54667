"""Paths on Spark's file systems: HDFS, S3, ADLS and GCS.

The driver reaches them through the JVM, with the session's own credentials.
"""

import errno
import fnmatch
import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

from hirem_spark.engines.locations import Location, MountedPath, is_volume, on_disk
from hirem_spark.engines.spark.session import is_connect
from hirem_spark.errors import InputError
from hirem_spark.paths import is_uri

# Bytes per call into the JVM. A judgement: few calls, and little memory on either side.
_BLOCK = 4 * 2**20


@dataclass(frozen=True)
class FileStatus:
    """A file's bytes and the time of its last change, under the names that `os.stat` has."""

    st_size: int
    st_mtime: float


@contextmanager
def _os_errors(uri: str) -> Iterator[None]:
    """Turns what the JVM raises into the OSError that a disk would give."""
    from py4j.protocol import Py4JJavaError
    from pyspark.errors import PySparkException

    try:
        yield
    except Py4JJavaError as error:
        said = error.java_exception.toString()
        code = errno.ENOENT if "FileNotFoundException" in said else errno.EIO
        raise OSError(code, said.splitlines()[0], uri) from None
    except PySparkException as error:
        raise OSError(errno.EIO, str(error).splitlines()[0], uri) from None


class _Stream(io.RawIOBase):
    """One of Hadoop's streams as a Python file, for reading or for writing."""

    def __init__(self, path: "HadoopPath", writing: bool) -> None:
        self.path = path
        self.writing = writing
        self.position = 0
        # Python calls `close` even if the opening below fails.
        self.stream = None
        if writing:
            self.size = 0
            overwrite = True
            self.stream = path.call("create", overwrite)
        else:
            self.size = path.stat().st_size
            self.stream = path.call("open")

    def readable(self) -> bool:
        return not self.writing

    def seekable(self) -> bool:
        return not self.writing

    def writable(self) -> bool:
        return self.writing

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.position, io.SEEK_END: self.size}
        self.position = origins[whence] + offset
        return self.position

    def readinto(self, buffer: Any) -> int:
        assert self.stream is not None
        remaining = self.size - self.position
        count = min(len(buffer), remaining, _BLOCK)
        if count <= 0:
            return 0
        with _os_errors(self.path.uri):
            self.stream.seek(self.position)
            utilities = self.path.jvm.org.apache.commons.io.IOUtils
            buffer[:count] = utilities.toByteArray(self.stream, count)
        self.position += count
        return count

    def write(self, data: Any) -> int:
        assert self.stream is not None
        with _os_errors(self.path.uri):
            self.stream.write(bytearray(data[:_BLOCK]))
        return min(len(data), _BLOCK)

    def close(self) -> None:
        stream = self.stream
        self.stream = None
        super().close()
        if stream is not None:
            with _os_errors(self.path.uri):
                stream.close()


@dataclass(frozen=True)
class HadoopPath:
    """The part of `pathlib.Path` that the output folder uses."""

    uri: str
    jvm: Any = field(compare=False, repr=False)
    file_system: Any = field(compare=False, repr=False)

    @classmethod
    def of(cls, uri: str, spark: Any) -> "HadoopPath":
        with _os_errors(uri):
            settings = spark._jsparkSession.sessionState().newHadoopConf()
            system = spark._jvm.org.apache.hadoop.fs.Path(uri).getFileSystem(settings)
        return cls(uri.rstrip("/"), spark._jvm, system)

    def _java(self) -> Any:
        return self.jvm.org.apache.hadoop.fs.Path(self.uri)

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of Hadoop's FileSystem, with this path as its first argument."""
        with _os_errors(self.uri):
            return getattr(self.file_system, method)(self._java(), *arguments)

    def __str__(self) -> str:
        return self.uri

    def __truediv__(self, name: str) -> "HadoopPath":
        return replace(self, uri=f"{self.uri}/{name}")

    @property
    def name(self) -> str:
        return self.uri.rpartition("/")[2]

    @property
    def parent(self) -> "HadoopPath":
        return replace(self, uri=self.uri.rpartition("/")[0])

    def exists(self) -> bool:
        return bool(self.call("exists"))

    def is_dir(self) -> bool:
        return self.exists() and bool(self.call("getFileStatus").isDirectory())

    def stat(self) -> FileStatus:
        status = self.call("getFileStatus")
        milliseconds = status.getModificationTime()
        return FileStatus(st_size=status.getLen(), st_mtime=milliseconds / 1000)

    def iterdir(self) -> list["HadoopPath"]:
        return [self / status.getPath().getName() for status in self.call("listStatus")]

    def glob(self, pattern: str) -> list["HadoopPath"]:
        if not self.is_dir():
            return []
        return [entry for entry in self.iterdir() if fnmatch.fnmatchcase(entry.name, pattern)]

    def mkdir(self, parents: bool = True, exist_ok: bool = True) -> None:
        if not self.call("mkdirs"):
            raise OSError(errno.EIO, "the folder could not be made", self.uri)

    def unlink(self, missing_ok: bool = True) -> None:
        """A file, or a folder with all that is in it."""
        self._delete(recursive=True)

    def rmdir(self) -> None:
        self._delete(recursive=False)

    def _delete(self, recursive: bool) -> None:
        self.call("delete", recursive)

    def replace(self, target: "HadoopPath") -> None:
        if target.exists():
            target._delete(recursive=False)
        if not self.call("rename", target._java()):
            raise OSError(errno.EIO, f"it could not be moved to {target}", self.uri)

    def open(self, mode: str) -> IO[bytes]:
        if mode == "wb":
            return io.BufferedWriter(_Stream(self, writing=True))
        return io.BufferedReader(_Stream(self, writing=False))

    def read_bytes(self) -> bytes:
        with self.open("rb") as file:
            return file.read(self.stat().st_size)

    def write_bytes(self, data: bytes) -> None:
        with self.open("wb") as file:
            file.write(data)


def locate(path: str, session: Callable[[], Any]) -> Location:
    """The location of a path or URI as a user wrote it.

    `session` gives the Spark session, or None. It is called only for a URI that Python cannot open.
    """
    local = on_disk(path)
    if local:
        is_mounted = is_uri(path) or is_volume(path)
        return MountedPath(local) if is_mounted else Path(local)
    spark = session()
    if spark is None:
        raise InputError(f"Only Spark can reach '{path}'. Set engine: spark, or give a local path.")
    if is_connect(spark):
        raise InputError(
            f"Spark Connect cannot keep files at '{path}'. Use a volume, a mount or a local folder."
        )
    try:
        return HadoopPath.of(path, spark)
    except OSError as error:
        raise InputError(
            f"Spark cannot reach '{path}'. Check the URI and its connector. {error.strerror}"
        ) from None
