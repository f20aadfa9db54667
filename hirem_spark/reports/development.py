"""A segment's development exhibit and its diagnostics, by accident year and age."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.methods.triangle.links import ratio
from hirem_spark.reports.formats import YEAR
from hirem_spark.reports.html import render
from hirem_spark.reports.subject import Subject

# The averages of the latest link ratios that are shown, beside that of all.
_LATEST = (5, 3)
# Without the highest and the lowest, one link ratio must be left.
_FEWEST_TO_TRIM = 3


class _Triangle(NamedTuple):
    """Cumulative amounts or counts [accident year, age]."""

    values: np.ndarray
    years: np.ndarray
    ages: np.ndarray
    # Marks the years whose link ratios are averaged.
    is_averaged: np.ndarray


def _triangle(subject: Subject, measure: str, segment: str) -> _Triangle | None:
    cells = subject.rows("year_triangles", segment, measure=measure)
    if cells.empty:
        return None
    years, row = np.unique(cells["accident_year"], return_inverse=True)
    ages = np.unique(subject.rows("year_triangles", "all")["age"])
    values = np.full((len(years), len(ages)), np.nan)
    values[row, np.searchsorted(ages, cells["age"])] = cells["value"]
    return _Triangle(values, years, ages, np.bincount(row, cells["averaged"]) > 0)


def _table(label: str, rows: object, columns: object, values: object) -> pd.DataFrame:
    table = pd.DataFrame(values, columns=columns, dtype=float)
    table.insert(0, label, rows)
    return table


def _by_year(triangle: _Triangle, values: np.ndarray) -> pd.DataFrame:
    return _table(YEAR, triangle.years.astype(str), triangle.ages.astype(str), values)


def _averages(before: np.ndarray, after: np.ndarray) -> dict[str, np.ndarray]:
    """Average the link ratios [accident year, step] in each of the usual ways."""
    is_known = ~np.isnan(before + after)
    has_ratio = is_known & (before != 0)
    ratios = np.where(has_ratio, ratio(after, before, otherwise=0.0), np.nan)
    ranks = np.argsort(np.argsort(ratios, axis=0, kind="stable"), axis=0)
    counts = has_ratio.sum(axis=0)
    from_latest = np.cumsum(is_known[::-1], axis=0)[::-1]
    chosen = {"all": is_known}
    chosen |= {f"last {count}": is_known & (from_latest <= count) for count in _LATEST}
    chosen["without high and low"] = (
        (ranks > 0) & (ranks < counts - 1) & (counts >= _FEWEST_TO_TRIM)
    )

    def total(values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
        return np.asarray(np.where(is_used, values, 0).sum(axis=0), float)

    volume = {
        f"Volume, {name}": ratio(total(after, used), total(before, used), otherwise=np.nan)
        for name, used in chosen.items()
    }
    simple = {
        f"Simple, {name}": ratio(
            total(ratios, used & has_ratio), total(has_ratio, used), otherwise=np.nan
        )
        for name, used in chosen.items()
    }
    return volume | simple


@dataclass(frozen=True)
class Development:
    """The development exhibit of paid or of incurred. Each of its parts is a DataFrame.

    Attributes
    ----------
    triangle
        The cumulative amounts by accident year, with a column for each age in months.
    link_ratios, averages
        The ratios from each age to the next, and their averages.
    factors
        The estimated, selected and cumulative factors with the tail, and the share developed. It
        is empty for a whole book whose segments have their own.
    """

    triangle: pd.DataFrame
    link_ratios: pd.DataFrame
    averages: pd.DataFrame
    factors: pd.DataFrame

    def _repr_html_(self) -> str:
        return render("reserve/notebook_development.html", exhibit=self)


def development(subject: Subject, measure: str, segment: str) -> Development:
    triangle = _triangle(subject, measure, segment)
    assert triangle is not None
    before, after = triangle.values[:, :-1], triangle.values[:, 1:]
    steps = [f"{age} to {later}" for age, later in pairwise(triangle.ages)]
    links = ratio(after, before, otherwise=np.nan)
    averages = _averages(before[triangle.is_averaged], after[triangle.is_averaged])

    own = subject.rows("development_factors", segment, measure=measure)
    factors = {
        "Estimated": own["estimated"],
        "Selected": own["selected"],
        "Cumulative": own["cumulative"],
        "Share developed": 1 / own["cumulative"],
    }
    selected = pd.DataFrame()
    if len(own):
        selected = _table(
            "factor", list(factors), [*steps, "tail"], np.array(list(factors.values()))
        )
    return Development(
        triangle=_by_year(triangle, triangle.values),
        link_ratios=_table(YEAR, triangle.years.astype(str), steps, links)[:-1],
        averages=_table("average", list(averages), steps, np.array(list(averages.values()))),
        factors=selected,
    )


def measures(subject: Subject) -> list[str]:
    """Name the triangles of amounts that the book has."""
    return list(subject.tables["development_factors"]["measure"].unique())


class Diagnostic(NamedTuple):
    title: str
    # What it means when recent years lie above the older ones.
    reading: str
    table: pd.DataFrame
    is_share: bool


def diagnostics(subject: Subject, segment: str) -> list[Diagnostic]:
    """Give those that the book has the data for."""
    found = {}
    for measure in ("paid", "incurred", "reported", "closed"):
        if triangle := _triangle(subject, measure, segment):
            found[measure] = triangle.values
            axes = triangle

    def diagnostic(
        title: str, reading: str, above: np.ndarray, below: np.ndarray, is_share: bool = False
    ) -> Diagnostic:
        table = _by_year(axes, ratio(above, below, otherwise=np.nan))
        return Diagnostic(title, reading, table, is_share)

    shown = []
    paid = found["paid"]
    if "incurred" in found:
        reading = (
            "claims are paid sooner or reserved lower, so paid methods give more than incurred"
        )
        shown.append(diagnostic("Paid over incurred", reading, paid, found["incurred"], True))
    if "reported" in found:
        reported, closed = found["reported"], found["closed"]
        reading = "claims close sooner, so the paid chain ladder gives too much"
        shown.append(diagnostic("Closed over reported claims", reading, closed, reported, True))
        reading = "claims cost more or are paid sooner"
        shown.append(diagnostic("Paid per reported claim", reading, paid, reported))
    if "reported" in found and "incurred" in found:
        reading = "case reserves may be stronger, so the incurred chain ladder gives too much"
        held = found["incurred"] - paid
        shown.append(diagnostic("Case reserve per open claim", reading, held, reported - closed))
    return shown
