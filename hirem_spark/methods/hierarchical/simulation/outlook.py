"""What a projection covers, and how a claim's covariates move through it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.unreported.stand_ins import EXPECTED
from hirem_spark.frames import Column
from hirem_spark.methods.hierarchical.experience.own import fade
from hirem_spark.methods.hierarchical.layers.fitted_layer import FittedLayer
from hirem_spark.methods.hierarchical.layers.prices import TODAY
from hirem_spark.methods.hierarchical.layers.tail import BEYOND, DAMPED, damped_years

# A column of a state: the years from its accident year to the latest.
ACCIDENT_YEAR = "(accident year)"
# A development period is thin from where fewer payments than this were seen in each. A judgement:
# it decides only whether the user is warned.
THIN_RECORDS = 30


@dataclass(frozen=True)
class Outlook:
    """How far claims are projected, and under which assumptions about the future.

    A claim's step 0 is the first period after the evaluation date or, if the claim is unreported,
    the period of its report.
    """

    calendar: Calendar
    max_development: int
    # The last development period that the fit could see. Beyond it lies the tail.
    observed: int
    # The future periods covered, for reported claims and for unreported ones.
    horizon: int | None = None
    later_horizon: int | None = None
    # Added to the data's period numbers to give the model's.
    shift: int = 0
    tail_damping: float = 0.0
    future_inflation: float | None = None

    @property
    def steps(self) -> int:
        """The future periods of the reported claims."""
        return min(self.max_development - 1, self.horizon or self.max_development)

    def steps_of(self, states: Mapping[str, Column]) -> np.ndarray:
        """How many periods each claim is projected for."""
        steps = self.max_development + 1 - states["dev"].astype(np.int32)
        horizon = self.later_horizon if EXPECTED in states else self.horizon
        if horizon:
            steps = np.minimum(steps, horizon - self.lag(states))
        return np.maximum(steps, 0)

    def lag(self, states: Mapping[str, Column]) -> np.ndarray:
        """The future periods that pass before each claim's step 0."""
        period_of_step_0 = states["rep_period"].astype(np.int32) + states["dev"] - 1
        first_future_period = self.calendar.periods + 1
        return period_of_step_0 - first_future_period

    def inflated(
        self, money: np.ndarray, layer: FittedLayer, calendar_period: np.ndarray
    ) -> np.ndarray:
        """Money, [row] or [row, path], from today's prices to those of the stated inflation.

        It is only for the results: fed back into the history, it would compound.
        """
        if self.future_inflation is None:
            return money
        periods_ahead = calendar_period - self.shift - self.calendar.periods
        years_ahead = periods_ahead * self.calendar.years
        extra_log_rate = np.log1p(self.future_inflation) - layer.hidden_inflation
        return (money.T * np.exp(extra_log_rate * years_ahead)).T

    def covariates(self, states: Mapping[str, Column], step: int, count: int) -> dict[str, Column]:
        """The first `count` claims at a step."""
        return self.moved_on({name: values[:count] for name, values in states.items()}, step)

    def moved_on(self, states: Mapping[str, Column], step: Any) -> dict[str, Column]:
        """The claims at a step, or each at its own. Time moves on; the rest keeps its value."""
        columns = dict(states)
        columns["dev"] = columns["dev"] + np.int16(step)
        columns["rep_period"] = columns["rep_period"] + np.int16(self.shift)
        columns["calendar_period"] = columns["rep_period"] + columns["dev"] - np.int16(1)

        years = step * self.calendar.years
        speed = np.exp(columns.get("log_speed", 0))
        time_passed = {
            "claim_age": self._years_to_step[step],
            "clock_age": years * speed,
            "trend": years,
        }
        for name, passed in time_passed.items():
            if name in columns:
                columns[name] = columns[name] + passed
        if "own.fade" in columns:
            columns["own.fade"] = columns["own.fade"] * fade(step, self.calendar)
        if self.future_inflation is not None:
            columns |= self._today(columns)

        if columns["dev"].max(initial=0) > self.observed:
            periods_in_tail = np.maximum(columns["dev"] - self.observed, 0)
            columns[BEYOND] = periods_in_tail * self.calendar.years
            columns[DAMPED] = damped_years(columns[BEYOND], self.tail_damping)
        return columns

    @cached_property
    def _years_to_step(self) -> np.ndarray:
        """The years from the end of step 0 to the end of each step."""
        first = self.calendar.periods + 1
        periods = range(first, first + self.max_development)
        return np.array([self.calendar.years_between(first, period) for period in periods])

    def _today(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The columns of `prices.TODAY`."""
        periods_ahead = columns["calendar_period"] - self.shift - self.calendar.periods
        today = {TODAY["calendar_period"]: columns["calendar_period"] - periods_ahead}
        if "trend" in columns:
            today[TODAY["trend"]] = columns["trend"] - periods_ahead * self.calendar.years
        return today


def counts_of(layers: Sequence[FittedLayer]) -> list[str]:
    """The counts that the layers can tell of reported claims."""
    counts = []
    money_layers = [layer for layer in layers if layer.spec.sign]
    if all(layer.family.positive for layer in money_layers):
        counts.append("payments")
    if any(layer.spec.role == "closes" for layer in layers):
        counts += ["open_claims", "settlements"]
    return counts


def last_solid_dev(layers: Sequence[FittedLayer]) -> int:
    """The last development period with `THIN_RECORDS` payments in the fit, or 0 if none has."""
    first_money_layer = next(layer for layer in layers if layer.spec.sign)
    last_solid = 0
    for dev, payments in enumerate(first_money_layer.records, 1):
        if payments >= THIN_RECORDS:
            last_solid = dev
    return last_solid
