"""The tables of results, put together from the rows of every projection."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from hirem_spark.development.calendar import Calendar
from hirem_spark.results.rows import LEVELS, SegmentRows

_FIGURES = ["estimate", "sd", *LEVELS]
_ERRORS = ["sd_process", "sd_parameter", *(f"{name}_error" for name in LEVELS), "estimate_error"]


@dataclass(frozen=True)
class _Layout:
    """A table's columns after `segment` and `model`: its key with the types, then its figures."""

    key: dict[str, type]
    figures: list[str]


TABLES = {
    "reserve": _Layout({"quantity": str}, [*_FIGURES, *_ERRORS]),
    "reserve_by_period": _Layout({"quantity": str, "rep_period": int}, _FIGURES),
    "cash_flows": _Layout({"future_period": int}, [*_FIGURES, "ibnr", "total", "settlements"]),
    "outstanding_cash_flows": _Layout({"quantity": str, "future_period": int}, _FIGURES),
    "valuation": _Layout(
        {"quantity": str, "basis": str}, [*_FIGURES, "risk_adjustment", "estimate_error"]
    ),
    "risk": _Layout(
        {"quantity": str, "basis": str, "level": float}, ["value_at_risk", "tail_value_at_risk"]
    ),
    "projected_triangles": _Layout({"measure": str, "rep_period": int, "dev": int}, ["value"]),
    "path_totals": _Layout({"quantity": str, "path": int}, ["amount", "net", "ceded"]),
    "tail_basis": _Layout(
        {"basis": str, "after_dev": int},
        ["estimate", "sd", "share", "open_claims", "case_reserves", "yearly_decay"],
    ),
    "reserve_by_accident_year": _Layout({"quantity": str, "accident_year": int}, _FIGURES),
}


def _table(name: str, segments: Sequence[SegmentRows]) -> pd.DataFrame:
    layout = TABLES[name]
    rows = []
    for one in segments:
        owner = {"segment": one.segment, "model": one.model}
        rows += [owner | row for row in one.tables.get(name, ())]
    table = pd.DataFrame(rows, columns=["segment", "model", *layout.key, *layout.figures])
    numeric_keys = {key: kind for key, kind in layout.key.items() if kind is not str}
    return table.astype(numeric_keys | dict.fromkeys(layout.figures, float))


def _with_named_years(table: pd.DataFrame, calendar: Calendar) -> pd.DataFrame:
    """An accident year is twelve months counted back, and is named for its end."""
    if isinstance(calendar.evaluation, int):
        last_year = calendar.evaluation // calendar.periods_per_year
        return table.assign(accident_year=last_year - table["accident_year"])
    ends = []
    for years_back in table["accident_year"]:
        periods_back = round(years_back / calendar.years)
        ends.append(calendar.end(calendar.periods - periods_back))
    return table.assign(accident_year=[end.year for end in ends], accident_period_end=ends)


def to_tables(
    segments: Sequence[SegmentRows], models: Sequence[str], calendar: Calendar
) -> dict[str, pd.DataFrame]:
    """The whole book comes first in each table, and the models are in the given order."""

    def position(rows: SegmentRows) -> tuple[bool, str, int]:
        return rows.segment != "all", rows.segment, models.index(rows.model)

    in_order = sorted(segments, key=position)
    tables = {name: _table(name, in_order) for name in TABLES}
    for flows in (tables["cash_flows"], tables["outstanding_cash_flows"]):
        flows["calendar_period"] = flows["future_period"] + calendar.periods
    by_year = tables.pop("reserve_by_accident_year")
    if len(by_year):
        tables["reserve_by_accident_year"] = _with_named_years(by_year, calendar)
    return {name: calendar.with_end_dates(table) for name, table in tables.items()}
