"""`reserve.xlsx`: a summary and the exhibits, and then the result tables."""

from collections.abc import Mapping
from pathlib import Path

from hirem_spark.config.schema import Config
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.workbook.front import add_front_sheets
from hirem_spark.reports.workbook.sheets import Workbook


def write_workbook(
    path: Path, subject: Subject, heading: str, config: Config, lengths: Mapping[str, int]
) -> None:
    """`lengths` has the full number of rows of the tables that come already cut."""
    workbook = Workbook(path)
    add_front_sheets(workbook.book, subject, heading, config)
    for name, frame in subject.tables.items():
        if name == "triangles":
            workbook.add_triangles(frame)
        # The paths are for the report's chart.
        elif name != "path_totals":
            workbook.add_table(name, frame, lengths.get(name, len(frame)))
    workbook.close()
