"""Premium by origin period: the table `premium`, and its place in a run-off."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError, Note

# What adding up shares leaves of a whole.
_DUST = 1e-9
# A period has a row for each accident year that it overlaps. Origin 0 has what is left of a year
# before the segment's first period.
COLUMNS = ["segment", "origin", "accident_year", "premium", "expected_loss_ratio"]


def _shares_of_years(years: AccidentYears, origin: int) -> dict[int, float]:
    """By the year's name: the share of its premium, as earned so far, that is the period's."""
    calendar = years.calendar
    if isinstance(calendar.evaluation, int):
        return {calendar.evaluation - calendar.periods + origin: 1.0}

    start, end = calendar.end_days_from(origin - 1, origin).tolist()
    latest, earliest = years.of_days(np.array([end, start + 1])).tolist()
    return {years.name(back): years.share_in(back, origin) for back in range(latest, earliest + 1)}


def _rows_of_segment(
    given: pd.DataFrame, segment: str, years: AccidentYears, origins: np.ndarray
) -> Iterator[list[Any]]:
    left = dict.fromkeys(given.index, 1.0)
    for origin in origins.tolist():
        shares = _shares_of_years(years, origin)
        for year, share in shares.items():
            # The first period may start before the business did.
            if year not in left and origin == origins[0] and year < max(shares):
                continue
            if year not in left:
                of_segment = "" if segment == "all" else f" of {segment}"
                raise InputError(f"input.premium has no accident year {year}{of_segment}. Add it.")
            left[year] -= share
            premium, loss_ratio = given.loc[year]
            yield [segment, origin, year, share * premium, loss_ratio]

    for year, share in left.items():
        if share > _DUST and year <= years.name(0) and years.calendar.dated:
            yield [segment, 0, year, share * given.loc[year, "premium"], np.nan]


def premium_by_origin(
    yearly: pd.DataFrame, years: AccidentYears, origins: Mapping[str, np.ndarray]
) -> pd.DataFrame:
    """Each year's premium, spread evenly. `origins` has those of each segment that need one."""
    rows: list[list[Any]] = []
    for segment, needed in origins.items():
        given = yearly[yearly["segment"] == segment].set_index("accident_year")
        rows += _rows_of_segment(given[["premium", "expected_loss_ratio"]], segment, years, needed)
    return pd.DataFrame(rows, columns=COLUMNS).sort_values(COLUMNS[:3], ignore_index=True)


def premium_notes(yearly: pd.DataFrame, years: AccidentYears) -> Iterator[Note]:
    """Where the premium may not be that of the claims that it is set against."""
    for columns in set(yearly["unfiltered_by"]) - {""}:
        yield Note(
            f"input.filter cannot act on the premium, which lacks {columns}. Check that it is "
            "the premium of the filtered claims alone, or add the column.",
            "warning",
        )
    calendar = years.calendar
    if not calendar.dated:
        return
    end = calendar.end(calendar.periods)
    if years.is_latest_running:
        said = f"The premium of accident year {years.name(0)} is taken as that earned by {end}."
        yield Note(said, "finding")
    elif years.year_end is None and (end.month, end.day) != (12, 31):
        yield Note(
            f"The premium of accident year {end.year} is taken as that of the twelve months to "
            f"{end}, and so on back. For calendar years, set accident_year_end to 12-31.",
            "warning",
        )


def _by_origin(premium: pd.DataFrame, segment: str) -> pd.DataFrame:
    """A period that overlaps two years has the mean of their loss ratios."""
    own = premium[(premium["segment"] == segment) & (premium["origin"] > 0)]
    by_origin = own.groupby("origin")
    amounts = by_origin["premium"].sum()
    losses = (own["premium"] * own["expected_loss_ratio"]).groupby(own["origin"]).sum()
    ratios = (losses / amounts).where(amounts != 0, by_origin["expected_loss_ratio"].first())
    is_given = by_origin["expected_loss_ratio"].count() == by_origin.size()
    return pd.DataFrame({"premium": amounts, "expected_loss_ratio": ratios.where(is_given)})


def premium_by_month(premium: pd.DataFrame, segment: str, calendar: Calendar) -> np.ndarray:
    """A segment's, from the latest month back to its first origin. It is in proportion only."""
    latest_first = _by_origin(premium, segment)["premium"].to_numpy(float)[::-1]
    return np.repeat(latest_first, MONTHS[calendar.period])


def with_premium(run_off: RunOff, premium: pd.DataFrame | None, segment: str) -> RunOff:
    """The run-off by accident with its segment's rows of the table, if there is one."""
    if premium is None:
        return run_off
    by_origin = _by_origin(premium, segment).reindex(range(1, run_off.origins + 1))
    return replace(
        run_off,
        premium=by_origin["premium"].fillna(0).to_numpy(float),
        expected_loss_ratios=by_origin["expected_loss_ratio"].to_numpy(float),
    )
