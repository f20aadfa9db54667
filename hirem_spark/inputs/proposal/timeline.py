"""An export's rows in the order of claim and date, to see how a column develops."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.frames import ends_of_runs, group_codes
from hirem_spark.inputs.patterns import NEARLY_ALL
from hirem_spark.inputs.proposal.claim_rows import ClaimRows
from hirem_spark.inputs.proposal.draft import Setting
from hirem_spark.inputs.proposal.fields import Field, listed, narrowed, share, without
from hirem_spark.inputs.steps import Steps

# Two dates of one transaction that are this close put nearly all money in the same periods.
_CLOSE_DAYS = 14


@dataclass(eq=False)
class Timeline:
    """A step is one claim on one day. Rows without an id or a date belong to none."""

    rows: ClaimRows
    date: Field
    # The configuration's entry for the date.
    setting: Setting

    @cached_property
    def _dated(self) -> np.ndarray:
        return np.flatnonzero((self.rows.claim >= 0) & ~np.isnan(self.date.days))

    @cached_property
    def _groups(self) -> tuple[np.ndarray, np.ndarray]:
        return group_codes(
            [self.rows.claim[self._dated], self.date.days[self._dated]], len(self._dated)
        )

    def at_steps(self, values: np.ndarray) -> np.ndarray:
        """The value on one row of each step."""
        return values[self._dated[self._groups[1]]]

    @cached_property
    def claim(self) -> np.ndarray:
        return self.at_steps(self.rows.claim)

    @cached_property
    def day(self) -> np.ndarray:
        return self.at_steps(self.date.days)

    @cached_property
    def is_last(self) -> np.ndarray:
        return ends_of_runs(self.claim)

    def amounts(self, values: np.ndarray, how: str = "sum") -> np.ndarray:
        """Each step's sum, or max, of its rows."""
        return (
            pd.Series(np.nan_to_num(values[self._dated]))
            .groupby(self._groups[0])
            .agg(how)
            .to_numpy()
        )

    def steps(self, values: np.ndarray) -> Steps:
        return Steps.count(self.claim, self.amounts(values, "max"))

    @cached_property
    def has_valuation_dates(self) -> bool:
        """Loss runs are taken once a month at most."""
        days = np.unique(self.day).astype(int)
        return len(
            np.unique(days.astype("datetime64[D]").astype("datetime64[M]"))
        ) >= NEARLY_ALL * len(days)

    @cached_property
    def first_days(self) -> np.ndarray:
        """Per claim."""
        return self.rows.per_claim(self.date.days, "min")

    @cached_property
    def last_days(self) -> np.ndarray:
        return self.rows.per_claim(self.date.days, "max")


def _finest(timelines: list[Timeline]) -> list[Timeline]:
    """Those that tell the most rows apart. A settlement date that is filled in later does not."""
    most = max(len(timeline.claim) for timeline in timelines)
    return [timeline for timeline in timelines if len(timeline.claim) >= NEARLY_ALL * most]


def find_timeline(rows: ClaimRows) -> Timeline:
    """By the date that belongs to each row: that of its payment or valuation."""
    candidates = rows.moving_dates or rows.dates or rows.export.dates
    if not candidates:
        raise InputError(
            f"{rows.export} has no column of dates, so its amounts cannot be placed in time. "
            f"{rows.export.describe_columns()} Export it with the date of each payment or "
            "valuation."
        )
    candidates = [field for field in candidates if not field.is_year] or candidates
    timelines = _finest([Timeline(rows, field, Setting(field.name)) for field in candidates])
    fields = without([timeline.date for timeline in timelines], "other_date")
    fields = narrowed(narrowed(fields, "valuation_date"), "payment_date")
    # A valuation is on few dates, and a payment comes after the claim's own dates.
    timelines = [timeline for timeline in timelines if timeline.date in fields]
    chosen = max(
        timelines,
        key=lambda timeline: (timeline.has_valuation_dates, np.nanmean(timeline.date.days)),
    )
    rivals = [field for field in fields if share(np.abs(field.days - chosen.date.days) > 0) > 0]
    if any(np.nanmedian(np.abs(field.days - chosen.date.days)) > _CLOSE_DAYS for field in rivals):
        question = (
            "Which column is the date of the payment or valuation: "
            f"{listed([chosen.date, *rivals])}?"
        )
        chosen.setting = Setting(chosen.date.name, question=question)
    elif rivals:
        chosen.setting = Setting(chosen.date.name, check=f"it could also be {listed(rivals)}.")
    return chosen
