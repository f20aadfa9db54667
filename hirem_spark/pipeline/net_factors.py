"""Factors are chosen on the gross triangle. The net one takes its share of each departure."""

from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.development.choices import FactorChoices
from hirem_spark.development.portfolio import Records
from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.remainder import TailFactors


@dataclass(frozen=True)
class _Estimated:
    """A triangle's factors as they would be without `use` and `tail_factor`."""

    factors: np.ndarray
    tail_factor: float

    @classmethod
    def of(cls, records: Records, segment: str, measure: str) -> "_Estimated":
        run_off = records.judged_run_offs[segment]
        book = whole_run_off(records.judged_run_offs.values())
        factors = Links.of(_without_use(run_off, measure), measure).factors
        return cls(factors, TailFactors.fit(run_off, book, measure).fitted)


def _without_use(run_off: RunOff, measure: str) -> RunOff:
    return replace(run_off, choices={measure: replace(run_off.choices[measure], given={})})


def _net_factor(chosen: float, gross: float, net: float) -> float:
    """The share is that of the estimated development. Where that does not tell, it is all."""
    share = (net - 1) / (gross - 1) if not np.isclose(gross, 1) else 1.0
    if not 0 <= share <= 1:
        share = 1.0
    return net + share * (chosen - gross)


def _net_choices(gross: Records, net: Records, segment: str, measure: str) -> FactorChoices:
    chosen = gross.choices[segment][measure]
    if not chosen.given and chosen.tail_factor is None:
        return chosen
    on_gross = _Estimated.of(gross, segment, measure)
    on_net = _Estimated.of(net, segment, measure)

    given = dict(chosen.given)
    for dev, factor in chosen.within(net.judged_run_offs[segment].observed).given.items():
        given[dev] = _net_factor(factor, on_gross.factors[dev - 1], on_net.factors[dev - 1])
    tail_factor = chosen.tail_factor
    if tail_factor is not None:
        tail_factor = _net_factor(tail_factor, on_gross.tail_factor, on_net.tail_factor)
    return replace(chosen, given=given, tail_factor=tail_factor)


def with_net_factors(gross: Records, net: Records) -> Records:
    """The net book with its own `use` and `tail_factor`. Both books come with the gross ones."""
    choices = {
        segment: {measure: _net_choices(gross, net, segment, measure) for measure in measures}
        for segment, measures in net.choices.items()
    }
    return net if choices == net.choices else replace(net, choices=choices)
