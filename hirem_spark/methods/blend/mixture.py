"""The blend's paths: the members' own noise, their disagreement, and what they all missed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.config.schema import ProjectionSettings
from hirem_spark.estimates import Noise
from hirem_spark.flows import Flows, Paths
from hirem_spark.methods.luck import Random
from hirem_spark.strata import SharedDraw, shared_uniforms


@dataclass(frozen=True)
class ModelError:
    """What the blend adds to the members' own uncertainty."""

    # The share of each member's distance from the blend that its paths keep.
    disagreement: float
    # The standard deviation of a factor on all of a path's payments before the tail.
    unexplained: float
    # The member to whose noise the others' is scaled, if any.
    noise_of: str | None = None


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
        draws = shared_uniforms(SharedDraw.MEMBER, settings.seed, settings.paths)
        self.member_of_path = np.minimum(np.searchsorted(edges, draws), len(edges) - 1)

    def _noise_scales(self, members: Mapping[str, Flows], horizon: int | None) -> np.ndarray:
        """The outcome is no more and no less certain for the method that predicts it.

        So each member's noise is scaled to that of `noise_of`. Without one, none counts for more
        than that of the median member that has any.
        """
        by_name = {}
        for name in self.weights:
            is_counted = members[name].cells["period"] <= (horizon or np.inf)
            by_name[name] = members[name].only(is_counted).total().sd.item()
        sds = np.array(list(by_name.values()))
        has_noise = sds > 0
        scales = np.ones(len(sds))
        if self.noise_of and by_name[self.noise_of] > 0:
            scales[has_noise] = by_name[self.noise_of] / sds[has_noise]
        elif has_noise.any():
            scales[has_noise] = np.minimum(np.median(sds[has_noise]) / sds[has_noise], 1)
        return scales

    def _part(
        self, position: int, weight: float, flows: Flows, scale: float, levels: np.ndarray | float
    ) -> Flows:
        """One member's weighted payments, with its part in the blend's paths."""
        weighted = flows.with_columns(expected=weight * flows.cells["expected"])
        own = flows.errors
        if not isinstance(own, Paths):
            return weighted
        is_followed = self.member_of_path == position
        share = levels * (weight + self.disagreement * (is_followed - weight)) - weight
        draws = np.outer(flows.expected_per_loading(), share) + own.draws * (
            levels * scale * is_followed
        )
        sampled = None if own.sampled is None else weight * own.sampled
        return replace(weighted, errors=Paths(draws, own.noise, sampled))

    def _mixed(
        self, members: Mapping[str, Flows], scales: np.ndarray, levels: np.ndarray | float
    ) -> Flows:
        first, *others = (
            self._part(position, weight, members[name], scales[position], levels)
            for position, (name, weight) in enumerate(self.weights.items())
        )
        return first.plus(*others)

    def within(self, members: Mapping[str, Flows], horizon: int | None = None) -> Flows:
        """Blend the members' payments before the tail. A backtest counts only a `horizon`."""
        return self._mixed(members, self._noise_scales(members, horizon), self.levels)

    def tail(self, members: Mapping[str, Flows]) -> Flows:
        """Blend their tails, unless they all have the same one."""
        first, *others = (members[name] for name in self.weights)
        if all(tail is first for tail in others):
            return first
        return self._mixed(members, np.ones(len(self.weights)), levels=1.0)
