"""How a rate changes with age over the last observed years, on the log scale."""

from dataclasses import dataclass

import numpy as np

from hirem_spark.methods.regression import fit_log_linear

# A development period weighs this much of the one a year later. A judgement: half of the weight is
# then on the last year.
_LATENESS = 0.5
# Where a dispersion is assumed, it counts for so many cells. A judgement.
_ASSUMED_CELLS = 3
# Where none is, it is measured around a line whose prior is this many times as wide.
_LOOSER = 20


@dataclass(frozen=True)
class Prior:
    """What is believed of a line before the data. Slopes and trends are yearly."""

    slope: float
    slope_sd: float
    # Without one, there is no trend.
    trend_sd: float | None = None
    # The variance of a unit of exposure's outcome is the dispersion times its mean to the power.
    power: float = 1.0
    dispersion: float | None = None


@dataclass(frozen=True)
class Line:
    """The rate in the last period with any exposure, at today's prices, and its yearly changes."""

    column: int
    level: float
    slope: float
    trend: float = 0.0
    # Of the log of the level, and of the slope.
    level_variance: float = 0.0
    slope_variance: float = 0.0
    dispersion: float = 0.0


def lateness(columns: np.ndarray, last_column: int, periods_per_year: float) -> np.ndarray:
    """The weight of each development period in what is said of the last."""
    return np.asarray(_LATENESS ** ((last_column - columns) / periods_per_year))


def fit_line(
    outcome: np.ndarray, exposure: np.ndarray, periods_per_year: float, prior: Prior
) -> Line:
    """From triangles [origin, dev]. Amounts of either sign give the slope by their size.

    The first period is unlike the others, so it counts only where there is no other.
    """
    is_used = ~np.isnan(outcome) & (np.nan_to_num(exposure) > 0)
    if is_used[:, 1:].any():
        is_used[:, 0] = False
    row, column = np.nonzero(is_used)
    last_column = int(column.max(initial=0))
    rate = outcome[is_used] / exposure[is_used]
    if not rate.any():
        return Line(last_column, 0.0, prior.slope, slope_variance=prior.slope_sd**2)

    age = (column - last_column) / periods_per_year
    when = (row + column + 1 - len(outcome)) / periods_per_year
    if prior.trend_sd is None:
        when = 0 * when
    design = np.column_stack([np.ones(len(age)), age, when])
    late = lateness(column, last_column, periods_per_year)
    weight = late * exposure[is_used]
    precision = np.diag([0, prior.slope_sd**-2, (prior.trend_sd or 1) ** -2])

    # The fit is of what the prior's slope leaves unexplained.
    expected_shape = np.exp(prior.slope * age)
    size = np.abs(rate) / expected_shape
    size_weight = weight * expected_shape ** (2 - prior.power)
    dispersion = prior.dispersion
    # A slope that is far from the prior must not pass for noise.
    loose = precision if dispersion else precision / _LOOSER**2
    fit = fit_log_linear(design, size, size_weight, prior.power, loose, known=dispersion)
    fitted = np.exp(design @ fit.coefficients)
    scatter = size_weight @ ((size - fitted) ** 2 / fitted**prior.power)
    freedom = max(late.sum() - 2, late.sum() / 2)
    if dispersion is None:
        dispersion = scatter / freedom
    else:
        dispersion = (scatter + _ASSUMED_CELLS * dispersion) / (freedom + _ASSUMED_CELLS)
    fit = fit_log_linear(design, size, size_weight, prior.power, precision, known=dispersion)

    slope = prior.slope + fit.coefficients[1]
    trend = fit.coefficients[2]
    shape = np.exp(slope * age + trend * when)
    level = np.average(rate / shape, weights=weight * shape ** (2 - prior.power))
    return Line(
        column=last_column,
        level=float(level),
        slope=float(slope),
        trend=float(trend),
        level_variance=float(fit.covariance[0, 0]),
        slope_variance=float(fit.covariance[1, 1]),
        dispersion=fit.dispersion,
    )
