"""The present value of future payments."""

import numpy as np

from hirem_spark.config.schema import Discounting
from hirem_spark.flows import Flows


def present_values(discounting: Discounting, years: np.ndarray, shift: float = 0.0) -> np.ndarray:
    """Of 1 that is paid after so many years, with every rate higher by any `shift`.

    Spot rates are interpolated linearly between the curve's terms, and are flat beyond them.
    """
    curve = discounting.curve or {0.0: discounting.rate or 0.0}
    terms = sorted(curve)
    rates = np.interp(years, terms, [curve[term] for term in terms])
    return (1 + rates + shift) ** -years


def discounted(flows: Flows, discounting: Discounting, period_years: float) -> Flows:
    """Discount each payment from the middle of its period."""
    periods = flows.cells["period"]
    factors = present_values(discounting, (np.arange(periods.max(initial=0)) + 0.5) * period_years)
    return flows.times(factors[periods - 1])
