"""Fitting the anchored tail: the claims that are still open go on closing, and being paid."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from hirem_spark.development.book import Book
from hirem_spark.development.run_off import RunOff, whole_run_off, worked_out_once
from hirem_spark.errors import Note
from hirem_spark.methods.credibility import reach
from hirem_spark.methods.tail.curve import SLOWEST_DECAY, TailCurve, tail_error
from hirem_spark.methods.tail.lines import Line, Prior, fit_line, lateness
from hirem_spark.methods.tail.rates import Rate, TailRates
from hirem_spark.methods.tail.views import Views
from hirem_spark.methods.triangle.links import ratio
from hirem_spark.methods.triangle.ratios import RECENCY, Ratios, credible_growth

# The constants below are judgements, guided by books whose run-off is known.
# The share of open claims that close in a year of the tail lies between these.
_SLOWEST_CLOSING = 0.1
_FASTEST_CLOSING = 0.95
# The prior standard deviations of the yearly change in the closing rate, and of inflation.
_CLOSING_SLOPE_SD = 0.3
_INFLATION_SD = 0.04
# Claims that close later cost more. While the open ones fall by a factor of e, the log of the cost
# is expected to rise by this, with this standard deviation, and rises at most by this.
_USUAL_RISE = 0.25
_RISE_SD = 0.25
_STEEPEST_RISE = 0.75
# Where claims hardly close, the yearly slope of their payments still has this much doubt.
_LEAST_SLOPE_SD = 0.1
# The squared coefficient of variation of what one open claim is paid in a year.
_CLAIM_SCATTER = 4.0
# How far case reserves may be from what their claims cost, on the log scale.
_CASE_ERROR = 0.25
# With so many years of open claims, a segment's own rate counts as much as the whole book's: in
# one development period, and in the tail.
_CREDIBLE_IN_PERIOD = 3
_CREDIBLE_IN_TAIL = 20
# A segment with less credibility than this is said to lean on the whole book.
_OWN_ENOUGH = 0.8


class _Experience:
    """A run-off by report, as far as it is observed. The triangles are [origin, dev]."""

    def __init__(self, run_off: RunOff) -> None:
        self.run_off = run_off = run_off.through(reach(run_off))
        assert run_off.reported is not None and run_off.closed is not None
        self.per_year = run_off.periods_per_year
        opening = run_off.steps.opening
        closing = run_off.steps.closing
        self.reported = closing.triangle("reported")
        self.claims = np.nan_to_num(np.fmax.reduce(self.reported, axis=1))
        self.open_at_end = self.reported - closing.triangle("closed")
        self.open_at_start = self.reported - opening.triangle("closed")
        self.paid = run_off.steps.increments("paid")
        on_closed = 0 * self.paid if closing.paid_on_closed is None else closing.paid_on_closed
        self.paid_on_closed = on_closed
        self.paid_on_open = self.paid - on_closed
        origin, column = np.indices(self.paid.shape)
        self.years_ago = (run_off.origins - 1 - origin - column) / self.per_year

    @property
    def open_years(self) -> np.ndarray:
        """By development period."""
        return np.asarray(np.nansum(self.open_at_start, axis=0) / self.per_year)

    def per_unit(self, amounts: np.ndarray, base: np.ndarray, inflation: float) -> list[float]:
        """By development period, at today's prices."""
        todays = np.nansum(amounts * np.exp(inflation * self.years_ago), axis=0)
        return ratio(todays, np.nansum(base + 0 * amounts, axis=0), otherwise=0.0).tolist()

    def carried(self, at_start: np.ndarray, at_end: np.ndarray) -> list[float]:
        """What recent claims had after their first period, and then each period's share kept."""
        recency = RECENCY ** (np.arange(len(at_end))[::-1] / self.per_year)
        claims = recency @ np.nan_to_num(self.reported[:, 0])
        per_claim = recency @ np.nan_to_num(at_end[:, 0]) / max(claims, 1e-9)
        opening = at_start[:, 1:]
        kept = Ratios.of_recent(self.run_off, opening, at_end[:, 1:], neutral=1.0).values
        held = np.nan_to_num(self.run_off.latest(at_end))
        shares = kept * credible_growth(opening, held, kept, paid=0 * kept)
        return [float(per_claim), *np.maximum(shares, 0).tolist()]

    def closing(self) -> Line:
        closed = np.maximum(self.open_at_start - self.open_at_end, 0)
        prior = Prior(0.0, _CLOSING_SLOPE_SD, dispersion=1.0)
        return fit_line(closed, self.open_at_start, self.per_year, prior)

    def per_claim(self, amounts: np.ndarray) -> tuple[Rate, TailCurve]:
        """Amounts per reported claim, which die out along a curve."""
        curve = TailCurve.fit(amounts, self.claims, self.run_off)
        observed = self.per_unit(amounts, self.claims[:, None], inflation=0.0)
        factor = curve.decay ** (1 / self.per_year)
        return Rate(observed, curve.at(self.run_off.width), factor), curve


def _from_open_claims(seen: _Experience) -> TailRates:
    per_year = seen.per_year
    closing = seen.closing()
    stay_a_year = (1 - min(closing.level, 1)) ** per_year
    stay_a_year = float(np.clip(stay_a_year, 1 - _FASTEST_CLOSING, 1 - _SLOWEST_CLOSING))
    hazard = -np.log(stay_a_year)

    prior = Prior(
        slope=closing.slope + _USUAL_RISE * hazard,
        slope_sd=max(_RISE_SD * hazard, _LEAST_SLOPE_SD),
        trend_sd=_INFLATION_SD,
        power=2,
        dispersion=_CLAIM_SCATTER * per_year,
    )
    paid = fit_line(seen.paid_on_open, seen.open_at_start, per_year, prior)
    # The closing rate is held, so payments no longer rise with it.
    growth = min(
        paid.slope - max(closing.slope, 0),
        _STEEPEST_RISE * hazard,
        np.log(SLOWEST_DECAY) + hazard - paid.trend,
    )
    factor = float(np.exp(growth / per_year))
    decay = float(np.exp(growth + paid.trend - hazard))
    observed = seen.per_unit(seen.paid_on_open, seen.open_at_start, paid.trend)
    stay_open = seen.carried(seen.open_at_start, seen.open_at_end)
    return TailRates(
        stay_open=Rate(stay_open, stay_a_year ** (1 / per_year)),
        paid_per_open=Rate(observed, paid.level * factor, factor),
        paid_per_claim=seen.per_claim(seen.paid_on_closed)[0],
        case_kept=Rate([], 0.0),
        case_weight=0.0,
        payment_chance=0.0,
        inflation=paid.trend,
        decay=decay,
        error=tail_error(paid, decay),
    )


def _from_payments(seen: _Experience) -> TailRates:
    """Where no claim closes, being open says nothing."""
    paid_per_claim, curve = seen.per_claim(seen.paid)
    width = seen.run_off.width
    return TailRates(
        stay_open=Rate([1.0] * width, 1.0),
        paid_per_open=Rate([0.0] * width, 0.0),
        paid_per_claim=paid_per_claim,
        case_kept=Rate([], 0.0),
        case_weight=0.0,
        payment_chance=0.0,
        inflation=0.0,
        decay=curve.decay,
        error=curve.error,
    )


def _is_same_for_all(reserves: np.ndarray, seen: _Experience) -> bool:
    """One amount on every claim, or on every open one, says nothing of their cost."""
    for claims in (seen.open_at_end, seen.reported):
        each = np.nansum(reserves) / max(np.nansum(claims), 1)
        if np.allclose(reserves, each * claims, equal_nan=True):
            return True
    return False


def _by_case_reserves(rates: TailRates, seen: _Experience) -> TailRates | None:
    """Take the case reserves at face value, if they say anything."""
    steps = seen.run_off.steps
    reserves = steps.closing.case_reserves
    if reserves is None or _is_same_for_all(reserves, seen):
        return None
    case_kept = seen.carried(steps.opening.triangle("case_reserves"), reserves)
    kept = Rate(case_kept, rates.decay ** (1 / seen.per_year))
    return replace(rates, case_kept=kept, case_weight=1.0, error=_CASE_ERROR)


def _rates_of(run_off: RunOff, book: Book) -> TailRates:
    """From one run-off of the book alone."""
    seen = _Experience(run_off)
    by_curve = _from_payments(seen)
    by_open_claims = _from_open_claims(seen) if book.has_closed_claims else None
    by_case_reserves = _by_case_reserves(by_open_claims or by_curve, seen)
    return Views(run_off, book.calendar).weighed(by_open_claims, by_curve, by_case_reserves)


def _leaning(own: TailRates, seen: _Experience, book: TailRates) -> TailRates:
    """Where a segment has had few open claims, it takes the whole book's rates at its own cost."""
    width = len(book.stay_open.observed)
    own_width = min(seen.run_off.width, width)
    open_years = np.pad(seen.open_years[:own_width], (0, width - own_width))
    by_period = open_years / (open_years + _CREDIBLE_IN_PERIOD / seen.per_year)
    late = lateness(np.arange(width), width - 1, seen.per_year)
    beyond = float(late @ open_years / (late @ open_years + _CREDIBLE_IN_TAIL))

    weights = late[:own_width] * open_years[:own_width]
    at_books_cost = weights @ book.paid_per_open.through(own_width)
    at_own_cost = weights @ own.paid_per_open.through(own_width)
    cost = max(at_own_cost / at_books_cost, 0) if at_books_cost > 0 else 1.0

    def mixed(of_segment: float, of_book: float) -> float:
        return beyond * of_segment + (1 - beyond) * of_book

    paid_per_open = book.paid_per_open.times(float(cost))
    leaning = replace(
        own,
        stay_open=own.stay_open.leaning_on(book.stay_open, by_period, beyond),
        paid_per_open=own.paid_per_open.leaning_on(paid_per_open, by_period, beyond),
        inflation=mixed(own.inflation, book.inflation),
        decay=mixed(own.decay, book.decay),
        credibility=beyond,
    )
    if not own.case_weight:
        return leaning
    # The first is an amount, in which the segment is not like the book.
    own_first = np.append(1, by_period[1:])
    return replace(leaning, case_kept=own.case_kept.leaning_on(book.case_kept, own_first, beyond))


def _payment_chance(triangles: Mapping[str, np.ndarray], periods_per_year: int) -> float:
    payments = triangles["payments"]
    late = lateness(np.arange(payments.shape[1]), payments.shape[1] - 1, periods_per_year)
    at_risk = np.nansum(triangles["open"] + 0 * payments, axis=0)
    return float(late @ np.nansum(payments, axis=0) / (late @ at_risk))


@worked_out_once
def fit_tails(book: Book) -> dict[str, TailRates]:
    """Each segment's, from a book of claims."""
    run_offs = book.run_offs_by_report
    claims_close = book.has_closed_claims
    whole = whole_run_off(run_offs.values())
    of_whole = _rates_of(whole, book)
    tails = {}
    for segment, run_off in run_offs.items():
        rates = of_whole if run_off is whole else _rates_of(run_off, book)
        if len(run_offs) > 1 and claims_close:
            rates = _leaning(rates, _Experience(run_off), of_whole)
        chance = _payment_chance(book.completed_triangles[segment], run_off.periods_per_year)
        tails[segment] = replace(rates, payment_chance=chance)
    return tails


def leaning_notes(rates: TailRates, segment: str) -> Iterator[Note]:
    """For a segment with few old open claims."""
    if rates.credibility < _OWN_ENOUGH:
        said = (
            "The segment has few old open claims, so its tail rates are credibility-weighted: the "
            f"whole book's have a weight of {1 - rates.credibility:.0%}."
        )
        yield Note(said, "finding", segment, code="tail_leans_on_book")
