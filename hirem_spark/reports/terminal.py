"""A job's results in a few readable lines."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from hirem_spark.reports import exhibits, warnings
from hirem_spark.reports.formats import ERROR_HEADINGS, YEAR, main_quantity
from hirem_spark.reports.formats import heading as column_heading
from hirem_spark.reports.subject import Subject, rows_of

# What fits on a screen.
_MOST_SEGMENTS = 12
_MOST_YEARS = 12
_MOST_WARNINGS = 8
_MOST_FINDINGS = 4
_MOST_LAYERS = 40
_LINE_WIDTH = 110
_STEP_WIDTH = 90


def _table(frame: pd.DataFrame, percentages: bool = False) -> str:
    """Text stands to the left, and numbers to the right.

    With `percentages`, a column that has % in its name is one, and not a quantile.
    """
    columns = {}
    formatters = {}
    for name, values in frame.items():
        label = column_heading(name)
        if values.dtype.kind in "if":
            is_percentage = percentages and "%" in label
            formatters[label] = " {:.1f}".format if is_percentage else " {:z,.0f}".format
            columns[label] = values
        else:
            texts = values.astype(str)
            width = max([len(label), *texts.str.len()])
            columns[label.ljust(width)] = texts.str.ljust(width)
    shown = pd.DataFrame(columns)
    # A space before each number and each heading sets the columns two apart.
    widths = {label: len(label) + 1 for label in columns}
    text = shown.to_string(index=False, na_rep="", formatters=formatters, col_space=widths)
    return "\n".join(f" {line}".rstrip() for line in text.splitlines())


def _headline(subject: Subject) -> str:
    """The reserve with its range, its parts and its tail."""
    figures = subject.headline
    opening = f"{subject.title} ({subject.signed}): {figures['estimate']:z,.0f}"
    if pd.notna(figures["q05"]):
        opening += f", with a 90% range of {figures['q05']:z,.0f} to {figures['q95']:z,.0f}"
    lines = [opening]
    for part, amount in exhibits.parts(subject)[:-1].itertuples(index=False):
        lines.append(f"  {part}: {amount:z,.0f}")
    if tail := exhibits.on_the_tail(subject):
        lines.append(f"  {tail}")
    return "\n".join(lines)


def _ultimates(subject: Subject) -> str:
    """Give the amounts by accident year, with the older years in one row."""
    by_year = exhibits.with_total(exhibits.ultimates(subject), _MOST_YEARS)
    shown = [YEAR, "paid", "case reserves", "IBNR", "outstanding", "ultimate"]
    return _table(by_year.filter(items=shown))


def _reserve(subject: Subject) -> Iterator[str]:
    """Give the headline and the ultimates, and then what else there is of the booked figure."""
    yield _headline(subject)
    yield f"Ultimates\n{_ultimates(subject)}"
    if 0 < len(subject.segments) < _MOST_SEGMENTS:
        yield f"By segment\n{_table(rows_of(exhibits.by_segment(subject), model=subject.signed))}"
    bases = exhibits.bases(subject).drop(columns="risk_adjustment")
    if len(bases) > 1:
        yield f"By basis\n{_table(bases)}"
    steps = exhibits.gross_and_net(exhibits.judgement(subject)).drop(columns="reason")
    if len(steps):
        steps["step"] = [textwrap.shorten(step, _STEP_WIDTH) for step in steps["step"]]
        yield f"Judgement\n{_table(steps)}"
    if subject.moved:
        lines = exhibits.movement_by_basis(subject, "all", discounted=False)
        yield f"Movement since {subject.since} ({subject.moved})\n{_table(lines)}"
    methods = exhibits.methods(subject)
    if len(methods) > 1:
        yield f"The methods side by side\n{_table(methods)}"
    yield "\n".join(_needing_action(subject))


def _needing_action(subject: Subject) -> Iterator[str]:
    """Give the warnings on the headline's models. Those on the input have come first."""
    on_models = warnings.every_warning(subject).query("model != ''")
    is_shown = warnings.is_on_headline(subject, on_models) | (on_models["code"] == "no_effect")
    yield from _listed(on_models[is_shown])
    if others := (~is_shown).sum():
        yield f"Warnings on other methods, or on small amounts: {others}. The report has them."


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


def _listed(found: pd.DataFrame) -> Iterator[str]:
    for note in found.head(_MOST_WARNINGS).itertuples():
        yield _said(note, "Warning")
    if len(found) > _MOST_WARNINGS:
        yield f"... and {len(found) - _MOST_WARNINGS} more warnings in the table `notes`."


def _has_groups(notes: pd.DataFrame) -> bool:
    """Whether the notes are those of a backtest's dates or a study's portfolios."""
    return notes.columns[0] != "segment"


def _input_warnings(notes: pd.DataFrame) -> Iterator[str]:
    """Those that put every figure in doubt. Of many groups, the last speaks for all."""
    if _has_groups(notes) and len(notes):
        keys = notes.loc[:, :"segment"].drop(columns="segment")
        in_last_group = (keys == keys.iloc[-1]).all(axis=1)
        notes = notes[in_last_group]
    found = notes[notes["level"] == "warning"]
    yield from _listed(found[found["model"] == ""])


def _model_warnings(notes: pd.DataFrame) -> Iterator[str]:
    """Give the notes of a job that has no reserve, and so no technical page."""
    found = notes[notes["level"] == "warning"]
    if _has_groups(notes):
        if len(found):
            yield f"Warnings over all groups: {len(found):,}, in the table `notes`."
        return
    findings = notes[notes["level"] == "finding"]
    for note in findings.head(_MOST_FINDINGS).itertuples():
        yield _said(note, note.model or "Finding")
    found = found[found["model"] != ""]
    # Those about a whole model first: one layer's troubles matter less.
    yield from _listed(found.sort_values("layer", key=lambda layer: layer != "", kind="stable"))


def _figures(tables: Mapping[str, Any], lead: str) -> list[str]:
    """The job's main figures: its reserve, else its errors, else what it fitted."""
    if "reserve" in tables:
        return list(_reserve(Subject(tables, lead)))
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
    if "notes" in tables and "reserve" not in tables:
        blocks.append("\n".join(_model_warnings(tables["notes"])))
    places = [f"Results: {output}" if output else f"Tables: {', '.join(tables)}"]
    if run_id:
        places.append(f"MLflow run: {run_id}")
    blocks.append("\n".join(places))
    return "\n\n".join(block for block in blocks if block)
