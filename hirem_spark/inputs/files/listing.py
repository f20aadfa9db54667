"""Which files of a path, folder or glob are data."""

import fnmatch
import glob
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from hirem_spark.errors import InputError
from hirem_spark.inputs.files.commits import Commits
from hirem_spark.inputs.values.raw import Done, ReaderFinding
from hirem_spark.paths import from_file_uri, is_file_uri, is_hidden, is_system_file, names_in


class TableLog(NamedTuple):
    """Where a table format says which of a table's files count."""

    kind: str
    folder: str
    # What the folder holds, where an export's own folder could have its name.
    files: str = ""
    remedy: str = "Give it as a `table`, by its name in the catalog, or export it."

    def is_in(self, table: Any) -> bool:
        """Whether a Path, or a HadoopPath, holds such a log."""
        log = table / self.folder
        return any(log.glob(self.files)) if self.files else bool(log.exists())

    def error(self, table: str) -> InputError:
        """The error for a table that is given as a folder of files."""
        return InputError(
            f"{table} is {self.kind}, whose files also hold rows that were deleted, replaced or "
            f"never committed. {self.remedy}"
        )


TABLE_LOGS = (
    TableLog(
        "a Delta table",
        "_delta_log",
        remedy="Give it as a `table`, such as delta.`/the/path`, or export it.",
    ),
    TableLog(
        "the output of a stream",
        "_spark_metadata",
        remedy="Give it as a `table`, such as parquet.`/the/path`, or export it.",
    ),
    TableLog("a Hudi table", ".hoodie"),
    TableLog("an Iceberg table", "metadata", "*.metadata.json*"),
    TableLog("a Paimon table", "snapshot", "LATEST"),
)
# The folders of Hive's transactional tables, which have their log in the metastore.
_HIVE_WRITE = re.compile(r"base_\d{7}(_v\d+)?|(delete_)?delta_\d{7}_\d{7}(_v?\d+)?")
_HIVE = TableLog("a transactional Hive table", "")


@dataclass(frozen=True)
class Listing:
    """A source's files in order, with their sizes in bytes, and what was left out."""

    sizes: dict[str, int]
    done: Done = ()


def find_files(path: str) -> list[str]:
    """The data files of a path, folder or glob on this machine."""
    return list(list_files(path).sizes)


def list_files(path: str) -> Listing:
    """The same with their sizes. A file that is named in full is always data."""
    if is_file_uri(path):
        path = from_file_uri(path)
    if os.path.isfile(path):
        return Listing({path: _size(path)})
    files = data_files(path)
    if not files:
        raise InputError(
            f"No file found at {path}. Check the path; it starts from the configuration's folder."
        )
    _refuse_versioned_tables(files)
    sizes = {file: _size(file) for file in files}
    return committed_files(sizes, lambda folder: Commits.read(Path(folder)))


def data_files(path: str) -> list[str]:
    """The files in a folder or glob, also behind links. A folder that cannot be listed stops it."""
    if os.path.exists(path):
        return once_each(_files_in(path, path))
    # A glob would pass over such a folder.
    for parent in map(str, Path(path).parents):
        for folder in glob.glob(parent):
            if folder != parent and is_data(folder, path) and not os.path.isfile(folder):
                _names(folder)
    files: list[str] = []
    for match in glob.glob(path):
        files += _files_in(match, path)
    return once_each(files)


def _unreadable(path: str, error: OSError) -> InputError:
    remedy = "Mend or remove the link." if os.path.islink(path) else "Check its permissions."
    return InputError(f"Cannot read {path}: {error.strerror}. {remedy}")


def _names(folder: str) -> list[str]:
    try:
        # With the dot, the right to enter the folder is tried too.
        return os.listdir(os.path.join(folder, os.curdir))
    except OSError as error:
        raise _unreadable(folder, error) from None


def _files_in(place: str, pattern: str, above: tuple[str, ...] = ()) -> Iterator[str]:
    """`above` has the real folders on the way here, since a link may lead back to one."""
    if not is_data(place, pattern):
        return
    if os.path.isfile(place):
        yield place
        return
    real = os.path.realpath(place)
    if real not in above:
        for name in _names(place):
            yield from _files_in(os.path.join(place, name), pattern, (*above, real))


def once_each(files: Iterable[str]) -> list[str]:
    """A file that a link such as `latest` also leads to counts once, under its own name."""
    by_real_path: dict[str, list[str]] = {}
    for file in sorted(files):
        by_real_path.setdefault(os.path.realpath(file), []).append(file)
    return [min(names, key=_links_in) for names in by_real_path.values()]


def _links_in(file: str) -> int:
    return sum(place.is_symlink() for place in (Path(file), *Path(file).parents))


def _size(file: str) -> int:
    try:
        return os.path.getsize(file)
    except OSError as error:
        raise _unreadable(file, error) from None


def is_data(file: str, pattern: str) -> bool:
    """Whether a file has no hidden name in its path, other than those that the user spelt out."""
    typed = names_in(pattern)

    def was_asked_for(name: str) -> bool:
        if name in typed:
            return True
        # As in a shell, `*` does not ask for a hidden name, and `_old*` does.
        alike = [part for part in typed if part[0] == name[0] and fnmatch.fnmatchcase(name, part)]
        return bool(alike) and not is_system_file(name)

    return all(was_asked_for(name) for name in names_in(file) if is_hidden(name))


def refuse_hive_table(folder: str) -> None:
    """Stop if the folder is one write to a transactional Hive table."""
    table, name = os.path.split(folder)
    if _HIVE_WRITE.fullmatch(name):
        raise _HIVE.error(table)


def _refuse_versioned_tables(files: Iterable[str]) -> None:
    folders: set[Path] = set()
    for file in files:
        # A link may lead into a table, and a relative path may start within one.
        folders.update(Path(file).parents, Path(file).resolve().parents)
    for folder in sorted(folders):
        refuse_hive_table(str(folder))
        for log in TABLE_LOGS:
            if os.path.isdir(folder / log.folder) and log.is_in(folder):
                raise log.error(str(folder))


def _refuse_absent(absent: set[str], folder: str) -> None:
    if absent:
        raise InputError(
            f"{folder} lacks {len(absent):,} of the files that its `_committed_` markers list, "
            f"such as {min(absent)}, so rows are missing. Copy the folder again or, if they were "
            "removed on purpose, write the data that remain to a new folder."
        )


def committed_files(sizes: Mapping[str, int], commits_in: Callable[[str], Commits]) -> Listing:
    """Without the files of failed writes, and those that an overwrite replaced.

    `commits_in` reads the markers of a folder.
    """
    commits: dict[str, Commits] = {}
    kept: dict[str, int] = {}
    done: list[ReaderFinding] = []
    for file in sorted(sizes):
        folder, name = os.path.split(file)
        if folder not in commits:
            commits[folder] = commits_in(folder)
            _refuse_absent(commits[folder].absent, folder)
        if name in commits[folder].removed:
            done.append(ReaderFinding("superseded_files", 1, file))
        elif commits[folder].is_uncommitted(name):
            done.append(ReaderFinding("uncommitted_files", 1, file))
        else:
            kept[file] = sizes[file]
    if not kept:
        raise InputError(
            f"{min(sizes)} and any other files found are from a write that did not finish, "
            "or that a later one replaced. Let the write finish, or run it again."
        )
    return Listing(kept, tuple(done))
