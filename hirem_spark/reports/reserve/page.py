"""The sections, in their order."""

from hirem_spark.config.schema import Config
from hirem_spark.reports import html
from hirem_spark.reports.reserve import breakdowns, review
from hirem_spark.reports.reserve.board import board_page
from hirem_spark.reports.reserve.fits import fits
from hirem_spark.reports.reserve.grounds import assumptions, data_checks
from hirem_spark.reports.reserve.heat_maps import triangles
from hirem_spark.reports.reserve.risk import one_year, risk_by_basis
from hirem_spark.reports.reserve.side_by_side import side_by_side
from hirem_spark.reports.reserve.since_previous import bridge_by_claims, movement
from hirem_spark.reports.reserve.tail import tail
from hirem_spark.reports.subject import Subject


def reserve_report(subject: Subject, heading: str, config: Config) -> str:
    """A page for a board, the review, and the technical part.

    The table `claim_reserves` need hold only the largest.
    """
    body = [html.note(heading), board_page(subject, config)]
    body += review.ultimates(subject)
    body += review.judgement(subject)
    body += movement(subject)
    body += side_by_side(subject)
    body += breakdowns.distribution(subject)
    body += breakdowns.by_segment(subject)
    body += risk_by_basis(subject, config.valuation.confidence)
    body += one_year(subject)
    body += tail(subject)
    body += breakdowns.cash_flows(subject)
    body += breakdowns.largest_claims(subject)
    body += review.triangles(subject)
    body += assumptions(subject, config)
    body += data_checks(subject.tables)

    body.append(html.tag("h1", "Technical part", "part"))
    body += review.warnings(subject)
    body += breakdowns.in_periods_followed(subject)
    body += bridge_by_claims(subject)
    body += triangles(subject)
    body += fits(subject)
    return html.page("Claims reserve", body)
