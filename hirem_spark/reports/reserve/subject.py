"""What the sections are written from, and how they pick their rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hirem_spark.reports import charts
from hirem_spark.reports.formats import Tables, main_quantity

# The quantity that the report leads with.
HEADLINE = "outstanding"


@dataclass(frozen=True)
class Subject:
    """A reserve's tables, the model that the report leads with, and the one set beside it."""

    tables: Tables
    lead: str
    benchmark: str | None

    @property
    def palette(self) -> dict[str, str]:
        """Each model's colour, the same in every chart."""
        return charts.colours(self.tables["reserve"]["model"], self.benchmark)

    @property
    def has_claims(self) -> bool:
        """Whether the input is claims, and not triangles."""
        return main_quantity(self.tables["reserve"]) == "rbns"

    @property
    def members(self) -> list[str]:
        """Those of the leading model, if it is a blend."""
        if "blend" not in self.tables:
            return []
        return self.whole_book("blend", model=self.lead)["member"].tolist()

    def whole_book(self, table: str, **keys: object) -> pd.DataFrame:
        """A table's rows for all segments together, narrowed as by `rows_of`."""
        return rows_of(self.tables[table], segment="all", **keys)


def rows_of(table: pd.DataFrame, **keys: object) -> pd.DataFrame:
    """The rows in which each named column has the given value, without those columns."""
    chosen = np.ones(len(table), bool)
    for name, value in keys.items():
        chosen &= (table[name] == value).to_numpy()
    return table[chosen].drop(columns=list(keys))
