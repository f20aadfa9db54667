"""The sum of a layer's outcome over the claims of each state and path: expected, or drawn."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hirem_spark.methods.hierarchical.simulation.prediction import StepPrediction

# Candidate hits per state, below which it is cheaper to place the hits than to draw for every
# state. A judgement that bears on speed alone.
_RARE = 0.15
# Hits are placed only for chances below this, since their rate is infinite at a chance of 1.
_HIGHEST_RARE_CHANCE = 0.99


class Totals(Protocol):
    """A way from a layer's prediction per state to its outcome."""

    def of(self, prediction: StepPrediction, claims: np.ndarray) -> np.ndarray:
        """The summed outcome [state, path] of the given numbers of claims [state, path]."""


class ExpectedTotals:
    """Every claim has exactly its mean."""

    def of(self, prediction: StepPrediction, claims: np.ndarray) -> np.ndarray:
        return claims * prediction.mean[:, None]


@dataclass(frozen=True)
class DrawnTotals:
    """Random draws, for a batch of paths that starts at `first_path`."""

    rng: np.random.Generator
    first_path: int
    # Per state, the most claims that it holds on any of these paths, and at least 1.
    seats: np.ndarray

    def of(self, prediction: StepPrediction, claims: np.ndarray) -> np.ndarray:
        layer = prediction.layer
        if layer.family.binary and self._is_rare(prediction):
            return self._rare_hits(prediction, claims)

        paths = claims.shape[1]
        occupied = np.flatnonzero(claims != 0)
        state = occupied // paths
        path = occupied - state * paths + self.first_path
        means = prediction.on(state, path)

        family, dispersion = layer.noise
        totals = np.zeros(claims.shape, claims.dtype if layer.family.binary else float)
        counts = claims.ravel()[occupied]
        totals.ravel()[occupied] = family.draw_sum(counts, means, dispersion, self.rng)
        return totals

    def _is_rare(self, prediction: StepPrediction) -> bool:
        states = len(prediction.mean)
        seats = self.seats[:states]
        limit = _RARE * states
        # The mean is asked first, because the ceiling takes work.
        return bool(
            prediction.mean @ seats < limit
            and prediction.ceiling.max() < _HIGHEST_RARE_CHANCE
            and prediction.ceiling @ seats < limit
        )

    def _rare_hits(self, prediction: StepPrediction, claims: np.ndarray) -> np.ndarray:
        """Binomial draws at a cost per hit, not per state and path.

        On each path a state's claims sit on its first seats. A Poisson process with rate
        -log(1 - c) lands on a seat at least once with chance c, the ceiling of the state's chance.
        A claim that it lands on is hit with chance p / c, which makes its own chance p in all.
        """
        states, paths = claims.shape
        seats = self.seats[:states]
        ceiling = prediction.ceiling

        landings = self.rng.poisson(-np.log1p(-ceiling) * seats * paths)
        state = np.repeat(np.arange(states), landings)
        place = self.rng.integers(seats[state] * paths)
        path, seat = np.divmod(place, seats[state])
        is_taken = seat < claims[state, path]

        # A claim counts once, however often it is landed on. A cell is a state on a path.
        most_seats = seats.max()
        claim = (state * paths + path) * most_seats + seat
        cell = np.unique(claim[is_taken]) // most_seats

        state, path = np.divmod(cell, paths)
        chance = prediction.on(state, path + self.first_path)
        is_hit = self.rng.random(len(cell)) * ceiling[state] < chance
        hits = np.zeros_like(claims)
        np.add.at(hits.ravel(), cell[is_hit], 1)
        return hits
