"""The tail: its share of the outstanding, and what it rests on."""

from collections.abc import Iterator

from hirem_spark.reports import html
from hirem_spark.reports.formats import tail_columns
from hirem_spark.reports.subject import Subject

_READING = (
    "The tail is all that is paid after the last development period that the data show, so it is "
    "an assumption. The open claims and case reserves are those expected to be left when it "
    "starts. Its payments fall each year to the share given as its decay."
)


def tail(subject: Subject) -> Iterator[str]:
    """Each model's for the whole book, and the leading model's in each segment."""
    rows = subject.tables["tail_basis"]
    rows = rows[(rows["segment"] == "all") | (rows["model"] == subject.lead)]
    shown = tail_columns(rows)
    if rows["segment"].nunique() == 1:
        shown = shown.drop(columns="segment")
    yield html.tag("h2", "The tail")
    yield html.table(shown.dropna(axis=1, how="all"))
    yield html.note(_READING)
