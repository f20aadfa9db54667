"""A whole book at its evaluation date, as the reserving methods get it."""

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hirem_spark.config.schema import Config
from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import added_up, sum_bucket
from hirem_spark.development.book import Book, claims_close
from hirem_spark.development.calendar import Calendar
from hirem_spark.development.choices import LeftOut, Restatement
from hirem_spark.development.given_triangles import given_run_off
from hirem_spark.development.missing_history import (
    Coverage,
    brings_history_forward,
    first_complete,
)
from hirem_spark.development.run_off import RunOff, whole_run_off
from hirem_spark.development.severity import Load
from hirem_spark.development.triangles import (
    Triangles,
    earlier_triangles,
    triangle_table,
)
from hirem_spark.engines.base import Engine, Key, Part, Parts, Table, arrow_schema
from hirem_spark.errors import Note
from hirem_spark.frames import empty_frame, take
from hirem_spark.inputs.columns import OUTCOMES
from hirem_spark.inputs.labels import PaymentLabels
from hirem_spark.inputs.sources import own_layers

# The dates of rows by claim on their way to a table. Millions of Python's dates are slow to store.
_DATES = "datetime64[s]"


def has_claim_ids(columns: Collection[str]) -> bool:
    """Whether records with these columns follow claims. Without ids they get no history."""
    return "paid_to_date" in columns


@dataclass(frozen=True)
class Records:
    """A book's development records at its evaluation date, and what they add up to.

    There is one part per bucket, sorted by claim and `dev`. Where the input is triangles, there
    are no parts and no types.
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
    # By segment and origin: the period of the accident, or the row of a triangle that was given.
    premium: pd.DataFrame | None = None
    # For given triangles: how long after the evaluation date their latest origin ends.
    months_to_run: int = 0
    # From a judgement or a treaty, as `Book` describes them.
    cost_shares: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, LeftOut] = field(default_factory=dict)
    restatement: Restatement = field(default_factory=Restatement)
    # By segment: what is to be added for the excess of large claims.
    loads: dict[str, Load] = field(default_factory=dict)
    # For one segment of a larger book, whose totals say where the data are complete.
    coverage_of_book: Coverage | None = None

    @property
    def has_claims(self) -> bool:
        return bool(self.types)

    @property
    def has_case_reserves(self) -> bool:
        given = any("case_reserve" in arrays for arrays in self.triangles.values())
        return given or "closing_reserve" in self.types

    @property
    def has_closed_claims(self) -> bool:
        return self.has_claims and claims_close(self.triangles)

    @cached_property
    def coverage(self) -> Coverage:
        """Say in which period the fits start, by input.complete_from."""
        if self.coverage_of_book:
            return self.coverage_of_book
        spec = self.config.input
        first = first_complete(spec.complete_from if spec else None, self.calendar)
        if first == 1:
            return Coverage()
        if self.has_claims:
            paid = np.cumsum(sum(own["paid"] for own in self.triangles.values()), axis=1)
        else:
            paid = whole_run_off(self._as_given.values()).paid
        if brings_history_forward(paid, first):
            return Coverage(first_fitted=first + 1)
        return Coverage(first_fitted=first, first_known=first)

    @property
    def _as_given(self) -> dict[str, RunOff]:
        """Each segment's run-off, where the input is triangles."""
        return {name: given_run_off(one, self.calendar) for name, one in self.triangles.items()}

    @property
    def accident_years(self) -> AccidentYears:
        return AccidentYears(self.calendar, self.config.accident_year_end)

    @property
    def is_by_accident(self) -> bool:
        """Whether unreported claims are reserved."""
        return self.has_occurrences and self.config.projection.ibnr

    @cached_property
    def book(self) -> Book:
        """What the records add up to. For claims it takes a pass over them."""
        sums = {}
        if self.has_claims:
            task = partial(sum_bucket, self.accident_years)
            sums = added_up(self.engine.collect(self.engine.map(self.parts, task)))
        return Book(
            accident_years=self.accident_years,
            coverage=self.coverage,
            triangles=self.triangles,
            sums=sums,
            has_case_reserves=self.has_case_reserves,
            is_by_accident=self.is_by_accident,
            premium=self.premium,
            # Origins that were not given have zeros too, so only the reading can tell them apart.
            ended=[note.segment for note in self.notes if note.code == "business_ended"],
            months_to_run=self.months_to_run,
            cost_shares=self.cost_shares,
            left_out=self.left_out,
        )

    def labelled(self, restatement: Restatement, loads: dict[str, Load]) -> "Records":
        """Say how the amounts were changed, for a fit to keep. The sums are not added up again."""
        records = replace(self, restatement=restatement, loads=loads)
        vars(records)["book"] = self.book
        return records

    def of_segment(self, segment: str, engine: Engine, parts: Parts, buckets: int) -> "Records":
        """Make one segment a book of its own, with these parts."""
        premium = self.premium
        return replace(
            self,
            engine=engine,
            parts=parts,
            buckets=buckets,
            triangles={segment: self.triangles[segment]},
            notes=[note for note in self.notes if note.segment == segment],
            checks={},
            premium=None if premium is None else premium[premium["segment"] == segment],
            coverage_of_book=self.coverage,
        )

    def earlier(self, periods: int) -> "Records":
        """The book as it stood so many periods ago."""
        calendar = self.calendar.moved(-periods)
        parts = self.parts
        if self.has_claims:
            cut = partial(_as_at, calendar.periods, self.outcomes)
            parts = self.engine.keep(self.engine.map(parts, cut))
        triangles = earlier_triangles(self.triangles, periods)
        return replace(self, parts=parts, calendar=calendar, triangles=triangles, checks={})

    @property
    def kinds(self) -> dict[str, str]:
        """Whether each column holds `text` or a `number`."""
        return {
            name: "text" if kind == "category" else "number" for name, kind in self.types.items()
        }

    @property
    def max_development(self) -> int:
        """Say for how many periods from its report a claim is followed."""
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
        calendar = self.calendar
        unit = "half-year" if calendar.period == "half" else calendar.period
        observed = f"over {calendar.periods} {unit}s" if calendar.periods > 1 else f"in one {unit}"
        if not self.has_claims:
            paid = sum(run_off.latest(run_off.paid).sum() for run_off in self._as_given.values())
            return f"At {calendar.label}: triangles with {paid:,.2f} paid {observed}."
        segments = self.triangles.values()
        # Every claim is open in its first period.
        parts = sum(arrays["open"][:, 0].sum() for arrays in segments)
        claims = parts - self.further_parts
        paid = sum(np.nansum(arrays["paid"]) for arrays in segments)
        return f"At {calendar.label}: {claims:,.0f} claims, {paid:,.2f} paid {observed}."

    def template(self) -> pd.DataFrame:
        """The records' columns, without rows."""
        return empty_frame(self.types)

    def tables(self) -> dict[str, Table]:
        """The result tables that describe the book."""
        tables = {"triangles": self.calendar.with_end_dates(triangle_table(self.triangles))}
        if self.has_claims:
            tables["records"] = self._table(partial(_observed_records, self.calendar))
            tables["claim_states"] = self.claim_states()
        if self.premium is not None:
            tables["premium"] = self.premium
        return tables | self.checks

    def claim_states(self) -> Table | None:
        """The table of that name, for a book of claims."""
        states = partial(_claim_states, self.calendar, self.outcomes)
        return self._table(states) if self.has_claims else None

    def _table(self, rows_of: Callable[[pd.DataFrame], pd.DataFrame]) -> Table:
        """The table that a function makes of each bucket's records."""
        schema = arrow_schema(rows_of(self.template()))
        return self.engine.table(self.parts, schema, rows_of)


def _observed_records(calendar: Calendar, records: pd.DataFrame) -> pd.DataFrame:
    observed = records["calendar_period"] <= calendar.periods
    return calendar.with_end_dates(records[observed], _DATES)


def _claim_states(calendar: Calendar, outcomes: list[str], records: pd.DataFrame) -> pd.DataFrame:
    """Each claim's row for the first future period, without the outcomes."""
    future = records["calendar_period"] > calendar.periods
    return calendar.with_end_dates(records[future].drop(columns=outcomes), _DATES)


def _as_at(
    last: int, outcomes: list[str], key: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    """The records through period `last`. Those of the next period become the states."""
    records = frames["records"]
    is_known = (records["rep_period"] <= last) & (records["calendar_period"] <= last + 1)
    if not is_known.any():
        return
    known = take(records, np.flatnonzero(is_known))
    known.loc[known["calendar_period"] > last, outcomes] = 0
    yield key, "records", known
