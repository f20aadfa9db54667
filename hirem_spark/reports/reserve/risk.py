"""The reserve on each basis, with its risk measures."""

from collections.abc import Iterator

from hirem_spark.reports import exhibits, html
from hirem_spark.reports.subject import Subject, rows_of
from hirem_spark.results.projection import OUTSTANDING


def risk_by_basis(subject: Subject, confidence: float) -> Iterator[str]:
    """A row for each basis. `confidence` is the level of the risk adjustment."""
    valuation = subject.whole_book("valuation", model=subject.signed)
    by_basis = rows_of(valuation, quantity=OUTSTANDING).set_index("basis")
    table = by_basis[["estimate", "risk_adjustment"]].copy()
    risk = subject.whole_book("risk", model=subject.signed, quantity=OUTSTANDING)
    for level, measures in risk.set_index("basis").groupby("level"):
        table[f"VaR {100 * level:g}"] = measures["value_at_risk"]
        table[f"TVaR {100 * level:g}"] = measures["tail_value_at_risk"]
    yield html.tag("h2", "Risk, discounting and reinsurance")
    yield html.table(table.rename(index=html.heading).reset_index())
    yield html.note(
        "For the outstanding. The risk adjustment is the "
        f"{confidence:.1%} quantile less the best estimate."
    )


def one_year(subject: Subject) -> Iterator[str]:
    """Each model's."""
    yield html.tag("h2", "The one-year view")
    yield html.table(exhibits.one_year(subject))
    yield html.note(
        "The loss is next year's payments plus the reserve then, less today's reserve: gross, and "
        "undiscounted. The chain ladder's is the formula of Merz and Wüthrich, without its tail. "
        "The others are reserved again after each simulated year, by a shortcut. A simulated "
        "99.5% point rests on the few worst paths: use 10,000 of them for one that is relied on."
    )
