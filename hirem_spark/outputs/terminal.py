"""A job's results in a few readable lines."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

_MOST_SEGMENTS, _MOST_WARNINGS = 12, 8
_QUANTITIES = {
    "total": "Total reserve",
    "rbns": "RBNS: reported claims",
    "ibnr": "IBNR: unreported claims",
    "tail": "Of which tail",
}


def _table(frame: pd.DataFrame, percentages: bool = False) -> str:
    def cell(value: Any, name: str) -> str:
        if not isinstance(value, float):
            return str(value)
        return "" if pd.isna(value) else f"{value:.1f}" if percentages and "%" in name else f"{value:,.0f}"

    columns = []
    for name in frame.columns:
        cells = [name, *(cell(value, name) for value in frame[name])]
        align = str.rjust if frame[name].dtype.kind in "if" else str.ljust
        columns.append([align(text, max(map(len, cells))) for text in cells])
    return "\n".join(("  " + "  ".join(row)).rstrip() for row in zip(*columns, strict=True))


def _reserve(reserve: pd.DataFrame) -> Iterator[str]:
    segmented = 1 < reserve["segment"].nunique() <= _MOST_SEGMENTS
    reserve = reserve.loc[:, "segment":"q995"]
    shown = reserve if segmented else reserve[reserve["segment"] == "all"].drop(columns="segment")
    shown = shown.rename(columns={"q05": "5%", "q95": "95%", "q995": "99.5%"}).drop(columns="q50")
    for quantity, title in _QUANTITIES.items():
        if len(rows := shown[shown["quantity"] == quantity]):
            yield f"{title}\n{_table(rows.drop(columns='quantity'))}"


def _errors(summary: pd.DataFrame) -> str:
    rows = summary[(summary["quantity"] == "rbns") & (summary.get("segment", "all") == "all")]
    names = {
        "mean_error": "mean error %",
        "mean_absolute_error": "mean absolute error %",
        "coverage": "in 90% range",
    }
    rows = rows.drop(columns=["quantity", "segment"], errors="ignore").assign(coverage=100 * rows["coverage"])
    return "RBNS, predicted against actual\n" + _table(rows.rename(columns=names), percentages=True)


def _said(note: Any, label: str) -> str:
    place = ", ".join(part for part in (note.segment, note.model, note.layer) if part not in ("", "all", label))
    return textwrap.fill(f"{label}{f' ({place})' if place else ''}: {note.message}", 110, subsequent_indent="  ")


def _warnings(notes: pd.DataFrame) -> Iterator[str]:
    for note in notes[notes["level"] == "finding"].head(4).itertuples() if notes.columns[0] == "segment" else ():
        yield _said(note, note.model)
    warnings = notes[notes["level"] == "warning"]
    if len(warnings) and notes.columns[0] != "segment":
        yield f"Warnings over all groups: {len(warnings):,}, in the table `notes`."
        return
    # Those about a whole model first: one layer's troubles matter less.
    warnings = warnings.sort_values("layer", key=lambda layer: layer != "", kind="stable")
    for note in warnings.head(_MOST_WARNINGS).itertuples():
        yield _said(note, "Warning")
    if len(warnings) > _MOST_WARNINGS:
        yield f"... and {len(warnings) - _MOST_WARNINGS} more warnings in the table `notes`."


def describe(heading: str, tables: Mapping[str, Any], output: Any, run_id: str | None) -> str:
    blocks = [heading]
    if "reserve" in tables:
        blocks += _reserve(tables["reserve"])
    elif summaries := [tables[name] for name in ("backtest_summary", "study_summary") if name in tables]:
        blocks.append(_errors(summaries[0]))
    elif "layers" in tables and len(tables["layers"]):
        blocks.append(_table(tables["layers"][["segment", "model", "layer", "records", "terms"]].head(40)))
    if "notes" in tables:
        blocks.append("\n".join(_warnings(tables["notes"])))
    places = [
        f"Results: {output}" if output else f"Tables: {', '.join(tables)}",
        f"MLflow run: {run_id}" if run_id else "",
    ]
    return "\n\n".join(block for block in (*blocks, "\n".join(filter(None, places))) if block)
