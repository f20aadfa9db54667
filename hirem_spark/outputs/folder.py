"""The output folder. Results are written aside and swapped in whole, and other people's files are never touched."""

import json
import os
import shutil
import time
import uuid
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from hirem_spark._version import __version__
from hirem_spark.config.loading import is_uri
from hirem_spark.errors import InputError
from hirem_spark.progress import log

MANIFEST = "hirem-spark.json"
FORMAT_VERSION = 1
_STAGING = ".hirem-spark-staging-"
_JOURNAL = "journal.json"
_ABANDONED_SECONDS = 7 * 24 * 3600


def _write_json(path: Path, value: Any) -> None:
    draft = path.with_name(f".{path.name}.draft")
    draft.write_text(json.dumps(value, indent=1))
    os.replace(draft, path)


class OutputFolder:
    """The manifest lists, per stage, the entries that this product wrote and what they were made from."""

    def __init__(self, path: str) -> None:
        if is_uri(path):
            raise InputError(
                f"The output '{path}' must be a folder that Python can write to, such as a mount or a volume."
            )
        self.path = Path(path)
        self.staging = self.path / f"{_STAGING}{uuid.uuid4().hex[:12]}"
        self.fresh, self.scratch = self.staging / "new", self.staging / "scratch"
        self._created = not self.path.exists()
        try:
            self.fresh.mkdir(parents=True)
        except OSError as error:
            raise InputError(f"Cannot write to the output folder {path}: {error.strerror}. Choose another.") from None
        for staging in self.path.glob(f"{_STAGING}*"):
            if (staging / _JOURNAL).exists():
                self._swap(staging)
            elif time.time() - staging.stat().st_mtime > _ABANDONED_SECONDS:
                shutil.rmtree(staging, ignore_errors=True)

    @property
    def stages(self) -> dict[str, Any]:
        try:
            manifest = json.loads((self.path / MANIFEST).read_text())
            if manifest["format_version"] <= FORMAT_VERSION:
                return dict(manifest["stages"])
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self.path / MANIFEST} is damaged. Choose another output folder.") from None
        raise InputError(
            f"{self.path} was written by hirem-spark {manifest['written_by']}. Upgrade, or choose another folder."
        )

    def _entries(self, stages: Collection[str] | None = None) -> set[str]:
        return {
            entry
            for name, stage in self.stages.items()
            if stages is None or name in stages
            for entry in stage["entries"]
        }

    def refuse_overwriting(self, entries: Iterable[str], inputs: Iterable[str] = ()) -> None:
        own = self._entries()
        for entry in (self.path / name for name in entries):
            if os.path.lexists(entry) and entry.name not in own:
                raise InputError(
                    f"{entry} was not written by hirem-spark, and would be replaced. Move it, or choose another output."
                )
            for path in (path for path in inputs if Path(path).resolve().is_relative_to(entry.resolve())):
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
        removed = self._entries([*outdated, *stages]) - set(fresh)
        # Once the journal is there the results are complete, and the next run finishes a swap that was cut short.
        _write_json(self.staging / _JOURNAL, {"manifest": manifest, "removed": sorted(removed)})
        self._swap(self.staging)

    def _swap(self, staging: Path) -> None:
        journal = json.loads((staging / _JOURNAL).read_text())
        fresh = sorted(entry.name for entry in (staging / "new").iterdir())
        (staging / "old").mkdir(exist_ok=True)
        for name in (*journal["removed"], *fresh):
            if name not in ("", "..") and Path(name).name == name and os.path.lexists(self.path / name):
                os.replace(self.path / name, staging / "old" / name)
        for name in fresh:
            os.replace(staging / "new" / name, self.path / name)
        _write_json(self.path / MANIFEST, journal["manifest"])
        (staging / _JOURNAL).unlink()
        shutil.rmtree(staging, ignore_errors=True)

    def close(self) -> None:
        if not (self.staging / _JOURNAL).exists():
            shutil.rmtree(self.staging, ignore_errors=True)
        if self._created and not any(self.path.iterdir()):
            self.path.rmdir()
