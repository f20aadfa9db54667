"""What a reserve's report, workbook and summary are written from, and how they pick their rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.projection import OUTSTANDING
from hirem_spark.reports import charts
from hirem_spark.reports.formats import Tables, main_quantity
from hirem_spark.reports.html import data_uri


@dataclass(frozen=True)
class Subject:
    """A reserve's tables, its leading model, and the one that is set beside that."""

    tables: Tables
    lead: str
    benchmark: str | None = None
    # By name. The copy of the report without claims has the same ones, and drawing is slow.
    pictures: dict[str, str] = field(default_factory=dict)

    def picture(self, name: str, draw: Callable[..., Any], *arguments: Any) -> str:
        """A chart as the source of an image, or nothing if `draw` has none. It is drawn once."""
        if name not in self.pictures:
            figure = draw(*arguments)
            self.pictures[name] = data_uri(figure) if figure else ""
        return self.pictures[name]

    @property
    def signed(self) -> str:
        """The model of the headline: `selected`, which starts from the leading one, or that one."""
        is_selected = "judgement" in self.tables and "select" in set(
            self.tables["judgement"]["key"]
        )
        return SELECTED if is_selected else self.lead

    @property
    def selected_models(self) -> list[str]:
        """Those that a selection takes figures from."""
        if "judgement" not in self.tables:
            return []
        return [name for name in self.tables["judgement"]["selects"].unique() if name]

    @property
    def sources(self) -> list[str]:
        """The models that give the headline some of its figure."""
        if self.signed == self.lead:
            return [self.lead]
        rows = self.whole_book("selection", model=self.signed)
        takes_lead = (
            rows["method"].eq(self.lead) & (rows["weight"] * rows["outstanding"] != 0)
        ).any()
        return list(dict.fromkeys([*[self.lead] * bool(takes_lead), *self.selected_models]))

    @property
    def weighted_models(self) -> list[str]:
        """The headline's model and its sources, as far as they are weighted sums of methods."""
        if "selection" not in self.tables:
            return []
        weighted = set(self.tables["selection"]["model"])
        return [name for name in dict.fromkeys([self.signed, *self.sources]) if name in weighted]

    @property
    def notes(self) -> pd.DataFrame:
        """The table `notes`. One that an earlier release stored has no codes."""
        notes = self.tables["notes"]
        return notes if "code" in notes else notes.assign(code="")

    @property
    def has_stored_judgement(self) -> bool:
        """Whether a stored model brings a judgement whose effect is not measured."""
        return "stored_judgement" in set(self.notes["code"])

    @property
    def headline(self) -> pd.Series:
        return self.whole_book("reserve", model=self.signed, quantity=OUTSTANDING).iloc[0]

    @property
    def title(self) -> str:
        """What the headline is."""
        counts = self.tables["ultimates"]["unreported_claims"]
        if self.has_claims and counts.isna().all():
            return "Outstanding on reported claims, without IBNR"
        return "Outstanding"

    @property
    def palette(self) -> dict[str, str]:
        """Each model's colour, the same in every chart."""
        return charts.colours(self.tables["reserve"]["model"], self.benchmark)

    @property
    def has_claims(self) -> bool:
        """Whether the input is claims, and not triangles."""
        return main_quantity(self.tables["reserve"]) == "rbns"

    @property
    def segments(self) -> list[str]:
        """Empty for a book without any."""
        return [name for name in self.tables["reserve"]["segment"].unique() if name != "all"]

    @property
    def members(self) -> list[str]:
        """Those of the leading model, if it is a blend."""
        if "blend" not in self.tables:
            return []
        return self.whole_book("blend", model=self.lead)["member"].tolist()

    @property
    def moved(self) -> str | None:
        """The model whose movement is shown. None without a previous run."""
        return self.model_in("movement")

    @property
    def since(self) -> str:
        """The date of the previous run, where there is one."""
        return str(self.tables["movement"]["previous_date"].iloc[0])

    def model_in(self, table: str) -> str | None:
        """The model that speaks for a table: the headline's, the leading one, or else its first."""
        if table not in self.tables:
            return None
        models = list(self.tables[table]["model"].unique())
        return next((name for name in (self.signed, self.lead, *models) if name in models), None)

    def whole_book(self, table: str, **keys: object) -> pd.DataFrame:
        """A table's rows for all segments together, narrowed as by `rows_of`."""
        return rows_of(self.tables[table], segment="all", **keys)


def rows_of(table: pd.DataFrame, **keys: object) -> pd.DataFrame:
    """The rows in which each named column has the given value, without those columns."""
    chosen = np.ones(len(table), bool)
    for name, value in keys.items():
        chosen &= (table[name] == value).to_numpy()
    return table[chosen].drop(columns=list(keys))
