"""The output folder. Results are written aside and swapped in whole, and other people's files are never touched."""

import json
import time
import uuid
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hirem_spark._version import __version__
from hirem_spark.engines.local import write_frame
from hirem_spark.engines.locations import Location, exists, on_disk, remove
from hirem_spark.errors import InputError
from hirem_spark.progress import log

MANIFEST = "hirem-spark.json"
FORMAT_VERSION = 1
_STAGING = ".hirem-spark-staging-"
_JOURNAL, _STARTED, _CLEARED = "journal.json", "started", "cleared"
# How long another job's swap may be under way, on a disk and on one of Spark's file systems.
_SWAP_SECONDS, _REMOTE_SWAP_SECONDS = 3, 120
_ABANDONED_SECONDS = 7 * 24 * 3600


def write_whole(path: Location, content: bytes) -> None:
    """A reader finds all of the file, or none."""
    draft = path.parent / f".{path.name}.draft"
    draft.write_bytes(content)
    draft.replace(path)


def write_small(folder: Location, tables: Mapping[str, pd.DataFrame], files: Mapping[str, str]) -> None:
    for name, table in tables.items():
        write_frame(table, folder / name)
    for name, text in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(text.encode())


def _write_json(path: Location, value: Any) -> None:
    write_whole(path, json.dumps(value, indent=1).encode())


def _move(source: Location, target: Location) -> None:
    """An object store moves a folder by copying and then deleting, so a move that was cut short leaves two halves."""
    if not (source.is_dir() and target.is_dir()):
        source.replace(target)
        return
    for entry in source.glob("*"):
        _move(entry, target / entry.name)
    remove(source)


def _was_cut_short(journal: Location) -> bool:
    """A job that is still swapping is given time to finish."""
    seconds = _SWAP_SECONDS if isinstance(journal, Path) else _REMOTE_SWAP_SECONDS
    with suppress(FileNotFoundError):
        deadline = min(journal.stat().st_mtime, time.time()) + seconds
        while time.time() < deadline and journal.exists():
            time.sleep(0.2)
    return bool(journal.exists())


def _is_within(path: str, entry: Location) -> bool:
    if isinstance(entry, Path) and (local := on_disk(path)):
        return Path(local).resolve().is_relative_to(entry.resolve())
    return f"{path}/".startswith(f"{entry}/")


class OutputFolder:
    """The manifest lists, per stage, the entries that this product wrote and what they were made from."""

    def __init__(self, path: Location) -> None:
        self.path = path
        self.staging = self.path / f"{_STAGING}{uuid.uuid4().hex[:12]}"
        self.fresh, self.scratch = self.staging / "new", self.staging / "scratch"
        try:
            self._created = not self.path.exists()
            self.fresh.mkdir(parents=True)
            (self.staging / _STARTED).write_bytes(b"")
        except OSError as error:
            raise InputError(f"Cannot write to the output folder {path}: {error.strerror}. Choose another.") from None
        for staging in self.path.glob(f"{_STAGING}*"):
            if _was_cut_short(staging / _JOURNAL):
                self._swap(staging)
            # An object store gives a folder no date, so that of a file is taken.
            elif (staging / _STARTED).exists() and time.time() - (
                staging / _STARTED
            ).stat().st_mtime > _ABANDONED_SECONDS:
                remove(staging)

    @property
    def stages(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_bytes())
            if manifest["format_version"] <= FORMAT_VERSION:
                return dict(manifest["stages"])
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path / MANIFEST} is damaged. Choose another output folder.") from None
        raise InputError(
            f"{self.path} was written by hirem-spark {manifest['written_by']}. Upgrade, or choose another folder."
        )

    def entries(self, stages: Collection[str] | None = None) -> set[str]:
        return {
            entry
            for name, stage in self.stages.items()
            if stages is None or name in stages
            for entry in stage["entries"]
        }

    def refuse_overwriting(self, entries: Iterable[str], inputs: Iterable[str] = ()) -> None:
        own = self.entries()
        for entry in (self.path / name for name in entries):
            if exists(entry) and entry.name not in own:
                raise InputError(
                    f"{entry} was not written by hirem-spark, and would be replaced. Move it, or choose another output."
                )
            for path in (path for path in inputs if _is_within(path, entry)):
                raise InputError(f"The input {path} would be replaced by this job's results. Choose another output.")

    def publish(self, stages: dict[str, Any], outdated: Collection[str] = ()) -> None:
        """Swap in what was written to `fresh`. The `outdated` stages' entries go, so that runs are never mixed."""
        fresh = [entry.name for entry in self.fresh.iterdir()]
        self.refuse_overwriting(fresh)
        kept = {name: stage for name, stage in self.stages.items() if name not in (*outdated, *stages)}
        for name, stage in kept.items():
            if shared := sorted(set(stage["entries"]) & set(fresh) - {"notes"}):
                log.warning("Replacing %s of the earlier `%s` job in this folder.", ", ".join(shared), name)
            stage["entries"] = [entry for entry in stage["entries"] if entry not in fresh]
        manifest = {"format_version": FORMAT_VERSION, "written_by": __version__, "stages": kept | stages}
        removed = self.entries([*outdated, *stages]) - set(fresh)
        # Once the journal is there the results are complete, and the next run finishes a swap that was cut short.
        _write_json(self.staging / _JOURNAL, {"manifest": manifest, "removed": sorted(removed)})
        self._swap(self.staging)

    def _swap(self, staging: Location) -> None:
        journal = json.loads((staging / _JOURNAL).read_bytes())
        fresh = sorted(entry.name for entry in (staging / "new").glob("*"))
        if not (staging / _CLEARED).exists():
            (staging / "old").mkdir(exist_ok=True)
            for name in (*journal["removed"], *fresh):
                if name not in ("", "..") and Path(name).name == name and exists(self.path / name):
                    _move(self.path / name, staging / "old" / name)
            (staging / _CLEARED).write_bytes(b"")
        for name in fresh:
            _move(staging / "new" / name, self.path / name)
        _write_json(self.path / MANIFEST, journal["manifest"])
        (staging / _JOURNAL).unlink()
        remove(staging)

    def close(self) -> None:
        if not (self.staging / _JOURNAL).exists():
            remove(self.staging)
        if self._created and not any(self.path.iterdir()):
            self.path.rmdir()
