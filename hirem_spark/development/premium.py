"""Premium by origin period: the table `premium`, and its place in a run-off."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError, Note

COLUMNS = ["segment", "origin", "premium", "expected_loss_ratio"]


def _accident_year(calendar: Calendar, origin: int) -> int:
    periods_back = calendar.periods - origin
    if isinstance(calendar.evaluation, int):
        return calendar.evaluation - periods_back
    return calendar.accident_year(periods_back // calendar.periods_per_year)


def premium_by_origin(
    yearly: pd.DataFrame, calendar: Calendar, origins: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Each year's premium, spread evenly. `origins` has those of each segment that need one."""
    by_year = yearly.set_index(["segment", "accident_year"])
    share = calendar.years if calendar.dated else 1
    rows = []
    for segment, needed in origins.items():
        for origin in needed.tolist():
            year = _accident_year(calendar, origin)
            if (segment, year) not in by_year.index:
                of_segment = "" if segment == "all" else f" of {segment}"
                raise InputError(f"input.premium has no accident year {year}{of_segment}. Add it.")
            given = by_year.loc[segment, year]
            rows.append([segment, origin, share * given["premium"], given["expected_loss_ratio"]])
    return pd.DataFrame(rows, columns=COLUMNS)


def premium_notes(yearly: pd.DataFrame, calendar: Calendar) -> Iterator[Note]:
    """Where the premium may not be that of the claims that it is set against."""
    for columns in set(yearly["unfiltered_by"]) - {""}:
        yield Note(
            f"input.filter cannot act on the premium, which lacks {columns}. Check that it is "
            "the premium of the filtered claims alone, or add the column.",
            "warning",
        )
    if not calendar.dated:
        return
    end = calendar.end(calendar.periods)
    if (end.month, end.day) != (12, 31):
        yield Note(
            f"The premium of accident year {end.year} is taken as that of the twelve months to "
            f"{end}, and so on back.",
            "warning",
        )


def premium_by_month(premium: pd.DataFrame, segment: str, calendar: Calendar) -> np.ndarray:
    """A segment's, from the latest month back to its first origin. It is in proportion only."""
    own = premium[premium["segment"] == segment].sort_values("origin", ascending=False)
    return np.repeat(own["premium"].to_numpy(float), MONTHS[calendar.period])


def with_premium(run_off: RunOff, premium: pd.DataFrame | None, segment: str) -> RunOff:
    """The run-off by accident with its segment's rows of the table, if there is one."""
    if premium is None:
        return run_off
    by_origin = premium[premium["segment"] == segment].set_index("origin")
    by_origin = by_origin.reindex(range(1, run_off.origins + 1))
    return replace(
        run_off,
        premium=by_origin["premium"].fillna(0).to_numpy(float),
        expected_loss_ratios=by_origin["expected_loss_ratio"].to_numpy(float),
    )
