"""The one-year view: the claims development result, by re-reserving after a simulated year.

Each path has the method's own payments of the next year. The method is not fitted again on them.
Its reserve is moved as the chain ladder's would be by that new diagonal, to the first order.
"""

import numpy as np

from hirem_spark.results.by_year import YearSplit
from hirem_spark.results.estimates import Estimate, Normal, Simulated, Variance
from hirem_spark.results.projection import OUTSTANDING, Projection
from hirem_spark.results.scope import Scope
from hirem_spark.results.tail_basis import whole_tail

# The share of the tail's variance that a year brings to light. A judgement: a tail rests on the
# last development periods, whose data a year about doubles.
_TAIL_REVEALED = 0.5


def _next_years_payments(projection: Projection, split: YearSplit) -> list[Estimate]:
    """By accident year, counted back."""
    parts = projection.next_year
    breakdowns = [parts["total"]] if "total" in parts else list(parts.values())
    by_year = [breakdowns[0].total.times(0)] * split.years
    for breakdown in breakdowns:
        for year, one in split.estimates(breakdown).items():
            by_year[year] += one
    return by_year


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


def one_year(
    projection: Projection, split: YearSplit, paid_by_year: np.ndarray, scope: Scope
) -> Estimate:
    """For a segment's projection that has its `outstanding`. It is no wider than that."""
    outstanding = projection.quantities[OUTSTANDING].total
    if not isinstance(outstanding, Simulated) or not projection.next_year:
        return Normal(0.0, Variance())

    payments = _next_years_payments(projection, split)
    expected = np.array([one.mean for one in payments])
    surprises = np.array([one.sample() for one in payments]) - expected[:, None]
    reserves = split.reserves(projection.quantities, OUTSTANDING).total
    tail = whole_tail(projection, scope)
    paths = _leverage(reserves, expected, paid_by_year) @ surprises
    result = Simulated(0.0, paths + np.sqrt(_TAIL_REVEALED) * (tail.sample() - tail.mean))
    return result.times(outstanding.sd / result.sd) if result.sd > outstanding.sd else result
