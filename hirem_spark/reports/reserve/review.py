"""The exhibits that a review starts from: ultimates, judgement, triangles and warnings."""

from collections.abc import Iterator

import pandas as pd

from hirem_spark.reports import exhibits, html
from hirem_spark.reports.subject import Subject
from hirem_spark.reports.warnings import every_warning, said

# A judgement of how many segments get an exhibit each. The workbook has them all.
_MOST_SEGMENTS = 12
_TRIANGLES = {
    "paid": "Paid",
    "incurred": "Incurred",
    "reported": "Claims reported",
    "closed": "Claims closed",
}
_ULTIMATE = "The ultimate is the paid plus the outstanding."
_DEVELOPMENT = "Further development is what reported claims will cost beyond their case reserves."
_OF_TRIANGLES = "Triangles do not tell reported claims from unreported ones, so both are in it."


def ultimates(subject: Subject) -> Iterator[str]:
    """The whole book's amounts and counts, and each segment's amounts."""
    table = exhibits.with_total(exhibits.ultimates(subject))
    counts = [name for name in exhibits.COUNTS.values() if name in table]
    yield html.tag("h2", f"Ultimates ({subject.signed})")
    yield html.table(table.drop(columns=counts), ends_in_total=True)
    remarks = [_ULTIMATE]
    if "further development" in table:
        remarks.append(_DEVELOPMENT)
    if not subject.has_claims:
        remarks.append(_OF_TRIANGLES)
    rows = subject.tables["ultimates"]
    if "accident_period_end" in rows:
        end = rows["accident_period_end"].max()
        remarks.append(f"Accident year {end.year} ends on {end}.")
    yield html.note(" ".join(remarks))
    if counts:
        yield html.table(table[[exhibits.YEAR, *counts]].round(), ends_in_total=True)

    for segment in subject.segments[:_MOST_SEGMENTS]:
        own = exhibits.with_total(exhibits.ultimates(subject, segment))
        yield html.tag("h3", segment)
        yield html.table(own.drop(columns=counts), ends_in_total=True)
    if len(subject.segments) > _MOST_SEGMENTS:
        yield html.note("The workbook has the other segments.")


def judgement(subject: Subject) -> Iterator[str]:
    """Every entry, and what it does to each model."""
    if "judgement" not in subject.tables:
        return
    yield html.tag("h2", "Judgement")
    yield html.table(exhibits.judgement(subject), ends_in_total=True)
    rows = subject.whole_book("judgement")
    if rows["model"].nunique() > 1:
        effects = rows.pivot(index=["entry", "description"], columns="model", values="effect")
        effects = effects[list(rows["model"].unique())].droplevel("entry").rename_axis("entry")
        yield html.tag("h3", "What each entry does to each method")
        yield html.table(effects.reset_index(allow_duplicates=True))
    yield html.note("Each entry acts on top of those above it, so its effect depends on them.")


def triangles(subject: Subject) -> Iterator[str]:
    """The whole book's. The workbook has each segment's."""
    yield html.tag("h2", "Triangles by accident period")
    yield html.note(
        "They are cumulative. Columns are development periods, from the accident's own."
    )
    for measure, title in _TRIANGLES.items():
        triangle = exhibits.accident_triangle(subject, measure)
        if triangle.empty:
            continue
        yield html.tag("h3", title)
        yield html.in_blocks(triangle.round())
        if measure in ("paid", "incurred"):
            yield html.tag("h3", f"{title}: link ratios{exhibits.on_link_ratios(subject)}")
            yield html.in_blocks(exhibits.link_ratios(subject, measure), places=3)


def warnings(subject: Subject) -> Iterator[str]:
    """Every one, of every model and segment."""
    notes = subject.notes
    rows = every_warning(subject)
    yield html.tag("h2", "Warnings and findings")
    table = pd.DataFrame({"warning": said(rows), "bears on": rows["amount"].abs().to_numpy()})
    yield html.table(table) or html.note("There are no warnings.")
    yield html.note("An amount is the money that a warning is about, and not the size of an error.")
    yield html.bullets(said(notes[notes["level"] == "finding"]))
