"""The reserve over its paths, segments, future periods and claims."""

from collections.abc import Iterator

from hirem_spark.reports import charts, html
from hirem_spark.reports.formats import RESERVE_LINES
from hirem_spark.reports.subject import Subject, rows_of
from hirem_spark.results.projection import OUTSTANDING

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
    rows = subject.whole_book("reserve", quantity=OUTSTANDING)
    yield html.table(rows[["model", *_FIGURES, "sd_process", "sd_parameter"]])


def by_segment(subject: Subject) -> Iterator[str]:
    """Nothing for a book without segments."""
    reserve = subject.tables["reserve"]
    if reserve["segment"].nunique() > 1:
        rows = rows_of(reserve, quantity=OUTSTANDING)
        yield html.tag("h2", "By segment")
        yield html.table(rows[["segment", "model", *_FIGURES]])


def in_periods_followed(subject: Subject) -> Iterator[str]:
    """The leading model's quantities that stop at `max_development`, beside the benchmark's."""
    own = subject.whole_book("reserve", model=subject.lead).set_index("quantity")
    lines = own.loc[[name for name in RESERVE_LINES if name in own.index], _FIGURES]
    has_two_footings = [subject.lead] * (
        {"rbns", "total"} <= set(own.index) and "ibnr" not in own.index
    )
    if subject.benchmark and subject.benchmark != subject.lead:
        benchmark = subject.whole_book("reserve", model=subject.benchmark).set_index("quantity")
        lines[subject.benchmark] = benchmark["estimate"]
        has_two_footings += [subject.benchmark] * ({"rbns", "total"} <= set(benchmark.index))

    yield html.tag("h2", f"The reserve in the periods followed ({subject.lead})")
    yield html.table(lines.rename(index=RESERVE_LINES).rename_axis(" ").reset_index())
    for name in has_two_footings:
        yield html.note(
            f"The total of {name} follows a claim from its accident, not from its report, so it "
            "stops earlier, and its total less its RBNS is not an IBNR."
        )


def cash_flows(subject: Subject) -> Iterator[str]:
    """The outstanding by future period. The last, small payments are shown together."""
    flows = subject.whole_book("outstanding_cash_flows", quantity=OUTSTANDING)
    own = rows_of(flows, model=subject.signed)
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


def largest_claims(subject: Subject) -> Iterator[str]:
    """Nothing for a model without claim reserves."""
    claims = rows_of(subject.tables["claim_reserves"], model=subject.lead)
    largest = claims.nlargest(_MOST_CLAIMS, OUTSTANDING)
    if not len(largest):
        return
    largest = largest.assign(open=largest["open"].map({1: "open", 0: "closed"}))
    largest = largest.rename(columns={"open": "status", "rep_period_end": "reported by"})
    names = ["claim_id", "segment"] if subject.segments else ["claim_id"]
    reported = "reported by" if "reported by" in largest else "rep_period"
    yield html.tag("h2", f"The largest claim reserves ({subject.lead})")
    yield html.table(largest[[*names, reported, "status", OUTSTANDING]])
