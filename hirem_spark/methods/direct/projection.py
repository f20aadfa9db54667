"""Applying `direct` to a book: claim reserves bucket by bucket, and paths around their sums."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.engines.base import Key, Part
from hirem_spark.frames import by_segment, constant_text, take
from hirem_spark.methods.direct.segment_fit import SegmentFit
from hirem_spark.methods.direct.states import Layout
from hirem_spark.methods.interface import stops_early
from hirem_spark.methods.luck import Certain, Luck, Random
from hirem_spark.methods.tail.anchored import CLAIM_COLUMNS, ClaimTail
from hirem_spark.results.future_payments import Development, FuturePayments
from hirem_spark.results.projection import Projection
from hirem_spark.results.scope import Scope


@dataclass(frozen=True)
class Application:
    """A fit with the scope that it is applied to. A segment with nothing to fit on has None."""

    model: str
    layout: Layout
    fitted_calendar: Calendar
    segments: Mapping[str, SegmentFit | None]
    tails: Mapping[str, ClaimTail]
    scope: Scope

    def reserve_bucket(self, key: Key, frames: dict[str, pd.DataFrame]) -> Iterator[Part]:
        """The task of a bucket: its claims' reserves, and its share of each future cell."""
        calendar = self.scope.calendar
        for segment, records in by_segment(frames["records"]):
            rows = np.flatnonzero(records["calendar_period"] > calendar.periods)
            claims = take(records.filter(CLAIM_COLUMNS), rows)
            estimate = np.zeros(len(rows))
            if fit := self.segments[segment]:
                shift = calendar.shift_to(self.fitted_calendar)
                states = self.layout.states(records, rows, self.fitted_calendar, shift)
                expected = fit.expected(pd.DataFrame(states), self.layout)
                cells = []
                for origin, own in claims.groupby("rep_period").indices.items():
                    shares = self._shares(fit, int(origin))
                    in_scope = (
                        np.arange(shares.size).reshape(shares.shape) < self.scope.future_periods
                    )
                    estimate[own] = expected[own] @ (shares * in_scope).sum(axis=1)
                    cells.append(self._cells(int(origin), expected[own].sum(axis=0), shares))
                yield (), "cells", pd.concat(cells).assign(segment=segment)
            labels = {"segment": segment, "model": self.model}
            constants = {name: constant_text(text, len(rows)) for name, text in labels.items()}
            claims = claims.assign(estimate=estimate, **constants)
            claims = self.tails[segment].completed(claims, counts_within=False)
            yield (segment, *key), "claim_reserves", claims

    def _first_dev(self, origin: int) -> int:
        return self.scope.calendar.periods + 2 - origin

    def _shares(self, fit: SegmentFit, origin: int) -> np.ndarray:
        shares = fit.shares(self._first_dev(origin), self.layout.step)
        dev = self._first_dev(origin) + np.arange(shares.size).reshape(shares.shape)
        return np.asarray(shares * (dev <= self.scope.max_development))

    def _cells(self, origin: int, by_step: np.ndarray, shares: np.ndarray) -> pd.DataFrame:
        paid = (by_step[:, None] * shares).ravel()
        dev = self._first_dev(origin) + np.arange(len(paid))
        return pd.DataFrame({"origin": origin, "dev": dev, "paid": paid})[paid != 0]

    def projection(self, segment: str, cells: pd.DataFrame) -> Projection:
        """From the segment's cells of every bucket."""
        scope = self.scope
        fit = self.segments[segment]
        observed = fit.observed if fit else 1
        expected = np.zeros((scope.calendar.periods, min(observed, scope.max_development)))
        cell = (cells["origin"].to_numpy(int) - 1, cells["dev"].to_numpy(int) - 1)
        np.add.at(expected, cell, cells["paid"].to_numpy(float))

        luck = Random(scope.settings, segment, "direct")
        certain = self._develop(fit, expected, Certain())
        payments = FuturePayments.of(certain, self._develop(fit, expected, luck), scope, luck.noise)
        notes = list(stops_early(observed, scope, segment, self.model))
        return Projection(
            model=self.model,
            segment=segment,
            quantities={"rbns": payments.breakdown()},
            cash_flows={"rbns": payments.cash_flows()},
            lower_triangles=payments.cells() if scope.is_detailed else {},
            next_year={"rbns": payments.next_year(None)},
            notes=notes,
        )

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
