"""A run's reserves by accident year, from its tables."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.portfolio import Records
from hirem_spark.pipeline.movement.previous import LedgerThen, Previous
from hirem_spark.results.by_year import YearSplit, in_proportion
from hirem_spark.results.estimates import Estimate, Normal, Variance
from hirem_spark.results.projection import OUTSTANDING, Breakdown


@dataclass(frozen=True)
class RunByYear:
    """Its figures are arrays over today's accident years, counted back."""

    tables: Mapping[str, pd.DataFrame]
    # The run's own years, and by segment how its origins fall into them.
    own_years: AccidentYears
    shares: Mapping[str, np.ndarray]
    # By segment: how those years fall into today's [own year, today's year].
    to_today: Mapping[str, np.ndarray]
    # It stands in for `selected` in a run that selects nothing.
    lead: str
    # The same run by other accident years, among which its totals are then divided.
    divided_as: "RunByYear | None" = None

    @classmethod
    def of_today(
        cls, tables: Mapping[str, pd.DataFrame], records: Records, lead: str
    ) -> "RunByYear":
        shares = {segment: one.shares for segment, one in records.accidents.items()}
        same = {segment: np.eye(one.shape[1]) for segment, one in shares.items()}
        return cls(tables, records.accident_years, shares, same, lead)

    @classmethod
    def of_previous(
        cls, previous: Previous, ledger: LedgerThen, now: AccidentYears, years: int, lead: str
    ) -> "RunByYear":
        """Where the years have moved, each is divided as its open claims were."""
        then = previous.accident_years
        count = int(max(ledger.sums["year_then"].max(), then.of_periods()[0])) + 1
        ends = [min(then.end(back), then.calendar.evaluation) for back in range(count)]
        by_end = now.of_days(np.array(ends, "datetime64[D]").astype(int)).clip(max=years - 1)

        shares = {}
        to_today = {}
        for segment, rows in ledger.sums.groupby("segment"):
            shares[segment] = _spread(
                rows, "rep_period", "year_then", [then.calendar.periods + 1, count]
            )[1:]
            moved = _spread(rows, "year_then", "year_now", [count, years])
            to_today[segment] = np.where(
                moved.sum(axis=1, keepdims=True) > 0, moved, np.eye(years)[by_end]
            )
        return cls(previous.tables, then, shares, to_today, lead)

    def name_of(self, model: str) -> str:
        has_selection = ("all", SELECTED) in self._rows["reserve"].index
        return self.lead if model == SELECTED and not has_selection else model

    @cached_property
    def _rows(self) -> dict[str, pd.DataFrame]:
        names = ("reserve", "reserve_by_period", "reserve_by_accident_year", "ultimates")
        return {
            name: self.tables[name].set_index(["segment", "model"]).sort_index()
            for name in names
            if name in self.tables
        }

    def _own(self, table: str, segment: str, model: str) -> pd.DataFrame:
        rows = self._rows.get(table)
        if rows is None or (segment, model) not in rows.index:
            return pd.DataFrame(columns=["quantity"])
        return rows.loc[[(segment, model)]]

    def quantities(self, model: str) -> set[str]:
        return set(self._own("reserve", "all", self.name_of(model))["quantity"])

    def _breakdowns(self, segment: str, model: str) -> dict[str, Breakdown]:
        def estimate(amount: float) -> Estimate:
            return Normal(amount, Variance())

        breakdowns = {}
        for row in self._own("reserve", segment, model).itertuples():
            breakdowns[row.quantity] = Breakdown(estimate(row.estimate))
        for row in self._own("reserve_by_period", segment, model).itertuples():
            breakdowns[row.quantity].by_rep_period[row.rep_period] = estimate(row.estimate)
        for row in self._own("reserve_by_accident_year", segment, model).itertuples():
            year = self.own_years.back(row.accident_year)
            breakdowns[row.quantity].by_accident_year[year] = estimate(row.estimate)
        return breakdowns

    def _of_ultimates(self, segment: str, model: str, figure: str) -> np.ndarray:
        """By the run's own years. It is 0 where the run does not tell."""
        by_year = np.zeros(self.shares[segment].shape[1])
        for row in self._own("ultimates", segment, model).itertuples():
            if np.nan_to_num(amount := getattr(row, figure)):
                by_year[self.own_years.back(row.accident_year)] = amount
        return by_year

    def reserves(self, segment: str, model: str, quantity: str) -> np.ndarray | float:
        """0 for a segment that the run does not have."""
        if segment not in self.shares:
            return 0.0
        model = self.name_of(model)
        shares = self.shares[segment]
        unreported = self._of_ultimates(segment, model, "unreported_claims")
        split = YearSplit(shares, unreported, has_unreported=True)
        breakdowns = self._breakdowns(segment, model)
        by_year = _divided(split, breakdowns, quantity)

        shown = self._of_ultimates(segment, model, "outstanding")
        if shown.sum() and not breakdowns[quantity].by_accident_year:
            # An earlier run's own shares are not stored, but its ultimates show what they did.
            correction = shown - _divided(split, breakdowns, OUTSTANDING)
            by_year += correction * breakdowns[quantity].total.mean / shown.sum()
        if self.divided_as:
            other = np.asarray(self.divided_as.reserves(segment, model, quantity))
            return np.asarray(other + (by_year.sum() - other.sum()) * in_proportion(other))
        return np.asarray(by_year @ self.to_today[segment])


def _divided(split: YearSplit, breakdowns: Mapping[str, Breakdown], quantity: str) -> np.ndarray:
    by_year = split.reserves(breakdowns, quantity).total
    # A reporting period without claims has no accident year, but may have been given a reserve.
    left_over = breakdowns[quantity].total.mean - by_year.sum()
    return np.asarray(by_year + left_over * in_proportion(by_year))


def _spread(sums: pd.DataFrame, rows: str, columns: str, shape: list[int]) -> np.ndarray:
    """The share of each row's open claims in each column or, without any, of all its claims."""
    cells = (sums[rows].to_numpy(), sums[columns].clip(upper=shape[1] - 1).to_numpy())
    shares = np.zeros(shape)
    for figure in ("reported", "open"):
        claims = np.zeros(shape)
        np.add.at(claims, cells, sums[figure].to_numpy())
        totals = claims.sum(axis=1, keepdims=True)
        np.divide(claims, totals, out=shares, where=totals > 0)
    return shares
