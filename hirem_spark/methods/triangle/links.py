"""The link ratios of a cumulative triangle, and the development factors that are made of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.run_off import RunOff, worked_out_once
from hirem_spark.methods.credibility import credibility, reach, usual_size

# A plausible cumulative amount grows at most with this power of the age. That of an accident
# period does so while its accidents still occur and are paid at an even rate.
_FASTEST_GROWTH = 2


def ratio(above: np.ndarray, below: np.ndarray, otherwise: float) -> np.ndarray:
    """`above` over `below`, or `otherwise` where that is zero."""
    return np.divide(above, below, out=np.full(np.shape(below), otherwise), where=below != 0)


def _chosen(links: np.ndarray, choices: FactorChoices, last: int) -> np.ndarray:
    """Marks the links [origin, step] that are averaged, up to the development period `last`."""
    is_used = ~np.isnan(links)
    is_used[:, last - 1 :] = False
    if choices.last:
        is_used &= np.cumsum(is_used[::-1], axis=0)[::-1] <= choices.last
    for origin, dev in choices.left_out:
        is_used[origin - 1, dev - 1 : dev] = False
    return is_used


@dataclass(frozen=True)
class Links:
    """The amounts [origin, step] before and after each step, with NaN where it is not averaged."""

    before: np.ndarray
    after: np.ndarray
    choices: FactorChoices
    # By step: the usual latest amount of the origins that have yet to make it. 0 if unknown.
    to_develop: np.ndarray

    @classmethod
    def plain(cls, cumulative: np.ndarray, last: int | None = None) -> "Links":
        """All that a triangle has, or those up to the development period `last`."""
        before = cumulative[:, :-1]
        after = cumulative[:, 1:]
        is_used = _chosen(before + after, FactorChoices(), last or cumulative.shape[1])
        return cls._only(is_used, before, after, FactorChoices(), np.zeros(before.shape[1]))

    @staticmethod
    @worked_out_once
    def of(run_off: RunOff, measure: str) -> "Links":
        """Of `paid`, `incurred` or `reported`, as the judgement has them."""
        before = run_off.steps.opening.triangle(measure)[:, 1:]
        after = run_off.steps.closing.triangle(measure)[:, 1:]
        choices = run_off.choices.get(measure, FactorChoices())
        if choices.given:
            choices = choices.within(run_off.observed)
        is_used = _chosen(before + after, choices, reach(run_off))

        latest = np.nan_to_num(run_off.latest(run_off.triangle(measure)))
        waiting = [latest[run_off.to_come(column)] for column in range(1, run_off.width)]
        to_develop = np.array([np.sign(amounts.sum()) * usual_size(amounts) for amounts in waiting])
        return Links._only(is_used, before, after, choices, to_develop)

    @classmethod
    def _only(
        cls,
        is_used: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        choices: FactorChoices,
        to_develop: np.ndarray,
    ) -> "Links":
        before = np.where(is_used, before, np.nan)
        after = np.where(is_used, after, np.nan)
        return cls(before, after, choices, to_develop)

    @property
    def power(self) -> int:
        """A step's variance is in proportion to the amount to this power: 2 less Mack's alpha."""
        return 2 if self.choices.is_simple else 1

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
    def averages(self) -> np.ndarray:
        """The mean link ratios. That of a column that starts at zero is taken as 1."""
        return ratio(self._sum(self.after), self._sum(self.before), otherwise=1.0)

    @cached_property
    def _additive(self) -> np.ndarray:
        """The factors that add as much to a usual origin as the step added to each earlier one."""
        has_amount = np.nan_to_num(np.abs(self.before) + np.abs(self.after)) > 0
        added = np.nansum(self.after - self.before, axis=0)
        return 1 + ratio(added, has_amount.sum(axis=0) * self.to_develop, otherwise=0.0)

    def _plausible_shares(self) -> np.ndarray:
        """How much of the way from the additive factor to the average needs no volume behind it.

        Development slows with age, so a factor up to the one before it is no surprise.
        """
        averages = self.averages
        dev = np.arange(len(averages)) + 1
        earlier = np.maximum(averages, ratio(np.ones(len(averages)), averages, otherwise=np.inf))
        earlier = np.append(np.inf, earlier)[:-1]
        highest = np.clip(earlier, 1, ((dev + 1) / dev) ** _FASTEST_GROWTH)
        additive = self._additive
        held = np.clip(averages, np.minimum(additive, 1 / highest), np.maximum(additive, highest))
        shares = ratio(held - additive, averages - additive, otherwise=1.0)
        return np.where(self._sum(self.before) == 0, 0.0, shares)

    @cached_property
    def credibility(self) -> np.ndarray:
        """The weight of each average. It is below 1 for a surprise that rests on a thin volume."""
        by_volume = credibility(np.nansum(self.before, axis=0), self.to_develop)
        weights = 1 - (1 - by_volume) * (1 - self._plausible_shares())
        return np.where(self.is_given, 1.0, weights)

    @property
    def factors(self) -> np.ndarray:
        """The averages, as far as they are credible. For the rest, a step is additive."""
        weights = self.credibility
        return self._with_given(weights * self.averages + (1 - weights) * self._additive, power=1)

    @property
    def backwards(self) -> np.ndarray:
        """The factors' reciprocals, which are 0 for a column in which no origin has anything."""
        averages = ratio(self._sum(self.before), self._sum(self.after), otherwise=1.0)
        factors = self.factors
        tempered = ratio(np.ones(len(factors)), factors, otherwise=1.0)
        return self._with_given(np.where(self.credibility < 1, tempered, averages), power=-1)

    @property
    def volumes(self) -> np.ndarray:
        """Those over which Mack's sigma squared is each factor's variance."""
        return ratio(np.abs(self._sum(self.before)), self.credibility, otherwise=0.0)
