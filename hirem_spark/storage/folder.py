"""The output folder.

Results are written aside and swapped in whole, and other people's files are never touched.
"""

import json
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from hirem_spark._version import __version__
from hirem_spark.engines.local import write_frame
from hirem_spark.engines.locations import Location, exists, remove
from hirem_spark.errors import InputError
from hirem_spark.migrations import MANIFEST_FILE
from hirem_spark.progress import log
from hirem_spark.storage.lock import FolderLock
from hirem_spark.storage.swap import JOURNAL, MANIFEST, Journal, Swap
from hirem_spark.storage.writing import writing_to

_STAGING = ".hirem-spark-staging-"


def write_small(
    folder: Location, tables: Mapping[str, pd.DataFrame], files: Mapping[str, str]
) -> None:
    """Write tables that the driver holds, and text files, under their names in the folder."""
    for name, table in tables.items():
        write_frame(table, folder / name)
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(text.encode("utf-8"))


def refuse_half_swapped(folder: Location) -> None:
    """Stop if a job's results are on their way into the folder.

    This is for readers of another job's output, where a table may be missing or lack some files.
    """
    if any((staging / JOURNAL).exists() for staging in folder.glob(f"{_STAGING}*")):
        raise InputError(
            f"The results in {folder} are half replaced. Wait for the job that is writing them "
            "or, if it was killed, run it again."
        )


def _recover(staging: Location) -> None:
    """Finish the swap of a job that was killed, or else remove what it had written.

    The caller holds the lock.
    """
    if (staging / JOURNAL).exists():
        Swap(staging).finish()
    else:
        remove(staging)


def _entries_left(job: str, entries: list[str], fresh: list[str]) -> list[str]:
    """An earlier job's entries without those that `fresh` ones replace. The user is told."""
    # Every job writes notes.
    lost = (set(entries) & set(fresh)) - {"notes"}
    if lost:
        names = ", ".join(sorted(lost))
        log.warning("Replacing %s of the earlier `%s` job in this folder.", names, job)
    return [entry for entry in entries if entry not in fresh]


class OutputFolder:
    """A folder that one job holds until `close`.

    The manifest lists, per stage, the entries that this product wrote and what they were made from.
    """

    def __init__(self, path: Location, job: str) -> None:
        self.path = path
        self.staging = path / f"{_STAGING}{uuid.uuid4().hex[:12]}"
        self.fresh = self.staging / "new"
        self.scratch = self.staging / "scratch"
        self._lock = FolderLock(path, job)
        with writing_to(f"the output folder {path}"):
            self._created = not path.exists()
            self._lock.acquire()
            try:
                for staging in list(path.glob(f"{_STAGING}*")):
                    _recover(staging)
                self.fresh.mkdir(parents=True)
            except BaseException:
                self._lock.release()
                raise

    @property
    def stages(self) -> dict[str, Any]:
        """The manifest's stages, by name. Each has its `entries`, and whatever its job adds."""
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if manifest["format_version"] <= MANIFEST_FILE.version:
                return dict(MANIFEST_FILE.upgraded(manifest)["stages"])
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{self.path / MANIFEST} is damaged. Choose another output folder."
            ) from None
        raise InputError(
            f"{self.path} was written by hirem-spark {manifest['written_by']}. "
            "Upgrade, or choose another folder."
        )

    def entries(self, stages: Collection[str] | None = None) -> set[str]:
        """The names of the files and tables that the stages wrote; by default, all the stages."""
        entries: set[str] = set()
        for name, stage in self.stages.items():
            if stages is None or name in stages:
                entries.update(stage["entries"])
        return entries

    def refuse_overwriting(self, names: Iterable[str]) -> None:
        """Stop if any of the names is taken by something that this product did not write."""
        own = self.entries()
        for name in names:
            if name not in own and exists(self.path / name):
                raise InputError(
                    f"{self.path / name} was not written by hirem-spark, and would be replaced. "
                    "Move it, or choose another output."
                )

    def at_stake(self, names: Collection[str]) -> list[Location]:
        """Those of the named entries that are there, and that a job would replace or remove."""
        entries = [self.path / name for name in sorted(self.entries() & set(names))]
        return [entry for entry in entries if exists(entry)]

    def publish(self, stages: dict[str, Any], outdated: Collection[str] = ()) -> None:
        """Swap in what was written to `fresh`.

        The `outdated` stages' entries go, so that runs are never mixed.
        """
        self._lock.confirm()
        fresh = sorted(entry.name for entry in self.fresh.iterdir())
        self.refuse_overwriting(fresh)
        replaced = [*outdated, *stages]
        kept = {}
        for name, stage in self.stages.items():
            if name not in replaced:
                kept[name] = stage | {"entries": _entries_left(name, stage["entries"], fresh)}
        manifest = {
            "format_version": MANIFEST_FILE.version,
            "written_by": __version__,
            "stages": kept | stages,
        }
        removed = self.entries(replaced) - set(fresh)
        swap = Swap(self.staging)
        swap.begin(Journal(manifest, sorted(removed), fresh))
        swap.finish()

    def close(self) -> None:
        """Give up the folder. A swap that was cut short is left for the next job to finish."""
        if self._lock.is_inherited:
            return
        try:
            if not (self.staging / JOURNAL).exists():
                remove(self.staging)
        finally:
            self._lock.release()
        # Another job may have come in by now.
        with suppress(OSError):
            if self._created and not any(self.path.iterdir()):
                self.path.rmdir()
