"""How `auto` chooses a layer's formula: stepwise, by the evidence (the marginal likelihood) for each term."""

from dataclasses import replace

import numpy as np

from hirem_spark.config.formula import quote
from hirem_spark.fitting.cells import COUNT, Sample, thin
from hirem_spark.fitting.design import MAX_COEFFICIENTS
from hirem_spark.fitting.dispersion import dispersion, null_dispersion
from hirem_spark.fitting.glm import Problem
from hirem_spark.fitting.selection import LEAST_RECORDS, with_terms
from hirem_spark.frames import group_codes
from hirem_spark.inputs.columns import TIMES

# The log of the odds that a term must reach. A trend is carried into the future, so it must show more.
EVIDENCE, TREND_EVIDENCE = 1.0, 3.0
# A claim's history costs a slower projection and compounds its errors, so it must matter: this much per record.
HISTORY_GAIN = 0.02
AMOUNTS = ("case_reserve", "paid_to_date", "last_size", "size", "closed_size")
_MOST_AGE_DF, _HISTORY_CELLS, _INTERACTING_LEVELS = 5, 20_000, 12

# A term's subject, such as "age" or a covariate's name, and how the formula has it.
Terms = dict[str, str]


class _Search:
    def __init__(self, sample: Sample, terms: Terms) -> None:
        self.sample, self.terms, self.scale = sample, terms, null_dispersion(sample)
        self.gains: dict[str, float] = {}

    def misfit(self, terms: Terms) -> tuple[float, float]:
        """Minus the log of the evidence, by Laplace's method, and the dispersion."""
        sample = self.sample.collapse(with_terms(self.sample.layer, list(terms.values())))
        problem = Problem(sample, self.scale)
        model, params, _ = problem.fit_first(len(problem.design.terms), 1e-2)
        curvature = np.linalg.slogdet(model.expected_information(params) + problem.prior)[1]
        occam = curvature - np.linalg.slogdet(problem.prior[1:, 1:])[1]
        return model.loss(params) + (params @ problem.prior @ params + occam) / 2, dispersion(
            sample, model.predict(params)
        )

    def improve(self, options: dict[str, list[str]], least: float) -> None:
        """Make the best change, again and again. An option of "" takes the subject out."""
        while True:
            self.scale = max(self.misfit(self.terms)[1], 1e-6 * self.scale)
            now, gains = self.misfit(self.terms)[0], {}
            for subject, term in ((subject, term) for subject, terms in options.items() for term in terms):
                changed = {key: text for key, text in (self.terms | {subject: term}).items() if text}
                if changed != self.terms:
                    need = TREND_EVIDENCE if subject == "trend" and term else least if term else 1e-3
                    gains[subject, term] = round(now - self.misfit(changed)[0] - need, 4), need, changed
            if not gains or max(gain for gain, _, _ in gains.values()) <= 0:
                return
            (subject, term), (gain, need, self.terms) = max(gains.items(), key=lambda item: item[1][0])
            self.gains[subject] = self.gains.get(subject, 0) + gain + need
            # What lost clearly, or has been tried, stays out: this also makes the search end.
            kept = {key for key, (gain, _, _) in gains.items() if gain > -4} - {(subject, term)}
            options = {name: [text for text in terms if (name, text) in kept] for name, terms in options.items()}


def choose_formula(sample: Sample) -> tuple[Sample, dict[str, float]]:
    """The sample with the chosen layer, and the evidence that each of its terms added."""
    layer, counted = sample.layer, sample.for_choosing()
    levels = {name: len(group_codes([counted[name]], len(counted))[1]) for name in layer.predictors}
    names = [name for name, count in levels.items() if count > 1]
    if counted[COUNT].sum() < LEAST_RECORDS:
        return replace(sample, layer=with_terms(layer, [])), {}
    amounts = [name for name in names if name in AMOUNTS and counted[name].min() >= 0]
    plain = [name for name in names if name not in (*AMOUNTS, *TIMES) and levels[name] < MAX_COEFFICIENTS / len(names)]
    simple = {name: [quote(name)] for name in plain}
    ages = [f"ns(clock_age, {df})" for df in range(1, min(_MOST_AGE_DF, levels["clock_age"] - 1) + 1)]
    trend = {"trend": ["trend"]} if "trend" in names else {}
    start = {"age": ages[min(2, len(ages) - 1)]} if ages else {}
    start |= {"clock_cohort": "clock_cohort"} if "clock_cohort" in names else {}

    without = layer.model_copy(update={"covariates": [name for name in layer.predictors if name not in AMOUNTS]})
    search = _Search(counted.collapse(without), start)
    search.improve(simple, EVIDENCE)
    if amounts:
        compact, search.sample = search.sample, replace(counted, cells=thin(counted.cells, _HISTORY_CELLS))
        # A weighted sample overstates the evidence, but not the gain per record.
        least = max(HISTORY_GAIN * _information(counted), 3 * EVIDENCE)
        search.improve({name: [f"log1p({name})", f"ns(log1p({name}), 3)"] for name in amounts}, least)
        search.sample = counted if search.terms.keys() & set(amounts) else compact
    optional = {name: [*terms, ""] for name, terms in simple.items() if search.sample is counted}
    search.improve({"age": [*ages, ""]} | optional, 0.0)
    small = [name for name in plain if name in search.terms and levels[name] <= _INTERACTING_LEVELS]
    crossed = [f"{quote(one)}:{quote(other)}" for n, one in enumerate(small[:4]) for other in small[:n]]
    crossed += [f"{quote(name)}:clock_age" for name in small[:4] if "age" in search.terms]
    search.improve({term: [term] for term in crossed} | trend, EVIDENCE)

    if "age" in search.terms:
        rest = {subject: term for subject, term in search.terms.items() if subject != "age"}
        search.gains["age"] = max(search.misfit(rest)[0] - search.misfit(search.terms)[0], 0)
    gains = {term: search.gains.get(subject, 0.0) for subject, term in search.terms.items()}
    return replace(sample, layer=with_terms(layer, list(search.terms.values()))), gains


def _information(sample: Sample) -> float:
    """The records that count: of a yes-or-no outcome, those with the rarer answer."""
    if sample.layer.family != "binomial":
        return float(sample.weight.sum())
    yes = sample.weight @ sample.response
    return 2 * float(min(yes, sample.weight.sum() - yes))
