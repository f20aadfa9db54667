"""The charts, as matplotlib figures.

They use no global state, so a notebook's own plots are left alone. Where a chart takes a
`benchmark`, the model of that name is drawn in grey.
"""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.reports.drawing import (
    BLUE,
    GREEN,
    GREY,
    RED,
    SMALL_TEXT,
    add_legend,
    add_zero_line,
    new_figure,
    plain,
    short,
)
from hirem_spark.reports.drawing import colours as colours
from hirem_spark.reports.formats import evaluation_column, heading

# The quantities, as they are called inside a sentence or on an axis.
NAMES = {
    "rbns": "RBNS",
    "ibnr": "IBNR",
    "total": "total",
    "outstanding": "outstanding",
    "outstanding_reported": "on reported claims",
    "open_claims": "open claims",
    "ibnr_claims": "IBNR claims",
}

# The limits below were chosen by eye, to keep a chart legible at the page's width.
_HISTOGRAM_BINS = 50
# With more groups than this, bars become lines.
_MOST_BARS = 30
# So many characters fit under a chart, with two as the gap after each name.
_AXIS_CHARACTERS = 90
_GAP_CHARACTERS = 2
# The share of its place that a group of bars, or a box, fills.
_FILLED = 0.8
# Room above the bridge's highest bar for its amount.
_HEADROOM = 1.12
# In characters: a line of a name under the bridge.
_LONGEST_LINE = 16
# A numeric covariate with no more values than this is drawn as levels.
_FEW_VALUES = 3
_MOST_LEVELS = 8
# In characters: one level's name, and all of a panel's before they are slanted.
_LONGEST_LEVEL = 12
_LONGEST_UPRIGHT = 20
# From this many evaluation dates on, they get no dots.
_MANY_DATES = 40
# For the methods side by side: inches of height, and the share of the width left of the axes.
_MARGINS = 0.9
_LINE_HEIGHT = 0.25
_ROOM_FOR_NAMES = 0.18


def distribution(totals: pd.DataFrame, reserve: pd.DataFrame, benchmark: str | None = None) -> Any:
    """A histogram of each model's simulated reserves, with a line at its best estimate."""
    present = set(totals["quantity"])
    quantity = next((name for name in ("outstanding", "total") if name in present), "rbns")
    totals = totals[totals["quantity"] == quantity]
    whole_book = reserve[reserve["segment"] == "all"]
    estimates = whole_book[whole_book["quantity"] == quantity]
    palette = colours(reserve["model"], benchmark)

    figure = new_figure()
    axes = figure.axes[0]
    edges = np.histogram_bin_edges(totals["amount"], _HISTOGRAM_BINS)
    for model, paths in totals.groupby("model", sort=False):
        counts, _ = np.histogram(paths["amount"], edges)
        axes.stairs(counts, edges, fill=True, alpha=0.4, color=palette[model])
    lines = {}
    for row in estimates.itertuples():
        name = f"{row.model}: {short(row.estimate)}"
        lines[name] = axes.axvline(row.estimate, color=palette[row.model])
    axes.xaxis.set_major_formatter(short)
    axes.set(xlabel=f"{NAMES[quantity]} reserve (lines: best estimates)", ylabel="paths")
    add_legend(axes, lines)
    return figure


def ranges(methods: pd.DataFrame, lead: str, label: str) -> Any:
    """Each `method` as a dot at its `estimate`, on a line from its `q05` to its `q95`."""
    figure = new_figure(row_height=_MARGINS + _LINE_HEIGHT * len(methods))
    figure.subplots_adjust(left=_ROOM_FOR_NAMES)
    axes = figure.axes[0]
    for place, row in enumerate(methods.itertuples()):
        colour = BLUE if row.method == lead else GREY
        axes.plot([row.q05, row.q95], [place, place], color=colour, alpha=0.45, linewidth=5)
        axes.plot(row.estimate, place, "o", color=colour)
        if row.method == lead:
            axes.axvline(row.estimate, color=colour, linewidth=0.8)
    axes.set_yticks(range(len(methods)), [plain(name) for name in methods["method"]])
    axes.set_ylim(len(methods) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(short)
    axes.set(xlabel=f"{label}, with its 90% range")
    return figure


def bars(rows: pd.DataFrame, by: str, value: str, label: str, palette: dict[str, str]) -> Any:
    """The column `value` for each value of the column `by`, with a bar for each model."""
    models = list(dict.fromkeys(rows["model"]))
    table = rows.pivot(index=by, columns="model", values=value)
    positions = np.arange(len(table))

    figure = new_figure()
    axes = figure.axes[0]
    drawn = {}
    for place, model in enumerate(models):
        colour = palette[model]
        if len(table) > _MOST_BARS:
            drawn[model] = axes.plot(positions, table[model], color=colour)[0]
        else:
            width = _FILLED / len(models)
            centres = positions - _FILLED / 2 + (place + 0.5) * width
            drawn[model] = axes.bar(centres, table[model].fillna(0), width, color=colour)
    names = [plain(name) for name in table.index]
    widest = max(map(len, names), default=0) + _GAP_CHARACTERS
    every = len(names) * widest // _AXIS_CHARACTERS + 1
    axes.set_xticks(positions[::every], names[::every])
    axes.yaxis.set_major_formatter(short)
    axes.set(xlabel=label)
    add_legend(axes, drawn)
    return figure


def bridge(lines: pd.DataFrame) -> Any:
    """A waterfall from the opening reserve, the first line, to the closing one, the last."""
    amounts = lines["amount"].to_numpy()
    movements = amounts[1:-1]
    # Each movement starts where the lines before it have brought the reserve.
    starts = np.cumsum(amounts)[:-2]
    bottoms = np.concatenate([[0], starts, [0]])
    movement_fills = [RED if amount > 0 else GREEN for amount in movements]
    names = [textwrap.fill(line, _LONGEST_LINE) for line in lines["line"]]

    figure = new_figure()
    axes = figure.axes[0]
    drawn = axes.bar(names, amounts, bottom=bottoms, color=[GREY, *movement_fills, BLUE])
    axes.bar_label(drawn, [short(amount) for amount in amounts], fontsize=SMALL_TEXT, padding=2)
    highest = max((bottoms + amounts).max(), 1)
    axes.set_ylim(top=_HEADROOM * highest)
    axes.yaxis.set_major_formatter(short)
    return figure


def _draw_curve(axes: Any, numbers: np.ndarray, means: np.ndarray, colour: str) -> None:
    order = np.argsort(numbers)
    axes.plot(numbers[order], means[order], color=colour)
    axes.xaxis.set_major_formatter(short)


def _draw_levels(axes: Any, levels: pd.DataFrame, colour: str) -> None:
    shown = levels.nlargest(_MOST_LEVELS, "mean").sort_index()
    positions = range(len(shown))
    axes.bar(positions, shown["mean"], color=colour)
    names = [plain(name[:_LONGEST_LEVEL]) for name in shown["value"]]
    is_crowded = shown["value"].str.len().sum() > _LONGEST_UPRIGHT
    slant = {"rotation": 25, "ha": "right"} if is_crowded else {}
    axes.set_xticks(positions, names, fontsize=7, **slant)


def dependence(rows: pd.DataFrame, colour: str) -> Any:
    """The partial dependence of one model, with a panel for each layer and covariate."""
    panels = list(rows.groupby(["layer", "covariate"], sort=False))
    figure = new_figure(len(panels), row_height=1.9, across=4)
    for axes, ((layer, covariate), values) in zip(figure.axes, panels, strict=True):
        numbers = pd.to_numeric(values["value"], errors="coerce")
        if numbers.notna().all() and len(values) > _FEW_VALUES:
            _draw_curve(axes, numbers.to_numpy(), values["mean"].to_numpy(), colour)
        else:
            _draw_levels(axes, values, colour)
        axes.yaxis.set_major_formatter(short)
        axes.set_title(plain(f"{layer} by {covariate}"), fontsize=9)
    return figure


def _draw_range(axes: Any, days: pd.Series, scores: pd.DataFrame, colour: str) -> None:
    """The 90% range, as percentage errors. An outcome of zero has none."""
    actual = scores["actual"].where(scores["actual"] != 0)
    low = 100 * (scores["q05"] / actual - 1)
    high = 100 * (scores["q95"] / actual - 1)
    if len(scores) > 1:
        axes.fill_between(days, low, high, color=colour, alpha=0.13, linewidth=0)
    else:
        axes.vlines(days, low, high, color=colour, alpha=0.4, linewidth=6)


def errors_over_dates(scores: pd.DataFrame, benchmark: str | None = None) -> Any:
    """Each model's error at a backtest's evaluation dates.

    The band is the 90% range, as an error. It holds the actual where it covers zero.
    """
    when = evaluation_column(scores)
    figure = new_figure(row_height=3.2)
    axes = figure.axes[0]
    lines = {}
    for model, colour in colours(scores["model"], benchmark).items():
        own = scores[scores["model"] == model]
        days = pd.to_datetime(own[when]) if when == "evaluation_date" else own[when]
        style = "o-" if len(own) < _MANY_DATES else "-"
        errors = own["percentage_error"]
        lines[model] = axes.plot(days, errors, style, color=colour, markersize=4)[0]
        _draw_range(axes, days, own, colour)
    add_zero_line(axes)
    axes.set(xlabel=heading(when), ylabel="error (%)")
    add_legend(axes, lines)
    return figure


def errors_by_event(scores: pd.DataFrame, benchmark: str | None = None) -> Any:
    """Each portfolio's error in the number of payments, by the start of its extreme event."""
    figure = new_figure()
    axes = figure.axes[0]
    dots = {}
    for model, colour in colours(scores["model"], benchmark).items():
        own = scores[scores["model"] == model]
        starts = pd.to_datetime(own["event_start"])
        dots[model] = axes.plot(starts, own["percentage_error"], ".", color=colour)[0]
    add_zero_line(axes)
    axes.set(xlabel="start of the extreme event", ylabel="error in payments (%)")
    add_legend(axes, dots)
    return figure


def _errors_in(scores: pd.DataFrame, quantity: str) -> np.ndarray:
    errors = scores.loc[scores["quantity"] == quantity, "percentage_error"]
    return errors.dropna().to_numpy()


def _draw_boxes(
    axes: Any, scores: pd.DataFrame, quantities: Sequence[str], palette: dict[str, str]
) -> dict[str, Any]:
    """A group of boxes for each quantity. Returns one box of each model, for the legend."""
    # A group has a place for each model, and an empty one after them.
    group_starts = np.arange(len(quantities)) * (len(palette) + 1)
    boxes = {}
    for place, (model, colour) in enumerate(palette.items()):
        own = scores[scores["model"] == model]
        drawn = axes.boxplot(
            [_errors_in(own, quantity) for quantity in quantities],
            positions=group_starts + place,
            widths=_FILLED,
            patch_artist=True,
            manage_ticks=False,
            boxprops={"facecolor": colour},
            medianprops={"color": "black"},
            flierprops={"markersize": 2},
        )
        boxes[model] = drawn["boxes"][0]
    add_zero_line(axes)
    group_middles = group_starts + (len(palette) - 1) / 2
    axes.set_xticks(group_middles, [NAMES.get(name, name) for name in quantities])
    return boxes


def box_plots(scores: pd.DataFrame, quantities: Sequence[str], benchmark: str | None = None) -> Any:
    """A study's errors over its portfolios, with a panel for each scenario, as in the paper."""
    scenarios = list(scores.groupby("scenario", sort=False))
    palette = colours(scores["model"], benchmark)
    figure = new_figure(len(scenarios), across=2)
    for axes, (scenario, own) in zip(figure.axes, scenarios, strict=True):
        boxes = _draw_boxes(axes, own, quantities, palette)
        axes.set(title=scenario.replace("_", " "), ylabel="error (%)")
        if axes is figure.axes[0]:
            add_legend(axes, boxes)
    return figure
