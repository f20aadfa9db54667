"""What each model with layers has fitted, for the book's largest segment."""

from collections.abc import Iterator

import pandas as pd

from hirem_spark.reports import charts, html
from hirem_spark.reports.subject import Subject, rows_of

# The paper's three layers, which carry most of a reserve.
MAIN_LAYERS = ("settlement", "payment", "size")
# Judgements of what fits on the page.
_MOST_TERMS = 5
_MOST_PANELS = 12


def _layers(layers: pd.DataFrame) -> str:
    shown = layers[["layer", "family", "records", "dispersion", "terms"]]
    return html.table(shown.replace({"terms": {"1": "the same for all claims"}}))


def _actual_against_expected(diagnostics: pd.DataFrame) -> Iterator[str]:
    """For the main layers, and for any other that has a warning."""
    checks = diagnostics[~diagnostics["check"].str.startswith("claim_mix")]
    warned_of = checks.loc[checks["warning"] != "", "layer"]
    checks = checks[checks["layer"].isin([*MAIN_LAYERS, *warned_of])]
    if not len(checks):
        return
    sizes = checks.pivot(index="layer", columns="check", values="size")
    percentages = 100 * sizes.reindex(checks["layer"].unique())
    yield html.tag("h3", "Actual against expected")
    yield html.table(percentages.add_suffix(" %").reset_index())
    yield html.note(
        "A drift is the change from the first period to the last. Any beyond chance has a warning."
    )


def _importances(importances: pd.DataFrame, layer_order: pd.Series) -> Iterator[str]:
    ranked = importances.sort_values("importance", ascending=False, kind="stable")
    top = ranked.groupby("layer").head(_MOST_TERMS)
    terms = top["covariate"] + top["importance"].map(" ({:.0f})".format)
    by_layer = terms.groupby(top["layer"]).agg(", ".join)
    by_layer = by_layer.reindex(layer_order).dropna()
    yield html.tag("h3", "Importance, out of 100")
    yield html.table(by_layer.rename("terms").reset_index())


def _partial_dependence(rows: pd.DataFrame, colour: str) -> Iterator[str]:
    panel_numbers = rows.groupby(["layer", "covariate"], sort=False).ngroup()
    shown = rows[panel_numbers < _MOST_PANELS]
    if len(shown):
        yield html.tag("h3", "Partial dependence")
        yield html.picture(charts.dependence(shown, colour), "Partial dependence")


def _bias_factors(rows: pd.DataFrame, layer_order: pd.Series) -> Iterator[str]:
    factors = rows.pivot(index="layer", columns="dev", values="factor").reindex(layer_order)
    same_in_every_period = (factors.nunique(axis=1) == 1).all()
    if same_in_every_period:
        factors = factors.iloc[:, :1].set_axis(["every period"], axis=1)
    yield html.tag("h3", "Bias factors by development period")
    yield html.in_blocks(factors.reset_index(), places=3)


def _fit(subject: Subject, segment: str, model: str) -> Iterator[str]:
    def own(table: str) -> pd.DataFrame:
        return rows_of(subject.tables[table], segment=segment, model=model)

    title = f"Model {model}"
    if segment != "all":
        title += f", for its largest segment, {segment}"
    layers = own("layers")
    yield html.tag("h2", title)
    yield _layers(layers)
    yield from _actual_against_expected(own("diagnostics"))
    yield from _importances(own("importances"), layers["layer"])
    if model in (subject.lead, *subject.members):
        colour = subject.palette.get(model, subject.palette[subject.lead])
        yield from _partial_dependence(own("partial_dependence"), colour)
    yield from _bias_factors(own("bias_factors"), layers["layer"])
    yield html.tag("h3", "Would a triangle do?")
    yield html.table(own("aggregate_test")[["layer", "p_value", "verdict"]])


def fits(subject: Subject) -> Iterator[str]:
    """A section for each model that is in the table `layers`."""
    layers = subject.tables["layers"]
    if not len(layers):
        return
    largest_segment = layers.groupby("segment")["records"].sum().idxmax()
    for model in dict.fromkeys(layers["model"]):
        yield from _fit(subject, largest_segment, model)
