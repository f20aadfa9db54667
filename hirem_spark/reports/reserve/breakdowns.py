"""The reserve over its paths, segments, accident years, future periods and claims."""

from collections.abc import Iterator

from hirem_spark.reports import charts, html
from hirem_spark.reports.reserve.subject import HEADLINE, Subject, rows_of

_FIGURES = ["estimate", "sd", "q05", "q95", "q995"]
# A judgement of how many claims a reader goes through.
_MOST_CLAIMS = 15
# The last share of the cash flows, which runs on for many periods, gets no rows of its own.
_LAST_SHARE = 0.01


def distribution(subject: Subject) -> Iterator[str]:
    """Each model's paths, and its spread by process and by parameters."""
    yield html.tag("h2", "Distribution")
    totals = subject.tables["path_totals"]
    if len(totals):
        chart = charts.distribution(totals, subject.tables["reserve"], subject.benchmark)
        yield html.picture(chart, "The distribution of the reserve")
    rows = subject.whole_book("reserve", quantity=HEADLINE)
    yield html.table(rows[["model", *_FIGURES, "sd_process", "sd_parameter"]])


def by_segment(subject: Subject) -> Iterator[str]:
    """Nothing for a book without segments."""
    reserve = subject.tables["reserve"]
    if reserve["segment"].nunique() > 1:
        rows = rows_of(reserve, quantity=HEADLINE)
        yield html.tag("h2", "By segment")
        yield html.table(rows[["segment", "model", *_FIGURES]])


def by_accident_year(subject: Subject) -> Iterator[str]:
    """From the first year that still has a reserve. Nothing without occurrence dates."""
    if "reserve_by_accident_year" not in subject.tables:
        return
    years = subject.whole_book("reserve_by_accident_year")
    with_reserve = years.loc[years["estimate"] != 0, "accident_year"]
    if len(with_reserve):
        years = years[years["accident_year"] >= with_reserve.min()]
    yield html.tag("h2", "By accident year")

    totals = rows_of(years, quantity=HEADLINE)
    chart = charts.bars(totals, "accident_year", "estimate", "accident year", subject.palette)
    yield html.picture(chart, "Reserve by accident year")

    own = rows_of(years, model=subject.lead)
    if own.empty:
        return
    wide = own.pivot(index="accident_year", columns="quantity", values="estimate")
    quantities = [name for name in ("rbns", "ibnr", "total", HEADLINE) if name in wide]
    yield html.table(wide[quantities].rename(columns=charts.NAMES).reset_index())


def cash_flows(subject: Subject) -> Iterator[str]:
    """The outstanding by future period. The last, small payments are shown together."""
    flows = subject.whole_book("outstanding_cash_flows", quantity=HEADLINE)
    own = rows_of(flows, model=subject.lead)
    if not own["estimate"].any():
        return
    sizes = own["estimate"].abs()
    is_shown = sizes[::-1].cumsum()[::-1] > _LAST_SHARE * sizes.sum()
    early = flows[flows["future_period"] <= own["future_period"][is_shown].max()]
    period = "period_end" if "period_end" in flows else "future_period"
    yield html.tag("h2", "Cash flows")
    chart = charts.bars(early, period, "estimate", html.heading(period), subject.palette)
    yield html.picture(chart, "Expected payments by period")
    yield html.table(own.loc[is_shown, [period, "estimate", "q05", "q95"]])
    if later := own["estimate"][~is_shown].sum():
        yield html.note(f"A further {later:,.0f} is paid after these periods.")


def largest_claims(subject: Subject, is_segmented: bool) -> Iterator[str]:
    """Nothing for a model without claim reserves."""
    claims = rows_of(subject.tables["claim_reserves"], model=subject.lead)
    largest = claims.nlargest(_MOST_CLAIMS, HEADLINE)
    if not len(largest):
        return
    largest = largest.assign(open=largest["open"].map({1: "open", 0: "closed"}))
    largest = largest.rename(columns={"open": "status", "rep_period_end": "reported by"})
    names = ["claim_id", "segment"] if is_segmented else ["claim_id"]
    reported = "reported by" if "reported by" in largest else "rep_period"
    yield html.tag("h2", "The largest claim reserves")
    yield html.table(largest[[*names, reported, "status", HEADLINE]])
