"""From a projection to its rows in each table of results."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hirem_spark.config.schema import Valuation
from hirem_spark.errors import Note
from hirem_spark.results.estimates import Estimate
from hirem_spark.results.outstanding import with_outstanding
from hirem_spark.results.projection import (
    OUTSTANDING,
    OUTSTANDING_REPORTED,
    Breakdown,
    CashFlows,
    Projection,
)
from hirem_spark.results.scope import Scope
from hirem_spark.results.tail_basis import TailBasis
from hirem_spark.valuation.discounting import discount_factors

# The median, the 90% range, and Solvency II's one in 200.
LEVELS = {"q05": 0.05, "q50": 0.5, "q95": 0.95, "q995": 0.995}
# Enough paths to draw a distribution from, in a table that stays small.
MOST_PATHS_KEPT = 10_000
_WHOLE = (OUTSTANDING_REPORTED, OUTSTANDING)

# One row of a table, by column name, without the segment and the model.
Row = dict[str, Any]


@dataclass
class SegmentRows:
    """One projection as rows, by table. It is small enough to send to the driver."""

    model: str
    segment: str
    notes: list[Note]
    tables: dict[str, list[Row]] = field(default_factory=dict)

    def add(self, table: str, **row: Any) -> None:
        """Add a row to the table."""
        self.tables.setdefault(table, []).append(row)


class _Basis(NamedTuple):
    """A quantity, gross or net and discounted or not."""

    quantity: str
    name: str
    estimate: Estimate


def _figures(estimate: Estimate) -> Row:
    quantiles = estimate.quantiles(list(LEVELS.values()))
    spread = dict(zip(LEVELS, quantiles, strict=True))
    return {"estimate": float(estimate.mean), "sd": estimate.sd, **spread}


def _errors(estimate: Estimate) -> Row:
    """The two parts of the standard deviation, and the Monte Carlo error of each figure."""
    variance = estimate.variance
    errors = {
        "sd_process": float(np.sqrt(variance.process)),
        "sd_parameter": float(np.sqrt(variance.parameter)),
    }
    for name, level in LEVELS.items():
        errors[f"{name}_error"] = estimate.quantile_error(level)
    errors["estimate_error"] = estimate.mean_error
    return errors


def _add_quantity(rows: SegmentRows, quantity: str, breakdown: Breakdown) -> None:
    total = breakdown.total
    rows.add("reserve", quantity=quantity, **_figures(total), **_errors(total))
    for period, estimate in breakdown.by_rep_period.items():
        rows.add("reserve_by_period", quantity=quantity, rep_period=period, **_figures(estimate))
    for years_back, estimate in breakdown.by_accident_year.items():
        figures = _figures(estimate)
        rows.add("reserve_by_accident_year", quantity=quantity, accident_year=years_back, **figures)


def _add_cash_flows(rows: SegmentRows, projection: Projection) -> None:
    flows = {name: one for name, one in projection.cash_flows.items() if name not in _WHOLE}
    last_period = max((one.periods for one in flows.values()), default=0)
    for period in range(1, last_period + 1):
        # Triangles that are given as input have only a total.
        row = _figures(flows["rbns" if "rbns" in flows else "total"].in_period(period))
        # Without an IBNR of its own, a total is on another footing than the reported claims.
        if "ibnr" in flows:
            row["ibnr"] = float(flows["ibnr"].in_period(period).mean)
        if "ibnr" in flows or "rbns" not in flows:
            row["total"] = float(flows["total"].in_period(period).mean)
        if projection.settlements is not None:
            row["settlements"] = projection.settlements.get(period, 0.0)
        rows.add("cash_flows", future_period=period, **row)


def _add_whole_cash_flows(rows: SegmentRows, projection: Projection) -> None:
    for quantity, flows in projection.cash_flows.items():
        for period in range(1, flows.periods + 1) if quantity in _WHOLE else ():
            figures = _figures(flows.in_period(period))
            rows.add("outstanding_cash_flows", quantity=quantity, future_period=period, **figures)


def _valued(
    quantity: str, name: str, flows: CashFlows, valuation: Valuation, scope: Scope
) -> Iterator[_Basis]:
    yield _Basis(quantity, name, flows.weighted(np.ones(flows.periods)))
    if valuation.discounting:
        factors = discount_factors(valuation.discounting, flows.periods, scope.calendar.years)
        yield _Basis(quantity, f"{name}_discounted", flows.weighted(factors))


def _bases(projection: Projection, valuation: Valuation, scope: Scope) -> Iterator[_Basis]:
    for quantity, gross in projection.cash_flows.items():
        yield from _valued(quantity, "gross", gross, valuation, scope)
        if net := projection.net_cash_flows.get(quantity):
            yield from _valued(quantity, "net", net, valuation, scope)


def _add_basis(rows: SegmentRows, basis: _Basis, valuation: Valuation) -> None:
    key = {"quantity": basis.quantity, "basis": basis.name}
    estimate = basis.estimate
    (at_confidence,) = estimate.quantiles([valuation.confidence])
    risk_adjustment = float(at_confidence - estimate.mean)
    further = {"risk_adjustment": risk_adjustment, "estimate_error": estimate.mean_error}
    rows.add("valuation", **key, **_figures(estimate), **further)

    values_at_risk = estimate.quantiles(valuation.levels)
    for level, value in zip(valuation.levels, values_at_risk, strict=True):
        beyond = estimate.mean_beyond(level)
        rows.add("risk", **key, level=level, value_at_risk=value, tail_value_at_risk=beyond)


def _add_path_totals(rows: SegmentRows, bases: Sequence[_Basis]) -> None:
    nets = {one.quantity: one.estimate.sample() for one in bases if one.name == "net"}
    for quantity, name, estimate in bases:
        gross = estimate.sample()[:MOST_PATHS_KEPT] if name == "gross" else np.zeros(0)
        net = nets.get(quantity, np.nan * gross)
        for path, amount in enumerate(gross.tolist()):
            parts = {"net": float(net[path]), "ceded": float(amount - net[path])}
            rows.add("path_totals", quantity=quantity, path=path + 1, amount=amount, **parts)


def _sampling_notes(projection: Projection) -> list[Note]:
    """For the whole book's reserve, if it is a mean of paths."""
    quantity = "total" if "total" in projection.quantities else "rbns"
    if projection.segment != "all" or quantity not in projection.quantities:
        return []
    estimate = projection.quantities[quantity].total
    if not estimate.mean_error > 0:
        return []
    message = (
        f"The estimate of `{quantity}` is a mean of {len(estimate.sample()):,} paths, with a Monte "
        f"Carlo error of {estimate.mean_error:,.0f}. Four times as many projection.paths halve it."
    )
    return [Note(message, "finding", model=projection.model, code="monte_carlo_error")]


def _footing_notes(projection: Projection) -> list[Note]:
    """For a method whose triangles by accident and by report disagree."""
    quantities = projection.quantities
    if projection.segment != "all" or not set(_WHOLE) <= set(quantities):
        return []
    gap = quantities[OUTSTANDING_REPORTED].total.mean - quantities[OUTSTANDING].total.mean
    if round(gap) <= 0 or "ibnr" in quantities or "total" not in quantities:
        return []
    message = (
        f"Its outstanding is {gap:,.0f} below that on reported claims alone. The one comes from "
        "the triangle by accident, and the other from that by report."
    )
    return [Note(message, "finding", model=projection.model, code="outstanding_below_reported")]


def no_rows(projection: Projection) -> SegmentRows:
    """For a projection that is only a step toward another."""
    return SegmentRows(projection.model, projection.segment, notes=[])


def rows_of(scope: Scope, projection: Projection) -> SegmentRows:
    """All that the tables say of one projection."""
    projection = with_outstanding(projection, scope)
    notes = [*projection.notes, *_sampling_notes(projection), *_footing_notes(projection)]
    rows = SegmentRows(projection.model, projection.segment, notes)
    for quantity, breakdown in projection.quantities.items():
        _add_quantity(rows, quantity, breakdown)
    if scope.valuation is None:
        return rows
    _add_cash_flows(rows, projection)
    _add_whole_cash_flows(rows, projection)
    if OUTSTANDING in projection.later:
        tail = TailBasis.of(projection, scope)
        rows.add("tail_basis", **asdict(tail))
        rows.notes += tail.notes(projection, scope)
    bases = list(_bases(projection, scope.valuation, scope))
    for basis in bases:
        _add_basis(rows, basis, scope.valuation)
    if projection.segment == "all":
        _add_path_totals(rows, bases)
    for cell, value in projection.lower_triangles.items():
        rows.add("projected_triangles", **cell._asdict(), value=value)
    return rows
