"""Reading a source without a job around it, which takes Spark one round of tasks."""

import json
from collections import Counter
from dataclasses import asdict, dataclass
from pathlib import Path

import pandas as pd

from hirem_spark.config.source import Source
from hirem_spark.engines.local import LocalEngine
from hirem_spark.frames import pack, unpack
from hirem_spark.inputs.files.headers import everything


@dataclass
class Found:
    chunks: list

    def column(self, name):
        """Its values in order, with dates as text and without the empty ones."""
        return sorted(value for chunk in self.chunks for value in chunk["columns"][name] if value is not None)

    @property
    def counts(self):
        """What the readers reported, by check."""
        counts = Counter()
        for chunk in self.chunks:
            for finding in chunk["done"]:
                counts[finding["check"]] += finding["count"]
        return dict(counts)

    @property
    def was_split(self):
        return not any(chunk["numbered"] for chunk in self.chunks)


def read(spark, path=None, **settings):
    """On the local engine if `spark` is None."""

    def parse(chunk):
        done = [asdict(finding) for finding in chunk.done]
        facts = {"columns": chunk.table.to_pydict(), "done": done, "numbered": chunk.rows is not None}
        yield (), "chunks", pack(json.loads(json.dumps(facts, default=str)))

    if spark is None:
        engine = LocalEngine()
    else:
        from hirem_spark.engines.spark.engine import SparkEngine

        engine = SparkEngine(spark)
    parts = engine.read(Source(path=path and str(path), **settings), "The source", everything(), parse)
    return Found(unpack(engine.collect(parts)["chunks"]))


def mount_lake(spark, name, folder):
    """Make the folder viewfs://NAME/data, which only Spark can open."""
    key = f"fs.viewfs.mounttable.{name}.link./data"
    spark._jsc.hadoopConfiguration().set(key, folder.as_uri())
    spark.conf.set(key, folder.as_uri())
    return f"viewfs://{name}/data"


def databricks_folder(folder, extension="parquet"):
    """A folder after four writes. Its data are the amounts 4 and 8."""
    folder = Path(folder)
    folder.mkdir(parents=True)

    def part(write, label, amount):
        name = f"part-00000-tid-{write}-{label}-c000.{extension}"
        getattr(pd.DataFrame({"amount": [amount]}), f"to_{extension}")(folder / name, index=False)
        return name

    def commit(write, added, removed=()):
        (folder / f"_committed_{write}").write_text(json.dumps({"added": added, "removed": list(removed)}))

    replaced = part(1, "replaced", 1)
    commit(1, [replaced])
    part(2, "failed", 2)
    (folder / "_started_2").touch()
    commit(3, [part(3, "overwrite", 4)], [replaced])
    part(3, "lost-task", 16)
    (folder / "_started_3").touch()
    # A VACUUM has taken this write's markers.
    part(4, "appended", 8)
    commit("vacuum5", [], ["_committed_4"])
    (folder / "_SUCCESS").touch()
