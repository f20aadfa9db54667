"""The keys under `input.triangles`."""

from typing import Literal, Self

from pydantic import Field, model_validator

from hirem_spark.config.base import Section, Text, Texts
from hirem_spark.config.source import Source

# The keys of `input.triangles` that name a further file, sheet or table.
FURTHER_SOURCES = ("incurred", "case_reserve")
# The keys that say where a table is.
_PLACE = ("path", "table", "sheet")


class Measures(Section):
    """What the rows hold, where one column has amounts of several kinds. Others are left out."""

    column: Text = Field(description="The column that says what each row's amount is.")
    paid: Texts = Field(min_length=1, description="Its values for payments, which are added up.")
    recovery: Texts = Field(default=[], description="Its values for what is taken off those.")
    incurred: Texts = Field(default=[], description="Its values for paid plus case reserves.")
    case_reserve: Texts = Field(default=[], description="Its values for case reserves.")


class Triangles(Source):
    """A source of triangles."""

    incurred: Source | None = Field(
        default=None, description="The file or sheet of the incurred triangle, if it is apart."
    )
    case_reserve: Source | None = Field(
        default=None, description="The file or sheet of the case reserves, if they are apart."
    )
    # Unless these two are set, the headings and values show them.
    measures: Measures | None = Field(
        default=None, description="Which rows are paid, recovered, incurred or case reserves."
    )
    transposed: bool | None = Field(
        default=None, description="Whether a wide sheet has a column for each origin."
    )
    # Unless it is set, the job stops where the figure would depend on it.
    running_origin: Literal["earned", "whole"] | None = Field(
        default=None,
        description="Whether an origin that has not ended is reserved to date, or to its end.",
    )
    skip: Texts = Field(
        default=[], description="The labels of rows and columns that are no part of the triangle."
    )

    @model_validator(mode="after")
    def _check_further_sources(self) -> Self:
        for name in FURTHER_SOURCES:
            source = getattr(self, name)
            if source and not any(getattr(source, key) for key in _PLACE):
                raise ValueError(f"`{name}` needs a `path`, a `table` or a `sheet`.")
        return self

    def further_source(self, name: str) -> "Triangles":
        """One of the FURTHER_SOURCES. It is laid out as this one is, unless it says otherwise."""
        given: Source = getattr(self, name)
        not_shared = {*FURTHER_SOURCES, "measures", "amounts"}
        keys = self.model_dump(exclude_unset=True, exclude=not_shared)
        if given.path or given.table:
            keys = {key: value for key, value in keys.items() if key not in _PLACE}
        keys |= given.model_dump(exclude_unset=True)

        columns = self.columns | given.columns
        keys["columns"] = {key: columns[key] for key in ("origin", "development") if key in columns}
        if amount := given.columns.get(name) or columns.get("paid"):
            keys["columns"]["paid"] = amount
        return Triangles(**keys)
