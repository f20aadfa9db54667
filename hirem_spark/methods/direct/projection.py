"""Applying `direct` to a book: claim reserves bucket by bucket, and paths around their sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import cross_table, years_of_states
from hirem_spark.development.calendar import Calendar
from hirem_spark.engines.base import Key, Part
from hirem_spark.flows import cells_of
from hirem_spark.frames import by_segment, sum_by, take
from hirem_spark.methods.direct.segment_fit import SegmentFit
from hirem_spark.methods.direct.states import Layout
from hirem_spark.methods.lower_triangle import Development, with_paths
from hirem_spark.methods.luck import Luck, Random
from hirem_spark.methods.scope import Scope
from hirem_spark.projection import Projection

# What tells a claim and its accident year.
_CLAIM_COLUMNS = ["claim_id", "rep_period", "calendar_period", "claim_age", "rep_delay"]


@dataclass(frozen=True)
class Application:
    """A fit with the scope that it is applied to. A segment with nothing to fit on has None."""

    layout: Layout
    fitted_calendar: Calendar
    segments: Mapping[str, SegmentFit | None]
    scope: Scope
    years: AccidentYears

    def reserve_bucket(self, key: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
        """The task of a bucket: its claims' reserves, and its share of each future cell."""
        calendar = self.scope.calendar
        for segment, records in by_segment(frames["records"]):
            rows = np.flatnonzero(records["calendar_period"] > calendar.periods)
            claims = take(records.filter(_CLAIM_COLUMNS), rows)
            estimate = np.zeros(len(rows))
            if fit := self.segments[segment]:
                shift = calendar.shift_to(self.fitted_calendar)
                states = self.layout.states(records, rows, self.fitted_calendar, shift)
                expected = fit.expected(pd.DataFrame(states), self.layout)
                year = years_of_states(claims, self.years)
                cells = []
                for origin, own in claims.groupby("rep_period").indices.items():
                    shares = self._shares(fit, int(origin))
                    estimate[own] = expected[own] @ shares.sum(axis=1)
                    cells.append(self._cells(int(origin), year[own], expected[own], shares))
                yield (), "cells", pd.concat(cells).assign(segment=segment)
            yield (segment, *key), "claim_reserves", claims[["claim_id"]].assign(estimate=estimate)

    def _first_dev(self, origin: int) -> int:
        return self.scope.calendar.periods + 2 - origin

    def _shares(self, fit: SegmentFit, origin: int) -> np.ndarray:
        shares = fit.shares(self._first_dev(origin), self.layout.step)
        dev = self._first_dev(origin) + np.arange(shares.size).reshape(shares.shape)
        return np.asarray(shares * (dev <= self.scope.max_development))

    def _cells(
        self, origin: int, year: np.ndarray, by_step: np.ndarray, shares: np.ndarray
    ) -> pd.DataFrame:
        """From the reserves [claim, step] of one reporting period's claims."""
        years = np.unique(year)
        by_year = (years[:, None] == year) @ by_step
        paid = (by_year[:, :, None] * shares).reshape(len(years), -1)
        row, column = np.nonzero(paid)
        dev = self._first_dev(origin) + column
        return pd.DataFrame(
            {"origin": origin, "year": years[row], "dev": dev, "paid": paid[row, column]}
        )

    def projection(self, segment: str, shares: pd.DataFrame) -> Projection:
        """Add up the segment's cells of every bucket, and draw paths around them."""
        scope = self.scope
        now = scope.calendar.periods
        fit = self.segments[segment]
        observed = fit.observed if fit else 1
        keys = ["origin", "year", "dev"]
        sums = sum_by(shares.astype(dict.fromkeys(keys, int)), keys, ["paid"])
        sums = sums[sums["paid"] != 0]
        origin, year, dev, paid = (sums[name].to_numpy() for name in (*keys, "paid"))
        cell = (origin - 1, dev - 1)
        shape = (now, min(observed, scope.max_development))
        expected = cross_table(*cell, paid, shape)

        # Each accident year takes its share of the noise in its reporting period.
        share = np.abs(paid) / cross_table(*cell, np.abs(paid), shape)[cell]
        period = origin + dev - 1 - now
        cells = cells_of(share * expected[cell], origin, period, now, year=year, loading=share)
        luck = Random(scope.settings, segment, "direct")
        flows = with_paths(cells, self._develop(fit, expected, luck), luck, scope)
        return Projection(flows.with_columns(expected=paid), observed, ("rbns",))

    def _develop(self, fit: SegmentFit | None, expected: np.ndarray, luck: Luck) -> Development:
        """Each period has noise of its own, and revises the level of all that comes after it."""
        if fit is None:
            return
        step = self.layout.step
        ages = len(fit.payment_noise.sigma2)
        payment_errors = 1 + luck.errors(ages) * fit.payment_noise.relative_errors
        rest_errors = 1 + luck.errors(ages) * fit.rest_noise.relative_errors / step
        level = luck.on_each_path(np.ones(len(expected)))
        for column in range(1, expected.shape[1]):
            rows = slice(max(len(expected) - column, 0), None)
            age = min((column - 1) // step, ages - 1)
            mean = level[:, rows] * expected[rows, column]
            variance = fit.payment_noise.at(age) * np.abs(mean)
            yield luck.outcome(mean * payment_errors[:, [age]], variance)

            rest = np.abs(expected[rows, column + 1 :]).sum(axis=1)
            per_unit = fit.rest_noise.at(age) / step / np.where(rest > 0, rest, np.inf)
            revised = level[:, rows] * rest_errors[:, [age]]
            level[:, rows] = luck.outcome(revised, per_unit * np.abs(level[:, rows]))
