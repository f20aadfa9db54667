"""The reports of a backtest and of a study."""

from collections.abc import Iterator, Sequence

import pandas as pd

from hirem_spark.reports import charts, html
from hirem_spark.reports.formats import ERROR_HEADINGS, Tables, evaluation_column, main_quantity

# The quantities that are scored, in the order of a backtest's sections.
_TITLES = {
    "rbns": "RBNS amount",
    "ibnr": "IBNR amount",
    "total": "Total amount",
    "outstanding": "Outstanding, as far as it has been paid",
    "outstanding_reported": "Outstanding on reported claims, as far as it has been paid",
    "rbns_net": "RBNS amount, net of the treaty",
    "outstanding_net": "Outstanding net of the treaty, as far as it has been paid",
    "ibnr_claims": "Unreported claims",
    "payments": "Number of payments",
    "open_claims": "Open claims",
}
# A study's sections. The last quantity of each also gets a table.
_STUDY_SECTIONS = {
    "Reported claims": ("open_claims", "payments", "rbns"),
    "Unreported claims and the total": ("ibnr_claims", "ibnr", "total"),
    "The whole liability": ("outstanding_reported", "outstanding"),
}
_READING = "An error is predicted over actual, less one: positive means over-reserved."
# Judgements of how long a table may be and still be read.
_MOST_DATES = 24
_MOST_FITS = 100


def _opening(heading: str, failures: Sequence[str]) -> list[str]:
    return [html.note(f"{heading} {_READING}"), html.bullets(failures, "warnings")]


def _summary(summary: pd.DataFrame, quantity: str) -> str:
    """The table of one quantity's mean errors and coverage."""
    rows = summary[summary["quantity"] == quantity].drop(columns="quantity")
    if "segment" in rows and rows["segment"].nunique() <= 1:
        rows = rows.drop(columns="segment")
    rows = rows.assign(coverage=100 * rows["coverage"])
    return html.table(rows.rename(columns=ERROR_HEADINGS | {"coverage": "90% range held %"}))


def _usual_fits(layers: pd.DataFrame, keys: list[str]) -> Iterator[str]:
    """For each layer, within the `keys`, the terms that were chosen most often."""
    if not len(layers):
        return
    layer_keys = [*keys, "model", "layer"]
    sizes = layers.groupby([*layer_keys, "terms"], sort=False).size()
    counts = sizes.rename("fits").reset_index()
    most_often = counts.groupby(layer_keys, sort=False)["fits"].idxmax()
    yield html.tag("h2", "What was fitted most often")
    yield html.table(counts.loc[most_often], _MOST_FITS)


def _predicted_and_actual(scores: pd.DataFrame) -> str:
    """A row for each evaluation date, with each model's prediction and the outcome."""
    when = evaluation_column(scores)
    predicted = scores.pivot(index=[when], columns="model", values="predicted")
    actual = scores.groupby(when)[["actual", "left_out"]].last()
    actual = actual.rename(columns={"left_out": "paid later, not scored"})
    # The suffix is for a model that is itself called "actual".
    return html.table(predicted.join(actual, rsuffix=" amount").reset_index())


def _backtest_section(tables: Tables, quantity: str, benchmark: str | None) -> Iterator[str]:
    yield html.tag("h2", _TITLES[quantity])
    yield _summary(tables["backtest_summary"], quantity)
    if quantity not in ("rbns", "total", "outstanding"):
        return
    scores = tables["backtest"]
    whole_book = scores[(scores["quantity"] == quantity) & (scores["segment"] == "all")]
    chart = charts.errors_over_dates(whole_book, benchmark)
    yield html.picture(chart, "Errors over the evaluation dates")
    yield html.note("A band is the model's 90% range. It held where it covers zero.")
    are_few = scores[evaluation_column(scores)].nunique() <= _MOST_DATES
    if quantity == main_quantity(scores) and are_few:
        yield _predicted_and_actual(whole_book)


def backtest_report(
    tables: Tables, heading: str, failures: Sequence[str], benchmark: str | None = None
) -> str:
    """A backtest's page, with a section for each quantity that was scored."""
    body = _opening(heading, failures)
    scored = set(tables["backtest"]["quantity"])
    for quantity in _TITLES:
        if quantity in scored:
            body += _backtest_section(tables, quantity, benchmark)
    body += _usual_fits(tables["layers"], [])
    return html.page("Backtest", body)


def _study_section(
    tables: Tables, title: str, quantities: Sequence[str], benchmark: str | None
) -> Iterator[str]:
    yield html.tag("h2", title)
    chart = charts.box_plots(tables["study"], quantities, benchmark)
    yield html.picture(chart, "Box plots of the errors")
    main_quantity = quantities[-1]
    yield html.tag("h3", _TITLES[main_quantity])
    yield _summary(tables["study_summary"], main_quantity)


def _event_section(scores: pd.DataFrame, benchmark: str | None) -> Iterator[str]:
    payments = scores[scores["quantity"] == "payments"]
    with_event = payments[payments["event_start"].notna()]
    if len(with_event):
        yield html.tag("h2", "The timing of the extreme event")
        chart = charts.errors_by_event(with_event, benchmark)
        yield html.picture(chart, "Errors by the event's start")


def study_report(
    tables: Tables, heading: str, failures: Sequence[str], benchmark: str | None = None
) -> str:
    """A simulation study's page."""
    body = _opening(heading, failures)
    scored = set(tables["study"]["quantity"])
    for title, quantities in _STUDY_SECTIONS.items():
        present = [name for name in quantities if name in scored]
        if present:
            body += _study_section(tables, title, present, benchmark)
    body += _event_section(tables["study"], benchmark)
    body += _usual_fits(tables["layers"], ["scenario"])
    return html.page("Simulation study", body)
