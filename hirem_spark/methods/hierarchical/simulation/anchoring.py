"""Where a hierarchical model's layers stop, and the anchored tail takes its claims over."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hirem_spark.errors import Note
from hirem_spark.methods.hierarchical.simulation.plan import Plan
from hirem_spark.methods.hierarchical.simulation.sums import SegmentSums, SeriesKey
from hirem_spark.methods.interface import ProjectionRequest
from hirem_spark.methods.tail.anchored import AnchoredTail, ClaimsInTail, ClaimTail
from hirem_spark.methods.tail.anchored_fit import fit_tails, leaning_notes
from hirem_spark.results.estimates import Simulated
from hirem_spark.results.later import LaterPayments
from hirem_spark.results.later_sums import LaterSums
from hirem_spark.results.projection import OUTSTANDING, OUTSTANDING_REPORTED, Cell
from hirem_spark.results.scope import Scope

_NO_STORED_TAIL = (
    "The model was stored without a tail, so that of `outstanding` is fitted on these claims. "
    "If they are not a whole book, fit the model again."
)


@dataclass(frozen=True)
class SegmentTail:
    """What one segment's claims are paid after the layers stop."""

    reported: ClaimsInTail
    unreported: ClaimsInTail | None
    # Whether the layers develop the unreported claims. If not, all their payments are later ones.
    has_ibnr: bool
    by_claim: ClaimTail
    payment_chance: float
    notes: list[Note]


def tails_of(plan: Plan, model: int, request: ProjectionRequest) -> dict[str, SegmentTail]:
    """Of each segment."""
    fitted = plan.models[model]
    records = request.records
    scope = request.scope
    occurrences = request.occurrences
    rates = fitted.tails or fit_tails(records)
    tails = {}
    for segment in plan.segments:
        tail = AnchoredTail(
            segment,
            rates[segment],
            records.run_offs[segment],
            scope,
            observed=fitted.observed[segment],
            future_inflation=scope.settings.future_inflation,
        )
        reach = plan.reach(model, segment)
        unreported = None
        if occurrences:
            unreported = tail.of_unreported(reach if plan.has_ibnr(model) else 0, occurrences)
        notes = list(leaning_notes(rates[segment], segment, fitted.name))
        if not fitted.tails:
            notes.append(Note(_NO_STORED_TAIL, "info", segment, fitted.name, code="no_stored_tail"))
        tails[segment] = SegmentTail(
            reported=tail.of_reported(reach, occurrences),
            unreported=unreported,
            has_ibnr=plan.has_ibnr(model),
            by_claim=tail.by_claim(reach),
            payment_chance=rates[segment].payment_chance,
            notes=notes,
        )
    return tails


def later_payments(tails: Sequence[SegmentTail], scope: Scope) -> dict[str, list[LaterPayments]]:
    """What is left for the whole liability, after `max_development`."""
    last = scope.max_development
    reported = [tail.reported.payments.after(last) for tail in tails]
    unreported = []
    for tail in tails:
        if tail.unreported:
            unreported.append(tail.unreported.payments.after(last if tail.has_ibnr else 0))
    return {OUTSTANDING_REPORTED: reported, OUTSTANDING: reported + unreported}


def _reported_within(tail: SegmentTail, scope: Scope) -> LaterPayments:
    return tail.reported.payments.through(scope.max_development).within(scope.horizon, scope)


def _open_within(tail: SegmentTail, scope: Scope) -> np.ndarray:
    """The reported claims that start each period within the scope open [origin, dev]."""
    counts = replace(tail.reported.payments, expected=tail.reported.open)
    return counts.through(scope.max_development).within(scope.horizon, scope).expected


def _amounts(
    quantity: str, payments: LaterPayments, sums: SegmentSums
) -> Iterator[tuple[SeriesKey, Simulated]]:
    if not payments.expected.any():
        return
    later = LaterSums([payments], sums.scope, sums.nothing)
    figures = {}
    for origin in (np.flatnonzero(payments.expected.any(axis=1)) + 1).tolist():
        for name in (quantity, "tail", "thin"):
            figures[SeriesKey(name, "rep_period", origin)] = later.of_origin(origin)
    for period in range(1, later.periods + 1):
        figures[SeriesKey(quantity, "future_period", period)] = later.in_period(period)
    for year in range(later.years):
        figures[SeriesKey(quantity, "accident_year", year)] = later.of_year(year)
    for key, figure in figures.items():
        assert isinstance(figure, Simulated)
        yield key, figure


def _counts(tail: SegmentTail, scope: Scope) -> Iterator[tuple[SeriesKey, float]]:
    """They have no noise of their own in the tail."""
    open_claims = _open_within(tail, scope)
    future_period = tail.reported.payments.future_period(scope)
    settled = open_claims[:, :-1] - tail.reported.open[:, 1:]
    for origin, column in np.argwhere(open_claims[:, :-1]).tolist():
        period = int(future_period[origin, column])
        claims = float(open_claims[origin, column])
        yield SeriesKey("payments", "rep_period", origin + 1), tail.payment_chance * claims
        yield SeriesKey("settlements", "future_period", period), float(settled[origin, column])
        # Who starts the first future period open is known, so it is no part of the prediction.
        if period > 1:
            yield SeriesKey("open_claims", "rep_period", origin + 1), claims


def with_tail(sums: SegmentSums, tails: Sequence[SegmentTail]) -> SegmentSums:
    """The sums, with the tail through `max_development`."""
    scope = sums.scope
    series = dict(sums.series)

    def add(key: SeriesKey, figure: Simulated) -> None:
        series[key] = series.get(key, sums.nothing) + figure

    for tail in tails:
        for key, figure in _amounts("rbns", _reported_within(tail, scope), sums):
            add(key, figure)
        if tail.unreported and tail.has_ibnr:
            within = tail.unreported.payments.through(scope.max_development)
            for key, figure in _amounts("ibnr", within.within(scope.later_horizon, scope), sums):
                add(key, figure)
        for key, count in _counts(tail, scope):
            add(key, Simulated(count, sums.nothing.paths + count))
    return replace(sums, series=series)


def left_open(tails: Sequence[SegmentTail], scope: Scope) -> float:
    """The claims that are still open after `max_development`."""
    left = 0.0
    for tail in tails:
        for claims in filter(None, (tail.reported, tail.unreported)):
            after = claims.open[:, scope.max_development :]
            first = (after != 0).argmax(axis=1) if after.size else np.zeros(0, int)
            left += float(after[np.arange(len(first)), first].sum())
    return left


def tail_cells(tails: Sequence[SegmentTail], scope: Scope) -> Iterator[tuple[Cell, float]]:
    """Their share of the lower triangles."""
    for tail in tails:
        triangles = {
            "paid": _reported_within(tail, scope).expected,
            "open": _open_within(tail, scope),
        }
        for measure, values in triangles.items():
            for origin, column in np.argwhere(values).tolist():
                yield Cell(measure, origin + 1, column + 1), float(values[origin, column])
