"""The tables of results, put together from the rows of every projection."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.results.rows import LEVELS, SegmentRows

_FIGURES = ["estimate", "sd", *LEVELS]
_ERRORS = ["sd_process", "sd_parameter", *(f"{name}_error" for name in LEVELS), "estimate_error"]


@dataclass(frozen=True)
class Layout:
    """A table's columns after `segment` and `model`: its key with the types, then its figures."""

    key: dict[str, type]
    figures: list[str]


TABLES = {
    "reserve": Layout({"quantity": str}, [*_FIGURES, *_ERRORS]),
    "reserve_by_period": Layout({"quantity": str, "rep_period": int}, _FIGURES),
    "cash_flows": Layout({"future_period": int}, [*_FIGURES, "ibnr", "total", "settlements"]),
    "outstanding_cash_flows": Layout({"quantity": str, "future_period": int}, _FIGURES),
    "valuation": Layout(
        {"quantity": str, "basis": str}, [*_FIGURES, "risk_adjustment", "estimate_error"]
    ),
    "risk": Layout(
        {"quantity": str, "basis": str, "level": float}, ["value_at_risk", "tail_value_at_risk"]
    ),
    "projected_triangles": Layout({"measure": str, "rep_period": int, "dev": int}, ["value"]),
    "path_totals": Layout({"quantity": str, "path": int}, ["amount", "net", "ceded"]),
    "tail_basis": Layout(
        {"basis": str, "after_dev": int},
        ["estimate", "sd", "share", "open_claims", "case_reserves", "yearly_decay"],
    ),
    "reserve_by_accident_year": Layout({"quantity": str, "accident_year": int}, _FIGURES),
}


def table_of(
    name: str, segments: Sequence[SegmentRows], layout: Layout | None = None
) -> pd.DataFrame:
    """The rows that have the name, by default in the layout of that table."""
    layout = layout or TABLES[name]
    rows = []
    for one in segments:
        owner = {"segment": one.segment, "model": one.model}
        rows += [owner | row for row in one.tables.get(name, ())]
    table = pd.DataFrame(rows, columns=["segment", "model", *layout.key, *layout.figures])
    numeric_keys = {key: kind for key, kind in layout.key.items() if kind is not str}
    return table.astype(numeric_keys | dict.fromkeys(layout.figures, float))


def with_named_years(table: pd.DataFrame, years: AccidentYears) -> pd.DataFrame:
    """For a table whose accident years are counted back."""
    years_back = table["accident_year"].tolist()
    names = {back: years.name(back) for back in set(years_back)}
    table = table.assign(accident_year=table["accident_year"].map(names).astype(int))
    if not years.calendar.dated:
        return table
    ends = {back: years.end(back) for back in names}
    return table.assign(accident_period_end=[ends[back] for back in years_back])


def in_order(segments: Sequence[SegmentRows], models: Sequence[str]) -> list[SegmentRows]:
    """The whole book comes first, and the models are in the given order."""

    def position(rows: SegmentRows) -> tuple[bool, str, int]:
        return rows.segment != "all", rows.segment, models.index(rows.model)

    return sorted(segments, key=position)


def to_tables(segments: Sequence[SegmentRows], years: AccidentYears) -> dict[str, pd.DataFrame]:
    """From rows that are `in_order`."""
    calendar = years.calendar
    tables = {name: table_of(name, segments) for name in TABLES}
    for flows in (tables["cash_flows"], tables["outstanding_cash_flows"]):
        flows["calendar_period"] = flows["future_period"] + calendar.periods
    by_year = tables.pop("reserve_by_accident_year")
    if len(by_year):
        tables["reserve_by_accident_year"] = with_named_years(by_year, years)
    return {name: calendar.with_end_dates(table) for name, table in tables.items()}
