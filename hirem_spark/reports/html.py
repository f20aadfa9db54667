"""Pieces of a self-contained page. Every text passes through `escape`."""

import base64
import io
import warnings
from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.reports.formats import decimals, has_large_amounts, heading, is_amount

STYLE = """
body{font:15px/1.45 system-ui,sans-serif;color:#1f2937;max-width:980px;\
margin:2em auto;padding:0 1em}
h1{margin-bottom:.1em}h2{margin-top:1.8em;border-bottom:1px solid #d1d5db}
h1,h2,h3{break-after:avoid}.part{margin-top:2em;break-before:page}
table{border-collapse:collapse;margin:.6em 0;font-size:13.5px}
th,td{padding:.25em .65em;text-align:left;vertical-align:top;overflow-wrap:break-word}
th{border-bottom:1px solid #6b7280;vertical-align:bottom}tr+tr td{border-top:1px solid #eef0f3}
.n{text-align:right;font-variant-numeric:tabular-nums}td.n{white-space:nowrap}
.note{color:#4b5563;font-size:13.5px}
tr.total td{font-weight:600;border-top:1px solid #6b7280}
.answer{font-size:20px;margin:.8em 0}.answer b{font-size:30px}
.warnings{background:#fff7e6;border-left:4px solid #e69f00}ul.warnings{padding:.6em 1em .6em 2em}
.columns{display:flex;flex-wrap:wrap;gap:0 3em}
.board{break-after:page}.board h3{margin:.9em 0 0}.board .note{margin:.4em 0}
.block td,.block th,.heat td,.heat th{padding:.2em .45em;font-size:12px;white-space:nowrap}
.heat td{min-width:3.2em;border:1px solid #fff}.heat .ahead{font-style:italic}
.wide{overflow-x:auto}img{max-width:100%}img,tr,.heat,.block,.short{break-inside:avoid}
@page{size:A4;margin:13mm}
@media print{body{margin:0;padding:0;font-size:11px}table,.note{font-size:9.5px}
h1{margin-top:0;font-size:20px}.answer{font-size:14px;margin:.4em 0}.answer b{font-size:22px}
th,td{padding:.15em .5em}.block td,.block th,.heat td,.heat th{font-size:8.5px;padding:.1em .4em}
.wide{overflow:visible}*{print-color-adjust:exact}}
"""
# The empty icon spares the browser a request for one.
_HEAD = (
    "<meta charset='utf-8'>"
    "<meta name='viewport' content='width=device-width'>"
    "<link rel='icon' href='data:,'>"
)
# The style's class for a number.
_NUMBER = "n"
# A judgement: a longer table is not read, but worked with.
_MOST_ROWS = 5000
# The development periods that fit across a printed page.
_MOST_COLUMNS = 10
# A table of a third of a page is not divided between two.
_SHORT_ROWS = 16
# The charts' blue and orange, as red, green and blue.
_OBSERVED_COLOUR = "0,114,178"
_PROJECTED_COLOUR = "230,159,0"
# A cell's opacity is the first at zero, and gains the second at the largest value. Both are
# judgements that keep the text legible.
_LEAST_OPACITY = 0.1
_OPACITY_RANGE = 0.5
# Stands in for the largest value of a triangle of zeros.
_TINY = 1e-9


def tag(name: str, text: object, kind: str = "") -> str:
    """An element that holds the text. `kind` is its class in the style."""
    attribute = f" class={kind!r}" if kind else ""
    return f"<{name}{attribute}>{escape(str(text))}</{name}>"


def note(text: str) -> str:
    """A paragraph in small print."""
    return tag("p", text, "note")


def bullets(items: Iterable[str], kind: str = "") -> str:
    """A list, or nothing if there are no items."""
    listed = "".join(tag("li", item) for item in items)
    return f"<ul class={kind!r}>{listed}</ul>" if listed else ""


def side_by_side(columns: Iterable[str]) -> str:
    """Pieces of a page, beside each other where there is room."""
    return f"<div class='columns'>{''.join(f'<div>{one}</div>' for one in columns)}</div>"


def _row(cells: Iterable[str], kind: str = "") -> str:
    attribute = f" class={kind!r}" if kind else ""
    return f"<tr{attribute}>{''.join(cells)}</tr>"


def _table(rows: list[str], kind: str) -> str:
    """Its first row is repeated on each printed page."""
    heading_row, *others = rows
    content = f"<thead>{heading_row}</thead>{''.join(others)}"
    frame = "wide short" if len(rows) <= _SHORT_ROWS else "wide"
    return f"<div class='{frame}'><table class={kind!r}>{content}</table></div>"


def _cell_text(value: Any, places: int | None) -> str:
    if pd.isna(value):
        return ""
    if places is None:
        return str(value)
    # Adding zero turns -0.0 into 0.0.
    rounded = round(value, places) + 0
    return f"{rounded:,.{places}f}"


def _column(name: object, values: pd.Series, places: int | None) -> list[str]:
    """A column's cells, from its heading down."""
    own = decimals(name, values)
    places = own if places is None or own is None else places
    kind = "" if places is None else _NUMBER
    cells = [tag("th", heading(name), kind)]
    for value in values:
        cells.append(tag("td", _cell_text(value, places), kind))
    return cells


def table(
    frame: pd.DataFrame,
    most: int = _MOST_ROWS,
    kind: str = "",
    places: int | None = None,
    ends_in_total: bool = False,
) -> str:
    """The frame's first rows, with a note if it has more. Nothing for an empty frame."""
    if frame.empty:
        return ""
    shown = frame.head(most)
    if places is None and has_large_amounts(shown):
        shown = shown.round({name: 0 for name in shown if is_amount(name)})
    columns = [_column(name, values, places) for name, values in shown.items()]
    *rows, last = zip(*columns, strict=True)
    text = _table([*map(_row, rows), _row(last, "total" * ends_in_total)], kind)
    if len(frame) > most:
        text += note(f"The first {most} of {len(frame):,} rows. The Parquet table has them all.")
    return text


def in_blocks(frame: pd.DataFrame, places: int | None = None) -> str:
    """A wide table as several that fit on a page. Each has the first column, and no empty rows."""
    blocks = []
    for first in range(1, frame.shape[1], _MOST_COLUMNS):
        figures = frame.iloc[:, first : first + _MOST_COLUMNS]
        block = pd.concat([frame.iloc[:, :1], figures], axis=1)[figures.notna().any(axis=1)]
        blocks.append(table(block, kind="block", places=places))
    return "".join(blocks)


def _heat_cell(value: float, is_projected: bool, largest: float) -> str:
    if np.isnan(value):
        return "<td></td>"
    colour = _PROJECTED_COLOUR if is_projected else _OBSERVED_COLOUR
    kind = f"{_NUMBER} ahead" if is_projected else _NUMBER
    opacity = _LEAST_OPACITY + _OPACITY_RANGE * np.sqrt(abs(value) / largest)
    style = f"background:rgba({colour},{opacity:.2f})"
    return f"<td class='{kind}' style='{style}'>{round(value):,}</td>"


def heat_map(values: np.ndarray, ahead: np.ndarray, labels: list[str], corner: str) -> str:
    """A triangle whose cells are darker where larger: blue if observed, orange if `ahead`."""
    largest = max(np.nanmax(np.abs(values), initial=0), _TINY)
    blocks = []
    for first in range(0, values.shape[1], _MOST_COLUMNS):
        columns = range(first, min(first + _MOST_COLUMNS, values.shape[1]))
        rows = [_row([tag("th", corner), *(tag("th", one + 1, _NUMBER) for one in columns)])]
        for row, label in enumerate(labels):
            cells = [_heat_cell(values[row, one], ahead[row, one], largest) for one in columns]
            rows.append(_row([tag("td", label, _NUMBER), *cells]))
        blocks.append(_table(rows, "heat"))
    return "".join(blocks)


def picture(figure: Any, description: str) -> str:
    """A matplotlib figure as an image that is held in the page itself."""
    import matplotlib

    # Text stays text, so the browser's fonts cover letters that matplotlib's lack. With a fixed
    # salt and no date, the same figure gives the same bytes.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "hirem"}
    drawn = io.BytesIO()
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(drawn, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(drawn.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{encoded}">'


def page(title: str, body: Iterable[str]) -> str:
    """A whole page, from its title and the pieces of its body."""
    head = f"{_HEAD}{tag('title', title)}<style>{STYLE}</style>"
    content = tag("h1", title) + "".join(body)
    return f"<!doctype html><html lang='en'><head>{head}</head><body>{content}</body></html>"
