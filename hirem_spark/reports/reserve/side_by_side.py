"""The methods side by side: a blend's members, or else the job's models."""

from collections.abc import Iterator

import pandas as pd

from hirem_spark.reports import charts, exhibits, html
from hirem_spark.reports.formats import main_quantity
from hirem_spark.reports.subject import Subject

_RANGE = ["estimate", "q05", "q95"]
_PAST = (
    "Each member was refitted up to three years back. Its past error is how far it then was from "
    "what has since been paid, and its past bias is positive where it was too high."
)
_BY_SEGMENT = (
    "Each segment has weights of its own, and those shown are their mean. So the blend is not the "
    "weighted mean of these totals, and may lie outside them."
)
_WITH_TAIL = "Every member has the blend's tail here."
_JUDGED = "Each has what an index, large claims and set claim reserves add to the blend."


def _disagreement(totals: pd.DataFrame, by_period: pd.DataFrame, has_claims: bool) -> str:
    """Between the lowest and the highest. Both frames have a `method` and its `estimate`."""
    estimates = totals.set_index("method")["estimate"]
    lowest = estimates.idxmin()
    highest = estimates.idxmax()
    gap = estimates[highest] - estimates[lowest]
    if round(gap) == 0:
        return "The methods agree."
    period = "rep_period_end" if "rep_period_end" in by_period else "rep_period"
    wide = by_period.pivot(index=period, columns="method", values="estimate").fillna(0)
    gaps = wide[highest] - wide[lowest]
    when = (
        f"the period to {gaps.idxmax()}"
        if period == "rep_period_end"
        else f"period {gaps.idxmax()}"
    )
    where = f"claims reported in {when}" if has_claims else f"the origin of {when}"
    return (
        f"The methods run from {estimates[lowest]:,.0f} ({lowest}) to {estimates[highest]:,.0f} "
        f"({highest}), and these two differ most on {where}, by {gaps.max():,.0f}."
    )


def side_by_side(subject: Subject) -> Iterator[str]:
    """Nothing for a single method."""
    quantity = main_quantity(subject.tables["reserve"])
    models = subject.whole_book("reserve", quantity=quantity).rename(columns={"model": "method"})
    methods = models[["method", *_RANGE]]
    by_period = subject.whole_book("reserve_by_period", quantity=quantity)
    shown = methods
    if subject.members:
        methods = exhibits.members(subject)
        by_period = subject.whole_book("blend_by_period", model=subject.lead)
        lead = (
            methods.iloc[:0]
            if subject.lead in subject.members
            else shown[shown["method"] == subject.lead]
        )
        shown = pd.concat([lead, methods], ignore_index=True)
    if len(methods) < 2:
        return
    by_period = by_period.rename(columns={"model": "method", "member": "method"})

    name = charts.NAMES[quantity]
    yield html.tag(
        "h2", f"The members of {subject.lead}" if subject.members else "The methods compared"
    )
    claims = "reported claims" if subject.has_claims else "all claims"
    yield html.note(f"These are for {claims}, in the periods followed, and so not the headline.")
    yield html.tag("p", _disagreement(methods, by_period, subject.has_claims))
    yield html.picture(charts.ranges(shown, subject.lead, f"{name} reserve"), "Each method's range")
    yield html.table(shown.rename(columns={"estimate": f"{name} estimate"}))
    if subject.members:
        remarks = [_PAST]
        if subject.tables["blend"]["segment"].nunique() > 1:
            remarks.append(_BY_SEGMENT)
        if len(subject.whole_book("reserve", model=subject.lead, quantity="tail")):
            remarks.append(_WITH_TAIL)
        if "judgement" in subject.tables:
            remarks.append(_JUDGED)
        yield html.note(" ".join(remarks))
