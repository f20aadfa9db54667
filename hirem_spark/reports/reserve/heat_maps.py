"""The observed triangles, completed by the leading model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hirem_spark.reports import html
from hirem_spark.reports.subject import Subject, rows_of

_TITLES = {"paid": "Paid in the period", "open": "Claims open at the period's start"}
# Judgements of what fits on the page: ten years by month, and six digits in a cell.
_MOST_PERIODS = 120
_IN_THOUSANDS_FROM = 1e6


def _fill(grid: np.ndarray, cells: pd.DataFrame, values: pd.Series | bool) -> None:
    grid[cells["rep_period"] - 1, cells["dev"] - 1] = values


def _heat_map(
    title: str, observed: pd.DataFrame, projected: pd.DataFrame, labels: list[str], corner: str
) -> Iterator[str]:
    periods = len(labels)
    last_projected = projected["dev"].max() if len(projected) else 0
    last_dev = int(max(observed["dev"].max(), last_projected))
    width = min(last_dev, _MOST_PERIODS)
    observed = observed[observed["dev"] <= width]
    projected = projected[projected["dev"] <= width]

    values = np.full((periods, width), np.nan)
    is_projected = np.zeros((periods, width), bool)
    _fill(values, projected, projected["value"])
    _fill(is_projected, projected, True)
    # Where a cell is in both, the observed value stands.
    _fill(values, observed, observed["value"])
    _fill(is_projected, observed, False)

    if np.nanmax(np.abs(values)) >= _IN_THOUSANDS_FROM:
        values = values / 1000
        title += ", in thousands"
    yield html.tag("h3", title)
    yield html.heat_map(values, is_projected, labels, corner)


def triangles(subject: Subject) -> Iterator[str]:
    """The amounts paid and the claims open, by reporting and development period."""
    cells = subject.whole_book("triangles")
    projection = subject.whole_book("projected_triangles", model=subject.lead)
    periods = int(cells["rep_period"].max())
    yield html.tag("h2", "The projected triangles")
    if periods > _MOST_PERIODS:
        yield html.note(f"{periods} periods are too many to show. The workbook has the triangles.")
        return
    label_column = "rep_period_end" if "rep_period_end" in cells else "rep_period"
    labels = [str(label) for label in cells.groupby("rep_period")[label_column].first()]
    corner = "reported by" if subject.has_claims else "origin"
    start = "report" if subject.has_claims else "origin"
    for measure, title in _TITLES.items():
        observed = rows_of(cells, measure=measure)
        projected = rows_of(projection, measure=measure)
        if len(observed):
            yield from _heat_map(title, observed, projected, labels, corner)
    yield html.note(
        f"Columns are development periods since the {start}. "
        f"Blue is observed; orange and italic is projected by {subject.lead}."
    )
