"""The sections, in their order."""

from hirem_spark.config.schema import Config
from hirem_spark.reports import html
from hirem_spark.reports.formats import Tables
from hirem_spark.reports.reserve import breakdowns
from hirem_spark.reports.reserve.answer import answer
from hirem_spark.reports.reserve.fits import fits
from hirem_spark.reports.reserve.grounds import assumptions, data_checks
from hirem_spark.reports.reserve.heat_maps import triangles
from hirem_spark.reports.reserve.risk import risk_by_basis
from hirem_spark.reports.reserve.side_by_side import side_by_side
from hirem_spark.reports.reserve.since_previous import movement
from hirem_spark.reports.reserve.subject import Subject
from hirem_spark.reports.reserve.tail import tail


def reserve_report(
    tables: Tables,
    heading: str,
    config: Config,
    case_reserves: float | None,
    lead: str,
    benchmark: str | None,
) -> str:
    """The page of a reserve. It opens with the model `lead`, beside the `benchmark`.

    The table `claim_reserves` need hold only the largest.
    """
    subject = Subject(tables, lead, benchmark)
    body = [html.note(heading)]
    body += answer(subject, case_reserves)
    body += side_by_side(subject)
    body += tail(subject)
    body += breakdowns.distribution(subject)
    body += breakdowns.by_segment(subject)
    body += breakdowns.by_accident_year(subject)
    body += breakdowns.cash_flows(subject)
    body += risk_by_basis(subject, config.valuation.confidence)
    body += movement(subject)
    body += triangles(subject)
    body += breakdowns.largest_claims(subject, is_segmented=bool(config.segment_by))
    body += fits(subject)
    body += data_checks(tables)
    body += assumptions(subject, config)
    return html.page("Claims reserve", body)
