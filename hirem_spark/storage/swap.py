"""Swapping a job's results into the output folder, which ends with all the new or all the old.

A staging folder has the results in `new`. The swap goes:

1. Write the journal. From here on the results are complete.
2. Move the earlier entries to `old`.
3. Write the mark `cleared`.
4. Move the entries of `new` in, and write the manifest.
5. Remove the journal.

A roll-back takes the same steps backwards. So wherever either is killed, the swap can be finished
from there.
"""

import json
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hirem_spark.engines.locations import Location, exists, remove
from hirem_spark.errors import InputError
from hirem_spark.migrations import JOURNAL_VERSION, upgraded_journal
from hirem_spark.storage.open_files import ask_to_close, held_open, may_be_held, patiently
from hirem_spark.storage.writing import write_whole

MANIFEST = "hirem-spark.json"
JOURNAL = "journal.json"


@dataclass(frozen=True)
class Journal:
    """What a swap does: the manifest that it leaves, the entries that go, and those that come."""

    manifest: dict[str, Any]
    removed: list[str]
    fresh: list[str]


def _write_json(path: Location, value: Any) -> None:
    patiently(partial(write_whole, path, json.dumps(value, indent=1).encode()))


def _move(source: Location, target: Location) -> None:
    """Move a file or a folder, into the other half of it if that is at the target already.

    An object store moves a folder by copying and then deleting, so a move can be cut short halfway.
    """
    if not (source.is_dir() and target.is_dir()):
        patiently(partial(source.replace, target))
        return
    for entry in list(source.glob("*")):
        _move(entry, target / entry.name)
    remove(source)


def _names_in(folder: Location) -> list[str]:
    return sorted(entry.name for entry in folder.glob("*"))


def _plain_names(names: list[str]) -> list[str]:
    """A journal or manifest that was edited must not reach outside the folder."""
    return [name for name in names if name not in ("", "..") and Path(name).name == name]


class Swap:
    """The swap of one staging folder into the output folder that holds it."""

    def __init__(self, staging: Location) -> None:
        self._staging = staging
        self._folder = staging.parent
        self._new = staging / "new"
        self._old = staging / "old"
        self._journal = staging / JOURNAL
        self._cleared = staging / "cleared"

    def begin(self, journal: Journal) -> None:
        """Write the journal. From here on, any job can finish the swap."""
        _write_json(self._journal, {"format_version": JOURNAL_VERSION} | asdict(journal))

    def finish(self) -> None:
        """Go on from wherever the swap stands.

        If the file system refuses, roll back and raise an InputError.
        """
        journal = self._read_journal()
        try:
            self._go_forward(journal)
        except OSError as error:
            raise InputError(self._give_up(journal, error)) from None
        self._end()

    def _read_journal(self) -> Journal:
        try:
            stored = upgraded_journal(json.loads(self._journal.read_bytes()), self._staging)
            if stored["format_version"] <= JOURNAL_VERSION:
                removed = _plain_names(stored["removed"])
                return Journal(stored["manifest"], removed, _plain_names(stored["fresh"]))
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(f"{self._journal} is damaged. Choose another output folder.") from None
        raise InputError(
            f"A later hirem-spark left {self._folder} half replaced. "
            "Upgrade, or choose another folder."
        )

    def _go_forward(self, journal: Journal) -> None:
        if not self._cleared.exists():
            self._old.mkdir(exist_ok=True)
            for name in (MANIFEST, *journal.removed, *journal.fresh):
                if exists(self._folder / name):
                    _move(self._folder / name, self._old / name)
            self._cleared.write_bytes(b"")
        for name in _names_in(self._new):
            _move(self._new / name, self._folder / name)
        manifest = self._folder / MANIFEST
        if not manifest.exists() or json.loads(manifest.read_bytes()) != journal.manifest:
            _write_json(manifest, journal.manifest)

    def _go_back(self, journal: Journal) -> None:
        if self._cleared.exists():
            self._new.mkdir(exist_ok=True)
            for name in journal.fresh:
                if exists(self._folder / name):
                    _move(self._folder / name, self._new / name)
            patiently(self._cleared.unlink)
        for name in _names_in(self._old):
            _move(self._old / name, self._folder / name)

    def _end(self) -> None:
        # The folder is whole by now. A journal that will not go only has the next job finish the
        # swap once more.
        with suppress(OSError):
            patiently(self._journal.unlink)
            remove(self._staging)

    def _give_up(self, journal: Journal, error: OSError) -> str:
        """Roll back, and say how things stand."""
        try:
            self._go_back(journal)
        except OSError as second_error:
            return (
                f"The results in {self._folder} are half replaced, and the earlier ones could not "
                "be put back. Nothing is lost: the next job there finishes the swap. "
                f"{self._remedy(journal, second_error)}"
            )
        self._end()
        return (
            f"The results in {self._folder} could not be replaced, and the earlier ones are as "
            f"they were. {self._remedy(journal, error)}"
        )

    def _remedy(self, journal: Journal, error: OSError) -> str:
        if not may_be_held(error):
            return (
                f"The file system said of {error.filename}: {error.strerror}. "
                "Mend that, and run the job again."
            )
        # The error names the table's folder, not the file in it.
        entries = [self._folder / name for name in (MANIFEST, *journal.removed, *journal.fresh)]
        if held := held_open(entries):
            return ask_to_close(held)
        named = {str(error.filename), str(error.filename2)}
        refused = error.filename
        for entry in entries:
            if str(entry) in named:
                refused = f"a file in {entry}" if entry.is_dir() else entry
        return (
            f"Close any program that has {refused} open, check that you may change it, "
            f"and run the job again ({error.strerror})."
        )
