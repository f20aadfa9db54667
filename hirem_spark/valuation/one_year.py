"""The one-year view: the claims development result, by re-reserving after a simulated year.

Each path has the method's own payments of the next year. The method is not fitted again on them.
Its reserve is moved as the chain ladder's would be by that new diagonal, to the first order.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from hirem_spark.calendar_risk import CalendarRisk
from hirem_spark.estimates import ByFormula, Estimates, Simulated
from hirem_spark.projection import Projection

# The share of the tail's variance that a year brings to light. A judgement: a tail rests on the
# last development periods, whose data a year about doubles.
_TAIL_REVEALED = 0.5


def _volumes(paid_by_year: np.ndarray) -> np.ndarray:
    """For each accident year's next step: what the older years had paid once they had made it."""
    calendar_years, years = paid_by_year.shape
    paid_years_ago = np.cumsum(paid_by_year[::-1], axis=0)[::-1]
    volumes = np.zeros(years)
    for older in range(min(years, calendar_years)):
        volumes[:older] += paid_years_ago[:older, older][::-1]
    return volumes


def _per_unit(amounts: np.ndarray, bases: np.ndarray) -> np.ndarray:
    return np.asarray(np.divide(amounts, bases, out=np.zeros(len(bases)), where=bases != 0))


def _leverage(reserves: np.ndarray, expected: np.ndarray, paid_by_year: np.ndarray) -> np.ndarray:
    """By accident year: what a unit more of its next year's payments adds to the ultimates.

    It is paid; it raises the year's own reserve; and through the factor, the younger ones'.
    """
    paid = paid_by_year.sum(axis=0)
    ultimates = paid + reserves
    of_younger_years = np.cumsum(ultimates) - ultimates
    on_own_year = _per_unit(reserves - expected, paid + expected)
    through_factor = _per_unit(of_younger_years, _volumes(paid_by_year) + paid + expected)
    return np.asarray(1 + on_own_year + through_factor)


def one_year(projection: Projection, paid_by_year: np.ndarray, periods_per_year: int) -> Estimates:
    """The result of one segment, with a loss positive. It is no wider than the outstanding."""
    outstanding = projection.payments.total()
    within = projection.within
    if projection.one_year is not None:
        result = projection.one_year
    elif isinstance(outstanding, Simulated):
        years = paid_by_year.shape[1]
        payments = within.only(within.cells["period"] <= periods_per_year).sums_by_year(years)
        leverage = _leverage(projection.payments.by_year(years), payments.mean, paid_by_year)
        result = payments.combined(leverage[None])
    else:
        return ByFormula.without_range(np.zeros(1))

    if not np.isnan(result.sd):
        result += projection.whole_tail.total().moved(np.zeros(1), np.sqrt(_TAIL_REVEALED))
    is_wider = result.sd > outstanding.sd
    return result.moved(np.zeros(1), outstanding.sd / result.sd if is_wider else 1.0)


def worst_loss(result: Estimates, outstanding: Estimates, level: float) -> np.ndarray:
    """Give a high quantile of the year's loss, which is at most that of the whole run-off.

    On its worst paths, the chain ladder's leverage would multiply the payment of one large claim.
    """
    to_the_end = outstanding.quantiles([level])[0] - outstanding.mean
    return np.asarray(np.minimum(result.quantiles([level])[0], to_the_end))


def with_calendar_risk(
    result: Estimates, projection: Projection, risk: CalendarRisk | None
) -> Estimates:
    """Add the next year's change in the level of payments, which lasts for all later ones."""
    payments = projection.payments
    reserve = np.array([payments.expected])
    if risk and len(payments.cells):
        by_period = payments.by_period()
        in_a_year = round(1 / risk.period_years)
        exposed = np.append(by_period[: in_a_year - 1], by_period[in_a_year - 1 :].sum())
        result = risk.added_to(result.moved(reserve), sparse.csr_matrix(exposed))
        result = result.moved(np.zeros(1))
    return replace(result, base=reserve) if isinstance(result, ByFormula) else result
