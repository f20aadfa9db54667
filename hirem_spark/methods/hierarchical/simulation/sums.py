"""A model's sums over the claims of a segment: their way between tasks, and their projection."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.methods.hierarchical.simulation.path_sums import BREAKDOWNS, QUANTITIES
from hirem_spark.results.estimates import Noise, Simulated
from hirem_spark.results.projection import Breakdown, CashFlows, SimulatedCashFlows
from hirem_spark.results.scope import Scope

# The quantities in the order of the tables.
_ORDER = ("rbns", "payments", "open_claims", "ibnr", "ibnr_claims", "total", "tail")
_OF_REPORTED_CLAIMS = ("rbns", "payments", "open_claims")
_OF_UNREPORTED_CLAIMS = ("ibnr", "ibnr_claims")
_BY_ACCIDENT_YEAR = ("rbns", "ibnr", "ibnr_claims", "total")
# A series travels as one number. Its period or year takes the lowest 16 bits.
_POSITIONS = 2**16
# In place of a path's number, on the row that has a task's share of the estimate.
_ESTIMATE = -1


class SeriesKey(NamedTuple):
    """A quantity in one reporting period, accident year or future period."""

    quantity: str
    by: str
    position: int

    def code(self) -> int:
        """The key as a number."""
        kind = QUANTITIES.index(self.quantity) * len(BREAKDOWNS) + BREAKDOWNS.index(self.by)
        return kind * _POSITIONS + self.position

    @classmethod
    def of(cls, code: int) -> "SeriesKey":
        """The key that has the number."""
        kind, position = divmod(code, _POSITIONS)
        quantity, by = divmod(kind, len(BREAKDOWNS))
        return cls(QUANTITIES[quantity], BREAKDOWNS[by], position)


def to_rows(shares: Mapping[SeriesKey, Simulated], path_numbers: np.ndarray) -> pd.DataFrame:
    """One task's share of each series, with a row for every value that is not zero."""
    numbers = np.append(_ESTIMATE, path_numbers).astype(np.int32)
    codes = np.array([key.code() for key in shares], np.int32)
    values = np.zeros((len(shares), len(numbers)))
    for row, share in zip(values, shares.values(), strict=True):
        row[0] = share.mean
        row[1:] = share.paths
    series, path = np.nonzero(values)
    return pd.DataFrame(
        {"series": codes[series], "path": numbers[path], "value": values[series, path]}
    )


@dataclass(frozen=True)
class SegmentSums:
    """Every series of one model and segment, over all buckets and paths."""

    series: dict[SeriesKey, Simulated]
    scope: Scope
    # Stands for a series that is zero throughout.
    nothing: Simulated

    @classmethod
    def add_up(cls, rows: pd.DataFrame, scope: Scope, sampled: Collection[str]) -> "SegmentSums":
        """From the rows of all tasks. The `sampled` quantities are estimated by their paths."""
        paths = scope.settings.paths
        noise = Noise.PAIRED if scope.settings.parameter_uncertainty else Noise.PROCESS_ONLY
        series, codes = pd.factorize(rows["series"].to_numpy(), sort=True)
        path = rows["path"].to_numpy()
        value = rows["value"].to_numpy()
        is_estimate = path == _ESTIMATE

        means = np.bincount(series[is_estimate], value[is_estimate], len(codes))
        cell = series[~is_estimate] * paths + path[~is_estimate]
        by_path = np.bincount(cell, value[~is_estimate], len(codes) * paths).reshape(-1, paths)
        added = {}
        for code, mean, outcomes in zip(codes.tolist(), means.tolist(), by_path, strict=True):
            key = SeriesKey.of(code)
            added[key] = Simulated(
                mean, outcomes, noise, outcomes if key.quantity in sampled else 0
            )
        return cls(added, scope, Simulated(0.0, np.zeros(paths), noise))

    def _at(self, quantity: str, by: str, position: int) -> Simulated:
        if quantity == "total":
            return self._at("rbns", by, position) + self._at("ibnr", by, position)
        return self.series.get(SeriesKey(quantity, by, position), self.nothing)

    def _sum(self, parts: Iterable[Simulated]) -> Simulated:
        return sum(parts, self.nothing)

    def _last_with_unreported(self, by: str) -> int:
        """Unreported claims reach later periods than reported ones."""
        keys = [key for key in self.series if key.by == by and key.quantity.startswith("ibnr")]
        return max((key.position for key in keys), default=0)

    def mean(self, quantity: str) -> float:
        """The estimate of a quantity over all reporting periods."""
        keys = [key for key in self.series if key.quantity == quantity and key.by == "rep_period"]
        return float(sum(self.series[key].mean for key in keys))

    def _rep_periods(self, quantity: str) -> range:
        now = self.scope.calendar.periods
        if quantity in _OF_REPORTED_CLAIMS:
            return range(1, now + 1)
        first = now + 1 if quantity in _OF_UNREPORTED_CLAIMS else 1
        last = max(now, self._last_with_unreported("rep_period"))
        return range(first, last + 1)

    def _breakdown(self, quantity: str, accident_years: int) -> Breakdown:
        periods = self._rep_periods(quantity)
        by_period = {period: self._at(quantity, "rep_period", period) for period in periods}
        breakdown = Breakdown(self._sum(by_period.values()))
        if self.scope.is_detailed:
            breakdown.by_rep_period.update(by_period)
        if quantity in _BY_ACCIDENT_YEAR:
            for year in reversed(range(accident_years)):
                breakdown.by_accident_year[year] = self._at(quantity, "accident_year", year)
        return breakdown

    def breakdowns(self, quantities: Collection[str], accident_years: int) -> dict[str, Breakdown]:
        """The given quantities, in the order of the tables."""
        in_order = [quantity for quantity in _ORDER if quantity in quantities]
        return {quantity: self._breakdown(quantity, accident_years) for quantity in in_order}

    def next_year(self, with_ibnr: bool, accident_years: int) -> dict[str, Breakdown]:
        """The payments of the next twelve months."""
        breakdowns = {}
        for quantity in ("rbns", "ibnr") if with_ibnr else ("rbns",):
            name = f"next_year_{quantity}"
            by_period = {at: self._at(name, "rep_period", at) for at in self._rep_periods(quantity)}
            by_year = {at: self._at(name, "accident_year", at) for at in range(accident_years)}
            total = self._sum(by_period.values())
            breakdowns[quantity] = Breakdown(total, dict(by_period), dict(by_year))
        return breakdowns

    def _future_periods(self) -> range:
        last = max(self.scope.future_periods, self._last_with_unreported("future_period"))
        return range(1, last + 1)

    def _paid_in(self, period: int, quantity: str, net: bool) -> Simulated:
        if quantity == "total":
            return self._paid_in(period, "rbns", net) + self._paid_in(period, "ibnr", net)
        gross = self._at(quantity, "future_period", period)
        if not net:
            return gross
        ceded = self._at(f"{quantity}_ceded", "future_period", period)
        return gross + ceded.times(-1)

    def cash_flows(self, with_ibnr: bool, net: bool) -> dict[str, CashFlows]:
        """The cash flows of each quantity that is money."""
        periods = self._future_periods()
        quantities = ["rbns", "ibnr", "total"] if with_ibnr else ["rbns"]
        flows: dict[str, CashFlows] = {}
        for quantity in quantities:
            by_period = {period: self._paid_in(period, quantity, net) for period in periods}
            flows[quantity] = SimulatedCashFlows(by_period, len(periods), self.nothing)
        return flows

    def settlements(self) -> dict[int, float]:
        """The expected settlements, less reopenings, in each future period."""
        periods = self._future_periods()
        return {one: self._at("settlements", "future_period", one).mean for one in periods}
