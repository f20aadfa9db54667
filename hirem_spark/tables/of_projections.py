"""Every table that valuing a run's projections gives."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hirem_spark.config.judgement import SELECTED
from hirem_spark.development.book import Book
from hirem_spark.development.calendar import Calendar
from hirem_spark.engines.base import Engine, Table, arrow_schema
from hirem_spark.errors import Note
from hirem_spark.frames import empty_frame
from hirem_spark.methods.claim_reserves import ClaimRows, Spread, reserves_of
from hirem_spark.methods.interface import leading
from hirem_spark.tables import ultimates
from hirem_spark.tables.booking import booking
from hirem_spark.tables.development import development_tables
from hirem_spark.tables.emergence import outlook
from hirem_spark.tables.reserve import LAYOUTS, Rows
from hirem_spark.tables.sensitivities import Sensitivities
from hirem_spark.tables.tail_views import tail_views
from hirem_spark.tables.triangles import accident_tables
from hirem_spark.valuation.value import Held, Valuer

# These rows become other tables, and are not results themselves.
_PARTS = ("by_year", "shares", "members")
NAMES = (
    *(name for name in LAYOUTS if name not in _PARTS),
    *("ultimates", "selection", "blend", "accident_triangles", "link_ratios", "claim_reserves"),
    *("tail_views", "booking", "year_triangles", "development_factors", "sensitivities"),
)
# A reserve this many times all that has been paid is more likely a fault than a young book.
_IMPLAUSIBLE_TIMES_PAID = 20
_CLAIM_RESERVES = {
    "segment": "category",
    "model": "category",
    "claim_id": "category",
    "estimate": "float64",
    "outstanding": "float64",
    "open": "int8",
    "rep_period": "int16",
}
# By segment, and then by model.
Spreads = Mapping[str, Mapping[str, Spread]]


class Tables(NamedTuple):
    """Some tables by name, and the notes that go with them."""

    tables: dict[str, Table]
    notes: list[Note]


def _claim_reserve_rows(spreads: Spreads, calendar: Calendar, claims: pd.DataFrame) -> pd.DataFrame:
    return calendar.with_end_dates(reserves_of(spreads, claims)[list(_CLAIM_RESERVES)])


def claim_reserves(
    claims: ClaimRows | None, spreads: Spreads, calendar: Calendar, engine: Engine
) -> Table:
    """The table of that name. Without claims it is one of the `engine`'s, with no rows."""
    schema = arrow_schema(calendar.with_end_dates(empty_frame(_CLAIM_RESERVES)))
    finish = partial(_claim_reserve_rows, spreads, calendar)
    if claims is None:
        return engine.table(engine.send([]), schema, finish)
    return claims.engine.table(claims.parts, schema, finish)


def _implausible(reserve: pd.DataFrame, book: Book) -> Iterator[Note]:
    for row in reserve[reserve["quantity"] == book.quantity].itertuples():
        if row.segment not in book.triangles:
            continue
        paid = np.nansum(np.abs(book.triangles[row.segment]["paid"]))
        if paid and abs(row.estimate) > _IMPLAUSIBLE_TIMES_PAID * paid:
            times = abs(row.estimate) / paid
            said = (
                f"The reserve of {row.estimate:,.0f} is {times:,.0f} times the {paid:,.0f} paid "
                "so far. Check the newest periods and the tail."
            )
            yield Note(
                said,
                "warning",
                row.segment,
                row.model,
                amount=row.estimate,
                code="reserve_far_above_paid",
            )


def _with_periods(tables: dict[str, pd.DataFrame], book: Book) -> dict[str, Table]:
    """Give periods their dates, and accident years their names."""
    calendar = book.calendar
    for name in ("cash_flows", "outstanding_cash_flows"):
        tables[name]["calendar_period"] = tables[name]["future_period"] + calendar.periods
    by_year = tables["reserve_by_accident_year"]
    tables["reserve_by_accident_year"] = ultimates.with_named_years(by_year, book.accident_years)
    return {name: calendar.with_end_dates(table) for name, table in tables.items()}


class _Batch(NamedTuple):
    """What valuing some of the segments gives."""

    rows: Rows
    spreads: dict[str, dict[str, Spread]]
    held: Held


def _value_batch(valuer: Valuer, segments: list[str]) -> _Batch:
    batch = _Batch(Rows(valuer.valuation, valuer.scope), {}, {})
    for result in valuer.of_segments(segments, batch.held):
        batch.rows.add(result)
        if result.spread:
            batch.spreads.setdefault(result.segment, {})[result.model] = result.spread
    return batch


def tables_of(valuer: Valuer, engine: Engine) -> Tables:
    """Value the projections. Of a backtest, only the totals and the blend are complete."""
    given = valuer.projections.given
    basis = valuer.projections.gross
    if valuer.judgement.select:
        # Compute this before the parallel tasks, since a selected amount may span their segments.
        _ = valuer.best_estimates.selector.shares
    batches = engine.in_shares(partial(_value_batch, valuer), given.segments)
    rows = Rows(valuer.valuation, valuer.scope)
    spreads: dict[str, dict[str, Spread]] = {}
    for batch in batches:
        rows.extend(batch.rows)
        spreads |= batch.spreads
    for result in valuer.of_whole_book([batch.held for batch in batches]):
        rows.add(result)

    models = [SELECTED, *(method.name for method in basis.methods)]
    made = {name: rows.table(name, models) for name in LAYOUTS}
    by_year, weights, members = (made.pop(name) for name in _PARTS)
    if len(members):
        made["blend"] = ultimates.blend(members, weights, basis.methods)
    else:
        del made["blend_by_period"]
    tables = _with_periods(made, given)

    if valuer.scope.is_whole:
        ledger = ultimates.ledger_by_year(given, basis.projected.unreported)
        tables["ultimates"] = ultimates.ultimates(by_year, ledger, given.accident_years)
        if len(weights):
            tables["selection"] = ultimates.selection(weights, ledger, given.accident_years)
        tables |= accident_tables(given, valuer.gross.book)
        tables |= development_tables(valuer.best_estimates.developer)
        tables["booking"] = booking(by_year, tables["valuation"], valuer)
        expected = outlook(tables["outlook"], basis, valuer.scope)
        tables["outlook"] = ultimates.with_named_years(expected, given.accident_years)
        discounting = valuer.valuation.discounting
        lead = leading(basis.methods).name
        tables["sensitivities"] = Sensitivities(tables, given, discounting, lead).table()
        tables["tail_views"] = tail_views(valuer.best_estimates.developer)
        tables["claim_reserves"] = claim_reserves(basis.claims, spreads, given.calendar, engine)

    notes = [*_implausible(tables["reserve"], given), *rows.notes]
    if valuer.net:
        notes += valuer.net.treaty.notes()
    return Tables(tables, notes)
