"""Factors are chosen on the gross triangle. The net one takes its share of each departure."""

from dataclasses import replace

import numpy as np

from hirem_spark.config.judgement import Factors, TailFactor
from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.methods.triangle.links import Links
from hirem_spark.methods.triangle.remainder import TailFactors
from hirem_spark.valuation.judgement.book import JudgedBook
from hirem_spark.valuation.judgement.factors import judged_run_offs

_REASON = "The net share of the gross factor."


def _net_factor(chosen: float, gross: float, net: float) -> float:
    """The share is that of the estimated development. Where that does not tell, it is all."""
    share = (net - 1) / (gross - 1) if not np.isclose(gross, 1) else 1.0
    if not 0 <= share <= 1:
        share = 1.0
    return net + share * (chosen - gross)


def _estimated(run_off: RunOff, measure: str) -> np.ndarray:
    """The factors as they would be without `use`."""
    choices = replace(run_off.choices[measure], given={})
    return Links.of(replace(run_off, choices={measure: choices}), measure).factors


def _net_use(gross: RunOff, net: RunOff, measure: str) -> dict[int, float]:
    use = {}
    for dev, chosen in gross.choices[measure].within(net.observed).given.items():
        gross_factor = _estimated(gross, measure)[dev - 1]
        net_factor = _estimated(net, measure)[dev - 1]
        use[dev] = _net_factor(chosen, gross_factor, net_factor)
    return use


def with_net_factors(net: JudgedBook, gross: JudgedBook) -> JudgedBook:
    """The net book, with an entry of its own for each segment's `use` and `tail_factor`."""
    judgement = gross.judgement
    if not judgement.tail_factor and not any(entry.use for entry in judgement.factors):
        return net
    on_gross = judged_run_offs(gross.to_project)
    on_net = judged_run_offs(net.to_project)
    gross_book = whole_run_off(on_gross.values())
    net_book = whole_run_off(on_net.values())

    factors = list(judgement.factors)
    tails = []
    for segment, net_run_off in on_net.items():
        run_off = on_gross[segment]
        for measure, choices in run_off.choices.items():
            keys = {"reason": _REASON, "segment": segment, "basis": measure}
            if use := _net_use(run_off, net_run_off, measure):
                factors.append(Factors.model_construct(None, use=use, **keys))
            if choices.tail_factor is not None:
                gross_tail = TailFactors.fit(run_off, gross_book, measure).fitted
                net_tail = TailFactors.fit(net_run_off, net_book, measure).fitted
                factor = _net_factor(choices.tail_factor, gross_tail, net_tail)
                tails.append(TailFactor.model_construct(None, factor=factor, **keys))
    entries = {"factors": factors, "tail_factor": tails}
    return replace(net, judgement=judgement.model_copy(update=entries))
