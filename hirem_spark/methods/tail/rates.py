"""The rates on which an anchored tail runs, by development period. A method stores them."""

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Rate:
    """By development period: as observed, and then from `after` on by a factor each period."""

    observed: list[float]
    after: float
    factor: float = 1.0

    def through(self, width: int) -> np.ndarray:
        """Its values in so many development periods."""
        beyond = self.after * self.factor ** np.arange(max(width - len(self.observed), 0))
        return np.concatenate([self.observed, beyond])[:width]

    def times(self, scale: float) -> "Rate":
        return Rate([scale * one for one in self.observed], scale * self.after, self.factor)

    def leaning_on(self, other: "Rate", by_period: np.ndarray, beyond: float) -> "Rate":
        """Its own credibility is given for each period that the other observes, and beyond."""
        width = len(other.observed)
        credibility = np.append(by_period, beyond)
        own = self.through(width + 1)
        *observed, after = credibility * own + (1 - credibility) * other.through(width + 1)
        factor = beyond * self.factor + (1 - beyond) * other.factor
        return Rate(list(map(float, observed)), float(after), float(factor))


@dataclass(frozen=True)
class View:
    """One way of estimating the tail: by open claims, by a curve or by case reserves."""

    name: str
    # Its tail over the weighted one.
    relative: float
    # The standard deviation of its log.
    error: float
    weight: float


@dataclass(frozen=True)
class TailRates:
    """One segment's. Amounts are at the prices of the evaluation date."""

    # Of the claims that start a period open: the share that end it open, and what each is paid.
    stay_open: Rate
    paid_per_open: Rate
    # Per reported claim: what is paid on closed claims, or on all in a book in which none closes.
    paid_per_claim: Rate
    # The closing case reserves as a share of the opening ones. The first is the amount per claim.
    case_kept: Rate
    # How much of the open claims' tail is their case reserves. 0 without any.
    case_weight: float
    # The claims that are paid in a late period, per open claim.
    payment_chance: float
    # A yearly rate on the log scale.
    inflation: float
    # The yearly factor by which the tail's payments fall.
    decay: float
    # The standard deviation of the tail's log.
    error: float
    # How far it rests on the segment's own late periods, and not on the whole book's.
    credibility: float = 1.0
    # What was weighed to give these rates.
    views: list[View] = field(default_factory=list)
