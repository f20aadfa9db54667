"""The finished segments of a fit, or groups of a backtest or study.

They are stored as they come, so that a run that failed or was killed can go on.
"""

import gzip
import json
from typing import Any

from hirem_spark.engines.locations import Location, remove
from hirem_spark.storage.mlflow_runs.entry import safe_name
from hirem_spark.storage.writing import write_whole, writing_to

# Version 2 added `code` to the notes. A group in another format is worked out again.
FORMAT_VERSION = 2
# gzip's fastest: the files last only until the job ends.
_COMPRESSION_LEVEL = 1


class Checkpoints:
    """One job's finished groups, in its output folder. Without one, nothing is stored.

    `stamp` digests all that the results depend on, so those of another configuration or input are
    never found.
    """

    def __init__(self, output: Location | None, job: str, stamp: str) -> None:
        self.folder: Location | None = None
        if output is not None:
            self.folder = output / f".hirem-spark-{job}-progress" / stamp

    def _path(self, group: str) -> Location:
        assert self.folder is not None
        return self.folder / f"{safe_name(group)}.{FORMAT_VERSION}.json.gz"

    def load(self, group: str) -> Any:
        """What was saved for the group. None if nothing was, or if the file is damaged."""
        if self.folder is None:
            return None
        try:
            content = gzip.decompress(self._path(group).read_bytes())
            return json.loads(content)
        except (OSError, EOFError, ValueError):
            return None

    def load_all(self) -> dict[str, Any]:
        """All that was saved, where the groups' names are letters and digits."""
        if self.folder is None or not self.folder.exists():
            return {}
        groups = [path.name.partition(".")[0] for path in self.folder.iterdir()]
        return {group: saved for group in groups if (saved := self.load(group))}

    def save(self, group: str, result: Any) -> None:
        """Store a group's result, which must be fit for JSON."""
        if self.folder is None:
            return
        content = gzip.compress(json.dumps(result).encode(), _COMPRESSION_LEVEL)
        with writing_to(self.folder):
            self.folder.mkdir(parents=True, exist_ok=True)
            write_whole(self._path(group), content)

    def clear(self) -> None:
        """Remove the job's checkpoints, whatever their stamp."""
        if self.folder is not None:
            remove(self.folder.parent)
