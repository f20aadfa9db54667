"""The present value of future payments."""

import numpy as np

from hirem_spark.config.schema import Discounting


def present_values(discounting: Discounting, years: np.ndarray) -> np.ndarray:
    """Of 1 that is paid after so many years.

    Spot rates are interpolated linearly between the curve's terms, and are flat beyond them.
    """
    curve = discounting.curve or {0.0: discounting.rate or 0.0}
    terms = sorted(curve)
    rates = np.interp(years, terms, [curve[term] for term in terms])
    return (1 + rates) ** -years


def discount_factors(discounting: Discounting, periods: int, period_years: float) -> np.ndarray:
    """The factor of each future period, whose payments fall in its middle."""
    return present_values(discounting, (np.arange(periods) + 0.5) * period_years)
