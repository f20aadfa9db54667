"""What the reserve rests on: the checks of the data, and the assumptions."""

from collections.abc import Iterator

from hirem_spark.config.schema import Config
from hirem_spark.reports import html
from hirem_spark.reports.formats import Tables
from hirem_spark.reports.settings import input_names, of_the_valuation
from hirem_spark.reports.subject import Subject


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


def _of_the_range(subject: Subject, config: Config) -> Iterator[str]:
    covered = "process noise only, but not the choice of model, or"
    if config.projection.parameter_uncertainty:
        covered = "process noise and parameter uncertainty, but not the choice of model, or"
    if config.projection.parameter_uncertainty and len(subject.members) > 1:
        covered = "process noise, parameter uncertainty and the members' disagreement, but not"
    yield f"Ranges cover {covered} changes that the data do not yet show."
    if subject.signed != subject.lead:
        yield f"The selected reserve has the range of {subject.lead}, moved with it."

    units = "Claims" if subject.has_claims else "Origins"
    yield f"{units} develop independently given the parameters."
    if subject.segments and not config.valuation.correlation:
        member = " and the blend's choice of member" * (len(subject.members) > 1)
        yield f"Segments share the error in the tail's level{member}, and nothing else."


def _of_inflation(config: Config) -> str:
    """One sentence for all the models, so that none can contradict it."""
    said = "Each method carries on the inflation that is in its data"
    if config.judgement.inflation_index:
        said = (
            f"Where there is a price index, future payments follow it. Beyond that, {said.lower()}"
        )
    if config.projection.future_inflation is None:
        return f"{said}."
    rate = f"{config.projection.future_inflation:.1%}"
    return f"{said}, but a hierarchical model takes {rate} a year in its place."


def assumptions(subject: Subject, config: Config) -> Iterator[str]:
    """What the figures take for granted, and where the input is."""
    yield html.tag("h2", "Assumptions")
    sentences = [*_of_the_range(subject, config), _of_inflation(config), *of_the_valuation(config)]
    yield html.bullets(sentences)
    yield html.note(f"Input: {'; '.join(input_names(config, whole_paths=True))}.")
