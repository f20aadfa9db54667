"""One segment's fit: a regression for each step ahead, each fitted on the one before.

What a claim is paid k steps ahead is what its next state is paid k - 1 steps ahead. So every
observed step informs every horizon, and nothing is simulated.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.methods.direct.regressions import Claims, Regression
from hirem_spark.methods.direct.states import NEXT, Layout
from hirem_spark.methods.direct.terms import Terms

# The least share of a step's mean that one of its periods gets. A judgement.
_LEAST_SHARE = 0.1


@dataclass(frozen=True)
class StepAhead:
    of_open: Regression
    of_closed: Regression


class _States:
    """States of both statuses."""

    def __init__(self, states: pd.DataFrame, layout: Layout, terms: Terms) -> None:
        self.is_open = states["open"].to_numpy() == 1
        self.open = Claims.of(states[self.is_open], layout, terms)
        self.closed = Claims.of(states[~self.is_open], layout, None)

    def expected(self, step: StepAhead) -> np.ndarray:
        expected = np.zeros(len(self.is_open))
        expected[self.is_open] = step.of_open.predict(self.open)
        expected[~self.is_open] = step.of_closed.predict(self.closed)
        return expected


@dataclass(frozen=True)
class Noise:
    """By age, as in Mack's model: the variance per unit of amount, and the amount that was seen."""

    sigma2: list[float]
    volumes: list[float]

    @classmethod
    def of(cls, squares: np.ndarray, volumes: np.ndarray, step: int) -> "Noise":
        sigma2 = np.divide(squares, volumes, out=np.zeros(len(volumes)), where=volumes > 0)
        # Steps of several periods overlap.
        return cls(sigma2.tolist(), (volumes / step).tolist())

    def at(self, age: int) -> float:
        return self.sigma2[min(age, len(self.sigma2) - 1)]

    @property
    def relative_errors(self) -> np.ndarray:
        """Of each age's estimate."""
        volumes = np.array(self.volumes)
        return np.sqrt(self.sigma2 / np.where(volumes > 0, volumes, np.inf))


@dataclass(frozen=True)
class SegmentFit:
    """All that is needed to reserve a segment's claims."""

    # The last development period that its claims have reached, at which it stops.
    observed: int
    terms: Terms
    steps: list[StepAhead]
    # The mean payment per claim in each development period, by which a step is split into periods.
    pattern: list[float]
    # Of a step's payment, and of the change in what is expected after it.
    payment_noise: Noise
    rest_noise: Noise

    def expected(self, states: pd.DataFrame, layout: Layout) -> np.ndarray:
        """The payments [state, step ahead]."""
        claims = _States(states, layout, self.terms)
        return np.column_stack([claims.expected(step) for step in self.steps])

    def shares(self, first_dev: int, step: int) -> np.ndarray:
        """How each step's payment falls into its periods [step ahead, period]."""
        dev = first_dev + np.arange(len(self.steps) * step).reshape(-1, step)
        paid = np.maximum(self.pattern, 0)[np.minimum(dev, self.observed) - 1]
        mean = paid.mean(axis=1, keepdims=True)
        paid = np.where(mean > 0, np.maximum(paid, _LEAST_SHARE * mean), 1)
        return np.asarray(paid / paid.sum(axis=1, keepdims=True) * (dev <= self.observed))


def fit_segment(sample: pd.DataFrame, layout: Layout, pattern: list[float]) -> SegmentFit:
    """From `sample_steps`. The pattern runs to the last development period that is observed."""
    terms = Terms.of(sample[sample["open"] == 1], layout)
    precision = terms.precision(sample, layout)
    before = _States(sample, layout, terms)
    next_states = {
        name.removeprefix(NEXT): sample[name] for name in sample if name.startswith(NEXT)
    }
    after = _States(pd.DataFrame(next_states), layout, terms)
    dev = sample["dev"].to_numpy(int)
    weight = sample["weight"].to_numpy()

    steps: list[StepAhead] = []
    outcome = sample["net_paid"].to_numpy()
    # For each step ahead, on the rows that can reach it.
    expected = []
    residuals = []
    while (reaches := dev + len(steps) * layout.step <= len(pattern)).any():
        regressions = []
        for claims, rows in ((before.open, before.is_open), (before.closed, ~before.is_open)):
            used = rows & reaches
            start = steps[-1].of_open if steps else None
            fitted = Regression.fit(
                claims[reaches[rows]], outcome[used], weight[used], precision, start
            )
            regressions.append(fitted)
        steps.append(StepAhead(*regressions))
        expected.append(before.expected(steps[-1]) * reaches)
        residuals.append(outcome * reaches - expected[-1])
        outcome = after.expected(steps[-1])

    def by_age(values: np.ndarray) -> np.ndarray:
        return np.bincount(layout.age(dev), weight * values)

    payment_squares = by_age(residuals[0] ** 2)
    rest_squares = np.maximum(by_age(np.sum(residuals, axis=0) ** 2) - payment_squares, 0)
    rest = np.sum(expected, axis=0) - expected[0]
    return SegmentFit(
        observed=len(pattern),
        terms=terms,
        steps=steps,
        pattern=pattern,
        payment_noise=Noise.of(payment_squares, by_age(np.abs(expected[0])), layout.step),
        rest_noise=Noise.of(rest_squares, by_age(np.abs(rest)), layout.step),
    )
