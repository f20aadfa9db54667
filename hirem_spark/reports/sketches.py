"""The small charts of each segment, as coordinates for the SVG in `templates/sketches.html`.

A report may have hundreds, and matplotlib takes a tenth of a second to draw each.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.reports.charts import short
from hirem_spark.reports.exhibits import TOTAL
from hirem_spark.reports.formats import YEAR

# In pixels, chosen by eye. The right margin holds a line's name.
WIDTH = 460
HEIGHT = 190
_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 34, 28, 22
# What stays legible at that size.
_MOST_YEARS = 10
_MOST_LABELS = 10
_TICKS = 4
# So much of a share, or of an amount, is shown even if all the values are the same.
_LEAST_SPAN = 0.1
_BAR_SHARE = 0.7
# The parts of an ultimate, from the bottom up.
_PARTS = ("paid", "case reserves", "IBNR")


class Label(NamedTuple):
    text: str
    # In pixels from the left, or from the top.
    at: float


@dataclass(frozen=True)
class Axes:
    across: list[Label]
    up: list[Label]
    lowest: float
    highest: float
    places: int

    left = _LEFT
    right = WIDTH - _RIGHT

    @classmethod
    def around(cls, names: list[str], values: np.ndarray, is_share: bool = False) -> "Axes":
        """Give each name a place across, and make room for the values. Amounts start from 0."""
        from matplotlib.ticker import MaxNLocator

        known = np.append(values[np.isfinite(values)], 1 if is_share else 0)
        ticks = MaxNLocator(_TICKS).tick_values(
            min(known.min(), known.max() - _LEAST_SPAN), known.max()
        )
        lowest = ticks[0] if ticks[0] >= 0 else min(known.min(), ticks[-2])
        axes = cls([], [], lowest, ticks[-1], len(names))
        ticks = [tick for tick in ticks if tick >= lowest]
        every = (len(names) - 1) // _MOST_LABELS + 1
        axes.across.extend(Label(names[at], axes.x(at)) for at in range(0, len(names), every))
        axes.up.extend(Label(f"{at:.0%}" if is_share else short(at), axes.y(at)) for at in ticks)
        return axes

    @property
    def step(self) -> float:
        return (self.right - self.left) / self.places

    def x(self, place: float) -> float:
        return round(self.left + (place + 0.5) * self.step, 1)

    def y(self, value: float) -> float:
        share = (value - self.lowest) / (self.highest - self.lowest)
        return round(HEIGHT - _BOTTOM - share * (HEIGHT - _TOP - _BOTTOM), 1)


class Line(NamedTuple):
    name: str
    points: list[tuple[float, float]]
    # From 0 for the oldest year to 1 for the latest.
    recency: float


def lines(by_year: pd.DataFrame, is_share: bool) -> tuple[Axes, list[Line]]:
    """Draw a line for each of the latest accident years, across their ages."""
    rows = by_year.iloc[-_MOST_YEARS:, : _MOST_YEARS + 1]
    values = rows.iloc[:, 1:].to_numpy(float)
    axes = Axes.around(list(rows.columns[1:]), values, is_share)
    drawn = []
    for number, (year, row) in enumerate(zip(rows[YEAR], values, strict=True)):
        points = [
            (axes.x(age), axes.y(row[age])) for age in np.flatnonzero(np.isfinite(row)).tolist()
        ]
        if points:
            drawn.append(Line(year, points, round((number + 1) / len(values), 2)))
    return axes, drawn


class Bar(NamedTuple):
    part: int
    title: str
    x: float
    y: float
    width: float
    height: float


def stacked_ultimates(booked: pd.DataFrame) -> tuple[Axes, list[Bar], dict[int, str]]:
    """Draw each year's ultimate in its parts, and name those. A negative part hangs below 0."""
    rows = booked[booked[YEAR] != TOTAL]
    parts = {part: name for part, name in enumerate(_PARTS) if name in rows}
    amounts = rows[list(parts.values())].to_numpy(float)
    above, below = (np.cumsum(side(amounts, 0), axis=1) for side in (np.maximum, np.minimum))
    axes = Axes.around(list(rows[YEAR]), np.append(above, below))
    bars = []
    for (place, column), amount in np.ndenumerate(amounts):
        top = float(above[place, column] if amount > 0 else below[place, column] - amount)
        part, name = list(parts.items())[column]
        title = f"{rows[YEAR].iloc[place]}, {name}: {amount:z,.0f}"
        height = round(axes.y(top - abs(amount)) - axes.y(top), 1)
        width = round(_BAR_SHARE * axes.step, 1)
        bars.append(Bar(part, title, axes.x(place - _BAR_SHARE / 2), axes.y(top), width, height))
    return axes, bars, parts
