"""`projection.future_inflation` for the methods that carry past inflation on without naming it."""

import numpy as np

from hirem_spark.development.run_off import RunOff
from hirem_spark.flows import Flows
from hirem_spark.methods.credibility import within_reach
from hirem_spark.methods.regression import fit_log_linear
from hirem_spark.methods.segment_book import SegmentBook
from hirem_spark.projection import Projection

# The prior standard deviation of the yearly rate, as for the hierarchical model's `trend`.
_TREND_SD = 0.05


def past_inflation(run_off: RunOff) -> float:
    """The yearly trend, on the log scale, in what a claim is paid at each age.

    It is the separation method of Taylor (1977), with one rate for all calendar periods.
    """
    steps = within_reach(run_off).steps
    claims = steps.closing.triangle("reported")
    paid = np.maximum(steps.increments("paid"), 0)
    is_used = ~np.isnan(paid) & (np.nan_to_num(claims) > 0) & (np.nansum(paid, axis=0) > 0)
    row, column = np.nonzero(is_used)
    if not len(row):
        return 0.0
    years = (row + column + 1 - run_off.origins) / run_off.periods_per_year
    ages = column[:, None] == np.unique(column)[1:]
    design = np.column_stack([np.ones(len(row)), years, ages])
    precision = np.diag([0, _TREND_SD**-2, *np.zeros(ages.shape[1])])
    per_claim = paid[is_used] / claims[is_used]
    fit = fit_log_linear(design, per_claim, claims[is_used], 1.0, precision)
    return float(fit.coefficients[1])


def at_future_inflation(own: Projection, segment: SegmentBook) -> Projection:
    """Put the given rate, if there is one, in place of the segment's past inflation."""
    given = segment.scope.settings.future_inflation
    if given is None:
        return own
    extra = np.log1p(given) - past_inflation(segment.run_off_by_report)

    def inflated(flows: Flows) -> Flows:
        return flows.times(np.exp(extra * flows.cells["period"] * segment.scope.calendar.years))

    return own.changed(inflated)
