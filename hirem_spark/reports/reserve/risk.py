"""The reserve on each basis, with its risk measures."""

from collections.abc import Iterator

from hirem_spark.reports import html
from hirem_spark.reports.reserve.subject import HEADLINE, Subject, rows_of


def risk_by_basis(subject: Subject, confidence: float) -> Iterator[str]:
    """A row for each basis. `confidence` is the level of the risk adjustment."""
    valuation = subject.whole_book("valuation", model=subject.lead)
    by_basis = rows_of(valuation, quantity=HEADLINE).set_index("basis")
    table = by_basis[["estimate", "risk_adjustment"]].copy()
    risk = subject.whole_book("risk", model=subject.lead, quantity=HEADLINE)
    for level, measures in risk.set_index("basis").groupby("level"):
        table[f"VaR {100 * level:g}"] = measures["value_at_risk"]
        table[f"TVaR {100 * level:g}"] = measures["tail_value_at_risk"]
    yield html.tag("h2", "Risk, discounting and reinsurance")
    yield html.table(table.rename(index=html.heading).reset_index())
    yield html.note(
        "For the outstanding. The risk adjustment is the "
        f"{confidence:.1%} quantile less the best estimate."
    )
