"""Filling the templates. Jinja escapes every text, so users' text stays text."""

import base64
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.reports.formats import decimals, heading, is_large_amount

# The development periods that fit across a printed page.
MOST_COLUMNS = 10


@dataclass(frozen=True)
class Column:
    """A table's column as it is shown."""

    heading: str
    is_number: bool
    cells: list[str]


def _texts(values: np.ndarray, places: int | None) -> list[str]:
    pattern = "{}" if places is None else f"{{:z,.{places}f}}"
    cells = zip(values.tolist(), pd.isna(values), strict=True)
    return ["" if is_empty else pattern.format(value) for value, is_empty in cells]


def _columns(frame: pd.DataFrame, places: int | None = None) -> list[Column]:
    """Numbers have `places` decimals, or else as many as their column needs."""
    arrays = [(name, values.to_numpy()) for name, values in frame.items()]
    has_large_amounts = any(is_large_amount(name, values) for name, values in arrays)
    columns = []
    for name, values in arrays:
        own_places = decimals(name, values, has_large_amounts)
        is_number = own_places is not None
        if is_number and places is not None:
            own_places = places
        columns.append(Column(heading(name), is_number, _texts(values, own_places)))
    return columns


def _blocks(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """A wide table as several that fit on a page. Each has the first column, and no empty rows."""
    is_known = pd.notna(frame.to_numpy())
    for first in range(1, frame.shape[1], MOST_COLUMNS):
        figures = list(range(frame.shape[1]))[first : first + MOST_COLUMNS]
        yield frame.iloc[is_known[:, figures].any(axis=1), [0, *figures]]


def _sections(text: str) -> list[tuple[str, Any]]:
    """Find the id and the title of each section in some rendered text, which is escaped already."""
    from markupsafe import Markup

    found = re.findall(r'<section id="(.*?)">\s*<h2>(.*?)</h2>', text, re.DOTALL)
    return [(name, Markup(title)) for name, title in found]


def data_uri(figure: Any) -> str:
    """A matplotlib figure as an image that is held in the page itself."""
    import matplotlib

    # Text stays text, so the browser's fonts cover letters that matplotlib's lack. With a fixed
    # salt and no date, the same figure gives the same bytes.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "hirem"}
    drawn = io.BytesIO()
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(drawn, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(drawn.getvalue()).decode()}"


@cache
def _templates() -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("hirem_spark.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        amount="{:z,.0f}".format,
        blocks=_blocks,
        columns=_columns,
        data_uri=data_uri,
        heading=heading,
        sections=_sections,
    )
    environment.tests["known"] = pd.notna
    return environment


def render(template: str, **values: Any) -> str:
    """The template of that name in the folder `templates`, filled with the values."""
    return str(_templates().get_template(template).render(values))


def notebook_table(
    heading: str, frame: pd.DataFrame, notes: Sequence[str] = (), tables: Sequence[str] = ()
) -> str:
    """What a notebook shows of anything but a reserve. `tables` names all that there are."""
    return render("notebook_table.html", heading=heading, frame=frame, notes=notes, tables=tables)
