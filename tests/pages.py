"""The pages of the manual, and the definitions that its reference is written from."""

import re
from functools import cache

from services import ROOT

from manual.reference import definitions

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def blocks(page, language=r"\w+"):
    """Give each block of code, with its language."""
    found = re.findall(r"```(\w+)\n(.*?)```", page.read_text(encoding="utf-8"), re.S)
    return [(own, text) for own, text in found if re.fullmatch(language, own)]


@cache
def defined_tables():
    groups = definitions("definitions")
    del groups["common"], groups["quantities"]
    return {name: table for group in groups.values() for name, table in group.items()}


def assert_as_defined(tables):
    """The tables have the columns of their definitions, but for those that the reference explains once."""
    for name, table in tables.items():
        definition = defined_tables()[name]
        defined = {*definition["key"], *definition.get("columns", ())}
        found = {column for column in table.columns if not column.endswith("period_end")}
        if "backtest" in tables or "study" in tables:
            groups = {"evaluation_date", "scenario", "portfolio", "segment"}
            defined, found = defined - groups, found - groups
        assert defined <= found if "further" in definition else defined == found, (name, defined ^ found)
