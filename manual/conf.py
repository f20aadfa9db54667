"""Sphinx's settings. The site needs no network: its formulas are MathML, which browsers draw."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert

project = "hirem-spark"
extensions = ["myst_parser"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nitpicky = True
html_theme = "furo"
html_title = "hirem-spark"
html_show_copyright = False
html_copy_source = False
html_math_renderer = "mathml"


def _formula(writer: Any, node: nodes.Element) -> None:
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    writer.body.append(convert(node.astext(), display=display))
    raise nodes.SkipNode


def _add_navigation(_: Any, page: str, source: list[str]) -> None:
    """Make the site's navigation of the first page's headings and links, so that it stays plain."""
    if page != "index":
        return
    for part in source[0].split("\n## ")[1:]:
        caption = part.splitlines()[0]
        pages = "\n".join(re.findall(r"\]\((.*?)\.md\)", part))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n{pages}\n```\n"


def setup(app: Any) -> None:
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
    app.connect("source-read", _add_navigation)
