"""A job's results in a few readable lines."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from hirem_spark.reports import exhibits
from hirem_spark.reports.formats import ERROR_HEADINGS, RESERVE_LINES, main_quantity, tail_columns
from hirem_spark.reports.formats import heading as column_heading
from hirem_spark.reports.subject import Subject

# What fits on a screen.
_MOST_SEGMENTS = 12
_MOST_WARNINGS = 8
_MOST_FINDINGS = 4
_MOST_LAYERS = 40
_LINE_WIDTH = 110
_STEP_WIDTH = 90


def _cell(value: Any, is_percentage: bool) -> str:
    if not isinstance(value, float):
        return str(value)
    if pd.isna(value):
        return ""
    if is_percentage:
        return f"{value:.1f}"
    return f"{value:z,.0f}"


def _column(name: str, values: pd.Series, is_percentage: bool) -> list[str]:
    """A column's texts from its heading down, all of one width. Numbers stand to the right."""
    texts = [name]
    for value in values:
        texts.append(_cell(value, is_percentage))
    width = max(map(len, texts))
    align = str.rjust if values.dtype.kind in "if" else str.ljust
    return [align(text, width) for text in texts]


def _table(frame: pd.DataFrame, percentages: bool = False) -> str:
    """With `percentages`, a column that has % in its name is one, and not a quantile."""
    columns = []
    for name in frame.columns:
        is_percentage = percentages and "%" in name
        columns.append(_column(name, frame[name], is_percentage))
    lines = []
    for cells in zip(*columns, strict=True):
        line = "  " + "  ".join(cells)
        lines.append(line.rstrip())
    return "\n".join(lines)


def _reserve(reserve: pd.DataFrame, quantities: Sequence[str]) -> Iterator[str]:
    """A table for each of those lines of the reserve, by segment if there are few enough."""
    shown = reserve.loc[:, "segment":"q995"].drop(columns="q50")
    by_segment = 1 < shown["segment"].nunique() <= _MOST_SEGMENTS
    if not by_segment:
        shown = shown[shown["segment"] == "all"].drop(columns="segment")
    quantiles = {name: column_heading(name) for name in ("q05", "q95", "q995")}
    shown = shown.rename(columns=quantiles)
    for quantity in quantities:
        rows = shown[shown["quantity"] == quantity].drop(columns="quantity")
        if len(rows):
            yield f"{RESERVE_LINES[quantity]}\n{_table(rows)}"


def _tail(tables: Mapping[str, Any]) -> Iterator[str]:
    """Results that an earlier version stored have none."""
    if "tail_basis" in tables and len(tables["tail_basis"]):
        rows = tail_columns(tables["tail_basis"].query("segment == 'all'"))
        shown = rows[["model", "estimate", "sd", "share %", "rests on"]]
        yield f"Of which after the periods observed\n{_table(shown, percentages=True)}"


def _members(tables: Mapping[str, Any]) -> Iterator[str]:
    """Those of each blend, for the whole book."""
    if "blend" not in tables:
        return
    title = "RBNS" if main_quantity(tables["reserve"]) == "rbns" else "Total reserve"
    for model in tables["blend"]["model"].unique():
        rows = exhibits.members(Subject(tables, model)).rename(columns={"method": "member"})
        shown = rows[["member", "estimate", "weight %", "past error %"]]
        yield f"{title}, by the members of {model}\n{_table(shown, percentages=True)}"


def _asked_for(subject: Subject) -> Iterator[str]:
    """The headline's other bases, its judgement and its movement, as far as there are any."""
    bases = exhibits.bases(subject).drop(columns="risk_adjustment").rename(columns=column_heading)
    if len(bases) > 1:
        yield f"Outstanding ({subject.signed}), by basis\n{_table(bases)}"
    steps = exhibits.judgement(subject).drop(columns="reason")
    if len(steps):
        steps["step"] = [textwrap.shorten(one, _STEP_WIDTH) for one in steps["step"]]
        yield f"Judgement\n{_table(steps)}"
    if subject.moved:
        lines = exhibits.movement(subject)
        yield f"Movement since {subject.since} ({subject.moved})\n{_table(lines)}"


def _errors(summary: pd.DataFrame) -> str:
    """The whole book's errors, from the summary of a backtest or a study."""
    quantity = main_quantity(summary)
    rows = summary[summary["quantity"] == quantity].drop(columns="quantity")
    if "segment" in rows:
        rows = rows[rows["segment"] == "all"].drop(columns="segment")
    rows = rows.assign(coverage=100 * rows["coverage"])
    rows = rows.rename(columns=ERROR_HEADINGS | {"coverage": "in 90% range"})
    name = "RBNS" if quantity == "rbns" else "Total"
    return f"{name}, predicted against actual\n" + _table(rows, percentages=True)


def _said(note: Any, label: str) -> str:
    """A row of `notes` as a paragraph, after the label and what the note is about."""
    parts = (note.segment, note.model, note.layer)
    place = ", ".join(part for part in parts if part not in ("", "all", label))
    opening = f"{label} ({place})" if place else label
    return textwrap.fill(f"{opening}: {note.message}", _LINE_WIDTH, subsequent_indent="  ")


def _listed(warnings: pd.DataFrame) -> Iterator[str]:
    for note in warnings.head(_MOST_WARNINGS).itertuples():
        yield _said(note, "Warning")
    if len(warnings) > _MOST_WARNINGS:
        yield f"... and {len(warnings) - _MOST_WARNINGS} more warnings in the table `notes`."


def _has_groups(notes: pd.DataFrame) -> bool:
    """Whether the notes are those of a backtest's dates or a study's portfolios."""
    return notes.columns[0] != "segment"


def _input_warnings(notes: pd.DataFrame) -> Iterator[str]:
    """Those that put every figure in doubt. Of many groups, the last speaks for all."""
    if _has_groups(notes) and len(notes):
        keys = notes.loc[:, :"segment"].drop(columns="segment")
        in_last_group = (keys == keys.iloc[-1]).all(axis=1)
        notes = notes[in_last_group]
    warnings = notes[notes["level"] == "warning"]
    yield from _listed(warnings[warnings["model"] == ""])


def _model_warnings(notes: pd.DataFrame) -> Iterator[str]:
    warnings = notes[notes["level"] == "warning"]
    if _has_groups(notes):
        if len(warnings):
            yield f"Warnings over all groups: {len(warnings):,}, in the table `notes`."
        return
    findings = notes[notes["level"] == "finding"]
    for note in findings.head(_MOST_FINDINGS).itertuples():
        yield _said(note, note.model)
    warnings = warnings[warnings["model"] != ""]
    # Those about a whole model first: one layer's troubles matter less.
    yield from _listed(warnings.sort_values("layer", key=lambda layer: layer != "", kind="stable"))


def _figures(tables: Mapping[str, Any], lead: str) -> list[str]:
    """The job's main figures: its reserve, else its errors, else what it fitted."""
    if "reserve" in tables:
        headline = _reserve(tables["reserve"], ["outstanding"])
        followed = _reserve(tables["reserve"], ["total", "rbns", "ibnr", "tail"])
        asked_for = _asked_for(Subject(tables, lead))
        return [*headline, *asked_for, *_tail(tables), *followed, *_members(tables)]
    for name in ("backtest_summary", "study_summary"):
        if name in tables:
            return [_errors(tables[name])]
    if "layers" in tables and len(tables["layers"]):
        layers = tables["layers"][["segment", "model", "layer", "records", "terms"]]
        return [_table(layers.head(_MOST_LAYERS))]
    return []


def describe(
    heading: str, tables: Mapping[str, Any], lead: str, output: Any, run_id: str | None
) -> str:
    """What a job prints: doubts about the input, the figures, other notes, and where it all is."""
    blocks = [heading]
    if "notes" in tables:
        blocks.append("\n".join(_input_warnings(tables["notes"])))
    blocks += _figures(tables, lead)
    if "notes" in tables:
        blocks.append("\n".join(_model_warnings(tables["notes"])))
    places = [f"Results: {output}" if output else f"Tables: {', '.join(tables)}"]
    if run_id:
        places.append(f"MLflow run: {run_id}")
    blocks.append("\n".join(places))
    return "\n\n".join(block for block in blocks if block)
