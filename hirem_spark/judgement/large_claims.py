"""Large claims: a book that is capped at a threshold, and the load that puts their excess back.

The methods learn their patterns, trends and tail from the capped claims. The excess is then a share
of whatever they project, plus the excess that is already held in case reserves.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import cross_table
from hirem_spark.development.capping import Cap, with_cost_shares
from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt, with_amounts
from hirem_spark.development.run_off import RunOff
from hirem_spark.development.severity import Load
from hirem_spark.engines.base import Key, Part
from hirem_spark.errors import Note
from hirem_spark.flows import Driver, Flows, cells_of
from hirem_spark.frames import by_segment, column, concat, sum_by, take
from hirem_spark.methods.claim_reserves import claims_today
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.curve import run_down
from hirem_spark.methods.tail.errors import LARGEST_ERROR, LateError
from hirem_spark.projection import Projection

_SUMS = ["claims", "excess", "squares", "case_excess"]
# Late periods get half the weight for their own share of excess once they are expected to have so
# many large claims. A judgement.
_CREDIBLE_CLAIMS = 10
# An excess in case reserves is paid off at least and at most this fast, by the share that is left
# after a year. Judgements.
_HELD_DECAYS = (0.1, 0.85)
# How far that excess may be from what is then paid, on the log scale. A judgement.
_HELD_ERROR = 0.5
# The range has claims of up to this many times the largest so far. A judgement: the curve's far end
# would otherwise set the variance.
_TIMES_LARGEST = 3
# Real books' large claims come in waves, so their past share errs by this many times the error of a
# compound Poisson sum. A judgement, guided by real books.
_IN_WAVES = 2.5
# However many there are, a year's excess weighs at least this much of the next year's. A judgement.
_LEAST_RECENCY = 1 / 3


def _capped_records(caps: Mapping[str, Cap], records: pd.DataFrame) -> pd.DataFrame:
    pieces = []
    for segment, own in by_segment(records):
        own = own.reset_index(drop=True)
        if segment in caps:
            own = with_amounts(own, caps[segment].kept_amounts(own))
        pieces.append(own)
    places = np.argsort(column(records, "segment").codes, kind="stable")
    return take(concat(pieces), np.argsort(places))


@dataclass(frozen=True)
class ExcessSums:
    """One segment's claims above its threshold, on what is incurred or else paid."""

    claims: float = 0.0
    excess: float = 0.0
    squares: float = 0.0
    # The part of the excess that is still held as case reserves [reporting period, accident year].
    held: np.ndarray | None = None


def _sum_bucket(
    caps: Mapping[str, Cap], years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        if segment in caps:
            claims = claims_today(records, years, caps[segment])
            claims = claims.assign(claims=claims["excess"] > 0, squares=claims["excess"] ** 2)
            yield (), "sums", sum_by(claims, ["segment", "rep_period", "year"], _SUMS)


def _excess_sums(whole: Records, caps: Mapping[str, Cap]) -> dict[str, ExcessSums]:
    engine = whole.engine
    task = partial(_sum_bucket, caps, whole.accident_years)
    shape = (whole.calendar.periods, whole.book.years)
    sums = {}
    for segment, rows in by_segment(engine.collect(engine.map(whole.parts, task))["sums"]):
        held = cross_table(rows["rep_period"] - 1, rows["year"], rows["case_excess"], shape)
        claims, excess, squares = map(float, rows[["claims", "excess", "squares"]].sum())
        sums[segment] = ExcessSums(claims, excess, squares, held)
    return sums


def _from_each_period_on(by_dev: np.ndarray) -> np.ndarray:
    return np.cumsum(by_dev[::-1])[::-1]


def _shares_by_dev(excess: np.ndarray, cost: np.ndarray, large_claims: float) -> np.ndarray:
    """Give each development period its excess per unit of capped cost, both from that period on.

    A stretch of late periods leans on all the periods by its volume, as in Buehlmann and Straub
    (1970). The first period is left out, since every reported claim has been through it.
    """
    if not large_claims or not cost[1:2].any():
        return np.zeros(1)
    overall = excess[1] / cost[1]
    credible_volume = _CREDIBLE_CLAIMS * cost[1] / large_claims
    shares = (excess[1:] + credible_volume * overall) / (cost[1:] + credible_volume)
    return np.maximum(np.append(overall, shares), 0)


def _recency(large_claims: float) -> float:
    """Say how much a year weighs beside the next. More large claims show a change sooner."""
    return float(np.clip(max(large_claims, 1) ** -0.5, _LEAST_RECENCY, 1))


def _held_decay(run_off: RunOff) -> float:
    """Say what share of the case reserves is left after a year, at the last year's payments."""
    if run_off.case_reserves is None:
        return _HELD_DECAYS[0]
    origin, column = np.indices(run_off.paid.shape)
    is_recent = origin + column >= run_off.origins - run_off.periods_per_year
    paid = np.nansum(np.abs(np.diff(run_off.paid, prepend=0)[is_recent]))
    held = np.nansum(np.abs(run_off.latest(run_off.case_reserves)))
    return float(np.clip(held / (held + paid) if held else 0, *_HELD_DECAYS))


@dataclass(frozen=True)
class Capping:
    """A book before and after its claims are capped. Without a threshold they are the same."""

    whole: Records
    # Those of the segments in which they change an amount.
    caps: dict[str, Cap]
    capped: Records
    sums: dict[str, ExcessSums]

    @classmethod
    def at(cls, whole: Records, caps: dict[str, Cap]) -> "Capping":
        if not caps:
            return cls(whole, {}, whole, {})
        capped = with_cost_shares(whole, rebuilt(whole, partial(_capped_records, caps)))
        return cls(whole, caps, capped, _excess_sums(whole, caps))

    @property
    def held(self) -> dict[str, np.ndarray]:
        """By segment: the excess in case reserves [reporting period, accident year]."""
        return {name: sums.held for name, sums in self.sums.items() if sums.held is not None}

    def load(self, segment: str, cap: Cap, most: float) -> Load:
        """Estimate a segment's load. No future claim can cost the insurer more than `most`."""
        whole = self.whole.book.run_offs_by_report[segment]
        capped = self.capped.book.run_offs_by_report[segment]
        sums = self.sums.get(segment, ExcessSums())
        measure = "paid" if whole.case_reserves is None else "incurred"
        # One claim that dwarfs the others leaves the evidence of one claim.
        effective_claims = sums.excess**2 / sums.squares if sums.squares else 0.0
        origin, dev = np.indices(whole.paid.shape)
        recency = _recency(effective_claims) ** (
            (whole.origins - 1 - origin - dev) / whole.periods_per_year
        )

        def by_dev(cells: np.ndarray) -> np.ndarray:
            return np.asarray(np.nansum(recency * cells, axis=0)[: reach(whole)])

        added = by_dev(capped.steps.increments(measure))
        excess = _from_each_period_on(by_dev(whole.steps.increments(measure)) - added)
        cost = _from_each_period_on(added)
        if whole.case_reserves is not None:
            # A young book has paid little of what it has incurred, so its case reserves count too.
            cost = cost + by_dev(capped.steps.opening.triangle("case_reserves"))
        shares = _shares_by_dev(excess, np.abs(cost), effective_claims)

        severity = self.whole.book.severities[segment]
        ceiling = min(most, _TIMES_LARGEST * severity.sizes.max(initial=0))
        on_curve, curve_squares = severity.layer(cap.threshold, ceiling)
        expected = max(sums.excess, on_curve) or 1.0
        squares = max(sums.squares, curve_squares)
        return Load(
            threshold=cap.threshold,
            is_by_period=cap.is_by_period,
            by_dev=shares.tolist(),
            on_unreported=float(max(excess[0], 0) / (abs(cost[0]) or np.inf)),
            on_curve=on_curve / severity.cost if on_curve else 0.0,
            dispersion=squares / expected,
            error=min(_IN_WAVES * float(np.sqrt(squares)) / expected, LARGEST_ERROR),
            held_decay=_held_decay(whole),
        )


def _shares_of(cells: np.ndarray, load: Load) -> np.ndarray:
    by_dev = np.array(load.by_dev)[np.minimum(cells["dev"], len(load.by_dev)) - 1]
    return np.where(cells["is_reported"], by_dev, load.on_unreported)


def _loaded(load: Load, flows: Flows) -> Flows:
    """Raise the payments by their shares. They follow only the capped part of case reserves."""
    drivers = flows.cells["driver"]
    drivers = np.where(drivers == Driver.CASE_RESERVE, Driver.CAPPED_CASE_RESERVE, drivers)
    return flows.times(1 + _shares_of(flows.cells, load)).with_columns(driver=drivers)


def _held_cells(segment: SegmentBook, load: Load) -> np.ndarray:
    calendar = segment.scope.calendar
    held = segment.projected.held.get(segment.name, np.zeros((0, 0)))
    pattern = run_down(load.held_decay, calendar.periods_per_year)
    row, year, step = np.nonzero(held[:, :, None] * pattern)
    expected = held[row, year] * pattern[step]
    return cells_of(
        expected, row + 1, step + 1, calendar.periods, year=year, driver=Driver.CASE_EXCESS
    )


def _noise(own: Projection, segment: SegmentBook, load: Load) -> Flows:
    """Give the range its large claims, seen or not. These cells expect nothing."""
    cells = own.payments.cells.copy()
    shares = np.maximum(_shares_of(cells, load), load.on_curve)
    cells["expected"] = np.maximum(cells["expected"], 0) * shares
    cells = cells[cells["expected"] > 0]
    error = LateError(load.error, load.dispersion, f"{segment.name}, excess", is_shared=False)
    noise = error.on(cells, own.within, segment.scope)
    return noise.with_columns(expected=0, driver=Driver.NONE)


def with_excess(own: Projection, segment: SegmentBook) -> Projection:
    """Put the excess of large claims back into a method's projection of the capped ones."""
    load = segment.projected.loads.get(segment.name)
    if load is None:
        return own
    projection = own
    held = _held_cells(segment, load)
    if segment.name in segment.projected.held or any(load.by_dev) or load.on_unreported:
        projection = own.changed(partial(_loaded, load))
    if len(held):
        error = LateError(_HELD_ERROR, 0.0, f"{segment.name}, held excess", is_shared=False)
        projection = projection.plus(error.on(held, own.within, segment.scope), to_members=True)
    added = projection.payments.expected - own.payments.expected
    if own.within.errors is not None and load.dispersion:
        projection = projection.plus(_noise(own, segment, load), to_members=True)
    if not round(added):
        return projection
    capped = "Single payments and case reserves" if load.is_by_period else "Claims"
    said = (
        f"{capped} are capped at {load.threshold:,.0f} in the fit. Their excess adds {added:,.0f} "
        f"to the outstanding, of which {held['expected'].sum():,.0f} is held in case reserves."
    )
    note = Note(said, "finding", amount=added, code="large_claims_capped")
    return replace(projection, notes=[*projection.notes, note])
