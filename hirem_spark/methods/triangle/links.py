"""The link ratios of a cumulative triangle, and the development factors that are made of them."""

from dataclasses import dataclass, field

import numpy as np

from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    """`above` over `below`, or `otherwise` where that is zero."""
    return np.divide(above, below, out=np.full(np.shape(below), otherwise), where=below != 0)


@dataclass(frozen=True)
class Links:
    """The amounts [origin, step] before and after each step, with NaN where it is not averaged."""

    before: np.ndarray
    after: np.ndarray
    choices: FactorChoices = field(default_factory=FactorChoices)

    @classmethod
    def plain(cls, cumulative: np.ndarray) -> "Links":
        """All that a triangle has."""
        return cls._chosen(cumulative[:, :-1], cumulative[:, 1:], FactorChoices())

    @classmethod
    def of(cls, run_off: RunOff, measure: str) -> "Links":
        """Of `paid`, `incurred` or `reported`, as the judgement has them."""
        before = run_off.steps.opening.triangle(measure)[:, 1:]
        after = run_off.steps.closing.triangle(measure)[:, 1:]
        choices = run_off.choices.get(measure, FactorChoices())
        if choices.given:
            choices = choices.within(run_off.observed)
        return cls._chosen(before, after, choices)

    @classmethod
    def _chosen(cls, before: np.ndarray, after: np.ndarray, choices: FactorChoices) -> "Links":
        is_used = ~np.isnan(before + after)
        if choices.last:
            is_used &= np.cumsum(is_used[::-1], axis=0)[::-1] <= choices.last
        for origin, dev in choices.left_out:
            is_used[origin - 1, dev - 1 : dev] = False
        return cls(np.where(is_used, before, np.nan), np.where(is_used, after, np.nan), choices)

    @property
    def weights(self) -> np.ndarray:
        """Per unit of volume."""
        ones = np.ones(self.before.shape)
        if not self.choices.is_simple:
            return ones
        return ratio(ones, np.nan_to_num(self.before), otherwise=0.0)

    @property
    def is_given(self) -> np.ndarray:
        """Marks the steps whose factors are set."""
        return np.isin(np.arange(self.before.shape[1]) + 1, list(self.choices.given))

    def _with_given(self, averages: np.ndarray, power: int) -> np.ndarray:
        for step in np.flatnonzero(self.is_given).tolist():
            averages[step] = self.choices.given[step + 1] ** power
        return averages

    def _sum(self, amounts: np.ndarray) -> np.ndarray:
        return np.asarray(np.nansum(self.weights * amounts, axis=0))

    @property
    def factors(self) -> np.ndarray:
        """Nothing can be learnt from a column that starts at zero, so it develops no further."""
        averages = ratio(self._sum(self.after), self._sum(self.before), otherwise=1.0)
        return self._with_given(averages, power=1)

    @property
    def backwards(self) -> np.ndarray:
        """The factors' reciprocals, which are 0 for a column that starts at zero."""
        averages = ratio(self._sum(self.before), self._sum(self.after), otherwise=1.0)
        return self._with_given(averages, power=-1)

    @property
    def volumes(self) -> np.ndarray:
        """Those over which Mack's sigma squared is each factor's variance."""
        if not self.choices.is_simple:
            return np.asarray(np.abs(self._sum(self.before)))
        spread = np.abs(self.weights).sum(axis=0)
        return ratio(self._sum(self.before) ** 2, spread, otherwise=0.0)
