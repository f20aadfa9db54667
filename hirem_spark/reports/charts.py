"""The charts, as matplotlib figures.

They use no global state, so a notebook's own plots are left alone. Where a chart takes a
`benchmark`, the model of that name is drawn in grey.
"""

import itertools
import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.methods.interface import ReservingMethod
from hirem_spark.reports.formats import evaluation_column, heading

# Okabe and Ito's colours, which readers with a colour blindness can tell apart.
_BLUE = "#0072b2"
_RED = "#d55e00"
_GREEN = "#009e73"
_PALETTE = (_BLUE, _RED, _GREEN, "#cc79a7", "#e69f00", "#56b4e9")
_GREY = "#6b7280"

# The sizes were chosen by eye, for the report's page. Text is in points.
_SMALL_TEXT = 8
# In inches.
_WIDTH = 9.6
_ROW_HEIGHT = 2.8
_BOTTOM_MARGIN = 0.5
_TOP_MARGIN = 0.35
_UNITS = {"bn": 1e9, "m": 1e6, "k": 1e3}

# The quantities, as they are called inside a sentence or on an axis.
_NAMES = {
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


def benchmark_of(methods: Iterable[ReservingMethod]) -> str | None:
    """The name of the first method that does not follow claims. The others are set beside it."""
    for method in methods:
        if not method.follows_claims and not method.members:
            return method.name
    return None


def colours(models: Iterable[str], benchmark: str | None = None) -> dict[str, str]:
    """A colour for each model, in the order in which they first come. The benchmark is grey."""
    palette = itertools.cycle(_PALETTE)
    chosen = {}
    for model in dict.fromkeys(models):
        chosen[model] = _GREY if model == benchmark else next(palette)
    return chosen


def _plain(text: object) -> str:
    """Users' text as it is: matplotlib would read two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def short(value: float, _position: Any = None) -> str:
    """An amount in four digits and a unit, such as 1.25m. It serves as an axis' formatter too."""
    for unit, size in _UNITS.items():
        if abs(value) >= size:
            return f"{value / size:,.4g}{unit}"
    return f"{value:.4g}"


def _new_figure(panels: int = 1, row_height: float = _ROW_HEIGHT, across: int = 1) -> Any:
    """A figure whose `axes` are so many empty panels, at most `across` in a row."""
    from matplotlib.figure import Figure

    columns = min(panels, across)
    rows = math.ceil(panels / across)
    figure = Figure((_WIDTH, row_height * rows))
    # Fixed margins: automatic layout would draw every figure twice.
    figure.subplots_adjust(
        left=0.08,
        right=0.99,
        bottom=_BOTTOM_MARGIN / row_height / rows,
        top=1 - _TOP_MARGIN / row_height / rows,
        wspace=0.3,
        hspace=0.55,
    )
    for number in range(1, panels + 1):
        axes = figure.add_subplot(rows, columns, number)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=_SMALL_TEXT)
        axes.locator_params(nbins=5)
    return figure


def _add_legend(axes: Any, artists: dict[str, Any]) -> None:
    """Name each artist.

    matplotlib's own `label` would hide a name that starts with an underscore.
    """
    names = [_plain(name) for name in artists]
    axes.legend(list(artists.values()), names, frameon=False, fontsize=_SMALL_TEXT)


def _add_zero_line(axes: Any) -> None:
    """The line on which a prediction equals the outcome."""
    axes.axhline(0, color="black", linewidth=0.8)


def distribution(
    paths: pd.DataFrame, estimates: pd.DataFrame, headline: str, palette: dict[str, str]
) -> Any:
    """A histogram of the simulated outstanding, with a line at each model's best estimate.

    That of the model `headline` is filled, and the others are outlines.
    """
    figure = _new_figure()
    axes = figure.axes[0]
    edges = np.histogram_bin_edges(paths["amount"], _HISTOGRAM_BINS)
    for model, own in paths.groupby("model", sort=False):
        counts, _ = np.histogram(own["amount"], edges)
        axes.stairs(counts, edges, fill=model == headline, alpha=0.4, color=palette[model])
    lines = {}
    for row in estimates.itertuples():
        look = {"linewidth": 2} if row.model == headline else {"linewidth": 1, "linestyle": "--"}
        name = f"{row.model}: {short(row.estimate)}"
        lines[name] = axes.axvline(row.estimate, color=palette[row.model], **look)
    axes.xaxis.set_major_formatter(short)
    axes.set(xlabel="outstanding (lines: best estimates)", ylabel="paths")
    _add_legend(axes, lines)
    return figure


def ranges(methods: pd.DataFrame, headline: str) -> Any:
    """Each `method` as a dot at its `outstanding`, on a line from its `q05` to its `q95`."""
    figure = _new_figure(row_height=_MARGINS + _LINE_HEIGHT * len(methods))
    figure.subplots_adjust(left=_ROOM_FOR_NAMES)
    axes = figure.axes[0]
    for place, row in enumerate(methods.itertuples()):
        colour = _BLUE if row.method == headline else _GREY
        axes.plot([row.q05, row.q95], [place, place], color=colour, alpha=0.45, linewidth=5)
        axes.plot(row.outstanding, place, "o", color=colour)
        if row.method == headline:
            axes.axvline(row.outstanding, color=colour, linewidth=0.8)
    axes.set_yticks(range(len(methods)), [_plain(name) for name in methods["method"]])
    axes.set_ylim(len(methods) - 0.5, -0.5)
    axes.xaxis.set_major_formatter(short)
    axes.set(xlabel="outstanding, with each model's 90% range")
    return figure


def bars(rows: pd.DataFrame, by: str, value: str, label: str, palette: dict[str, str]) -> Any:
    """The column `value` for each value of the column `by`, with a bar for each model."""
    models = list(dict.fromkeys(rows["model"]))
    table = rows.pivot(index=by, columns="model", values=value)
    positions = np.arange(len(table))

    figure = _new_figure()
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
    names = [_plain(name) for name in table.index]
    widest = max(map(len, names), default=0) + _GAP_CHARACTERS
    every = len(names) * widest // _AXIS_CHARACTERS + 1
    axes.set_xticks(positions[::every], names[::every])
    axes.yaxis.set_major_formatter(short)
    axes.set(xlabel=label)
    _add_legend(axes, drawn)
    return figure


def bridge(lines: pd.DataFrame) -> Any:
    """A waterfall from the opening reserve, the first line, to the closing one, the last."""
    amounts = lines["amount"].to_numpy()
    movements = amounts[1:-1]
    # Each movement starts where the lines before it have brought the reserve.
    starts = np.cumsum(amounts)[:-2]
    bottoms = np.concatenate([[0], starts, [0]])
    movement_fills = [_RED if amount > 0 else _GREEN for amount in movements]
    names = [textwrap.fill(line, _LONGEST_LINE) for line in lines["line"]]

    figure = _new_figure()
    axes = figure.axes[0]
    drawn = axes.bar(names, amounts, bottom=bottoms, color=[_GREY, *movement_fills, _BLUE])
    axes.bar_label(drawn, [short(amount) for amount in amounts], fontsize=_SMALL_TEXT, padding=2)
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
    names = [_plain(name[:_LONGEST_LEVEL]) for name in shown["value"]]
    is_crowded = shown["value"].str.len().sum() > _LONGEST_UPRIGHT
    slant = {"rotation": 25, "ha": "right"} if is_crowded else {}
    axes.set_xticks(positions, names, fontsize=7, **slant)


def dependence(rows: pd.DataFrame, colour: str) -> Any:
    """The partial dependence of one model, with a panel for each layer and covariate."""
    panels = list(rows.groupby(["layer", "covariate"], sort=False))
    figure = _new_figure(len(panels), row_height=1.9, across=4)
    for axes, ((layer, covariate), values) in zip(figure.axes, panels, strict=True):
        numbers = pd.to_numeric(values["value"], errors="coerce")
        if numbers.notna().all() and len(values) > _FEW_VALUES:
            _draw_curve(axes, numbers.to_numpy(), values["mean"].to_numpy(), colour)
        else:
            _draw_levels(axes, values, colour)
        axes.yaxis.set_major_formatter(short)
        axes.set_title(_plain(f"{layer} by {covariate}"), fontsize=9)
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
    figure = _new_figure(row_height=3.2)
    axes = figure.axes[0]
    lines = {}
    for model, colour in colours(scores["model"], benchmark).items():
        own = scores[scores["model"] == model]
        days = pd.to_datetime(own[when]) if when == "evaluation_date" else own[when]
        style = "o-" if len(own) < _MANY_DATES else "-"
        errors = own["percentage_error"]
        lines[model] = axes.plot(days, errors, style, color=colour, markersize=4)[0]
        _draw_range(axes, days, own, colour)
    _add_zero_line(axes)
    axes.set(xlabel=heading(when), ylabel="error (%)")
    _add_legend(axes, lines)
    return figure


def errors_by_event(scores: pd.DataFrame, benchmark: str | None = None) -> Any:
    """Each portfolio's error in the number of payments, by the start of its extreme event."""
    figure = _new_figure()
    axes = figure.axes[0]
    dots = {}
    for model, colour in colours(scores["model"], benchmark).items():
        own = scores[scores["model"] == model]
        starts = pd.to_datetime(own["event_start"])
        dots[model] = axes.plot(starts, own["percentage_error"], ".", color=colour)[0]
    _add_zero_line(axes)
    axes.set(xlabel="start of the extreme event", ylabel="error in payments (%)")
    _add_legend(axes, dots)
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
    _add_zero_line(axes)
    group_middles = group_starts + (len(palette) - 1) / 2
    axes.set_xticks(group_middles, [_NAMES.get(name, name) for name in quantities])
    return boxes


def box_plots(scores: pd.DataFrame, quantities: Sequence[str], benchmark: str | None = None) -> Any:
    """A study's errors over its portfolios, with a panel for each scenario, as in the paper."""
    scenarios = list(scores.groupby("scenario", sort=False))
    palette = colours(scores["model"], benchmark)
    figure = _new_figure(len(scenarios), across=2)
    for axes, (scenario, own) in zip(figure.axes, scenarios, strict=True):
        boxes = _draw_boxes(axes, own, quantities, palette)
        axes.set(title=scenario.replace("_", " "), ylabel="error (%)")
        if axes is figure.axes[0]:
            _add_legend(axes, boxes)
    return figure
