"""Covariates that sum up a claim's past.

One rule updates each of them, both in the records and along every path.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.errors import InputError
from hirem_spark.frames import Column, all_columns


@dataclass(frozen=True)
class History:
    """A numeric covariate that a claim carries from one period to the next.

    Parameters
    ----------
    name
        What formulas and lists of covariates call it.
    update
        `update(value, period)` returns the value at the start of the next period. It works on
        arrays: `period` maps the period's covariates, the layers' outcomes and `net_paid` to one
        value per claim.
    initial
        The value in the reporting period.

    Examples
    --------
    >>> largest = History("largest", lambda value, period: np.maximum(value, period["net_paid"]))
    >>> largest.next({"largest": np.array([50.0, 50.0]), "net_paid": np.array([20.0, 80.0])})
    array([50., 80.])
    """

    name: str
    update: Callable[[np.ndarray, Mapping[str, Column]], np.ndarray]
    initial: float = 0.0

    def next(self, period: Mapping[str, Column]) -> np.ndarray:
        """The value that each claim starts the next period with."""
        value = period[self.name]
        try:
            updated = self.update(value, period)
        except KeyError as error:
            raise InputError(
                f"The history covariate '{self.name}' reads {error}, which is neither a covariate "
                "nor a layer of the model. Use one that is, or `net_paid`."
            ) from None
        return np.broadcast_to(np.asarray(updated, float), value.shape)


def _next_paid_to_date(paid: np.ndarray, period: Mapping[str, Column]) -> np.ndarray:
    return paid + period["net_paid"]


def _next_last_size(_: np.ndarray, period: Mapping[str, Column]) -> np.ndarray:
    return np.maximum(period["net_paid"], 0)


def _next_payments_to_date(count: np.ndarray, period: Mapping[str, Column]) -> np.ndarray:
    return count + (period["net_paid"] > 0)


def _next_case_reserve(reserve: np.ndarray, period: Mapping[str, Column]) -> np.ndarray:
    if "closing_reserve" in period:
        return period["closing_reserve"] + period.get("closed_closing_reserve", 0)
    # Nothing is incurred before the report.
    opening_reserve = reserve * (period["dev"] > 1)
    return np.maximum(opening_reserve + period["incurred_change"] - period["net_paid"], 0)


BUILT_IN_HISTORY = (
    History("paid_to_date", _next_paid_to_date),
    History("last_size", _next_last_size),
    History("payments_to_date", _next_payments_to_date),
)
# Along a path, for a model with a layer that develops it. In the records it is observed.
CASE_RESERVE = History("case_reserve", _next_case_reserve)
# The layers that develop it.
CASE_RESERVE_LAYERS = ("closing_reserve", "incurred_change")


class Rows(Mapping[str, Column]):
    """Columns of some rows, gathered only when read.

    `fixed` columns have one value per claim or record and are read through `index`. `moving` ones
    already have one value per row. Predictions on the rows are made with the `precision`.
    """

    def __init__(
        self,
        fixed: Mapping[str, Column],
        index: np.ndarray | None = None,
        moving: Mapping[str, Column] | None = None,
        precision: type = np.float64,
    ) -> None:
        self.fixed = fixed
        self.index = index
        self.moving = moving or {}
        self.precision = precision
        # The results of `per_row`, by their key.
        self.worked_out: dict[Hashable, np.ndarray] = {}

    def __getitem__(self, name: str) -> Column:
        if name in self.moving:
            return self.moving[name]
        if self.index is None:
            return self.fixed[name]
        return self.fixed[name][self.index]

    @cached_property
    def claims(self) -> tuple[np.ndarray, np.ndarray]:
        """The claims that have rows, and each row's place among them."""
        assert self.index is not None
        present = np.bincount(self.index) > 0
        place_of_claim = np.cumsum(present) - 1
        return np.flatnonzero(present), place_of_claim[self.index]

    @property
    def by_claim(self) -> Mapping[str, Column]:
        """The `fixed` columns. Where claims are the rows, they keep what `per_row` worked out."""
        return self if self.index is None and not self.moving else self.fixed

    def __contains__(self, name: object) -> bool:
        return name in self.moving or name in self.fixed

    def __iter__(self) -> Iterator[str]:
        return iter({**self.fixed, **self.moving})

    def __len__(self) -> int:
        return len({**self.fixed, **self.moving})


def per_row(
    rows: Mapping[str, Column],
    name: str,
    function: Callable[[Column], np.ndarray],
    key: Hashable = None,
) -> np.ndarray:
    """A function of one column. On `Rows` it is worked out once per claim, and once per `key`."""
    if not isinstance(rows, Rows):
        return function(rows[name])
    if key is not None and key in rows.worked_out:
        return rows.worked_out[key]
    if name in rows.moving or rows.index is None:
        values = function(rows[name])
    else:
        claims, place_of_row = rows.claims
        values = function(rows.fixed[name][claims])[place_of_row]
    rows.worked_out[key] = values
    return values


def add_history(records: pd.DataFrame, histories: Sequence[History]) -> pd.DataFrame:
    """The records with a column per history. They are sorted by claim and `dev`, with no gaps."""
    if not histories:
        return records
    columns = all_columns(records)
    for history in histories:
        columns[history.name] = np.full(len(records), float(history.initial))

    for rows in _rows_of_each_later_dev(columns["dev"]):
        period_before = Rows(columns, rows - 1)
        for history in histories:
            columns[history.name][rows] = history.next(period_before)
    return pd.DataFrame(columns, copy=False)


def _rows_of_each_later_dev(dev: np.ndarray) -> list[np.ndarray]:
    """The row numbers of `dev` 2, then those of `dev` 3, and so on."""
    in_order_of_dev = np.argsort(dev, kind="stable")
    rows_through_dev = np.cumsum(np.bincount(dev, minlength=2))
    rows_by_dev = np.split(in_order_of_dev, rows_through_dev[1:-1])
    return rows_by_dev[1:]
