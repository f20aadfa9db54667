"""Writing a GLM's formula, term by term."""

from dataclasses import dataclass

from hirem_spark.config.formula import columns_of, quote
from hirem_spark.config.layers import Layer
from hirem_spark.inputs.columns import PERIODS
from hirem_spark.methods.hierarchical.layers.sample import Sample

# Built-in covariates that are numbers, but have a level for each value.
COUNTED = (*PERIODS, "rep_month")


@dataclass(frozen=True)
class Choice:
    """What a search for a formula found."""

    # The cells that it was given, now for the layer with the chosen formula.
    sample: Sample
    # What each chosen term added, in the search's own measure. None leaves that to the fit.
    gains: dict[str, float] | None


def term_for(name: str) -> str:
    """A covariate as a term of a formula."""
    return f"C({name})" if name in COUNTED else quote(name)


def with_terms(layer: Layer, terms: list[str]) -> Layer:
    """The layer as a GLM with these terms, and with nothing left to select."""
    formula = " + ".join(terms) or "1"
    used = columns_of(formula)
    bins = {name: cuts for name, cuts in layer.bins.items() if name in used}
    return layer.model_copy(
        update={
            "learner": "glm",
            "formula": formula,
            "covariates": [],
            "selection": "forward",
            "bins": bins,
        }
    )
