"""What the three kinds of input share: a bucket of claims laid out by claim and period."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.errors import InputError
from hirem_spark.frames import Column, column, group_codes
from hirem_spark.inputs.simulation import DAYS_PER_YEAR
from hirem_spark.inputs.sources import COVARIATE
from hirem_spark.inputs.values import NEVER

# Rounding hides the float dust left when a payment is reversed within a period.
MONEY_DECIMALS = 6


class Grid:
    """One row per claim and period, from each claim's `first` period through its `last`."""

    def __init__(self, rep_period: np.ndarray, last: np.ndarray | int, first: np.ndarray | None = None) -> None:
        self.first = rep_period if first is None else first
        lengths = last - self.first + 1
        self.start = np.cumsum(lengths) - lengths
        self.claim = np.repeat(np.arange(len(lengths)), lengths)
        self.size = len(self.claim)
        self.period = (np.arange(self.size) - (self.start - self.first)[self.claim]).astype(np.int16)
        self.rep_period = rep_period.astype(np.int16)[self.claim]
        self.dev = self.period - self.rep_period + np.int16(1)

    def row(self, claim: np.ndarray, period: np.ndarray) -> np.ndarray:
        return (self.start - self.first)[claim] + period

    def previous(self, values: np.ndarray, initial: np.ndarray | float) -> np.ndarray:
        """Each row's value in the claim's period before."""
        shifted = np.roll(values, 1)
        shifted[self.start] = initial
        return shifted

    def keys(self, claims: pd.DataFrame, rows: np.ndarray) -> dict[str, Column]:
        """The records' key columns, for the claims described on the given rows."""
        named = {name: column(claims, name)[rows][self.claim] for name in ("segment", "claim_id")}
        return named | {"rep_period": self.rep_period, "dev": self.dev, "calendar_period": self.period}

    def date_covariates(self, claims: pd.DataFrame, rows: np.ndarray, ends: np.ndarray) -> dict[str, Column]:
        reported = claims["report_date"].to_numpy()[rows]
        month = reported.astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
        columns = {"rep_month": month.astype(np.int8)[self.claim]}
        if "occurrence_date" in claims:
            occurred = claims["occurrence_date"].to_numpy()[rows]
            delay = np.where(occurred == NEVER, np.nan, reported - occurred.astype(float))
            columns["rep_delay"] = delay[self.claim]
        return columns | {"claim_age": (ends[self.period] - reported[self.claim]) / DAYS_PER_YEAR}


def covariates(frame: pd.DataFrame, rows: np.ndarray) -> dict[str, Column]:
    names = [name for name in frame.columns if name.startswith(COVARIATE)]
    return {name.removeprefix(COVARIATE): column(frame, name)[rows] for name in names}


def distinct_rows(frame: pd.DataFrame, keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct rows in key order, and which of them repeat the key of the row before."""
    group, member = group_codes([column(frame, name) for name in keys], len(frame))
    if len(member) < len(frame):
        others = [column(frame, name) for name in frame.columns if name not in keys]
        member = group_codes([group, *others], len(frame))[1]
    return frame.take(member).reset_index(drop=True), np.diff(group[member], prepend=-1) == 0


def differing_column(frame: pd.DataFrame, row: int) -> str:
    pair = frame.iloc[row - 1 : row + 1]
    return next(name for name in frame if pair[name].nunique(dropna=False) > 1).removeprefix(COVARIATE)


class Book(ABC):
    """A bucket of claims with all their dates, ready to be developed at any evaluation date."""

    def __init__(self) -> None:
        self._faults: list[tuple[int, str]] = []

    def fault(self, rows: np.ndarray, known: np.ndarray, message: Callable[[int], str]) -> None:
        """Remember bad rows. They stop a run only once its evaluation date can see them."""
        if len(bad := np.flatnonzero(rows)):
            first = int(bad[known[bad].argmin()])
            self._faults.append((int(known[first]), message(first)))

    def refuse_faults(self, through: int) -> None:
        for known, message in self._faults:
            if known <= through:
                raise InputError(message)

    @abstractmethod
    def develop(self, calendar: Calendar, last: int, findings: Counter[str]) -> pd.DataFrame:
        """The claims known at the evaluation date, through period `last`, and the start of the period after.

        Nothing dated after period `last` is read. `findings` counts what the user should be told.
        """

    def paid_after(self, calendar: Calendar, as_of: int) -> pd.DataFrame:
        """`segment` and `amount` of all later payments on the claims known at the evaluation date."""
        raise NotImplementedError("Only dated input can be backtested.")


def count_odd_dates(claims: pd.DataFrame, rows: np.ndarray, findings: Counter[str]) -> None:
    if "occurrence_date" in claims:
        occurred, reported = (claims[name].to_numpy()[rows] for name in ("occurrence_date", "report_date"))
        findings["Claims without an occurrence date, whose rep_delay is missing"] += int((occurred == NEVER).sum())
        early = (occurred != NEVER) & (occurred > reported)
        findings["Claims reported before they occurred, whose rep_delay is negative"] += int(early.sum())
