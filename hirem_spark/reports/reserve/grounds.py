"""What the reserve rests on: the checks of the data, and the assumptions."""

from collections.abc import Iterator

from hirem_spark.config.reinsurance import Terms
from hirem_spark.config.schema import Config
from hirem_spark.reports import html
from hirem_spark.reports.formats import Tables
from hirem_spark.reports.reserve.subject import Subject


def data_checks(tables: Tables) -> Iterator[str]:
    """What the checks found, and how the input's amounts tie to the triangles."""
    checks = tables["data_checks"]
    found = checks[checks["count"] > 0]
    clean = checks.loc[checks["count"] == 0, "check"]
    yield html.tag("h2", "Data checks")
    yield html.table(found[["description", "count", "amount", "treatment", "examples"]])
    if len(clean):
        yield html.note(f"Nothing found: {', '.join(map(html.heading, clean))}.")
    yield html.tag("h3", "From the input to the triangles")
    yield html.table(tables["reconciliation"])


def _of_the_projection(subject: Subject, config: Config) -> Iterator[str]:
    projection = config.projection
    has_tail = "tail" in set(subject.tables["reserve"]["quantity"])
    yield f"{projection.paths:,} paths with seed {projection.seed}."
    covered = "process noise only, but not the choice of model, or"
    if projection.parameter_uncertainty:
        covered = "process noise and parameter uncertainty, but not the choice of model, or"
    if projection.parameter_uncertainty and len(subject.members) > 1:
        covered = "process noise, parameter uncertainty and the members' disagreement, but not"
    yield f"Ranges cover {covered} changes that the data do not yet show."
    units = "Claims" if subject.has_claims else "Origins"
    segments = "segments are independent"
    if len(subject.members) > 1:
        segments = "segments share only the blend's choice of member"
    yield f"{units} develop independently given the parameters, and {segments}."
    if has_tail and projection.tail_damping is not None:
        yield f"The tail's age effects are damped by {projection.tail_damping:g} a year."
    yield "The tail's level has an error of its own, which is the same in every segment."
    if projection.future_inflation is None:
        yield "Any fitted inflation goes on; none is added."
    else:
        yield f"Future inflation is {projection.future_inflation:.1%} a year."


def _in_words(terms: Terms) -> str:
    parts = []
    if terms.retention is not None:
        limit = f"{terms.limit:,.0f}" if terms.limit else "everything"
        parts.append(f"{limit} in excess of {terms.retention:,.0f} per claim")
    if terms.quota_share:
        parts.append(f"{terms.quota_share:.1%} of {'the rest' if parts else 'every claim'}")
    return ", and ".join(parts) or "nothing"


def _of_the_valuation(config: Config) -> Iterator[str]:
    discounting = config.valuation.discounting
    if discounting:
        points = [f"{rate:.2%} at {term:g} years" for term, rate in discounting.curve.items()]
        rates = ", ".join(points) if points else f"{discounting.rate:.2%}"
        yield f"Discounted at {rates}, from the middle of each period."
    treaty = config.valuation.reinsurance
    if treaty:
        years = " in the other accident years" if treaty.by_accident_year else ""
        for year, terms in treaty.by_accident_year.items():
            yield f"In accident year {year}, the treaty pays {_in_words(terms)}."
        yield f"The treaty pays {_in_words(treaty)}{years}."


def assumptions(subject: Subject, config: Config) -> Iterator[str]:
    """The settings that move the figures, as sentences."""
    yield html.tag("h2", "Assumptions")
    yield html.bullets([*_of_the_projection(subject, config), *_of_the_valuation(config)])
