"""A whole book at its evaluation date, as the reserving methods get it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.triangles import Triangles, triangle_table
from hirem_spark.engines.base import Engine, Parts, Table, arrow_schema
from hirem_spark.errors import Note
from hirem_spark.frames import empty_frame
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.sources import own_layers

# What the heading calls the periods.
_UNITS = {"year": "Years", "half": "Half-years", "quarter": "Quarters", "month": "Months"}


def has_claim_ids(columns: Collection[str]) -> bool:
    """Whether records with these columns follow claims. Without ids they get no history."""
    return "paid_to_date" in columns


@dataclass(frozen=True)
class Records:
    """A book's development records at its evaluation date, and what they add up to.

    There is one part per bucket, sorted by claim and `dev`.
    """

    engine: Engine
    config: Config
    parts: Parts
    buckets: int
    calendar: Calendar
    # The records' columns with their pandas types.
    types: dict[str, str]
    triangles: Triangles
    notes: list[Note]
    fingerprint: str
    occurrences_seen: bool
    # The tables `data_checks` and `reconciliation`, unless the records were read from an output.
    checks: dict[str, pd.DataFrame]
    # By how many the claims of all segments exceed the book's, because some are in several.
    further_parts: int
    payment_labels: PaymentLabels

    @property
    def kinds(self) -> dict[str, str]:
        """Whether each column holds `text` or a `number`."""
        return {
            name: "text" if kind == "category" else "number" for name, kind in self.types.items()
        }

    @property
    def max_development(self) -> int:
        """For how many periods from its report a claim is followed."""
        return self.config.max_development or self.calendar.periods

    @property
    def outcomes(self) -> list[str]:
        """The columns that a layer can model."""
        own = [layer.name for layer in own_layers(self.config)]
        return [name for name in self.types if name in (*OUTCOMES, *own)]

    @property
    def has_occurrences(self) -> bool:
        """Whether any claim has an occurrence date, without which there is no IBNR."""
        return self.calendar.dated and "rep_delay" in self.types and self.occurrences_seen

    def heading(self) -> str:
        """The book in one line, for the terminal and the report."""
        segments = self.triangles.values()
        # Every claim is open in its first period.
        parts = sum(arrays["open"][:, 0].sum() for arrays in segments)
        claims = parts - self.further_parts
        paid = sum(np.nansum(arrays["paid"]) for arrays in segments)
        calendar = self.calendar
        return (
            f"At {calendar.label}: {claims:,.0f} claims, {paid:,.2f} paid. "
            f"{_UNITS[calendar.period]} observed: {calendar.periods}. "
            f"Followed per claim: {self.max_development}."
        )

    def template(self) -> pd.DataFrame:
        """The records' columns, without rows."""
        return empty_frame(self.types)

    def tables(self) -> dict[str, Table]:
        """The result tables that describe the book."""
        tables = {
            "triangles": self.calendar.with_end_dates(triangle_table(self.triangles)),
            "records": self._table(partial(_observed_records, self.calendar)),
            "claim_states": self._table(partial(_claim_states, self.calendar, self.outcomes)),
        }
        return tables | self.checks

    def _table(self, rows_of: Callable[[pd.DataFrame], pd.DataFrame]) -> Table:
        """The table that a function makes of each bucket's records."""
        schema = arrow_schema(rows_of(self.template()))
        return self.engine.table(self.parts, schema, rows_of)


def _observed_records(calendar: Calendar, records: pd.DataFrame) -> pd.DataFrame:
    observed = records["calendar_period"] <= calendar.periods
    return calendar.with_end_dates(records[observed])


def _claim_states(calendar: Calendar, outcomes: list[str], records: pd.DataFrame) -> pd.DataFrame:
    """Each claim's row for the first future period, without the outcomes."""
    future = records["calendar_period"] > calendar.periods
    return calendar.with_end_dates(records[future].drop(columns=outcomes))
