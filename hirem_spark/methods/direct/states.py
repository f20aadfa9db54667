"""A claim's state, and the sample of steps between states that `direct` is fitted on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import LEFT_OUT
from hirem_spark.development.portfolio import Records
from hirem_spark.frames import Column, all_columns, column
from hirem_spark.inputs.columns import BUILT_IN
from hirem_spark.methods.sampling import chances_adding_to, hash_records

# The most steps of a segment that are fitted on, of open claims and of closed ones. Judgements:
# since large claims are kept whole, more rows hardly move the reserve.
MOST_OPEN = 50_000
MOST_CLOSED = 15_000
# What a claim has been paid in all, and in its last step, and its case reserve.
AMOUNTS = ("paid_to_date", "last_size", "case_reserve")
# Before the columns of the state that a step ends in.
NEXT = "next:"
# A step is a year, unless the book has fewer than this many of them.
_FEWEST_STEPS = 3


@dataclass(frozen=True)
class Layout:
    """What a state is made of."""

    # The periods in a step.
    step: int
    covariates: list[str]
    has_case_reserves: bool
    # The last period of the fit, from which the trend is counted.
    last_period: int

    @classmethod
    def of(cls, records: Records) -> "Layout":
        assert records.config.input is not None
        calendar = records.calendar
        step = int(np.clip(calendar.periods // _FEWEST_STEPS, 1, calendar.periods_per_year))
        covariates = [name for name in records.config.input.covariates if name not in BUILT_IN]
        if records.has_occurrences:
            covariates.append("rep_delay")
        covariates = list(dict.fromkeys(covariates))
        return cls(step, covariates, records.has_case_reserves, calendar.periods)

    @property
    def columns(self) -> list[str]:
        """Those of the records that it reads."""
        return [*self.covariates, "paid_to_date", *["case_reserve"] * self.has_case_reserves]

    def age(self, dev: np.ndarray) -> np.ndarray:
        """The whole steps behind a state. The youngest starts `dev` 2."""
        return (dev.astype(int) - 2) // self.step

    def states(
        self, records: pd.DataFrame, rows: np.ndarray, calendar: Calendar, shift: int = 0
    ) -> dict[str, Column]:
        """At the start of the rows' periods. `calendar` is the fit's, and `shift` leads to it."""
        names = ("dev", "open", "paid_to_date", *self.covariates)
        states = {name: column(records, name)[rows] for name in names}
        periods = np.minimum(self.step, states["dev"] - 1)
        recent = states["paid_to_date"] - column(records, "paid_to_date")[rows - periods]
        # A claim that is younger than a step counts at the rate at which it has been paid.
        states["last_size"] = recent * self.step / np.maximum(periods, 1)
        states["case_reserve"] = np.zeros(len(rows))
        if self.has_case_reserves:
            states["case_reserve"] = column(records, "case_reserve")[rows]
        states["claim_age"] = np.maximum(column(records, "claim_age")[rows] - calendar.years, 0)
        period = column(records, "calendar_period")[rows] + shift
        states["trend"] = (period - self.last_period - 1) * calendar.years
        return states


def _importance(age: np.ndarray, sizes: Sequence[np.ndarray]) -> np.ndarray:
    """Each row's share of its age's rows, plus its share of each of that age's amounts."""
    importance = 1 / np.bincount(age)[age]
    for size in sizes:
        total = np.bincount(age, np.abs(size))[age]
        importance += np.divide(np.abs(size), total, out=np.zeros(len(age)), where=total > 0)
    return importance


def sample_steps(
    records: pd.DataFrame, layout: Layout, calendar: Calendar, first_fitted: int, buckets: int
) -> Iterator[pd.DataFrame]:
    """One bucket's share of a segment's steps, with `net_paid` and a `weight`.

    The sample favours old claims and large amounts.
    """
    columns = all_columns(records)
    paid = columns["paid_to_date"]
    ends_in_time = columns["calendar_period"] + layout.step <= calendar.periods + 1
    is_step = (columns["dev"] > 1) & ends_in_time
    is_step &= columns["calendar_period"] >= first_fitted
    for ahead in range(layout.step) if LEFT_OUT in columns else ():
        is_step &= np.roll(columns[LEFT_OUT], -ahead) == 0
    uniform = hash_records(columns, seed=0) / 2.0**64
    for status, most in ((1, MOST_OPEN), (0, MOST_CLOSED)):
        rows = np.flatnonzero(is_step & (columns["open"] == status))
        chance = np.ones(len(rows))
        room = max(most // buckets, 1)
        if len(rows) > room:
            later = rows + layout.step
            sizes = [paid[later] - paid[rows], paid[rows], columns["open"][later]]
            if layout.has_case_reserves:
                sizes.append(columns["case_reserve"][later])
            chance = chances_adding_to(_importance(layout.age(columns["dev"][rows]), sizes), room)
        is_kept = uniform[rows] < chance
        rows = rows[is_kept]
        if not len(rows):
            continue
        before = layout.states(records, rows, calendar)
        after = layout.states(records, rows + layout.step, calendar)
        steps = before | {NEXT + name: values for name, values in after.items()}
        yield pd.DataFrame(steps).assign(net_paid=after["last_size"], weight=1 / chance[is_kept])
