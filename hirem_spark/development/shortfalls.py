"""The test of completeness: a run of periods with far fewer events than the rest of a book implies.

An event is a payment, a closure or a report. Each column of a table has its own rate of events
per unit of exposure, so that claims are only compared with claims of their own age.
"""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.inputs.patterns import MATERIAL

# Periods that an extract lacks are taken to keep this share of their events, as strays. The test
# then looks for periods with under a quarter of what is expected.
_STRAYS = 0.02
# The odds against chance at which a shortfall is believed. A book is tested in about ten ways, so
# about one clean book in a thousand is stopped.
ODDS = 10_000
# Periods are in a quiet season if the same ones of another year have under this share too.
_QUIET = 0.5
# Fewer events than this may all be those of one claim.
_FEWEST_EVENTS = 10
# How often the rates are estimated again without the suspect periods, which had lowered them.
_ROUNDS = 3


@dataclass(frozen=True)
class Shortfall:
    """A run of periods, counted from 0, with its events and those that were expected."""

    first: int
    last: int
    actual: float
    expected: float
    # Whether it begins with the data, or lasts until their end.
    is_at_start: bool
    is_at_end: bool
    # Whether it is a material share of the events from its start until today.
    is_material: bool


@dataclass(frozen=True)
class Events:
    """Events and their exposure in cells [row, age], and the period that each cell is in."""

    counts: np.ndarray
    exposure: np.ndarray
    period: np.ndarray
    periods_per_year: int
    # The least variance of the counts, as a multiple of Poisson's.
    least_lumpiness: float = 1.0
    # The most events that a unit of exposure can imply.
    highest_rate: float = np.inf

    def in_periods_of(self, step: int) -> "Events":
        """The same cells with so many periods in each, counted back from the last."""
        newest = self.period.max()
        period = newest // step - (newest - self.period) // step
        return replace(self, period=period, periods_per_year=self.periods_per_year // step)

    def _by_period(self, cells: np.ndarray) -> np.ndarray:
        return np.bincount(self.period.ravel(), cells.ravel())

    def _expected(self, is_used: np.ndarray) -> np.ndarray:
        """In each period, at the rates of the cells that are used."""
        counts = (self.counts * is_used).sum(axis=0)
        exposure = (self.exposure * is_used).sum(axis=0)
        rates = np.divide(counts, exposure, out=np.zeros(len(counts)), where=exposure > 0)
        return self._by_period(self.exposure * np.minimum(rates, self.highest_rate))

    def _log_odds(self, is_inside: np.ndarray) -> float:
        """That the cells inside lack their events, given the number of events of each age."""
        exposure = self.exposure.sum(axis=0)
        inside = (self.exposure * is_inside).sum(axis=0)
        share = np.divide(inside, exposure, out=np.zeros(len(inside)), where=exposure > 0)
        for_strays = (self.counts * is_inside).sum() * np.log(_STRAYS)
        return float(for_strays - self.counts.sum(axis=0) @ np.log(1 - share * (1 - _STRAYS)))

    def _is_quiet_season(self, run: slice, actual: np.ndarray, expected: np.ndarray) -> bool:
        year = self.periods_per_year
        if run.stop - run.start >= year:
            return False
        for shift in (-year, year):
            other = slice(max(run.start + shift, 0), max(run.stop + shift, 0))
            if actual[other].sum() < _QUIET * expected[other].sum():
                return True
        return False

    def _can_compare(self, run: slice, actual: np.ndarray, expected: np.ndarray) -> bool:
        """Whether the other periods show what is usual, and how far periods differ."""
        others = np.count_nonzero(np.delete(expected, run))
        # Less than a year may be the one batch of its year, like those inside the run.
        may_be_a_batch = others < self.periods_per_year < run.stop - run.start and actual[run].any()
        is_enough = others > 1 and np.delete(actual, run).sum() >= _FEWEST_EVENTS
        return bool(expected[run].any() and is_enough and not may_be_a_batch)

    def shortfall(self, odds: float = ODDS) -> Shortfall | None:
        """The run of periods that falls furthest short, unless chance or the season explains it."""
        actual = self._by_period(self.counts)
        is_inside = np.zeros(self.counts.shape, bool)
        for _ in range(_ROUNDS):
            run = _emptiest_run(actual, self._expected(~is_inside))
            is_inside = (self.period >= run.start) & (self.period < run.stop)
        expected = self._expected(~is_inside)
        if not self._can_compare(run, actual, expected) or self._is_quiet_season(
            run, actual, expected
        ):
            return None

        # A stray date may lie between the run and the start or the end of the data.
        strays = MATERIAL * expected[run].sum()
        is_at_start = bool(actual[: run.start].sum() <= strays)
        is_at_end = bool(actual[run.stop :].sum() <= strays)
        # A run in the middle could have begun in any period, so chance has more tries at it.
        tries = 1 if is_at_start or is_at_end else len(actual)
        lumpiness = _lumpiness(np.delete(actual, run), np.delete(expected, run))
        # By Poisson's law, the log odds against nothing at all are the events expected.
        log_odds = min(self._log_odds(is_inside), expected[run].sum())
        if log_odds / max(lumpiness, self.least_lumpiness) < np.log(odds * tries):
            return None
        first_observed = int(self.period[self.exposure > 0].min())
        run = slice(
            first_observed if is_at_start else run.start, len(actual) if is_at_end else run.stop
        )
        missing = expected[run].sum() - actual[run].sum()
        return Shortfall(
            first=run.start,
            last=run.stop - 1,
            actual=float(actual[run].sum()),
            expected=float(expected[run].sum()),
            is_at_start=is_at_start,
            is_at_end=is_at_end,
            is_material=bool(missing > MATERIAL * expected[run.start :].sum()),
        )


def _emptiest_run(actual: np.ndarray, expected: np.ndarray) -> slice:
    """The run with the greatest Poisson likelihood ratio, by the cumulative sums of Page (1954)."""
    log_ratios = actual * np.log(_STRAYS) + expected * (1 - _STRAYS)
    sums = np.append(0, log_ratios.cumsum())
    gains = sums - np.minimum.accumulate(sums)
    # Of equal runs the longest is taken, since a period that expects nothing says nothing.
    stop = len(gains) - 1 - int(gains[::-1].argmax())
    return slice(int(sums[: stop + 1].argmin()), stop)


def _lumpiness(actual: np.ndarray, expected: np.ndarray) -> float:
    """The periods' variance as a multiple of Poisson's, as where payments come in batches.

    It is measured on the excesses alone, so that a second gap does not hide the first.
    """
    if not expected.any():
        return 1.0
    excess = np.maximum(actual - expected, 0)
    return 2 * float(excess @ excess / expected.sum())
