"""The blend's paths: the members' own noise, their disagreement, and what they all missed."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.methods.blend.views import View
from hirem_spark.methods.luck import Random
from hirem_spark.results.estimates import Noise, Simulated


@dataclass(frozen=True)
class ModelError:
    """What the blend adds to the members' own uncertainty."""

    # The share of each member's distance from the blend that its paths keep.
    disagreement: float
    # The standard deviation of a factor on all of a path's payments.
    unexplained: float
    # The member to whose noise the others' is scaled, if any.
    noise_of: str | None = None


def _stratified_draws(seed: int, paths: int) -> np.ndarray:
    """Evenly spread uniform numbers, the same for both paths of a pair and in every segment."""
    pairs = (paths + 1) // 2
    order = np.random.default_rng(seed).permutation(pairs)
    return np.repeat((order + 0.5) / pairs, 2)[:paths]


def _noise_scales(members: list[View], standard: View | None) -> np.ndarray:
    """The outcome is no more and no less certain for the method that predicts it.

    So each member's noise is scaled to the `standard`. Without one, none counts for more than that
    of the median member that has any.
    """
    sds = np.array([view.total.sd for view in members])
    has_noise = sds > 0
    scales = np.ones(len(members))
    if standard and standard.total.sd > 0:
        scales[has_noise] = standard.total.sd / sds[has_noise]
    elif has_noise.any():
        scales[has_noise] = np.minimum(np.median(sds[has_noise]) / sds[has_noise], 1)
    return scales


class Mixture:
    """Each pair of paths follows one member, as often as its weight says."""

    def __init__(
        self,
        weights: Mapping[str, float],
        model_error: ModelError,
        settings: ProjectionSettings,
        segment: str,
    ) -> None:
        self.weights = weights
        self.noise_of = model_error.noise_of
        luck = Random(settings, segment, "blend")
        self.levels = luck.levels(model_error.unexplained**2).ravel()
        self.disagreement = 0.0 if luck.noise is Noise.PROCESS_ONLY else model_error.disagreement
        edges = np.cumsum(list(weights.values()))
        draws = _stratified_draws(settings.seed, settings.paths)
        self.member_of_path = np.minimum(np.searchsorted(edges, draws), len(edges) - 1)

    def _mixed(self, figures: list[Simulated], noise_scales: np.ndarray) -> Simulated:
        weighted = [
            one.times(weight) for one, weight in zip(figures, self.weights.values(), strict=True)
        ]
        average = sum(weighted[1:], weighted[0])
        member = self.member_of_path
        means = np.array([one.mean for one in figures])[member]
        outcomes = np.array([one.paths for one in figures])[member, np.arange(len(member))]
        distances = self.disagreement * (means - average.mean)
        noises = noise_scales[member] * (outcomes - means)
        paths = self.levels * (average.mean + distances + noises)
        return Simulated(average.mean, paths, average.noise, average.sampled)

    def of(self, views: Mapping[str, View]) -> View:
        """The blend of each member's view."""
        members = [views[name] for name in self.weights]
        noise_scales = _noise_scales(members, views[self.noise_of] if self.noise_of else None)
        blend = View(members[0].nothing)
        for place in dict.fromkeys(place for view in members for place in view.figures):
            figures = [view.figures.get(place, blend.nothing) for view in members]
            blend.figures[place] = self._mixed(figures, noise_scales)
        for view, weight in zip(members, self.weights.values(), strict=True):
            for cell, value in view.cells.items():
                blend.cells[cell] = blend.cells.get(cell, 0.0) + weight * value
        return blend
