"""Which files of a URI are data.

Spark lists them, but leaves out the logs and markers that say which ones count.
"""

import posixpath
import sys
from collections.abc import Callable, Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pyspark.errors import AnalysisException, IllegalArgumentException

from hirem_spark.engines.locations import Location, on_databricks, on_disk
from hirem_spark.engines.spark.hadoop import HadoopPath
from hirem_spark.engines.spark.session import is_connect
from hirem_spark.engines.spark.uris import load
from hirem_spark.errors import InputError
from hirem_spark.inputs.files.commits import COMMITTED, STARTED, Commits, write_id
from hirem_spark.inputs.files.listing import (
    TABLE_LOGS,
    Listing,
    TableLog,
    committed_files,
    data_files,
    is_data,
    once_each,
    refuse_hive_table,
)
from hirem_spark.paths import names_in, scheme_and_host

# From a URI to what the driver opens.
Opener = Callable[[str], Location]
# Each look at a folder mostly waits for the store. The number is a judgement.
_LOOKS_AT_ONCE = 8


def whole_files(spark: Any) -> Any:
    """A reader that gives a row for each file."""
    return spark.read.format("binaryFile").option("recursiveFileLookup", True)


def _open_on_disk(uri: str) -> Path:
    return Path(on_disk(uri) or uri)


def find_opener(spark: Any, file: str) -> Opener | None:
    """How the driver itself opens this file and those near it. None if only Spark's readers can."""
    local = on_disk(file)
    if local:
        return _open_on_disk if Path(local).exists() else None
    if is_connect(spark):
        return None
    try:
        known = HadoopPath.of(file, spark)
        known.stat()
    except Exception:
        # A catalog may give its credentials to Spark's readers alone, or bar calls into the JVM.
        return None
    return lambda uri: replace(known, uri=uri)


def list_uri(spark: Any, uri: str) -> Listing:
    """The data files of a file, folder or glob, under the names that Spark has for them."""
    if local := on_disk(uri):
        # Spark passes over a broken link, and has no clear message for a folder that is locked.
        data_files(local)
    try:
        found = _sizes(load(whole_files(spark), uri))
        is_glob = False
    except AnalysisException:
        # No file has that very name.
        found = _match_glob(spark, uri)
        is_glob = True
    sizes = {file: size for file, size in found.items() if is_data(file, uri)}
    if not sizes:
        raise InputError(f"No file found at {uri}. Check the path.")
    first = min(sizes)
    # As on a disk, a file that is named in full is always data.
    if names_in(first) == names_in(uri):
        return Listing(sizes)
    if local:
        by_path = {on_disk(file) or file: file for file in sizes}
        sizes = {by_path[path]: sizes[by_path[path]] for path in once_each(by_path)}
    opener = find_opener(spark, first)
    _refuse_versioned_tables(sizes, partial(_has_log, spark, opener))
    if opener:
        return committed_files(sizes, lambda folder: Commits.read(opener(folder)))
    # Databricks' own listing follows the markers, except through a glob.
    if not is_glob and (on_databricks() or "databricks.connect" in sys.modules):
        return Listing(dict(sorted(sizes.items())))
    return _without_reading_markers(sizes, partial(_exists, spark), uri)


def _sizes(files: Any) -> dict[str, int]:
    return dict(files.select("path", "length").collect())


def _match_glob(spark: Any, uri: str) -> dict[str, int]:
    try:
        return _sizes(whole_files(spark).load(uri))
    except IllegalArgumentException as error:
        reason = str(error).splitlines()[0]
        raise InputError(
            f"Spark cannot match {uri}: a name with a colon breaks its globs. "
            f"Name the folder itself. {reason}"
        ) from None


def _exists(spark: Any, uri: str, holding: str = "") -> bool:
    """Whether Spark finds a file or folder or, in that folder, a file that matches `holding`."""
    try:
        reader = spark.read.format("binaryFile")
        if holding:
            return bool(load(reader.option("pathGlobFilter", holding), uri).select("path").head())
        # Asking for the columns makes Spark Connect look.
        return bool(load(reader, uri).columns)
    except AnalysisException:
        return False


def _has_log(spark: Any, opener: Opener | None, folder: str, log: TableLog) -> bool:
    if opener:
        return log.is_in(opener(folder))
    return _exists(spark, posixpath.join(folder, log.folder), log.files)


def _folders_above(files: Iterable[str]) -> set[str]:
    """Every folder on the way to any of the files, from the root of their file system."""
    folders = set()
    for file in files:
        folder = scheme_and_host(file)
        folders.add(folder + "/")
        for name in names_in(file)[:-1]:
            folder = f"{folder}/{name}"
            folders.add(folder)
    return folders


def _refuse_versioned_tables(
    files: Collection[str], has_log: Callable[[str, TableLog], bool]
) -> None:
    """Stop if any of the files belongs to a table whose log says which of them count.

    A log can be any number of folders above its files, and a glob can reach into many tables.
    """
    holds_them_all = posixpath.commonprefix(list(files)).rpartition("/")[0]

    def log_in(folder: str) -> TableLog | None:
        try:
            return next((log for log in TABLE_LOGS if has_log(folder, log)), None)
        except Exception:
            # The right to read a folder gives no right to look into those above it.
            if len(folder) < len(holds_them_all):
                return None
            raise

    folders = sorted(_folders_above(files))
    with ThreadPoolExecutor(_LOOKS_AT_ONCE) as pool:
        for folder, log in zip(folders, pool.map(log_in, folders), strict=True):
            refuse_hive_table(folder)
            if log:
                raise log.error(folder)


def _without_reading_markers(
    sizes: dict[str, int], exists: Callable[[str], bool], uri: str
) -> Listing:
    """The files of finished writes, for a driver that cannot open the markers.

    Spark's readers tell whether a marker is there, but not which files it adds and removes.
    """
    writes: dict[str, set[str]] = {}
    for file in sizes:
        folder, name = posixpath.split(file)
        writes.setdefault(folder, set()).add(write_id(name) or "")
    marked = set()

    def unfinished_in(folder: str) -> Commits:
        commits = Commits()
        for write in writes[folder] - {""}:
            if exists(f"{folder}/{COMMITTED}{write}"):
                marked.add(write)
            elif exists(f"{folder}/{STARTED}{write}"):
                commits.started.add(write)
        return commits

    listing = committed_files(sizes, unfinished_in)
    finished = {write_id(posixpath.basename(file)) for file in listing.sizes}
    if marked and len(finished) > 1:
        raise InputError(
            f"{uri} holds the files of several writes by Databricks, and this session cannot read "
            "the markers that say whether one replaced another. On Databricks, name the folder "
            "itself, without a glob. Elsewhere, copy the folder to a disk that the driver sees, "
            "and give that path."
        )
    return listing
