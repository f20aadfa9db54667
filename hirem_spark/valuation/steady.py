"""Taking the luck of the seed out of a total's paths, on which the risk adjustment rests."""

from dataclasses import replace

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.special import ndtri

from hirem_spark.estimates import Estimates, Noise, Simulated

# An outcome is averaged with those within this distance of it, in normal scores. A judgement: it
# raises the risk adjustment of a lognormal reserve with an error of 25% by about a hundredth.
_WINDOW = 0.6
# The window narrows to nothing at the ends of the 90% range, so the extremes stay as they are.
_OUTERMOST = ndtri(0.95)
# Fewer paths are a trial, and are shown as they were drawn.
_FEWEST_PATHS = 100


def _smoothed(ascending: np.ndarray) -> np.ndarray:
    scores = ndtri((np.arange(len(ascending)) + 0.5) / len(ascending))
    window = np.clip(_OUTERMOST - np.abs(scores), 0, _WINDOW)
    above_lowest = ascending - ascending[0]
    integral = cumulative_trapezoid(above_lowest, scores, initial=0)
    upper, lower = (np.interp(scores + side * window, scores, integral) for side in (1, -1))
    means = np.divide(upper - lower, 2 * window, out=above_lowest, where=window > 0)
    return np.sort(ascending[0] + means)


def steadied(total: Estimates) -> Estimates:
    """Smooth the middle outcomes in their order, and scale all to the mean that they estimate."""
    if not isinstance(total, Simulated) or total.noise is Noise.PROCESS_ONLY:
        return total
    (paths,) = total.paths.copy()
    if len(paths) < _FEWEST_PATHS or not paths.any():
        return total
    order = np.argsort(paths, kind="stable")
    paths[order] = _smoothed(paths[order])
    paths += (total.mean - paths.mean()) * np.abs(paths) / np.abs(paths).mean()
    return replace(total, paths=paths[None])
