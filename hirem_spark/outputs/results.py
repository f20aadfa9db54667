"""What a job returns."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from hirem_spark.engines.base import Table
from hirem_spark.errors import suggest
from hirem_spark.outputs.terminal import describe
from hirem_spark.stages.records import Records

if TYPE_CHECKING:
    from hirem_spark.model import HierarchicalModel


@dataclass(eq=False, repr=False)
class Results(Mapping[str, Table]):
    """The result tables by name, as in `results["reserve"]`.

    On Spark, the tables with a row per claim are Spark DataFrames; all others are pandas DataFrames.
    """

    _tables: dict[str, Table]
    _heading: str
    models: dict[str, "HierarchicalModel"] = field(default_factory=dict)
    output: Path | None = None
    run_id: str | None = None
    # What went wrong without stopping the job: a failed group, or logging to MLflow.
    failures: list[str] = field(default_factory=list)
    _records: Records | None = None

    def __getitem__(self, name: str) -> Table:
        if name not in self._tables:
            raise KeyError(f"There is no table '{name}'. {suggest(str(name), self._tables)}")
        return self._tables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return describe(self._heading, self._tables, self.output, self.run_id)
