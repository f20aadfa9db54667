"""Methods that multiply an origin's own amounts, and so cannot start from next to nothing."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hirem_spark.development.calendar import Calendar
from hirem_spark.development.run_off import RunOff
from hirem_spark.errors import About, Note
from hirem_spark.methods.credibility import credibility, usual_size
from hirem_spark.methods.lower_triangle import Development
from hirem_spark.methods.luck import Luck
from hirem_spark.methods.tail.tail import Tail
from hirem_spark.methods.triangle.exposure import BornhuetterFerguson, pattern_of
from hirem_spark.methods.triangle.ratios import chain_ladder_ultimates
from hirem_spark.methods.triangle.standard import AtTheEnd, StandardMethod

# An origin that shows nothing when this share of its cost is due is taken to have no business.
_DUE_BY_NOW = 0.5


def _has_business(run_off: RunOff, basis: str, has_ended: bool) -> np.ndarray:
    """Marks the origins that show an amount, and the young ones that follow them.

    An origin is young in its first year, and for as long as any other has taken to show something.
    """
    shows_amount = np.nan_to_num(run_off.triangle(basis)) != 0
    has_business = shows_amount.any(axis=1)
    if has_ended:
        return np.asarray(has_business)
    is_blank = np.logical_and.accumulate(run_off.triangle(basis) == 0, axis=1)
    longest_wait = is_blank[has_business].sum(axis=1).max(initial=0)
    age = np.arange(run_off.origins)[::-1]
    is_young = age < max(run_off.periods_per_year, longest_wait)
    is_young &= pattern_of(run_off, basis)[run_off.latest_column] < _DUE_BY_NOW
    for origin in range(1, run_off.origins):
        has_business[origin] |= is_young[origin] and has_business[origin - 1]
    return np.asarray(has_business)


class FromOwnAmounts(StandardMethod):
    """The newest origins follow Bornhuetter-Ferguson as far as they show next to nothing."""

    @abstractmethod
    def own_payments(self, run_off: RunOff, luck: Luck) -> Development:
        """The future payments that follow from each origin's own amounts."""

    @abstractmethod
    def own_ending(self, run_off: RunOff) -> AtTheEnd:
        """Where those leave each origin at the run-off's last period."""

    @property
    def _from_exposure(self) -> BornhuetterFerguson:
        method = BornhuetterFerguson(self.name)
        method.basis = self.basis
        return method

    def prepared(self, run_off: RunOff, tail: Tail) -> RunOff:
        """Without premium or claims, every origin that has business counts alike."""
        if run_off.premium is None and run_off.reported is None:
            has_ended = tail.segment.name in tail.segment.book.ended
            exposure = _has_business(run_off, self.basis, has_ended)
            run_off = replace(run_off, premium=exposure.astype(float))
        return self._from_exposure.prepared(run_off, tail)

    def own_weights(self, run_off: RunOff) -> np.ndarray:
        """Each origin's. Only the newest are below 1: among older ones, lows and highs offset."""
        latest = run_off.latest(run_off.triangle(self.basis))
        priors = self._from_exposure.priors(run_off)
        # An origin that is like the others keeps its say, whatever its premium suggests.
        usual = usual_size(chain_ladder_ultimates(run_off, self.basis))
        developed = pattern_of(run_off, self.basis)[run_off.latest_column]
        expected = np.minimum(np.abs(priors), usual) * developed
        weights = np.where(latest == 0, 0.0, credibility(latest, expected))
        weights = np.maximum.accumulate(weights[::-1])[::-1]
        return np.where(priors == 0, 1.0, weights)

    def future_payments(self, run_off: RunOff, luck: Luck) -> Development:
        weights = self.own_weights(run_off)
        own = self.own_payments(run_off, luck)
        if (weights == 1).all():
            yield from own
            return
        by_exposure = self._from_exposure.future_payments(run_off, luck)
        for column, (of_own, of_exposure) in enumerate(zip(own, by_exposure, strict=True), 1):
            weight = weights[run_off.to_come(column)]
            yield weight * of_own + (1 - weight) * of_exposure

    def ending(self, run_off: RunOff) -> AtTheEnd:
        weights = self.own_weights(run_off)
        own = self.own_ending(run_off)
        if (weights == 1).all():
            return own
        by_exposure = self._from_exposure.ending(run_off)
        amounts = weights * own.amounts + (1 - weights) * by_exposure.amounts
        if own.unpaid is None or by_exposure.unpaid is None:
            return AtTheEnd(amounts)
        return AtTheEnd(amounts, weights * own.unpaid + (1 - weights) * by_exposure.unpaid)

    def remarks(self, run_off: RunOff, calendar: Calendar) -> Iterator[Note]:
        yield from super().remarks(run_off, calendar)
        origins = np.flatnonzero(self.own_weights(run_off) < 1) + 1
        if len(origins):
            since = calendar.name(int(origins[0]))
            periods = f"{since} and after" if len(origins) > 1 else since
            reserve = "its reserve in the blend" if self.blend else "the reserve"
            yield Note(
                f"Next to nothing is {self.basis} yet for {periods}, so {reserve} there "
                "follows Bornhuetter-Ferguson. If there is less business than before, the premium "
                "must show it.",
                "warning",
                about=About.NEWEST_YEAR,
                code="origin_from_exposure",
            )
