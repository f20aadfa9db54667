"""The input of a run and the settings that were chosen for it, in words."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import date

from hirem_spark._version import __version__
from hirem_spark.calendar_risk import YEARLY_SD
from hirem_spark.config.idle import changed_keys
from hirem_spark.config.reinsurance import Terms
from hirem_spark.config.schema import Config


@dataclass(frozen=True)
class Cover:
    """What says which run a report or a workbook is of."""

    # The book in one line.
    heading: str
    # The evaluation date.
    at: str
    run: str
    fingerprint: str
    written: date = field(default_factory=date.today)

    @property
    def lines(self) -> dict[str, str]:
        return {
            "Run": self.run,
            "Input fingerprint": self.fingerprint,
            "Written on": str(self.written),
            "Version": f"hirem-spark {__version__}",
        }


def input_names(config: Config, whole_paths: bool = False) -> Iterator[str]:
    """Each source with its file or table."""
    assert config.input is not None
    if config.input.simulated:
        yield f"a simulated portfolio of {config.input.simulated.claims:,} claims"
    for name, source in config.input.sources.items():
        place = source.table or source.path or "a DataFrame"
        if not whole_paths:
            place = re.split(r"[\\/]", place.rstrip("/\\"))[-1]
        sheet = f", sheet {source.sheet}" if source.sheet else ""
        yield f"{name.replace('_', ' ')} from {place}{sheet}"


def _in_words(terms: Terms) -> str:
    parts = []
    if terms.retention is not None:
        limit = f"{terms.limit:,.0f}" if terms.limit else "everything"
        parts.append(f"{limit} in excess of {terms.retention:,.0f} per claim")
    if terms.quota_share:
        parts.append(f"{terms.quota_share:.1%} of {'the rest' if parts else 'every claim'}")
    return ", and ".join(parts) or "nothing"


def of_the_valuation(config: Config) -> Iterator[str]:
    """The discounting, the treaty and the correlation, as sentences."""
    valuation = config.valuation
    if discounting := valuation.discounting:
        points = [f"{rate:.2%} at {term:g} years" for term, rate in discounting.curve.items()]
        rates = ", ".join(points) if points else f"{discounting.rate:.2%}"
        yield f"Discounted at {rates}, from the middle of each period."
    if treaty := valuation.reinsurance:
        years = " in the other accident years" if treaty.by_accident_year else ""
        for year, terms in treaty.by_accident_year.items():
            yield f"In accident year {year}, the treaty pays {_in_words(terms)}."
        yield f"The treaty pays {_in_words(treaty)}{years}."
    if config.segment_by and isinstance(valuation.correlation, float) and valuation.correlation:
        yield f"Segments have a correlation of {valuation.correlation:g}."
    elif config.segment_by and valuation.correlation:
        yield "Segments are correlated by the matrix in the configuration."


def _of_the_book(config: Config) -> Iterator[str]:
    assert config.input is not None
    yield f"Developed by {config.period}."
    if config.accident_year_end:
        yield f"Accident years end on {config.accident_year_end}."
    if config.segment_by:
        yield f"Segments by {', '.join(config.segment_by)}."
    if config.input.covariates:
        yield f"The covariates are {', '.join(config.input.covariates)}."
    for words, rules in (
        ("Only", config.input.filter.include),
        ("Without", config.input.filter.exclude),
    ):
        for column, values in rules.items():
            yield f"{words} {column} {', '.join(values)}."
    for check in changed_keys(config.input.checks):
        yield f"For {check.replace('_', ' ')}: {getattr(config.input.checks, check)}."


def on_calendar_risk(config: Config) -> str:
    """Say what the ranges have for changes that the data do not yet show."""
    scale = config.valuation.calendar_risk
    if not (scale and config.projection.parameter_uncertainty):
        return "They have nothing for changes that the data do not yet show."
    return (
        "For changes that the data do not yet show, the level of all payments drifts with a "
        f"standard deviation of {scale * YEARLY_SD:.1%} a year."
    )


def chosen_settings(config: Config) -> Iterator[str]:
    """Those that move the figures, as sentences."""
    yield from _of_the_book(config)
    projection = config.projection
    if config.max_development:
        yield f"Claims are followed for {config.max_development} periods before the tail."
    if projection.model:
        yield "Stored models are applied, and not fitted again."
    if projection.future_inflation is not None:
        rate = f"{projection.future_inflation:.1%}"
        yield f"Future inflation is set to {rate} a year."
    if projection.tail_damping is not None:
        yield f"The tail is damped by {projection.tail_damping:g} a year."
    if not projection.parameter_uncertainty:
        yield "The ranges leave out the uncertainty of the estimates."
    elif config.valuation.calendar_risk != 1:
        yield f"The calendar risk is {config.valuation.calendar_risk:g} times its default."
    yield from of_the_valuation(config)
    yield f"{projection.paths:,} simulations with seed {projection.seed}."
