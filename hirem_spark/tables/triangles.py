"""The tables `accident_triangles` and `link_ratios`."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.cells import add_cells
from hirem_spark.development.run_off import RunOff
from hirem_spark.frames import by_segment
from hirem_spark.methods.triangle.links import Links

_KEY = ["segment", "measure", "accident_period", "dev"]


def measures_of(run_off: RunOff) -> list[str]:
    counts = ["reported", "closed"] if run_off.reported is not None else []
    return ["paid", *["incurred"] * (run_off.case_reserves is not None), *counts]


def _cells_of_claims(cells: pd.DataFrame, calendar: Calendar) -> Iterator[pd.DataFrame]:
    """With the accidents before the first report, so that the latest diagonal is the ledger."""
    periods = range(cells["calendar_period"].min(), calendar.periods + 1)
    origins = sorted({*cells["origin"], *periods})

    def wide(figure: str) -> pd.DataFrame:
        table = cells.pivot(index="origin", columns="calendar_period", values=figure)
        return table.reindex(index=origins, columns=periods).fillna(0)

    tables = {"paid": wide("paid").cumsum(axis=1)}
    if "case_reserves" in cells:
        tables["incurred"] = tables["paid"] + wide("case_reserves")
    tables["reported"] = wide("reported").cumsum(axis=1)
    tables["closed"] = tables["reported"] - wide("stay_open")

    origin, period = np.meshgrid(origins, periods, indexing="ij")
    is_begun = period >= origin
    for measure, table in tables.items():
        keys = {"accident_period": origin[is_begun], "dev": (period - origin + 1)[is_begun]}
        yield pd.DataFrame({"measure": measure, **keys, "value": table.to_numpy()[is_begun]})


def _cells_given(run_off: RunOff) -> Iterator[pd.DataFrame]:
    for measure in measures_of(run_off):
        values = run_off.triangle(measure)
        row, column = np.nonzero(~np.isnan(values))
        keys = {"accident_period": row + 1, "dev": column + 1}
        yield pd.DataFrame({"measure": measure, **keys, "value": values[row, column]})


def _link_ratios(run_off: RunOff) -> Iterator[pd.DataFrame]:
    for measure in measures_of(run_off):
        every = Links.plain(run_off.triangle(measure))
        chosen = Links.of(run_off, measure)
        row, step = np.nonzero(np.nan_to_num(every.before))
        columns = {
            "measure": measure,
            "accident_period": row + 1,
            "dev": step + 1,
            "link_ratio": every.after[row, step] / every.before[row, step],
            "used": ~np.isnan(chosen.before[row, step]) & ~chosen.is_given[step],
            "average": every.averages[step],
            "factor": chosen.factors[step],
        }
        yield pd.DataFrame(columns)


def _table(pieces: dict[str, Iterator[pd.DataFrame]], calendar: Calendar) -> pd.DataFrame:
    frames = [frame.assign(segment=name) for name, own in pieces.items() for frame in own]
    table = pd.concat(frames, ignore_index=True).astype({"accident_period": int, "dev": int})
    table = table[[*_KEY, *table.columns.drop(_KEY)]]
    if calendar.dated:
        table["accident_period_end"] = calendar.end_dates(table["accident_period"])
    return table


def _with_whole_book(book: Book) -> dict[str, RunOff]:
    return {"all": book.whole_run_off} | book.run_offs


def accident_tables(given: Book, judged: Book) -> dict[str, pd.DataFrame]:
    """The triangles are of the book as `given`, and the link ratios of that which is developed."""
    calendar = given.calendar
    if given.has_claims:
        sums = given.sums["by_accident"]
        cells = {"all": sums} | dict(by_segment(sums))
        triangles = {
            segment: _cells_of_claims(add_cells(own), calendar) for segment, own in cells.items()
        }
    else:
        triangles = {
            segment: _cells_given(run_off) for segment, run_off in _with_whole_book(given).items()
        }
    ratios = {
        segment: _link_ratios(run_off) for segment, run_off in _with_whole_book(judged).items()
    }
    return {
        "accident_triangles": _table(triangles, calendar),
        "link_ratios": _table(ratios, calendar),
    }
