"""The exhibits of the technical page: the periods followed, the triangles by period, and fits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.reports import charts
from hirem_spark.reports.formats import RESERVE_LINES, heading
from hirem_spark.reports.html import MOST_COLUMNS
from hirem_spark.reports.subject import Subject, rows_of

_HEAT_MAPS = {"paid": "Paid in the period", "open": "Claims open at the period's start"}
# Judgements of what fits on the page: ten years by month, and six digits in a cell.
MOST_PERIODS = 120
_IN_THOUSANDS_FROM = 1e6
# A cell's opacity is the first at zero, and gains the second at the largest value. Both are
# judgements that keep the text legible.
_LEAST_OPACITY = 0.1
_OPACITY_RANGE = 0.5
# Stands in for the largest value of a triangle of zeros.
_TINY = 1e-9
# The paper's three layers, which carry most of a reserve.
_MAIN_LAYERS = ("settlement", "payment", "size")
# Judgements of what fits on the page.
_MOST_TERMS = 5
_MOST_PANELS = 12


def _quantities(subject: Subject, model: str) -> pd.DataFrame:
    return subject.whole_book("reserve", model=model).set_index("quantity")


def quantities(subject: Subject) -> pd.DataFrame:
    """All the leading model's quantities, beside the benchmark's."""
    own = _quantities(subject, subject.lead)
    names = [name for name in RESERVE_LINES if name in own.index]
    lines = own.loc[names, ["estimate", "sd", "q05", "q95", "q995"]]
    if subject.benchmark and subject.benchmark != subject.lead:
        lines[subject.benchmark] = _quantities(subject, subject.benchmark)["estimate"]
    return lines.rename(index=RESERVE_LINES).rename_axis(" ").reset_index()


def with_two_triangles(subject: Subject) -> Iterator[str]:
    """Those of the two models whose `total` is by accident, while their `rbns` is by report."""
    for model in dict.fromkeys([subject.lead, subject.benchmark or subject.lead]):
        present = set(_quantities(subject, model).index)
        if {"rbns", "total"} <= present and "ibnr" not in present:
            yield model


def _by_period(rows: pd.DataFrame, figure: str) -> pd.DataFrame:
    origin = "accident_period_end" if "accident_period_end" in rows else "accident_period"
    wide = rows.pivot(index=origin, columns="dev", values=figure)
    return wide.set_axis(wide.index.astype(str).rename(heading(origin))).rename_axis(columns=None)


def on_link_ratios(subject: Subject) -> str:
    """What a reader must know who works the ratios out from the triangle."""
    keys = set(subject.tables["judgement"]["key"]) if "judgement" in subject.tables else set()
    changes = {"inflation_index": "restated by the price index", "large_claims": "capped"}
    made = [words for key, words in changes.items() if key in keys]
    return f", with the amounts {' and '.join(made)}" if made else ""


def accident_triangle(subject: Subject, measure: str) -> pd.DataFrame:
    """Cumulative, with a column for each development period. Empty without that measure."""
    rows = subject.whole_book("accident_triangles", measure=measure)
    return _by_period(rows, "value").rename(columns=str).reset_index()


def link_ratios(subject: Subject, measure: str) -> pd.DataFrame:
    """With their average and, where a judgement departs from it, the factors that are used."""
    rows = subject.whole_book("link_ratios", measure=measure)
    wide = _by_period(rows, "link_ratio")
    if wide.empty:
        return wide
    factors = rows.groupby("dev")[["average", "factor"]].first()
    wide.loc["Volume average"] = factors["average"]
    if not np.allclose(factors["average"], factors["factor"]):
        wide.loc["Used"] = factors["factor"]
    return wide.rename(columns=lambda dev: f"{dev} to {dev + 1}").reset_index()


@dataclass(frozen=True)
class HeatMap:
    """A triangle with its projection. The arrays are by origin and development period."""

    title: str
    origins: list[str]
    values: np.ndarray
    is_projected: np.ndarray

    @property
    def opacities(self) -> np.ndarray:
        """A cell is darker where its value is larger."""
        sizes = np.abs(self.values)
        largest = max(np.nanmax(sizes, initial=0), _TINY)
        return np.asarray(_LEAST_OPACITY + _OPACITY_RANGE * np.sqrt(sizes / largest))

    @property
    def blocks(self) -> list[range]:
        """The columns, in groups that fit across a page."""
        columns = range(self.values.shape[1])
        return [columns[first : first + MOST_COLUMNS] for first in columns[::MOST_COLUMNS]]


def _heat_map(
    title: str, origins: list[str], observed: pd.DataFrame, projected: pd.DataFrame
) -> HeatMap:
    last_projected = projected["dev"].max() if len(projected) else 0
    width = int(min(max(observed["dev"].max(), last_projected), MOST_PERIODS))
    values = np.full((len(origins), width), np.nan)
    is_projected = np.zeros((len(origins), width), bool)
    # Where a cell is in both, the observed value stands.
    for cells in (projected, observed):
        shown = cells[cells["dev"] <= width]
        place = (shown["rep_period"] - 1, shown["dev"] - 1)
        values[place] = shown["value"]
        is_projected[place] = cells is projected
    if np.nanmax(np.abs(values)) >= _IN_THOUSANDS_FROM:
        return HeatMap(f"{title}, in thousands", origins, values / 1000, is_projected)
    return HeatMap(title, origins, values, is_projected)


def heat_maps(subject: Subject) -> Iterator[HeatMap]:
    """The amounts paid and the claims open, completed by the leading model."""
    cells = subject.whole_book("triangles")
    projection = subject.whole_book("projected_triangles", model=subject.lead)
    label = "rep_period_end" if "rep_period_end" in cells else "rep_period"
    origins = [str(origin) for origin in cells.groupby("rep_period")[label].first()]
    for measure, title in _HEAT_MAPS.items():
        observed = rows_of(cells, measure=measure)
        if len(observed):
            yield _heat_map(title, origins, observed, rows_of(projection, measure=measure))


@dataclass(frozen=True)
class Fit:
    """What a model with layers has fitted in one segment."""

    subject: Subject
    segment: str
    model: str

    def _rows(self, table: str) -> pd.DataFrame:
        return rows_of(self.subject.tables[table], segment=self.segment, model=self.model)

    def layers(self) -> pd.DataFrame:
        shown = self._rows("layers")[["layer", "family", "records", "dispersion", "terms"]]
        return shown.replace({"terms": {"1": "the same for all claims"}})

    def actual_against_expected(self) -> pd.DataFrame:
        """The checks of the main layers, and of any other that has a warning."""
        checks = self._rows("diagnostics")
        checks = checks[~checks["check"].str.startswith("claim_mix")]
        warned_of = checks.loc[checks["warning"] != "", "layer"]
        checks = checks[checks["layer"].isin([*_MAIN_LAYERS, *warned_of])]
        sizes = checks.pivot(index="layer", columns="check", values="size")
        percentages = 100 * sizes.reindex(checks["layer"].unique())
        return percentages.add_suffix(" %").reset_index()

    def importances(self) -> pd.DataFrame:
        """Each layer's most important terms."""
        ranked = self._rows("importances").sort_values("importance", ascending=False, kind="stable")
        top = ranked.groupby("layer").head(_MOST_TERMS)
        terms = top["covariate"] + top["importance"].map(" ({:.0f})".format)
        by_layer = terms.groupby(top["layer"]).agg(", ".join)
        return by_layer.reindex(self.layers()["layer"]).dropna().rename("terms").reset_index()

    def dependence_chart(self) -> Any:
        """The partial dependence. None unless the model is the leading one, or a member of it."""
        subject = self.subject
        rows = self._rows("partial_dependence")
        if rows.empty or self.model not in (subject.lead, *subject.members):
            return None
        panel_numbers = rows.groupby(["layer", "covariate"], sort=False).ngroup()
        colour = subject.palette.get(self.model, subject.palette[subject.lead])
        return charts.dependence(rows[panel_numbers < _MOST_PANELS], colour)

    def bias_factors(self) -> pd.DataFrame:
        factors = self._rows("bias_factors").pivot(index="layer", columns="dev", values="factor")
        factors = factors.reindex(self.layers()["layer"])
        same_in_every_period = (factors.nunique(axis=1) == 1).all()
        if same_in_every_period:
            factors = factors.iloc[:, :1].set_axis(["every period"], axis=1)
        return factors.reset_index()

    def aggregate_test(self) -> pd.DataFrame:
        return self._rows("aggregate_test")[["layer", "p_value", "verdict"]]


def fits(subject: Subject) -> list[Fit]:
    """The fit of each model that has layers, in the book's largest segment."""
    layers = subject.tables["layers"]
    if layers.empty:
        return []
    largest_segment = layers.groupby("segment")["records"].sum().idxmax()
    return [Fit(subject, largest_segment, model) for model in layers["model"].unique()]
