"""What a reserve's report, workbook and summary are written from, and how they pick their rows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.judgement.selection import AMOUNT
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
    # Charts and exhibits by name. The copy of the report without claims has the same ones.
    rendered: dict[str, str] = field(default_factory=dict)
    # By a table's name and some of its columns: its other columns, and the places of each key.
    _indexed: dict[tuple[str, ...], tuple[pd.DataFrame, dict[Any, Any]]] = field(
        default_factory=dict, init=False
    )

    def picture(self, name: str, draw: Callable[..., Any], *arguments: Any) -> str:
        """A chart as the source of an image, or nothing if `draw` has none. It is drawn once."""
        if name not in self.rendered:
            figure = draw(*arguments)
            self.rendered[name] = data_uri(figure) if figure else ""
        return self.rendered[name]

    @cached_property
    def signed(self) -> str:
        """The model of the headline: `selected`, which starts from the leading one, or that one."""
        is_selected = "judgement" in self.tables and "select" in set(
            self.tables["judgement"]["key"]
        )
        return SELECTED if is_selected else self.lead

    @cached_property
    def sources(self) -> list[str]:
        """The models that give the headline some of its figure. A blend stands for its members."""
        if self.signed == self.lead:
            return [self.lead]
        rows = self.whole_book("selection", model=self.signed)
        taken = rows.loc[rows["weight"] * rows["outstanding"] != 0, "method"]
        models = set(self.tables["reserve"]["model"])
        names = [name if name in models else self.lead for name in taken if name != AMOUNT]
        return list(dict.fromkeys(names))

    @cached_property
    def blends(self) -> list[str]:
        return list(self.tables["blend"]["model"].unique()) if "blend" in self.tables else []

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
            return "Outstanding on reported claims, without unreported ones"
        return "Outstanding"

    @property
    def palette(self) -> dict[str, str]:
        """Each model's colour, the same in every chart."""
        return charts.colours(self.tables["reserve"]["model"], self.benchmark)

    @cached_property
    def has_claims(self) -> bool:
        """Whether the input is claims, and not triangles."""
        return main_quantity(self.tables["reserve"]) == "rbns"

    @cached_property
    def segments(self) -> list[str]:
        """Empty for a book without any."""
        return [name for name in self.tables["reserve"]["segment"].unique() if name != "all"]

    @cached_property
    def members(self) -> list[str]:
        """Those of the leading model, if it is a blend."""
        if "blend" not in self.tables:
            return []
        return self.whole_book("blend", model=self.lead)["member"].tolist()

    @cached_property
    def moved(self) -> str | None:
        """The model whose movement is shown. None without a previous run."""
        return self.model_in("movement")

    @property
    def since(self) -> str:
        """The date of the previous run, where there is one."""
        return str(self.tables["movement"]["previous_date"].iloc[0])

    @cached_property
    def has_comparable_years(self) -> bool:
        """Whether `ultimate_changes` is of the headline's model, and by today's accident years."""
        is_headlines = self.moved in (SELECTED, self.signed)
        return is_headlines and "previous_year_end" not in set(self.notes["code"])

    def model_in(self, table: str) -> str | None:
        """The model that speaks for a table: `selected`, the leading one, or else its first."""
        if table not in self.tables:
            return None
        rows = self.whole_book(table)
        models = list((rows if len(rows) else self.tables[table])["model"].unique())
        return next((name for name in (SELECTED, self.lead, *models) if name in models), None)

    def rows(self, table: str, segment: str, **keys: object) -> pd.DataFrame:
        """A table's rows for one segment, narrowed as by `rows_of`."""
        columns = ["segment", *keys]
        if (table, *columns) not in self._indexed:
            rows = self.tables[table]
            places = rows.groupby(columns if keys else "segment", observed=True).indices
            # `drop` would copy the table for each set of keys.
            others = {name: rows[name] for name in rows if name not in columns}
            self._indexed[table, *columns] = (pd.DataFrame(others, rows.index, copy=False), places)
        rows, places = self._indexed[table, *columns]
        return rows.take(places.get((segment, *keys.values()) if keys else segment, []))

    def whole_book(self, table: str, **keys: object) -> pd.DataFrame:
        return self.rows(table, "all", **keys)

    def estimate(self, segment: str) -> float:
        """A segment's part of the headline."""
        rows = self.rows("reserve", segment, model=self.signed, quantity=OUTSTANDING)
        return float(rows["estimate"].item())


def rows_of(table: pd.DataFrame, **keys: object) -> pd.DataFrame:
    """The rows in which each named column has the given value, without those columns."""
    chosen = np.ones(len(table), bool)
    for name, value in keys.items():
        chosen &= (table[name] == value).to_numpy()
    return table[chosen].drop(columns=list(keys))
