"""Premium by origin period: the table `premium`, and its place in a run-off."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.dates import MONTHS, add_months, month_end
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import InputError, Note
from hirem_spark.inputs.aggregates.axes import end_of_month, month_number
from hirem_spark.inputs.labels import label_key
from hirem_spark.inputs.values.days import day_number

# What adding up shares leaves of a whole.
_DUST = 1e-9
# A period has a row for each accident year that it overlaps. Origin 0 has what is left of a year
# before the segment's first period.
COLUMNS = ["segment", "origin", "accident_year", "premium", "expected_loss_ratio"]


def _month_position(day: date) -> float:
    """The end of the day, in the months that `month_number` counts."""
    return month_number(day) - 1 + day.day / month_end(day).day


def _terms(given: pd.DataFrame, years: AccidentYears) -> pd.DataFrame:
    """The rows that have begun, each with the `start` and `end` of the time that earns it."""
    if "end" not in given:
        back = years.name(0) - given["accident_year"]
        given = given.assign(
            start=[_month_position(years.end(number + 1)) for number in back],
            end=[_month_position(years.end(number)) for number in back],
        )
    today = _month_position(years.calendar.end(years.calendar.periods))
    return given[given["start"] < today].assign(end=lambda rows: rows["end"].clip(upper=today))


def _missing(segment: str, what: str) -> InputError:
    of_segment = "" if segment == "all" else f" of {segment}"
    return InputError(f"input.premium has no {what}{of_segment}. Add it.")


def _part(terms: pd.DataFrame, shares: pd.Series) -> list[float]:
    """The premium in these shares of the rows, and its expected loss ratio."""
    own = terms[shares > _DUST]
    amounts = own["premium"] * shares[shares > _DUST]
    if len(own) == 1 or not amounts.sum():
        return [amounts.sum(), own["expected_loss_ratio"].iloc[0]]
    return [amounts.sum(), np.average(own["expected_loss_ratio"], weights=amounts)]


def _dated_rows(
    given: pd.DataFrame, segment: str, years: AccidentYears, origins: np.ndarray, months_to_run: int
) -> Iterator[list[Any]]:
    calendar = years.calendar
    terms = _terms(given, years)
    left = pd.Series(1.0, terms.index)
    for origin in origins.tolist():
        start, end = (add_months(calendar.end(own), months_to_run) for own in (origin - 1, origin))
        end = min(end, calendar.end(calendar.periods))
        latest, earliest = years.of_days(np.array([day_number(end), day_number(start) + 1]))
        for back in range(latest, earliest + 1):
            first = _month_position(max(start, years.end(back + 1)))
            last = _month_position(min(end, years.end(back)))
            months = (terms["end"].clip(upper=last) - terms["start"].clip(lower=first)).clip(
                lower=0
            )
            # The first period may start before the business did.
            if origin == origins[0] and terms["start"].min() < _month_position(end):
                first = max(first, terms["start"].min())
            if months.sum() < last - first - _DUST:
                is_yearly = "end" not in given
                what = f"accident year {years.name(back)}" if is_yearly else "row for all of "
                raise _missing(segment, what if is_yearly else what + calendar.name(origin))
            if months.sum() > _DUST:
                shares = months / (terms["end"] - terms["start"])
                left -= shares
                yield [segment, origin, years.name(back), *_part(terms, shares)]

    is_left = left > _DUST
    ends = [day_number(end_of_month(int(np.ceil(end)))) for end in terms["start"][is_left] + _DUST]
    backs = years.of_days(np.minimum(np.array(ends, int), calendar.evaluation_day))
    for back, amount in (left * terms["premium"])[is_left].groupby(backs).sum().items():
        yield [segment, 0, years.name(back), amount, np.nan]


def _numbered_rows(
    given: pd.DataFrame, segment: str, calendar: Calendar, origins: np.ndarray
) -> Iterator[list[Any]]:
    """Without dates, a row of premium is that of the origin with its number."""
    assert isinstance(calendar.evaluation, int)
    by_number = given.set_index("accident_year")[["premium", "expected_loss_ratio"]]
    for origin in origins.tolist():
        number = calendar.evaluation - calendar.periods + origin
        if number not in by_number.index:
            raise _missing(segment, f"accident year {number}")
        yield [segment, origin, number, *by_number.loc[number]]


def premium_by_origin(
    premium: pd.DataFrame,
    years: AccidentYears,
    origins: Mapping[str, np.ndarray],
    months_to_run: int = 0,
) -> pd.DataFrame:
    """Each row's premium, spread evenly over its time.

    `origins` has those of each segment that need one. Each ends `months_to_run` after the
    calendar's period of its number.
    """
    rows: list[list[Any]] = []
    keys = premium["segment"].map(label_key)
    for segment, needed in origins.items():
        given = premium[keys == label_key(segment)]
        if years.calendar.dated:
            rows += _dated_rows(given, segment, years, needed, months_to_run)
        else:
            rows += _numbered_rows(given, segment, years.calendar, needed)
    return pd.DataFrame(rows, columns=COLUMNS).sort_values(COLUMNS[:3], ignore_index=True)


def premium_notes(premium: pd.DataFrame, years: AccidentYears) -> Iterator[Note]:
    """Where the premium may not be that of the claims that it is set against."""
    for columns in set(premium["unfiltered_by"]) - {""}:
        yield Note(
            f"input.filter cannot act on the premium, which lacks {columns}. Check that it is "
            "the premium of the filtered claims alone, or add the column.",
            "warning",
            code="unfiltered_premium",
        )
    if years.is_latest_running and "end" not in premium:
        today = years.calendar.label
        said = f"The premium of accident year {years.name(0)} is taken as that earned by {today}."
        yield Note(said, "finding", code="premium_earned_to_date")


def _added_up(rows: pd.DataFrame, key: str) -> pd.DataFrame:
    """Add up the premium by a column. Its loss ratio is the rows' mean, if all of them have one."""
    groups = rows.groupby(key)
    amounts = groups["premium"].sum()
    losses = (rows["premium"] * rows["expected_loss_ratio"]).groupby(rows[key]).sum()
    ratios = (losses / amounts).where(amounts != 0, groups["expected_loss_ratio"].first())
    is_given = groups["expected_loss_ratio"].count() == groups.size()
    return pd.DataFrame({"premium": amounts, "expected_loss_ratio": ratios.where(is_given)})


def _by_origin(premium: pd.DataFrame, segment: str) -> pd.DataFrame:
    return _added_up(premium[(premium["segment"] == segment) & (premium["origin"] > 0)], "origin")


def premium_by_year(premium: pd.DataFrame | None, segment: str) -> pd.DataFrame:
    """Give a segment's premium and expected loss ratio by the name of the accident year."""
    if premium is None:
        return pd.DataFrame(columns=COLUMNS[-2:], dtype=float)
    return _added_up(premium[premium["segment"] == segment], "accident_year").astype(float)


def premium_by_month(premium: pd.DataFrame, segment: str, calendar: Calendar) -> np.ndarray:
    """A segment's, from the latest month back to its first origin. It is in proportion only."""
    latest_first = _by_origin(premium, segment)["premium"].to_numpy(float)[::-1]
    return np.repeat(latest_first, MONTHS[calendar.period])


def with_premium(
    run_off: RunOff, premium: pd.DataFrame | None, segment: str, cost_share: float
) -> RunOff:
    """Give a run-off its segment's premium. A loss ratio falls to the share of cost left."""
    if premium is None:
        return run_off
    by_origin = _by_origin(premium, segment).reindex(range(1, run_off.origins + 1))
    return replace(
        run_off,
        premium=by_origin["premium"].fillna(0).to_numpy(float),
        expected_loss_ratios=cost_share * by_origin["expected_loss_ratio"].to_numpy(float),
    )
