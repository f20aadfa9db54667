"""Today's claims under some settings, gross and net. Effects and the movement are made of these."""

from dataclasses import dataclass, field
from functools import partial

from hirem_spark.config.reinsurance import Reinsurance
from hirem_spark.config.schema import Config
from hirem_spark.flows import Flows
from hirem_spark.judgement.after_fit import BestEstimates
from hirem_spark.judgement.reruns import Reruns
from hirem_spark.methods.scope import Scope
from hirem_spark.projection import Projection
from hirem_spark.valuation.net import NetDeveloper


def _acting(config: Config) -> tuple[object, ...]:
    """All that a step's gross figures depend on."""
    return (
        config.accident_year_end,
        config.models,
        config.projection,
        config.judgement.without_reasons(),
    )


@dataclass(frozen=True)
class Step:
    """It has best estimates alone, and no ranges."""

    config: Config
    estimates: BestEstimates
    reruns: Reruns
    # By the treaty's terms as text, and then also by segment.
    _developers: dict[str, NetDeveloper] = field(default_factory=dict, init=False)
    _net: dict[tuple[str, str], dict[str, Projection]] = field(default_factory=dict, init=False)

    def under(self, lead: str | None = None, **keys: object) -> "Step":
        """Change some settings. It is the same step if that changes nothing."""
        config = self.config.model_copy(update=keys)
        lead = lead or self.estimates.lead
        if _acting(config) == _acting(self.config) and lead == self.estimates.lead:
            return self
        basis = self.reruns.under(config)
        scope = Scope.whole(config, basis.calendar)
        return Step(config, BestEstimates.under(basis, config.judgement, scope, lead), self.reruns)

    def _net_methods(self, segment: str, treaty: Reinsurance) -> dict[str, Projection]:
        terms = repr(treaty)
        if terms not in self._developers:
            basis_of = partial(self.reruns.net_under, self.config)
            self._developers[terms] = NetDeveloper.under(treaty, self.estimates.developer, basis_of)
        if (terms, segment) not in self._net:
            gross = self.estimates.models(segment)
            self._net[terms, segment] = self._developers[terms].methods(segment, gross)
        return self._net[terms, segment]

    def projection(self, segment: str, model: str, treaty: Reinsurance | None = None) -> Projection:
        net = self._net_methods(segment, treaty) if treaty else None
        return self.estimates.projection(segment, model, net)

    def flows(self, segment: str, model: str, treaty: Reinsurance | None = None) -> Flows:
        return self.projection(segment, model, treaty).payments
