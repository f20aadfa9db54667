"""How the reserve has moved since the previous run."""

from collections.abc import Iterator

from hirem_spark.reports import charts, exhibits, html
from hirem_spark.reports.subject import Subject, rows_of
from hirem_spark.results.projection import OUTSTANDING

# A judgement of how many claims a reader goes through.
_MOST_MOVERS = 10
_READING = (
    "Prior-year development is the change in the ultimates of the accident years that had ended by "
    "the previous run, and the current year's cost is that of the later ones. Both are on the "
    "previous run's assumptions and judgement, and a change in those has a line of its own. "
    "That of judgement is today's less the previous run's, both on today's claims. An amount that "
    "was selected then is run down by the payments, and grows with a year that was still running."
)


def _bridged(subject: Subject) -> str:
    """The leading model, or else the first that has a bridge by claims."""
    models = subject.tables["bridge"]["model"]
    return subject.lead if subject.lead in set(models) else str(models.iloc[0])


def _against_expected(subject: Subject) -> Iterator[str]:
    lines = subject.whole_book("movement", model=subject.moved, quantity=OUTSTANDING, basis="gross")
    for row in lines.dropna(subset="expected").itertuples():
        said = f"{-row.amount:,.0f} was paid on the accidents up to the previous run"
        yield html.tag("p", f"{said}, which expected {-row.expected:,.0f}.")
    if "bridge" not in subject.tables:
        return
    model = _bridged(subject)
    yield html.tag("h3", f"Actual against expected, on the claims known then ({model})")
    yield html.table(subject.whole_book("since_previous", model=model))

    movers = rows_of(subject.tables["movers"], model=model).head(_MOST_MOVERS)
    if set(movers["segment"]) == {"all"}:
        movers = movers.drop(columns="segment")
    yield html.tag("h3", "The claims that moved most, in the periods followed")
    yield html.table(movers)


def movement(subject: Subject) -> Iterator[str]:
    """Nothing without a previous run."""
    if subject.moved is None:
        return
    yield html.tag("h2", f"Movement since the previous run ({subject.moved})")
    lines = exhibits.movement(subject)
    yield html.picture(charts.bridge(lines), "From the previous reserve to this one")
    yield html.note(_READING)
    discounted = exhibits.movement(subject, "gross_discounted")
    if len(discounted):
        yield html.tag("h3", "Discounted")
        yield html.table(discounted, ends_in_total=True)

    changes = exhibits.ultimate_changes(subject)
    yield html.tag("h3", "The change in each year's ultimate")
    yield html.table(exhibits.with_total(changes), ends_in_total=True)
    yield from _against_expected(subject)


def bridge_by_claims(subject: Subject) -> Iterator[str]:
    """The same movement by its technical causes."""
    if "bridge" not in subject.tables:
        return
    model = _bridged(subject)
    yield html.tag("h2", f"The movement by claims and refit ({model})")
    yield html.table(
        subject.whole_book("bridge", model=model)[["line", "amount"]], ends_in_total=True
    )
    yield html.note(
        "This is for the periods followed, without the later tail or a selection. Experience and "
        "new claims are valued with the previous model; the refit is what the new one changes."
    )
