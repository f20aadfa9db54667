"""The reports of a backtest and of a study."""

from collections.abc import Sequence

import pandas as pd

from hirem_spark.reports import charts
from hirem_spark.reports.formats import ERROR_HEADINGS, Tables, evaluation_column, main_quantity
from hirem_spark.reports.html import render
from hirem_spark.reports.subject import rows_of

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
# A judgement of how long a table may be and still be read.
_MOST_DATES = 24


def _mean_errors(summary: pd.DataFrame, quantity: str) -> pd.DataFrame:
    """One quantity's mean errors and coverage, from the summary of a backtest or a study."""
    rows = rows_of(summary, quantity=quantity)
    if "segment" in rows and rows["segment"].nunique() <= 1:
        rows = rows.drop(columns="segment")
    rows = rows.assign(coverage=100 * rows["coverage"])
    return rows.rename(columns=ERROR_HEADINGS | {"coverage": "90% range held %"})


def _usual_fits(layers: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """For each layer, within the `keys`, the terms that were chosen most often."""
    if layers.empty:
        return layers
    layer_keys = [*keys, "model", "layer"]
    sizes = layers.groupby([*layer_keys, "terms"], sort=False).size()
    counts = sizes.rename("fits").reset_index()
    most_often = counts.groupby(layer_keys, sort=False)["fits"].idxmax()
    return counts.loc[most_often]


def _predicted_and_actual(scores: pd.DataFrame) -> pd.DataFrame:
    """A row for each evaluation date, with each model's prediction and the outcome."""
    when = evaluation_column(scores)
    if scores[when].nunique() > _MOST_DATES:
        return pd.DataFrame()
    predicted = scores.pivot(index=[when], columns="model", values="predicted")
    actual = scores.groupby(when)[["actual", "left_out"]].last()
    actual = actual.rename(columns={"left_out": "paid later, not scored"})
    # The suffix is for a model that is itself called "actual".
    return predicted.join(actual, rsuffix=" amount").reset_index()


def backtest_report(
    tables: Tables, heading: str, failures: Sequence[str], benchmark: str | None = None
) -> str:
    """A backtest's page, with a section for each quantity that was scored."""
    scores = tables["backtest"]
    scored = set(scores["quantity"])
    sections = []
    for quantity, title in _TITLES.items():
        if quantity not in scored:
            continue
        whole_book = rows_of(scores, segment="all", quantity=quantity)
        errors = _mean_errors(tables["backtest_summary"], quantity)
        section = {"id": quantity, "title": title, "errors": errors}
        if quantity in ("rbns", "total", "outstanding"):
            section["chart"] = charts.errors_over_dates(whole_book, benchmark)
        if quantity == main_quantity(scores):
            section["dates"] = _predicted_and_actual(whole_book)
        sections.append(section)
    fits = _usual_fits(tables["layers"], [])
    return render("backtest.html", heading=heading, failures=failures, parts=sections, fits=fits)


def study_report(
    tables: Tables, heading: str, failures: Sequence[str], benchmark: str | None = None
) -> str:
    """A simulation study's page."""
    scores = tables["study"]
    scored = set(scores["quantity"])
    sections = []
    for title, quantities in _STUDY_SECTIONS.items():
        present = [name for name in quantities if name in scored]
        if not present:
            continue
        section = {
            "id": present[-1],
            "title": title,
            "chart": charts.box_plots(scores, present, benchmark),
            "table_title": _TITLES[present[-1]],
            "errors": _mean_errors(tables["study_summary"], present[-1]),
        }
        sections.append(section)
    with_event = rows_of(scores, quantity="payments").dropna(subset="event_start")
    return render(
        "study.html",
        heading=heading,
        failures=failures,
        parts=sections,
        event_chart=charts.errors_by_event(with_event, benchmark) if len(with_event) else None,
        fits=_usual_fits(tables["layers"], ["scenario"]),
    )
