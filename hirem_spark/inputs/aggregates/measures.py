"""What a triangle's amounts are of: paid, incurred or case reserves, and in which currency."""

import re

import pandas as pd

from hirem_spark.config.input import Filter
from hirem_spark.config.triangles import Measures
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.aggregates.checks import unsettled
from hirem_spark.inputs.aggregates.table import SmallTable
from hirem_spark.inputs.files.headers import plain
from hirem_spark.inputs.labels import label_key
from hirem_spark.inputs.proposal.fields import Field
from hirem_spark.inputs.proposal.names import words

MEASURES = ("paid", "recovery", "incurred", "case_reserve")
# What is neither money of claims nor needed.
OTHER = "other"
# The first pattern that a label's words match says what it is.
_WORDS = {
    OTHER: (
        r"\b(counts?|numbers?|ratios?|factors?|links?|age to age|[lc]dfs?|ata|ibnr|bulk|ultimates?"
        r"|premiums?|exposures?|anzahl|nombre)\b"
    ),
    "recovery": r"\b(?<!net of )(recover(y|ies)|salvage|subrogation|recours|regress)\b",
    "case_reserve": r"\b(case(?! inc)|outstanding|os|o s|reserves?|ruckstellung\w*|provisions?)\b",
    "incurred": r"\b(incurred|inc|reported|\w*aufwand|charges?|incurrido)\b",
    "paid": r"\b(paid|payments?|\w*zahlung\w*|bezahlt|betaald|paiements?|payes?|pag[ao]d?os?)\b",
}
# The labels of one book's amounts before and after reinsurance.
_BASES = {"gross", "net", "ceded", "brutto", "netto", "brut"}
# A column with more values holds no kinds of amount. A judgement.
_MOST_KINDS = 30


def measure_named(label: str) -> str | None:
    """One of the MEASURES, or OTHER, if the label's words say so."""
    return next((name for name, own in _WORDS.items() if re.search(own, words(label))), None)


def _measures_in(table: SmallTable, name: str, values: pd.Series) -> Measures | None:
    """What the column's values say, if they are measures. Each must be plain, or the user says."""
    distinct = list(values.groupby(values.map(label_key)).first())
    named: dict[str | None, list[str]] = {}
    for value in distinct:
        named.setdefault(measure_named(value), []).append(value)
    beside_paid = named.keys() & {"recovery", "incurred", "case_reserve"}
    if len(named) < 2 or not (beside_paid or {"paid", OTHER} <= named.keys()):
        return None

    found = {key: named[key] for key in MEASURES if key in named}
    if "paid" in found and None not in named and all(len(own) == 1 for own in found.values()):
        return Measures(column=name, **found)
    found["paid"] = named.get("paid") or named.get(None) or distinct[:1]
    listed = ", ".join(f"{key}: [{', '.join(own)}]" for key, own in found.items())
    raise unsettled(
        table.key("measures"),
        {"column": name, **found},
        f"The column '{name}' has kinds of amount that cannot be added up: {', '.join(distinct)}.",
        f"what each is, such as {{column: {name}, {listed}}}. Those not listed are left out",
    )


def find_measures(
    table: SmallTable, labels: dict[str, pd.Series], stated: Measures | None
) -> Measures | None:
    """The column of measures among those of `labels`, which hold the rows that the filter keeps."""
    if stated is not None:
        own = [name for name in labels if plain(name) == plain(stated.column)]
        if not own:
            key = ".".join(table.key("measures", "column"))
            raise InputError(f"{key}: there is no such column. {suggest(stated.column, labels)}")
        return stated.model_copy(update={"column": own[0]})
    for name, values in labels.items():
        if values.nunique() <= _MOST_KINDS and (found := _measures_in(table, name, values)):
            return found
    return None


def measure_of_rows(table: SmallTable, measures: Measures, values: pd.Series) -> pd.Series:
    """One of the MEASURES for each row, or OTHER."""
    present = set(map(label_key, values.unique()))
    listed = {}
    for measure in MEASURES:
        for value in getattr(measures, measure):
            if label_key(value) not in present:
                key = ".".join(table.key("measures", measure))
                raise InputError(f"{key}: no row has '{value}'. {suggest(value, values.unique())}")
            listed[label_key(value)] = measure
    return values.map({value: listed.get(label_key(value), OTHER) for value in values.unique()})


def refuse_unlike_money(labels: dict[str, pd.Series], rules: Filter) -> None:
    """Stop on two currencies, or on gross beside net, unless input.filter lists what to add up."""
    for name, values in labels.items():
        if plain(name) in map(plain, rules.include) or values.nunique() > _MOST_KINDS:
            continue
        distinct = list(values.unique())
        bases = {word for value in distinct for word in words(value).split()} & _BASES
        if Field(name, pd.Categorical(values.str.upper())).holds_currencies:
            choices = "the one to reserve, or to all of them if the amounts are in one currency"
        elif len(bases) > 1:
            choices = "the one to reserve"
        else:
            continue
        problem = f"The column '{name}' has amounts that cannot be added up: {', '.join(distinct)}."
        raise unsettled(("input", "filter", "include", name), distinct[:1], problem, choices)
