"""Writing the report and the workbook from the tables that a job has just stored."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow.compute as pc
import pyarrow.dataset

from hirem_spark.config.schema import Config
from hirem_spark.reports.reserve import reserve_report
from hirem_spark.reports.workbook import write_workbook

REPORT, WORKBOOK = "report.html", "reserve.xlsx"
# Of the tables with a row per claim: the largest reserves per model, and the first rows of the others.
LARGEST_CLAIMS, FIRST_ROWS = 1000, 200
_BY_CLAIM = ("records", "claim_states", "paths")


def _largest(stored: pyarrow.dataset.Dataset) -> pd.DataFrame:
    """Batch by batch, so that the driver never holds the book."""
    kept = stored.schema.empty_table().to_pandas()
    for batch in stored.to_batches():
        floor = kept.groupby("model")["estimate"].agg(
            lambda values: values.min() if len(values) == LARGEST_CLAIMS else None
        )
        for model in pc.unique(batch["model"]).to_pylist():
            rows = batch.filter(pc.equal(batch["model"], model))
            if pd.notna(floor.get(model)):
                rows = rows.filter(pc.greater_equal(rows["estimate"], floor[model]))
            top = rows.take(
                pc.sort_indices(rows, [("estimate", "descending"), ("claim_id", "ascending")])[:LARGEST_CLAIMS]
            ).to_pandas()
            kept = pd.concat([kept, top]) if len(kept) and len(top) else top if len(top) else kept
        kept = kept.sort_values(["estimate", "claim_id"], ascending=[False, True]).groupby("model").head(LARGEST_CLAIMS)
    return kept


def write_reserve_files(
    folder: Path, stored: Mapping[str, Path], given: Mapping[str, pd.DataFrame], heading: str, config: Config
) -> None:
    """`stored` has the folder of each table that is not `given`."""
    tables, lengths, case_reserves = dict(given), {}, None
    for name, path in stored.items():
        dataset = pyarrow.dataset.dataset(str(path), format="parquet")
        lengths[name] = dataset.count_rows()
        if name == "claim_reserves":
            tables[name] = _largest(dataset)
        else:
            tables[name] = (dataset.head(FIRST_ROWS) if name in _BY_CLAIM else dataset.to_table()).to_pandas()
        if name == "claim_states" and "case_reserve" in dataset.schema.names:
            case_reserves = sum(
                pc.sum(batch[0]).as_py() or 0.0 for batch in dataset.to_batches(columns=["case_reserve"])
            )
    (folder / REPORT).write_text(reserve_report(tables, heading, config, case_reserves), encoding="utf-8")
    write_workbook(folder / WORKBOOK, {name: table for name, table in tables.items() if name != "path_totals"}, lengths)
