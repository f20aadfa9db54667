"""How `auto` writes a layer's formula: which terms it offers, and which it leaves to the evidence.

Nearly every term is doubtful, so the fit keeps it as far as the evidence goes. The search only
leaves out those that would get next to no weight.
"""

from dataclasses import dataclass, field

from hirem_spark.config.formula import Term, parse, quote
from hirem_spark.config.layers import Layer
from hirem_spark.inputs.columns import DERIVED, FIRST_YEAR, OWN_AMOUNTS
from hirem_spark.methods.hierarchical.layers.families.registry import family_of
from hirem_spark.methods.hierarchical.layers.sample import LEAST_RECORDS, Sample
from hirem_spark.methods.hierarchical.learners.design import MAX_COEFFICIENTS
from hirem_spark.methods.hierarchical.learners.problem import Problem
from hirem_spark.methods.hierarchical.selection.formulas import Choice, with_terms

# Amounts that change along a path, each with its term, for a layer that lists them. The preset does
# not: fed back through several periods, they make the reserves of real books swing widely.
AMOUNTS = {
    "case_reserve": "ns(log1p(case_reserve), 2)",
    "size": "log1p(size)",
    "closed_size": "log1p(closed_size)",
}

# The constants below are judgements.
# A term with less than this chance would keep a small part of an effect that is itself within its
# error, so it is left out.
_LEAST_CHANCE = 0.1
# The degrees of freedom of the age curve, and of the finer one that the evidence may add to it.
_AGE_DF = 2
_FINER_AGE_DF = 5
# From this many records on, the curve always bends: too stiff a curve biases the reserve, while a
# spare bend adds next to no noise to it.
_BENDING_RECORDS = 200
# An amount needs this many for the finer curve, or a few large late payments would bend it.
_FINER_AMOUNT_RECORDS = 20_000
# Interactions multiply coefficients. They are offered from this many records on, among this many
# covariates that are more likely than not, of at most this many levels.
_INTERACTING_RECORDS = 500
_INTERACTING_COVARIATES = 4
_INTERACTING_LEVELS = 12


@dataclass
class _Formula:
    """Terms in the order in which they are written, and those of them that are doubtful."""

    terms: list[str] = field(default_factory=list)
    doubtful: list[str] = field(default_factory=list)

    def add(self, term: str, certain: bool = False) -> None:
        self.terms.append(term)
        if not certain:
            self.doubtful.append(term)

    def without(self, unwanted: list[str]) -> "_Formula":
        terms = [term for term in self.terms if term not in unwanted]
        return _Formula(terms, [term for term in self.doubtful if term not in unwanted])

    def of(self, layer: Layer) -> Layer:
        """The layer with this formula."""
        params = layer.params.model_copy(update={"doubtful": self.doubtful})
        return with_terms(layer, self.terms).model_copy(update={"params": params})


def time_covariates(layer: Layer, clocked: bool) -> list[str]:
    """Those through which a layer feels a change of speed, and inflation."""
    names = []
    if clocked and layer.name == "size":
        names.append("log_speed")
    # A free level for the cohort would let an amount make much of a clock that is in doubt.
    if clocked and layer.role != "closes" and family_of(layer).binary:
        names.append("clock_cohort")
    if layer.role == "pays":
        names.append("trend")
    return names


def choose_formula(offered: Sample) -> Choice:
    """The layer with the terms that have some chance."""
    sample = offered.for_choosing()
    formula = _search(sample) if sample.records >= LEAST_RECORDS else _Formula()
    if "own.fade" in offered.layer.predictors and "own.fade" not in formula.terms:
        # It keeps the layer anchored, so that its pin is fitted on the same rows.
        formula.add("own.fade")
    return Choice(offered.with_layer(formula.of(offered.layer)), gains=None)


def _search(sample: Sample) -> _Formula:
    """Weigh the main terms, and then the interactions of those that are likely."""
    levels = sample.count_levels()
    varying = [name for name, count in levels.items() if count > 1]
    plain = _plain_covariates(varying, levels)
    records = _effective_records(sample)

    formula = _Formula()
    _add_age(formula, levels["clock_age"], records, sample.family.binary)
    _add_experience(formula, varying)
    for name in varying:
        if name in AMOUNTS:
            formula.add(AMOUNTS[name])
        elif name == "log_speed":
            formula.add(name, certain=True)
        elif name in (*plain, "clock_cohort", "trend"):
            formula.add(quote(name))
    chances = _chances(sample, formula)
    formula = formula.without(_unlikely(chances))
    if records < _INTERACTING_RECORDS:
        return formula

    few_levels = [quote(name) for name in plain if levels[name] <= _INTERACTING_LEVELS]
    likely = [term for term in few_levels if chances[term] > 0.5]
    interactions = _interactions(likely[:_INTERACTING_COVARIATES], "clock_age" in varying)
    if not interactions:
        return formula
    for term in interactions:
        formula.add(term)
    return formula.without(_unlikely(_chances(sample, formula)))


def _add_age(formula: _Formula, ages: int, records: float, binary: bool) -> None:
    """A curve with at most as many degrees of freedom as the distinct `ages` allow."""
    most_df = ages - 1
    if not most_df:
        return
    must_bend = records >= _BENDING_RECORDS
    df = min(_AGE_DF if must_bend else 1, most_df)
    formula.add(f"ns(clock_age, {df})", certain=must_bend)
    finer_df = min(_FINER_AGE_DF, most_df)
    has_enough = records >= (_BENDING_RECORDS if binary else _FINER_AMOUNT_RECORDS)
    if has_enough and finer_df > df:
        formula.add(f"ns(clock_age, {finer_df})")


def _add_experience(formula: _Formula, varying: list[str]) -> None:
    """Each of the claim's own amounts: its size, whether there is any, and how its effect fades."""
    fades = "own.fade" in varying
    for name in OWN_AMOUNTS:
        if name in varying:
            formula.add(name)
            formula.add(f"({name} > 0)")
            if fades:
                formula.add(f"{name}:own.fade")
    if fades:
        formula.add("own.fade", certain=True)
    if "own.open" in varying:
        formula.add("own.open")
    for name in FIRST_YEAR:
        if name in varying:
            formula.add(name, certain=True)


def _plain_covariates(varying: list[str], levels: dict[str, int]) -> list[str]:
    """Those with no term of their own, and with few enough levels for all to fit at once."""
    plain = [name for name in varying if name not in (*AMOUNTS, *DERIVED)]
    return [name for name in plain if levels[name] < MAX_COEFFICIENTS / len(varying)]


def _effective_records(sample: Sample) -> float:
    """The records that count. Of a yes-or-no outcome, twice those with the rarer answer."""
    records = sample.weight.sum()
    if not sample.family.binary:
        return float(records)
    yes = sample.weight @ sample.response
    return 2 * float(min(yes, records - yes))


def _interactions(terms: list[str], with_age: bool) -> list[str]:
    """Each with each other, and each with the age."""
    crossed = []
    for position, candidate in enumerate(terms):
        for other in terms[:position]:
            crossed.append(f"{candidate}:{other}")
    if with_age:
        crossed += [f"{term}:clock_age" for term in terms]
    return crossed


def _chances(sample: Sample, formula: _Formula) -> dict[str, float]:
    """The chance that each doubtful term is present."""
    if not formula.doubtful:
        return {}
    weights = Problem(sample.narrowed(formula.of(sample.layer))).weigh().weights
    return {text: weights[_term(text)].chance for text in formula.doubtful}


def _term(text: str) -> Term:
    _, term = parse(text)
    return term


def _unlikely(chances: dict[str, float]) -> list[str]:
    """Inflation always stays: a small rate goes a long way, and so does the doubt about it."""
    return [term for term, chance in chances.items() if chance < _LEAST_CHANCE and term != "trend"]
