"""What all the charts share: the colours, the frame, the legend and the look of numbers."""

import itertools
import math
from collections.abc import Iterable
from typing import Any

from hirem_spark.methods.interface import ReservingMethod

# Okabe and Ito's colours, which readers with a colour blindness can tell apart.
BLUE = "#0072b2"
RED = "#d55e00"
GREEN = "#009e73"
_PALETTE = (BLUE, RED, GREEN, "#cc79a7", "#e69f00", "#56b4e9")
GREY = "#6b7280"

# The sizes were chosen by eye, for the report's page. Text is in points.
SMALL_TEXT = 8
# In inches.
_WIDTH = 9.6
_ROW_HEIGHT = 2.8
_BOTTOM_MARGIN = 0.5
_TOP_MARGIN = 0.35
_UNITS = {"bn": 1e9, "m": 1e6, "k": 1e3}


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
        chosen[model] = GREY if model == benchmark else next(palette)
    return chosen


def plain(text: object) -> str:
    """Users' text as it is: matplotlib would read two dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def short(value: float, _position: Any = None) -> str:
    """An amount in four digits and a unit, such as 1.25m. It serves as an axis' formatter too."""
    for unit, size in _UNITS.items():
        if abs(value) >= size:
            return f"{value / size:,.4g}{unit}"
    return f"{value:.4g}"


def new_figure(panels: int = 1, row_height: float = _ROW_HEIGHT, across: int = 1) -> Any:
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
        axes.tick_params(labelsize=SMALL_TEXT)
        axes.locator_params(nbins=5)
    return figure


def add_legend(axes: Any, artists: dict[str, Any]) -> None:
    """Name each artist.

    matplotlib's own `label` would hide a name that starts with an underscore.
    """
    names = [plain(name) for name in artists]
    axes.legend(list(artists.values()), names, frameon=False, fontsize=SMALL_TEXT)


def add_zero_line(axes: Any) -> None:
    """The line on which a prediction equals the outcome."""
    axes.axhline(0, color="black", linewidth=0.8)
