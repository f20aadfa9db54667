"""A book whose claims stop at a threshold, and their cost beyond it by the additive method."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hirem_spark.development.accident_years import AccidentYears
from hirem_spark.development.accidents import cross_table, first_known_shares
from hirem_spark.development.capping import ExcessOfLoss, net_records, with_cost_shares
from hirem_spark.development.portfolio import Records
from hirem_spark.development.rebuilding import rebuilt
from hirem_spark.development.run_off import RunOff
from hirem_spark.engines.base import Key, Part
from hirem_spark.flows import Driver, cells_of
from hirem_spark.frames import by_segment, column, concat, in_proportion, sum_by, take
from hirem_spark.methods.claim_reserves import claims_today, with_sizes
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.methods.tail.curve import TailCurve, run_down
from hirem_spark.methods.tail.errors import LARGEST_ERROR, LateError
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.methods.triangle.ratios import RECENCY

_SUMS = ["claims", "excess", "squares", "case_excess"]
# Where little has been paid yet, the amounts are timed by so much of the curve.
_TRACE = 1e-9


def _capped_records(thresholds: Mapping[str, float], records: pd.DataFrame) -> pd.DataFrame:
    pieces = []
    for segment, own in by_segment(records):
        own = own.reset_index(drop=True)
        pieces.append(
            net_records(own, ExcessOfLoss(thresholds[segment])) if segment in thresholds else own
        )
    places = np.argsort(column(records, "segment").codes, kind="stable")
    return take(concat(pieces), np.argsort(places))


def capped(records: Records, thresholds: Mapping[str, float]) -> Records:
    """`thresholds` has the segments that have one."""
    if not thresholds:
        return records
    return with_cost_shares(records, rebuilt(records, partial(_capped_records, thresholds)))


@dataclass(frozen=True)
class LargeClaimSums:
    """One segment's claims above its threshold, on what is incurred or else paid."""

    claims: float
    excess: float
    squares: float
    # The part of the excess that is still held as case reserves [reporting period, accident year].
    case_excess: np.ndarray


def _sum_bucket(
    thresholds: Mapping[str, float], years: AccidentYears, _: Key, frames: dict[str, pd.DataFrame]
) -> Iterator[Part]:
    for segment, records in by_segment(frames["records"]):
        if segment in thresholds:
            claims = with_sizes(claims_today(records, years), thresholds[segment])
            claims = claims.assign(claims=claims["excess"] > 0, squares=claims["excess"] ** 2)
            yield (), "sums", sum_by(claims, ["segment", "rep_period", "year"], _SUMS)


def large_claim_sums(
    records: Records, thresholds: Mapping[str, float]
) -> dict[str, LargeClaimSums]:
    """From the book before it is capped."""
    if not thresholds:
        return {}
    engine = records.engine
    task = partial(_sum_bucket, thresholds, records.accident_years)
    shape = (records.calendar.periods, records.book.years)
    sums = {}
    for segment, rows in by_segment(engine.collect(engine.map(records.parts, task))["sums"]):
        sums[segment] = LargeClaimSums(
            claims=float(rows["claims"].sum()),
            excess=float(rows["excess"].sum()),
            squares=float(rows["squares"].sum()),
            case_excess=cross_table(
                rows["rep_period"] - 1, rows["year"], rows["case_excess"], shape
            ),
        )
    return sums


@dataclass(frozen=True)
class Excess:
    """What some claims are still to be paid beyond the threshold. Every model gets the same."""

    cells: np.ndarray
    error: LateError


@dataclass(frozen=True)
class _Additive:
    """One segment's run-offs by report, before and after its claims are capped."""

    whole: RunOff
    capped: RunOff

    def _increments(self, measure: str) -> np.ndarray:
        increments = self.whole.steps.increments(measure) - self.capped.steps.increments(measure)
        return np.asarray(increments[:, : reach(self.whole)])

    def _per_claim(self, measure: str) -> np.ndarray:
        """What each development period adds. Recent diagonals weigh more."""
        increments = self._increments(measure)
        origin, column = np.indices(increments.shape)
        weights = RECENCY ** ((self.whole.origins - origin - column) / self.whole.periods_per_year)
        claims = self.whole.steps.closing.triangle("reported")[:, : reach(self.whole)]
        added = np.nansum(weights * increments, axis=0)
        return ratio(added, np.nansum(weights * claims, axis=0), otherwise=0.0)

    def expected(self, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The payments [origin, dev] on reported claims, and those [dev] on an unreported one.

        `held` is each origin's excess in case reserves.
        """
        whole = self.whole
        claims = whole.latest(whole.triangle("reported"))
        curve = TailCurve.fit(self._increments("paid"), claims, whole)
        paid = np.append(self._per_claim("paid"), curve.increments(reach(whole)))
        # Stray old claims are past the start of the curve, and may be past its end.
        paid = np.pad(paid, (0, whole.observed - reach(whole)))
        is_future = np.arange(len(paid)) > whole.latest_column[:, None]
        if whole.case_reserves is None:
            return np.outer(claims, paid) * is_future, paid

        along_curve = np.append(
            np.zeros(whole.observed), run_down(curve.decay, whole.periods_per_year)
        )
        timing = np.abs(paid) + _TRACE * along_curve
        incurred = self._per_claim("incurred")
        to_emerge = claims * (is_future[:, : len(incurred)] @ incurred)
        reserves = np.maximum(held + to_emerge, 0)
        return reserves[:, None] * in_proportion(
            timing * is_future
        ), incurred.sum() * in_proportion(timing)


def _cells(paid: np.ndarray, shares: np.ndarray, now: int, driver: Driver) -> np.ndarray:
    """Divide payments [origin, dev] by each origin's shares of the accident years."""
    row, year = np.nonzero(shares)
    by_cohort = paid[row] * shares[row, year, None]
    cohort, column = np.nonzero(by_cohort)
    origin = row[cohort] + 1
    return cells_of(
        by_cohort[cohort, column],
        origin,
        origin + column - now,
        now,
        year=year[cohort],
        driver=driver,
    )


def excess_of(whole: RunOff, segment: SegmentBook, sums: LargeClaimSums) -> list[Excess]:
    """That of a capped segment's reported claims and, if it has any, of its unreported ones.

    A period's excess goes first to the claims that hold it, and then to its open claims.
    """
    now = segment.scope.calendar.periods
    held = sums.case_excess.sum(axis=1)
    paid, per_claim = _Additive(whole, segment.run_off_by_report).expected(held)
    on_held = np.clip(ratio(held, paid.sum(axis=1), otherwise=0.0), 0, 1)[:, None]
    by_status = {
        "reported": np.append(
            _cells(paid, on_held * first_known_shares(sums.case_excess), now, Driver.CASE_EXCESS),
            _cells(paid, (1 - on_held) * segment.accidents.shares, now, Driver.SIZE),
        )
    }
    if (rows := segment.unreported) is not None and len(rows):
        shape = (int(rows["rep_period"].max()), segment.book.years)
        claims = cross_table(rows["rep_period"] - 1, rows["year"], rows["claims"], shape)
        by_status["unreported"] = _cells(
            np.tile(per_claim, (len(claims), 1)), claims, now, Driver.NONE
        )

    # Its errors are those of a compound Poisson sum of claims like the known ones.
    excess = sums.excess or 1.0
    level = min(float(np.sqrt(sums.squares)) / excess, LARGEST_ERROR)
    return [
        Excess(cells, LateError(level, sums.squares / excess, f"{segment.name}, excess, {status}"))
        for status, cells in by_status.items()
    ]
